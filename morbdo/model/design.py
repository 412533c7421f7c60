"""Design variables: what the optimiser sets."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.model.distributions import Family, Normal
from morbdo.model.elements import Elementwise, spread


@dataclass(frozen=True, init=False, repr=False)
class Design(Elementwise):
    """A design variable, or an array of them.

    Parameters
    ----------
    lower, upper
        Bounds; for a random design variable, on its mean. They may be left out with `choices`.
    std, cov
        A constant standard deviation or coefficient of variation. With either the variable is random
        and the optimiser sets its mean.
    distribution
        The family of a random design variable: `Normal`, `LogNormal`, `Gumbel`, `Weibull` or `Gamma`.
    start
        Where the search begins.
    integer
        Allow whole numbers only.
    choices
        Allow these values only, such as the thicknesses in stock.
    size
        The length of an array. The bounds, `std`, `cov` and `start` may each be an array too.
    """

    lower: float
    upper: float
    std: float | None
    cov: float | None
    distribution: type[Family]
    start: float | None
    integer: bool
    choices: tuple[float, ...] | None
    #: Whether neighbouring values are alike. The row numbers of a catalogue are not.
    ordered: ClassVar[bool] = True

    def __init__(
        self,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        std: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        distribution: type[Family] = Normal,
        start: ArrayLike | None = None,
        integer: bool = False,
        choices: Iterable[float] | None = None,
        size: int | None = None,
    ) -> None:
        integer = checks.flag(integer, "integer")
        allowed = None if choices is None else _choices(choices, integer)
        one = functools.partial(Design, distribution=distribution, integer=integer, choices=allowed)
        parameters = {"lower": lower, "upper": upper, "std": std, "cov": cov, "start": start}
        if elements := spread("Design", size, parameters, one):
            self._gather(elements, _FIELDS)
            return
        low, high = _bounds(lower, upper, integer, allowed)
        if start is not None and not low <= checks.number(start, "start") <= high:
            raise ProblemError(f"start={start!s} lies outside the bounds, {low:g} to {high:g}.")
        values = (low, high, *_scatter(std, cov, distribution, low), distribution, start, integer, allowed)
        for name, value in zip(_FIELDS, values, strict=True):
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return self._with_size(f"Design({', '.join(f'{name}={getattr(self, name)!r}' for name in _FIELDS)})")

    @property
    def random(self) -> bool:
        """Whether the variable scatters about the designed value."""
        return self.std is not None or self.cov is not None

    @property
    def discrete(self) -> bool:
        """Whether only separate values are allowed."""
        return self.integer or self.choices is not None

    def snap(self, values: Floats) -> Floats:
        """The allowed values nearest to `values`."""
        if self.choices is not None:
            choices = np.array(self.choices)
            return choices[np.searchsorted((choices[1:] + choices[:-1]) / 2, values)]
        return np.clip(np.round(values) if self.integer else values, self.lower, self.upper)

    def beside(self, value: float) -> list[float]:
        """The allowed values of a discrete variable that are next to `value`."""
        if self.choices is None:
            return [v for v in (value - 1, value + 1) if self.lower <= v <= self.upper]
        return [c for c in self.choices if c < value][-1:] + [c for c in self.choices if c > value][:1]

    def spread(self, fractions: Floats) -> Floats:
        """Map [0, 1) onto the allowed values, each with an equal share."""
        if self.choices is not None:
            return np.array(self.choices)[(fractions * len(self.choices)).astype(int)]
        values = self.lower + fractions * (self.upper - self.lower + self.integer)
        return np.floor(values) if self.integer else values


_FIELDS = tuple(field.name for field in fields(Design))


def _choices(choices: Iterable[float], integer: bool) -> tuple[float, ...]:
    if integer:
        raise ProblemError("Give integer=True or choices, not both.")
    if isinstance(choices, str) or not isinstance(choices, Iterable):
        raise ProblemError(f"choices must be a list of numbers, not {choices!r}.")
    values = tuple(sorted({checks.number(choice, "Each of choices") for choice in choices}))
    if len(values) < 2:
        raise ProblemError("choices needs two different values or more. Give a constant as a plain number.")
    return values


def _bounds(lower: Any, upper: Any, integer: bool, choices: tuple[float, ...] | None) -> tuple[float, float]:
    if choices is not None:
        lower, upper = choices[0] if lower is None else lower, choices[-1] if upper is None else upper
    lower = checks.number(lower, "The lower bound of Design")
    upper = checks.number(upper, "The upper bound of Design")
    shown = f"Design({lower:g}, {upper:g})"
    if lower > upper:
        raise ProblemError(f"The bounds of {shown} are reversed: give the lower bound, then the upper.")
    if choices is not None:
        if choices[0] < lower or choices[-1] > upper:
            raise ProblemError(f"{shown} has choices outside its bounds. With choices, leave the bounds out.")
        return choices[0], choices[-1]
    if integer:
        lower, upper = float(math.ceil(lower)), float(math.floor(upper))
    if lower >= upper:
        raise ProblemError(
            f"The bounds of {shown} leave nothing to choose. Widen them, or give a fixed value as a plain "
            "number (or as a distribution, if it is random)."
        )
    return lower, upper


def _scatter(std: Any, cov: Any, family: type[Family], lower: float) -> tuple[float | None, float | None]:
    if not (isinstance(family, type) and issubclass(family, Family)):
        raise ProblemError(
            f"distribution must be one of the classes Normal, LogNormal, Gumbel, Weibull and Gamma, "
            f"not {family!r}. For example: Design(1, 5, cov=0.1, distribution=morbdo.LogNormal)."
        )
    if std is not None and cov is not None:
        raise ProblemError("Give a Design std or cov, not both.")
    for what, value in (("standard deviation (std)", std), ("coefficient of variation (cov)", cov)):
        if value is not None and checks.number(value, f"The {what} of Design") < 0:
            raise ProblemError(f"The {what} of Design cannot be negative: {value}.")
    if std is None and cov is None and family is not Normal:
        raise ProblemError(f"A {family.__name__} Design needs std or cov.")
    if family.positive and lower <= 0:
        raise ProblemError(f"A {family.__name__} variable is positive: raise its lower bound above zero.")
    return (float(std) if std else None), (float(cov) if cov else None)
