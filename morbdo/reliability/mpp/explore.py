"""Looking beyond a local maximum: for saddles, further MPPs, steps and failure inside the ball."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, pairs, ranks, ratio
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.ball import axis_ends, beside, fixed_sequence
from morbdo.reliability.mpp.discontinuities import beyond_steps
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import OTHER_MPP, Points

# Scouts: single evaluations all over a group's ball, which show whether it has more than one maximum.
#
# Where g is a rising function of one direction, as it nearly is for most limit states, a scout's value
# follows from its place along that direction. Its *residual* is how far it lies above that prediction: 0 on
# it, and 1 at the height of the known maximum.


_RAY = np.array([-1.0, 0.0, 0.5])  # the scouts on the line through the maximum, as fractions of it
_STRIDE, _PERIOD = 48, 64  # neighbouring designs begin this far apart in the sequence, which then repeats
_DESCENTS = 3  # AMV steps downhill; they converge in about as many
_NEW_GROUND = 0.2  # of β: a shorter step downhill shows nothing new
_LEAST_RISE = 1e-2  # of g's rise across the ball: keeps residuals finite beside the maximum
_HIGHER = 1e-3  # in β: a scout this far above the maximum is no round-off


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
            self._send(groups, self._top.beta[groups, None] * fixed_sequence(self.axes[groups], number))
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
        higher = scouts.g > best.g[np.searchsorted(best.pair_id, scouts.pair_id)]
        rows = rows[(apart > OTHER_MPP) | (higher & (apart > 0))]
        score = self._scouts.g if by_height or not len(rows) else self._residuals()
        return self._scouts[rows[ranks(self._groups[rows], score[rows]) == 0]]


def survey_count(axes: Ints) -> Ints:
    """How many scattered scouts a group near its limit gets at first: three for each way round its sphere."""
    return 3 * np.maximum(axes - 1, 1)


def survey_places(designs: int, axes: Bools, varied: bool = True) -> tuple[Ints, Floats]:
    """The design and the place in the unit ball of the first scouts that do not depend on the maximum."""
    ends, count = np.eye(len(axes))[axes], int(survey_count(axes.sum()))
    number = (_STRIDE * (np.arange(designs) % _PERIOD) * varied)[:, None] + np.arange(count)
    scattered = fixed_sequence(np.tile(axes, (number.size, 1)), number.ravel()).reshape(
        designs, count, len(axes)
    )
    fixed = np.tile(np.vstack([ends, -ends, 0 * ends[:1]]), (designs, 1, 1))
    places = np.concatenate([fixed, scattered], axis=1)
    return np.repeat(np.arange(designs), places.shape[1]), places.reshape(-1, len(axes))


def spot_checks(model: Model, top: Points) -> Points:
    """Two scouts for each row, one on its sphere and then one inside, other ones for every design."""
    twice = Points.join(top, top)
    return twice.but(
        u=twice.beta[:, None] * fixed_sequence(model.problem.axes[twice.constraint], _spots(top.owner))
    )


def spot_places(designs: int, axes: Bools) -> tuple[Ints, Floats]:
    """The design and the place in the unit ball of the `spot_checks`."""
    owner = np.arange(designs)
    return np.tile(owner, 2), fixed_sequence(np.tile(axes, (2 * designs, 1)), _spots(owner))


def _spots(owner: Ints) -> Ints:
    return np.concatenate([3 * owner + 3, 3 * owner + 5])


def failing_axes(model: Model, X: Floats, failed: Points) -> Points:
    """For groups that have met a region where the model fails, the ends of the axes that lie in it.

    Such a region is mostly set by one variable, and the ball reaches deepest into it along that axis.
    """
    ends = axis_ends(model, failed).evaluated_near(model, X)
    ends = ends[ends.g == np.inf]
    return ends.but(slope=np.zeros(len(ends)), converged=np.ones(len(ends), dtype=bool))


# Looking beyond a local maximum: for saddles, further MPPs, steps and failure inside the ball.


_DOUBTFUL = 0.3  # the residual from which a group gets more scouts, and a search from the best
_SADDLE = 0.5  # the residual at which the maximum of a quadratic limit state turns into a saddle
_INSIDE = 0.999  # of β: a maximum nearer the origin than this is not on the sphere
_ROUNDS = 10  # of searches from scouts: two a round can find more than the branches that are kept
_CLOSE_BY = 0.1  # the tangent of the angle from a lesser maximum at which it is tested for a saddle
_ESCAPED = 0.3  # of β: a search that ends this far from where it was tested has left for another maximum


@dataclass(frozen=True)
class Scouting:
    """How hard a multimodal group is explored."""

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
    """Add to the local maxima `found` the others that can be found, and name the *multimodal* groups:
    those with several maxima or one inside the ball, or that come close to having them.

    `sign`, one entry a design and constraint, is that of the function maximised.
    """
    top = found.worst()
    found = Points.join(found, failing_axes(model, X, top[(top.beta > 0) & (top.g == np.inf)])).distinct()
    top = top[(top.beta > 0) & np.isfinite(top.g)]
    if not len(top):
        return found, top.pair_id
    exploration = _Exploration(model, X, found, top, ascent, effort, sign)
    exploration.survey()
    exploration.search_from_scouts()
    exploration.leave_saddles()
    exploration.cross_steps()
    return exploration.found, top.pair_id[exploration.multimodal]


class _Exploration:
    """The groups of the maxima `top`, and all the maxima `found` in them so far."""

    def __init__(
        self,
        model: Model,
        X: Floats,
        found: Points,
        top: Points,
        ascent: Ascent,
        effort: Scouting,
        sign: Floats | None,
    ) -> None:
        self.model, self.X, self.found, self.top = model, X, found, top
        self.ascent, self.effort, self.sign = ascent, effort, sign
        self.scouts = Scouts(model, X, top, self._signs(top), effort.varied, strict=effort.always)
        self.sizes = self.scouts.axes.sum(axis=1)
        self.near = top.violation > -top.beta  #: within β of its limit
        self.multimodal = (top.slope == 0) | (norms(top.u) < _INSIDE * top.beta)
        self.doubtful = np.zeros(len(top), dtype=bool)
        self.searches_left = np.zeros(len(top), dtype=np.intp)

    def survey(self) -> None:
        """Send a few scouts for every group, and more where their residuals are high."""
        scouts, sizes = self.scouts, self.sizes
        scouts.scatter(survey_count(np.where(self.near, sizes, 1)))
        scouts.descend(sizes > 2)
        residual = scouts.highest_residual()
        self.multimodal |= residual > _SADDLE
        self.doubtful = self.multimodal | (residual > _DOUBTFUL)
        in_full = self.multimodal | self.effort.always
        scouts.scatter(np.where(in_full, self.effort.scouts * (6 + sizes), self.doubtful * (8 + 3 * sizes)))
        one_round = 2 * (self.doubtful | (scouts.highest_residual() > _DOUBTFUL))
        self.searches_left = np.where(self.multimodal, self.effort.patience, one_round)

    def search_from_scouts(self) -> None:
        """Search from 45° beside the maximum, which leaves a saddle, and from the best scouts, until several
        searches in a row find nothing new."""
        top, visited = self.top, self.found
        tested = (self.sizes > 1) & (self.doubtful | self.near | self.effort.always)
        starts = top[tested].but(u=beside(top[tested], self.scouts.axes[tested], 1.0))
        for _ in range(_ROUNDS):
            best = self.found.worst()
            for by_height in (False, True):
                chosen = self.scouts.pick(self.searches_left > 0, by_height, visited, self.found)
                starts, visited = Points.join(starts, chosen), Points.join(visited, chosen)
            if not len(starts):
                break
            reached = self._climb(starts, known=best[np.searchsorted(best.pair_id, starts.pair_id)])
            self._take_in(reached)
            visited, starts = Points.join(visited, reached), starts[:0]
        self.multimodal |= self._branches() > 1

    def _take_in(self, reached: Points) -> None:
        """A new maximum makes its group multimodal, and renews its searches."""
        before = self._branches()
        self.found = Points.join(self.found, reached).distinct()
        grown = self._branches() > before
        self.multimodal |= grown
        self.searches_left = np.where(grown, self.effort.patience, self.searches_left - 2)

    def leave_saddles(self) -> None:
        """A lesser maximum may be a saddle, which a search from close by leaves."""
        found = self.found
        lesser = found[(ranks(found.pair_id, found.g) > 0) & np.isfinite(found.g) & (found.slope > 0)]
        close = lesser.but(u=beside(lesser, self.model.problem.axes[lesser.constraint], _CLOSE_BY))
        reached = self._climb(close, known=lesser)
        saddles = lesser[(norms(reached.u - lesser.u) > _ESCAPED * lesser.beta) & (reached.g > lesser.g)]
        found = Points.join(found, reached[reached.distance_to(found) > _ESCAPED]).distinct()
        self.found = found[found.distance_to(saddles) > 0]

    def cross_steps(self) -> None:
        """Look for steps in the groups near their limit, and for higher maxima beyond them."""
        best, always = self.found.worst(), self.effort.always
        wanted = np.isin(best.pair_id, self.top.pair_id[self.near | always])
        best = best[wanted & (best.slope > 0)]
        edges = beyond_steps(self.model, self.X, best, self._signs(best), self.ascent, always)
        self.found = Points.join(self.found, edges).distinct()

    def _signs(self, points: Points) -> Floats:
        return np.ones(len(points)) if self.sign is None else self.sign[points.owner, points.constraint]

    def _climb(self, starts: Points, known: Points) -> Points:
        return self.ascent(self.model, self.X, starts, self._signs(starts), known)

    def _branches(self) -> Ints:
        return np.bincount(pairs(self.top.pair_id, self.found.pair_id)[0], minlength=len(self.top))
