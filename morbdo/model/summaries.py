"""Evaluating the objectives that are statistics: each takes several points in u for one design."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import numpy as np

from morbdo.arrays import Floats, Ints, directions
from morbdo.model.evaluator import Evaluator
from morbdo.model.quadrature import Rule
from morbdo.model.refinement import refined
from morbdo.model.statistics import Moments, Quantile

#: Takes designs, and gives the points in u for them: the row of each point's design, and the point.
Placement = Callable[[Floats], tuple[Ints, Floats]]


class Summary(ABC):
    """One such objective in one run. The points stay the same within a cycle, so that it is smooth there."""

    #: Whether the statistic is a measure of scatter, and so of another size than its source.
    is_scatter = False

    def __init__(self, evaluator: Evaluator, response: int, sign: float) -> None:
        self._evaluator, self.response = evaluator, response
        self._sign = sign  # −1 where the statistic is maximised
        self._axes = evaluator.problem.axes[response]

    @abstractmethod
    def place(self, X: Floats) -> tuple[Ints, Floats]:
        """A `Placement`."""

    @abstractmethod
    def reduce(self, owner: Ints, values: Floats, designs: int) -> Floats:
        """The objective, signed for minimising, from the response at those points."""


class MomentSummary(Summary):
    """A `Mean` or `Std`, by quadrature.

    Attributes
    ----------
    error
        The quadrature's estimated error when it was last refined, as a share of the standard deviation.
    """

    def __init__(self, evaluator: Evaluator, response: int, sign: float, statistic: Moments) -> None:
        super().__init__(evaluator, response, sign)
        self._weights = statistic.weights
        self.is_scatter = not statistic.weights[0]
        self.rule, self.error = Rule(int(self._axes.sum())), 0.0

    def _tiled(self, u: Floats, designs: int) -> tuple[Ints, Floats]:
        full = np.zeros((len(u), len(self._axes)))
        full[:, self._axes] = u
        return np.repeat(np.arange(designs), len(u)), np.tile(full, (designs, 1))

    def place(self, X: Floats) -> tuple[Ints, Floats]:
        return self._tiled(self.rule.points, len(X))

    def reduce(self, owner: Ints, values: Floats, designs: int) -> Floats:
        mean, std = self.rule.moments(values.reshape(designs, -1))
        return self._sign * (self._weights[0] * mean + self._weights[1] * std)

    def _sample(self, X: Floats, u: Floats) -> Floats:
        owner, tiled = self._tiled(u, len(X))
        points = self._evaluator.problem.space.points(X[owner], tiled)
        return self._evaluator.table(points, np.array([self.response])).reshape(len(X), -1)

    def refine(self, X: Floats) -> bool:
        """Make the quadrature good enough at these designs, and say whether that has changed it."""
        before = self.rule
        self.rule, self.error = refined(before, lambda u: self._sample(X, u))
        return self.rule != before


class QuantileSummary(Summary):
    """A `Quantile`: the highest value of its response at the shifted points, of which it may hold several.

    The response is the source, negated for a level below one half. Until it is shifted it is the median.

    Attributes
    ----------
    curved
        Whether each value is corrected for curvature, by the mean change of the response over the tangent
        plane. That is half the trace of its Hessian there, and takes two points for each direction.
    two_sided
        Whether the source was last seen to be about as extreme on the side opposite its MPP.
    """

    def __init__(self, evaluator: Evaluator, response: int, sign: float, statistic: Quantile) -> None:
        super().__init__(evaluator, response, sign * statistic.side)
        self.beta = statistic.beta * self._axes.any()
        self.shifts: Placement | None = None
        self.curved = self.two_sided = False

    def beside(self, u: Floats) -> Floats:
        """points × 2(n − 1) × axes: one deviation either way along each direction of the tangent plane."""
        own, count = directions(u[:, self._axes]), int(self._axes.sum())
        # Householder's reflection takes the first axis to the normal, and so the others into the plane.
        own[:, 0] += np.where(own[:, 0] < 0, -1, 1)
        mirror, tangents = directions(own), np.zeros((len(u), count - 1, u.shape[1]))
        tangents[:, :, self._axes] = np.eye(count)[1:] - 2 * mirror[:, 1:, None] * mirror[:, None]
        return u[:, None] + np.concatenate([tangents, -tangents], axis=1)

    def place(self, X: Floats) -> tuple[Ints, Floats]:
        if self.shifts is None:
            return np.arange(len(X)), np.zeros((len(X), len(self._axes)))
        owner, u = self.shifts(X)
        if not self.curved:
            return owner, u
        around = np.concatenate([u[:, None], self.beside(u)], axis=1)
        return np.repeat(owner, around.shape[1]), around.reshape(-1, u.shape[1])

    def reduce(self, owner: Ints, values: Floats, designs: int) -> Floats:
        if self.curved:
            around = values.reshape(-1, 2 * int(self._axes.sum()) - 1)
            owner, values = owner[:: around.shape[1]], around[:, 0] + (around - around[:, :1]).sum(axis=1) / 2
        highest = np.full(designs, -np.inf)
        with np.errstate(invalid="ignore"):  # a point without a value leaves the design without one
            np.maximum.at(highest, owner, values)
        return self._sign * highest


def summaries_of(evaluator: Evaluator) -> dict[int, Summary]:
    """Response → its summary, for each objective that is a statistic."""
    problem, summaries = evaluator.problem, dict[int, Summary]()
    for i, (statistic, maximized) in enumerate(zip(problem.statistics, problem.maximized, strict=True)):
        response, sign = len(problem.constraints) + i, -1.0 if maximized else 1.0
        if isinstance(statistic, Quantile):
            summaries[response] = QuantileSummary(evaluator, response, sign, statistic)
        elif isinstance(statistic, Moments):
            summaries[response] = MomentSummary(evaluator, response, sign, statistic)
    return summaries


def summarised(
    evaluator: Evaluator, summaries: Mapping[int, Summary], points: Floats, rows: Ints, responses: Ints
) -> Floats:
    """As `Evaluator.__call__`, in one batch, with each statistic taken at the design that its point holds."""
    space, plain = evaluator.problem.space, ~np.isin(responses, list(summaries))
    every, asked, taken = [points], [responses[plain]], []
    for response, summary in summaries.items():
        if len(own := np.flatnonzero(responses == response)):
            X = points[rows[own]][:, space.design_columns]
            owner, u = summary.place(X)
            every.append(space.points(X[owner], u))
            asked.append(np.full(len(owner), response))
            taken.append((summary, own, owner))
    joined = np.vstack(every)
    values = evaluator(
        joined, np.append(rows[plain], np.arange(len(points), len(joined))), np.concatenate(asked)
    )
    result, parts = np.empty(len(rows)), np.split(values, np.cumsum([len(part) for part in asked])[:-1])
    result[plain] = parts[0]
    for (summary, own, owner), part in zip(taken, parts[1:], strict=True):
        result[own] = summary.reduce(owner, part, len(own))
    return result
