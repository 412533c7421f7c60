"""A verification as a table."""

import numpy as np

from morbdo.display import text
from morbdo.display.table import Column, Table, design_columns
from morbdo.results.verification import VERDICTS, VerificationData

_SHOWN_VARIABLES = 2  # more would crowd the probabilities off the line


def verification_table(v: VerificationData) -> Table:
    """A row a design, with the constraint that decides its verdict."""
    shown = len(v.variables) * (len(v.variables) <= _SHOWN_VARIABLES and not v.names)
    columns = design_columns(v.variables[:shown], v.X[:, :shown], v.units)
    if v.names:
        columns.append(Column("name", v.names, words=True))
    notes = [v.rule]
    if v.constraints:
        at = np.arange(len(v)), v.governing
        names = [v.constraints[i] + "*" * (not v.targets[i]) for i in at[1]]
        intervals = zip(v.pf_low[at], v.pf_high[at], strict=True)
        columns += [
            Column("worst constraint", names, words=True),
            Column("FORM β", [f"{beta:.2f}" for beta in v.beta_form[at]]),
            Column("sampled pf", [text.probability(pf) for pf in v.pf[at]]),
            Column("95 % interval", [text.interval(low, high) for low, high in intervals]),
        ]
        if len(v.constraints) > 1 and not shown and not v.names:
            columns.append(Column("pf of any", [text.probability(pf) for pf in v.pf_system]))
        notes += ["*: has no target, and is judged at the means."] * (not v.targets[at[1]].all())
    columns.append(Column("verdict", v.verdicts, words=True))
    return Table(f"Verification {verification_summary(v)}", columns, [*notes, *v.notes])


def verification_summary(v: VerificationData) -> str:
    """``at β = 3 (pf 1.35e-03): meets 2, misses 1``."""
    verdicts, targets = v.verdicts, np.unique(v.pf_target[v.targets > 0])[::-1]
    counts = ", ".join(
        f"{verdict} {verdicts.count(verdict):,}" for verdict in VERDICTS if verdict in verdicts
    )
    chances = f" (pf {', '.join(map(text.probability, targets))})" * bool(len(targets))
    return f"at {text.targets(v.targets)}{chances}: {counts or 'no designs'}"
