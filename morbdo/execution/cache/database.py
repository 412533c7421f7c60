"""The cache's SQLite file: its tables, opening it safely, and keeping it whole by itself."""

import json
import os
import shlex
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from morbdo.errors import ProblemError
from morbdo.execution.digests import sha256
from morbdo.text import argument

FORMAT = 2
APPLICATION = int.from_bytes(b"MRBD")

_FUNCTIONS = """CREATE TABLE functions (
    id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL, version TEXT NOT NULL, fingerprint TEXT,
    inputs TEXT, outputs TEXT NOT NULL, parts TEXT, pointwise INTEGER NOT NULL, folder TEXT, format_1 TEXT)"""
_FILES = """CREATE TABLE files (
    function INTEGER NOT NULL, name TEXT NOT NULL, digest TEXT NOT NULL, log TEXT,
    PRIMARY KEY (function, name))"""
_EVALUATIONS = """CREATE TABLE evaluations (
    function INTEGER NOT NULL, inputs BLOB NOT NULL, outputs BLOB NOT NULL, failure TEXT, limits TEXT,
    checksum INTEGER NOT NULL, extras TEXT, started REAL, seconds REAL,
    PRIMARY KEY (function, inputs)) WITHOUT ROWID"""


_PATIENCE = 120.0  # seconds to wait for another process's write
# A checkpoint waits for the disk. Together they may take so many seconds, plus this share of the run.
_CHECKPOINT_SECONDS, _CHECKPOINT_SHARE = 0.2, 0.1


class Damaged(ProblemError):
    """A cache's contents make no sense."""


class Database:
    """A connection that commits each statement at once, and reports trouble as a `ProblemError`.

    With `read_only` the file must exist and is never changed: an older format is migrated in memory.
    """

    def __init__(self, path: Any, read_only: bool = False) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ProblemError(f"cache must be the path of a file, such as 'runs.sqlite', not {path!r}.")
        self.path = Path(path).expanduser().absolute()
        self.files = [Path(f"{self.path}{end}") for end in ("", "-wal", "-shm")]
        self._opened, self._checkpointing = time.monotonic(), 0.0
        self._writing = not read_only
        self._guard: sqlite3.Connection | None = None
        with self._reporting():
            self._check_path(read_only)
            self._written = max((file.stat().st_mtime for file in self.files if file.exists()), default=0.0)
            # A connection that may write would copy a killed job's log into the file as it closes.
            self._db = self._connect("ro" if read_only and self.files[1].exists() else "rwc")
            try:
                self._open_to_read() if read_only else self._open_to_write()
            except BaseException:
                self._db.close()
                raise

    def _connect(self, mode: str) -> sqlite3.Connection:
        uri = f"file:{quote(os.fsencode(self.path), safe='')}?mode={mode}"
        return sqlite3.connect(uri, timeout=_PATIENCE, isolation_level=None, uri=True)

    def _check_path(self, read_only: bool) -> None:
        if not self.path.exists():
            if read_only:
                raise ProblemError(f"There is no cache at {self.path}. Check the path.")
            self.path.parent.mkdir(parents=True, exist_ok=True)
        elif not self.path.is_file():
            raise ProblemError(f"cache must name a file, such as 'runs.sqlite', but {self.path} is not one.")
        elif self.path.stat().st_size == 1:  # SQLite would take it for empty
            raise foreign(self.path)

    def _open_to_read(self) -> None:
        with self.transaction("DEFERRED"):
            version = self._format()
        if version != FORMAT:
            with closing(self._db) as file:
                self._db = sqlite3.connect(":memory:", isolation_level=None)
                file.backup(self._db)
            self._migrate()

    def _open_to_write(self) -> None:
        with self.transaction("DEFERRED"):
            version = self._format()
        if version != FORMAT:
            self._migrate()
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                self._db.execute("PRAGMA journal_mode = WAL")
                break
            except sqlite3.OperationalError as error:  # this one statement does not wait for a lock itself
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)
        self._db.execute("PRAGMA synchronous = NORMAL")
        self._db.execute("PRAGMA wal_autocheckpoint = 0")  # for the reason in `_checkpoint`
        self._db.execute("DELETE FROM functions WHERE 0")  # fails now, not after a run, if it is read-only

    def _migrate(self) -> None:
        with self.transaction():  # in which the format is read again: another process may have been quicker
            try:
                bring_up_to_date(self._db, self._format(), self._written)
            except (json.JSONDecodeError, TypeError) as error:
                raise self.damaged(error) from error

    def _format(self) -> int:
        """The file's format, or 0 if it is blank. Anything but that or a sound cache is refused."""
        queries = "PRAGMA application_id", "PRAGMA user_version", "SELECT count(*) FROM sqlite_master"
        application, version, tables = (self._db.execute(query).fetchone()[0] for query in queries)
        if not (application or version or tables):
            return 0
        if application != APPLICATION:
            raise foreign(self.path)
        if not 1 <= version <= FORMAT:
            raise ProblemError(
                f"The cache {self.path} has format version {version}, and this morbdo reads versions up to "
                f"{FORMAT}. It was left as it is. Install a newer morbdo, or give "
                f"{argument('cache')} another path."
            )
        (verdict,) = self._db.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise self.damaged(verdict.splitlines()[-1])
        return int(version)

    def damaged(self, detail: Any) -> Damaged:
        """The error for a file whose contents make no sense."""
        return Damaged(
            f"The cache {self.path} is damaged ({detail}). It was left as it is. `morbdo runs "
            f"{shlex.quote(str(self.path))} --all --out runs.csv` saves the runs that can still be read. "
            f"Then give {argument('cache')} another path, or delete the file to start afresh."
        )

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_NOTADB:
                raise foreign(self.path) from error
            is_garbled = not code and isinstance(error, sqlite3.OperationalError)  # text that is not UTF-8
            if is_garbled or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
                raise self.damaged(error) from error
            raise ProblemError(
                f"The cache {self.path} cannot be used: {error}. Check the permissions and free space of its "
                f"folder, or give {argument('cache')} another path."
            ) from error

    @contextmanager
    def transaction(self, kind: str = "IMMEDIATE") -> Iterator[None]:
        """Make the statements of a block one, which no other process can come between."""
        with self._reporting(), self._db:
            self._db.execute(f"BEGIN {kind}")
            yield

    def query(self, statement: str, *parameters: Any) -> list[Any]:
        """The rows that a statement gives."""
        # A file's name or a program's output may hold bytes that are not UTF-8.
        safe = [storable(value) if isinstance(value, str) else value for value in parameters]
        with self._reporting():
            return self._db.execute(statement, safe).fetchall()

    def checkpoint(self) -> None:
        """Copy the write-ahead log into the file, so that the file alone is complete.

        That is put off where runs are so quick that it would slow them.
        """
        start = time.monotonic()
        if self._checkpointing <= _CHECKPOINT_SECONDS + _CHECKPOINT_SHARE * (start - self._opened):
            with self._reporting():
                self._checkpoint()
            self._checkpointing += time.monotonic() - start

    def _checkpoint(self) -> None:
        """Make a checkpoint while a second connection holds the write lock.

        SQLite before 3.51.3 can lose commits if another process writes as a checkpoint starts (its "WAL-reset
        bug"). A FULL checkpoint takes that lock itself, but would also wait for every reader.
        """
        self._guard = self._guard or self._connect("rw")
        with self._guard:
            self._guard.execute("BEGIN IMMEDIATE")
            self._db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def close(self) -> None:
        """Leave the file complete, and without its log unless another process still has it open."""
        with closing(self._db):
            with suppress(sqlite3.Error):
                self._db.rollback()  # what Ctrl-C has broken off, whose lock the checkpoint would wait for
                if self._db.total_changes and self._writing:
                    self._checkpoint()
            if self._guard is not None:
                self._guard.close()


def foreign(path: Path) -> ProblemError:
    """The error for a file of some other kind."""
    return ProblemError(
        f"{path} is not a morbdo cache. It was left as it is. Give {argument('cache')} another path."
    )


def storable(text: str) -> str:
    """`text` with whatever UTF-8 cannot hold spelled out."""
    return text.encode(errors="backslashreplace").decode()


def own_version(fingerprint: str, identity: int) -> str:
    """The version that the cache gives to the runs of a function that states none."""
    return "v" + sha256(f"{fingerprint} {identity}")[:7]


def bring_up_to_date(db: sqlite3.Connection, version: int, written: float) -> None:
    """Make the tables of a blank file (`version` 0) or migrate them, within the caller's transaction.

    `written` is when the file was last written.
    """
    if version == 0:
        for statement in (_FUNCTIONS, _FILES, _EVALUATIONS, f"PRAGMA application_id = {APPLICATION}"):
            db.execute(statement)
    elif version == 1:
        _from_format_1(db, written)
    db.execute(f"PRAGMA user_version = {FORMAT}")


def _from_format_1(db: sqlite3.Connection, written: float) -> None:
    """Each function keeps its old fingerprint until it is next met: only then can a new one be taken."""
    old = db.execute("SELECT id, name, fingerprint, tallies, pointwise FROM functions").fetchall()
    for statement in ("DROP TABLE functions", _FUNCTIONS, _FILES):
        db.execute(statement)
    for column in ("extras TEXT", "started REAL", "seconds REAL"):
        db.execute(f"ALTER TABLE evaluations ADD COLUMN {column}")
    for identity, name, fingerprint, left_out, pointwise in old:
        outputs = json.dumps(name.split(", "))
        past = json.dumps({"left_out": json.loads(left_out), "written": written})
        db.execute(
            "INSERT INTO functions VALUES (?, ?, ?, ?, NULL, ?, NULL, ?, NULL, ?)",
            (identity, name, own_version(fingerprint, identity), fingerprint, outputs, pointwise, past),
        )
