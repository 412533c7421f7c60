"""A pymoo population that lives through the cycles: warm starts, the budget, and knowing when to stop."""

import copy
from typing import Any

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.repair import Repair
from pymoo.termination.max_gen import MaximumGenerationTermination

from morbdo.arrays import Floats
from morbdo.errors import MorbdoError, ProblemError
from morbdo.model.model import Model
from morbdo.optimize import pareto
from morbdo.optimize.shifted import ShiftedProblem


class _Snap(Repair):
    """Keeps discrete variables on their allowed values, after the algorithm's own repair."""

    def __init__(self, own: Any) -> None:
        super().__init__()
        self._own = own

    def do(self, problem: ShiftedProblem, pop: Any, **kwargs: Any) -> Any:
        pop = self._own.do(problem, pop, **kwargs)
        return pop.set("X", problem.problem.space.snap(pop.get("X"))) if len(pop) else pop


class Population:
    """The designs of an evolutionary algorithm, with their objectives and summed violations."""

    def __init__(
        self,
        model: Model,
        rng: np.random.Generator,
        algorithm: Any,
        size: int,
        generations: int,
        seeds: Floats | None,
    ) -> None:
        self._model, self._rng = model, rng
        self._chosen = algorithm is not None
        self._algorithm = NSGA2(pop_size=size) if algorithm is None else algorithm
        self.size: int = self._algorithm.pop_size or size
        self.remaining = generations
        self.stalled = False
        self._past: list[tuple[Floats, float]] = []  # the front and least violation of recent generations
        space = model.space
        if seeds is None:
            given = any(design.start is not None for design in space.designs.values())
            seeds = space.start()[None][: int(given)]
        # Some newcomers even in a warm start, since the front may have moved.
        share = self.size - self.size // 10
        self.X = seeds[np.linspace(0, len(seeds) - 1, min(len(seeds), share)).astype(int)]
        self.F, self.violation = np.empty((0, len(model.objectives))), np.empty(0)

    def front(self) -> tuple[Floats, Floats]:
        """X and F of the feasible, nondominated designs."""
        feasible = np.flatnonzero(self.violation <= 0)
        rows = feasible[pareto.nondominated(self.F[feasible])]
        return self.X[rows], self.F[rows]

    def score(self, shifted: ShiftedProblem, X: Floats) -> None:
        """Make X the population, as `shifted` sees it."""
        self.X, (self.F, G) = X, shifted.evaluate(X)
        self.violation = np.maximum(G, 0).sum(axis=1)

    def evolve(self, shifted: ShiftedProblem, generations: int, window: int, gain: float) -> None:
        """Run some generations; fewer if the last `window` of them moved the front by less than `gain`.

        The algorithm starts afresh from the designs alone, because pymoo would keep their old violations.
        """
        try:
            self._evolve(shifted, max(1, min(generations, self.remaining)), window, gain)
        except Exception as error:
            if isinstance(error, MorbdoError) or not self._chosen:
                raise
            raise ProblemError(
                f"{type(self._algorithm).__name__} cannot solve this problem, which has constraints and "
                f"{shifted.n_obj} objective{'s' * (shifted.n_obj != 1)}. Choose an algorithm and settings "
                f"that suit it, or leave algorithm= out. pymoo says: {error}"
            ) from error
        self.X = self._model.space.snap(self.X)

    def _evolve(self, shifted: ShiftedProblem, generations: int, window: int, gain: float) -> None:
        algorithm = self._restart(shifted, generations)
        past = self._past
        self.stalled = False
        for _ in range(generations):
            self.remaining -= 1
            offspring = algorithm.ask()
            if offspring is None or not len(offspring):  # every allowed design has been tried
                self.stalled = True
                break
            algorithm.evaluator.eval(shifted, offspring, algorithm=algorithm)
            self._break_ties(offspring)
            algorithm.tell(infills=offspring)
            self.X, self.F, violation = algorithm.pop.get("X", "F", "CV")
            self.violation = violation[:, 0]
            past.append((self.front()[1], self.violation.min()))
            del past[: -1 - window]
            if len(past) > window and abs(self._progress(past[0], past[-1])) < gain:
                self.stalled = True
                break

    def _restart(self, shifted: ShiftedProblem, generations: int) -> Any:
        algorithm, space = copy.deepcopy(self._algorithm), self._model.space
        X = np.unique(self.X, axis=0)
        algorithm.initialization.sampling = np.vstack(
            [X, space.sample(max(self.size - len(X), 0), self._rng)]
        )
        algorithm.pop_size = self.size
        if not space.continuous.all():
            algorithm.mating.repair = _Snap(algorithm.mating.repair)
            algorithm.mating.n_max_iterations = 10  # a small catalogue soon has nothing new to offer
        algorithm.termination = MaximumGenerationTermination(generations + 1)  # RVEA paces itself by it
        algorithm.setup(shifted, seed=int(self._rng.integers(2**32)))
        return algorithm

    def _break_ties(self, offspring: Any) -> None:
        """Make equal violations differ, since some pymoo algorithms break such ties without the seed."""
        G = offspring.get("G")
        offspring.set("G", G * (1 + 1e-9 * self._rng.random((len(G), 1))))
        for individual in offspring:
            individual._CV = None

    def _progress(self, old: tuple[Floats, float], new: tuple[Floats, float]) -> float:
        if not len(new[0]):
            return 1 - new[1] / old[1] if old[1] > 0 else np.inf
        if not len(old[0]):
            return np.inf
        magnitude = self._model.magnitude[self._model.objectives]
        scale = pareto.extent(new[0], magnitude / 10)
        return pareto.progress(old[0] / scale, new[0] / scale)
