"""What a function's compiled code does, and what it reaches for outside itself."""

import dis
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec, resolve_name
from itertools import takewhile
from types import CodeType, FunctionType
from typing import Any

from morbdo.execution.origin import is_installed, is_users

_FLAGS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


def _instructions(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]


def describe(code: CodeType) -> str:
    """The arguments and instructions as text, without file name, line numbers or docstring."""
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags & _FLAGS
    steps = [
        (
            step.opname,
            _constant(code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval),
        )
        for step in _instructions(code)
    ]
    return repr((sys.implementation.cache_tag, counts, code.co_varnames, steps, code.co_exceptiontable))


def _constant(value: Any) -> str:
    if isinstance(value, CodeType):
        return describe(value)
    if isinstance(value, frozenset):  # whose order follows the hash seed
        return "{" + ",".join(sorted(map(_constant, value))) + "}"
    return repr(value)


def reached(function: FunctionType) -> dict[str, Any]:
    """The globals that `function` reads and the user's modules that it imports, by name.

    ``helpers.stress`` gives that one attribute rather than the whole module.
    """
    found: dict[str, Any] = {}
    for steps in _bodies(function.__code__):
        for i, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                found |= _imported(function, step.argval, steps[i - 1].argval, steps[i - 2].argval)
            elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                name, value = step.argval, function.__globals__[step.argval]
                for access in takewhile(lambda s: s.opname in ("LOAD_ATTR", "LOAD_METHOD"), steps[i + 1 :]):
                    if not is_users(value) or access.argval not in vars(value):
                        break
                    name, value = f"{name}.{access.argval}", vars(value)[access.argval]
                found[name] = value
    return found


def _bodies(code: CodeType) -> Iterator[list[dis.Instruction]]:
    yield _instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _bodies(constant)


def _imported(
    function: FunctionType, name: str, members: tuple[str, ...] | None, level: int
) -> dict[str, Any]:
    """Make an import that the function will make, if it is of the user's own code."""
    with suppress(Exception):  # the function meets the same error, and may expect it
        name = resolve_name("." * level + name, function.__globals__.get("__package__"))
        package = name.partition(".")[0]
        if not is_users(sys.modules.get(package)):
            spec = find_spec(package)
            places = [spec.origin] if spec and spec.has_location else spec and spec.submodule_search_locations
            if all(is_installed(str(place)) for place in places or ()):
                return {}
        module = __import__(name, fromlist=members or ())
        if members:
            return {f"import {name}.{member}": getattr(module, member) for member in members}
        return {f"import {name}": module}
    return {}
