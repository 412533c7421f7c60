"""A problem whose slow functions are replaced by their emulators, with error bounds on its responses.

There is one emulator for each slow function, over its own inputs, which may be designs, random variables or
other functions' outputs (Dubourg, Sudret and Bourinet, 2011, call this the augmented space). All other
functions are evaluated exactly, on the predictions.
"""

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
from morbdo.problem.space import Space
from morbdo.surrogate.candidates import Candidates, Predictions
from morbdo.surrogate.models.emulator import CRASHES, EMULATOR
from morbdo.surrogate.runs import TrueRuns

#: For one candidate: function name → its true outputs less their predictions, NaN where it gave no value.
Residuals = dict[str, Floats]

_AFFORDABLE_VALUES = 1_500_000  # outputs × points whose error bounds take about a second
_WINDOW_POINTS = 400  # of a trust region, from which the range of each input in it is taken
_COUPLED_PRECISION = 1e-10  # what round-off leaves of a prediction, so a coupling is solved no closer


class Surrogate:
    """The kriging models of one call of a public function. The fronts of a sweep share them.

    Parameters
    ----------
    first
        The initial design, as points of all variables. It is run here, when the model is first evaluated.
    objectives
        Whether the objectives are needed, or only the constraints.

    Attributes
    ----------
    model
        The problem on the present kriging models. `refit` and `renew_model` replace it.
    """

    def __init__(self, problem: ReliabilityProblem, runs: TrueRuns, first: Floats, objectives: bool) -> None:
        self.runs, self.emulators, self._objectives = runs, runs.emulators, objectives
        self._priority = np.empty(0, dtype=np.intp)
        self._centre: Floats | None = None
        self._windows: dict[str, Floats] = {}
        self._region: Space | None = None
        self._coupled = any(block.coupled for block in problem.graph.blocks)
        # The stated precision is that of the runs. Predictions are smooth, however those were rounded.
        smooth = problem.with_sizes({})
        smooth.precision = _COUPLED_PRECISION if self._coupled else None
        self.predictor = Predictor(runs, PredictionOffsets(), runs.introduce)
        self.model = Model(smooth, self.predictor, None, objectives, probes=first)
        runs.check_all_worked()
        self._problem = self.model.problem
        self.renew_model()

    def refit(self) -> None:
        """Take in the runs made since the last fit, if there are any."""
        if not any(emulator.stale for emulator in self.emulators.values()):
            return
        for name, numbers in self.by_function(self.outputs).items():
            priority = self._priority[np.isin(self._priority, numbers)] - numbers[0]
            if self.emulators[name].stale:
                self.emulators[name].refit(priority, self._windows.get(name))
        self.renew_model()

    def renew_model(self, crash_risk: float = CRASHES.failed_risk) -> None:
        """Make a `model` with an empty memory, which gives no value beyond this risk of a crash."""
        self.predictor = Predictor(self.runs, PredictionOffsets(crash_risk=crash_risk), lambda jobs: None)
        self.model = Model(self._problem, self.predictor, self._centre, self._objectives)
        self.model.space = self._region or self.model.space

    def confine(self, region: Space | None, beta: float) -> None:
        """Seek designs in this trust region alone, and from the next fit model only it and its β-balls."""
        self._region, self._windows = region, {}
        self.model.space = region or self._problem.space
        for function in self.functions if region else ():
            rng, space = np.random.default_rng(0), self.model.space
            u = rng.choice([-beta, beta], (_WINDOW_POINTS, len(space.random_names)))
            points = Candidates.unowned(space.sample(len(u), rng), u, int(self.serves(function).argmax()))
            rows = self.inputs(points)[function.name]
            self._windows[function.name] = np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)])

    def focus_on(self, X: Floats, urgent: Predictions) -> None:
        """Have the next fit start with the `urgent` outputs, and the next model begin among the designs X."""
        self._priority = urgent.output[np.sort(np.unique(urgent.output, return_index=True)[1])]
        self._centre = X[len(X) // 2] if len(X) else self._centre

    @property
    def functions(self) -> list[Function]:
        """The slow functions that have an emulator, in the order in which their outputs are numbered."""
        return [each for each in self.model.problem.graph.functions if each.name in self.emulators]

    @property
    def outputs(self) -> Ints:
        """The numbers of the outputs of all slow functions."""
        return np.arange(sum(emulator.values.shape[1] for emulator in self.emulators.values()))

    @property
    def modelled(self) -> Bools:
        """For each response, whether it depends on any slow function."""
        return np.asarray(np.any([self.serves(function) for function in self.functions], axis=0))

    def serves(self, function: Function) -> Bools:
        """For each response, whether it depends on this function."""
        return self.model.problem.graph.served_by(function)

    def by_function(self, per_output: NDArray[Any]) -> dict[str, NDArray[Any]]:
        """Function name → its part of an array that has an entry for each of the `outputs`."""
        ends = np.cumsum([self.emulators[function.name].values.shape[1] for function in self.functions])
        return dict(zip((f.name for f in self.functions), np.split(per_output, ends[:-1]), strict=True))

    def affordable(self, points: int) -> int:
        """So many points for `predict`; or fewer, down to a thousand, where there are many outputs."""
        return min(points, max(_AFFORDABLE_VALUES // len(self.outputs), 1000))

    def predict(self, points: Candidates) -> Predictions:
        """The violation at each point, which is +∞ where there is no value, and its error bounds, in β.

        The ±3σ of m outputs are propagated to each response by a two-level screening design: 1 + ⌈log₂ m⌉
        sign patterns and their opposites. The first pattern is all +. In pattern k + 1, an output has − if
        bit k of its number is set, so any two outputs have equal signs in one pattern and opposite signs in
        another. The bounds are the largest changes up and down. The patterns that reverse the response's
        change spell the number of the output that dominates it.
        """
        model, numbers = self.model, self.outputs
        locations = points.locations(model)
        bits = 1 << np.arange(int(numbers[-1]).bit_length())
        patterns = np.vstack([np.ones(len(numbers)), np.where(numbers & bits[:, None], -1.0, 1.0)])
        violation = points.violation(model, locations)
        changes = np.empty((2, len(patterns), len(points)))
        for side, place in np.ndindex(2, len(patterns)):
            deviations = (1 - 2 * side) * EMULATOR.deviations * patterns[place]
            with self.predictor.offset_by(deviations=self.by_function(deviations)):
                changes[side, place] = points.violation(model, locations) - violation
        swing = changes[0] - changes[1]
        return Predictions(
            points,
            violation=np.where(np.isnan(violation), np.inf, violation),
            # Where a formula has no value for an offset output the design may fail, which counts as one β.
            above=np.maximum(np.where(np.isnan(changes), 1.0, changes).max(axis=(0, 1)), 0),
            below=np.maximum(-np.nan_to_num(changes).min(axis=(0, 1)), 0),
            output=np.minimum(bits @ (swing[1:] * swing[0] < 0), numbers[-1]),
        )

    def crash_risk(self, points: Candidates) -> Floats:
        """The greatest `CrashRegion.risk` of the functions that each point needs; −∞ if none has crashed."""
        risk = np.full(len(points), -np.inf)
        if any(emulator.crashes is not None for emulator in self.emulators.values()):
            for name, rows in self.inputs(points).items():
                needed = np.isfinite(rows).all(axis=1)
                risk[needed] = np.maximum(risk[needed], self.emulators[name].crash_risk(rows[needed]))
        return risk

    def inputs(self, points: Candidates) -> dict[str, Floats]:
        """Function name → its inputs at each point, shape (n, inputs); NaN where the point does not need it.

        They are found by evaluating the surrogate, and noting what each emulator is asked.
        """
        model, asked = self.model, self.predictor.asked
        found = {name: np.full((len(points), e.rows.shape[1]), np.nan) for name, e in self.emulators.items()}
        locations = points.locations(model)
        needs = {function.name: self.serves(function)[points.response] for function in self.functions}
        needs = {name: at for name, at in needs.items() if at.any()}
        with self.predictor.offset_by(crash_risk=np.inf):
            points.violation(model, locations)
            one_row_each = all(len(asked.get(name, ())) == at.sum() for name, at in needs.items())
            if one_row_each and not self._coupled:
                for name, at in needs.items():
                    found[name][at] = asked[name]
                return found
            for row in range(len(points)):
                asked.clear()
                points[[row]].violation(model, locations[[row]])
                for name, rows in asked.items():
                    # A moment takes several points, of which the one with the greatest σ is to be run.
                    found[name][row] = rows[self.emulators[name].predict(rows)[1].sum(axis=1).argmax()]
        return found

    def run(self, points: Candidates) -> list[Residuals | None]:
        """Run the slow functions that the points need, as one batch, and give the residuals of each point.

        Each function is run at the inputs that the surrogate gives it. So one that reads another need not
        wait for it, and no true coupling is solved. A point whose run did not come back has no residuals.
        """
        inputs = self.inputs(points)
        needed = {name: np.flatnonzero(np.isfinite(rows).all(axis=1)) for name, rows in inputs.items()}
        functions = [function for function in self.functions if len(needed[function.name])]
        jobs = [(function, inputs[function.name][needed[function.name]]) for function in functions]
        residuals: list[Residuals] = [{} for _ in range(len(points))]
        missing = np.zeros(len(points), dtype=bool)
        for function, (rows, values) in zip(functions, self.runs.run(jobs), strict=True):
            emulator, own = self.emulators[function.name], needed[function.name]
            missing[own] |= (lacking := np.isnan(rows).any(axis=1))
            predicted = emulator.unwarped(emulator.predict(rows[~lacking], with_std=False)[0])
            for row, residual in zip(own[~lacking], values[~lacking] - predicted, strict=True):
                residuals[row][function.name] = residual
        return [None if lacks else each for lacks, each in zip(missing, residuals, strict=True)]

    def errors(self, points: Candidates, residuals: Residuals) -> Predictions:
        """The errors in β of some responses at one point, given the `residuals` of the run there.

        The error is in `above` if the truth was higher than predicted, and in `below` if it was lower.
        """
        predicted = points.violation(self.model)
        with self.predictor.offset_by(residuals=residuals, crash_risk=np.inf):
            error = points.violation(self.model) - predicted
        return Predictions(points, predicted, np.maximum(error, 0), np.maximum(-error, 0), 0 * points.owner)

    def errors_at(self, points: Candidates, residuals: list[Residuals]) -> Predictions:
        """The `errors` of several points that were run, each in its own response."""
        return Predictions.join(*(self.errors(points[[row]], each) for row, each in enumerate(residuals)))


@dataclass(frozen=True)
class PredictionOffsets:
    """How predictions are to differ from the kriging mean. The mappings go by function name."""

    deviations: Mapping[str, Floats] = field(default_factory=dict)  #: added to each output, in units of σ
    residuals: Mapping[str, Floats] = field(default_factory=dict)  #: added to each output, in its own unit
    crash_risk: float = CRASHES.failed_risk  #: a point at a greater risk has no value


class Predictor(Runner):
    """The runner of a surrogate's `Model`: it predicts the slow functions, and evaluates the others.

    Parameters
    ----------
    introduce
        Is given the jobs of slow functions that have no emulator yet, and may make one for each.

    Attributes
    ----------
    asked
        Function name → the rows of its latest job. For a coupled function those are at the solution.
    """

    def __init__(
        self, runs: TrueRuns, offsets: PredictionOffsets, introduce: Callable[[Sequence[Job]], None]
    ) -> None:
        super().__init__()
        self.calls = runs.runner.calls  # evaluations of the cheap functions are counted with the true runs
        self.asked: dict[str, Floats] = {}
        self._emulators, self._offsets, self._introduce = runs.emulators, offsets, introduce
        self._latest: dict[str, tuple[Floats, Floats, Floats]] = {}  # rows, with their mean and σ

    @contextmanager
    def offset_by(self, **changes: Any) -> Iterator[None]:
        """Predict with other `PredictionOffsets`. Meanwhile, evaluations must bypass the model's memory."""
        before, self._offsets = self._offsets, replace(self._offsets, **changes)
        try:
            yield
        finally:
            self._offsets = before

    def run(self, jobs: Sequence[Job]) -> list[Sequence[Floats] | Floats]:
        if jobs and not self.budget.seconds_left:
            raise self.budget.out_of_time(jobs[0][0].name)
        unknown = [job for job in jobs if job[0].declared_pointwise and not self._has_emulator(*job)]
        if unknown:
            self._introduce(unknown)
        evaluate = super().run
        return [self._predict(*job) if job[0].declared_pointwise else evaluate([job])[0] for job in jobs]

    def runs_all(self, functions: Sequence[Function]) -> bool:
        return not any(function.declared_pointwise for function in functions)

    def _has_emulator(self, function: Function, rows: Floats) -> bool:
        """Of this width: a coupled function gains inputs once the sizes of the other's outputs are known."""
        emulator = self._emulators.get(function.name)
        return emulator is not None and emulator.rows.shape[1] == rows.shape[1]

    def _predict(self, function: Function, rows: Floats) -> Floats:
        name, offsets = function.name, self._offsets
        self.asked[name] = rows
        if name not in self._emulators:
            return np.full((len(rows), len(function.outputs)), np.nan)
        emulator = self._emulators[name]
        if name in offsets.deviations:
            # The same rows are asked for with each sign pattern in turn, and σ is costly.
            if name not in self._latest or not np.array_equal(self._latest[name][0], rows):
                self._latest[name] = rows, *emulator.predict(rows)
            _, mean, std = self._latest[name]
            warped = mean + offsets.deviations[name] * std
        else:
            warped = emulator.predict(rows, with_std=False)[0]
        values = emulator.unwarped(warped) + offsets.residuals.get(name, 0.0)
        if emulator.crashes is not None and offsets.crash_risk < np.inf:
            values[emulator.crashes.risk(rows) > offsets.crash_risk] = np.nan
        return emulator.function.records(values)
