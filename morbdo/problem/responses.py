"""How an objective or a constraint is stated."""

from dataclasses import KW_ONLY, InitVar, dataclass
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.elements import as_numbers, is_array
from morbdo.errors import ProblemError
from morbdo.problem.statistics import Source, Statistic, check_source

Limit = float | tuple[float, ...] | str | None


@dataclass(frozen=True)
class Maximize:
    """An objective to make large: a function, a quantity's name, or a `Quantile`, `Mean` or `Std` of either.

    It is reported with its own sign.
    """

    source: Source | Statistic

    def __post_init__(self) -> None:
        if not isinstance(self.source, Statistic):
            check_source(self.source, "Maximize")


@dataclass(frozen=True)
class Constraint:
    """A limit on a function or a named quantity. Each element of an array is a constraint of its own.

    Parameters
    ----------
    source
        A function, or the name of a quantity or variable.
    upper, lower
        The limits, either or both: a number, an array, or the name of a variable or quantity. With neither,
        the source is safe where it is at most zero.
    equals
        In place of limits: what the source must equal at the means, whatever the β.
    beta, pf
        This constraint's own target, in place of the run's. ``beta=0`` makes it deterministic.
    """

    source: Source
    _: KW_ONLY
    upper: Any = None
    lower: Any = None
    beta: float | None = None
    pf: InitVar[float | None] = None
    equals: Any = None

    def __post_init__(self, pf: float | None) -> None:
        check_source(self.source, "Constraint")
        for name in ("upper", "lower", "equals"):
            object.__setattr__(self, name, _limit(getattr(self, name), name))
        object.__setattr__(self, "beta", checks.target(self.beta, pf))
        if self.equals is not None and (self.upper is not None or self.lower is not None):
            raise ProblemError("Give a Constraint equals, or upper and lower limits, not both.")
        if self.equals is not None and self.beta:
            raise ProblemError(
                "An equality holds at the means, and cannot hold with any probability once its variables "
                "scatter. Leave out beta and pf, or give a band with lower= and upper=."
            )
        if not any(isinstance(limit, str | None) for limit in (self.lower, self.upper)):
            _check_range(self.lower, self.upper)


def _limit(limit: Any, name: str) -> Limit:
    what = "equals of a Constraint" if name == "equals" else f"The {name} limit of a Constraint"
    if limit is None or isinstance(limit, str):
        return limit
    if is_array(limit):
        return as_numbers(limit, what)
    if callable(limit) or (hasattr(limit, "std") and not hasattr(limit, "shape")):
        raise ProblemError(
            f"{what} is a number, an array or a name. Declare {limit!r:.60} among the variables or "
            "quantities, and give its name."
        )
    checks.number(limit, what)
    return limit


def _check_range(lower: Any, upper: Any) -> None:
    if is_array(lower) and is_array(upper) and len(lower) != len(upper):
        raise ProblemError(
            f"The sizes in a Constraint do not match: lower has {len(lower):,}, upper {len(upper):,}."
        )
    lower, upper = np.broadcast_arrays(lower, upper)
    for i in np.flatnonzero(lower >= upper)[:1]:
        low, high = lower.flat[i], upper.flat[i]
        raise ProblemError(
            f"A Constraint with lower={low} and upper={high}{f' at element {i}' * lower.ndim} leaves no safe "
            f"range: lower must be below upper.{' For an equality, give equals=.' * bool(low == high)}"
        )


@dataclass(frozen=True)
class Response:
    """A value of the function graph turned into something to keep low: g, or an objective to minimise.

    That is the greater of value − upper and lower − value. An equality's is value − upper, and must be zero.
    """

    name: str
    value: str  #: the name of a variable or of a function's output, or of one element of those
    upper: Limit
    lower: Limit
    equality: bool = False
    beta: float | None = None  #: its own target

    def element(self, name: str) -> "Response":
        """The response for one element of an array, which differs only in its name."""
        return Response(name, self.value, self.upper, self.lower, self.equality, self.beta)
