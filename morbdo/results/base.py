"""What all results share: they cannot be changed, they compare by content, and most of them are tables."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache
from types import MappingProxyType
from typing import TYPE_CHECKING, Annotated, Any, Self, cast, get_origin, get_type_hints

import numpy as np

from morbdo.arrays import Floats, Ints, read_only
from morbdo.disk import PathLike, as_path, write_bytes
from morbdo.elements import Labels, relabelled
from morbdo.errors import ProblemError
from morbdo.tables.cells import folded
from morbdo.tables.write import Columns, Section, distinct, to_csv, to_frame, to_workbook

if TYPE_CHECKING:
    from pandas import DataFrame

    from morbdo.display.table import Table

TABLE_FORMATS = (".csv", ".xlsx")

_NOTEBOOK_ROWS = 20  # a notebook shows a longer table without its middle


class Shape(tuple[str, ...]):
    """Annotates an array with its shape: for each axis, the name of a field of the same length.

    ``Shape("X", "constraints")`` is a row for each design and a column for each constraint. A file is
    checked against these shapes when it is read.
    """

    def __new__(cls, *fields: str) -> Self:
        return super().__new__(cls, fields)


@cache
def schema(kind: Any) -> dict[str, tuple[Any, tuple[str, ...]]]:
    """For each field of a dataclass, its type and its `Shape`, which is empty if it states none."""
    hints, found = get_type_hints(kind, include_extras=True), {}
    for name in (each.name for each in fields(kind)):
        hint = hints[name]
        found[name] = (hint.__origin__, hint.__metadata__[0]) if get_origin(hint) is Annotated else (hint, ())
    return found


class Frozen:
    """Base of frozen dataclasses that hold arrays and dicts, which it makes read-only.

    Subclasses are declared with ``eq=False``, so that they keep this comparison, in which NaN equals NaN.
    """

    __dataclass_fields__: Any

    def _contents(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        for name, value in self._contents().items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, read_only(value, value.dtype))
            elif isinstance(value, dict):
                object.__setattr__(self, name, MappingProxyType(dict(value)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Frozen) or type(other) is not type(self):
            return NotImplemented
        compared = [each.name for each in fields(self) if each.compare]  # type: ignore[arg-type]
        return all(_same(getattr(self, name), getattr(other, name)) for name in compared)

    def __reduce__(self) -> tuple[Any, ...]:
        """Read-only mappings cannot be pickled, so they travel as dicts."""
        contents = {k: dict(v) if isinstance(v, MappingProxyType) else v for k, v in self._contents().items()}
        return _rebuild, (type(self), contents)


def _rebuild(kind: type, contents: Mapping[str, Any]) -> Any:
    return kind(**contents)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return a is not None and b is not None and np.array_equal(a, b, equal_nan=True)
    if isinstance(a, MappingProxyType) and isinstance(b, MappingProxyType):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    return bool(a == b) or (a != a and b != b)  # the second test is for two NaNs


class Tabular(Frozen):
    """Base of the results that are tables: they give `columns` to programs, and a `table` to people."""

    def columns(self) -> Columns:
        """Header → values: the contents of `to_frame` and of the CSV file."""
        raise NotImplementedError

    def table(self) -> "Table":
        """The table that ``print`` and a notebook show."""
        raise NotImplementedError

    def to_frame(self) -> "DataFrame":
        """The `columns` as a `pandas.DataFrame`. Needs the ``pandas`` extra."""
        return to_frame(self.columns())

    def save(self, path: PathLike) -> None:
        """Write the `columns` to a file whose name ends in ``.csv`` or ``.xlsx``."""
        file = as_path(path)
        if file.suffix.lower() not in TABLE_FORMATS:
            raise ProblemError(
                f"A {type(self).__name__} is saved as a table, so {file} must end in .csv or .xlsx."
            )
        write_bytes(file, to_csv(self.columns()) if file.suffix.lower() == ".csv" else self._workbook())

    def _workbook(self) -> bytes:
        from morbdo.display.text import titled

        units = getattr(self, "units", {})
        columns = {titled(header, units): values for header, values in self.columns().items()}
        return to_workbook({type(self).__name__: [Section(columns)]})

    def __str__(self) -> str:
        return str(self.table())

    def __rich__(self) -> Any:
        return self.table()

    def _repr_html_(self) -> str:
        return self.table().shortened(_NOTEBOOK_ROWS).html()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Labelled(Tabular):
    """Base of the results that show the elements of arrays to people by the problem's ``labels``.

    Their names for programs, as in `columns`, stay ``A[0]``, ``A[1]``, ….
    """

    element_labels: Labels = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.element_labels:  # a warning is worded where only the names are known
            object.__setattr__(self, "notes", tuple(map(self.shown, vars(self)["notes"])))

    def shown(self, text: str) -> str:
        """A name or a sentence, with each element under its label."""
        return relabelled(text, self.element_labels)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NumberedDesigns(Labelled):
    """Base of the results with a row a design, in which a design keeps its number from the front."""

    X: Annotated[Floats, Shape("X", "variables")]
    variables: tuple[str, ...]
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    taken: Annotated[Ints | None, Shape("X")] = None

    def __len__(self) -> int:
        return len(self.X)

    @property
    def rows(self) -> Ints:
        """Each design's row number. A design that was chosen from a front keeps the number it had there."""
        return np.arange(len(self)) if self.taken is None else self.taken

    def _with_rows(self, rows: Ints) -> Self:
        """A copy with only these rows of each array whose first axis runs over the designs."""
        kept = {}
        for name, (_, shape) in schema(cast(Any, type(self))).items():
            if shape[:1] == ("X",) and (value := getattr(self, name)) is not None:
                kept[name] = value[rows]
        return replace(self, **kept)


def system_header(names: Iterable[str]) -> str:
    """The header that marks a system's designs, beside variables and objectives of these `names`."""
    header, taken = "system", set(map(folded, names))
    while folded(header) in taken:  # a table's names are matched in any letter case
        header = f"all_{header}"
    return header


def with_names(columns: Columns, names: tuple[str, ...]) -> Columns:
    """The `columns` after one that holds the designs' `names`, if they have any."""
    if not names:
        return columns
    header = distinct([*((other, "") for other in columns), ("name", "design_")])[-1]
    return {header: np.array(names, dtype=str), **columns}
