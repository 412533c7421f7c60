"""What a function's compiled code does, and what it reaches for outside itself."""

import dis
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.util import resolve_name
from itertools import pairwise, takewhile
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from morbdo.execution.origin import is_users

ARGUMENT_FLAGS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


class Import(NamedTuple):
    """An import inside a function: of a whole module, or of some of its members."""

    module: str
    members: tuple[str, ...] = ()


def instructions(code: CodeType) -> list[dis.Instruction]:
    """The instructions, without those that only widen the next one's argument."""
    return [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]


def describe(code: CodeType) -> str:
    """The code as text, without file name, line numbers, docstring or the names of local variables."""
    count = code.co_argcount + code.co_kwonlyargcount + (code.co_flags & ARGUMENT_FLAGS).bit_count()
    steps = [
        (
            step.opname,
            step.arg if step.opcode in (*dis.haslocal, *dis.hasfree) else operand(code, step, describe),
        )
        for step in instructions(code)
    ]
    counts = code.co_argcount, code.co_posonlyargcount, code.co_flags & ARGUMENT_FLAGS
    return repr((counts, code.co_varnames[:count], steps, code.co_exceptiontable))


def operand(code: CodeType, step: dis.Instruction, nested: Callable[[CodeType], str]) -> str:
    """What an instruction works on, as text. `nested` describes the code of an inner function."""

    def text(value: Any) -> str:
        if isinstance(value, CodeType):
            return nested(value)
        if isinstance(value, frozenset):  # whose order follows the hash seed
            return "{" + ",".join(sorted(map(text, value))) + "}"
        return repr(value)

    return text(code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval)


def bodies(code: CodeType) -> Iterator[CodeType]:
    """The code itself, and that of the functions and comprehensions in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from bodies(constant)


def reached(function: FunctionType) -> Iterator[tuple[str, Any] | Import]:
    """The globals that `function` reads, each with its name, and its import statements, in their order.

    ``helpers.stress`` gives that one attribute rather than the whole module.
    """
    for steps in map(instructions, bodies(function.__code__)):
        for i, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                relative = "." * (steps[i - 2].argval or 0) + step.argval
                with suppress(ImportError):  # the function meets the same error, and may expect it
                    module = resolve_name(relative, function.__globals__.get("__package__"))
                    yield Import(module, steps[i - 1].argval or ())
            elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                name, value = step.argval, function.__globals__[step.argval]
                for access in takewhile(lambda s: s.opname in ("LOAD_ATTR", "LOAD_METHOD"), steps[i + 1 :]):
                    if not is_users(value) or access.argval not in vars(value):
                        break
                    name, value = f"{name}.{access.argval}", vars(value)[access.argval]
                yield name, value


def imports(function: FunctionType) -> list[Import]:
    """What `function` imports: by a statement, or by giving a name written in it to `import_module`."""
    found = [item for item in reached(function) if isinstance(item, Import)]
    for steps in map(instructions, bodies(function.__code__)):
        loads = [step for step in steps if step.opname.startswith("LOAD_")]
        for called, name in pairwise(loads):
            if called.argval in ("import_module", "__import__") and name.opname == "LOAD_CONST":
                is_absolute = isinstance(name.argval, str) and not name.argval.startswith(".")
                if is_absolute:
                    found.append(Import(name.argval))
    return found
