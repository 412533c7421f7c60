"""The mean and the deviation of a distribution from its quantiles, as a check on those that SciPy states.

SciPy integrates the density, and so can miss a narrow peak; and some of its formulae give a finite number for
a moment that does not exist. In E[xᵏ] = ∫ x(z)ᵏ φ(z) dz, with x(z) = F⁻¹(Φ(z)), there is no peak to miss. Far
out, x is taken to grow as p^−ξ with the tail's probability p, so that the k-th moment exists if k ξ < 1.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Floats
from morbdo.probability.standard_normal import normal_density

Map = Callable[[Floats], Floats]


@dataclass(frozen=True)
class _MomentThresholds:
    #: A stated moment stands if it is within this share of the scatter, and a quantile is believed if it
    #: gives its probability back to this share. A moment exists if k ξ < 1 − agreement.
    agreement: float = 1e-4
    #: In z: a tail is followed to `least_reach`, and on while it matters, until Φ(−z) is about to underflow.
    least_reach: int = 8
    most_reach: int = 37
    #: In z: a tail whose quantiles fail before this says nothing of ξ.
    telling_reach: int = 5
    #: A tail, or the error of a panel, that is below this share of a moment does not matter.
    negligible: float = 1e-7
    #: Rough panels are quartered at most so many times, and not once there are more than `most_panels`, as
    #: where the quantiles are noisy.
    rounds: int = 10
    most_panels: int = 200


_THRESHOLDS = _MomentThresholds()
_ORDERS = np.array([1, 2])
#: On five equidistant points of a unit panel: Boole's rule, and its difference from Simpson's.
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_ERROR = np.array([1, -4, 6, -4, 1]) / 180


def checked_moments(
    stated: Floats, quantile: Map, tails: tuple[Map, Map], support: tuple[float, float]
) -> Floats:
    """The mean and the deviation: as `stated` where the quantiles bear that out, and otherwise from those.

    `quantile` is x(z), and `tails` give the logarithms of the probabilities below and above x. A moment that
    does not exist is infinite.
    """
    median = float(quantile(np.zeros(1))[0])
    (left, below), (right, above) = (
        _follow_tail(quantile, tail, side, median, end)
        for tail, side, end in zip(tails, (-1, 1), support, strict=True)
    )
    beyond = below + above
    if np.isnan(beyond).any():
        return stated
    found = stated
    for first, absolute, second in _integrals(lambda z: quantile(z) - median, left, right):
        shift = first + above[0] - below[0]
        found = np.array([median + shift, np.sqrt(second + beyond[1] - shift**2)])
        # The tails' ends are extrapolated, so all that they add is in doubt.
        doubt = _THRESHOLDS.agreement * np.array([absolute, found[1]]) + beyond / [1, found[1]]
        stands = np.isinf(stated) | np.isnan(found) | (np.abs(found - stated) <= doubt)
        found = np.where(np.isinf(beyond), np.inf, np.where(stands, stated, found))
        if (stands | np.isinf(beyond)).all():
            break
    return found


def _follow_tail(quantile: Map, tail: Map, side: int, median: float, end: float) -> tuple[int, Floats]:
    """The z out to which a tail is integrated, and what lies beyond adds to E|x − median|ᵏ, for k = 1 and 2.

    That is p |x − median|ᵏ / (1 − k ξ), or less if the support has an `end`. It is NaN if it is unknown.
    """
    reach, p, distance, growth, largest = 0, 0.5, np.float64(0), np.inf, 0.0
    with suppress(ArithmeticError, RuntimeError, ValueError):  # from SciPy's root finders, far out
        while reach < _THRESHOLDS.most_reach:
            x, further = quantile(np.array([side * (reach + 1.0)])), special.ndtr(-reach - 1)
            if not abs(tail(x)[0] - np.log(further)) <= _THRESHOLDS.agreement:
                break
            growth = np.log(abs(x[0] - median) / distance) / np.log(p / further)
            reach, p, distance = reach + 1, further, abs(x[0] - median)
            share = np.sqrt(p) * distance
            largest = max(largest, share)
            if reach >= _THRESHOLDS.least_reach and (share / largest) ** 2 < _THRESHOLDS.negligible:
                break
    spare = 1 - _ORDERS * growth
    beyond = np.where(
        spare > _THRESHOLDS.agreement, (p ** (1 / _ORDERS) * distance) ** _ORDERS / spare, np.inf
    )
    if np.isinf(end) and reach < _THRESHOLDS.telling_reach:
        return side * reach, np.full(2, np.nan)
    return side * reach, np.minimum(beyond, p * abs(end - median) ** _ORDERS)


def _integrals(distance: Map, left: int, right: int) -> Iterator[Floats]:
    """Ever finer values of ∫ (d, |d|, d²) φ dz from `left` to `right`, by adaptive quadrature.

    It is written out so that each round takes one batch of quantiles, and a caller can stop at any.
    """
    starts, width, settled = np.arange(left, right, dtype=float), 1.0, np.zeros(3)
    for _ in range(_THRESHOLDS.rounds):
        z = starts[:, None] + np.linspace(0, width, len(_BOOLE))
        d = distance(z)
        weighted = d * normal_density(z)
        integrands = width * np.array([weighted, np.abs(weighted), weighted * d])
        panels = integrands @ _BOOLE
        total = settled + panels.sum(axis=1)
        yield total
        rough = (np.abs(integrands[1:] @ _ERROR) > _THRESHOLDS.negligible * total[1:, None]).any(axis=0)
        if not 0 < rough.sum() <= _THRESHOLDS.most_panels:
            return
        settled += panels[:, ~rough].sum(axis=1)
        starts, width = z[rough, :-1].ravel(), width / 4
