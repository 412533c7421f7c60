"""Fronts, sweeps and comparisons of fronts as tables."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from morbdo.arrays import Floats
from morbdo.display import claims, text
from morbdo.display.designs import row_column, transposed, value_columns
from morbdo.display.table import Column, Table, fit_unbroken
from morbdo.results.choice import signs
from morbdo.results.comparison import Comparison
from morbdo.results.elements import grouped, those_binding, unit_of
from morbdo.results.fronts import Front, Sweep, some_targets
from morbdo.text import counted, shortened

KEPT = "trade-off kept"
KEPT_NOTE = "how much of the first row's trade-off is left, measured by its hypervolume."

_LISTED = 8  # fronts in a line
_ACROSS = 6  # values of one design in a row; more read better down the page
_WRITTEN_OUT = 100  # elements of an array, for one design: about ten lines
_SYSTEM_GAP = 0.1  # in β, which at β = 3 is 1.4 times the probability: a smaller gap is not worth a remark


def front_table(front: Front) -> Table:
    """A row a design; or for one design with many values, a row a value."""
    columns = [
        *value_columns(front.variables, front.X, front.units, front.labels),
        *_objective_columns(front),
        *value_columns([f"β of {name}" for name in front.events], _event_betas(front), {}, {}, 4),
    ]
    caveat = ", unconfirmed" if front.unconfirmed else ""
    title = f"Front for β = {front.beta:g}: {counted(len(front), 'design')}{caveat}"
    binding = [text.listed(those_binding(front.constraints, row)) for row in front.binding]
    notes = [*_array_lines(front), *front.remarks, *claimed([front]), *findings([front])]
    if len(front) == 1 and len(columns) > _ACROSS:
        down = transposed(columns, "", [f"row {front.rows[0]}"])
        if front.constraints:
            notes.insert(0, f"binding: {binding[0] or 'none'}")
        return Table(title, down, notes)
    if front.constraints:
        columns.append(Column("binding", binding, words=True))
    return Table(title, [row_column(front.rows), *columns], notes)


def _objective_columns(front: Front) -> list[Column]:
    return [
        Column(
            text.titled(name, front.units),
            [*map(text.probability if name in front.probabilities else text.number, F)],
        )
        for name, F in zip(front.objectives, front.F.T, strict=True)
    ]


def _event_betas(front: Front) -> Floats:
    return front.F[:, :0] if front.event_betas is None else front.event_betas


def event_lines(front: Front) -> list[str]:
    """For each system and each priced failure: its index, and which members make it likeliest."""
    if not len(front):
        return []
    lines = []
    for name, betas in front.event_indices.items():
        subject = (
            f"“{name}”, for the failure of any element," if f"{name}[0]" in front.constraints else f"“{name}”"
        )
        reached = (
            f"On the front for β = {front.beta:g}, the index of {subject} is {text.span(betas.round(3))}."
        )
        lines.append(f"{reached} {claims.likeliest(name, front.likeliest[name])}".rstrip())
    return lines


def _array_lines(front: Front) -> list[str]:
    """The elements of one design's long arrays, and those that bind, which its table only sums up."""
    if len(front) != 1:
        return []
    lines = []
    for name, places in grouped(front.variables).items():
        if 1 < len(places) <= _WRITTEN_OUT:
            columns = [value_columns([front.variables[i]], front.X[:, [i]], {}, front.labels) for i in places]
            cells = [column.cells[0] for (column,) in columns]
            if labels := front.element_labels.get(name):
                cells = [f"{label}: {cell}" for label, cell in zip(labels, cells, strict=True)]
            lines.append(f"{name}: {'; '.join(cells)}")
    for name, places in grouped(front.constraints, long=1).items():
        bound = np.flatnonzero(front.binding[0, places]).tolist()
        if 0 < len(bound) < len(places) and len(bound) <= _WRITTEN_OUT:
            labels = front.element_labels.get(name) or tuple(f"[{i}]" for i in range(len(places)))
            lines.append(f"{name} binds at: {'; '.join(labels[i] for i in bound)}")
    return lines


def optimum_table(fronts: Sequence[Front]) -> Table:
    """The best design for each target: a row a target, or a row a variable if those are more."""
    filled = [front for front in fronts if len(front)]
    first, X = filled[0], np.vstack([front.best().X for front in filled])
    columns = value_columns(first.variables, X, first.units, first.labels, 6)
    betas = [f"{front.beta:g}" for front in filled]
    notes = [f"At β = {betas[-1]}, {line}" for line in _array_lines(filled[-1])]
    if len(columns) > len(filled):
        columns = transposed(columns, "variable", [f"β = {beta}" for beta in betas])
    else:
        columns.insert(0, Column("β", betas))
    return Table("The best design", columns, notes).reworded(first.shown)


def claimed(fronts: Sequence[Front]) -> list[str]:
    """What is promised of the designs, and what any sampling has found."""
    sampled = [claims.verification(fronts)[1]] if claims.checks_of(fronts) else []
    return [sentence for sentence in (claims.promise(fronts), *sampled) if sentence]


def findings(fronts: Sequence[Front]) -> list[str]:
    """Remarks that are not warnings: the evidence for the last surrogate, and the index of the system."""
    evidence = [front.surrogate.summary for front in fronts if front.surrogate is not None]
    remarks = *evidence[-1:], *event_lines(fronts[-1]), system_remark(fronts)
    return [fronts[-1].shown(remark) for remark in remarks if remark]


def system_remark(fronts: Sequence[Front]) -> str:
    """A remark on the last front whose system index is over `_SYSTEM_GAP` below its target, if any."""
    for front in reversed(fronts):
        if front.beta and front.beta_system is not None and not front.settings.get("system"):
            least = float(np.nanmin(front.beta_system, initial=np.inf))
            if least < front.beta - _SYSTEM_GAP:
                times = special.ndtr(-least) / special.ndtr(-front.beta)
                bound = "as little as " if len(front) > 1 else ""
                return (
                    f"Each constraint meets β = {front.beta:g} by itself. As a system they reach "
                    f"{bound}β = {least:.2f}: one or another fails "
                    f"{times:,.1f} times as often. system=True (--system) puts the target on the whole."
                )
    return ""


def front_line(front: Front) -> str:
    """The ``repr`` of a front: its size, a single design's values, and the range of each objective."""
    parts = [counted(len(front), "design")]
    if len(front) == 1:
        columns = value_columns(front.variables, front.X, {}, front.labels)
        values = (c.cells[0] if c.words else c.cells[0].replace(",", "") for c in columns)
        parts.append(text.listed([f"{c.header}={value}" for c, value in zip(columns, values, strict=True)]))
    for name, column in zip(front.objectives, front.F.T, strict=True) if len(front) else ():
        parts.append(f"{name} {text.span(column)} {unit_of(name, front.units)}".rstrip())
    return front.shown(f"<Front β = {front.beta:g}: {'; '.join([*parts, *filter(None, [front.message])])}>")


def sweep_table(sweep: Sweep) -> Table:
    """Each front against the first, with the remarks on them."""
    return comparison_table(sweep.compare()).noted(
        *sweep.remarks, *claimed(sweep.fronts), *findings(sweep.fronts)
    )


def sweep_line(sweep: Sweep) -> str:
    """The ``repr`` of a sweep: its targets and their numbers of designs."""
    sizes = [f"{front.beta:g} ({len(front):,})" for front in sweep.fronts]
    shown = shortened(sizes, _LISTED, keep_last=2)
    return f"<Sweep of {', '.join(sweep.fronts[0].objectives)}; β (designs): {shown}>"


def comparison_table(comparison: Comparison) -> Table:
    """A row a front. Lists of binding constraints that would not fit go beneath."""
    c, sources = comparison, list(dict.fromkeys(comparison.sources))
    columns = [
        Column("β", [text.number(beta, 6) for beta in c.beta]),
        Column("designs", [f"{count:,}" for count in c.designs]),
    ]
    notes = []
    if several := len(sources) > 1:
        columns.insert(0, Column("run", [str(sources.index(source) + 1) for source in c.sources]))
        notes += [f"run {place}: {source}" for place, source in enumerate(sources, 1)]
    if len(c.objectives) > 1:
        columns.append(Column(KEPT, [share(kept) for kept in c.hypervolume]))
        notes.append(f"{KEPT}: {KEPT_NOTE}")
    columns += _best_columns(c)
    notes.append("price: the change in that best value from the first row.")
    binding = [text.listed(c.binding_words(row)) or "none" for row in range(len(c))]
    binding = [
        text.MISSING if names is None else cell for names, cell in zip(c.binding, binding, strict=True)
    ]
    safe = []
    if not np.isnan(c.survivors).all():
        safe.append(Column("still safe", [*map(text.number, c.survivors)]))
        notes.append("still safe: how many of the deterministic designs meet that β.")
    if any(names is not None for names in c.binding):
        column = Column("binding", binding, words=True)
        if fit_unbroken([*columns, column, *safe]):
            columns.append(column)
        else:
            notes = [*_binding_notes(c, binding, sources), *notes]
    columns += safe
    against = "the deterministic one" if c.beta[0] == 0 else "the first"
    return Table(f"Each front against {against}", columns, [*notes, *caution(c)], keys=2 if several else 1)


def caution(c: Comparison) -> list[str]:
    """Which rows cannot be trusted to compare, since their fronts were cut short."""
    short = [row for row in range(len(c)) if c.cut_short[row] and c.designs[row]]
    if len(c) == 1 or not short:
        return []
    if short[0] == 0:
        return ["The first front was cut short, so all that is set against it is only rough."]
    return [f"Cut short, so the price may be too high: β = {some_targets(c.beta[short])}."]


def share(fraction: float) -> str:
    """``89.4 %``."""
    return text.MISSING if math.isnan(fraction) else f"{100 * fraction:.1f} %"


def _best_columns(c: Comparison) -> list[Column]:
    columns = []
    for name, values, changes in zip(c.objectives, c.best.T, (c.price * signs(c.maximized)).T, strict=True):
        columns.append(Column(text.with_unit(f"best {name}", c.units.get(name)), [*map(text.number, values)]))
        columns.append(Column("price", ["", *map(text.change, changes[1:])], follows=True))
    return columns


def _binding_notes(c: Comparison, binding: list[str], sources: list[str]) -> list[str]:
    """The binding constraints as lines beneath the table. Targets with the same ones share a line."""
    alike: dict[tuple[str, str], list[float]] = {}
    for source, beta, cell in zip(c.sources, c.beta, binding, strict=True):
        if cell != text.MISSING:
            run = f"in run {sources.index(source) + 1} " if len(sources) > 1 else ""
            alike.setdefault((run, cell), []).append(beta)
    return [f"binding {run}at β = {some_targets(betas)}: {cell}" for (run, cell), betas in alike.items()]
