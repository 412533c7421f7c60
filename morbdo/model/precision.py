"""Measuring how large each response is and how many of its digits can be trusted."""

from collections.abc import Callable

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, ratio
from morbdo.model.evaluator import DOUBLE_PRECISION
from morbdo.model.space import Space

#: Takes points and responses, and returns the table points × responses.
Tabulate = Callable[[Floats, Ints], Floats]

# Uneven, so that rounding cannot keep step with them.
_OFFSETS = np.array([0.0, 1.0, 2.37, 3.19, 4.71, 5.23, 6.89, 7.57, 8.13, 9.67])
_STEPS = np.array([1e-5, 1e-4, 1e-3, 1e-2])
_LONG = 3e-3
_COARSEST = 1e-3


def probe_points(space: Space, centre: Floats, attempt: int) -> Floats:
    """Three points that differ in every variable: near `centre` at first, then anywhere in the box."""
    rng = np.random.default_rng(attempt)
    size = len(space.span)
    if attempt:
        X = space.sample(3, rng)
    else:
        inward = np.where(space.unit(centre) > 0.5, -1, 1)
        moves = rng.permuted(np.tile([[0.02], [0.06], [0.1]], size), axis=0) * rng.uniform(0.7, 1, (3, size))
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
    heading = sizes * np.random.default_rng(0).uniform(0.3, 1, len(base))
    heading *= np.where(base + 0.1 * heading > space.ceiling, -1, 1)
    heading[np.setdiff1d(space.design_columns[~space.continuous], space.random_columns)] = 0
    apart = np.abs((points - base) / sizes).max(axis=1)
    slope = np.nan_to_num(ratio(np.abs(values - values[usable]), apart[:, None])).max(axis=0)

    def changes(offsets: Floats, responses: Ints) -> Floats:
        return tabulate(base + offsets[:, None] * heading, responses) - values[usable, responses]

    precision = np.full(values.shape[1], DOUBLE_PRECISION)
    rough = np.flatnonzero(slope > 0)
    if len(rough):
        steps = np.array([DOUBLE_PRECISION**0.5, _LONG, 2 * _LONG])
        short, once, twice = changes(steps, rough) / steps[:, None]
        long = 2 * once - twice
        slope[rough] = np.fmax(slope[rough], np.minimum(np.abs(once), np.abs(twice)) * (once * twice > 0))
        rough = rough[~(np.abs(short - long) < 3e-3 * np.maximum(np.abs(long), 0.01 * slope[rough]))]
    if len(rough):
        lines = changes(np.outer(_STEPS, _OFFSETS).ravel(), rough).reshape(len(_STEPS), len(_OFFSETS), -1)
        for response, line in zip(rough, lines.transpose(2, 0, 1), strict=True):
            floor = 1e-16 * max(slope[response], abs(values[usable, response]))
            noise = _noise(line, floor)
            if noise > 10 * floor or not limited[response]:
                precision[response] = noise / slope[response]
    return in_decades(precision)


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
        if known.sum() > 5:
            basis = np.vander(_OFFSETS[known], 4)
            residual = line[known] - basis @ np.linalg.lstsq(basis, line[known])[0]
            leftovers.append(max(np.sqrt(residual @ residual / (known.sum() - 4)), floor))
    level = np.array(leftovers)
    growth = level[1:] / level[:-1]
    return float(max([floor, *level[:-1][growth < 30], *level[1:][growth > 1e7]]))
