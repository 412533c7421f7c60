"""What `solve` and `sweep` share: their options, checked once, and the finding of one front after another."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.api.designs import as_designs
from morbdo.api.fronts import build_front
from morbdo.api.results import Front, Sweep
from morbdo.api.session import Progress, check_problem, open_model, open_progress
from morbdo.api.surrogate import Study, open_study, suggest_surrogate
from morbdo.arrays import Floats
from morbdo.errors import BudgetError, ProblemError
from morbdo.model.budget import Budget
from morbdo.model.model import Model
from morbdo.model.problem import ReliabilityProblem
from morbdo.optimize.history import Ledger
from morbdo.optimize.methods import Method, as_method
from morbdo.optimize.rounds import meet_target
from morbdo.optimize.search.settings import Search, as_search
from morbdo.optimize.setting import Outcome, Setting
from morbdo.optimize.stopping import part_of, salvage
from morbdo.optimize.survivors import count_survivors
from morbdo.optimize.targets import Targets
from morbdo.surrogate.settings import Kriging, as_kriging

_SURVIVORS = 0.1  # of the runs left under a cap: the most that counting the survivors may take


@dataclass(frozen=True)
class Options:
    """How each front is found."""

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
    ) -> "Options":
        check_problem(problem)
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
    """Each front's designs, moved within the bounds, which may have changed since they were found."""
    if start is None:
        return {}
    given = dict(start) if isinstance(start, Sweep) else {getattr(start, "beta", 0.0): start}
    space, designs = problem.space, {beta: as_designs(problem, each) for beta, each in given.items()}
    designs = {
        beta: space.snap(np.clip(X, space.lower, space.upper)) for beta, X in designs.items() if len(X)
    }
    if not designs:
        raise ProblemError("start= holds no design. Give at least one, or leave it out.")
    return designs


@dataclass
class Solver:
    """The options of a call, with its model open. Each front starts from the one before."""

    model: Model
    options: Options
    study: Study | None = None  #: the surrogate, if `model` is one
    survivors: dict[float, int] = field(default_factory=dict)
    interrupted: bool = False
    _neighbour: Outcome | None = None
    _booked: dict[str, int] = field(default_factory=dict)
    _failures: Counter[str] = field(default_factory=Counter)
    _rounds: int = 0

    def front(self, beta: float, share: float = 1.0, others: Sequence[float] = ()) -> Front:
        """Solve for one target with that `share` of the caps, and count the survivors at the `others`."""
        model, options, study = self.model, self.options, self.study
        aim = Targets(model.problem.targets(beta)), self._neighbour, self._start(beta)

        def tell(text: str) -> None:
            (study or model).monitor(f"β = {beta:.4g}: {text}")

        def optimise(model: Model, *aim: Any) -> tuple[Setting, Outcome]:
            rng, ledger = np.random.default_rng(options.seed), Ledger(model, self._booked)
            setting = Setting(model, options.method, options.search, rng, ledger, tell)
            return setting, self._find(setting, *aim)

        if study is None or self.interrupted:
            with self._spending(share):
                (setting, outcome), with_evidence = optimise(model, *aim), None
        else:
            setting, outcome, with_evidence = study.find_front(
                optimise, *aim, share, tell, options.calibrate or options.system
            )
        self.interrupted |= outcome.stopped == "interrupt"
        if others and not (self.interrupted or (outcome.stopped and not len(outcome.X))):
            outcome = self._count_survivors(setting, outcome, others)
        with self._spending():
            failures, rounds = self._failures, self._rounds
            front = build_front(setting, outcome, beta, self._settings(), failures, rounds)
        if with_evidence is not None:
            front = with_evidence(front)
            self.interrupted |= front.stopped == "interrupt"

        self._neighbour = outcome if len(front) else self._neighbour
        self._booked, self._rounds = model.calls, model.evaluator.rounds
        self._failures = Counter(model.evaluator.failures)
        return replace(front, stopped="interrupt") if self.interrupted else front

    def _find(
        self, setting: Setting, targets: Targets, neighbour: Outcome | None, start: Floats | None
    ) -> Outcome:
        if self.interrupted:
            return salvage(setting, targets, [], "interrupt")
        system, calibrate, seed = self.options.system, self.options.calibrate, self.options.seed
        return meet_target(setting, targets, neighbour, start, system=system, calibrate=calibrate, seed=seed)

    def _start(self, beta: float) -> Floats | None:
        """The designs given for this very target; or the nearest, where no front has gone before."""
        start = self.options.start
        if start and (beta in start or self._neighbour is None):
            return start[min(start, key=lambda given: abs(given - beta))]
        return None

    def _spending(self, share: float = 1.0) -> AbstractContextManager[None]:
        """Within a share of what the caps leave; and after Ctrl-C, no further run."""
        budget = self.model.budget
        if self.interrupted:
            return budget.at_most(calls=0)
        return budget.reserving(*part_of(budget, 1 - share)) if share < 1 else nullcontext()

    def _count_survivors(self, setting: Setting, outcome: Outcome, betas: Sequence[float]) -> Outcome:
        setting.tell("checking its designs against the targets")
        try:
            with setting.ledger.phase("certification", following=True), self._spending(_SURVIVORS):
                self.survivors = count_survivors(setting.model, outcome.X, list(betas), self.options.system)
        except BudgetError:
            note = "The cap left no room to count how many of these designs meet each target."
            return replace(outcome, notes=(*outcome.notes, note))
        except KeyboardInterrupt:
            self.interrupted = True
        return outcome

    def _settings(self) -> dict[str, Any]:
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
def open_solver(
    problem: ReliabilityProblem,
    options: Options,
    progress: Progress,
    cache: Any,
    workers: Any,
    budget: Budget,
    highest: float,
) -> Iterator[Solver]:
    """A `Solver`, for targets up to the `highest`, with its display, cache and workers open."""
    centre = next(iter(options.start.values()))[0] if options.start else None
    with open_progress(progress) as monitor:
        if options.surrogate is None:
            suggest_surrogate(monitor)
            with open_model(problem, cache, workers, centre, budget=budget, monitor=monitor) as model:
                yield Solver(model, options)
        else:
            opened = open_study(
                problem, options.surrogate, highest, options.seed, cache, workers, budget, monitor
            )
            with opened as study:
                yield Solver(study.model, options, study)
