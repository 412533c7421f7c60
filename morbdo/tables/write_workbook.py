"""Sheets of numbers and text as an ``.xlsx`` workbook. Text stays text, and numbers keep every digit."""

import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from morbdo.errors import ProblemError
from morbdo.tables.write import Columns

MAX_COLUMNS = 16_384  # Excel's
_MAX_TEXT = 32_767  # characters in a cell: Excel's too
_FIGURES = 5  # significant ones, shown of a column's largest number
_PLAIN = (1e-2, 1e10)  # a column whose largest number is outside these is shown with exponents
_WIDTHS = (9, 60)  # of a column, in characters
_TYPEFACE = "Calibri"  # that of all other cells
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Block:
    """A table on a sheet, with any title above it and notes beneath."""

    columns: Columns = field(default_factory=dict)
    title: str = ""
    notes: Sequence[str] = ()
    formats: dict[str, str] = field(default_factory=dict)  #: header → Excel's number format, if not the usual


def to_workbook(sheets: Mapping[str, Sequence[Block]]) -> bytes:
    """Title → its blocks, one beneath the other. A table alone gets filters and a fixed header."""
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    book.properties.creator = "morbdo"
    for title, blocks in sheets.items():
        if (most := max(len(block.columns) for block in blocks)) > MAX_COLUMNS:
            raise ProblemError(
                f"The table has {most:,} columns, and a workbook takes {MAX_COLUMNS:,}. Save it as .csv."
            )
        _Sheet(book.create_sheet(title), blocks).write()
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def number_format(values: np.ndarray) -> str:
    """One for a whole column, so that its digits line up."""
    finite = values[np.isfinite(values)] if values.dtype.kind in "fiu" else np.empty(0)
    if not len(finite):
        return "General"
    largest = float(np.abs(finite).max())
    if largest and not _PLAIN[0] <= largest < _PLAIN[1]:
        return "0.00E+00"
    most = max(0, _FIGURES - 1 - math.floor(math.log10(largest or 1)))
    decimals = next((count for count in range(most) if np.array_equal(finite.round(count), finite)), most)
    return "#,##0" + "." * bool(decimals) + "0" * decimals


class _Sheet:
    def __init__(self, sheet: Any, blocks: Sequence[Block]) -> None:
        from openpyxl.styles import Alignment, Font, PatternFill

        self._sheet, self._blocks = sheet, blocks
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
        for place, block in enumerate(self._blocks):
            for row in (*[[]] * bool(place), *self._heading(block)):
                self._sheet.append(row)
            formats = [block.formats.get(h) or number_format(values) for h, values in block.columns.items()]
            for values in zip(*(column.tolist() for column in block.columns.values()), strict=True):
                self._sheet.append(list(map(self._entry, values, formats)))
            for note in block.notes:
                self._sheet.append([self._cell(note)])

    def _lay_out(self) -> None:
        from openpyxl.utils import get_column_letter

        widths: dict[int, int] = {}
        for block in self._blocks:
            for place, (header, values) in enumerate(block.columns.items(), 1):
                texts = values.tolist() if values.dtype.kind == "U" else ["1,000,000"]
                widths[place] = max(widths.get(place, 0), len(header) + 2, *map(len, texts))
        for place, width in widths.items():
            self._sheet.column_dimensions[get_column_letter(place)].width = int(np.clip(width + 3, *_WIDTHS))
        self._sheet.sheet_properties.pageSetUpPr.fitToPage = True  # to the width of the paper
        self._sheet.page_setup.orientation, self._sheet.page_setup.fitToHeight = "landscape", 0
        (first, *others) = self._blocks
        if first.columns and not (others or first.title):
            rows = 1 + len(next(iter(first.columns.values())))
            self._sheet.freeze_panes = "A2"
            self._sheet.auto_filter.ref = f"A1:{get_column_letter(len(first.columns))}{rows}"
        else:
            self._sheet.sheet_view.showGridLines = False

    def _heading(self, block: Block) -> Iterable[list[Any]]:
        if block.title:
            yield [self._cell(block.title, **self._title)]
        if block.columns:
            yield [
                self._cell(header, alignment=self._sides[values.dtype.kind == "U"], **self._header)
                for header, values in block.columns.items()
            ]

    def _entry(self, value: Any, number_format: str) -> Any:
        """Words are indented, to stand clear of the numbers to their left."""
        return (
            self._cell(value, alignment=self._sides[True])
            if isinstance(value, str)
            else self._cell(value, number_format)
        )

    def _cell(self, value: Any, number_format: str = "General", **style: Any) -> Any:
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
