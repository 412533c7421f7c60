"""Reading what a program has left, and making sure that it is the result of this run, and all of it."""

import functools
import math
import os
import shlex
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from itertools import chain
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from morbdo.errors import MorbdoWarning
from morbdo.execution.audit import CLOCK_TICK
from morbdo.execution.command.fortran import read_numbers
from morbdo.execution.command.program import STDERR, STDOUT
from morbdo.execution.digests import Stamp, stamp, written_at
from morbdo.execution.origin import is_installed
from morbdo.notes import warn

LAST_LINE = "last line"  #: as ``read=``: the default reader, where the lines before the last are only a log

_END_BYTES = 100_000  # of what was printed, in which lines of numbers are looked for
_BACKDATING = 10 * 10**9  # nanoseconds; more than a tick of any file system's clock
_NAME_CHARACTERS = 120  # of a command line, in a remark
_WARNING_FILTERS = threading.Lock()  # they are global, so one thread at a time may change and restore them

Read = Callable[[Path], Any]
#: Makes a folder in which the program has not run: with the templates and files, or empty.
NewFolder = Callable[[bool], AbstractContextManager[Path]]


class Listener:
    """Hears from the commands that are called in a block. By default their remarks are warnings.

    Attributes
    ----------
    retries
        Those of the last command that gave a result; None if none has.
    shared
        A file outside the runs' folders that one run after another wrote, and the reader read.
    """

    def __init__(self, remark: Callable[[str], None] = warn) -> None:
        self.remark = remark
        self.retries: int | None = None
        self.shared = ""


listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


class Reading:
    """Reads the runs of one command, and remembers which files they write.

    A file is *old* if it is a copy in the run's folder, or lies outside it, and the run has not written it.
    Its times tell that, since a program may well write the same contents again. An old file may be an input,
    such as a mesh, so a run fails only if the reader needs nothing but old files.
    """

    def __init__(self, arguments: Sequence[str], last_line_meant: bool) -> None:
        line = shlex.join([os.path.basename(arguments[0]), *arguments[1:]])
        self._name = line if len(line) <= _NAME_CHARACTERS else f"{line[:_NAME_CHARACTERS]} …"
        self.last_line_meant = last_line_meant
        self._outside: dict[Path, bool] | None = None  # outside file last read → whether its run wrote it
        self._results: set[Path] = set()  # the outside files that a run wrote, and the reader read
        self._written: dict[str, bool] = {}  # copy or outside file → whether the first run wrote it
        self._needs_run = False  # whether the reader has been shown to need more than old files

    @property
    def unread(self) -> str:
        """The remark on numbers that the default reader leaves unread."""
        return (
            f"The command `{self._name}` prints several lines of numbers, and only the last is read. If all "
            "are results, print them on one line, or give read=lambda folder: morbdo.read_numbers((folder / "
            f"'{STDOUT}').read_text()). If only the last is, give read={LAST_LINE!r}."
        )

    def before_run(self, read: Read | None, placed: Iterable[Path]) -> tuple[dict[Path, Stamp], float]:
        """The stamps of the files that a run may write, and a time between its writes and all earlier ones.

        Files have a coarse clock, so no such file may have been written in its present tick.
        """
        paths = list(placed)
        for path in paths:
            os.utime(path, ns=(path.stat().st_mtime_ns - _BACKDATING,) * 2)
        if read is not None and (self._outside is None or any(self._outside.values())):
            time.sleep(CLOCK_TICK)
        return {path: stamp(path) for path in (*paths, *(self._outside or ()))}, time.time() - CLOCK_TICK

    def result(
        self,
        read: Read | None,
        folder: Path,
        before: tuple[dict[Path, Stamp], float],
        filled: Sequence[Path],
        new_folder: NewFolder,
    ) -> Any:
        """What the reader gives, or an error that says why it is no result of this run.

        `before` is from `before_run`, and `filled` are the templates that hold this run's inputs.
        """
        (stamps, began), printed = before, {folder / STDOUT, folder / STDERR}
        with _opening() as opened:
            result = (read or self._last_line)(folder)
        if not _has_value(result):
            raise ValueError(f"read returned {result!r:.80}")

        def is_written(path: Path) -> bool:
            now = opened.get(path) or stamp(path)
            if path in stamps:
                return now[:2] != stamps[path][:2]  # its size and time of writing
            if path in printed:  # which are there even if they are empty
                return any(now[:1])
            return bool(now) and (path.is_relative_to(folder) or written_at(now) > began)

        self._outside = {path: is_written(path) for path in opened if not path.is_relative_to(folder)}
        self._results.update(path for path, written in self._outside.items() if written)
        earlier = [path for path in {**stamps, **self._outside} if path not in filled]
        seen = [path for path in earlier if path in opened]
        # The run is suspect if the reader opened only old files, or if nothing at all was written.
        evidence = opened.keys() - printed if seen else chain(opened, folder.rglob("*"))
        if read is not None and earlier and not self._needs_run and not any(map(is_written, evidence)):
            # A compiled library opens files unseen, so the reader is tried where the program has not run.
            same = _gives(result, read, new_folder(True))
            if same and (seen or not _gives(result, read, new_folder(False))):
                names = " or ".join(_named(path, folder) for path in seen or earlier)
                # An outside file that no run has written may be settings, read beside an unseen result.
                sure = any(path.is_relative_to(folder) or path in self._results for path in seen or earlier)
                if sure and not any(map(is_written, opened)):
                    raise OldResult(f"did not write {names}, so the reader found only what was there before")
                self._doubt(f"did not write {names}, and the reader gives the same value without a run")
                return result
            self._needs_run = True

        # If only what was printed was seen to be read, a script may have printed any old file.
        for path in earlier if opened.keys() <= printed else seen:
            name, written = _named(path, folder), is_written(path)
            if self._written.setdefault(name, written) != written:
                self._doubt(f"writes {name} in some runs, and in others leaves the one that was there before")
            if path in stamps and self._outside.get(path) and (listening := listener.get()):
                listening.shared = str(path)
        return result

    def _doubt(self, finding: str) -> None:
        """Remark on an old file that may be a result beside a fresh log, or only an input."""
        _remark(
            f"The command `{self._name}` {finding}. If that file is a result, old values were read: take it "
            "out of files= and templates=, or have the program remove it first, and discard any cached runs."
        )

    def _last_line(self, folder: Path) -> float | tuple[float, ...]:
        lines = _last_lines(folder / STDOUT)
        if not lines:
            raise ValueError("it printed nothing; give read= if it writes a file")
        numbers = tuple(read_numbers(lines[-1]))
        if not self.last_line_meant and _has_value(numbers) and any(map(_is_numbers, lines[:-1])):
            _remark(self.unread)
        return numbers[0] if len(numbers) == 1 else numbers


class OldResult(Exception):
    """The reader found only files that the run has not written. The message follows "The program"."""


def _remark(text: str) -> None:
    (listener.get() or Listener()).remark(text)


def _named(path: Path, folder: Path) -> str:
    return str(path.relative_to(folder) if path.is_relative_to(folder) else path)


def _is_numbers(line: str) -> bool:
    try:
        return bool(read_numbers(line))
    except ValueError:
        return False


def _last_lines(path: Path) -> list[str]:
    """The whole lines at the end of a file that are not blank: two at least, if it has them."""
    with path.open("rb") as file:
        size, count = file.seek(0, os.SEEK_END), _END_BYTES
        while True:
            start = file.seek(max(size - count, 0))
            whole = file.read().decode(errors="replace").splitlines()[1 if start else 0 :]
            lines = [line for line in whole if line.strip()]
            if len(lines) > 1 or not start:
                return lines
            count *= 10


def _gives(result: Any, read: Read, folder: AbstractContextManager[Path]) -> bool:
    """Whether the reader finds the same result in another folder. What it says of that is not shown."""
    with folder as path, _WARNING_FILTERS, warnings.catch_warnings(), suppress(Exception, SystemExit):
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", MorbdoWarning)  # those of other threads
        return repr(read(path)) == repr(result)
    return False


def _has_value(result: Any) -> bool:
    if isinstance(result, Mapping):
        return any(map(_has_value, result.values()))
    if isinstance(result, tuple | list) or (isinstance(result, np.ndarray) and result.ndim):
        return any(map(_has_value, result))
    return result is not None and (not isinstance(result, Real) or math.isfinite(result))


_opened: ContextVar[dict[Path, Stamp] | None] = ContextVar("opened", default=None)


@contextmanager
def _opening() -> Iterator[dict[Path, Stamp]]:
    """Collect the data files that this thread opens for reading in the block, each as it then was."""
    _install()
    opened: dict[Path, Stamp] = {}
    token = _opened.set(opened)
    try:
        yield opened
    finally:
        _opened.reset(token)


@functools.cache
def _install() -> None:
    sys.addaudithook(_hook)


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in ("open", "sqlite3.connect") or (opened := _opened.get()) is None:
        return
    if event == "open" and arguments[2] & (os.O_WRONLY | os.O_TRUNC | os.O_APPEND):
        return
    with suppress(OSError, ValueError, TypeError):  # such as a file descriptor in place of a name
        path = Path(os.path.realpath(os.fsdecode(arguments[0])))
        is_code = path.suffix in (".py", ".pyc") and "importlib" in sys._getframe(1).f_code.co_filename
        is_system = str(path).startswith(("/proc/", "/sys/")) or is_installed(str(path.parent))
        if (now := stamp(path)) and not is_code and not is_system:
            opened[path] = now
