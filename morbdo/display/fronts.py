"""Fronts and sweeps as tables, and in a line."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from morbdo.display import text
from morbdo.display.designs import row_column, turned, value_columns
from morbdo.display.table import Column, Table
from morbdo.results.elements import grouped, those_binding, unit_of
from morbdo.results.front import FrontData
from morbdo.results.sweep import SweepData

_LISTED = 8  # fronts in a line
_ACROSS = 6  # values of one design in a row; more read better down the page
_WRITTEN_OUT = 100  # elements of an array, for one design: about ten lines
_SYSTEM_GAP = 0.1  # in β, which at β = 3 is 1.4 times the probability: a smaller gap is not worth a remark


def front_table(front: FrontData) -> Table:
    """A row a design; or for one design with many values, a row a value."""
    columns = [
        *value_columns(front.variables, front.X, front.units, front.labels),
        *value_columns(front.objectives, front.F, front.units, {}),
    ]
    title = f"Front for β = {front.beta:g}: {text.counted(len(front), 'design')}"
    binding = [text.listed(those_binding(front.constraints, row)) for row in front.binding]
    notes = [*_in_full(front), *front.remarks, *findings([front])]
    if len(front) == 1 and len(columns) > _ACROSS:
        down = turned(columns, "", [f"row {front.rows[0]}"])
        return Table(title, down, [f"binding: {binding[0] or 'none'}"] * bool(front.constraints) + notes)
    columns += [Column("binding", binding, words=True)] * bool(front.constraints)
    return Table(title, [row_column(front.rows), *columns], notes)


def _in_full(front: FrontData) -> list[str]:
    """The elements of one design's long arrays, which its table gives only by their range."""
    lines = []
    for name, places in grouped(front.variables).items() if len(front) == 1 else ():
        if 1 < len(places) <= _WRITTEN_OUT:
            columns = [value_columns([front.variables[i]], front.X[:, [i]], {}, front.labels) for i in places]
            lines.append(f"{name}: {'; '.join(column.cells[0] for (column,) in columns)}")
    return lines


def optimum_table(fronts: Sequence[FrontData]) -> Table:
    """The best design for each target. Of targets and variables, the more numerous run down."""
    filled = [front for front in fronts if len(front)]
    first, X = filled[0], np.vstack([front.best().X for front in filled])
    columns = value_columns(first.variables, X, first.units, first.labels, 6)
    betas = [f"{front.beta:g}" for front in filled]
    notes = [f"At β = {betas[-1]}, {line}" for line in _in_full(filled[-1])]
    if len(columns) > len(filled):
        return Table("The best design", turned(columns, "variable", [f"β = {b}" for b in betas]), notes)
    return Table("The best design", [Column("β", betas), *columns], notes)


def findings(fronts: Sequence[FrontData]) -> list[str]:
    """What a reader should know that is no warning."""
    evidence = [front.surrogate.summary for front in fronts if front.surrogate is not None]
    return [remark for remark in (*evidence[-1:], system_remark(fronts)) if remark]


def system_remark(fronts: Sequence[FrontData]) -> str:
    """Where the constraints together fall well short of the target that each meets, by how much."""
    for front in reversed(fronts):
        if front.beta and front.beta_system is not None and not front.settings.get("system"):
            least = float(np.nanmin(front.beta_system, initial=np.inf))
            if least < front.beta - _SYSTEM_GAP:
                times = special.ndtr(-least) / special.ndtr(-front.beta)
                return (
                    f"Each constraint meets β = {front.beta:g} by itself. As a system they reach "
                    f"{'as little as ' * (len(front) > 1)}β = {least:.2f}: one or another fails "
                    f"{times:,.1f} times as often. system=True (--system) puts the target on the whole."
                )
    return ""


def front_line(front: FrontData) -> str:
    """Its size and the range of each objective."""
    parts = [text.counted(len(front), "design")]
    if len(front) == 1:
        columns = value_columns(front.variables, front.X, {}, front.labels)
        values = (c.cells[0] if c.words else c.cells[0].replace(",", "") for c in columns)
        parts.append(text.listed([f"{c.header}={value}" for c, value in zip(columns, values, strict=True)]))
    for name, column in zip(front.objectives, front.F.T, strict=True) if len(front) else ():
        parts.append(f"{name} {text.span(column)} {unit_of(name, front.units)}".rstrip())
    return f"<Front β = {front.beta:g}: {'; '.join([*parts, *filter(None, [front.message])])}>"


def sweep_line(sweep: SweepData[FrontData]) -> str:
    """Its targets and their numbers of designs."""
    sizes = [f"{front.beta:g} ({len(front):,})" for front in sweep.fronts]
    shown = sizes if len(sizes) <= _LISTED else [*sizes[:4], "…", *sizes[-2:]]
    return f"<Sweep of {', '.join(sweep.fronts[0].objectives)}; β (designs): {', '.join(shown)}>"
