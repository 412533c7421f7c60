"""Looking for other branches of a front: distant designs, or other discrete values, that beat part of it.

Tracing follows local optima from their neighbours, so it stays on one branch even where another is better.
"""

from dataclasses import dataclass, replace

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, farthest_points, norms
from morbdo.problem.space import Space
from morbdo.search import pareto
from morbdo.search.discrete import Neighbours
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import Task
from morbdo.search.problem import DeterministicProblem, worst_violations
from morbdo.search.tracing import scalarise
from morbdo.search.tracing.front import TracedFront


@dataclass(frozen=True)
class _BranchRules:
    """The effort that goes into other branches. Differences in objectives are shares of their ranges."""

    #: The designs that are first solved for again from afar, to see whether there is another local optimum.
    first_designs: int = 2
    #: The most swaps of one variable at first, which cost one evaluation of the objectives each.
    first_swaps: int = 40
    #: The same in each later round.
    later_swaps: int = 200
    #: The most rounds. Each that pays finds a branch, and few fronts have more.
    rounds: int = 8
    #: The rounds end after so many in a row have found nothing better.
    fruitless_rounds: int = 2
    #: Solutions that differ by more than this lie on different branches.
    distinct: float = 5e-3
    #: The accuracy of a task from afar, which is enough to tell that.
    accuracy: float = 1e-3
    #: A swapped design is followed up if its violation ≤ this × magnitude, since interpolated shifts err so.
    nearly_feasible: float = 1e-4
    #: The most tasks at other discrete values, for each design that the front is to have.
    discrete_tasks: int = 20


_RULES = _BranchRules()


def search_other_branches(
    front: TracedFront, problem: DeterministicProblem, rng: np.random.Generator
) -> None:
    """Solve for a few designs again from distant starts, and try some swaps of single variables.

    If that shows a second local optimum, every design is solved for again from a random crossover, in rounds.
    """
    archive, space = front.archive, front.model.space
    ends = np.unique(archive.F.argmin(axis=0))
    rows = farthest_points(archive.Z, _RULES.first_designs + len(ends), ends)[len(ends) :]
    improved, multimodal = _solve_from_afar(front, problem, rows, _most_different(space, archive.X)[rows])
    swapped = _swap_variables(front, problem, _RULES.first_swaps, rng)
    if not (improved or multimodal or swapped):
        return
    fruitless = 0
    for _ in range(_RULES.rounds):
        starts = np.array([_crossover(x, archive.X, space.sample(1, rng)[0], rng) for x in archive.X])
        improved, _ = _solve_from_afar(front, problem, np.arange(len(starts)), starts)
        swapped = _swap_variables(front, problem, _RULES.later_swaps, rng)
        fruitless = 0 if improved or swapped else fruitless + 1
        if fruitless == _RULES.fruitless_rounds:
            return


def _most_different(space: Space, X: Floats) -> Floats:
    """For each design, the row of X that is farthest from it in the unit box."""
    return X[norms(space.unit(X)[:, None] - space.unit(X)).argmax(axis=1)]


def _crossover(x: Floats, X: Floats, random: Floats, rng: np.random.Generator) -> Floats:
    """Uniform crossover of x with the `random` design or, as often, with one of the designs X."""
    other = random if rng.random() < 0.5 else X[rng.integers(len(X))]
    return np.where(rng.random(len(x)) < 0.5, other, x)


def _solve_from_afar(
    front: TracedFront, problem: DeterministicProblem, rows: Ints, starts: Floats
) -> tuple[bool, bool]:
    """Aim at the archive's `rows` from other starts, with the same discrete values.

    Returns whether the front was improved, and whether any start led to a different optimum, better or worse.
    """
    model, archive = front.model, front.archive
    X, F, scale = archive.X[rows], archive.F[rows], archive.scale
    tasks = []
    for start, x, reference in zip(np.where(model.space.continuous, starts, X), X, F, strict=True):
        task = scalarise.diagonal(model, start, reference, scale, np.inf)
        tasks.append(replace(task, accuracy=_RULES.accuracy, near=x, persistent=False))
    solutions = zip(minimise(problem, tasks), F, strict=True)
    optima = [(s, reference) for s, reference in solutions if s.feasible and s.converged]
    different = any(abs(((s.F - reference) / scale).max()) > _RULES.distinct for s, reference in optima)
    return _adopt(
        front, problem, np.array([s.x for s, _ in optima if _beats(front, s.F[None])[0]])
    ), different


def _swap_variables(
    front: TracedFront, problem: DeterministicProblem, count: int, rng: np.random.Generator
) -> bool:
    """Try up to `count` designs with one variable at the farther extreme of its values on the front.

    Branches often differ in a single variable. Returns whether the front was improved.
    """
    X, space = front.archive.X, front.model.space
    extremes = np.where(X - X.min(axis=0) > X.max(axis=0) - X, X.min(axis=0), X.max(axis=0))
    rows, columns = rng.permutation(np.argwhere((extremes != X) & space.continuous))[:count].T
    swapped = X[rows]
    swapped[np.arange(len(rows)), columns] = extremes[rows, columns]
    swapped = swapped[_beats(front, front.model.F(swapped))]
    if len(swapped):
        swapped = swapped[worst_violations(problem, swapped) <= _RULES.nearly_feasible]
    return _adopt(front, problem, swapped)


def _beats(front: TracedFront, F: Floats) -> Bools:
    """Which rows of F are distinctly better, in every objective, than some design of the front."""
    gains = (front.archive.F - F[:, None]) / front.archive.scale
    return (gains.min(axis=2) > _RULES.distinct).any(axis=1)


def _adopt(front: TracedFront, problem: DeterministicProblem, X: Floats) -> bool:
    """Move the designs X onto their own branches of the front. Returns whether any of them joins it."""
    if not len(X):
        return False
    before = front.archive.X
    front.pull_in(problem, X, front.model.F(X))
    return not pareto.among(front.archive.X, before).all()


class DiscreteBranches:
    """Tries adjacent discrete values, and the other rows of each catalogue, all along a front.

    Each set of discrete values has a front of its own. A task with those values ends where its ray meets that
    front, which shows that they cannot beat any design that dominates this point. So values far from the
    front cost a task or two, and only close rivals cost more.
    """

    def __init__(self, front: TracedFront, count: int) -> None:
        self._front, self._budget = front, _RULES.discrete_tasks * count
        self._neighbours, self._discrete = Neighbours(front.model), ~front.model.space.continuous
        self._bounds: dict[bytes, list[Floats]] = {}  # by discrete values: objectives that they cannot beat

    def search(self, problem: DeterministicProblem) -> None:
        """Solve batches of tasks until no values are left that might beat a design, or none are allowed."""
        while self._discrete.any() and (tasks := self._next_tasks()[: self._budget]):
            self._budget -= len(tasks)
            for task, solution in zip(tasks, minimise(problem, tasks), strict=True):
                assert task.reference is not None and task.scale is not None
                behind = ((solution.F - task.reference) / task.scale).max() if solution.feasible else np.inf
                bounds = self._bounds[task.start[self._discrete].tobytes()]
                bounds.append(task.reference + max(behind, 0.0) * task.scale)
                if behind < 0:
                    self._front.add([solution])

    def _next_tasks(self) -> list[Task]:
        """For each set of discrete values that might still beat some designs, a task at the middle one."""
        archive = self._front.archive
        contests: dict[
            bytes, list[tuple[Floats, Floats, Floats]]
        ] = {}  # by values: (F to beat, start, design)
        for x, F in self._references():
            for start in (*self._neighbours.near(x), *self._neighbours.far(x, ordered=False)):
                contests.setdefault(start[self._discrete].tobytes(), []).append((F, start, x))
        tasks = []
        for key, own in contests.items():
            bounds = np.reshape(self._bounds.setdefault(key, []), (-1, archive.F.shape[1]))
            # Negated, so that this finds the references that dominate a bound.
            undecided = np.flatnonzero(~pareto.dominated(-np.array([F for F, _, _ in own]), -bounds))
            if len(undecided):
                F, start, near = own[undecided[len(undecided) // 2]]
                task = scalarise.diagonal(self._front.model, start, F, archive.scale, np.inf)
                tasks.append(replace(task, near=near, persistent=False))
        return tasks

    def _references(self) -> list[tuple[Floats, Floats]]:
        """Designs with the objectives to beat: their own, and on a curve the worst corner of each gap."""
        archive = self._front.archive
        references = list(zip(archive.X, archive.F, strict=True))
        if archive.F.shape[1] == 2:
            for a in np.setdiff1d(archive.edges()[0], archive.open_edges()[0]):
                corner = archive.F[[a, a + 1]].max(axis=0) - archive.resolution * archive.scale
                references.append((archive.X[a], corner))
        return references
