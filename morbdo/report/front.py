"""`Front`: the certified designs for one target."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from morbdo import checks
from morbdo.arrays import Bools, Floats
from morbdo.optimize.history import Cycle
from morbdo.optimize.shifts import Shifts
from morbdo.report.frozen import Frozen


@dataclass(frozen=True, eq=False, kw_only=True)
class Front(Frozen):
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
        Designs that failed certification: how many were moved, and how many were left out.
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
        """The column of a design variable, an objective or a constraint."""
        for names, table in ((self.variables, self.X), (self.objectives, self.F), (self.constraints, self.G)):
            if name in names:
                return table[:, names.index(name)]
        known = (*self.variables, *self.objectives, *self.constraints)
        raise KeyError(f"The front has no column {name!r}. {checks.suggestion(name, known)}")

    @property
    def constraint_calls(self) -> int:
        """Constraint evaluations: the calls of the functions that give the constraints' values."""
        return sum(self.calls[name] for name in self.constraint_functions)
