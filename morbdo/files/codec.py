"""Results as JSON values, and back. The type annotations of their fields are the schema.

A field may be a string, number or flag; `Floats`, `Ints` or `Bools`; a dataclass; a tuple or mapping of
those; or any of them ``| None``. One that a file lacks takes its default, which is how older files open.
"""

from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin

import numpy as np

from morbdo.arrays import Bools, Floats, Ints
from morbdo.files.packing import MAX_ENTRIES, Damage, decode_array, encode_array, expect, finite, sized
from morbdo.model.elements import element_names
from morbdo.optimize.shifts import Shifts
from morbdo.results.elements import runs
from morbdo.results.frozen import schema

_ELEMENTS: dict[Any, type] = {Floats: float, Ints: int, Bools: bool}
_READABLE = ("X", "F")  # never packed, since they are what other programs come for
_MAX_NAMES = 10_000_000  # in one array: far beyond any problem, and still within memory

# `Shifts` has a row a shift. On large problems u and the vectors are mostly zeros, since each constraint
# reads a few of the variables.
_SHIFT_ROWS, _SPARSE = ("anchor", "constraint", "beta", "slope"), ("u", "vectors")


def encode(value: Any, shaped: bool = False) -> Any:
    """`value` as dicts, lists, strings, finite numbers and booleans."""
    if isinstance(value, np.ndarray):
        return encode_array(value, shaped)
    if isinstance(value, np.generic):
        return encode(value.item())
    if isinstance(value, float):
        return finite(value)
    if isinstance(value, Shifts):
        return _encode_shifts(value)
    if is_dataclass(value):
        kind: Any = type(value)
        return {name: _encode_field(name, getattr(value, name), *form) for name, form in schema(kind).items()}
    if isinstance(value, Mapping):
        return {str(key): encode(entry) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        return [encode(entry) for entry in value]
    return value


def _encode_field(name: str, value: Any, hint: Any, axes: tuple[str, ...]) -> Any:
    if name in _READABLE:
        return encode_array(value, bool(axes), packable=False)
    return _encode_names(value) if hint == tuple[str, ...] else encode(value, bool(axes))


def _encode_names(names: tuple[str, ...]) -> list[Any]:
    """The elements of a whole array stand as its name and size."""
    return [name if size is None else {"array": name, "size": size} for name, size in runs(names)]


def _encode_shifts(shifts: Shifts) -> dict[str, Any]:
    record: dict[str, Any] = {
        name: _encode_names(getattr(shifts, name)) for name in ("constraints", "variables")
    }
    record["anchors"] = {"columns": shifts.anchors.shape[1], "rows": encode(shifts.anchors, True)}
    record |= {name: encode(getattr(shifts, name), True) for name in _SHIFT_ROWS}
    for name in _SPARSE:
        at = np.flatnonzero(dense := getattr(shifts, name))
        record[name] = {"at": encode(at, True), "values": encode(dense.ravel()[at], True)}
    return record


def decode(kind: Any, value: Any, where: str, shape: tuple[int, ...] | None = None) -> Any:
    """The object of type `kind` that `value` encodes; `where` names it in a `Damage`."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is Any:
        return value
    if isinstance(kind, TypeVar):
        return decode(kind.__bound__, value, where)
    if origin in (Union, UnionType):
        (filled,) = (argument for argument in arguments if argument is not NoneType)
        return None if value is None else decode(filled, value, where, shape)
    if kind in _ELEMENTS:
        return decode_array(_ELEMENTS[kind], value, shape, where)
    if kind is Shifts:
        return _decode_shifts(expect(value, dict, where), where)
    if is_dataclass(kind):
        return _decode_record(kind, expect(value, dict, where), where, shape)
    if origin is tuple:
        entries = _expanded(expect(value, list, where), where) if arguments[0] is str else value
        entries = sized(entries, shape[0], where) if shape else expect(entries, list, where)
        return tuple(decode(arguments[0], entry, f"{where}[{i}]") for i, entry in enumerate(entries))
    if origin is Mapping:
        return _decode_mapping(arguments[0], arguments[1], expect(value, dict, where), where)
    return expect(value, kind, where)


def _decode_mapping(key: type, entry: Any, mapping: dict[str, Any], where: str) -> dict[Any, Any]:
    try:
        keys = [key(name) for name in mapping]
    except ValueError:
        raise Damage(f"the keys of {where} are not numbers") from None
    return {k: decode(entry, value, f"{where}.{k}") for k, value in zip(keys, mapping.values(), strict=True)}


def _decode_record(kind: Any, record: dict[str, Any], where: str, rows: tuple[int, ...] | None) -> Any:
    """`rows` is the number of designs, for a record that has a row for each design of its owner."""
    optional = {f.name for f in fields(kind) if (f.default, f.default_factory) != (MISSING, MISSING)}
    lengths = {"X": rows[0]} if rows else {}
    contents = {}
    for name, (hint, axes) in schema(kind).items():
        if name in record or name not in optional:
            lengths |= {
                axis: _length(record.get(axis), f"{where}.{axis}") for axis in set(axes) - set(lengths)
            }
            shape = tuple(lengths[axis] for axis in axes) or None
            contents[name] = decode(hint, record.get(name), f"{where}.{name}", shape)
    return kind(**contents)


def _length(value: Any, where: str) -> int:
    """That of an encoded array or tuple."""
    if isinstance(value, dict) and isinstance(value.get("shape"), list) and value["shape"]:
        return int(expect(value["shape"][0], int, where))
    entries = expect(value, list, where)
    return sum(_size(e, where) if isinstance(e, dict) and "array" in e else 1 for e in entries)


def _size(entry: dict[str, Any], where: str) -> int:
    if not 0 < expect(entry.get("size"), int, f"{where}.size") <= _MAX_NAMES:
        raise Damage(f"{where} cannot have an array of size {entry['size']}")
    return int(entry["size"])


def _expanded(entries: list[Any], where: str) -> list[Any]:
    names: list[Any] = []
    for entry in entries:
        if isinstance(entry, dict):
            names += element_names(expect(entry.get("array"), str, f"{where}.array"), _size(entry, where))
        else:
            names.append(entry)
    return names


def _decode_shifts(record: dict[str, Any], where: str) -> Shifts:
    hints, rows = schema(Shifts), _length(record.get("anchor"), f"{where}.anchor")
    contents = {
        name: decode(
            hints[name][0], record.get(name), f"{where}.{name}", (rows,) * (name in _SHIFT_ROWS) or None
        )
        for name in ("constraints", "variables", *_SHIFT_ROWS)
    }
    here = f"{where}.anchors"
    anchors, columns = map(expect(record.get("anchors"), dict, here).get, ("rows", "columns"))
    shape = _length(anchors, here), expect(columns, int, here)
    contents["anchors"] = decode_array(float, anchors, shape, here)
    for name in _SPARSE:
        here = f"{where}.{name}"
        contents[name] = _dense(
            expect(record.get(name), dict, here), (rows, len(contents["variables"])), here
        )
    return Shifts(**contents)


def _dense(value: dict[str, Any], shape: tuple[int, int], where: str) -> Floats:
    count = _length(value.get("at"), f"{where}.at")
    if shape[0] * shape[1] > MAX_ENTRIES:
        raise Damage(f"{where} cannot have the shape {shape}")
    at, dense = decode_array(int, value["at"], (count,), where), np.zeros(shape)
    if ((at < 0) | (at >= dense.size)).any():
        raise Damage(f"{where}.at points outside the array")
    dense.flat[at] = decode_array(float, value.get("values"), (count,), f"{where}.values")
    return dense
