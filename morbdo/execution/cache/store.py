"""What a cache holds: functions, the files that each depends on, and their evaluations."""

import json
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from morbdo.arrays import Floats
from morbdo.elements import flat_names
from morbdo.execution.cache.database import Database, own_version
from morbdo.execution.run_result import RunResult
from morbdo.problem import records
from morbdo.problem.function import Function
from morbdo.tables.write import distinct


@dataclass(frozen=True)
class Namespace:
    """One function in one state, to which evaluations belong: a row of the table ``functions``."""

    id: int
    name: str
    version: str  #: as stated, or else given by the cache
    fingerprint: str | None  #: None where the version is stated
    inputs: list[str] | None  #: format 1 did not keep them
    outputs: list[str]
    parts: dict[str, str] | None  #: as `Fingerprint.parts`
    pointwise: bool  #: whether it was found pointwise at its first batch, so that the probe can be skipped
    folder: str | None  #: the working directory
    format_1: dict[str, Any] | None  #: while the fingerprint is of that format: ``left_out`` and ``written``


class Dependency(NamedTuple):
    """A file or package as a namespace found it."""

    digest: str
    log: tuple[int, str] | None = None  #: for a file that every run writes: its last size and digest


class StoredRun(NamedTuple):
    """A stored run. `inputs` is a record as the outputs are, with the sizes of any arrays at its end."""

    inputs: Floats
    outcome: RunResult
    limits: Any  #: of its commands: what decided whether it failed


_RUN = "inputs, outputs, failure, limits, checksum, extras, started, seconds"


class Store(Database):
    """The tables of a cache."""

    def namespaces(self) -> list[Namespace]:
        """Every namespace, the newest first."""
        found = []
        for row in self.query("SELECT * FROM functions ORDER BY id DESC"):
            inputs, outputs, parts, past = (self._loaded(row[column]) for column in (4, 5, 6, 9))
            found.append(
                Namespace(row[0], row[1], row[2], row[3], inputs, outputs, parts, bool(row[7]), row[8], past)
            )
        return found

    def add(self, function: Function, pointwise: bool, version: str | None, fingerprint: str | None) -> int:
        """Begin a namespace, and give its id."""
        self.query(
            "INSERT INTO functions (name, version, inputs, outputs, pointwise) VALUES (?, '', ?, ?, ?)",
            *(function.name, json.dumps(function.inputs), json.dumps(function.outputs), pointwise),
        )
        ((identity,),) = self.query("SELECT last_insert_rowid()")
        version = version or own_version(fingerprint or "", identity)
        self.query("UPDATE functions SET version = ? WHERE id = ?", version, identity)
        return int(identity)

    def describe(
        self, namespace: int, function: Function, fingerprint: str, parts: Mapping[str, str]
    ) -> None:
        """Give a namespace the fingerprint by which it will be found."""
        self.query(
            "UPDATE functions SET fingerprint = ?, inputs = ?, outputs = ?, parts = ?, folder = ?, "
            "format_1 = NULL WHERE id = ?",
            *(fingerprint, json.dumps(function.inputs), json.dumps(function.outputs), json.dumps(parts)),
            *(os.getcwd(), namespace),
        )

    def dependencies(self, namespace: int) -> dict[str, Dependency]:
        """The files and packages that a namespace depends on, by name."""
        rows = self.query("SELECT name, digest, log FROM files WHERE function = ?", namespace)
        return {name: Dependency(digest, log and tuple(self._loaded(log))) for name, digest, log in rows}

    def depend(self, namespace: int, name: str, dependency: Dependency | None) -> None:
        """Set one of them, or with None remove it."""
        if dependency is None:
            self.query("DELETE FROM files WHERE function = ? AND name = ?", namespace, name)
        else:
            log = dependency.log and json.dumps(dependency.log)
            self.query("REPLACE INTO files VALUES (?, ?, ?, ?)", namespace, name, dependency.digest, log)

    def count(self, namespace: int) -> int:
        """How many evaluations a namespace has."""
        return int(self.query("SELECT count(*) FROM evaluations WHERE function = ?", namespace)[0][0])

    def get(self, namespace: int, inputs: Floats) -> StoredRun | None:
        """The evaluation at `inputs`."""
        rows = self.query(
            f"SELECT {_RUN} FROM evaluations WHERE function = ? AND inputs = ?", namespace, _packed(inputs)
        )
        return self._evaluation(*rows[0]) if rows else None

    def example(self, namespace: int) -> StoredRun | None:
        """Any one evaluation that gave a value."""
        rows = self.query(
            f"SELECT {_RUN} FROM evaluations WHERE function = ? AND failure IS NULL LIMIT 1", namespace
        )
        return self._evaluation(*rows[0]) if rows else None

    def evaluations(self, namespace: int) -> Iterator[StoredRun]:
        """All evaluations of a namespace, in the order in which they began."""
        rows = self.query(f"SELECT {_RUN} FROM evaluations WHERE function = ? ORDER BY started", namespace)
        return (self._evaluation(*row) for row in rows)

    def put(self, namespace: int, evaluation: StoredRun) -> None:
        """Commit one evaluation. A failure does not replace a value that another process has found."""
        outcome, inputs = evaluation.outcome, _packed(evaluation.inputs)
        outputs = _packed(outcome.values)
        limits, extras = (
            None if part is None else json.dumps(part) for part in (evaluation.limits, outcome.extras)
        )
        self.query(
            f"INSERT INTO evaluations (function, {_RUN}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) "
            f"ON CONFLICT (function, inputs) DO UPDATE SET ({_RUN}) = ({_RUN.replace(', ', ', excluded.')}) "
            "WHERE failure IS NOT NULL OR limits IS NOT NULL OR excluded.failure IS NULL",
            *(namespace, inputs, outputs, outcome.crash if outcome.failed else None, limits),
            *(zlib.crc32(inputs + outputs), extras, outcome.started or None, outcome.seconds or None),
        )
        self.checkpoint()

    def move(self, inputs: Floats, old: int, new: int) -> None:
        """File one evaluation under another namespace."""
        self.query(
            "UPDATE evaluations SET function = ? WHERE function = ? AND inputs = ?", new, old, _packed(inputs)
        )

    def _evaluation(
        self,
        inputs: Any,
        outputs: Any,
        failure: str | None,
        limits: Any,
        checksum: int,
        extras: Any,
        started: float | None,
        seconds: float | None,
    ) -> StoredRun:
        if (
            not (isinstance(inputs, bytes) and isinstance(outputs, bytes))
            or zlib.crc32(inputs + outputs) != checksum
        ):
            raise self.damaged("an evaluation does not match its checksum")
        outcome = RunResult(_unpacked(outputs), failure or "", started=started or 0.0, seconds=seconds or 0.0)
        outcome.extras = self._loaded(extras)
        return StoredRun(_unpacked(inputs), outcome, self._loaded(limits))

    def _loaded(self, text: str | None) -> Any:
        try:
            return None if text is None else json.loads(text)
        except (ValueError, TypeError) as error:
            raise self.damaged(error) from error


def _packed(numbers: Floats) -> bytes:
    return numbers.astype("<f8").tobytes()


def _unpacked(data: bytes) -> Floats:
    return np.frombuffer(data, "<f8").astype(float)


@dataclass(frozen=True)
class RunHistory:
    """The evaluations of one function in one version, in the order in which they began."""

    namespace: Namespace
    evaluations: list[StoredRun]

    @property
    def failed(self) -> int:
        return sum(run.outcome.failed for run in self.evaluations)

    @property
    def seconds(self) -> float | None:
        """The mean time of a run, if any was timed."""
        times = [run.outcome.seconds for run in self.evaluations if run.outcome.seconds]
        return sum(times) / len(times) if times else None

    @property
    def last(self) -> float:
        """When the last run began, by `time.time`; 0 if that is not known."""
        return self.evaluations[-1].outcome.started


def read_runs(path: Any) -> list[RunHistory]:
    """All the runs in a cache, which is not changed: by function, and the version last run first."""
    store = Store(path, read_only=True)
    try:
        found = [
            RunHistory(namespace, list(store.evaluations(namespace.id))) for namespace in store.namespaces()
        ]
    finally:
        store.close()
    return sorted(
        (runs for runs in found if runs.evaluations), key=lambda runs: (runs.namespace.name, -runs.last)
    )


def columns_of(chosen: Sequence[RunHistory]) -> dict[str, np.ndarray]:
    """A row for each run: its inputs and outputs, with an element a column; then its time and any failure.

    A value that a run does not have is NaN.
    """
    rows = [(runs.namespace, run) for runs in chosen for run in runs.evaluations]
    inputs = _spread([(namespace.inputs or _numbered(run.inputs), run.inputs) for namespace, run in rows])
    # A coupled function may read its own output.
    named = [[f"new {name}" if name in (s.inputs or ()) else name for name in s.outputs] for s, _ in rows]
    outputs = _spread([(names, run.outcome.values) for names, (_, run) in zip(named, rows, strict=True)])
    values = inputs | {name: np.fmax(column, inputs.get(name, np.nan)) for name, column in outputs.items()}
    about: dict[str, Any] = {}
    if len(chosen) > 1:
        about = {
            "function": [namespace.name for namespace, _ in rows],
            "version": [s.version for s, _ in rows],
        }
    about["seconds"] = [round(run.outcome.seconds, 6) or np.nan for _, run in rows]
    if any(runs.failed for runs in chosen):
        about["failure"] = [_failure(run) for _, run in rows]
    headers = distinct([*((name, "") for name in values), *((name, "run ") for name in about)])
    return dict(zip(headers, [*values.values(), *map(np.array, about.values())], strict=True))


def _numbered(inputs: Floats) -> list[str]:
    return [f"input {i + 1}" for i in range(len(inputs))]


def _spread(rows: list[tuple[list[str], Floats]]) -> dict[str, Floats]:
    """Columns from records, each with the names of its parts. A NaN in place of an array adds no column."""
    groups: dict[tuple[Any, ...], list[tuple[int, Floats]]] = {}
    for index, (names, record) in enumerate(rows):
        values, sizes = records.unpack(record, len(names))
        groups.setdefault((tuple(names), sizes), []).append((index, values))
    arrays = {name for names, sizes in groups for name, size in zip(names, sizes, strict=True) if size}
    columns: dict[str, Floats] = {}
    for (names, sizes), members in groups.items():
        indices, table = [index for index, _ in members], np.array([values for _, values in members])
        for name, column in zip(flat_names(names, sizes), table.T, strict=True):
            if name not in arrays or not np.isnan(column).all():
                columns.setdefault(name, np.full(len(rows), np.nan))[indices] = column
    return columns


def _failure(run: StoredRun) -> str:
    return (run.outcome.crash.partition("\n")[0] or "It gave no value.") if run.outcome.failed else ""
