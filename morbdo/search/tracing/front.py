"""A front that is being traced: finding and moving its ends, filling its holes, and spacing its designs.

Each operation states some scalar tasks (scalarise.py), solves them in one batch, and adds their feasible
solutions to the archive (archive.py).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from morbdo.arrays import Floats, Ints, farthest_points, norms
from morbdo.evaluation.model import Model
from morbdo.search import pareto
from morbdo.search.discrete import improve_discrete
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import Solution, Task, designs_of
from morbdo.search.problem import DeterministicProblem
from morbdo.search.tracing import scalarise
from morbdo.search.tracing.archive import Archive, FrontDesign
from morbdo.search.tracing.scalarise import REACH_AFTER_SHIFT, REACH_FROM_SEED


@dataclass(frozen=True)
class _SpacingRules:
    """A *spacing* is the distance between neighbours that an even front would have (`Archive.spacing`).

    A *hole* is a place to try, and its radius is its distance from the nearest design.
    """

    #: In spacings: a longer edge is uneven, and a hole of radius > half of this is tried even on a full
    #: front.
    long_edge: float = 1.6
    #: In spacings: a shorter edge is uneven too.
    short_edge: float = 0.6
    #: A front is even if at most this share of its open edges are uneven.
    uneven_share: float = 0.05
    #: The most rounds of filling. Each about doubles the designs, or halves an edge beside a gap.
    rounds: int = 30
    #: A round tries holes of radius > this × the greatest. It is just over a half, so that halves wait.
    as_wide: float = 0.55
    #: Their radius must also be > this × the resolution, or the new design might count as a duplicate.
    narrowest: float = 1.5
    #: The rounds in which the designs of a surface give way to others of more hypervolume.
    exchanges: int = 3
    #: A constraint is left out of an edge's tasks if its margin at both ends > this × its magnitude, and is
    #: more than twice its change along the edge.
    idle_margin: float = 0.02
    #: An end that another design beats by more than this × the objective's range is solved for again from
    #: there.
    beaten_end: float = 1e-3
    #: `Task.following` is given up once a batch has at least so many such tasks, and most do not converge.
    following_tasks: int = 4


_RULES = _SpacingRules()


class TracedFront:
    """The archive of a front, and the `seeds` (designs from near it, such as evolution's) not yet tried."""

    def __init__(self, model: Model, seeds: Floats | None, resolution: float) -> None:
        self.model, self.archive = model, Archive(model, resolution)
        self.seeds = self.archive.X if seeds is None else seeds
        self._seeds_F = model.F(self.seeds)
        #: Whether every task is `following`, which is for fronts along which interpolated shifts are too
        #: coarse.
        self.following = False
        self._following_fails = False  # as it does where an MPP lies on a kink

    def solve(self, problem: DeterministicProblem, tasks: list[Task]) -> list[Solution]:
        """Solve the tasks, and add their solutions to the front."""
        may_follow = not self._following_fails
        tasks = [replace(task, following=may_follow and (task.following or self.following)) for task in tasks]
        solutions = minimise(problem, tasks)
        converged = [s.converged for s, task in zip(solutions, tasks, strict=True) if task.following]
        if len(converged) >= _RULES.following_tasks and 2 * sum(converged) < len(converged):
            self._following_fails = True
        self.add(solutions)
        return solutions

    def add(self, solutions: list[Solution]) -> None:
        """Offer the feasible solutions to the archive."""
        if feasible := [solution for solution in solutions if solution.feasible]:
            self.archive.add(designs_of(feasible), np.array([solution.F for solution in feasible]))
            self.archive.active.update({solution.x.tobytes(): solution.active for solution in feasible})

    def pull_in(self, problem: DeterministicProblem, X: Floats, F: Floats) -> None:
        """Move designs from near the front, with objectives F, diagonally onto it."""
        scale, designs = self.archive.scale, zip(X, F, strict=True)
        self.solve(
            problem, [scalarise.diagonal(self.model, x, f, scale, REACH_FROM_SEED) for x, f in designs]
        )

    def find_ends(self, problem: DeterministicProblem, starts: Floats) -> list[Solution]:
        """Minimise each objective from every start, and return the best solution for each objective."""
        model, F, ends = self.model, self.archive.F, []
        tasks = [[scalarise.end(model, i, x, F, np.inf) for x in starts] for i in range(F.shape[1])]
        solutions = self.solve(problem, [replace(task, persistent=False) for own in tasks for task in own])
        for i, own in enumerate(tasks):
            end = min(solutions[i * len(own) : (i + 1) * len(own)], key=lambda s: (s.violation, s.F[i]))
            ends.append(end if end.converged else self.solve(problem, [replace(own[0], start=end.x)])[0])
        return ends

    def start_from_seeds(self, problem: DeterministicProblem, count: int) -> list[Solution]:
        """Move `count` well-spread seeds onto the front, and one for each set of discrete values.

        Returns the ends, which start from the best seed in each objective.
        """
        model, defined = self.model, np.isfinite(self._seeds_F).all(axis=1)
        X, F = self.seeds[defined], self._seeds_F[defined]
        if not len(X):
            return []
        scale, best = pareto.extent(F, model.magnitude[model.objectives]), F.argmin(axis=0)
        rows = farthest_points(F / scale, count, best)
        if (discrete := X[:, ~model.space.continuous]).size:
            rows = np.union1d(rows, np.unique(discrete, axis=0, return_index=True)[1])
        ends = [scalarise.end(model, i, X[row], F, REACH_FROM_SEED) for i, row in enumerate(best)]
        inner = [
            scalarise.diagonal(model, X[i], F[i], scale, REACH_FROM_SEED) for i in np.setdiff1d(rows, best)
        ]
        return self._improve_ends(problem, ends, self.solve(problem, ends + inner)[: len(ends)])

    def solve_again(
        self, problem: DeterministicProblem, rows: Ints, all_ends: bool, final: bool = True
    ) -> list[Solution]:
        """Move the designs in `rows` to the front of a changed problem; with `all_ends`, the ends as well.

        Returns the solutions for the ends that were moved. The `final` ends are solved to full accuracy, and
        their discrete values are improved too.
        """
        model, archive = self.model, self.archive
        X, F, scale = archive.X, archive.F, archive.scale
        best = {i: row for i, row in enumerate(F.argmin(axis=0)) if all_ends or row in rows}
        inner = np.setdiff1d(rows, list(best.values())).astype(np.intp)
        end_tasks = [scalarise.end(model, i, X[row], F, REACH_AFTER_SHIFT, final) for i, row in best.items()]
        inner_tasks = [scalarise.diagonal(model, X[row], F[row], scale, REACH_AFTER_SHIFT) for row in inner]
        unmoved = ~np.isin(np.arange(len(X)), [*inner, *best.values()])
        archive.clear()  # the new solutions go in first, so that they outlast their duplicates
        ends = self.solve(problem, end_tasks + inner_tasks)[: len(best)]
        archive.add(X[unmoved], F[unmoved])
        for place, (i, end) in enumerate(zip(best, ends, strict=True)):
            beaten = (archive.F[:, i] < end.F[i] - _RULES.beaten_end * scale[i]).any()
            if len(archive) and (beaten or not end.feasible):
                task = scalarise.end(
                    model, i, archive.X[archive.F[:, i].argmin()], archive.F, REACH_FROM_SEED, final
                )
                (ends[place],) = self.solve(problem, [task])
        if final and not model.space.continuous.all():
            return self._improve_ends(problem, end_tasks, ends)
        return ends

    def _improve_ends(
        self, problem: DeterministicProblem, tasks: list[Task], ends: list[Solution]
    ) -> list[Solution]:
        """Search the discrete values around each end, which is the solution of its task."""
        ends = [improve_discrete(problem, task, end) for task, end in zip(tasks, ends, strict=True)]
        self.add(ends)
        return ends

    def fill(self, problem: DeterministicProblem, count: int, final: bool, strict: bool = False) -> None:
        """Try the widest holes until there are `count` designs and, unless `strict`, no hole stands out.

        The holes are the middles of open edges. In the `final` front an edge that would not split is tried
        again from its sides, and a seed that no design dominates is a hole too: it may lie on another piece.
        """
        archive, model = self.archive, self.model
        if not len(archive):
            return
        for _ in range(_RULES.rounds):
            Z, scale, (a, b) = archive.Z, archive.scale, archive.open_edges(untried_only=not final)
            unbeaten = ~pareto.dominated(self._seeds_F, archive.F) & np.isfinite(self._seeds_F).all(axis=1)
            seeds = np.flatnonzero(unbeaten & final)
            holes = self._widest(np.vstack([(Z[a] + Z[b]) / 2, self._seeds_F[seeds] / scale]), count)
            holes = holes[: max(count - len(archive), 0)] if strict else holes
            if not len(holes):
                return
            tasks: list[Task] = []
            for i in holes[holes < len(a)]:
                split = scalarise.gap_sides if archive.count_attempt(a[i], b[i]) else scalarise.middle
                tasks += split(model, archive, a[i], b[i])
            tried = seeds[holes[holes >= len(a)] - len(a)]
            for x, F in zip(self.seeds[tried], self._seeds_F[tried], strict=True):
                tasks.append(scalarise.diagonal(model, x, F, scale, REACH_FROM_SEED))
            self.seeds, self._seeds_F = (
                np.delete(rows, tried, axis=0) for rows in (self.seeds, self._seeds_F)
            )
            self.solve(problem, tasks)

    def _widest(self, holes: Floats, count: int) -> Ints:
        """The holes to try in one round: each the farthest from the designs and from the holes before it."""
        archive = self.archive
        radii, chosen = KDTree(archive.Z).query(holes)[0], []
        wide = max(_RULES.as_wide * radii.max(initial=0), _RULES.narrowest * archive.resolution)
        outstanding = _RULES.long_edge / 2 * archive.spacing(count)
        for number in range(len(holes)):
            i = radii.argmax()
            needed = radii[i] > wide and len(archive) + number < count
            if not needed and radii[i] <= outstanding:
                break
            chosen.append(i)
            radii = np.minimum(radii, norms(holes - holes[i]))
        return np.array(chosen, dtype=np.intp)

    def maximise_hypervolume(self, problem: DeterministicProblem, count: int) -> None:
        """With over two objectives: exchange designs for middles of edges, where that adds hypervolume.

        The best `count` are selected from both together, and only the middles among those are solved for.
        """
        archive = self.archive
        if len(archive) <= archive.F.shape[1]:
            return
        for _ in range(_RULES.exchanges):
            (a, b), Z = archive.open_edges(), archive.Z - archive.Z.min(axis=0)
            chosen = pareto.select(np.vstack([Z, (Z[a] + Z[b]) / 2]), count) - len(Z)
            tasks = []
            for i in chosen[chosen >= 0]:
                archive.count_attempt(a[i], b[i])
                tasks += scalarise.middle(self.model, archive, a[i], b[i])
            self.solve(problem, tasks)
            archive.keep_most_hypervolume(count)

    def is_even(self, count: int) -> bool:
        """With two objectives: whether there are `count` designs, at about equal steps."""
        archive = self.archive
        a, b = archive.open_edges()
        lengths = norms(archive.Z[a] - archive.Z[b]) / archive.spacing(count)
        uneven = (lengths < _RULES.short_edge) | (lengths > _RULES.long_edge)
        return len(archive) == count and uneven.sum() <= _RULES.uneven_share * len(a)

    def place_evenly(self, problem: DeterministicProblem, count: int) -> None:
        """With two objectives: replace all but the ends of each piece with evenly spaced designs.

        Each edge is bisected until its parts are `predictable`. Their other places then need no gradients.
        """
        model, archive, scale = self.model, self.archive, self.archive.scale
        ends, edges, fractions = archive.even_places(count)
        idle = _idle_constraints(problem, archive.X)
        stretches = [
            _Stretch(archive[a], archive[a + 1], fractions[edges == a], idle[a]) for a in np.unique(edges)
        ]
        archive.keep(ends)
        while stretches:
            places = [stretch.next_places(model, scale) for stretch in stretches]
            tasks = [stretch.tasks(model, scale, own) for stretch, own in zip(stretches, places, strict=True)]
            solutions = iter(self.solve(problem, [task for own in tasks for task in own]))
            stretches = [
                part
                for stretch, done, own in zip(stretches, places, tasks, strict=True)
                for part in stretch.remainder(done, [next(solutions) for _ in own], scale)
            ]


@dataclass(frozen=True)
class _Stretch:
    """The part of a front between the designs a and b, and the places that are wanted on it."""

    a: FrontDesign
    b: FrontDesign
    fractions: Floats  #: of the way from a to b
    ignored: tuple[int, ...]  #: the constraints that its tasks leave out
    bisecting: bool = True  #: False once a bisection has found no design between a and b

    def next_places(self, model: Model, scale: Floats) -> Floats:
        """The fraction nearest the middle while the stretch is being bisected, and then all that are left."""
        if self.bisecting and not scalarise.predictable(model, self.a, self.b, scale):
            return self.fractions[[np.abs(self.fractions - 0.5).argmin()]]
        return self.fractions

    def tasks(self, model: Model, scale: Floats, fractions: Floats) -> list[Task]:
        tasks = (task for f in fractions for task in scalarise.between(model, self.a, self.b, f, scale))
        return [replace(task, ignored=self.ignored) for task in tasks]

    def remainder(self, done: Floats, solutions: list[Solution], scale: Floats) -> list["_Stretch"]:
        """The stretches that are left once the tasks for the fractions `done` have these solutions."""
        left = np.setdiff1d(self.fractions, done)
        if not len(left):
            return []
        low, high = np.sort([self.a.F, self.b.F], axis=0)
        inside = [s for s in solutions if s.feasible and ((low < s.F) & (high > s.F)).all()]
        if not inside:
            return [replace(self, fractions=left, bisecting=False)]
        best = min(inside, key=lambda solution: (solution.F / scale).sum())
        middle, split = FrontDesign(best.x, best.F, best.active), done[0]
        before = replace(self, b=middle, fractions=left[left < split] / split)
        after = replace(self, a=middle, fractions=(left[left > split] - split) / (1 - split))
        return [stretch for stretch in (before, after) if len(stretch.fractions)]


def _idle_constraints(problem: DeterministicProblem, X: Floats) -> list[tuple[int, ...]]:
    """For each pair of consecutive designs, the inequalities that are unlikely to bind between them."""
    model = problem.model
    margins = -problem.evaluate(X)[1][:, model.constraints]
    needed = np.maximum(2 * np.abs(np.diff(margins, axis=0)), _RULES.idle_margin)
    idle = (np.minimum(margins[:-1], margins[1:]) > needed) & ~model.problem.equalities
    return [tuple(np.flatnonzero(row).tolist()) for row in idle]
