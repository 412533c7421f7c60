"""`solve` and `sweep`: the front for one target, and the fronts for several."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from itertools import islice
from os import PathLike
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.api.designs import ROUNDED, Designs, read_leniently
from morbdo.api.fronts import build_front
from morbdo.api.identity import digests, steady
from morbdo.api.session import check_problem, check_system, open_session, suggest_surrogate
from morbdo.arrays import Floats
from morbdo.display.progress import Progress
from morbdo.errors import BudgetError, InfeasibleError, ProblemError
from morbdo.evaluation.model import Model
from morbdo.execution.session import Session
from morbdo.notes import warn
from morbdo.optimize.capped import salvage
from morbdo.optimize.events import with_events
from morbdo.optimize.history import Ledger
from morbdo.optimize.methods import Method, as_method
from morbdo.optimize.outcome import Outcome
from morbdo.optimize.review import count_survivors
from morbdo.optimize.rounds import meet_target
from morbdo.optimize.shifts import Targets
from morbdo.optimize.state import Setting
from morbdo.problem.description import Digests
from morbdo.problem.problem import ReliabilityProblem
from morbdo.reliability.indices import DEFAULT_BETA
from morbdo.results.fronts import Front, Sweep
from morbdo.search.settings import Search, as_search
from morbdo.surrogate.settings import Kriging, as_kriging
from morbdo.surrogate.study import SurrogateStudy, open_study
from morbdo.text import argument

# How a sweep shares out its caps. A front's weight is its expected cost, where the front in hand has 1.
_DETERMINISTIC_WEIGHT = 0.5  # the front for β = 0 needs no certification, and serves only for comparison
_LATER_WEIGHT = 0.7  # each later front, which will start from the one before
_SURVIVORS_SHARE = 0.1  # of what the caps leave: the most for checking the deterministic designs' reliability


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

    Every design returned meets its first-order target, to 0.01 in β, for every constraint. Use `verify` to
    check the designs by sampling. With a `surrogate` that is shown on the kriging models, and true runs have
    confirmed it only if the front is ``converged``.

    Parameters
    ----------
    problem
        What to optimise.
    beta, pf
        The target, as an index (3 if neither is given; 0 for the deterministic problem) or as a failure
        probability. It holds for each constraint that has none of its own.
    method
        How optimisation and reliability analysis are combined: ``"asora"``, ``"sora"``, ``"pma"`` or
        ``"ria"``, or the settings object of that name.
    search
        The optimiser: `Evolution` or `Gradient`. By default `Evolution` for several objectives or any
        discrete variable, and otherwise `Gradient`.
    seed
        The same seed gives the same front.
    progress
        True shows progress on stderr: live on a terminal or in a notebook, and otherwise a line a minute. A
        function receives it as lines of text.
    calibrate
        Adjust each constraint's working β until its *sampled* failure probability meets the target. This
        takes some 10⁵ evaluations for one design and millions for a front.
    cache
        An SQLite file that keeps every finished evaluation of a `Command` or other pointwise function.
    workers
        Where pointwise functions run: a number of local processes, or any `concurrent.futures.Executor`.
    start
        Designs to begin from: an earlier `Front` or `Sweep`, or any form that `assess` takes. Each target
        begins from the designs that were found for it, if there are any.
    max_calls, max_time
        Caps on the new runs of each slow function (of every function, where none is slow) and on the
        seconds. A slow function is a `Command` or one declared `pointwise`. A run that is cut short returns
        fewer or less polished designs, all certified, with ``converged=False``. So does Ctrl-C, if any
        design has been certified.
    surrogate
        True or a `Kriging`: solve on kriging models of the slow functions, for a few dozen true runs.
    system
        Hold the event that *any* constraint fails to the target, and share that out among the constraints
        where it is cheapest. A constraint with a target of its own keeps it, and stays out of the system.

    Returns
    -------
    Front
        The optimum for one objective, or the Pareto front for several.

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
    RunsNeeded
        If a table of an `External` is to be filled in.
    """
    target = checks.target(beta, pf)
    options = _SolveOptions.checked(
        problem,
        method=method,
        search=search,
        seed=seed,
        calibrate=calibrate,
        system=system,
        start=start,
        surrogate=surrogate,
    )
    target = DEFAULT_BETA if target is None else target
    with (
        open_session(progress, cache, workers, max_calls, max_time) as session,
        _open_solver(problem, options, session, target) as solver,
    ):
        front = solver.front(target)
    if solver.study:
        solver.study.raise_if_waiting(front=front if len(front) else None)
    _raise_if_stopped_empty([front])
    if not len(front):
        raise InfeasibleError(front.message)
    warn(*front.notes)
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
    """Find the deterministic front and one for each target, to see what reliability costs.

    The targets are solved in rising order, each starting from the front before, and they share the caps. A
    target that cannot be reached gives an empty `Front` with a ``message``, and the others are kept. So does
    one that is not reached before a cap or Ctrl-C.

    Parameters
    ----------
    problem
        What to optimise.
    betas, pf
        The targets, as indices or as failure probabilities. Give one of the two.
    callback
        Called with the sweep so far after each front, for instance to save it.
    deterministic
        False leaves out the front for β = 0.
    method, search, seed, progress, calibrate, cache, workers, start, max_calls, max_time, surrogate, system
        As in `solve`.

    Returns
    -------
    Sweep
        A mapping of β → `Front`.

    Raises
    ------
    BudgetError
        If a cap is reached and no front has a design.
    """
    wanted = _targets(betas, pf)
    targets = sorted({*wanted, 0.0} if checks.flag(deterministic, "deterministic") else wanted)
    options = _SolveOptions.checked(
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
    with (
        open_session(progress, cache, workers, max_calls, max_time) as session,
        _open_solver(problem, options, session, targets[-1]) as solver,
    ):
        for done, beta in enumerate(targets, 1):
            share = _share(beta, later=len(targets) - done)
            fronts.append(solver.front(beta, share, survivors_at=() if beta else targets))
            survivors = {beta: solver.survivors[beta] for beta in targets[:done] if beta in solver.survivors}
            result = Sweep(tuple(fronts), survivors)
            if callback is not None:
                callback(result)
    if solver.study:
        last = next((front for front in reversed(fronts) if len(front)), None)
        later = sum(front.stopped == "runs_needed" for front in fronts) - 1
        solver.study.raise_if_waiting(later=max(later, 0), front=last, sweep=None if last is None else result)
    _raise_if_stopped_empty(fronts)
    warn(*result.remarks)
    return result


def _targets(betas: Any, pf: Any) -> set[float]:
    """The distinct targets of a sweep as indices, rounded so that those which are computed twice are one."""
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
    own = 1.0 if beta else _DETERMINISTIC_WEIGHT
    return own / (own + _LATER_WEIGHT * later)


def _raise_if_stopped_empty(fronts: Sequence[Front]) -> None:
    """If a cap or Ctrl-C stopped the run and no front has a design, raise what stopped it."""
    stopped = [front for front in fronts if front.stopped]
    if stopped and not any(map(len, fronts)):
        raise (KeyboardInterrupt if stopped[-1].stopped == "interrupt" else BudgetError)(stopped[-1].message)


@dataclass(frozen=True)
class _SolveOptions:
    """The checked options of `solve` and `sweep` that say how each front is found."""

    method: Method
    search: Search
    seed: int
    calibrate: bool
    system: bool
    start: dict[float, Floats]  #: designs to begin from, by the target that they were found for
    surrogate: Kriging | None

    @classmethod
    def checked(
        cls,
        problem: ReliabilityProblem,
        *,
        method: Any,
        search: Any,
        seed: Any,
        calibrate: Any,
        system: Any,
        start: Any,
        surrogate: Any,
    ) -> "_SolveOptions":
        check_problem(problem)
        check_system(problem, system is True)
        if not problem.space.designs:
            raise ProblemError(
                "The problem has nothing to optimise. Make at least one variable a Design(lower, upper)."
            )
        return cls(
            as_method(method),
            as_search(search, problem),
            checks.whole(seed, "seed", 0),
            checks.flag(calibrate, "calibrate"),
            checks.flag(system, "system"),
            _starts(problem, start),
            as_kriging(surrogate),
        )


def _starts(problem: ReliabilityProblem, start: Any) -> dict[float, Floats]:
    """β → the designs in `start`, moved within the bounds, which may have changed since they were found."""
    if start is None:
        return {}
    parts = start.fronts if isinstance(start, Sweep) else [start]
    space, given = problem.space, Designs.join([read_leniently(problem, part) for part in parts])
    designs = {
        beta: space.snap(np.clip(group.X, space.lower, space.upper))
        for beta, group in given.by_target(0.0).items()
    }
    if not designs:
        raise ProblemError(f"{argument('start')} holds no design. Give at least one, or leave it out.")
    return designs


@dataclass
class _FrontSolver:
    """Finds one front after another on a model that is open. Each starts from the last one with designs."""

    model: Model
    options: _SolveOptions
    problem: ReliabilityProblem  #: as the user gave it
    before: Digests  #: its digests before any function was called
    study: SurrogateStudy | None = None  #: the surrogate, if `model` is one
    #: β → how many of the deterministic designs meet it.
    survivors: dict[float, int] = field(default_factory=dict)
    interrupted: bool = False  #: after Ctrl-C, the remaining fronts are given no runs
    _previous: Outcome | None = None
    # The model's counts at the end of the last front, so that each front reports only its own.
    _earlier_calls: dict[str, int] = field(default_factory=dict)
    _earlier_failures: Counter[str] = field(default_factory=Counter)
    _earlier_rounds: int = 0

    def front(self, beta: float, share: float = 1.0, survivors_at: Sequence[float] = ()) -> Front:
        """Solve for one target, with that `share` of what the caps leave.

        For each target in `survivors_at`, also count the designs of this front that meet it.
        """
        model, options, study = self.model, self.options, self.study
        targets, previous, start = Targets(model.problem.targets(beta)), self._previous, self._start(beta)

        def tell(text: str) -> None:
            (study or model).monitor(f"β = {beta:.4g}: {text}")

        def optimise(
            model: Model, targets: Targets, previous: Outcome | None, start: Floats | None
        ) -> tuple[Setting, Outcome]:
            rng, ledger = np.random.default_rng(options.seed), Ledger(model, self._earlier_calls)
            setting = Setting(model, options.method, options.search, rng, ledger, tell)
            if self.interrupted:
                return setting, salvage(setting, targets, [], "interrupt")

            def solve(setting: Setting, targets: Targets, last: Outcome | None) -> Outcome:
                origin = (previous, start) if last is None else (last, None)
                return meet_target(
                    setting,
                    targets,
                    *origin,
                    system=options.system,
                    calibrate=options.calibrate,
                    seed=options.seed,
                )

            return setting, with_events(solve, setting, targets, options.seed if options.calibrate else None)

        if study is None or self.interrupted:
            with self._within_share(share):
                setting, outcome = optimise(model, targets, previous, start)
            with_evidence = None
        else:
            setting, outcome, with_evidence = study.find_front(
                optimise, targets, previous, start, share, tell, options.calibrate or options.system
            )
        if outcome.stopped == "interrupt":
            self.interrupted = True
        stopped_empty = outcome.stopped and not len(outcome.X)
        if survivors_at and not self.interrupted and not stopped_empty:
            outcome = self._count_survivors(setting, outcome, survivors_at)
        with self._within_share():
            failures, rounds = self._earlier_failures, self._earlier_rounds
            front = build_front(setting, outcome, beta, self._settings(), failures, rounds)
        if with_evidence is not None:
            front = with_evidence(front)
            if front.stopped == "interrupt":
                self.interrupted = True

        self._previous = outcome if len(front) else self._previous
        self._earlier_calls, self._earlier_rounds = model.calls, model.evaluator.rounds
        self._earlier_failures = Counter(model.evaluator.failures)
        front = replace(front, digests=steady(self.before, self.problem))
        return replace(front, stopped="interrupt") if self.interrupted else front

    def _start(self, beta: float) -> Floats | None:
        """The ``start=`` designs of this target. Without a previous front, those of the nearest will do."""
        start = self.options.start
        if not start:
            return None
        nearest = min(start, key=lambda given: abs(given - beta))
        return start[nearest] if abs(nearest - beta) <= ROUNDED or self._previous is None else None

    def _within_share(self, share: float = 1.0) -> AbstractContextManager[None]:
        """Allow a block a `share` of what the caps leave, or no run at all after Ctrl-C."""
        budget = self.model.budget
        if self.interrupted:
            return budget.at_most(calls=0)
        return budget.reserving(*budget.share(1 - share)) if share < 1 else nullcontext()

    def _count_survivors(self, setting: Setting, outcome: Outcome, betas: Sequence[float]) -> Outcome:
        """Set `survivors`. Returns the outcome, with a note if a cap prevented that."""
        setting.tell("checking its designs against the targets")
        try:
            with setting.ledger.phase("certification", following=True), self._within_share(_SURVIVORS_SHARE):
                self.survivors = count_survivors(setting.model, outcome.X, list(betas), self.options.system)
        except BudgetError:
            note = "The cap left no room to count how many of these designs meet each target."
            return replace(outcome, notes=(*outcome.notes, note))
        except KeyboardInterrupt:
            self.interrupted = True
        return outcome

    def _settings(self) -> dict[str, Any]:
        """The options as `Front.settings` records them."""
        options, budget = self.options, (self.study or self.model).budget
        caps = {"max_calls": budget.max_calls, "max_time": budget.max_time}
        return {
            "method": repr(options.method),
            "search": repr(options.search),
            "seed": options.seed,
            "calibrate": options.calibrate,
            "system": options.system,
            **{name: cap for name, cap in caps.items() if cap is not None},
        }


@contextmanager
def _open_solver(
    problem: ReliabilityProblem, options: _SolveOptions, session: Session, highest: float
) -> Iterator[_FrontSolver]:
    """A `_FrontSolver` for targets up to the `highest`, on the true model or on a first surrogate of it."""
    before = digests(problem)
    if options.surrogate is None:
        suggest_surrogate(session.monitor)
        centre = next(iter(options.start.values()))[0] if options.start else None
        with session.open_model(problem, centre) as model:
            yield _FrontSolver(model, options, problem, before)
    else:
        with open_study(problem, options.surrogate, highest, options.seed, session) as study:
            yield _FrontSolver(study.model, options, problem, before, study)
