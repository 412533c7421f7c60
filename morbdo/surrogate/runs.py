"""Running the slow functions for real, in batches, and keeping what they gave."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from morbdo.arrays import Floats
from morbdo.elements import split_element
from morbdo.errors import BudgetError, ModelError
from morbdo.evaluation.runner import Job, Runner
from morbdo.problem import records
from morbdo.problem.function import Function
from morbdo.problem.problem import ReliabilityProblem
from morbdo.surrogate.emulator import Emulator

#: Takes a function and a row of inputs; gives it with its outputs' sizes, and its earlier inputs and outputs.
Earlier = Callable[[Function, Floats], tuple[Function, Floats, Floats] | None]

_NUDGE = 1e-4  # of the way to the middle of the runs: how far beside a crash it is tried again
_KNOWN_RISK = 0.5  # a crash at a greater risk than this was to be expected, and is not tried again
_CHANCE = 1 / 3  # if more of the first runs crash, that is no chance


class TrueRuns:
    """The true runner, and an `Emulator` for each slow function that has worked at least once.

    Attributes
    ----------
    rounds
        The batches sent so far.
    given
        Function name → how many of its first runs are earlier ones.
    """

    def __init__(self, problem: ReliabilityProblem, runner: Runner, earlier: Earlier | None) -> None:
        self.runner, self._earlier, self._continuous = runner, earlier, _continuous_names(problem)
        self.emulators: dict[str, Emulator] = {}
        self.rounds = 0
        self.given: Counter[str] = Counter()
        self._repeated: defaultdict[str, set[int]] = defaultdict(set)  # the places of given runs made again
        self._never_worked: dict[str, Floats] = {}

    @property
    def total(self) -> int:
        """The runs of the function that has most."""
        return max(len(emulator.rows) for emulator in self.emulators.values())

    @property
    def made(self) -> int:
        """The same without the earlier ones. What a cache served counts, so that it changes no choice."""
        return max(len(emulator.rows) - self.given[name] for name, emulator in self.emulators.items())

    def crashes(self) -> dict[str, Floats]:
        """Function name → the inputs of the runs made that gave no value."""
        return {
            name: e.rows[self.given[name] :][e.crashed[self.given[name] :]]
            for name, e in self.emulators.items()
        }

    def introduce(self, jobs: Sequence[Job]) -> None:
        """Make a first model of each function: from its earlier runs, or else by running its job."""
        for function, rows in jobs:
            self.emulators.pop(function.name, None)
            if self._earlier and (found := self._earlier(function, rows[0])):
                self._begin(*found)
                self.given[function.name] = len(found[1])
        jobs = [(function, _distinct(rows)) for function, rows in jobs if function.name not in self.emulators]
        for (function, rows), results in zip(jobs, self._send(jobs), strict=True):
            fullest = max(results, key=lambda record: (len(record), np.isfinite(record).sum()))
            lost = self._never_worked.pop(function.name, rows[:0])
            if np.isnan(fullest).all():
                self._never_worked[function.name] = np.vstack([lost, rows])
                continue
            sizes = records.unpack(fullest, len(function.outputs))[1]
            function = function.sized({**function.arrays, **dict(zip(function.outputs, sizes, strict=True))})
            values = function.table(results, rows)
            self._begin(
                function,
                np.vstack([lost, rows]),
                np.vstack([np.full((len(lost), values.shape[1]), np.nan), values]),
            )
            if self.emulators[function.name].crashed.mean() <= _CHANCE:
                self._try_again([(function, rows)], np.inf)

    def _begin(self, function: Function, rows: Floats, values: Floats) -> None:
        emulator = Emulator(function, rows, values)
        if emulator.crashed.all():
            raise function.error(
                "gave no value for some of its outputs in every run",
                rows[0],
                "A surrogate needs runs in which all have one. Narrow the bounds, or give Design(start=).",
            )
        emulator.refit(None, np.empty(0, dtype=np.intp))
        self.emulators[function.name] = emulator

    def check_all_worked(self) -> None:
        """Raise a `ModelError` for a function of which the first runs have left nothing to model."""
        for name, rows in self._never_worked.items():
            raise ModelError(
                f"{name!r} gave no value at any of the first {len(rows):,} points, so there is nothing to "
                "fit a surrogate to. If it works only for some designs, narrow the "
                "bounds or give one as Design(start=)."
            )

    def _send(self, jobs: Sequence[Job]) -> Sequence[Sequence[Floats] | Floats]:
        results = self.runner.run(jobs) if jobs else []
        self.rounds += bool(jobs)
        return results

    def run(self, jobs: Sequence[Job]) -> list[Floats]:
        """The outputs for each job, from one batch. Only an earlier run is ever made again: it is no
        evidence, since the model may have changed."""
        fresh = [(function, self._fresh(function, rows)) for function, rows in jobs]
        fresh = [job for job in fresh if len(job[1])]
        added = []
        for (function, rows), results in zip(fresh, self._send(fresh), strict=True):
            emulator, known = self.emulators[function.name], self._places(function)
            places = np.array([known.get(row.tobytes(), -1) for row in rows])
            values, new = function.table(results, rows), places < 0
            emulator.correct(places[~new], values[~new])
            self._repeated[function.name].update(places[~new].tolist())
            if new.any():
                emulator.add(rows[new], values[new])
                added.append((function, rows[new]))
        self._try_again(added, _KNOWN_RISK)
        return [self._outputs(function, rows) for function, rows in jobs]

    def _add(self, jobs: Sequence[Job]) -> None:
        for (function, rows), results in zip(jobs, self._send(jobs), strict=True):
            self.emulators[function.name].add(rows, function.table(results, rows))

    def _places(self, function: Function) -> dict[bytes, int]:
        return {row.tobytes(): place for place, row in enumerate(self.emulators[function.name].rows)}

    def _fresh(self, function: Function, rows: Floats) -> Floats:
        known, rows, name = self._places(function), _distinct(rows), function.name
        places = [known.get(row.tobytes(), -1) for row in rows]
        return rows[[place < self.given[name] and place not in self._repeated[name] for place in places]]

    def _outputs(self, function: Function, rows: Floats) -> Floats:
        emulator, known = self.emulators[function.name], self._places(function)
        return emulator.values[emulator.stand_in[[known[row.tobytes()] for row in rows]]]

    def _try_again(self, jobs: Sequence[Job], expected: float) -> None:
        """A solver that crashes now and then has not shown a region of failure; one that fails twice has."""
        again, crashes = [], []
        for function, rows in jobs:
            emulator = self.emulators[function.name]
            places = np.arange(len(emulator.rows))[-len(rows) :]
            places = places[emulator.crashed[places] & (emulator.risk(rows) < expected)]
            rows = emulator.rows[places]
            free = [not self._continuous.isdisjoint((n, split_element(n)[0])) for n in function.input_names]
            beside = rows + _NUDGE * (np.median(emulator.rows, axis=0) - rows) * free * (rows != rows.round())
            if len(rows):
                again.append((function, beside))
                crashes.append(places)
        try:
            self._add(again)
        except BudgetError:
            return
        for (function, _), places in zip(again, crashes, strict=True):
            emulator = self.emulators[function.name]
            beside = np.arange(len(emulator.rows))[-len(places) :]
            worked = ~emulator.crashed[beside]
            emulator.stand_in[places[worked]] = beside[worked]


def _continuous_names(problem: ReliabilityProblem) -> set[str]:
    """The variables that take any value rather than one of a list, and the quantities that depend on them."""
    space = problem.space
    names = {*space.random_names, *(name for name, design in space.designs.items() if not design.discrete)}
    stems = {split_element(name)[0] for name in names}
    for block in problem.graph.blocks:
        if any(name in names or name in stems for name in block.inputs):
            names.update(block.outputs)
    return names


def _distinct(rows: Floats) -> Floats:
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])] if rows.shape[1] else rows[:1]
