"""Named columns as records, data frames, CSV files and workbooks.

In a file, numbers keep every digit, and no text can pass for a formula.
"""

import csv
import io
import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from morbdo.errors import ProblemError

Columns = Mapping[str, np.ndarray]  #: header → one value a row

PROBABILITY = "0.00E+00"  #: Excel's number format for one
OWN_FIGURES = "own"  #: in place of a format, for a column of unlike quantities: each number gets its own
MAX_COLUMNS = 16_384  # Excel's limit
_MAX_TEXT = 32_767  # characters in a cell: Excel's limit too
_FIGURES = 5  # significant figures that a sheet shows of a column's largest number
_PLAIN_RANGE = (1e-2, 1e10)  # a column whose largest number is outside this is shown with exponents
_WIDTHS = (9, 60)  # the least and the greatest width of a column, in characters
_NUMBER_WIDTH = 9  # characters
_LINE = 120  # characters of a note in one row, since a cell's text runs on rather than wraps
_TYPEFACE = "Calibri"  # of titles and headers, to match the other cells
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def distinct(wishes: Iterable[tuple[str, str]]) -> list[str]:
    """Headers for (name, prefix) pairs. A name that is already taken gains its prefix until it is new."""
    pairs = list(wishes)
    wished, headers = {name for name, _ in pairs}, dict[str, None]()
    for name, prefix in pairs:
        header = name
        while header in headers or (header != name and header in wished):
            header = prefix + header
        headers[header] = None
    return list(headers)


def named(groups: Iterable[tuple[Iterable[str], str, Any]]) -> dict[str, np.ndarray]:
    """Columns from groups of (names, the prefix for a name already taken, one sequence a name)."""
    entries = [
        (name, prefix, np.asarray(column))
        for names, prefix, values in groups
        for name, column in zip(names, values, strict=True)
    ]
    headers = distinct((name, prefix) for name, prefix, _ in entries)
    return {header: entry[2] for header, entry in zip(headers, entries, strict=True)}


def stacked(parts: Sequence[Columns]) -> dict[str, np.ndarray]:
    """Tables with the same headers, one beneath the other."""
    return {header: np.concatenate([part[header] for part in parts]) for header in parts[0]}


def records(columns: Columns) -> list[dict[str, Any]]:
    """One dict of plain Python values a row."""
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def to_frame(columns: Columns) -> Any:
    """A `pandas.DataFrame` with its own copy of the values."""
    try:
        import pandas
    except ImportError:
        raise ImportError(
            "to_frame() needs pandas: pip install pandas. Without it, save('table.csv') writes "
            "the same table."
        ) from None
    return pandas.DataFrame(dict(columns), copy=True)


def as_text(name: str) -> str:
    """`name` behind an apostrophe, if a spreadsheet would take it for a formula or trim it."""
    return f"'{name}" if name.startswith(_FORMULA_STARTS) or name[:1].isspace() else name


def from_text(cell: str) -> str:
    """The name that `as_text` wrote as `cell`."""
    return cell[1:] if cell == as_text(cell[1:]) else cell


def to_csv(columns: Columns) -> bytes:
    """UTF-8, commas, decimal points, and every digit; a value that does not exist is an empty cell."""
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(map(as_text, columns))
    writer.writerows(zip(*map(_csv_cells, columns.values()), strict=True))
    return stream.getvalue().encode(errors="backslashreplace")


def _csv_cells(column: np.ndarray) -> list[Any]:
    values: list[Any] = column.tolist()
    if column.dtype.kind in "biuf" and not np.isnan(column).any():
        return values
    return [as_text(value) if isinstance(value, str) else "" if value != value else value for value in values]


@dataclass(frozen=True)
class Section:
    """A table on a sheet, with any title above it and notes beneath."""

    columns: Columns = field(default_factory=dict)
    title: str = ""
    notes: Sequence[str] = ()
    formats: dict[str, str] = field(default_factory=dict)  #: header → Excel's number format, if not the usual


def to_workbook(sheets: Mapping[str, Sequence[Section]]) -> bytes:
    """An ``.xlsx`` file from title → the sheet's sections. A table alone gets filters and a fixed header."""
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    book.properties.creator = "morbdo"
    for title, sections in sheets.items():
        if (most := max(len(section.columns) for section in sections)) > MAX_COLUMNS:
            raise ProblemError(
                f"The table has {most:,} columns, and a workbook takes {MAX_COLUMNS:,}. Save it as .csv."
            )
        _SheetWriter(book.create_sheet(title), sections).write()
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def number_format(values: np.ndarray) -> str:
    """Excel's number format for a whole column, so that its digits line up."""
    finite = values[np.isfinite(values)] if values.dtype.kind in "fiu" else np.empty(0)
    if not len(finite):
        return "General"
    largest = float(np.abs(finite).max())
    if largest and not _PLAIN_RANGE[0] <= largest < _PLAIN_RANGE[1]:
        return "0.00E+00"
    most = max(0, _FIGURES - 1 - math.floor(math.log10(largest or 1)))
    decimals = next((count for count in range(most) if np.array_equal(finite.round(count), finite)), most)
    return f"#,##0.{'0' * decimals}" if decimals else "#,##0"


class _SheetWriter:
    """Fills one of openpyxl's write-only sheets, which takes its layout first and then its rows in order."""

    def __init__(self, sheet: Any, sections: Sequence[Section]) -> None:
        from openpyxl.styles import Alignment, Font, PatternFill

        self._sheet, self._sections = sheet, sections
        self._title = {"font": Font(_TYPEFACE, 13, bold=True)}
        self._header = {
            "font": Font(_TYPEFACE, 11, bold=True),
            "fill": PatternFill("solid", fgColor="E8EDF2"),
        }
        self._sides = {
            is_text: Alignment("left" if is_text else "right", "bottom", wrap_text=True, indent=int(is_text))
            for is_text in (True, False)
        }

    def write(self) -> None:
        self._lay_out()
        for place, section in enumerate(self._sections):
            if place:
                self._sheet.append([])
            for row in self._heading(section):
                self._sheet.append(row)
            formats = [
                section.formats.get(h) or number_format(values) for h, values in section.columns.items()
            ]
            for values in zip(*(column.tolist() for column in section.columns.values()), strict=True):
                self._sheet.append(list(map(self._entry, values, formats)))
            for line in (line for note in section.notes for line in textwrap.wrap(note, _LINE)):
                self._sheet.append([self._cell(line)])

    def _lay_out(self) -> None:
        """Set the widths of the columns, the page for printing, and any filters."""
        from openpyxl.utils import get_column_letter

        widths: dict[int, int] = {}
        for section in self._sections:
            for place, (header, values) in enumerate(section.columns.items(), 1):
                texts = (
                    [v for v in values.tolist() if isinstance(v, str)] if values.dtype.kind in "UO" else []
                )
                widths[place] = max(widths.get(place, 0), len(header) + 2, _NUMBER_WIDTH, *map(len, texts))
        for place, width in widths.items():
            self._sheet.column_dimensions[get_column_letter(place)].width = int(np.clip(width + 3, *_WIDTHS))
        self._sheet.sheet_properties.pageSetUpPr.fitToPage = True  # to the width of the paper
        self._sheet.page_setup.orientation, self._sheet.page_setup.fitToHeight = "landscape", 0
        (first, *others) = self._sections
        if first.columns and not (others or first.title):
            rows = 1 + len(next(iter(first.columns.values())))
            self._sheet.freeze_panes = "A2"
            self._sheet.auto_filter.ref = f"A1:{get_column_letter(len(first.columns))}{rows}"
        else:
            self._sheet.sheet_view.showGridLines = False

    def _heading(self, section: Section) -> Iterable[list[Any]]:
        if section.title:
            yield [self._cell(section.title, **self._title)]
        if section.columns:
            yield [
                self._cell(header, alignment=self._sides[values.dtype.kind == "U"], **self._header)
                for header, values in section.columns.items()
            ]

    def _entry(self, value: Any, shown: str) -> Any:
        """A cell of a table. Words are indented, to stand clear of the numbers to their left."""
        if isinstance(value, str):
            return self._cell(value, alignment=self._sides[True])
        return self._cell(value, number_format(np.array([value])) if shown == OWN_FIGURES else shown)

    def _cell(self, value: Any, number_format: str = "General", **style: Any) -> Any:
        """A cell with a value and a style, or None for an empty one. NaN is empty, and infinity is text."""
        from openpyxl.cell import WriteOnlyCell

        if isinstance(value, float) and not math.isfinite(value):
            value = "" if math.isnan(value) else str(value)
        if value == "":
            return None
        if isinstance(value, str):
            cell = WriteOnlyCell(self._sheet, _NOT_XML.sub(lambda c: ascii(c[0])[1:-1], value)[:_MAX_TEXT])
            cell.data_type = "s"  # or "=1+1" would be a formula
            cell.quotePrefix = value[0] in "=+-@"  # and become one as soon as the cell is edited
        elif isinstance(value, float):
            # As its own digits: openpyxl would round to 16, and a double needs 17 to come back the same.
            cell = WriteOnlyCell(self._sheet, repr(value))
            cell.data_type, cell.number_format = "n", number_format
        else:
            cell = WriteOnlyCell(self._sheet, value)
            cell.number_format = number_format
        for name, setting in style.items():
            setattr(cell, name, setting)
        return cell
