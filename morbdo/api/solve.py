"""`solve` and `sweep`."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from itertools import islice
from os import PathLike
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.api.results import Front, Sweep
from morbdo.api.session import Progress, warn
from morbdo.api.solver import Options, open_solver
from morbdo.errors import BudgetError, InfeasibleError, ProblemError
from morbdo.model.budget import Budget
from morbdo.model.problem import ReliabilityProblem
from morbdo.optimize.methods import Method
from morbdo.optimize.search.settings import Search
from morbdo.surrogate.settings import Kriging

DEFAULT_BETA = 3.0
_LATER_FRONT = 0.7  # its cost beside that of the front in hand, since it will have a start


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
    start: Any = None,
    max_calls: int | None = None,
    max_time: float | None = None,
    surrogate: bool | Kriging | None = None,
    system: bool = False,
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
    system
        Hold the event that *any* constraint fails to the target, and share that out among the constraints
        where it is cheapest. A constraint with a target of its own keeps it, and stays out of the system.
    calibrate
        Adjust each constraint's working β until its *sampled* failure probability meets the target. This
        takes some 10⁵ evaluations for one design and millions for a front.
    cache
        An SQLite file that keeps every finished evaluation of a `Command` or other pointwise function.
    workers
        Where pointwise functions run: a number of local processes, or any `concurrent.futures.Executor`.
    start
        Designs to begin from: an earlier `Front` or `Sweep`, or any form that `assess` takes.
    max_calls, max_time
        Caps on the new runs of each slow function (of every function, where none is slow) and on the
        seconds. The run plans for them, and returns fewer or less polished designs, all certified, with
        ``converged=False``. So does Ctrl-C, where any design is certified.
    surrogate
        True or a `Kriging`: solve on kriging models of the slow functions, for a few dozen true runs.

    Raises
    ------
    ProblemError
        If an option is wrong.
    ModelError
        If one of the problem's functions raises.
    InfeasibleError
        If no design is found that meets the target.
    BudgetError
        If a cap is reached before any design is certified.
    """
    target = checks.target(beta, pf)
    options = Options.checked(
        problem,
        method=method,
        search=search,
        seed=seed,
        calibrate=calibrate,
        system=system,
        start=start,
        surrogate=surrogate,
    )
    target, budget = DEFAULT_BETA if target is None else target, Budget(max_calls, max_time)
    with open_solver(problem, options, progress, cache, workers, budget, target) as solver:
        front = solver.front(target)
    _raise_if_stopped_empty([front])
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
    start: Any = None,
    max_calls: int | None = None,
    max_time: float | None = None,
    surrogate: bool | Kriging | None = None,
    system: bool = False,
    deterministic: bool = True,
) -> Sweep:
    """Find the deterministic front and one for each target, each starting from the one before.

    A target that cannot be reached gives an empty `Front` with a ``message``; the others are kept. So does
    one that a cap or Ctrl-C leaves no room for. The fronts share the caps.

    Parameters
    ----------
    betas, pf
        The targets, as indices or as failure probabilities.
    callback
        Called with the sweep so far after each front, for instance to save it.
    deterministic
        False leaves out the front for β = 0, and with it the comparison with it.

    The other parameters are those of `solve`.
    """
    targets = sorted({*_targets(betas, pf), *[0.0] * checks.flag(deterministic, "deterministic")})
    options = Options.checked(
        problem,
        method=method,
        search=search,
        seed=seed,
        calibrate=calibrate,
        system=system,
        start=start,
        surrogate=surrogate,
    )
    fronts: list[Front] = []
    with open_solver(
        problem, options, progress, cache, workers, Budget(max_calls, max_time), targets[-1]
    ) as solver:
        for place, beta in enumerate(targets, 1):
            fronts.append(solver.front(beta, _share(beta, len(targets) - place), () if beta else targets))
            survivors = {beta: solver.survivors[beta] for beta in targets[:place] if beta in solver.survivors}
            result = Sweep(tuple(fronts), survivors)
            if callback is not None:
                callback(result)
    _raise_if_stopped_empty(fronts)
    warn(result.remarks)
    return result


def _targets(betas: Any, pf: Any) -> set[float]:
    """The distinct targets."""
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
    return {round(beta or 0.0, 12) for beta in found}


def _share(beta: float, later: int) -> float:
    """The share of what the caps leave that one front of a sweep gets. The deterministic one is only a
    yardstick, and needs no certification, so it counts half."""
    own = 1.0 if beta else 0.5
    return own / (own + _LATER_FRONT * later)


def _raise_if_stopped_empty(fronts: Sequence[Front]) -> None:
    stopped = [front for front in fronts if front.stopped]
    if stopped and not any(map(len, fronts)):
        raise (KeyboardInterrupt if stopped[-1].stopped == "interrupt" else BudgetError)(stopped[-1].message)
