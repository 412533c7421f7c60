"""Reading a table from a CSV file or a workbook, as people save them.

`read_rows` finds columns whose names are known, and `open_table` shows whichever there are. A path such as
``book.xlsx:Sheet 2`` names one sheet. Each error is a `ProblemError` with the row and the column at fault.
"""

import filecmp
import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.disk import PathLike, as_path, read_bytes
from morbdo.errors import ProblemError
from morbdo.notes import warn
from morbdo.tables.body import Body
from morbdo.tables.encodings import decodings
from morbdo.tables.grids import SEPARATORS, Grid, SheetGrid, TextGrid, is_workbook, read_sheets
from morbdo.tables.header import Header, Wanted, bracketed, by_names, by_numbers, find
from morbdo.tables.write import from_text

MAX_BYTES = 50_000_000

_SHEET = re.compile(r"(?P<file>.+\.xls[xm]):(?P<title>.+)", re.IGNORECASE)


class Rows(NamedTuple):
    """Numbers from a table, and what each row is called; no names if the table gives none."""

    values: Floats
    names: tuple[str, ...] = ()


def read_rows(path: PathLike, wanted: Sequence[Wanted], *, encoding: str | None = None) -> Rows:
    """The `wanted` columns, in that order."""
    return join([rows_of(body) for body in locate(path, wanted, encoding)])


def rows_of(body: Body) -> Rows:
    """The wanted columns of one table. One that is not there is NaN."""
    columns = [
        body.values(matches[0].column, wanted) if matches else np.full(len(body.rows), math.nan)
        for wanted, matches in zip(body.header.wanted, body.header.found, strict=True)
    ]
    return Rows(np.reshape(columns, (len(columns), len(body.rows))).T, body.names())


def join(parts: Sequence[Rows]) -> Rows:
    """One beneath the other."""
    names = tuple(name for part in parts for name in part.names or [""] * len(part.values))
    return Rows(np.vstack([part.values for part in parts]), names if any(names) else ())


def locate(
    path: PathLike, wanted: Sequence[Wanted], encoding: str | None = None, series: str | None = None
) -> list[Body]:
    """The table with the `wanted` columns.

    Of a workbook that is the first sheet that has them, or else all those whose titles start with `series`.
    """
    faults: list[tuple[int, ProblemError]] = []
    for grids in _readings(path, encoding):
        headers = [header for grid in grids if (header := by_names(grid, wanted))]
        if not headers:
            raise _empty(path)
        best = max(headers, key=lambda header: header.merit)
        sheets = [h for h in headers if isinstance(h.grid, SheetGrid) and h.required_found == best.merit[0]]
        chosen = [h for h in sheets if series and _title(h).startswith(series)] or sheets[:1] or [best]
        try:
            for header in chosen:
                header.check()
        except ProblemError as error:
            faults.append((best.required_found, error))
        else:
            return _bodies(chosen, sheets)
    raise max(faults, key=lambda fault: fault[0])[1]


class OpenTable:
    """A table whose columns were not known beforehand.

    Attributes
    ----------
    headers
        The names of its columns, without their units. An unheaded first column that holds words is "".
    units
        Header → the unit that is written in brackets after it, or in a row beneath it.
    """

    def __init__(self, body: Body) -> None:
        self._body, self.place = body, body.header.grid.place
        stated = [bracketed(from_text(cell)) for cell in body.header.cells]
        self._columns: dict[str, int] = {}
        for column, (name, _) in enumerate(stated):
            counts = name or (not column and any(body.words(0)) and not body.is_numeric(0))
            if counts and (first := self._columns.setdefault(name, column)) != column:
                fault = f"column {first + 1} is called {name!r} too. Rename one."
                raise body.header.error(body.header.row, column, fault)
        self.headers = tuple(self._columns)
        body.remark_on_guess(body.header.cells)
        self.units = {name: unit for name, i in self._columns.items() if (unit := body.stated_unit(i))}

    def __len__(self) -> int:
        return len(self._body.rows)

    def is_numeric(self, name: str) -> bool:
        """Whether most of a column's filled cells are numbers."""
        return self._body.is_numeric(self._column(name))

    def numbers(self, name: str, blanks: bool = False) -> Floats:
        """A column's numbers. With `blanks`, an empty cell is NaN rather than an error."""
        column = self._column(name)
        return self._body.values(column, Wanted(name, self._body.stated_unit(column), blanks=blanks))

    def words(self, name: str) -> tuple[str, ...]:
        """A column's text."""
        return self._body.words(self._column(name))

    def _column(self, name: str) -> int:
        """By its header, with or without the unit, in any letter case that leaves no doubt."""
        if name in self._columns:
            return self._columns[name]
        (matches,) = find(self._body.header.cells, [Wanted(str(name))])
        if len(matches) != 1:
            raise ProblemError(
                f"{self.place} has no column {name!r}. {checks.suggestion(name, self.headers)}"
            )
        return matches[0].column


def open_table(path: PathLike, *, encoding: str | None = None, sheet: str | None = None) -> OpenTable:
    """The table in a file: the row that heads the most columns of numbers, and the rows beneath it.

    Of a workbook that has a `sheet` of that title, no other is read.
    """
    found = [option for grid in next(_readings(path, encoding)) if (option := by_numbers(grid))]
    found = [option for option in found if _title(option[1]) == sheet] or found
    if not found:
        raise ProblemError(f"{as_path(path)} has no table: a header row, with columns of numbers beneath it.")
    sheets = [header for _, header in found if isinstance(header.grid, SheetGrid)]
    # Blanks also split "d (mm)" and "IPE 100", so they are the separator only if nothing else is.
    split = [(n, h) for n, h in found if n and h.grid.separator not in (" ", "") and len(h.cells) > 1]
    best = max(split or found, key=lambda option: option[0])[1]
    return OpenTable(_bodies([best], sheets)[0])


def _readings(path: PathLike, encoding: str | None) -> Iterator[Sequence[Grid]]:
    """For each text that the file may be, its grids; or the sheets of a workbook."""
    file, title = as_path(path), None
    if not file.exists() and (sheet := _SHEET.fullmatch(str(file))):
        file, title = Path(sheet["file"]), sheet["title"]
    data = read_bytes(file, MAX_BYTES, "table")
    if is_workbook(data):
        yield read_sheets(file, data, title)
    else:
        for text, guess in decodings(file, data, encoding):
            yield [TextGrid(str(file), text, separator, guess) for separator in SEPARATORS]


def _bodies(chosen: Sequence[Header], sheets: Sequence[Header]) -> list[Body]:
    """The rows beneath the `chosen` headers, with a remark on other `sheets` that might be meant."""
    bodies = [Body(header) for header in chosen]
    remarks = [remark for body in bodies for remark in body.remarks]
    if others := [_title(header) for header in sheets if not any(header is one for one in chosen)]:
        remarks.append(
            f"Read {chosen[0].grid.place}, and not {', '.join(map(repr, others))}. To read another sheet, "
            f"end the path in .xlsx:{others[0]}"
        )
    for remark in remarks:
        warn(remark)
    return bodies


def _title(header: Header) -> str:
    return header.grid.title if isinstance(header.grid, SheetGrid) else ""


def _empty(path: PathLike) -> ProblemError:
    return ProblemError(f"{as_path(path)} is empty. It needs a header row, with rows of numbers beneath it.")


# The tables that a problem names, which may lie in the working directory or beside its own file.


_WITH_SHEET = re.compile(r"(.+\.xls[xm]):.+", re.IGNORECASE)
# The modules between the user's line that names a table and the reading of it.
_READERS = ("morbdo.tables.", "morbdo.probability.", "morbdo.problem.", "morbdo.elements")


def open_named(path: str | os.PathLike[str], encoding: str | None) -> OpenTable:
    """Two different files of that name are refused rather than chosen between."""
    name, frame = os.path.expanduser(path), sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_READERS):
        frame = frame.f_back
    folder = Path(frame.f_globals.get("__file__") or "").parent
    file = sheet[1] if (sheet := _WITH_SHEET.fullmatch(name)) else name
    if not os.path.isfile(folder / file):
        return open_table(path, encoding=encoding)
    if os.path.isfile(file) and not filecmp.cmp(file, folder / file, shallow=False):
        raise ProblemError(
            f"{file!r} could be {Path(file).absolute()} or {(folder / file).absolute()}, and they differ. "
            "Give the whole path."
        )
    return open_table(folder / name, encoding=encoding)
