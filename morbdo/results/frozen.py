"""What all results share: they cannot be changed, and they compare by content."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cache
from types import MappingProxyType
from typing import Annotated, Any, Self, cast, get_origin, get_type_hints

import numpy as np

from morbdo.arrays import Ints, read_only
from morbdo.tables.write import Columns


class Axes(tuple[str, ...]):
    """Annotates a field with, for each of its axes, the field that has as many entries. ``X`` is the designs.

    A file is checked against them, and a choice of designs keeps those rows of each field that starts with X.
    """

    def __new__(cls, *fields: str) -> Self:
        return super().__new__(cls, fields)


@cache
def schema(kind: Any) -> dict[str, tuple[Any, tuple[str, ...]]]:
    """Field → its type, and its `Axes` if it states them."""
    hints, found = get_type_hints(kind, include_extras=True), {}
    for field in fields(kind):
        hint = hints[field.name]
        found[field.name] = (
            (hint.__origin__, hint.__metadata__[0]) if get_origin(hint) is Annotated else (hint, ())
        )
    return found


class Frozen:
    """Base of frozen dataclasses (with ``eq=False``) that hold arrays and dicts."""

    __dataclass_fields__: Any

    def _contents(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    @classmethod
    def _of(cls, data: "Frozen") -> Self:
        """The same contents in this class."""
        return cls(**data._contents())

    def _with_rows(self, rows: Ints) -> Self:
        """With only some designs."""
        kept = {}
        for name, (_, axes) in schema(cast(Any, type(self))).items():
            if axes[:1] == ("X",) and (value := getattr(self, name)) is not None:
                kept[name] = value._with_rows(rows) if isinstance(value, Frozen) else value[rows]
        return replace(self, **kept)  # type: ignore[type-var]

    def columns(self) -> Columns:
        """Header → values: the contents of `to_frame` and of the CSV file."""
        raise NotImplementedError

    def __post_init__(self) -> None:
        for name, value in self._contents().items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, read_only(value, value.dtype))
            elif isinstance(value, dict):
                object.__setattr__(self, name, MappingProxyType(dict(value)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Frozen) or type(other) is not type(self):
            return NotImplemented
        return all(map(_same, self._contents().values(), other._contents().values()))

    def __reduce__(self) -> tuple[Any, ...]:
        contents = {k: dict(v) if isinstance(v, MappingProxyType) else v for k, v in self._contents().items()}
        return _rebuild, (type(self), contents)


def _rebuild(kind: type, contents: Mapping[str, Any]) -> Any:
    return kind(**contents)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return a is not None and b is not None and np.array_equal(a, b, equal_nan=True)
    if isinstance(a, MappingProxyType) and isinstance(b, MappingProxyType):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    return bool(a == b) or (a != a and b != b)  # NaN, as in arrays
