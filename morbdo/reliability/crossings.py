"""Where lines in standard normal space cross a limit state.

Only the sign of g is trusted. Its values and its slope propose where to look, so a smooth g takes two
evaluations a line, and one that is rounded, capped or cubed gives the same answer after a few more.
"""

import numpy as np

from morbdo.arrays import Floats, ratio
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.points import Points

_STEPS = 30  # enough to reach any limit, and then for bisection to close in on a thousandth
_GUIDED = 3  # steps that follow g's values; after them every other one bisects
_LEAP = 3.0  # in u: the longest step, where a flat g would send it anywhere
_GROWTH = 3.0  # of the shortest step, for each that has not crossed
_WITHIN = 0.99  # of the tolerance: a step that closes the bracket if it crosses


def crossings(
    model: Model, X: Floats, starts: Points, heading: Floats, limits: tuple[Floats, Floats], tolerance: float
) -> Floats:
    """How far from each of the evaluated `starts`, along its unit `heading`, failure begins.

    The model is evaluated between the `limits` only. A line that fails at the lower one ends there, and one
    that is safe at the upper one is extrapolated.
    """
    count, (lowest, highest) = len(starts), limits
    found, rows = np.zeros(count), np.arange(count)
    place, g, rate = np.zeros(count), starts.g, starts.slope
    ends, values = np.tile([-np.inf, np.inf], (count, 1)), np.zeros((count, 2))  # the safe side, the failing
    for number in range(_STEPS):
        side = np.arange(len(rows)), (g > 0).astype(np.intp)
        ends[side], values[side] = place, g
        low, high = np.maximum(ends[:, 0], lowest[rows]), np.minimum(ends[:, 1], highest[rows])
        closed = np.isfinite(ends).all(axis=1)
        share = np.where(np.isinf(values[:, 1]), 0.5, ratio(values[:, 0], values[:, 0] - values[:, 1]))
        reach = ratio(np.abs(g), rate, np.inf)
        onward = np.where(g > 0, -1.0, 1.0)
        found[rows] = np.maximum(np.where(closed, low + share * (high - low), place + onward * reach), low)

        least = _WITHIN * tolerance
        aim = (low + high) / 2 if number >= _GUIDED and number % 2 else found[rows]
        ahead = place + onward * np.minimum(np.maximum(reach, least * _GROWTH**number), _LEAP)
        trial = np.where(closed, np.clip(aim, low + least, high - least), np.clip(ahead, low, high))
        going = high - low > tolerance * closed
        if not going.any():
            break
        rows, ends, values, trial = rows[going], ends[going], values[going], trial[going]
        there = starts[rows].but(u=starts.u[rows] + trial[:, None] * heading[rows]).evaluated_near(model, X).g
        with np.errstate(invalid="ignore"):
            rate = np.nan_to_num(ratio(there - g[going], trial - place[going]), posinf=0).clip(0)
        place, g = trial, there
    return found
