"""`solve` and `sweep`."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from os import PathLike
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.api.fronts import build_front
from morbdo.api.results import Front, Sweep
from morbdo.api.session import Progress, check_problem, open_model, open_progress, warn
from morbdo.errors import InfeasibleError, ProblemError
from morbdo.model.model import Model
from morbdo.model.problem import ReliabilityProblem
from morbdo.optimize import calibration
from morbdo.optimize.cycle import Outcome, Setting, find_front
from morbdo.optimize.history import Ledger
from morbdo.optimize.methods import Method, as_method
from morbdo.optimize.search.settings import Search, as_search
from morbdo.optimize.survivors import count_survivors
from morbdo.optimize.targets import Targets

DEFAULT_BETA = 3.0


def solve(
    problem: ReliabilityProblem,
    beta: float | None = None,
    *,
    pf: float | None = None,
    method: str | Method = "asora",
    search: str | Search | None = None,
    seed: int = 0,
    progress: Progress = False,
    calibrate: bool = False,
    cache: str | PathLike[str] | None = None,
    workers: int | Executor | None = None,
) -> Front:
    """Find the best designs that meet a target reliability index.

    Every design returned meets its first-order target, to 0.01 in β, for every constraint.

    Parameters
    ----------
    problem
        What to optimise.
    beta, pf
        The target, as an index (3 if neither is given; 0 for the deterministic problem) or as a failure
        probability. It holds for each constraint that has none of its own.
    method
        ``"asora"``, ``"sora"``, ``"pma"`` or ``"ria"``, or the settings object of that name.
    search
        `Evolution` or `Gradient`. By default `Evolution` for several objectives or any discrete variable.
    seed
        The same seed gives the same front.
    progress
        True shows progress on stderr, if that is a terminal. A function receives it as lines of text.
    calibrate
        Adjust each constraint's working β until its *sampled* failure probability meets the target. This
        takes some 10⁵ evaluations for one design and millions for a front.
    cache
        An SQLite file that keeps every finished evaluation of a `Command` or other pointwise function.
    workers
        Where pointwise functions run: a number of local processes, or any `concurrent.futures.Executor`.

    Raises
    ------
    ProblemError
        If an option is wrong.
    ModelError
        If one of the problem's functions raises.
    InfeasibleError
        If no design is found that meets the target.
    """
    target = checks.target(beta, pf)
    with _open(problem, method, search, seed, progress, calibrate, cache, workers) as solver:
        front, _ = solver.front(DEFAULT_BETA if target is None else target, None, booked={})
    if not len(front):
        raise InfeasibleError(front.message)
    warn(front.notes)
    return front


def sweep(
    problem: ReliabilityProblem,
    betas: Iterable[float] | None = None,
    *,
    pf: Iterable[float] | None = None,
    method: str | Method = "asora",
    search: str | Search | None = None,
    seed: int = 0,
    progress: Progress = False,
    calibrate: bool = False,
    cache: str | PathLike[str] | None = None,
    workers: int | Executor | None = None,
    callback: Callable[[Sweep], None] | None = None,
) -> Sweep:
    """Find the deterministic front and one for each target, each starting from the one before.

    A target that cannot be reached gives an empty `Front` with a ``message``; the others are kept.

    Parameters
    ----------
    betas, pf
        The targets, as indices or as failure probabilities.
    callback
        Called with the sweep so far after each front, for instance to save it.

    The other parameters are those of `solve`.
    """
    targets = _targets(betas, pf)
    fronts: list[Front] = []
    with _open(problem, method, search, seed, progress, calibrate, cache, workers) as solver:
        neighbour: Outcome | None = None
        for beta in targets:
            booked = solver.model.calls if fronts else {}
            front, outcome = solver.front(beta, neighbour, booked, survive=[] if fronts else targets)
            fronts.append(front)
            neighbour = outcome if len(front) else neighbour
            result = Sweep(tuple(fronts), {front.beta: solver.survivors[front.beta] for front in fronts})
            if callback is not None:
                callback(result)
    warn(result.remarks)
    return result


def _targets(betas: Any, pf: Any) -> list[float]:
    """The distinct targets in rising order, from zero."""
    if (betas is None) == (pf is None):
        raise ProblemError("Give sweep its targets as betas or as pf, such as sweep(problem, [2, 3]).")
    given = pf if betas is None else betas
    values = (
        list(islice(given, checks.MAX_BETAS + 1))
        if np.iterable(given) and not isinstance(given, str)
        else [given]
    )
    if not 0 < len(values) <= checks.MAX_BETAS:
        raise ProblemError(f"A sweep takes from 1 to {checks.MAX_BETAS:,} targets.")
    numbers = [checks.number(value, "Each target") for value in values]
    found = (checks.target(None, value) if betas is None else checks.target(value, None) for value in numbers)
    return sorted({0.0, *(round(beta or 0.0, 12) for beta in found)})


@dataclass
class _Solver:
    """The checked options of a call, with its model open."""

    model: Model
    method: Method
    search: Search
    seed: int
    calibrate: bool
    tell: Callable[[str], None]
    survivors: Mapping[float, int]

    def front(
        self, beta: float, neighbour: Outcome | None, booked: Mapping[str, int], survive: Iterable[float] = ()
    ) -> tuple[Front, Outcome]:
        """Solve for one target, and count how many of its designs `survive` each of some others."""
        model, evaluator = self.model, self.model.evaluator
        failures, rounds = (Counter(evaluator.failures), evaluator.rounds) if booked else (Counter(), 0)

        def tell(text: str) -> None:
            self.tell(f"β = {beta:.4g}: {text}, {sum(model.calls.values()):,} evaluations")

        rng = np.random.default_rng(self.seed)
        setting = Setting(model, self.method, self.search, rng, Ledger(model, booked), tell)
        outcome = find_front(setting, Targets(model.problem.targets(beta)), neighbour)
        if self.calibrate and outcome.targets.stated.any():
            outcome = calibration.calibrate(setting, outcome, self.seed)
        if survive:
            tell("checking its designs against the targets")
            with setting.ledger.phase("certification", following=True):
                self.survivors = count_survivors(model, outcome.X, list(survive))
        settings = {
            "method": repr(self.method),
            "search": repr(self.search),
            "seed": self.seed,
            "calibrate": self.calibrate,
        }
        return build_front(setting, outcome, beta, settings, failures, rounds), outcome


@contextmanager
def _open(
    problem: Any,
    method: Any,
    search: Any,
    seed: Any,
    progress: Progress,
    calibrate: Any,
    cache: Any,
    workers: Any,
) -> Iterator[_Solver]:
    check_problem(problem)
    if not problem.space.designs:
        raise ProblemError(
            "The problem has nothing to optimise. Make at least one variable a Design(lower, upper)."
        )
    options = as_method(method), as_search(search, problem), checks.whole(seed, "seed", 0)
    calibrate = checks.flag(calibrate, "calibrate")
    with open_progress(progress) as tell, open_model(problem, cache, workers) as model:
        yield _Solver(model, *options, calibrate, tell, {})
