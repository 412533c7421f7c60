"""The designs that ``verify`` is given, from a result or a table."""

import warnings
from pathlib import Path

import numpy as np

import morbdo
from morbdo.api.designs import as_designs
from morbdo.api.solve import DEFAULT_BETA
from morbdo.arrays import Floats
from morbdo.errors import InfeasibleError, MorbdoWarning, ProblemError
from morbdo.files.front_tables import read_designs
from morbdo.files.result_file import is_result
from morbdo.model.design import Design
from morbdo.model.problem import ReliabilityProblem
from morbdo.tables.read import Rows


def by_target(
    path: Path, problem: ReliabilityProblem, target: float | None, encoding: str | None = None
) -> dict[float, Rows]:
    """Target → designs. Deterministic designs among reliable ones are left out, unless a target is given."""
    if is_result(path):
        result = morbdo.load(path)
        fronts = result.fronts if isinstance(result, morbdo.Sweep) else (result,)
        if missing := [name for name in problem.space.design_names if name not in fronts[0].variables]:
            raise ProblemError(
                f"{path} has no design variable {missing[0]!r}. Give the problem that it was made from."
            )
        groups = {front.beta: Rows(as_designs(problem, front)) for front in fronts if len(front)}
        if not groups or (list(groups) == [0] and len(fronts) > 1 and target is None):
            raise InfeasibleError(f"{path} has no designs that meet a target. {fronts[-1].message}")
    else:
        found = read_designs(path, problem, target is None, encoding)
        groups = {DEFAULT_BETA if beta is None else beta: rows for beta, rows in found.items()}

    X = np.vstack([rows.values for rows in groups.values()])
    for (name, design), values in zip(problem.space.designs.items(), X.T, strict=True):
        for oddity in _oddities(design, values):
            warnings.warn(f"{path} has {name} = {oddity}", MorbdoWarning, stacklevel=1)
    if target is not None:
        return {target: Rows(X, tuple(name for rows in groups.values() for name in rows.names))}
    return {beta: rows for beta, rows in groups.items() if beta} or groups


def _oddities(design: Design, values: Floats) -> list[str]:
    """The first value outside a variable's bounds, and the first within them that it cannot take."""
    slack, allowed = 1e-6 * (design.upper - design.lower), design.snap(values)
    outside = (values < design.lower - slack) | (values > design.upper + slack)
    between = ~outside & (np.abs(allowed - values) > slack)
    found = [
        f"{value:g}, outside its bounds of {design.lower:g} to {design.upper:g}. Check its unit and its "
        "decimal mark."
        for value in values[outside][:1]
    ]
    for row in np.flatnonzero(between)[:1]:
        kind = "a whole number" if design.integer else "among its choices"
        more = f" ({between.sum():,} designs have such a value)" * bool(between.sum() > 1)
        found.append(
            f"{values[row]:.8g}, which is not {kind}{more}; the nearest is {allowed[row]:.8g}. It is "
            "verified as given."
        )
    return found
