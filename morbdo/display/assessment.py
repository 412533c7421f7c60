"""An assessment as a table."""

from morbdo.display import text
from morbdo.display.table import Column, Table, design_columns
from morbdo.results.assessment import AssessmentData


def assessment_table(assessment: AssessmentData) -> Table:
    """A row a design."""
    columns = design_columns(assessment.variables, assessment.X, {})
    for name, values, settled in zip(
        assessment.constraints, assessment.G.T, assessment.converged.T, strict=True
    ):
        cells = [text.number(g, 4) + "?" * (not sure) for g, sure in zip(values, settled, strict=True)]
        columns.append(Column(f"g {name}", cells))
    columns.append(
        Column("verdict", ["meets" if meets else "misses" for meets in assessment.meets], words=True)
    )
    notes = ["g: the constraint's worst value at its target; to first order it is safe at or below zero."]
    notes += ["?: the search did not converge."] * (not assessment.converged.all())
    return Table(f"Assessment {assessment_summary(assessment)}", columns, [*notes, *assessment.notes])


def assessment_summary(assessment: AssessmentData) -> str:
    """``at β = 3: met by 1 of 2 designs``."""
    share = f"{assessment.meets.sum():,} of {text.counted(len(assessment), 'design')}"
    return f"at {text.targets(assessment.targets)}: met by {share}"
