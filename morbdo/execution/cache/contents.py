"""Reading one object for a fingerprint: what it is, and which other objects it holds.

Objects are read as `pickle` reads them, but a pickle itself would not do: it holds line numbers, follows
the hash seed, and names functions without their code.
"""

import copyreg
import ctypes
import io
import os
import sys
import weakref
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from enum import Enum
from pathlib import Path
from types import CellType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from morbdo.execution.bytecode import Import
from morbdo.execution.command.command import Command
from morbdo.execution.digests import sha256
from morbdo.execution.origin import is_morbdo, is_users, is_users_package

PLAIN = {type(None), bool, int, float, complex, str, bytes, type(...)}
MOST_PARTS = 2_000_000  #: objects in one fingerprint, which take some ten seconds to read
LONGEST_PATH = 200  #: characters; a longer path to a part is replaced by its hash
# Objects from these modules order or report the work, and have no say in its result.
_BYSTANDERS = {"_thread", "threading", "logging", "multiprocessing.synchronize", "concurrent.futures.thread"}
_BOOKKEEPING = {"_abc_impl", "__annotate_func__", "__annotations__", "__annotations_cache__", "__dict__"}
_BOOKKEEPING |= {"__dataclass_fields__", "__dataclass_params__", "__doc__", "__firstlineno__", "__module__"}
_BOOKKEEPING |= {"__orig_bases__", "__parameters__", "__signature__", "__slotnames__", "__weakref__"}
_GLOBAL_GENERATOR = getattr(np.random.random, "__self__", None)
_SHORT = 32  # a longer list of plain values is read in one piece

Contents = tuple[Any, dict[str, Any]]  #: text that describes an object, and the objects in it by label


class Opaque(Exception):
    """A function holds something whose state cannot be read."""


class Reader(ABC):
    """The reading of plain data and objects. Every format of the cache shares it, so it must not change."""

    @abstractmethod
    def digest_of(self, member: Any) -> str:
        """The whole digest of a set's member, which has no place to be labelled by."""

    @abstractmethod
    def command(self, command: Command) -> Contents:
        """An external program."""

    @abstractmethod
    def function(self, function: FunctionType) -> Contents:
        """A function written in Python."""

    @abstractmethod
    def installed(self, name: str, module: str) -> Contents:
        """Something of that name in an installed module, or without a name the module itself."""

    @abstractmethod
    def file(self, path: Path, library: bool) -> dict[str, Any]:
        """The contents of a file that is held open, or of a shared library."""

    @abstractmethod
    def own_state(self, kind: type, state: dict[str, Any]) -> dict[str, Any]:
        """The attributes that count of one of morbdo's own objects, which releases may add to."""

    def read(self, value: Any) -> Contents:
        """Read any object."""
        if isinstance(value, Command):
            return self.command(value)
        return self._data(value) or self._code(value) or self._resource(value) or self._object(value)

    def _data(self, value: Any) -> Contents | None:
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
            members = sorted(repr(item) if _is_plain(item) else self.digest_of(item) for item in list(value))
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

    def _code(self, value: Any) -> Contents | None:
        """Functions, classes and modules: the user's own by what is in them, installed ones by their name."""
        if isinstance(value, FunctionType):
            return self.function(value)
        if isinstance(value, CellType):
            try:
                return "cell", {".value": value.cell_contents}
            except ValueError:
                return "empty cell", {}
        if isinstance(value, type):
            module = sys.modules.get(value.__module__)
            if module is not None and not is_users(module):
                return self.installed(value.__qualname__, value.__module__)
            return value.__name__, {":bases": value.__bases__, **labelled(attributes(value).items())}
        if isinstance(value, ModuleType):
            if not is_users(value):
                return self.installed("", value.__name__)
            members = sorted(vars(value).items())
            return "module", labelled(item for item in members if not item[0].startswith("__"))
        if isinstance(value, MethodType):
            return "method", {".function": value.__func__, ".self": value.__self__}
        if isinstance(value, property):
            return "property", {".get": value.fget, ".set": value.fset}
        return None

    def _resource(self, value: Any) -> Contents | None:
        """What `pickle` refuses, or would tell nothing about."""
        kind = type(value)
        # Every SciPy distribution holds NumPy's global generator, which differs from process to process.
        if kind.__module__ in _BYSTANDERS or value is os.environ or value is _GLOBAL_GENERATOR:
            return kind.__name__, {}
        if isinstance(value, io.IOBase) and not isinstance(value, io.StringIO | io.BytesIO):
            name = getattr(value, "name", None)
            is_input = isinstance(name, str) and getattr(value, "mode", "") in ("r", "rb")
            return "file", self.file(Path(str(name)), library=False) if is_input else {}
        if isinstance(value, ctypes.CDLL):
            return value._name, self.file(Path(value._name), library=True)
        if kind.__module__ == "multiprocessing.sharedctypes" and hasattr(value, "value"):
            return kind.__name__, {".value": value.value}
        if isinstance(value, Enum):
            return value.name, {".class": kind, ".value": value.value}
        if isinstance(value, weakref.ref):
            return "reference", {".to": value()}
        return None

    def _object(self, value: Any) -> Contents:
        """Anything else, by the recipe from which `pickle` would rebuild it."""
        kind = type(value)
        try:
            reduce = copyreg.dispatch_table.get(kind)
            recipe = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:
            recipe = None
        if isinstance(recipe, tuple):
            maker, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
            if type(state) is dict and is_own(kind.__module__):
                state = self.own_state(kind, state)
            added = {".items": list(items or ()), ".pairs": dict(pairs or ())}
            return "object", {".maker": maker, ".arguments": arguments, ".state": state or {}, **added}
        if hasattr(value, "__wrapped__"):  # functools.cache, staticmethod and the like
            return kind.__name__, {".wrapped": value.__wrapped__}
        if isinstance(recipe, str):
            return self.installed(recipe, getattr(value, "__module__", None) or kind.__module__)
        raise Opaque(f"an object of type {kind.__name__}")


def is_own(module: str) -> bool:
    """Whether a module is one of morbdo's."""
    file = getattr(sys.modules.get(module), "__file__", None)
    return isinstance(file, str) and is_morbdo(file)


def labelled(items: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Named objects as the contents of the one that holds them."""
    return {f".{name}": value for name, value in list(items)}


def attributes(value: Any) -> dict[str, Any]:
    """What has been set on a function or a class."""
    return {name: item for name, item in list(vars(value).items()) if name not in _BOOKKEEPING}


def imported(statement: Import) -> dict[str, Any]:
    """Make an import that a function will make, if it is of the user's own code."""
    name, members = statement
    with suppress(Exception):  # the function meets the same error, and may expect it
        if is_users_package(name.partition(".")[0]):
            module = __import__(name, fromlist=members)
            return {f"{name}.{member}": getattr(module, member) for member in members} or {name: module}
    return {}


def _is_plain(key: Any) -> bool:
    return type(key) in PLAIN or (type(key) is tuple and set(map(type, key)) <= PLAIN)
