"""Evaluating the objectives that are statistics: each takes several points in u for one design."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.errors import ModelError
from morbdo.evaluation.evaluator import Evaluator
from morbdo.problem.statistics import Moments, Quantile
from morbdo.robust.quadrature import Rule, refined
from morbdo.robust.quantile import NOTICEABLE, Correction, Tail, examined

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
    def reduce(self, owner: Ints, u: Floats, values: Floats, designs: int) -> Floats:
        """The objective, signed for minimising, from the response at those points."""

    def _tiled(self, u: Floats, designs: int) -> tuple[Ints, Floats]:
        """Points on the response's own axes, the same for all designs or not, as a `Placement` gives them."""
        full = np.zeros((designs, u.shape[-2], len(self._axes)))
        full[..., self._axes] = u
        return np.repeat(np.arange(designs), u.shape[-2]), np.concatenate(full)

    def _sample(self, X: Floats, u: Floats) -> Floats:
        owner, tiled = self._tiled(u, len(X))
        points = self._evaluator.problem.space.points(X[owner], tiled)
        return self._evaluator.table(points, np.array([self.response])).reshape(len(X), -1)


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

    def place(self, X: Floats) -> tuple[Ints, Floats]:
        return self._tiled(self.rule.points, len(X))

    def reduce(self, owner: Ints, u: Floats, values: Floats, designs: int) -> Floats:
        mean, std = self.rule.moments(values.reshape(designs, -1))
        return self._sign * (self._weights[0] * mean + self._weights[1] * std)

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
    correction
        For what first order misses, once that has been seen to matter.
    error
        The estimated error when it was last examined, as a share of the quantile, or of the deviation if that
        is more. NaN if first order is not exact and the error could not be measured.
    """

    def __init__(self, evaluator: Evaluator, response: int, sign: float, statistic: Quantile) -> None:
        super().__init__(evaluator, response, sign * statistic.side)
        self.beta = statistic.beta * self._axes.any()
        self.shifts: Placement | None = None
        self.correction: Correction | None = None
        self.error = 0.0

    def place(self, X: Floats) -> tuple[Ints, Floats]:
        origins = np.arange(len(X)), np.zeros((len(X), len(self._axes)))
        owner, u = origins if self.shifts is None else self.shifts(X)
        if self.correction is None:
            return owner, u
        others, nodes = self._tiled(self.correction.rule.points, len(X))
        return np.append(owner, others), np.vstack([u, nodes])

    def reduce(self, owner: Ints, u: Floats, values: Floats, designs: int) -> Floats:
        if self.correction is None:
            return self._sign * _highest(owner, values, designs)
        rule, tail = self.correction.rule, self.correction.tail
        # Each design's last points are the rule's.
        last = np.cumsum(np.bincount(owner))[:, None] + np.arange(-len(rule.points), 0)
        nodes = np.argsort(owner, kind="stable")[last]
        shifted = np.setdiff1d(np.arange(len(owner)), nodes)
        known, owner = np.nan_to_num(values[nodes]), owner[shifted]
        predicted = rule.predict(known, u[shifted][:, self._axes])[owner, np.arange(len(owner))]
        change = tail.quantiles(rule, known) - _highest(owner, predicted, designs)
        # The nodes lie beyond β, so a design does not fail for lack of a value there.
        change[np.isnan(values[nodes]).any(axis=1)] = 0
        return self._sign * (_highest(owner, values[shifted], designs) + change)

    def correct(self, X: Floats, mpps: Floats) -> bool:
        """Measure the error at these designs, mend it if that pays, and say whether anything has changed."""
        before, count = self.correction, int(self._axes.sum())
        start, finding = before or Correction(Rule(count), Tail(count, self.beta)), None
        with suppress(ModelError):  # the model need not work beyond β
            finding = examined(start, lambda u: self._sample(X, u), mpps[:, self._axes])
        if finding is None:
            self.error = np.nan
        elif before or (max(finding.error, NOTICEABLE) < min(finding.change, finding.plain_error)):
            self.correction, self.error = finding.correction, finding.error
        else:
            self.error = finding.plain_error
        return self.correction != before


def _highest(owner: Ints, values: Floats, designs: int) -> Floats:
    highest = np.full(designs, -np.inf)
    with np.errstate(invalid="ignore"):  # a point without a value leaves the design without one
        np.maximum.at(highest, owner, values)
    return highest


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
            taken.append((summary, own, owner, u))
    joined = np.vstack(every)
    values = evaluator(
        joined, np.append(rows[plain], np.arange(len(points), len(joined))), np.concatenate(asked)
    )
    result, parts = np.empty(len(rows)), np.split(values, np.cumsum([len(part) for part in asked])[:-1])
    result[plain] = parts[0]
    for (summary, own, owner, u), part in zip(taken, parts[1:], strict=True):
        result[own] = summary.reduce(owner, u, part, len(own))
    return result
