"""The forward MPP search: the first-order reliability index, and the points of failure nearest the origin.

Let G(r) be the highest g in the ball of radius r, which the inverse search finds. The index of Hasofer and
Lind (1974) is the root of G, and dG/dr = ‖∇g‖ at the maximum. So Newton's method on r finds the index, kept
within a bracket, and it inherits all the safeguards of the inverse search. Where the origin itself fails, the
same is done for −g, and the index is negative.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, ParallelArrays, norms, ranks, ratio
from morbdo.evaluation.model import Model
from morbdo.reliability.indices import DEFAULT_BETA, HORIZON, LARGEST_INDEX
from morbdo.reliability.mpp.discontinuities import maxima_beyond_jumps
from morbdo.reliability.mpp.explore import LIGHT, THOROUGH, Thoroughness, explore
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import ON_SPHERE, Points


@dataclass(frozen=True)
class _ForwardThresholds:
    #: The most radii tried: enough for bisection alone to reach double precision.
    iterations: int = 60
    #: A short Newton step shows a root only if |G| < at_root · |g(0)|. Beside a pole the step is short too.
    at_root: float = 0.01
    #: Where |G| ≥ |g(0)|, Newton is trusted only if |step| > minute · r. A shorter step is beside a pole.
    minute: float = 0.05
    #: In β. Newton is trusted only if its radius < 2 r + leap, since a flat g would send it anywhere.
    leap: float = 3.0
    #: In β. The ball is explored again at min(|index| + just_beyond, target + relevant). Failure from another
    #: side shows just outside the root, and so far beyond the target it adds a millionth to the probability.
    just_beyond: float = 0.01
    relevant: float = 3.0


_THRESHOLDS = _ForwardThresholds()


class FirstOrder(NamedTuple):
    """The result of the forward search."""

    indices: Floats  #: (designs, constraints) the signed distance to the nearest point of g = 0
    mpps: Points  #: the distinct local MPPs within the horizon
    distances: Floats  #: the signed distance from the origin to each of the `mpps`


def first_order(model: Model, X: Floats, targets: Floats, wanted: Bools | None = None) -> FirstOrder:
    """The first-order index of each design and constraint, and its MPPs.

    `targets` and `wanted` have shape (designs, constraints). The ball is first explored one beyond the
    target, and each maximum there is followed to g = 0. Where that ball is not plain, the target's own
    gets the search of `assess` too, so that the two agree.
    A pair that is not `wanted`, or that reads no random variable,
    gets +∞ if it holds at the origin and −∞ if it fails there.
    """
    ascent = Ascent(tolerance=1e-8, relative=1e-6)
    starts = Points.origins(np.where(targets > 0, targets, DEFAULT_BETA) + 1, len(model.space.random_names))
    sign = np.where(starts.evaluated_near(model, X).g > 0, -1.0, 1.0).reshape(targets.shape)
    starts = starts[model.problem.axes[starts.constraint].any(axis=1)]
    if wanted is not None:
        starts = starts.among(wanted)
    horizons = np.maximum(HORIZON, targets + 2)

    def search(starts: Points, effort: Thoroughness) -> tuple[Points, Ints]:
        found = ascent(model, X, starts, sign[starts.owner, starts.constraint])
        return explore(model, X, found.distinct(), ascent, effort, sign)

    def to_roots(maxima: Points) -> tuple[Points, Floats]:
        return roots(model, X, maxima, horizons[maxima.owner, maxima.constraint], ascent, jumps=True)

    found, multimodal = search(starts, THOROUGH)
    rough = starts[np.isin(starts.pair_id, multimodal) | model.discontinuous[starts.constraint]]
    at_target, _ = search(rough.but(beta=rough.beta - 1), THOROUGH)
    found, distance = to_roots(Points.join(found, at_target.worst()))
    # Failure may come from another side at the radius found than at the one explored.
    again = (ranks(found.pair_id, -np.abs(distance)) == 0) & (np.abs(distance) > _THRESHOLDS.just_beyond)
    farthest = targets[found.owner, found.constraint] + _THRESHOLDS.relevant
    radius = np.minimum(np.abs(distance) + _THRESHOLDS.just_beyond, farthest)
    more, more_distance = to_roots(
        search(found[again].rescaled(radius[again]), replace(LIGHT, varied=False))[0]
    )
    found, distance = Points.join(found, more), np.concatenate([distance, more_distance])

    indices, nearest = sign * np.inf, ranks(found.pair_id, -np.abs(distance)) == 0
    indices[found.owner[nearest], found.constraint[nearest]] = distance[nearest]
    rows = np.flatnonzero(np.abs(distance) < horizons[found.owner, found.constraint])
    rows = rows[found[rows].distinct_rows(-np.abs(distance[rows]))]
    return FirstOrder(indices, found[rows], distance[rows])


def roots(
    model: Model,
    X: Floats,
    starts: Points,
    horizon: Floats,
    ascent: Ascent,
    tolerance: float = 1e-6,
    jumps: bool = False,
) -> tuple[Points, Floats]:
    """Follow the local MPP of each start to g = 0. Returns the last point tried, and the root's signed index.

    Past the row's `horizon` the index is extrapolated along the tangent plane, and it is infinite where that
    leads nowhere. Where the origin fails, the points returned have −g for `g`. With `jumps`, a constraint
    that is known to be discontinuous is searched for its edges at every radius.
    """
    origin = starts.but(u=np.zeros_like(starts.u)).evaluated_near(model, X)
    sign = np.where(origin.g > 0, -1.0, 1.0)
    found, index = origin, np.where(np.isfinite(origin.g), 0.0, np.inf)
    rows = np.flatnonzero(np.isfinite(origin.g) & (origin.g != 0))
    current = starts[rows].rescaled(np.minimum(starts.beta[rows], horizon[rows]))
    low, high = np.zeros(len(rows)), np.full(len(rows), np.inf)
    for _ in range(_THRESHOLDS.iterations):
        if not len(rows):
            break
        top = ascent(model, X, current, sign[rows])
        if jumps:
            top = _highest_beyond_jumps(model, X, top, sign[rows], ascent)
        bracket = _RadiusBracket.narrowed(low, high, top, np.abs(origin.g[rows]))
        status = bracket.status(horizon[rows], tolerance)
        found, index[rows] = found.replaced(rows, top), bracket.estimate(status)
        running = status == _RootStatus.RUNNING
        rows, bracket = rows[running], bracket[running]
        current, low, high = bracket.next_starts(horizon[rows]), bracket.low, bracket.high
    return found, sign * np.where(index < LARGEST_INDEX, index, np.inf)


def _highest_beyond_jumps(model: Model, X: Floats, top: Points, sign: Floats, ascent: Ascent) -> Points:
    """Each of the maxima `top`, or a higher one beyond a jump if its constraint is known to have one."""
    if not model.discontinuous[top.constraint].any():
        return top
    own = top.but(owner=np.arange(len(top)))  # so that each row is a pair of its own
    wanted = model.discontinuous[own.constraint] & (own.slope > 0)
    beyond = maxima_beyond_jumps(model, X[top.owner], own[wanted], sign[wanted], ascent, thorough=True)
    return Points.join(own, beyond).worst().but(owner=top.owner)


class _RootStatus(IntEnum):
    RUNNING = 0
    NEWTON_CONVERGED = 1  #: |Newton's step| < √tolerance / 10, and its error is about the square of that
    BEYOND_HORIZON = 2  #: the ball is safe out to the horizon
    BRACKET_CLOSED = 3  #: high − low < 10 · tolerance, as happens where G jumps across zero


@dataclass(frozen=True)
class _RadiusBracket(ParallelArrays):
    """For each running row, radii with G(low) < 0 ≤ G(high), and the maximum `top` at the last one tried."""

    low: Floats
    high: Floats
    top: Points
    residual: Floats  #: |G| / |g(0)|
    newton: Floats  #: the radius at which the tangent plane is zero; infinite for a maximum inside the ball

    @classmethod
    def narrowed(cls, low: Floats, high: Floats, top: Points, depth: Floats) -> "_RadiusBracket":
        """The bracket after a search has found `top`. `depth` is |g(0)|."""
        radius, fails = norms(top.u), top.g >= 0
        # A failure inside a ball that was taken for safe shows that the search there had missed it.
        low = np.where(fails, np.where(low < radius, low, 0.0), top.beta)
        newton = np.where(radius > top.beta * ON_SPHERE, radius - top.violation, np.inf)
        return cls(low, np.where(fails, radius, high), top, np.abs(top.g) / depth, newton)

    def status(self, horizon: Floats, tolerance: float) -> Ints:
        short_step = np.abs(self.newton - norms(self.top.u)) < tolerance**0.5 / 10
        reasons = {
            _RootStatus.NEWTON_CONVERGED: short_step & (self.residual < _THRESHOLDS.at_root),
            _RootStatus.BEYOND_HORIZON: self.low >= horizon,
            _RootStatus.BRACKET_CLOSED: self.high - self.low < 10 * tolerance,
        }
        return np.select(list(reasons.values()), list(reasons), _RootStatus.RUNNING)

    def estimate(self, status: Ints) -> Floats:
        """The root: Newton's, or the safe end of a closed bracket, or else the end that was moved last."""
        by_newton = (status == _RootStatus.NEWTON_CONVERGED) | (status == _RootStatus.BEYOND_HORIZON)
        last_failed = (status == _RootStatus.RUNNING) & (self.top.g >= 0)
        return np.select([by_newton, last_failed], [self.newton, self.high], self.low)

    def next_starts(self, horizon: Floats) -> Points:
        """At Newton's radius where that is trusted; else in the bracket's middle, or at 2 r + 1 if open."""
        top, newton, radius = self.top, self.newton, norms(self.top.u)
        in_range = (newton > self.low) & (newton < self.high) & (newton < 2 * top.beta + _THRESHOLDS.leap)
        clear_of_poles = (np.abs(newton - radius) > _THRESHOLDS.minute * radius) | (self.residual < 1)
        otherwise = np.where(np.isfinite(self.high), (self.low + self.high) / 2, 2 * top.beta + 1)
        beta = np.minimum(np.where(in_range & clear_of_poles, newton, otherwise), horizon)
        # A safe peak inside the ball stays where it is. Any other start moves to the new sphere.
        scale = np.where((radius > top.beta * ON_SPHERE) | (top.g >= 0), ratio(beta, radius), 1.0)
        return top.but(beta=beta, u=top.u * scale[:, None])
