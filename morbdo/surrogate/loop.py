"""The loop around the cycle: solve on the surrogate, run where the answer is in doubt, and fit again.

It ends on evidence, not on the kriging variance alone: true runs at the finished front's own worst points
must come out as they were predicted.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from morbdo.arrays import Floats
from morbdo.model.model import Model
from morbdo.optimize.setting import Outcome
from morbdo.optimize.targets import Targets
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import Points
from morbdo.surrogate import choosing
from morbdo.surrogate.drafts import draft_front
from morbdo.surrogate.optimism import Optimist
from morbdo.surrogate.probabilities import ALLOWANCE, LimitStates, refine_probabilities
from morbdo.surrogate.rounds import Ending, Finding, Rounds
from morbdo.surrogate.surrogate import Surrogate
from morbdo.surrogate.survey import HAZARD, Survey
from morbdo.surrogate.trials import Doubts

#: The ordinary cycle, with the user's method and search: takes a model, targets, and a front to go on from.
Solve = Callable[[Model, Targets, Outcome | None], Outcome]

AGREEMENT = 1 / 2  #: of the tolerance: how well the runs of a check must have been predicted
_LEAST_MARGIN = 1 / 3  # of the tolerance, by which every modelled constraint is held back
_CAUTION = (2.0, 8.0)  # of a `Survey`: at first, and at most, doubling with each check that fails
_EXPLORING_SHARE = 1 / 4  # of the runs may go to designs that are only hoped to be better
_THOROUGH = 3  # rounds between thorough looks for better designs, lest a poor front be refined for long
_FRONT_GAIN = 2.5  # times the gain that counts for a single optimum: a front's own spacing is coarser
_SAMPLED_DESIGNS = 8
_HAZARD_ROUNDS = 10  # in which runs close in on a region of crashes beside the front
_SAFETY = 1.5  # times the largest error measured, since a few runs do not find the largest there is
_ROUGH_RUNS = 20  # the latest runs, whose errors tell how rough a model is
_UNMEASURED = 1.0  # β: doubt that no run has borne out holds a design back by no more than this
_HOPELESS = 6.0  # β: with a greater error no design can be vouched for
_BEHIND = 0.01  # of an objective's size: more than holding back within the tolerance can cost

logger = logging.getLogger("morbdo")


@dataclass(frozen=True)
class Answer:
    """A front, and how far it can be trusted."""

    outcome: Outcome
    ending: Ending
    margins: Floats  #: per constraint: by how much its target was raised, in β


class FrontLoop:
    """Finds the front for one set of targets, which hold for `sampled` probabilities if calibration is on."""

    def __init__(
        self,
        surrogate: Surrogate,
        rounds: Rounds,
        solve: Solve,
        targets: Targets,
        tolerance: float,
        sampled: bool,
        rng: np.random.Generator,
        tell: Callable[[str], None],
    ) -> None:
        self._surrogate, self._rounds, self._solve, self._targets = surrogate, rounds, solve, targets
        self._tolerance, self._rng, self._tell = tolerance, rng, tell
        self._last: Outcome | None = None
        self._hopes = np.empty((0, len(surrogate.model.space.span)))
        self._finished: Outcome | None = None
        self._caution, self._sampled = _CAUTION[0], sampled and targets.stated.any()
        self._explored = self._hazard_rounds = 0

    def find(self, neighbour: Outcome | None, start: Floats | None) -> Answer:
        """From the front for another target, or from some designs, or from nothing."""
        self._last, self._hopes = neighbour, self._hopes if start is None else start
        self._surrogate.renew_model()
        try:
            return self._loop()
        except KeyboardInterrupt:
            with self._surrogate.runs.runner.budget.at_most(calls=0):
                return self._give_up(Ending.INTERRUPTED)

    def _loop(self) -> Answer:
        while (ending := self._rounds.ending) is None:
            survey = self._draft()
            prospects = self._prospects(survey)
            if self._settled(survey) and not len(prospects):
                margins = self._margins(survey.doubts, survey.doubts.shortfall())
                self._refine_limit_states(survey, needed=self._finished is None)
                answer = self._finish(
                    survey, np.clip(margins, _LEAST_MARGIN * self._tolerance, self._tolerance)
                )
                survey = self._survey(answer.outcome, finished=True)
                if self._refine_limit_states(survey, needed=False):
                    continue
                if self._settled(survey):
                    if self._agrees(self._check(survey)):
                        return answer
                    self._caution = min(2 * self._caution, _CAUTION[1])
                    continue
            if (
                len(survey.hazards)
                and self._hazard_rounds >= _HAZARD_ROUNDS
                and survey.doubt <= self._tolerance
            ):
                return self._give_up(Ending.CRASHES)
            self._improve(survey, prospects)
        return self._give_up(ending)

    def _settled(self, survey: Survey) -> bool:
        return survey.doubt <= self._tolerance and not len(survey.hazards)

    def _agrees(self, finding: Finding | None) -> bool:
        return (
            finding is not None
            and finding.whole
            and not finding.crashed
            and finding.error <= AGREEMENT * self._tolerance
        )

    def _draft(self) -> Survey:
        """Take in the new runs, and survey a rough front."""
        self._tell("fitting the surrogate")
        self._surrogate.refit()
        targets = self._targets if self._finished is None else self._finished.targets
        return self._survey(draft_front(self._surrogate.model, targets, self._last, self._hopes, self._rng))

    def _survey(self, outcome: Outcome, finished: bool = False) -> Survey:
        """Of the designs or, if there are none, of the one that comes closest."""
        model, X, worst = self._surrogate.model, outcome.X, outcome.worst
        self._feasible = len(X) > 0
        if self._feasible:
            self._last = outcome
        else:
            X = outcome.closest[None]
            starts = Points.origins(outcome.targets.at(model.space.unit(X)), len(model.space.random_names))
            worst = Ascent()(model, X, starts)
        survey = Survey(self._surrogate, X, worst, self._caution, self._rng)
        if finished and self._feasible:
            survey.hold_to_targets()
        logger.info(
            "surrogate of %d runs: %d designs, best %s, doubt %.3g, last %s",
            self._surrogate.runs.total,
            len(outcome.X),
            survey.F.min(axis=0),
            survey.doubt,
            self._rounds.history[-1:],
        )
        return survey

    def _prospects(self, survey: Survey) -> Doubts:
        """The runs that could show a better design, while exploring has not had its share."""
        thorough = survey.doubt <= self._tolerance or len(self._rounds.history) % _THOROUGH == _THOROUGH - 1
        found = Optimist(survey, self._feasible).prospects(self._rng, thorough)
        better = found.gain > self._tolerance * (1 if survey.F.shape[1] == 1 else _FRONT_GAIN)
        self._hopes = found.X[better][:2]
        allowed = self._explored <= _EXPLORING_SHARE * self._surrogate.runs.made * (
            1 if self._feasible else 2
        )
        return found.doubts[better & (found.doubts.below > self._tolerance) & allowed]

    def _refine_limit_states(self, survey: Survey, needed: bool) -> bool:
        """Samples lie far beyond the balls. Run there if `needed` or in doubt, and say whether it was."""
        if not (self._sampled and self._feasible):
            return False
        X, stated = survey.X[survey.spread(_SAMPLED_DESIGNS)], self._targets.stated
        if (
            not needed
            and LimitStates(self._surrogate, X, stated, self._rng).doubt <= ALLOWANCE * self._tolerance
        ):
            return False
        refine_probabilities(self._surrogate, self._rounds, X, stated, self._tolerance, self._rng, last=False)
        return True

    def _improve(self, survey: Survey, prospects: Doubts) -> None:
        hazards = survey.hazards[: None if self._hazard_rounds < _HAZARD_ROUNDS else 0]
        trials = choosing.improving(survey, prospects, hazards, self._rounds, self._tolerance)
        self._explored += int((trials.owner < 0).sum())
        self._hazard_rounds += len(hazards) > 0
        self._tell(f"round {len(self._rounds.history) + 1}, in doubt by {survey.doubt:.2g} in β")
        self._rounds.run(trials, survey.compare, survey.doubt)

    def _check(self, survey: Survey) -> Finding | None:
        self._tell("checking the front by true runs")
        return self._rounds.run(
            choosing.checking(survey, self._rounds), survey.compare, survey.doubt, last=True
        )

    def _margins(self, doubts: Doubts, sizes: Floats) -> Floats:
        """The greatest of `sizes` for each constraint."""
        model = self._surrogate.model
        margins = np.zeros(len(model.problem.responses))
        np.maximum.at(margins, doubts.trials.response, sizes)
        return margins[model.constraints]

    def _finish(self, survey: Survey, margins: Floats, ending: Ending = Ending.CONFIRMED) -> Answer:
        """The whole front, held back by `margins`: in β, or in its own unit where a constraint has no β.

        The first is searched for afresh, since the drafts may have followed a local optimum.
        """
        model, stated = self._surrogate.model, self._targets.stated
        margins = margins * self._surrogate.modelled[model.constraints] * ~model.problem.equalities
        at_means, offsets = survey.limits[survey.limits.nominal], np.zeros(len(model.problem.responses))
        np.maximum.at(offsets, at_means.response, margins[at_means.response] * at_means.unit)
        held = model.offset_by(offsets), replace(self._targets, stated=stated + margins * (stated > 0))
        outcome = self._solve(*held, None if self._finished is None else self._last)
        if self._finished is None and self._last is not None and _behind(outcome, survey):
            outcome = self._solve(*held, self._last)
        self._finished = outcome
        return Answer(outcome, ending, margins)

    def _give_up(self, ending: Ending) -> Answer:
        """Hold the designs back by the errors measured; and by more, if runs at those designs call for it."""
        self._caution = 1.0
        survey = self._draft()
        if len(survey.hazards):
            self._surrogate.renew_model(crash_risk=HAZARD / 2)
        margins = np.minimum(self._margins(survey.doubts, survey.doubts.shortfall()), _UNMEASURED)
        measured = self._measured(self._rounds.latest(_ROUGH_RUNS if ending is Ending.ROUGH else 1))
        if ending is Ending.CAPPED and self._surrogate.runs.runner.budget.left:
            measured = np.minimum(
                measured, _UNMEASURED
            )  # of an older model; this one is about to be measured
        answer = self._finish(
            survey, np.clip(np.maximum(margins, measured), self._tolerance, _HOPELESS), ending
        )
        survey = self._survey(answer.outcome)
        finding = self._check(survey)
        measured = measured if finding is None else self._measured([finding])
        if not self._rounds.findings or measured.max(initial=0) > _HOPELESS:
            return replace(answer, outcome=_emptied(answer.outcome))
        if (measured > answer.margins + self._tolerance).any() or (finding is not None and finding.crashed):
            self._surrogate.refit()
            self._surrogate.renew_model(crash_risk=HAZARD / 2)
            answer = self._finish(survey, np.maximum(answer.margins, measured), ending)
        return answer

    def _measured(self, findings: list[Finding]) -> Floats:
        """Per constraint: the margin that the errors call for."""
        each = [self._margins(f.errors, np.maximum(f.errors.above, f.errors.below)) for f in findings]
        return _SAFETY * np.max([np.zeros(len(self._targets.stated)), *each], axis=0)


def _behind(outcome: Outcome, draft: Survey) -> bool:
    """Whether a front lacks something that the draft had: a design for each of its own that is as good."""
    lag = ((outcome.F[:, None] - draft.F) / draft.scales).max(axis=2).min(axis=0, initial=np.inf)
    return bool(lag.max() > _BEHIND + 1 / len(outcome.F) * (draft.F.shape[1] > 1) if len(outcome.F) else True)


def _emptied(outcome: Outcome) -> Outcome:
    closest = outcome.X[0] if len(outcome.X) else outcome.closest
    return replace(outcome, X=outcome.X[:0], F=outcome.F[:0], worst=outcome.worst[:0], closest=closest)
