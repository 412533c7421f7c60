"""Arrays as JSON values: small ones as lists of rows that anyone can read, and large ones packed."""

import base64
import binascii
import math
import zlib
from typing import Any

import numpy as np

MAX_ENTRIES = 250_000_000  # in one array: 2 GB, and 5,000 constraints for 50,000 designs

_LISTED = 2_000  # entries, at most, in an array that is written as lists
_STORED = {float: "<f8", int: "<i8", bool: "|b1"}
_NOT_FINITE = ("inf", "-inf", "nan")  # strict JSON has no numbers for them


class Damage(Exception):
    """A value does not fit the schema. The message says which."""


def expect(value: Any, kind: type, where: str) -> Any:
    """`value` as a `kind`; `where` names it in a `Damage`."""
    if kind is float and (type(value) is int or value in _NOT_FINITE):
        return float(value)
    if type(value) is not kind or (isinstance(value, int) and abs(value) >= 2**63):
        raise Damage(f"{where} is missing" if value is None else f"{where} cannot be {value!r:.40}")
    return value


def sized(value: Any, length: int, where: str) -> list[Any]:
    """`value` as a list of this length."""
    if len(expect(value, list, where)) != length:
        raise Damage(f"{where} has {len(value)} entries instead of {length}")
    return list(value)


def finite(value: Any) -> Any:
    """A number, or lists of them, with those that are not finite as strings."""
    if isinstance(value, list):
        return [finite(entry) for entry in value]
    return value if math.isfinite(value) else str(value)


def encode_array(array: np.ndarray, shaped: bool, packable: bool = True) -> Any:
    """`shaped` says whether other fields give its shape; if not, it is written too."""
    if packable and array.size > _LISTED:
        stored = array.astype(_STORED[type(array.flat[0].item())])
        packed = base64.b64encode(zlib.compress(stored.tobytes(), 1)).decode()
        return {"shape": list(array.shape), "type": stored.dtype.str, "zlib": packed}
    rows = array.tolist() if np.isfinite(array).all() else finite(array.tolist())
    return rows if shaped else {"shape": list(array.shape), "rows": rows}


def decode_array(element: type, value: Any, shape: tuple[int, ...] | None, where: str) -> np.ndarray:
    """The array that `value` encodes, which must have `shape` if that is known."""
    if isinstance(value, list) and shape is not None:
        return _from_rows(element, value, shape, where)
    lengths = expect(expect(value, dict, where).get("shape"), list, f"{where}.shape")
    stated = tuple(expect(length, int, f"{where}.shape") for length in lengths)
    if shape not in (None, stated) or min(stated, default=0) < 0 or math.prod(stated) > MAX_ENTRIES:
        raise Damage(f"{where} cannot have the shape {stated}")
    if "zlib" in value:
        return _unpacked(element, value, stated, where)
    return _from_rows(element, value.get("rows"), stated, where)


def _from_rows(element: type, rows: Any, shape: tuple[int, ...], where: str) -> np.ndarray:
    entries = [rows]
    for length in shape:
        entries = [entry for part in entries for entry in sized(part, length, where)]
    checked = [entry if type(entry) is element else expect(entry, element, where) for entry in entries]
    return np.array(checked, dtype=element).reshape(shape)


def _unpacked(element: type, value: dict[str, Any], shape: tuple[int, ...], where: str) -> np.ndarray:
    if (stored := value.get("type")) not in (_STORED[element], *[_STORED[int]] * (element is float)):
        raise Damage(f"{where} cannot have the type {stored!r:.40}")
    size, stream = math.prod(shape) * np.dtype(stored).itemsize, zlib.decompressobj()
    try:
        data = stream.decompress(base64.b64decode(expect(value["zlib"], str, where)), size + 1)
    except (zlib.error, binascii.Error) as error:
        raise Damage(f"{where} cannot be unpacked ({error})") from None
    if len(data) != size or not stream.eof:
        raise Damage(f"{where} does not fill its shape {shape}")
    return np.frombuffer(data, stored).astype(element).reshape(shape)
