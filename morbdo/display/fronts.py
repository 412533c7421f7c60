"""Fronts and sweeps as tables, and in a line."""

from itertools import compress

import numpy as np

from morbdo import checks
from morbdo.display import text
from morbdo.display.table import Column, Table, design_columns
from morbdo.results.front import FrontData
from morbdo.results.sweep import SweepData

_LISTED = 8  # fronts in a line


def front_table(front: FrontData) -> Table:
    """A row a design."""
    columns = design_columns(
        (*front.variables, *front.objectives), np.hstack([front.X, front.F]), front.units
    )
    if front.constraints:
        binding = [", ".join(compress(front.constraints, row)) for row in front.binding]
        columns.append(Column("binding", binding, words=True))
    title = f"Front for β = {front.beta:g}: {text.counted(len(front), 'design')}"
    return Table(title, columns, front.remarks)


def front_line(front: FrontData) -> str:
    """Its size and the range of each objective."""
    parts = [text.counted(len(front), "design")]
    if len(front) == 1:
        parts.append(checks.listing(front.variables, front.X[0], 5))
    for name, values in zip(front.objectives, front.F.T, strict=True) if len(front) else ():
        ends = dict.fromkeys(map(text.number, (values.min(), values.max())))
        parts.append(f"{name} {' to '.join(ends)} {front.units.get(name, '')}".rstrip())
    return f"<Front β = {front.beta:g}: {'; '.join([*parts, *filter(None, [front.message])])}>"


def sweep_line(sweep: SweepData[FrontData]) -> str:
    """Its targets and their numbers of designs."""
    sizes = [f"{front.beta:g} ({len(front):,})" for front in sweep.fronts]
    shown = sizes if len(sizes) <= _LISTED else [*sizes[:4], "…", *sizes[-2:]]
    return f"<Sweep of {', '.join(sweep.fronts[0].objectives)}; β (designs): {', '.join(shown)}>"
