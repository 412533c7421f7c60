"""`Comparison`: what each front keeps of the first one, and at what price."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats, Ints, ratio
from morbdo.display import text
from morbdo.display.table import Column, Table
from morbdo.files.write_table import Columns, named
from morbdo.results.choice import signs
from morbdo.results.tabular import Tabular


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Tabular):
    """One row a front, each set against the first. A value that does not exist is NaN.

    Attributes
    ----------
    sources, beta
        Where each front comes from, and its target.
    objectives, maximized, units
        As in `Front`.
    designs
        How many designs each front has.
    hypervolume
        The fraction of the first front's hypervolume that each has. All fronts share one scale: each
        objective runs from 0 to 1 over all of them, and the reference point is 1.1.
    best
        fronts × objectives: the best value.
    price
        fronts × objectives: by how many per cent `best` is worse than in the first front. NaN where that
        is zero.
    binding
        The constraints that are at their limit somewhere on each front; None for a table, which does not say.
    survivors
        How many designs of the same sweep's deterministic front meet the target.
    """

    sources: tuple[str, ...]
    beta: Floats
    objectives: tuple[str, ...]
    maximized: tuple[bool, ...]
    units: Mapping[str, str]
    designs: Ints
    hypervolume: Floats
    best: Floats
    price: Floats
    binding: tuple[tuple[str, ...] | None, ...]
    survivors: Floats

    def __len__(self) -> int:
        return len(self.beta)

    def __repr__(self) -> str:
        return str(self)

    def columns(self) -> Columns:
        several = len(set(self.sources)) > 1
        binding = [", ".join(names or ()) for names in self.binding]
        return named(
            [
                (["source"] * several, "", [self.sources] * several),
                (["beta", "designs", "hypervolume"], "", [self.beta, self.designs, self.hypervolume]),
                ([f"best_{name}" for name in self.objectives], "", self.best.T),
                ([f"price_{name}" for name in self.objectives], "", self.price.T),
                (["binding", "survivors"], "", [binding, self.survivors]),
            ]
        )

    def table(self) -> Table:
        sources = list(dict.fromkeys(self.sources))
        columns = [
            Column("β", [text.number(beta, 6) for beta in self.beta]),
            Column("designs", [f"{count:,}" for count in self.designs]),
        ]
        notes = []
        if len(sources) > 1:
            columns.insert(0, Column("run", [str(sources.index(source) + 1) for source in self.sources]))
            notes += [f"run {place}: {source}" for place, source in enumerate(sources, 1)]
        if len(self.objectives) > 1:
            kept = [
                text.MISSING if math.isnan(share) else f"{100 * share:.1f} %" for share in self.hypervolume
            ]
            columns.append(Column("HV kept", kept))
            notes.append("HV kept: hypervolume as a share of the first row's, on one common scale.")
        changes = self.price * signs(self.maximized)
        for name, values, percents in zip(self.objectives, self.best.T, changes.T, strict=True):
            header = text.with_unit(f"best {name}", self.units.get(name))
            columns.append(Column(header, [text.number(value) for value in values]))
            columns.append(Column("price", ["", *map(text.change, percents[1:])]))
        notes.append("price: the change in that best value from the first row.")
        if any(names is not None for names in self.binding):
            cells = [text.MISSING if names is None else ", ".join(names) or "none" for names in self.binding]
            columns.append(Column("binding", cells, words=True))
        if not np.isnan(self.survivors).all():
            columns.append(Column("still safe", [text.number(count) for count in self.survivors]))
            notes.append("still safe: how many of the deterministic designs meet that β.")
        against = "the deterministic one" if self.beta[0] == 0 else "the first"
        return Table(f"Each front against {against}", columns, notes)


def best_values(fronts: list[Floats], maximized: tuple[bool, ...]) -> tuple[Floats, Floats]:
    """For each of several F, each objective's best value, and its price in per cent against the first."""
    sign = signs(maximized)
    lowest = np.array([(F * sign).min(axis=0) if len(F) else np.full(len(sign), np.nan) for F in fronts])
    # A best value that is zero but for the optimiser's tolerance has no meaningful multiples.
    size = np.abs(np.vstack(fronts)).max(axis=0, initial=0)
    base = np.where(np.abs(lowest[0]) > 1e-6 * size, np.abs(lowest[0]), 0)
    return lowest * sign + 0.0, 100 * ratio(lowest - lowest[0], base, np.nan)
