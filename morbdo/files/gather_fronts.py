"""Gathering fronts from results and tables, and measuring them on one scale."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.files.disk import PathLike, as_path
from morbdo.files.match_headers import Wanted, same_unit
from morbdo.files.read_table import read_table
from morbdo.files.result_file import is_result, load
from morbdo.files.write_table import front_headers
from morbdo.optimize.pareto import extent, hypervolume
from morbdo.results.choice import places, signs
from morbdo.results.comparison import Comparison, best_values
from morbdo.results.result import Result
from morbdo.results.sweep import Sweep


@dataclass(frozen=True)
class _Contender:
    source: str
    beta: float
    F: Floats
    binding: tuple[str, ...] | None = None
    survivors: float = math.nan


def compare(
    sources: Sequence[Result | PathLike],
    objectives: Sequence[str] | None = None,
    maximize: Sequence[str] | None = None,
) -> Comparison:
    """Set every front in `sources` against the first.

    Parameters
    ----------
    sources
        Results, and paths of result files or of tables.
    objectives
        Those to compare; by default all of the first result. Needed where there are only tables.
    maximize
        Which of them are maximised, where there are only tables.
    """
    opened = [_open(source, place) for place, source in enumerate(sources, 1)]
    model = next((result._fronts()[0] for _, result in opened if result is not None), None)
    if model is not None:
        if maximize:
            raise ProblemError("A saved result says which objectives are maximised, so leave out --maximize.")
        chosen = places(objectives, model.objectives, "objective")
        names, maximized = (
            tuple(model.objectives[i] for i in chosen),
            tuple(model.maximized[i] for i in chosen),
        )
        headers = front_headers(model.variables, model.objectives)[len(model.variables) :]
        wanted = [
            Wanted(name, model.units.get(name), headers[i]) for name, i in zip(names, chosen, strict=True)
        ]
    elif objectives:
        names, wanted = tuple(objectives), [Wanted(name) for name in objectives]
        highest = places(maximize, names, "objective") if maximize else []
        maximized = tuple(place in highest for place in range(len(names)))
    else:
        raise ProblemError(
            "A table does not say which of its columns are objectives. Name them with --objectives, or add "
            "the result.json of a run."
        )
    if len(set(names)) < len(names):
        raise ProblemError(f"Name each objective once, not {', '.join(names)}.")

    contenders: list[_Contender] = []
    for label, result in opened:
        if result is None:
            parts = read_table(label, wanted).items()
            contenders += [_Contender(label, math.nan if beta is None else beta, F) for beta, (F, _) in parts]
        else:
            contenders += _from_result(label, result, wanted, maximized)
    return _measure(contenders, names, maximized, {w.name: w.unit for w in wanted if w.unit})


def _open(source: Result | PathLike, place: int) -> tuple[str, Result | None]:
    """A label, and the result unless the source is a table."""
    if isinstance(source, Result):
        return f"{type(source).__name__.lower()} {place}", source
    path = as_path(source)
    return str(path), load(path) if is_result(path) else None


def _from_result(
    label: str, result: Result, wanted: list[Wanted], maximized: tuple[bool, ...]
) -> Iterator[_Contender]:
    fronts = result._fronts()
    first = fronts[0]
    senses = dict(zip(first.objectives, first.maximized, strict=True))
    for column, sense in zip(wanted, maximized, strict=True):
        name, unit = column.name, first.units.get(column.name)
        if name not in senses:
            fault = f"has no objective {name!r}, only {', '.join(senses)}"
        elif senses[name] != sense:
            fault = f"{'maximises' if senses[name] else 'minimises'} {name!r}, unlike the first result"
        elif unit and column.unit and not same_unit(unit, column.unit):
            fault = f"gives {name!r} in {unit}, and the first result in {column.unit}"
        else:
            continue
        raise ProblemError(f"{label} {fault}. Compare results that have the same objectives.")
    order = [first.objectives.index(column.name) for column in wanted]
    for front in fronts:
        binding = tuple(name for i, name in enumerate(front.constraints) if front.binding[:, i].any())
        survivors = result.survivors[front.beta] if isinstance(result, Sweep) else math.nan
        yield _Contender(label, front.beta, front.F[:, order], binding if len(front) else None, survivors)


def _measure(
    contenders: list[_Contender],
    names: tuple[str, ...],
    maximized: tuple[bool, ...],
    units: Mapping[str, str],
) -> Comparison:
    minimised = [contender.F * signs(maximized) for contender in contenders]
    together, kept = np.vstack(minimised), np.full(len(contenders), np.nan)
    if len(minimised[0]) and len(names) > 1:
        size = np.abs(together).max(axis=0)
        span = extent(together, np.where(size > 0, size, 1.0))
        volumes = np.array([hypervolume((Z - together.min(axis=0)) / span) for Z in minimised])
        kept = volumes / volumes[0] if volumes[0] else kept
    best, price = best_values([contender.F for contender in contenders], maximized)
    return Comparison(
        sources=tuple(contender.source for contender in contenders),
        beta=np.array([contender.beta for contender in contenders]),
        objectives=names,
        maximized=maximized,
        units=dict(units),
        designs=np.array([len(contender.F) for contender in contenders]),
        hypervolume=kept,
        best=best,
        price=price,
        binding=tuple(contender.binding for contender in contenders),
        survivors=np.array([contender.survivors for contender in contenders], dtype=float),
    )
