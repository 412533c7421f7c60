"""The dependency graph of a problem's functions, and the responses that are read off it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Bools, Ints
from morbdo.elements import MAX_ELEMENTS, Size, element_names, flat_names, size_words, split_element, width
from morbdo.errors import ProblemError
from morbdo.probability.transform import Transform
from morbdo.problem.function import Function
from morbdo.problem.layout import FIXED, POINTS, Layout, Places
from morbdo.problem.responses import Constraint, Maximize, Response
from morbdo.problem.statistics import Statistic, check_source
from morbdo.problem.variables import FIT_ADVICE, Variables

# From what the user states to the functions of the graph, and to the responses that are read off it.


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
            negated = statistic.lower_tail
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


# The dependency graph of a problem's functions, and the responses that are read off it.


MAX_SLOPES = 50_000_000  #: responses times variables; one gradient of them all then takes 400 MB
MAX_COUPLED = 1_000  #: coupled numbers in one block; Newton's method takes a run for each, at every point


@dataclass(frozen=True, eq=False)
class Block:
    """One function, or several that read each other's outputs and so are solved together."""

    functions: tuple[Function, ...]

    @cached_property
    def name(self) -> str:
        return f"the coupling of {', '.join(self.outputs)}" if self.coupled else self.functions[0].name

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return tuple(name for function in self.functions for name in function.outputs)

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        read = dict.fromkeys(name for function in self.functions for name in function.inputs)
        return tuple(name for name in read if name not in self.outputs)

    @cached_property
    def coupled(self) -> bool:
        return any(name in self.outputs for function in self.functions for name in function.inputs)

    @cached_property
    def arrays(self) -> dict[str, int]:
        return {name: size for function in self.functions for name, size in function.arrays.items()}

    @cached_property
    def input_sizes(self) -> tuple[Size, ...]:
        return tuple(map(self.arrays.get, self.inputs))

    @cached_property
    def output_sizes(self) -> tuple[Size, ...]:
        return tuple(map(self.arrays.get, self.outputs))

    @property
    def input_names(self) -> tuple[str, ...]:
        return flat_names(self.inputs, self.input_sizes)


class Graph:
    """Functions in an order in which they can run, and what each response depends on.

    Attributes
    ----------
    levels
        Blocks by depth. Those of one level do not read each other, so that they can run together.
    responses
        The constraints, then the objectives, with one for each element of an array.
    stated
        Per response: its place among the constraints and objectives as they were stated.
    value, upper, lower
        Per response: where its terms are found.
    arguments
        Block → where its inputs are found.
    serves
        Block → which responses depend on it.
    reads
        responses × variables: whether the response depends on the variable.
    axes, designs
        The same for the axes of u and for the design variables, through the transform.
    """

    def __init__(
        self, variables: Variables, wiring: Wiring, sizes: Mapping[str, int], transform: Transform
    ) -> None:
        self.functions = tuple(function.sized(sizes) for function in wiring.functions)
        self.levels = _levels(self.functions)
        self.blocks = [block for level in self.levels for block in level]
        self.layout = Layout(variables, [block.outputs for block in self.blocks], sizes)
        self.arguments = {
            block: Places.join([self.layout.of(name)[0] for name in block.inputs]) for block in self.blocks
        }
        for block in self.blocks:
            if block.coupled and width(block.output_sizes) > MAX_COUPLED:
                raise ProblemError(
                    f"{width(block.output_sizes):,} numbers are unknown in {block.name}, and at most "
                    f"{MAX_COUPLED:,} may be. Solve the coupling inside one function."
                )
        self._expand(wiring, variables)
        self._trace(variables)
        self.axes, self.designs = transform.axes_behind(self.reads), transform.designs_behind(self.reads)

    def _expand(self, wiring: Wiring, variables: Variables) -> None:
        """Make a response of each element."""
        self.responses: list[Response] = []
        terms, counts = [], []
        for i, response in enumerate([*wiring.constraints, *wiring.objectives]):
            stated = (response.value, np.nan), (response.upper, np.inf), (response.lower, -np.inf)
            places, sizes = zip(*(self.layout.of(*term) for term in stated), strict=True)
            if i < len(wiring.constraints):
                size = _common_size(response, sizes, variables)
            else:
                _check_single(response, sizes[0], self.functions, variables)
                size = None
            if len(self.responses) + (size or 1) > MAX_ELEMENTS + len(wiring.objectives):
                raise ProblemError(
                    f"With {response.name!r} the problem has more than {MAX_ELEMENTS:,} constraints, "
                    "counting elements. Keep those that can matter, or the greatest of each region."
                )
            self.responses += map(response.element, element_names(response.name, size))
            terms.append([place.widened(size or 1) for place in places])
            counts.append(size or 1)
        self.stated: Ints = np.repeat(np.arange(len(counts)), counts)
        self.value, self.upper, self.lower = map(Places.join, zip(*terms, strict=True))

    def _trace(self, variables: Variables) -> None:
        """Follow each response back through the blocks to the variables."""
        count = len(variables.scalars)
        if count * len(self.responses) > MAX_SLOPES:
            raise ProblemError(
                f"The problem has {len(self.responses):,} constraints and objectives and {count:,} "
                f"variables, counting elements, and their product may be {MAX_SLOPES:,} at most. Keep the "
                "constraints that can matter, or the greatest of each region."
            )
        # The variable behind each column of the table of points.
        behind = np.concatenate(
            [np.arange(count)]
            + [self.layout.of(column.variable)[0].column for column in variables.columns.values()]
        )
        # A row a table, and a last one, empty, which FIXED indexes.
        reads = np.zeros((len(self.blocks) + 2, count), dtype=bool)
        needs = np.eye(len(self.blocks) + 2, dtype=bool)
        for table, block in enumerate(self.blocks, POINTS + 1):
            places = self.arguments[block]
            tables = np.unique(places.table)
            reads[table], needs[table] = reads[tables].any(axis=0), needs[[table, *tables]].any(axis=0)
            reads[table, behind[places.column[places.table == POINTS]]] = True

        terms = self.value, self.upper, self.lower
        self.reads: Bools = reads[self.value.table] | reads[self.upper.table] | reads[self.lower.table]
        for term in terms:
            direct = np.flatnonzero(term.table == POINTS)
            self.reads[direct, behind[term.column[direct]]] = True
        self.serves: dict[Block, Bools] = {
            block: np.any([needs[term.table, table] for term in terms], axis=0)
            for table, block in enumerate(self.blocks, POINTS + 1)
        }
        #: For each of value, upper and lower: the tables in which any response finds it.
        self.tables = [np.setdiff1d(term.table, FIXED).tolist() for term in terms]


def _levels(functions: Sequence[Function]) -> list[list[Block]]:
    makers = {name: function for function in functions for name in function.outputs}

    def upstream(function: Function) -> set[Function]:
        found, queue = {function}, [function]
        while queue:
            fresh = {makers[name] for name in queue.pop().inputs if name in makers} - found
            found |= fresh
            queue += fresh
        return found

    above = {function: upstream(function) for function in functions}
    order = {function: i for i, function in enumerate(functions)}
    depth: dict[Function, int] = {}
    levels: list[list[Block]] = []
    for function in sorted(functions, key=lambda f: len(above[f])):
        if function in depth:
            continue
        members = sorted((f for f in above[function] if function in above[f]), key=order.__getitem__)
        level = max((depth[f] + 1 for f in above[function] if f not in members), default=0)
        depth.update(dict.fromkeys(members, level))
        if level == len(levels):
            levels.append([])
        levels[level].append(Block(tuple(members)))
    return levels


def _common_size(response: Response, sizes: Sequence[Size], variables: Variables) -> Size:
    """A constraint's size: that of whichever of its value and its limits are arrays."""
    if len({size for size in sizes if size}) > 1:
        terms = {"its value": response.value, "equals" if response.equality else "upper": response.upper}
        terms["lower"] = response.lower
        found = [
            f"{term!r} has {size:,} elements" if isinstance(term, str) else f"{role} has {size:,} elements"
            for (role, term), size in zip(terms.items(), sizes, strict=True)
            if size
        ]
        constant = any(
            size and term in variables.constants for term, size in zip(terms.values(), sizes, strict=True)
        )
        raise ProblemError(
            f"The sizes in the constraint {response.name!r} do not match: {', '.join(found)}. A limit is one "
            f"number, or one for each element.{f' {FIT_ADVICE}' * constant}"
        )
    return next((size for size in sizes if size), None)


def _check_single(
    response: Response, size: Size, functions: Sequence[Function], variables: Variables
) -> None:
    if size is not None and size > 1:
        read = [name for f in functions if response.value in f.outputs for name in f.inputs]
        constant = any(variables.sizes.get(name) == size and name in variables.constants for name in read)
        raise ProblemError(
            f"The objective {response.name!r} is {size_words(size)}, and must be a single number. "
            "Reduce it, as with .sum(axis=0) or .max(axis=0), or state an objective for each element."
            + f" {FIT_ADVICE}"
            * constant
        )
