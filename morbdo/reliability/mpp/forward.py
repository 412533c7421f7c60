"""The forward search: the first-order reliability index, and the failure points nearest the origin.

The index is the radius at which the inverse search's G crosses zero, and dG/dβ = ‖∇g‖. So a bracketed
Newton iteration on the radius finds it, and inherits the inverse search's safeguards.
"""

from dataclasses import dataclass, replace

import numpy as np

from morbdo.arrays import Bools, Floats, norms, ranks, ratio
from morbdo.evaluation.model import Model
from morbdo.reliability.indices import DEFAULT_BETA, HORIZON, LARGEST_INDEX
from morbdo.reliability.mpp.discontinuities import beyond_steps
from morbdo.reliability.mpp.explore import LIGHT, THOROUGH, Scouting, explore
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import ON_SPHERE, Points

_ITERATIONS = 60  # enough for bisection alone to reach double precision
_AT_ROOT = 0.01  # of g at the origin: beside a pole Newton's step is short although g is not small
_MINUTE = 0.05  # of the radius: a shorter Newton step from beyond the origin's depth is beside a pole
_LEAP = 3.0  # in β: how far Newton may go beyond twice the radius, where a flat g would send it anywhere
_JUST_BEYOND = 0.01  # in β: outside the root found, where failure from another side would show
_RELEVANT = 3.0  # in β: failure this far beyond the target adds a millionth to its probability


def roots(
    model: Model,
    X: Floats,
    starts: Points,
    horizon: Floats,
    ascent: Ascent,
    tolerance: float = 1e-6,
    steps: bool = False,
) -> tuple[Points, Floats]:
    """From each start, the nearest point of g = 0 on its branch, and its signed distance.

    Past the row's `horizon` the distance is extrapolated along the tangent plane; it is infinite where
    that leads nowhere. In the points returned g has the sign that is negative at the origin.
    With `steps`, a constraint that is known to have one is searched for it at each radius.
    """
    at_origin = starts.but(u=np.zeros_like(starts.u)).evaluated_near(model, X)
    origin = at_origin.g
    sign = np.where(origin > 0, -1.0, 1.0)
    index = np.where(np.isfinite(origin), 0.0, np.inf)
    settled = ~np.isfinite(origin) | (origin == 0)
    finished = [(np.flatnonzero(settled), at_origin[settled])]
    rows = np.flatnonzero(~settled)
    current = starts[rows].rescaled(np.minimum(starts.beta[rows], horizon[rows]))
    low, high = np.zeros(len(rows)), np.full(len(rows), np.inf)
    for remaining in reversed(range(_ITERATIONS)):
        if not len(rows):
            break
        current = ascent(model, X, current, sign[rows])
        if steps:
            current = _over_steps(model, X, current, sign[rows], ascent)
        bracket = _Bracket.narrowed(low, high, current, np.abs(origin[rows]))
        done, estimate = bracket.verdict(horizon[rows], tolerance)
        done |= remaining == 0
        index[rows[done]] = np.where(estimate < LARGEST_INDEX, estimate, np.inf)[done]
        finished.append((rows[done], current[done]))
        current = bracket.following(horizon[rows])[~done]
        rows, low, high = rows[~done], bracket.low[~done], bracket.high[~done]
    order = np.argsort(np.concatenate([rows for rows, _ in finished]))
    return Points.join(*(points for _, points in finished))[order], sign * index


def _over_steps(model: Model, X: Floats, top: Points, sign: Floats, ascent: Ascent) -> Points:
    """Each maximum, or a higher one beyond a step that its constraint is known to have."""
    if not model.discontinuous[top.constraint].any():
        return top
    own = top.but(owner=np.arange(len(top)))  # so that each row is a group
    looked = model.discontinuous[own.constraint] & (own.slope > 0)
    edges = beyond_steps(model, X[top.owner], own[looked], sign[looked], ascent, thorough=True)
    return Points.join(own, edges).worst().but(owner=top.owner)


@dataclass(frozen=True)
class _Bracket:
    """Radii between which G crosses zero, for the maxima `top` of the latest radius tried."""

    low: Floats
    high: Floats
    top: Points
    left: Floats  #: the share of g at the origin that is still to be crossed
    newton: Floats  #: where the tangent plane crosses zero; infinite for a maximum inside the ball

    @classmethod
    def narrowed(cls, low: Floats, high: Floats, top: Points, depth: Floats) -> "_Bracket":
        radius, crossed = norms(top.u), top.g >= 0
        low = np.where(crossed, np.where(low < radius, low, 0.0), top.beta)
        newton = np.where(radius > top.beta * ON_SPHERE, radius - top.violation, np.inf)
        return cls(low, np.where(crossed, radius, high), top, np.abs(top.g) / depth, newton)

    def verdict(self, horizon: Floats, tolerance: float) -> tuple[Bools, Floats]:
        """Which rows are done, and the best estimate of each root."""
        # Newton's error is about the square of its last step.
        near = (np.abs(self.newton - norms(self.top.u)) < tolerance**0.5 / 10) & (self.left < _AT_ROOT)
        pinched, beyond = self.high - self.low < 10 * tolerance, self.low >= horizon
        safe_side = np.where(pinched | ~(self.top.g >= 0), self.low, self.high)
        return near | pinched | beyond, np.where(near | beyond, self.newton, safe_side)

    def following(self, horizon: Floats) -> Points:
        """The next starts: at Newton's radius where that can be trusted, else by bisection or doubling."""
        top, newton, radius = self.top, self.newton, norms(self.top.u)
        trusted = (newton > self.low) & (newton < self.high) & (newton < 2 * top.beta + _LEAP)
        trusted &= (np.abs(newton - radius) > _MINUTE * radius) | (self.left < 1)
        otherwise = np.where(np.isfinite(self.high), (self.low + self.high) / 2, 2 * top.beta + 1)
        beta = np.minimum(np.where(trusted, newton, otherwise), horizon)
        scale = np.where((radius > top.beta * ON_SPHERE) | (top.g >= 0), ratio(beta, radius), 1.0)
        return top.but(beta=beta, u=top.u * scale[:, None])


def first_order(
    model: Model, X: Floats, targets: Floats, wanted: Bools | None = None
) -> tuple[Floats, Points]:
    """The signed index of each design and constraint, and every MPP found within the horizon.

    A constraint that reads no random variable has an infinite index, of the sign of its verdict. So has
    one that is not `wanted`, which is designs × constraints.
    """
    ascent = Ascent(tolerance=1e-8, relative=1e-6)
    starts = Points.origins(np.where(targets > 0, targets, DEFAULT_BETA) + 1, len(model.space.random_names))
    sign = np.where(starts.evaluated_near(model, X).g > 0, -1.0, 1.0).reshape(targets.shape)
    index = sign * np.inf
    starts = starts[model.problem.axes[starts.constraint].any(axis=1)]
    if wanted is not None:
        starts = starts[wanted[starts.owner, starts.constraint]]
    horizons = np.maximum(HORIZON, targets + 2)

    def search(starts: Points, effort: Scouting) -> tuple[Points, Floats]:
        found = ascent(model, X, starts, sign[starts.owner, starts.constraint])
        found, _ = explore(model, X, found.distinct(), ascent, effort, sign)
        return roots(model, X, found, horizons[found.owner, found.constraint], ascent, steps=True)

    found, distance = search(starts, THOROUGH)
    # Failure may come from another side at the radius found than at the one tried.
    nearest = ranks(found.pair_id, -np.abs(distance)) == 0
    again = nearest & (np.abs(distance) > _JUST_BEYOND)
    radius = np.minimum(np.abs(distance) + _JUST_BEYOND, targets[found.owner, found.constraint] + _RELEVANT)
    more, farther = search(found[again].rescaled(radius[again]), replace(LIGHT, varied=False))
    found, distance = Points.join(found, more), np.concatenate([distance, farther])

    nearest = ranks(found.pair_id, -np.abs(distance)) == 0
    index[found.owner[nearest], found.constraint[nearest]] = distance[nearest]
    within = np.abs(distance) < horizons[found.owner, found.constraint]
    return index, found.but(g=-np.abs(distance))[within].distinct()  # the nearest of each branch
