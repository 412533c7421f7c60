"""Marginal distributions, each as the map x = F⁻¹(Φ(z)) from a standard normal z to the variable.

Each map is written to stay accurate in both tails, where Φ(z) itself would round to 1.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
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

_NEWTON_STEPS = 8  # enough to reach the last bit of a Weibull shape, for any coefficient of variation
_NARROW_COV = 1e-5  # below this, round-off spoils Newton's step, and the first guess at that shape is better
#: SciPy's incomplete gamma function cuts its series short below z = −4.5, which from this shape on moves a
#: quantile by over 1e-6 in z, and by up to 0.3.
_GAMMA_SERIES_Z, _GAMMA_SERIES_SHAPE = -4.5, 1.01e6
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)  # in z, for the moments of an extreme value
_BODY = 3.0  # in z
_LARGEST_LOG = 200.0  # of a value, which keeps products of a few such values finite
_LEAST_MEAN, _LEAST_COV = 1e-100, 1e-12  # stand in for zero, at which the families' formulas divide by zero


class Distribution(Elementwise, ABC):
    """A distribution with a mean and a standard deviation."""

    mean: float
    std: float
    #: The number of measurements that it was fitted to, if it was.
    fitted_to: int | None = None
    #: The names on whose values it depends; see `Dependent`.
    parents: tuple[str, ...] = ()
    has_variance = True
    #: In z: the step of central differences of `from_normal`.
    step = 1e-5

    @abstractmethod
    def from_normal(self, z: Floats) -> Floats:
        """F⁻¹(Φ(z)): the values that have the same probability below them as the standard normals `z`."""

    @property
    def upper_limit(self) -> float:
        """The greatest value that the variable can take."""
        return math.inf

    @property
    def family(self) -> str:
        """Its kind, in a word or two."""
        return type(self).__name__

    def fitted_tail(self, beta: float) -> float:
        """How far out in the fitted distribution, in z, the variable's own z = ±β lies. Zero if that is
        allowed for."""
        return beta

    def maximum_of(self, count: float) -> "Distribution":
        """The greatest of `count` independent values, Fⁿ: a 50-year load from the yearly one.

        The count may be any number above zero, so that 0.5 gives the maximum of half a year.
        """
        return Extreme(self, count, 1)

    def minimum_of(self, count: float) -> "Distribution":
        """The least of `count` independent values, 1 − (1 − F)ⁿ: the weakest link of a chain."""
        return Extreme(self, count, -1)


class Extreme(Distribution):
    """The greatest (`side` 1) or the least (−1) of `count` independent values of a `base` distribution."""

    def __init__(self, base: Distribution, count: float, side: int) -> None:
        self.base, self.side, self.count = base, side, checks.positive(count, "The number of values")
        if base.elements:
            self._gather(tuple(Extreme(each, count, side) for each in base.elements), ("mean", "std"))
            return
        if base.parents:
            raise ProblemError("A distribution with a name for a parameter has no maximum_of or minimum_of.")
        self.fitted_to, self.has_variance = base.fitted_to, base.has_variance
        # Without a variance, only the body of the distribution counts, as for its base.
        reach = np.inf if base.has_variance else _BODY
        values = self.from_normal(_NODES.clip(-reach, reach))
        self.mean = float(np.average(values, weights=_WEIGHTS))
        self.std = float(np.sqrt(np.average((values - self.mean) ** 2, weights=_WEIGHTS)))

    def _in_base(self, z: Floats) -> Floats:
        return np.asarray(self.side * special.ndtri_exp(special.log_ndtr(self.side * z) / self.count))

    def from_normal(self, z: Floats) -> Floats:
        return self.base.from_normal(self._in_base(np.asarray(z, dtype=float)))

    def fitted_tail(self, beta: float) -> float:
        return self.base.fitted_tail(abs(float(self._in_base(np.array(self.side * beta)))))

    @property
    def upper_limit(self) -> float:
        return self.base.upper_limit

    @property
    def family(self) -> str:
        return f"{'maximum' if self.side > 0 else 'minimum'} of {self.count:g} {self.base.family}"

    def __repr__(self) -> str:
        return f"<{self.family}: mean={self.mean!r}, std={self.std!r}>"


class Predictive(Distribution):
    """The next value of a normal or lognormal variable of which only some `values` are known.

    It is x̄ + t s √(1 + 1/n), with Student's t of n − 1 degrees of freedom (EN 1990, annex D), and for a
    lognormal variable the same of the logarithms. `mean` and `std` are those of the plain `fitted` variable.
    """

    def __init__(self, fitted: "Named", values: Floats) -> None:
        self.fitted, self.mean, self.std, self.fitted_to = fitted, fitted.mean, fitted.std, len(values)
        self._degrees, self.has_variance = len(values) - 1, not fitted.positive and len(values) > 3
        values = np.log(values) if fitted.positive else values
        self._centre, self._scale = values.mean(), values.std(ddof=1) * math.sqrt(1 + 1 / len(values))
        if fitted.elements:
            self.elements = (
                Predictive(fitted.elements[0], np.exp(values) if fitted.positive else values),
            ) * len(fitted.elements)

    def from_normal(self, z: Floats) -> Floats:
        x = self._centre - self._scale * np.sign(z) * special.stdtrit(self._degrees, special.ndtr(-np.abs(z)))
        return np.asarray(np.exp(np.clip(x, -_LARGEST_LOG, _LARGEST_LOG)) if self.fitted.positive else x)

    def fitted_tail(self, beta: float) -> float:
        return 0.0

    @property
    def family(self) -> str:
        return f"predictive {self.fitted.family}"

    @property
    def parameters(self) -> str:
        """What it truly is, since its `std` is only that of the plain fit."""
        subject = "whose logarithm is " if self.fitted.positive else ""
        return (
            f"{subject}{self._centre:.6g} + {self._scale:.6g} t, with Student's t of {self._degrees} degrees"
        )

    def __repr__(self) -> str:
        return f"<predictive {self.fitted!r}>"


class Dependent(Distribution):
    """A distribution that is conditional on the values of its `parents`.

    Each of the `values` that its methods take has the shape (n, 1), or (n, elements) for an array.
    """

    @abstractmethod
    def given(self, z: Floats, values: Mapping[str, Floats]) -> Floats:
        """F⁻¹(Φ(z) | values), in the shape of z, which is (n, elements)."""

    def moments(self, values: Mapping[str, Floats]) -> tuple[Floats | float, Floats | float]:
        """The mean at which objectives are taken, and the standard deviation."""
        return self.mean, self.std

    @property
    @abstractmethod
    def parameters(self) -> str:
        """Its parameters, in words."""


class Conditional(Dependent):
    """A member of a family that has a name for its mean, its `std` or its `cov`."""

    mean = std = math.nan

    def __init__(self, kind: "type[Family]", size: int | None = None, **stated: Any) -> None:
        self.kind, self.stated = kind, {key: value for key, value in stated.items() if value is not None}
        self.elements = build_elements(kind.__name__, size, self.stated, partial(Conditional, kind)) or ()
        self.parents = tuple(value for value in self.stated.values() if isinstance(value, str))
        if not self.elements:
            numbers: dict[str, Any] = {k: 1.0 if isinstance(v, str) else v for k, v in self.stated.items()}
            kind(**numbers)  # which checks those that are not names

    def moments(self, values: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        own = {key: values[value] if isinstance(value, str) else value for key, value in self.stated.items()}
        return own["mean"], own["std"] if "std" in own else own["cov"] * np.abs(own["mean"])

    def given(self, z: Floats, values: Mapping[str, Floats]) -> Floats:
        # A problem is refused if a parameter is impossible anywhere likely. Farther out, it stays at its
        # edge.
        mean, std = self.moments(values)
        mean = np.maximum(mean, _LEAST_MEAN) if self.kind.positive else mean
        return self.kind.quantile(*np.broadcast_arrays(z, mean, np.maximum(std, _LEAST_COV * np.abs(mean))))

    def from_normal(self, z: Floats) -> Floats:
        raise ProblemError(f"{self!r} has values only within a problem, which gives its parameters theirs.")

    @property
    def family(self) -> str:
        return self.kind.__name__

    @property
    def parameters(self) -> str:
        return ", ".join(
            f"{k} {v:.6g}" if isinstance(v, Real) else f"{k} {v}" for k, v in self.stated.items()
        )

    def __repr__(self) -> str:
        return self._with_size(f"{self.family}({', '.join(f'{k}={v!r}' for k, v in self.stated.items())})")


class Named(Distribution):
    """One of morbdo's own distributions, which can be fitted to measurements."""

    #: Whether the variable is positive. These are also the families whose shape follows std / mean.
    positive: ClassVar[bool] = False

    @classmethod
    def fit(
        cls,
        data: Any,
        column: str | None = None,
        *,
        size: int | None = None,
        encoding: str | None = None,
        predictive: bool = False,
    ) -> Self | Predictive:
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
        predictive
            For `Normal` and `LogNormal`: widen the distribution by what so few values leave unknown of its
            mean and deviation, as in annex D of EN 1990.
        """
        # A user's subclass is fitted as the family that it derives from.
        family = next(kind.__name__ for kind in cls.__mro__ if kind.__module__ == __name__)
        if checks.flag(predictive, "predictive") and family not in fitting.PREDICTIVE:
            raise ProblemError(f"predictive=True is for Normal and LogNormal. Fit a {family} without it.")
        values = fitting.measurements(data, column, encoding, family)
        best = fitting.maximum_likelihood(family, values, cls.positive)
        parameters = best.support() if issubclass(cls, Uniform) else (best.mean(), best.std())
        variable = cls(*map(float, parameters), size=size)  # type: ignore[call-arg]
        for each in (variable, *variable.elements):
            object.__setattr__(each, "fitted_to", len(values))
        subject = f"{family}(mean={best.mean():.5g}, std={best.std():.4g})"
        warn(*fitting.remarks(subject, values, best, None if predictive else family))
        return Predictive(variable, values) if predictive else variable

    def _as_text(self, parameters: str) -> str:
        fit = f" fitted to {self.fitted_to:,} values" if self.fitted_to else ""
        return self._with_size(f"{type(self).__name__}({parameters})") + fit


@dataclass(frozen=True, init=False, repr=False)
class Family(Named):
    """A distribution stated by the mean and the deviation of the variable itself.

    With `size`, or with arrays as parameters, it is an array of independent variables. A parameter may be the
    name of a variable, of a catalogue's column or of a quantity that is not slow.
    """

    mean: float
    std: float

    def __new__(cls, *values: Any, **named: Any) -> Any:
        stated = dict(zip(("mean", "std"), values, strict=False)) | named
        if any(isinstance(stated.get(key), str) for key in ("mean", "std", "cov")):
            return Conditional(cls, **stated)
        return super().__new__(cls)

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
    def std(self) -> float | str | None: ...
    @property
    def cov(self) -> float | str | None: ...
    @property
    def parents(self) -> tuple[str, ...]: ...
