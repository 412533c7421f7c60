"""The files that a function depends on, watched so that no run is cached under contents it did not see."""

import hashlib
import math
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

from morbdo.execution.audit import NEW, PACKAGE, REWRITTEN, WRITTEN
from morbdo.execution.cache.store import Dependency, Namespace, Store
from morbdo.execution.digests import MISSING, SMALL_FILE, Stamp, file_digest, package_digest, sha256, stamp
from morbdo.execution.run_result import RunResult

#: In place of a digest, where runs were made with more than one content. No file matches it.
MIXED = "mixed"


#: Runs in a row that show whether a file is written by the function itself. Nobody saves a file so regularly.
_RUNS_TO_TELL = 3
_EMPTY = MISSING, sha256(b"")
_UNKNOWN: Stamp = (-1,)  # which no file has, so that the next look finds it written


class Verdict(Enum):
    """What may be done with a finished run."""

    KEEP = auto()
    HOLD = auto()  #: a file was written during it, and it is not yet known by whom
    DROP = auto()  #: a file that it reads was written during it
    STOP = auto()  #: such a file now has other contents


@dataclass
class _WatchedFile:
    path: Path
    digest: str  #: as the namespace found it
    stamp: Stamp
    stored: bool  #: whether the cache has it as a dependency
    log: bool = False
    of_command: bool = False  #: whether it is known by its part in a command rather than by its path
    read: bool = False  #: whether a run has passed without its being written, which makes it an input
    made: bool = False  #: whether a run was seen to make it before reading it
    reads: int = 0  #: by Python code
    writes: int = 0  #: that were noticed after a run
    written_at: float = -math.inf  #: when a write was last noticed
    quiet_runs: int = 0  #: in a row, during which it was not written
    logged_size: int = 0  #: of a log, when its digest was last stored


class Watch:
    """Checks the files of one namespace after each run, to decide whether the run may be stored.

    A file that is written during *every* run is the function's own. It is either a result that the function
    reads back, which is ignored, or a log, which must begin as the runs left it. Any other file is an input,
    and must keep the contents that the first run saw.

    Attributes
    ----------
    trouble
        The file that caused the last verdict other than `KEEP`.
    """

    def __init__(
        self, store: Store, namespace: int, named: Mapping[str, Path], on_log: Callable[[Path], None]
    ) -> None:
        self._store, self._namespace, self._on_log = store, namespace, on_log
        self._files: dict[str, _WatchedFile] = {}
        self._packages: set[str] = set()
        self._own: set[str] = set()  # files that runs have been shown to write, and that were forgotten
        self._known = {os.path.abspath(path): "" for path in store.files}  # whole path → name
        self.trouble = Path()
        for name, was in store.dependencies(namespace).items():
            if name.startswith(PACKAGE):
                self._packages.add(name)
            else:
                path = os.path.abspath(named.get(name, name))
                of_command = path != os.path.abspath(name)
                self._files[name] = _WatchedFile(
                    Path(path), was.digest, stamp(path), True, bool(was.log), of_command
                )
                self._known.setdefault(path, name)

    def judge(self, outcome: RunResult, seen: Mapping[str, str]) -> Verdict:
        """Look at the files after a run, which has `seen` some of them as `OpenedFiles.files` tells."""
        digests = dict(filter(None, (self._learn(*item) for item in seen.items())))
        verdict = Verdict.KEEP
        for name, file in list(self._files.items()):
            if (now := stamp(file.path)) != file.stamp:
                file.stamp, file.written_at, file.writes = now, time.time(), file.writes + 1
            if file.written_at >= outcome.started:
                found = self._written(name, file)
            else:
                found = self._left_alone(name, file, digests.get(name, file.digest), outcome.failed)
            if found.value > verdict.value:
                verdict, self.trouble = found, file.path
        return verdict

    def _learn(self, name: str, digest: str) -> tuple[str, str] | None:
        """Note one thing that a run opened. For a file that it read, give its name here and its digest."""
        if name.startswith(PACKAGE):
            if name not in self._packages:
                self._packages.add(name)
                self._store.depend(self._namespace, name, Dependency(digest_of(name, {})))
            return None
        path = os.path.abspath(name)
        file = self._files.get(name := self._known.get(path, name))
        if digest in (WRITTEN, NEW):
            if file is not None and not file.read and not file.of_command:
                file.made = True
                if digest == WRITTEN:
                    self._forget(name)
            return None
        rewritten, digest = digest.startswith(REWRITTEN), digest.removeprefix(REWRITTEN)
        if file is None:
            here = file_digest(path)
            if not name or here == MISSING != digest:  # the cache itself; scratch, or on another machine
                return None
            self._known[path] = name
            first = stamp(path) if here == digest else _UNKNOWN
            file = self._files[name] = _WatchedFile(Path(path), digest, first, stored=False)
            file.writes = _RUNS_TO_TELL if name in self._own else 0
        file.reads += 1
        if rewritten:  # perhaps within one tick of the file's clock
            file.stamp = _UNKNOWN
        # A command's own files may differ on a cluster's machines, so they are judged here alone.
        return None if file.of_command else (name, digest)

    def _written(self, name: str, file: _WatchedFile) -> Verdict:
        """The file was written while the run was under way."""
        file.quiet_runs = 0
        if file.read:
            return Verdict.DROP if file_digest(file.path) == file.digest else Verdict.STOP
        if not file.log and file.writes < _RUNS_TO_TELL:
            return Verdict.HOLD
        if file.made and not file.log:
            self._own.add(name)
            self._forget(name)
            return Verdict.KEEP
        if not file.log and (file.digest not in _EMPTY or file.of_command):
            self._on_log(file.path)
        file.log = True
        size = sum(file.stamp[:1])
        if size <= SMALL_FILE or size > 2 * file.logged_size:
            self._note_log(name, file)
        return Verdict.KEEP

    def _left_alone(self, name: str, file: _WatchedFile, seen: str, failed: bool) -> Verdict:
        """The file was left alone during the run. One that failed may not have got as far as writing it."""
        file.quiet_runs += not failed
        if file.log:
            if file.quiet_runs < _RUNS_TO_TELL:
                return Verdict.KEEP
            self._store.depend(self._namespace, name, Dependency(MIXED))
            return Verdict.STOP
        if failed and file.writes and not file.read:
            return Verdict.HOLD
        if seen != file.digest or (file.writes and file_digest(file.path) != file.digest):
            return Verdict.STOP
        file.read |= not failed
        if not file.stored:
            with self._store.transaction():  # another process may have read other contents
                if self._store.dependencies(self._namespace).get(name, Dependency(seen)).digest != seen:
                    return Verdict.STOP
                self._store.depend(self._namespace, name, Dependency(seen))
            file.stored = True
        return Verdict.KEEP

    def disturbed_since(self, started: float) -> bool:
        """Whether an input has been written since a run began."""
        return any(file.read and file.written_at >= started for file in self._files.values())

    def inputs(self) -> dict[str, str]:
        """The digests of the inputs that runs have opened."""
        return {
            name: file.digest
            for name, file in self._files.items()
            if file.reads and file.quiet_runs and file.digest != MISSING and not file.of_command
        }

    def read_once(self) -> dict[str, str]:
        """Those that one run of many opened, as a function that keeps their data does."""
        once = {name for name, file in self._files.items() if file.reads == 1 < file.quiet_runs}
        return {name: digest for name, digest in self.inputs().items() if name in once}

    def _forget(self, name: str) -> None:
        del self._files[name]
        self._store.depend(self._namespace, name, None)

    def _note_log(self, name: str, file: _WatchedFile) -> None:
        file.logged_size = sum(stamp(file.path)[:1])
        self._store.depend(
            self._namespace, name, Dependency(file.digest, (file.logged_size, file_digest(file.path)))
        )

    def close(self) -> None:
        """Note how the runs have left the logs."""
        for name, file in self._files.items():
            if file.log and file.writes and file.quiet_runs < _RUNS_TO_TELL:
                self._note_log(name, file)


def digest_of(name: str, named: Mapping[str, Path]) -> str:
    """The present digest of a package, of a file that the function names, or of the file at that path."""
    if name.startswith(PACKAGE):
        return package_digest(name.removeprefix(PACKAGE))
    return file_digest(named.get(name, name))


def changed(
    namespace: Namespace, dependencies: Mapping[str, Dependency], named: Mapping[str, Path]
) -> list[str]:
    """The names of the `dependencies` whose contents differ from those that the stored runs saw."""
    return [
        name
        for name, was in dependencies.items()
        if not (was.log and _begins_as_left(named.get(name, Path(name)), was))
        and (digest_of(name, named) != was.digest or _differs_here(name, was, namespace.folder))
    ]


def grown(dependencies: Mapping[str, Dependency], named: Mapping[str, Path]) -> list[str]:
    """The logs to which something other than a finished run has added."""
    return [
        name
        for name, was in dependencies.items()
        if was.log
        and stamp(named.get(name, name))[:1] > (was.log[0],)
        and digest_of(name, named) != was.digest
    ]


def _begins_as_left(path: Path, was: Dependency) -> bool:
    """Whether a log is cleared, or begins as the last run left it. Runs that were killed may have added."""
    assert was.log is not None
    size, digest = was.log
    if was.digest == MIXED or not any(stamp(path)[:1]):
        return was.digest != MIXED
    start = hashlib.sha256()
    try:
        with path.open("rb") as file:
            while size and (block := file.read(min(size, 1 << 20))):
                start.update(block)
                size -= len(block)
    except OSError:
        return False
    return start.hexdigest() == digest


def _differs_here(name: str, was: Dependency, folder: str | None) -> bool:
    """A whole path may have been made from the working directory, and this may be an edited copy of that."""
    if folder is None or not os.path.isabs(name) or not Path(name).is_relative_to(folder):
        return False
    return file_digest(Path(name).relative_to(folder)) not in (was.digest, MISSING)
