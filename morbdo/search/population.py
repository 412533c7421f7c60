"""A pymoo population that lives through the cycles: warm starts, the budget, and knowing when to stop."""

import copy
from typing import Any

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.operators.sampling.rnd import FloatRandomSampling
from pymoo.termination.default import DefaultTermination
from pymoo.termination.max_gen import MaximumGenerationTermination

from morbdo import checks
from morbdo.arrays import Floats, Ints, dots, norms, ratio
from morbdo.errors import MorbdoError, ProblemError
from morbdo.evaluation.model import Model
from morbdo.problem.space import Space
from morbdo.search import pareto
from morbdo.search.problem import DeterministicProblem

# The options of the user's own pymoo algorithm: each is honoured or refused.


def check_options(algorithm: Any) -> None:
    """Refuse what could have no effect, since every cycle runs a fresh copy of the algorithm."""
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


def fresh_copy(algorithm: Any, generations: int) -> Any:
    """A copy that reports to the user's own callback."""
    copied = copy.deepcopy(algorithm, {id(algorithm.callback): algorithm.callback})
    copied.termination = MaximumGenerationTermination(generations + 1)  # RVEA paces itself by it
    return copied


def sampled(algorithm: Any, problem: Any, space: Space, count: int, rng: np.random.Generator) -> Floats:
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
        design = checks.listing(space.design_names, X[inside.argmin()], 5)
        raise ProblemError(f"{what} has a design outside the bounds: {design}. Move it, or widen them.")
    return space.snap(X)


# Moving designs onto the equality constraints, which no random design meets.


_STEPS = 12  # a curved equality takes about five; a design that is not there by then stays infeasible
_SLOW = 0.3  # a step that leaves more of the residual than this calls for a design's own gradients
_DEPENDENT = 1e-6  # a singular value below this share of the greatest marks a repeated equality


def project(model: Model, X: Floats, equalities: Ints, tolerance: float) -> Floats:
    """Move X until the equalities hold to `tolerance` times their magnitudes, where that can be done.

    This is Broyden's method with steps of least length. All designs begin with the gradients of one.
    """
    space, X = model.space, X.copy()
    residual = _residuals(model, X, equalities)
    rows = np.flatnonzero(np.abs(residual).max(axis=1) > tolerance)
    jacobian = np.repeat(_jacobians(model, X[rows[:1]], equalities), len(rows), axis=0)
    for _ in range(_STEPS if len(rows) else 0):
        x, before = X[rows], residual[rows]
        move = _step(jacobian, before)
        blocked = ((x <= space.lower) & (move < 0)) | ((x >= space.upper) & (move > 0))
        move = _step(jacobian * ~blocked[:, None], before)
        X[rows] = np.clip(x + move * space.lengths, space.lower, space.upper)
        after = residual[rows] = _residuals(model, X[rows], equalities)
        move = (X[rows] - x) / space.lengths
        error = after - before - dots(jacobian, move[:, None])
        jacobian += error[:, :, None] * ratio(move, dots(move, move)[:, None])[:, None]
        going = (np.abs(after).max(axis=1) > tolerance) & move.any(axis=1)
        slow = going & (norms(after) > _SLOW * norms(before))
        jacobian[slow] = _jacobians(model, X[rows[slow]], equalities)
        rows, jacobian = rows[going], jacobian[going]
        if not len(rows):
            break
    return X


def _residuals(model: Model, X: Floats, equalities: Ints) -> Floats:
    return model.table(model.space.means(X), equalities) / model.magnitude[equalities]


def _jacobians(model: Model, X: Floats, equalities: Ints) -> Floats:
    """designs × equalities × variables, over the working box."""
    space, shape = model.space, (len(X), len(equalities), X.shape[1])
    if not len(X):
        return np.empty(shape)
    values, X = model.table(space.means(X), equalities).ravel(), np.repeat(X, len(equalities), axis=0)
    u, responses = np.zeros((len(X), len(space.random_names))), np.tile(equalities, shape[0])
    gradients = model.design_gradient(X, u, np.ones(len(X), dtype=bool), responses, values)
    scales = space.continuous * space.lengths / space.span
    return (gradients * scales / model.magnitude[responses, None]).reshape(shape)


def _step(jacobian: Floats, residual: Floats) -> Floats:
    return -dots(np.linalg.pinv(jacobian, rcond=_DEPENDENT).astype(float), residual[:, None])


# A pymoo population that lives through the cycles: warm starts, the budget, and knowing when to stop.


_NEWCOMERS = 0.1  # of a warm start's designs are random, since the front may have moved
_EQUAL = 1e-6  # of its magnitude: how nearly an equality must hold. SLSQP does the rest.
_EXACT = 1e-12  # the same for designs that are compared with SLSQP's, or certified: little above round-off
_MATINGS = 10  # tries at offspring that are new; a small catalogue soon has none to offer
_TIE = 1e-9  # the share by which violations are changed at random
_LEAST_RANGE = 0.1  # of its magnitude: the scale of an objective's progress where the front is one design


class _Evolved(Problem):
    """The shifted problem in the working box, with some tolerance for its equalities."""

    def __init__(self, shifted: DeterministicProblem, X: Floats, equalities: Ints) -> None:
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


class LastingPopulation:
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

    def score(self, shifted: DeterministicProblem, X: Floats) -> None:
        """Make X the population, as `shifted` sees it."""
        self.X, (self.F, G) = X, _Evolved(shifted, X, self.equalities).evaluate(X)
        self.violation = np.maximum(G, 0).sum(axis=1)

    def tighten(self, shifted: DeterministicProblem) -> None:
        """Score the designs again, exactly on the equalities, whose tolerance the best have used up."""
        model, X = self._model, self.X
        if len(self.equalities) and model.space.continuous.any():
            X = project(model, X, self.equalities, max(_EXACT, model.precision[self.equalities].max()))
        self.score(shifted, X)

    def start_again(self, shifted: DeterministicProblem, X: Floats) -> None:
        """Forget all designs but X."""
        self.score(shifted, X)
        self._past, self.stalled = [], False

    def evolve(self, shifted: DeterministicProblem, generations: int, window: int, gain: float) -> None:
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

    def _evolve(self, shifted: DeterministicProblem, generations: int, window: int, gain: float) -> None:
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
