"""The evaluations in a cache, as named columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from morbdo.arrays import Floats
from morbdo.execution.cache.store import Evaluation, Series, Store
from morbdo.model import records
from morbdo.model.elements import flat_names
from morbdo.tables.columns import distinct


@dataclass(frozen=True)
class Runs:
    """The evaluations of one function in one version, in the order in which they began."""

    series: Series
    evaluations: list[Evaluation]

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


def read_runs(path: Any) -> list[Runs]:
    """All the runs in a cache, which is not changed: by function, and the version last run first."""
    store = Store(path, read_only=True)
    try:
        found = [Runs(series, list(store.evaluations(series.id))) for series in store.series()]
    finally:
        store.close()
    return sorted(
        (runs for runs in found if runs.evaluations), key=lambda runs: (runs.series.name, -runs.last)
    )


def columns_of(chosen: Sequence[Runs]) -> dict[str, np.ndarray]:
    """A row for each run: its inputs and outputs, with an element a column; then its time and any failure.

    A value that a run does not have is NaN.
    """
    rows = [(runs.series, run) for runs in chosen for run in runs.evaluations]
    inputs = _spread([(series.inputs or _numbered(run.inputs), run.inputs) for series, run in rows])
    # A coupled function may read its own output.
    named = [[f"new {name}" if name in (s.inputs or ()) else name for name in s.outputs] for s, _ in rows]
    outputs = _spread([(names, run.outcome.values) for names, (_, run) in zip(named, rows, strict=True)])
    values = inputs | {name: np.fmax(column, inputs.get(name, np.nan)) for name, column in outputs.items()}
    about: dict[str, Any] = {}
    if len(chosen) > 1:
        about = {"function": [series.name for series, _ in rows], "version": [s.version for s, _ in rows]}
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


def _failure(run: Evaluation) -> str:
    return (run.outcome.crash.partition("\n")[0] or "It gave no value.") if run.outcome.failed else ""
