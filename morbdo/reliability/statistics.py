"""Keeping the objectives that are statistics true to the designs in hand.

A `Quantile` is shifted as a constraint is: a cycle takes it at its last most probable points, which are then
searched for again, and corrected unless first order is seen to be exact. The quadrature of a `Mean` or `Std`
is tested at the same designs, and enlarged if need be.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints, directions, norms, ratio
from morbdo.errors import ModelError
from morbdo.evaluation.model import Model
from morbdo.evaluation.summaries import MomentSummary, QuantileSummary
from morbdo.problem.space import Space
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import OTHER_BRANCH, SAME_POINT, Points, interpolate, spread
from morbdo.robust.quantile import NOTICEABLE

_ASCENT = Ascent(tolerance=1e-6, relative=0.0)  # an objective has no limit from which it could be far
_TESTED = 12  # designs at which a quadrature is tested, and a quantile's other MPPs are looked for
_SUSPECTS = 3  # of those, the least exact, which decide whether a quantile needs a correction
_ACROSS = 4  # directions, at most, in which the tangent plane is tried
_MINOR = 0.01  # of the tail: a part so small moves a quantile by at most about a hundredth of a deviation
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
        elif isinstance(summary, QuantileSummary) and model.problem.axes[summary.response].any():
            raw = model.unsummarised()
            movements.append(
                _shift(raw, summary, X, tested, accumulate)
                if summary.beta
                else _median(raw, summary, X[tested])
            )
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
    changed = _correct(model, summary, X, top[tested], directions(top.u[tested]), Points.join(top, scouts))

    known = np.isfinite(top.g) & np.isfinite(before.g)
    noise = model.precision[summary.response] * model.magnitude[summary.response]
    moved = ratio(top.g[known] - before.g[known] - noise, top.slope[known])
    return float(moved.max(initial=_CHANGED * (changed or len(undefined) > 0)))


def _median(model: Model, summary: QuantileSummary, X: Floats) -> float:
    """A median's MPP is the origin, so it needs no shift, but it may need a correction."""
    top = Points.origins(np.zeros((len(X), 1)), len(model.space.random_names))
    top = top.but(constraint=np.full(len(X), summary.response), beta=np.ones(len(X))).evaluated(model, X)
    gradient = np.nan_to_num(model.normal_gradient(X, top.u, top.constraint, top.g)[0])
    return _CHANGED * _correct(model, summary, X, top.but(slope=norms(gradient)), directions(gradient), top)


def _correct(
    model: Model, summary: QuantileSummary, X: Floats, top: Points, normal: Floats, scouts: Points
) -> bool:
    """Correct the quantile unless first order is exact at the MPPs `top`. True if that has changed it."""
    top, normal, summary.error = top[np.isfinite(top.g)], normal[np.isfinite(top.g)], 0.0
    if not len(top):
        return False
    changed = False
    if summary.correction is None:
        departures = _departures(model, summary.beta, X, top, normal, scouts)
        worst = np.argsort(-departures)[: min(_SUSPECTS, np.count_nonzero(departures > NOTICEABLE))]
        changed = len(worst) > 0 and summary.correct(X[top.owner[worst]], top.u[worst])
    return summary.correction is not None and (summary.correct(X[top.owner], top.u) or changed)


def _departures(model: Model, beta: float, X: Floats, top: Points, normal: Floats, scouts: Points) -> Floats:
    """At each MPP, how far the source is from one that only rises along the normal, as a share of its size.

    In such a one no point is higher than another as far along. Beside the scouts, some are tried across
    the tangent plane, and one at either end of the normal.
    """
    axes = model.problem.axes[top.constraint[0]]
    count = min(_ACROSS, int(axes.sum()) - 1)
    headings = np.random.default_rng(0).standard_normal((count, len(axes))) * axes
    across = directions(headings - (normal @ headings.T)[..., None] * normal[:, None]) * np.sqrt(
        axes.sum() + 1
    )
    # Where there is no slope, any line will do.
    line = np.where(normal.any(axis=1, keepdims=True), normal, axes / np.sqrt(axes.sum()))
    far = -special.ndtri(_MINOR * special.ndtr(-beta)) * line[:, None]
    u = np.concatenate([-far, far, top.u[:, None] + across, top.u[:, None] - across], axis=1)
    tried = top[np.repeat(np.arange(len(top)), u.shape[1])].but(u=np.concatenate(u))
    try:
        rises = tried.evaluated(model, X).g.reshape(len(top), -1) - top.g[:, None]
    except ModelError:  # the model need not work beyond β
        return np.full(len(top), np.inf)
    rises[np.isinf(rises)] = 0
    wrong = np.column_stack([rises[:, 0], -rises[:, 1], np.abs(rises[:, 2:])]).max(axis=1)
    for row, owner in enumerate(top.owner):
        own = scouts[(scouts.owner == owner) & np.isfinite(scouts.g)]
        along = own.u @ normal[row]
        behind = along[:, None] <= along + SAME_POINT
        wrong[row] = (own.g[:, None] - own.g)[behind].max(initial=wrong[row])
    return np.where(wrong > 0, ratio(wrong, np.maximum(np.abs(top.g), top.slope), np.inf), 0.0)


def _highest_defined(points: Points) -> Points:
    """One point a design."""
    return points.but(g=np.where(np.isinf(points.g), -np.inf, points.g)).worst()


def _scouts(model: Model, X: Floats, top: Points) -> Points:
    """The point opposite each maximum, and both ends of every axis."""
    rows, axis = np.nonzero(model.problem.axes[top.constraint])
    ends = top[rows].but(u=top.beta[rows, None] * np.eye(top.u.shape[1])[axis])
    return Points.join(top.but(u=-top.u), ends, ends.but(u=-ends.u)).evaluated(model, X)
