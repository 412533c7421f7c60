"""Tracing a front with SLSQP: its ends, then a coarse front that carries the anchors, then the full count."""

import numpy as np

from morbdo.arrays import Floats
from morbdo.evaluation.model import Model
from morbdo.search import pareto
from morbdo.search.local.scaling import focus, small_starts
from morbdo.search.local.solver import distances_to_feasibility
from morbdo.search.local.tasks import Solution
from morbdo.search.problem import DeterministicProblem
from morbdo.search.run import Run, designs_of, find_feasible
from morbdo.search.tracing import scalarise
from morbdo.search.tracing.branches import DiscreteTrials, retry_from_afar
from morbdo.search.tracing.spacing import (
    even,
    fill,
    keep_most_hypervolume,
    maximise_hypervolume,
    place_evenly,
)
from morbdo.search.tracing.trace import Trace

_OTHER_STARTS = 3  # for each end; later retries look for other branches
_COARSE = 12  # designs for each objective after the first: as many as there are anchors by default
_PLACEMENTS = 4  # at even steps, at most; each repair may call for another
_FINEST, _OF_SPACING = 1e-3, 0.1  # the resolution: at most this share of the ranges, and of the spacing
_FAR_BEHIND = 10  # ranges: a reference that is this poor in an objective leaves it out


class Tracer(Run):
    """Traces `count` designs, from `seeds` near the front if there are any."""

    tolerance = 3e-4

    def __init__(
        self, model: Model, rng: np.random.Generator, seeds: Floats | None, count: int, first: bool
    ) -> None:
        """A `first` search does not follow another of the same model. It chooses the working box, and
        looks for other branches."""
        self._model, self._rng, self._count, self._first = model, rng, count, first
        self._size = len(model.objectives)
        self._coarse = min(count, _COARSE * (self._size - 1), max(count // 3, 2 * self._size))
        self._trace = Trace(model, seeds, min(_FINEST, _OF_SPACING / count))
        self._archive, self._discrete = self._trace.archive, DiscreteTrials(self._trace, count)
        self._closest: Floats | None = None
        self._ends_only, self._retried = seeds is None, not first
        self._placements = 0
        self._completed = self._merged = self._growing = self._repaired = False

    @property
    def feasible(self) -> bool:
        return len(self._archive) > 0

    def advance(self, shifted: DeterministicProblem) -> Floats:
        trace, archive = self._trace, self._archive
        ends = self._find_ends(shifted)
        if not len(archive):
            known = self._model.space.start()[None] if self._closest is None else self._closest
            found = find_feasible(shifted, known, self._rng)
            self._closest = designs_of(found)
            if found[0].feasible:
                ends = self._reach_ends(shifted, self._closest[: 1 + _OTHER_STARTS])
            if not len(archive):
                return self._closest[:1]
        if self._first:
            focus(self._model, ends)
        if not self._ends_only:
            fill(trace, shifted, self._coarse, final=False)
            if not self._retried:
                self._retried = True
                retry_from_afar(trace, shifted, self._rng)
            self._discrete.run(shifted)
        return archive.X

    def _find_ends(self, shifted: DeterministicProblem) -> list[Solution]:
        """Move the front to the new shifts, or begin one."""
        trace, archive, space = self._trace, self._archive, self._model.space
        if len(archive):
            self._ends_only = False
            archive.measure_again()
            infeasible = np.flatnonzero(distances_to_feasibility(shifted, archive.X) > 0)
            return trace.move(shifted, infeasible, ends=True, exact=False)
        if self._closest is not None:
            return []
        if len(trace.seeds):
            return trace.start_from_seeds(shifted, self._coarse)
        starts = [space.start(), space.sample(_OTHER_STARTS, self._rng), small_starts(space)]
        return self._reach_ends(shifted, np.vstack(starts))

    def _reach_ends(self, shifted: DeterministicProblem, starts: Floats) -> list[Solution]:
        """Each objective's best; with more than two, also the best of all but one."""
        model, archive = self._model, self._archive
        ends = self._trace.reach_ends(shifted, starts)
        if self._size > 2 and len(archive):
            middle, scale = model.space.snap(archive.X.mean(axis=0)[None])[0], archive.scale
            references = archive.F.min(axis=0) + _FAR_BEHIND * np.diag(scale)
            self._trace.solve(
                shifted, [scalarise.diagonal(model, middle, F, scale, np.inf) for F in references]
            )
        return ends

    def promote(self) -> bool:
        return len(self._archive) > 0 and self._ends_only

    def complete(self, shifted: DeterministicProblem) -> Floats:
        trace, archive, count = self._trace, self._archive, self._count
        if self._merged or not len(archive):
            return archive.X
        first, self._completed = not self._completed, True
        if self._growing:
            present = archive.X
            fill(trace, shifted, count, final=True, strict=True)
            archive.keep(pareto.thin(archive.Z, count, archive.among(present)))
            return archive.X
        if first:
            archive.measure_again()
            trace.move(shifted, np.empty(0, dtype=np.intp), ends=True)
        if self._size == 2:
            self._complete_curve(shifted, first)
        else:
            self._complete_surface(shifted, first)
        return archive.X

    def _complete_curve(self, shifted: DeterministicProblem, first: bool) -> None:
        trace, archive, count = self._trace, self._archive, self._count
        if first:
            fill(trace, shifted, self._coarse, final=True)
        for _ in range(2):
            if len(archive) > 1 and self._placements < _PLACEMENTS and not even(archive, count):
                self._placements += 1
                place_evenly(trace, shifted, count)
            fill(trace, shifted, count, final=True)
        self._discrete.run(shifted)
        archive.keep(pareto.thin(archive.Z, count))

    def _complete_surface(self, shifted: DeterministicProblem, first: bool) -> None:
        trace, count = self._trace, self._count
        fill(trace, shifted, count, final=True, strict=not first)
        if first:
            self._discrete.run(shifted)
            maximise_hypervolume(trace, shifted, count)
        keep_most_hypervolume(self._archive, count)

    def grow(self, count: int) -> bool:
        self._count, self._growing, self._merged = count, True, False
        self._archive.resolution = min(self._archive.resolution, _OF_SPACING / count)
        return True

    def merge(self, shifted: DeterministicProblem, X: Floats, F: Floats) -> Floats:
        """Give up even spacing: move X onto the front too, and keep the designs that add most hypervolume."""
        scale, designs = self._archive.scale, zip(X, F, strict=True)
        tasks = [scalarise.diagonal(self._model, *design, scale, scalarise.FROM_SEED) for design in designs]
        self._trace.solve(shifted, tasks)
        keep_most_hypervolume(self._archive, self._count)
        self._merged = True
        return self._archive.X

    def repair(self, shifted: DeterministicProblem, missed: Floats) -> Floats:
        archive, before = self._archive, self._archive.X
        self._trace.following, self._repaired = self._repaired, True
        self._trace.move(shifted, np.flatnonzero(archive.among(missed)), ends=False)
        if not len(archive):
            self._closest = missed[:1]
            return self.advance(shifted)
        return archive.X[~archive.among(before)]
