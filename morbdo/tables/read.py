"""Reading a table: from a CSV file or a workbook as people save them, or from a data frame or a mapping.

`as_table` shows whichever columns there are, and `find_tables` looks in a file for columns whose names are
known. A path such as ``book.xlsx:Sheet 2`` names one sheet. Each error is a `ProblemError`, which for a file
names the row and the column at fault.
"""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.disk import PathLike, as_path, find_path, search_folders
from morbdo.elements import element_names
from morbdo.errors import ProblemError
from morbdo.notes import warn
from morbdo.tables.file_table import FileTable
from morbdo.tables.grids import read_grids, split_sheet
from morbdo.tables.header import Header, Wanted, header_by_names, header_by_numbers


class InputTable(Protocol):
    """Named columns, wherever they come from."""

    @property
    def place(self) -> str:
        """What messages call the table."""

    @property
    def headers(self) -> tuple[str, ...]:
        """The names of the columns."""

    @property
    def units(self) -> Mapping[str, str]:
        """Header → unit, for the columns of a file that state one."""

    def is_numeric(self, name: str) -> bool:
        """Whether a column holds numbers."""

    def is_text(self, name: str) -> bool:
        """Whether a column holds words, and not numbers with a stray word among them."""

    def values(self, name: str, blanks: bool = False) -> Any:
        """A column that should hold numbers.

        A file's is parsed and checked, and with `blanks` an empty cell is NaN rather than an error. A column
        in memory comes as it was given, for the caller to check.
        """

    def words(self, name: str) -> tuple[str, ...]:
        """A column as text."""

    def label_columns(self) -> list[Sequence[Any]]:
        """The columns that could label the rows, the likeliest first."""

    def by_element(self) -> "InputTable":
        """The table with one entry a row, where a column of arrays becomes ``A[0]``, ``A[1]``, …."""


def as_table(source: Any, place: str, *, encoding: str | None = None, sheet: str | None = None) -> InputTable:
    """The table at a path, in a data frame, or in a mapping of name → column.

    Messages call a table in memory `place`. Of a workbook that has a `sheet` of that title, no other is read.
    """
    if not isinstance(source, str | os.PathLike):
        return MemoryTable(source, place)
    found = [option for grid in next(read_grids(source, encoding)) if (option := header_by_numbers(grid))]
    found = [(score, header) for score, header in found if header.grid.title == sheet] or found
    if not found:
        raise ProblemError(
            f"{as_path(source)} has no table: a header row, with columns of numbers beneath it."
        )
    # Blanks also split "d (mm)" and "IPE 100", so they count as the separator only if nothing else does.
    separated = [(n, h) for n, h in found if n and h.grid.separator not in (" ", "") and len(h.cells) > 1]
    _, best = max(separated or found, key=lambda option: option[0])
    return _opened([best], [header for _, header in found if header.grid.title])[0]


def beside_caller(source: Any) -> Any:
    """`source` itself, unless it is the relative path of a file that lies only beside the caller's own."""
    if not isinstance(source, str | os.PathLike):
        return source
    file, _ = split_sheet(as_path(source))
    found = find_path(file, search_folders())
    if found is None or file.is_file() or not found.is_file():
        return source
    return found.parent / Path(source).name


class MemoryTable:
    """A data frame or a mapping of name → column, as an `InputTable`. Its names must be spelt exactly."""

    def __init__(self, source: Any, place: str) -> None:
        self.place, self.units = place, dict[str, str]()
        # A data frame may repeat a name, and only `items` then gives the columns one by one.
        pairs = list((source if hasattr(source, "items") else dict(source)).items())
        self._columns = {str(name): column for name, column in reversed(pairs)}
        self._counts = Counter(str(name) for name, _ in pairs)
        self._index = getattr(source, "index", None)
        self.headers = tuple(self._counts)

    def is_numeric(self, name: str) -> bool:
        return np.asarray(self._columns[name]).dtype.kind in "iuf"

    def is_text(self, name: str) -> bool:
        cells = list(self._columns[name])
        others = [cell for cell in cells if not isinstance(cell, str)]
        return len(others) < len(cells) and all(cell is None or cell != cell for cell in others)

    def values(self, name: str, blanks: bool = False) -> Any:
        count = self._counts[str(name)]
        if not count:
            raise ProblemError(
                f"{self.place} has no column {name!r}. {checks.suggestion(name, self.headers)}"
            )
        if count > 1:
            raise ProblemError(f"{self.place} has {count} columns with the name {name!r}. Rename one.")
        return self._columns[str(name)]

    def words(self, name: str) -> tuple[str, ...]:
        return tuple(map(str, self.values(name)))

    def label_columns(self) -> list[Sequence[Any]]:
        """A frame's index or, where that only numbers the rows, the columns of text if there are any."""
        texts: list[Sequence[Any]] = [list(self._columns[h]) for h in self.headers if self.is_text(h)]
        if self._index is None:
            return texts
        index = list(self._index)
        only_numbers = self._index.name is None and not all(isinstance(label, str) for label in index)
        return texts if texts and only_numbers else [index]

    def by_element(self) -> "MemoryTable":
        columns: dict[str, Any] = {}
        for name in self.headers:
            given = self.values(name)
            try:
                column = np.array(list(given))
            except (TypeError, ValueError):
                raise ProblemError(
                    f"The column {name!r} of {self.place} must have one entry a run."
                ) from None
            if column.ndim == 2:
                columns.update(zip(element_names(name, column.shape[1]), column.T, strict=True))
            else:
                columns[name] = column
        if len(lengths := set(map(len, columns.values()))) > 1:
            raise ProblemError(
                f"The columns of {self.place} differ in length: from {min(lengths)} to {max(lengths)}."
            )
        return MemoryTable(columns, self.place)


def find_tables(
    path: PathLike, wanted: Sequence[Wanted], encoding: str | None = None, sheets: str | None = None
) -> list[FileTable]:
    """The table in a file that has the `wanted` columns.

    Of a workbook, that is all the sheets that have them and whose titles start with `sheets`, or else the
    first sheet that has them. A text is tried in each encoding that it may have, until the names are found.
    """
    failures: list[tuple[int, ProblemError]] = []
    for grids in read_grids(path, encoding):
        headers = [header for grid in grids if (header := header_by_names(grid, wanted))]
        if not headers:
            raise ProblemError(
                f"{as_path(path)} is empty. It needs a header row, with rows of numbers beneath it."
            )
        best = max(headers, key=lambda header: header.merit)
        fitting = [h for h in headers if h.grid.title and h.required_found == best.required_found]
        chosen = [h for h in fitting if sheets and h.grid.title.startswith(sheets)] or fitting[:1] or [best]
        try:
            for header in chosen:
                header.check()
        except ProblemError as error:
            failures.append((best.required_found, error))
        else:
            return _opened(chosen, fitting)
    _, nearest = max(failures, key=lambda failure: failure[0])
    raise nearest


def _opened(chosen: Sequence[Header], sheets: Sequence[Header]) -> list[FileTable]:
    """The tables beneath the `chosen` headers, with a warning if other `sheets` might have been meant."""
    tables = [FileTable(header) for header in chosen]
    warn(*(remark for table in tables for remark in table.remarks))
    if others := [header.grid.title for header in sheets if not any(header is one for one in chosen)]:
        warn(
            f"Read {tables[0].place}, and not {', '.join(map(repr, others))}. To read another sheet, "
            f"end the path in .xlsx:{others[0]}"
        )
    return tables


class Rows(NamedTuple):
    """Numbers from a table, and what each row is called. There are no names if the table gives none."""

    values: Floats
    names: tuple[str, ...] = ()


def join(parts: Sequence[Rows]) -> Rows:
    """The rows of several tables, one beneath the other."""
    names = tuple(name for part in parts for name in part.names or [""] * len(part.values))
    return Rows(np.vstack([part.values for part in parts]), names if any(names) else ())
