"""The coordinates in which a function is modelled.

Stresses and deflections are close to power laws, which are planes once both sides are logarithmic. A
constraint is usually such a law less a limit, so an output's logarithm has an offset (a warped output:
Snelson, Rasmussen and Ghahramani, 2004).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from morbdo.arrays import Floats

#: The log of the distance from the data to a warp's asymptote, in units of the data's range. Beyond the
#: upper bound the warp is a straight line.
GAPS = (-20.0, 5.0)
_GRID = np.linspace(*GAPS, 26)
_SECTIONS = 30  # golden sections, which narrow a cell of the grid to a millionth
_GOLDEN = (5**0.5 - 1) / 2
_LARGEST_EXPONENT = 200.0  # keeps wild extrapolation finite


class Scaling:
    """Maps the inputs that vary among `rows` to about [−1/2, 1/2], in their logarithms if asked and possible.

    Below half its least value a logarithm goes on as its tangent, so that every point has coordinates.
    """

    def __init__(self, rows: Floats, logarithmic: bool) -> None:
        low, high = rows.min(axis=0), rows.max(axis=0)
        self.varying = np.flatnonzero(high - low > 1e-12 * np.abs(high))
        low, high = low[self.varying], high[self.varying]
        self._logged = np.flatnonzero((low * high > 0) & logarithmic)
        self._knee = np.where(low > 0, low, high)[self._logged] / 2
        low, high = self._bent(np.array([low, high]))
        self._centre, self._width = (low + high) / 2, high - low

    def _bent(self, values: Floats) -> Floats:
        if len(self._logged):
            relative = values[:, self._logged] / self._knee
            values[:, self._logged] = np.log(np.maximum(relative, 1)) + np.minimum(relative, 1)
        return values

    def __call__(self, rows: Floats) -> Floats:
        return (self._bent(rows[:, self.varying]) - self._centre) / self._width


@dataclass(frozen=True)
class Warps:
    """For each of some outputs, z = log(sign · y + offset); or z = y where the sign is zero."""

    sign: Floats
    offset: Floats

    @classmethod
    def none(cls, count: int) -> "Warps":
        return cls(np.zeros(count), np.zeros(count))

    @classmethod
    def logarithms(cls, Y: Floats) -> "Warps":
        """log |y|, for each output that keeps to one sign."""
        return cls(np.sign(Y[0]) * (Y * Y[0] > 0).all(axis=0), np.zeros(Y.shape[1]))

    @classmethod
    def with_gaps(cls, Y: Floats, sign: Floats, gaps: Any) -> "Warps":
        """The warps whose asymptotes lie ``exp(gaps)`` ranges beyond the values Y."""
        return cls(sign, np.exp(gaps) * np.ptp(Y, axis=0) - (sign * Y).min(axis=0))

    def gaps(self, Y: Floats) -> Floats:
        """The inverse of `with_gaps`, kept within `GAPS`."""
        room = ((self.sign * Y).min(axis=0) + self.offset) / np.ptp(Y, axis=0)
        return np.log(np.clip(room, *np.exp(GAPS)))

    def __getitem__(self, outputs: Any) -> "Warps":
        return Warps(self.sign[outputs], self.offset[outputs])

    def where(self, chosen: Any, others: "Warps") -> "Warps":
        return Warps(np.where(chosen, self.sign, others.sign), np.where(chosen, self.offset, others.offset))

    def __call__(self, Y: Floats) -> Floats:
        """z, which is not finite for a value beyond the asymptote."""
        with np.errstate(all="ignore"):
            return np.where(self.sign == 0, Y, np.log(self.sign * Y + self.offset))

    def inverse(self, Z: Floats) -> Floats:
        return np.where(
            self.sign == 0, Z, self.sign * (np.exp(np.minimum(Z, _LARGEST_EXPONENT)) - self.offset)
        )

    def slope(self, Y: Floats) -> Floats:
        """The size of dy/dz."""
        return np.where(self.sign == 0, 1.0, np.abs(self.sign * Y + self.offset))

    def comparable(self, Y: Floats) -> Floats:
        """z over the geometric mean of dz/dy, so that likelihoods compare between warps (Box and Cox)."""
        Z = self(Y)
        with np.errstate(all="ignore"):
            mean = Z.mean(axis=0)
            return (Z - mean) * np.exp(np.where(self.sign == 0, 0, mean))


def straightest(Y: Floats, basis: Floats, sign: float) -> Warps:
    """For each output, the warp of this sign that leaves least over from a trend, an orthonormal `basis`."""
    signs = np.full(Y.shape[1], sign)

    def leftover(gaps: Any) -> Floats:
        Z = Warps.with_gaps(Y, signs, gaps).comparable(Y)
        with np.errstate(all="ignore"):
            return np.nan_to_num(((Z - basis @ (basis.T @ Z)) ** 2).sum(axis=0), nan=np.inf)

    best = _GRID[np.argmin([leftover(gap) for gap in _GRID], axis=0)]
    low, high = np.clip([best - 1, best + 1], *GAPS)
    for _ in range(_SECTIONS):
        left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
        lower = leftover(left) < leftover(right)
        low, high = np.where(lower, low, left), np.where(lower, right, high)
    return Warps.with_gaps(Y, signs, (low + high) / 2)
