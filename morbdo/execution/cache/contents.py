"""Reading one object for a fingerprint: what it is, and which other objects it holds.

Objects are read as `pickle` reads them, but a pickle itself would not do: it holds line numbers, follows
the hash seed, and names functions without their code.
"""

import copyreg
import ctypes
import functools
import hashlib
import io
import os
import sys
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from enum import Enum
from pathlib import Path
from types import CellType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from morbdo.execution.cache import bytecode
from morbdo.execution.command.command import Command
from morbdo.execution.command.places import is_script
from morbdo.execution.origin import is_installed, is_morbdo, is_users

PLAIN = {type(None), bool, int, float, complex, str, bytes, type(...)}
# Objects from these modules order or report the work, and have no say in its result.
_BYSTANDERS = {"_thread", "threading", "logging", "multiprocessing.synchronize", "concurrent.futures.thread"}
_BOOKKEEPING = {"_abc_impl", "__annotate_func__", "__annotations__", "__annotations_cache__", "__dict__"}
_BOOKKEEPING |= {"__dataclass_fields__", "__dataclass_params__", "__doc__", "__firstlineno__", "__module__"}
_BOOKKEEPING |= {"__orig_bases__", "__parameters__", "__signature__", "__slotnames__", "__weakref__"}
_GLOBAL_GENERATOR = getattr(np.random.random, "__self__", None)
_SHORT = 32  # a longer list of plain values is read in one piece

Contents = tuple[Any, dict[str, Any]]  #: text that describes an object, and the objects in it by label


class Unreadable(Exception):
    """A function holds something whose state cannot be read."""


class File(NamedTuple):
    """A file whose contents count."""

    path: Path
    source: bool  #: false if it may be something that the program writes


def contents(value: Any, digest: Callable[[Any], str]) -> Contents:
    """Read `value`. The members of a set have no order to label them by, so `digest` reads each whole."""
    if isinstance(value, Command):
        return _command(value)
    return _data(value, digest) or _code(value) or _object(value)


def file_digest(path: Path) -> str:
    """A hash of a file's contents. A folder is known by its place alone."""
    if not os.path.isfile(path):
        return str(path) if os.path.exists(path) else "missing"
    status = path.stat()
    # A small file is read every time, since two writes can fall within one tick of the file's clock.
    read = _file_hash if status.st_size > 1_000_000 else _file_hash.__wrapped__
    try:
        return read(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:
        return f"{status.st_size} bytes written at {status.st_mtime_ns}"


@functools.lru_cache(maxsize=256)
def _file_hash(path: Path, *stamp: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def sha256(data: Any) -> str:
    """A hash of text or bytes."""
    return hashlib.sha256(
        data.encode(errors="backslashreplace") if isinstance(data, str) else data
    ).hexdigest()


def _labelled(items: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    return {f".{name}": value for name, value in list(items)}


def _command(command: Command) -> Contents:
    inside: dict[str, Any] = {".read": command.read, ".program": File(command.program(), True)}
    inside |= {f".files[{name}]": File(path, True) for name, path in command.sources().items()}
    inside |= {f".arguments[{i}]": File(path, is_script(path)) for i, (_, path) in command.named().items()}
    if type(command) is not Command:
        inside |= {".class": type(command), ".state": dict(vars(command))}
    texts = {name: sha256(text) for name, text in command.texts().items()}
    return ("Command", command.arguments, command.inputs, texts, command.stdin, command.env), inside


def _data(value: Any, digest: Callable[[Any], str]) -> Contents | None:
    """Plain values and containers."""
    kind = type(value)
    if kind in PLAIN:
        return (sha256(value) if kind is bytes else hex(value) if kind is int else repr(value)), {}
    if kind in (list, tuple, deque):
        items = list(value)
        if len(items) > _SHORT and set(map(type, items)) <= PLAIN:
            return (kind.__name__, sha256(repr(items))), {}
        return kind.__name__, {f"[{i}]": item for i, item in enumerate(items)}
    if kind in (set, frozenset):
        members = sorted(repr(item) if _is_plain(item) else digest(item) for item in list(value))
        return (kind.__name__, sha256(repr(members))), {}
    if kind is dict:
        return "dict", dict(
            (f"[{key!r}]", item) if _is_plain(key) else (f"[#{i}]", (key, item))
            for i, (key, item) in enumerate(list(value.items()))
        )
    if kind is MappingProxyType:
        return "view", {".of": dict(value)}
    if kind is np.ndarray:
        if value.dtype.hasobject:
            return value.shape, {".items": tuple(value.ravel().tolist())}
        return (value.dtype, value.shape, sha256(value.tobytes())), {}
    return None


def _is_plain(key: Any) -> bool:
    return type(key) in PLAIN or (type(key) is tuple and set(map(type, key)) <= PLAIN)


def _code(value: Any) -> Contents | None:
    """Functions, classes and modules: the user's own by what is in them, installed ones by their release."""
    if isinstance(value, FunctionType):
        code, inside = value.__code__, {}
        if is_installed(code.co_filename):
            module = value.__globals__.get("__name__", "")
            text = f"{code.co_qualname} {_release(module)}"
            if "<locals>" not in code.co_qualname:
                return text, {}
        else:
            text, inside = sha256(bytecode.describe(code)), _labelled(bytecode.reached(value).items())
        inside |= {
            f"({name})": cell for name, cell in zip(code.co_freevars, value.__closure__ or (), strict=True)
        }
        attributes = {name: item for name, item in list(vars(value).items()) if name not in _BOOKKEEPING}
        return text, inside | {
            ":defaults": (value.__defaults__, value.__kwdefaults__),
            ":attributes": attributes,
        }
    if isinstance(value, CellType):
        try:
            return "cell", {".value": value.cell_contents}
        except ValueError:
            return "empty cell", {}
    if isinstance(value, type):
        module = sys.modules.get(value.__module__)
        if module is not None and not is_users(module):
            return f"{value.__qualname__} {_release(value.__module__)}", {}
        members = (item for item in vars(value).items() if item[0] not in _BOOKKEEPING)
        return value.__name__, {":bases": value.__bases__, **_labelled(members)}
    if isinstance(value, ModuleType):
        if not is_users(value):
            return _release(value.__name__), {}
        return "module", _labelled(
            item for item in sorted(vars(value).items()) if not item[0].startswith("__")
        )
    if isinstance(value, MethodType):
        return "method", {".function": value.__func__, ".self": value.__self__}
    if isinstance(value, property):
        return "property", {".get": value.fget, ".set": value.fset}
    return None


def _release(module: str) -> str:
    """An installed module's name, version and file. morbdo's own releases leave a cache valid."""
    file = getattr(sys.modules.get(module), "__file__", None)
    if file is None or is_morbdo(file):
        return module
    package = sys.modules.get(module.partition(".")[0])
    return f"{module} {getattr(package, '__dict__', {}).get('__version__')} {file_digest(Path(file))}"


def _object(value: Any) -> Contents:
    """Anything else, by the recipe from which `pickle` would rebuild it."""
    kind = type(value)
    # Every SciPy distribution holds NumPy's global generator, which differs from process to process.
    if kind.__module__ in _BYSTANDERS or value is os.environ or value is _GLOBAL_GENERATOR:
        return kind.__name__, {}
    if isinstance(value, io.IOBase) and not isinstance(value, io.StringIO | io.BytesIO):
        name = getattr(value, "name", None)
        is_input = isinstance(name, str) and getattr(value, "mode", "") in ("r", "rb")
        return "file", {".contents": File(Path(str(name)), False)} if is_input else {}
    if isinstance(value, ctypes.CDLL):
        return value._name, {".contents": File(Path(value._name), True)}
    if kind.__module__ == "multiprocessing.sharedctypes" and hasattr(value, "value"):
        return kind.__name__, {".value": value.value}
    if isinstance(value, Enum):
        return value.name, {".class": kind, ".value": value.value}
    if isinstance(value, weakref.ref):
        return "reference", {".to": value()}
    try:
        reduce = copyreg.dispatch_table.get(kind)
        recipe = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception:
        recipe = None
    if isinstance(recipe, tuple):
        maker, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
        added = {".items": list(items or ()), ".pairs": dict(pairs or ())}
        return "object", {".maker": maker, ".arguments": arguments, ".state": state or {}, **added}
    if hasattr(value, "__wrapped__"):  # functools.cache, staticmethod and the like
        return kind.__name__, {".wrapped": value.__wrapped__}
    if isinstance(recipe, str):
        return f"{recipe} {_release(getattr(value, '__module__', None) or kind.__module__)}", {}
    raise Unreadable(f"an object of type {kind.__name__}")
