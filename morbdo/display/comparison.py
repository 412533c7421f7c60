"""A comparison of fronts as a table."""

import math

import numpy as np

from morbdo.display import text
from morbdo.display.table import Column, Table, fit_unbroken
from morbdo.results.choice import signs
from morbdo.results.comparison import ComparisonData
from morbdo.results.sweep import some_targets

KEPT = "trade-off kept"
KEPT_NOTE = "how much of the first row's trade-off is left, measured by its hypervolume."


def comparison_table(comparison: ComparisonData) -> Table:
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
    safe = [Column("still safe", [*map(text.number, c.survivors)])] * (not np.isnan(c.survivors).all())
    notes += ["still safe: how many of the deterministic designs meet that β."] * len(safe)
    if any(names is not None for names in c.binding):
        column = Column("binding", binding, words=True)
        if fit_unbroken([*columns, column, *safe]):
            columns.append(column)
        else:
            notes = [*_binding_notes(c, binding, sources), *notes]
    columns += safe
    against = "the deterministic one" if c.beta[0] == 0 else "the first"
    return Table(f"Each front against {against}", columns, [*notes, *caution(c)], keys=1 + several)


def caution(c: ComparisonData) -> list[str]:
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


def _best_columns(c: ComparisonData) -> list[Column]:
    columns = []
    for name, values, changes in zip(c.objectives, c.best.T, (c.price * signs(c.maximized)).T, strict=True):
        columns.append(Column(text.with_unit(f"best {name}", c.units.get(name)), [*map(text.number, values)]))
        columns.append(Column("price", ["", *map(text.change, changes[1:])], follows=True))
    return columns


def _binding_notes(c: ComparisonData, binding: list[str], sources: list[str]) -> list[str]:
    """A line for each run and list, with the targets that share it."""
    alike: dict[tuple[str, str], list[float]] = {}
    for source, beta, cell in zip(c.sources, c.beta, binding, strict=True):
        if cell != text.MISSING:
            run = f"in run {sources.index(source) + 1} " * (len(sources) > 1)
            alike.setdefault((run, cell), []).append(beta)
    return [f"binding {run}at β = {some_targets(betas)}: {cell}" for (run, cell), betas in alike.items()]
