"""How an objective or a constraint is stated."""

from collections.abc import Callable
from dataclasses import KW_ONLY, InitVar, dataclass
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.errors import ProblemError

Source = Callable[..., Any] | str


def _check_source(source: Any, owner: str) -> None:
    if not (callable(source) or isinstance(source, str)):
        raise ProblemError(f"{owner} takes a function or the name of a quantity, not {source!r}.")


@dataclass(frozen=True)
class Maximize:
    """An objective to make large: a function, or the name of a quantity. It is reported with its own sign."""

    source: Source

    def __post_init__(self) -> None:
        _check_source(self.source, "Maximize")


@dataclass(frozen=True)
class Constraint:
    """A limit on a function or a named quantity.

    Parameters
    ----------
    source
        A function, or the name of a quantity or variable.
    upper, lower
        The limits, either or both. With neither, the source is safe where it is at most zero.
    beta, pf
        This constraint's own target, in place of the run's. ``beta=0`` makes it deterministic.
    """

    source: Source
    _: KW_ONLY
    upper: float | None = None
    lower: float | None = None
    beta: float | None = None
    pf: InitVar[float | None] = None

    def __post_init__(self, pf: float | None) -> None:
        _check_source(self.source, "Constraint")
        for name, limit in (("upper", self.upper), ("lower", self.lower)):
            if isinstance(limit, str):
                raise ProblemError(
                    f"{name}= takes a number. To compare with {limit!r}, make the constraint a function "
                    "that returns the difference, safe where it is at most zero."
                )
            if limit is not None:
                checks.number(limit, f"The {name} limit of a Constraint")
        if self.upper is not None and self.lower is not None and self.lower >= self.upper:
            raise ProblemError(
                f"A Constraint with lower={self.lower} and upper={self.upper} leaves no safe range: "
                "lower must be below upper."
            )
        object.__setattr__(self, "beta", checks.target(self.beta, pf))


@dataclass(frozen=True)
class Response:
    """A value of the function graph turned into something to keep low: g, or an objective to minimise."""

    name: str
    value: str
    upper: float | None
    lower: float | None

    def __call__(self, values: Floats) -> Floats:
        if self.lower is None:
            return values - (self.upper or 0.0)
        if self.upper is None:
            return self.lower - values
        return np.maximum(values - self.upper, self.lower - values)
