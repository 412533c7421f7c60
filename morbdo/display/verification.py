"""A verification as a table."""

import numpy as np

from morbdo.display import text
from morbdo.display.designs import row_column, value_columns
from morbdo.display.table import Column, Table
from morbdo.results.verification import VERDICTS, VerificationData

_SHOWN_VARIABLES = 2  # more would crowd the probabilities off the line
_STATISTICS_ROWS = 5  # with more designs than this, only each statistic's largest error is told


def verification_table(v: VerificationData) -> Table:
    """A row a design, with the constraint that decides its verdict."""
    columns, notes = [row_column(v.rows)], [v.rule]
    if v.names:
        columns.append(Column("name", v.names, words=True))
    elif len(v.variables) <= _SHOWN_VARIABLES and not v.system_target:
        columns += value_columns(v.variables, v.X, v.units, v.labels)
    if v.system_target:
        columns += _system_columns(v)
    elif v.constraints:
        roomy = len(columns) == 1 and len(v.constraints) > 1
        columns += _constraint_columns(v)
        columns += [Column("system pf", [*map(text.probability, v.pf_system)])] * roomy
        notes += ["system pf: the probability that one constraint or another fails."] * roomy
    columns.append(Column("verdict", v.verdicts, words=True, follows=True))
    notes += ["*: has no target, and is judged at the means."] * (not v.targets[v.governing].all())
    notes += [v.surrogate.summary] if v.surrogate is not None else []
    return Table(f"Verification {verification_summary(v)}", columns, [*notes, *_statistics(v), *v.notes])


def _worst(v: VerificationData) -> Column:
    names = [v.constraints[i] + "*" * (not v.targets[i]) for i in v.governing]
    return Column("worst constraint", names, words=True)


def _constraint_columns(v: VerificationData) -> list[Column]:
    at = np.arange(len(v)), v.governing
    return [
        _worst(v),
        Column("FORM β", [text.MISSING if np.isnan(beta) else f"{beta:.2f}" for beta in v.beta_form[at]]),
        Column("sampled pf", [*map(text.probability, v.pf[at])]),
        Column("95 % interval", [*map(text.interval, v.pf_low[at], v.pf_high[at])], follows=True),
    ]


def _system_columns(v: VerificationData) -> list[Column]:
    return [
        Column("system pf", [*map(text.probability, v.pf_system)]),
        Column("95 % interval", [*map(text.interval, v.pf_system_low, v.pf_system_high)], follows=True),
        _worst(v),
        Column("its pf", [*map(text.probability, v.pf[np.arange(len(v)), v.governing])], follows=True),
    ]


def _statistics(v: VerificationData) -> list[str]:
    """How far sampling bears out the objectives that are statistics."""
    stated, sampled, low, high = v.statistic_stated, v.statistic_sampled, v.statistic_low, v.statistic_high
    if stated is None or sampled is None or low is None or high is None:
        return []
    lines = []
    for i, name in enumerate(v.statistics):
        farthest = [int(np.nan_to_num(np.abs(stated - sampled))[:, i].argmax())] if len(v) else []
        for row in range(len(v)) if len(v) <= _STATISTICS_ROWS else farthest:
            lines.append(
                f"{text.titled(name, v.units)} in row {v.rows[row]}"
                f"{', where they differ most' * (len(v) > _STATISTICS_ROWS)}: "
                f"{text.number(stated[row, i], 4)} as optimised, "
                f"{text.number(sampled[row, i], 4)} as sampled "
                f"(95 % interval {text.number(low[row, i], 4)} to {text.number(high[row, i], 4)})."
            )
    return lines


def verification_summary(v: VerificationData) -> str:
    """``at β = 3 (pf 1.35e-03): meets 2, misses 1``."""
    verdicts, targets = v.verdicts, np.unique(v.pf_target[v.targets > 0])[::-1]
    counts = ", ".join(
        f"{verdict} {verdicts.count(verdict):,}" for verdict in VERDICTS if verdict in verdicts
    )
    chances = f" (pf {', '.join(map(text.probability, targets))})" * bool(len(targets))
    system = "as a system " * bool(v.system_target)
    return f"{system}at {text.targets(v.targets)}{chances}: {counts or 'no designs'}"
