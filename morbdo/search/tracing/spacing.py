"""Adding designs to a front, and spacing them evenly."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from morbdo.arrays import Floats, Ints, norms
from morbdo.evaluation.model import Model
from morbdo.search import pareto
from morbdo.search.local.tasks import Solution, Task
from morbdo.search.problem import DeterministicProblem
from morbdo.search.tracing import scalarise
from morbdo.search.tracing.archive import Archive, Node
from morbdo.search.tracing.trace import Trace

# Adding designs to a front: in its widest holes, or where they add most hypervolume.


LONG = 1.6  # spacings: a longer edge is looked into
_ROUNDS = 30  # of filling; each about doubles the designs, or halves an edge beside a gap
_AS_WIDE = 0.55  # of the widest hole: those split in one round; just over half, so that halves wait
_NARROWEST = 1.5  # resolutions: a design in a narrower hole would count as a duplicate
_EXCHANGES = 3  # rounds in which designs give way to others of more hypervolume


def fill(trace: Trace, shifted: DeterministicProblem, count: int, final: bool, strict: bool = False) -> None:
    """Split the widest holes until there are `count` designs and, unless `strict`, no hole stands out.

    In the `final` front, an edge that will not split is searched from its sides, and a seed far from
    every design counts as a hole too: it may lie on a piece not yet reached.
    """
    archive, model = trace.archive, trace.model
    for _ in range(_ROUNDS if len(archive) else 0):
        Z, scale, (a, b) = archive.Z, archive.scale, archive.open_edges(fresh=not final)
        unbeaten = ~pareto.dominated(trace.seeds_F, archive.F) & np.isfinite(trace.seeds_F).all(axis=1)
        seeds = np.flatnonzero(unbeaten & final)
        holes = _widest(archive, np.vstack([(Z[a] + Z[b]) / 2, trace.seeds_F[seeds] / scale]), count)
        holes = holes[: max(count - len(archive), 0)] if strict else holes
        if not len(holes):
            return
        tasks: list[Task] = []
        for i in holes[holes < len(a)]:
            if archive.attempt(a[i], b[i]):
                tasks += scalarise.sides(model, archive, a[i], b[i])
            else:
                tasks += scalarise.halve(model, archive, a[i], b[i])
        tried = seeds[holes[holes >= len(a)] - len(a)]
        for x, F in zip(trace.seeds[tried], trace.seeds_F[tried], strict=True):
            tasks.append(scalarise.diagonal(model, x, F, scale, scalarise.FROM_SEED))
        trace.seeds, trace.seeds_F = (
            np.delete(table, tried, axis=0) for table in (trace.seeds, trace.seeds_F)
        )
        trace.solve(shifted, tasks)


def _widest(archive: Archive, places: Floats, count: int) -> Ints:
    """The places to try in one round, each the farthest from the designs and from those before."""
    room, chosen = KDTree(archive.Z).query(places)[0], []
    wide = max(_AS_WIDE * room.max(initial=0), _NARROWEST * archive.resolution)
    outstanding = LONG / 2 * archive.spacing(count)
    for number in range(len(places)):
        i = room.argmax()
        if not (room[i] > wide and len(archive) + number < count) and room[i] <= outstanding:
            break
        chosen.append(i)
        room = np.minimum(room, norms(places - places[i]))
    return np.array(chosen, dtype=np.intp)


def maximise_hypervolume(trace: Trace, shifted: DeterministicProblem, count: int) -> None:
    """With more objectives: choose among the designs and the middles of their edges, and solve for those
    of the middles that would stay."""
    archive = trace.archive
    for _ in range(_EXCHANGES if len(archive) > archive.F.shape[1] else 0):
        (a, b), Z = archive.open_edges(), archive.Z - archive.Z.min(axis=0)
        chosen = pareto.select(np.vstack([Z, (Z[a] + Z[b]) / 2]), count) - len(Z)
        tasks = []
        for i in chosen[chosen >= 0]:
            archive.attempt(a[i], b[i])
            tasks += scalarise.halve(trace.model, archive, a[i], b[i])
        trace.solve(shifted, tasks)
        keep_most_hypervolume(archive, count)


def keep_most_hypervolume(archive: Archive, count: int) -> None:
    if len(archive) > count:
        archive.keep(pareto.select(archive.Z - archive.Z.min(axis=0), count))


# Spacing the designs of a front with two objectives evenly.


_SHORT = 0.6  # spacings: a shorter edge is as uneven as a `LONG` one
_UNEVEN = 0.05  # the share of such edges that an even front may have
_IDLE = 0.02  # of its magnitude: the least slack at which a constraint is left out of a task


def even(archive: Archive, count: int) -> bool:
    """Whether there are `count` designs, at about equal steps."""
    a, b = archive.open_edges()
    lengths = norms(archive.Z[a] - archive.Z[b]) / archive.spacing(count)
    return len(archive) == count and ((lengths < _SHORT) | (lengths > LONG)).sum() <= _UNEVEN * len(a)


@dataclass(frozen=True)
class _Stretch:
    """The part of the front between two designs, and the places wanted on it."""

    a: Node
    b: Node
    fractions: Floats
    ignored: tuple[int, ...]
    bisecting: bool = True

    def next_places(self, model: Model, scale: Floats) -> Floats:
        """All where they can be predicted; else the middle one, which brings the others nearer to that."""
        if self.bisecting and not scalarise.predictable(model, self.a, self.b, scale):
            return self.fractions[[np.abs(self.fractions - 0.5).argmin()]]
        return self.fractions

    def tasks(self, model: Model, scale: Floats, fractions: Floats) -> list[Task]:
        tasks = (task for f in fractions for task in scalarise.between(model, self.a, self.b, f, scale))
        return [replace(task, ignored=self.ignored) for task in tasks]

    def remainder(self, done: Floats, solutions: list[Solution], scale: Floats) -> list["_Stretch"]:
        """What is left once the places `done` have these solutions."""
        left = np.setdiff1d(self.fractions, done)
        if not len(left):
            return []
        low, high = np.sort([self.a.F, self.b.F], axis=0)
        inside = [s for s in solutions if s.feasible and ((low < s.F) & (high > s.F)).all()]
        if not inside:
            return [replace(self, fractions=left, bisecting=False)]
        best = min(inside, key=lambda solution: (solution.F / scale).sum())
        middle, split = Node(best.x, best.F, best.active), done[0]
        before = replace(self, b=middle, fractions=left[left < split] / split)
        after = replace(self, a=middle, fractions=(left[left > split] - split) / (1 - split))
        return [stretch for stretch in (before, after) if len(stretch.fractions)]


def place_evenly(trace: Trace, shifted: DeterministicProblem, count: int) -> None:
    """Replace all but the ends of each piece with evenly spaced designs."""
    model, archive, scale = trace.model, trace.archive, trace.archive.scale
    ends, edges, fractions = archive.even_places(count)
    idle = _idle_constraints(shifted, archive.X)
    stretches = [
        _Stretch(archive[a], archive[a + 1], fractions[edges == a], idle[a]) for a in np.unique(edges)
    ]
    archive.keep(ends)
    while stretches:
        places = [stretch.next_places(model, scale) for stretch in stretches]
        tasks = [stretch.tasks(model, scale, own) for stretch, own in zip(stretches, places, strict=True)]
        solutions = iter(trace.solve(shifted, [task for own in tasks for task in own]))
        stretches = [
            part
            for stretch, done, own in zip(stretches, places, tasks, strict=True)
            for part in stretch.remainder(done, [next(solutions) for _ in own], scale)
        ]


def _idle_constraints(shifted: DeterministicProblem, X: Floats) -> list[tuple[int, ...]]:
    """For each edge, those that have slack at both its ends and change little along it."""
    model = shifted.model
    slack = -shifted.evaluate(X)[1][:, model.constraints]
    idle = np.minimum(slack[:-1], slack[1:]) > np.maximum(2 * np.abs(np.diff(slack, axis=0)), _IDLE)
    return [tuple(np.flatnonzero(row).tolist()) for row in idle & ~model.problem.equalities]
