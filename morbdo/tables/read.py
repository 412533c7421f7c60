"""Reading a table: from a CSV file or a workbook as people save them, or from a data frame or a mapping.

`as_table` shows whichever columns there are, and `find_tables` looks in a file for columns whose names are
known. Both find the header in the same way. A path such as ``book.xlsx:Sheet 2`` names one sheet. Each error
is a `ProblemError`, which for a file names the row and the column at fault.
"""

import hashlib
import math
import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.disk import PathLike, as_path, find_path, search_folders
from morbdo.elements import element_names, split_element
from morbdo.errors import ProblemError
from morbdo.notes import warn
from morbdo.tables.cells import is_word, no_value
from morbdo.tables.file_table import FileTable
from morbdo.tables.grids import read_grids, split_sheet
from morbdo.tables.header import Header, Wanted, find_header
from morbdo.tables.summaries import NO_SPECIMEN, TOTAL, row_label, skipped, summaries

#: The sheets of morbdo's own workbooks that describe a chosen design to people, and are not for reading back.
RECORD_SHEETS = "Design", "Constraints", "Design points", "Catalogues", "Arrays"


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

        A file's is parsed and checked. A column in memory comes as it was given, for the caller to check.
        With `blanks`, a cell that is empty or has a dash or the like is NaN.
        """

    def words(self, name: str) -> tuple[str, ...]:
        """A column as text."""

    def label_columns(self) -> Iterator[Sequence[Any]]:
        """The columns that could label the rows, the likeliest first.

        Those are the columns of text, the first column if it has any word (2024, 6061, 5083-H116), and
        failing these the first column as it is, which labels bars by their diameter, say.
        """

    def by_element(self, names: Collection[str] | None = None) -> "InputTable":
        """The table with one entry a row, where a column of arrays becomes ``A[0]``, ``A[1]``, ….

        If there are `names`, any other columns may be left out.
        """


def as_table(
    source: Any,
    place: str,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    expected: Iterable[Wanted] = (),
    sample: bool = False,
) -> InputTable:
    """The table at a path, in a data frame, or in a mapping of name → column.

    Messages call a table in memory `place`. Of a workbook that has a `sheet` of that title, no other is read.
    Columns that are `expected`, but not required, help to find a file's encoding, sheet and header. The rows
    of a `sample` are measurements, so that any which is named like a statistic is left out.
    """
    if not isinstance(source, str | os.PathLike):
        return MemoryTable(_without_summaries(source, place, sample), place)
    wanted = [replace(column, required=False) for column in expected]
    found: list[Header] = []
    for grids in read_grids(source, encoding):
        found += [header for grid in grids if (header := find_header(grid, wanted))]
        if all(column.name.isascii() for column in wanted):  # which reads the same in every code page
            break
    found = [header for header in found if header.grid.title == sheet] or found
    if not found:
        raise ProblemError(
            f"{as_path(source)} has no table: a header row, with columns of numbers beneath it."
        )

    def merit(header: Header) -> tuple[int, bool, int]:
        # Blanks also split "d (mm)" and "IPE 100", so they count as the separator only if nothing else does.
        separated = header.score > 0 and header.grid.separator not in (" ", "") and len(header.cells) > 1
        return header.names_found, separated, header.score

    best = max(found, key=merit)
    return _opened([best], [h for h in found if h.grid.title and h.names_found == best.names_found], sample)[
        0
    ]


def _without_summaries(frame: Any, place: str, sample: bool) -> Any:
    """A data frame without the rows that sum up the others. Anything else is returned as it is."""
    if not (hasattr(frame, "columns") and hasattr(frame, "iloc")):
        return frame
    if all(dtype.kind in "biuf" for dtype in (frame.index.dtype, *frame.dtypes)):
        return frame
    rows = frame.to_numpy(dtype=object)
    labels = [
        index if isinstance(index, str) else row_label(map(str, row), sample)
        for index, row in zip(frame.index, rows, strict=True)
    ]

    def numbers(row: int) -> list[float]:
        return [float(cell) if isinstance(cell, Real) else math.nan for cell in rows[row]]

    if not (found := summaries(labels, numbers, NO_SPECIMEN if sample else TOTAL)):
        return frame
    warn(*skipped(place, [(row + 1, labels[row]) for row in found]))
    return frame.iloc[np.delete(np.arange(len(rows)), found)]


def _is_gap(cell: Any) -> bool:
    """Whether a cell in memory is None, NaN, pandas' NA, or a text such as a dash."""
    return cell != cell if isinstance(cell, Real) else no_value(str(cell))


def beside_caller(source: Any) -> Any:
    """`source` itself, unless it is the relative path of a file that lies only beside the caller's own."""
    if not isinstance(source, str | os.PathLike):
        return source
    file, _ = split_sheet(as_path(source))
    found = find_path(file, search_folders())
    if found is None or file.is_file() or not found.is_file():
        return source
    return found.parent / Path(source).name


def file_identity(source: PathLike) -> tuple[str, str]:
    """The name of a table's file, with any sheet, and the SHA-256 of its bytes. A pipe has no hash."""
    file, _ = split_sheet(path := as_path(source))
    if not file.is_file():
        return path.name, ""
    with file.open("rb") as stream:
        return path.name, hashlib.file_digest(stream, "sha256").hexdigest()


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
        return len(others) < len(cells) and all(map(_is_gap, others))

    def values(self, name: str, blanks: bool = False) -> Any:
        count = self._counts[str(name)]
        if not count:
            raise ProblemError(
                f"{self.place} has no column {name!r}. {checks.suggestion(name, self.headers)}"
            )
        if count > 1:
            raise ProblemError(f"{self.place} has {count} columns with the name {name!r}. Rename one.")
        column = self._columns[str(name)]
        if blanks and np.ndim(column) == 1 and np.asarray(column).dtype.kind in "OU":
            return [math.nan if _is_gap(cell) else cell for cell in column]
        return column

    def words(self, name: str) -> tuple[str, ...]:
        return tuple(map(str, self.values(name)))

    def label_columns(self) -> Iterator[Sequence[Any]]:
        """A frame's index comes first, unless it only numbers the rows and there is a column of text."""
        columns = [list(self._columns[header]) for header in self.headers]
        texts = [column for header, column in zip(self.headers, columns, strict=True) if self.is_text(header)]
        if columns and any(isinstance(cell, str) and is_word(cell) for cell in columns[0]):
            texts.insert(0, columns[0])
        if self._index is not None:
            index = list(self._index)
            if self._index.name is not None or all(isinstance(label, str) for label in index):
                yield index
                return
            if not texts:
                self._warn_of_positions(index, columns)
                yield index
                return
        yield from texts + columns[:1]

    def _warn_of_positions(self, index: list[Any], columns: list[list[Any]]) -> None:
        """Warn if a number in the first column, which would label a file's row, is another row's index."""
        first = [cell for column in columns[:1] for cell in column if isinstance(cell, Real)]
        if len(set(first)) < len(index):
            return
        owners = dict(zip(index, first, strict=True))
        if (label := next((cell for cell in first if owners.get(cell, cell) != cell), None)) is not None:
            name = self.headers[0]
            warn(
                f"{self.place} is labelled by the data frame's index, so the label {label:g} is the row with "
                f"{name} = {owners[label]:g}, and not that with {name} = {label:g}. To label the rows by "
                f"{name}, give frame.set_index({name!r}, drop=False); to keep the index, name it with "
                "frame.rename_axis('row')."
            )

    def by_element(self, names: Collection[str] | None = None) -> "MemoryTable":
        columns: dict[str, Any] = {}
        for name in self.headers:
            if names is not None and split_element(name)[0] not in names:
                continue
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
        headers = [header for grid in grids if (header := find_header(grid, wanted))]
        if not headers:
            raise ProblemError(
                f"{as_path(path)} is empty. It needs a header row, with rows of numbers beneath it."
            )
        best = max(headers, key=lambda header: header.merit)
        fitting = [h for h in headers if h.grid.title and h.required_found == best.required_found]
        titled = [h for h in fitting if sheets and h.grid.title.startswith(sheets)]
        if titled:  # a sheet that only names the columns, as the statement of the problem does, is no rival
            fitting = [h for h in fitting if h.score > 0 and h.grid.title not in RECORD_SHEETS]
        chosen = titled or fitting[:1] or [best]
        try:
            for header in chosen:
                header.check()
        except ProblemError as error:
            failures.append((best.required_found, error))
        else:
            return _opened(chosen, fitting)
    _, nearest = max(failures, key=lambda failure: failure[0])
    raise nearest


def _opened(chosen: Sequence[Header], sheets: Sequence[Header], sample: bool = False) -> list[FileTable]:
    """The tables beneath the `chosen` headers, with a warning if other `sheets` might have been meant."""
    tables = [FileTable(header, sample) for header in chosen]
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
