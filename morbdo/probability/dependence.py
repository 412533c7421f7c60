"""Dependence between random variables: the Nataf model (Liu and Der Kiureghian, 1986).

The variables keep their marginal distributions and are joined by a Gaussian copula. Independent standard
normals u are mixed into correlated ones, z = L u, and variable i is F_i⁻¹(Φ(z_i)). L is the Cholesky factor
of the correlation matrix of z, which is chosen so that the variables themselves have the stated Pearson
correlations.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from scipy import special

from morbdo import checks
from morbdo.arrays import Bools, Floats, directions
from morbdo.errors import ProblemError
from morbdo.probability.distributions import DesignVariable, Distribution, Predictive
from morbdo.probability.foreign import Discrete
from morbdo.text import shortened

#: From designs (n, designs) and normals z (n, random) to the values of the random variables (n, random).
Marginals = Callable[[Floats, Floats], Floats]

_CORNERS = 64  # random corners of the design box, at which correlations that vary with the design are checked
_SINGULAR = 1e-10  # a correlation matrix with an eigenvalue below this is singular to within round-off
_BISECTIONS = 54  # halve the interval [−1, 1] down to the last bit
_CHUNK = 100_000  # coefficients that are solved for at once: few enough to stay in the processor's cache

# Gauss–Hermite quadrature for the coefficients of the normalised Hermite polynomials 1 to `_DEGREE`.
_DEGREE = 40
_NODES, _WEIGHTS = hermite_e.hermegauss(64)
_NORMS = np.sqrt(special.factorial(np.arange(_DEGREE + 1)))
_BASIS = (_WEIGHTS[:, None] * hermite_e.hermevander(_NODES, _DEGREE) / _NORMS)[:, 1:]


class GaussianCopula:
    """The map z = L u that gives the `random` variables their `stated` Pearson correlations.

    L depends on the shapes of the marginals. It therefore varies with the design if a correlated design
    variable is lognormal, Weibull or gamma with a constant standard deviation, since the shape of those
    families follows std / mean.

    Attributes
    ----------
    shaping_designs
        The indices of the design variables with which L varies.
    pattern
        (random, random): whether z_i depends on u_k, that is, where L is not zero.
    """

    def __init__(
        self,
        stated: Mapping[tuple[str, str], float],
        designs: Mapping[str, DesignVariable],
        random: Mapping[str, DesignVariable | Distribution],
        marginals: Marginals,
    ) -> None:
        self._names, self._marginals = tuple(random), marginals
        self._pearson = _checked_pairs(stated, random)
        correlated = {self._names[axis] for axes in self._pearson for axis in axes}
        self.shaping_designs = [
            index
            for index, (name, design) in enumerate(designs.items())
            if name in correlated and design.distribution.positive and design.std
        ]
        lower, upper = (np.array([getattr(d, end) for d in designs.values()]) for end in ("lower", "upper"))
        # The other design variables cannot change L, so any mean serves for them but zero, at which a
        # variable with a constant coefficient of variation has no scatter.
        self._reference_design = np.where(upper == 0, lower, upper)
        self.pattern: Bools = np.eye(len(random), dtype=bool)
        self._factor: Floats | None = None
        if self._pearson:
            corners = _CORNERS if self.shaping_designs else 0
            at_upper = np.random.default_rng(0).random((corners, len(designs))) < 0.5
            factors = self._factors(np.vstack([lower, upper, np.where(at_upper, upper, lower)]))
            self._factor, self.pattern = factors[0], (factors != 0).any(axis=0)

    def mix(self, X: Floats, vectors: Floats, transpose: bool = False) -> Floats:
        """L v, or Lᵀ v, for each row v of `vectors` (n, random), with L taken at that row of `X`."""
        if self._factor is None or not len(X):
            return vectors
        if self.shaping_designs:
            return np.einsum("nki,nk->ni" if transpose else "nik,nk->ni", self._factors(X), vectors)
        # Unlike a matrix product, einsum gives a row the same bits in any batch. Points that were evaluated
        # before are recognised by their bits.
        return np.einsum("ki,nk->ni" if transpose else "ik,nk->ni", self._factor, vectors)

    def unmix(self, X: Floats, gradients: Floats) -> Floats:
        """L⁻ᵀ v: gradients by u, shape (n, random), as gradients by z."""
        if self._factor is None or not len(X):
            return gradients
        if self.shaping_designs:
            return np.asarray(
                np.linalg.solve(self._factors(X).transpose(0, 2, 1), gradients[..., None])[..., 0]
            )
        return np.asarray(np.linalg.solve(self._factor.T, gradients.T).T)

    def _factors(self, X: Floats) -> Floats:
        """L at each design, shape (n, random, random). Designs that give the same shapes are solved once."""
        shaping = X[:, self.shaping_designs] if self.shaping_designs else np.zeros((len(X), 1))
        _, distinct, inverse = np.unique(shaping, axis=0, return_index=True, return_inverse=True)
        designs = np.tile(self._reference_design, (len(distinct), 1))
        designs[:, self.shaping_designs] = X[distinct][:, self.shaping_designs]
        z = np.tile(_NODES[:, None], (len(distinct), len(self._names)))
        values = self._marginals(np.repeat(designs, len(_NODES), axis=0), z)
        values = values.reshape(len(distinct), len(_NODES), -1)
        return _nataf_factors(values, self._pearson, self._names)[inverse.ravel()]


def _nataf_factors(values: Floats, stated: Mapping[tuple[int, int], float], names: Sequence[str]) -> Floats:
    """The Cholesky factors of the correlation matrix of z, shape (designs, random, random).

    `values` (designs, nodes, random) holds each variable where its z equals each quadrature node. From them,
    each standardised variable is expanded in Hermite polynomials of its z. For two variables with
    coefficients a_k and b_k, whose normals have the correlation r, Mehler's formula gives the Pearson
    correlation as ρ(r) = Σ a_k b_k r^k. That rises with r, and is solved for the stated ρ.
    """
    values = np.where(np.isfinite(values), values, 0.0)  # a tail lost beyond z = 8 carries no weight
    centred = values - values[:, [len(_NODES) // 2]]
    hermite = directions(np.einsum("dnv,nk->dvk", centred, _BASIS))
    matrices = np.tile(np.eye(len(names)), (len(values), 1, 1))
    pairs, pearson = np.array(list(stated)), np.array(list(stated.values()))
    size = max(1, _CHUNK // hermite[:, 0].size)
    for chunk in (slice(start, start + size) for start in range(0, len(pairs), size)):
        i, k = pairs[chunk].T
        products = np.moveaxis(hermite[:, i] * hermite[:, k], 2, 0)
        series = np.concatenate([np.zeros((1, *products.shape[1:])), products])
        _check_attainable(series, pearson[chunk], [(names[a], names[b]) for a, b in pairs[chunk]])
        matrices[:, i, k] = matrices[:, k, i] = _normal_correlations(series, pearson[chunk])
    if np.linalg.eigvalsh(matrices).min() < _SINGULAR:
        among = shortened([names[i] for i in np.unique(pairs)])
        raise ProblemError(
            f"The correlations among {among} cannot all hold: their matrix is not positive definite. "
            "Check their signs, and weaken the strongest. A pair that is not listed counts as uncorrelated."
        )
    return np.linalg.cholesky(matrices).astype(float)


def _check_attainable(series: Floats, pearson: Floats, names: Sequence[tuple[str, str]]) -> None:
    """Refuse a stated correlation unless ρ(−1) < stated < ρ(1) at every design."""
    least, most = polynomial.polyval(-1.0, series).max(axis=0), polynomial.polyval(1.0, series).min(axis=0)
    for i in np.flatnonzero(~((least < pearson) & (pearson < most)))[:1]:
        end, limit = ("least", least[i]) if pearson[i] <= least[i] else ("greatest", most[i])
        raise ProblemError(
            f"The distributions of {names[i][0]!r} and {names[i][1]!r} cannot have a correlation of "
            f"{pearson[i]:g}: the {end} attainable is {limit:.4g}."
        )


def _normal_correlations(series: Floats, pearson: Floats) -> Floats:
    """The roots r (designs, pairs) of ρ(r) = `pearson`, from ρ's coefficients (powers, designs, pairs).

    Bisection is carried to the last bit, because the result is differenced by the design.
    """
    low, high = np.full(series.shape[1:], -1.0), np.full(series.shape[1:], 1.0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = polynomial.polyval(middle, series, tensor=False) < pearson
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


def _checked_pairs(
    stated: Mapping[tuple[str, str], float], random: Mapping[str, DesignVariable | Distribution]
) -> dict[tuple[int, int], float]:
    """The correlations that are not zero, under the indices (i, k) of their variables, with i < k."""
    indices = {name: index for index, name in enumerate(random)}
    found: dict[tuple[int, int], float] = {}
    for pair, value in stated.items():
        _check_names(pair, random)
        if not -1 < checks.number(value, f"The correlation of {pair}") < 1:
            raise ProblemError(
                f"The correlation of {pair} must lie strictly between -1 and 1, not {value}. "
                "Write a variable that another fixes exactly as a quantity."
            )
        first, second = sorted(indices[name] for name in pair)
        if found.setdefault((first, second), float(value)) != value:
            raise ProblemError(f"The correlation of {pair} is given twice, with different values.")
    return {pair: value for pair, value in found.items() if value}


def _check_names(pair: tuple[str, str], random: Mapping[str, DesignVariable | Distribution]) -> None:
    """Refuse a key that does not name two scalar random variables of finite variance."""
    if not isinstance(pair, tuple) or len(pair) != 2 or (pair[0] == pair[1] and pair[0] in random):
        raise ProblemError(f"Each key of correlation names two variables, like ('P', 'M'), not {pair!r}.")
    for name in pair:
        if name not in random and f"{name}[0]" in random:
            raise ProblemError(
                f"correlation names the array {name!r}. Name each pair of elements, like '{name}[0]', or "
                f"give a matrix: {{{name!r}: matrix}}."
            )
        if name not in random:
            hint = checks.suggestion(name, random)
            raise ProblemError(f"correlation names {name!r}, which is not a random variable. {hint}")
        variable = random[name]
        if isinstance(variable, Distribution) and not (
            variable.has_variance or isinstance(variable, Predictive)
        ):
            raise ProblemError(
                f"{name!r} has no finite variance, so it cannot have a correlation. "
                "Use a plain fit, or a lighter tail."
            )
        if variable.parents or isinstance(variable, Discrete):
            raise ProblemError(
                f"{name!r} is discrete or depends on other values, so it cannot have a correlation. Let a "
                "parameter of one of the two variables be a function of the other."
            )
