"""The public settings of the two searches, `Evolution` and `Gradient`. Each begins a `Run`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pymoo.algorithms.base.genetic import GeneticAlgorithm

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.evaluation.model import Model
from morbdo.problem.problem import ReliabilityProblem
from morbdo.search.evolution import Evolving
from morbdo.search.optimum import Optimum
from morbdo.search.population import check_options
from morbdo.search.run import Run
from morbdo.search.tracing.tracer import Tracer


@dataclass(frozen=True)
class Evolution:
    """A global search by NSGA-II, polished by SLSQP. The default for fronts and for discrete variables.

    Parameters
    ----------
    pop_size
        The population, and the number of designs on the front.
    generations
        The budget over all cycles. The search stops sooner when the front no longer improves.
    algorithm
        Another of pymoo's genetic algorithms, such as ``NSGA3(directions)`` or ``SMSEMOA()``. It is copied,
        and keeps its own population size, sampling, operators, seed and callback.
    polish
        Move the designs onto the true front, reach its ends and space them evenly. Discrete variables
        keep to their allowed values. On a noisy or non-smooth model polishing stands back, with a warning.
    """

    pop_size: int = 100
    generations: int = 100
    algorithm: Any = None
    polish: bool = True

    def __post_init__(self) -> None:
        checks.whole(self.pop_size, "pop_size", 4, checks.MAX_POPULATION)
        checks.whole(self.generations, "generations", 1)
        checks.flag(self.polish, "polish")
        if self.algorithm is not None:
            if not isinstance(self.algorithm, GeneticAlgorithm):
                raise ProblemError(
                    "algorithm must be an instance of one of pymoo's genetic algorithms, such as "
                    f"NSGA3(directions) or SMSEMOA(), not {self.algorithm!r}."
                )
            check_options(self.algorithm)
            checks.whole(self.algorithm.pop_size or self.pop_size, "Its pop_size", 4, checks.MAX_POPULATION)

    def begin(
        self, model: Model, rng: np.random.Generator, seeds: Floats | None, optimal: bool = True
    ) -> Run:
        """Begin a search from the designs `seeds`, which are `optimal` for a laxer target or only a guess."""
        settings = self.algorithm, self.pop_size, self.generations, self.polish
        run = Evolving(model, rng, seeds, optimal, *settings)
        own = getattr(self.algorithm, "pop_size", None)
        if own and self.pop_size not in (own, Evolution.pop_size):
            run.notes += (
                f"{type(self.algorithm).__name__} keeps its own population of {own}, so pop_size="
                f"{self.pop_size} has no effect. Give that size to the algorithm.",
            )
        return run

    def __repr__(self) -> str:
        algorithm = "" if self.algorithm is None else f", algorithm={type(self.algorithm).__name__}(…)"
        sizes = f"pop_size={self.pop_size}, generations={self.generations}"
        return f"Evolution({sizes}{algorithm}, polish={self.polish})"


@dataclass(frozen=True)
class Gradient:
    """A local search by SLSQP, for smooth models and continuous variables. The default for one objective.

    It begins at ``Design(start=)``, and from other points too where that is missing, infeasible or
    degenerate. With several objectives it finds the ends of the front and traces between them, for a
    fraction of the evaluations of `Evolution`; it can miss a separate piece of the front.

    Parameters
    ----------
    points
        The number of designs on a front.
    """

    points: int = 100

    def __post_init__(self) -> None:
        checks.whole(self.points, "points", 2, checks.MAX_POPULATION)

    def begin(
        self, model: Model, rng: np.random.Generator, seeds: Floats | None, optimal: bool = True
    ) -> Run:
        """Begin a search from the designs `seeds`, which are `optimal` for a laxer target or only a guess."""
        first = seeds is None or not optimal
        if len(model.objectives) == 1:
            return Optimum(model, rng, seeds, first)
        return Tracer(model, rng, seeds, self.points, first)


Search = Evolution | Gradient
SEARCHES: dict[str, type[Search]] = {"evolution": Evolution, "gradient": Gradient}


def as_search(search: Any, problem: ReliabilityProblem) -> Search:
    """The settings object that a name, None or the object itself stands for, checked against the problem."""
    discrete = [name for name, design in problem.space.designs.items() if design.discrete]
    if search is None:
        return (
            Evolution() if discrete or (len(problem.objectives) > 1 and not problem.large()) else Gradient()
        )
    if isinstance(search, str) and search.lower() in SEARCHES:
        search = SEARCHES[search.lower()]()
    if not isinstance(search, Search):
        raise ProblemError(f"search must be morbdo.Evolution() or morbdo.Gradient(), not {search!r}.")
    if isinstance(search, Gradient) and discrete:
        raise ProblemError(
            f"Gradient() cannot choose the discrete variable {discrete[0]!r}. Use Evolution()."
        )
    return search
