"""A table in a file: the rows beneath its header, as numbers and words. An ambiguous number is refused."""

import csv
import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.notes import warn
from morbdo.tables.cells import (
    StoredPercentage,
    Uncomputed,
    are_units,
    decimal_mark,
    is_number,
    is_word,
    match_names,
    mostly_units,
    no_value,
    readings,
    same_unit,
    split_unit,
    unit_beside,
)
from morbdo.tables.header import COMMENT, Header, Wanted, match_columns
from morbdo.tables.summaries import NO_SPECIMEN, TOTAL_OR_MEAN, row_label, skipped, summaries
from morbdo.tables.write import from_text
from morbdo.text import argument

MAX_ROWS = 100_000

_NOTE_WORDS = 3  # the fewest in a note; two may be a label, as "IPE 120" is
_NUMBERED = re.compile(r"\s*#\s+\d")  # as reinforcing bars and screws are labelled
_HEADER_OF_NAMES = re.compile(r"(design[ _])?(name|label|id)|design|variant|case", re.IGNORECASE)

_Row = tuple[int, list[str]]  # its number in the file, and its cells


class FileTable:
    """The data rows beneath a header: without blank rows, comments, totals, units and repeats of the header.

    It is an `InputTable`. If the header was found by names, `wanted_values` gives those columns at once.
    The rows of a `sample` are measurements, none of which is called ``Max`` or ``SD``.
    """

    def __init__(self, header: Header, sample: bool = False) -> None:
        self._header, self.place = header, header.grid.place
        #: The index of each wanted column that was found → what is wanted of it.
        self._wanted = {m[0].column: w for w, m in zip(header.wanted, header.found, strict=True) if m}
        self._required = any(wanted.required for wanted in header.wanted)
        self._unit_row: list[str] = []
        #: Remarks on rows that were skipped, although the user might have meant them as data.
        self.remarks: list[str] = []
        self._guessed_encoding = header.grid.guessed_encoding
        # A required name with a letter beyond ASCII can only have been found in the right encoding.
        self._encoding_confirmed = any(w.required and not w.name.isascii() for w in self._wanted.values())
        rows = list(islice(self._filled_rows(), MAX_ROWS + 1))
        if len(rows) > MAX_ROWS:
            raise ProblemError(
                f"{self.place} has more than {MAX_ROWS:,} rows, the limit for a table. Split it."
            )
        rows = self._without_notes(self._without_summaries(self._without_comments(rows), sample))
        rows = [(number, self._as_wide_as_header(number, row)) for number, row in rows]
        if rows and self._is_unit_row(*rows[0], beneath=rows[:2][-1][1]):
            self._unit_row = rows.pop(0)[1]
        if not rows:
            raise ProblemError(f"{self.place} has no rows of numbers beneath its header in row {header.row}.")
        self._row_numbers, self._rows = [number for number, _ in rows], [row for _, row in rows]

    @cached_property
    def headers(self) -> tuple[str, ...]:
        """The names of the columns, without their units. An unheaded first column of words is called ""."""
        return tuple(self._columns)

    @cached_property
    def units(self) -> dict[str, str]:
        return {name: unit for name, (column, *_) in self._columns.items() if (unit := self._unit(column))}

    def is_numeric(self, name: str) -> bool:
        return self._is_numeric(self._columns[name][0] if name in self._columns else self._column(name))

    def is_text(self, name: str) -> bool:
        return not self.is_numeric(name)

    def values(self, name: str, blanks: bool = False) -> Floats:
        column = self._column(name)
        return self._numbers(column, Wanted(name, self._unit(column), blanks=blanks))

    def words(self, name: str) -> tuple[str, ...]:
        return self._words(self._computed(self._column(name)))

    def label_columns(self) -> Iterator[Sequence[str]]:
        first, *others = (columns[0] for columns in self._columns.values())
        has_words = any(
            is_word(row[first]) and not readings(row[first], self._unit(first)) for row in self._rows
        )
        texts = [column for column in others if not self._is_numeric(column)]
        for column in [first, *texts] if has_words else [*texts, first]:
            yield self._words(self._computed(column))

    def by_element(self, names: Collection[str] | None = None) -> Self:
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
    def _columns(self) -> dict[str, list[int]]:
        """Header → the indices of the columns that have it."""
        columns: dict[str, list[int]] = {}
        for column in range(len(self._header.cells)):
            name = self._name_and_unit(column)[0]
            if name or (column == 0 and any(self._words(0)) and any(map(is_word, self._cells(0)))):
                columns.setdefault(name, []).append(column)
        self._warn_of_encoding(self._header.cells)
        return columns

    def _name_and_unit(self, column: int) -> tuple[str, str | None]:
        """A header cell taken apart. Only a name that is wanted tells the unit in ``d/mm`` from a name."""
        cell = from_text(self._header.cells[column])
        name, unit = split_unit(cell.removeprefix("# ") if column == 0 else cell)  # as NumPy writes it
        if unit is None and column in self._stated_units:
            return self._wanted[column].name, self._stated_units[column]
        return name, unit

    @cached_property
    def _stated_units(self) -> dict[int, str]:
        return {found[0].column: found[0].unit for found in self._header.found if found and found[0].unit}

    def _column(self, name: str) -> int:
        """A column's index. The name may have its unit, and any letter case that is not ambiguous."""
        if name in self._columns:
            first, *others = self._columns[name]
            if others:
                fault = f"column {first + 1} is called {name!r} too. Rename one."
                raise self._header.error(self._header.row, others[0], fault)
            return first
        (matches,) = match_columns(self._header.cells, [Wanted(str(name))])
        if len(matches) != 1:
            raise ProblemError(
                f"{self.place} has no column {name!r}. {checks.suggestion(name, self.headers)}"
            )
        return matches[0].column

    def _unit(self, column: int) -> str | None:
        """The unit in brackets after a column's header, in the row of units, or beside all its numbers."""
        plain, in_brackets = split_unit(self._unit_row[column] if self._unit_row else "")
        unit = self._name_and_unit(column)[1] or in_brackets or plain
        if unit.strip("-– "):
            return unit
        beside = {unit_beside(row[column]) for row in self._rows if not no_value(row[column])}
        return (beside.pop() or None) if len(beside) == 1 else None

    def _is_numeric(self, column: int) -> bool:
        """Whether most of a column's filled cells are numbers."""
        unit = self._unit(column)
        filled = [row[column] for row in self._rows if not no_value(row[column])]
        return 2 * sum(isinstance(c, Uncomputed) or bool(readings(c, unit)) for c in filled) > len(filled)

    def _computed(self, column: int) -> int:
        """`column` itself, once it is known to have no formula without a value."""
        for number, row in zip(self._row_numbers, self._rows, strict=True):
            if isinstance(row[column], Uncomputed):
                fault = (
                    f"the formula in {row[column]} was never computed. Recalculate the workbook in a "
                    "spreadsheet program and save it, or give the values."
                )
                raise self._header.error(number, column, fault)
        return column

    def _cells(self, column: int) -> tuple[str, ...]:
        """A column's text, each cell on one line."""
        cells = ("" if isinstance(row[column], Uncomputed) else row[column] for row in self._rows)
        return tuple(from_text(" ".join(unicodedata.normalize("NFC", cell).split())) for cell in cells)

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
        found = match_names(self._cells(self._computed(column)), indices)
        if None in found:
            row = found.index(None)
            cell = self._words(column)[row]
            fault = f"{cell!r:.40} is not in the catalogue. {checks.suggestion(cell, wanted.labels)}"
            raise self._header.error(self._row_numbers[row], column, fault)
        return np.array([indices[label] for label in found if label is not None], dtype=float)

    def _numbers(self, column: int, wanted: Wanted) -> Floats:
        unit = wanted.unit or self._unit(column)
        cells = [row[column] for row in self._rows]
        self._computed(column)
        options = [readings(cell, unit) for cell in cells]
        mark = decimal_mark(options)
        values = np.empty(len(cells))
        for i, (row, cell, found) in enumerate(zip(self._row_numbers, cells, options, strict=True)):
            if len(set(found.values())) == 1:
                values[i] = next(iter(found.values()))
            elif found:
                mark = mark or self._borrowed_mark(row, column, cell.strip(), found)
                values[i] = found[mark or self._usual_mark(row, column, cell.strip(), found)]
            elif wanted.blanks and no_value(cell):
                values[i] = math.nan
            else:
                fault = (
                    f"{cell.strip()!r:.40} is not a finite number" if cell.strip() else "the cell is empty"
                )
                raise self._header.error(row, column, f"{fault}. Give a number, or delete the row.")
        self._warn_of_percentages(column, values, as_shown=unit == "%")
        return values

    def _warn_of_percentages(self, column: int, values: Floats, as_shown: bool) -> None:
        """Say whether 5 % was read as 5 or as 0.05, unless both the cell and its header leave no doubt."""
        stated = "%" in "".join([self._header.cells[column], *self._unit_row[column : column + 1]])
        for number, row, value in zip(self._row_numbers, self._rows, values, strict=True):
            if value and (isinstance(row[column], StoredPercentage) or ("%" in row[column] and not stated)):
                shown, other = (value, value / 100) if as_shown else (100 * value, 100 * value)
                remark = (
                    f"{shown:g} % is read as {value:g} and not as {other:g}, and other percentages in the "
                    "column likewise. To leave no doubt, give plain numbers."
                )
                warn(str(self._header.error(number, column, remark)))
                return

    def _borrowed_mark(self, row: int, column: int, cell: str, options: dict[str, float]) -> str | None:
        """The other columns' decimal mark, with a warning if it makes thousands of the usual decimals."""
        mark = self._decimal_mark
        if mark and mark != self._usual and self._usual in cell:
            remark = (
                f"{cell!r} is read as {options[mark]:.0f}, since other columns have {mark!r} as their "
                "decimal mark. To leave no doubt, do not separate thousands."
            )
            warn(str(self._header.error(row, column, remark)))
        return mark

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The decimal mark that the required columns agree on, or without any, all the columns of numbers."""
        units = {i: wanted.unit for i, wanted in self._wanted.items() if self._required and not wanted.labels}
        units = units or {i: self._unit(i) for i in range(len(self._header.cells)) if self._is_numeric(i)}
        return decimal_mark(readings(row[i], unit) for row in self._rows for i, unit in units.items())

    @property
    def _usual(self) -> str:
        """Semicolons go with decimal commas, and all other separators with points."""
        return "," if self._header.grid.separator == ";" and len(self._header.cells) > 1 else "."

    def _usual_mark(self, row: int, column: int, cell: str, options: dict[str, float]) -> str:
        """The mark for a cell such as ``1,250``, where no other tells. One with another mark is refused."""
        if self._usual not in cell:
            low, high = sorted(options.values(), key=abs)
            fault = f"{cell!r} could be {low:g} or {high:.0f}. Write {cell}0 or {high:.0f}."
            raise self._header.error(row, column, fault)
        return self._usual

    def _filled_rows(self) -> Iterator[_Row]:
        """The rows beneath the header that are not blank, ruled lines or repeats of it."""
        header, number = self._header, self._header.row
        heading = _trimmed(header.cells)
        try:
            for number, row in enumerate(islice(header.grid.rows(), header.row, None), header.row + 1):
                trimmed = _trimmed(row)
                if "".join(trimmed).strip("-=:") and trimmed != heading:
                    yield number, row
        except csv.Error as error:
            raise ProblemError(
                f"{self.place}, row {number + 1}: {error}. Look for an unclosed quote."
            ) from None

    def _without_comments(self, rows: list[_Row]) -> list[_Row]:
        """A row that starts with ``# `` is a comment, unless it has numbers and others are labelled so."""
        if not any(COMMENT.match(row[0]) for _, row in rows):
            return rows
        firsts = [row[0].strip() for _, row in rows if not COMMENT.match(row[0]) and any(map(is_number, row))]
        hashed = not firsts or any(cell.startswith("#") and is_word(cell) for cell in firsts)
        may_label = 0 not in self._wanted or bool(self._wanted[0].labels)
        kept, doubtful = [], []
        for number, row in rows:
            if not COMMENT.match(row[0]) or self._is_label(0, row[0]):
                kept.append((number, row))
            elif may_label and len(_trimmed(row)) <= len(self._header.cells) and any(map(is_number, row[1:])):
                if hashed and row[0].count("#") == 1 and (_NUMBERED.match(row[0]) or len(row[0].split()) < 3):
                    kept.append((number, row))
                elif hashed or _NUMBERED.match(row[0]):
                    doubtful.append((number, row[0]))
        self.remarks += skipped(self.place, doubtful, "a comment. To keep such a row, leave no blank after #")
        return kept

    def _without_summaries(self, rows: list[_Row], sample: bool) -> list[_Row]:
        if len(self._header.cells) == 1 and not all(is_word(row[0]) for _, row in rows[-1:]):
            return rows  # a statistic's value would be beneath its name, and pass for data
        known = {label for wanted in self._wanted.values() for label in wanted.labels}
        labels = ["" if (label := row_label(row, sample)) in known else label for _, row in rows]

        def numbers(index: int) -> list[float]:
            row, width = rows[index][1], len(self._header.cells)
            found = [readings(cell, unit_beside(cell)) for cell in (row + [""] * width)[:width]]
            return [each.get(self._usual, next(iter(each.values()), math.nan)) for each in found]

        found = dict.fromkeys(summaries(labels, numbers, NO_SPECIMEN if sample else TOTAL_OR_MEAN))
        self.remarks += skipped(self.place, [(rows[index][0], labels[index]) for index in found])
        return [row for index, row in enumerate(rows) if index not in found]

    def _without_notes(self, rows: list[_Row]) -> list[_Row]:
        """Leave out sentences beneath the table, such as ``Source: …``.

        A label whose numbers are missing is no note, so a note has more words than any first cell above it.
        """
        end = len(rows)
        while end and not _trimmed(rows[end - 1][1][1:]) and is_word(rows[end - 1][1][0]):
            end -= 1
        least = max([_NOTE_WORDS, *(len(row[0].split()) + 1 for _, row in rows[:end])])
        notes = {
            number: first
            for number, (first, *_) in rows[end:]
            if len(first.split()) >= least and not self._is_label(0, first)
        }
        self.remarks += skipped(self.place, list(notes.items()), "a note, since its other cells are empty")
        return [(number, row) for number, row in rows if number not in notes]

    def _is_label(self, column: int, cell: str) -> bool:
        """Whether a cell is one of the labels that are wanted in its column."""
        return column in self._wanted and cell.strip() in self._wanted[column].labels

    def _as_wide_as_header(self, number: int, row: list[str]) -> list[str]:
        """Pad a short row. Cells beyond the header are notes in a sheet, but a wrong separator in a text."""
        separator, width = self._header.grid.separator, len(self._header.cells)
        if (separator and _trimmed(row[width:])) or (separator == " " and len(row) != width):
            raise ProblemError(
                f"{self.place}, row {number} has {len(row)} cells, but the header has {width}. Name "
                "every column; with decimal commas, separate the cells by semicolons."
            )
        return row + [""] * (width - len(row))

    def _is_unit_row(self, number: int, row: list[str], beneath: list[str]) -> bool:
        """Whether a row holds units: common ones, something in brackets, or a unit that is expected.

        Such a row is refused if it gives a wanted column another unit.
        """
        units, marked = {}, False
        for column, wanted in self._wanted.items():
            plain, in_brackets = split_unit(row[column])
            units[column] = in_brackets or plain
            if (in_brackets and not plain) or (wanted.unit and same_unit(plain, wanted.unit)):
                marked = True
        above = [cell for cell, value in zip(row, beneath, strict=False) if is_number(value)]
        marked = marked or mostly_units(above) or (not self._required and are_units(row))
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
