"""The acquisition function for a front, and the margins by which its designs are held back.

Most rounds solve only for a coarse front, which is enough to say where to run next. Once its error bound is
within the tolerance, the complete front is found with the user's method and search, and is tested. If
learning stops without confirming it, the front is *held back*: solved again with each constraint tightened by
a margin, which the measured errors set.
"""

import copy
import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace

import numpy as np

from morbdo.arrays import Floats
from morbdo.errors import BudgetError
from morbdo.evaluation.model import Model
from morbdo.optimize.capped import salvage
from morbdo.optimize.events import at_equivalent_planes, with_events, without_systems
from morbdo.optimize.history import Ledger
from morbdo.optimize.methods import ASORA
from morbdo.optimize.outcome import Outcome
from morbdo.optimize.shifts import Targets
from morbdo.optimize.solve import coarse_front
from morbdo.optimize.state import Setting
from morbdo.reliability.certify import worst_points
from morbdo.robust.risk import holding_systems
from morbdo.search.settings import Evolution, Gradient, Search
from morbdo.surrogate.candidates import Predictions
from morbdo.surrogate.error_bounds import ErrorEstimate
from morbdo.surrogate.exploration import LowerConfidenceBound
from morbdo.surrogate.infill import points_to_improve, points_to_test
from morbdo.surrogate.learning import (
    STOPPING,
    InfillRounds,
    LearningStatus,
    Proposal,
    Purpose,
    RoundResult,
    learn,
)
from morbdo.surrogate.models.emulator import CRASHES
from morbdo.surrogate.probabilities import LimitStateSamples, ProbabilityAcquisition
from morbdo.surrogate.screening import Screenings, screen
from morbdo.surrogate.trust_region import region_around, stopped_by

#: The ordinary cycle, with the user's method and search. It takes a model, targets and a starting front.
Solve = Callable[[Model, Targets, Outcome | None], Outcome]

logger = logging.getLogger("morbdo")


@dataclass(frozen=True)
class FrontRules:
    """How a front is refined and held back. Those that decide when to stop are the `StoppingRules`."""

    #: The searches for a coarse front of about a dozen designs: for continuous variables, and for any others.
    coarse_gradient: Search = Gradient(points=36)  # noqa: RUF009 (it is frozen)
    coarse_evolution: Search = Evolution(pop_size=32, generations=40, polish=True)  # noqa: RUF009
    #: In β: while the error bound is greater, a coarse front spends no time on the surrogate's lesser modes.
    rough_bound: float = 2.0
    #: The `inflation` of an `ErrorEstimate` at first. It doubles with each test that fails, up to the most.
    first_inflation: float = 2.0
    most_inflation: float = 8.0
    #: A design is better if its gain > tolerance, or > front_gain · tolerance with several objectives, since
    #: the spacing of a front is coarser than that.
    front_gain: float = 2.5
    #: Better designs are run while their runs ≤ this share of those made; the second while none is feasible.
    exploring_share: float = 1 / 4
    exploring_share_infeasible: float = 1 / 2
    #: They are searched for locally in one of so many rounds, lest a poor front be refined for long.
    local_search_period: int = 3
    #: So many of the best of them are warm starts for the next coarse front.
    warm_starts: int = 2
    #: Before "infeasible" is said, so many designs for each input are run, all over the box: the usual size
    #: of a design of experiments (Loeppky, Sacks and Welch, 2009).
    designs_per_input: int = 10
    #: The fewest points of a test; and of a last test, which must measure an error.
    tested: int = 3
    last_tested: int = 8
    #: Of `max_time`, this share is kept to hold the front back, up to closing_seconds. A search on the
    #: surrogate may take search_share of the time that is left, but always least_seconds.
    closing_share: float = 0.4
    closing_seconds: float = 120.0
    search_share: float = 0.7
    least_seconds: float = 3.0
    #: The designs about whose limit states the surrogate is refined, if probabilities are sampled.
    sampled_designs: int = 8
    #: The complete front is searched for again if it lags the coarse one by more than this share of an
    #: objective's scale, which is more than a margin within the tolerance can cost.
    lag: float = 0.01
    #: A confirmed front is held back by its error bound, clipped to [least_margin · tolerance, tolerance].
    least_margin: float = 1 / 3
    #: An unconfirmed one is held back by safety_factor · the largest error measured, since a few runs do not
    #: find the largest there is; or by its error bound if that is more, up to unmeasured_margin, in β.
    safety_factor: float = 1.5
    unmeasured_margin: float = 1.0
    #: In β: if the measured errors call for a greater margin than this, no design is returned.
    most_margin: float = 6.0


FRONT = FrontRules()


@dataclass(frozen=True)
class HeldBackFront:
    """A front whose targets were raised to allow for the surrogate's error."""

    outcome: Outcome
    margins: Floats  #: by how much, for each constraint, in β
    confirmed: bool = False  #: whether it has passed a test


class FrontAcquisition:
    """Finds the front for one set of targets, with runs where a design could most miss its target undetected.

    It screens and then tests the front once bound ≤ tolerance, no point of its β-balls is near a crash, and
    the search for better designs has no candidate or has used its share of the runs. If it
    `needs_probabilities`, for calibration or a system, the test also waits for those. Where no design is
    feasible, the closest one is tested in place of a front. After a stall it works in a trust region.
    """

    def __init__(
        self,
        rounds: InfillRounds,
        solve: Solve,
        targets: Targets,
        screenings: Screenings,
        needs_probabilities: bool,
        rng: np.random.Generator,
        tell: Callable[[str], None],
    ) -> None:
        self._surrogate, self._rounds, self._solve, self._targets = rounds.surrogate, rounds, solve, targets
        self._needs_probabilities, self._rng, self._tell = needs_probabilities, rng, tell
        self._tolerance, self._space = rounds.tolerance, rounds.surrogate.model.problem.space
        self._screenings = screenings
        self._warm_starts = np.empty((0, len(self._space.span)))
        self._last: Outcome | None = None  # the latest front that had designs, coarse or complete
        self._feasible = False  # whether the very latest front had designs
        self._complete: HeldBackFront | None = None  # the latest complete front
        self._confirmed: HeldBackFront | None = None  # the latest that passed its test
        self._inflation = FRONT.first_inflation
        self._tested = False  # whether the last proposal was a test
        self._explored = False  # whether the whole box has been searched for a feasible design
        self._exploring_runs = self._crash_rounds = 0

    def find(self, neighbour: Outcome | None, start: Floats | None) -> tuple[HeldBackFront, LearningStatus]:
        """Learn the front, starting from that for another target, or from some designs, or from nothing."""
        self._last, self._warm_starts = neighbour, self._warm_starts if start is None else start
        self._surrogate.renew_model()
        budget = self._rounds.budget
        closing = min(FRONT.closing_share * budget.seconds_left, FRONT.closing_seconds)
        try:
            with budget.reserving(seconds=closing):
                status = learn(self, self._rounds)
            if status is not LearningStatus.CONFIRMED:
                return self._unconfirmed_front(status), status
            assert self._confirmed is not None
            return self._confirmed, status
        except KeyboardInterrupt:
            with budget.at_most(calls=0):
                return self._unconfirmed_front(LearningStatus.INTERRUPTED), LearningStatus.INTERRUPTED

    def propose(self) -> Proposal:
        if self._tested:  # and learning goes on, so the test failed and the bounds were too narrow
            self._inflation, self._tested = min(2 * self._inflation, FRONT.most_inflation), False
        estimate = self._estimate(self._coarse_front(self._rounds.stalls))
        better = self._better_designs(estimate)
        due = self._ready_for_test(estimate) and not len(better)
        # A stall may be followed by no test at all, and a front that is held back needs screening too.
        if (due or (self._rounds.stalls and not self._screenings.designs)) and self._screen(estimate):
            return _no_runs(Purpose.IMPROVE, estimate)
        if not due:
            return self._improvement(estimate, better)
        if not (self._feasible or self._explored):
            return self._exploration(estimate)
        return self._complete_and_test(estimate, better)

    def _complete_and_test(self, coarse: ErrorEstimate, better: Predictions) -> Proposal:
        """Find the complete front, and test it unless it calls for other runs first."""
        margins = np.clip(_margins_for_bounds(coarse), FRONT.least_margin * self._tolerance, self._tolerance)
        self._refine_limit_states(coarse, always=self._complete is None)
        estimate = self._estimate(self._complete_front(coarse, margins).outcome)
        if self._feasible:
            estimate.count_predicted_failures()
        elif not self._explored:
            return self._exploration(estimate)
        # The front may be unfinished, or be made stale by runs for its probabilities or its other designs.
        if (
            self._rounds.cut_short
            or self._refine_limit_states(estimate, always=False)
            or self._screen(estimate)
        ):
            return _no_runs(Purpose.IMPROVE, estimate)
        if not self._ready_for_test(estimate):
            return self._improvement(estimate, better)
        self._tested = True
        return self._test(estimate, FRONT.tested)

    def upheld(self, result: RoundResult) -> bool:
        """Not if a run crashed or worked against the prediction, nor if the trust region is in the way."""
        assert self._complete is not None
        region, X = self._surrogate.model.space, self._complete.outcome.X
        if result.crashed or result.predicted_crash_worked or (region is not self._space and not len(X)):
            return False
        self._confirmed = replace(self._complete, confirmed=True)
        return not stopped_by(region, self._space, X)

    def _screen(self, estimate: ErrorEstimate) -> bool:
        """Screen a front, unless its designs lie among some that have been screened. True if it did."""
        X, limits, screenings = estimate.X, estimate.screened, self._screenings
        if not self._feasible or limits.points.nominal.all() or screenings.cover(self._space, X):
            return False
        self._tell("screening for other modes of failure")
        if screen(self._rounds, limits, screenings.radii, _no_runs(Purpose.IMPROVE, estimate)):
            screenings.designs.append(X)
        return True

    def _exploration(self, estimate: ErrorEstimate) -> Proposal:
        """Runs of designs from all over the box, at the point where the closest one fails worst."""
        self._explored, limits = True, estimate.predictions[: estimate.principal]
        if not len(limits):
            return self._improvement(estimate, limits)
        count = self._rounds.rounded(FRONT.designs_per_input * self._surrogate.runs.most_inputs)
        points = limits.points[[limits.violation.argmax()]].repeated(count)
        points = points.but(X=self._space.sample(count, self._rng), owner=np.full(count, -1))
        return Proposal(Purpose.IMPROVE, points, estimate.bound, estimate.errors)

    def _ready_for_test(self, estimate: ErrorEstimate) -> bool:
        return estimate.bound <= self._tolerance and not len(estimate.near_crashes)

    def _test(self, estimate: ErrorEstimate, least: int) -> Proposal:
        self._tell("checking the front by true runs")
        points = points_to_test(estimate, self._rounds, least)
        allowed = STOPPING.front_allowance * self._tolerance
        return Proposal(Purpose.TEST, points, estimate.bound, estimate.errors, allowed, use_reserve=True)

    def _improvement(self, estimate: ErrorEstimate, better: Predictions) -> Proposal:
        """An ordinary round. Points near crashes are run in at most `STOPPING.crash_rounds` of them."""
        near_crashes = estimate.near_crashes
        if len(near_crashes) and self._crash_rounds >= STOPPING.crash_rounds:
            if estimate.bound <= self._tolerance:
                return _no_runs(Purpose.BLOCKED_BY_CRASHES, estimate)
            near_crashes = near_crashes[:0]
        self._tell(f"round {len(self._rounds.history) + 1}, error bound {estimate.bound:.2g} in β")
        points = points_to_improve(estimate, better, near_crashes, self._rounds)
        self._exploring_runs += int((points.owner < 0).sum())
        self._crash_rounds += len(near_crashes) > 0
        return Proposal(Purpose.IMPROVE, points, estimate.bound, estimate.errors)

    def _coarse_front(self, stalls: int) -> Outcome:
        """Refit, and find about a dozen designs in a few cycles. They may miss their targets a little."""
        self._tell("fitting the surrogate")
        local = self._last if stalls and self._feasible else None
        region = None if local is None else region_around(self._space, local.X, stalls)
        self._surrogate.confine(region, self._targets.stated.max(initial=0))
        self._surrogate.refit()
        model = copy.copy(self._surrogate.model)  # a search may narrow its box
        search = FRONT.coarse_gradient if model.space.continuous.all() else FRONT.coarse_evolution
        setting = Setting(model, ASORA(), search, self._rng, Ledger(model, {}), lambda text: None)
        targets = self._targets if self._complete is None else self._complete.outcome.targets
        starts = self._warm_starts
        if self._last is not None:
            starts = np.vstack([starts, _moved_along(model, self._last, self._rng)])
        every_mode = bool(self._rounds.history) and self._rounds.history[-1].doubt < FRONT.rough_bound

        def solve(setting: Setting, targets: Targets, _: Outcome | None) -> Outcome:
            return coarse_front(setting, targets, self._last, starts if len(starts) else None, every_mode)

        with suppress(BudgetError), self._in_time():
            return with_events(solve, setting, targets)
        self._rounds.cut_short = True
        return self._last or salvage(setting, targets, [], "")

    def _in_time(self) -> AbstractContextManager[None]:
        """Cap the time of a search on the surrogate, as `max_time` caps one on the true model."""
        seconds = max(FRONT.search_share * self._rounds.budget.seconds_left, FRONT.least_seconds)
        return self._surrogate.model.budget.at_most(seconds=seconds)

    def _complete_front(self, estimate: ErrorEstimate, margins: Floats) -> HeldBackFront:
        """Solve in full, held back by `margins`. A constraint that is exact or an equality gets none.

        A margin raises a constraint's target. For one that is taken at the means, it raises the value.
        """
        model, stated = self._surrogate.model, self._targets.stated
        margins = margins * self._surrogate.modelled[model.constraints] * ~model.problem.equalities
        at_means, offsets = estimate.limits[estimate.limits.nominal], np.zeros(len(model.problem.responses))
        np.maximum.at(offsets, at_means.response, margins[at_means.response] * at_means.unit)
        model = model.offset_by(offsets)
        targets = replace(self._targets, stated=stated + margins * (stated > 0))
        # The first complete front starts afresh, since the coarse ones may have followed a local optimum.
        afresh = self._complete is None and not self._rounds.cut_short
        with self._in_time():
            outcome = self._solve(model, targets, None if afresh else self._last)
            if afresh and self._last is not None and not outcome.stopped and _lags(outcome, estimate):
                outcome = self._solve(model, targets, self._last)
        if outcome.stopped == "interrupt":
            raise KeyboardInterrupt
        self._rounds.cut_short |= bool(outcome.stopped)  # by the time; the study says so
        self._complete = HeldBackFront(replace(outcome, stopped=""), margins)
        return self._complete

    def _estimate(self, outcome: Outcome) -> ErrorEstimate:
        """Take a front as the latest, and bound its errors; if it is empty, those of the closest design."""
        model, X, worst = self._surrogate.model, outcome.X, outcome.worst
        self._feasible = len(X) > 0
        if self._feasible:
            self._last = outcome
        else:
            X = outcome.closest[None]
            stated, holding = outcome.targets.stated, holding_systems(model, outcome.targets.stated)
            worst = worst_points(
                holding, X, without_systems(holding, outcome.targets.at(model.space.unit(X)))
            )
            worst = at_equivalent_planes(model, X, worst, stated)
        estimate = ErrorEstimate(self._surrogate, X, worst, self._inflation, self._rng)
        runs = self._surrogate.runs.total
        logger.info(
            "surrogate of %d runs: %d designs, error bound %.3g", runs, len(outcome.X), estimate.bound
        )
        return estimate

    def _better_designs(self, estimate: ErrorEstimate) -> Predictions:
        """Infill candidates for designs that may beat the front, until those have had their share of runs.

        A design counts if its gain, and the error bound at its candidate, both exceed the tolerance.
        """
        tolerance, period = self._tolerance, FRONT.local_search_period
        local = estimate.bound <= tolerance or len(self._rounds.history) % period == period - 1
        found = LowerConfidenceBound(estimate, self._feasible, self._rng).search(local)
        gains = found.gain > tolerance * (1 if estimate.F.shape[1] == 1 else FRONT.front_gain)
        self._warm_starts = found.X[gains][: FRONT.warm_starts]
        share = FRONT.exploring_share if self._feasible else FRONT.exploring_share_infeasible
        if self._exploring_runs > share * self._surrogate.runs.made:
            return found.infill[:0]
        return found.infill[gains & (found.infill.below > tolerance)]

    def _refine_limit_states(self, estimate: ErrorEstimate, always: bool) -> bool:
        """Learn any sampled probabilities, `always` or if their bound is too wide. True if it did."""
        stated, allowed = self._targets.stated, STOPPING.probability_allowance * self._tolerance
        if not (self._needs_probabilities and stated.any() and self._feasible):
            return False
        X = estimate.X[estimate.along_front(FRONT.sampled_designs)]
        if not always and LimitStateSamples(self._surrogate, X, stated, self._rng).bound <= allowed:
            return False
        ProbabilityAcquisition(self._rounds, X, stated, self._rng, final=False).refine()
        return True

    def _unconfirmed_front(self, status: LearningStatus) -> HeldBackFront:
        """The best front that was confirmed, if any; or else one that is held back by the errors measured.

        A last test of that spends the runs in reserve. It may widen the margins, and cannot confirm it. Where
        the runs came as tables and none has tested a prediction, cross-validation takes the place of errors.
        """
        surrogate, rounds, self._inflation = self._surrogate, self._rounds, 1.0
        if self._confirmed is not None:  # it stands, unless later runs have shown it to fail
            surrogate.refit()
            violations = self._estimate(self._confirmed.outcome).predictions.violation
            if (violations <= self._tolerance).all():
                return self._confirmed
        coarse = self._coarse_front(min(rounds.stalls, 1))  # with room to hold back
        untested = not rounds.results and bool(surrogate.runs.given or surrogate.runs.folders)
        for emulator in surrogate.emulators.values() if untested else ():
            emulator.cross_validate()
        estimate = self._estimate(coarse)
        measured = _margins_for_errors(surrogate.model, rounds.representative(status))
        measured = _margins_for_bounds(estimate) if untested else measured
        if self._screen(estimate):
            surrogate.refit()
        if len(estimate.near_crashes):
            surrogate.renew_model(crash_risk=CRASHES.suspect_risk / 2)
        # Those errors are of an earlier fit. If a last test is affordable it measures this one, so the margin
        # is limited until then.
        runs_left = status is LearningStatus.CAPPED and surrogate.runs.runner.budget.left
        # Runs have placed an edge of crashes for the stated balls, and say nothing of larger ones.
        floor = 0.0 if status is LearningStatus.CRASH_EDGE else self._tolerance
        least = np.clip(measured, floor, FRONT.unmeasured_margin if runs_left else FRONT.most_margin)
        for_bounds = np.minimum(_margins_for_bounds(estimate), FRONT.unmeasured_margin)
        front = self._complete_front(estimate, np.maximum(least, for_bounds))
        if not len(front.outcome.X) and (front.margins > least).any():
            front = self._complete_front(estimate, least)

        estimate = self._estimate(front.outcome)
        result = rounds.run(self._test(estimate, FRONT.last_tested))
        if result is not None:
            measured = _margins_for_errors(surrogate.model, [result])
        if not (rounds.results or untested) or measured.max(initial=0) > FRONT.most_margin:
            return replace(front, outcome=_emptied(front.outcome))
        if (measured > front.margins + self._tolerance).any() or (result is not None and result.crashed):
            surrogate.refit()
            surrogate.renew_model(crash_risk=CRASHES.suspect_risk / 2)
            front = self._complete_front(estimate, np.maximum(front.margins, measured))
        return front


def _no_runs(purpose: Purpose, estimate: ErrorEstimate) -> Proposal:
    return Proposal(purpose, estimate.limits[:0], estimate.bound, estimate.errors)


def _margins_for_bounds(estimate: ErrorEstimate) -> Floats:
    """For each constraint, the most by which any design could miss its target undetected, in β."""
    model, predictions = estimate.surrogate.model, estimate.predictions
    margins = np.zeros(len(model.problem.responses))
    np.maximum.at(margins, predictions.points.response, predictions.possible_shortfall())
    return _by_constraint(model, margins)


def _margins_for_errors(model: Model, results: list[RoundResult]) -> Floats:
    """For each constraint, `safety_factor` times its largest error in these rounds, in β."""
    errors = np.zeros(len(model.problem.responses))
    for result in results:
        np.maximum.at(errors, result.errors.points.response, result.errors.error)
    return FRONT.safety_factor * _by_constraint(model, errors)


def _by_constraint(model: Model, errors: Floats) -> Floats:
    """From a figure for each response, that of each constraint. A system has the greatest of its members'."""
    for system, gate in model.problem.graph.systems.items():
        errors[system] = errors[[system, *gate.all_leaves]].max()
    return errors[model.constraints]


def _moved_along(model: Model, front: Outcome, rng: np.random.Generator) -> Floats:
    """A front's designs, each but the ends moved up to halfway to one of its two nearest neighbours.

    So each coarse front has other designs than the one before, and the runs come to cover the whole front.
    """
    if len(front.X) < 3 or front.F.shape[1] == 1 or not model.space.continuous.all():
        return front.X
    unit = model.space.unit(front.X)
    by_distance = np.argsort(((unit[:, None] - unit) ** 2).sum(axis=2), axis=1)
    neighbour = by_distance[np.arange(len(unit)), rng.integers(1, 3, len(unit))]
    share = rng.uniform(0, 0.5, (len(unit), 1))
    share[front.F.argmin(axis=0)] = 0
    return front.X + share * (front.X[neighbour] - front.X)


def _lags(outcome: Outcome, coarse: ErrorEstimate) -> bool:
    """Whether some coarse design has none in the front that is as good, to `FRONT.lag` and their spacing."""
    if not len(outcome.F):
        return True
    lag = ((outcome.F[:, None] - coarse.F) / coarse.scales).max(axis=2).min(axis=0)
    spacing = 1 / len(outcome.F) if coarse.F.shape[1] > 1 else 0.0
    return bool(lag.max() > FRONT.lag + spacing)


def _emptied(outcome: Outcome) -> Outcome:
    closest = outcome.X[0] if len(outcome.X) else outcome.closest
    return replace(outcome, X=outcome.X[:0], F=outcome.F[:0], worst=outcome.worst[:0], closest=closest)
