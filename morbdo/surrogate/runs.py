"""The true runs: every batch that reaches a slow function passes through `TrueRuns`."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.elements import split_element
from morbdo.errors import BudgetError, ModelError, ProblemError
from morbdo.evaluation.runner import Job, Runner
from morbdo.execution.external import External
from morbdo.problem import records
from morbdo.problem.function import Function
from morbdo.problem.problem import ReliabilityProblem
from morbdo.surrogate.earlier import EarlierRuns
from morbdo.surrogate.elsewhere import standing_for, suspect_values
from morbdo.surrogate.folder import Folder, Returned, as_asked
from morbdo.surrogate.models.emulator import CRASHES, Emulator


class TrueRuns:
    """Runs the slow functions, and keeps the runs in an `Emulator` for each that has worked at least once.

    A *job* is a function with rows of its inputs, of shape (n, inputs).

    Attributes
    ----------
    rounds
        The batches sent so far.
    given
        Function name → how many of its emulator's first rows are earlier runs, from ``data=``.
    folders
        Function name → its folder, for each `External`; see `morbdo.surrogate.elsewhere`.
    """

    def __init__(
        self,
        problem: ReliabilityProblem,
        runner: Runner,
        earlier: EarlierRuns | None,
        rng: np.random.Generator,
    ) -> None:
        self.folders = {
            f.name: Folder(f, problem) for f in problem.graph.functions if isinstance(f.target, External)
        }
        if len({folder.path.resolve() for folder in self.folders.values()}) < len(self.folders):
            raise ProblemError("Each External needs a folder of its own.")
        self._rng = rng
        self.runner, self.earlier, self._continuous = runner, earlier, _continuous_names(problem)
        self.emulators: dict[str, Emulator] = {}
        self.rounds = 0
        self.given: Counter[str] = Counter()
        self._repeated: defaultdict[str, set[int]] = defaultdict(set)  # the earlier runs that were made again
        self._judged: set[str] = set()  # the functions whose earlier runs have been compared with new ones
        self._never_worked: dict[str, Floats] = {}  # the inputs tried, for a function without an emulator

    @property
    def waiting(self) -> list[Folder]:
        """The folders with a table that must be filled in before any further run."""
        return [folder for folder in self.folders.values() if folder.waiting]

    @property
    def total(self) -> int:
        """The runs of the function that has most."""
        return max(len(emulator.rows) for emulator in self.emulators.values())

    @property
    def made(self) -> int:
        """The same without the earlier runs. Runs from a cache count, so that a cache changes no choice."""
        return max(len(emulator.rows) - self.given[name] for name, emulator in self.emulators.items())

    @property
    def most_inputs(self) -> int:
        """The most inputs that vary among the runs of any one function."""
        return max(emulator.varying_inputs for emulator in self.emulators.values())

    def crashes(self) -> dict[str, Floats]:
        """Function name → the inputs of the runs that gave no value, without the earlier runs."""
        return {
            name: emulator.rows[self.given[name] :][emulator.crashed[self.given[name] :]]
            for name, emulator in self.emulators.items()
        }

    def introduce(self, jobs: Sequence[Job]) -> None:
        """Make a first emulator of each function: from its earlier runs, or else by running its job."""
        for function, rows in jobs:
            self.emulators.pop(function.name, None)
            if self.earlier and (found := self.earlier.of(function, rows[0])):
                self._create_emulator(*found)
                self.given[function.name] = len(found[1])
        jobs = [(function, _distinct(rows)) for function, rows in jobs if function.name not in self.emulators]
        outside = [job for job in jobs if job[0].name in self.folders]
        self._first_tables([(self.folders[f.name].sized(f), as_asked(rows)) for f, rows in outside])
        jobs = [job for job in jobs if job[0].name not in self.folders]
        for (function, rows), results in zip(jobs, self._send(jobs), strict=True):
            fullest = max(results, key=lambda record: (len(record), np.isfinite(record).sum()))
            lost = self._never_worked.pop(function.name, rows[:0])
            if np.isnan(fullest).all():
                self._never_worked[function.name] = np.vstack([lost, rows])
                continue
            # The fullest record tells the sizes of the outputs that are arrays.
            sizes = records.unpack(fullest, len(function.outputs))[1]
            function = function.sized({**function.arrays, **dict(zip(function.outputs, sizes, strict=True))})
            values = function.table(results, rows)
            values = np.vstack([np.full((len(lost), values.shape[1]), np.nan), values])
            self._create_emulator(function, np.vstack([lost, rows]), values)
            if self.emulators[function.name].crashed.mean() <= CRASHES.chance_share:
                self._retry_crashes([(function, rows)], np.inf)

    def _first_tables(self, jobs: Sequence[Job]) -> None:
        """Make the emulator of each `External` from its first table."""
        for (function, _), table in zip(jobs, self._tables(jobs), strict=True):
            if not np.isfinite(table.values).any():
                raise ModelError(
                    f"Every run in {table.path} has failed, so there is nothing to fit a surrogate to. "
                    "Narrow the bounds, and move that table out of the folder."
                )
            kept = _first_of_each(table.rows)
            self._create_emulator(function, table.rows[kept], table.values[kept])

    def _tables(self, jobs: Sequence[Job]) -> list[Returned]:
        """The next table of each `External`. If one has none, ask for its job and raise a `BudgetError`."""
        tables = []
        for function, rows in () if self.waiting else jobs:
            folder, emulator = self.folders[function.name], self.emulators.get(function.name)
            table = folder.next_table(function, rows[0])
            while table and emulator and self._all_given(function, table.rows):
                table = folder.next_table(function, rows[0])
            if table:
                tables.append(table)
                folder.remarks += suspect_values(table, function.output_names, emulator)
                self.runner.book(function, len(table.rows))
            elif not folder.waiting:
                self.runner.budget.check(function.name, len(rows))
                folder.ask(function, rows)
        if self.waiting:
            raise BudgetError("The runs of an External have not come back yet.")
        if jobs:  # so that the next choice hangs on the runs alone, and not on how many numbers were drawn
            self._rng.bit_generator.state = np.random.default_rng(self.rounds).bit_generator.state
            self.rounds += 1
        return tables

    def _all_given(self, function: Function, rows: Floats) -> bool:
        """Whether ``data=`` has already given all of these runs."""
        return bool(np.isin(self._places(function, rows), range(self.given[function.name])).all())

    def _take_in(self, function: Function, asked: Floats, table: Returned) -> dict[bytes, int]:
        """Add a table's runs. Returns, for each row `asked` for that came back, the number of its run."""
        emulator, places = self.emulators[function.name], self._places(function, table.rows)
        first = _first_of_each(table.rows)
        new, old = first[places[first] < 0], first[places[first] >= 0]
        repeated = old[places[old] < self.given[function.name]]
        emulator.correct(places[repeated], table.values[repeated])
        self._repeated[function.name].update(places[repeated].tolist())
        partners = standing_for(asked, table.rows, emulator.rows)
        if len(new):
            emulator.add(table.rows[new], table.values[new])
        runs = self._places(function, table.rows)
        return {row.tobytes(): runs[k] for row, k in zip(asked, partners, strict=True) if k >= 0}

    def check_all_worked(self) -> None:
        """Raise a `ModelError` for a function of which the first runs have left nothing to model."""
        for name, rows in self._never_worked.items():
            raise ModelError(
                f"{name!r} gave no value at any of the first {len(rows):,} points, so there is nothing to "
                "fit a surrogate to. If it works only for some designs, narrow the "
                "bounds or give one as Design(start=)."
            )

    def run(self, jobs: Sequence[Job]) -> list[tuple[Floats, Floats]]:
        """The inputs and the outputs of each job's runs, from one batch and a retry of unexpected crashes.

        The inputs of an `External` are those that its table holds, and NaN for a run that did not come back.

        A known point is not run again, except that an earlier run is repeated once: it is no evidence, since
        the model may have changed.
        """
        jobs = [(f, as_asked(rows) if f.name in self.folders else rows) for f, rows in jobs]
        needed = [(function, self._not_yet_run(function, rows)) for function, rows in jobs]
        outside = [job for job in needed if len(job[1]) and job[0].name in self.folders]
        stand_ins = {
            job[0]: self._take_in(*job, table)
            for job, table in zip(outside, self._tables(outside), strict=True)
        }
        needed, added = [job for job in needed if len(job[1]) and job[0].name not in self.folders], []
        for (function, rows), results in zip(needed, self._send(needed), strict=True):
            emulator, places = self.emulators[function.name], self._places(function, rows)
            values, new = function.table(results, rows), places < 0
            emulator.correct(places[~new], values[~new])
            self._repeated[function.name].update(places[~new].tolist())
            if new.any():
                emulator.add(rows[new], values[new])
                added.append((function, rows[new]))
        self._retry_crashes(added, CRASHES.expected_risk)
        self._judge_earlier()
        return [self._found(function, rows, stand_ins.get(function, {})) for function, rows in jobs]

    def _judge_earlier(self) -> None:
        """Once new runs could make a model by themselves, leave out earlier ones that are of another size."""
        for name, given in self.given.items():
            emulator = self.emulators[name]
            enough = (~emulator.crashed[given:]).sum() >= runs_wanted(emulator.varying_inputs)
            if self.earlier and enough and name not in self._judged:
                self._judged.add(name)
                emulator.first_used = 0 if self.earlier.agree(emulator, given) else given

    def _send(self, jobs: Sequence[Job]) -> Sequence[Sequence[Floats] | Floats]:
        """The one call of the true runner."""
        if not jobs:
            return []
        results = self.runner.run(jobs)
        self.rounds += 1
        return results

    def _create_emulator(self, function: Function, rows: Floats, values: Floats) -> None:
        emulator = Emulator(function, rows, values)
        if emulator.crashed.all():
            raise function.error(
                "gave no value for some of its outputs in every run",
                rows[0],
                "A surrogate needs runs in which all have one. Narrow the bounds, or give Design(start=).",
            )
        emulator.refit(np.empty(0, dtype=np.intp))
        self.emulators[function.name] = emulator

    def _places(self, function: Function, rows: Floats) -> Ints:
        """The number of each row among the emulator's runs, or −1 if it is new."""
        known = {row.tobytes(): place for place, row in enumerate(self.emulators[function.name].rows)}
        return np.array([known.get(row.tobytes(), -1) for row in rows], dtype=np.intp)

    def _not_yet_run(self, function: Function, rows: Floats) -> Floats:
        """The distinct rows that are new, or are earlier runs that have not been repeated."""
        rows, name = _distinct(rows), function.name
        places = self._places(function, rows)
        return rows[(places < self.given[name]) & ~np.isin(places, list(self._repeated[name]))]

    def _found(
        self, function: Function, rows: Floats, stand_ins: Mapping[bytes, int]
    ) -> tuple[Floats, Floats]:
        emulator, places = self.emulators[function.name], self._places(function, rows)
        unrepeated = (
            {row.tobytes() for row in self._not_yet_run(function, rows)}
            if function.name in self.folders
            else ()
        )
        for i, key in enumerate(map(np.ndarray.tobytes, rows)):
            places[i] = stand_ins.get(key, -1 if key in unrepeated else places[i])
        inputs = np.where(places[:, None] < 0, np.nan, emulator.rows[places])
        return inputs, emulator.values[emulator.substitute[places]]

    def _retry_crashes(self, jobs: Sequence[Job], expected_risk: float) -> None:
        """Run right beside each crash of the latest `jobs` whose predicted risk < `expected_risk`.

        If one of `CRASHES.retries` works, the crashes were chance and that run stands in for them. Otherwise
        they mark a region of crashes. Inputs that are discrete or whole numbers are not moved.
        """
        crashes = {}  # function → the numbers of its runs that crashed; a row for each attempt so far
        for function, rows in jobs:
            emulator = self.emulators[function.name]
            places = np.arange(len(emulator.rows))[-len(rows) :]
            crashes[function] = places[
                None, emulator.crashed[places] & (emulator.crash_risk(rows) < expected_risk)
            ]
        with suppress(BudgetError):
            for _ in range(CRASHES.retries):
                retries = [(f, self._beside(f, places[-1])) for f, places in crashes.items() if places.size]
                for (function, rows), results in zip(retries, self._send(retries), strict=True):
                    emulator, places = self.emulators[function.name], crashes[function]
                    emulator.add(rows, function.table(results, rows))
                    beside = np.arange(len(emulator.rows))[-len(rows) :]
                    worked = ~emulator.crashed[beside]
                    emulator.substitute[places[:, worked]] = beside[worked]
                    crashes[function] = np.vstack([places, beside])[:, ~worked]

    def _beside(self, function: Function, places: Ints) -> Floats:
        rows = self.emulators[function.name].rows
        continuous = [
            bool(self._continuous & {name, split_element(name)[0]}) for name in function.input_names
        ]
        step = CRASHES.retry_step * (np.median(rows, axis=0) - rows) * continuous * (rows != rows.round())
        return (rows + step)[places]


def runs_wanted(inputs: int) -> int:
    """2n + 3: the runs for a plane in n inputs, and about as many again to tell how good it is."""
    return 2 * inputs + 3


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
    """The first of each set of equal rows, in their order."""
    return rows[_first_of_each(rows)] if rows.shape[1] else rows[:1]


def _first_of_each(rows: Floats) -> Ints:
    return np.sort(np.unique(rows, axis=0, return_index=True)[1])
