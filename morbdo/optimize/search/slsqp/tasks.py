"""The scalar subproblems that SLSQP is given, and what comes of them."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats


@dataclass(frozen=True)
class Task:
    """Minimise ``weights · F/scale + t`` subject to ``(F − reference)/scale ≤ t · ray`` and the constraints.

    Without a ray there is no t and this is a weighted sum. With one it is Pascoletti and Serafini's
    scalarisation, which also reaches non-convex parts of a front. With no weights either, it minimises
    the worst violation. Discrete variables stay as they are in `start`.
    """

    start: Floats
    weights: Floats | None = None
    scale: Floats | None = None  #: by default the size of each objective's gradient
    reference: Floats | None = None
    ray: Floats | None = None
    accuracy: float = 1e-9
    #: How far the design is expected to move in the unit box. Constraints with more slack than that
    #: are evaluated but not differentiated.
    reach: float = np.inf
    #: Constraints with so much slack that they are left to certification.
    ignored: tuple[int, ...] = ()
    #: Let the MPPs follow the design, for a task that may go where the shifts of its start no longer hold.
    following: bool = False


@dataclass(frozen=True)
class Solution:
    """The outcome of a task."""

    x: Floats
    F: Floats
    violation: float  #: of the worst constraint, in β where it is shifted; zero if feasible
    converged: bool

    @property
    def feasible(self) -> bool:
        return self.violation == 0
