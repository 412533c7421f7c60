"""`Assessment`: each constraint's worst value at its target, for given designs."""

from collections.abc import Mapping
from dataclasses import dataclass

from morbdo.arrays import Bools, Floats
from morbdo.report.frozen import Frozen


@dataclass(frozen=True, eq=False, kw_only=True)
class Assessment(Frozen):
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
