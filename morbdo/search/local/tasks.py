"""The scalar subproblems that SLSQP is given, and what comes of them."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats, Ints


@dataclass(frozen=True)
class Active:
    """The constraints that bind at a design, one a row."""

    constraints: Ints
    gradients: Floats  #: over the continuous variables
    margins: Floats  #: how far below zero each is kept
    tolerances: Floats  #: by how much it may miss that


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
    #: Only check the start, and leave it as it is if it meets the optimality conditions.
    checking: bool = False
    #: False leaves a task unconverged where SLSQP stalls, and saves the bundle method's evaluations.
    persistent: bool = True
    #: The design whose shifts the task holds, if not its start.
    near: Floats | None = None
    #: For a start interpolated between two close optima: their active set, onto which it is moved.
    active: Active | None = None


@dataclass(frozen=True)
class Solution:
    """The outcome of a task."""

    x: Floats
    F: Floats
    violation: float  #: of the worst constraint, in β where it is shifted; zero if feasible
    converged: bool  #: whether x meets the optimality (KKT) conditions, or no step from it pays
    lengths: Floats | None = None  #: the scale of each continuous variable at x
    #: The constraints that hold as equalities: those stated so, and pairs that leave no room between them.
    equalities: tuple[int, ...] = ()
    active: Active | None = None

    @property
    def feasible(self) -> bool:
        return self.violation == 0
