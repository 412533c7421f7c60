"""`Assessment`: each constraint's worst value at its target, for given designs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from morbdo.arrays import Bools, Floats
from morbdo.results.base import Labelled
from morbdo.results.elements import design_values
from morbdo.tables.write import Columns, named

if TYPE_CHECKING:
    from morbdo.display.table import Table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Assessment(Labelled):
    """Whether given designs meet a target to first order, as `assess` found by inverse FORM.

    Attributes
    ----------
    X
        designs × variables: the designs.
    variables, constraints, random_variables
        The names of the design variables, the constraints and the random variables.
    targets
        Each constraint's target β; zero for one that is taken at the means.
    G
        designs × constraints: the highest g in the ball ‖u‖ ≤ β of standard normal space. It is safe at or
        below zero, and infinite where the constraint has no value at the worst point. That of a system, or of
        a constraint with a discrete variable, is its target less its index.
    converged
        designs × constraints: whether the search for that point converged.
    meets
        For each design, whether every constraint is shown to meet its target, as a `Front`'s designs do.
    u, worst_points
        designs × constraints × random_variables: the point at which G is reached, in standard normal space
        and in the variables' own units.
    calls
        Function name → the points at which it was evaluated.
    notes
        The text of each warning.
    system, beta_system
        Whether the target is also on the event that any constraint fails. If so, each design's first-order
        index for that event; otherwise None.
    units, labels, element_labels
        As in `Front`.
    """

    X: Floats
    variables: tuple[str, ...]
    constraints: tuple[str, ...]
    random_variables: tuple[str, ...]
    targets: Floats
    G: Floats
    converged: Bools
    meets: Bools
    u: Floats
    worst_points: Floats
    calls: Mapping[str, int]
    notes: tuple[str, ...]
    system: bool = False
    beta_system: Floats | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.X)

    def columns(self) -> Columns:
        """The design variables, ``g_<constraint>``, any ``beta_system``, ``converged`` and ``meets``."""
        system = {"beta_system": self.beta_system} if self.system else {}
        return named(
            [
                (self.variables, "x_", design_values(self.variables, self.X, self.labels)),
                ([f"g_{name}" for name in self.constraints], "g_", self.G.T),
                (system, "all_", system.values()),
                (["converged", "meets"], "all_", [self.converged.all(axis=1), self.meets]),
            ]
        )

    def table(self) -> "Table":
        from morbdo.display.designs import assessment_table

        return assessment_table(self).reworded(self.shown)

    def __repr__(self) -> str:
        from morbdo.display.designs import assessment_summary

        return f"<Assessment {assessment_summary(self)}>"
