"""Evaluating the function graph: only what is asked for, and each function once a distinct point."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats, Ints
from morbdo.errors import ModelError
from morbdo.model.caller import Caller
from morbdo.model.coupling import solve_coupling
from morbdo.model.function import Function
from morbdo.model.graph import Block
from morbdo.model.memo import Memo
from morbdo.model.problem import ReliabilityProblem
from morbdo.model.runner import Job, Runner

_MEMO_BYTES = 150e6
DOUBLE_PRECISION = 1e-14  #: what a chain of double-precision operations can be trusted to


class Evaluator:
    """The state of one run's evaluations.

    Attributes
    ----------
    failures, first_failure
        Per function: at how many points it gave no finite value, and the first of them.
    rounds
        Batches of pointwise evaluations so far. The points of a batch can all run at once.
    """

    def __init__(self, problem: ReliabilityProblem, runner: Runner) -> None:
        self._problem, self._runner = problem, runner
        self._columns = {name: column for column, name in enumerate(problem.space.names)}
        self._callers = {function: Caller(function, runner) for function in problem.graph.functions}
        nodes: list[Function | Block] = [*self._callers, *(b for b in problem.graph.blocks if b.coupled)]
        self._memos = {n: Memo(len(n.inputs), len(n.outputs), _MEMO_BYTES / len(nodes)) for n in nodes}
        self.failures: Counter[str] = Counter()
        self.first_failure: dict[str, str] = {}
        self.rounds = 0

    def __call__(self, points: Floats, rows: Ints, responses: Ints, remember: bool = True) -> Floats:
        """Response ``responses[i]`` at ``points[rows[i]]``, for each i; NaN where it fails."""
        known: dict[str, tuple[Ints, Floats]] = {}

        def column(name: str, at: Ints) -> Floats:
            if name in known:
                computed, values = known[name]
                return values if np.array_equal(computed, at) else values[np.searchsorted(computed, at)]
            if name in self._columns:
                return points[at, self._columns[name]]
            return np.full(len(at), self._problem.constants[name])

        order = np.argsort(responses, kind="stable")
        present, starts = np.unique(responses[order], return_index=True)
        asked = dict(zip(present.tolist(), np.split(order, starts[1:]), strict=False))
        for level in self._problem.graph.levels:
            work = []
            for block in level:
                served = present[block.serves[present]]
                if len(served):
                    needed = np.zeros(len(points), dtype=bool)
                    needed[np.concatenate([rows[asked[response]] for response in served])] = True
                    at = np.flatnonzero(needed)
                    inputs = np.empty((len(at), len(block.inputs)))
                    for i, name in enumerate(block.inputs):
                        inputs[:, i] = column(name, at)
                    work.append((block, at, inputs))
            results = self._compute([(b if b.coupled else b.functions[0], x) for b, _, x in work], remember)
            for (block, at, _), outputs in zip(work, results, strict=True):
                known.update({name: (at, outputs[:, i]) for i, name in enumerate(block.outputs)})

        result = np.empty(len(rows))
        for index, entries in asked.items():
            response = self._problem.responses[index]
            result[entries] = response(column(response.value, rows[entries]))
        return result

    def _compute(
        self, requests: Sequence[tuple[Function | Block, Floats]], remember: bool, report: bool = True
    ) -> list[Floats]:
        """The outputs of independent nodes. The pointwise ones among them are run as one batch."""
        lookups = [self._memos[node].look_up(inputs) if remember else None for node, inputs in requests]
        jobs: list[Job] = []
        pending = []
        for (node, inputs), lookup in zip(requests, lookups, strict=True):
            needed = inputs if lookup is None else lookup.missing
            defined = np.isfinite(needed).all(axis=1)  # a failure further up is not passed to the user
            rows = needed[defined]
            values: Floats | None = np.empty((0, len(node.outputs)))
            if len(rows) and isinstance(node, Block):
                values = self._couple(node, rows, remember)
            elif len(rows) and isinstance(node, Function):
                values = self._callers[node].batch(rows)
                if values is None:
                    jobs.append((node, rows))
            pending.append((rows, defined, values))
        self.rounds += bool(jobs)
        finished = iter(self._runner.run(jobs) if jobs else [])

        results = []
        for (node, _), lookup, (rows, defined, values) in zip(requests, lookups, pending, strict=True):
            values = next(finished) if values is None else values
            failed = np.isnan(values).any(axis=1)
            if report and failed.any():
                self.failures[node.name] += int(failed.sum())
                self.first_failure.setdefault(node.name, checks.listing(node.inputs, rows[failed.argmax()]))
            outputs = np.full((np.size(defined), len(node.outputs)), np.nan)
            outputs[defined] = values
            results.append(outputs if lookup is None else lookup.complete(outputs))
        return results

    def _couple(self, block: Block, inputs: Floats, remember: bool) -> Floats:
        names = block.inputs + block.outputs
        columns = [[names.index(name) for name in function.inputs] for function in block.functions]

        def disciplines(rows: Ints, y: Floats) -> Floats:
            table = np.hstack([inputs[rows], y])
            requests = [(f, table[:, taken]) for f, taken in zip(block.functions, columns, strict=True)]
            # Jacobian steps leave most inputs alone, which the memo turns into saved evaluations.
            return np.hstack(self._compute(requests, remember, report=False))

        def tolerant(rows: Ints, y: Floats) -> Floats:
            """An iterate outside a discipline's domain is the solver's doing: step back, do not stop."""
            try:
                return disciplines(rows, y)
            except ModelError as error:
                if not isinstance(error.__cause__, ValueError | ArithmeticError):
                    raise
            if len(rows) == 1:
                return np.full(y.shape, np.nan)
            return np.vstack([tolerant(rows[[i]], y[[i]]) for i in range(len(rows))])

        guess = np.array([self._problem.guesses.get(name, 1.0) for name in block.outputs], dtype=float)
        first = disciplines(np.arange(len(inputs)), np.tile(guess, (len(inputs), 1)))
        return solve_coupling(tolerant, guess, first, self._problem.precision or DOUBLE_PRECISION)
