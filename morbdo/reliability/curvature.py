"""How far first order is off: failure probabilities that allow for curvature and further MPPs.

Beside each MPP, g is evaluated on a few lines parallel to the normal, and each line gives the probability
beyond its crossing (line sampling). A limit state that is nearly flat is cleared by three evaluations,
however many variables it has. One that may fail clearly more often than its target gets more.
"""

from contextlib import suppress

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints, directions, dots, farthest_points, norms, pairs, ratio
from morbdo.errors import BudgetError, ModelError
from morbdo.evaluation.model import Model
from morbdo.reliability.crossings import crossings
from morbdo.reliability.indices import LARGEST_INDEX
from morbdo.reliability.planes import Planes

# Line sampling beside MPPs: lines parallel to a plane's normal, and the probability beyond each crossing.
#
# A limit state that bends towards the origin fails mostly far from the MPP, in the tail of the lines'
# distance from it. So each of the first lines stands for the parabola through its crossing and the MPP, at
# all distances. The later ones are placed where those parabolas fail most, and weighted for that.


BATCHES = (3, 6, 12, 24, 48)  #: lines for each MPP, in all, after each batch
_SCORES = np.linspace(-4, 7, 89)  # the normal scores of the distances over which a parabola is summed
_MASS = special.softmax(-(_SCORES**2) / 2)
_CROSSING = 0.05  # in β: the bracket within which a crossing is interpolated
_LEVEL = 1e-3  # in β: a line on which g is no higher than this above the MPP's lies on the plane
_CERTAIN = -4.0  # in β: a line that fails from here on fails as good as always
_ABOVE = 2.0  # in β, beyond the ball: a later crossing adds nothing, and is extrapolated


def directions_within(model: Model, planes: Planes) -> Ints:
    """The number of directions within each plane along which its constraint can change."""
    return np.asarray(model.problem.axes[planes.points.constraint].sum(axis=1) - 1)


class Lines:
    """The lines of some planes. Of the planes of one design and constraint, a point counts for the one whose
    normal it is nearest to, so their probabilities add up."""

    def __init__(self, model: Model, X: Floats, planes: Planes) -> None:
        self._model, self._X, self._planes = model, X, planes
        self._across = directions_within(model, planes)
        #: planes × scores: distances from the MPP, and the share of the later lines that lie at each
        self._radii = np.sqrt(special.chdtri(np.maximum(self._across, 1)[:, None], special.ndtr(-_SCORES)))
        self._shares = np.zeros(self._radii.shape)

    def probabilities(self, rows: Ints, numbers: Ints) -> Floats:
        """rows × numbers: each line's estimate of its plane's probability. Ask in the order of `BATCHES`."""
        return self._weighted(rows, numbers) if numbers[0] else self._parabolas(rows, numbers)

    def _parabolas(self, rows: Ints, numbers: Ints) -> Floats:
        """The first lines. They cost one evaluation each, unless g rises towards failure on them."""
        planes, radii = self._planes[rows], self._radii[rows, None]
        radius = np.sqrt(self._across[rows, None] + 2.0)
        lines, entry = self._lines(rows, numbers, radius * np.ones(len(numbers)))
        g, slope = planes.points.g[:, None], planes.points.slope[:, None]
        there = lines.points.g.reshape(entry.shape)
        scale = np.minimum(slope, self._model.magnitude[planes.points.constraint, None])
        rising = there - g > np.where(there > 0, _LEVEL, _CROSSING) * scale

        centre, bent = planes.index, rising.any(axis=1) & (planes.points.violation < -_CROSSING)
        crossing = np.minimum(lines.index.reshape(entry.shape), LARGEST_INDEX)
        crossing[rising] = self._crossings(lines[rising.ravel()], entry[rising])
        nearer = centre[bent] - self._crossings(planes[bent], np.full(bent.sum(), _CERTAIN))
        centre[bent] -= nearer
        crossing[bent] -= nearer[:, None] * ~rising[bent]

        outward, centre = radii / radius[..., None], centre[:, None, None]
        parabolas = centre + (crossing[..., None] - centre) * outward**2
        failing = special.logsumexp(special.log_ndtr(-np.minimum(parabolas, centre)), axis=1)
        self._shares[rows] = special.softmax(failing + np.log(_MASS), axis=1)
        return np.asarray(special.ndtr(-np.maximum(parabolas, entry[..., None] * outward)) @ _MASS)

    def _weighted(self, rows: Ints, numbers: Ints) -> Floats:
        """Later lines, at even quantiles of the distance at which the parabolas fail."""
        quantiles = (np.arange(len(numbers)) + 0.5) / len(numbers)
        score = (self._shares[rows].cumsum(axis=1)[:, None] < quantiles[:, None]).sum(axis=2)
        lines, entry = self._lines(rows, numbers, self._radii[rows[:, None], score])
        crossing = np.maximum(self._crossings(lines, entry.ravel()).reshape(entry.shape), entry)
        return np.asarray(special.ndtr(-crossing) * _MASS[score] / self._shares[rows[:, None], score])

    def _lines(self, rows: Ints, numbers: Ints, radii: Floats) -> tuple[Planes, Floats]:
        """The lines' starts, evaluated; and, rows × numbers, from where each counts for its own plane."""
        planes, own = self._planes, np.repeat(rows, len(numbers))
        points, normal = planes.points[own], planes.normal[own]
        aside = radii.reshape(-1, 1) * self._sideways(own, np.tile(numbers, len(rows)))
        line, other = pairs(points.pair_id, planes.points.pair_id)
        line, other = line[own[line] != other], planes.normal[other[own[line] != other]]
        entry = np.full(len(own), -np.inf)
        np.maximum.at(entry, line, ratio(dots(aside[line], other), 1 - dots(normal[line], other)))
        starts = points.but(u=points.u + aside).evaluated_near(self._model, self._X)
        return Planes(starts, normal), entry.reshape(radii.shape)

    def _crossings(self, lines: Planes, entry: Floats) -> Floats:
        """How far along its normal each line begins to fail. It is not followed far below its `entry`."""
        height = dots(lines.points.u, lines.normal)
        limits = np.minimum(np.maximum(entry, _CERTAIN) - height, -1), np.full(len(lines), _ABOVE)
        steps = crossings(self._model, self._X, lines.points, lines.normal, limits, _CROSSING)
        return np.minimum(height + steps, LARGEST_INDEX)

    def _sideways(self, rows: Ints, number: Ints) -> Floats:
        """The direction of each line within its plane. The first has a good share of every axis."""
        axes, normal = (
            self._model.problem.axes[self._planes.points.constraint[rows]],
            self._planes.normal[rows],
        )
        rng = np.random.default_rng(4)
        table = rng.standard_normal((BATCHES[-1], axes.shape[1]))
        table[0] = np.sign(table[0]) * rng.uniform(0.8, 1, axes.shape[1])
        opposite = table[0] * (-1.0) ** number[:, None]
        heading = np.where((self._across[rows] == 1)[:, None], opposite, table[number]) * axes
        return directions(heading - dots(heading, normal)[:, None] * normal)


# How far first order is off: failure probabilities that allow for curvature and further MPPs.
#
# Beside each MPP, g is evaluated on a few lines parallel to the normal, and each line gives the probability
# beyond its crossing (line sampling). A limit state that is nearly flat is cleared by three evaluations,
# however many variables it has. One that may fail clearly more often than its target gets more.


#: Times the target probability: between 1.2, which is no cause for alarm, and 2, which is.
ALARMING = 1.5
# After each batch: the standard errors within which an estimate may still lie on the other side of the alarm.
# Few lines tell their own scatter poorly.
_DOUBT = (8.0, 6.0, 4.0, 3.0, 3.0)
_PRECISE = (12, 0.07)  # from so many lines, the relative standard error at which more would add nothing
_MIRRORED = 5.0  # times first order's probability: the most that a line with none hints at
_BINDING = 0.3  # in β: a constraint with less room fails at over a third of its target, to first order
_MINOR_BRANCH = 1.5  # in β: an MPP this far behind the nearest adds under 1 % to its probability
_EXAMINED = {False: (5, 2), True: (16, 6)}  # of a scalar and of an array: binding cases, and slack ones
_BELIEVED = 0.5  # of the room that a tangent plane shows: a convex g may have no more


def second_order(model: Model, X: Floats, planes: Planes, targets: Floats) -> Floats:
    """designs × constraints: the estimated failure probability, or NaN for one too far from its limit.

    A few designs, or elements of an array, are examined for each constraint. The others take the ratio to
    first order from the most similar of those.
    """
    pf = np.full((len(X), len(targets)), np.nan)
    planes = planes[np.isfinite(planes.index) & (planes.points.beta > 0) & planes.normal.any(axis=1)]
    cases = planes.nearest()
    room = cases.index - targets[cases.points.constraint]
    cases = cases[_BELIEVED * (room - _BINDING) < _deepest(model, cases)]
    branch, case = pairs(planes.points.pair_id, cases.points.pair_id)
    kept = planes.index[branch] < cases.index[case] + _MINOR_BRANCH
    planes, case = planes[branch[kept]], case[kept]
    first = np.bincount(case, special.ndtr(-planes.index), len(cases)).astype(float)

    like = _stand_ins(model, X, cases, targets)
    examined = np.flatnonzero(like[case] == case)
    goals = special.ndtr(-targets[cases.points.constraint])
    found = _sample_lines(model, X, planes[examined], case[examined], first, goals)
    # Ratios of small probabilities are carried over as differences of indices, which cannot pass 1.
    index = [-special.ndtri(np.clip(p, 1e-300, 1 - 1e-9)) for p in (first, found)]
    pf[cases.points.owner, cases.points.constraint] = special.ndtr(-index[0] + (index[0] - index[1])[like])
    return pf


def _deepest(model: Model, planes: Planes) -> Floats:
    """In β, the most that curvature can add on average: at a maximum on the sphere none exceeds 1 / β."""
    return directions_within(model, planes) / (2 * np.maximum(planes.points.beta, 1))


def _stand_ins(model: Model, X: Floats, cases: Planes, targets: Floats) -> Ints:
    """For each case the one that is examined for it: the most similar, of the same constraint or array."""
    constraint, groups = cases.points.constraint, model.problem.groups
    room, sizes = cases.index - targets[constraint], np.bincount(groups)
    order = (constraint / sizes[groups[constraint]])[:, None]  # neighbours in an array tend to be alike
    traits = np.hstack([model.space.unit(X)[cases.points.owner], cases.normal, order, room[:, None]])
    kinds, like = 2 * groups[constraint] + (room >= _BINDING), np.arange(len(cases))
    for kind in np.unique(kinds):
        rows = np.flatnonzero(kinds == kind)
        count = _EXAMINED[bool(sizes[kind // 2] > 1)][kind % 2]
        chosen = rows[farthest_points(traits[rows], count, np.array([room[rows].argmin()]))]
        like[rows] = chosen[np.argmin([norms(traits[rows] - traits[row]) for row in chosen], axis=0)]
    return like


def _sample_lines(
    model: Model, X: Floats, planes: Planes, case: Ints, first: Floats, goals: Floats
) -> Floats:
    """The probability of each case from the lines of its planes, which to first order is `first`."""
    across = np.zeros(len(first))
    across[case] = directions_within(model, planes)
    total, powers, squares, drawn = np.zeros((4, len(first)))
    found, open_, before, lines = first.copy(), across > 0, 0, Lines(model, X, planes)
    # The lines pass outside the ball in which the model is known to work, and must not end the run.
    with suppress(BudgetError, ModelError):
        for count, doubt in zip(BATCHES, _DOUBT, strict=True):
            rows = np.flatnonzero(open_[case])
            if not len(rows):
                break
            beyond = np.zeros((len(first), count - before))
            np.add.at(beyond, case[rows], lines.probabilities(rows, np.arange(before, count)))
            # In one direction there are only two lines, so the third is the first again.
            beyond[across == 1, 2:] = beyond[across == 1, :2].mean(axis=1, keepdims=True)
            # A line with far less than first order's probability hints that another has as much more.
            level = first[:, None]
            swings = (
                np.maximum(beyond, np.minimum(ratio(level**2, beyond, np.inf), _MIRRORED * level)) - level
            )
            total, squares = total + beyond.sum(axis=1), squares + dots(swings, swings)
            powers += dots(beyond, beyond)
            drawn[open_], before = count, count
            found = np.where(drawn > 0, ratio(total, drawn), first)
            open_ &= (across > 1) & (found + doubt * ratio(np.sqrt(squares), drawn) > ALARMING * goals)
            open_ &= (count < _PRECISE[0]) | (ratio(powers, total**2) - 1 / count > _PRECISE[1] ** 2)
    return found
