"""Measuring how large each response is and how many of its digits can be trusted."""

from collections.abc import Callable

import numpy as np

from morbdo.arrays import Floats, Ints, ratio
from morbdo.model.evaluator import DOUBLE_PRECISION
from morbdo.model.space import Space

#: Takes points and responses, and returns the table points × responses.
Tabulate = Callable[[Floats, Ints], Floats]

# Uneven, so that rounding cannot keep step with them.
_OFFSETS = np.array([0.0, 1.0, 2.37, 3.19, 4.71, 5.23, 6.89, 7.57, 8.13, 9.67])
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
        X = space.snap(centre + inward * moves * space.span)
    return space.points(X, rng.uniform(-1, 1, (3, len(space.random_names))))


def measure_precision(tabulate: Tabulate, space: Space, points: Floats, values: Floats) -> Floats:
    """Each response's noise, relative to its change when the variables change by their own size.

    Along a very short line a smooth function is a parabola, so what a parabola leaves over is noise
    (the idea of Moré and Wild's ECnoise). Four points clear a smooth response; a rough one gets ten.
    `values` holds the responses at the three probe `points`.
    """
    usable = np.isfinite(values).sum(axis=1).argmax()
    base, sizes = points[usable], space.sizes(points[usable])
    heading = sizes * np.random.default_rng(0).uniform(0.3, 1, len(base))
    heading *= np.where(base + 0.2 * heading > space.ceiling, -1, 1)
    fixed = np.setdiff1d(space.design_columns[~space.continuous], space.random_columns)
    heading[fixed] = 0
    apart = np.abs((points - base) / sizes).max(axis=1)
    wide_slope = np.nan_to_num(ratio(np.abs(values - values[usable]), apart[:, None])).max(axis=0)

    def leftover(responses: Ints, count: int, step: float) -> tuple[Floats, Floats]:
        offsets = _OFFSETS[:count]
        line = np.nan_to_num(
            tabulate(base + step * offsets[:, None] * heading, responses) - values[usable, responses]
        )
        basis = np.vander(offsets, 3)
        noise = np.sqrt(((line - basis @ np.linalg.pinv(basis) @ line) ** 2).sum(axis=0) / (count - 3))
        trend = np.abs(np.polyfit(offsets, line, 1)[0]) if count > 4 else np.abs(line[-1]) / offsets[-1]
        slope = np.maximum(np.where(trend > 10 * noise, trend / step, 0), wide_slope[responses])
        return ratio(noise, slope), (np.diff(line, axis=0) != 0).mean(axis=0)

    precision = np.full(values.shape[1], DOUBLE_PRECISION)
    rough = np.flatnonzero(wide_slope > 0)
    if len(rough):
        noise, changing = leftover(rough, 4, 1e-6)
        rough = rough[(noise > 100 * DOUBLE_PRECISION) | (changing < 1)]
    for step in (1e-6, 1e-4, 1e-2):  # longer, until the line crosses many rounding steps
        if len(rough):
            noise, changing = leftover(rough, len(_OFFSETS), step)
            seen = changing > (0.7 if step < 1e-2 else 0)
            precision[rough[seen]] = noise[seen]
            rough = rough[~seen]
    # Whole decades, so that outputs of one program mostly share their difference points.
    return np.clip(
        10 ** np.ceil(np.log10(np.maximum(precision, DOUBLE_PRECISION))), DOUBLE_PRECISION, _COARSEST
    )
