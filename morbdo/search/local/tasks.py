"""A scalar optimisation task, and its solution."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from morbdo.arrays import Floats, Ints


@dataclass(frozen=True)
class ActiveSet:
    """The m constraints that bind at a design with n continuous variables."""

    constraints: Ints  #: shape (m,)
    gradients: Floats  #: shape (m, n), in the variables' own units
    margins: Floats  #: shape (m,): each limit is aimed at −margin rather than at zero
    tolerances: Floats  #: shape (m,): by how much it may miss that aim


@dataclass(frozen=True)
class Task:
    """Minimise ``weights · F/scale + t`` subject to ``(F − reference)/scale ≤ t · ray`` and the constraints.

    - With a ray, this is the scalarisation of Pascoletti and Serafini (1984), which also reaches the
      non-convex parts of a front.
    - Without a ray there is no t, and the task is a weighted sum.
    - Without weights either, it is feasibility restoration: it minimises the greatest violation.

    The four vectors have one entry for each objective. Discrete variables stay as they are in `start`.
    """

    start: Floats
    weights: Floats | None = None
    scale: Floats | None = None  #: by default the norm of each objective's gradient over the scaled variables
    reference: Floats | None = None
    ray: Floats | None = None
    accuracy: float = 1e-9  #: the change in the scaled objective at which the local solver stops
    #: How far the design is expected to move, in the unit box. A limit that so short a move cannot bring to
    #: zero is evaluated at the start, but not differentiated.
    reach: float = np.inf
    #: Constraints that are left out, since their margin is wide. Certification still checks them.
    ignored: tuple[int, ...] = ()
    #: Let the problem move its points (the MPPs) with the design, for a task that may go far from its start.
    following: bool = False
    #: Check the optimality conditions at the start, and stay there if they hold.
    check_first: bool = False
    #: Go on with the bundle method where the local solver stalls. False saves those evaluations.
    persistent: bool = True
    #: The design whose points the constraints are taken at, if that is not `start`.
    near: Floats | None = None
    #: For a start interpolated between two close optima: their active set, onto which it is projected.
    active: ActiveSet | None = None


class TaskStatus(Enum):
    """Why the work on a task ended."""

    OPTIMAL = auto()  #: the Karush–Kuhn–Tucker (KKT) conditions hold, or a restoration has become feasible
    NO_DESCENT = auto()  #: the bundle method finds no step that pays, as at an optimum on a kink
    CORRECTED = auto()  #: an interpolated start was projected onto its active set, and lies where predicted
    NOTHING_TO_MOVE = auto()  #: every variable is discrete
    UNDEFINED_START = auto()  #: the model fails at the start and beside it
    STALLED = auto()  #: there is no more progress, at a point that is not known to be optimal
    ITERATION_LIMIT = auto()

    @property
    def converged(self) -> bool:
        return self not in (TaskStatus.UNDEFINED_START, TaskStatus.STALLED, TaskStatus.ITERATION_LIMIT)


@dataclass(frozen=True)
class Solution:
    """Where a task ended."""

    x: Floats  #: the whole design, with its discrete variables
    F: Floats
    violation: float  #: of the worst limit, in β where its point has a slope; zero if x is feasible
    status: TaskStatus
    scales: Floats | None = None  #: of the continuous variables, as last measured; see `local_scales`
    #: The constraints that hold as equalities: those stated so, and opposed pairs such as a ≤ 1 and a ≥ 1.
    equalities: tuple[int, ...] = ()
    active: ActiveSet | None = None  #: known only at a smooth optimum

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    @property
    def converged(self) -> bool:
        return self.status.converged


def designs_of(solutions: Sequence[Solution]) -> Floats:
    """The solutions' designs, shape (solutions, variables)."""
    return np.array([solution.x for solution in solutions])
