"""Checks on how a `Command` is stated. None of them looks at the disk."""

import inspect
import keyword
import os
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from morbdo.errors import ProblemError
from morbdo.execution.command.process import STDERR, STDOUT
from morbdo.execution.command.template import Values
from morbdo.model.pointwise import in_batch


class InputSignature:
    """Gives each command the signature of its inputs, and leaves the class that of its constructor."""

    def __get__(self, command: Any, kind: type | None = None) -> Any:
        if command is None:
            return None
        by_either = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature([inspect.Parameter(name, by_either) for name in command.inputs])


def as_values(given: Mapping[str, Any]) -> Values:
    """The inputs at one point, each a number or a list of them."""
    if any(np.ndim(value) > (0 if in_batch.get() else 1) for value in given.values()):
        raise TypeError(
            "A Command takes one point at a time, so declare a function that calls one as pointwise."
        )
    return {
        name: np.asarray(value, float).tolist() if np.ndim(value) else float(value)
        for name, value in given.items()
    }


def as_arguments(arguments: Any) -> tuple[str, ...]:
    """The program and its arguments, as text."""
    if not isinstance(arguments, list | tuple) or not arguments:
        raise ProblemError(
            f"A Command's arguments are a list such as ['ccx', '-i', 'truss'], not {arguments!r}. "
            "There is no shell to split them."
        )
    for argument in arguments:
        if not isinstance(argument, str | os.PathLike | Real) or "\0" in str(argument):
            raise ProblemError(
                f"Each of a Command's arguments is text, a path or a number, not {argument!r}."
            )
    # Path("./mesh.msh") drops the dot that marks it as the user's own file.
    return tuple(
        os.path.join(os.curdir, a) if isinstance(a, os.PathLike) and i else str(a)
        for i, a in enumerate(arguments)
    )


def as_inputs(inputs: Any) -> tuple[str, ...]:
    """The names of the inputs, each fit for a signature."""
    if isinstance(inputs, str) or not isinstance(inputs, Iterable):
        raise ProblemError(f"A Command's inputs are a list of names such as ['d', 'H'], not {inputs!r}.")
    names = tuple(inputs)
    for name in names:
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise ProblemError(
                f"The input {name!r} is not a name that a Python argument can have. Rename it."
            )
        if names.count(name) > 1:
            raise ProblemError(f"The input {name!r} is listed twice.")
    return names


def as_files(files: Any, what: str) -> dict[str, str | Path]:
    """Name in the run's folder → source."""
    if isinstance(files, str | os.PathLike) or not isinstance(files, Iterable):
        files = [] if files is None else [files]
    result: dict[str, str | Path] = {}
    for key in files:
        source = files[key] if isinstance(files, Mapping) else key
        if not (isinstance(key, str | os.PathLike) and isinstance(source, str | os.PathLike)):
            raise ProblemError(f"{what} is a list of paths, or a dict of name → path; {source!r} is neither.")
        name = PurePath(key) if isinstance(files, Mapping) else PurePath(PurePath(key).name)
        if (
            name.anchor
            or ".." in name.parts
            or str(name) in {".", STDOUT, STDERR, *result}
            or "\n" in str(key)
        ):
            raise ProblemError(
                f"{key!r:.60} in {what} needs a name of its own inside the run's folder. "
                f"Give one, as in {what}={{'job.inp': …}}."
            )
        result[str(name)] = source if isinstance(source, str) else Path(source)
    return result


def as_statuses(statuses: Any) -> tuple[int, ...]:
    """The exit statuses that mean success."""
    listed = list(statuses) if isinstance(statuses, Iterable) else [statuses]
    if not listed or not all(
        isinstance(s, Integral) and not isinstance(s, bool) and int(s) >= 0 for s in listed
    ):
        raise ProblemError(
            f"ok_status lists the exit statuses of a good run, such as (0, 1), not {statuses!r}."
        )
    return tuple(sorted({int(status) for status in listed}))
