"""`Catalogue`: a design variable that picks a row of a table."""

import os
import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats, read_only
from morbdo.errors import ProblemError
from morbdo.model.design import Design
from morbdo.model.elements import MAX_VARIABLES, Size

MAX_ROWS = 10_000
_EXAMPLE = "{'IPE 100': {'area': 1030, 'inertia': 1.71e6}, 'IPE 120': {…}}"


class RowNumber(Design):
    """The design variable that stands for one pick from a catalogue."""

    ordered = False
    labels: tuple[str, ...]

    def __init__(self, labels: tuple[str, ...], start: int | None) -> None:
        super().__init__(0, len(labels) - 1, integer=True, start=start)
        object.__setattr__(self, "labels", labels)


class Catalogue:
    """A choice among the rows of a table, such as rolled sections or materials, in no assumed order.

    Functions read the chosen row's columns by name: ``area``, or ``beam_area`` for the catalogue under
    the name ``beam``, which tells apart two catalogues with the same columns.

    Parameters
    ----------
    rows
        Label → {column: number}; or a data frame or the path of a table, with the labels in its index or its
        first column of text.
    start
        The label of the row at which the search begins.
    size
        Makes an array of so many picks, whose columns are then arrays too.
    encoding
        That of a CSV file, where it is not recognised.
    """

    def __init__(
        self, rows: Any, *, start: Any = None, size: int | None = None, encoding: str | None = None
    ) -> None:
        if isinstance(rows, str | os.PathLike):
            labels, columns = _from_file(rows, encoding)
        else:
            labels, columns = _from_frame(rows) if hasattr(rows, "columns") else _from_mapping(rows)
        self.labels = _checked_labels(labels)
        if not columns:
            raise ProblemError(f"The catalogue has no column of numbers. State it like {_EXAMPLE}.")
        self._columns = {name: _column(name, self.labels, values) for name, values in columns.items()}
        self.size: Size = (
            None if size is None else checks.whole(size, "The size of Catalogue", 1, MAX_VARIABLES)
        )
        self.start = None if start is None else self.labels[row_of(start, self.labels, "start")]

    @property
    def columns(self) -> Mapping[str, Floats]:
        """Column → its value in each row."""
        return MappingProxyType(self._columns)

    def row_number(self) -> RowNumber:
        """The design variable of one pick."""
        return RowNumber(self.labels, None if self.start is None else self.labels.index(self.start))

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        picks = "" if self.size is None else f"; {self.size} picks"
        return f"<Catalogue of {len(self):,} rows: {', '.join(self._columns)}{picks}>"


def row_of(label: Any, labels: tuple[str, ...], what: str) -> int:
    """The number of the row with that label."""
    if str(label).strip() not in labels:
        raise ProblemError(
            f"{what} is {str(label)!r}, which the catalogue lacks. {checks.suggestion(label, labels)}"
        )
    return labels.index(str(label).strip())


def _from_mapping(rows: Any) -> tuple[list[Any], dict[Any, list[Any]]]:
    if not isinstance(rows, Mapping) or not all(hasattr(row, "keys") for row in rows.values()):
        raise ProblemError(
            f"Catalogue takes a dict of rows such as {_EXAMPLE}, a data frame or a table's path, not "
            f"{rows!r:.60}. For a plain list of values, use Design(choices=[…])."
        )
    table = {label: dict(row) for label, row in rows.items()}
    names = dict.fromkeys(name for row in table.values() for name in row)
    for label, row in table.items():
        for name in names:
            if name not in row:
                other = next(other for other in table if name in table[other])
                raise ProblemError(
                    f"Row {label!r} of the catalogue has no {name!r}, which row {other!r} has. "
                    "Give every row the same columns."
                )
    columns = {name: [row[name] for row in table.values()] for name in names}
    return list(table), {name: values for name, values in columns.items() if not _is_text(values)}


def _from_file(path: str | os.PathLike[str], encoding: str | None) -> tuple[list[Any], dict[Any, list[Any]]]:
    """In a table of numbers alone, such as bars by their diameter, the first column gives the labels too."""
    from morbdo.model.table_files import open_named

    table = open_named(path, encoding)
    texts = [name for name in table.headers if not table.is_numeric(name)]
    labels = _distinct([[word.strip() for word in table.words(name)] for name in [*texts, table.headers[0]]])
    numeric = [name for name in table.headers if name not in texts]
    return labels, _as_arguments([(name, table.numbers(name).tolist()) for name in numeric])


def _from_frame(frame: Any) -> tuple[list[Any], dict[Any, list[Any]]]:
    """The labels are the index or, where that only counts the rows, a column of text."""
    from morbdo.tables.match_headers import bracketed

    columns = [(bracketed(str(name))[0], column.tolist()) for name, column in frame.items()]
    labels, texts = frame.index.tolist(), [values for _, values in columns if _is_text(values)]
    if texts and frame.index.name is None and not all(isinstance(label, str) for label in labels):
        labels = _distinct(texts)
    return labels, _as_arguments([(name, values) for name, values in columns if not _is_text(values)])


def _distinct(columns: list[list[Any]]) -> list[Any]:
    """The first column in which no entry is repeated; failing that the first of all, to be refused."""
    return next((values for values in columns if len(set(values)) == len(values)), columns[0])


def _as_arguments(columns: list[tuple[str, list[Any]]]) -> dict[Any, list[Any]]:
    """With headers that can name a function's argument: ``Wel,y`` becomes ``Wel_y``."""
    named: dict[Any, list[Any]] = {}
    for header, values in columns:
        name = header if header.isidentifier() else re.sub(r"\W+", "_", header).strip("_")
        if named.setdefault(name, values) is not values:
            raise ProblemError(f"Two columns of the catalogue have the name {name!r}. Rename one.")
    return named


def _is_text(values: list[Any]) -> bool:
    """Whether a column holds words, such as a maker's name, and not numbers with a stray word among them."""
    texts = [value for value in values if isinstance(value, str)]
    return bool(texts) and all(isinstance(value, str) or value is None or value != value for value in values)


def _checked_labels(labels: list[Any]) -> tuple[str, ...]:
    if not 2 <= len(labels) <= MAX_ROWS:
        raise ProblemError(
            f"A catalogue needs from 2 to {MAX_ROWS:,} rows, and this one has {len(labels):,}."
            + " Give the values of a fixed row as plain numbers." * (len(labels) == 1)
        )
    texts: dict[str, None] = {}
    for row, label in enumerate(labels):
        text = "" if label is None or label != label else str(label).strip()
        if not text:
            raise ProblemError(f"Row {row + 1} of the catalogue has no label.")
        if text in texts:
            raise ProblemError(f"Two rows of the catalogue have the label {text!r}. Give each its own.")
        texts[text] = None
    return tuple(texts)


def _column(name: Any, labels: tuple[str, ...], values: list[Any]) -> Floats:
    if not isinstance(name, str) or not name.strip():
        raise ProblemError(f"The columns of a catalogue are names, as in {_EXAMPLE}; {name!r} is not one.")
    numbers = [
        checks.number(int(value) if isinstance(value, bool | np.bool_) else value, f"{name!r} of {label!r}")
        for label, value in zip(labels, values, strict=True)
    ]
    return read_only(numbers)
