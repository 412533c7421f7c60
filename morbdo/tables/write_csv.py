"""Named columns as a CSV file, in which no text can pass for a formula."""

import csv
import io
import math
from typing import Any

from morbdo.tables.columns import Columns

_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def as_text(name: str) -> str:
    """`name` behind an apostrophe, if a spreadsheet would take it for a formula or trim it."""
    return f"'{name}" if name.startswith(_FORMULA_STARTS) or name[:1].isspace() else name


def from_text(cell: str) -> str:
    """The name that `as_text` wrote as `cell`."""
    return cell[1:] if cell == as_text(cell[1:]) else cell


def to_csv(columns: Columns) -> bytes:
    """UTF-8, commas, decimal points, and every digit; a value that does not exist is an empty cell."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return as_text(value)
        return "" if isinstance(value, float) and math.isnan(value) else value

    stream = io.StringIO()
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    csv.writer(stream).writerows(map(cell, row) for row in (columns, *rows))
    return stream.getvalue().encode(errors="backslashreplace")
