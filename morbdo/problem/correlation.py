"""The stated correlations, and the mixing of independent standard normals that gives them."""

from collections.abc import Callable, Mapping

import numpy as np

from morbdo import checks
from morbdo.arrays import Bools, Floats
from morbdo.errors import ProblemError
from morbdo.probability import nataf
from morbdo.probability.distributions import Distribution, SciPyDistribution
from morbdo.problem.design import Design

#: Takes designs and a standard normal for each random variable, and gives those variables' values.
Marginals = Callable[[Floats, Floats], Floats]

_CORNERS = 64  # of the design box, at which correlations that change with the design are checked


class Correlation:
    """The Gaussian copula of the `random` variables.

    Attributes
    ----------
    reshaping
        The design variables whose shape changes with their mean, and with it the Gaussian correlation.
    reach
        reach[i, k]: random variable i moves with axis k.
    """

    def __init__(
        self,
        stated: Mapping[tuple[str, str], float],
        designs: Mapping[str, Design],
        random: Mapping[str, Design | Distribution],
        marginals: Marginals,
    ) -> None:
        self._names, self._marginals = tuple(random), marginals
        self._pearson = _by_axes(stated, random)
        correlated = {self._names[axis] for axes in self._pearson for axis in axes}
        self.reshaping = [
            column
            for column, (name, design) in enumerate(designs.items())
            if name in correlated and design.distribution.positive and design.std
        ]
        lower, upper = (np.array([getattr(d, end) for d in designs.values()]) for end in ("lower", "upper"))
        # Other designs cannot change a correlation, but a mean of zero with a cov would hide it.
        self._typical = np.where(upper == 0, lower, upper)
        self.reach: Bools = np.eye(len(random), dtype=bool)
        self._factor: Floats | None = None
        if self._pearson:
            high = np.random.default_rng(0).random((_CORNERS * bool(self.reshaping), len(designs))) < 0.5
            factors = self._factors(np.vstack([lower, upper, np.where(high, upper, lower)]))
            self._factor, self.reach = factors[0], (factors != 0).any(axis=0)

    def _factors(self, X: Floats) -> Floats:
        """The Cholesky factor for each design."""
        shaping = X[:, self.reshaping] if self.reshaping else np.zeros((len(X), 1))
        _, first, back = np.unique(shaping, axis=0, return_index=True, return_inverse=True)
        z = np.tile(nataf.NODES[:, None], (len(first), len(self._names)))
        typical = np.tile(self._typical, (len(first), 1))
        typical[:, self.reshaping] = X[first][:, self.reshaping]
        values = self._marginals(np.repeat(typical, len(nataf.NODES), axis=0), z)
        shaped = values.reshape(len(first), len(nataf.NODES), -1)
        return nataf.cholesky(shaped, self._pearson, self._names)[back.ravel()]

    def mix(self, X: Floats, vectors: Floats, transpose: bool = False) -> Floats:
        """Multiply each row by its design's Cholesky factor."""
        if self._factor is None or not len(X):
            return vectors
        if self.reshaping:
            return np.einsum("nki,nk->ni" if transpose else "nik,nk->ni", self._factors(X), vectors)
        # Unlike a matrix product, this gives a row the same bits in any batch, on which the memo relies.
        return np.einsum("ki,nk->ni" if transpose else "ik,nk->ni", self._factor, vectors)


def _by_axes(
    stated: Mapping[tuple[str, str], float], random: Mapping[str, Design | Distribution]
) -> dict[tuple[int, int], float]:
    axes = {name: axis for axis, name in enumerate(random)}
    found: dict[tuple[int, int], float] = {}
    for pair, value in stated.items():
        _check_pair(pair, random)
        if not -1 < checks.number(value, f"The correlation of {pair}") < 1:
            raise ProblemError(
                f"The correlation of {pair} must lie strictly between -1 and 1, not {value}. "
                "Write a variable that another fixes exactly as a quantity."
            )
        first, second = sorted(axes[name] for name in pair)
        if found.setdefault((first, second), float(value)) != value:
            raise ProblemError(f"The correlation of {pair} is given twice, with different values.")
    return {pair: value for pair, value in found.items() if value}


def _check_pair(pair: tuple[str, str], random: Mapping[str, Design | Distribution]) -> None:
    if not isinstance(pair, tuple) or len(pair) != 2 or (pair[0] == pair[1] and pair[0] in random):
        raise ProblemError(f"Each key of correlation names two variables, like ('P', 'M'), not {pair!r}.")
    for name in pair:
        if name not in random and f"{name}[0]" in random:
            raise ProblemError(
                f"correlation names the array {name!r}. Name each pair of elements, like '{name}[0]'."
            )
        if name not in random:
            hint = checks.suggestion(name, random)
            raise ProblemError(f"correlation names {name!r}, which is not a random variable. {hint}")
        variable = random[name]
        if isinstance(variable, SciPyDistribution) and not variable.has_variance:
            raise ProblemError(f"{name!r} has no finite variance, so it cannot have a correlation.")
