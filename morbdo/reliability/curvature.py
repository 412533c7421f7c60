"""How far first order is off: failure probabilities that allow for curvature and further MPPs.

Beside each MPP, g is evaluated on a few lines parallel to the normal, and each line gives the probability
beyond its crossing (line sampling). A limit state that is nearly flat is cleared by three evaluations,
however many variables it has. One that may fail clearly more often than its target gets more.
"""

from contextlib import suppress

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints, dots, norms, pairs, ratio
from morbdo.errors import BudgetError, ModelError
from morbdo.model.model import Model
from morbdo.reliability.lines import BATCHES, Lines, directions_within
from morbdo.reliability.mpp.points import spread
from morbdo.reliability.planes import Planes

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
    branch, case = pairs(planes.points.group, cases.points.group)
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
        chosen = rows[spread(traits[rows], count, np.array([room[rows].argmin()]))]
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
