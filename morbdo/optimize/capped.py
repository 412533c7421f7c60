"""Finding a front under a cap on runs or time.

The cost of a search is not known in advance. So unless the cap is generous, a small front is certified first,
and the search that was asked for comes second. If that does not finish, the small front grows batch by batch
for as long as runs are left. Where there is no front to grow, the best designs tried are no longer optimised,
but only moved until they meet their target. Every search holds back enough runs for that.
"""

import copy
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats
from morbdo.errors import BudgetError
from morbdo.evaluation.model import Model
from morbdo.optimize.cost import front_size, least_runs, securing_runs
from morbdo.optimize.cycle import begin_search, conclude, first_state, run_cycles, solve_from
from morbdo.optimize.repair import Feasibility, repair
from morbdo.optimize.setting import Outcome, Setting
from morbdo.optimize.shifts import Shifts, Targets
from morbdo.optimize.state import State
from morbdo.reliability.mpp.points import Points
from morbdo.search import pareto
from morbdo.search.run import Run
from morbdo.search.settings import Evolution, Gradient, Search

# What is left of a run that a cap or Ctrl-C cuts short.


def cause(model: Model, error: BaseException | None = None) -> str:
    """What `Outcome.stopped` calls a `BudgetError` or Ctrl-C."""
    if isinstance(error, KeyboardInterrupt):
        return "interrupt"
    budget = model.budget
    timed = budget.max_time is not None and (budget.max_calls is None or budget.left < budget.calls_left)
    return "max_time" if timed else "max_calls"


def salvage(setting: Setting, targets: Targets, states: list[State], stopped: str) -> Outcome:
    """The best of the designs that any attempt certified."""
    model = setting.model
    shifts = states[-1].shifts if states else Shifts.none(model.problem)
    X, F, worst = shifts.anchors[:0], np.empty((0, len(model.objectives))), shifts.points[:0]
    for certificate in (certificate for state in reversed(states) for certificate in state.certified):
        designs, objectives, points = certificate.passed()
        X, worst = np.vstack([X, designs]), Points.join(worst, points.but(owner=points.owner + len(X)))
        F = np.vstack([F, objectives])
    rows = pareto.nondominated(F)
    scale = pareto.extent(F[rows], model.magnitude[model.objectives])
    rows = rows[pareto.thin(F[rows] / scale, front_size(setting.search))]
    rows = rows[np.lexsort(F[rows].T[::-1])]
    return Outcome(
        X=X[rows],
        F=F[rows],
        worst=worst.of(rows),
        targets=targets,
        shifts=shifts,
        converged=False,
        repaired=0,
        dropped=0,
        closest=model.space.start(),
        notes=(),
        stopped=stopped,
    )


# Finding a front under a cap on runs or time.
#
# The cost of a search is not known in advance. So unless the cap is generous, a small front is certified
# first, and the search that was asked for comes second. If that does not finish, the small front grows
# batch by batch for as long as runs are left. Where there is no front to grow, the best designs tried are
# no longer optimised, but only moved until they meet their target. Every search holds back enough runs for
# that.


_GENEROUS = 10.0  # times the least that a search takes: few take more
_WORTH_TRYING = 1.5  # times that least: with fewer runs the search would only use up those of the small front
_RESERVE = 0.35  # of the runs left: certification takes a tenth to a third of a run; else it is for growth
_MOST_RESERVED = 0.6  # of the runs left: where one design may take more, it is certified before any search
_AFTERWARDS = 0.02  # of the runs left: for the estimate of first order's error, after a front has grown
_FIRST_DESIGNS = 3  # both ends, and one between them
_SMALL_EVOLUTION = 0.15  # of the runs left, in designs tried: each takes a run for every shifted point
_BATCH = 0.7  # of the runs left that a batch is planned for, since one that is cut short is lost


def find_front_within_caps(
    setting: Setting, targets: Targets, neighbour: Outcome | None = None, start: Floats | None = None
) -> Outcome:
    """As `find_front`. At a cap, or on Ctrl-C, the outcome is `stopped` and has whatever is certified."""
    attempts = _Attempts(setting, targets, neighbour, start)
    try:
        return attempts.run() or salvage(setting, targets, attempts.states, cause(setting.model))
    except KeyboardInterrupt as interrupt:
        return salvage(setting, targets, attempts.states, cause(setting.model, interrupt))


class _Attempts:
    """The attempts at one front. `states` holds what each has certified."""

    def __init__(
        self, setting: Setting, targets: Targets, neighbour: Outcome | None, start: Floats | None
    ) -> None:
        self._setting, self._targets, self._neighbour, self._start = setting, targets, neighbour, start
        self._model, self._budget = setting.model, setting.model.budget
        self.states: list[State] = []
        self._seeds = neighbour.X if start is None and neighbour is not None else start

    def run(self) -> Outcome | None:
        """The outcome of the search asked for, if that finishes."""
        budget, asked = self._budget, self._setting.search
        least, small = least_runs(self._model, asked), None
        # One objective has no smaller search than `Gradient`.
        shrinks = len(self._model.objectives) > 1 or isinstance(asked, Evolution)
        cautious = shrinks and budget.left < _GENEROUS * least
        scarce = securing_runs(self._model, self._targets.stated) > _MOST_RESERVED * budget.left
        if (cautious or scarce) and (replayed := self._as_asked(reserve=1.0)):  # which a cache may allow
            return replayed
        if scarce:
            with suppress(BudgetError):
                self._secure()
        if cautious:
            small = self._begin_small()
        growing = small is not None and small[0].search.grow(len(small[1].X))
        # Where even the small search has not finished, the runs that are left must secure a design.
        worth_trying = budget.left >= _WORTH_TRYING * least if growing else small or not cautious
        if worth_trying and (outcome := self._as_asked(_RESERVE)):
            return outcome
        if shrinks and not cautious:
            small = self._begin_small()
        with suppress(BudgetError), budget.reserving(*budget.share(_AFTERWARDS)):
            if small is not None and small[0].search.grow(len(small[1].X)):
                _grow(*small, front_size(asked))
            else:
                self._secure()
        return None

    def _as_asked(self, reserve: float) -> Outcome | None:
        """With the seed's own random numbers, so that it gives what it would without a cap."""
        setting = self._setting
        if self._budget.limited:
            setting = replace(setting, rng=copy.deepcopy(setting.rng))
        with suppress(BudgetError):
            self.states.append(state := first_state(setting, self._targets, self._neighbour, self._start))
            state.reserve = self._reserve(reserve)
            return solve_from(state)
        return None

    def _reserve(self, share: float) -> tuple[float, float]:
        """That share of what is left, and at least what one design takes to certify."""
        needed = securing_runs(self._model, self._targets.stated) / max(self._budget.left, 1)
        return self._budget.share(max(share, min(needed, _MOST_RESERVED)))

    def _begin_small(self) -> tuple[State, Outcome, int] | None:
        """A small search that has finished: its state, its outcome and the runs that it took."""
        search, seeds, before = self._small_search(), self._reached(), self._budget.spent
        setting = replace(self._setting, search=search, rng=copy.deepcopy(self._setting.rng))
        with suppress(BudgetError):
            state = self._state(setting, begin_search(setting, seeds, optimal=False), seeds)
            state.reserve = self._reserve(_RESERVE)
            return state, solve_from(state), self._budget.spent - before
        return None

    def _small_search(self) -> Search:
        """Tracing where gradients can move the designs, and otherwise a short evolution."""
        model, asked = self._model, self._setting.search
        if getattr(asked, "polish", True) and model.space.continuous.all():
            return Gradient(max(min(_FIRST_DESIGNS, front_size(asked)), len(model.objectives)))
        side = int(math.sqrt(_SMALL_EVOLUTION * min(self._budget.left, 1e9)))
        return Evolution(max(min(side, front_size(asked)), 4), max(side, 2), polish=False)

    def _secure(self) -> None:
        reached = self._reached()
        for design in self._model.space.start()[None] if reached is None else reached:
            run_cycles(self._state(self._setting, Feasibility(design[None]), None))

    def _state(self, setting: Setting, search: Run, seeds: Floats | None) -> State:
        shifts = self.states[-1].shifts if self.states else Shifts.none(self._model.problem)
        self.states.append(State(setting, self._targets, search, shifts, seeds))
        return self.states[-1]

    def _reached(self) -> Floats | None:
        """The best design in each objective that a search has come to, or else the ends of the seeds."""
        for state in reversed(self.states):
            if len(state.promising.X) and not isinstance(state.search, Feasibility):
                return np.unique(state.promising.X, axis=0)
        return None if self._seeds is None else np.unique(self._seeds[[0, -1]], axis=0)


def _grow(state: State, outcome: Outcome, runs: int, size: int) -> None:
    """Add batches of designs in the widest holes, each as large as the `runs` of the last one say is safe."""
    budget, count = state.model.budget, 0
    state.reserve = 0.0, 0.0
    while count < len(outcome.X) < size:
        each, count, before = runs / (len(outcome.X) - count), len(outcome.X), budget.spent
        affordable = int(min(_BATCH * budget.left / max(each, 1), size))
        if not state.search.grow(min(size, count + int(np.clip(affordable, 1, max(count - 1, 1))))):
            return
        # Certification has found these MPPs, so they make anchors that cost nothing.
        worst = outcome.worst
        worst = worst[np.isin(worst.constraint, state.shifts.constraint) & (worst.beta > 0)]
        state.shift(outcome.X, worst, worst[:0], accumulate=True)
        outcome = conclude(state, repair(state, state.certify()), "The front is still growing.")
        runs = budget.spent - before
