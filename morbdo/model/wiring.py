"""From what the user states to the functions of the graph, and to the responses that are read off it."""

from collections.abc import Mapping
from typing import Any

from morbdo import checks
from morbdo.errors import ProblemError
from morbdo.model.elements import split_element
from morbdo.model.function import Function
from morbdo.model.responses import Constraint, Maximize, Response
from morbdo.model.statistics import Quantile, Statistic, check_source


def statistic_of(objective: Any) -> Statistic | None:
    """The `Quantile`, `Mean` or `Std` that an objective is, maximised or not."""
    source = objective.source if isinstance(objective, Maximize) else objective
    return source if isinstance(source, Statistic) else None


class Wiring:
    """Gives every function's value a name, and resolves the names that objectives and constraints use.

    Attributes
    ----------
    constraints, objectives
        One response for each as stated, an array or not.
    """

    def __init__(
        self,
        variables: list[str],
        quantities: Mapping[Any, Any],
        objectives: Mapping[str, Any],
        constraints: Mapping[str, Any],
    ) -> None:
        self._known = dict.fromkeys(variables)
        self._sources: dict[tuple[str, ...], Any] = {}
        for key, function in quantities.items():
            self._add_quantity(key if isinstance(key, tuple) else (key,), function)
        self.objectives = [self._objective(name, stated) for name, stated in objectives.items()]
        self.constraints = [self._constraint(name, stated) for name, stated in constraints.items()]
        self.functions = [
            Function.wire(", ".join(outputs), source, outputs, variables, self._known)
            for outputs, source in self._sources.items()
        ]
        for function in self.functions:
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
        """A statistic's response is its source, negated where the lower tail matters."""
        statistic = statistic_of(stated)
        if statistic is None:
            negated = isinstance(stated, Maximize)
            value = self._value(name, stated.source if negated else stated, "objective")
            self._known.update({name: None} if value == name else {})
        else:
            negated = isinstance(statistic, Quantile) and statistic.side < 0
            value = self._value(name, statistic.source, "objective")
        return Response(name, value, None, 0.0) if negated else Response(name, value, 0.0, None)

    def _constraint(self, name: str, stated: Any) -> Response:
        if isinstance(stated, Statistic):
            check_source(stated, f"The constraint {name!r}")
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

    def _value(self, name: str, source: Any, kind: str) -> str:
        """The name under which the graph holds a response's value."""
        if isinstance(source, str):
            self._check_known(source, f"The {kind} {name!r}")
            return source
        value = f"{name} ({kind})" if name in self._known or (name,) in self._sources else name
        self._sources[(value,)] = source
        return value

    def _check_known(self, name: str, user: str) -> None:
        if name not in self._known and split_element(name)[0] not in self._known:
            raise ProblemError(
                f"{user} refers to {name!r}, which is neither a variable nor a quantity. "
                + checks.suggestion(name, self._known)
            )
