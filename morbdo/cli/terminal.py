"""What the command line prints. Results go to stdout; progress, warnings and errors go to stderr."""

import errno
import json
import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

from rich.console import Console
from rich.text import Text

from morbdo.display.characters import printable
from morbdo.errors import MorbdoWarning, Notice
from morbdo.notes import Kind, as_note

# Code without a file has a name in angle brackets, and no lines to show.
_FRAME = re.compile(r'^  File "([^<].*)", line \d+.*\n(?:    .*\n)*', re.MULTILINE)
_FRAMES = 8  # of the user's own, in a traceback


class ExitStatus(IntEnum):
    """Exit statuses."""

    DONE = 0
    MISSED = 1  #: it ran, but a target was unreachable or missed
    BAD_INPUT = 2
    RUNS_NEEDED = 3  #: a table of an `External` is to be filled in
    FAULT = 70  #: in morbdo itself
    INTERRUPTED = 130
    CLOSED_PIPE = 141


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Rich would exit with 1, which here means a missed target."""
        raise BrokenPipeError(errno.EPIPE, "the reader has gone")


def _console(stderr: bool = False) -> Console:
    return _Console(stderr=stderr, highlight=False, markup=False, emoji=False, force_jupyter=False)


def show(*parts: Any) -> None:
    """Print tables and lines of text, with a blank line between them. Empty text is left out."""
    console = _console()
    for place, part in enumerate(part for part in parts if part != ""):
        if place:
            console.line()
        if isinstance(part, str):
            console.print(printable(part, console.encoding), soft_wrap=True)
        else:
            console.print(part, crop=False)


def show_json(document: Any) -> None:
    """Print strict JSON in ASCII. NaN, which stands for a value that does not exist, becomes null."""
    spelled = {"NaN": None, "Infinity": "inf", "-Infinity": "-inf"}
    print(json.dumps(json.loads(json.dumps(document), parse_constant=spelled.get), indent=2))


def complain(kind: str, message: str) -> None:
    """Print an error or a warning. It is left to the terminal to wrap, so that paths stay whole."""
    console = _console(stderr=True)
    label = (f"{kind}: ", "bold red" if kind == "error" else "bold yellow")
    console.print(Text.assemble(label, printable(message, console.encoding)), soft_wrap=True)


def report(error: BaseException, message: str) -> None:
    """Print an error, and the lines of the user's own code that led to it."""
    complain("error", message)
    console = _console(stderr=True)
    for line in _users_lines(error):
        console.print(printable(line.rstrip("\n"), console.encoding), soft_wrap=True)


def _users_lines(error: BaseException) -> list[str]:
    """From the deepest cause that passed through the user's code."""
    from morbdo.execution.origin import is_installed

    lines: list[str] = []
    cause: BaseException | None = error
    seen = set()
    while cause is not None and id(cause) not in seen:
        seen.add(id(cause))
        # A syntax error holds its own place, and an error from a worker has its frames in a note.
        parts = traceback.format_tb(cause.__traceback__) + getattr(cause, "__notes__", [])
        if isinstance(cause, SyntaxError):
            parts += traceback.format_exception_only(cause)
        frames = [frame[0] for frame in _FRAME.finditer("".join(parts)) if not is_installed(frame[1])]
        lines = frames[-_FRAMES:] or lines
        cause = cause.__cause__
    return lines


@contextmanager
def tidy_warnings() -> Iterator[None]:
    """Show each different warning once, as one line: a notice at once, and others when the work is over."""
    held: dict[str, None] = {}
    shown: set[str] = set()

    def take(message: Warning | str, *_: Any) -> None:
        if not isinstance(message, Notice):
            held[str(message)] = None
        elif str(message) not in shown:
            shown.add(str(message))
            complain("warning", str(message))

    with warnings.catch_warnings():
        warnings.filterwarnings("default", category=UserWarning)
        warnings.showwarning = take  # type: ignore[assignment]
        try:
            yield
        finally:
            for message in held:
                complain("warning", message)


@contextmanager
def without_warnings(kind: Kind) -> Iterator[None]:
    """Drop the warnings whose notes are of this kind."""
    show = warnings.showwarning

    def sift(message: Warning | str, *details: Any) -> None:
        if not (isinstance(message, MorbdoWarning) and as_note(message.args[0]).kind is kind):
            show(message, *details)

    with warnings.catch_warnings():
        warnings.showwarning = sift  # type: ignore[assignment]
        yield
