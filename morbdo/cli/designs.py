"""The designs that ``verify`` and ``sensitivity`` are given, from a result or a table."""

from pathlib import Path

import numpy as np

from morbdo.api.designs import Designs, read_designs
from morbdo.arrays import Floats
from morbdo.errors import InfeasibleError
from morbdo.notes import warn
from morbdo.problem.design import Design
from morbdo.problem.problem import ReliabilityProblem
from morbdo.reliability.indices import DEFAULT_BETA

_SLACK = 1e-6  # of a variable's range: what is lost when a value is rounded to be written down


def by_target(
    path: Path, problem: ReliabilityProblem, target: float | None, encoding: str | None = None
) -> dict[float, Designs]:
    """Target → designs. Deterministic designs among reliable ones are left out, unless a target is given."""
    designs = read_designs(problem, path, target is None, encoding)
    only_deterministic = len(designs.fronts) > 1 and target is None and not designs.betas.any()
    if not len(designs) or only_deterministic:
        raise InfeasibleError(f"{path} has no designs that meet a target. {designs.fronts[-1].message}")
    for (name, design), values in zip(problem.space.designs.items(), designs.X.T, strict=True):
        for oddity in _oddities(design, values):
            warn(f"{path} has {name} = {oddity}")
    if target is not None:
        return {target: designs.take(np.ones(len(designs), dtype=bool))}  # without the fronts that are empty
    groups = designs.by_target(DEFAULT_BETA)
    return {beta: group for beta, group in groups.items() if beta} or groups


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
