"""Spacing the designs of a front with two objectives evenly."""

from dataclasses import dataclass, replace

import numpy as np

from morbdo.arrays import Floats, norms
from morbdo.model.model import Model
from morbdo.optimize.search.slsqp.tasks import Solution, Task
from morbdo.optimize.search.tracing import scalarise
from morbdo.optimize.search.tracing.archive import Archive, Node
from morbdo.optimize.search.tracing.holes import LONG
from morbdo.optimize.search.tracing.trace import Trace
from morbdo.optimize.shifted import ShiftedProblem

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


def place_evenly(trace: Trace, shifted: ShiftedProblem, count: int) -> None:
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


def _idle_constraints(shifted: ShiftedProblem, X: Floats) -> list[tuple[int, ...]]:
    """For each edge, those that have slack at both its ends and change little along it."""
    model = shifted.model
    slack = -shifted.evaluate(X)[1][:, model.constraints]
    idle = np.minimum(slack[:-1], slack[1:]) > np.maximum(2 * np.abs(np.diff(slack, axis=0)), _IDLE)
    return [tuple(np.flatnonzero(row).tolist()) for row in idle & ~model.problem.equalities]
