"""The user's own modules in a worker.

One that a function holds is sent whole. One that it imports as it runs comes from its file, and is then given
what the main script has set in it.
"""

import pickle
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib import import_module
from types import FunctionType, ModuleType
from typing import Any

from morbdo.execution import bytecode
from morbdo.execution.origin import is_users

#: Module → the path to an attribute of it, or of one of its classes → the attribute's pickle.
Settings = dict[str, dict[tuple[str, ...], bytes]]


class _Sent(ModuleType):
    """A module whose attributes are its functions' globals, so that ``model.area = 3`` reaches them.

    cloudpickle alone gives the module and its functions separate copies.
    """

    __slots__ = ("_globals",)

    def __getattribute__(self, name: str) -> Any:
        names = object.__getattribute__(self, "_globals")
        if name == "__dict__":
            return names
        if name in names:
            return names[name]
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        vars(self)[name] = value


def reduce(module: ModuleType) -> tuple[Any, ...]:
    """The recipe for a module. Functions that share their globals still do after one pickle."""
    names = {name: value for name, value in vars(module).items() if name != "__builtins__"}
    member = FunctionType((lambda: None).__code__, vars(module))
    return _rebuild, (member,), names, None, None, _fill


def _rebuild(member: FunctionType) -> ModuleType:
    module = _Sent(member.__globals__.get("__name__", ""))
    object.__setattr__(module, "_globals", member.__globals__)
    return module


def _fill(module: ModuleType, names: dict[str, Any]) -> None:
    vars(module).update(names)


def settings(functions: Iterable[FunctionType]) -> Settings:
    """The attributes of the loaded modules that `functions` import, and of those that these use in turn."""
    found: Settings = {}
    queue = [name for function in functions for name in _imports(function)]
    while queue:
        name = queue.pop()
        if name in found or name == "__main__" or not is_users(module := sys.modules.get(name)):
            continue
        found[name] = {}
        for path, value in _attributes(module, name):
            queue += _imports(value) if isinstance(value, FunctionType) else []
            queue.append(value.__name__ if isinstance(value, ModuleType) else _home(value))
            if (data := _pickled(value)) is not None:
                found[name][path] = data
    return found


def apply(sent: Settings) -> None:
    """Import the modules, and set what differs. What is equal stays the object that its module made."""
    for name, attributes in sent.items():
        try:
            module = import_module(name)
        except ImportError:  # the function meets the same error, and may expect it
            continue
        for (*within, attribute), data in attributes.items():
            holder = getattr(module, within[0]) if within else module
            if attribute not in vars(holder) or _pickled(vars(holder)[attribute]) != data:
                with suppress(AttributeError):  # such as the members of an Enum
                    setattr(holder, attribute, pickle.loads(data))


def _imports(function: FunctionType) -> list[str]:
    return [
        name
        for module, members in bytecode.imports(function)
        for name in (module, *(f"{module}.{member}" for member in members))
    ]


def _home(value: Any) -> str:
    return str((value if isinstance(value, type | FunctionType) else type(value)).__module__)


def _attributes(module: Any, name: str) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, value in list(vars(module).items()):
        if not key.startswith("__"):
            yield (key,), value
            if isinstance(value, type) and value.__module__ == name:
                members = list(vars(value).items())
                yield from (((key, inner), item) for inner, item in members if not inner.startswith("_"))


def _pickled(value: Any) -> bytes | None:
    """None for what cannot be sent, such as a lock: the worker has its own."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value))
    except Exception:
        return None
