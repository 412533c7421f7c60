"""Reading what a program has left, and reporting a run that has left nothing."""

import math
import os
import shlex
import traceback
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from morbdo.elements import flat_names
from morbdo.execution.command.fortran import read_numbers
from morbdo.execution.command.process import STDERR, STDOUT, tail
from morbdo.execution.command.template import Values
from morbdo.execution.origin import is_installed
from morbdo.problem.function import Crash
from morbdo.text import listing

_LAST_LINE_BYTES = 100_000  # searched first for the last line; most are far shorter
_COMMAND_CHARACTERS = 2_000  # of a command line, in a report


class Failure(Crash):
    """A failed run of a `Command`, which may be tried again `retries` times."""

    def __init__(self, details: str, folder: str | None = None, retries: int = 0) -> None:
        super().__init__(details, folder)
        self.retries = retries


def read_outputs(read: Callable[[Path], Any] | None, folder: Path) -> Any:
    """What the reader gives, which must have some value in it."""
    result = (read or _last_line)(folder)
    if _is_void(result):
        raise ValueError(f"read returned {result!r:.80}")
    return result


def _is_void(result: Any) -> bool:
    if isinstance(result, Mapping):
        return all(map(_is_void, result.values()))
    if isinstance(result, tuple | list) or (isinstance(result, np.ndarray) and result.ndim):
        return all(map(_is_void, result))
    return result is None or (isinstance(result, Real) and not math.isfinite(result))


def _last_line(folder: Path) -> float | tuple[float, ...]:
    lines = tail(folder / STDOUT, _LAST_LINE_BYTES)
    if len(lines) < 2:  # it may have been cut
        lines = tail(folder / STDOUT, (folder / STDOUT).stat().st_size)
    if not lines:
        raise ValueError("it printed nothing; give read= if it writes a file")
    numbers = tuple(read_numbers(lines[-1]))
    return numbers[0] if len(numbers) == 1 else numbers


def report(
    trouble: str,
    cause: Exception | None,
    arguments: list[str],
    values: Values,
    folder: Path,
    places: Iterable[Path],
) -> str:
    """What the user needs to find out why a run failed. `cause` is what the reader raised."""
    command = shlex.join(arguments)
    names = flat_names(
        list(values), [len(value) if isinstance(value, list) else None for value in values.values()]
    )
    numbers = np.hstack([[], *values.values()])
    lines = [
        f"The program {trouble}.",
        f"Command: {command[:_COMMAND_CHARACTERS]}{' …' * (len(command) > _COMMAND_CHARACTERS)}",
    ]
    lines.append(f"Inputs: {listing(names, numbers, 12) or 'none'}")
    frames = [
        frame
        for frame in traceback.extract_tb(cause.__traceback__ if cause else None)
        if not is_installed(frame.filename)
    ]
    lines += [f"In the reader: {frame.filename}, line {frame.lineno}: {frame.line}" for frame in frames[-1:]]
    for name in (STDOUT, STDERR):
        if end := tail(folder / name):
            lines += [f"End of {name}:", *(f"  {line}" for line in end)]
    for name in arguments[1:]:
        if not os.path.exists(folder / name) and any(os.path.isfile(place / name) for place in places):
            lines.append(f"{name} is not in the run's folder. If the program reads it, write ./{name}.")
    return "\n  ".join(lines)
