"""A file as rows of cells: a text split at one separator, or a sheet of a workbook."""

import csv
import io
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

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
