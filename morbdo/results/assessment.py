"""`AssessmentData`: each constraint's worst value at its target, for given designs."""

from collections.abc import Mapping
from dataclasses import dataclass

from morbdo.arrays import Bools, Floats
from morbdo.results.frozen import Frozen
from morbdo.tables.columns import Columns, named


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AssessmentData(Frozen):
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

    def __len__(self) -> int:
        return len(self.X)

    def columns(self) -> Columns:
        """The design variables, ``g_<constraint>``, and for each design ``converged`` and ``meets``."""
        return named(
            [
                (self.variables, "x_", self.X.T),
                ([f"g_{name}" for name in self.constraints], "g_", self.G.T),
                (["converged", "meets"], "all_", [self.converged.all(axis=1), self.meets]),
            ]
        )


def __getattr__(name: str):  # type: ignore[no-untyped-def]  # moved to morbdo.api.results
    if name != "Assessment":
        raise AttributeError(name)
    return getattr(__import__("morbdo.api.results", fromlist=[name]), name)
