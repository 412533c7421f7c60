"""Finding a front under a cap on runs or time, and what is left of one that Ctrl-C cuts short.

The cost of a search is not known in advance, and designs that are not certified are worth nothing. So unless
the cap is generous, a small front is certified first, and the search that was asked for comes second. If that
does not finish, the small front grows batch by batch for as long as runs are left. Where there is no front to
grow, the best designs tried are *secured*: no longer optimised, but only moved until they meet their target,
and certified. Every search holds back runs for that. `_Attempts.run` has these steps in order.
"""

import copy
import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from morbdo.arrays import Floats
from morbdo.errors import BudgetError
from morbdo.evaluation.model import Model
from morbdo.optimize.cost import front_size, least_runs, securing_runs
from morbdo.optimize.outcome import JudgedFront, Outcome
from morbdo.optimize.repair import FeasibilitySearch
from morbdo.optimize.shifts import Shifts, Targets
from morbdo.optimize.solve import begin_search, find_front, finish, first_state, optimise_and_certify
from morbdo.optimize.state import Setting, State
from morbdo.search.run import Run
from morbdo.search.settings import Evolution, Gradient, Search


@dataclass(frozen=True)
class CapSettings:
    """How the runs that a cap leaves are planned. "Least" is `least_runs` of the search asked for."""

    #: A cap is generous if left ≥ generous · least. Few searches take more.
    generous: float = 10.0
    #: Beside a small front that can grow, the search is tried only if left ≥ worth_trying · least. With
    #: fewer, it would just use up the runs that the small front needs.
    worth_trying: float = 1.5
    #: Of the runs left. A search keeps back this much for certification, which takes a tenth to a third of
    #: a run; or what one design takes to secure, up to `most_reserved`.
    reserve: float = 0.35
    #: Of the runs left. If securing one design may take more, that is done before any search.
    most_reserved: float = 0.6
    #: Of the runs left. The last step keeps back this much for the estimate of first order's error.
    afterwards: float = 0.02
    #: Designs of a small traced front: both ends, and one between them.
    small_front: int = 3
    #: Of the runs left. A small evolution tries this many designs, each at a run for every shifted point.
    small_evolution: float = 0.15
    #: Of the runs left. A batch of new designs is planned for this much, since one that is cut short is lost.
    batch: float = 0.7


CAPS = CapSettings()


def find_front_within_caps(
    setting: Setting, targets: Targets, neighbour: Outcome | None = None, start: Floats | None = None
) -> Outcome:
    """`find_front`, from the `first_state` of these arguments.

    At a cap, or on Ctrl-C, the outcome is `stopped` and has the best of whatever was certified.
    """
    attempts = _Attempts(setting, targets, neighbour, start)
    try:
        if (outcome := attempts.run()) is not None:
            return outcome
        return salvage(setting, targets, attempts.states, stop_cause(setting.model))
    except KeyboardInterrupt as interrupt:
        return salvage(setting, targets, attempts.states, stop_cause(setting.model, interrupt))


def salvage(setting: Setting, targets: Targets, states: list[State], stopped: str) -> Outcome:
    """The best of the designs that were certified in any of the `states`. It takes no evaluation."""
    model = setting.model
    certified = [front for state in reversed(states) for front in state.certified]
    front = JudgedFront.empty(model).merge(certified, model, front_size(setting.search))
    shifts = states[-1].shifts if states else Shifts.none(model.problem)
    return Outcome(
        **vars(front),
        targets=targets,
        shifts=shifts,
        closest=model.space.start(),
        stopped=stopped,
        searched_fully=all(state.searched_fully for state in states if state.certified),
    )


def stop_cause(model: Model, error: BaseException | None = None) -> str:
    """What `Outcome.stopped` calls Ctrl-C, or else the cap that leaves the fewest runs."""
    if isinstance(error, KeyboardInterrupt):
        return "interrupt"
    budget = model.budget
    timed = budget.max_time is not None and (budget.max_calls is None or budget.left < budget.calls_left)
    return "max_time" if timed else "max_calls"


@dataclass(frozen=True)
class _SmallFront:
    """A small search that has finished."""

    state: State
    outcome: Outcome
    runs: int  #: that it took

    def can_grow(self) -> bool:
        return self.state.search.grow(len(self.outcome.X))

    def grow(self, size: int) -> None:
        """Add designs in the widest gaps, batch by batch, up to `size`. The state keeps what is certified.

        A batch at most doubles the gaps, and is no larger than the cost of the last one says is affordable.
        """
        state, outcome, runs, count = self.state, self.outcome, self.runs, 0
        budget, state.reserve = state.model.budget, (0.0, 0.0)
        while count < len(outcome.X) < size:
            runs_each, count, before = runs / (len(outcome.X) - count), len(outcome.X), budget.spent
            affordable = int(min(CAPS.batch * budget.left / max(runs_each, 1), size))
            if not state.search.grow(min(size, count + int(np.clip(affordable, 1, max(count - 1, 1))))):
                return
            # Certification has found these MPPs, so they make anchors that cost nothing.
            worst = outcome.worst
            worst = worst[np.isin(worst.constraint, state.shifts.constraint) & (worst.beta > 0)]
            state.shift(outcome.X, worst, worst[:0], accumulate=True)
            outcome = finish(state, "The front is still growing.")  # a reason spares the check of optimality
            runs = budget.spent - before


class _Attempts:
    """The attempts at one front. `states` has the state of each, with what it has certified."""

    def __init__(
        self, setting: Setting, targets: Targets, neighbour: Outcome | None, start: Floats | None
    ) -> None:
        self._setting, self._targets, self._neighbour, self._start = setting, targets, neighbour, start
        self._model, self._budget = setting.model, setting.model.budget
        self.states: list[State] = []
        self._seeds = neighbour.X if start is None and neighbour is not None else start

    def run(self) -> Outcome | None:
        """The outcome of the search asked for; None if that does not finish.

        Without a cap, only step 4 is taken. Under each step is the test that fails without it.
        """
        budget, asked = self._budget, self._setting.search
        least = least_runs(self._model, asked)
        # For one objective there is no smaller search than `Gradient`.
        has_smaller = len(self._model.objectives) > 1 or isinstance(asked, Evolution)
        small_first = has_smaller and budget.left < CAPS.generous * least
        secure_first = securing_runs(self._model, self._targets.stated) > CAPS.most_reserved * budget.left

        # 1. A cache may hold the whole search, which then needs no new run.
        #    test_a_cache_that_holds_the_whole_run_needs_no_allowance
        if (small_first or secure_first) and (replayed := self._as_asked(reserve=1.0)) is not None:
            return replayed
        # 2. Where the cap hardly allows for certifying one design, that comes first.
        #    test_a_cap_that_is_too_small_for_any_search_still_gives_a_design, with 220 runs
        if secure_first:
            self._secure()
        # 3. Unless the cap is generous, certify a small front.
        #    test_a_capped_front_has_fewer_designs_and_both_ends
        small = self._small_front() if small_first else None
        # 4. The search asked for, unless the runs that are left would be better spent in step 5.
        #    test_a_cap_that_is_too_small_for_any_search_still_gives_a_design, with 430 runs
        if small is None:
            worth_trying = not small_first
        else:
            worth_trying = not small.can_grow() or budget.left >= CAPS.worth_trying * least
        if worth_trying and (outcome := self._as_asked(CAPS.reserve)) is not None:
            return outcome
        # 5. Spend the rest on growing a small front, or else on securing the best designs tried.
        #    test_a_cap_that_only_seemed_generous_still_gives_a_front
        if has_smaller and not small_first:
            small = self._small_front()
        with suppress(BudgetError), budget.reserving(*budget.share(CAPS.afterwards)):
            if small is not None and small.can_grow():
                small.grow(front_size(asked))
            else:
                self._secure()
        return None

    def _as_asked(self, reserve: float) -> Outcome | None:
        """The search asked for, with the random numbers that it would have without a cap; None at the cap."""
        setting = self._setting
        if self._budget.limited:
            setting = replace(setting, rng=copy.deepcopy(setting.rng))
        with suppress(BudgetError):
            self.states.append(state := first_state(setting, self._targets, self._neighbour, self._start))
            state.reserve = self._reserve(reserve)
            return find_front(state)
        return None

    def _small_front(self) -> _SmallFront | None:
        """A small search from the best designs tried so far; None if it reaches the cap."""
        search, seeds, before = self._small_search(), self._best_tried(), self._budget.spent
        setting = replace(self._setting, search=search, rng=copy.deepcopy(self._setting.rng))
        with suppress(BudgetError):
            state = self._new_state(setting, begin_search(setting, seeds, optimal=False), seeds)
            state.reserve = self._reserve(CAPS.reserve)
            return _SmallFront(state, find_front(state), self._budget.spent - before)
        return None

    def _small_search(self) -> Search:
        """Tracing where gradients can move the designs; otherwise an evolution of about as many generations
        as members."""
        model, asked = self._model, self._setting.search
        if getattr(asked, "polish", True) and model.space.continuous.all():
            return Gradient(max(min(CAPS.small_front, front_size(asked)), len(model.objectives)))
        side = int(math.sqrt(CAPS.small_evolution * min(self._budget.left, 1e9)))
        return Evolution(max(min(side, front_size(asked)), 4), max(side, 2), polish=False)

    def _secure(self) -> None:
        """Move the best designs tried, or else the start, to their targets and certify them, one by one."""
        best = self._best_tried()
        with suppress(BudgetError):
            for design in self._model.space.start()[None] if best is None else best:
                optimise_and_certify(self._new_state(self._setting, FeasibilitySearch(design[None]), None))

    def _reserve(self, share: float) -> tuple[float, float]:
        """That share of the calls and seconds left; or more, if one design takes more to secure."""
        needed = securing_runs(self._model, self._targets.stated) / max(self._budget.left, 1)
        return self._budget.share(max(share, min(needed, CAPS.most_reserved)))

    def _new_state(self, setting: Setting, search: Run, seeds: Floats | None) -> State:
        """The state of a further attempt, which inherits the shifts of the last."""
        shifts = self.states[-1].shifts if self.states else Shifts.none(self._model.problem)
        self.states.append(State(setting, self._targets, search, shifts, seeds))
        self.states[-1].sparing = True
        return self.states[-1]

    def _best_tried(self) -> Floats | None:
        """The best design in each objective of the latest search that has any; else the ends of the seeds."""
        for state in reversed(self.states):
            if len(state.best_tried.X) and not isinstance(state.search, FeasibilitySearch):
                return np.unique(state.best_tried.X, axis=0)
        return None if self._seeds is None else np.unique(self._seeds[[0, -1]], axis=0)
