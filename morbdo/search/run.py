"""What the cycle asks of a search that is under way, and the part that all searches share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from morbdo.arrays import Floats
from morbdo.search.local.solver import distances_to_feasibility, minimise
from morbdo.search.local.tasks import Solution, Task
from morbdo.search.problem import DeterministicProblem

_RESTARTS = 12  # random starts, before a problem is called infeasible
_WIDER = 120  # random designs, where the model has a value at none of those


class Run(ABC):
    """The state of one search. It works in stages; the cycle repeats each until the shifts settle."""

    #: The present stage is settled when no anchor misses its target by more than this, in β.
    tolerance: float
    #: Whether the present stage solves its problem exactly, so that a cycle without progress is a flip.
    exact: bool = True
    #: Things that the user should hear of.
    notes: tuple[str, ...] = ()

    @abstractmethod
    def advance(self, shifted: DeterministicProblem) -> Floats:
        """Optimise for one cycle. Returns the best designs, or the closest one if none is feasible."""

    def promote(self) -> bool:
        """Move on, now that the shifts have settled. False if no stage is left."""
        return False

    @property
    @abstractmethod
    def feasible(self) -> bool:
        """Whether the last cycle found a feasible design."""

    @property
    def exhausted(self) -> bool:
        """Whether the present stage can do no more, settled or not."""
        return False

    @abstractmethod
    def complete(self, shifted: DeterministicProblem) -> Floats:
        """The designs to certify; none if nothing is feasible."""

    def grow(self, count: int) -> bool:
        """Have `complete` keep the present designs and add others, up to `count`. False if it cannot."""
        return False

    @abstractmethod
    def repair(self, shifted: DeterministicProblem, missed: Floats) -> Floats:
        """Move designs that have turned out to miss their target, and return where they went."""


def find_feasible(shifted: DeterministicProblem, starts: Floats, rng: np.random.Generator) -> list[Solution]:
    """Look for feasible designs from `starts` and from all over the box. Failing that, the closest one."""
    space = shifted.model.space
    starts = np.vstack([starts, space.sample(_RESTARTS, rng)])
    if np.isinf(distances_to_feasibility(shifted, starts)).all():  # the model works in a small part at most
        wider = space.sample(_WIDER, rng)
        starts = np.vstack([starts[:1], wider[np.isfinite(distances_to_feasibility(shifted, wider))]])
    solutions = minimise(shifted, [Task(start, persistent=False) for start in starts])
    closest = min(solutions, key=lambda solution: solution.violation)
    if not (closest.feasible or closest.converged):
        solutions = [closest := minimise(shifted, [Task(closest.x)])[0]]
    return [solution for solution in solutions if solution.feasible] or [closest]


def designs_of(solutions: Sequence[Solution]) -> Floats:
    return np.array([solution.x for solution in solutions])
