"""Results as JSON values, and back. The type annotations of their fields are the schema."""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from morbdo.arrays import Bools, Floats, Ints
from morbdo.optimize.shifts import Shifts
from morbdo.results.front import Front

_ELEMENTS: dict[Any, type] = {Floats: float, Ints: int, Bools: bool}
_NOT_FINITE = ("inf", "-inf", "nan")  # strict JSON has no numbers for them

# Field → for each of its axes, the field that has as many entries.
_AXES: dict[type, dict[str, tuple[str, ...]]] = {
    Front: {
        "X": ("X", "variables"),
        "F": ("X", "objectives"),
        "G": ("X", "constraints"),
        "working": ("X", "constraints"),
        "binding": ("X", "constraints"),
        "targets": ("constraints",),
        "maximized": ("objectives",),
    },
    Shifts: {
        "anchor": ("anchor",),
        "constraint": ("anchor",),
        "beta": ("anchor",),
        "slope": ("anchor",),
        "u": ("anchor", "variables"),
        "vectors": ("anchor", "variables"),
    },
}
# Mostly zeros on large problems, where each constraint reads a few of the variables.
_SPARSE = {(Shifts, "u"), (Shifts, "vectors")}


class Damage(Exception):
    """A value does not fit the schema. The message says which."""


def encode(value: Any) -> Any:
    """`value` as dicts, lists, strings, finite numbers and booleans."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else encode(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if is_dataclass(value):
        return {f.name: _encode_field(value, f.name) for f in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): encode(entry) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        return [encode(entry) for entry in value]
    return value


def _encode_field(owner: Any, name: str) -> Any:
    value = getattr(owner, name)
    if (type(owner), name) in _SPARSE:
        at = np.flatnonzero(value)
        return {"at": encode(at), "values": encode(value.ravel()[at])}
    if isinstance(owner, Shifts) and name == "anchors":
        return {"columns": value.shape[1], "rows": encode(value)}
    return encode(value)


def decode(kind: Any, value: Any, where: str) -> Any:
    """The object of type `kind` that `value` encodes; `where` names it in a `Damage`."""
    if kind is Any:
        return value
    if is_dataclass(kind):
        return _decode_record(kind, _expect(value, dict, where), where)
    if get_origin(kind) is tuple:
        entries = enumerate(_expect(value, list, where))
        return tuple(decode(get_args(kind)[0], entry, f"{where}[{i}]") for i, entry in entries)
    if get_origin(kind) is Mapping:
        key, entry = get_args(kind)
        items = _expect(value, dict, where).items()
        try:
            return {key(k): decode(entry, v, f"{where}.{k}") for k, v in items}
        except ValueError:
            raise Damage(f"the keys of {where} are not numbers") from None
    if kind is float and (type(value) is int or value in _NOT_FINITE):
        return float(value)
    return _expect(value, kind, where)


def _expect(value: Any, kind: type, where: str) -> Any:
    if type(value) is not kind or (isinstance(value, int) and abs(value) >= 2**63):
        raise Damage(f"{where} is missing" if value is None else f"{where} cannot be {value!r:.40}")
    return value


@cache
def _schema(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in fields(kind)}


def _decode_record(kind: Any, record: dict[str, Any], where: str) -> Any:
    contents = {}
    for name, hint in _schema(kind).items():
        value, here = record.get(name), f"{where}.{name}"
        axes = _AXES.get(kind, {}).get(name, ())
        shape = tuple(len(_expect(record.get(axis), list, f"{where}.{axis}")) for axis in axes)
        if (kind, name) in _SPARSE:
            contents[name] = _sparse(_expect(value, dict, here), shape, here)
        elif kind is Shifts and name == "anchors":
            rows, columns = map(_expect(value, dict, here).get, ("rows", "columns"))
            shape = len(_expect(rows, list, here)), _expect(columns, int, here)
            contents[name] = _array(float, rows, shape, here)
        elif hint in _ELEMENTS:
            contents[name] = _array(_ELEMENTS[hint], value, shape, here)
        else:
            contents[name] = decode(hint, _sized(value, shape[0], here) if shape else value, here)
    return kind(**contents)


def _sized(value: Any, length: int, where: str) -> list[Any]:
    if len(_expect(value, list, where)) != length:
        raise Damage(f"{where} has {len(value)} entries instead of {length}")
    return list(value)


def _array(element: type, value: Any, shape: tuple[int, ...], where: str) -> np.ndarray:
    entries = [value]
    for length in shape:
        entries = [entry for part in entries for entry in _sized(part, length, where)]
    checked = [entry if type(entry) is element else decode(element, entry, where) for entry in entries]
    return np.array(checked, dtype=element).reshape(shape)


def _sparse(value: dict[str, Any], shape: tuple[int, ...], where: str) -> Floats:
    count = len(_expect(value.get("at"), list, f"{where}.at"))
    at, dense = _array(int, value["at"], (count,), where), np.zeros(shape)
    if ((at < 0) | (at >= dense.size)).any():
        raise Damage(f"{where}.at points outside the array")
    dense.flat[at] = _array(float, value.get("values"), (count,), f"{where}.values")
    return dense
