"""`Surrogate`: a problem whose slow functions are predicted, with the means to doubt and to improve that."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from morbdo.arrays import Bools, Floats, Ints
from morbdo.evaluation.model import Model
from morbdo.evaluation.runner import Job, Runner
from morbdo.problem.function import Function
from morbdo.problem.problem import ReliabilityProblem
from morbdo.surrogate.candidates import Doubts, Trials
from morbdo.surrogate.emulator import DEVIATIONS, Emulator
from morbdo.surrogate.runs import TrueRuns

# The runner under a surrogate's `Model`: it answers for the slow functions without running them.


#: The share of the way from a good run to a crash from which a function is taken to give no value.
CRASH_RISK = 0.35


@dataclass(frozen=True)
class Stance:
    """How predictions differ from the most likely ones. The mappings go by function name."""

    lean: Mapping[str, Floats] = field(default_factory=dict)  #: per output, in standard deviations
    correction: Mapping[str, Floats] = field(default_factory=dict)  #: per output, in its own unit
    crash_risk: float = CRASH_RISK


class Predictor(Runner):
    """Predicts the slow functions, and evaluates the others. It books evaluations with the true `runner`'s.

    Parameters
    ----------
    introduce
        Is given the jobs of slow functions that have no model yet, and makes one for each if it can.

    Attributes
    ----------
    asked
        Function name → the rows of its latest job. For a coupled function those are at the solution.
    """

    def __init__(
        self,
        runner: Runner,
        emulators: Mapping[str, Emulator],
        introduce: Callable[[Sequence[Job]], None],
        stance: Stance,
    ) -> None:
        super().__init__()
        self.calls, self._emulators, self._introduce = runner.calls, emulators, introduce
        self.asked: dict[str, Floats] = {}
        self._stance = stance
        self._believed: dict[str, tuple[Floats, Floats, Floats]] = {}

    @contextmanager
    def taking(self, **changes: object) -> Iterator[None]:
        """Predict with a changed `Stance`. The model must not remember what it is told meanwhile."""
        before, self._stance = self._stance, replace(self._stance, **changes)  # type: ignore[arg-type]
        try:
            yield
        finally:
            self._stance = before

    def run(self, jobs: Sequence[Job]) -> list[Sequence[Floats] | Floats]:
        strangers = [job for job in jobs if job[0].declared_pointwise and not self._knows(*job)]
        if strangers:
            self._introduce(strangers)
        plain = super().run
        return [self._predict(*job) if job[0].declared_pointwise else plain([job])[0] for job in jobs]

    def _knows(self, function: Function, rows: Floats) -> bool:
        """A coupled function's inputs grow wider once the sizes of the other's outputs are learnt."""
        return (
            function.name in self._emulators and self._emulators[function.name].rows.shape[1] == rows.shape[1]
        )

    def _predict(self, function: Function, rows: Floats) -> Floats:
        name, stance = function.name, self._stance
        self.asked[name] = rows
        if name not in self._emulators:
            return np.full((len(rows), len(function.outputs)), np.nan)
        emulator = self._emulators[name]
        if name in stance.lean:
            mean, deviation = self._belief(name, rows)
            mean = mean + stance.lean[name] * deviation
        else:
            mean = emulator.belief(rows, spread=False)[0]
        values = emulator.unwarped(mean) + stance.correction.get(name, 0.0)
        if emulator.crashes is not None and stance.crash_risk < np.inf:
            values[emulator.crashes.risk(rows) > stance.crash_risk] = np.nan
        return emulator.function.records(values)

    def _belief(self, name: str, rows: Floats) -> tuple[Floats, Floats]:
        """One batch is asked for with several leanings in turn, and its deviations are dear."""
        if name not in self._believed or not np.array_equal(self._believed[name][0], rows):
            self._believed[name] = rows, *self._emulators[name].belief(rows)
        return self._believed[name][1:]


# `Surrogate`: a problem whose slow functions are predicted, with the means to doubt and to improve that.


_VALUES, _FEWEST_POINTS = 1_500_000, 1000  # outputs times points that take about a second to doubt
_FOCUS = 400  # points that stand for a region
_COUPLED_PRECISION = 1e-10  # what round-off leaves of a prediction; a coupling is solved no closer


class Surrogate:
    """The state of one call's kriging models. A sweep shares one.

    Attributes
    ----------
    model
        The problem on the present kriging models. `refit` replaces it.
    """

    def __init__(self, problem: ReliabilityProblem, runs: TrueRuns, first: Floats, objectives: bool) -> None:
        """`first` are the points of the initial design, at which the model is probed."""
        self.runs, self.emulators, self._objectives = runs, runs.emulators, objectives
        self._focus: dict[str, Floats] = {}
        self._needy = np.empty(0, dtype=np.intp)
        self._centre: Floats | None = None
        self.predictor = Predictor(runs.runner, self.emulators, runs.introduce, Stance())
        self.model = Model(_with_own_precision(problem), self.predictor, None, objectives, probes=first)
        runs.check_all_worked()
        self._problem = self.model.problem
        self.renew_model()

    def renew_model(self, crash_risk: float = CRASH_RISK) -> None:
        """Make a model that remembers nothing, and gives no value from this risk of a crash on."""
        self.predictor = Predictor(
            self.runs.runner, self.emulators, lambda jobs: None, Stance(crash_risk=crash_risk)
        )
        self.model = Model(self._problem, self.predictor, self._centre, self._objectives)

    @property
    def functions(self) -> list[Function]:
        """The slow functions that have a model, in the order in which their outputs are numbered."""
        return [
            function for function in self.model.problem.graph.functions if function.name in self.emulators
        ]

    @property
    def modelled(self) -> Bools:
        """Per response: whether it depends on a slow function."""
        return np.asarray(np.any([self.serves(function) for function in self.functions], axis=0))

    def serves(self, function: Function) -> Bools:
        return next(
            serves for block, serves in self.model.problem.graph.serves.items() if function in block.functions
        )

    def split(self, per_output: NDArray[Any]) -> dict[str, NDArray[Any]]:
        """Function name → its part of something that has an entry for each numbered output."""
        ends = np.cumsum([self.emulators[function.name].values.shape[1] for function in self.functions])
        return dict(zip((f.name for f in self.functions), np.split(per_output, ends[:-1]), strict=True))

    @property
    def outputs(self) -> Ints:
        return np.arange(sum(emulator.values.shape[1] for emulator in self.emulators.values()))

    def affordable(self, points: int) -> int:
        """So many points for `doubt`, or fewer where there are hundreds of outputs."""
        return min(points, max(_VALUES // len(self.outputs), _FEWEST_POINTS))

    def doubt(self, trials: Trials) -> Doubts:
        """Predict the trials, and carry the outputs' doubts through the formulas that read them.

        The outputs lean all one way, and then each by one binary digit of its number. Any two lean with
        and against each other in some pattern, and the signs of the changes spell the one that counts most.
        """
        model, numbers = self.model, self.outputs
        locations = trials.locations(model)
        digits = 1 << np.arange(int(numbers[-1]).bit_length())
        patterns = np.vstack([np.ones(len(numbers)), np.where(numbers & digits[:, None], -1.0, 1.0)])
        excess = trials.excess(model, locations)
        changes = np.empty((2, len(patterns), len(trials)))
        for side, place in np.ndindex(2, len(patterns)):
            with self.predictor.taking(lean=self.split((1 - 2 * side) * DEVIATIONS * patterns[place])):
                changes[side, place] = trials.excess(model, locations) - excess
        swing = changes[0] - changes[1]
        output = np.minimum(digits @ (swing[1:] * swing[0] < 0), numbers[-1])
        # Where a formula has no value for a leaning output, the design may fail: that counts as one β.
        above, below = (
            np.where(np.isnan(changes), 1.0, changes).max(axis=(0, 1)),
            -np.nan_to_num(changes).min(axis=(0, 1)),
        )
        return Doubts(
            trials,
            np.where(np.isnan(excess), np.inf, excess),
            np.maximum(above, 0),
            np.maximum(below, 0),
            output,
        )

    def inputs(self, trials: Trials) -> dict[str, Floats]:
        """Function name → its inputs for each trial; NaN where the trial's response does not need it."""
        model, predictor = self.model, self.predictor
        found = {name: np.full((len(trials), e.rows.shape[1]), np.nan) for name, e in self.emulators.items()}
        locations = trials.locations(model)
        needs = {function.name: self.serves(function)[trials.response] for function in self.functions}
        with predictor.taking(crash_risk=np.inf):
            trials.excess(model, locations)
            if (
                all(len(predictor.asked.get(name, ())) == at.sum() for name, at in needs.items() if at.any())
                and not self._coupled
            ):
                for name, at in needs.items():
                    if at.any():
                        found[name][at] = predictor.asked[name]
                return found
            for row in range(len(trials)):
                predictor.asked.clear()
                trials[[row]].excess(model, locations[[row]])
                for name, asked in predictor.asked.items():
                    # A moment takes several points, of which the least known is the one to run.
                    found[name][row] = asked[self.emulators[name].belief(asked)[1].sum(axis=1).argmax()]
        return found

    def risk(self, trials: Trials) -> Floats:
        """How near each trial is to a crash: 0 at a good run and 1 at a crash."""
        risk = np.full(len(trials), -np.inf)
        if any(emulator.crashes is not None for emulator in self.emulators.values()):
            for name, rows in self.inputs(trials).items():
                run = np.isfinite(rows).all(axis=1)
                risk[run] = np.maximum(risk[run], self.emulators[name].risk(rows[run]))
        return risk

    @property
    def _coupled(self) -> bool:
        return any(block.coupled for block in self.model.problem.graph.blocks)

    def run(self, trials: Trials) -> list[dict[str, Floats]]:
        """Run the slow functions that the trials need, as one batch. For each trial, function name → by how
        much its outputs exceed their predictions.

        Each function is run at the inputs that the surrogate gives it, so one that reads another need not
        wait for it, and a coupling need not be solved.
        """
        inputs = self.inputs(trials)
        needed = {name: np.flatnonzero(np.isfinite(rows).all(axis=1)) for name, rows in inputs.items()}
        functions = [function for function in self.functions if len(needed[function.name])]
        jobs = [(function, inputs[function.name][needed[function.name]]) for function in functions]
        residuals: list[dict[str, Floats]] = [{} for _ in range(len(trials))]
        for (function, rows), values in zip(jobs, self.runs.run(jobs), strict=True):
            emulator = self.emulators[function.name]
            predicted = emulator.unwarped(emulator.belief(rows, spread=False)[0])
            for row, residual in zip(needed[function.name], values - predicted, strict=True):
                residuals[row][function.name] = residual
        return residuals

    def errors(self, trials: Trials, residuals: dict[str, Floats]) -> Doubts:
        """The errors of trials at one point, given the `residuals` of a run there.

        They take the place of doubt: `above` if the truth was higher, and `below` if it was lower.
        """
        predicted = trials.excess(self.model)
        with self.predictor.taking(correction=residuals, crash_risk=np.inf):
            error = trials.excess(self.model) - predicted
        return Doubts(trials, predicted, np.maximum(error, 0), np.maximum(-error, 0), 0 * trials.owner)

    def attend(self, region: Trials, doubts: Doubts) -> None:
        """Note for the next fit the `region` that the answer depends on, and its `doubts`, greatest first."""
        inputs = self.inputs(region[np.linspace(0, len(region) - 1, min(_FOCUS, len(region))).astype(int)])
        self._focus = {name: rows[np.isfinite(rows).all(axis=1)] for name, rows in inputs.items()}
        self._needy = doubts.output[np.sort(np.unique(doubts.output, return_index=True)[1])]
        self._centre = region.X[len(region) // 2] if len(region) else self._centre

    def refit(self) -> None:
        """Take in the runs made since the last fit."""
        if not any(emulator.behind for emulator in self.emulators.values()):
            return
        for name, numbers in self.split(self.outputs).items():
            needy = self._needy[np.isin(self._needy, numbers)] - numbers[0]
            if self.emulators[name].behind:
                self.emulators[name].refit(self._focus.get(name), needy)
        self.renew_model()


def _with_own_precision(problem: ReliabilityProblem) -> ReliabilityProblem:
    """The problem without its stated precision: predictions are smooth, however the runs were rounded."""
    twin = problem.with_sizes({})
    coupled = any(block.coupled for block in problem.graph.blocks)
    twin.precision = _COUPLED_PRECISION if coupled else None
    return twin
