"""The gradient-based search for a single objective: a multistart, whose best optima go through the cycles."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats, norms
from morbdo.evaluation.model import Model
from morbdo.search.discrete import improve_discrete
from morbdo.search.local.scaling import fit_working_box, logarithmic_starts
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import Solution, Task, designs_of
from morbdo.search.problem import DeterministicProblem, worst_violations
from morbdo.search.run import LARGE_TOLERANCE, Run, find_feasible


@dataclass(frozen=True)
class _MultistartRules:
    """Distances are in the unit box."""

    #: Random starts: enough to find, nine times in ten, a basin that covers a third of the box.
    starts: int = 6
    #: Of those, so many still come from the whole box once its bounds have proved loose.
    wide_starts: int = 2
    #: The user's start alone may do if its violation < this, in the constraints' magnitudes.
    nearly_feasible: float = 0.05
    #: The most local optima that are followed through the cycles.
    kept: int = 3
    #: Two optima are distinct if their distance > this,
    distinct: float = 0.02
    #: and their objectives differ by more than this × the magnitude. Otherwise they share a flat valley.
    tied: float = 1e-7
    #: How far the next cycle's problem is expected to move an optimum.
    reach: float = 0.05


_RULES = _MultistartRules()
NEARLY_FEASIBLE = _RULES.nearly_feasible


class Optimum(Run):
    """Follows the best few local optima through the cycles, since new shifts can change their order.

    It begins from the `seeds`, if there are any. A `first` search does not follow another of the same model,
    and so fits the working box.
    """

    tolerance = 2e-5

    def __init__(self, model: Model, rng: np.random.Generator, seeds: Floats | None, first: bool) -> None:
        self._model, self._rng, self._seeds, self._first = model, rng, seeds, first
        self._X = np.empty((0, len(model.space.span)))  # the best first
        self._feasible = False
        if model.large:
            self.tolerance = LARGE_TOLERANCE

    @property
    def feasible(self) -> bool:
        return self._feasible

    def advance(self, problem: DeterministicProblem) -> Floats:
        if len(self._X):
            solutions = _descend(problem, self._X, _RULES.reach)
        elif self._seeds is not None:
            solutions = _descend(problem, self._seeds)
        else:
            solutions = self._multistart(problem)
        if not any(solution.feasible for solution in solutions):
            found = find_feasible(problem, designs_of(solutions), self._rng)
            if not found[0].feasible:
                self._X, self._feasible = designs_of(found), False
                return self._X
            solutions = _descend(problem, designs_of(found[: _RULES.starts]))
        best = min(solutions, key=_merit)
        best = improve_discrete(problem, Task(best.x, np.ones(1)), best)
        if self._first:
            fit_working_box(self._model, [best])
        self._keep_best([best, *solutions])
        return self._X

    def complete(self, problem: DeterministicProblem) -> Floats:
        return self._X[:1] if self._feasible else self._X[:0]

    def repair(self, problem: DeterministicProblem, missed: Floats) -> Floats:
        return self.advance(problem)

    def _multistart(self, problem: DeterministicProblem) -> list[Solution]:
        """Descend from the start, and from random designs too unless the user's own start is to be trusted.

        It is trusted if it is nearly feasible and the descent converged elsewhere. One that did not move may
        be a saddle point.
        """
        whole_box = self._model.space
        start = whole_box.start()[None]
        (first,) = _descend(problem, start)
        given = all(design.start is not None for design in whole_box.designs.values())
        descended = first.converged and not np.array_equal(first.x, start[0])
        if self._model.large and first.converged:  # a few more starts are no global search among so many
            return [first]
        if given and descended and worst_violations(problem, start)[0] < _RULES.nearly_feasible:
            return [first]
        starts = whole_box.sample(_RULES.starts, self._rng)
        if fit_working_box(self._model, [first]):
            starts[_RULES.wide_starts :] = self._model.space.sample(
                _RULES.starts - _RULES.wide_starts, self._rng
            )
        starts = np.vstack([starts, logarithmic_starts(whole_box)])
        others = minimise(problem, [Task(start, np.ones(1), persistent=False) for start in starts])
        best = min(others, key=_merit)
        if not best.converged:  # only the best is worth the bundle method's evaluations
            others += _descend(problem, best.x[None])
        return [first, *others]

    def _keep_best(self, solutions: list[Solution]) -> None:
        """Keep the best solution, and the next best that are distinct, feasible local optima."""
        self._feasible = any(solution.feasible for solution in solutions)
        space, tie = self._model.space, _RULES.tied * self._model.magnitude[-1]
        best, *others = sorted(solutions, key=_merit)
        kept = [best]
        for solution in others:
            apart = all(norms(space.unit(solution.x) - space.unit(k.x)) > _RULES.distinct for k in kept)
            if solution.feasible and solution.converged and apart and solution.F[0] > kept[-1].F[0] + tie:
                kept.append(solution)
        self._X = designs_of(kept[: _RULES.kept])


def _descend(problem: DeterministicProblem, starts: Floats, reach: float = np.inf) -> list[Solution]:
    """Minimise the objective from each start."""
    return minimise(problem, [Task(start, np.ones(1), reach=reach) for start in starts])


def _merit(solution: Solution) -> tuple[float, float]:
    """Solutions are ranked by their violation, and then by the objective."""
    return solution.violation, solution.F[0]
