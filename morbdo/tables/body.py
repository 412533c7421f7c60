"""The rows beneath a header, as numbers and words. Nothing ambiguous is guessed."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.notes import warn
from morbdo.tables import numerals
from morbdo.tables.header import Header, Wanted, are_units, bracketed, loose, same_unit, unit_in, wrong_unit
from morbdo.tables.write import from_text
from morbdo.text import argument

MAX_ROWS = 100_000

_COMMENT = re.compile(r"\s*(#+(\s|$)|```)")
_NAMING = re.compile(r"(design[ _])?(name|label|id)|design|variant|case", re.IGNORECASE)
_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|mean|average)\s*:?\s*", re.IGNORECASE)
_NO_VALUE = re.compile(r"\s*(|[+-]?(nan|inf)|#?n/?a|null|none|failed|[-–—])\s*", re.IGNORECASE)


class Body:
    """The data rows: without blank ones, comments, totals, a row of units and repeats of the header.

    Attributes
    ----------
    columns
        Place in the row → what is wanted of it, for the columns found.
    numbers, rows
        Each row's number in the file, and its cells.
    remarks
        What was skipped that the user might have meant.
    """

    def __init__(self, header: Header) -> None:
        self.header = header
        self.columns = {m[0].column: w for w, m in zip(header.wanted, header.found, strict=True) if m}
        self._units: list[str] = []
        self.remarks: list[str] = []
        known = (wanted.name for wanted in self.columns.values() if wanted.required)
        self._guess, self._shown = header.grid.guess, not all(map(str.isascii, known))
        body, place = list(islice(self._data_rows(), MAX_ROWS + 1)), header.grid.place
        if not body:
            raise ProblemError(f"{place} has no rows of numbers beneath its header in row {header.row}.")
        if len(body) > MAX_ROWS:
            raise ProblemError(f"{place} has more than {MAX_ROWS:,} rows, the limit for a table. Split it.")
        self.numbers, self.rows = [number for number, _ in body], [row for _, row in body]

    def values(self, column: int, wanted: Wanted) -> Floats:
        """A column's numbers, or the places of its labels."""
        if wanted.labels:
            return self._places(column, wanted.labels)
        return np.array(
            [
                self._number(n, column, row[column], wanted)
                for n, row in zip(self.numbers, self.rows, strict=True)
            ]
        )

    def words(self, column: int) -> tuple[str, ...]:
        """A column's text, each cell on one line."""
        self.remark_on_guess(cells := self._words(column))
        return cells

    def remark_on_guess(self, cells: Sequence[str]) -> None:
        """Say, once, which code page was guessed, if these cells depend on it and no known name shows it."""
        doubtful = (c for c in cells if "\ufffd" in c or not (self._shown or c.isascii()))
        if self._guess and (example := next(doubtful, None)):
            warn(
                f"{self.header.grid.place} does not state its encoding. It was read as "
                f"{self._guess}, which gives {example!r:.40}. If that is garbled, name the "
                f"right one with {argument('encoding')}, or save the file as UTF-8."
            )
            self._guess = ""

    def _words(self, column: int) -> tuple[str, ...]:
        cells = (unicodedata.normalize("NFC", row[column]) for row in self.rows)
        return tuple(from_text(" ".join(cell.split())) for cell in cells)

    def stated_unit(self, column: int) -> str | None:
        """The unit in brackets after a column's header, in the row of units, or beside all its numbers."""
        rest, beneath = bracketed(self._units[column] if self._units else "")
        unit = bracketed(self.header.cells[column])[1] or beneath or rest
        if unit.strip("-– "):
            return unit
        beside = {unit_in(row[column]) for row in self.rows if row[column].strip()}
        return (beside.pop() or None) if len(beside) == 1 else None

    def is_numeric(self, column: int) -> bool:
        """Whether most of a column's filled cells are numbers."""
        unit = self.stated_unit(column)
        filled = [row[column] for row in self.rows if not _NO_VALUE.fullmatch(row[column])]
        return 2 * sum(bool(numerals.readings(cell, unit)) for cell in filled) > len(filled)

    def names(self) -> tuple[str, ...]:
        """From a spare column that is headed like names, or else the first column if it holds words."""
        headed = [i for i, cell in enumerate(self.header.cells) if _NAMING.fullmatch(cell.strip())]
        for column in (i for i in (*headed, 0) if i not in self.columns):
            cells = self._words(column)
            if any(cell and (column in headed or not numerals.readings(cell)) for cell in cells):
                return self.words(column)
        return ()

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark that the columns of numbers agree on, if they do."""
        units = {column: wanted.unit for column, wanted in self.columns.items() if not wanted.labels}
        units = units or {i: self.stated_unit(i) for i in range(len(self.header.cells)) if self.is_numeric(i)}
        return numerals.decimal_mark(
            [numerals.readings(row[column], unit) for row in self.rows for column, unit in units.items()]
        )

    def _number(self, row: int, column: int, cell: str, wanted: Wanted) -> float:
        options = numerals.readings(cell, wanted.unit)
        if len(set(options.values())) == 1:
            return next(iter(options.values()))
        if options:
            return options[self._mark or self._usual_mark(row, column, cell.strip(), options)]
        if wanted.blanks and _NO_VALUE.fullmatch(cell):
            return math.nan
        fault = f"{cell.strip()!r:.40} is not a finite number" if cell.strip() else "the cell is empty"
        if not cell and not self.header.grid.separator:
            fault += ", or has a formula that no spreadsheet program has computed and saved"
        raise self.header.error(row, column, f"{fault}. Give a number, or delete the row.")

    def _usual_mark(self, row: int, column: int, cell: str, options: dict[str, float]) -> str:
        """Semicolons go with decimal commas, and all other separators with points."""
        usual = "," if self.header.grid.separator == ";" and len(self.header.cells) > 1 else "."
        if usual not in cell:
            low, high = sorted(options.values(), key=abs)
            fault = f"{cell!r} could be {low:g} or {high:.0f}. Write {cell}0 or {high:.0f}."
            raise self.header.error(row, column, fault)
        return usual

    def _places(self, column: int, labels: Sequence[str]) -> Floats:
        """A label may be typed in any letter case, unless that leaves a doubt."""
        spellings = [loose(label) for label in labels]
        places = {s: place for place, s in enumerate(spellings) if spellings.count(s) == 1}
        exact = {" ".join(label.split()): place for place, label in enumerate(labels)}
        found = [exact.get(cell, places.get(loose(cell))) for cell in self._words(column)]
        if None in found:
            cell = self.words(column)[row := found.index(None)]
            fault = f"{cell!r:.40} is not in the catalogue. {checks.suggestion(cell, labels)}"
            raise self.header.error(self.numbers[row], column, fault)
        return np.array(found, dtype=float)

    def _data_rows(self) -> Iterator[tuple[int, list[str]]]:
        header, number, started = self.header, self.header.row, False
        heading = _bare(header.cells)
        try:
            for number, row in enumerate(islice(header.grid.rows(), header.row, None), header.row + 1):
                bare = _bare(row)
                if not "".join(bare).strip("-=:") or _COMMENT.match(row[0]) or bare == heading:
                    continue
                if summary := self._summary(bare):
                    self.remarks.append(
                        f"{header.grid.place}: skipped row {number}, since it is a {summary!r}."
                    )
                    continue
                row = self._as_wide_as_header(number, row)
                if started or not self._are_units(number, row):
                    yield number, row
                else:
                    self._units = row
                started = True
        except csv.Error as error:
            raise ProblemError(
                f"{header.grid.place}, row {number + 1}: {error}. Look for an unclosed quote."
            ) from None

    def _summary(self, bare: list[str]) -> str | None:
        """The word, such as ``Total``, with which a row says that it sums up the others."""
        column, first = next((i, cell) for i, cell in enumerate(bare) if cell)
        labels = self.columns[column].labels if column in self.columns else ()
        return first if _SUMMARY.fullmatch(first) and first not in labels else None

    def _as_wide_as_header(self, number: int, row: list[str]) -> list[str]:
        """In a sheet, cells beyond the header are notes. In a text they show a wrong separator."""
        grid, width = self.header.grid, len(self.header.cells)
        if (grid.separator and _bare(row[width:])) or (grid.separator == " " and len(row) != width):
            raise ProblemError(
                f"{grid.place}, row {number} has {len(row)} cells, but the header has {width}. Name "
                "every column; with decimal commas, separate the cells by semicolons."
            )
        return row + [""] * (width - len(row))

    def _are_units(self, number: int, row: list[str]) -> bool:
        """Whether a row holds units: no numbers, and something in brackets or a unit that is expected."""
        if not self.columns:
            return are_units(row)
        cells = [(wanted, column, *bracketed(row[column])) for column, wanted in self.columns.items()]
        marked = any(
            (unit and not rest) or (w.unit and same_unit(rest, w.unit)) for w, _, rest, unit in cells
        )
        if not marked or any(numerals.readings(unit or rest) for _, _, rest, unit in cells):
            return False
        for wanted, column, rest, unit in cells:
            if not wanted.fits(unit or rest):
                raise self.header.error(number, column, wrong_unit(unit or rest, wanted))
        return True


def _bare(cells: list[str]) -> list[str]:
    """Without the blanks around each cell, and the empty cells at the end."""
    bare = [cell.strip("\ufeff").strip() for cell in cells]
    while bare and not bare[-1]:
        bare.pop()
    return bare
