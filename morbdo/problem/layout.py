"""Where each number is found while a batch is evaluated.

Values lie in *tables* with a row a point: one for the variables, one for each block's outputs. Whatever reads
them, a block or a response, is compiled here to tables and columns, so that evaluating loops over no names.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.elements import Size, size_words, split_element
from morbdo.errors import ProblemError
from morbdo.problem.responses import Limit
from morbdo.problem.variables import Variables

FIXED = -1  #: in place of a table, for a constant
POINTS = 0  #: the table of the variables and of catalogues' columns; those of the blocks follow


@dataclass(frozen=True)
class Places:
    """Where some numbers are found: each in a column of a table, or else fixed."""

    table: Ints
    column: Ints
    fixed: Floats  #: NaN for those in a table

    @classmethod
    def join(cls, parts: Sequence["Places"]) -> "Places":
        parts = [cls.constant(np.empty(0)), *parts]
        return cls(*(np.concatenate([getattr(p, name) for p in parts]) for name in cls.__dataclass_fields__))

    @classmethod
    def constant(cls, values: Floats) -> "Places":
        return cls(np.full(len(values), FIXED), np.zeros(len(values), dtype=np.intp), values)

    @classmethod
    def columns(cls, table: int, first: int, count: int) -> "Places":
        return cls(np.full(count, table), np.arange(first, first + count), np.full(count, np.nan))

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: Ints | slice) -> "Places":
        return Places(self.table[index], self.column[index], self.fixed[index])

    def widened(self, count: int) -> "Places":
        """A single place repeated `count` times; those of an array as they are."""
        return self if len(self) == count else self[np.zeros(count, dtype=np.intp)]

    def by_table(self) -> list[tuple[int, Ints | slice, Ints | slice]]:
        """Each table that holds some of the numbers, which ones they are, and their columns there."""
        found = [(table, np.flatnonzero(self.table == table)) for table in np.unique(self.table).tolist()]
        return [(table, _run(own), _run(self.column[own])) for table, own in found if table != FIXED]


def _run(indices: Ints) -> Ints | slice:
    """Consecutive indices as a slice, which NumPy copies many times faster."""
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


class Layout:
    """The places of all named values, given the outputs of each block and the sizes of the arrays."""

    def __init__(
        self, variables: Variables, outputs: Sequence[Sequence[str]], sizes: Mapping[str, int]
    ) -> None:
        self._sizes = sizes
        self._places = {name: Places.constant(values) for name, values in variables.constants.items()}
        for table, names in enumerate([[*variables.first, *variables.columns], *outputs], POINTS):
            first = 0
            for name in names:
                self._places[name] = Places.columns(table, first, sizes.get(name, 1))
                first += sizes.get(name, 1)

    def of(self, value: Limit, otherwise: float = np.nan) -> tuple[Places, Size]:
        """The places and the size of a name, a number or an array; None stands for the number `otherwise`."""
        if isinstance(value, tuple):
            return Places.constant(np.array(value)), len(value)
        if not isinstance(value, str):
            return Places.constant(np.array([otherwise if value is None else value], dtype=float)), None
        if value in self._places:
            return self._places[value], self._sizes.get(value)
        array, index = split_element(value)
        places = self._places[array]
        if places.table[0] > POINTS and array not in self._sizes:
            return places, None  # its size may yet be learnt; see `check_element`
        self.check_element(value)
        return places[np.array([index])], None

    def check_element(self, name: Limit) -> None:
        """Refuse a name such as ``u[12]`` unless the array has that element."""
        if isinstance(name, str) and name not in self._places:
            array, index = split_element(name)
            if (index or 0) >= self._sizes.get(array, 0):
                raise ProblemError(
                    f"There is no {name!r}: {array!r} is {size_words(self._sizes.get(array))}"
                    f"{', counted from 0' * (array in self._sizes)}."
                )
