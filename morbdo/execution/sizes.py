"""The sizes that a slow function's outputs must have, which only its own runs can tell."""

from collections import Counter

import numpy as np

from morbdo.arrays import Floats
from morbdo.elements import Size, size_words
from morbdo.execution.run_result import RunResult
from morbdo.problem import records
from morbdo.problem.function import Function
from morbdo.problem.jacobian import Jacobian
from morbdo.text import listing

#: Sizes are in doubt while no more runs than this bear them out. It is as many as a model's first batch has.
_FEW = 3


class OutputSizes:
    """One function's sizes, decided by a vote among the runs of its first batch. Later runs are held to it.

    The first run alone cannot decide, since it may be the faulty one. A tie goes to the larger sizes, as
    output is more often cut short than added to.

    Attributes
    ----------
    settled
        Whether the vote is over.
    """

    def __init__(self, function: Function) -> None:
        self.function, self.settled = function, isinstance(function, Jacobian)  # whose records may vary
        self._votes: Counter[tuple[Size, ...]] = Counter()
        self._witnesses: list[Floats] = []  # the inputs of the first runs that were believed
        self._refused: list[Floats] = []

    def vote(self, outcome: RunResult) -> None:
        """Count a run, if each of its outputs has a value."""
        parts = records.parts(outcome.values, len(self.function.outputs))
        if all(np.isfinite(values).any() for values, _ in parts):
            self._votes[tuple(size for _, size in parts)] += 1
            sizes = max(self._votes, key=lambda sizes: (self._votes[sizes], [size or 0 for size in sizes]))
            outputs = dict(zip(self.function.outputs, sizes, strict=True))
            self.function = self.function.sized({**self.function.arrays, **outputs})

    def settle(self) -> None:
        """End the vote, if there has been any."""
        self.settled = bool(self._votes)

    def fits(self, outcome: RunResult) -> bool:
        """Whether a run has the sizes that lead the vote. An output without a value may have any."""
        return not self._votes or self._misfit(outcome) is None

    def _misfit(self, outcome: RunResult) -> tuple[str, Floats, Size] | None:
        """The first output of another size, with its values and that size."""
        outputs, expected = self.function.outputs, self.function.output_sizes
        if records.unpack(outcome.values, len(outputs))[1] != expected:
            parts = records.parts(outcome.values, len(outputs))
            for name, right, (values, size) in zip(outputs, expected, parts, strict=True):
                if size != right and not np.isnan(values).all():
                    return name, values, size
        return None

    def checked(self, row: Floats, outcome: RunResult) -> RunResult:
        """The run itself if it fits. Otherwise a failed run if a program made it, and else an error."""
        function = self.function
        misfit = self._misfit(outcome) if self._votes else None
        if misfit is None:
            if len(self._witnesses) <= _FEW and not outcome.failed:
                self._witnesses.append(row)
            return outcome
        self._refused.append(row)
        name, values, size = misfit
        if outcome.program_retries is None:
            return outcome.without_values(len(function.outputs), error=function.size_error(name, size, row))
        crash = (
            f"The program gave {size_words(size)} for {name!r}, where other runs gave "
            f"{size_words(function.arrays.get(name))}.\n  Inputs: {listing(function.input_names, row, 12)}"
            f"\n  It gave: {np.array2string(values, threshold=12, max_line_width=1_000)}"
        )
        return outcome.without_values(len(function.outputs), crash=crash, retries=outcome.program_retries)

    def doubtful(self) -> list[Floats]:
        """The inputs of all the runs, if they disagree and only a few were believed."""
        return [*self._witnesses, *self._refused] if self._refused and len(self._witnesses) <= _FEW else []
