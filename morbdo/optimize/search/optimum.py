"""SLSQP for one objective, with restarts."""

import numpy as np

from morbdo.arrays import Floats, norms
from morbdo.model.model import Model
from morbdo.optimize.search.discrete import improve_discrete
from morbdo.optimize.search.run import Run, find_feasible
from morbdo.optimize.search.slsqp.batch import minimise
from morbdo.optimize.search.slsqp.tasks import Solution, Task
from morbdo.optimize.shifted import ShiftedProblem

_OTHER_STARTS = 6
_KEPT = 3


class Optimum(Run):
    """Follows the best few local optima through the cycles, since shifting can change their order."""

    tolerance = 2e-5

    def __init__(self, model: Model, rng: np.random.Generator, seeds: Floats | None) -> None:
        self._model, self._rng, self._seeds = model, rng, seeds
        self._X = np.empty((0, len(model.space.span)))
        self._feasible = False

    @property
    def feasible(self) -> bool:
        return self._feasible

    def advance(self, shifted: ShiftedProblem) -> Floats:
        if len(self._X):
            solutions = self._descend(shifted, self._X, reach=0.05)
        elif self._seeds is not None:
            solutions = self._descend(shifted, self._seeds)
        else:
            solutions = self._begin(shifted)
        if not any(solution.feasible for solution in solutions):
            starts, self._feasible = find_feasible(shifted, np.array([s.x for s in solutions]), self._rng)
            if not self._feasible:
                self._X = starts
                return starts
            solutions = self._descend(shifted, starts[:_OTHER_STARTS])
        best = min(solutions, key=lambda s: (s.violation, s.F[0]))
        self._keep([improve_discrete(shifted, Task(best.x, np.ones(1)), best), *solutions])
        return self._X

    def _descend(self, shifted: ShiftedProblem, starts: Floats, reach: float = np.inf) -> list[Solution]:
        return minimise(shifted, [Task(start, np.ones(1), reach=reach) for start in starts])

    def _begin(self, shifted: ShiftedProblem) -> list[Solution]:
        """From the user's start alone if it is sound; otherwise from other points too."""
        space = self._model.space
        start = space.start()[None]
        solutions = self._descend(shifted, start)
        given = all(design.start is not None for design in space.designs.values())
        model = self._model
        nearly_feasible = model.table(space.means(start), model.constraints) < 0.05 * model.magnitude[:-1]
        moved = not np.array_equal(solutions[0].x, start[0])
        if given and moved and solutions[0].converged and nearly_feasible.all():
            return solutions
        return solutions + self._descend(shifted, space.sample(_OTHER_STARTS, self._rng))

    def _keep(self, solutions: list[Solution]) -> None:
        self._feasible = any(solution.feasible for solution in solutions)
        kept: list[Solution] = []
        space, margin = self._model.space, 1e-7 * self._model.magnitude[-1]
        for solution in sorted(solutions, key=lambda s: (s.violation, s.F[0])):
            new = all(norms(space.unit(solution.x) - space.unit(other.x)) > 0.02 for other in kept)
            if not kept or (
                solution.feasible and solution.converged and new and solution.F[0] > kept[-1].F[0] + margin
            ):
                kept.append(solution)
        self._X = np.array([solution.x for solution in kept[:_KEPT]])

    def complete(self, shifted: ShiftedProblem) -> Floats:
        return self._X[: int(self._feasible)]

    def repair(self, shifted: ShiftedProblem, missed: Floats) -> Floats:
        return self.advance(shifted)
