"""Looking for other families of designs that beat part of a front: far off, or at other discrete values."""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, norms
from morbdo.problem.space import Space
from morbdo.reliability.mpp.points import spread
from morbdo.search import pareto
from morbdo.search.discrete import Neighbours
from morbdo.search.local.solver import distances_to_feasibility, minimise
from morbdo.search.local.tasks import Task
from morbdo.search.problem import DeterministicProblem
from morbdo.search.tracing import scalarise
from morbdo.search.tracing.trace import Trace

_RETRIED = 2  # designs at first; all of the coarse front once the problem has shown a second local optimum
_SWAPPED = 40  # crossovers that are tried at first, for one evaluation each; and five times as many later
_ROUNDS = 8  # each that pays finds a branch, and few fronts have more
_FRUITLESS = 2  # rounds in a row that find nothing better
_ACCURACY = 1e-3  # of the objectives' ranges: enough to tell two branches apart
_DISTINCT = 5e-3  # of those ranges: solutions that differ by more lie on different branches
_NEARLY = 1e-4  # of a constraint's magnitude: a crossover may violate it by what interpolated shifts err
_TASKS = 20  # at other discrete values, for each design of the front


def retry_from_afar(trace: Trace, shifted: DeterministicProblem, rng: np.random.Generator) -> None:
    """Solve for a few designs again from distant starts. Go on only if some end at another local optimum."""
    archive, space = trace.archive, trace.model.space
    ends = np.unique(archive.F.argmin(axis=0))
    rows = spread(archive.Z, _RETRIED + len(ends), ends)[len(ends) :]
    better, other = _retry(trace, shifted, rows, _farthest(space, archive.X)[rows])
    if not (_swap_variables(trace, shifted, _SWAPPED, rng) or better or other):
        return
    fruitless = 0
    for _ in range(_ROUNDS):
        starts = np.array([_crossed(x, archive.X, space.sample(1, rng), rng) for x in archive.X])
        better, _ = _retry(trace, shifted, np.arange(len(starts)), starts)
        fruitless = 0 if _swap_variables(trace, shifted, 5 * _SWAPPED, rng) or better else fruitless + 1
        if fruitless == _FRUITLESS:
            return


def _farthest(space: Space, X: Floats) -> Floats:
    """For each design, the one that differs from it most."""
    return X[norms(space.unit(X)[:, None] - space.unit(X)).argmax(axis=1)]


def _retry(trace: Trace, shifted: DeterministicProblem, rows: Ints, starts: Floats) -> tuple[bool, bool]:
    """Returns whether the front was beaten, and whether any start led to another optimum at all."""
    model, (X, F), scale = trace.model, (trace.archive.X[rows], trace.archive.F[rows]), trace.archive.scale
    starts = np.where(model.space.continuous, starts, X)
    tasks = [
        replace(
            scalarise.diagonal(model, start, own, scale, np.inf), accuracy=_ACCURACY, near=x, persistent=False
        )
        for start, x, own in zip(starts, X, F, strict=True)
    ]
    sound = [
        (s, own) for s, own in zip(minimise(shifted, tasks), F, strict=True) if s.feasible and s.converged
    ]
    other = any(abs(((s.F - own) / scale).max()) > _DISTINCT for s, own in sound)
    return _adopt(trace, shifted, [s.x for s, _ in sound if _beats(trace, s.F[None])[0]]), other


def _swap_variables(
    trace: Trace, shifted: DeterministicProblem, count: int, rng: np.random.Generator
) -> bool:
    """Try designs with one variable taken from a distant one: branches often differ in just that."""
    X, space = trace.archive.X, trace.model.space
    donors = np.where(X - X.min(axis=0) > X.max(axis=0) - X, X.min(axis=0), X.max(axis=0))
    places = rng.permutation(np.argwhere((donors != X) & space.continuous))[:count]
    swapped = X[places[:, 0]]
    swapped[np.arange(len(places)), places[:, 1]] = donors[tuple(places.T)]
    swapped = swapped[_beats(trace, trace.model.F(swapped))]
    if len(swapped):
        swapped = swapped[distances_to_feasibility(shifted, swapped) <= _NEARLY]
    return _adopt(trace, shifted, list(swapped))


def _beats(trace: Trace, F: Floats) -> Bools:
    """Whether each row clearly dominates some design of the front."""
    gains = (trace.archive.F - F[:, None]) / trace.archive.scale
    return (gains.min(axis=2) > _DISTINCT).any(axis=1)


def _adopt(trace: Trace, shifted: DeterministicProblem, designs: list[Floats]) -> bool:
    """Move the designs onto their own branches of the front. True if any of them joins it."""
    model, archive, before = trace.model, trace.archive, trace.archive.X
    if designs:
        found = zip(designs, model.F(np.array(designs)), strict=True)
        trace.solve(
            shifted, [scalarise.diagonal(model, x, F, archive.scale, scalarise.FROM_SEED) for x, F in found]
        )
    return not archive.among(before).all()


def _crossed(x: Floats, front: Floats, random: Floats, rng: np.random.Generator) -> Floats:
    """x with about half of its variables taken from another design."""
    other = random[0] if rng.random() < 0.5 else front[rng.integers(len(front))]
    return np.where(rng.random(len(x)) < 0.5, other, x)


class DiscreteTrials:
    """Tries at each design the neighbouring discrete values, and every row of a catalogue.

    A solution shows that its values can beat no design that lies ahead of it on its ray, nor any that
    dominates that point. So values far from the front cost one task or two, and only close rivals more.
    """

    def __init__(self, trace: Trace, count: int) -> None:
        self._trace, self._budget = trace, _TASKS * count
        self._neighbours, self._discrete = Neighbours(trace.model), ~trace.model.space.continuous
        self._bounds: dict[bytes, list[Floats]] = {}  #: by discrete values: points that they cannot beat

    def run(self, shifted: DeterministicProblem) -> None:
        while self._discrete.any() and (tasks := self._open_tasks()[: self._budget]):
            self._budget -= len(tasks)
            for task, solution in zip(tasks, minimise(shifted, tasks), strict=True):
                assert task.reference is not None and task.scale is not None
                behind = ((solution.F - task.reference) / task.scale).max() if solution.feasible else np.inf
                bounds = self._bounds[task.start[self._discrete].tobytes()]
                bounds.append(task.reference + max(behind, 0.0) * task.scale)
                self._trace.add([solution] if behind < 0 else [])

    def _open_tasks(self) -> list[Task]:
        """For each set of values that might beat some designs, a task at the middle one of those."""
        archive, wanted = self._trace.archive, dict[bytes, list[tuple[Floats, Floats, Floats]]]()
        for x, F in self._references():
            for other in (*self._neighbours.near(x), *self._neighbours.far(x, ordered=False)):
                wanted.setdefault(other[self._discrete].tobytes(), []).append((F, other, x))
        tasks = []
        for key, own in wanted.items():
            bounds = np.reshape(self._bounds.setdefault(key, []), (-1, archive.F.shape[1]))
            left = np.flatnonzero(~pareto.dominated(-np.array([F for F, _, _ in own]), -bounds))
            if len(left):
                F, start, near = own[left[len(left) // 2]]
                task = scalarise.diagonal(self._trace.model, start, F, archive.scale, np.inf)
                tasks.append(replace(task, near=near, persistent=False))
        return tasks

    def _references(self) -> list[tuple[Floats, Floats]]:
        """Designs with the objectives to beat: their own, and with two objectives the corner of each gap."""
        archive = self._trace.archive
        references = list(zip(archive.X, archive.F, strict=True))
        if archive.F.shape[1] == 2:
            for a in np.setdiff1d(archive.edges()[0], archive.open_edges()[0]):
                corner = archive.F[[a, a + 1]].max(axis=0) - archive.resolution * archive.scale
                references.append((archive.X[a], corner))
        return references
