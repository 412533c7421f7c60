"""Objectives and constraints: how they are stated, and how each becomes a response to keep low."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, InitVar, dataclass, replace
from itertools import count
from numbers import Real
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.elements import as_numbers, is_array, split_element
from morbdo.errors import ProblemError
from morbdo.problem.function import Function
from morbdo.problem.statistics import Risk, Source, Statistic, check_source
from morbdo.problem.systems import Gate, Parallel

Limit = float | tuple[float, ...] | str | None  #: a number, an array, a name, or no limit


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
    """The argument `name` of a `Constraint`, checked, with an array as a tuple."""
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
    """Refuse numeric limits unless lower < upper for every element."""
    if is_array(lower) and is_array(upper) and len(lower) != len(upper):
        raise ProblemError(
            f"The sizes in a Constraint do not match: lower has {len(lower):,}, upper {len(upper):,}."
        )
    lower, upper = np.broadcast_arrays(lower, upper)
    for i in np.flatnonzero(lower >= upper)[:1]:
        low, high = lower.flat[i], upper.flat[i]
        where = f" at element {i}" if lower.ndim else ""
        advice = " For an equality, give equals=." if low == high else ""
        raise ProblemError(
            f"A Constraint with lower={low} and upper={high}{where} leaves no safe range: lower must be "
            f"below upper.{advice}"
        )


@dataclass(frozen=True)
class Response:
    """A number to keep low: a constraint's limit state function g, or an objective to minimise.

    It is max(value − upper, lower − value), over the limits that there are. So an objective has upper = 0
    if it is minimised, and lower = 0 if it is maximised. An equality's is value − upper, and must be zero.
    """

    name: str
    value: str | float  #: the name of a variable or of a function's output, or of one element; or a number
    upper: Limit
    lower: Limit
    equality: bool = False
    beta: float | None = None  #: its own target, if it does not take the run's
    #: Of a system, over the wiring's `parts`. Its margin takes the place of the value.
    gate: Gate | None = None
    terms: tuple[int, ...] = ()  #: the `parts` that the formula of a `Risk` reads

    def element(self, name: str) -> "Response":
        """The response for one element of an array, which differs only in its name."""
        return replace(self, name=name)


class Wiring:
    """The user's functions and the responses, joined by names but not yet sized.

    A quantity has its own name. A function that is stated as an objective or a constraint gets that name, or
    ``name (objective)`` or ``name (constraint)`` if it is taken. Other functions may read the quantities, and
    any such objective that has its own name and is not a statistic.

    Attributes
    ----------
    constraints, objectives
        One response for each as it was stated, an array or not.
    parts
        Further responses, which only serve those: the members of systems, and the terms of risks.
    functions
        Those of the quantities, then of the objectives, then of the constraints.
    """

    def __init__(
        self,
        variables: list[str],
        quantities: Mapping[Any, Any],
        objectives: Mapping[str, Any],
        constraints: Mapping[str, Any],
        unreadable: Mapping[str, str],
    ) -> None:
        self._known, self._unreadable = dict.fromkeys(variables), unreadable
        self._sources: dict[tuple[str, ...], Any] = {}
        self.parts: list[Response] = []
        for key, function in quantities.items():
            self._add_quantity(key if isinstance(key, tuple) else (key,), function)
        self.objectives = [self._objective(name, stated) for name, stated in objectives.items()]
        self.constraints = [self._constraint(name, stated) for name, stated in constraints.items()]
        for name, risk in objectives.items():
            for event in risk.events if isinstance(risk, Risk) else ():
                if (
                    event is not None
                    and split_element(str(event))[0] not in constraints
                    and event not in constraints
                ):
                    raise ProblemError(
                        f"The objective {name!r} names {event!r}, which is no constraint. "
                        + checks.suggestion(event, constraints)
                    )
        # An argument with a default must not take that in place of a column that cannot be read.
        names = {**self._known, **unreadable}
        self.functions = [
            Function.wire(", ".join(outputs), source, outputs, variables, names)
            for outputs, source in self._sources.items()
        ]
        for function in self.functions:
            for name in function.inputs:
                self._check_known(name, repr(function.name))
            if function.name in objectives and function.name in function.inputs:
                raise ProblemError(
                    f"The objective {function.name!r} takes itself as an argument. Rename one."
                )

    def _add_quantity(self, names: tuple[str, ...], function: Any) -> None:
        for name in names:
            if name in self._known:
                raise ProblemError(f"{name!r} names two variables or quantities. Rename one.")
            self._known[name] = None
        self._sources[names] = function

    def _objective(self, name: str, stated: Any) -> Response:
        """The response of an objective. A statistic's is its source, negated if the lower tail matters."""
        statistic = statistic_of(stated)
        if isinstance(stated, Risk):
            terms = tuple(self._part(name, "term", *numbered) for numbered in enumerate(stated.terms, 1))
            return Response(name, self.parts[terms[0]].value if terms else 0.0, 0.0, None, terms=terms)
        if statistic is None:
            negated = isinstance(stated, Maximize)
            value = self._value(name, stated.source if negated else stated, "objective")
            if value == name:
                self._known[name] = None
        else:
            negated = statistic.lower_tail
            value = self._value(name, statistic.source, "objective")
        return Response(name, value, None, 0.0) if negated else Response(name, value, 0.0, None)

    def _constraint(self, name: str, stated: Any) -> Response:
        """The response of a constraint. Without limits, it is safe where its source is at most zero."""
        if isinstance(stated, Statistic | Risk):
            check_source(stated, f"The constraint {name!r}")
        if isinstance(stated, Parallel):
            return Response(name, 0.0, 0.0, None, beta=stated.beta, gate=self._gate(name, stated, count(1)))
        if not isinstance(stated, Constraint):
            return Response(name, self._value(name, stated, "constraint"), 0.0, None)
        value = self._value(name, stated.source, "constraint")
        for limit in (stated.upper, stated.lower, stated.equals):
            if isinstance(limit, str):
                self._check_known(limit, f"The limit of the constraint {name!r}")
        if stated.equals is not None:
            return Response(name, value, stated.equals, None, equality=True, beta=0.0)
        upper = 0.0 if stated.upper is None and stated.lower is None else stated.upper
        return Response(name, value, upper, stated.lower, beta=stated.beta)

    def _gate(self, name: str, system: Parallel, numbers: Iterator[int]) -> Gate:
        """The members take the next `numbers`, in the order in which they are stated."""
        leaves, gates = [], []
        for member in system.members:
            if isinstance(member, Parallel):
                gates.append(self._gate(name, member, numbers))
            else:
                leaves.append(self._part(name, "member", next(numbers), member))
        return Gate(tuple(leaves), tuple(gates), system.failures)

    def _part(self, owner: str, kind: str, number: int, stated: Any) -> int:
        """Add to the `parts`, and return the place. A function that is stated twice is still run once."""
        if kind == "term" and isinstance(stated, Real):
            self.parts.append(Response(f"{float(stated):g}", float(stated), 0.0, None))
            return len(self.parts) - 1
        limited = stated if isinstance(stated, Constraint) else None
        source = limited.source if limited else stated
        check_source(source, f"A {kind} of {owner!r}")
        name = source if isinstance(source, str) else str(getattr(source, "__name__", ""))
        if not isinstance(source, str):
            known = (key[0] for key, other in self._sources.items() if other is source and len(key) == 1)
            source = next(known, None) or self._value(f"{owner} ({kind} {number})", source, kind)
            taken = any(part.name == name and part.value != source for part in self.parts)
            name = name if name.isidentifier() and not taken else source
        limits: dict[str, Any] = {"upper": limited.upper, "lower": limited.lower} if limited else {}
        for limit in (source, *limits.values()):
            if isinstance(limit, str) and (limit,) not in self._sources:
                self._check_known(limit, f"A {kind} of {owner!r}")
        upper, lower = limits.get("upper"), limits.get("lower")
        self.parts.append(Response(name, source, 0.0 if upper is None and lower is None else upper, lower))
        return len(self.parts) - 1

    def _value(self, name: str, source: Any, kind: str) -> str:
        """The name of a response's value. A `source` that is a function is entered under that name."""
        if isinstance(source, str):
            self._check_known(source, f"The {kind} {name!r}")
            return source
        value = f"{name} ({kind})" if name in self._known or (name,) in self._sources else name
        self._sources[(value,)] = source
        return value

    def _check_known(self, name: str, user: str) -> None:
        stem = split_element(name)[0]
        if name in self._known or stem in self._known:
            return
        if stem in self._unreadable:
            raise ProblemError(f"{user} reads {self._unreadable[stem]}")
        raise ProblemError(
            f"{user} refers to {name!r}, which is neither a variable nor a quantity. "
            + checks.suggestion(name, self._known)
        )


def statistic_of(objective: Any) -> Statistic | None:
    """The `Quantile`, `Mean` or `Std` that an objective is, maximised or not."""
    source = objective.source if isinstance(objective, Maximize) else objective
    return source if isinstance(source, Statistic) else None
