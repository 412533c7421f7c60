"""Evaluating the function graph: only what is asked for, in time and memory linear in its outputs."""

from collections.abc import Callable, Mapping

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.elements import size_words, width
from morbdo.errors import ModelError
from morbdo.evaluation.caller import Resized
from morbdo.evaluation.nodes import Nodes
from morbdo.evaluation.runner import Runner
from morbdo.problem.graph import Block
from morbdo.problem.layout import POINTS, Places
from morbdo.problem.problem import ReliabilityProblem

_HELD = 8_000_000  # numbers in the tables of one batch; more points are evaluated in parts
_WIDE = 200  # numbers a point, from which it pays to find repeated points before building their rows

#: For each table: the points at which it was computed, or None for all of them, and its rows there.
Tables = dict[int, tuple[Ints | None, Floats]]


class Evaluator(Nodes):
    """The state of one run's evaluations. `problem` gains the sizes of its arrays as `probe` learns them."""

    def __init__(self, problem: ReliabilityProblem, runner: Runner) -> None:
        super().__init__(problem, runner)
        self._lay_out(problem)

    def _lay_out(self, problem: ReliabilityProblem) -> None:
        self.problem, graph = problem, problem.graph
        self._numbers = {block: table for table, block in enumerate(graph.blocks, POINTS + 1)}
        self._arguments = {block: places.by_table() for block, places in graph.arguments.items()}
        widths = [
            (width(block.input_sizes), width(block.output_sizes), block.coupled) for block in graph.blocks
        ]
        # A coupled block also holds a Jacobian, and a moved point for each of its columns.
        self._width = 1 + sum(
            (inputs + outputs) * (1 + coupled * outputs) for inputs, outputs, coupled in widths
        )
        self._part = max(1, _HELD // self._width)

    def probe(self, points: Floats, objectives: bool) -> Floats:
        """points × all constraints, and the `objectives` too, learning the sizes of outputs on the way."""
        # Each attempt settles a function, or else a coupled one again for another's new size.
        for _ in range(len(self.problem.graph.functions) ** 2 + 1):
            used = self.problem.responses if objectives else self.problem.constraints
            try:
                return self._table(points, np.arange(len(used)), remember=True)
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
            if len(points) <= self._part:
                return self._entries(points, rows, responses, remember)
            result, order = np.empty(len(rows)), np.argsort(rows, kind="stable")
            starts = np.arange(0, len(points), self._part)
            for start, own in zip(
                starts, np.split(order, np.searchsorted(rows[order], starts[1:])), strict=True
            ):
                part = points[start : start + self._part]
                result[own] = self._entries(part, rows[own] - start, responses[own], remember)
            return result
        except Resized as learnt:
            raise _too_late(learnt) from None

    def table(self, points: Floats, responses: Ints, remember: bool = True) -> Floats:
        """points × `responses`."""
        try:
            return self._table(points, responses, remember)
        except Resized as learnt:
            raise _too_late(learnt) from None

    def _entries(self, points: Floats, rows: Ints, responses: Ints, remember: bool) -> Floats:
        needed: dict[Block, Ints | None] = {}
        for block, serves in self.problem.graph.serves.items():
            asked = rows[serves[responses]]
            if len(asked):
                wanted = np.zeros(len(points), dtype=bool)
                wanted[asked] = True
                needed[block] = None if wanted.all() else np.flatnonzero(wanted)
        tables = self._run(points, needed, remember)

        def gather(term: Places, sources: list[int]) -> Floats:
            values = term.fixed[responses]
            for source in filter(tables.__contains__, sources):
                own, (at, table) = np.flatnonzero(term.table[responses] == source), tables[source]
                where = rows[own] if at is None else np.searchsorted(at, rows[own])
                values[own] = table[where, term.column[responses[own]]]
            return values

        return self._combine(gather)

    def _table(self, points: Floats, responses: Ints, remember: bool) -> Floats:
        needed = dict.fromkeys(
            b for b, serves in self.problem.graph.serves.items() if serves[responses].any()
        )
        result = np.empty((len(points), len(responses)))

        def gather(term: Places, sources: list[int]) -> Floats:
            if not sources:
                return term.fixed[responses]
            own = term[responses]
            return _assemble(own, own.by_table(), tables, None)

        size = min(self._part, max(1, _HELD // max(1, len(responses))))
        for start in range(0, len(points), size):
            tables = self._run(points[start : start + size], needed, remember)
            result[start : start + size] = self._combine(gather)
        return result

    def _combine(self, gather: Callable[[Places, list[int]], Floats]) -> Floats:
        graph = self.problem.graph
        value, upper, lower = map(gather, (graph.value, graph.upper, graph.lower), graph.tables)
        return np.maximum(value - upper, lower - value)

    def _run(self, points: Floats, needed: Mapping[Block, Ints | None], remember: bool) -> Tables:
        """Compute each `needed` block at its points, level by level."""
        tables: Tables = {POINTS: (None, self.problem.inputs.look_up(points))}
        for level in self.problem.graph.levels:
            blocks = [block for block in level if block in needed]
            requests = [
                (
                    block if block.coupled else block.functions[0],
                    _assemble(
                        self.problem.graph.arguments[block], self._arguments[block], tables, needed[block]
                    ),
                )
                for block in blocks
            ]
            for block, outputs in zip(blocks, self.compute(requests, remember), strict=True):
                tables[self._numbers[block]] = needed[block], outputs
        return tables


def _assemble(
    places: Places, sources: list[tuple[int, Ints | slice, Ints | slice]], tables: Tables, at: Ints | None
) -> Floats:
    """The numbers in `places` at some points, or at all where `at` is None."""
    values = np.empty((len(tables[POINTS][1] if at is None else at), len(places)))
    values[:] = places.fixed
    for source, own, columns in sources:
        computed, table = tables[source]
        part = table[:, columns]
        values[:, own] = (
            part if at is None else part[at if computed is None else np.searchsorted(computed, at)]
        )
    return values


def _too_late(learnt: Resized) -> ModelError:
    name, size = max(learnt.sizes.items(), key=lambda item: item[1] or 0)
    return ModelError(
        f"{name!r} is {size_words(size)}, but had no value at the first points, where sizes are learnt. "
        "Give a design at which the model works as Design(start=)."
    )
