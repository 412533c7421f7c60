"""Objectives that allow for scatter: `Quantile`, `Mean` and `Std`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.errors import ProblemError

Source = Callable[..., Any] | str
Estimate = tuple[float, float, float]  #: a value, and the ends of its 95 % confidence interval

_Z_95 = float(special.ndtri(0.975))
_RAREST = 1e-15  # the smallest tail that a level can state, since 1 less anything smaller is 1


def check_source(source: Any, owner: str) -> None:
    """Refuse anything but a function or a name."""
    if isinstance(source, Statistic):
        raise ProblemError(
            f"{owner} cannot take a {type(source).__name__}, which is an objective. To limit a quantity with "
            "some probability, give a Constraint on the quantity itself its own pf=."
        )
    if not (callable(source) or isinstance(source, str)):
        raise ProblemError(f"{owner} takes a function or the name of a quantity, not {source!r}.")


@dataclass(frozen=True)
class Statistic(ABC):
    """A figure of the distribution that a function or a named quantity has at a design."""

    source: Source

    def __post_init__(self) -> None:
        check_source(self.source, type(self).__name__)

    @property
    @abstractmethod
    def label(self) -> str:
        """The figure in a few words."""

    @abstractmethod
    def of_samples(self, values: Floats) -> Estimate:
        """The figure from independent samples of the source."""


@dataclass(frozen=True)
class Quantile(Statistic):
    """The value that `source` stays below with the probability `level`.

    ``Quantile("tip", 0.95)`` is a deflection that one structure in twenty exceeds. To raise a low value, as
    of a strength, state ``Maximize(Quantile("strength", 0.05))``.
    """

    level: float

    def __post_init__(self) -> None:
        super().__post_init__()
        level = checks.number(self.level, "The level of Quantile")
        if not _RAREST <= level <= 1 - _RAREST:
            meant = f" For {level:g} %, give {level / 100:g}." * (1 < level < 100)
            raise ProblemError(
                f"The level of Quantile is a probability between 0 and 1, not {level:g}.{meant}"
            )

    @property
    def beta(self) -> float:
        """How far the level lies from the median, in standard normal deviations."""
        return abs(float(special.ndtri(self.level)))

    @property
    def side(self) -> float:
        """1 for the upper tail, −1 for the lower."""
        return 1.0 if self.level >= 0.5 else -1.0

    @property
    def label(self) -> str:
        return f"{100 * self.level:.10g} % quantile"

    def of_samples(self, values: Floats) -> Estimate:
        """The interval is that of the order statistics, and has no end where the samples run out."""
        margin = _Z_95 * np.sqrt(self.level * (1 - self.level) / len(values)) + 1 / len(values)
        levels = self.level + np.array([0, -margin, margin])
        found = np.quantile(values, np.clip(levels, 0, 1))
        value, low, high = np.where(levels < 0, -np.inf, np.where(levels > 1, np.inf, found)).tolist()
        return value, low, high


@dataclass(frozen=True)
class Moments(Statistic):
    """A weighted sum of the mean and the standard deviation."""

    @property
    @abstractmethod
    def weights(self) -> tuple[float, float]:
        """Of the mean, and of the standard deviation."""

    def of_samples(self, values: Floats) -> Estimate:
        """The interval is that of the delta method."""
        (of_mean, of_std), mean, std = self.weights, float(values.mean()), float(values.std(ddof=1))
        influence = of_mean * values + of_std * (values - mean) ** 2 / (2 * std or 1.0)
        value, margin = of_mean * mean + of_std * std, float(_Z_95 * influence.std() / np.sqrt(len(values)))
        return value, value - margin, value + margin


@dataclass(frozen=True)
class Mean(Moments):
    """The mean of `source`, `plus` so many standard deviations. To maximise, take a negative `plus`."""

    plus: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number(self.plus, "plus of Mean")

    @property
    def weights(self) -> tuple[float, float]:
        return 1.0, float(self.plus)

    @property
    def label(self) -> str:
        return f"mean {'+' if self.plus > 0 else '−'} {abs(self.plus):g} std" if self.plus else "mean"


@dataclass(frozen=True)
class Std(Moments):
    """The standard deviation of `source`."""

    @property
    def weights(self) -> tuple[float, float]:
        return 0.0, 1.0

    @property
    def label(self) -> str:
        return "std"
