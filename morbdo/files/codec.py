"""Results as JSON values, and back. The type annotations of their fields are the schema.

A field may be a string, number or flag; `Floats`, `Ints` or `Bools`; a dataclass; a tuple or mapping of
those; or any of them ``| None``. One that a file lacks takes its default, which is how older files open.
Small arrays are written as lists of rows that anyone can read, and large ones as base64 of zlib.

Decoding trusts nothing: each value is checked against its type and shape. The argument `where` is the path
to the value in hand, such as ``result.fronts[0].X``, for the message of a `Damage`.
"""

import base64
import binascii
import math
import zlib
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

import numpy as np

from morbdo.arrays import Bools, Floats, Ints
from morbdo.elements import element_names
from morbdo.optimize.shifts import Shifts
from morbdo.results.base import schema
from morbdo.results.elements import whole_names

_MAX_ENTRIES = 250_000_000  # in one array: 2 GB, and 5,000 constraints for 50,000 designs

_LISTED = 2_000  # entries, at most, in an array that is written as lists
_STORED = {float: "<f8", int: "<i8", bool: "|b1"}
_NOT_FINITE = ("inf", "-inf", "nan")  # strict JSON has no numbers for them
_ELEMENTS: dict[Any, type] = {Floats: float, Ints: int, Bools: bool}
_READABLE = ("X", "F")  # never packed, since they are what other programs come for
_MAX_NAMES = 10_000_000  # in one array: far beyond any problem, and still within memory

# `Shifts` has a row a shift. On large problems u and the vectors are mostly zeros, since each constraint
# reads a few of the variables.
_SHIFT_ROWS, _SPARSE = ("anchor", "constraint", "beta", "slope"), ("u", "vectors")


class Damage(Exception):
    """A value does not fit the schema. The message says which."""


def encode(value: Any, shaped: bool = False) -> Any:
    """`value` as dicts, lists, strings, finite numbers and booleans.

    `shaped` says that the value is an array whose `Shape` other fields give, so that it need not be written.
    """
    if isinstance(value, np.ndarray):
        return _encode_array(value, shaped)
    if isinstance(value, np.generic):
        return encode(value.item())
    if isinstance(value, float):
        return _strict_json(value)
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
        return _encode_array(value, bool(axes), packable=False)
    return _encode_names(value) if hint == tuple[str, ...] else encode(value, bool(axes))


def _encode_names(names: tuple[str, ...]) -> list[Any]:
    """The elements of a whole array stand as its name and size."""
    return [name if size is None else {"array": name, "size": size} for name, size in whole_names(names)]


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
    """The object of type `kind` that `value` encodes. An array or tuple must have any `shape` given."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is Any:
        return value
    if origin in (Union, UnionType):
        (filled,) = (argument for argument in arguments if argument is not NoneType)
        return None if value is None else decode(filled, value, where, shape)
    if kind in _ELEMENTS:
        return _decode_array(_ELEMENTS[kind], value, shape, where)
    if kind is Shifts:
        return _decode_shifts(expect(value, dict, where), where)
    if is_dataclass(kind):
        return _decode_record(kind, expect(value, dict, where), where)
    if origin is tuple:
        entries = _expanded(expect(value, list, where), where) if arguments[0] is str else value
        entries = _sized(entries, shape[0], where) if shape else expect(entries, list, where)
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


def _decode_record(kind: Any, record: dict[str, Any], where: str) -> Any:
    """A dataclass, with each array checked against the lengths of the fields that its `Shape` names."""
    optional = {f.name for f in fields(kind) if (f.default, f.default_factory) != (MISSING, MISSING)}
    lengths: dict[str, int] = {}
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
    """The length of an encoded array or tuple, without decoding it."""
    if isinstance(value, dict) and isinstance(value.get("shape"), list) and value["shape"]:
        return int(expect(value["shape"][0], int, where))
    entries = expect(value, list, where)
    return sum(_size(e, where) if isinstance(e, dict) and "array" in e else 1 for e in entries)


def _size(entry: dict[str, Any], where: str) -> int:
    """The size of an array of names."""
    if not 0 < expect(entry.get("size"), int, f"{where}.size") <= _MAX_NAMES:
        raise Damage(f"{where} cannot have an array of size {entry['size']}")
    return int(entry["size"])


def _expanded(entries: list[Any], where: str) -> list[Any]:
    """The inverse of `_encode_names`."""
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
            hints[name][0], record.get(name), f"{where}.{name}", (rows,) if name in _SHIFT_ROWS else None
        )
        for name in ("constraints", "variables", *_SHIFT_ROWS)
    }
    here = f"{where}.anchors"
    anchors, columns = map(expect(record.get("anchors"), dict, here).get, ("rows", "columns"))
    shape = _length(anchors, here), expect(columns, int, here)
    contents["anchors"] = _decode_array(float, anchors, shape, here)
    for name in _SPARSE:
        here = f"{where}.{name}"
        contents[name] = _dense(
            expect(record.get(name), dict, here), (rows, len(contents["variables"])), here
        )
    return Shifts(**contents)


def _dense(value: dict[str, Any], shape: tuple[int, int], where: str) -> Floats:
    """An array from the flat indices (``at``) and the ``values`` of its entries that are not zero."""
    count = _length(value.get("at"), f"{where}.at")
    if shape[0] * shape[1] > _MAX_ENTRIES:
        raise Damage(f"{where} cannot have the shape {shape}")
    at, dense = _decode_array(int, value["at"], (count,), where), np.zeros(shape)
    if ((at < 0) | (at >= dense.size)).any():
        raise Damage(f"{where}.at points outside the array")
    dense.flat[at] = _decode_array(float, value.get("values"), (count,), f"{where}.values")
    return dense


def expect(value: Any, kind: type, where: str) -> Any:
    """Check that `value` is a `kind`, and return it. An integer, "inf" or "nan" serves as a float."""
    if kind is float and (type(value) is int or value in _NOT_FINITE):
        return float(value)
    if type(value) is not kind or (isinstance(value, int) and abs(value) >= 2**63):
        raise Damage(f"{where} is missing" if value is None else f"{where} cannot be {value!r:.40}")
    return value


def _sized(value: Any, length: int, where: str) -> list[Any]:
    """Check that `value` is a list of this length, and return it."""
    if len(expect(value, list, where)) != length:
        raise Damage(f"{where} has {len(value)} entries instead of {length}")
    return list(value)


def _strict_json(value: Any) -> Any:
    """A number, or lists of them, with those that are not finite as strings."""
    if isinstance(value, list):
        return [_strict_json(entry) for entry in value]
    return value if math.isfinite(value) else str(value)


def _encode_array(array: np.ndarray, shaped: bool, packable: bool = True) -> Any:
    """An array as rows, or packed if it is large. Unless it is `shaped` by other fields, with its shape."""
    if packable and array.size > _LISTED:
        stored = array.astype(_STORED[type(array.flat[0].item())])
        packed = base64.b64encode(zlib.compress(stored.tobytes(), 1)).decode()
        return {"shape": list(array.shape), "type": stored.dtype.str, "zlib": packed}
    rows = array.tolist() if np.isfinite(array).all() else _strict_json(array.tolist())
    return rows if shaped else {"shape": list(array.shape), "rows": rows}


def _decode_array(element: type, value: Any, shape: tuple[int, ...] | None, where: str) -> np.ndarray:
    """The array that `value` encodes, which must have `shape` if that is known."""
    if isinstance(value, list) and shape is not None:
        return _from_rows(element, value, shape, where)
    lengths = expect(expect(value, dict, where).get("shape"), list, f"{where}.shape")
    stated = tuple(expect(length, int, f"{where}.shape") for length in lengths)
    if shape not in (None, stated) or min(stated, default=0) < 0 or math.prod(stated) > _MAX_ENTRIES:
        raise Damage(f"{where} cannot have the shape {stated}")
    if "zlib" in value:
        return _unpacked(element, value, stated, where)
    return _from_rows(element, value.get("rows"), stated, where)


def _from_rows(element: type, rows: Any, shape: tuple[int, ...], where: str) -> np.ndarray:
    entries = [rows]
    for length in shape:
        entries = [entry for part in entries for entry in _sized(part, length, where)]
    checked = [entry if type(entry) is element else expect(entry, element, where) for entry in entries]
    return np.array(checked, dtype=element).reshape(shape)


def _unpacked(element: type, value: dict[str, Any], shape: tuple[int, ...], where: str) -> np.ndarray:
    """A packed array. No more is decompressed than its shape can hold."""
    stored = value.get("type")
    if stored != _STORED[element] and not (element is float and stored == _STORED[int]):
        raise Damage(f"{where} cannot have the type {stored!r:.40}")
    size, stream = math.prod(shape) * np.dtype(stored).itemsize, zlib.decompressobj()
    try:
        data = stream.decompress(base64.b64decode(expect(value["zlib"], str, where)), size + 1)
    except (zlib.error, binascii.Error) as error:
        raise Damage(f"{where} cannot be unpacked ({error})") from None
    if len(data) != size or not stream.eof:
        raise Damage(f"{where} does not fill its shape {shape}")
    return np.frombuffer(data, stored).astype(element).reshape(shape)
