"""Tables with a row a design or a run: assessments, verifications, and the columns that fronts share."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints
from morbdo.display import claims, text
from morbdo.display.table import Column, Table
from morbdo.results.assessment import Assessment
from morbdo.results.elements import grouped, labelled, unit_of
from morbdo.results.surrogate import Runs
from morbdo.results.verification import VERDICTS, Verdicts, Verification
from morbdo.text import counted

_ACROSS = 6  # designs or values side by side; more read better down the page
_SHOWN_VARIABLES = 2  # more would crowd the probabilities off the line
_STATISTICS_ROWS = 5  # with more designs than this, only each statistic's largest error is told
_RUN_COLUMNS = 24  # of a table of runs; the rest are only counted


def row_column(rows: Ints) -> Column:
    """The designs' row numbers."""
    return Column("row", [str(row) for row in rows])


def value_columns(
    names: Sequence[str],
    values: Floats,
    units: Mapping[str, str],
    labels: Mapping[str, Sequence[str]],
    digits: int = 5,
) -> list[Column]:
    """A column for each name, from `values` of shape (designs, names). A long array shows only its range."""
    columns = []
    for name, places in grouped(names).items():
        header, own = text.with_unit(name, unit_of(names[places[0]], units)), values[:, places]
        choices = labels.get(names[places[0]])
        if choices:
            cells = [_picks(row) for row in labelled(own, choices).tolist()]
        else:
            cells = [text.span(row, digits) for row in own]
        if len(places) > 1:
            header += f", {len(places):,} values"
        columns.append(Column(header, cells, words=bool(choices)))
    return columns


def _picks(labels: list[str]) -> str:
    """A pick from a catalogue; or of an array of picks, how many there are of each."""
    counts = [f"{count} × {label}" for label, count in Counter(labels).items()]
    return labels[0] if len(labels) == 1 else text.listed(counts)


def transposed(columns: Sequence[Column], first: str, headers: Sequence[str]) -> list[Column]:
    """The columns as rows. Their headers go in a column called `first`, and their rows get `headers`."""
    names = Column(first, [column.header for column in columns], words=True)
    return [names, *(Column(h, [column.cells[i] for column in columns]) for i, h in enumerate(headers))]


def assessment_table(assessment: Assessment) -> Table:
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
        transposed(columns, "", [f"row {row}" for row in range(len(a))])
        if down
        else [row_column(np.arange(len(a))), *columns]
    )
    notes = ["g: the constraint's worst value at its target; to first order it is safe at or below zero."]
    if in_beta := [name for name in grouped(a.constraints) if unit_of(name, a.units) == "β"]:
        notes.append(f"For {text.listed(in_beta)}, g is the target less the index.")
    if not a.converged.all():
        notes.append("?: the search did not converge.")
    return Table(f"Assessment {assessment_summary(a)}", columns, [*notes, *a.notes])


def _constraint_column(a: Assessment, name: str, places: Ints) -> Column:
    """The worst g of a constraint or of a long array, marked with ``?`` where a search did not converge."""
    G, converged = a.G[:, places], np.ravel(a.converged[:, places].all(axis=1))
    cells = [text.number(g.max(), 4) + ("" if ok else "?") for g, ok in zip(G, converged, strict=True)]
    if len(places) == 1:
        return Column(f"g {name}", cells)
    worst = [f"{cell} at {a.constraints[places[g.argmax()]]}" for cell, g in zip(cells, G, strict=True)]
    return Column(f"g {name}, worst of {len(places):,}", worst)


def assessment_summary(assessment: Assessment) -> str:
    """``at β = 3: met by 1 of 2 designs``."""
    share = f"{assessment.meets.sum():,} of {counted(len(assessment), 'design')}"
    system = "as a system " if assessment.system else ""
    return f"{system}at {text.targets(assessment.targets)}: met by {share}"


def verification_table(v: Verification) -> Table:
    """A row a design, with the constraint that decides its verdict; or a row for each of its targets."""
    beneath = [*([v.surrogate.summary] if v.surrogate is not None else []), *_statistics(v), *v.notes]
    title = f"Verification {verification_summary(v)}"
    if len(v.betas) > 1 or v.design_targets is not None or (v.system_target and v.targets[v.alone].any()):
        return _findings_table(v, title).noted(*beneath)
    columns, notes = [row_column(v.rows)], [v.rule]
    if v.names:
        columns.append(Column("name", v.names, words=True))
    elif len(v.variables) <= _SHOWN_VARIABLES and not v.system_target:
        columns += value_columns(v.variables, v.X, v.units, v.labels)
    if v.system_target:
        columns += _system_columns(v)
    elif v.constraints:
        has_space = len(columns) == 1
        columns += _constraint_columns(v)
        if has_space and len(v.constraints) > 1:
            columns.append(Column("system pf", [*map(text.probability, v.pf_system)]))
            notes.append("system pf: the probability that one constraint or another fails.")
    columns.append(Column("verdict", v.verdicts, words=True, follows=True))
    if not v.targets[v.governing].all():
        notes.append("*: has no target, and is judged at the means.")
    return Table(title, columns, [*notes, *beneath])


def _findings_table(v: Verification, title: str) -> Table:
    """Each probability beside its own target, and none that pools constraints with different ones."""
    lines = [(row, finding) for row in range(len(v)) for finding in v.findings(row)]
    rows, found = [row for row, _ in lines], [finding for _, finding in lines]
    columns, notes = [row_column(v.rows[rows])], [v.rule]
    if v.names:
        columns.append(Column("name", [v.names[row] for row in rows], words=True))
    elif len(v.variables) <= _SHOWN_VARIABLES:
        columns += value_columns(v.variables, v.X[rows], v.units, v.labels)
    columns += [
        Column("worst constraint", [each.name + ("" if each.beta else "*") for each in found], words=True),
        Column("target pf", [text.probability(each.pf_target) for each in found]),
        Column("sampled pf", [text.probability(each.pf) for each in found], follows=True),
        Column("95 % interval", [text.interval(each.low, each.high) for each in found], follows=True),
        Column("verdict", [each.verdict for each in found], words=True, follows=True),
    ]
    if len(lines) > len(v):
        notes.append("A design has a line for each of its targets, and its verdict is the worst of those.")
    if not all(each.beta for each in found):
        notes.append("*: has no target, and is judged at the means.")
    return Table(title, columns, notes)


def _worst(v: Verification) -> Column:
    names = [v.constraints[i] + ("" if v.targets[i] else "*") for i in v.governing]
    return Column("worst constraint", names, words=True)


def _constraint_columns(v: Verification) -> list[Column]:
    at = np.arange(len(v)), v.governing
    return [
        _worst(v),
        Column("FORM β", [text.MISSING if np.isnan(beta) else f"{beta:.2f}" for beta in v.beta_form[at]]),
        Column("sampled pf", [*map(text.probability, v.pf[at])]),
        Column("95 % interval", [*map(text.interval, v.pf_low[at], v.pf_high[at])], follows=True),
    ]


def _system_columns(v: Verification) -> list[Column]:
    return [
        Column("system pf", [*map(text.probability, v.pf_system)]),
        Column("95 % interval", [*map(text.interval, v.pf_system_low, v.pf_system_high)], follows=True),
        _worst(v),
        Column("its pf", [*map(text.probability, v.pf[np.arange(len(v)), v.governing])], follows=True),
    ]


def _statistics(v: Verification) -> list[str]:
    """Lines that set each `Quantile`, `Mean` or `Std` as it was optimised beside its sampled value."""
    stated, sampled, low, high = v.statistic_stated, v.statistic_sampled, v.statistic_low, v.statistic_high
    if stated is None or sampled is None or low is None or high is None:
        return []
    lines, many = [], len(v) > _STATISTICS_ROWS
    where = ", where they differ most" if many else ""
    for i, name in enumerate(v.statistics):
        differences = np.nan_to_num(np.abs(stated - sampled))[:, i]
        for row in [int(differences.argmax())] if many else range(len(v)):
            lines.append(
                f"{text.titled(name, v.units)} in row {v.rows[row]}{where}: "
                f"{text.number(stated[row, i], 4)} as optimised, "
                f"{text.number(sampled[row, i], 4)} as sampled "
                f"(95 % interval {text.number(low[row, i], 4)} to {text.number(high[row, i], 4)})."
            )
    return lines


def verification_summary(v: Verification) -> str:
    """``at β = 3 (pf 1.35e-03): meets 2, misses 1``."""
    verdicts, targets = v.verdicts, special.ndtr(-v.betas)
    counts = ", ".join(
        f"{verdict} {verdicts.count(verdict):,}" for verdict in VERDICTS if verdict in verdicts
    )
    chances = f" (pf {', '.join(map(text.probability, targets))})" if len(targets) else ""
    system = "as a system " if v.system_target and v.system_held_to.all() else ""
    return f"{system}at {text.targets(v.betas)}{chances}: {counts or 'no designs'}"


def verdicts_table(verdicts: Verdicts) -> Table:
    """A row a target, with the count of each verdict and the probability that is highest against it."""
    rows = verdicts.by_target()
    columns = [
        Column("β", [f"{row['beta']:g}" for row in rows]),
        *(Column(verdict, [f"{row[verdict]:,}" for row in rows]) for verdict in VERDICTS),
        Column("worst constraint", [row["constraint"] or text.MISSING for row in rows], words=True),
        Column("its highest pf", [text.probability(row["pf"]) for row in rows]),
        Column("target pf", [text.probability(row["pf_target"]) for row in rows]),
    ]
    title = f"Verification by {claims.sampling(verdicts.parts.values())}"
    return Table(title, columns, [next(iter(verdicts.parts.values())).rule])


def runs_table(runs: Runs) -> Table:
    """A surrogate's true runs, one a row."""
    shown = zip(runs.names[:_RUN_COLUMNS], runs.values.T, strict=False)
    columns = [Column(name, [text.number(value) for value in values]) for name, values in shown]
    more = len(runs.names) - len(columns)
    notes = [f"And {counted(more, 'more column')}: see to_frame() or save()."] if more else []
    numbers = Column("run", [str(row) for row in range(len(runs))])
    return Table(counted(len(runs), "true run"), [numbers, *columns], notes)


def runs_line(runs: Runs) -> str:
    """``<Runs: 24 of w, t, stress>``."""
    return f"<Runs: {len(runs):,} of {text.listed(runs.names)}>"
