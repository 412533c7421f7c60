"""Seeing which files and modules one run of a function opens, through Python's audit hook (PEP 578).

The cache needs this: a stored run is only valid while the files that it read are unchanged.
"""

import functools
import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib.util import source_from_cache
from typing import Any

from morbdo.execution.digests import MISSING, file_digest, stamp, written_at
from morbdo.execution.origin import is_installed, package_of
from morbdo.execution.shell import files_named

# A whole path within other text: after a separator, or an option such as -I.
_WHOLE_PATH = re.compile(
    r"""(?:^|(?<=[\s=,;:@<>("'])|(?<=-[A-Za-z]))(?:/|[A-Za-z]:[\\/])[^\s,;:<>|&()"'\0]+"""
)
_QUOTED = re.compile(r"""(["'])((?:/|[A-Za-z]:[\\/])[^\n]*?)\1""")


WRITTEN = "written"  #: in place of a digest: Python code wrote the file without reading it
NEW = "new"  #: in place of a digest: something wrote the file between the start of the run and its reading
REWRITTEN = "rewritten "  #: before a digest: Python code read the file, and then wrote it
PACKAGE = "the package "  #: what stands before an installed package's name
CLOCK_TICK = 0.02  #: seconds by which the time of a file may lag behind the clock

_SYSTEM = ("/proc/", "/sys/", "/dev/")
_SOURCE_VIEWERS = ("linecache", "tokenize")  # they open the user's script to show a line in a warning


class OpenedFiles:
    """The files of one evaluation: name → its digest when it was first read, `WRITTEN` or `NEW`."""

    def __init__(self) -> None:
        self.files: dict[str, str] = {}
        self._began, self._folder = time.time(), os.getcwd()
        self._lag = 0.0  # allowed for once a program has been started, which may write at once
        self._scratch: tuple[str, ...] = ()  # folders made in this run
        self._appended: set[str] = set()
        self._passed_on: set[str] = set()  # to a program, which may read or write them

    def opened(self, path: Any, mode: str | None, flags: int) -> None:
        """Note a call of `open`. `os.open` has no `mode`, and its names may be relative to any folder."""
        name = self._name(path)
        if name is None:
            return
        if flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL):
            if flags & os.O_APPEND and name not in self.files:
                self._appended.add(name)
            if self.files.get(name, MISSING) == MISSING:
                self.files[name] = WRITTEN
            elif self.files[name] not in (WRITTEN, NEW):
                self.files[name] = REWRITTEN + self.files[name].removeprefix(REWRITTEN)
        elif os.path.isfile(name) or (mode is not None and not os.path.exists(name)):
            self._read(name)

    def loaded(self, path: Any, *_: Any) -> None:
        """Note a database or a shared library, which code outside Python opens."""
        if (name := self._name(path)) is not None and os.path.isfile(name):
            self._read(name)

    def started(self, program: Any, arguments: Any, folder: Any, env: Any) -> None:
        """Note a program, and the programs and files that its arguments name."""
        listed = [arguments] if isinstance(arguments, str | bytes | os.PathLike) else list(arguments)
        words = [os.fsdecode(word) for word in (program or "", *listed)]
        variables = {os.fsdecode(k): os.fsdecode(v) for k, v in (os.environ if env is None else env).items()}
        variables["PWD"] = os.path.abspath(os.fsdecode(folder or ""))  # which a shell sets for itself
        named = [*whole_paths(" ".join(words)), *files_named(words, os.fsdecode(folder or ""), variables)]
        for name in map(self._name, named):
            if name is not None and name not in self.files and os.path.isfile(name):
                self._read(name)
                self._passed_on.add(name)
        self._lag = CLOCK_TICK

    def made_folder(self, path: Any, *_: Any) -> None:
        """Note a new folder. Nothing in it can be older than the run."""
        if not os.path.exists(path):
            self._scratch += (os.path.join(os.path.abspath(os.fsdecode(path)), ""),)

    def _read(self, name: str) -> None:
        if is_installed(os.path.abspath(name)):
            if package := package_of(os.path.abspath(name)):
                self.files[PACKAGE + package] = ""
        elif name in self._appended:  # what was there before counts after all
            self._appended.remove(name)
            self.files[name] = file_digest(name)
        elif self.files.get(name, MISSING) == MISSING or name in self._passed_on:
            file = stamp(name)
            new = file and written_at(file) >= self._began - self._lag
            self.files[name] = NEW if new else file_digest(name)

    def _name(self, path: Any) -> str | None:
        """A file's name as the main process can find it again, or None if the file does not matter."""
        if not isinstance(path, str | bytes | os.PathLike):
            return None
        name = os.path.normpath(os.fsdecode(path))
        if "__pycache__" in name:
            name = source_from_cache(name)
        whole = os.path.abspath(name)
        if whole.startswith(_SYSTEM + self._scratch):
            return None
        return name if os.getcwd() == self._folder else whole


_EVENTS = {
    "open": OpenedFiles.opened,
    "sqlite3.connect": OpenedFiles.loaded,
    "ctypes.dlopen": OpenedFiles.loaded,
    "subprocess.Popen": OpenedFiles.started,
    "os.system": lambda trace, line: trace.started("sh", line, None, None),
    "os.posix_spawn": lambda trace, program, arguments, env: trace.started(program, arguments, None, env),
    "os.spawn": lambda trace, _, program, arguments, env: trace.started(program, arguments, None, env),
    "os.mkdir": OpenedFiles.made_folder,
}
_trace: ContextVar[OpenedFiles | None] = ContextVar("trace", default=None)


@contextmanager
def tracing(trace: OpenedFiles | None) -> Iterator[None]:
    """Give `trace` what this thread opens in the block. With None, the block is hidden from any trace."""
    if trace is not None:
        _install()
    token = _trace.set(trace)
    try:
        yield
    finally:
        _trace.reset(token)


@functools.cache
def _install() -> None:
    """An audit hook cannot be removed, so there is one, added when a cache is first used."""
    sys.addaudithook(_hook)


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or (trace := _trace.get()) is None:
        return
    # An odd name, such as that of a compiled module's temporary file, must not fail the user's call.
    with tracing(None), suppress(OSError, ValueError, TypeError, IndexError):
        if sys._getframe(1).f_globals.get("__name__") not in _SOURCE_VIEWERS:
            _EVENTS[event](trace, *arguments)  # type: ignore[operator]


def whole_paths(text: str) -> list[str]:
    """What may be whole paths in a command line or an input deck."""
    return [*_WHOLE_PATH.findall(text), *(path for _, path in _QUOTED.findall(text))]
