"""`Model`: a problem being evaluated. Values and gradients of its responses, and what they have cost."""

import copy
from itertools import compress

import numpy as np

from morbdo.arrays import Bools, Floats, Ints
from morbdo.evaluation.derivatives import Differences, Sparsity
from morbdo.evaluation.evaluator import Evaluator
from morbdo.evaluation.nodes import DOUBLE_PRECISION
from morbdo.evaluation.precision import in_decades, levelled, measure_precision, probe_points
from morbdo.evaluation.runner import Runner
from morbdo.evaluation.summaries import summaries_of, summarised
from morbdo.problem.problem import ReliabilityProblem

_PROBES = 4  # attempts to find points at which the model works
_PROBED_SHARE = 0.1  # of the design box, which the first attempt's points span
_SUSPECT = (
    100  # times the share of its magnitude: a value beyond this is not zero, without a gradient to say so
)


class Model:
    """Evaluates one problem for the length of a run.

    A *response* is an index into ``problem.responses``: the constraints, then the objectives with the
    sign that is minimised. Every method takes many rows and many responses in one call, which is what
    lets them be evaluated together.

    Parameters
    ----------
    centre
        A design near which the functions are first tried; the problem's start by default.
    objectives
        False where only constraints will be asked for.
    probes
        The points at which to try the functions first, in place of three near `centre`.

    Attributes
    ----------
    problem
        The problem with the sizes of its outputs learnt, and each element of an array a response of its own.
    magnitude
        Per response: roughly how much it changes across the design box. Always positive.
    precision
        Per response: its relative noise.
    offsets
        Per response: a constant that is added to it, and that holds a constraint back from its limit.
    summaries
        Response → how it is taken, for each objective that is a statistic. Such a response depends only on
        the design that a point holds.
    stepped
        Per response: whether it has been seen to jump.
    """

    def __init__(
        self,
        problem: ReliabilityProblem,
        runner: Runner | None = None,
        centre: Floats | None = None,
        objectives: bool = True,
        probes: Floats | None = None,
    ) -> None:
        self.space, self._runner = problem.space, runner or Runner()
        self.budget, self.monitor = self._runner.budget, self._runner.monitor
        self.evaluator = Evaluator(problem.with_sizes({}), self._runner)
        points, values, attempt = self._probe(
            self.space.start() if centre is None else centre, objectives, probes
        )
        self.problem = problem = self.evaluator.problem
        self.constraints = np.arange(len(problem.constraints))
        self.objectives = np.arange(len(problem.constraints), len(problem.responses))
        self.magnitude = np.ones(len(problem.responses))
        self.precision = np.full(len(problem.responses), max(problem.precision or 0, DOUBLE_PRECISION))
        self.stepped = np.zeros(len(problem.responses), dtype=bool)
        self.offsets = np.zeros(len(problem.responses))
        self._sparsity = Sparsity(problem.graph.reads.shape)
        self.summaries = summaries_of(self.evaluator) if objectives else {}
        if values.size:
            self._measure(points, values, attempt)

    def _probe(self, centre: Floats, objectives: bool, given: Floats | None) -> tuple[Floats, Floats, int]:
        """Call every function early, to learn its sizes and so that a broken one fails at once.

        Gives the last points tried, the responses there, and how many attempts had failed before.
        """
        for attempt in range(_PROBES):
            points = probe_points(self.space, centre, attempt) if attempt or given is None else given
            values = self.evaluator.probe(points, objectives)
            if np.isfinite(values).all(axis=1).sum() >= 2:
                break
        problem = self.evaluator.problem
        for response in compress(problem.responses, np.isfinite(values).sum(axis=0)):
            for name in (response.value, response.upper, response.lower):
                problem.graph.layout.check_element(name)
        return points, values, attempt

    def _measure(self, points: Floats, values: Floats, attempt: int) -> None:
        """Find each response's magnitude and precision from the probes."""
        used = np.arange(values.shape[1])
        change = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values)) * (
            1 if attempt else 1 / _PROBED_SHARE
        )
        size = np.nan_to_num(np.fmax.reduce(np.abs(values)))
        # A constraint that is flat here changes by at least its value on the way to its limit.
        limited = used < len(self.constraints)
        change = np.fmax(change, np.fmin.reduce(np.abs(values)) * limited)
        self.magnitude[used] = np.where(change > 0, change, np.where(size > 0, size, 1.0))
        if self.problem.precision is None:
            measured = measure_precision(self.evaluator.table, self.space, points, values, limited)
            self.precision[used] = levelled(measured, self.problem.graph.stated[used])
        for response, summary in self.summaries.items():
            if summary.is_scatter:
                self._measure_scatter(response, points[:, self.space.design_columns], size[response])

    def _measure_scatter(self, response: int, X: Floats, size: float) -> None:
        """A standard deviation is smaller than its source, which reaches `size`, but has all its noise."""
        std = np.nan_to_num(np.abs(self.table(self.space.means(X), np.array([response])))).max()
        if std > 0:
            self.magnitude[response] = std
            if self.precision[response] > DOUBLE_PRECISION:
                self.precision[response] = in_decades(self.precision[response] * max(size / std, 1))

    def focus(self, centre: Floats, lower: Floats, upper: Floats) -> None:
        """Work in a smaller box, around the design `centre`, and measure the responses again there."""
        self.problem = copy.copy(self.problem)
        self.space = self.problem.space = self.space.focused(lower, upper)
        self._measure(*self._probe(centre, True, None))

    @property
    def calls(self) -> dict[str, int]:
        """Function name → points evaluated so far."""
        return {f.name: self._runner.calls[f.name] for f in self.problem.graph.functions}

    def values(self, points: Floats, responses: Ints) -> Floats:
        """One response at each point, NaN where it fails."""
        return self.entries(points, np.arange(len(points)), responses)

    def entries(self, points: Floats, rows: Ints, responses: Ints) -> Floats:
        """Response ``responses[i]`` at ``points[rows[i]]``, for each i."""
        if self.summaries:
            return (
                summarised(self.evaluator, self.summaries, points, rows, responses) + self.offsets[responses]
            )
        return self.evaluator(points, rows, responses) + self.offsets[responses]

    def table(self, points: Floats, responses: Ints, remember: bool = True) -> Floats:
        """Each of `responses` at every point. Samples, which never recur, need not be remembered."""
        responses = np.asarray(responses, dtype=np.intp)
        if self.summaries and np.isin(responses, list(self.summaries)).any():
            rows = np.repeat(np.arange(len(points)), len(responses))
            return self.entries(points, rows, np.tile(responses, len(points))).reshape(-1, len(responses))
        values = self.evaluator.table(points, responses, remember)
        values += self.offsets[responses]
        return values

    def sources(self, points: Floats, remember: bool = False) -> Floats:
        """points × objectives: each one's value with its own sign; for a statistic, that of its source."""
        negated = self.problem.graph.upper.fixed[self.objectives] == np.inf
        return self.evaluator.table(points, self.objectives, remember) * np.where(negated, -1.0, 1.0)

    def unsummarised(self) -> "Model":
        """A model with the same evaluations and counts, in which a statistic's response is its source."""
        model = copy.copy(self)
        model.summaries = {}
        return model

    def offset_by(self, offsets: Floats) -> "Model":
        """A model with the same evaluations and counts, whose responses are higher by `offsets`."""
        model = copy.copy(self)
        model.offsets = self.offsets + offsets
        return model

    def F(self, X: Floats) -> Floats:
        """The objectives at the means, or their statistics, signed for minimising."""
        return self.table(self.space.means(X), self.objectives)

    def normal_gradient(self, X: Floats, u: Floats, responses: Ints, values: Floats) -> tuple[Floats, Floats]:
        """The gradient over u at T(u; X), where the responses have `values`, and those values' noise."""
        points = self.space.points(X, u)
        random = np.zeros(points.shape[1], dtype=bool)
        random[self.space.random_columns] = True
        gradient, sizes = self._differences(points, responses, values, random)
        noise = self.precision[responses] * np.abs(gradient * sizes).sum(axis=1)
        return self.space.normal_gradient(X, u, gradient), noise

    def design_gradient(
        self, X: Floats, u: Floats, nominal: Bools, responses: Ints, values: Floats
    ) -> Floats:
        """The gradient over the unit design box with u held, or at the means in the `nominal` rows."""
        points = self.space.points(X, u, nominal)
        gradient, _ = self._differences(points, responses, values, self.space.design_inputs())
        return self.space.design_gradient(X, u, nominal, gradient)

    def at_zero(self, points: Floats, responses: Ints, values: Floats, within: float) -> Bools:
        """Whether each of `values` is as near zero as a change of the design variables by the fraction
        `within`, or the response's own noise, can account for."""
        share = np.maximum(within, self.precision[responses])
        close = np.abs(values) <= _SUSPECT * share * self.magnitude[responses]
        points = points[close]
        gradient, sizes = self._differences(
            points, responses[close], values[close], self.space.design_inputs()
        )
        change = np.abs(gradient * sizes).sum(axis=1)
        close[close] = np.abs(values[close]) <= share[close] * change
        return close

    def _differences(
        self, points: Floats, responses: Ints, values: Floats, columns: Bools
    ) -> tuple[Floats, Floats]:
        """The gradient in those of `columns` that each response reads, and the variables' sizes."""
        wanted = self.problem.graph.reads[responses] & columns & np.isfinite(values)[:, None]
        differences = Differences(self.space, self.entries, self.precision)
        return self._sparsity(differences, points, responses, values, wanted)
