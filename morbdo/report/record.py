"""The tables of a report: the price of each target, the problem as stated, the cost and the settings."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from morbdo.display import text
from morbdo.display.claims import odds, verdict_words
from morbdo.display.fronts import KEPT, KEPT_NOTE, share
from morbdo.display.table import Column, Table
from morbdo.report.overview import Overview
from morbdo.results.choice import signs
from morbdo.results.elements import unit_of, whole_names
from morbdo.results.fronts import Front, some_targets
from morbdo.results.surrogate import beta_words
from morbdo.text import counted

_FUNCTIONS = 12  # in the table of costs; the rest are summed
_STOPS = {
    "max_calls": "Stopped at the cap on runs",
    "max_time": "Stopped at the cap on time",
    "interrupt": "Interrupted",
    "runs_needed": "Unconfirmed, and waiting for runs",
}
_ROLES = {
    "design": "Design variables",
    "random": "Random parameters",
    "correlation": "Correlations",
    "constant": "Constants",
    "quantity": "Quantities",
    "objective": "Objectives",
    "constraint": "Constraints",
    "equality": "Equalities",
}


def price_table(overview: Overview) -> Table:
    """A row a front."""
    c, fronts = overview.comparison, [front for _, front in overview.fronts]
    columns = [Column("result", c.sources, words=True)] if overview.several else []
    columns += [
        Column("target", [target_name(front) for front in fronts], words=True),
        Column("may fail", [odds(beta) if beta else "no limit" for beta in c.beta], words=True),
    ]
    notes = []
    for name, values, changes in zip(c.objectives, c.best.T, (c.price * signs(c.maximized)).T, strict=True):
        columns.append(Column(text.with_unit(f"best {name}", c.units.get(name)), [*map(text.number, values)]))
        if len(c) > 1:
            columns.append(Column("price", ["", *map(text.change, changes[1:])], follows=True))
    if len(c.objectives) > 1 or not c.designs.all():
        counts = [
            (f"{len(front):,}" if len(front) else "none") + (", cut short" if front.stopped else "")
            for front in fronts
        ]
        columns.append(Column("designs", counts))
    if not c.beta.all():
        notes.append("β = 0 makes no allowance for scatter.")
    if len(c) > 1:
        notes.append("Price: the change in that best value from the first row.")
    if len(c) > 1 and len(c.objectives) > 1:
        columns.append(Column(KEPT, [*map(share, c.hypervolume)]))
        notes.append(f"{KEPT.capitalize()}: {KEPT_NOTE}")
    if any(c.binding):
        limits = [text.listed(c.binding_words(row)) or text.MISSING for row in range(len(c))]
        columns.append(Column("limited by", limits, words=True))
    if any(verdicts := [verdict_words(front) for front in fronts]):
        columns.append(Column(overview.sampling, verdicts, words=True))
    return Table("What each level of reliability costs", columns, notes)


def target_name(front: Front) -> str:
    """``β = 3``, and whether that is for the system or is unconfirmed."""
    marks = {"system": front.system and front.beta, "unconfirmed": front.unconfirmed and len(front)}
    return ", ".join([f"β = {front.beta:.4g}", *(mark for mark, applies in marks.items() if applies)])


def survival(overview: Overview) -> list[str]:
    """How the designs that ignore scatter fare at the highest target."""
    row = max(
        range(len(overview.fronts)),
        key=lambda row: (bool(len(overview.fronts[row][1])), overview.fronts[row][1].beta),
    )
    total, safe, beta = (
        overview.deterministic_designs(row),
        overview.comparison.survivors[row],
        overview.comparison.beta[row],
    )
    if not (total and beta and np.isfinite(safe)):
        return []
    if total == 1:
        return [f"The design that ignores scatter {'meets' if safe else 'does not meet'} β = {beta:.4g}."]
    return [f"Of the {total:,} designs that ignore scatter, {safe:,.0f} would meet β = {beta:.4g}."]


def problem_tables(front: Front) -> list[Table]:
    """A table for each kind of name, as the problem stated it. An older result has only the names."""
    entries = [(stated.role, stated.name, stated.size, stated.text) for stated in front.description]
    entries = entries or _names_alone(front)
    tables = []
    for role, title in _ROLES.items():
        if own := [entry[1:] for entry in entries if entry[0] == role]:
            names = [
                name if size is None else f"{name} ({counted(size, 'element')})" for name, size, _ in own
            ]
            units = [unit_of(name if size is None else f"{name}[0]", front.units) for name, size, _ in own]
            columns = {"name": names, "as stated": [words for _, _, words in own], "unit": units}
            filled = [Column(header, cells, words=True) for header, cells in columns.items() if any(cells)]
            notes = _catalogue_files(front) if role == "design" else []
            tables.append(Table(title, filled, notes).reworded(front.shown))
    return tables


def _catalogue_files(front: Front) -> list[str]:
    return [f"{name} was read from {own.file}." for name, own in front.catalogues.items() if own.file]


def _names_alone(front: Front) -> list[tuple[str, str, int | None, str]]:
    aims = zip(front.objectives, front.maximized, strict=True)
    return [
        *(("design", name, size, "") for name, size in whole_names(front.variables)),
        *(("objective", name, None, "maximise" if maximized else "minimise") for name, maximized in aims),
        *(("constraint", name, size, "") for name, size in whole_names(front.constraints)),
    ]


def cost_table(fronts: Sequence[Front]) -> Table:
    """A row a function."""
    checks = {id(v): v for front in fronts for v in front.verifications}.values()
    counts = {
        "to optimise": sum((Counter(front.calls) for front in fronts), Counter[str]()),
        "gave no value": sum((Counter(front.failures) for front in fronts), Counter[str]()),
        "to verify": sum((Counter(verification.calls) for verification in checks), Counter[str]()),
    }
    names = list(dict.fromkeys(name for front in fronts for name in front.calls))
    groups = {name: [name] for name in names[:_FUNCTIONS]}
    if rest := names[_FUNCTIONS:]:
        groups[counted(len(rest), "other function")] = rest
    columns = [
        Column(header, [f"{sum(calls[name] for name in group):,}" for group in groups.values()])
        for place, (header, calls) in enumerate(counts.items())
        if calls or not place
    ]
    cycles, rounds = sum(len(front.history) for front in fronts), sum(front.rounds for front in fronts)
    note = f"{counted(cycles, 'cycle')} of optimisation and assessment"
    if rounds:
        note += f", and {counted(rounds, 'round')} of runs that could go side by side"
    return Table(
        "Evaluations",
        [Column("function", list(groups), words=True), *columns],
        [f"{note}.", *_endings(fronts)],
    )


def _endings(fronts: Sequence[Front]) -> list[str]:
    """Which fronts were stopped, and by what, and which others did not converge."""
    groups: dict[str, list[float]] = {}
    for front in fronts:
        if front.stopped or (len(front) and not front.converged):
            groups.setdefault(_STOPS.get(front.stopped, "Did not converge"), []).append(front.beta)
    return [f"{words}: β = {some_targets(betas)}." for words, betas in groups.items()] or (
        ["All converged."] if any(map(len, fronts)) else []
    )


def evidence_tables(fronts: Sequence[Front]) -> list[Table]:
    """How well a surrogate predicted its last runs, for each front that was found on one."""
    found = {front.beta: front.surrogate for front in fronts if front.surrogate is not None}
    columns = [
        Column("target", [f"β = {beta:.4g}" for beta in found], words=True),
        Column("true runs so far", [f"{len(e.runs):,}" for e in found.values()]),
        Column(
            "largest error", [beta_words(e.error) if e.error >= 0 else text.MISSING for e in found.values()]
        ),
        Column("tolerance", [f"{e.tolerance:g}" for e in found.values()]),
        Column("held back by", [f"{e.held_back:.2g}" for e in found.values()]),
        Column("confirmed", ["yes" if e.confirmed else "no" for e in found.values()], words=True),
    ]
    note = "All in β. The error is that of the last true runs, which were predicted before they were made."
    shared = "The true runs include those made for a sweep's earlier fronts, which count with those."
    return [Table("The surrogate's evidence", columns, [note, shared])] if found else []


def settings_table(front: Front) -> Table:
    """The options of the run, and the versions of the software."""

    def shown(value: object) -> str:
        return {True: "yes", False: "no"}[value] if isinstance(value, bool) else str(value)

    settings = {name: shown(value) for name, value in front.settings.items() if value is not None}
    settings |= {f"version of {name}": version for name, version in front.versions.items()}
    columns = [
        Column("setting", list(settings), words=True),
        Column("value", [*settings.values()], words=True),
    ]
    return Table("Settings", columns)
