"""`Run`, the interface of a search that is under way, and `find_feasible`, which all searches use."""

from abc import ABC, abstractmethod

import numpy as np

from morbdo.arrays import Floats
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import Solution, Task
from morbdo.search.problem import DeterministicProblem, worst_violations

#: In β: the `Run.tolerance` of a large problem, whose cycles take a run for each of hundreds of constraints.
#: It is half of what certification allows.
LARGE_TOLERANCE = 1.5e-3
_RESTARTS = 12  # random starts that are tried before a problem is called infeasible
_WIDER_SAMPLE = 120  # random designs among which to look for starts, if the model fails at all of those


class Run(ABC):
    """The state of one search, which is given a slightly different problem in each cycle.

    A search works in stages, such as evolution and then polishing. The caller repeats `advance` until the
    problem stops changing (the shifts have settled), and then calls `promote`. After the last stage it calls
    `complete` for the designs to certify, and `repair` for those that fail. All designs are returned as rows.
    """

    #: In β: the present stage has settled once no shift moves by more than this.
    tolerance: float
    #: Whether the present stage solves each problem to optimality. If so, shifts that keep moving are
    #: oscillating, and are not merely following a search that is still improving.
    exact: bool = True
    #: Remarks for the user.
    notes: tuple[str, ...] = ()

    @abstractmethod
    def advance(self, problem: DeterministicProblem) -> Floats:
        """Optimise for one cycle. Returns the best designs, or else the least infeasible one."""

    def promote(self) -> bool:
        """Move on, since the shifts have settled. Returns False if the search needs no more cycles."""
        return False

    @property
    @abstractmethod
    def feasible(self) -> bool:
        """Whether the last cycle found a feasible design."""

    @property
    def exhausted(self) -> bool:
        """Whether the present stage has used up its effort, settled or not."""
        return False

    @abstractmethod
    def complete(self, problem: DeterministicProblem) -> Floats:
        """The designs to certify; none if nothing is feasible."""

    def grow(self, count: int) -> bool:
        """Have `complete` keep the present designs and add others, up to `count`. False if it cannot."""
        return False

    @abstractmethod
    def repair(self, problem: DeterministicProblem, missed: Floats) -> Floats:
        """Replace the designs `missed`, which the changed problem rules out. Returns the new designs."""


def find_feasible(problem: DeterministicProblem, starts: Floats, rng: np.random.Generator) -> list[Solution]:
    """Feasibility restoration from `starts` and from random designs.

    Returns all the feasible solutions, or if there is none, the one of least violation.
    """
    space = problem.model.space
    starts = np.vstack([starts, space.sample(1 if problem.model.large else _RESTARTS, rng)])
    if np.isinf(
        worst_violations(problem, starts)
    ).all():  # the model works in a small part of the box at most
        wider = space.sample(_WIDER_SAMPLE, rng)
        starts = np.vstack([starts[:1], wider[np.isfinite(worst_violations(problem, wider))]])
    solutions = minimise(problem, [Task(start, persistent=False) for start in starts])
    closest = min(solutions, key=lambda solution: solution.violation)
    if not (closest.feasible or closest.converged):  # it may have stalled on a kink
        solutions = minimise(problem, [Task(closest.x)])
        closest = solutions[0]
    return [solution for solution in solutions if solution.feasible] or [closest]
