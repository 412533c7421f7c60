"""The evolutionary search: a population through the cycles, then SLSQP from its front."""

from typing import Any

import numpy as np

from morbdo.arrays import Floats
from morbdo.model.model import Model
from morbdo.optimize import pareto
from morbdo.optimize.search.evolution.population import Population
from morbdo.optimize.search.optimum import Optimum
from morbdo.optimize.search.run import Run, find_feasible
from morbdo.optimize.search.slsqp.batch import distances_to_feasibility, minimise
from morbdo.optimize.search.tracing import scalarise
from morbdo.optimize.search.tracing.tracer import Tracer
from morbdo.optimize.shifted import ShiftedProblem

NOISY = 1e-4  # a precision from which differences no longer point the way reliably
_CYCLES = 5  # among which the generations are shared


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
        self._model, self._rng = model, rng
        self._population = Population(model, rng, algorithm, size, generations, seeds)
        self._share = max(2, generations // _CYCLES)
        self._seeds = seeds if optimal else None
        self._movable = bool(model.space.continuous.any())
        self._polish = polish and self._movable
        self._polisher: Tracer | Optimum | None = None
        self._compared = False
        # Where nothing can be moved, designs that miss are replaced by evolution alone.
        self._reserve = 0 if self._movable else generations // 10
        if self._polish and model.precision.max() >= NOISY:
            noisiest = model.problem.responses[model.precision.argmax()].name
            self._stop_polishing(
                f"{noisiest!r} is noisy or not smooth (relative noise near {model.precision.max():g})"
            )

    def _stop_polishing(self, reason: str) -> None:
        self._polish, self._polisher = False, None
        self.notes += (f"The front is not polished: {reason}. It is as the evolutionary search left it.",)

    @property
    def tolerance(self) -> float:  # type: ignore[override]
        return self._polisher.tolerance if self._polisher else 0.1 if self._polish else 0.01

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self._polisher is not None

    @property
    def exhausted(self) -> bool:
        return self._polisher is None and self._population.remaining <= self._reserve

    @property
    def feasible(self) -> bool:
        return self._polisher.feasible if self._polisher else len(self._population.front()[0]) > 0

    def advance(self, shifted: ShiftedProblem) -> Floats:
        if self._polisher:
            return self._polisher.advance(shifted)
        population = self._population
        generations = min(self._share, population.remaining - self._reserve)
        deterministic = shifted.targets is None or not shifted.targets.stated.any()
        if self._polish and self._seeds is None and not (len(population.F) or deterministic):
            generations = max(2, generations // 2)  # this front only has to place the first anchors
        if not self._movable:  # gains come seldom, and designs tried before cost nothing
            window, gain = 40, 1e-5
        elif not self._polish:
            window, gain = 15, 1e-5
        elif self._model.space.continuous.all():
            window, gain = 8, 5e-3
        else:  # polishing cannot mend a poor choice of discrete values
            window, gain = 12, 1e-3
        if self._polish and self._seeds is not None:
            # A stricter target only removes designs, so a neighbour's that are still feasible are still
            # optimal. The search is as patient as the share that was lost calls for.
            lost = np.mean(distances_to_feasibility(shifted, self._seeds) > 0)
            window = int(lost * window)
        population.evolve(shifted, generations, window, gain)
        return self._best(shifted)

    def _best(self, shifted: ShiftedProblem) -> Floats:
        population = self._population
        if not len(population.front()[0]) and self._movable:
            order = np.argsort(population.violation, kind="stable")
            found, _ = find_feasible(shifted, population.X[order[:3]], self._rng)
            population.score(shifted, np.vstack([found, population.X[order]])[: max(len(order), len(found))])
            if not len(population.front()[0]):
                return found
        X = population.front()[0]
        return X if len(X) else population.X[[population.violation.argmin()]]

    def promote(self) -> bool:
        if self._polisher:
            return False
        if not (self._population.stalled or self.exhausted):
            return True
        X = self._population.front()[0]
        if self._polish and len(X):
            single = len(self._model.objectives) == 1
            arguments = self._model, self._rng, X
            self._polisher = Optimum(*arguments) if single else Tracer(*arguments, self._population.size)
        return self._polisher is not None

    def grow(self, count: int) -> bool:
        return self._polisher is not None and self._polisher.grow(count)

    def complete(self, shifted: ShiftedProblem) -> Floats:
        if self._polisher:
            X = self._polisher.complete(shifted)
            compared, self._compared = self._compared, True
            if compared or not self._worse(shifted, X):
                return X
            if isinstance(self._polisher, Tracer) and len(X):
                X = self._polisher.merge(shifted, *self._population.front())
                if not self._worse(shifted, X, allowance=1e-3):  # evolution's shifts were only roughly right
                    return X
            self._stop_polishing("SLSQP could not improve on it, so the model seems not to be smooth")
        return self._population.front()[0]

    def _worse(self, shifted: ShiftedProblem, polished: Floats, allowance: float = 1e-6) -> bool:
        """Whether the evolved front has the greater hypervolume, even under the final shifts."""
        population, F = self._population, self._model.F(polished)

        def behind() -> bool:
            evolved = population.front()[1]
            if not len(evolved):
                return False
            both = np.vstack([F, evolved])
            low, scale = both.min(axis=0), pareto.extent(both, self._model.magnitude[self._model.objectives])
            if both.shape[1] == 1:
                scale = self._model.magnitude[-1:]
            ours, theirs = (pareto.hypervolume((front - low) / scale) for front in (F, evolved))
            return ours < theirs * (1 - allowance)

        if behind():
            population.score(shifted, population.X)
        return behind()

    def repair(self, shifted: ShiftedProblem, missed: Floats) -> Floats:
        if self._polisher:
            return self._polisher.repair(shifted, missed)
        population = self._population
        before = {x.tobytes() for x in population.front()[0]}
        if self._movable:
            self._project(shifted, missed)
        elif population.remaining > 0:
            population.evolve(shifted, 4, 4, 0.0)
        else:
            population.score(shifted, population.X)
        X = self._best(shifted)
        return X[[x.tobytes() not in before for x in X]]

    def _project(self, shifted: ShiftedProblem, missed: Floats) -> None:
        """Move each missed design straight back from the front until it is feasible."""
        population, model = self._population, self._model
        gone = {x.tobytes() for x in missed}
        rows = np.flatnonzero([x.tobytes() in gone for x in population.X])
        scale = pareto.extent(population.front()[1], model.magnitude[model.objectives])
        tasks = [scalarise.diagonal(model, population.X[i], population.F[i], scale, 0.02) for i in rows]
        for row, solution in zip(rows, minimise(shifted, tasks), strict=True):
            population.X[row], population.F[row] = solution.x, solution.F
            population.violation[row] = solution.violation
