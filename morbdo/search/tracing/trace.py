"""A front being traced: solving tasks into its archive, and finding and moving its ends."""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.points import spread
from morbdo.search import pareto
from morbdo.search.discrete import improve_discrete
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import Solution, Task
from morbdo.search.problem import DeterministicProblem
from morbdo.search.run import designs_of
from morbdo.search.tracing import scalarise
from morbdo.search.tracing.archive import Archive
from morbdo.search.tracing.scalarise import AFTER_SHIFT, FROM_SEED

_EVIDENCE = 4  # tasks with following MPPs that must have been tried before that is given up
_LOST = 1e-3  # of an objective's range: an end that is beaten by this much has lost its way


class Trace:
    """The archive, the seeds not yet used, and what has been learnt about solving this problem."""

    def __init__(self, model: Model, seeds: Floats | None, resolution: float) -> None:
        self.model, self.archive = model, Archive(model, resolution)
        self.seeds = self.archive.X if seeds is None else seeds
        self.seeds_F = model.F(self.seeds)
        #: Set once designs have missed twice: the shifts are too coarse here, so MPPs follow the designs.
        self.following = False
        #: Set once that has mostly failed, as it does where an MPP lies on a kink.
        self._following_fails = False

    def solve(self, shifted: DeterministicProblem, tasks: list[Task]) -> list[Solution]:
        """Solve the tasks, and keep what they add to the front."""
        able = not self._following_fails
        tasks = [replace(task, following=able and (task.following or self.following)) for task in tasks]
        solutions = minimise(shifted, tasks)
        followed = [s.converged for s, task in zip(solutions, tasks, strict=True) if task.following]
        self._following_fails |= len(followed) >= _EVIDENCE and 2 * sum(followed) < len(followed)
        self.add(solutions)
        return solutions

    def add(self, solutions: list[Solution]) -> None:
        if feasible := [solution for solution in solutions if solution.feasible]:
            self.archive.add(designs_of(feasible), np.array([solution.F for solution in feasible]))
            self.archive.active.update({solution.x.tobytes(): solution.active for solution in feasible})

    def reach_ends(self, shifted: DeterministicProblem, starts: Floats) -> list[Solution]:
        """Each objective's best over all starts."""
        model, F, best = self.model, self.archive.F, []
        tasks = [[scalarise.end(model, i, x, F, np.inf) for x in starts] for i in range(F.shape[1])]
        solutions = self.solve(shifted, [replace(task, persistent=False) for own in tasks for task in own])
        for i, own in enumerate(tasks):
            end = min(solutions[i * len(own) : (i + 1) * len(own)], key=lambda s: (s.violation, s.F[i]))
            best.append(end if end.converged else self.solve(shifted, [replace(own[0], start=end.x)])[0])
        return best

    def start_from_seeds(self, shifted: DeterministicProblem, count: int) -> list[Solution]:
        """Move a well-spread few of the seeds onto the front, and one for each set of discrete values.

        Returns the ends.
        """
        model, defined = self.model, np.isfinite(self.seeds_F).all(axis=1)
        X, F = self.seeds[defined], self.seeds_F[defined]
        if not len(X):
            return []
        scale, best = pareto.extent(F, model.magnitude[model.objectives]), F.argmin(axis=0)
        rows = spread(F / scale, count, best)
        if (discrete := X[:, ~model.space.continuous]).size:
            rows = np.union1d(rows, np.unique(discrete, axis=0, return_index=True)[1])
        tasks = [scalarise.end(model, i, X[row], F, FROM_SEED) for i, row in enumerate(best)]
        tasks += [
            scalarise.diagonal(model, X[row], F[row], scale, FROM_SEED) for row in np.setdiff1d(rows, best)
        ]
        return self._improve_ends(shifted, tasks[: len(best)], self.solve(shifted, tasks))

    def _improve_ends(
        self, shifted: DeterministicProblem, tasks: list[Task], ends: list[Solution]
    ) -> list[Solution]:
        ends = [improve_discrete(shifted, task, end) for task, end in zip(tasks, ends, strict=False)]
        self.add(ends)
        return ends

    def move(
        self, shifted: DeterministicProblem, rows: Ints, ends: bool, exact: bool = True
    ) -> list[Solution]:
        """Solve again for the designs in `rows`, and for the `ends` in any case. Returns those ends."""
        model, archive = self.model, self.archive
        X, F, scale = archive.X, archive.F, archive.scale
        best = {i: row for i, row in enumerate(F.argmin(axis=0)) if ends or row in rows}
        inner = np.setdiff1d(rows, list(best.values())).astype(np.intp)
        tasks = [scalarise.end(model, i, X[row], F, AFTER_SHIFT, exact) for i, row in best.items()]
        tasks += [scalarise.diagonal(model, X[row], F[row], scale, AFTER_SHIFT) for row in inner]
        rest = ~np.isin(np.arange(len(X)), [*inner, *best.values()])
        archive.keep(np.empty(0, dtype=np.intp))  # the new ends go in first, to outlast near duplicates
        reached = self.solve(shifted, tasks)[: len(best)]
        archive.add(X[rest], F[rest])
        for place, (i, end) in enumerate(zip(best, reached, strict=True)):
            if len(archive) and (not end.feasible or archive.F[:, i].min() < end.F[i] - _LOST * scale[i]):
                x = archive.X[archive.F[:, i].argmin()]
                (reached[place],) = self.solve(
                    shifted, [scalarise.end(model, i, x, archive.F, FROM_SEED, exact)]
                )
        if exact and not model.space.continuous.all():
            reached = self._improve_ends(shifted, tasks, reached)
        return reached
