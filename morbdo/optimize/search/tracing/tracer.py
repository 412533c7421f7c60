"""Tracing a front with SLSQP: its ends, then a coarse front that carries the anchors, then the full count."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from morbdo.arrays import Floats, Ints, norms
from morbdo.model.model import Model
from morbdo.optimize import pareto
from morbdo.optimize.search.discrete import improve_discrete
from morbdo.optimize.search.run import Run, find_feasible
from morbdo.optimize.search.slsqp.batch import distances_to_feasibility, minimise
from morbdo.optimize.search.slsqp.tasks import Solution, Task
from morbdo.optimize.search.tracing import scalarise
from morbdo.optimize.search.tracing.archive import Archive
from morbdo.optimize.shifted import ShiftedProblem
from morbdo.reliability.mpp.points import spread

_OTHER_STARTS = 3
_LONG = 1.6  # an edge this many spacings long is looked into
_PLACEMENTS = 4


class Tracer(Run):
    """Traces `count` designs, from `seeds` near the front if there are any."""

    tolerance = 3e-4

    def __init__(self, model: Model, rng: np.random.Generator, seeds: Floats | None, count: int) -> None:
        self._model, self._rng, self._count = model, rng, count
        self._size = len(model.objectives)
        self._coarse_count = min(count, 12 * (self._size - 1), max(count // 3, 2 * self._size))
        self._magnitude = model.magnitude[model.objectives]
        self._archive = Archive(len(model.space.span), self._magnitude, min(1e-3, 0.1 / count))
        self._seeds = self._archive.X if seeds is None else seeds
        self._seeds_F = model.F(self._seeds)
        self._closest: Floats | None = None
        self._grown = seeds is not None
        self._placements = 0
        #: Set once designs have missed: the shifts are too coarse here, so MPPs follow the designs.
        self._following = False
        self._merged = self._growing = False
        #: Set once that has mostly failed, as it does where an MPP lies on a kink.
        self._following_fails = False

    @property
    def feasible(self) -> bool:
        return len(self._archive) > 0

    def advance(self, shifted: ShiftedProblem) -> Floats:
        archive = self._archive
        if len(archive):
            self._grown = True
            infeasible = np.flatnonzero(distances_to_feasibility(shifted, archive.X) > 0)
            self._move(shifted, infeasible, ends=True, exact=False)
        elif len(self._seeds) and self._closest is None:
            self._start_from_seeds(shifted)
        elif self._closest is None:
            space = self._model.space
            self._reach_ends(shifted, np.vstack([space.start(), space.sample(_OTHER_STARTS, self._rng)]))
        if not len(archive):
            known = self._model.space.start()[None] if self._closest is None else self._closest
            self._closest, feasible = find_feasible(shifted, known, self._rng)
            if feasible:
                self._reach_ends(shifted, self._closest[: 1 + _OTHER_STARTS])
        if not len(archive):
            assert self._closest is not None
            return self._closest[:1]
        if self._grown:
            self._fill(shifted, self._coarse_count, final=False)
        return archive.X

    def promote(self) -> bool:
        return bool(len(self._archive)) and not self._grown

    def complete(self, shifted: ShiftedProblem) -> Floats:
        archive = self._archive
        if self._merged:
            return archive.X
        if self._growing:
            present = {x.tobytes() for x in archive.X}
            self._fill(shifted, self._count, final=True)
            archive.keep(pareto.thin(archive.Z, self._count, [x.tobytes() in present for x in archive.X]))
            return archive.X
        if len(archive) and not self._placements:
            self._move(shifted, np.empty(0, dtype=np.intp), ends=True)
            self._fill(shifted, self._coarse_count, final=True)
        for _ in range(2):
            if len(archive) > 1 and self._size == 2 and self._placements < _PLACEMENTS and not self._even():
                self._place(shifted)
            self._placements = max(self._placements, 1)
            if self._size > 2 and len(archive) > self._size:
                crowded = KDTree(archive.Z).query_pairs(0.45 * archive.spacing(self._count))
                archive.keep(pareto.thin(archive.Z, max(len(archive) - len(crowded), self._size)))
            self._fill(shifted, self._count, final=True)
        archive.keep(pareto.thin(archive.Z, self._count))
        return archive.X

    def grow(self, count: int) -> bool:
        self._count, self._growing, self._merged = count, True, False
        self._archive.resolution = min(self._archive.resolution, 0.1 / count)
        return True

    def merge(self, shifted: ShiftedProblem, X: Floats, F: Floats) -> Floats:
        """Give up even spacing: move X onto the front too, and keep the designs that add most hypervolume."""
        archive, scale = self._archive, self._archive.scale
        self._run(
            shifted,
            [scalarise.diagonal(self._model, *design, scale, 0.1) for design in zip(X, F, strict=True)],
        )
        archive.keep(pareto.select(archive.Z - archive.Z.min(axis=0), self._count))
        self._merged = True
        return archive.X

    def repair(self, shifted: ShiftedProblem, missed: Floats) -> Floats:
        self._following = True
        before = {x.tobytes() for x in self._archive.X}
        gone = {x.tobytes() for x in missed}
        rows = np.flatnonzero([x.tobytes() in gone for x in self._archive.X])
        self._move(shifted, rows, ends=False)
        if not len(self._archive):
            self._closest = missed[:1]
            return self.advance(shifted)
        return self._archive.X[[x.tobytes() not in before for x in self._archive.X]]

    def _run(self, shifted: ShiftedProblem, tasks: list[Task]) -> list[Solution]:
        tasks = [
            replace(t, following=(t.following or self._following) and not self._following_fails)
            for t in tasks
        ]
        solutions = minimise(shifted, tasks)
        followed = [s.converged for s, task in zip(solutions, tasks, strict=True) if task.following]
        self._following_fails |= len(followed) >= 4 and 2 * sum(followed) < len(followed)
        self._add(solutions)
        return solutions

    def _add(self, solutions: list[Solution]) -> None:
        feasible = [solution for solution in solutions if solution.feasible]
        if feasible:
            self._archive.add(np.array([s.x for s in feasible]), np.array([s.F for s in feasible]))

    def _reach_ends(self, shifted: ShiftedProblem, starts: Floats) -> None:
        """Each objective's best from every start; with more than two, also the best of all but one."""
        archive = self._archive
        tasks = [
            scalarise.end(self._model, i, x, archive.F, np.inf) for i in range(self._size) for x in starts
        ]
        self._run(shifted, tasks)
        if self._size > 2 and len(archive):
            model, scale = self._model, archive.scale
            middle = model.space.snap(archive.X.mean(axis=0)[None])[0]
            references = archive.F.min(axis=0) + 10 * np.diag(scale)
            self._run(shifted, [scalarise.diagonal(model, middle, F, scale, np.inf) for F in references])

    def _start_from_seeds(self, shifted: ShiftedProblem) -> None:
        """Move a well-spread few of the seeds onto the front, and one for each set of discrete values."""
        X, F = self._seeds, self._seeds_F
        scale = pareto.extent(F, self._magnitude)
        best = F.argmin(axis=0)
        rows = spread(F / scale, self._coarse_count, best)
        discrete = X[:, ~self._model.space.continuous]
        if discrete.size:
            rows = np.union1d(rows, np.unique(discrete, axis=0, return_index=True)[1])
        tasks = [scalarise.end(self._model, i, X[row], F, 0.1) for i, row in enumerate(best)]
        tasks += [
            scalarise.diagonal(self._model, X[row], F[row], scale, 0.1) for row in np.setdiff1d(rows, best)
        ]
        solutions = self._run(shifted, tasks)
        self._add([improve_discrete(shifted, tasks[i], solutions[i]) for i in range(self._size)])

    def _move(self, shifted: ShiftedProblem, rows: Ints, ends: bool, exact: bool = True) -> None:
        """Solve again for the designs in `rows`, and for the `ends` in any case."""
        archive = self._archive
        X, F, scale = archive.X, archive.F, archive.scale
        best = {i: row for i, row in enumerate(F.argmin(axis=0)) if ends or row in rows}
        inner = np.setdiff1d(rows, list(best.values())).astype(np.intp)
        tasks = [scalarise.end(self._model, i, X[row], F, 0.02, exact) for i, row in best.items()]
        tasks += [scalarise.diagonal(self._model, X[row], F[row], scale, 0.02) for row in inner]
        archive.keep(~np.isin(np.arange(len(X)), [*inner, *best.values()]))
        rest = archive.X, archive.F
        archive.keep(
            np.empty(0, dtype=np.intp)
        )  # the new ends go in first, so that they outlast near duplicates
        reached = self._run(shifted, tasks)[: len(best)]
        archive.add(*rest)
        # An end that lost its way is taken up again from the design that is now best.
        again = [
            scalarise.end(self._model, i, archive.X[archive.F[:, i].argmin()], archive.F, 0.1, exact)
            for i, end in zip(best, reached, strict=True)
            if len(archive) and (not end.feasible or archive.F[:, i].min() < end.F[i] - 1e-3 * scale[i])
        ]
        self._run(shifted, again)

    def _even(self) -> bool:
        archive = self._archive
        a, b = archive.open_edges()
        lengths = norms(archive.Z[a] - archive.Z[b]) / archive.spacing(self._count)
        return len(archive) == self._count and ((lengths < 0.6) | (lengths > _LONG)).mean() <= 0.05

    def _place(self, shifted: ShiftedProblem) -> None:
        """Replace all but the ends of each piece with evenly spaced designs."""
        self._placements += 1
        ends, edges, fractions = self._archive.even_places(self._count)
        # A constraint that has room at both ends of an edge, and changes little along it, is left out.
        room = -shifted.evaluate(self._archive.X)[1]
        idle = np.minimum(room[:-1], room[1:]) > np.maximum(2 * np.abs(np.diff(room, axis=0)), 0.02)
        tasks = [
            replace(task, ignored=tuple(np.flatnonzero(idle[a])))
            for a, share in zip(edges, fractions, strict=True)
            for task in scalarise.between(self._model, self._archive, a, a + 1, share)
        ]
        self._archive.keep(ends)
        self._run(shifted, tasks)

    def _fill(self, shifted: ShiftedProblem, count: int, final: bool) -> None:
        """Split the widest holes until there are `count` designs and no hole stands out.

        In the `final` front, an edge that will not split is searched from its sides, and a seed far from
        every design counts as a hole too: it may lie on a piece not yet reached.
        """
        archive = self._archive
        for _ in range(30):
            if not len(archive):
                return
            Z, scale, (a, b) = archive.Z, archive.scale, archive.open_edges(fresh=not final)
            seeds = self._open_seeds() if final else np.empty(0, dtype=np.intp)
            places = np.vstack([(Z[a] + Z[b]) / 2, self._seeds_F[seeds] / scale])
            room = KDTree(Z).query(places)[0]
            widest, spacing, tasks, tried = room.max(initial=0), archive.spacing(count), [], []
            for number in range(min(len(places), count - len(archive)) if self._growing else len(places)):
                i = room.argmax()
                wide = room[i] > max(0.55 * widest, 1.5 * archive.resolution)
                if not (wide and len(archive) + number < count) and room[i] <= _LONG / 2 * spacing:
                    break
                room = np.minimum(room, norms(places - places[i]))
                if i >= len(a):
                    tried.append(seed := seeds[i - len(a)])
                    tasks.append(
                        scalarise.diagonal(self._model, self._seeds[seed], self._seeds_F[seed], scale, 0.1)
                    )
                elif archive.attempt(a[i], b[i]):
                    tasks += scalarise.sides(self._model, archive, a[i], b[i])
                else:
                    tasks += scalarise.between(self._model, archive, a[i], b[i], 0.5)
            if not tasks:
                return
            untried = np.setdiff1d(np.arange(len(self._seeds)), tried)
            self._seeds, self._seeds_F = self._seeds[untried], self._seeds_F[untried]
            self._run(shifted, tasks)

    def _open_seeds(self) -> Ints:
        """The seeds that no design dominates."""
        return np.flatnonzero([not (self._archive.F <= F).all(axis=1).any() for F in self._seeds_F])
