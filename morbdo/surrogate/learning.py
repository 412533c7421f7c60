"""The active-learning loop, and the rule by which it stops.

Each round refits the kriging models, lets an `Acquisition` choose points, and runs the true model there. The
kriging variance alone never confirms an answer. A *test* does: a round whose runs must come out as they were
predicted. Errors, error bounds and the user's `tolerance` are all in units of β.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

import numpy as np

from morbdo.errors import BudgetError
from morbdo.results.surrogate import Round
from morbdo.surrogate.candidates import Candidates, Predictions
from morbdo.surrogate.models.emulator import CRASHES
from morbdo.surrogate.surrogate import Residuals, Surrogate


class LearningStatus(Enum):
    """Why active learning stopped. Only CONFIRMED vouches for the answer."""

    CONFIRMED = auto()  #: true runs came out as predicted, or the answer needed none
    CRASH_EDGE = auto()  #: the front borders on a region of crashes, whose edge runs could not locate
    CAPPED = auto()  #: max_calls or max_time cut a round short
    RUN_LIMIT = auto()  #: there are as many runs as kriging can take
    NOISY = auto()  #: runs close to each other disagree by more than a test allows
    STALLED = auto()  #: close runs agree, but the errors do not fall even in the smallest trust region
    WAITING = auto()  #: a table of an `External` is to be filled in
    INTERRUPTED = auto()  #: Ctrl-C, which `FrontAcquisition.find` catches; `termination` never returns it


@dataclass(frozen=True)
class StoppingRules:
    """The thresholds of `termination`, and of the acquisitions' tests."""

    #: A test of a front passes if error ≤ front_allowance · tolerance. A few runs do not find the largest
    #: error there is, so the allowance is less than one.
    front_allowance: float = 1 / 2
    #: A test of probabilities passes if error ≤ probability_allowance · tolerance. With the default tolerance
    #: that is 7 % of the probability at β = 3.
    probability_allowance: float = 2.0
    #: The most rounds in which runs close in on a region of crashes beside a front.
    crash_rounds: int = 10
    #: The most runs of one function, earlier ones included. The time of a fit grows with their cube.
    most_runs: int = 1000
    #: A *stall* is patience + patience_per_input · inputs points without a halving of the error level.
    patience: int = 30
    patience_per_input: int = 10
    #: Learning ends at this stall, unless the user has said by `max_calls` how many runs it may take.
    most_stalls: int = 4
    #: At a stall, so many close runs measure the noise. They span this share of the way to the origin of u,
    #: which is some hundredths of β; or for a point at the means, to the middle of the design box.
    close_runs: int = 7
    close_span: float = 0.01
    #: The error level is a median over this many rounds, since one round can be lucky.
    median_rounds: int = 3
    #: Once the errors have stopped falling, those of this many of the latest points are what is reported.
    stalled_sample: int = 20


STOPPING = StoppingRules()


class Purpose(Enum):
    """What an acquisition function asks of a round."""

    IMPROVE = auto()  #: run the points to make the models better; no result of that confirms anything
    TEST = auto()  #: run the points, and confirm the answer if they come out as predicted
    NOTHING_TO_TEST = auto()  #: no points, since no prediction bears on the answer
    BLOCKED_BY_CRASHES = auto()  #: no points, since only the edge of a region of crashes is still uncertain


@dataclass(frozen=True)
class Proposal:
    """The points of one round, and how their runs are to be judged."""

    purpose: Purpose
    points: Candidates
    bound: float  #: the prediction error bound of the answer before the runs
    #: Turns the residuals of the points that were run into those errors that bear on the answer.
    errors: Callable[[Candidates, list[Residuals]], Predictions]
    allowed_error: float = 0.0  #: for a test
    use_reserve: bool = False  #: whether the round may spend the `reserved_runs`


@dataclass(frozen=True)
class RoundResult:
    """What the runs of one round showed."""

    errors: Predictions
    residuals: list[Residuals]  #: of each point that was run
    complete: bool  #: whether the caps allowed all points to be run
    crashed: bool  #: whether a run at a design under study gave no value
    predicted_crash_worked: bool  #: whether a run worked that was predicted to crash

    @property
    def error(self) -> float:
        """The largest error that bears on the answer, in either direction; zero if none does."""
        return float(self.errors.error.max(initial=0.0))


class Acquisition(Protocol):
    """An acquisition function: it knows what the answer is, and where runs would make it surer."""

    def propose(self) -> Proposal:
        """Refit the surrogate, bound the error of the answer, and choose the points of the next round.

        This makes no true run, except where a front needs probabilities: it then has them learnt first.
        """

    def upheld(self, result: RoundResult) -> bool:
        """Whether the answer still stands after a test whose errors were small enough. This may refit."""


def learn(acquisition: Acquisition, rounds: "InfillRounds") -> LearningStatus:
    """Run rounds until `termination` gives a reason to stop. `rounds` may have some behind it already."""
    proposal = result = None
    while (status := termination(acquisition, proposal, result, rounds)) is None:
        proposal = acquisition.propose()
        result = rounds.run(proposal)
        if result is not None or rounds.cut_short or not len(proposal.points):  # else a table held other runs
            rounds.watch_progress(proposal)
    return status


def termination(
    acquisition: Acquisition, proposal: Proposal | None, result: RoundResult | None, rounds: "InfillRounds"
) -> LearningStatus | None:
    """Why learning stops after this round, or None if it goes on. The first reason that applies is given.

    The `proposal` is None before the first round, and the `result` is None if nothing was run. The *bound* is
    what the kriging variance says before a round: by how much the answer could miss, if the predictions were
    wrong by three standard deviations. The *error* is what the round's runs then show: the largest difference
    from their predictions near a limit, or zero if none is near one.

    Each acquisition function says when it proposes a test, what error it allows, and what upholds the answer.
    A test that fails stops nothing: its runs join the others, and learning goes on.
    """
    if proposal is not None:
        if proposal.purpose is Purpose.NOTHING_TO_TEST:
            return LearningStatus.CONFIRMED

        if (
            proposal.purpose is Purpose.TEST
            and result is not None
            and result.complete
            and result.error <= proposal.allowed_error
            and acquisition.upheld(result)
        ):
            return LearningStatus.CONFIRMED

        # For a front alone: bound ≤ tolerance, but some point of its β-balls still has a crash risk
        # > CRASHES.suspect_risk after STOPPING.crash_rounds rounds with runs at such points.
        if proposal.purpose is Purpose.BLOCKED_BY_CRASHES:
            return LearningStatus.CRASH_EDGE

    if rounds.cut_short:
        return LearningStatus.WAITING if rounds.surrogate.runs.waiting else LearningStatus.CAPPED

    if not rounds.history:
        return None  # the rules below apply only after a round, however many earlier runs were given

    if rounds.surrogate.runs.total >= STOPPING.most_runs:
        return LearningStatus.RUN_LIMIT

    if rounds.noise > STOPPING.front_allowance * rounds.tolerance:
        return LearningStatus.NOISY

    if rounds.stalls >= STOPPING.most_stalls and (rounds.exhausted or rounds.budget.max_calls is None):
        return LearningStatus.STALLED

    return None


class InfillRounds:
    """Runs the rounds for one answer within the caps, and records what each showed.

    Attributes
    ----------
    multiple
        Batches are rounded up to a multiple of this: the user's `batch`, or else the number of workers.
    stalls, exhausted
        How often the errors have stopped falling; and whether no new point was run before the last time.
    noise
        In β, as measured at the last stall.
    history, results
        An entry for each round in which something was run.
    cut_short
        Whether a cap has refused any round or part of one, or the runs of an `External` are yet to come.
    refused
        The first proposal to which that happened.
    """

    def __init__(self, surrogate: Surrogate, batch: int | None, tolerance: float) -> None:
        self.surrogate, self._batch, self.budget = surrogate, batch, surrogate.runs.runner.budget
        self.multiple, self.tolerance = batch or self.budget.workers, tolerance
        self.stalls, self.noise, self.exhausted = 0, 0.0, False
        self._record, self._idle_points, self._runs_before = np.inf, 0, 0
        self.history: list[Round] = []
        self.results: list[RoundResult] = []
        self.cut_short = False
        self.refused: Proposal | None = None

    @property
    def size(self) -> int:
        """The size of the next batch: the user's, or else an eighth of the runs made and at least four.

        The number of fits then grows only with the logarithm of the number of runs.
        """
        return self._batch or self.rounded(max(4, self.surrogate.runs.made // 8))

    def rounded(self, count: int) -> int:
        return self.multiple * math.ceil(count / self.multiple)

    def run(self, proposal: Proposal) -> RoundResult | None:
        """Run the points, or as many of the first of them as the caps allow. None if nothing was run."""
        points, residuals = self._run_within_caps(proposal)
        if not residuals:
            return None
        lost = np.array([any(np.isnan(values).any() for values in each.values()) for each in residuals])
        result = RoundResult(
            proposal.errors(points, residuals),
            residuals,
            complete=points is proposal.points,
            crashed=bool((lost & (points.owner >= 0)).any()),
            predicted_crash_worked=bool(
                (~lost & (self.surrogate.crash_risk(points) > CRASHES.failed_risk)).any()
            ),
        )
        self.results.append(result)
        error = np.nan if lost.all() else result.error
        self.history.append(Round(self.surrogate.runs.total, int((~lost).sum()), error, proposal.bound))
        return result

    def _run_within_caps(self, proposal: Proposal) -> tuple[Candidates, list[Residuals]]:
        """The whole batch is tried first, even if it seems too large, since what a cache holds is free."""
        budget, whole = self.budget, proposal.points
        reserve = 0 if proposal.use_reserve else reserved_runs(budget.max_calls)
        with budget.reserving(reserve, budget.run_seconds * math.ceil(reserve / budget.workers)):
            for points in (whole, whole[: int(min(budget.calls_left, len(whole)))]):
                try:
                    found = self.surrogate.run(points) if len(points) else []
                except BudgetError:
                    self.refused, self.cut_short = self.refused or proposal, True
                else:
                    back = [row for row, each in enumerate(found) if each is not None]
                    points = points if len(back) == len(points) else points[np.array(back, dtype=np.intp)]
                    return points, [each for each in found if each is not None]
        return whole[:0], []

    def watch_progress(self, proposal: Proposal) -> None:
        """After a round: count a stall if there is one, and then measure the `noise`.

        The error level is the median of max(error, bound) over the latest rounds. Progress is a level under
        half of that at the last progress or stall.
        """
        # `Round.doubt` is the public name of the bound.
        levels = [np.fmax(each.error, each.doubt) for each in self.history[-STOPPING.median_rounds :]]
        level, runs = float(np.median(levels or np.inf)), self.surrogate.runs.total
        self._idle_points += max(len(proposal.points), 1)
        if not level < self._record / 2:
            if (
                self._idle_points
                < STOPPING.patience + STOPPING.patience_per_input * self.surrogate.runs.most_inputs
            ):
                return
            self.stalls, self.exhausted = self.stalls + 1, runs == self._runs_before
            self.noise = self._measure_noise(proposal.bound)
        self._record, self._idle_points, self._runs_before = level, 0, self.surrogate.runs.total

    def _measure_noise(self, bound: float) -> float:
        """Three standard deviations of the noise, in β, from runs on a short line (Moré and Wild, 2011).

        The line begins at the greatest recent error. Second differences of noise σ have a median size of
        1.65 σ, which one kink does not change. Equal outputs were rounded, by about their predicted range.
        """
        latest = [each.errors for each in self.latest(STOPPING.stalled_sample) if len(each.errors)]
        if not latest:
            return 0.0
        errors, space = Predictions.join(*latest), self.surrogate.model.problem.space
        steps = np.linspace(0, STOPPING.close_span, self.rounded(STOPPING.close_runs) + 1)[1:, None]
        line = errors.points[[errors.error.argmax()]].repeated(len(steps))
        towards = ((space.lower + space.upper) / 2 - line.X) * space.continuous * line.nominal[:, None]
        line = line.but(X=line.X + steps * towards, u=(1 - steps) * line.u)
        result = self.run(Proposal(Purpose.IMPROVE, line, bound, self.surrogate.errors_at))
        if result is None or not result.complete or not np.isfinite(result.errors.truth).all():
            return 0.0
        truth, predicted = result.errors.truth, result.errors.violation
        rounding = np.ptp(predicted) * np.isclose(np.diff(truth), 0, atol=1e-9).any()
        return float(max(3 * np.median(np.abs(np.diff(truth, 2))) / 1.65, rounding))

    def latest(self, points: int) -> list[RoundResult]:
        """The results of as many of the last rounds as it takes to have so many points, the last first."""
        counts = np.cumsum([each.tested for each in reversed(self.history)])
        return self.results[::-1][: np.searchsorted(counts, points) + 1]

    def representative(self, status: LearningStatus) -> list[RoundResult]:
        """The results that represent the surrogate's error. While that is falling, only the last does."""
        stalled = status in (LearningStatus.NOISY, LearningStatus.STALLED, LearningStatus.RUN_LIMIT)
        return self.latest(STOPPING.stalled_sample if stalled else 1)


def reserved_runs(max_calls: int | None) -> int:
    """The runs kept back from the caps to measure the final error: eight, but at most a fifth of the cap."""
    return 8 if max_calls is None else min(8, max_calls // 5)
