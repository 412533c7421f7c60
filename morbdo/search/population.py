"""The population of a pymoo algorithm, kept from one cycle's problem to the next.

pymoo assumes that its problem never changes. So each cycle starts a fresh copy of the algorithm from the last
cycle's designs, while this module keeps the count of generations and the record of progress.
"""

import copy
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.operators.sampling.rnd import FloatRandomSampling
from pymoo.termination.default import DefaultTermination
from pymoo.termination.max_gen import MaximumGenerationTermination

from morbdo.arrays import Floats, Ints
from morbdo.errors import MorbdoError, ProblemError
from morbdo.evaluation.model import Model
from morbdo.problem.space import Space
from morbdo.search import pareto
from morbdo.search.local.projection import project
from morbdo.search.problem import DeterministicProblem, violation
from morbdo.text import counted, listing


@dataclass(frozen=True)
class _PopulationRules:
    """The thresholds of the population. Residuals of equalities are shares of their magnitudes."""

    #: Seeds leave at least this share of the population to random designs, since the front may have moved.
    newcomers: float = 0.1
    #: During evolution an equality holds if its residual ≤ max(this, its noise). Polishing does the rest.
    equality: float = 1e-6
    #: The same for designs that are certified, or compared with the local solver's: little above round-off.
    exact_equality: float = 1e-12
    #: The most steps of a projection onto the equalities. A curved one takes about five.
    projection_steps: int = 12
    #: A step that leaves more than this share of the residual calls for the design's own gradients.
    slow_projection: float = 0.3
    #: With discrete variables, the most tries at offspring that are new. A small catalogue soon has none.
    matings: int = 10
    #: Each offspring's violations are multiplied by 1 + this × a uniform random number, to break ties.
    tie_break: float = 1e-9
    #: Where the front is a single design, progress is measured in this × each objective's magnitude.
    least_range: float = 0.1


_RULES = _PopulationRules()


class Stall(NamedTuple):
    """Evolution has stalled once so many `generations` move the front by less than `gain` × its ranges."""

    generations: int
    gain: float


class EvolutionStatus(Enum):
    """Why the last call of `LastingPopulation.evolve` ended."""

    UNFINISHED = auto()  #: it ran all its generations without stalling, or has not run yet
    STALLED = auto()
    NO_OFFSPRING = auto()  #: mating gave no design that the population does not hold already


class LastingPopulation:
    """The designs of an evolutionary algorithm, by default NSGA-II (Deb et al., 2002).

    Attributes
    ----------
    X, F, violation
        The designs, their objectives, and the sum of each one's violations. F is empty until the first cycle.
    remaining
        The generations that are left for all the cycles together.
    equalities
        The constraints that hold as equalities. No random design meets them, so offspring are projected.
    """

    def __init__(
        self,
        model: Model,
        rng: np.random.Generator,
        algorithm: Any,
        size: int,
        generations: int,
        seeds: Floats | None,
    ) -> None:
        self._users_algorithm = algorithm is not None
        self._algorithm = NSGA2(pop_size=size) if algorithm is None else algorithm
        own_seed = self._algorithm.seed
        self._model, self._rng = model, rng if own_seed is None else np.random.default_rng(own_seed)
        self.size: int = self._algorithm.pop_size or size
        self.remaining = generations
        self.status = EvolutionStatus.UNFINISHED
        self._past: list[tuple[Floats, float]] = []  # the front and least violation of recent generations
        if seeds is None:
            start = model.space.start()[None]
            given = any(design.start is not None for design in model.space.designs.values())
            seeds = start if given else start[:0]
        self.equalities = np.flatnonzero(model.problem.equalities)
        most = self.size - int(_RULES.newcomers * self.size)
        self.X = seeds[np.linspace(0, len(seeds) - 1, min(len(seeds), most)).astype(int)]
        self.F, self.violation = np.empty((0, len(model.objectives))), np.empty(0)

    def front(self) -> tuple[Floats, Floats]:
        """X and F of the feasible, nondominated designs."""
        feasible = np.flatnonzero(self.violation <= 0)
        rows = feasible[pareto.nondominated(self.F[feasible])]
        return self.X[rows], self.F[rows]

    def score(self, problem: DeterministicProblem, X: Floats) -> None:
        """Make X the population, evaluated in `problem`."""
        self.X, (self.F, G) = X, _EvolvedProblem(problem, X, self.equalities).evaluate(X)
        self.violation = violation(G).sum(axis=1)

    def score_exactly(self, problem: DeterministicProblem) -> None:
        """Evaluate the designs again, exactly on the equalities, whose tolerance the best have exploited."""
        tolerance = self._model.precision[self.equalities].max(initial=_RULES.exact_equality)
        self.score(problem, _onto_equalities(self._model, self.X, self.equalities, tolerance))

    def start_again(self, problem: DeterministicProblem, X: Floats) -> None:
        """Make X the population, and forget the record of progress."""
        self.score(problem, X)
        self._past, self.status = [], EvolutionStatus.UNFINISHED

    def evolve(self, problem: DeterministicProblem, generations: int, stall: Stall) -> None:
        """Run up to so many generations of those that remain, and at least one. Sets `status`."""
        self.status = EvolutionStatus.UNFINISHED
        try:
            self.status = self._evolve(problem, max(1, min(generations, self.remaining)), stall)
        except Exception as error:
            if isinstance(error, MorbdoError) or not self._users_algorithm:
                raise
            raise ProblemError(
                f"{type(self._algorithm).__name__} cannot solve this problem, which has constraints and "
                f"{counted(problem.n_obj, 'objective')}. Choose an algorithm and settings "
                f"that suit it, or leave algorithm= out. pymoo says: {error}"
            ) from error
        self.X = self._model.space.snap(self.X)

    def _evolve(self, problem: DeterministicProblem, generations: int, stall: Stall) -> EvolutionStatus:
        evolved, past = _EvolvedProblem(problem, self.X, self.equalities), self._past
        algorithm = self._restart(evolved, generations)
        for _ in range(generations):
            self.remaining -= 1
            offspring = algorithm.ask()
            if offspring is None or not len(offspring):
                return EvolutionStatus.NO_OFFSPRING
            if len(self.equalities):
                offspring.set("X", evolved.admissible(offspring.get("X")))
            algorithm.evaluator.eval(evolved, offspring, algorithm=algorithm)
            self._break_ties(offspring)
            algorithm.tell(infills=offspring)
            self.X, self.F, summed = algorithm.pop.get("X", "F", "CV")
            self.violation = summed[:, 0]
            past.append((self.front()[1], self.violation.min()))
            del past[: -1 - stall.generations]
            if len(past) > stall.generations and abs(self._progress(past[0], past[-1])) < stall.gain:
                return EvolutionStatus.STALLED
        return EvolutionStatus.UNFINISHED

    def _restart(self, evolved: "_EvolvedProblem", generations: int) -> Any:
        """A fresh algorithm whose first generation is the present designs, filled up with random ones."""
        algorithm, space = _fresh_copy(self._algorithm, generations), self._model.space
        X = np.unique(self.X, axis=0)
        if not len(self.F):
            X = np.vstack([X, _sampled(algorithm, evolved, space, max(self.size - len(X), 1), self._rng)])
        algorithm.initialization.sampling = np.vstack(
            [X, space.sample(max(self.size - len(X), 0), self._rng)]
        )
        algorithm.pop_size = self.size
        if not space.continuous.all():
            algorithm.mating.repair = _DiscreteRepair(algorithm.mating.repair)
            algorithm.mating.n_max_iterations = _RULES.matings
        algorithm.setup(evolved, verbose=algorithm.verbose, seed=int(self._rng.integers(2**32)))
        return algorithm

    def _break_ties(self, offspring: Any) -> None:
        """Make equal violations differ, since some pymoo algorithms break such ties without the seed."""
        G = offspring.get("G")
        G = G * (1 + _RULES.tie_break * self._rng.random((len(G), 1)))
        offspring.set("G", G, "CV", violation(G).sum(axis=1, keepdims=True))

    def _progress(self, old: tuple[Floats, float], new: tuple[Floats, float]) -> float:
        """The front's advance in its ranges, or without a front the relative fall in the least violation."""
        (old_front, old_violation), (new_front, new_violation) = old, new
        if not len(new_front):
            return 1 - new_violation / old_violation if old_violation > 0 else np.inf
        if not len(old_front):
            return np.inf
        magnitude = self._model.magnitude[self._model.objectives]
        scale = pareto.extent(new_front, _RULES.least_range * magnitude)
        return pareto.progress(old_front / scale, new_front / scale)


class _EvolvedProblem(Problem):
    """The problem as the algorithm sees it: within the working box, and with a tolerance for equalities.

    An equality h = 0 enters G as |h| ≤ tolerance, and `admissible` moves continuous variables to meet that.
    """

    def __init__(self, problem: DeterministicProblem, X: Floats, equalities: Ints) -> None:
        self.whole, self.equalities = problem, equalities
        space = problem.model.space
        self._tolerance = problem.model.precision[equalities].max(initial=_RULES.equality)
        narrowed = space.lengths < space.span
        # The designs X can lie outside the working box, as at a stricter target, so it is widened to x ± |x|.
        covered = np.vstack([space.corner, space.corner + space.lengths, X - np.abs(X), X + np.abs(X)])
        lower = np.where(narrowed, np.maximum(covered.min(axis=0), space.lower), space.lower)
        upper = np.where(narrowed, np.minimum(covered.max(axis=0), space.upper), space.upper)
        super().__init__(problem.n_var, problem.n_obj, problem.n_ieq_constr, xl=lower, xu=upper)

    def _evaluate(self, X: Floats, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        out["F"], out["G"] = self.whole.evaluate(X)
        out["G"][:, self.equalities] = np.abs(out["G"][:, self.equalities]) - self._tolerance

    def admissible(self, X: Floats) -> Floats:
        """X with its discrete variables on allowed values, and projected onto the equalities."""
        model = self.whole.model
        return _onto_equalities(model, model.space.snap(X), self.equalities, self._tolerance)


class _DiscreteRepair(Repair):
    """Puts discrete variables on their allowed values, after the algorithm's own repair."""

    def __init__(self, own: Any) -> None:
        super().__init__()
        self._own = own

    def do(self, problem: _EvolvedProblem, pop: Any, **kwargs: Any) -> Any:
        pop = self._own.do(problem, pop, **kwargs)
        return pop.set("X", problem.whole.model.space.snap(pop.get("X"))) if len(pop) else pop


def _onto_equalities(model: Model, X: Floats, equalities: Ints, tolerance: float) -> Floats:
    """Move X until the equalities hold to `tolerance` × their magnitudes, where that can be done."""
    space, magnitudes = model.space, model.magnitude[equalities]
    if not (len(equalities) and space.continuous.any()):
        return X

    def residuals(X: Floats) -> Floats:
        return model.table(space.means(X), equalities) / magnitudes

    def jacobians(X: Floats) -> Floats:
        shape = len(X), len(equalities), X.shape[1]
        if not len(X):
            return np.empty(shape)
        values, responses = model.table(space.means(X), equalities).ravel(), np.tile(equalities, len(X))
        X = np.repeat(X, len(equalities), axis=0)
        u, at_means = np.zeros((len(X), len(space.random_names))), np.ones(len(X), dtype=bool)
        gradients = model.design_gradient(X, u, at_means, responses, values)
        to_working_box = space.continuous * space.lengths / space.span
        return (gradients * to_working_box).reshape(shape) / magnitudes[:, None]

    steps, slow = _RULES.projection_steps, _RULES.slow_projection
    X, _ = project(
        space, X, residuals, jacobians, lengths=space.lengths, tolerances=tolerance, steps=steps, slow=slow
    )
    return X


def check_options(algorithm: Any) -> None:
    """Refuse options of the user's algorithm that cannot apply, since every cycle runs a fresh copy."""
    name = type(algorithm).__name__
    if algorithm.is_initialized:
        raise ProblemError(
            f"This {name} has been run already. Give a new one, with its designs as sampling=."
        )
    if not isinstance(algorithm.termination, DefaultTermination | None):
        raise ProblemError(
            f"{name}'s own termination cannot apply, since it is restarted in every cycle. Leave it out, and "
            "give Evolution(generations=), max_calls= or max_time=."
        )
    if algorithm.save_history or algorithm.archive is not None:
        raise ProblemError(
            f"{name} is copied for every cycle, so its history or archive would be lost. Give it a callback "
            "that keeps what you need, or read front.history."
        )


def _fresh_copy(algorithm: Any, generations: int) -> Any:
    """A deep copy for so many generations, which still reports to the user's own callback object."""
    copied = copy.deepcopy(algorithm, {id(algorithm.callback): algorithm.callback})
    copied.termination = MaximumGenerationTermination(generations + 1)  # RVEA paces itself by it
    return copied


def _sampled(algorithm: Any, problem: Any, space: Space, count: int, rng: np.random.Generator) -> Floats:
    """The first designs that the algorithm's ``sampling=`` states; none if that is pymoo's default."""
    sampling, size = algorithm.initialization.sampling, len(space.span)
    if sampling is None or type(sampling) is FloatRandomSampling:
        return np.empty((0, size))
    if callable(sampling):
        return space.snap(sampling(problem, count, random_state=rng).get("X"))
    what = f"The sampling of {type(algorithm).__name__}"
    try:
        X = np.atleast_2d(
            np.array(sampling.get("X") if isinstance(sampling, Population) else sampling, float)
        )
    except (TypeError, ValueError):
        raise ProblemError(f"{what} must be an array of designs, not {sampling!r:.60}.") from None
    if X.shape[1:] != (size,):
        raise ProblemError(
            f"{what} has shape {X.shape}, but needs a column for each of {size} design variables."
        )
    inside = ((space.lower <= X) & (space.upper >= X)).all(axis=1)
    if not inside.all():
        design = listing(space.design_names, X[inside.argmin()], 5)
        raise ProblemError(f"{what} has a design outside the bounds: {design}. Move it, or widen them.")
    return space.snap(X)
