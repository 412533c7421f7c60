"""Named columns as records, data frames and CSV files."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

# Named columns: their headers, and the records and data frames made of them.


Columns = Mapping[str, np.ndarray]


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


# Named columns as a CSV file, in which no text can pass for a formula.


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
