"""SLSQP for one objective, with restarts."""

import numpy as np

from morbdo.arrays import Floats, norms
from morbdo.evaluation.model import Model
from morbdo.search.discrete import improve_discrete
from morbdo.search.local.scaling import focus, small_starts
from morbdo.search.local.solver import distances_to_feasibility, minimise
from morbdo.search.local.tasks import Solution, Task
from morbdo.search.problem import DeterministicProblem
from morbdo.search.run import Run, designs_of, find_feasible

_OTHER_STARTS = 6  # enough to find a basin that covers a third of the box nine times in ten
_WIDE_STARTS = 2  # of those, taken from all over bounds that have proved loose
_KEPT = 3  # local optima
_REACH = 0.05  # of the unit box: how far new shifts are expected to move an optimum
_NEARLY_FEASIBLE = 0.05  # of a constraint's magnitude: the user's start is trusted up to this violation
_DISTINCT = 0.02  # of the unit box: optima nearer than this are one
_TIED = 1e-7  # of the objective's magnitude: optima that differ by less lie on one flat valley


class Optimum(Run):
    """Follows the best few local optima through the cycles, since shifting can change their order."""

    tolerance = 2e-5

    def __init__(self, model: Model, rng: np.random.Generator, seeds: Floats | None, first: bool) -> None:
        """A `first` search does not follow another of the same model, and so chooses the working box."""
        self._model, self._rng, self._seeds, self._first = model, rng, seeds, first
        self._X = np.empty((0, len(model.space.span)))
        self._feasible = False

    @property
    def feasible(self) -> bool:
        return self._feasible

    def advance(self, shifted: DeterministicProblem) -> Floats:
        if len(self._X):
            solutions = self._descend(shifted, self._X, _REACH)
        elif self._seeds is not None:
            solutions = self._descend(shifted, self._seeds)
        else:
            solutions = self._begin(shifted)
        if not any(solution.feasible for solution in solutions):
            found = find_feasible(shifted, designs_of(solutions), self._rng)
            if not found[0].feasible:
                self._X, self._feasible = designs_of(found), False
                return self._X
            solutions = self._descend(shifted, designs_of(found[:_OTHER_STARTS]))
        best = min(solutions, key=_merit)
        best = improve_discrete(shifted, Task(best.x, np.ones(1)), best)
        if self._first:
            focus(self._model, [best])
        self._keep([best, *solutions])
        return self._X

    def _descend(
        self, shifted: DeterministicProblem, starts: Floats, reach: float = np.inf
    ) -> list[Solution]:
        return minimise(shifted, [Task(start, np.ones(1), reach=reach) for start in starts])

    def _begin(self, shifted: DeterministicProblem) -> list[Solution]:
        """From the user's start alone if it is sound; otherwise from other points too."""
        whole = self._model.space
        start = whole.start()[None]
        (first,) = self._descend(shifted, start)
        given = all(design.start is not None for design in whole.designs.values())
        sound = given and first.converged and not np.array_equal(first.x, start[0])
        if sound and distances_to_feasibility(shifted, start)[0] < _NEARLY_FEASIBLE:
            return [first]
        starts = whole.sample(_OTHER_STARTS, self._rng)
        if focus(self._model, [first]):
            starts[_WIDE_STARTS:] = self._model.space.sample(_OTHER_STARTS - _WIDE_STARTS, self._rng)
        starts = np.vstack([starts, small_starts(whole)])
        others = minimise(shifted, [Task(start, np.ones(1), persistent=False) for start in starts])
        best = min(others, key=_merit)
        return [first, *others, *([] if best.converged else self._descend(shifted, best.x[None]))]

    def _keep(self, solutions: list[Solution]) -> None:
        self._feasible = any(solution.feasible for solution in solutions)
        kept: list[Solution] = []
        space, margin = self._model.space, _TIED * self._model.magnitude[-1]
        for solution in sorted(solutions, key=_merit):
            new = all(norms(space.unit(solution.x) - space.unit(other.x)) > _DISTINCT for other in kept)
            if not kept or (
                solution.feasible and solution.converged and new and solution.F[0] > kept[-1].F[0] + margin
            ):
                kept.append(solution)
        self._X = designs_of(kept[:_KEPT])

    def complete(self, shifted: DeterministicProblem) -> Floats:
        return self._X[: int(self._feasible)]

    def repair(self, shifted: DeterministicProblem, missed: Floats) -> Floats:
        return self.advance(shifted)


def _merit(solution: Solution) -> tuple[float, float]:
    return solution.violation, solution.F[0]
