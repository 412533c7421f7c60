"""Looking beyond a local maximum: for saddles, further MPPs, steps and failure inside the ball."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, pairs, ranks, ratio
from morbdo.model.model import Model
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.mpp.steps import beyond_steps

_RAY = np.array([-1.0, 0.0, 0.5])  # scouts on the line through the maximum, as fractions of it
_SURPRISING = 0.3
_SADDLE = 0.5  # the surprise at which the maximum of a quadratic limit state turns into a saddle
_ROUNDS = 10
_DIVES = 3
_STRIDE = 48  # between the places in the scouts' sequence at which neighbouring designs begin


@dataclass(frozen=True)
class Scouting:
    """How hard a treacherous group is explored."""

    scouts: int  #: further scouts, for each of its axes and six more
    patience: int  #: searches in a row that may find nothing new
    always: bool = False  #: send those scouts for every group
    varied: bool = True  #: other scouts for each design, so that a front's designs cover the ball together


LIGHT = Scouting(scouts=2, patience=2)
DEEP = Scouting(scouts=9, patience=6)
#: For a design judged alone, whose result must not depend on the batch that it comes in.
THOROUGH = Scouting(scouts=12, patience=8, always=True, varied=False)


def explore(
    model: Model, X: Floats, found: Points, ascent: Ascent, effort: Scouting, sign: Floats | None = None
) -> tuple[Points, Ints]:
    """Add to the local maxima `found` the others that can be found, and name the *treacherous* groups:
    those with several maxima or one inside the ball, or that come close to having them.

    Scouts sample the ball. Where g is a rising function of one direction, as it nearly is for most
    limit states, a scout's value follows from its place along that direction. Where some scout lies
    well above that, more go out, and searches start from the most surprising and from the highest,
    until several in a row find nothing new. A search from beside the maximum tests for a saddle.

    `sign`, one entry a design and constraint, is that of the function maximised.
    """
    top = found.worst()
    found = Points.join(found, failing_axes(model, X, top[(top.beta > 0) & (top.g == np.inf)])).distinct()
    top = top[(top.beta > 0) & np.isfinite(top.g)]
    if not len(top):
        return found, top.group
    party = _Party(model, X, top, effort, sign)
    sizes = party.axes.sum(axis=1)
    near = top.excess > -top.beta
    party.scatter(3 * np.where(near, np.maximum(sizes - 1, 1), 1))
    party.dive(sizes > 2)

    surprise = party.highest_surprise()
    treacherous = (top.slope == 0) | (norms(top.u) < 0.999 * top.beta) | (surprise > _SADDLE)
    doubtful = treacherous | (surprise > _SURPRISING)
    beside = np.flatnonzero((sizes > 1) & (doubtful | near | effort.always))
    starts = top[beside].but(u=_beside(top[beside], party.axes[beside], 1.0))
    # How many more searches each group gets. A new maximum renews the count.
    patience = np.where(treacherous, effort.patience, 2 * doubtful)
    party.scatter(
        np.where(treacherous | effort.always, effort.scouts * (6 + sizes), doubtful * (8 + 3 * sizes))
    )
    patience[(patience == 0) & (party.highest_surprise() > _SURPRISING)] = 2

    def worthwhile(best: Points) -> Bools:
        """Short of giving the exact worst value, there is no use in exploring a group that is hopeless."""
        return ~best.failing_grossly | effort.always | (sign is not None)

    visited = found
    for _ in range(_ROUNDS):
        best = found.worst()
        patience *= np.isin(top.group, best.group[worthwhile(best)])
        for by_height in (False, True):
            chosen = party.pick(patience > 0, by_height, visited, found)
            starts, visited = Points.join(starts, chosen), Points.join(visited, chosen)
        if not len(starts):
            break
        known = best[np.searchsorted(best.group, starts.group)]
        reached = ascent(model, X, starts, party.signs(starts), known)
        before, found = found, Points.join(found, reached).distinct()
        grown = _count(found, top) > _count(before, top)
        party.scatter((grown & ~treacherous & ~effort.always) * effort.scouts * (6 + sizes))
        treacherous |= grown
        patience = np.where(grown, effort.patience, patience - 2)
        visited, starts = Points.join(visited, reached), starts[:0]
    treacherous |= _count(found, top) > 1

    # A lesser maximum may be a saddle, which a search from close by leaves.
    best = found.worst()
    lesser = found[(ranks(found.group, found.g) > 0) & np.isfinite(found.g) & (found.slope > 0)]
    lesser = lesser[np.isin(lesser.group, best.group[worthwhile(best)])]
    close = lesser.but(u=_beside(lesser, model.problem.axes[lesser.constraint], 0.1))
    reached = ascent(model, X, close, party.signs(close), lesser)
    saddles = lesser[(norms(reached.u - lesser.u) > 0.3 * lesser.beta) & (reached.g > lesser.g)]
    found = Points.join(found, reached[reached.distance_to(found) > 0.3]).distinct()
    found = found[found.distance_to(saddles) > 0]

    best = found.worst()
    best = best[np.isin(best.group, top.group[near | effort.always]) & (best.slope > 0) & worthwhile(best)]
    edges = beyond_steps(model, X, best, party.signs(best), ascent, effort.always)
    return Points.join(found, edges).distinct(), top.group[treacherous]


def failing_axes(model: Model, X: Floats, failed: Points) -> Points:
    """For groups that have met a region where the model fails, the ends of the axes that lie in it.

    Such a region is mostly set by one variable, and the ball reaches deepest into it along that axis.
    """
    ends = _axis_ends(model, failed).evaluated_near(model, X)
    ends = ends[ends.g == np.inf]
    return ends.but(slope=np.zeros(len(ends)), converged=np.ones(len(ends), dtype=bool))


def _axis_ends(model: Model, points: Points) -> Points:
    """Both ends of each axis of each row's ball."""
    rows, axis = np.nonzero(model.problem.axes[points.constraint])
    u = np.zeros((len(rows), points.u.shape[1]))
    u[np.arange(len(rows)), axis] = points.beta[rows]
    return Points.join(points[rows].but(u=u), points[rows].but(u=-u))


class _Party:
    """The scouts sent out around the maxima `top`: along the line through each, and along every axis."""

    def __init__(self, model: Model, X: Floats, top: Points, effort: Scouting, sign: Floats | None) -> None:
        self._model, self._X, self._top, self._sign = model, X, top, sign
        self.axes = model.problem.axes[top.constraint]
        self._sent = _STRIDE * (top.owner % 64) * effort.varied
        # Far from the limit, a departure must be larger before it counts as a surprise.
        self._slack = np.maximum(-top.g / 2, 0) * (not effort.always)
        self._groups, self._scouts = np.empty(0, dtype=np.intp), top[:0]

        size = self.axes.shape[1]
        on_ray = (top.u[:, None] * _RAY[:, None]).reshape(-1, size)
        ends = _axis_ends(model, top.but(owner=np.arange(len(top))))
        groups = np.concatenate([np.repeat(np.arange(len(top)), len(_RAY)), ends.owner])
        self._send(groups, np.vstack([on_ray, ends.u]))
        self._profile = np.column_stack([self._scouts.g[: len(on_ray)].reshape(len(top), -1), top.g])

    def signs(self, points: Points) -> Floats:
        return np.ones(len(points)) if self._sign is None else self._sign[points.owner, points.constraint]

    def _send(self, groups: Ints, u: Floats) -> None:
        scouts = self._top[groups].but(u=u).evaluated_near(self._model, self._X)
        self._groups = np.concatenate([self._groups, groups])
        self._scouts = Points.join(self._scouts, scouts.but(g=scouts.g * self.signs(scouts)))

    def scatter(self, counts: Ints) -> None:
        """Send this many more for each group, all over its ball."""
        groups = np.repeat(np.arange(len(self._top)), counts)
        if len(groups):
            number = self._sent[groups] + ranks(groups, np.zeros(len(groups)))
            self._send(groups, self._top.beta[groups, None] * scatter(self.axes[groups], number))
            self._sent = self._sent + counts

    def dive(self, wanted: Bools) -> None:
        """Send scouts downhill from each `wanted` group's lowest. Failure can lie right behind a pole at
        which g falls without bound, as an amplification factor does when seen from beyond buckling."""
        rows = np.flatnonzero((ranks(self._groups, -self._scouts.g) == 0) & wanted[self._groups])
        for _ in range(_DIVES):
            rows = rows[np.isfinite(self._scouts.g[rows])]
            at = self._scouts[rows]
            sign = self.signs(at)
            gradient, _ = self._model.normal_gradient(self._X[at.owner], at.u, at.constraint, sign * at.g)
            u = -(sign * at.beta)[:, None] * directions(gradient)
            far = norms(u - at.u) > 0.2 * at.beta
            if not far.any():
                break
            first = len(self._scouts)
            self._send(self._groups[rows[far]], u[far] + 0.0)
            rows = first + np.flatnonzero(self._scouts.g[first:] < at.g[far])

    def _surprise(self) -> Floats:
        """How far each scout rises from what its place along the line predicts (0) to the maximum (1)."""
        top, scouts = self._top[self._groups], self._scouts
        rising = np.minimum.accumulate(np.maximum(self._profile, -1e300)[:, ::-1], axis=1)[:, ::-1]
        knots = np.append(_RAY, 1.0)
        place = np.clip(ratio(dots(scouts.u, top.u), dots(top.u, top.u)), -1, 1)
        weights = np.column_stack([np.interp(place, knots, column) for column in np.eye(len(knots))])
        expected = (weights * rising[self._groups]).sum(axis=1)
        room = top.g - expected + self._slack[self._groups] + 1e-2 * top.beta * top.slope
        higher = scouts.g > top.g + 1e-3 * top.slope
        return np.where(higher, 1 + ratio(scouts.g - top.g, room), ratio(scouts.g - expected, room))

    def highest_surprise(self) -> Floats:
        highest = np.zeros(len(self._top))
        np.maximum.at(highest, self._groups, self._surprise())
        return highest

    def pick(self, wanted: Bools, by_height: bool, visited: Points, found: Points) -> Points:
        """For each `wanted` group its best scout, of those that are far from every start and maximum so
        far or are higher than every maximum."""
        rows = np.flatnonzero(wanted[self._groups] & (self._scouts.g > -np.inf))
        scouts, best = self._scouts[rows], found.worst()
        apart = scouts.distance_to(visited)
        higher = scouts.g > best.g[np.searchsorted(best.group, scouts.group)]
        rows = rows[(apart > 0.6) | (higher & (apart > 0))]
        score = self._scouts.g if by_height or not len(rows) else self._surprise()
        return self._scouts[rows[ranks(self._groups[rows], score[rows]) == 0]]


def scatter(axes: Bools, number: Ints) -> Floats:
    """Points of a fixed sequence in the unit ball of each row's `axes`: opposite pairs on the sphere,
    then one inside, in turn."""
    table = np.random.default_rng(1).standard_normal((number.max(initial=0) + 1, axes.shape[1]))
    kind = number % 3
    heading = directions(table[number - (kind == 1)] * axes)
    depth = (0.55 + (number // 3) * 0.618034) % 1
    return heading * np.choose(kind, [1.0, -1.0, 0.15 + 0.8 * depth])[:, None]


def _beside(top: Points, axes: Bools, tangent: float) -> Floats:
    """At an angle of this `tangent` from each maximum, in a direction that has a good share of every axis."""
    rng = np.random.default_rng(2)
    generic = axes * rng.uniform(0.5, 1, axes.shape[1]) * rng.choice([-1, 1], axes.shape[1])
    outward = directions(top.u)
    sideways = directions(generic - dots(generic, outward)[:, None] * outward)
    return top.beta[:, None] * directions(outward + tangent * sideways)


def _count(points: Points, top: Points) -> Ints:
    return np.bincount(pairs(top.group, points.group)[0], minlength=len(top))
