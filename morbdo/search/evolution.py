"""The evolutionary search: a population through the cycles, then a local search from its front."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.evaluation.model import Model
from morbdo.search import pareto
from morbdo.search.discrete import Neighbours
from morbdo.search.local.scaling import LOOSE, focus
from morbdo.search.local.solver import distances_to_feasibility, minimise
from morbdo.search.optimum import Optimum
from morbdo.search.population import LastingPopulation
from morbdo.search.problem import DeterministicProblem
from morbdo.search.run import Run, designs_of, find_feasible
from morbdo.search.tracing import scalarise
from morbdo.search.tracing.tracer import Tracer

# Pareto local search, which finishes an evolved front where every variable is discrete.


class LocalSearch(Run):
    """Tries the neighbours of every design on the front, until none joins it or the `budget` is spent.

    Dominated designs are remembered, since new shifts can rule out what dominated them. Their constraints
    are evaluated only then.
    """

    tolerance = 1e-3

    def __init__(self, model: Model, X: Floats, count: int, budget: int) -> None:
        self._model, self._count, self._budget = model, count, budget
        self._neighbours = Neighbours(model)
        self._X, self._F = X[:0], np.empty((0, len(model.objectives)))
        self._known: set[bytes] = set()
        self._expanded: set[tuple[int, bytes]] = set()
        self._front = self._closest = X[:1]
        self._add(X)

    @property
    def feasible(self) -> bool:
        return len(self._front) > 0

    def advance(self, shifted: DeterministicProblem) -> Floats:
        confirmed: set[bytes] = set()
        while True:
            rows = self._feasible_front(shifted, confirmed)
            if len(rows) > self._count:
                magnitude = self._model.magnitude[self._model.objectives]
                rows = rows[pareto.select(pareto.scaled(self._F[rows], magnitude), self._count)]
            self._front = self._X[rows]
            if self._budget <= 0 or not self._expand(self._front if len(rows) else self._closest):
                return self._front if len(rows) else self._closest

    def complete(self, shifted: DeterministicProblem) -> Floats:
        return self._front

    def repair(self, shifted: DeterministicProblem, missed: Floats) -> Floats:
        before = {x.tobytes() for x in self._front}
        X = self.advance(shifted)
        return X[[x.tobytes() not in before for x in X]]

    def _feasible_front(self, shifted: DeterministicProblem, confirmed: set[bytes]) -> Ints:
        """Forget the infeasible designs until the nondominated ones are all `confirmed` to be feasible."""
        while True:
            rows = pareto.nondominated(self._F)
            sure = np.array([x.tobytes() in confirmed for x in self._X[rows]], dtype=bool)
            if sure.all():
                return rows
            doubtful = rows[~sure]
            if confirmed:  # one batch for all that could take their place, rather than one for each layer
                feasible = self._F[[x.tobytes() in confirmed for x in self._X]]
                doubtful = np.union1d(doubtful, np.flatnonzero(~pareto.dominated(self._F, feasible)))
            fails = distances_to_feasibility(shifted, self._X[doubtful]) > 0
            self._F[doubtful] = self._model.F(self._X[doubtful])  # a quantile moves with the shifts
            confirmed.update(x.tobytes() for x in self._X[doubtful[~fails]])
            self._X, self._F = (np.delete(table, doubtful[fails], axis=0) for table in (self._X, self._F))

    def _expand(self, X: Floats) -> bool:
        """Add the nearest kind of neighbour that some design has not had yet. False if all have had all."""
        for kind, around in enumerate(self._neighbours.all):
            new = [x for x in X if (kind, x.tobytes()) not in self._expanded]
            if new:
                self._expanded.update((kind, x.tobytes()) for x in new)
                self._add(np.vstack([around(x) for x in new]))
                return True
        return False

    def _add(self, X: Floats) -> None:
        new = dict(
            list({key: x for x in X if (key := x.tobytes()) not in self._known}.items())[: self._budget]
        )
        if new:
            self._known.update(new)
            self._budget -= len(new)
            F = self._model.F(X := np.array(list(new.values())))
            defined = np.isfinite(F).all(axis=1)
            self._X, self._F = np.vstack([self._X, X[defined]]), np.vstack([self._F, F[defined]])


# The evolutionary search: a population through the cycles, then a local search from its front.


NOISY = 1e-4  # a precision from which differences no longer point the way reliably
_CYCLES = 5  # among which the generations are shared
_ROUGH, _FINAL = 0.1, 0.01  # in β: how far the shifts must settle before polishing, and without it
_CLOSEST = 3  # designs from which SLSQP looks for feasibility, where evolution has found none
#: The share of the evolved front's hypervolume that polishing may lose: at first, and after merging the two,
#: since evolution's shifts were only roughly right.
_LOSS, _MERGED_LOSS = 1e-6, 1e-3


@dataclass(frozen=True)
class _Stall:
    """Evolution stops when so many generations move the front by less than this share of its range."""

    generations: int
    gain: float


_BEFORE_SLSQP = _Stall(8, 5e-3)
_MIXED = _Stall(12, 1e-3)  # a poor choice of discrete values is dear to mend
_UNPOLISHED = _Stall(15, 1e-5)
_DISCRETE = _Stall(40, 1e-5)  # gains come seldom, and designs tried before cost nothing


class Evolving(Run):
    """Evolves until the front stalls and the shifts settle, then hands over to a polisher if it may."""

    def __init__(
        self,
        model: Model,
        rng: np.random.Generator,
        seeds: Floats | None,
        optimal: bool,
        algorithm: Any,
        size: int,
        generations: int,
        polish: bool,
    ) -> None:
        self._model, self._rng, self._generations = model, rng, generations
        self._population = LastingPopulation(model, rng, algorithm, size, generations, seeds)
        self._optimal_seeds = seeds if optimal else None
        self._movable = bool(model.space.continuous.any())
        self._polish = polish
        self._polisher: Run | None = None
        self._compared = False
        self._may_focus = self._movable and self._optimal_seeds is None
        if polish and self._movable and model.precision.max() >= NOISY:
            name, noise = model.problem.responses[model.precision.argmax()].name, model.precision.max()
            self._stop_polishing(f"{name!r} is noisy or not smooth (relative noise near {noise:g})")

    def _stop_polishing(self, reason: str) -> None:
        self._polish, self._polisher = False, None
        self.notes += (f"The front is not polished: {reason}. It is as the evolutionary search left it.",)

    @property
    def tolerance(self) -> float:  # type: ignore[override]
        return self._polisher.tolerance if self._polisher else _ROUGH if self._polish else _FINAL

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self._polisher is not None

    @property
    def exhausted(self) -> bool:
        return self._polisher is None and self._population.remaining <= 0

    @property
    def feasible(self) -> bool:
        return self._polisher.feasible if self._polisher else len(self._population.front()[0]) > 0

    def advance(self, shifted: DeterministicProblem) -> Floats:
        if self._polisher:
            return self._polisher.advance(shifted)
        population = self._population
        generations = max(2, self._generations // _CYCLES)
        if self._polish and self._optimal_seeds is None and shifted.provisional and not len(population.F):
            generations = max(2, generations // 2)  # this front only has to place the first anchors
        stall = self._stall(shifted)
        population.evolve(shifted, generations, stall.generations, stall.gain)
        if len(population.equalities) and not self._polish:
            population.tighten(shifted)
        return self._best(shifted)

    def _stall(self, shifted: DeterministicProblem) -> _Stall:
        if not (self._movable and self._polish):
            return _UNPOLISHED if self._movable else _DISCRETE
        stall = _BEFORE_SLSQP if self._model.space.continuous.all() else _MIXED
        if self._optimal_seeds is None:
            return stall
        # A stricter target only removes designs, so a neighbour's that are still feasible are still
        # optimal. The search is as patient as the share that was lost calls for.
        lost = np.mean(distances_to_feasibility(shifted, self._optimal_seeds) > 0)
        return _Stall(int(lost * stall.generations), stall.gain)

    def _best(self, shifted: DeterministicProblem) -> Floats:
        population = self._population
        if not self.feasible and self._movable:
            order = np.argsort(population.violation, kind="stable")
            found = find_feasible(shifted, population.X[order[:_CLOSEST]], self._rng)
            if not found[0].feasible:
                return designs_of(found)
            population.equalities = np.union1d(population.equalities, found[0].equalities).astype(np.intp)
            X = np.vstack([designs_of(found), population.X[order]])
            population.score(shifted, X[: max(len(order), len(found))])
        if self.feasible and self._may_focus:
            self._focus(shifted)
        X = population.front()[0]
        return X if len(X) else population.X[[population.violation.argmin()]]

    def _focus(self, shifted: DeterministicProblem) -> None:
        """Where the front has shrunk into a corner of the bounds, find its ends and evolve around them."""
        model, (X, F) = self._model, self._population.front()
        if not (LOOSE * np.abs(X).max(axis=0) < model.space.lengths)[model.space.continuous].any():
            return
        self._may_focus = False
        tasks = [scalarise.end(model, i, X[row], F[:0], np.inf) for i, row in enumerate(F.argmin(axis=0))]
        ends = [solution for solution in minimise(shifted, tasks) if solution.feasible]
        if focus(model, ends):
            self._population.start_again(shifted, np.vstack([designs_of(ends), X]))

    def promote(self) -> bool:
        if self._polisher:
            return False
        population, model = self._population, self._model
        if not (population.stalled or self.exhausted):
            return True
        X, first = population.front()[0], self._optimal_seeds is None
        if not self._polish:
            return False
        if not self._movable:
            order = np.argsort(population.violation, kind="stable")
            budget = population.size * (1 + self._generations)
            self._polisher = LocalSearch(model, population.X[order], population.size, budget)
        elif len(X) and len(model.objectives) == 1:
            self._polisher = Optimum(model, self._rng, X, first)
        elif len(X):
            self._polisher = Tracer(model, self._rng, X, population.size, first)
        return self._polisher is not None

    def grow(self, count: int) -> bool:
        return self._polisher is not None and self._polisher.grow(count)

    def complete(self, shifted: DeterministicProblem) -> Floats:
        if self._polisher:
            X = self._polisher.complete(shifted)
            compared, self._compared = self._compared, True
            if compared or not self._movable or not self._worse(shifted, X, _LOSS):
                return X
            if isinstance(self._polisher, Tracer) and len(X):
                X = self._polisher.merge(shifted, *self._population.front())
                if not self._worse(shifted, X, _MERGED_LOSS):
                    return X
            self._stop_polishing("SLSQP could not improve on it, so the model seems not to be smooth")
        return self._population.front()[0]

    def _worse(self, shifted: DeterministicProblem, polished: Floats, loss: float) -> bool:
        """Whether the evolved front has the greater hypervolume, even under the final shifts."""
        population, F = self._population, self._model.F(polished)
        magnitude = self._model.magnitude[self._model.objectives]

        def behind() -> bool:
            evolved = population.front()[1]
            if not len(evolved):
                return False
            both = np.vstack([F, evolved])
            scale = magnitude if both.shape[1] == 1 else pareto.extent(both, magnitude)
            ours, theirs = (pareto.hypervolume((front - both.min(axis=0)) / scale) for front in (F, evolved))
            return ours < theirs * (1 - loss)

        if behind():
            population.tighten(shifted)
        return behind()

    def repair(self, shifted: DeterministicProblem, missed: Floats) -> Floats:
        if self._polisher:
            return self._polisher.repair(shifted, missed)
        population = self._population
        before = {x.tobytes() for x in population.front()[0]}
        if self._movable:
            self._move_back(shifted, missed)
        else:
            population.score(shifted, population.X)
        X = self._best(shifted)
        return X[[x.tobytes() not in before for x in X]]

    def _move_back(self, shifted: DeterministicProblem, missed: Floats) -> None:
        """Move each missed design straight back from the front until it is feasible."""
        population, model = self._population, self._model
        gone = {x.tobytes() for x in missed}
        rows = np.flatnonzero([x.tobytes() in gone for x in population.X])
        scale = pareto.extent(population.front()[1], model.magnitude[model.objectives])
        X, F = population.X, population.F
        tasks = [scalarise.diagonal(model, X[i], F[i], scale, scalarise.AFTER_SHIFT) for i in rows]
        for row, solution in zip(rows, minimise(shifted, tasks), strict=True):
            X[row], F[row], population.violation[row] = solution.x, solution.F, solution.violation
