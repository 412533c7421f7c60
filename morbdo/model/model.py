"""`Model`: a problem being evaluated. Values and gradients of its responses, and what they have cost."""

import numpy as np

from morbdo.arrays import Bools, Floats, Ints
from morbdo.model.evaluator import DOUBLE_PRECISION, Evaluator
from morbdo.model.precision import measure_precision, probe_points
from morbdo.model.problem import ReliabilityProblem
from morbdo.model.runner import Runner

_BATCH = 4_000_000  # numbers in one array of points
_PROBES = 4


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

    Attributes
    ----------
    magnitude
        Per response: roughly how much it changes across the design box. Always positive.
    precision
        Per response: its relative noise.
    stepped
        Per response: whether it has been seen to jump.
    edges
        The directions of such jumps: pairs of a response and a unit vector over u, towards the high side.
    """

    def __init__(
        self,
        problem: ReliabilityProblem,
        runner: Runner | None = None,
        centre: Floats | None = None,
        objectives: bool = True,
    ) -> None:
        self.problem, self.space = problem, problem.space
        self._runner = runner or Runner()
        self.evaluator = Evaluator(problem, self._runner)
        self.constraints = np.arange(len(problem.constraints))
        self.objectives = np.arange(len(problem.constraints), len(problem.responses))
        self.magnitude = np.ones(len(problem.responses))
        self.precision = np.full(len(problem.responses), max(problem.precision or 0, DOUBLE_PRECISION))
        self.stepped = np.zeros(len(problem.responses), dtype=bool)
        self.edges: list[tuple[int, Floats]] = []
        used = np.arange(len(problem.responses)) if objectives else self.constraints
        if len(used):
            self._probe(used, self.space.start() if centre is None else centre)

    def _probe(self, used: Ints, centre: Floats) -> None:
        """Call every function early, so that a broken one fails before any work is done."""
        for attempt in range(_PROBES):
            points = probe_points(self.space, centre, attempt)
            values = self.table(points, used)
            if np.isfinite(values).all(axis=1).sum() >= 2:
                break
        change = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values)) * (1 if attempt else 10)
        size = np.nan_to_num(np.fmax.reduce(np.abs(values)))
        # A constraint that is flat here changes by at least its value on the way to its limit.
        limited = used < len(self.constraints)
        change = np.fmax(change, np.fmin.reduce(np.abs(values)) * limited)
        self.magnitude[used] = np.where(change > 0, change, np.where(size > 0, size, 1.0))
        if self.problem.precision is None:
            self.precision[used] = measure_precision(self.table, self.space, points, values, limited)

    @property
    def calls(self) -> dict[str, int]:
        """Function name → points evaluated so far."""
        return {f.name: self._runner.calls[f.name] for f in self.problem.graph.functions}

    def values(self, points: Floats, responses: Ints) -> Floats:
        """One response at each point, NaN where it fails."""
        return self.evaluator(points, np.arange(len(points)), responses)

    def table(self, points: Floats, responses: Ints, remember: bool = True) -> Floats:
        """Each of `responses` at every point. Samples, which never recur, need not be remembered."""
        rows = np.repeat(np.arange(len(points)), len(responses))
        values = self.evaluator(points, rows, np.tile(responses, len(points)), remember)
        return values.reshape(len(points), len(responses))

    def F(self, X: Floats) -> Floats:
        """The objectives at the means, signed for minimising."""
        return self.table(self.space.means(X), self.objectives)

    def normal_gradient(self, X: Floats, u: Floats, responses: Ints, values: Floats) -> tuple[Floats, Floats]:
        """The gradient over u at T(u; X), where the responses have `values`, and those values' noise."""
        points = self.space.points(X, u)
        random = np.zeros(points.shape[1], dtype=bool)
        random[self.space.random_columns] = True
        gradient = self._differences(points, responses, values, random)
        noise = self.precision[responses] * np.abs(gradient * self.space.sizes(points)).sum(axis=1)
        return self.space.normal_gradient(X, u, gradient), noise

    def design_gradient(
        self, X: Floats, u: Floats, nominal: Bools, responses: Ints, values: Floats
    ) -> Floats:
        """The gradient over the unit design box with u held, or at the means in the `nominal` rows."""
        points = self.space.points(X, u, nominal)
        gradient = self._differences(points, responses, values, self.space.design_inputs())
        return self.space.design_gradient(X, u, nominal, gradient)

    def at_zero(self, points: Floats, responses: Ints, values: Floats, within: float) -> Bools:
        """Whether each of `values` is as near zero as a change of the design variables by the fraction
        `within`, or the response's own noise, can account for."""
        share = np.maximum(within, self.precision[responses])
        close = np.abs(values) <= 100 * share * self.magnitude[responses]
        points = points[close]
        gradient = self._differences(points, responses[close], values[close], self.space.design_inputs())
        change = np.abs(gradient * self.space.sizes(points)).sum(axis=1)
        close[close] = np.abs(values[close]) <= share[close] * change
        return close

    def _differences(self, points: Floats, responses: Ints, values: Floats, columns: Bools) -> Floats:
        """Forward differences in those of `columns` that each response reads.

        They are taken in the variables themselves, so that one set of points serves both the search
        over u and the search over designs. Where a step fails, the other side is tried.
        """
        wanted = self.problem.graph.reads[responses] & columns & np.isfinite(values)[:, None]
        rows, moved = np.nonzero(wanted)
        here = points[rows, moved]
        steps = np.sqrt(self.precision[responses[rows]]) * self.space.sizes(points)[rows, moved]
        steps = np.where(here + steps > self.space.ceiling[moved], -steps, steps)
        slopes = np.full(len(rows), np.nan)
        size = max(1, _BATCH // points.shape[1])
        for side in (1.0, -1.0, 2.0):
            missing = np.flatnonzero(np.isnan(slopes))
            for start in range(0, len(missing), size):
                part = missing[start : start + size]
                stepped, there = points[rows[part]], here[part] + side * steps[part]
                stepped[np.arange(len(part)), moved[part]] = there
                change = self.values(stepped, responses[rows[part]]) - values[rows[part]]
                slopes[part] = change / np.where(there == here[part], np.inf, there - here[part])
        gradient = np.zeros(points.shape)
        gradient[rows, moved] = np.nan_to_num(slopes)
        return gradient
