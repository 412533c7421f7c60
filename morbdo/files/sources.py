"""Fronts from files: tables by target, and the results and tables to compare."""

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from pathlib import PurePath

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.disk import PathLike, as_path
from morbdo.errors import ProblemError
from morbdo.files.result_file import RESULT_NAME, is_result, load
from morbdo.notes import warn
from morbdo.results.choice import column_numbers
from morbdo.results.comparison import ComparedFront, Comparison, measure
from morbdo.results.fronts import Front, Result, Sweep, front_headers, fronts_of
from morbdo.tables.cells import same_unit
from morbdo.tables.file_table import FileTable
from morbdo.tables.header import Wanted
from morbdo.tables.read import Rows, find_tables, join

FRONT_SHEET = "β = "  # how the title of each front's sheet starts, in a workbook that morbdo wrote

TARGET = Wanted("β", alias="beta", required=False)


def read_by_target(
    path: PathLike, wanted: Sequence[Wanted], encoding: str | None = None
) -> dict[float | None, Rows]:
    """β → the rows of the `wanted` columns that have it in the column ``beta``, in rising order of β.

    Where there is no such column, all rows come under None.
    """
    tables = find_tables(path, [*wanted, TARGET], encoding, FRONT_SHEET)
    parts = [Rows(table.wanted_values(), table.row_names()) for table in tables]
    values, names = join(parts)
    if np.isnan(values[:, -1]).any():
        return {None: Rows(values[:, :-1], names)}
    for table, part in zip(tables, parts, strict=True):
        check_targets(table, part.values[:, -1], len(wanted))
    groups = {float(beta): values[:, -1] == beta for beta in np.unique(values[:, -1])}
    return {beta: Rows(values[rows, :-1], tuple(compress(names, rows))) for beta, rows in groups.items()}


def check_targets(table: FileTable, betas: Floats, column: int) -> None:
    """Refuse `betas`, from this one of the table's wanted columns, unless they are targets or NaN."""
    if len(np.unique(betas)) > checks.MAX_BETAS + 1:
        raise ProblemError(
            f"{table.place} has more than {checks.MAX_BETAS:,} different targets in its column 'beta'."
        )
    for row in np.flatnonzero((betas < 0) | (betas > checks.MAX_BETA))[:1].tolist():
        fault = (
            f"{betas[row]:g} is not a target from 0 to {checks.MAX_BETA:g}. Mend it, or rename the column."
        )
        raise table.error(row, column, fault)


def compare(
    sources: Sequence[Result | PathLike],
    objectives: Sequence[str] | None = None,
    maximize: Sequence[str] | None = None,
    encoding: str | None = None,
) -> Comparison:
    """Compare every front in `sources` with the first.

    Parameters
    ----------
    sources
        Results, and paths of result files or of tables.
    objectives
        Those to compare; by default all of the first result. Needed where there are only tables.
    maximize
        Which of them are maximised, where there are only tables.
    encoding
        The text encoding of the CSV files. By default it is detected.
    """
    opened = [_open(source, place) for place, source in enumerate(sources, 1)]
    first = next((fronts_of(result)[0] for _, result in opened if result is not None), None)
    wanted, maximized = (
        _objectives_named(objectives, maximize)
        if first is None
        else _objectives_of(first, objectives, maximize)
    )
    names = tuple(column.name for column in wanted)
    if len(set(names)) < len(names):
        raise ProblemError(f"Name each objective once, not {', '.join(names)}.")

    fronts: list[ComparedFront] = []
    for label, result in opened:
        if result is None:
            parts = read_by_target(label, wanted, encoding=encoding).items()
            fronts += [ComparedFront(label, math.nan if beta is None else beta, F) for beta, (F, _) in parts]
        else:
            _check_objectives(label, fronts_of(result)[0], wanted, maximized)
            fronts += compared(label, result, names)
    if first is not None and objectives is None:
        warn(*further_objectives({label: result for label, result in opened if result is not None}))
    units = {w.name: w.unit for w in wanted if w.unit}
    return measure(fronts, names, maximized, units, () if first is None else first.probabilities)


def compared(source: str, result: Result, objectives: Sequence[str]) -> list[ComparedFront]:
    """The fronts of a result as a comparison needs them, with only these of its objectives."""
    return [
        ComparedFront(
            source,
            front.beta,
            front.F[:, [front.objectives.index(name) for name in objectives]],
            tuple(compress(front.constraints, np.ravel(front.binding.any(axis=0)))) if len(front) else None,
            result.survivors.get(front.beta, math.nan) if isinstance(result, Sweep) else math.nan,
            front.constraints,
            bool(front.stopped),
        )
        for front in fronts_of(result)
    ]


def _open(source: Result | PathLike, place: int) -> tuple[str, Result | None]:
    """A label, and the result unless the source is a table."""
    if isinstance(source, Front | Sweep):
        return f"{'sweep' if isinstance(source, Sweep) else 'front'} {place}", source
    path = as_path(source)
    return str(path), load(path) if is_result(path) else None


def _objectives_of(
    front: Front, objectives: Sequence[str] | None, maximize: Sequence[str] | None
) -> tuple[list[Wanted], tuple[bool, ...]]:
    """The objectives' columns, and whether each is maximised, as a result states them."""
    if maximize:
        raise ProblemError("A saved result says which objectives are maximised, so leave out --maximize.")
    chosen = column_numbers(objectives, front.objectives, "objective")
    headers = front_headers(front.variables, front.objectives)[len(front.variables) :]
    wanted = [Wanted(front.objectives[i], front.units.get(front.objectives[i]), headers[i]) for i in chosen]
    return wanted, tuple(front.maximized[i] for i in chosen)


def _objectives_named(
    objectives: Sequence[str] | None, maximize: Sequence[str] | None
) -> tuple[list[Wanted], tuple[bool, ...]]:
    """The objectives' columns, and whether each is maximised, as the user names them for tables."""
    if not objectives:
        raise ProblemError(
            "A table does not say which of its columns are objectives. Name them with --objectives, or add "
            "the result.json of a run."
        )
    highest = column_numbers(maximize, tuple(objectives), "objective") if maximize else []
    return [Wanted(name) for name in objectives], tuple(i in highest for i in range(len(objectives)))


def read_results(paths: Sequence[PathLike]) -> dict[str, Result]:
    """Load several results, each under the shortest ending of its path that tells the files apart."""
    files = [as_path(path).resolve() for path in paths]
    opened = {
        (file.parent if file.name == RESULT_NAME else file).parts: load(path)
        for file, path in zip(files, paths, strict=True)
    }
    for depth in range(1, 1 + max(map(len, opened))):
        names = [str(PurePath(*parts[-depth:])).removesuffix(".json") for parts in opened]
        if len(set(names)) == len(names):
            return dict(zip(names, opened.values(), strict=True))
    return {str(PurePath(*parts)): result for parts, result in opened.items()}


def check_same_objectives(results: Mapping[str, Result]) -> None:
    """Refuse results that cannot be shown together."""
    wanted, maximized = _objectives_of(fronts_of(next(iter(results.values())))[0], None, None)
    for name, result in results.items():
        _check_objectives(name, fronts_of(result)[0], wanted, maximized)


def further_objectives(results: Mapping[str, Result]) -> list[str]:
    """A remark on each result that has objectives which the first lacks."""
    first, *_ = stated = [fronts_of(result)[0].objectives for result in results.values()]
    further = [[name for name in own if name not in first] for own in stated]
    return [
        f"{label} was also optimised for {', '.join(names)}, which the first result lacks. "
        "That is not compared."
        for label, names in zip(results, further, strict=True)
        if names
    ]


def _check_objectives(label: str, front: Front, wanted: Sequence[Wanted], maximized: Sequence[bool]) -> None:
    """Refuse a front that lacks one of the objectives, or has it in another sense or unit."""
    senses = dict(zip(front.objectives, front.maximized, strict=True))
    for column, sense in zip(wanted, maximized, strict=True):
        name, unit = column.name, front.units.get(column.name)
        if name not in senses:
            fault = f"has no objective {name!r}, only {', '.join(senses)}"
        elif senses[name] != sense:
            fault = f"{'maximises' if senses[name] else 'minimises'} {name!r}, unlike the first result"
        elif unit and column.unit and not same_unit(unit, column.unit):
            fault = f"gives {name!r} in {unit}, and the first result in {column.unit}"
        else:
            continue
        raise ProblemError(f"{label} {fault}. Compare results that have the same objectives.")
