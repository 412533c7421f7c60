"""Keeping the objectives that are statistics true to the designs in hand.

A `Quantile` is shifted as a constraint is: a cycle takes it at its last most probable points, which are then
searched for again. The quadrature of a `Mean` or `Std` is tested at the same designs, and enlarged if need
be.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints, ratio
from morbdo.model.model import Model
from morbdo.model.space import Space
from morbdo.model.summaries import MomentSummary, QuantileSummary
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import OTHER_BRANCH, SAME_POINT, Points, interpolate, spread

_ASCENT = Ascent(tolerance=1e-6, relative=0.0)  # an objective has no limit from which it could be far
_TESTED = 12  # designs at which a quadrature is tested, and a quantile's other MPPs are looked for
_CURVED = (
    0.004  # of a quantile, or of its deviation if that is more: an error worth the points that correct it
)
_OTHER_SIDE = (
    0.2  # of the tail: with so much on the other side, a quantile is a tenth of a deviation too mild
)
_CHANGED = 1.0  # the movement, in β, that any other change counts as: enough for another cycle


@dataclass(frozen=True)
class _Shifted:
    """A quantile's MPPs at some anchors, which other designs take as constraints take theirs."""

    space: Space
    anchors: Floats
    points: Points

    def at(self, X: Floats) -> Points:
        return interpolate(self.space.unit(self.anchors), self.points, self.space.unit(X))

    def __call__(self, X: Floats) -> tuple[Ints, Floats]:
        points = self.at(X)
        return points.owner, points.u


def follow_statistics(model: Model, X: Floats, accumulate: bool = False) -> float:
    """Make the statistics right at the designs X, and return how far that has moved any, in β.

    To `accumulate`, a quantile keeps its old points beside the new.
    """
    if not len(X) or not model.summaries:
        return 0.0
    tested, movements = spread(model.space.unit(X), _TESTED, np.array([0, len(X) - 1])), [0.0]
    for summary in model.summaries.values():
        if isinstance(summary, MomentSummary):
            movements.append(_CHANGED * summary.refine(X[tested]))
        elif isinstance(summary, QuantileSummary) and summary.beta:
            movements.append(_shift(model.unsummarised(), summary, X, tested, accumulate))
    return max(movements)


def statistics_at(model: Model, X: Floats) -> Floats:
    """designs × objectives, each with its own sign, after `follow_statistics` at those very designs."""
    follow_statistics(model, X)
    return model.F(X) * np.where(model.problem.maximized, -1.0, 1.0)


def _shift(model: Model, summary: QuantileSummary, X: Floats, tested: Ints, accumulate: bool) -> float:
    if isinstance(summary.shifts, _Shifted):
        held = summary.shifts.at(X)
    else:
        held = Points.origins(np.full((len(X), 1), summary.beta), len(model.space.random_names))
        held = held.but(constraint=np.full(len(X), summary.response))
    held = held.evaluated(model, X)
    before = _highest_defined(held)
    found = _ASCENT(model, X, before)
    scouts = _scouts(model, X, found[np.isin(found.owner, tested)])
    higher = _highest_defined(scouts)
    higher = higher[higher.g > found.g[higher.owner]]
    top = Points.join(found, _ASCENT(model, X, higher)).worst() if len(higher) else found
    # A point on the other side stays, or the optimiser would put it in a valley and then swing back. So does
    # one without a value, which might be any value: the optimiser must move the design away from it.
    apart = held.distance_to(top) > (SAME_POINT if accumulate else OTHER_BRANCH)
    undefined = scouts[np.isinf(scouts.g) & ~np.isin(scouts.owner, held.owner[np.isinf(held.g)])].worst()
    points = Points.join(top, held[apart & held.u.any(axis=1)], undefined).distinct(within=SAME_POINT)
    summary.shifts = _Shifted(model.space, X.copy(), points)
    summary.two_sided = _two_sided(model, X, top[tested], summary.beta)
    newly_curved = not summary.curved and _curved(model, summary, X, top[tested])
    summary.curved |= newly_curved

    known = np.isfinite(top.g) & np.isfinite(before.g)
    noise = model.precision[summary.response] * model.magnitude[summary.response]
    moved = ratio(top.g[known] - before.g[known] - noise, top.slope[known])
    return float(moved.max(initial=_CHANGED * (newly_curved or len(undefined) > 0)))


def _curved(model: Model, summary: QuantileSummary, X: Floats, top: Points) -> bool:
    """Whether curvature changes the quantile noticeably at any of the MPPs `top`."""
    beside = summary.beside(top.u)
    if not beside.size:
        return False
    rows = np.repeat(np.arange(len(top)), beside.shape[1])
    values = top[rows].but(u=beside.reshape(len(rows), -1)).evaluated(model, X).g.reshape(len(top), -1)
    if not np.isfinite(values).all() or not np.isfinite(top.g).all():
        return False
    correction = (values - top.g[:, None]).sum(axis=1) / 2
    return bool((np.abs(correction) > _CURVED * np.maximum(np.abs(top.g), top.slope)).any())


def _two_sided(model: Model, X: Floats, top: Points, beta: float) -> bool:
    """Whether the opposite side reaches the quantile near enough to hold a fair part of its tail."""
    radius = -special.ndtri(_OTHER_SIDE * special.ndtr(-beta))
    opposite = top.but(u=-top.u * radius / beta).evaluated(model, X).g
    return bool((np.isfinite(opposite) & (opposite > top.g)).any())


def _highest_defined(points: Points) -> Points:
    """One point a design."""
    return points.but(g=np.where(np.isinf(points.g), -np.inf, points.g)).worst()


def _scouts(model: Model, X: Floats, top: Points) -> Points:
    """The point opposite each maximum, and both ends of every axis."""
    rows, axis = np.nonzero(model.problem.axes[top.constraint])
    ends = top[rows].but(u=top.beta[rows, None] * np.eye(top.u.shape[1])[axis])
    return Points.join(top.but(u=-top.u), ends, ends.but(u=-ends.u)).evaluated(model, X)
