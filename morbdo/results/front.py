"""`Front`: the certified designs for one target."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Bools, Floats
from morbdo.display import text
from morbdo.display.table import Column, Table, design_columns
from morbdo.errors import ProblemError
from morbdo.files.write_table import Columns, named
from morbdo.optimize.history import Cycle
from morbdo.optimize.shifts import Shifts
from morbdo.results import choice
from morbdo.results.result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Front(Result):
    """Designs that each meet their first-order target, to 0.01 in β, for every constraint.

    Rows are in rising order of the first objective; columns are in the order declared.

    Attributes
    ----------
    beta
        The run's target; zero for the deterministic front.
    X, F, G
        Design variables; objectives, each with its own sign; each constraint's worst value at its target.
    variables, objectives, constraints
        The names of their columns.
    maximized
        For each objective, whether it is maximised.
    units
        Name → unit, where the problem gives one.
    targets
        Each constraint's stated β in this run; zero for one taken at the means.
    working
        designs × constraints: the β at which `G` was found. It differs from `targets` after calibration.
    binding
        designs × constraints: whether the constraint is at its limit.
    converged
        Whether the shifts settled. The designs are certified either way; if not, better ones may exist.
    calls
        Function name → points evaluated, nothing left out.
    constraint_functions
        The keys of `calls` that give the constraints' values.
    rounds
        Batches of pointwise evaluations. With enough workers each takes as long as one evaluation.
    shifts, history
        The final `Shifts`, and each `Cycle`.
    repaired, dropped
        How often a design failed certification and was moved, and how many designs were left out.
    failures
        Function name → points at which it gave no finite value.
    notes
        What was warned of.
    message
        Why the front is empty; otherwise empty itself.
    settings
        Method, search, seed and the like, as JSON values.
    """

    beta: float
    X: Floats
    F: Floats
    G: Floats
    variables: tuple[str, ...]
    objectives: tuple[str, ...]
    constraints: tuple[str, ...]
    maximized: tuple[bool, ...]
    units: Mapping[str, str]
    targets: Floats
    working: Floats
    binding: Bools
    converged: bool
    calls: Mapping[str, int]
    constraint_functions: tuple[str, ...]
    rounds: int
    shifts: Shifts
    history: tuple[Cycle, ...]
    repaired: int
    dropped: int
    failures: Mapping[str, int]
    notes: tuple[str, ...]
    message: str
    settings: Mapping[str, Any]

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, name: str) -> Floats:
        """The column of a design variable, an objective or a constraint.

        Where they share a name it is the first of these; the headers of `columns` reach the others.
        """
        if not isinstance(name, str):
            raise KeyError(f"A front's columns go by name, not by {name!r}. For rows, use take().")
        for names, table in ((self.variables, self.X), (self.objectives, self.F), (self.constraints, self.G)):
            if name in names:
                return table[:, names.index(name)]
        if name in (columns := self.columns()):
            return columns[name]
        known = (*self.variables, *self.objectives, *self.constraints)
        raise KeyError(f"The front has no column {name!r}. {checks.suggestion(name, known)}")

    @property
    def constraint_calls(self) -> int:
        """Constraint evaluations: the calls of the functions that give the constraints' values."""
        return sum(self.calls[name] for name in self.constraint_functions)

    def take(self, rows: Any) -> "Front":
        """The front with only some designs: a row number, several, a slice or a mask.

        It keeps its β and its record of the run, so it goes straight to `verify`, `save` or `plot`.
        """
        try:
            chosen = np.unique(np.arange(len(self))[rows])
        except (IndexError, TypeError, ValueError) as error:
            raise ProblemError(
                f"rows must be row numbers, a slice or a mask; the front has {len(self)}. ({error})"
            ) from None
        return replace(self, **{n: getattr(self, n)[chosen] for n in ("X", "F", "G", "working", "binding")})

    def best(self, objective: str | None = None, caps: Mapping[str, float] | None = None) -> "Front":
        """The design that is best in one objective, as a front of one.

        Parameters
        ----------
        objective
            Its name; by default the first.
        caps
            Objective → the worst value allowed: the highest if it is minimised, the lowest if maximised.

        Raises
        ------
        InfeasibleError
            If no design is within the caps. The message has the nearest value.
        """
        return self.take(choice.best(self, objective, caps))

    def knee(self) -> "Front":
        """The design at the knee, beyond which a gain in one objective costs more in the others.

        With each objective scaled to its range on the front, it has the least sum: for two objectives,
        the point farthest from the line between the ends. A straight or hollow front has no knee, and
        gives the design whose worst scaled objective is least.
        """
        return self.take(choice.knee(self))

    def _fronts(self) -> tuple["Front", ...]:
        return (self,)

    def columns(self) -> Columns:
        """``beta``, the design variables, the objectives and ``g_<constraint>``.

        A header already taken gains ``x_`` for a variable, ``f_`` for an objective, or another ``g_``.
        """
        return named(
            [
                (["beta"], "", [np.full(len(self), self.beta)]),
                (self.variables, "x_", self.X.T),
                (self.objectives, "f_", self.F.T),
                ([f"g_{name}" for name in self.constraints], "g_", self.G.T),
            ]
        )

    def table(self) -> Table:
        columns = design_columns((*self.variables, *self.objectives), np.hstack([self.X, self.F]), self.units)
        if self.constraints:
            binding = [", ".join(compress(self.constraints, row)) for row in self.binding]
            columns.append(Column("binding", binding, words=True))
        title = f"Front for β = {self.beta:g}: {text.counted(len(self), 'design')}"
        return Table(title, columns, self.remarks)

    @property
    def remarks(self) -> tuple[str, ...]:
        """Why the front is empty, or else its `notes`."""
        return (self.message,) if self.message else self.notes

    def __repr__(self) -> str:
        parts = [text.counted(len(self), "design")]
        if len(self) == 1:
            parts.append(checks.listing(self.variables, self.X[0], 5))
        for name, values in zip(self.objectives, self.F.T, strict=True) if len(self) else ():
            ends = dict.fromkeys(map(text.number, (values.min(), values.max())))
            parts.append(f"{name} {' to '.join(ends)} {self.units.get(name, '')}".rstrip())
        return f"<Front β = {self.beta:g}: {'; '.join([*parts, *filter(None, [self.message])])}>"
