"""The transforms of a function's inputs and outputs under which it is modelled.

Stresses and deflections are close to power laws, which are linear once both sides are logarithmic. A limit
state is usually such a law less a limit, so the logarithm of an output has an offset (a warped Gaussian
process: Snelson, Rasmussen and Ghahramani, 2004).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from morbdo.arrays import Floats

#: Bounds on a warp's *gap*: log(distance from the data to the asymptote / range of the data). At the upper
#: bound the warp is nearly a straight line.
GAP_BOUNDS = (-20.0, 5.0)
_FLOOR = 3  # so many runs with the very same extreme value make a floor
_LARGEST_EXPONENT = 200.0  # keeps a wild extrapolation finite


class InputScaling:
    """Maps the inputs that vary among `rows` to [−1/2, 1/2], and drops the others.

    If `logarithmic`, each input that keeps to one sign is taken in its logarithm first. Below half its least
    size the logarithm is continued by its tangent, so that every point has finite coordinates.
    """

    def __init__(self, rows: Floats, logarithmic: bool) -> None:
        low, high = rows.min(axis=0), rows.max(axis=0)
        self.varying = np.flatnonzero(high - low > 1e-12 * np.abs(high))
        low, high = low[self.varying], high[self.varying]
        self._logged = np.flatnonzero((low * high > 0) & logarithmic)
        self._knee = np.where(low > 0, low, high)[self._logged] / 2
        low, high = self._logarithms(np.array([low, high]))
        self._centre, self._width = (low + high) / 2, high - low

    def __call__(self, rows: Floats) -> Floats:
        """Scale rows of shape (n, inputs) to shape (n, varying inputs)."""
        return (self._logarithms(rows[:, self.varying]) - self._centre) / self._width

    def _logarithms(self, values: Floats) -> Floats:
        """Transform the logarithmic columns in place."""
        if len(self._logged):
            relative = values[:, self._logged] / self._knee
            values[:, self._logged] = np.log(np.maximum(relative, 1)) + np.minimum(relative, 1)
        return values


@dataclass(frozen=True)
class Warps:
    """For each of m outputs, z = log(sign · y + offset), or z = y where the sign is zero.

    Both fields have shape (m,), and the values Y and Z have shape (n, m).
    """

    sign: Floats
    offset: Floats

    @classmethod
    def identity(cls, count: int) -> "Warps":
        return cls(np.zeros(count), np.zeros(count))

    @classmethod
    def logarithms(cls, Y: Floats) -> "Warps":
        """log |y| for each output that keeps to one sign, and the identity for the others."""
        return cls(np.sign(Y[0]) * (Y * Y[0] > 0).all(axis=0), np.zeros(Y.shape[1]))

    @classmethod
    def with_gaps(cls, Y: Floats, sign: Floats, gaps: Any) -> "Warps":
        """The warps whose asymptotes lie ``exp(gaps)`` ranges beyond the values Y."""
        return cls(sign, np.exp(gaps) * np.ptp(Y, axis=0) - (sign * Y).min(axis=0))

    def gaps(self, Y: Floats) -> Floats:
        """The inverse of `with_gaps`, clipped to `GAP_BOUNDS`."""
        distance = ((self.sign * Y).min(axis=0) + self.offset) / np.ptp(Y, axis=0)
        return np.log(np.clip(distance, *np.exp(GAP_BOUNDS)))

    def __getitem__(self, outputs: Any) -> "Warps":
        return Warps(self.sign[outputs], self.offset[outputs])

    def where(self, chosen: Any, others: "Warps") -> "Warps":
        """These warps for the `chosen` outputs, and the `others` for the rest."""
        return Warps(np.where(chosen, self.sign, others.sign), np.where(chosen, self.offset, others.offset))

    def unless_floored(self, Y: Floats) -> "Warps":
        """These warps; but the identity in place of an offset for an output with a floor, like max(0, …).

        The likelihood of equal values grows without bound as the asymptote comes up to them.
        """
        floored = (self.sign * Y == (self.sign * Y).min(axis=0)).sum(axis=0) >= _FLOOR
        needs_offset = (self.offset != 0) | ~np.isfinite(self(Y)).all(axis=0)
        return Warps.identity(Y.shape[1]).where(floored & needs_offset, self)

    def __call__(self, Y: Floats) -> Floats:
        """z, which is not finite for a value beyond the asymptote."""
        with np.errstate(all="ignore"):
            return np.where(self.sign == 0, Y, np.log(self.sign * Y + self.offset))

    def inverse(self, Z: Floats) -> Floats:
        unwarped = self.sign * (np.exp(np.minimum(Z, _LARGEST_EXPONENT)) - self.offset)
        return np.where(self.sign == 0, Z, unwarped)

    def slope(self, Y: Floats) -> Floats:
        """|dy/dz|, which turns a standard deviation of z into one of y."""
        return np.where(self.sign == 0, 1.0, np.abs(self.sign * Y + self.offset))

    def normalised(self, Y: Floats) -> Floats:
        """z, centred and divided by the geometric mean of |dz/dy| (Box and Cox, 1964).

        The Jacobian of this transform is one, so likelihoods can be compared between warps.
        """
        Z = self(Y)
        with np.errstate(all="ignore"):
            mean = Z.mean(axis=0)
            return (Z - mean) * np.exp(np.where(self.sign == 0, 0, mean))


def most_linear_warps(Y: Floats, basis: Floats, sign: float) -> Warps:
    """For each output, the warp of this sign with the least squared residual from a linear trend.

    `basis` is an orthonormal basis of the trend, of shape (n, terms). The gap is found on a grid of unit
    steps, and then to a millionth by golden sections. The minimum often lies at a bound, unbracketed.
    """
    signs, golden = np.full(Y.shape[1], sign), (5**0.5 - 1) / 2

    def residual(gaps: Any) -> Floats:
        Z = Warps.with_gaps(Y, signs, gaps).normalised(Y)
        with np.errstate(all="ignore"):
            return np.nan_to_num(((Z - basis @ (basis.T @ Z)) ** 2).sum(axis=0), nan=np.inf)

    grid = np.arange(GAP_BOUNDS[0], GAP_BOUNDS[1] + 1)
    best = grid[np.argmin([residual(gap) for gap in grid], axis=0)]
    low, high = np.clip([best - 1, best + 1], *GAP_BOUNDS)
    for _ in range(30):
        left, right = high - golden * (high - low), low + golden * (high - low)
        lower = residual(left) < residual(right)
        low, high = np.where(lower, low, left), np.where(lower, right, high)
    return Warps.with_gaps(Y, signs, (low + high) / 2).unless_floored(Y)
