"""The gradient-based search for a Pareto front: first its ends, then a coarse front, then all its designs."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats
from morbdo.evaluation.model import Model
from morbdo.search import pareto
from morbdo.search.local.scaling import fit_working_box, logarithmic_starts
from morbdo.search.local.tasks import Solution, designs_of
from morbdo.search.problem import DeterministicProblem, worst_violations
from morbdo.search.run import LARGE_TOLERANCE, Run, find_feasible
from morbdo.search.tracing import scalarise
from morbdo.search.tracing.branches import DiscreteBranches, search_other_branches
from morbdo.search.tracing.front import TracedFront


@dataclass(frozen=True)
class _TracerRules:
    """The sizes of the stages. Distances are shares of the objectives' ranges."""

    #: Random starts for each end. They are few, since other branches are looked for later.
    starts: int = 3
    #: The coarse front has at most so many designs for each objective after the first: the default anchors.
    coarse_designs: int = 12
    #: The most times that a curve's designs are placed at even steps. Each repair may call for another.
    placements: int = 4
    #: Designs within this distance are duplicates,
    resolution: float = 1e-3
    #: or within this / the number of designs, if that is less.
    resolution_in_steps: float = 0.1
    #: A reference point that is this far behind in one objective leaves that objective out of its task.
    far_behind: float = 10


_RULES = _TracerRules()


class Tracer(Run):
    """Traces a front of `count` designs.

    Without `seeds` (designs from near the front), the first cycle finds only the ends. Later cycles carry a
    coarse front, which is enough to place the shifts, and `complete` adds the other designs. A `first` search
    does not follow another of the same model, so it fits the working box and looks for other branches.
    """

    tolerance = 3e-4

    def __init__(
        self, model: Model, rng: np.random.Generator, seeds: Floats | None, count: int, first: bool
    ) -> None:
        self._model, self._rng, self._count, self._first = model, rng, count, first
        if model.large:
            self.tolerance = LARGE_TOLERANCE
        objectives = self._objectives = len(model.objectives)
        self._coarse_count = min(
            count, _RULES.coarse_designs * (objectives - 1), max(count // 3, 2 * objectives)
        )
        self._front = TracedFront(model, seeds, min(_RULES.resolution, _RULES.resolution_in_steps / count))
        self._archive, self._discrete = self._front.archive, DiscreteBranches(self._front, count)
        self._closest: Floats | None = (
            None  # where to restore feasibility from, once the archive has been empty
        )
        self._ends_only, self._branches_searched = seeds is None, not first or model.large
        self._placements = 0
        self._completed = self._merged = self._growing = self._repaired = False  # which calls have been made

    @property
    def feasible(self) -> bool:
        return len(self._archive) > 0

    def advance(self, problem: DeterministicProblem) -> Floats:
        front, archive = self._front, self._archive
        ends = self._move_or_begin(problem)
        if not len(archive):
            known = self._model.space.start()[None] if self._closest is None else self._closest
            found = find_feasible(problem, known, self._rng)
            self._closest = designs_of(found)
            if found[0].feasible:
                ends = self._find_corners(problem, self._closest[: 1 + _RULES.starts])
            if not len(archive):
                return self._closest[:1]
        if self._first:
            fit_working_box(self._model, ends)
        if not self._ends_only:
            front.fill(problem, self._coarse_count, final=False)
            if not self._branches_searched:
                self._branches_searched = True
                search_other_branches(front, problem, self._rng)
            self._discrete.search(problem)
        return archive.X

    def promote(self) -> bool:
        """A front that has only its ends needs another cycle."""
        return len(self._archive) > 0 and self._ends_only

    def complete(self, problem: DeterministicProblem) -> Floats:
        front, archive, count = self._front, self._archive, self._count
        if self._merged or not len(archive):
            return archive.X
        first_call, self._completed = not self._completed, True
        if self._growing:
            present = archive.X
            front.fill(problem, count, final=True, strict=True)
            archive.keep(pareto.thin(archive.Z, count, fixed=pareto.among(archive.X, present)))
            return archive.X
        if first_call:
            archive.evaluate_again()
            front.solve_again(problem, np.empty(0, dtype=np.intp), all_ends=True)
        if self._objectives == 2:
            self._complete_curve(problem, first_call)
        else:
            self._complete_surface(problem, first_call)
        return archive.X

    def grow(self, count: int) -> bool:
        self._count, self._growing, self._merged = count, True, False
        self._archive.resolution = min(self._archive.resolution, _RULES.resolution_in_steps / count)
        return True

    def merge(self, problem: DeterministicProblem, X: Floats, F: Floats) -> Floats:
        """Give up even spacing: move X onto the front too, and keep the designs of most hypervolume."""
        self._front.pull_in(problem, X, F)
        self._archive.keep_most_hypervolume(self._count)
        self._merged = True
        return self._archive.X

    def repair(self, problem: DeterministicProblem, missed: Floats) -> Floats:
        """Solve again for the designs that missed. From the second repair on, the MPPs follow the designs."""
        archive, before = self._archive, self._archive.X
        self._front.following, self._repaired = self._repaired, True
        if len(archive):  # an earlier repair may have lost every design
            self._front.solve_again(problem, np.flatnonzero(pareto.among(archive.X, missed)), all_ends=False)
        if not len(archive):
            self._closest = missed[:1]
            return self.advance(problem)
        return archive.X[~pareto.among(archive.X, before)]

    def _move_or_begin(self, problem: DeterministicProblem) -> list[Solution]:
        """Move the ends and any infeasible designs to this cycle's front, or begin one. Returns the ends."""
        front, archive, space = self._front, self._archive, self._model.space
        if len(archive):
            self._ends_only = False
            archive.evaluate_again()
            infeasible = np.flatnonzero(worst_violations(problem, archive.X) > 0)
            return front.solve_again(problem, infeasible, all_ends=True, final=False)
        if self._closest is not None:
            return []
        if len(front.seeds):
            return front.start_from_seeds(problem, self._coarse_count)
        starts = [space.start(), space.sample(_RULES.starts, self._rng), logarithmic_starts(space)]
        return self._find_corners(problem, np.vstack(starts[:1] if self._model.large else starts))

    def _find_corners(self, problem: DeterministicProblem, starts: Floats) -> list[Solution]:
        """Find and return the ends. On a surface, also find the best compromise of all objectives but one."""
        model, archive = self._model, self._archive
        ends = self._front.find_ends(problem, starts)
        if self._objectives > 2 and len(archive):
            centre, scale = model.space.snap(archive.X.mean(axis=0)[None])[0], archive.scale
            references = archive.F.min(axis=0) + _RULES.far_behind * np.diag(scale)
            self._front.solve(
                problem, [scalarise.diagonal(model, centre, F, scale, np.inf) for F in references]
            )
        return ends

    def _complete_curve(self, problem: DeterministicProblem, first_call: bool) -> None:
        """Find the gaps on the coarse front, and place the designs evenly on the pieces between them.

        Placing can reveal more gaps, or a different length, so an uneven result is placed once more.
        """
        front, archive, count = self._front, self._archive, self._count
        if first_call:
            front.fill(problem, self._coarse_count, final=True)
        for _ in range(2):
            if len(archive) > 1 and self._placements < _RULES.placements and not front.is_even(count):
                self._placements += 1
                front.place_evenly(problem, count)
            front.fill(problem, count, final=True)
        self._discrete.search(problem)
        archive.keep(pareto.thin(archive.Z, count))

    def _complete_surface(self, problem: DeterministicProblem, first_call: bool) -> None:
        """Fill the surface, and choose its designs for their hypervolume. A later call only tops it up."""
        self._front.fill(problem, self._count, final=True, strict=not first_call)
        if first_call:
            self._discrete.search(problem)
            self._front.maximise_hypervolume(problem, self._count)
        self._archive.keep_most_hypervolume(self._count)
