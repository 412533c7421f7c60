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

_TERMS = 40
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
    for (i, k), pearson in correlation.items():
        gaussian = _solve(series[:, i] * series[:, k], pearson, f"{names[i]!r} and {names[k]!r}")
        matrices[:, i, k] = matrices[:, k, i] = gaussian
    if np.linalg.eigvalsh(matrices).min() < 1e-10:
        among = ", ".join(names[i] for i in sorted({i for pair in correlation for i in pair}))
        raise ProblemError(
            f"The correlations among {among} cannot all hold: their matrix is not positive definite. "
            "Check their signs, and weaken the strongest. A pair that is not listed counts as uncorrelated."
        )
    return np.linalg.cholesky(matrices).astype(float)


def _solve(terms: Floats, pearson: float, pair: str) -> Floats:
    series = np.vstack([np.zeros(len(terms)), terms.T])
    least, most = polynomial.polyval(-1.0, series).max(), polynomial.polyval(1.0, series).min()
    if not least < pearson < most:
        end, limit = ("least", least) if pearson <= least else ("greatest", most)
        raise ProblemError(
            f"The distributions of {pair} cannot have a correlation of {pearson:g}: "
            f"the {end} attainable is {limit:.4g}."
        )
    low, high = np.full(len(terms), -1.0), np.full(len(terms), 1.0)
    for _ in range(54):
        middle = (low + high) / 2
        below = polynomial.polyval(middle, series, tensor=False) < pearson
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2
