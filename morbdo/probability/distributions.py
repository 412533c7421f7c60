"""Marginal distributions, each as the map x = F⁻¹(Φ(z)) from a standard normal z to the variable.

Each map is written to stay accurate in both tails, where Φ(z) itself would round to 1.
"""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.elements import Elementwise, build_elements, is_array
from morbdo.errors import ProblemError
from morbdo.notes import warn
from morbdo.probability import fitting
from morbdo.probability.moments import Map, checked_moments

_NEWTON_STEPS = 8  # enough to reach the last bit of a Weibull shape, for any coefficient of variation
_NARROW_COV = 1e-5  # below this, round-off spoils Newton's step, and the first guess at that shape is better
#: SciPy's incomplete gamma function cuts its series short below z = −4.5, which from this shape on moves a
#: quantile by over 1e-6 in z, and by up to 0.3.
_GAMMA_SERIES_Z, _GAMMA_SERIES_SHAPE = -4.5, 1.01e6
#: SciPy's quantiles are compared with its density between these z, and may differ from it by this share.
_TAIL_PROBE, _TAIL_MISMATCH = (4.99, 5.0, 5.01), 0.02


class Distribution(Elementwise, ABC):
    """A continuous distribution with a mean and a standard deviation."""

    mean: float
    std: float
    #: The number of measurements that it was fitted to, if it was.
    fitted_to: int | None = None

    @abstractmethod
    def from_normal(self, z: Floats) -> Floats:
        """F⁻¹(Φ(z)): the values that have the same probability below them as the standard normals `z`."""

    @property
    def upper_limit(self) -> float:
        """The greatest value that the variable can take."""
        return math.inf


class Named(Distribution):
    """One of morbdo's own distributions, which can be fitted to measurements."""

    #: Whether the variable is positive. These are also the families whose shape follows std / mean.
    positive: ClassVar[bool] = False

    @classmethod
    def fit(
        cls, data: Any, column: str | None = None, *, size: int | None = None, encoding: str | None = None
    ) -> Self:
        """The member of this family under which the measurements are likeliest. Print it for its parameters.

        A run warns if they are few for the tail that its target reaches.

        Parameters
        ----------
        data
            Numbers, a data frame, or the path of a CSV file or a workbook.
        column
            The table's column, if it has several of numbers.
        size
            Makes an array of independent variables, each with this distribution.
        encoding
            That of a CSV file, where it is not recognised.
        """
        # A user's subclass is fitted as the family that it derives from.
        family = next(kind.__name__ for kind in cls.__mro__ if kind.__module__ == __name__)
        values = fitting.measurements(data, column, encoding, family)
        best = fitting.maximum_likelihood(family, values, cls.positive)
        parameters = best.support() if issubclass(cls, Uniform) else (best.mean(), best.std())
        variable = cls(*map(float, parameters), size=size)  # type: ignore[call-arg]
        for each in (variable, *variable.elements):
            object.__setattr__(each, "fitted_to", len(values))
        warn(*fitting.remarks(f"{family}(mean={best.mean():.5g}, std={best.std():.4g})", values, best))
        return variable

    def _as_text(self, parameters: str) -> str:
        fit = f" fitted to {self.fitted_to:,} values" if self.fitted_to else ""
        return self._with_size(f"{type(self).__name__}({parameters})") + fit


@dataclass(frozen=True, init=False, repr=False)
class Family(Named):
    """A distribution stated by the mean and the deviation of the variable itself.

    With `size`, or with arrays as parameters, it is an array of independent variables.
    """

    mean: float
    std: float

    def __init__(
        self,
        mean: ArrayLike,
        std: ArrayLike | None = None,
        *,
        cov: ArrayLike | None = None,
        size: int | None = None,
    ) -> None:
        name = type(self).__name__
        if (std is None) == (cov is None):
            advice = f" For measurements, use {name}.fit(values)." if std is None and is_array(mean) else ""
            raise ProblemError(
                f"{name} needs one of std and cov: {name}(mean, std) or {name}(mean, cov=…).{advice}"
            )
        if elements := build_elements(name, size, {"mean": mean, "std": std, "cov": cov}, type(self)):
            self._gather(elements, ("mean", "std"))
            return
        mean = (checks.positive if self.positive else checks.number)(mean, f"The mean of {name}")
        if cov is not None:
            if mean == 0:
                raise ProblemError(f"{name} with a mean of zero has no cov. Give std.")
            std = checks.positive(cov, f"The cov of {name}") * abs(mean)
        if checks.number(std, f"The standard deviation of {name}") == 0:
            raise ProblemError(
                f"The standard deviation of {name} is zero. Give a constant as a plain number."
            )
        object.__setattr__(self, "mean", mean)
        object.__setattr__(self, "std", checks.positive(std, f"The standard deviation of {name}"))

    def __repr__(self) -> str:
        return self._as_text(f"mean={self.mean!r}, std={self.std!r}")

    def from_normal(self, z: Floats) -> Floats:
        return self.quantile(np.asarray(z, dtype=float), np.asarray(self.mean), np.asarray(self.std))

    @staticmethod
    @abstractmethod
    def quantile(z: Floats, mean: Floats, std: Floats) -> Floats:
        """F⁻¹(Φ(z)) for the member of the family with this mean and deviation. The arguments broadcast."""


class Normal(Family):
    """Normal variable: ``Normal(mean, std)`` or ``Normal(mean, cov=…)``."""

    @staticmethod
    def quantile(z: Floats, mean: Floats, std: Floats) -> Floats:
        return mean + std * z


class LogNormal(Family):
    """Log-normal variable, by the mean and `std` or `cov` of the variable itself, not of its logarithm."""

    positive = True

    @staticmethod
    def quantile(z: Floats, mean: Floats, std: Floats) -> Floats:
        variance = np.log1p((std / mean) ** 2)  # of the logarithm
        return mean * np.exp(np.sqrt(variance) * z - variance / 2)


class Gumbel(Family):
    """Gumbel variable for maxima (extreme value type I), by its mean and `std` or `cov`."""

    @staticmethod
    def quantile(z: Floats, mean: Floats, std: Floats) -> Floats:
        # F(x) = exp(−exp(−(x − mode) / scale)), with scale = std √6 / π and mode = mean − γ scale.
        return mean - std * math.sqrt(6) / math.pi * (np.euler_gamma + np.log(-special.log_ndtr(z)))


class Weibull(Family):
    """Two-parameter Weibull variable, by its mean and `std` or `cov`."""

    positive = True

    @staticmethod
    def quantile(z: Floats, mean: Floats, std: Floats) -> Floats:
        # F(x) = 1 − exp(−(x / scale)^k), with k = 1 / power and scale = mean / Γ(1 + power).
        power = _weibull_power(std / mean)
        return mean / special.gamma(1 + power) * (-special.log_ndtr(-z)) ** power


class Gamma(Family):
    """Gamma variable, by its mean and `std` or `cov`."""

    positive = True

    @staticmethod
    def quantile(z: Floats, mean: Floats, std: Floats) -> Floats:
        # The shape is (mean / std)² and the scale std² / mean. Each half is inverted from its own tail.
        shape, z = np.broadcast_arrays((mean / std) ** 2, z)
        tail, upper = special.ndtr(-np.abs(z)), z > 0
        standard = np.empty(z.shape)
        standard[upper] = special.gammainccinv(shape[upper], tail[upper])
        standard[~upper] = special.gammaincinv(shape[~upper], tail[~upper])
        # Where that is inexact, the expansion of Cornish and Fisher is good to 1e-10 in z, out to z = −12.
        far = (z < _GAMMA_SERIES_Z) & (shape > _GAMMA_SERIES_SHAPE) & (tail > 0)
        a, z = shape[far], z[far]
        skew = (z**2 - 1) / 3 + (z**3 - 7 * z) / (36 * np.sqrt(a)) - (3 * z**4 + 7 * z**2 - 16) / (810 * a)
        standard[far] = a + z * np.sqrt(a) + skew
        return standard * std**2 / mean


def _weibull_power(cov: Floats) -> Floats:
    """One over the Weibull shape, for each coefficient of variation.

    It is the root p of log Γ(1 + 2p) − 2 log Γ(1 + p) = log(1 + cov²), which Newton's method finds.
    """
    covs, inverse = np.unique(cov, return_inverse=True)
    goal = np.log1p(covs**2)
    power = np.sqrt(6 * goal) / math.pi  # exact as cov → 0
    for _ in range(_NEWTON_STEPS):
        residual = special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power) - goal
        step = residual / (2 * (special.digamma(1 + 2 * power) - special.digamma(1 + power)))
        power = power - np.where(covs > _NARROW_COV, step, 0)
    return power[inverse].reshape(np.shape(cov))


@dataclass(frozen=True, init=False, repr=False)
class Uniform(Named):
    """Variable spread evenly between `lower` and `upper`; with `size` or arrays of ends, an array of them."""

    lower: float
    upper: float

    def __init__(self, lower: ArrayLike, upper: ArrayLike, *, size: int | None = None) -> None:
        if elements := build_elements("Uniform", size, {"lower": lower, "upper": upper}, Uniform):
            self._gather(elements, ("lower", "upper", "mean", "std"))
            return
        object.__setattr__(self, "lower", lower)
        object.__setattr__(self, "upper", upper)
        lower = checks.number(lower, "The lower end of Uniform")
        upper = checks.number(upper, "The upper end of Uniform")
        if lower >= upper:
            raise ProblemError(f"Uniform({lower:g}, {upper:g}) is empty: give the lower end, then the upper.")
        object.__setattr__(self, "mean", (lower + upper) / 2)
        object.__setattr__(self, "std", (upper - lower) / math.sqrt(12))

    def __repr__(self) -> str:
        return self._as_text(f"lower={self.lower!r}, upper={self.upper!r}")

    def from_normal(self, z: Floats) -> Floats:
        tail = (self.upper - self.lower) * special.ndtr(-np.abs(z))
        return np.where(np.greater(z, 0), self.upper - tail, self.lower + tail)

    @property
    def upper_limit(self) -> float:
        return self.upper


class DesignVariable(Protocol):
    """What the transform needs to know of a scalar `Design`: the range of its mean, and its scatter."""

    @property
    def lower(self) -> float: ...
    @property
    def upper(self) -> float: ...
    @property
    def random(self) -> bool: ...
    @property
    def distribution(self) -> type[Family]: ...
    @property
    def std(self) -> float | None: ...
    @property
    def cov(self) -> float | None: ...


class SciPyDistribution(Distribution):
    """A continuous `scipy.stats` distribution, frozen or new-style, for the variable `name`.

    SciPy's mean and deviation are checked against its quantiles, and those against its density. Where it has
    no finite variance, `std` is the distance from z = −½ to ½, which serves as a scale.
    """

    def __init__(self, source: Any, name: str) -> None:
        kinds = {kind.__name__ for kind in type(getattr(source, "dist", source)).__mro__}
        if kinds & {"rv_discrete", "DiscreteDistribution"}:
            raise ProblemError(f"Variable {name!r} is discrete. Random parameters must be continuous.")
        self.source, frozen = source, hasattr(source, "ppf")
        if "Mixture" in kinds:
            # Its plain inverse rests on its parts' cdf, which can be a quadrature that misses the peak.
            self._lower_quantile, self._upper_quantile = (
                partial(_at_logarithm, inverse) for inverse in (source.ilogcdf, source.ilogccdf)
            )
            mean, std = _mixed_moments(
                [SciPyDistribution(part, name) for part in source.components], source.weights
            )
        else:
            self._lower_quantile, self._upper_quantile = (
                (source.ppf, source.isf) if frozen else (source.icdf, source.iccdf)
            )
            mean, std = self._moments(name, frozen)
        if not np.isfinite(mean):
            raise ProblemError(
                f"The distribution of {name!r} has no finite mean, at which objectives are taken. "
                "Check its parameters, or truncate it."
            )
        self.has_variance = bool(np.isfinite(std))
        self.mean = float(mean)
        self.std = float(std if self.has_variance else np.ptp(self.from_normal(np.array([-0.5, 0.5]))))
        self._upper_limit = float(source.support()[1])

    def _moments(self, name: str, frozen: bool) -> Floats:
        """The mean and the deviation, checked. Warns if the quantiles cannot be trusted either."""
        source, above, inexact = self.source, "logsf" if frozen else "logccdf", []
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            try:
                moments = np.array([source.mean(), source.std() if frozen else source.standard_deviation()])
            except TypeError as error:
                raise ProblemError(f"Give the distribution of {name!r} its parameters: {error}") from None
            if moments.ndim > 1:
                raise ProblemError(
                    f"The distribution of {name!r} has array parameters. Give a list of scalar distributions."
                )
            if all(hasattr(source, method) for method in ("pdf", "logcdf", above)):  # a lookalike may not
                tails = source.logcdf, getattr(source, above)
                moments = checked_moments(moments, self.from_normal, tails, source.support())
                inexact = [tail for tail, side in (("lower", -1), ("upper", 1)) if self._is_inexact(side)]
        if inexact:
            warn(
                f"SciPy's quantiles of {name!r} disagree with its density far out in the "
                f"{' and the '.join(inexact)} tail, so an index above 4 may be wrong. If one of morbdo's "
                "own distributions fits, state the variable by that."
            )
        return moments

    def _is_inexact(self, side: int) -> bool:
        """Whether f(x) dx = φ(z) dz fails in a tail. One that has run into the support's end cannot tell."""
        kinds = type(getattr(self.source, "dist", None)).__mro__
        if [kind.__name__ for kind in kinds if "_pdf" in vars(kind)] == ["rv_continuous"]:
            return False  # it states no density, and SciPy's differences of the cdf are noise out there
        z = side * np.array([*_TAIL_PROBE, 0])
        try:
            x = self.from_normal(z)
        except (ArithmeticError, RuntimeError, ValueError):
            return False  # a search that goes so far gets the error itself
        share = self.source.pdf(x[1]) * (x[2] - x[0]) / np.diff(special.ndtr(-np.abs(z[[2, 0]])))[0]
        at_end = np.abs(x[1] - self.source.support()).min() < _TAIL_MISMATCH * abs(x[1] - x[3])
        return bool(abs(abs(share) - 1) > _TAIL_MISMATCH and not at_end)

    @staticmethod
    def accepts(source: Any) -> bool:
        """Whether `source` looks like a distribution from `scipy.stats`."""
        return not isinstance(source, type) and (hasattr(source, "ppf") or hasattr(source, "iccdf"))

    @staticmethod
    def separated(source: Any, name: str) -> Any:
        """One distribution an element if `source` is frozen with array parameters, and otherwise itself."""
        positional = {f"parameter {i + 1}": value for i, value in enumerate(getattr(source, "args", ()))}

        def one(**values: Any) -> Any:
            return source.dist(*[values.pop(key) for key in positional], **values)

        parameters = {**positional, **getattr(source, "kwds", {})}
        return build_elements(f"the distribution of {name!r}", None, parameters, one) or source

    def from_normal(self, z: Floats) -> Floats:
        # Each half is inverted from its own tail, because Φ(z) rounds to 1 from z = 8.3.
        z = np.asarray(z, dtype=float)
        tail, values = special.ndtr(-np.abs(z)), np.empty(z.shape)
        for half, inverse in ((z > 0, self._upper_quantile), (z <= 0, self._lower_quantile)):
            if half.any():
                values[half] = inverse(tail[half])
        return values

    @property
    def upper_limit(self) -> float:
        return self._upper_limit


def _at_logarithm(function: Map, p: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return function(np.log(p))


def _mixed_moments(parts: list[SciPyDistribution], weights: Floats) -> Floats:
    """The mean and the deviation of a mixture, by the law of total variance."""
    means = np.array([part.mean for part in parts])
    variances = np.array([part.std**2 if part.has_variance else np.inf for part in parts])
    mean = weights @ means
    return np.array([mean, np.sqrt(weights @ (variances + (means - mean) ** 2))])
