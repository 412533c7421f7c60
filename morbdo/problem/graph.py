"""The dependency graph of a problem's functions, and the responses that are read off it.

While a batch is evaluated, its values lie in *tables* with a row for each point: one table for the variables,
and one for the outputs of each block. Whatever reads them, a block or a response, is compiled here to tables
and columns, so that evaluating a batch loops over no names.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse.csgraph import connected_components

from morbdo.arrays import Bools, Floats, Ints, ParallelArrays
from morbdo.elements import MAX_ELEMENTS, Size, element_names, flat_names, size_words, split_element, width
from morbdo.errors import ProblemError
from morbdo.probability.transform import Transform
from morbdo.problem.function import Function
from morbdo.problem.jacobian import Jacobian
from morbdo.problem.responses import Limit, Response, Wiring
from morbdo.problem.systems import Gate
from morbdo.problem.variables import FIT_ADVICE, Variables

MAX_JACOBIAN = 50_000_000  #: responses times variables; their Jacobian then takes 400 MB
MAX_COUPLED = 1_000  #: coupled numbers in one block; Newton's method takes a run for each, at every point

FIXED = -1  #: in place of a table, for a constant
POINTS = 0  #: the table of the variables and of catalogues' columns; those of the blocks follow


@dataclass(frozen=True, eq=False)
class Block:
    """One function, or several that read each other's outputs and so are solved as a coupled system.

    Its inputs are what it reads from outside itself. The other attributes are as in `Function`.
    """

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


@dataclass(frozen=True)
class Locations(ParallelArrays):
    """Where some numbers are found, a row for each: in a column of a table, or else as a constant."""

    table: Ints
    column: Ints
    fixed: Floats  #: the constant, or NaN for a number in a table

    @classmethod
    def constant(cls, values: Floats) -> "Locations":
        return cls(np.full(len(values), FIXED), np.zeros(len(values), dtype=np.intp), values)

    @classmethod
    def columns(cls, table: int, first: int, count: int) -> "Locations":
        return cls(np.full(count, table), np.arange(first, first + count), np.full(count, np.nan))

    def broadcast(self, count: int) -> "Locations":
        """A single location repeated `count` times, or those of an array of that size as they are."""
        return self if len(self) == count else self[np.zeros(count, dtype=np.intp)]

    def by_table(self) -> list[tuple[int, Ints | slice, Ints | slice]]:
        """Each table that holds some of the numbers, which ones they are, and their columns there."""
        found = [(table, np.flatnonzero(self.table == table)) for table in np.unique(self.table).tolist()]
        return [
            (table, _as_slice(own), _as_slice(self.column[own])) for table, own in found if table != FIXED
        ]


def _as_slice(indices: Ints) -> Ints | slice:
    """Consecutive indices as a slice, which NumPy copies many times faster."""
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


class Layout:
    """The locations of all named values, given the outputs of each block and the sizes of the arrays."""

    def __init__(
        self, variables: Variables, outputs: Sequence[Sequence[str]], sizes: Mapping[str, int]
    ) -> None:
        self._sizes = sizes
        self._locations = {name: Locations.constant(values) for name, values in variables.constants.items()}
        for table, names in enumerate([[*variables.first, *variables.columns], *outputs], POINTS):
            first = 0
            for name in names:
                self._locations[name] = Locations.columns(table, first, sizes.get(name, 1))
                first += sizes.get(name, 1)

    def of(self, value: Limit, otherwise: float = np.nan) -> tuple[Locations, Size]:
        """The locations and the size of a name, a number or an array. None stands for `otherwise`."""
        if isinstance(value, tuple):
            return Locations.constant(np.array(value)), len(value)
        if not isinstance(value, str):
            return Locations.constant(np.array([otherwise if value is None else value], dtype=float)), None
        if value in self._locations:
            return self._locations[value], self._sizes.get(value)
        array, index = split_element(value)
        locations = self._locations[array]
        if locations.table[0] > POINTS and array not in self._sizes:
            return locations, None  # an output that has not run yet, and may prove to be an array
        self.check_element(value)
        return locations[np.array([index])], None

    def of_all(self, names: Sequence[str]) -> Locations:
        """The locations of several values, one after the other. There may be none."""
        return Locations.join(Locations.constant(np.empty(0)), *(self._locations[name] for name in names))

    def check_element(self, name: Limit) -> None:
        """Refuse a name such as ``u[12]`` unless the array has that element."""
        if isinstance(name, str) and name not in self._locations:
            array, index = split_element(name)
            if (index or 0) >= self._sizes.get(array, 0):
                counting = ", counted from 0" if array in self._sizes else ""
                raise ProblemError(
                    f"There is no {name!r}: {array!r} is {size_words(self._sizes.get(array))}{counting}."
                )


class Graph:
    """Functions in an order in which they can run, and what each response depends on.

    Attributes
    ----------
    jacobians
        Function → its `Jacobian`, for those that have one.
    levels
        Blocks by depth. Those of one level do not read each other, so that they can run together.
    responses
        The constraints, the parts of systems and risks, and the objectives, with one for each element of an
        array. The first `constraint_count` are the constraints.
    systems, terms
        A system's response → its gate over the responses of its members. A risk's → those of its terms.
        A constraint that depends on a discrete random variable is a system too, whose one member is itself.
    stated_systems
        Those that the user stated as a `Parallel` or a `Series`, whose values are the margins of their gates.
    stated
        (responses,): the index of each among the constraints and objectives as they were stated.
    value, upper, lower
        Where each response finds its three terms; see `Response`. A limit that it lacks is infinite.
    tables
        For each of those three: the tables in which any response finds it.
    arguments
        Block → where its inputs are found.
    serves
        Block → (responses,): whether each depends on it.
    reads
        (responses, variables): whether the response reads the variable, itself or through functions.
    axes, designs
        (responses, random) and (responses, designs): the axes of u and the design variables on which the
        response depends, through the variables that it reads and the transform.
    """

    def __init__(
        self, variables: Variables, wiring: Wiring, sizes: Mapping[str, int], transform: Transform
    ) -> None:
        self.functions = tuple(function.sized(sizes) for function in wiring.functions)
        self.jacobians = {f: Jacobian.of(f) for f in self.functions if f.derivatives is not None}
        self.levels = _levels(self.functions)
        self.blocks = [block for level in self.levels for block in level]
        self.layout = Layout(variables, [block.outputs for block in self.blocks], sizes)
        self.arguments = {block: self.layout.of_all(block.inputs) for block in self.blocks}
        for block in self.blocks:
            if block.coupled and width(block.output_sizes) > MAX_COUPLED:
                raise ProblemError(
                    f"{width(block.output_sizes):,} numbers are unknown in {block.name}, and at most "
                    f"{MAX_COUPLED:,} may be. Solve the coupling inside one function."
                )
        self._expand(wiring, variables)
        self._trace(variables)
        self.axes, self.designs = transform.axes_behind(self.reads), transform.designs_behind(self.reads)
        self.stated_systems = list(self.systems)
        for j in np.flatnonzero(
            self.axes[: self.constraint_count, list(transform.discrete)].any(axis=1)
        ).tolist():
            if not self.responses[j].equality:
                self.systems.setdefault(j, Gate((j,)))

    def served_by(self, function: Function) -> Bools:
        """For each response, whether it depends on this function."""
        return next(serves for block, serves in self.serves.items() if function in block.functions)

    def variables_behind(self, names: Sequence[str]) -> Bools:
        """The variables on which some named values depend, shape (variables,)."""
        return self._variables_behind(self.layout.of_all(names))

    def _variables_behind(self, locations: Locations) -> Bools:
        behind = np.asarray(self._table_reads[np.unique(locations.table)].any(axis=0))
        behind[self._behind[locations.column[locations.table == POINTS]]] = True
        return behind

    def _expand(self, wiring: Wiring, variables: Variables) -> None:
        """Make a response of each element of an array constraint, and locate the terms of all responses."""
        self.responses: list[Response] = []
        terms, counts = [], []
        single = {part for objective in wiring.objectives for part in objective.terms}
        for i, response in enumerate([*wiring.constraints, *wiring.parts, *wiring.objectives]):
            stated = (response.value, np.nan), (response.upper, np.inf), (response.lower, -np.inf)
            locations, sizes = zip(*(self.layout.of(*term) for term in stated), strict=True)
            if (part := i - len(wiring.constraints)) < len(wiring.parts) and part not in single:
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
            terms.append([where.broadcast(size or 1) for where in locations])
            counts.append(size or 1)
        self.stated: Ints = np.repeat(np.arange(len(counts)), counts)
        self.value, self.upper, self.lower = (Locations.join(*parts) for parts in zip(*terms, strict=True))
        firsts = np.cumsum([0, *counts])[len(wiring.constraints) :].tolist()  # of each part's elements
        self.constraint_count = firsts[0]
        self.terms = {
            j: np.array(firsts)[list(each.terms)] for j, each in enumerate(self.responses) if each.terms
        }
        self.systems = {
            j: each.gate.expanded(lambda part: range(firsts[part], firsts[part + 1]))
            for j, each in enumerate(self.responses)
            if each.gate is not None
        }

    def _trace(self, variables: Variables) -> None:
        """Follow each response back through the blocks to the variables."""
        count = len(variables.scalars)
        if count * len(self.responses) > MAX_JACOBIAN:
            raise ProblemError(
                f"The problem has {len(self.responses):,} constraints and objectives and {count:,} "
                f"variables, counting elements, and their product may be {MAX_JACOBIAN:,} at most. Keep the "
                "constraints that can matter, or the greatest of each region."
            )
        # The variable behind each column of the table of points. For a catalogue's column that is the pick.
        behind = self._behind = np.concatenate(
            [np.arange(count)]
            + [self.layout.of(column.variable)[0].column for column in variables.columns.values()]
        )
        # For each table: the variables that it reads, and the tables that it needs, itself included. There
        # is one more row than tables, which FIXED (−1) indexes and which reads nothing.
        reads = self._table_reads = np.zeros((len(self.blocks) + 2, count), dtype=bool)
        needs = np.eye(len(self.blocks) + 2, dtype=bool)
        for table, block in enumerate(self.blocks, POINTS + 1):
            locations = self.arguments[block]
            reads[table] = self._variables_behind(locations)
            needs[table] = needs[[table, *np.unique(locations.table)]].any(axis=0)

        terms = self.value, self.upper, self.lower
        self.reads: Bools = reads[self.value.table] | reads[self.upper.table] | reads[self.lower.table]
        for term in terms:
            direct = np.flatnonzero(term.table == POINTS)
            self.reads[direct, behind[term.column[direct]]] = True
        self.serves: dict[Block, Bools] = {
            block: np.any([needs[term.table, table] for term in terms], axis=0)
            for table, block in enumerate(self.blocks, POINTS + 1)
        }
        for system, gate in self.systems.items():
            for depends in (self.reads, *self.serves.values()):
                depends[system] = depends[gate.all_leaves].any(axis=0)
        self.tables = [np.setdiff1d(term.table, FIXED).tolist() for term in terms]


def _levels(functions: Sequence[Function]) -> list[list[Block]]:
    """The strongly connected components of the graph as blocks, each in the earliest level that can run it.

    Within a level, the blocks with the fewest functions upstream come first, and then those stated first.
    """
    producer = {name: i for i, function in enumerate(functions) for name in function.outputs}
    reads = np.zeros((len(functions), len(functions)), dtype=bool)
    for i, function in enumerate(functions):
        reads[i, [producer[name] for name in function.inputs if name in producer]] = True
    count, component = connected_components(reads, connection="strong")
    members = [np.flatnonzero(component == c).tolist() for c in range(count)]
    needs = {c: set(component[reads[members[c]].any(axis=0)].tolist()) - {c} for c in range(count)}

    upstream: dict[int, set[int]] = {}  # a component's own functions, and all that they depend on
    levels, sorter = [], TopologicalSorter(needs)
    sorter.prepare()
    while ready := sorter.get_ready():
        upstream |= {c: set(members[c]).union(*(upstream[need] for need in needs[c])) for c in ready}
        ordered = sorted(ready, key=lambda c: (len(upstream[c]), members[c]))
        levels.append([Block(tuple(functions[i] for i in members[c])) for c in ordered])
        sorter.done(*ready)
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
        advice = f" {FIT_ADVICE}" if constant else ""
        raise ProblemError(
            f"The sizes in the constraint {response.name!r} do not match: {', '.join(found)}. A limit is one "
            f"number, or one for each element.{advice}"
        )
    return next((size for size in sizes if size), None)


def _check_single(
    response: Response, size: Size, functions: Sequence[Function], variables: Variables
) -> None:
    """Refuse an objective that is an array. If an array constant made it so, that may be measurements."""
    if size is not None and size > 1:
        read = [name for f in functions if response.value in f.outputs for name in f.inputs]
        constant = any(variables.sizes.get(name) == size and name in variables.constants for name in read)
        advice = f" {FIT_ADVICE}" if constant else ""
        raise ProblemError(
            f"The objective {response.name!r} is {size_words(size)}, and must be a single number. "
            "Reduce it, as with .sum(axis=0) or .max(axis=0), or state an objective for each element."
            + advice
        )
