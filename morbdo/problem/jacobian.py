"""The derivatives that a user gives with ``jacobian=``, as a function that workers and the cache can run.

Derivatives come in *blocks*, one for each pair of an output and an input. They travel as the record of a
function with one array for its output. That array holds the blocks one after another, each as five numbers
(output, input, rows, columns, count) and its entries: all of them row by row if the count is −1, and
otherwise the rows, the columns and the values of so many nonzero ones.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.errors import ModelError
from morbdo.problem import records
from morbdo.problem.function import JACOBIAN, Function, collecting_derivatives

Matrix = Any  #: a 2-D array, dense or sparse
_HEADER, _DENSE = 5, -1


@dataclass(frozen=True, eq=False)
class Jacobian(Function):
    """The derivatives of a function whose outputs are `differentiated`. It reads the same inputs."""

    differentiated: tuple[str, ...] = ()

    @classmethod
    def of(cls, function: Function) -> "Jacobian":
        name, together = function.name + JACOBIAN, function.gives_derivatives
        return cls(
            name,
            function.target if together else function.derivatives,
            function.inputs,
            (name,),
            function.positional,
            function.arrays,
            derivatives=together or None,
            differentiated=function.outputs,
        )

    @property
    def counted_as(self) -> str:
        """A run that gives the values too is a run of the function itself."""
        return self.name.removesuffix(JACOBIAN) if self.gives_derivatives else self.name

    def at(self, row: Floats, as_batch: bool = False) -> Floats:
        with collecting_derivatives(self) as collected:
            result = self.call(row)
        return self.record(next(reversed(collected), None) if self.gives_derivatives else result)

    def record(self, given: Any) -> Floats:
        """What the user returned, as a record. None or a lone NaN stands for a run without derivatives."""
        if given is None or (isinstance(given, float) and np.isnan(given)):
            return np.full(1, np.nan)
        parts = [np.zeros(1)]  # so that a record without any block is no failure
        for output, name, block in self._named_blocks(given):
            places = self.differentiated.index(output), self.inputs.index(name)
            try:
                parts += _packed(places, block)
            except (TypeError, ValueError):
                raise ModelError(
                    f"{self.name!r} gave {block!r:.60} for the derivative of {output!r} by {name!r}. Give a "
                    "number, a vector, or a matrix (dense or from scipy.sparse)."
                ) from None
        values = np.concatenate(parts)
        return records.pack(values, [len(values)])

    def _named_blocks(self, given: Any) -> Iterator[tuple[str, str, Any]]:
        """Each output's and input's name with their block. Outputs that the problem does not use may stay."""
        outputs = self.differentiated
        nested = isinstance(given, Mapping) and all(isinstance(each, Mapping) for each in given.values())
        if len(outputs) == 1 and isinstance(given, Mapping) and (not nested or len(given) == 1):
            given, nested = {outputs[0]: next(iter(given.values())) if nested else given}, True
        if not nested:
            raise ModelError(
                f"{self.name!r} must return a dict by output and then by input, such as "
                f"{{{outputs[0]!r}: {{{self.inputs[0]!r}: …}}}}, but returned {given!r:.80}."
            )
        unknown = [name for name in given if name not in outputs]
        if unknown and not any(name in given for name in outputs):
            hint = checks.suggestion(unknown[0], outputs)
            raise ModelError(f"{self.name!r} has derivatives of {unknown[0]!r}, which is no output. {hint}")
        for output in filter(given.__contains__, outputs):
            for name, block in given[output].items():
                if name not in self.inputs:
                    hint = checks.suggestion(name, self.inputs)
                    raise ModelError(f"{self.name!r} has a derivative by {name!r}, which is no input. {hint}")
                if block is not None:
                    yield output, name, block


def _packed(places: tuple[int, int], block: Any) -> list[Floats]:
    """The header and the entries of one block. A number or a vector has zero rows in its header."""
    if sparse.issparse(block) and block.ndim == 2:
        entries = block.tocoo()
        parts = [[*places, *block.shape, entries.nnz], entries.row, entries.col, entries.data]
    else:
        dense = np.asarray(block.toarray() if sparse.issparse(block) else block, dtype=float)
        rows, columns = dense.shape if dense.ndim > 1 else (0, dense.size)
        parts = [[*places, rows, columns, _DENSE], dense.ravel()]
    return [np.asarray(part, dtype=float) for part in parts]


def blocks_in(record: Floats, function: Function) -> Iterator[tuple[str, str, Matrix]]:
    """The output, the input and the matrix (outputs, inputs) of each block of `function` in a record.

    A block with a NaN or an infinity in it is left out, as if it had not been given.
    """
    rest = record[1:-1]
    while len(rest):
        place, input_place, rows, columns, count = rest[:_HEADER].astype(int).tolist()
        output, name = function.outputs[place], function.inputs[input_place]
        shape = function.arrays.get(output, 1), function.arrays.get(name, 1)
        if (rows, columns) != shape and not (rows == 0 and sorted(shape) == [1, columns]):
            raise ModelError(
                f"The derivative of {output!r} by {name!r} has the shape "
                f"{(rows, columns) if rows else (columns,)}, and must have {shape}: a row for each element "
                f"of {output!r}, and a column for each of {name!r}."
            )
        end = _HEADER + (shape[0] * shape[1] if count == _DENSE else 3 * count)
        entries, rest = rest[_HEADER:end].copy(), rest[end:]
        if not np.isfinite(entries).all():
            continue
        if count == _DENSE:
            yield output, name, entries.reshape(shape)
        else:
            places = entries[: 2 * count].reshape(2, -1).astype(np.intp)
            yield output, name, sparse.csr_array((entries[2 * count :], places), shape=shape)
