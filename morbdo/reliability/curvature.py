"""How far first order is off: failure probabilities that allow for curvature and further MPPs.

Beside each MPP, g is evaluated on a few lines parallel to the normal, and each line gives the probability
beyond its crossing (line sampling). A limit state that is nearly flat is cleared by three evaluations,
however many variables it has. One that may fail clearly more often than its target gets more.
"""

from contextlib import suppress

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints, directions, dots, norms, pairs, ratio
from morbdo.errors import BudgetError, ModelError
from morbdo.model.model import Model
from morbdo.reliability.mpp.forward import HORIZON
from morbdo.reliability.mpp.points import spread
from morbdo.reliability.planes import Planes

#: Times the target probability: between 1.2, which is no cause for alarm, and 2, which is.
ALARMING = 1.5
_LINES = (3, 6, 12, 24, 48)  # for each MPP, in all, after each batch
_DOUBT = 3.0  # standard errors within which an estimate may still lie on the other side of the alarm
_MIRRORED = 5.0  # times first order's probability: the most that a line with none hints at
_BINDING = 0.3  # in β: a constraint with less room fails at over a third of its target, to first order
_MINOR_BRANCH = 1.5  # in β: an MPP this far behind the nearest adds under 1 % to its probability
_EXAMINED = {False: (5, 2), True: (16, 6)}  # of a scalar and of an array: binding cases, and slack ones
_LONG_STEP = 0.5  # in β: a crossing this far from its evaluation is checked by another


def second_order(model: Model, X: Floats, planes: Planes, targets: Floats) -> Floats:
    """designs × constraints: the estimated failure probability, or NaN for one too far from its limit.

    A few designs, or elements of an array, are examined for each constraint. The others take the ratio to
    first order from the most similar of those.
    """
    pf = np.full((len(X), len(targets)), np.nan)
    planes = planes[np.isfinite(planes.index) & (planes.points.beta > 0) & planes.normal.any(axis=1)]
    cases = planes.nearest()
    cases = cases[cases.index - targets[cases.points.constraint] < _BINDING + _deepest(model, cases)]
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


def _across(model: Model, planes: Planes) -> Ints:
    """The number of directions within each plane along which its constraint can change."""
    return np.asarray(model.problem.axes[planes.points.constraint].sum(axis=1) - 1)


def _deepest(model: Model, planes: Planes) -> Floats:
    """In β, the most that curvature can add on average: at a maximum on the sphere none exceeds 1 / β."""
    return _across(model, planes) / (2 * np.maximum(planes.points.beta, 1))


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
    """The probability of each case from the lines of its planes, which to first order is `first`.

    The lines lie on a sphere of squared radius d + 2 about the MPP, which itself has the weight 2 / (d + 2):
    in d directions that rule is exact for the second and fourth powers of the radius.
    """
    across = np.zeros(len(first))
    across[case] = _across(model, planes)
    weight, (total, squares, drawn) = across / (across + 2), np.zeros((3, len(first)))
    found, open_, before = first.copy(), across > 0, 0
    # The lines pass outside the ball in which the model is known to work, and must not end the run.
    with suppress(BudgetError, ModelError):
        for lines in _LINES:
            rows = np.flatnonzero(open_[case])
            if not len(rows):
                break
            beyond = np.zeros((len(first), lines - before))
            np.add.at(
                beyond, case[rows], _line_probabilities(model, X, planes[rows], np.arange(before, lines))
            )
            # In one direction there are only two lines, so the third is the first again.
            beyond[across == 1, 2:] = beyond[across == 1, :2].mean(axis=1, keepdims=True)
            counted, level = (weight * open_)[:, None], first[:, None]
            # A line with far less than first order's probability hints that another has as much more.
            swings = (
                np.maximum(beyond, np.minimum(ratio(level**2, beyond, np.inf), _MIRRORED * level)) - level
            ) * counted
            total, squares = total + ((beyond - level) * counted).sum(axis=1), squares + dots(swings, swings)
            drawn[open_], before = lines, lines
            found = first + ratio(total, drawn)
            open_ &= (across > 1) & (found + _DOUBT * ratio(np.sqrt(squares), drawn) > ALARMING * goals)
    return found


def _line_probabilities(model: Model, X: Floats, planes: Planes, numbers: Ints) -> Floats:
    """planes × lines: the probability along each line; none if it is nearer to another MPP."""
    lines = planes[np.repeat(np.arange(len(planes)), len(numbers))]
    points, normal = lines.points, lines.normal
    start = points.u + _sideways(model, lines, np.tile(numbers, len(planes)))
    g = points.but(u=start).evaluated_near(model, X).g
    # Where the model has no value, failure begins somewhere between here and the certified ball.
    height = dots(points.u, normal)
    inner = np.sqrt(np.maximum(points.beta**2 - dots(start, start) + height**2, 0))
    crossing = np.where(np.isfinite(g), height - g / points.slope, (height + inner) / 2)

    long = np.flatnonzero(np.isfinite(g) & (crossing < height - _LONG_STEP))
    step = np.maximum(crossing[long], -HORIZON) - height[long]
    there = points[long].but(u=start[long] + step[:, None] * normal[long]).evaluated_near(model, X).g
    secant = np.where(there < g[long], ratio(g[long], g[long] - there), 1.0)
    crossing[long] = height[long] + step * secant

    line, other = pairs(points.group, planes.points.group)
    nearer = dots(start[line], planes.normal[other] - normal[line]) > 1e-9
    own = np.bincount(line, nearer, len(lines)) == 0
    return np.asarray(special.ndtr(-crossing) * own).reshape(len(planes), len(numbers))


def _sideways(model: Model, lines: Planes, number: Ints) -> Floats:
    """The offset of each line within its plane. The first has a good share of every axis."""
    axes, across = model.problem.axes[lines.points.constraint], _across(model, lines)
    rng = np.random.default_rng(4)
    table = rng.standard_normal((_LINES[-1], axes.shape[1]))
    table[0] = np.sign(table[0]) * rng.uniform(0.8, 1, axes.shape[1])
    heading = np.where((across == 1)[:, None], table[0] * (-1.0) ** number[:, None], table[number]) * axes
    heading -= dots(heading, lines.normal)[:, None] * lines.normal
    return directions(heading) * np.sqrt(across + 2)[:, None]
