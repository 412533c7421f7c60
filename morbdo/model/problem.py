"""`ReliabilityProblem`: everything that the user states, checked once."""

from collections.abc import Callable, Mapping
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Bools, Floats
from morbdo.errors import ProblemError
from morbdo.model.design import Design
from morbdo.model.distributions import Distribution, SciPyDistribution
from morbdo.model.function import Function
from morbdo.model.graph import Graph
from morbdo.model.responses import Constraint, Maximize, Response, Source
from morbdo.model.space import Space


class ReliabilityProblem:
    """A design problem under uncertainty.

    Functions take the variables, quantities and objectives that they need as arguments of the same
    name. They receive 1-D arrays, one entry a point; one written for scalars is called point by point.

    Parameters
    ----------
    variables
        Name → `Design`, a distribution (morbdo's, or a continuous one from `scipy.stats`) or a number.
    objectives
        Name → a function or a quantity's name, minimised at the means; or `Maximize` of either.
    constraints
        Name → a function that is safe where it is at most zero, or a `Constraint`.
    quantities
        Name → function, or a tuple of names → one function that returns them all as a tuple or a dict.
        Quantities that read each other in a cycle are solved as a coupled system at every point.
    correlation
        Pair of names → Pearson correlation between the variables themselves.
    guesses
        Coupled quantity → the value at which its solution starts; 1 where not given.
    precision
        Relative precision of the model's outputs, such as 1e-6 for seven printed digits. It sets
        finite-difference steps and tolerances, and is measured where not given.
    units
        Name → unit, for tables and plots.
    """

    def __init__(
        self,
        variables: Mapping[str, Any],
        objectives: Mapping[str, Source | Maximize],
        constraints: Mapping[str, Source | Constraint] | None = None,
        *,
        quantities: Mapping[Any, Callable[..., Any]] | None = None,
        correlation: Mapping[tuple[str, str], float] | None = None,
        guesses: Mapping[str, float] | None = None,
        precision: float | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self.variables = _named(variables, "variables", "{'d': morbdo.Design(20, 80)}")
        self.objectives = _named(objectives, "objectives", "{'volume': function}")
        self.constraints = _named(constraints, "constraints", "{'yielding': function}")
        self.quantities = _named(quantities, "quantities", "{'stress': function}", tuples=True)
        self.correlation = _named(correlation, "correlation", "{('P', 'M'): 0.5}", tuples=True)
        self.guesses = _named(guesses, "guesses", "{'y': 1.0}")
        self.units = _named(units, "units", "{'d': 'mm'}")
        self.precision = None if precision is None else checks.positive(precision, "precision")
        if self.precision is not None and self.precision > 0.01:
            raise ProblemError(
                f"precision is relative, like 1e-6 for seven digits; {precision} is too coarse."
            )

        stated = {name: _variable(name, value) for name, value in self.variables.items()}
        self.constants = {name: value for name, value in stated.items() if isinstance(value, float)}
        self.space = Space({n: v for n, v in stated.items() if not isinstance(v, float)}, self.correlation)
        if not self.objectives:
            raise ProblemError("A problem needs at least one objective.")
        self.maximized = tuple(isinstance(stated, Maximize) for stated in self.objectives.values())

        #: The constraints, then the objectives.
        self.responses, functions = self._wire()
        self.graph = Graph(functions, self.responses, self.space.names)
        #: responses × axes of u: whether the response depends on the axis.
        self.axes: Bools = self.graph.reads[:, self.space.random_columns] @ self.space.reach
        self._check_labels()

    def _wire(self) -> tuple[list[Response], list[Function]]:
        sources: dict[tuple[str, ...], Any] = {}
        known = list(self.variables)
        for key, function in self.quantities.items():
            names = key if isinstance(key, tuple) else (key,)
            for name in names:
                if name in known:
                    raise ProblemError(f"{name!r} names two variables or quantities. Rename one.")
                known.append(name)
            sources[names] = function

        def value(name: str, source: Any, kind: str) -> str:
            """The name under which the graph holds a response's value."""
            if not isinstance(source, str):
                taken = name in known or (name,) in sources
                sources[(f"{name} ({kind})" if taken else name,)] = source
                return next(reversed(sources))[0]
            if source not in known:
                raise ProblemError(
                    f"The {kind} {name!r} refers to {source!r}, which is neither a variable nor a quantity. "
                    + checks.suggestion(source, known)
                )
            return source

        objectives, constraints = [], []
        for name, stated in self.objectives.items():
            if isinstance(stated, Maximize):
                objectives.append(Response(name, value(name, stated.source, "objective"), None, 0.0))
            else:
                objectives.append(Response(name, value(name, stated, "objective"), 0.0, None))
            known += [name] * (objectives[-1].value == name)
        for name, stated in self.constraints.items():
            source, upper, lower = (
                (stated.source, stated.upper, stated.lower)
                if isinstance(stated, Constraint)
                else (stated, 0, None)
            )
            constraints.append(Response(name, value(name, source, "constraint"), upper, lower))

        names_known, variables = dict.fromkeys(known), list(self.variables)
        functions = [
            Function.wire(", ".join(outputs), source, outputs, variables, names_known)
            for outputs, source in sources.items()
        ]
        for function in functions:
            if function.name in self.objectives and function.name in function.inputs:
                raise ProblemError(
                    f"The objective {function.name!r} takes itself as an argument. Rename one."
                )
        return constraints + objectives, functions

    def _check_labels(self) -> None:
        coupled = [name for block in self.graph.blocks if block.coupled for name in block.outputs]
        for name, guess in self.guesses.items():
            if name not in coupled:
                hint = (
                    checks.suggestion(name, coupled)
                    if coupled
                    else "No quantities read each other in a cycle."
                )
                raise ProblemError(f"guesses names {name!r}, which is not a coupled quantity. {hint}")
            checks.number(guess, f"The guess for {name!r}")
        outputs = [name for function in self.graph.functions for name in function.outputs]
        names = [*self.variables, *self.objectives, *self.constraints, *outputs]
        for name, unit in self.units.items():
            if name not in names:
                raise ProblemError(
                    f"units names {name!r}, which the problem lacks. {checks.suggestion(name, names)}"
                )
            if not isinstance(unit, str):
                raise ProblemError(f"The unit of {name!r} must be text, not {unit!r}.")

    def targets(self, beta: float) -> Floats:
        """Each constraint's target in a run at `beta`: zero for one that is taken at the means."""
        own = [getattr(stated, "beta", None) for stated in self.constraints.values()]
        targets = np.array([beta if value is None else value for value in own], dtype=float)
        return targets * self.axes[: len(own)].any(axis=1) * (beta > 0)

    def __reduce__(self) -> tuple[Any, ...]:
        mappings = ("variables", "objectives", "constraints", "quantities", "correlation", "guesses", "units")
        return _restate, ({name: dict(getattr(self, name)) for name in mappings}, self.precision)

    def __repr__(self) -> str:
        parameters = [name for name in self.space.random_names if name not in self.space.designs]
        parts = {
            "design": self.space.design_names,
            "random": parameters,
            "objectives": self.objectives,
            "constraints": self.constraints,
        }
        shown = "; ".join(f"{kind}: {', '.join(names)}" for kind, names in parts.items() if names)
        return f"<ReliabilityProblem {shown}>"


def _restate(mappings: dict[str, Any], precision: float | None) -> ReliabilityProblem:
    return ReliabilityProblem(**mappings, precision=precision)


def _named(mapping: Any, what: str, example: str, tuples: bool = False) -> Mapping[Any, Any]:
    """A read-only copy of one of the problem's mappings."""
    if mapping is None:
        mapping = {}
    if not isinstance(mapping, Mapping):
        raise ProblemError(f"{what} must be a dict such as {example}, not {type(mapping).__name__}.")
    for key in mapping:
        names = key if tuples and isinstance(key, tuple) and key else (key,)
        if not all(isinstance(name, str) and name.strip() for name in names):
            raise ProblemError(f"The keys of {what} are names, as in {example}; {key!r} is not one.")
    return MappingProxyType(dict(mapping))


def _variable(name: str, value: Any) -> Design | Distribution | float:
    if isinstance(value, Design | Distribution):
        return value
    if SciPyDistribution.accepts(value):
        return SciPyDistribution(value, name)
    if isinstance(value, Real):
        return checks.number(value, f"The constant {name!r}")
    raise ProblemError(
        f"Variable {name!r} must be a Design(lower, upper), a distribution such as Normal(mean, std), "
        f"or a number, not {value!r}."
    )
