"""Computing the nodes of the function graph from their inputs, once for each distinct point.

A *node* is one of the user's functions, or a block of coupled functions that are solved together. Its inputs
have the shape (points, inputs), and its outputs the shape (points, outputs), with NaN where it fails.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, suppress

import numpy as np

from morbdo.arrays import Bools, Floats, Ints
from morbdo.elements import Size, size_words, width
from morbdo.errors import ModelError, ProblemError
from morbdo.evaluation.caller import Caller, Resized
from morbdo.evaluation.coupling import solve_coupling
from morbdo.evaluation.precision import DOUBLE_PRECISION
from morbdo.evaluation.runner import Job, Runner
from morbdo.evaluation.statistic_calls import names_a_statistic, recording_statistics
from morbdo.problem.function import Function
from morbdo.problem.graph import Block
from morbdo.problem.problem import ReliabilityProblem
from morbdo.problem.records import Records
from morbdo.text import listing

_MEMO_BYTES = 150e6  # the memory for the memos of the slow functions, and as much again for all the others
_ENTRY_BYTES = 200  # what Python spends on an entry of a memo, besides its numbers
_LEAST_ENTRIES = 200  # enough for the points of a few gradients, however wide the outputs are

Node = Function | Block


class Nodes:
    """Computes nodes for one run, and remembers their recent outputs.

    Attributes
    ----------
    callers
        Function → its `Caller`, which holds what has been learnt about it.
    failures, first_failure
        Node's name → at how many points it gave no value, and the first of them as text.
    rounds
        The batches of pointwise evaluations so far. With enough workers, each takes the time of one run.
    """

    def __init__(self, problem: ReliabilityProblem, runner: Runner) -> None:
        self.problem, self.runner = problem, runner
        self.callers: dict[Function, Caller] = {}
        self._memos: dict[tuple[str, tuple[Size, ...], tuple[Size, ...]], Memo] = {}
        self.failures: Counter[str] = Counter()
        self.first_failure: dict[str, str] = {}
        self.rounds = 0

    def compute(
        self, requests: Sequence[tuple[Node, Floats]], remember: bool, report: bool = True
    ) -> list[Floats]:
        """The outputs of some independent nodes, each at its own inputs.

        The memos are used only to `remember`, and failures are counted only to `report`. Raises `Resized` if
        an output has another size than the graph assumes.
        """
        lookups = [self._memo(node).look_up(inputs) if remember else None for node, inputs in requests]
        needed = [
            (node, inputs if lookup is None else lookup.missing)
            for (node, inputs), lookup in zip(requests, lookups, strict=True)
        ]
        results: list[Floats] = []
        resized: dict[str, Size] = {}
        for (node, rows), lookup, values in zip(
            needed, lookups, self._outputs(needed, remember, report), strict=True
        ):
            found = self._caller(node).function if len(rows) and isinstance(node, Function) else node
            if found.output_sizes == node.output_sizes:
                results.append(values if lookup is None else lookup.complete(values))
            else:
                resized.update(zip(found.outputs, found.output_sizes, strict=True))
                if remember:
                    self._memo(found).look_up(rows).complete(values)
        if resized:
            raise Resized(resized)
        return results

    def _caller(self, function: Function) -> Caller:
        """The function's caller. It starts afresh when the sizes of the function's inputs change."""
        if (
            function not in self.callers
            or self.callers[function].function.input_sizes != function.input_sizes
        ):
            self.callers[function] = Caller(function, self.runner)
        return self.callers[function]

    def _memo(self, node: Node) -> "Memo":
        """The node's memo. Slow functions share a memory of their own, as their points cost the most."""
        key = node.name, node.input_sizes, node.output_sizes
        if key not in self._memos:
            graph = self.problem.graph
            slow = [function for function in graph.functions if function.declared_pointwise]
            others = len(graph.functions) - len(slow) + sum(block.coupled for block in graph.blocks)
            varying = np.array(
                [name not in self.problem.inputs.constants for name in node.inputs], dtype=bool
            )
            self._memos[key] = Memo(
                np.repeat(varying, [size or 1 for size in node.input_sizes]),
                width(node.output_sizes),
                _MEMO_BYTES / (len(slow) if node in slow else others),
            )
        return self._memos[key]

    def _outputs(self, requests: Sequence[tuple[Node, Floats]], remember: bool, report: bool) -> list[Floats]:
        """Evaluate the nodes. The pointwise functions among them go to the runner as one batch."""
        jobs: list[Job] = []
        pending = []
        for node, inputs in requests:
            # A point at which an earlier function has failed is not passed on to the user's code.
            defined = np.asarray(np.isfinite(inputs).all(axis=1))
            rows = inputs if defined.all() else inputs[defined]
            values: Floats | None
            if not len(rows):
                values = np.empty((0, width(node.output_sizes)))
            elif isinstance(node, Block):
                values = self._solve_block(node, rows, remember)
            elif (values := self._caller(node).batch(rows)) is None:
                jobs.append((node, rows))
            pending.append((node, rows, defined, values))
        self.rounds += bool(jobs)
        finished = zip(jobs, self._run_pointwise(jobs) if jobs else [], strict=True)

        results = []
        for node, rows, defined, values in pending:
            if values is None:
                (function, _), records = next(finished)
                values = self.callers[function].table(records, rows)
            functions = node.functions if isinstance(node, Block) else [node]
            if report and (failed := np.isnan(values).any(axis=1)).any() and self.runner.runs_all(functions):
                self.failures[node.name] += int(failed.sum())
                if node.name not in self.first_failure:
                    self.first_failure[node.name] = listing(node.input_names, rows[failed.argmax()])
            outputs = values
            if len(values) < len(defined):
                outputs = np.full((len(defined), values.shape[1]), np.nan)
                outputs[defined] = values
            results.append(outputs)
        return results

    def _run_pointwise(self, jobs: list[Job]) -> Sequence[Records]:
        """Run the jobs. A function that is declared pointwise has its first calls here, and is watched."""
        with ExitStack() as stack:
            for function, _ in jobs:
                if self.callers[function].unsized and names_a_statistic(function):
                    stack.enter_context(recording_statistics(function, self.callers[function].statistics))
            return self.runner.run(jobs)

    def _solve_block(self, block: Block, inputs: Floats, remember: bool) -> Floats:
        """The outputs y of a coupled block, which solve y = f(inputs, y)."""
        names = block.inputs + block.outputs
        ends = np.cumsum([block.arrays.get(name, 1) for name in names])
        spans = dict(zip(names, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        columns = [np.concatenate([spans[name] for name in function.inputs]) for function in block.functions]

        def requests(rows: Ints, y: Floats) -> list[tuple[Node, Floats]]:
            table = np.hstack([inputs[rows], y])
            return [(f, table[:, taken]) for f, taken in zip(block.functions, columns, strict=True)]

        def disciplines(rows: Ints, y: Floats) -> Floats:
            # A step for the Jacobian changes the inputs of only some functions. Memos serve the others.
            return np.hstack(self.compute(requests(rows, y), remember, report=False))

        def disciplines_or_nan(rows: Ints, y: Floats) -> Floats:
            """f, with NaN where an iterate leaves a function's domain, so that the solver steps back."""
            try:
                return disciplines(rows, y)
            except ModelError as error:
                if not isinstance(error.__cause__, ValueError | ArithmeticError):
                    raise
            if len(rows) == 1:
                return np.full(y.shape, np.nan)
            return np.vstack([disciplines_or_nan(rows[[i]], y[[i]]) for i in range(len(rows))])

        guess = self._guess(block)
        first = self._at_guess(
            block, requests(np.arange(len(inputs)), np.tile(guess, (len(inputs), 1))), remember
        )
        return solve_coupling(disciplines_or_nan, guess, first, self.problem.precision or DOUBLE_PRECISION)

    def _guess(self, block: Block) -> Floats:
        """The y from which the block is solved: the user's guesses, and 1 elsewhere."""
        parts = []
        for name, size in zip(block.outputs, block.output_sizes, strict=True):
            guess = np.asarray(self.problem.guesses.get(name, 1.0), dtype=float)
            if guess.ndim and len(guess) != size:
                raise ProblemError(
                    f"The guess for {name!r} has {len(guess):,} elements, but it is {size_words(size)}."
                )
            parts.append(np.broadcast_to(guess, size or 1))
        return np.concatenate(parts)

    def _at_guess(self, block: Block, requests: list[tuple[Node, Floats]], remember: bool) -> Floats:
        """f at the guess.

        A function may fail only because a coupled quantity is an array, whose size is not yet known. So each
        is then tried alone: one that returns the array raises `Resized`, and the graph is laid out again.
        """
        try:
            return np.hstack(self.compute(requests, remember, report=False))
        except ModelError as error:
            unsized = [
                name for f in block.functions for name in self._caller(f).unsized if name not in block.arrays
            ]
            if not unsized:
                raise
            for request in requests:
                with suppress(ModelError):
                    self.compute([request], remember, report=False)
            if not isinstance(error.__cause__, TypeError | IndexError | ValueError):
                raise
            example = f"guesses={{{min(unsized)!r}: np.ones(10)}}"
            hint = f"If a coupled quantity is an array, state its size, as in {example}."
            raise ModelError(f"{error}\n{hint}") from error.__cause__


class Memo:
    """A node's recent outputs by their inputs, in bounded memory.

    There are two generations of entries. When the newer one is full, the older one is forgotten.

    Parameters
    ----------
    varying
        Per input: False for a constant, which is left out of the keys.
    outputs
        How many numbers the node returns for a point.
    memory
        In bytes, for both generations.
    """

    def __init__(self, varying: Bools, outputs: int, memory: float) -> None:
        self._varying = slice(None) if varying.all() else np.flatnonzero(varying)
        self._capacity = max(_LEAST_ENTRIES, memory / (2 * (_ENTRY_BYTES + 8 * (varying.sum() + outputs))))
        self._newer: dict[bytes, bytes] = {}
        self._older: dict[bytes, bytes] = {}

    def look_up(self, rows: Floats) -> "Lookup":
        """Find which of the inputs `rows` are new."""
        if len(self._newer) > self._capacity:
            self._older, self._newer = self._newer, {}
        keys = _as_bytes(rows[:, self._varying] + 0.0)  # adding zero turns −0.0 into 0.0
        return Lookup(rows, keys, self._newer, self._older)


class Lookup:
    """A batch of inputs, of which only the distinct new ones, `missing`, need computing."""

    def __init__(
        self, rows: Floats, keys: list[bytes], newer: dict[bytes, bytes], older: dict[bytes, bytes]
    ) -> None:
        self._keys, self._newer, self._older = keys, newer, older
        self._new = {key: i for i, key in enumerate(keys) if key not in newer and key not in older}
        self.missing = rows if len(self._new) == len(rows) else rows[list(self._new.values())]

    def complete(self, values: Floats) -> Floats:
        """Store the outputs for `missing`, and return those of the whole batch."""
        newer, older = self._newer, self._older
        newer.update(zip(self._new, _as_bytes(values), strict=True))
        if len(values) == len(self._keys):
            return values
        joined = b"".join([newer.get(key) or older[key] for key in self._keys])
        return np.frombuffer(joined).reshape(len(self._keys), -1)


def _as_bytes(rows: Floats) -> list[bytes]:
    """Each row as a string of bytes."""
    if not rows.shape[1]:
        return [b""] * len(rows)
    return np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}").ravel().tolist()
