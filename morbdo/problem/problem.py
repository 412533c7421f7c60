"""`ReliabilityProblem`: everything that the user states, checked once."""

from collections import Counter
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Bools, Floats, Ints
from morbdo.elements import Labels, Size, as_numbers, is_array, split_element
from morbdo.errors import ProblemError
from morbdo.notes import warn
from morbdo.problem.correlation import as_entries, pairs_of
from morbdo.problem.design import Design
from morbdo.problem.graph import Graph
from morbdo.problem.labels import check_counts, checked_labels
from morbdo.problem.parameters import Parameters
from morbdo.problem.responses import Constraint, Maximize, Wiring, statistic_of
from morbdo.problem.space import Space
from morbdo.problem.statistics import Risk, Source, Statistic
from morbdo.problem.systems import Parallel
from morbdo.problem.variables import FIT_ADVICE, Variables, one_by_one

_COARSEST = 0.01  # a relative precision of two digits; a larger value is more likely a count of digits
#: From so many variables on, SLSQP's own work, which grows with their cube, takes minutes.
_LARGE = 200
#: From so many on, its steps are too many for a slow model: several times those of moving asymptotes.
_LARGE_IF_SLOW = 40


class ReliabilityProblem:
    """A design problem under uncertainty.

    Functions take the variables, quantities and objectives that they need as arguments of the same
    name. They receive a batch, with the points along the last axis: ``(points,)`` for a number and
    ``(size, points)`` for an array. One written for a single point is called point by point.

    Parameters
    ----------
    variables
        Name → `Design`, `Catalogue`, a distribution (morbdo's, SciPy's or OpenTURNS's), or a constant number
        or array. A tuple of names → a joint distribution from OpenTURNS.
    objectives
        Name → a function or a quantity's name, minimised at the means; a `Quantile`, `Mean` or `Std` of
        either; `Maximize` of any of these; or a `FailureProbability` or an `ExpectedCost`.
    constraints
        Name → a function that is safe where it is at most zero, a `Constraint`, or a `Parallel` or `Series`
        system. Each element of an array is a constraint of its own.
    quantities
        Name → function, or a tuple of names → one function that returns them all as a tuple or a dict.
        Quantities that read each other in a cycle are solved as a coupled system at every point.
    correlation
        Pair of names → Pearson correlation between the variables themselves. Elements are named ``A[0]``.
        An array's name, or several names → their matrix. Or a data frame such as ``frame.corr()``.
    guesses
        Coupled quantity → the number or array at which its solution starts; 1 where not given.
    precision
        Relative precision of the model's outputs, such as 1e-6 for seven printed digits. It sets
        finite-difference steps and tolerances, and is measured where not given.
    units
        Name → unit, for tables and plots.
    labels
        An array's name → a label for each element, for tables, plots and warnings. A constraint without any
        takes those of the array that it limits.
    """

    def __init__(
        self,
        variables: Mapping[Any, Any],
        objectives: Mapping[str, Source | Statistic | Maximize | Risk],
        constraints: Mapping[str, Source | Constraint | Parallel] | None = None,
        *,
        quantities: Mapping[Any, Callable[..., Any]] | None = None,
        correlation: Any = None,
        guesses: Mapping[str, Any] | None = None,
        precision: float | None = None,
        units: Mapping[str, str] | None = None,
        labels: Mapping[str, Any] | None = None,
    ) -> None:
        self.variables = one_by_one(
            _named(variables, "variables", "{'d': morbdo.Design(20, 80)}", tuples=True)
        )
        self.objectives = _named(objectives, "objectives", "{'volume': function}")
        self.constraints = _named(constraints, "constraints", "{'yielding': function}")
        self.quantities = _named(quantities, "quantities", "{'stress': function}", tuples=True)
        self.guesses = _named(guesses, "guesses", "{'y': 1.0}")
        self.units = _named(units, "units", "{'d': 'mm'}")
        self.precision = None if precision is None else checks.positive(precision, "precision")
        if self.precision is not None and self.precision > _COARSEST:
            raise ProblemError(
                f"precision is relative, like 1e-6 for seven digits; {precision} is too coarse."
            )

        self.inputs = Variables(self.variables)
        random = [name for name, v in self.inputs.scalars.items() if not isinstance(v, Design) or v.random]
        self.correlation = _named(
            as_entries(correlation, random), "correlation", "{('P', 'M'): 0.5}", tuples=True
        )
        if not self.objectives:
            raise ProblemError("A problem needs at least one objective.")
        self.maximized = tuple(isinstance(stated, Maximize) for stated in self.objectives.values())
        #: Per objective: its `Quantile`, `Mean` or `Std`, or None for one that is taken at the means.
        self.statistics = tuple(map(statistic_of, self.objectives.values()))
        #: Per objective: its `FailureProbability` or `ExpectedCost`, or None.
        self.risks = tuple(each if isinstance(each, Risk) else None for each in self.objectives.values())
        names = [*self.variables, *self.inputs.columns]
        unreadable = self.inputs.unreadable
        self._wiring = Wiring(names, self.quantities, self.objectives, self.constraints, unreadable)
        pairs = pairs_of(self.correlation, self.inputs.sizes)
        self.space = Space(self.inputs.scalars, pairs, Parameters(self.inputs, self._wiring.functions))
        #: The problem as the user stated it, which is this one unless it was made by `with_sizes`.
        self.stated = self
        self._lay_out({**self._guessed_sizes(), **self.inputs.sizes})
        self._check_guesses()
        self._check_units()
        self.labels: Labels = MappingProxyType(
            checked_labels(_named(labels, "labels", "{'A': ['top', 'bottom']}"), self._names())
        )
        check_counts(self.labels, {name: self.sizes.get(name) for name in self.variables})
        for name in self.inputs.like_samples():
            warn(
                f"{name!r} is taken as an array of {self.sizes[name]:,} constants, but looks like "
                f"measurements. {FIT_ADVICE} If they are constants, give them as a tuple."
            )

    def _lay_out(self, sizes: Mapping[str, Size]) -> None:
        """Build the graph for arrays of these sizes, and all that is read off it."""
        #: Name → size of the variables and outputs that are known to be arrays.
        self.sizes = {name: size for name, size in sizes.items() if size}
        self.graph = Graph(self.inputs, self._wiring, self.sizes, self.space.transform)
        #: The constraints, any parts, and the objectives, with one for each element of an array.
        self.responses = self.graph.responses
        constraints = self.responses[: self.graph.constraint_count]
        #: (constraints,): whether each is an equality.
        self.equalities: Bools = np.array([response.equality for response in constraints], dtype=bool)
        #: (constraints,): the index of each as it was stated, which the elements of an array share.
        self.groups: Ints = self.graph.stated[: len(constraints)]
        self._betas = np.array([response.beta for response in constraints], dtype=float)
        #: (constraints,): whether each has a target of its own, in place of the run's.
        self.own_targets: Bools = ~np.isnan(self._betas)
        #: (responses, random): whether the response depends on that axis of u.
        self.axes = self.graph.axes

    def with_sizes(self, sizes: Mapping[str, Size]) -> "ReliabilityProblem":
        """The problem that a run works on, once functions have returned outputs of these sizes.

        Its `constraints` and `units` have an entry for each element of an array. A constraint without a unit
        takes that of what it limits.
        """
        sized = object.__new__(ReliabilityProblem)
        vars(sized).update(vars(self))
        sized._lay_out({**self.sizes, **sizes})
        stated = list(self.stated.constraints.items())
        names = [response.name for response in sized.responses[: len(sized.groups)]]
        sized.constraints = MappingProxyType(
            {name: stated[group][1] for name, group in zip(names, sized.groups, strict=True)}
        )
        if len(sized.constraints) < len(names):
            twice = Counter(names).most_common(1)[0][0]
            raise ProblemError(f"{twice!r} names a constraint and an element of another. Rename one.")
        units = dict(self.stated.units)
        for place, response in enumerate(sized.responses[: len(names)]):
            name = stated[sized.groups[place]][0]
            if place in sized.graph.systems:
                units[name] = "β"  # its g is its target less its index
            elif response.value in units:
                units.setdefault(name, units[str(response.value)])
        arrays = {name: split_element(name)[0] for name in (*self.space.names, *names)}
        sized.units = MappingProxyType({**{n: units[a] for n, a in arrays.items() if a in units}, **units})
        return sized

    def _guessed_sizes(self) -> dict[str, int]:
        """Check the guesses' values, and return the sizes of those that are arrays."""
        sizes = {}
        for name, guess in self.guesses.items():
            if is_array(guess):
                sizes[name] = len(as_numbers(guess, f"The guess for {name!r}"))
            else:
                checks.number(guess, f"The guess for {name!r}")
        return sizes

    def _check_guesses(self) -> None:
        coupled = [name for block in self.graph.blocks if block.coupled for name in block.outputs]
        for name in self.guesses:
            if name not in coupled:
                hint = (
                    checks.suggestion(name, coupled)
                    if coupled
                    else "No quantities read each other in a cycle."
                )
                raise ProblemError(f"guesses names {name!r}, which is not a coupled quantity. {hint}")

    def _outputs(self) -> list[str]:
        return [name for function in self.graph.functions for name in function.outputs]

    def _names(self) -> dict[str, None]:
        """All that the user has named, in order."""
        stated = *self.variables, *self.objectives, *self.constraints
        return dict.fromkeys([*stated, *self._outputs(), *self.inputs.columns])

    def element_labels(self) -> dict[str, tuple[str, ...]]:
        """The `labels`, checked against the sizes now known, with those that the constraints take over."""
        firsts, counts = np.unique(self.groups, return_index=True, return_counts=True)[1:]
        sizes: dict[str, Size] = {**self.sizes}
        found = dict(self.labels)
        for name, first, count in zip(self.stated.constraints, firsts, counts, strict=True):
            response = self.responses[first]
            sizes[name] = None if response.name == name else int(count)
            if len(limited := self.labels.get(str(response.value), ())) == sizes[name]:
                found.setdefault(name, limited)
            elif first in self.graph.stated_systems and name in self.labels:
                member = split_element(self.responses[self.graph.systems[first].all_leaves[0]].name)[0]
                raise ProblemError(
                    f"{name!r} is a system, and so one constraint. Label its members, {member!r}."
                )
        check_counts(self.labels, sizes)
        return found

    def _check_units(self) -> None:
        """Refuse a unit for an unknown name. Any element of an output passes: its size is not known yet."""
        unsized = {*self.constraints, *self._outputs()}
        names = self._names() | dict.fromkeys(self.space.names)
        unused = self.inputs.unreadable.keys() - names
        self.units = MappingProxyType({name: unit for name, unit in self.units.items() if name not in unused})
        for name, unit in self.units.items():
            if name not in names and split_element(name)[0] not in unsized:
                raise ProblemError(
                    f"units names {name!r}, which the problem lacks. {checks.suggestion(name, names)}"
                )
            if not isinstance(unit, str):
                raise ProblemError(f"The unit of {name!r} must be text, not {unit!r}.")

    def targets(self, beta: float) -> Floats:
        """Each constraint's target β in a run at `beta`, shape (constraints,).

        Zero means that it is taken at the means. That is so for a constraint that depends on no random
        variable, and for all of them in a deterministic run, whatever their own targets.
        """
        targets = np.where(self.own_targets, self._betas, beta)
        is_random = self.axes[: len(targets)].any(axis=1)
        return np.where(is_random & (beta > 0), targets, 0.0)

    def large(self, pointwise: bool = False) -> bool:
        """Whether there are too many continuous design variables for SLSQP, which takes a step for each.

        That is so sooner if a function is declared `pointwise`, or has been found to be. Moving asymptotes
        cannot follow an equality, so a problem with one is never large.
        """
        slow = pointwise or any(function.declared_pointwise for function in self.graph.functions)
        return (
            self.space.continuous.sum() >= (_LARGE_IF_SLOW if slow else _LARGE) and not self.equalities.any()
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only what the user stated. The cache hashes this recipe too, names included."""
        if self.stated is not self:
            return ReliabilityProblem.with_sizes, (self.stated, self.sizes)
        mappings = ("variables", "objectives", "constraints", "quantities", "correlation", "guesses", "units")
        recipe = {name: dict(getattr(self, name)) for name in mappings}
        # Only where there are any, so that the hash of a problem without labels stays as caches have it.
        return _restate, (recipe | ({"labels": dict(self.labels)} if self.labels else {}), self.precision)

    def __repr__(self) -> str:
        def shown(name: str) -> str:
            return f"{name} ({self.sizes[name]:,})" if name in self.sizes else name

        firsts = {name: self.space.names[first] for name, first in self.inputs.first.items()}
        parts = {
            "design": [shown(name) for name, first in firsts.items() if first in self.space.designs],
            "random": [shown(name) for name, first in firsts.items() if first not in self.space.designs],
            "objectives": self.objectives,
            "constraints": self.stated.constraints,
        }
        listed = "; ".join(f"{kind}: {', '.join(names)}" for kind, names in parts.items() if names)
        return f"<ReliabilityProblem {listed}>"


def _restate(mappings: dict[str, Any], precision: float | None) -> ReliabilityProblem:
    return ReliabilityProblem(**mappings, precision=precision)


def _named(mapping: Any, what: str, example: str, tuples: bool = False) -> Mapping[Any, Any]:
    """A read-only copy of one of the problem's mappings, whose keys are names or perhaps `tuples` of them."""
    if mapping is None:
        mapping = {}
    if not isinstance(mapping, Mapping):
        raise ProblemError(f"{what} must be a dict such as {example}, not {type(mapping).__name__}.")
    for key in mapping:
        names = key if tuples and isinstance(key, tuple) and key else (key,)
        if not all(isinstance(name, str) and name.strip() for name in names):
            raise ProblemError(f"The keys of {what} are names, as in {example}; {key!r} is not one.")
    return MappingProxyType(dict(mapping))
