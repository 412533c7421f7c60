"""A file as rows of cells: a text split at one separator, or a sheet of a workbook."""

import csv
import io
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Protocol

from morbdo import checks
from morbdo.errors import ProblemError
from morbdo.tables.numerals import Exact

# A file as rows of cells: a text split at one separator, or a sheet of a workbook.


#: A space stands for any run of blanks. The semicolon is first so that a lone column may have decimal commas.
SEPARATORS = (";", "\t", ",", "|", " ")
HEADER_ROWS = 100  # the header is among the first so many

_HEAD = 1_000_000  # characters within which the header lies: room for the names of 50,000 columns
_END = "\uffff"  # a last line of our own, which an unclosed quote would swallow with the rows before it


class Grid(Protocol):
    """Blank rows are included, so that rows are numbered as in a spreadsheet."""

    @property
    def place(self) -> str:
        """The file, and any sheet, for messages."""

    @property
    def separator(self) -> str:
        """Empty for a sheet."""

    @property
    def guess(self) -> str:
        """The code page, if that was a guess."""

    def head(self) -> list[list[str]]:
        """The rows among which the header is."""

    def rows(self) -> Iterator[list[str]]:
        """All rows. May raise `csv.Error`."""


@dataclass(frozen=True)
class TextGrid:
    """One way to split a text."""

    place: str
    text: str
    separator: str
    guess: str = ""

    def head(self) -> list[list[str]]:
        rows: list[list[str]] = []
        with suppress(csv.Error):
            rows.extend(islice(self._split(self.text[:_HEAD]), HEADER_ROWS))
        return rows

    def rows(self) -> Iterator[list[str]]:
        return self._split(self.text)

    def _split(self, text: str) -> Iterator[list[str]]:
        lines: Iterator[str] = io.StringIO(f"{text}\n{_END}", newline="")
        if self.separator == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        for row in csv.reader(lines, delimiter=self.separator, skipinitialspace=True):
            if row == [_END]:
                return
            if row and row[-1].endswith(_END):
                raise csv.Error("a quoted cell runs to the end of the file")
            yield row


@dataclass(frozen=True)
class SheetGrid:
    """A sheet of a workbook."""

    place: str
    title: str
    cells: list[list[str]]
    separator: str = ""
    guess: str = ""

    def head(self) -> list[list[str]]:
        return self.cells[:HEADER_ROWS]

    def rows(self) -> Iterator[list[str]]:
        return (list(row) for row in self.cells)


# The sheets of an ``.xlsx`` workbook as grids of cells. No formula is ever computed.


MAX_UNPACKED = 1_000_000_000  # bytes; a table at its limit of rows, with 200 columns, comes to less

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAVE_AGAIN = "Save it again as .xlsx or CSV."


def is_workbook(data: bytes) -> bool:
    """Whether `data` is packed as workbooks are, whatever the file's name."""
    return data.startswith((_ZIP, _OLD_OFFICE))


def read_sheets(path: Path, data: bytes, title: str | None = None) -> list[SheetGrid]:
    """The visible sheets, or the one with this `title`."""
    if data.startswith(_OLD_OFFICE):
        raise ProblemError(f"{path} is an old .xls workbook, or has a password. {_SAVE_AGAIN}")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
                raise ProblemError(
                    f"{path} unpacks to more than {MAX_UNPACKED // 10**6:,} MB, the limit for a workbook."
                )
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which are not read
            return _read(path, data, title)
    except ProblemError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML parser and zipfile raise
        raise ProblemError(
            f"{path} is not an .xlsx workbook, or is cut short ({error!s:.80}). {_SAVE_AGAIN}"
        ) from None


def _read(path: Path, data: bytes, title: str | None) -> list[SheetGrid]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    chosen = [s for s in book.worksheets if (s.title == title if title else s.sheet_state == "visible")]
    if title and not chosen:
        raise ProblemError(f"{path} has no sheet {title!r}. {checks.suggestion(title, book.sheetnames)}")
    grids = []
    for sheet in chosen:
        sheet.reset_dimensions()  # some programs state a size that leaves cells out
        cells = [[_cell(value) for value in row] for row in sheet.iter_rows(values_only=True)]
        grids.append(SheetGrid(f"{path}, sheet {sheet.title!r}", sheet.title, cells))
    return grids


def _cell(value: Any) -> str:
    if type(value) in (int, float) and math.isfinite(value):
        return Exact(repr(value).removesuffix(".0"))
    return "" if value is None else str(value)
