"""The cache's SQLite file."""

import json
import os
import sqlite3
import time
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from morbdo.arrays import Floats
from morbdo.errors import ProblemError

FORMAT = 1
_APPLICATION = int.from_bytes(b"MRBD")
_PATIENCE = 120.0  # seconds to wait for another process's write
_AFRESH = "It was left as it is. Give cache= another path, or delete the file to start afresh."
_SCHEMA = (
    """CREATE TABLE functions (
        id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL, fingerprint TEXT NOT NULL UNIQUE,
        tallies TEXT NOT NULL, pointwise INTEGER NOT NULL)""",
    """CREATE TABLE evaluations (
        function INTEGER NOT NULL, inputs BLOB NOT NULL, outputs BLOB NOT NULL, failure TEXT, limits TEXT,
        checksum INTEGER NOT NULL, PRIMARY KEY (function, inputs)) WITHOUT ROWID""",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {FORMAT}",
)


class Store:
    """Functions and their evaluations. Each write is committed at once, to a write-ahead log."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ProblemError(f"cache must be the path of a file, such as 'runs.sqlite', not {path!r}.")
        self.path = Path(path).expanduser().absolute()
        with self._reporting():
            if self.path.exists() and not self.path.is_file():
                raise ProblemError(
                    f"cache must name a file, such as 'runs.sqlite', but {self.path} is not one."
                )
            if self.path.exists() and self.path.stat().st_size == 1:  # SQLite would take it for empty
                raise self._foreign()
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(self.path, timeout=_PATIENCE, isolation_level=None)
            try:
                self._open()
            except BaseException:
                self._db.close()
                raise

    def _open(self) -> None:
        db = self._db
        with db:
            db.execute("BEGIN")
            blank = self._inspect()
        if blank:
            with db:
                db.execute("BEGIN IMMEDIATE")
                if self._inspect():  # unless another process was quicker
                    for statement in _SCHEMA:
                        db.execute(statement)
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                db.execute("PRAGMA journal_mode = WAL")
                break
            except sqlite3.OperationalError as error:  # this one statement does not wait for a lock itself
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)
        db.execute("PRAGMA synchronous = NORMAL")
        db.execute("DELETE FROM functions WHERE 0")  # fails now, not after the first run, if it is read-only

    def _inspect(self) -> bool:
        """Whether the file is blank. Anything but that or a sound cache is refused."""
        application, version, tables = (
            self._db.execute(query).fetchone()[0]
            for query in (
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
        if not (application or version or tables):
            return True
        if application != _APPLICATION:
            raise self._foreign()
        if version != FORMAT:
            raise ProblemError(
                f"The cache {self.path} has format version {version}, and this morbdo reads version "
                f"{FORMAT}. It was left as it is. Install a newer morbdo, or give cache= another path."
            )
        (verdict,) = self._db.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise self._damaged(verdict.splitlines()[-1])
        return False

    def _foreign(self) -> ProblemError:
        return ProblemError(
            f"{self.path} is not a morbdo cache. It was left as it is. Give cache= another path."
        )

    def _damaged(self, detail: Any) -> ProblemError:
        return ProblemError(f"The cache {self.path} is damaged ({detail}). {_AFRESH}")

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_NOTADB:
                raise self._foreign() from error
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
                raise self._damaged(error) from error
            raise ProblemError(
                f"The cache {self.path} cannot be used: {error}. Check the permissions and free space of its "
                "folder, or give cache= another path."
            ) from error

    def _query(self, statement: str, *parameters: Any) -> list[Any]:
        with self._reporting():
            return self._db.execute(statement, parameters).fetchall()

    def tallies(self, name: str) -> list[frozenset[str]]:
        """The sets of tallies that functions of this name were found to keep, the largest first."""
        rows = self._query("SELECT DISTINCT tallies FROM functions WHERE name = ? ORDER BY tallies", name)
        try:
            return sorted((frozenset(json.loads(text)) for (text,) in rows), key=len, reverse=True)
        except (ValueError, TypeError) as error:
            raise self._damaged(error) from error

    def find(self, fingerprint: str) -> tuple[int, bool] | None:
        """A function's id, and whether it is pointwise from its first batch."""
        rows = self._query("SELECT id, pointwise FROM functions WHERE fingerprint = ?", fingerprint)
        return (rows[0][0], bool(rows[0][1])) if rows else None

    def enter(self, name: str, fingerprint: str, tallies: Collection[str], pointwise: bool) -> int:
        """A function's id, after adding it if it is new."""
        row = name, fingerprint, json.dumps(sorted(tallies)), pointwise
        self._query("INSERT OR IGNORE INTO functions VALUES (NULL, ?, ?, ?, ?)", *row)
        return int(self._query("SELECT id FROM functions WHERE fingerprint = ?", fingerprint)[0][0])

    def move(self, old: int, new: int) -> None:
        """File one function's evaluations under another id."""
        self._query("UPDATE OR IGNORE evaluations SET function = ? WHERE function = ?", new, old)

    def get(self, function: int, row: Floats) -> tuple[Floats, str | None, str | None] | None:
        """The outputs at `row`; for a failed point also its message and the time limits that it had."""
        inputs = _packed(row)
        query = "SELECT outputs, failure, limits, checksum FROM evaluations WHERE function = ? AND inputs = ?"
        for outputs, failure, limits, checksum in self._query(query, function, inputs):
            if not isinstance(outputs, bytes) or zlib.crc32(inputs + outputs) != checksum:
                raise self._damaged("an evaluation does not match its checksum")
            return np.frombuffer(outputs, "<f8").astype(float), failure, limits
        return None

    def put(
        self, function: int, row: Floats, values: Floats, failure: str | None, limits: str | None
    ) -> None:
        """Commit one evaluation. A value replaces a failure, and nothing replaces a value."""
        inputs, outputs = _packed(row), _packed(values)
        self._query(
            "INSERT INTO evaluations VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT (function, inputs) "
            "DO UPDATE SET outputs = ?3, failure = ?4, limits = ?5, checksum = ?6 WHERE failure IS NOT NULL",
            *(function, inputs, outputs, failure, limits, zlib.crc32(inputs + outputs)),
        )

    def close(self) -> None:
        """Fold the log into the file, unless another process still has it open."""
        self._db.close()


def _packed(numbers: Floats) -> bytes:
    return numbers.astype("<f8").tobytes()
