"""Measuring how large each response is and how many of its digits can be trusted."""

from collections.abc import Callable

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, ratio
from morbdo.evaluation.nodes import DOUBLE_PRECISION
from morbdo.problem.space import Space

#: Takes points and responses, and returns the table points × responses.
Tabulate = Callable[[Floats, Ints], Floats]

_PROBE_MOVES = np.array([0.02, 0.06, 0.1])  # of the working box: how far the three probes lie from the centre
_PROBE_JITTER = 0.7, 1.0  # factors on those, so that no two variables move alike
_HEADING = 0.3, 1.0  # of each variable's size: the direction along which noise is looked for
_LINE_LENGTHS = np.array([1e-5, 1e-4, 1e-3, 1e-2])  # of that direction, for each step along a line
_OFFSETS = np.array([0.0, 1.0, 2.37, 3.19, 4.71, 5.23, 6.89, 7.57, 8.13, 9.67])  # uneven, unlike rounding
_REACH = 0.1  # of that direction: the end of the longest line
_LONG = 3e-3  # of that direction: a step that crosses many roundings, and is still short
_SAME_SLOPE = 3e-3  # of the slope over a long step: how near a smooth response's short one comes to it
_FLAT = 0.01  # of the slope between the probes: one below this is too small to compare with
_ROUND_OFF = 1e-16  # of one operation
_AUDIBLE = 10  # times that: less noise is mere round-off
_DEGREE = 3  # of the polynomial that stands for the smooth part of a line
_LEVEL, _LEAP = 30, 1e7  # growths of the residual from line to line, either side of a smooth function's 1e4
_COARSEST = 1e-3  # three digits: the fewest with which differences still work
_COMMON = 0.75  # the quantile of an array's precisions that all its elements take at least


def probe_points(space: Space, centre: Floats, attempt: int) -> Floats:
    """Three points that differ in every variable: near `centre` at first, then anywhere in the box."""
    rng = np.random.default_rng(attempt)
    size = len(space.span)
    if attempt:
        X = space.sample(3, rng)
    else:
        inward = np.where(space.unit(centre) > 0.5, -1, 1)
        moves = rng.permuted(np.tile(_PROBE_MOVES[:, None], size), axis=0) * rng.uniform(
            *_PROBE_JITTER, (3, size)
        )
        X = space.snap(centre + inward * moves * space.lengths)
    return space.points(X, rng.uniform(-1, 1, (3, len(space.random_names))))


def measure_precision(
    tabulate: Tabulate, space: Space, points: Floats, values: Floats, limited: Bools
) -> Floats:
    """Each response's noise, relative to its change when the variables change by their own size.

    Three more points clear a smooth response: its slope over a finite-difference step is the same as
    over a long one. That fails even where only one term is rounded. A response that is not cleared is
    sampled along lines of several lengths. `values` holds the responses at the three probe `points`.

    A constraint (marked `limited`) may be all but flat here, far from its limit. Mere round-off then
    says nothing of its noise where it binds.
    """
    usable = np.isfinite(values).sum(axis=1).argmax()
    base, sizes = points[usable], space.sizes(points[usable])
    heading = _heading(space, base, sizes)
    apart = np.abs((points - base) / sizes).max(axis=1)
    slope = np.nan_to_num(ratio(np.abs(values - values[usable]), apart[:, None])).max(axis=0)

    def changes(offsets: Floats, responses: Ints) -> Floats:
        return tabulate(base + offsets[:, None] * heading, responses) - values[usable, responses]

    precision = np.full(values.shape[1], DOUBLE_PRECISION)
    rough = np.flatnonzero(slope > 0)
    if len(rough):
        smooth, slope[rough] = _compare_slopes(lambda offsets: changes(offsets, rough), slope[rough])
        rough = rough[~smooth]
    if len(rough):
        offsets = np.outer(_LINE_LENGTHS, _OFFSETS)
        lines = changes(offsets.ravel(), rough).reshape(*offsets.shape, -1)
        for response, line in zip(rough, lines.transpose(2, 0, 1), strict=True):
            floor = _ROUND_OFF * max(slope[response], abs(values[usable, response]))
            noise = _noise(line, floor)
            if noise > _AUDIBLE * floor or not limited[response]:
                precision[response] = noise / slope[response]
    return in_decades(precision)


def _heading(space: Space, base: Floats, sizes: Floats) -> Floats:
    """A direction that moves every continuous variable, and stays below the ceilings."""
    heading = sizes * np.random.default_rng(0).uniform(*_HEADING, len(base))
    heading *= np.where(base + _REACH * heading > space.ceiling, -1, 1)
    heading[np.setdiff1d(space.design_columns[~space.continuous], space.random_columns)] = 0
    return heading


def _compare_slopes(changes: Callable[[Floats], Floats], slope: Floats) -> tuple[Bools, Floats]:
    """Which responses are smooth, and their `slope` with what the long steps add to it."""
    steps = np.array([DOUBLE_PRECISION**0.5, _LONG, 2 * _LONG])
    short, once, twice = changes(steps) / steps[:, None]
    long = 2 * once - twice  # Richardson's extrapolation
    slope = np.fmax(slope, np.minimum(np.abs(once), np.abs(twice)) * (once * twice > 0))
    return np.abs(short - long) < _SAME_SLOPE * np.maximum(np.abs(long), _FLAT * slope), slope


def levelled(precision: Floats, arrays: Ints) -> Floats:
    """With the elements of each array brought to a common figure, so that they share their difference points.

    `arrays` rises, and is the same for the elements of one array.
    """
    parts = np.split(precision, np.flatnonzero(np.diff(arrays)) + 1)
    return np.concatenate([np.maximum(p, np.sort(p)[int(_COMMON * (len(p) - 1))]) for p in parts])


def in_decades(precision: Floats) -> Floats:
    """Rounded up to whole decades, so that outputs of one program mostly share their difference points."""
    decades = np.ceil(np.log10(np.maximum(precision, DOUBLE_PRECISION)))
    return np.clip(10**decades, DOUBLE_PRECISION, _COARSEST)


def _noise(lines: Floats, floor: float) -> float:
    """The noise in values along ever longer lines (the idea is that of Moré and Wild's ECnoise).

    What a cubic leaves over of a smooth function grows ten thousandfold from each line to the next.
    Noise stays level instead, or leaps from nothing once a line is long enough to cross rounding steps.
    """
    leftovers = []
    for line in lines:
        known = np.isfinite(line)
        if known.sum() > _DEGREE + 2:
            basis = np.vander(_OFFSETS[known], _DEGREE + 1)
            residual = line[known] - basis @ np.linalg.lstsq(basis, line[known])[0]
            leftovers.append(max(np.sqrt(residual @ residual / (known.sum() - _DEGREE - 1)), floor))
    level = np.array(leftovers)
    growth = level[1:] / level[:-1]
    return float(max([floor, *level[:-1][growth < _LEVEL], *level[1:][growth > _LEAP]]))
