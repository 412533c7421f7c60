"""The designs that ``verify`` is given, from a result or a table."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

import morbdo
from morbdo.api.designs import as_designs
from morbdo.arrays import Floats
from morbdo.errors import InfeasibleError, ProblemError
from morbdo.files.result_file import is_result
from morbdo.files.sources import read_designs
from morbdo.notes import warn
from morbdo.problem.design import Design
from morbdo.problem.problem import ReliabilityProblem
from morbdo.reliability.indices import DEFAULT_BETA
from morbdo.results.fronts import Front, fronts_of
from morbdo.tables.read import Rows, join

_SLACK = 1e-6  # of a variable's range: what is lost when a value is rounded to be written down


def by_target(
    path: Path, problem: ReliabilityProblem, target: float | None, encoding: str | None = None
) -> Mapping[float, Rows | Front]:
    """Target → designs. Deterministic designs among reliable ones are left out, unless a target is given.

    Those of a result stay a `Front` where they can, which knows their rows and how they were found.
    """
    given: Mapping[float, Rows | Front]
    if is_result(path):
        given = _fronts(path, problem, target)
    else:
        found = read_designs(path, problem, target is None, encoding)
        given = {DEFAULT_BETA if beta is None else beta: rows for beta, rows in found.items()}
    together = join([g if isinstance(g, Rows) else Rows(as_designs(problem, g)) for g in given.values()])
    for (name, design), values in zip(problem.space.designs.items(), together.values.T, strict=True):
        for oddity in _oddities(design, values):
            warn(f"{path} has {name} = {oddity}")
    if target is not None:
        first, *others = given.values()
        return {target: together} if others else {target: first}
    return {beta: designs for beta, designs in given.items() if beta} or given


def _fronts(path: Path, problem: ReliabilityProblem, target: float | None) -> dict[float, Front]:
    fronts: tuple[Front, ...] = fronts_of(morbdo.load(path))
    if missing := [name for name in problem.space.design_names if name not in fronts[0].variables]:
        raise ProblemError(
            f"{path} has no design variable {missing[0]!r}. Give the problem that it was made from."
        )
    filled = {front.beta: front for front in fronts if len(front)}
    if not filled or (list(filled) == [0] and len(fronts) > 1 and target is None):
        raise InfeasibleError(f"{path} has no designs that meet a target. {fronts[-1].message}")
    return filled


def _oddities(design: Design, values: Floats) -> list[str]:
    """The first value outside a variable's bounds, and the first within them that it cannot take."""
    slack, allowed = _SLACK * (design.upper - design.lower), design.snap(values)
    outside = (values < design.lower - slack) | (values > design.upper + slack)
    between = ~outside & (np.abs(allowed - values) > slack)
    found = [
        f"{value:g}, outside its bounds of {design.lower:g} to {design.upper:g}. Check its unit and its "
        "decimal mark."
        for value in values[outside][:1]
    ]
    for row in np.flatnonzero(between)[:1]:
        kind = "a whole number" if design.integer else "among its choices"
        more = f" ({between.sum():,} designs have such a value)" if between.sum() > 1 else ""
        found.append(
            f"{values[row]:.8g}, which is not {kind}{more}; the nearest is {allowed[row]:.8g}. It is "
            "verified as given."
        )
    return found
