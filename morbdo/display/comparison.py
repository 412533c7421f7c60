"""A comparison of fronts as a table."""

import math

import numpy as np

from morbdo.display import text
from morbdo.display.table import Column, Table
from morbdo.results.choice import signs
from morbdo.results.comparison import ComparisonData


def comparison_table(comparison: ComparisonData) -> Table:
    """A row a front."""
    sources = list(dict.fromkeys(comparison.sources))
    columns = [
        Column("β", [text.number(beta, 6) for beta in comparison.beta]),
        Column("designs", [f"{count:,}" for count in comparison.designs]),
    ]
    notes = []
    if len(sources) > 1:
        columns.insert(0, Column("run", [str(sources.index(source) + 1) for source in comparison.sources]))
        notes += [f"run {place}: {source}" for place, source in enumerate(sources, 1)]
    if len(comparison.objectives) > 1:
        kept = [
            text.MISSING if math.isnan(share) else f"{100 * share:.1f} %" for share in comparison.hypervolume
        ]
        columns.append(Column("HV kept", kept))
        notes.append("HV kept: hypervolume as a share of the first row's, on one common scale.")
    changes = comparison.price * signs(comparison.maximized)
    for name, values, percents in zip(comparison.objectives, comparison.best.T, changes.T, strict=True):
        header = text.with_unit(f"best {name}", comparison.units.get(name))
        columns.append(Column(header, [text.number(value) for value in values]))
        columns.append(Column("price", ["", *map(text.change, percents[1:])]))
    notes.append("price: the change in that best value from the first row.")
    if any(names is not None for names in comparison.binding):
        cells = [
            text.MISSING if names is None else ", ".join(names) or "none" for names in comparison.binding
        ]
        columns.append(Column("binding", cells, words=True))
    if not np.isnan(comparison.survivors).all():
        columns.append(Column("still safe", [text.number(count) for count in comparison.survivors]))
        notes.append("still safe: how many of the deterministic designs meet that β.")
    against = "the deterministic one" if comparison.beta[0] == 0 else "the first"
    return Table(f"Each front against {against}", columns, notes)
