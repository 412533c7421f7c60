"""The evolutionary search: a population goes through the cycles, and a local search polishes its front."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from morbdo.arrays import Floats
from morbdo.evaluation.model import Model
from morbdo.search import pareto
from morbdo.search.discrete import ParetoLocalSearch
from morbdo.search.local.scaling import SCALING, fit_working_box
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import designs_of
from morbdo.search.optimum import Optimum
from morbdo.search.population import EvolutionStatus, LastingPopulation, Stall
from morbdo.search.problem import DeterministicProblem, worst_violations
from morbdo.search.run import Run, find_feasible
from morbdo.search.tracing import scalarise
from morbdo.search.tracing.tracer import Tracer


@dataclass(frozen=True)
class _EvolutionRules:
    """When evolution stops, and when its front is polished. Each pair is the two fields of a `Stall`."""

    #: Each cycle may use the generations / this.
    cycles: int = 5
    #: In β: how far the shifts must settle before polishing, which settles them further.
    rough_tolerance: float = 0.1
    #: In β: the same if nothing follows evolution.
    final_tolerance: float = 0.01
    #: Before polishing, evolution need only find the right basins.
    before_polishing: tuple[int, float] = (8, 5e-3)
    #: With some discrete variables it goes on longer, since a poor choice of those is dear to mend.
    mixed: tuple[int, float] = (12, 1e-3)
    #: Without polishing it must reach the front by itself.
    unpolished: tuple[int, float] = (15, 1e-5)
    #: With only discrete variables gains come seldom, and designs that were tried before cost nothing.
    discrete: tuple[int, float] = (40, 1e-5)
    #: If no design is feasible, restoration starts from so many of the least infeasible.
    restored_designs: int = 3
    #: If any response's relative noise ≥ this, differences are unreliable and the front is not polished.
    noisy: float = 1e-4
    #: The polished front is accepted if its hypervolume ≥ (1 − this) × that of the evolved front.
    polished_loss: float = 1e-6
    #: The same once the evolved designs have been merged in. It is wider, as their shifts were only rough.
    merged_loss: float = 1e-3


_RULES = _EvolutionRules()


class Evolving(Run):
    """The two stages of an evolutionary search.

    The population evolves until its front stalls, or its generations are used up, and the shifts have
    settled. Then, if `polish` is set, another `Run` takes over from that front: `Optimum` for one objective,
    `Tracer` for several, or `ParetoLocalSearch` if every variable is discrete. If gradient-based polishing
    ends worse than evolution did, the evolved front is returned with a note. The arguments are those of
    `Evolution`.
    """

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
        self._has_continuous = bool(model.space.continuous.any())
        self._polish = polish
        self._polisher: Run | None = None
        self._compared = False  # whether the polished front has been compared with the evolved one
        self._may_fit_box = self._has_continuous and self._optimal_seeds is None
        if polish and self._has_continuous and model.precision.max() >= _RULES.noisy:
            name, noise = model.problem.responses[model.precision.argmax()].name, model.precision.max()
            self._stop_polishing(f"{name!r} is noisy or not smooth (relative noise near {noise:g})")

    @property
    def tolerance(self) -> float:  # type: ignore[override]
        if self._polisher:
            return self._polisher.tolerance
        return _RULES.rough_tolerance if self._polish else _RULES.final_tolerance

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self._polisher is not None

    @property
    def exhausted(self) -> bool:
        return self._polisher is None and self._population.remaining <= 0

    @property
    def feasible(self) -> bool:
        return self._polisher.feasible if self._polisher else len(self._population.front()[0]) > 0

    def advance(self, problem: DeterministicProblem) -> Floats:
        if self._polisher:
            return self._polisher.advance(problem)
        population = self._population
        generations = max(2, self._generations // _RULES.cycles)
        first_cycle = self._optimal_seeds is None and not len(population.F)
        if self._polish and first_cycle and problem.provisional:
            generations = max(2, generations // 2)  # this front only shows where to take the first shifts
        population.evolve(problem, generations, self._stall(problem))
        if len(population.equalities) and not self._polish:
            population.score_exactly(problem)
        return self._best_designs(problem)

    def promote(self) -> bool:
        if self._polisher:
            return False
        if self._population.status is EvolutionStatus.UNFINISHED and not self.exhausted:
            return True  # the shifts have settled, but the front is still improving
        self._polisher = self._new_polisher() if self._polish else None
        return self._polisher is not None

    def grow(self, count: int) -> bool:
        return self._polisher is not None and self._polisher.grow(count)

    def complete(self, problem: DeterministicProblem) -> Floats:
        if self._polisher:
            X = self._polisher.complete(problem)
            compared, self._compared = self._compared, True
            if compared or not self._has_continuous or not self._is_worse(problem, X, _RULES.polished_loss):
                return X
            if isinstance(self._polisher, Tracer) and len(X):
                X = self._polisher.merge(problem, *self._population.front())
                if not self._is_worse(problem, X, _RULES.merged_loss):
                    return X
            self._stop_polishing("SLSQP could not improve on it, so the model seems not to be smooth")
        return self._population.front()[0]

    def repair(self, problem: DeterministicProblem, missed: Floats) -> Floats:
        if self._polisher:
            return self._polisher.repair(problem, missed)
        population = self._population
        before = population.front()[0]
        if self._has_continuous:
            self._move_back(problem, missed)
        else:
            population.score(problem, population.X)
        X = self._best_designs(problem)
        return X[~pareto.among(X, before)]

    def _stall(self, problem: DeterministicProblem) -> Stall:
        """The rule by which this cycle's evolution stops early."""
        if not self._has_continuous:
            return Stall(*_RULES.discrete)
        if not self._polish:
            return Stall(*_RULES.unpolished)
        stall = Stall(*(_RULES.before_polishing if self._model.space.continuous.all() else _RULES.mixed))
        if self._optimal_seeds is None:
            return stall
        # A stricter target only removes designs, so the seeds that are still feasible are still optimal. The
        # patience is therefore in proportion to the share of them that was lost.
        lost = np.mean(worst_violations(problem, self._optimal_seeds) > 0)
        return Stall(int(lost * stall.generations), stall.gain)

    def _best_designs(self, problem: DeterministicProblem) -> Floats:
        """The population's front, or else the least infeasible design.

        If evolution has found nothing feasible, feasibility restoration is tried first. Its designs join the
        population, and any opposed limits that it finds are treated as equalities from then on.
        """
        population = self._population
        if not self.feasible and self._has_continuous:
            order = np.argsort(population.violation, kind="stable")
            found = find_feasible(problem, population.X[order[: _RULES.restored_designs]], self._rng)
            if not found[0].feasible:
                return designs_of(found)
            population.equalities = np.union1d(population.equalities, found[0].equalities).astype(np.intp)
            X = np.vstack([designs_of(found), population.X[order]])
            population.score(problem, X[: max(len(order), len(found))])
        if self.feasible and self._may_fit_box:
            self._fit_box(problem)
        X = population.front()[0]
        return X if len(X) else population.X[[population.violation.argmin()]]

    def _fit_box(self, problem: DeterministicProblem) -> None:
        """If the front's values of some variable are tiny beside its bounds, fit the box to its ends."""
        model, (X, F) = self._model, self._population.front()
        if not (SCALING.loose * np.abs(X).max(axis=0) < model.space.lengths)[model.space.continuous].any():
            return
        self._may_fit_box = False
        tasks = [scalarise.end(model, i, X[row], F[:0], np.inf) for i, row in enumerate(F.argmin(axis=0))]
        ends = [solution for solution in minimise(problem, tasks) if solution.feasible]
        if fit_working_box(model, ends):
            self._population.start_again(problem, np.vstack([designs_of(ends), X]))

    def _new_polisher(self) -> Run | None:
        """The local search that suits the problem. None if a gradient-based one has no feasible start."""
        population, model = self._population, self._model
        if not self._has_continuous:
            order = np.argsort(population.violation, kind="stable")
            budget = population.size * (1 + self._generations)
            return ParetoLocalSearch(model, population.X[order], population.size, budget)
        X, first = population.front()[0], self._optimal_seeds is None
        if not len(X):
            return None
        if len(model.objectives) == 1:
            return Optimum(model, self._rng, X, first)
        return Tracer(model, self._rng, X, population.size, first)

    def _stop_polishing(self, reason: str) -> None:
        self._polish, self._polisher = False, None
        self.notes += (f"The front is not polished: {reason}. It is as the evolutionary search left it.",)

    def _is_worse(self, problem: DeterministicProblem, polished: Floats, loss: float) -> bool:
        """Whether the polished designs have less than (1 − loss) × the hypervolume of the evolved front.

        The population was scored in an earlier cycle, so it is scored in this one before that is believed.
        """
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
            population.score_exactly(problem)
        return behind()

    def _move_back(self, problem: DeterministicProblem, missed: Floats) -> None:
        """Move each missed design to the changed problem's front, giving up equally in every objective."""
        population, model = self._population, self._model
        X, F = population.X, population.F
        rows = np.flatnonzero(pareto.among(X, missed))
        scale = pareto.extent(population.front()[1], model.magnitude[model.objectives])
        tasks = [scalarise.diagonal(model, X[i], F[i], scale, scalarise.REACH_AFTER_SHIFT) for i in rows]
        for row, solution in zip(rows, minimise(problem, tasks), strict=True):
            X[row], F[row], population.violation[row] = solution.x, solution.F, solution.violation
