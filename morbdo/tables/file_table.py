"""A table in a file: the rows beneath its header, as numbers and words. An ambiguous number is refused."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.notes import warn
from morbdo.tables.cells import (
    are_units,
    decimal_mark,
    match_names,
    readings,
    same_unit,
    split_unit,
    unit_beside,
)
from morbdo.tables.header import Header, Wanted, match_columns
from morbdo.tables.write import from_text
from morbdo.text import argument

MAX_ROWS = 100_000

_COMMENT = re.compile(r"\s*(#+(\s|$)|```)")
_HEADER_OF_NAMES = re.compile(r"(design[ _])?(name|label|id)|design|variant|case", re.IGNORECASE)
_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|mean|average)\s*:?\s*", re.IGNORECASE)
_NO_VALUE = re.compile(r"\s*(|[+-]?(nan|inf)|#?n/?a|null|none|failed|[-–—])\s*", re.IGNORECASE)


class FileTable:
    """The data rows beneath a header: without blank rows, comments, totals, units and repeats of the header.

    It is an `InputTable`. If the header was found by names, `wanted_values` gives those columns at once.
    """

    def __init__(self, header: Header) -> None:
        self._header, self.place = header, header.grid.place
        #: The index of each wanted column that was found → what is wanted of it.
        self._wanted = {m[0].column: w for w, m in zip(header.wanted, header.found, strict=True) if m}
        self._unit_row: list[str] = []
        #: Remarks on rows that were skipped, although the user might have meant them as data.
        self.remarks: list[str] = []
        self._guessed_encoding = header.grid.guessed_encoding
        # A required name with a letter beyond ASCII can only have been found in the right encoding.
        self._encoding_confirmed = any(w.required and not w.name.isascii() for w in self._wanted.values())
        rows = list(islice(self._data_rows(), MAX_ROWS + 1))
        if not rows:
            raise ProblemError(f"{self.place} has no rows of numbers beneath its header in row {header.row}.")
        if len(rows) > MAX_ROWS:
            raise ProblemError(
                f"{self.place} has more than {MAX_ROWS:,} rows, the limit for a table. Split it."
            )
        self._row_numbers, self._rows = [number for number, _ in rows], [row for _, row in rows]

    @cached_property
    def headers(self) -> tuple[str, ...]:
        """The names of the columns, without their units. An unheaded first column of words is called ""."""
        return tuple(self._columns)

    @cached_property
    def units(self) -> dict[str, str]:
        return {name: unit for name, column in self._columns.items() if (unit := self._unit(column))}

    def is_numeric(self, name: str) -> bool:
        return self._is_numeric(self._column(name))

    def is_text(self, name: str) -> bool:
        return not self.is_numeric(name)

    def values(self, name: str, blanks: bool = False) -> Floats:
        column = self._column(name)
        return self._numbers(column, Wanted(name, self._unit(column), blanks=blanks))

    def words(self, name: str) -> tuple[str, ...]:
        return self._words(self._column(name))

    def label_columns(self) -> list[Sequence[str]]:
        """The columns of text, and then the first column, which labels bars by their diameter, say."""
        return [self.words(name) for name in [*filter(self.is_text, self.headers), self.headers[0]]]

    def by_element(self) -> Self:
        return self

    def wanted_values(self) -> Floats:
        """The wanted columns in their order, shape (rows, wanted). One that is not there is NaN."""
        values = np.full((len(self._rows), len(self._header.wanted)), math.nan)
        for i, (wanted, matches) in enumerate(zip(self._header.wanted, self._header.found, strict=True)):
            if matches:
                read = self._label_indices if wanted.labels else self._numbers
                values[:, i] = read(matches[0].column, wanted)
        return values

    def row_names(self) -> tuple[str, ...]:
        """What each row is called, or nothing.

        The names are in a spare column that is headed like names, or else in a first column of words.
        """
        headed = [i for i, cell in enumerate(self._header.cells) if _HEADER_OF_NAMES.fullmatch(cell.strip())]
        for column in (i for i in (*headed, 0) if i not in self._wanted):
            if any(cell and (column in headed or not readings(cell)) for cell in self._cells(column)):
                return self._words(column)
        return ()

    def error(self, row: int, wanted: int, fault: str) -> ProblemError:
        """The error for a fault in ``wanted_values()[row, wanted]``, with that cell's place in the file."""
        return self._header.error(self._row_numbers[row], self._header.found[wanted][0].column, fault)

    @cached_property
    def _columns(self) -> dict[str, int]:
        """Header → the index of its column."""
        columns: dict[str, int] = {}
        for column, cell in enumerate(self._header.cells):
            name = split_unit(from_text(cell))[0]
            counts = name or (column == 0 and any(self._words(0)) and not self._is_numeric(0))
            if counts and (first := columns.setdefault(name, column)) != column:
                fault = f"column {first + 1} is called {name!r} too. Rename one."
                raise self._header.error(self._header.row, column, fault)
        self._warn_of_encoding(self._header.cells)
        return columns

    def _column(self, name: str) -> int:
        """A column's index. The name may have its unit, and any letter case that is not ambiguous."""
        if name in self._columns:
            return self._columns[name]
        (matches,) = match_columns(self._header.cells, [Wanted(str(name))])
        if len(matches) != 1:
            raise ProblemError(
                f"{self.place} has no column {name!r}. {checks.suggestion(name, self.headers)}"
            )
        return matches[0].column

    def _unit(self, column: int) -> str | None:
        """The unit in brackets after a column's header, in the row of units, or beside all its numbers."""
        plain, in_brackets = split_unit(self._unit_row[column] if self._unit_row else "")
        unit = split_unit(self._header.cells[column])[1] or in_brackets or plain
        if unit.strip("-– "):
            return unit
        beside = {unit_beside(row[column]) for row in self._rows if row[column].strip()}
        return (beside.pop() or None) if len(beside) == 1 else None

    def _is_numeric(self, column: int) -> bool:
        """Whether most of a column's filled cells are numbers."""
        unit = self._unit(column)
        filled = [row[column] for row in self._rows if not _NO_VALUE.fullmatch(row[column])]
        return 2 * sum(bool(readings(cell, unit)) for cell in filled) > len(filled)

    def _cells(self, column: int) -> tuple[str, ...]:
        """A column's text, each cell on one line."""
        cells = (unicodedata.normalize("NFC", row[column]) for row in self._rows)
        return tuple(from_text(" ".join(cell.split())) for cell in cells)

    def _words(self, column: int) -> tuple[str, ...]:
        """`_cells` that the user will see, and so must be warned of if they may be garbled."""
        cells = self._cells(column)
        self._warn_of_encoding(cells)
        return cells

    def _warn_of_encoding(self, cells: Sequence[str]) -> None:
        """Say, once, which encoding was guessed, if these cells depend on it and no name has confirmed it."""
        suspect = (c for c in cells if "\ufffd" in c or not (self._encoding_confirmed or c.isascii()))
        if self._guessed_encoding and (example := next(suspect, None)):
            warn(
                f"{self.place} does not state its encoding. It was read as "
                f"{self._guessed_encoding}, which gives {example!r:.40}. If that is garbled, name the "
                f"right one with {argument('encoding')}, or save the file as UTF-8."
            )
            self._guessed_encoding = ""

    def _label_indices(self, column: int, wanted: Wanted) -> Floats:
        """Each cell's index among the wanted labels."""
        indices = {" ".join(label.split()): index for index, label in enumerate(wanted.labels)}
        found = match_names(self._cells(column), indices)
        if None in found:
            row = found.index(None)
            cell = self._words(column)[row]
            fault = f"{cell!r:.40} is not in the catalogue. {checks.suggestion(cell, wanted.labels)}"
            raise self._header.error(self._row_numbers[row], column, fault)
        return np.array([indices[label] for label in found if label is not None], dtype=float)

    def _numbers(self, column: int, wanted: Wanted) -> Floats:
        rows = zip(self._row_numbers, self._rows, strict=True)
        return np.array([self._number(number, column, row[column], wanted) for number, row in rows])

    def _number(self, row: int, column: int, cell: str, wanted: Wanted) -> float:
        options = readings(cell, wanted.unit)
        if len(set(options.values())) == 1:
            return next(iter(options.values()))
        if options:
            return options[self._decimal_mark or self._usual_mark(row, column, cell.strip(), options)]
        if wanted.blanks and _NO_VALUE.fullmatch(cell):
            return math.nan
        fault = f"{cell.strip()!r:.40} is not a finite number" if cell.strip() else "the cell is empty"
        if not cell and not self._header.grid.separator:
            fault += ", or has a formula that no spreadsheet program has computed and saved"
        raise self._header.error(row, column, f"{fault}. Give a number, or delete the row.")

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The decimal mark that the wanted columns agree on, or without any, all the columns of numbers."""
        units = {column: wanted.unit for column, wanted in self._wanted.items() if not wanted.labels}
        units = units or {i: self._unit(i) for i in range(len(self._header.cells)) if self._is_numeric(i)}
        return decimal_mark(readings(row[i], unit) for row in self._rows for i, unit in units.items())

    def _usual_mark(self, row: int, column: int, cell: str, options: dict[str, float]) -> str:
        """The mark for a cell such as ``1,250``, where the other cells do not tell.

        Semicolons go with decimal commas, and all other separators with points. A cell with the other mark
        is refused.
        """
        usual = "," if self._header.grid.separator == ";" and len(self._header.cells) > 1 else "."
        if usual not in cell:
            low, high = sorted(options.values(), key=abs)
            fault = f"{cell!r} could be {low:g} or {high:.0f}. Write {cell}0 or {high:.0f}."
            raise self._header.error(row, column, fault)
        return usual

    def _data_rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each data row with its number in the file. A row of units is set aside if it comes first."""
        header, number, started = self._header, self._header.row, False
        heading = _trimmed(header.cells)
        try:
            for number, row in enumerate(islice(header.grid.rows(), header.row, None), header.row + 1):
                trimmed = _trimmed(row)
                if not "".join(trimmed).strip("-=:") or _COMMENT.match(row[0]) or trimmed == heading:
                    continue
                if summary := self._summary_word(trimmed):
                    self.remarks.append(f"{self.place}: skipped row {number}, since it is a {summary!r}.")
                    continue
                row = self._as_wide_as_header(number, row)
                if started or not self._is_unit_row(number, row):
                    yield number, row
                else:
                    self._unit_row = row
                started = True
        except csv.Error as error:
            raise ProblemError(
                f"{self.place}, row {number + 1}: {error}. Look for an unclosed quote."
            ) from None

    def _summary_word(self, cells: list[str]) -> str | None:
        """The word, such as ``Total``, with which a row says that it sums up the others."""
        column, first = next((i, cell) for i, cell in enumerate(cells) if cell)
        labels = self._wanted[column].labels if column in self._wanted else ()
        return first if _SUMMARY.fullmatch(first) and first not in labels else None

    def _as_wide_as_header(self, number: int, row: list[str]) -> list[str]:
        """Pad a short row. Cells beyond the header are notes in a sheet, but a wrong separator in a text."""
        separator, width = self._header.grid.separator, len(self._header.cells)
        if (separator and _trimmed(row[width:])) or (separator == " " and len(row) != width):
            raise ProblemError(
                f"{self.place}, row {number} has {len(row)} cells, but the header has {width}. Name "
                "every column; with decimal commas, separate the cells by semicolons."
            )
        return row + [""] * (width - len(row))

    def _is_unit_row(self, number: int, row: list[str]) -> bool:
        """Whether a row holds units: no numbers, and something in brackets or a unit that is expected.

        Such a row is refused if it gives a wanted column another unit.
        """
        if not self._wanted:
            return are_units(row)
        units, marked = {}, False
        for column, wanted in self._wanted.items():
            plain, in_brackets = split_unit(row[column])
            units[column] = in_brackets or plain
            if (in_brackets and not plain) or (wanted.unit and same_unit(plain, wanted.unit)):
                marked = True
        if not marked or any(map(readings, units.values())):
            return False
        for column, wanted in self._wanted.items():
            if not wanted.accepts(units[column]):
                raise self._header.error(number, column, wanted.wrong_unit(units[column]))
        return True


def _trimmed(cells: list[str]) -> list[str]:
    """Without the blanks around each cell, and without the empty cells at the end."""
    trimmed = [cell.strip("\ufeff").strip() for cell in cells]
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return trimmed
