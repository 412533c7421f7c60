"""The Nataf model: the Gaussian correlations that give stated Pearson correlations.

Expand each standardised variable in Hermite polynomials of its own normal, with coefficients a_k and b_k.
By Mehler's formula the Pearson correlation is then the power series Σ a_k b_k r^k in the Gaussian
correlation r, which rises with r and is solved for a whole batch of designs at once.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from scipy import special

from morbdo.arrays import Floats, directions
from morbdo.errors import ProblemError
from morbdo.text import shortened

_TERMS = 40  # of each series
_BISECTIONS = 54  # that halve an interval of length 2 down to the last bit
_SINGULAR = 1e-10  # the least eigenvalue of a correlation matrix that round-off cannot account for
_HELD = 100_000  # coefficients that are solved for at once: few enough to stay in the processor's cache
NODES, _WEIGHTS = hermite_e.hermegauss(64)
_NORMS = np.sqrt(special.factorial(np.arange(_TERMS + 1)))
_BASIS = (_WEIGHTS[:, None] * hermite_e.hermevander(NODES, _TERMS) / _NORMS)[:, 1:]


def cholesky(values: Floats, correlation: dict[tuple[int, int], float], names: Sequence[str]) -> Floats:
    """Lower Cholesky factors of the Gaussian correlation matrix, one a design.

    `values` (designs × `NODES` × variables) holds each variable where its normal equals each node.
    """
    values = np.where(np.isfinite(values), values, 0.0)  # a tail lost beyond z = 8 carries no weight
    centred = values - values[:, [len(NODES) // 2]]
    series = directions(np.einsum("dnv,nk->dvk", centred, _BASIS))
    matrices = np.tile(np.eye(len(names)), (len(values), 1, 1))
    pairs, pearson = np.array(list(correlation)), np.array(list(correlation.values()))
    size = max(1, _HELD // series[:, 0].size)
    for start in range(0, len(pairs), size):
        i, k = pairs[start : start + size].T
        terms = np.moveaxis(series[:, i] * series[:, k], 2, 0)
        powers = np.concatenate([np.zeros((1, *terms.shape[1:])), terms])
        _check_attainable(
            powers, pearson[start : start + size], [(names[a], names[b]) for a, b in zip(i, k, strict=True)]
        )
        matrices[:, i, k] = matrices[:, k, i] = _solve(powers, pearson[start : start + size])
    if np.linalg.eigvalsh(matrices).min() < _SINGULAR:
        among = shortened([names[i] for i in np.unique(pairs)])
        raise ProblemError(
            f"The correlations among {among} cannot all hold: their matrix is not positive definite. "
            "Check their signs, and weaken the strongest. A pair that is not listed counts as uncorrelated."
        )
    return np.linalg.cholesky(matrices).astype(float)


def _check_attainable(powers: Floats, pearson: Floats, names: Sequence[tuple[str, str]]) -> None:
    least, most = polynomial.polyval(-1.0, powers).max(axis=0), polynomial.polyval(1.0, powers).min(axis=0)
    for i in np.flatnonzero(~((least < pearson) & (pearson < most)))[:1]:
        end, limit = ("least", least[i]) if pearson[i] <= least[i] else ("greatest", most[i])
        raise ProblemError(
            f"The distributions of {names[i][0]!r} and {names[i][1]!r} cannot have a correlation of "
            f"{pearson[i]:g}: the {end} attainable is {limit:.4g}."
        )


def _solve(powers: Floats, pearson: Floats) -> Floats:
    """designs × pairs: the Gaussian correlations, from the series' coefficients, powers × designs × pairs."""
    low, high = np.full(powers.shape[1:], -1.0), np.full(powers.shape[1:], 1.0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = polynomial.polyval(middle, powers, tensor=False) < pearson
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2
