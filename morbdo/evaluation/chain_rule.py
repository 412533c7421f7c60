"""Gradients from the derivatives that users give with ``jacobian=``.

Near a point, a function with derivatives is replaced by its tangent plane. The whole graph is then
differenced as usual, which runs that function no more. So the chain rule passes through cheap functions,
limits and coupled systems without any code of its own, and whatever the user left out is still differenced.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np
from scipy import sparse

from morbdo.arrays import Bools, Floats, Ints
from morbdo.elements import split_element, width
from morbdo.evaluation.derivatives import Evaluable, FiniteDifferences, steps_below, variable_sizes
from morbdo.evaluation.evaluator import Evaluator, Tables
from morbdo.evaluation.nodes import Node
from morbdo.evaluation.runner import DERIVATIVE_BYTES, Recent
from morbdo.problem.function import Function
from morbdo.problem.graph import Block
from morbdo.problem.jacobian import Matrix, blocks_in

#: The derivatives by one input: output → its block. An output that the user left out has none.
Blocks = dict[str, Matrix]


class Derivatives:
    """Runs the users' Jacobians, and remembers the latest.

    Each input has a memory of its own. So the small blocks for a few loads, which the MPP searches ask for
    again and again, are not driven out by the large ones for a thousand sizes.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self.jacobians = evaluator, evaluator.problem.graph.jacobians
        share = DERIVATIVE_BYTES / sum(len(function.inputs) for function in self.jacobians)
        self._memories: dict[tuple[Function, str], Recent[bytes, Blocks]] = defaultdict(lambda: Recent(share))
        #: Function → the inputs by which it has given any derivative so far.
        self.given: dict[Function, set[str]] = {}

    def at(self, function: Function, rows: Floats, inputs: Collection[str]) -> list[dict[str, Blocks]]:
        """For each row of the function's inputs: those of these `inputs` that it has derivatives by."""
        names = [name for name in inputs if name in self.given.get(function, inputs)]
        memories = {name: self._memories[function, name] for name in names}
        keys = [row.tobytes() for row in rows]
        found = {key: {name: memory.get(key) for name, memory in memories.items()} for key in keys}
        new = {key: row for key, row in zip(keys, rows, strict=True) if None in found[key].values()}
        if new:
            self._evaluator.rounds += not function.gives_derivatives
            (records,) = self._evaluator.runner.run([(self.jacobians[function], np.array([*new.values()]))])
            for key, record in zip(new, records, strict=True):
                found[key] = {**self._remembered(function, key, record)}
        return [{name: found[key][name] or {} for name in names} for key in keys]

    def _remembered(self, function: Function, key: bytes, record: Floats) -> dict[str, Blocks]:
        by_input: dict[str, Blocks] = {name: {} for name in function.inputs}
        for output, name, block in blocks_in(record, function):
            by_input[name][output] = block
            self.given.setdefault(function, set()).add(name)
        for name, blocks in by_input.items():
            size = len(key) + sum(block.size * block.dtype.itemsize for block in blocks.values())
            self._memories[function, name].put(key, blocks, size)
        return by_input


class ChainRule:
    """The `DerivativeProvider` of a problem in which some function has a ``jacobian=``."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._graph = evaluator, evaluator.problem.graph
        self.derivatives = Derivatives(evaluator)
        self._differences = FiniteDifferences(self._graph.reads.shape)
        self._served = {function: self._graph.served_by(function) for function in self._graph.jacobians}
        #: For each response, whether it depends on a function with derivatives.
        self.chained: Bools = np.any([*self._served.values()], axis=0)

    def gradients(
        self, model: Evaluable, points: Floats, responses: Ints, values: Floats, wanted: Bools
    ) -> Floats:
        """See `DerivativeProvider`. Responses that need no function with derivatives are only differenced."""
        result, plain = np.zeros(points.shape), ~self.chained[responses]
        result[plain] = self._differences.gradients(
            model, points[plain], responses[plain], values[plain], wanted[plain]
        )
        at_point = defaultdict(list)
        for row in np.flatnonzero(~plain & wanted.any(axis=1)):
            at_point[points[row].tobytes()].append(row)
        groups = [np.array(rows) for rows in at_point.values()]
        # As many points at once as there is memory for their derivatives, and at least one for each worker.
        numbers = sum(width(f.input_sizes) * width(f.output_sizes) for f in self._served)
        size = max(self._evaluator.runner.budget.workers, int(DERIVATIVE_BYTES / 2 / (8 * numbers)), 1)
        for batch in (groups[start : start + size] for start in range(0, len(groups), size)):
            asked, columns = [responses[rows] for rows in batch], [wanted[rows].any(axis=0) for rows in batch]
            tangents = self._tangents(points[[rows[0] for rows in batch]], asked, np.any(columns, axis=0))
            for rows, tangent, own in zip(batch, tangents, columns, strict=True):
                result[np.ix_(rows, own)] = tangent.slopes(model, responses[rows], np.flatnonzero(own))
        return np.where(wanted, result, 0.0)

    def _tangents(self, points: Floats, responses: list[Ints], columns: Bools) -> list["_TangentGraph"]:
        """The graph near each point, for the responses that are asked for there, as these `columns` move."""
        evaluator, graph = self._evaluator, self._graph
        tangents = [
            _TangentGraph(evaluator, point, own) for point, own in zip(points, responses, strict=True)
        ]
        for function, served in self._served.items():
            own = [tangent for tangent, asked in zip(tangents, responses, strict=True) if served[asked].any()]
            moving = [name for name in function.inputs if (graph.variables_behind([name]) & columns).any()]
            rows = np.array([tangent.values_of(function.inputs) for tangent in own])
            for tangent, by_input in zip(own, self.derivatives.at(function, rows, moving), strict=True):
                tangent.planes[function] = by_input
        return tangents


class _TangentGraph(Evaluator):
    """Evaluates some responses near one point, with tangent planes in place of the functions that have them.

    Attributes
    ----------
    planes
        Function → input → its blocks at the point.
    """

    def __init__(self, true: Evaluator, point: Floats, responses: Ints) -> None:
        vars(self).update(vars(true))
        self._true, self._point = true, point
        self._tables: Tables = true.tables(point[None], responses)
        self.planes: dict[Function, dict[str, Blocks]] = {}
        self._names = _names_read(true, responses)

    def values_of(self, names: Sequence[str]) -> Floats:
        """Some variables and quantities at the point, one after the other."""
        return self._true.named(self._tables, names)[0]

    def slopes(self, model: Evaluable, responses: Ints, columns: Ints) -> Floats:
        """Forward differences, shape (responses, columns); backward ones where those have no value."""
        point, precision = self._point, model.precision[responses].max(keepdims=True)
        steps = np.sqrt(precision) * variable_sizes(model.space, point[None], precision)[0]
        steps = steps_below(point, steps, model.space.ceiling)[columns]
        slopes, left = np.zeros((len(columns), len(responses))), np.arange(len(columns))
        for sign in (1, -1):
            moved = np.tile(point, (len(left) + 1, 1))  # the last row stays at the point
            moved[np.arange(len(left)), columns[left]] += sign * steps[left]
            values = self.table(moved, responses, remember=False)
            slopes[left] = (values[:-1] - values[-1]) / (sign * steps[left, None])
            if not len(left := left[np.isnan(slopes[left]).any(axis=1)]):
                break
        slopes[left] = np.nan_to_num(slopes[left])
        return slopes.T

    def compute(
        self, requests: Sequence[tuple[Node, Floats]], remember: bool, report: bool = True
    ) -> list[Floats]:
        return [self._near(node, inputs, report) for node, inputs in requests]

    def _near(self, node: Node, inputs: Floats, report: bool) -> Floats:
        if isinstance(node, Block):
            return self._solve_block(node, inputs, remember=False)
        if node not in self.planes:
            return self._true.compute([(node, inputs)], self.callers[node].pointwise, report)[0]
        # An input moves along the plane if each output that matters has a derivative by it. Else it is run.
        base, outputs = self.values_of(node.inputs), self._names.intersection(node.outputs)
        planes = {name: blocks for name, blocks in self.planes[node].items() if outputs <= blocks.keys()}
        change, along = inputs - base, np.zeros(len(base), dtype=bool)
        for name in planes:
            along[node.columns[name]] = True
        values = np.tile(self.values_of(node.outputs), (len(inputs), 1))
        if (run := change[:, ~along].any(axis=1)).any():
            (true,) = self._true.compute([(node, np.where(along, base, inputs[run]))], True, report)
            values[run] = true
        for name, blocks in planes.items():
            steps = sparse.csr_array(change[:, node.columns[name]])  # mostly one entry a row
            for output in outputs:
                values[:, node.output_columns[output]] += steps @ blocks[output].T
        return values

    def _guess(self, block: Block) -> Floats:
        return self.values_of(block.outputs)


def _names_read(evaluator: Evaluator, responses: Ints) -> set[str]:
    """The variables and quantities that the responses read, themselves or through functions."""
    graph = evaluator.problem.graph
    members = (gate.all_leaves for system, gate in graph.systems.items() if system in responses)
    responses = np.concatenate([responses, *members])
    one_of_each_array = responses[np.unique(graph.stated[responses], return_index=True)[1]]
    stated = [graph.responses[i] for i in one_of_each_array]
    terms = [
        term for each in stated for term in (each.value, each.upper, each.lower) if isinstance(term, str)
    ]
    functions = [
        f for block, serves in graph.serves.items() if serves[responses].any() for f in block.functions
    ]
    return {*terms, *(split_element(term)[0] for term in terms), *(n for f in functions for n in f.inputs)}
