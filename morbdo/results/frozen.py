"""What all results share: they cannot be changed, and they compare by content."""

from collections.abc import Mapping
from dataclasses import fields
from types import MappingProxyType
from typing import Any

import numpy as np

from morbdo.arrays import read_only


class Frozen:
    """Base of frozen dataclasses (with ``eq=False``) that hold arrays and dicts."""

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
        return all(map(_same, self._contents().values(), other._contents().values()))

    def __reduce__(self) -> tuple[Any, ...]:
        contents = {k: dict(v) if isinstance(v, MappingProxyType) else v for k, v in self._contents().items()}
        return _rebuild, (type(self), contents)


def _rebuild(kind: type, contents: Mapping[str, Any]) -> Any:
    return kind(**contents)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return a is not None and b is not None and np.array_equal(a, b, equal_nan=True)
    return bool(a == b)
