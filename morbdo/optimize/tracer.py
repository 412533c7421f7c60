"""Tracing a front with SLSQP: its ends, then a skeleton that carries the anchors, then the full count."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from morbdo.arrays import Floats, Ints, directions, norms
from morbdo.model.model import Model
from morbdo.optimize import pareto
from morbdo.optimize.archive import Archive
from morbdo.optimize.local import distances_to_feasibility, minimise
from morbdo.optimize.runs import Run, rescue
from morbdo.optimize.shifted import ShiftedProblem
from morbdo.optimize.tasks import Solution, Task
from morbdo.reliability.points import spread

_OTHER_STARTS = 3
_LONG = 1.6  # an edge this many spacings long is looked into
_PLACEMENTS = 4
_GROWTHS = 3  # cycles in which the skeleton gains designs; after them it only settles


def towards_front(
    model: Model, start: Floats, reference: Floats, scale: Floats, ray: Floats, reach: float
) -> Task:
    """The task of finding the front's point on a ray through `reference`.

    A ray normal to the front is sure to meet it. A diagonal one may pass beside it, and then the other
    objectives need weight enough to pull the design onto its edge.
    """
    weight = max(_tie_break(model), 1e-2 if (ray == 1).all() else 0)
    return Task(start, np.full(len(scale), weight), scale, reference, ray, 1e-6, reach)


def _tie_break(model: Model) -> float:
    """The weight of the objectives that a task does not aim at: the least that the model's noise lets act."""
    return float(np.clip(30 * model.precision.max() ** 0.5, 1e-4, 3e-2))


class Tracer(Run):
    """Traces `count` designs, from `seeds` near the front if there are any."""

    tolerance = 3e-4

    def __init__(self, model: Model, rng: np.random.Generator, seeds: Floats | None, count: int) -> None:
        self._model, self._rng, self._count = model, rng, count
        self._size = len(model.objectives)
        self._skeleton = min(count, 12 * (self._size - 1), max(count // 3, 2 * self._size))
        self._magnitude = model.magnitude[model.objectives]
        self._archive = Archive(len(model.space.span), self._magnitude, min(1e-3, 0.1 / count))
        self._seeds = self._archive.X if seeds is None else seeds
        self._seeds_F = model.F(self._seeds)
        self._closest: Floats | None = None
        self._grown = seeds is not None
        self._placements = self._growths = 0
        #: Set once designs have missed: the shifts are too coarse here, so MPPs follow the designs.
        self._following = False
        #: Set once that has mostly failed, as it does where an MPP lies on a kink.
        self._kinked = False
        #: The share of the first SLSQP runs that converged.
        self.success = 1.0

    @property
    def feasible(self) -> bool:
        return len(self._archive) > 0

    def advance(self, shifted: ShiftedProblem) -> Floats:
        archive = self._archive
        if len(archive):
            self._grown = True
            self._move(shifted, np.flatnonzero(distances_to_feasibility(shifted, archive.X) > 0), ends=True)
        elif len(self._seeds) and self._closest is None:
            self._plant(shifted)
        elif self._closest is None:
            space = self._model.space
            self._reach_ends(shifted, np.vstack([space.start(), space.sample(_OTHER_STARTS, self._rng)]))
        if not len(archive):
            known = self._model.space.start()[None] if self._closest is None else self._closest
            self._closest, feasible = rescue(shifted, known, self._rng)
            if feasible:
                self._reach_ends(shifted, self._closest[: 1 + _OTHER_STARTS])
        if not len(archive):
            assert self._closest is not None
            return self._closest[:1]
        if self._grown and self._growths < _GROWTHS:
            self._growths += 1
            self._fill(shifted, self._skeleton, final=False)
        return archive.X

    def promote(self) -> bool:
        return bool(len(self._archive)) and not self._grown

    def complete(self, shifted: ShiftedProblem) -> Floats:
        archive = self._archive
        if len(archive) and not self._placements:
            self._move(shifted, np.empty(0, dtype=np.intp), ends=True)
            self._fill(shifted, self._skeleton, final=True)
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
        tasks = [replace(t, following=(t.following or self._following) and not self._kinked) for t in tasks]
        solutions = minimise(shifted, tasks)
        followed = [s.converged for s, task in zip(solutions, tasks, strict=True) if task.following]
        self._kinked |= len(followed) >= 4 and 2 * sum(followed) < len(followed)
        feasible = [solution for solution in solutions if solution.feasible]
        if feasible:
            self._archive.add(np.array([s.x for s in feasible]), np.array([s.F for s in feasible]))
        return solutions

    def _end(self, objective: int, start: Floats, scale: Floats, reach: float) -> Task:
        weights = np.full(self._size, _tie_break(self._model))
        weights[objective] = 1
        return Task(start, weights, scale, accuracy=1e-12, reach=reach)

    def _diagonal(self, start: Floats, reference: Floats, scale: Floats, reach: float) -> Task:
        return towards_front(self._model, start, reference, scale, np.ones(self._size), reach)

    def _reach_ends(self, shifted: ShiftedProblem, starts: Floats) -> None:
        """Each objective's best from every start; with more than two, also the best of all but one."""
        tasks = [self._end(i, start, self._magnitude, np.inf) for i in range(self._size) for start in starts]
        self._run(shifted, tasks)
        archive = self._archive
        if self._size > 2 and len(archive):
            low, scale, middle = (
                archive.F.min(axis=0),
                archive.scale,
                self._model.space.snap(archive.X.mean(axis=0)[None])[0],
            )
            self._run(
                shifted,
                [self._diagonal(middle, low + 10 * scale * row, scale, np.inf) for row in np.eye(self._size)],
            )

    def _plant(self, shifted: ShiftedProblem) -> None:
        """Move a well-spread few of the seeds onto the front, and one for each set of discrete values."""
        X, F = self._seeds, self._seeds_F
        scale = pareto.extent(F, self._magnitude)
        best = F.argmin(axis=0)
        rows = spread(F / scale, self._skeleton, best)
        discrete = X[:, ~self._model.space.continuous]
        if discrete.size:
            rows = np.union1d(rows, np.unique(discrete, axis=0, return_index=True)[1])
        tasks = [self._end(i, X[row], scale, 0.1) for i, row in enumerate(best)]
        tasks += [self._diagonal(X[row], F[row], scale, 0.1) for row in np.setdiff1d(rows, best)]
        self.success = float(np.mean([solution.converged for solution in self._run(shifted, tasks)]))

    def _move(self, shifted: ShiftedProblem, rows: Ints, ends: bool) -> None:
        """Solve again for the designs in `rows`, and for the `ends` in any case."""
        archive = self._archive
        X, F, scale = archive.X, archive.F, archive.scale
        best = {i: row for i, row in enumerate(F.argmin(axis=0)) if ends or row in rows}
        inner = np.setdiff1d(rows, list(best.values())).astype(np.intp)
        tasks = [self._end(i, X[row], scale, 0.02) for i, row in best.items()]
        tasks += [self._diagonal(X[row], F[row], scale, 0.02) for row in inner]
        archive.keep(~np.isin(np.arange(len(X)), [*inner, *best.values()]))
        rest = archive.X, archive.F
        archive.keep(np.empty(0, dtype=np.intp))  # the new ends go in first, so that they outlast near twins
        reached = self._run(shifted, tasks)[: len(best)]
        archive.add(*rest)
        # An end that lost its way is taken up again from the design that is now best.
        again = [
            self._end(i, archive.X[archive.F[:, i].argmin()], scale, 0.1)
            for i, end in zip(best, reached, strict=True)
            if len(archive) and (not end.feasible or archive.F[:, i].min() < end.F[i] - 1e-3 * scale[i])
        ]
        self._run(shifted, again)

    def _between(self, a: int, b: int, fraction: float) -> list[Task]:
        """Aim across an edge, from the interpolated design; with each side's discrete values too."""
        archive, space = self._archive, self._model.space
        X, F, scale = archive.X, archive.F, archive.scale
        reference = F[a] + fraction * (F[b] - F[a])
        ray = np.ones(self._size)
        if self._size == 2:
            ray = np.maximum(directions(np.abs(F[b] - F[a]) / scale)[::-1], 0.02)
        start = space.snap((X[a] + fraction * (X[b] - X[a]))[None])[0]
        starts = [start]
        if (X[a] != X[b])[~space.continuous].any():
            sides = [np.where(space.continuous, start, X[side]) for side in (a, b)]
            starts = list(np.unique([start, *sides], axis=0))
        reach = 0.1 * float(norms((X[b] - X[a]) / space.span))
        return [towards_front(self._model, start, reference, scale, ray, reach) for start in starts]

    def _sides(self, a: int, b: int) -> list[Task]:
        """For an edge that would not split: from each side, to its middle and as far as that side goes."""
        archive = self._archive
        X, F, scale = archive.X, archive.F, archive.scale
        middle, short = self._between(a, b, 0.5)[0], archive.resolution * scale
        assert middle.reference is not None and middle.ray is not None
        corner = np.array([F[b, 0], F[a, 1]]) - short
        return [
            replace(towards_front(self._model, X[side], reference, scale, ray, np.inf), following=True)
            for side, onward in ((a, np.array([0.0, 1.0])), (b, np.array([1.0, 0.0])))
            for reference, ray in ((corner, onward), (middle.reference, middle.ray))
        ]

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
            for task in self._between(a, a + 1, share)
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
            for number in range(len(places)):
                i = room.argmax()
                wanted = len(archive) + number < count and room[i] > max(
                    0.55 * widest, 1.5 * archive.resolution
                )
                if not wanted and room[i] <= _LONG / 2 * spacing:
                    break
                room = np.minimum(room, norms(places - places[i]))
                if i >= len(a):
                    tried.append(seed := seeds[i - len(a)])
                    tasks.append(self._diagonal(self._seeds[seed], self._seeds_F[seed], scale, 0.1))
                else:
                    tasks += (
                        self._sides(a[i], b[i])
                        if archive.attempt(a[i], b[i])
                        else self._between(a[i], b[i], 0.5)
                    )
            if not tasks:
                return
            self._seeds, self._seeds_F = (
                np.delete(self._seeds, tried, axis=0),
                np.delete(self._seeds_F, tried, axis=0),
            )
            self._run(shifted, tasks)

    def _open_seeds(self) -> Ints:
        """The seeds that no design dominates."""
        return np.flatnonzero([not (self._archive.F <= F).all(axis=1).any() for F in self._seeds_F])
