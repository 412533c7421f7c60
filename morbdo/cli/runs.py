"""The command ``runs``."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from morbdo import checks
from morbdo.cli import options
from morbdo.cli.folder import check_output
from morbdo.cli.options import OUTPUT, Output
from morbdo.errors import ProblemError

if TYPE_CHECKING:
    from morbdo.display.table import Table
    from morbdo.execution.cache.store import RunHistory
    from morbdo.tables.write import Columns

_ROWS, _COLUMNS = 20, 12  # that the terminal shows


def runs(
    cache: Path,
    /,
    *,
    function: str | None = None,
    of_version: str | None = None,
    all_versions: Annotated[bool, Parameter(name="--all")] = False,
    out: Annotated[Path | None, Parameter(group=OUTPUT)] = None,
    output: Output = options.TABLES,
) -> None:
    """List the evaluations in a cache, with a named column for each input and output.

    Of each function, the version that ran last is listed. Of a damaged cache, the runs that can be read are.

    Parameters
    ----------
    cache
        The file that was given as --cache.
    function
        List only this function, named by any of its outputs.
    of_version
        List this version instead of the last.
    all_versions
        List every version.
    out
        Write every row and column to this .csv file.
    """
    from morbdo.disk import write_bytes
    from morbdo.execution.cache.store import columns_of, read_runs
    from morbdo.tables.write import records, to_csv

    written = [check_output(out, (".csv",), [cache])] if out else []
    everything = read_runs(cache)
    chosen = _choose(everything, function, of_version, all_versions)
    columns = columns_of(chosen)
    if out:
        write_bytes(out, to_csv(columns))
    tables = (
        [_summary(cache, everything, chosen), _listing(columns)] if chosen else [f"{cache} holds no runs."]
    )
    output.answer({"runs": records(columns) if output.json else []}, *tables, *written)


def _choose(
    found: list["RunHistory"], function: str | None, version: str | None, every: bool
) -> list["RunHistory"]:
    if function is not None:
        names = [name for runs in found for name in runs.namespace.outputs]
        found = [runs for runs in found if function in (runs.namespace.name, *runs.namespace.outputs)]
        if not found:
            raise ProblemError(f"The cache has no runs of {function!r}. {checks.suggestion(function, names)}")
    if version is not None:
        versions = [runs.namespace.version for runs in found]
        found = [runs for runs in found if runs.namespace.version == version]
        if not found:
            raise ProblemError(
                f"The cache has no version {version!r}. {checks.suggestion(version, versions)}"
            )
    latest = {runs.namespace.name: runs for runs in reversed(found)}
    return [runs for runs in found if every or runs is latest[runs.namespace.name]]


def _summary(cache: Path, everything: list["RunHistory"], chosen: list["RunHistory"]) -> "Table":
    from morbdo.display.progress import duration
    from morbdo.display.table import Column, Table

    listed = {runs.namespace.id for runs in chosen}
    cells = {
        "function": [runs.namespace.name for runs in everything],
        "version": [runs.namespace.version for runs in everything],
        "runs": [f"{len(runs.evaluations):,}" for runs in everything],
        "failed": [f"{runs.failed:,}" for runs in everything],
        "a run": [duration(runs.seconds) if runs.seconds else "" for runs in everything],
        "last run": [
            time.strftime("%Y-%m-%d %H:%M", time.localtime(r.last)) if r.last else "" for r in everything
        ],
    }
    notes = []
    if len(listed) < len(everything):
        cells["listed"] = ["yes" if runs.namespace.id in listed else "" for runs in everything]
        notes.append("Choose with --function, --of-version or --all.")
    if any(runs.namespace.inputs is None and runs.namespace.outputs for runs in chosen):
        notes.append("An earlier morbdo did not keep the inputs' names. They are filled in by the next run.")
    columns = [Column(header, column, words=header == "function") for header, column in cells.items()]
    return Table(str(cache), columns, notes)


def _listing(columns: "Columns") -> "Table":
    from morbdo.display.table import Column, Table
    from morbdo.display.text import number

    count, headers = len(next(iter(columns.values()))), list(columns)
    rows = (
        list(range(count)) if count <= _ROWS else [*range(_ROWS // 2 + 1), *range(count - _ROWS // 2, count)]
    )
    if len(headers) > _COLUMNS:
        headers = headers[: _COLUMNS // 2] + headers[-_COLUMNS // 2 :]
    shown = [Column("run", [f"{row + 1:,}" for row in rows])]
    for header in headers:
        values, words = columns[header][rows].tolist(), columns[header].dtype.kind == "U"
        shown.append(
            Column(header, values if words else ["" if v != v else number(v, 6) for v in values], words)
        )
    notes = [f"--out runs.csv writes all {count:,} rows and {len(columns):,} columns, with every digit."]
    return Table("Runs", shown, notes if count > _ROWS or len(columns) > _COLUMNS else []).shortened(_ROWS)
