"""Named columns as a CSV file, in which no text can pass for a formula."""

import csv
import io
from typing import Any

import numpy as np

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

    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(map(as_text, columns))
    writer.writerows(zip(*map(_cells, columns.values()), strict=True))
    return stream.getvalue().encode(errors="backslashreplace")


def _cells(column: np.ndarray) -> list[Any]:
    values: list[Any] = column.tolist()
    if column.dtype.kind in "biuf" and not np.isnan(column).any():
        return values
    return [as_text(value) if isinstance(value, str) else "" if value != value else value for value in values]
