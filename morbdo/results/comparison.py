"""`Comparison`: several fronts, each measured against the first."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from morbdo.arrays import Floats, Ints, ratio
from morbdo.results.base import Tabular
from morbdo.results.choice import in_beta, signs
from morbdo.results.elements import those_binding
from morbdo.search.pareto import extent, hypervolume
from morbdo.tables.write import Columns, named

if TYPE_CHECKING:
    from morbdo.display.table import Table

# A best value below this fraction of the objective's largest magnitude is zero but for the optimiser's
# tolerance, so a change cannot be given as a percentage of it.
_ZERO = 1e-6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Tabular):
    """Several fronts, one a row, each measured against the first. A value that does not exist is NaN.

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
        fronts × objectives: by how many per cent `best` is worse than in the first front. NaN where the
        first front's best value is zero.
    binding
        The constraints that are at their limit somewhere on each front; None for a table, which does not say.
    survivors
        How many designs of the same sweep's deterministic front meet the target.
    constraints
        The names of all the constraints of each front.
    cut_short
        Whether a cap or an interrupt stopped each front before it was finished.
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
    constraints: tuple[tuple[str, ...], ...]
    cut_short: tuple[bool, ...]

    def __len__(self) -> int:
        return len(self.beta)

    def binding_words(self, row: int) -> list[str]:
        """One front's `binding`, with the elements of each array counted."""
        names, binding = self.constraints[row], set(self.binding[row] or ())
        return those_binding(names, np.array([name in binding for name in names], dtype=bool))

    def columns(self) -> Columns:
        """``source`` if there are several, ``beta``, ``designs``, ``hypervolume``, ``best_<objective>``,
        ``price_<objective>``, ``binding`` and ``survivors``."""
        source = {"source": self.sources} if len(set(self.sources)) > 1 else {}
        binding = [", ".join(self.binding_words(row)) for row in range(len(self))]
        return named(
            [
                (source, "", source.values()),
                (["beta", "designs", "hypervolume"], "", [self.beta, self.designs, self.hypervolume]),
                ([f"best_{name}" for name in self.objectives], "", self.best.T),
                ([f"price_{name}" for name in self.objectives], "", self.price.T),
                (["binding", "survivors"], "", [binding, self.survivors]),
            ]
        )

    def table(self) -> "Table":
        from morbdo.display.fronts import comparison_table

        return comparison_table(self)

    def __repr__(self) -> str:
        return str(self)


def best_values(fronts: list[Floats], maximized: tuple[bool, ...]) -> tuple[Floats, Floats]:
    """Each front's best value of each objective, and by how many per cent that is worse than in the first.

    Each of `fronts` has shape (designs, objectives), and both results have shape (fronts, objectives).
    """
    sign = signs(maximized)
    lowest = np.array([(F * sign).min(axis=0) if len(F) else np.full(len(sign), np.nan) for F in fronts])
    size = np.abs(np.vstack(fronts)).max(axis=0, initial=0)
    base = np.where(np.abs(lowest[0]) > _ZERO * size, np.abs(lowest[0]), 0)
    return lowest * sign + 0.0, 100 * ratio(lowest - lowest[0], base, np.nan)


@dataclass(frozen=True)
class ComparedFront:
    """What a comparison needs of one front, which may come from a table of another tool."""

    source: str
    beta: float
    F: Floats
    binding: tuple[str, ...] | None = None
    survivors: float = math.nan
    constraints: tuple[str, ...] = ()
    cut_short: bool = False


def measure(
    fronts: Sequence[ComparedFront],
    objectives: tuple[str, ...],
    maximized: tuple[bool, ...],
    units: Mapping[str, str],
    probabilities: Sequence[str] = (),
) -> Comparison:
    """The `Comparison` of these fronts with the first of them."""
    best, price = best_values([front.F for front in fronts], maximized)
    return Comparison(
        sources=tuple(front.source for front in fronts),
        beta=np.array([front.beta for front in fronts]),
        objectives=objectives,
        maximized=maximized,
        units={name: units[name] for name in objectives if units.get(name)},
        designs=np.array([len(front.F) for front in fronts]),
        hypervolume=_hypervolume_shares(
            [in_beta(front.F, objectives, probabilities) * signs(maximized) for front in fronts]
        ),
        best=best,
        price=price,
        binding=tuple(front.binding for front in fronts),
        survivors=np.array([front.survivors for front in fronts], dtype=float),
        constraints=tuple(front.constraints for front in fronts),
        cut_short=tuple(front.cut_short for front in fronts),
    )


def _hypervolume_shares(minimised: list[Floats]) -> Floats:
    """Each front's hypervolume over that of the first. NaN for one objective, or if the first is empty."""
    together, none = np.vstack(minimised), np.full(len(minimised), np.nan)
    if not len(minimised[0]) or together.shape[1] == 1:
        return none
    size = np.abs(together).max(axis=0)
    span = extent(together, np.where(size > 0, size, 1.0))
    volumes = np.array([hypervolume((Z - together.min(axis=0)) / span) for Z in minimised])
    return volumes / volumes[0] if volumes[0] else none
