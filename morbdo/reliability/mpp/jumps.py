"""Finding where a function of one variable jumps, for many such functions at once.

Halving the spacing cuts the fourth differences of a smooth function sixteenfold, and leaves those across a
jump as they are. So a smooth function is cleared by a handful of points, and a jump is closed in on.
"""

from collections.abc import Callable

import numpy as np

from morbdo.arrays import Floats, Ints

#: For some functions, from a place between 0 and 1 for each: their values.
Functions = Callable[[Ints, Floats], Floats]

FOURTH = np.array([1.0, -4, 6, -4, 1])
_HALVINGS = 5  # after which a smooth function's fourth differences have fallen a millionfold
_BISECTIONS = 8  # more, which place a jump to 3e-5 of the path
_SURVIVING = 1 / 3  # of the least jump: a fourth difference shows a jump up to threefold


def find_jumps(functions: Functions, least: Floats) -> tuple[Ints, Floats, Floats]:
    """The functions that jump by more than their `least`, and places just on the low and the high side."""

    def at(rows: Ints, places: Floats) -> Floats:
        values = functions(np.repeat(rows, places.shape[1]), places.ravel()).reshape(places.shape)
        return np.where(np.isfinite(values), values, np.nan)

    rows, left, spacing = np.arange(len(least)), np.zeros(len(least)), 0.25
    values = at(rows, left[:, None] + spacing * np.arange(5))
    for remaining in reversed(range(_HALVINGS + 1)):
        rough = np.abs(values @ FOURTH) > least[rows]
        rows, left, values = rows[rough], left[rough], values[rough]
        if not len(rows):
            return rows, left, left
        if remaining:
            spacing /= 2
            finer = np.repeat(values, 2, axis=1)[:, :9]
            finer[:, 1::2] = at(rows, left[:, None] + spacing * np.arange(1, 9, 2))
            windows = np.lib.stride_tricks.sliding_window_view(finer, 5, axis=1)
            roughest = np.nan_to_num(np.abs(windows @ FOURTH)).argmax(axis=1)
            values, left = windows[np.arange(len(rows)), roughest], left + spacing * roughest

    # The function is as good as straight by now, so each side is a line with the median slope.
    rises = np.diff(values, axis=1)
    trend = np.median(rises, axis=1)
    odd, every = np.abs(rises - trend[:, None]).argmax(axis=1), np.arange(len(rows))
    left, before, after = left + spacing * odd, values[every, odd], values[every, odd + 1]
    for _ in range(_BISECTIONS):
        spacing, trend = spacing / 2, trend / 2
        middle = at(rows, left[:, None] + spacing)[:, 0]
        onward = np.abs(middle - before - trend) < np.abs(after - middle - trend)
        left = left + spacing * onward
        before, after = np.where(onward, middle, before), np.where(onward, after, middle)
    real, rising = np.abs(after - before) > least[rows] * _SURVIVING, after > before  # a kink has faded away
    return rows[real], (left + spacing * ~rising)[real], (left + spacing * rising)[real]
