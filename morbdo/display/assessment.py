"""An assessment as a table."""

import numpy as np

from morbdo.arrays import Ints
from morbdo.display import text
from morbdo.display.designs import row_column, turned, value_columns
from morbdo.display.table import Column, Table
from morbdo.results.assessment import AssessmentData
from morbdo.results.elements import grouped

_ACROSS = 6  # designs or values side by side; more read better down the page


def assessment_table(assessment: AssessmentData) -> Table:
    """A row a design, or for few designs a row a value. A long array shows its worst element."""
    a = assessment
    columns = value_columns(a.variables, a.X, a.units, a.labels)
    columns += [_constraint_column(a, name, places) for name, places in grouped(a.constraints).items()]
    if a.system and a.beta_system is not None:
        columns.append(Column("system β", [f"{beta:.2f}" for beta in a.beta_system]))
    columns.append(
        Column("verdict", ["meets" if meets else "misses" for meets in a.meets], True, follows=True)
    )
    down = 0 < len(a) <= _ACROSS < len(columns)
    columns = (
        turned(columns, "", [f"row {row}" for row in range(len(a))])
        if down
        else [row_column(np.arange(len(a))), *columns]
    )
    notes = ["g: the constraint's worst value at its target; to first order it is safe at or below zero."]
    notes += ["?: the search did not converge."] * (not a.converged.all())
    return Table(f"Assessment {assessment_summary(a)}", columns, [*notes, *a.notes])


def _constraint_column(a: AssessmentData, name: str, places: Ints) -> Column:
    G, sure = a.G[:, places], np.ravel(a.converged[:, places].all(axis=1))
    cells = [text.number(g.max(), 4) + "?" * (not settled) for g, settled in zip(G, sure, strict=True)]
    if len(places) == 1:
        return Column(f"g {name}", cells)
    worst = [f"{cell} at [{g.argmax()}]" for cell, g in zip(cells, G, strict=True)]
    return Column(f"g {name}, worst of {len(places):,}", worst)


def assessment_summary(assessment: AssessmentData) -> str:
    """``at β = 3: met by 1 of 2 designs``."""
    share = f"{assessment.meets.sum():,} of {text.counted(len(assessment), 'design')}"
    return f"{'as a system ' * assessment.system}at {text.targets(assessment.targets)}: met by {share}"
