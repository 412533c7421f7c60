"""Design variables: a number within bounds (`Design`), or a row of a table (`Catalogue`)."""

import functools
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from morbdo import checks
from morbdo.arrays import Floats, read_only
from morbdo.elements import MAX_VARIABLES, Elementwise, Size, build_elements
from morbdo.errors import ProblemError
from morbdo.probability.distributions import Family, Normal
from morbdo.tables.cells import is_number, no_value, split_unit
from morbdo.tables.read import InputTable, as_table, beside_caller, file_identity

MAX_ROWS = 10_000  #: of a catalogue
_EXAMPLE = "{'IPE 100': {'area': 1030, 'inertia': 1.71e6}, 'IPE 120': {…}}"


@dataclass(frozen=True, init=False, repr=False)
class Design(Elementwise):
    """A design variable, or an array of them.

    Parameters
    ----------
    lower, upper
        Bounds; for a random design variable, on its mean. They may be left out with `choices`.
    std, cov
        A constant standard deviation or coefficient of variation. With either the variable is random
        and the optimiser sets its mean. It may be the name of a variable, a catalogue's column or a quantity.
    distribution
        The family of a random design variable: `Normal`, `LogNormal`, `Gumbel`, `Weibull` or `Gamma`.
    start
        Where the search begins.
    integer
        Allow whole numbers only.
    choices
        Allow these values only, such as the thicknesses in stock.
    size
        The length of an array. The bounds, `std`, `cov` and `start` may each be an array too.
    """

    lower: float
    upper: float
    std: float | str | None
    cov: float | str | None
    distribution: type[Family]
    start: float | None
    integer: bool
    choices: tuple[float, ...] | None
    #: Whether neighbouring values are alike. The row numbers of a catalogue are not.
    ordered: ClassVar[bool] = True

    def __init__(
        self,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        std: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        distribution: type[Family] = Normal,
        start: ArrayLike | None = None,
        integer: bool = False,
        choices: Iterable[float] | None = None,
        size: int | None = None,
    ) -> None:
        integer = checks.flag(integer, "integer")
        allowed = None if choices is None else _choices(choices, integer)
        element = functools.partial(Design, distribution=distribution, integer=integer, choices=allowed)
        parameters = {"lower": lower, "upper": upper, "std": std, "cov": cov, "start": start}
        if elements := build_elements("Design", size, parameters, element):
            self._gather(elements, _FIELDS)
            return
        low, high = _bounds(lower, upper, integer, allowed)
        if start is not None and not low <= checks.number(start, "start") <= high:
            raise ProblemError(f"start={start!s} lies outside the bounds, {low:g} to {high:g}.")
        values = (low, high, *_scatter(std, cov, distribution, low), distribution, start, integer, allowed)
        for name, value in zip(_FIELDS, values, strict=True):
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return self._with_size(f"Design({', '.join(f'{name}={getattr(self, name)!r}' for name in _FIELDS)})")

    @property
    def random(self) -> bool:
        """Whether the variable scatters about the designed value."""
        return self.std is not None or self.cov is not None

    @property
    def parents(self) -> tuple[str, ...]:
        """The name that gives its scatter, if one does."""
        return tuple(value for value in (self.std, self.cov) if isinstance(value, str))

    @property
    def family(self) -> str:
        return self.distribution.__name__

    @property
    def discrete(self) -> bool:
        """Whether only separate values are allowed."""
        return self.integer or self.choices is not None

    @property
    def upper_limit(self) -> float:
        """The greatest value that the variable can take. With scatter, only its mean is bounded."""
        return math.inf if self.random else self.upper

    def snap(self, values: Floats) -> Floats:
        """The allowed values nearest to `values`."""
        if self.choices is not None:
            choices = np.array(self.choices)
            return choices[np.searchsorted((choices[1:] + choices[:-1]) / 2, values)]
        return np.clip(np.round(values) if self.integer else values, self.lower, self.upper)

    def beside(self, value: float) -> list[float]:
        """The allowed values of a discrete variable that are next to `value`."""
        if self.choices is None:
            return [v for v in (value - 1, value + 1) if self.lower <= v <= self.upper]
        return [c for c in self.choices if c < value][-1:] + [c for c in self.choices if c > value][:1]

    def from_fractions(self, fractions: Floats) -> Floats:
        """Map [0, 1) onto the allowed values, each with an equal share."""
        if self.choices is not None:
            return np.array(self.choices)[(fractions * len(self.choices)).astype(int)]
        values = self.lower + fractions * (self.upper - self.lower + self.integer)
        return np.floor(values) if self.integer else values


_FIELDS = tuple(field.name for field in fields(Design))


def _choices(choices: Iterable[float], integer: bool) -> tuple[float, ...]:
    """The distinct choices, checked and in rising order."""
    if integer:
        raise ProblemError("Give integer=True or choices, not both.")
    if isinstance(choices, str) or not isinstance(choices, Iterable):
        raise ProblemError(f"choices must be a list of numbers, not {choices!r}.")
    values = tuple(sorted({checks.number(choice, "Each of choices") for choice in choices}))
    if len(values) < 2:
        raise ProblemError("choices needs two different values or more. Give a constant as a plain number.")
    return values


def _bounds(lower: Any, upper: Any, integer: bool, choices: tuple[float, ...] | None) -> tuple[float, float]:
    """The least and the greatest allowed value, checked."""
    if choices is not None:
        lower, upper = choices[0] if lower is None else lower, choices[-1] if upper is None else upper
    lower = checks.number(lower, "The lower bound of Design")
    upper = checks.number(upper, "The upper bound of Design")
    shown = f"Design({lower:g}, {upper:g})"
    if lower > upper:
        raise ProblemError(f"The bounds of {shown} are reversed: give the lower bound, then the upper.")
    if choices is not None:
        if choices[0] < lower or choices[-1] > upper:
            raise ProblemError(f"{shown} has choices outside its bounds. With choices, leave the bounds out.")
        return choices[0], choices[-1]
    if integer:
        lower, upper = float(math.ceil(lower)), float(math.floor(upper))
    if lower >= upper:
        raise ProblemError(
            f"The bounds of {shown} leave nothing to choose. Widen them, or give a fixed value as a plain "
            "number (or as a distribution, if it is random)."
        )
    return lower, upper


def _scatter(std: Any, cov: Any, family: type[Family], lower: float) -> tuple[Any, ...]:
    """`std` and `cov`, checked against the family. Zero scatter becomes None."""
    if not (isinstance(family, type) and issubclass(family, Family)):
        raise ProblemError(
            f"distribution must be one of the classes Normal, LogNormal, Gumbel, Weibull and Gamma, "
            f"not {family!r}. For example: Design(1, 5, cov=0.1, distribution=morbdo.LogNormal)."
        )
    if std is not None and cov is not None:
        raise ProblemError("Give a Design std or cov, not both.")
    for what, value in (("standard deviation (std)", std), ("coefficient of variation (cov)", cov)):
        if not isinstance(value, str | None) and checks.number(value, f"The {what} of Design") < 0:
            raise ProblemError(f"The {what} of Design cannot be negative: {value}.")
    if std is None and cov is None and family is not Normal:
        raise ProblemError(f"A {family.__name__} Design needs std or cov.")
    if family.positive and lower <= 0:
        raise ProblemError(f"A {family.__name__} variable is positive: raise its lower bound above zero.")
    return tuple(
        (value if isinstance(value, str) else float(value)) if value else None for value in (std, cov)
    )


class RowNumber(Design):
    """The design variable behind one pick from a catalogue: the index of the chosen row."""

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
        first column of text. A column with a gap is refused only by a problem that reads it.
    start
        The label of the row at which the search begins.
    size
        Makes an array of so many picks, whose columns are then arrays too.
    encoding
        That of a CSV file, where it is not recognised.
    """

    #: Column → what is wrong with it, for those that are not in `columns` because some cell is no number.
    faults: Mapping[str, str] = MappingProxyType({})
    #: The name and the SHA-256 of the file that it was read from; empty if it was not.
    file = sha256 = ""
    #: Column → the unit that its header states.
    units: Mapping[str, str] = MappingProxyType({})

    def __init__(
        self, rows: Any, *, start: Any = None, size: int | None = None, encoding: str | None = None
    ) -> None:
        if isinstance(rows, str | os.PathLike) or hasattr(rows, "columns"):
            table = as_table(source := beside_caller(rows), "The catalogue", encoding=encoding)
            if isinstance(source, str | os.PathLike):
                self.file, self.sha256 = file_identity(source)
            self.labels = _checked_labels(_labels_of(table))
            headers = [(_column_name(header), header) for header in table.headers]
            self.units = {name: table.units.get(h) or split_unit(h)[1] or "" for name, h in headers}
        else:
            given = _from_rows(rows)
            table, self.labels = as_table(given, "The catalogue"), _checked_labels(list(rows))
            headers = [(name, name) for name in given]
        self._columns, self.faults = _read_columns(table, headers, self.labels)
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

    def __getstate__(self) -> dict[str, Any]:
        """Without what only describes it, since the cache hashes this state and no run depends on that."""
        described = "faults", "file", "sha256", "units"
        return {name: value for name, value in vars(self).items() if name not in described}

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        picks = "" if self.size is None else f"; {self.size} picks"
        return f"<Catalogue of {len(self):,} rows: {', '.join(self._columns)}{picks}>"


def row_of(label: Any, labels: tuple[str, ...], what: str) -> int:
    """The index of the row with that label. `what` names the label in a message."""
    if str(label).strip() not in labels:
        raise ProblemError(
            f"{what} is {str(label)!r}, which the catalogue lacks. {checks.suggestion(label, labels)}"
        )
    return labels.index(str(label).strip())


def _from_rows(rows: Any) -> dict[str, list[Any]]:
    """The columns, from label → {column: value}."""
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
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise ProblemError(
                f"The columns of a catalogue are names, as in {_EXAMPLE}; {name!r} is not one."
            )
    return {name: [row[name] for row in table.values()] for name in names}


def _labels_of(table: InputTable) -> Sequence[Any]:
    """The first of the likely columns in which each row has a label of its own; else the likeliest."""
    for column in table.label_columns():
        if len(set(map(_label, column)) - {""}) == len(column):
            return column
    return next(table.label_columns(), ())


def _label(cell: Any) -> str:
    is_missing = not isinstance(cell, str) and no_value(str(cell))
    return "" if is_missing else str(cell).strip()


def _column_name(header: str) -> str:
    """A name that a function's argument can have: ``Wel,y (cm³)`` becomes ``Wel_y``."""
    name = split_unit(header)[0]
    return name if name.isidentifier() else re.sub(r"\W+", "_", name).strip("_")


def _read_columns(
    table: InputTable, headers: Sequence[tuple[str, str]], labels: tuple[str, ...]
) -> tuple[dict[str, Floats], dict[str, str]]:
    """Name → numbers for the complete columns, and name → fault for the other columns of numbers."""
    columns: dict[str, Floats] = {}
    faults: dict[str, str] = {}
    for name, header in headers:
        try:
            if not name or (table.is_text(header) and not _meant_as_numbers(table.words(header))):
                continue
            if name in columns or name in faults:
                columns.pop(name, None)
                raise ProblemError(f"Two columns of the catalogue have the name {name!r}. Rename one.")
            columns[name] = _checked_column(name, labels, list(table.values(header)))
        except ProblemError as error:
            faults[name] = str(error)
    if not columns:
        none = f"The catalogue has no column of numbers. State it like {_EXAMPLE}."
        raise ProblemError(next(iter(faults.values()), none))
    return columns, faults


def _meant_as_numbers(cells: Sequence[str]) -> bool:
    """Whether at least half of the filled cells are numbers. One dash makes text of a frame's column."""
    filled = [cell for cell in cells if not no_value(cell)]
    return 2 * sum(map(is_number, filled)) >= len(filled)


def _checked_labels(labels: Sequence[Any]) -> tuple[str, ...]:
    """The labels as text, none of them empty or repeated."""
    if not 2 <= len(labels) <= MAX_ROWS:
        advice = " Give the values of a fixed row as plain numbers." if len(labels) == 1 else ""
        raise ProblemError(
            f"A catalogue needs from 2 to {MAX_ROWS:,} rows, and this one has {len(labels):,}.{advice}"
        )
    texts: dict[str, None] = {}
    for row, label in enumerate(labels):
        text = _label(label)
        if not text:
            raise ProblemError(f"Row {row + 1} of the catalogue has no label.")
        if text in texts:
            raise ProblemError(f"Two rows of the catalogue have the label {text!r}. Give each its own.")
        texts[text] = None
    return tuple(texts)


def _checked_column(name: str, labels: tuple[str, ...], values: list[Any]) -> Floats:
    """One column as finite numbers, with True and False as 1 and 0."""
    cells = dict(zip(labels, values, strict=True))
    if texts := [label for label, cell in cells.items() if isinstance(cell, str)]:
        label = next((label for label in texts if not is_number(cells[label])), texts[0])
        raise ProblemError(
            f"{name!r} of {label!r} is the text {cells[label]!r:.40}. Make numbers of the column, as "
            "pandas.to_numeric does, and leave out any row that has none."
        )
    numbers = [
        checks.number(int(value) if isinstance(value, bool | np.bool_) else value, f"{name!r} of {label!r}")
        for label, value in cells.items()
    ]
    return read_only(numbers)
