"""Fronts from results, result files and tables, gathered for a comparison."""

import math
from collections.abc import Mapping, Sequence
from pathlib import PurePath

from morbdo.disk import PathLike, as_path
from morbdo.errors import ProblemError
from morbdo.files.front_tables import read_by_target
from morbdo.files.result_file import RESULT_NAME, is_result, read_result
from morbdo.results.choice import places
from morbdo.results.comparison import ComparedFront, ComparisonData, compared, measure
from morbdo.results.front import FrontData, front_headers
from morbdo.results.sweep import ResultData, SweepData, fronts_of
from morbdo.tables.match_headers import Wanted, same_unit


def compare(
    sources: Sequence[ResultData | PathLike],
    objectives: Sequence[str] | None = None,
    maximize: Sequence[str] | None = None,
    encoding: str | None = None,
) -> ComparisonData:
    """Set every front in `sources` against the first.

    Parameters
    ----------
    sources
        Results, and paths of result files or of tables.
    objectives
        Those to compare; by default all of the first result. Needed where there are only tables.
    maximize
        Which of them are maximised, where there are only tables.
    encoding
        That of the CSV files, if it is not to be detected.
    """
    opened = [_open(source, place) for place, source in enumerate(sources, 1)]
    first = next((fronts_of(result)[0] for _, result in opened if result is not None), None)
    wanted, maximized = (
        _as_named(objectives, maximize) if first is None else _as_in(first, objectives, maximize)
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
    return measure(fronts, names, maximized, {w.name: w.unit for w in wanted if w.unit})


def _open(source: ResultData | PathLike, place: int) -> tuple[str, ResultData | None]:
    """A label, and the result unless the source is a table."""
    if isinstance(source, FrontData | SweepData):
        return f"{'sweep' if isinstance(source, SweepData) else 'front'} {place}", source
    path = as_path(source)
    return str(path), read_result(path) if is_result(path) else None


def _as_in(
    front: FrontData, objectives: Sequence[str] | None, maximize: Sequence[str] | None
) -> tuple[list[Wanted], tuple[bool, ...]]:
    """The objectives' columns, and whether each is maximised, as a result states them."""
    if maximize:
        raise ProblemError("A saved result says which objectives are maximised, so leave out --maximize.")
    chosen = places(objectives, front.objectives, "objective")
    headers = front_headers(front.variables, front.objectives)[len(front.variables) :]
    wanted = [Wanted(front.objectives[i], front.units.get(front.objectives[i]), headers[i]) for i in chosen]
    return wanted, tuple(front.maximized[i] for i in chosen)


def _as_named(
    objectives: Sequence[str] | None, maximize: Sequence[str] | None
) -> tuple[list[Wanted], tuple[bool, ...]]:
    """The same where there are only tables."""
    if not objectives:
        raise ProblemError(
            "A table does not say which of its columns are objectives. Name them with --objectives, or add "
            "the result.json of a run."
        )
    highest = places(maximize, tuple(objectives), "objective") if maximize else []
    return [Wanted(name) for name in objectives], tuple(i in highest for i in range(len(objectives)))


def read_results(paths: Sequence[PathLike]) -> dict[str, ResultData]:
    """Name → result. The name is as much of the path, from its end, as tells the files apart."""
    files = [as_path(path).resolve() for path in paths]
    opened = {
        (file.parent if file.name == RESULT_NAME else file).parts: read_result(path)
        for file, path in zip(files, paths, strict=True)
    }
    for depth in range(1, 1 + max(map(len, opened))):
        names = [str(PurePath(*parts[-depth:])).removesuffix(".json") for parts in opened]
        if len(set(names)) == len(names):
            return dict(zip(names, opened.values(), strict=True))
    return {str(PurePath(*parts)): result for parts, result in opened.items()}


def check_same_objectives(results: Mapping[str, ResultData]) -> None:
    """Refuse results that cannot be shown together."""
    wanted, maximized = _as_in(fronts_of(next(iter(results.values())))[0], None, None)
    for name, result in results.items():
        _check_objectives(name, fronts_of(result)[0], wanted, maximized)


def _check_objectives(
    label: str, front: FrontData, wanted: Sequence[Wanted], maximized: Sequence[bool]
) -> None:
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
