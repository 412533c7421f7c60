"""Scouts: single evaluations all over a group's ball, which show whether it has more than one maximum.

Where g is a rising function of one direction, as it nearly is for most limit states, a scout's value
follows from its place along that direction. Its *residual* is how far it lies above that prediction: 0 on
it, and 1 at the height of the known maximum.
"""

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, ranks, ratio
from morbdo.model.model import Model
from morbdo.reliability.mpp.points import OTHER_BRANCH, Points

_RAY = np.array([-1.0, 0.0, 0.5])  # the scouts on the line through the maximum, as fractions of it
_STRIDE, _PERIOD = 48, 64  # neighbouring designs begin this far apart in the sequence, which then repeats
_DESCENTS = 3  # AMV steps downhill; they converge in about as many
_NEW_GROUND = 0.2  # of β: a shorter step downhill shows nothing new
_LEAST_RISE = 1e-2  # of g's rise across the ball: keeps residuals finite beside the maximum
_HIGHER = 1e-3  # in β: a scout this far above the maximum is no round-off
_GOLDEN = 0.618034  # spreads the depths of the inner scouts evenly, however many there are


class Scouts:
    """The scouts around the maxima `top`: at first on the line through each, and at the ends of every axis.

    `sign` has one entry a maximum: that of the function maximised. Scouts that are `varied` differ from
    design to design. Unless `strict`, a residual counts for less the farther its group is from the limit.
    """

    def __init__(
        self, model: Model, X: Floats, top: Points, sign: Floats, varied: bool, strict: bool
    ) -> None:
        self._model, self._X, self._top, self._sign = model, X, top, sign
        self.axes = model.problem.axes[top.constraint]
        self._sent = _STRIDE * (top.owner % _PERIOD) * varied
        self._slack = np.maximum(-top.g / 2, 0) * (not strict)
        self._groups, self._scouts = np.empty(0, dtype=np.intp), top[:0]

        on_ray = (top.u[:, None] * _RAY[:, None]).reshape(-1, self.axes.shape[1])
        ends = axis_ends(model, top.but(owner=np.arange(len(top))))
        groups = np.concatenate([np.repeat(np.arange(len(top)), len(_RAY)), ends.owner])
        self._send(groups, np.vstack([on_ray, ends.u]))
        self._profile = np.column_stack([self._scouts.g[: len(on_ray)].reshape(len(top), -1), top.g])

    def _send(self, groups: Ints, u: Floats) -> None:
        scouts = self._top[groups].but(u=u).evaluated_near(self._model, self._X)
        self._groups = np.concatenate([self._groups, groups])
        self._scouts = Points.join(self._scouts, scouts.but(g=scouts.g * self._sign[groups]))

    def scatter(self, counts: Ints) -> None:
        """Send this many more for each group, all over its ball."""
        groups = np.repeat(np.arange(len(self._top)), counts)
        if len(groups):
            number = self._sent[groups] + ranks(groups, np.zeros(len(groups)))
            self._send(groups, self._top.beta[groups, None] * scatter(self.axes[groups], number))
            self._sent = self._sent + counts

    def descend(self, wanted: Bools) -> None:
        """Send scouts downhill from each `wanted` group's lowest. Failure can lie right behind a pole at
        which g falls without bound, as an amplification factor does when seen from beyond buckling."""
        rows = np.flatnonzero((ranks(self._groups, -self._scouts.g) == 0) & wanted[self._groups])
        for _ in range(_DESCENTS):
            rows = rows[np.isfinite(self._scouts.g[rows])]
            at, sign = self._scouts[rows], self._sign[self._groups[rows]]
            gradient, _ = self._model.normal_gradient(self._X[at.owner], at.u, at.constraint, sign * at.g)
            u = -(sign * at.beta)[:, None] * directions(gradient)
            far = norms(u - at.u) > _NEW_GROUND * at.beta
            if not far.any():
                break
            first = len(self._scouts)
            self._send(self._groups[rows[far]], u[far] + 0.0)
            rows = first + np.flatnonzero(self._scouts.g[first:] < at.g[far])

    def _residuals(self) -> Floats:
        top, scouts = self._top[self._groups], self._scouts
        finite = np.maximum(self._profile, -1e300)
        rising = np.minimum.accumulate(finite[:, ::-1], axis=1)[:, ::-1]
        knots = np.append(_RAY, 1.0)
        place = np.clip(ratio(dots(scouts.u, top.u), dots(top.u, top.u)), -1, 1)
        weights = np.column_stack([np.interp(place, knots, column) for column in np.eye(len(knots))])
        expected = (weights * rising[self._groups]).sum(axis=1)
        room = top.g - expected + self._slack[self._groups] + _LEAST_RISE * top.beta * top.slope
        higher = scouts.g > top.g + _HIGHER * top.slope
        return np.where(higher, 1 + ratio(scouts.g - top.g, room), ratio(scouts.g - expected, room))

    def highest_residual(self) -> Floats:
        """Of each group."""
        highest = np.zeros(len(self._top))
        np.maximum.at(highest, self._groups, self._residuals())
        return highest

    def pick(self, wanted: Bools, by_height: bool, visited: Points, found: Points) -> Points:
        """For each `wanted` group its best scout, by height or by residual, of those that are far from every
        start and maximum so far or are higher than every maximum."""
        rows = np.flatnonzero(wanted[self._groups] & (self._scouts.g > -np.inf))
        scouts, best = self._scouts[rows], found.worst()
        apart = scouts.distance_to(visited)
        higher = scouts.g > best.g[np.searchsorted(best.group, scouts.group)]
        rows = rows[(apart > OTHER_BRANCH) | (higher & (apart > 0))]
        score = self._scouts.g if by_height or not len(rows) else self._residuals()
        return self._scouts[rows[ranks(self._groups[rows], score[rows]) == 0]]


def scatter(axes: Bools, number: Ints) -> Floats:
    """Points of a fixed sequence in the unit ball of each row's `axes`: opposite pairs on the sphere,
    then one inside, at 15 to 95 % of the radius, in turn."""
    table = np.random.default_rng(1).standard_normal((number.max(initial=0) + 1, axes.shape[1]))
    kind = number % 3
    heading = directions(table[number - (kind == 1)] * axes)
    depth = (0.55 + (number // 3) * _GOLDEN) % 1
    return heading * np.choose(kind, [1.0, -1.0, 0.15 + 0.8 * depth])[:, None]


def survey_count(axes: Ints) -> Ints:
    """How many scattered scouts a group near its limit gets at first: three for each way round its sphere."""
    return 3 * np.maximum(axes - 1, 1)


def survey_places(designs: int, axes: Bools, varied: bool = True) -> tuple[Ints, Floats]:
    """The design and the place in the unit ball of the first scouts that do not depend on the maximum."""
    ends, count = np.eye(len(axes))[axes], int(survey_count(axes.sum()))
    number = (_STRIDE * (np.arange(designs) % _PERIOD) * varied)[:, None] + np.arange(count)
    scattered = scatter(np.tile(axes, (number.size, 1)), number.ravel()).reshape(designs, count, len(axes))
    fixed = np.tile(np.vstack([ends, -ends, 0 * ends[:1]]), (designs, 1, 1))
    places = np.concatenate([fixed, scattered], axis=1)
    return np.repeat(np.arange(designs), places.shape[1]), places.reshape(-1, len(axes))


def spot_checks(model: Model, top: Points) -> Points:
    """Two scouts for each row, one on its sphere and then one inside, other ones for every design."""
    twice = Points.join(top, top)
    return twice.but(u=twice.beta[:, None] * scatter(model.problem.axes[twice.constraint], _spots(top.owner)))


def spot_places(designs: int, axes: Bools) -> tuple[Ints, Floats]:
    """The design and the place in the unit ball of the `spot_checks`."""
    owner = np.arange(designs)
    return np.tile(owner, 2), scatter(np.tile(axes, (2 * designs, 1)), _spots(owner))


def _spots(owner: Ints) -> Ints:
    return np.concatenate([3 * owner + 3, 3 * owner + 5])


def axis_ends(model: Model, points: Points) -> Points:
    """Both ends of each axis of each row's ball."""
    rows, axis = np.nonzero(model.problem.axes[points.constraint])
    u = np.zeros((len(rows), points.u.shape[1]))
    u[np.arange(len(rows)), axis] = points.beta[rows]
    return Points.join(points[rows].but(u=u), points[rows].but(u=-u))


def failing_axes(model: Model, X: Floats, failed: Points) -> Points:
    """For groups that have met a region where the model fails, the ends of the axes that lie in it.

    Such a region is mostly set by one variable, and the ball reaches deepest into it along that axis.
    """
    ends = axis_ends(model, failed).evaluated_near(model, X)
    ends = ends[ends.g == np.inf]
    return ends.but(slope=np.zeros(len(ends)), converged=np.ones(len(ends), dtype=bool))
