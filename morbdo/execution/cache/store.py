"""What a cache holds: functions, the files that each depends on, and their evaluations."""

import json
import os
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from morbdo.arrays import Floats
from morbdo.elements import flat_names
from morbdo.execution.cache.database import APPLICATION, Damaged, Database, foreign, own_version
from morbdo.execution.cache.salvage import Pages
from morbdo.execution.run_result import RunResult
from morbdo.notes import warn
from morbdo.problem import records
from morbdo.problem.function import JACOBIAN, Function
from morbdo.tables.write import distinct
from morbdo.text import counted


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
_INDEX_COLUMNS = 3  # the most that a row of an index has, which is fewer than an evaluation
_FORMAT_1_COLUMNS = 4  # of a function, beside its id
_Decoded = TypeVar("_Decoded")


class Store(Database):
    """The tables of a cache."""

    def namespaces(self) -> list[Namespace]:
        """Every namespace, the newest first."""
        return [
            self._decoded(_namespace, row) for row in self.query("SELECT * FROM functions ORDER BY id DESC")
        ]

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
        return {
            name: Dependency(digest, log and tuple(self._decoded(_loaded, [log])))
            for name, digest, log in rows
        }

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

    def remove(self, namespace: int, inputs: Floats) -> None:
        """Take out one evaluation."""
        self.query("DELETE FROM evaluations WHERE function = ? AND inputs = ?", namespace, _packed(inputs))

    def move(self, inputs: Floats, old: int, new: int) -> None:
        """File one evaluation under another namespace."""
        self.query(
            "UPDATE evaluations SET function = ? WHERE function = ? AND inputs = ?", new, old, _packed(inputs)
        )

    def _evaluation(self, *row: Any) -> StoredRun:
        return self._decoded(_stored_run, row)

    def _decoded(self, decode: Callable[..., _Decoded], row: Sequence[Any]) -> _Decoded:
        try:
            return decode(*row)
        except (ValueError, TypeError) as error:
            raise self.damaged(error) from error


def _namespace(identity: int, name: str, version: str, fingerprint: str | None, *rest: Any) -> Namespace:
    inputs, outputs, parts, pointwise, folder, past = rest
    inputs, outputs, parts, past = map(_loaded, (inputs, outputs, parts, past))
    return Namespace(
        identity, name, version, fingerprint, inputs, outputs, parts, bool(pointwise), folder, past
    )


def _stored_run(
    inputs: Any,
    outputs: Any,
    failure: str | None,
    limits: Any,
    checksum: int,
    extras: Any = None,
    started: float | None = None,
    seconds: float | None = None,
) -> StoredRun:
    if (
        not (isinstance(inputs, bytes) and isinstance(outputs, bytes))
        or zlib.crc32(inputs + outputs) != checksum
    ):
        raise ValueError("an evaluation does not match its checksum")
    outcome = RunResult(
        _unpacked(outputs), failure or "", started=float(started or 0), seconds=float(seconds or 0)
    )
    if not 0 <= outcome.started + outcome.seconds < 2**33 or outcome.seconds < 0:  # until the year 2242
        raise ValueError("an evaluation has an impossible time")
    outcome.extras = _loaded(extras)
    return StoredRun(_unpacked(inputs), outcome, _loaded(limits))


def _loaded(text: str | None) -> Any:
    return None if text is None else json.loads(text)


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
    """All the runs in a cache, which is not changed: by function, and the version last run first.

    Derivatives are left out. Of a damaged file they are those that can be read, with a warning.
    """
    try:
        with closing(Store(path, read_only=True)) as store:
            if store.query("SELECT 1 FROM evaluations WHERE function NOT IN (SELECT id FROM functions)"):
                raise store.damaged("an evaluation belongs to no function")
            # Derivatives can be large, so they are not even read.
            of_values = (each for each in store.namespaces() if not each.name.endswith(JACOBIAN))
            found = [RunHistory(each, list(store.evaluations(each.id))) for each in of_values]
    except Damaged:
        found = _salvaged(Path(path).expanduser())
    found = [runs for runs in found if runs.evaluations and not runs.namespace.name.endswith(JACOBIAN)]
    return sorted(found, key=lambda runs: (runs.namespace.name, -runs.last))


def _salvaged(path: Path) -> list[RunHistory]:
    """The runs of a damaged cache that match their checksums."""
    log = Path(f"{path}-wal")
    pages = Pages(path.read_bytes(), log.read_bytes() if log.exists() else b"")
    if pages.application != APPLICATION:
        raise foreign(path)
    runs: dict[int, dict[bytes, StoredRun]] = {}
    unread = 0
    for row in pages.keyed:
        if row is None or len(row) > _INDEX_COLUMNS:
            try:
                function, *columns = row or []
                run = _stored_run(*columns)
                runs.setdefault(int(function), {})[columns[0]] = run
            except (ValueError, TypeError):
                unread += 1
    namespaces = {}
    for identity, (alias, *columns) in pages.rows:
        with suppress(ValueError, TypeError, AttributeError):  # as for the rows of other tables
            if alias is None and len(columns) == _FORMAT_1_COLUMNS:
                name, version = columns[0], own_version(columns[1], identity)
                namespaces[identity] = _bare(identity, name, version, name.split(", "))
            elif alias is None:
                namespaces[identity] = _namespace(identity, *columns)
    found = []
    for identity, by_inputs in runs.items():
        ordered = sorted(by_inputs.values(), key=lambda run: run.outcome.started)
        if identity in namespaces:
            found.append(RunHistory(namespaces[identity], ordered))
        else:
            found.append(RunHistory(_bare(identity, f"function {identity}", "", []), ordered))
    read = sum(map(len, runs.values()))
    note = f"The cache {path} is damaged: {counted(read, 'run')} could be read, and {unread:,} could not."
    if pages.lost:
        note += f" It has also lost {counted(len(pages.lost), 'whole page')}, with any runs that were there."
    if nameless := len(runs.keys() - namespaces.keys()):
        note += f" The names are lost of {counted(nameless, 'function')}, whose columns are numbered instead."
    warn(f"{note} The file was left as it is.")
    return found


def _bare(identity: int, name: str, version: str, outputs: list[str]) -> Namespace:
    return Namespace(identity, name, version, None, None, outputs, None, False, None, None)


def columns_of(chosen: Sequence[RunHistory]) -> dict[str, np.ndarray]:
    """A row for each run: its inputs and outputs, with an element a column; then its time and any failure.

    A value that a run does not have is NaN.
    """
    rows = [(runs.namespace, run) for runs in chosen for run in runs.evaluations]
    inputs = _spread(
        [(namespace.inputs or _numbered("input", run.inputs), run.inputs) for namespace, run in rows]
    )
    # A coupled function may read its own output.
    named = [[f"new {name}" if name in (s.inputs or ()) else name for name in s.outputs] for s, _ in rows]
    results = zip(named, (run.outcome.values for _, run in rows), strict=True)
    outputs = _spread([(names or _numbered("output", values), values) for names, values in results])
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


def _numbered(word: str, values: Floats) -> list[str]:
    return [f"{word} {i + 1}" for i in range(len(values))]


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
