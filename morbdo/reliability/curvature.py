"""How far first order is off: failure probabilities that allow for curvature and for further MPPs.

This is the check that every `solve` makes, by line sampling (Koutsourelakis, Pradlwarter and Schuëller, 2004)
with very few lines. Beside each MPP, g is evaluated on lines parallel to the normal. A line that crosses the
limit state at a height c above the origin has the probability Φ(−c), and the mean over the lines estimates
the probability of failure. A nearly flat limit state is cleared by three evaluations, however many variables
it has. One that may fail clearly more often than its target gets more lines.
"""

from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints, directions, dots, farthest_points, norms, pairs, ratio
from morbdo.errors import BudgetError, ModelError
from morbdo.evaluation.model import Model
from morbdo.reliability.crossings import crossings
from morbdo.reliability.indices import LARGEST_INDEX
from morbdo.reliability.planes import Planes

#: An estimate above ALARMING · the target probability is warned of. 1.2 is no cause for alarm, and 2 is.
ALARMING = 1.5

# The quadrature over a line's distance from the MPP: the normal scores of the distances, and their weights.
_SCORES = np.linspace(-4, 7, 89)
_MASS = special.softmax(-(_SCORES**2) / 2)


@dataclass(frozen=True)
class _CurvatureThresholds:
    #: In β. A pair with a margin < binding fails at over a third of its target, to first order.
    binding: float = 0.3
    #: A pair gets an estimate if believed · (margin − binding) < what curvature can take off its index. Only
    #: this share of a margin is believed, since it comes from a tangent plane and g may be convex.
    believed: float = 0.5
    #: In β. An MPP is left out if its index ≥ the least + minor_mpp. It adds under 1 % to the probability.
    minor_mpp: float = 1.5
    #: How many binding pairs, and how many others, get lines of their own for one scalar constraint.
    examined_of_scalar: tuple[int, int] = (5, 2)
    #: The same for all the elements of an array, which differ more than the designs of a front do: see
    #: test_one_curved_element_among_a_dozen_is_warned_of. In a large problem an array gets no more than a
    #: scalar, and no more than `precise_lines`, or this check would cost more than all the rest.
    examined_of_array: tuple[int, int] = (16, 6)
    #: The number of lines of an MPP after each batch.
    batches: tuple[int, ...] = (3, 6, 12, 24, 48)
    #: A pair is cleared if estimate + standard_errors · its standard error ≤ ALARMING · target. A few lines
    #: tell their own scatter poorly: see test_curvature_that_the_first_lines_nearly_miss_is_warned_of.
    standard_errors: float = 8.0
    #: A line with p below first order's p₁ counts in that standard error as one with min(p₁² / p, mirrored ·
    #: p₁): a limit state that bends away in one direction may bend inwards as much in another.
    mirrored: float = 5.0
    #: A pair is precise if it has at least precise_lines lines, and a coefficient of variation ≤ precise_cov.
    precise_lines: int = 12
    precise_cov: float = 0.07
    #: In β. The width of the bracket within which a crossing is interpolated.
    crossing: float = 0.05
    #: In β. A first line is searched for its crossing if g at its start exceeds g at the MPP by `crossing`,
    #: or by this if it fails there. Otherwise the MPP's slope places the crossing.
    level: float = 1e-3
    #: In β. A line is followed down to this height: one that fails from there on fails as good as always.
    certain: float = -4.0
    #: In β. It is followed up to this far above its start. A later crossing adds little, and is extrapolated.
    above: float = 2.0


_THRESHOLDS = _CurvatureThresholds()


class _LineStatus(IntEnum):
    """Why a pair gets no more lines."""

    RUNNING = 0
    EXACT = 1  #: it has at most two axes, so there are no other directions for lines
    CLEARED = 2  #: it is surely below the alarm
    PRECISE = 3


def second_order(model: Model, X: Floats, planes: Planes, targets: Floats) -> Floats:
    """The estimated failure probabilities, shape (designs, constraints); NaN far from a constraint's limit.

    `planes` are at the inverse MPPs of the designs X, and `targets` has each constraint's β. Only a few pairs
    get lines. Each of the others takes its correction to first order from the most similar of those.
    """
    pf = np.full((len(X), len(targets)), np.nan)
    planes = planes[np.isfinite(planes.index) & (planes.points.beta > 0) & planes.normal.any(axis=1)]
    nearest = planes.nearest()
    margin = nearest.index - targets[nearest.points.constraint]
    # At a maximum on the sphere no curvature exceeds 1 / β, and a curvature κ takes about κ / 2 off β.
    most_lost = _dimensions(model, nearest) / (2 * np.maximum(nearest.points.beta, 1))
    nearest = nearest[_THRESHOLDS.believed * (margin - _THRESHOLDS.binding) < most_lost]
    row, pair = pairs(planes.points.pair_id, nearest.points.pair_id)
    kept = planes.index[row] < nearest.index[pair] + _THRESHOLDS.minor_mpp
    planes, pair = planes[row[kept]], pair[kept]
    first = np.bincount(pair, special.ndtr(-planes.index), len(nearest)).astype(float)

    like = _stand_ins(model, X, nearest, targets)
    examined = np.flatnonzero(like[pair] == pair)
    goals = special.ndtr(-targets[nearest.points.constraint])
    sampled = _sample_lines(model, X, planes[examined], pair[examined], first, goals)
    # The correction is carried over as a difference of indices, so that no probability can pass 1.
    first_index, sampled_index = (-special.ndtri(np.clip(p, 1e-300, 1 - 1e-9)) for p in (first, sampled))
    correction = (first_index - sampled_index)[like]
    pf[nearest.points.owner, nearest.points.constraint] = special.ndtr(-first_index + correction)
    return pf


def _dimensions(model: Model, planes: Planes) -> Ints:
    """The number of directions within each plane along which its constraint can change."""
    return np.asarray(model.problem.axes[planes.points.constraint].sum(axis=1) - 1)


def _stand_ins(model: Model, X: Floats, nearest: Planes, targets: Floats) -> Ints:
    """For each pair, given by its `nearest` plane, the row of the pair that gets lines in its place.

    Among the binding pairs of one constraint or array, and among its others, that of least margin is chosen,
    and then those that differ most in design, normal, place in the array and margin.
    """
    constraint, array = nearest.points.constraint, model.problem.groups
    margin, sizes = nearest.index - targets[constraint], np.bincount(array)
    place = (constraint / sizes[array[constraint]])[:, None]
    traits = np.hstack([model.space.unit(X)[nearest.points.owner], nearest.normal, place, margin[:, None]])
    kinds, like = 2 * array[constraint] + (margin >= _THRESHOLDS.binding), np.arange(len(nearest))
    for kind in np.unique(kinds):
        rows, (number, slack) = np.flatnonzero(kinds == kind), divmod(kind, 2)
        more = sizes[number] > 1 and not model.large
        counts = _THRESHOLDS.examined_of_array if more else _THRESHOLDS.examined_of_scalar
        chosen = rows[farthest_points(traits[rows], counts[slack], np.array([margin[rows].argmin()]))]
        like[rows] = chosen[np.argmin([norms(traits[rows] - traits[row]) for row in chosen], axis=0)]
    return like


def _sample_lines(
    model: Model, X: Floats, planes: Planes, pair: Ints, first: Floats, goals: Floats
) -> Floats:
    """The probability of each pair, from lines beside its planes; its first-order one if it has no lines.

    `pair` has each plane's place in `first`, the first-order probabilities, and in `goals`, the targets.
    """
    dimensions = np.zeros(len(first))
    dimensions[pair] = _dimensions(model, planes)
    status = np.where(dimensions > 0, _LineStatus.RUNNING, _LineStatus.EXACT)
    total, squares, squared_swings, drawn = np.zeros((4, len(first)))
    found, before, lines = first.copy(), 0, _Lines(model, X, planes)
    # The lines pass outside the ball in which the model is known to work, and must not end the run.
    with suppress(BudgetError, ModelError):
        for count in _THRESHOLDS.batches:
            running = status == _LineStatus.RUNNING
            rows = np.flatnonzero(running[pair])
            if not len(rows):
                break
            p = np.zeros((len(first), count - before))
            np.add.at(p, pair[rows], lines.probabilities(rows, np.arange(before, count)))
            # A plane of one dimension has only two lines, one to either side, so the third takes their mean.
            p[dimensions == 1, 2:] = p[dimensions == 1, :2].mean(axis=1, keepdims=True)
            level = first[:, None]
            mirrored = np.minimum(ratio(level**2, p, np.inf), _THRESHOLDS.mirrored * level)
            swings = np.maximum(p, mirrored) - level
            total, squares = total + p.sum(axis=1), squares + dots(p, p)
            squared_swings += dots(swings, swings)
            drawn[running], before = count, count
            found = np.where(drawn > 0, ratio(total, drawn), first)

            error = ratio(np.sqrt(squared_swings), drawn)
            may_alarm = found + _THRESHOLDS.standard_errors * error > ALARMING * goals
            scattered = (ratio(squares, total**2) - 1 / count > _THRESHOLDS.precise_cov**2) & (
                not model.large
            )
            status[running & ~scattered & (count >= _THRESHOLDS.precise_lines)] = _LineStatus.PRECISE
            status[running & ~may_alarm] = _LineStatus.CLEARED
            status[dimensions == 1] = _LineStatus.EXACT
    return found


class _Lines:
    """Lines parallel to the normals of some planes, and the probability that each stands for.

    A limit state that bends towards the origin fails mostly far from the MPP, in the tail of the χ
    distribution of a line's distance. So each line of the first batch stands for the whole parabola through
    its crossing and the MPP, integrated over all distances. Later lines are placed at the distances where
    those parabolas fail most, and carry importance weights for that.

    Where a pair has several planes, a point of u counts for the one along whose normal it lies farthest, so
    that their probabilities add up. A line's *entry* is the height from which it counts for its own plane.
    """

    def __init__(self, model: Model, X: Floats, planes: Planes) -> None:
        self._model, self._X, self._planes = model, X, planes
        self._dimensions = _dimensions(model, planes)
        # Each (planes, scores): the distances of the quadrature, and the share of the later lines at each.
        degrees = np.maximum(self._dimensions, 1)[:, None]
        self._radii = np.sqrt(special.chdtri(degrees, special.ndtr(-_SCORES)))
        self._shares = np.zeros(self._radii.shape)

    def probabilities(self, rows: Ints, numbers: Ints) -> Floats:
        """The estimates, shape (rows, numbers), of the planes `rows` by their lines with these `numbers`.

        The first batch, which begins with number 0, must be asked for first.
        """
        return self._weighted(rows, numbers) if numbers[0] else self._parabolas(rows, numbers)

    def _parabolas(self, rows: Ints, numbers: Ints) -> Floats:
        """The first lines. They cost one evaluation each, unless g is higher on them than at the MPP."""
        planes, radii = self._planes[rows], self._radii[rows, None]
        radius = np.sqrt(self._dimensions[rows, None] + 2.0)
        lines, entry = self._lines(rows, numbers, radius * np.ones(len(numbers)))
        g, slope = planes.points.g[:, None], planes.points.slope[:, None]
        there = lines.points.g.reshape(entry.shape)
        scale = np.minimum(slope, self._model.magnitude[planes.points.constraint, None])
        rising = there - g > np.where(there > 0, _THRESHOLDS.level, _THRESHOLDS.crossing) * scale
        crossing = np.minimum(lines.index.reshape(entry.shape), LARGEST_INDEX)
        crossing[rising] = self._crossings(lines[rising.ravel()], entry[rising])

        # The index of a slack plane is extrapolated. If g is curved, find the vertex itself, and move the
        # crossings that were extrapolated in the same way along with it.
        vertex, slack = planes.index, rising.any(axis=1) & (planes.points.violation < -_THRESHOLDS.crossing)
        nearer = vertex[slack] - self._crossings(planes[slack], np.full(slack.sum(), _THRESHOLDS.certain))
        vertex[slack] -= nearer
        crossing[slack] -= nearer[:, None] * ~rising[slack]

        outward, vertex = radii / radius[..., None], vertex[:, None, None]
        parabolas = vertex + (crossing[..., None] - vertex) * outward**2  # (rows, numbers, scores)
        failing = special.logsumexp(special.log_ndtr(-np.minimum(parabolas, vertex)), axis=1)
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
        """The evaluated starts of lines at the distances `radii`, (rows, numbers), and their entries."""
        planes, own = self._planes, np.repeat(rows, len(numbers))
        points, normal = planes.points[own], planes.normal[own]
        aside = radii.reshape(-1, 1) * self._sideways(own, np.tile(numbers, len(rows)))
        line, plane = pairs(points.pair_id, planes.points.pair_id)
        foreign = own[line] != plane
        line, other = line[foreign], planes.normal[plane[foreign]]
        entry = np.full(len(own), -np.inf)
        np.maximum.at(entry, line, ratio(dots(aside[line], other), 1 - dots(normal[line], other)))
        starts = points.but(u=points.u + aside).evaluated_near(self._model, self._X)
        return Planes(starts, normal), entry.reshape(radii.shape)

    def _crossings(self, lines: Planes, entry: Floats) -> Floats:
        """The height at which each line begins to fail. It is not followed far below its `entry`."""
        height = dots(lines.points.u, lines.normal)
        lowest = np.minimum(np.maximum(entry, _THRESHOLDS.certain) - height, -1)
        limits = lowest, np.full(len(lines), _THRESHOLDS.above)
        steps = crossings(self._model, self._X, lines.points, lines.normal, limits, _THRESHOLDS.crossing)
        return np.minimum(height + steps, LARGEST_INDEX)

    def _sideways(self, rows: Ints, number: Ints) -> Floats:
        """The unit direction from the MPP to each line. That of line 0 has a large part of every axis."""
        axes = self._model.problem.axes[self._planes.points.constraint[rows]]
        normal, rng = self._planes.normal[rows], np.random.default_rng(4)
        table = rng.standard_normal((_THRESHOLDS.batches[-1], axes.shape[1]))
        table[0] = np.sign(table[0]) * rng.uniform(0.8, 1, axes.shape[1])
        either_side = table[0] * (-1.0) ** number[:, None]
        heading = np.where((self._dimensions[rows] == 1)[:, None], either_side, table[number]) * axes
        return directions(heading - dots(heading, normal)[:, None] * normal)
