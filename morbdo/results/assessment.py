"""`Assessment`: each constraint's worst value at its target, for given designs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from morbdo.arrays import Bools, Floats
from morbdo.results.base import Tabular
from morbdo.results.elements import design_values
from morbdo.tables.write import Columns, named

if TYPE_CHECKING:
    from morbdo.display.table import Table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Assessment(Tabular):
    """The result of the inverse MPP search.

    Attributes
    ----------
    X, variables, constraints
        The designs, and the names of their columns and of the constraints.
    targets
        Each constraint's β; zero for one taken at the means.
    G
        designs × constraints: the highest g within that distance of the origin of standard normal space.
        Infinite where the constraint fails to evaluate there.
    converged
        designs × constraints: whether the search converged.
    meets
        For each design, whether every constraint is shown to meet its target, as a `Front`'s designs do.
    u, worst_points
        designs × constraints × `random_variables`: where G is reached, in standard normal space and in
        the variables' own units.
    calls
        Function name → points evaluated.
    notes
        What was warned of.
    system, beta_system
        Whether the target is on the event that any constraint fails; if so, each design's index for that.
    units, labels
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
        return named(
            [
                (self.variables, "x_", design_values(self.variables, self.X, self.labels)),
                ([f"g_{name}" for name in self.constraints], "g_", self.G.T),
                (["beta_system"] * self.system, "all_", [self.beta_system] * self.system),
                (["converged", "meets"], "all_", [self.converged.all(axis=1), self.meets]),
            ]
        )

    def table(self) -> "Table":
        from morbdo.display.designs import assessment_table

        return assessment_table(self)

    def __repr__(self) -> str:
        from morbdo.display.designs import assessment_summary

        return f"<Assessment {assessment_summary(self)}>"
