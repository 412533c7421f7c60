"""A pymoo population that lives through the cycles: warm starts, the budget, and knowing when to stop."""

from typing import Any

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair

from morbdo.arrays import Floats, Ints
from morbdo.errors import MorbdoError, ProblemError
from morbdo.model.model import Model
from morbdo.optimize import pareto
from morbdo.optimize.search.evolution.equalities import project
from morbdo.optimize.search.evolution.options import fresh_copy, sampled
from morbdo.optimize.shifted import ShiftedProblem

_NEWCOMERS = 0.1  # of a warm start's designs are random, since the front may have moved
_EQUAL = 1e-6  # of its magnitude: how nearly an equality must hold. SLSQP does the rest.
_EXACT = 1e-12  # the same for designs that are compared with SLSQP's, or certified: little above round-off
_MATINGS = 10  # tries at offspring that are new; a small catalogue soon has none to offer
_TIE = 1e-9  # the share by which violations are changed at random
_LEAST_RANGE = 0.1  # of its magnitude: the scale of an objective's progress where the front is one design


class _Evolved(Problem):
    """The shifted problem in the working box, with some tolerance for its equalities."""

    def __init__(self, shifted: ShiftedProblem, X: Floats, equalities: Ints) -> None:
        self.shifted, self.equalities = shifted, equalities
        space = shifted.model.space
        narrowed = space.lengths < space.span
        # Designs can lie outside the box, at a stricter target for instance; they get as much room again.
        reach = np.vstack([space.corner, space.corner + space.lengths, X - np.abs(X), X + np.abs(X)])
        lower = np.where(narrowed, np.maximum(reach.min(axis=0), space.lower), space.lower)
        upper = np.where(narrowed, np.minimum(reach.max(axis=0), space.upper), space.upper)
        super().__init__(shifted.n_var, shifted.n_obj, shifted.n_ieq_constr, xl=lower, xu=upper)

    def _evaluate(self, X: Floats, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        out["F"], out["G"] = self.shifted.evaluate(X)
        out["G"][:, self.equalities] -= _EQUAL

    def allowed(self, X: Floats) -> Floats:
        """X on the allowed values of discrete variables, and on the equalities."""
        model = self.shifted.model
        X = model.space.snap(X)
        movable = len(self.equalities) and model.space.continuous.any()
        return project(model, X, self.equalities, _EQUAL) if movable else X


class _Snap(Repair):
    """Keeps discrete variables on their allowed values, after the algorithm's own repair."""

    def __init__(self, own: Any) -> None:
        super().__init__()
        self._own = own

    def do(self, problem: _Evolved, pop: Any, **kwargs: Any) -> Any:
        pop = self._own.do(problem, pop, **kwargs)
        return pop.set("X", problem.shifted.model.space.snap(pop.get("X"))) if len(pop) else pop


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
        self._chosen = algorithm is not None
        self._algorithm = NSGA2(pop_size=size) if algorithm is None else algorithm
        own_seed = self._algorithm.seed
        self._model, self._rng = model, rng if own_seed is None else np.random.default_rng(own_seed)
        self.size: int = self._algorithm.pop_size or size
        self.remaining = generations
        self.stalled = False
        self._past: list[tuple[Floats, float]] = []  # the front and least violation of recent generations
        space = model.space
        if seeds is None:
            given = any(design.start is not None for design in space.designs.values())
            seeds = space.start()[None][: int(given)]
        #: The constraints that hold as equalities, onto which every design is moved.
        self.equalities = np.flatnonzero(model.problem.equalities)
        share = self.size - int(_NEWCOMERS * self.size)
        self.X = seeds[np.linspace(0, len(seeds) - 1, min(len(seeds), share)).astype(int)]
        self.F, self.violation = np.empty((0, len(model.objectives))), np.empty(0)

    def front(self) -> tuple[Floats, Floats]:
        """X and F of the feasible, nondominated designs."""
        feasible = np.flatnonzero(self.violation <= 0)
        rows = feasible[pareto.nondominated(self.F[feasible])]
        return self.X[rows], self.F[rows]

    def score(self, shifted: ShiftedProblem, X: Floats) -> None:
        """Make X the population, as `shifted` sees it."""
        self.X, (self.F, G) = X, _Evolved(shifted, X, self.equalities).evaluate(X)
        self.violation = np.maximum(G, 0).sum(axis=1)

    def tighten(self, shifted: ShiftedProblem) -> None:
        """Score the designs again, exactly on the equalities, whose tolerance the best have used up."""
        model, X = self._model, self.X
        if len(self.equalities) and model.space.continuous.any():
            X = project(model, X, self.equalities, max(_EXACT, model.precision[self.equalities].max()))
        self.score(shifted, X)

    def start_again(self, shifted: ShiftedProblem, X: Floats) -> None:
        """Forget all designs but X."""
        self.score(shifted, X)
        self._past, self.stalled = [], False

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
        problem = _Evolved(shifted, self.X, self.equalities)
        algorithm = self._restart(problem, generations)
        past = self._past
        self.stalled = False
        for _ in range(generations):
            self.remaining -= 1
            offspring = algorithm.ask()
            if offspring is None or not len(offspring):  # every allowed design has been tried
                self.stalled = True
                break
            if len(self.equalities):
                offspring.set("X", problem.allowed(offspring.get("X")))
            algorithm.evaluator.eval(problem, offspring, algorithm=algorithm)
            self._break_ties(offspring)
            algorithm.tell(infills=offspring)
            self.X, self.F, violation = algorithm.pop.get("X", "F", "CV")
            self.violation = violation[:, 0]
            past.append((self.front()[1], self.violation.min()))
            del past[: -1 - window]
            if len(past) > window and abs(self._progress(past[0], past[-1])) < gain:
                self.stalled = True
                break

    def _restart(self, problem: _Evolved, generations: int) -> Any:
        algorithm, space = fresh_copy(self._algorithm, generations), self._model.space
        X = np.unique(self.X, axis=0)
        if not len(self.F):
            X = np.vstack([X, sampled(algorithm, problem, space, max(self.size - len(X), 1), self._rng)])
        algorithm.initialization.sampling = np.vstack(
            [X, space.sample(max(self.size - len(X), 0), self._rng)]
        )
        algorithm.pop_size = self.size
        if not space.continuous.all():
            algorithm.mating.repair = _Snap(algorithm.mating.repair)
            algorithm.mating.n_max_iterations = _MATINGS
        algorithm.setup(problem, verbose=algorithm.verbose, seed=int(self._rng.integers(2**32)))
        return algorithm

    def _break_ties(self, offspring: Any) -> None:
        """Make equal violations differ, since some pymoo algorithms break such ties without the seed."""
        G = offspring.get("G")
        offspring.set("G", G * (1 + _TIE * self._rng.random((len(G), 1))))
        for individual in offspring:
            individual._CV = None

    def _progress(self, old: tuple[Floats, float], new: tuple[Floats, float]) -> float:
        if not len(new[0]):
            return 1 - new[1] / old[1] if old[1] > 0 else np.inf
        if not len(old[0]):
            return np.inf
        magnitude = self._model.magnitude[self._model.objectives]
        scale = pareto.extent(new[0], _LEAST_RANGE * magnitude)
        return pareto.progress(old[0] / scale, new[0] / scale)
