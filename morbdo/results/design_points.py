"""`DesignPoints`: the likeliest way in which each constraint fails, kept with a result for its record."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.results.base import Frozen, Shape

#: Entries that a result keeps at most, some megabytes of its file. Beyond that, each design point keeps only
#: its most important variables, and at least `_LEADING` of them.
_ENTRIES, _LEADING = 100_000, 4

_EACH = Shape("design")


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignPoints(Frozen):
    """A long table, with an entry for each design, constraint and random variable that bears on it.

    Attributes
    ----------
    design, constraint, variable
        Positions among the result's designs and constraints, and among `random_variables`.
    value, importance
        The variable's value at the design point, and its share α² of the risk.
    mean, std
        The variable's own, at that design.
    """

    random_variables: tuple[str, ...]
    design: Annotated[Ints, _EACH]
    constraint: Annotated[Ints, _EACH]
    variable: Annotated[Ints, _EACH]
    value: Annotated[Floats, _EACH]
    importance: Annotated[Floats, _EACH]
    mean: Annotated[Floats, _EACH]
    std: Annotated[Floats, _EACH]

    @classmethod
    def of_points(
        cls,
        names: tuple[str, ...],
        design: Ints,
        constraint: Ints,
        values: Floats,
        importance: Floats,
        moments: tuple[Floats, Floats],
    ) -> Self:
        """From n points, with `values` and `importance` of shape (n, random).

        The `moments` are the means and the deviations, each of shape (designs, random).
        """
        leading = np.argsort(-importance, axis=1, kind="stable")
        leading = leading[:, : max(_LEADING, _ENTRIES // max(len(design), 1))]
        point, place = np.nonzero(np.take_along_axis(importance, leading, axis=1) > 0)
        variable = leading[point, place]
        return cls(
            random_variables=names,
            design=design[point],
            constraint=constraint[point],
            variable=variable,
            value=values[point, variable],
            importance=importance[point, variable],
            mean=moments[0][design[point], variable],
            std=moments[1][design[point], variable],
        )

    def of_designs(self, rows: Ints) -> Self:
        """The entries of some designs, which are numbered anew as in ``X[rows]``. The `rows` must rise."""
        kept = np.isin(self.design, rows)
        names = "constraint", "variable", "value", "importance", "mean", "std"
        entries = {name: getattr(self, name)[kept] for name in names}
        return replace(self, design=np.searchsorted(rows, self.design[kept]), **entries)

    def fits(self, designs: int, constraints: int) -> bool:
        """Whether every entry refers to a design, a constraint and a variable that is there."""
        counts = designs, constraints, len(self.random_variables)
        places = self.design, self.constraint, self.variable
        return all(((own >= 0) & (own < count)).all() for own, count in zip(places, counts, strict=True))
