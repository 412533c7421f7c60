"""Where straight lines in standard normal space cross a limit state.

Each line is stepped along until failure is bracketed, and the bracket is then closed by regula falsi with
bisection. Only the sign of g is trusted: its values and its slope merely propose where to look. So a smooth g
takes about two evaluations a line, and one that is rounded, capped or cubed gives the same answer after a few
more. (`mpp.forward` may stop without a bracket, because each of its radii comes with a derivative.)
"""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats, ratio
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.points import Points


@dataclass(frozen=True)
class _CrossingThresholds:
    #: The most steps: enough to reach any limit, and then for bisection to close in on a thousandth.
    steps: int = 30
    #: The first so many steps follow the values of g. After them, every other step in a bracket bisects it.
    guided: int = 3
    #: The shortest step, as a share of the tolerance: one that closes the bracket if it crosses.
    shortest: float = 0.99
    #: Without a bracket, step number j is at least shortest · growthʲ long, so that a misleading g is outrun.
    growth: float = 3.0
    #: In u. Nor is it longer than this, since a flat g would send it anywhere.
    leap: float = 3.0


_THRESHOLDS = _CrossingThresholds()


def crossings(
    model: Model, X: Floats, starts: Points, heading: Floats, limits: tuple[Floats, Floats], tolerance: float
) -> Floats:
    """The t, shape (n,), at which each line u = start + t · heading passes from g ≤ 0 to g > 0.

    The `starts` have their g and slope, and `heading`, (n, k), is a unit vector towards failure. A line ends
    when its bracket is at most `tolerance` wide, or when it reaches one of the `limits` on t without a
    bracket. If it fails at the lower limit that is its result, and if it is safe at the upper limit its
    crossing is extrapolated.
    """
    count, (lowest, highest) = len(starts), limits
    found, rows = np.zeros(count), np.arange(count)
    t, g, slope = np.zeros(count), starts.g, starts.slope
    ends, values = np.tile([-np.inf, np.inf], (count, 1)), np.zeros((count, 2))  # t and g: safe, then failing
    shortest = _THRESHOLDS.shortest * tolerance
    for number in range(_THRESHOLDS.steps):
        side = np.arange(len(rows)), (g > 0).astype(np.intp)
        ends[side], values[side] = t, g
        low, high = np.maximum(ends[:, 0], lowest[rows]), np.minimum(ends[:, 1], highest[rows])
        bracketed = np.isfinite(ends).all(axis=1)

        # The estimate is interpolated within a bracket, and extrapolated along the last slope without one.
        share = np.where(np.isinf(values[:, 1]), 0.5, ratio(values[:, 0], values[:, 0] - values[:, 1]))
        newton, onward = ratio(np.abs(g), slope, np.inf), np.where(g > 0, -1.0, 1.0)
        found[rows] = np.maximum(np.where(bracketed, low + share * (high - low), t + onward * newton), low)
        running = high - low > np.where(bracketed, tolerance, 0.0)
        if not running.any():
            break

        within = (low + high) / 2 if number >= _THRESHOLDS.guided and number % 2 else found[rows]
        stride = np.minimum(np.maximum(newton, shortest * _THRESHOLDS.growth**number), _THRESHOLDS.leap)
        next_t = np.where(
            bracketed,
            np.clip(within, low + shortest, high - shortest),
            np.clip(t + onward * stride, low, high),
        )[running]
        rows, ends, values = rows[running], ends[running], values[running]
        next_g = (
            starts[rows].but(u=starts.u[rows] + next_t[:, None] * heading[rows]).evaluated_near(model, X).g
        )
        with np.errstate(invalid="ignore"):
            slope = np.nan_to_num(ratio(next_g - g[running], next_t - t[running]), posinf=0).clip(0)
        t, g = next_t, next_g
    return found
