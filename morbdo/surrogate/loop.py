"""The loop around the cycle: solve on the surrogate, run where the answer is in doubt, and fit again.

It ends on evidence, not on the kriging variance alone: true runs at the finished front's own worst points
must come out as they were predicted.
"""

import copy
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from morbdo.arrays import Floats
from morbdo.evaluation.model import Model
from morbdo.optimize.history import Ledger
from morbdo.optimize.methods import ASORA
from morbdo.optimize.setting import Outcome, Setting
from morbdo.optimize.shifts import Targets
from morbdo.optimize.solve import coarse_front
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import Points
from morbdo.search.settings import Evolution, Gradient, Search
from morbdo.surrogate.error_bounds import HAZARD, Survey, for_doubt, for_errors, held_back
from morbdo.surrogate.exploration import Exploration
from morbdo.surrogate.infill import checking
from morbdo.surrogate.probabilities import ALLOWANCE, LimitStates, refine_probabilities
from morbdo.surrogate.rounds import Ending, Finding, Rounds
from morbdo.surrogate.surrogate import Surrogate

# A rough front, which only has to say where to run next: a few cycles, and no repair.


_TRACING = Gradient(points=36)  # whose cycles carry a third of that
_EVOLVING = Evolution(pop_size=32, generations=40, polish=True)


def draft_front(
    model: Model, targets: Targets, last: Outcome | None, extra: Floats, rng: np.random.Generator
) -> Outcome:
    """About a dozen designs, from the `last` ones and some `extra`. They may miss their target a little."""
    model = copy.copy(model)  # a search may narrow its box
    search: Search = _TRACING if model.space.continuous.all() else _EVOLVING
    setting = Setting(model, ASORA(), search, rng, Ledger(model, {}), lambda text: None)
    seeds = np.vstack([extra, *([] if last is None else [_between(model, last, rng)])])
    return coarse_front(setting, targets, last, seeds if len(seeds) else None)


def _between(model: Model, last: Outcome, rng: np.random.Generator) -> Floats:
    """The ends of a front, and a design on the way from each other one to its nearest.

    So each draft has other designs than the one before, and the runs come to cover the whole front.
    """
    if len(last.X) < 3 or last.F.shape[1] == 1 or not model.space.continuous.all():
        return last.X
    unit = model.space.unit(last.X)
    near = np.argsort(((unit[:, None] - unit) ** 2).sum(axis=2), axis=1)[
        np.arange(len(unit)), rng.integers(1, 3, len(unit))
    ]
    share = rng.uniform(0, 0.5, (len(unit), 1))
    share[last.F.argmin(axis=0)] = 0
    return last.X + share * (last.X[near] - last.X)


# The loop around the cycle: solve on the surrogate, run where the answer is in doubt, and fit again.
#
# It ends on evidence, not on the kriging variance alone: true runs at the finished front's own worst points
# must come out as they were predicted.


#: The ordinary cycle, with the user's method and search: takes a model, targets, and a front to go on from.
Solve = Callable[[Model, Targets, Outcome | None], Outcome]

_AGREEMENT = 1 / 2  # of the tolerance: how well the runs of a check must have been predicted
_LEAST_MARGIN = 1 / 3  # of the tolerance, by which every modelled constraint is held back
_CAUTION = (2.0, 8.0)  # of a `Survey`: at first, and at most, doubling with each check that fails
_SAMPLED_DESIGNS = 8  # of a front, about whose limit states the surrogate is refined for calibration
_UNMEASURED = 1.0  # β: doubt that no run has borne out holds a design back by no more than this
_HOPELESS = 6.0  # β: with a greater error no design can be vouched for
_BEHIND = 0.01  # of an objective's size: more than holding back within the tolerance can cost

logger = logging.getLogger("morbdo")


@dataclass(frozen=True)
class Answer:
    """A front, and how far it can be trusted."""

    outcome: Outcome
    ending: Ending
    margins: Floats  #: per constraint: by how much it was held back, in β


@dataclass
class FrontLoop:
    """Finds the front for one set of targets. If probabilities are `sampled`, more than the balls matters."""

    surrogate: Surrogate
    rounds: Rounds
    solve: Solve
    targets: Targets
    tolerance: float
    sampled: bool
    rng: np.random.Generator
    tell: Callable[[str], None]
    _last: Outcome | None = None  # the latest draft or front that had designs
    _finished: Outcome | None = None  # the latest whole front
    _feasible: bool = False  # whether the latest draft or front had designs
    _caution: float = _CAUTION[0]

    def find(self, neighbour: Outcome | None, start: Floats | None) -> Answer:
        """From the front for another target, or from some designs, or from nothing."""
        hopes = np.empty((0, len(self.surrogate.model.space.span))) if start is None else start
        self._last, self._exploration = neighbour, Exploration(self.rounds, hopes, self.tolerance, self.rng)
        self.surrogate.renew_model()
        try:
            return self._loop()
        except KeyboardInterrupt:
            with self.surrogate.runs.runner.budget.at_most(calls=0):
                return self._give_up(Ending.INTERRUPTED)

    def _loop(self) -> Answer:
        while (ending := self.rounds.ending) is None:
            survey = self._draft()  # 1. fit, solve roughly, and see where that is in doubt
            prospects = self._exploration.prospects(survey, self._feasible)
            if self._settled(survey) and not len(prospects):
                doubt = np.clip(for_doubt(survey), _LEAST_MARGIN * self.tolerance, self.tolerance)
                self._refine_limit_states(survey, needed=self._finished is None)
                answer = self._finish(survey, doubt, Ending.CONFIRMED)  # 2. the whole front, held back
                survey = self._survey(answer.outcome, finished=True)
                if self._refine_limit_states(survey, needed=False):
                    continue
                if self._settled(survey):
                    if self._agrees(self._check(survey)):  # 3. true runs at its worst points
                        return answer
                    self._caution = min(2 * self._caution, _CAUTION[1])
                    continue
            if self._exploration.ends_at_crashes(survey):
                return self._give_up(Ending.CRASHES)
            self.tell(f"round {len(self.rounds.history) + 1}, in doubt by {survey.doubt:.2g} in β")
            self.rounds.run(self._exploration.batch(survey, prospects), survey.compare, survey.doubt)
        return self._give_up(ending)

    def _settled(self, survey: Survey) -> bool:
        return survey.doubt <= self.tolerance and not len(survey.hazards)

    def _agrees(self, finding: Finding | None) -> bool:
        if finding is None or finding.crashed or finding.recovered or not finding.whole:
            return False
        return finding.error <= _AGREEMENT * self.tolerance

    def _draft(self) -> Survey:
        """Take in the new runs, and survey a rough front."""
        self.tell("fitting the surrogate")
        self.surrogate.refit()
        targets = self.targets if self._finished is None else self._finished.targets
        return self._survey(
            draft_front(self.surrogate.model, targets, self._last, self._exploration.hopes, self.rng)
        )

    def _survey(self, outcome: Outcome, finished: bool = False) -> Survey:
        """Of the designs or, if there are none, of the one that comes closest."""
        model, X, worst = self.surrogate.model, outcome.X, outcome.worst
        self._feasible = len(X) > 0
        if self._feasible:
            self._last = outcome
        else:
            X = outcome.closest[None]
            starts = Points.origins(outcome.targets.at(model.space.unit(X)), len(model.space.random_names))
            worst = Ascent()(model, X, starts)
        survey = Survey(self.surrogate, X, worst, self._caution, self.rng)
        if finished and self._feasible:
            survey.hold_to_targets()
        logger.info(
            "surrogate of %d runs: %d designs, doubt %.3g",
            self.surrogate.runs.total,
            len(outcome.X),
            survey.doubt,
        )
        return survey

    def _refine_limit_states(self, survey: Survey, needed: bool) -> bool:
        """Samples lie far beyond the balls. Run there if `needed` or in doubt, and say whether it was."""
        stated = self.targets.stated
        if not (self.sampled and stated.any() and self._feasible):
            return False
        X, allowed = survey.X[survey.spread(_SAMPLED_DESIGNS)], ALLOWANCE * self.tolerance
        if not needed and LimitStates(self.surrogate, X, stated, self.rng).doubt <= allowed:
            return False
        refine_probabilities(self.surrogate, self.rounds, X, stated, self.tolerance, self.rng, last=False)
        return True

    def _check(self, survey: Survey) -> Finding | None:
        self.tell("checking the front by true runs")
        trials = checking(survey, self.rounds)
        return self.rounds.run(trials, survey.compare, survey.doubt, last=True)

    def _finish(self, survey: Survey, wanted: Floats, ending: Ending) -> Answer:
        """The whole front, held back by the `wanted` margins.

        The first is searched for afresh, since the drafts may have followed a local optimum.
        """
        model, targets, kept = held_back(survey, self.targets, wanted)
        outcome = self.solve(model, targets, None if self._finished is None else self._last)
        if (
            not outcome.stopped
            and self._finished is None
            and self._last is not None
            and _behind(outcome, survey)
        ):
            outcome = self.solve(model, targets, self._last)
        if outcome.stopped:  # predictions have no cap, so the cycle has caught Ctrl-C
            raise KeyboardInterrupt
        self._finished = outcome
        return Answer(outcome, ending, kept)

    def _give_up(self, ending: Ending) -> Answer:
        """Hold the designs back by the errors measured; and by more, if runs at those designs call for it."""
        surrogate, self._caution = self.surrogate, 1.0
        survey = self._draft()
        if len(survey.hazards):
            surrogate.renew_model(crash_risk=HAZARD / 2)
        measured = for_errors(surrogate.model, self.rounds.telling(ending))
        # Those errors are an earlier fit's. Where runs are left, this one is about to be measured itself.
        most = _UNMEASURED if ending is Ending.CAPPED and surrogate.runs.runner.budget.left else _HOPELESS
        least = np.clip(measured, self.tolerance, most)
        answer = self._finish(survey, np.maximum(least, np.minimum(for_doubt(survey), _UNMEASURED)), ending)
        if not len(answer.outcome.X) and (answer.margins > least).any():
            answer = self._finish(survey, least, ending)
        survey = self._survey(answer.outcome)
        finding = self._check(survey)
        measured = measured if finding is None else for_errors(surrogate.model, [finding])
        if not self.rounds.findings or measured.max(initial=0) > _HOPELESS:
            return replace(answer, outcome=_emptied(answer.outcome))
        if (measured > answer.margins + self.tolerance).any() or (finding is not None and finding.crashed):
            surrogate.refit()
            surrogate.renew_model(crash_risk=HAZARD / 2)
            answer = self._finish(survey, np.maximum(answer.margins, measured), ending)
        return answer


def _behind(outcome: Outcome, draft: Survey) -> bool:
    """Whether some design of the draft has none in the front that is as good, give or take their spacing."""
    if not len(outcome.F):
        return True
    lag = ((outcome.F[:, None] - draft.F) / draft.scales).max(axis=2).min(axis=0)
    return bool(lag.max() > _BEHIND + (draft.F.shape[1] > 1) / len(outcome.F))


def _emptied(outcome: Outcome) -> Outcome:
    closest = outcome.X[0] if len(outcome.X) else outcome.closest
    return replace(outcome, X=outcome.X[:0], F=outcome.F[:0], worst=outcome.worst[:0], closest=closest)
