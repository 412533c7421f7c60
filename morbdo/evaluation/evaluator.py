"""Evaluating responses through the function graph.

Only the blocks of functions that the requested responses depend on are computed, level by level, and each
only at the points where it is needed. The points and each block's outputs form numbered *tables*, with a row
for each point. `Locations` says in which table and column each argument, value and limit is found.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.elements import size_words, width
from morbdo.errors import ModelError
from morbdo.evaluation.caller import Resized
from morbdo.evaluation.nodes import Node, Nodes
from morbdo.evaluation.runner import Runner
from morbdo.problem.graph import POINTS, Block, Locations
from morbdo.problem.problem import ReliabilityProblem

_BATCH_NUMBERS = 8_000_000  # the most numbers in the tables at once (64 MB); more points are taken in parts
_WIDE = 200  # with more numbers than this for each point, it pays to remove repeated points first

#: Table's number → the indices of the points at which it was computed (None for all), and its rows there.
Tables = dict[int, tuple[Ints | None, Floats]]


class Evaluator(Nodes):
    """Evaluates responses for one run. Call `probe` first: it gives `problem` the sizes of its arrays."""

    def __init__(self, problem: ReliabilityProblem, runner: Runner) -> None:
        super().__init__(problem, runner)
        self._lay_out(problem)

    def _lay_out(self, problem: ReliabilityProblem) -> None:
        """Take the graph of `problem`, and work out how many points fit in one part of a batch."""
        self.problem, graph = problem, problem.graph
        self._table_of = {block: table for table, block in enumerate(graph.blocks, POINTS + 1)}
        self._arguments = {block: places.by_table() for block, places in graph.arguments.items()}
        widths = [
            (width(block.input_sizes), width(block.output_sizes), block.coupled) for block in graph.blocks
        ]
        # A coupled block also holds a Jacobian, and a moved point for each of its columns.
        self._width = 1 + sum(
            (inputs + outputs) * (1 + outputs if coupled else 1) for inputs, outputs, coupled in widths
        )
        self._points_per_part = max(1, _BATCH_NUMBERS // self._width)

    def probe(self, points: Floats, objectives: bool) -> Floats:
        """As `table`, for all constraints and perhaps the `objectives`, while learning the outputs' sizes."""
        # Each attempt learns the sizes of a function. A coupled one may change again with each of the others.
        for _ in range(len(self.problem.graph.functions) ** 2 + 1):
            used = len(self.problem.responses) - (0 if objectives else len(self.problem.objectives))
            try:
                return self._table(points, np.arange(used), remember=True)
            except Resized as learnt:
                self._lay_out(self.problem.with_sizes(learnt.sizes))
                changing = ", ".join(learnt.sizes)
        raise ModelError(
            f"The size of {changing} changes at every pass round the coupling. It must be fixed."
        )

    def __call__(self, points: Floats, rows: Ints, responses: Ints, remember: bool = True) -> Floats:
        """Response ``responses[i]`` at ``points[rows[i]]``, for each i; NaN where it fails."""
        if self._width > _WIDE and len(points) > 1 and points.shape[1]:
            keys = np.ascontiguousarray(points).view(f"V{8 * points.shape[1]}").ravel()
            _, first, back = np.unique(keys, return_index=True, return_inverse=True)
            points, rows = points[first], back[rows]
        try:
            if len(points) <= self._points_per_part:
                return self._entries(points, rows, responses, remember)
            result, order = np.empty(len(rows)), np.argsort(rows, kind="stable")
            starts = np.arange(0, len(points), self._points_per_part)
            for start, own in zip(
                starts, np.split(order, np.searchsorted(rows[order], starts[1:])), strict=True
            ):
                part = points[start : start + self._points_per_part]
                result[own] = self._entries(part, rows[own] - start, responses[own], remember)
            return result
        except Resized as learnt:
            raise _late_size_error(learnt) from None

    def table(self, points: Floats, responses: Ints, remember: bool = True) -> Floats:
        """Each response at every point, shape (points, responses); NaN where it fails."""
        try:
            return self._table(points, responses, remember)
        except Resized as learnt:
            raise _late_size_error(learnt) from None

    def tables(self, points: Floats, responses: Ints) -> Tables:
        """The tables of all that the responses depend on, from which `named` reads."""
        return self._run(points, self._needed(responses), remember=True)

    def named(self, tables: Tables, names: Sequence[str]) -> Floats:
        """Variables and quantities, one after the other: shape (points, numbers)."""
        places = self.problem.graph.layout.of_all(names)
        return _assemble(places, places.by_table(), tables, None)

    def _needed(self, responses: Ints) -> dict[Block, None]:
        return dict.fromkeys(b for b, serves in self.problem.graph.serves.items() if serves[responses].any())

    def _entries(self, points: Floats, rows: Ints, responses: Ints, remember: bool) -> Floats:
        """`__call__` for one part of the points. Each block is computed only where a response needs it."""
        needed: dict[Block, Ints | None] = {}
        for block, serves in self.problem.graph.serves.items():
            asked = rows[serves[responses]]
            if len(asked):
                wanted = np.zeros(len(points), dtype=bool)
                wanted[asked] = True
                needed[block] = None if wanted.all() else np.flatnonzero(wanted)
        tables = self._run(points, needed, remember)

        def gather(term: Locations, sources: list[int]) -> Floats:
            values = term.fixed[responses]
            for source in filter(tables.__contains__, sources):
                own, (at, table) = np.flatnonzero(term.table[responses] == source), tables[source]
                where = rows[own] if at is None else np.searchsorted(at, rows[own])
                values[own] = table[where, term.column[responses[own]]]
            return values

        values = self._combine(gather)
        for system in self.problem.graph.stated_systems:
            if len(own := np.flatnonzero(responses == system)):
                values[own] = self._margins(system, tables, rows[own])
        return values

    def _table(self, points: Floats, responses: Ints, remember: bool) -> Floats:
        """`table`, which may raise `Resized`."""
        needed, result = self._needed(responses), np.empty((len(points), len(responses)))

        size = min(self._points_per_part, max(1, _BATCH_NUMBERS // max(1, len(responses))))
        for start in range(0, len(points), size):
            tables = self._run(points[start : start + size], needed, remember)
            result[start : start + size] = self._read(responses, tables, None)
            for column in np.flatnonzero(np.isin(responses, self.problem.graph.stated_systems)):
                result[start : start + size, column] = self._margins(responses[column], tables, None)
        return result

    def _read(self, responses: Ints, tables: Tables, at: Ints | None) -> Floats:
        """Some responses at the points `at`, or at all for None: shape (points, responses)."""

        def gather(term: Locations, sources: list[int]) -> Floats:
            own = term[responses]
            return _assemble(own, own.by_table(), tables, at) if sources else own.fixed

        points = len(tables[POINTS][1] if at is None else at)
        return np.broadcast_to(self._combine(gather), (points, len(responses)))

    def _margins(self, system: int, tables: Tables, at: Ints | None) -> Floats:
        """The limit state of a system, from those of its members."""
        return self.problem.graph.systems[system].margin(lambda members: self._read(members, tables, at))

    def _combine(self, gather: Callable[[Locations, list[int]], Floats]) -> Floats:
        """The responses max(value − upper, lower − value), where `gather` fetches each of the three terms."""
        graph = self.problem.graph
        value, upper, lower = map(gather, (graph.value, graph.upper, graph.lower), graph.tables)
        return np.maximum(value - upper, lower - value)

    def _run(self, points: Floats, needed: Mapping[Block, Ints | None], remember: bool) -> Tables:
        """Compute each `needed` block at its own points, or at all for None. A level forms one batch."""
        tables: Tables = {POINTS: (None, self.problem.inputs.look_up(points))}
        for level in self.problem.graph.levels:
            blocks = [block for block in level if block in needed]
            requests: list[tuple[Node, Floats]] = []
            for block in blocks:
                places = self.problem.graph.arguments[block]
                inputs = _assemble(places, self._arguments[block], tables, needed[block])
                requests.append((block if block.coupled else block.functions[0], inputs))
            for block, outputs in zip(blocks, self.compute(requests, remember), strict=True):
                tables[self._table_of[block]] = needed[block], outputs
        return tables


def _assemble(
    places: Locations, sources: list[tuple[int, Ints | slice, Ints | slice]], tables: Tables, at: Ints | None
) -> Floats:
    """The numbers in `places` at the points `at`, or at all for None: shape (points, places).

    `sources` is ``places.by_table()``.
    """
    values = np.empty((len(tables[POINTS][1] if at is None else at), len(places)))
    values[:] = places.fixed
    for source, own, columns in sources:
        computed, table = tables[source]
        part = table[:, columns]
        values[:, own] = (
            part if at is None else part[at if computed is None else np.searchsorted(computed, at)]
        )
    return values


def _late_size_error(learnt: Resized) -> ModelError:
    """The error for an array that first has a value after `probe`, when the responses are fixed."""
    name, size = max(learnt.sizes.items(), key=lambda item: item[1] or 0)
    return ModelError(
        f"{name!r} is {size_words(size)}, but had no value at the first points, where sizes are learnt. "
        "Give a design at which the model works as Design(start=)."
    )
