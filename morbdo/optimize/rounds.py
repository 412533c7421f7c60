"""Meeting a target that the cycle cannot take as it stands: a system's, or one on sampled probabilities.

The cycle holds each constraint by itself to a first-order *working* β. A round examines the front that came
of that, proposes new working targets along it (allocation.py for a system, calibration.py for sampling), and
solves again from there. `termination` says when the rounds stop. However they stop, only designs that an
examination has shown to be safe are returned.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from morbdo.arrays import Floats, Ints, ratio
from morbdo.errors import BudgetError
from morbdo.evaluation.model import Model
from morbdo.optimize import allocation
from morbdo.optimize.calibration import Calibration
from morbdo.optimize.capped import find_front_within_caps, stop_cause
from morbdo.optimize.cost import front_size
from morbdo.optimize.outcome import REMEDY, Examination, Outcome
from morbdo.optimize.series import front_of_series
from morbdo.optimize.shifts import Targets, along_front
from morbdo.optimize.state import Setting
from morbdo.reliability.certify import worst_points
from morbdo.reliability.planes import Planes
from morbdo.reliability.system import SYSTEM, System, system_of
from morbdo.reliability.worst_planes import with_secants, worst_planes
from morbdo.search import pareto


@dataclass(frozen=True)
class RoundSettings:
    """The thresholds of the rounds.

    A design's error is in multiples of its tolerance. For a system, that is `SystemSettings.shortfall`
    below the target and `AllocationSettings.optimum_surplus` or `front_surplus` above it. So a design is on
    target if β − 0.005 ≤ β_sys ≤ β + 0.002, or + 0.02 on a front, and no other sharing of the target would
    gain as much. For sampled probabilities the tolerance is `CalibrationSettings.tolerance` on either side.
    """

    #: Rounds, at most. Two to four are usual.
    max_rounds: int = 8
    #: A system's front that is not on target after so many, or whose cycles fail, is solved as a `Series`.
    series_rounds: int = 3
    #: An uncalibrated system whose design variables are all discrete gets so many more at the start. In
    #: these the new targets hold at the examined designs alone, so a round just rules out those that missed.
    exclusion_rounds: int = 12
    #: In so many first rounds, calibration samples no other design while an anchor is off target.
    anchor_rounds: int = 2
    #: In so many first rounds, a single calibrated design is on target only if its error ≤ `strict_error`.
    #: A further round is cheap for one design, and keeps it away from the edge of the tolerance.
    strict_rounds: int = 4
    strict_error: float = 0.5
    #: Along the front of an uncalibrated system, a surplus ≤ this many tolerances (0.06 in β) may be the
    #: error of interpolating the working targets where they change abruptly, which no round removes.
    interpolation_surplus: float = 3.0
    #: A round has improved on the designs kept before if their hypervolume grows by more than this fraction.
    least_gain: float = 1e-3
    #: If no design meets the new targets, their change is halved, up to so many times.
    halvings: int = 2
    #: Under a cap the first solution gets a quarter of it; if that finds no design, two thirds of the rest.
    #: These are the divisors.
    first_parts: tuple[float, ...] = (4.0, 1.5)
    #: Each later solution gets 1/2 of what is left.
    later_parts: float = 2.0


ROUNDS = RoundSettings()


class RoundStatus(Enum):
    """Whether the rounds go on, and if not, why. Only ON_TARGET and NO_IMPROVEMENT can be convergence."""

    RUNNING = auto()
    ON_TARGET = auto()
    NO_IMPROVEMENT = auto()
    OUT_OF_ROUNDS = auto()
    NO_DESIGN = auto()
    STOPPED = auto()


@dataclass
class RoundState:
    """Where the rounds stand after an examination."""

    model: Model
    calibrating: bool
    front: Outcome  #: the solution for the latest working targets
    kept: Outcome  #: the best of the designs that any round has shown to be safe, which is what is returned
    found: Examination | None = None  #: the latest examination; that of `front`, if that has been examined
    rounds: int = 0  #: examinations so far
    improved: bool = True  #: whether the latest one improved `kept` (see `RoundSettings.least_gain`)
    aborted: str = ""  #: the cap or the interrupt that has broken off a round, as `Outcome.stopped` names it

    @property
    def exclusion_rounds(self) -> int:
        return 0 if self.calibrating or self.model.space.continuous.any() else ROUNDS.exclusion_rounds


def termination(state: RoundState) -> RoundStatus:
    """When the rounds of a system's target, or of calibration, stop. The first reason that holds counts."""
    front, budget = state.front, state.model.budget
    # Ctrl-C came, or a cap was reached outside a solution, as it is while designs are examined.
    if state.aborted or front.stopped == "interrupt":
        return RoundStatus.STOPPED
    # Nothing meets the latest working targets.
    if not len(front.X):
        return RoundStatus.NO_DESIGN
    # A solution that used up its own share of a cap is not accepted while as much is left as was spent.
    acceptable = not front.stopped or budget.left < budget.spent
    if acceptable and _on_target(state):
        return RoundStatus.ON_TARGET
    # Every design is safe, the front did not improve, and the surplus may be unavoidable.
    if acceptable and _safe_with_lasting_surplus(state) and not state.improved:
        return RoundStatus.NO_IMPROVEMENT
    if state.rounds >= ROUNDS.max_rounds + state.exclusion_rounds:
        return RoundStatus.OUT_OF_ROUNDS
    return RoundStatus.RUNNING


def _on_target(state: RoundState) -> bool:
    """Whether every design of the front was examined, and is neither unsafe nor needlessly safe."""
    found, designs = state.found, len(state.front.X)
    if found is None or len(found) < designs:
        return False
    if not state.model.space.continuous.any():
        # No variable can take up a surplus, so safe is enough. But calibration must solve once with its
        # corrections, since a lower working β may admit better designs.
        return bool(found.deficit.max() <= 1) and (state.rounds > 1 or not state.calibrating)
    # The stricter limit is needed by test_a_single_design_is_corrected_to_half_the_tolerance.
    strict = state.calibrating and designs == 1 and state.rounds <= ROUNDS.strict_rounds
    return bool(found.error.max() <= (ROUNDS.strict_error if strict else 1))


def _safe_with_lasting_surplus(state: RoundState) -> bool:
    """Whether every design of the front was shown to be safe, and its surplus may be due to a discrete
    variable, or to the interpolation of a system's working targets along a front."""
    found, designs = state.found, len(state.front.X)
    if found is None or np.count_nonzero(found.deficit <= 1) < designs:
        return False
    if not state.model.space.continuous.all():
        return True
    return designs > 1 and not state.calibrating and bool(found.surplus.max() <= ROUNDS.interpolation_surplus)


def meet_target(
    setting: Setting,
    targets: Targets,
    neighbour: Outcome | None = None,
    start: Floats | None = None,
    *,
    system: bool,
    calibrate: bool,
    seed: int,
) -> Outcome:
    """`find_front_within_caps`, followed by rounds if ``system=`` or ``calibrate=`` has a target to meet."""
    model, stated = setting.model, targets.stated
    target = float(stated[system_of(model.problem).members].max(initial=0)) if system else 0.0
    if not (target or (calibrate and stated.any())):
        return find_front_within_caps(setting, targets, neighbour, start)
    rounds = _TargetRounds(
        setting,
        system_of(model.problem, target) if target else None,
        Calibration(model, stated, seed) if calibrate else None,
    )
    for parts in ROUNDS.first_parts:
        with model.budget.within_share(of=parts):
            first = find_front_within_caps(setting, targets, neighbour, start)
        if len(first.X) or first.stopped in ("", "interrupt"):
            break
    return rounds.run(first)


@dataclass
class _TargetRounds:
    """The rounds for one front, with a system, a calibration or both."""

    setting: Setting  #: its model is the one that the cycles see, with any offsets of calibration
    system: System | None
    calibration: Calibration | None
    objective: int | None = None  #: the one objective for which the system's target is allocated, if not all
    tried_series: bool = False

    def run(self, first: Outcome) -> Outcome:
        """The safe designs that the rounds come to from the `first` solution, with any warnings."""
        state, status = self._iterate(first)
        settled = status in (RoundStatus.ON_TARGET, RoundStatus.NO_IMPROVEMENT)
        kept = replace(state.kept, stopped=state.aborted or state.front.stopped)
        warnings: list[str] = []
        if self.system and len(kept.X):
            kept, warnings = self._review_system(self.system, kept)
        notes, message = kept.notes, ""
        if not kept.stopped and len(kept.X) and not settled:
            notes += (
                "The working targets did not settle. Every design returned was checked "
                f"{'by sampling' if self.calibration else 'as a system'} and meets its target, but some are "
                "safer than they need be, and better ones may exist.",
            )
        if not kept.stopped and not len(kept.X) and state.found is not None:
            message = self._why_empty(state.found)
        return replace(
            kept,
            converged=kept.converged and settled and not kept.stopped and not warnings,
            notes=(*notes, *warnings),
            message=message,
            system=self.system,
            calibrated=self.calibration is not None,
        )

    def _iterate(self, first: Outcome) -> tuple[RoundState, RoundStatus]:
        """Examine, and solve for the proposed targets, in turn."""
        model, none = self.setting.model, np.empty(0, dtype=np.intp)
        nothing = _safe_designs(first, _blank_examination(model, first, none, Planes.none(model)))
        state = RoundState(model, self.calibration is not None, first, nothing)
        try:
            if self.calibration and not len(first.X) and not first.stopped:
                state.front = self._solve_from_closest(first)
            proposal = self._take_in(state)
            while (status := termination(state)) is RoundStatus.RUNNING:
                assert proposal is not None
                unsettled = state.rounds >= ROUNDS.series_rounds or not state.front.converged
                # A front that a cap has cut short has not had the chance to settle.
                if unsettled and not state.front.stopped and self._series_may_help:
                    state.front = self._solve_as_series(state.front)
                else:
                    isolated = state.rounds <= state.exclusion_rounds
                    state.front = self._solve(state.front, proposal, isolated)
                proposal = self._take_in(state)
        except (BudgetError, KeyboardInterrupt) as error:
            state.aborted = stop_cause(model, error)
            status = termination(state)
        return state, status

    def _take_in(self, state: RoundState) -> Examination | None:
        """Examine the latest front, and keep its safe designs. Returns the rows that propose new targets.

        An empty front is not examined, and nor is any after Ctrl-C.
        """
        model, front, before = state.model, state.front, state.kept
        if not len(front.X) or front.stopped == "interrupt":
            return None
        state.found, proposal = self._examine_front(front, anchors_first=state.rounds < ROUNDS.anchor_rounds)
        state.rounds += 1
        notes = self.calibration.notes() if self.calibration else []
        safe = _safe_designs(replace(front, notes=(*front.notes, *notes)), state.found)
        if _on_target(state) and not front.stopped and model.space.continuous.all():
            state.kept = safe  # the earlier designs could only make its spacing uneven
        else:
            state.kept = self._merged(before, safe)
        state.improved = _improves(model, state.kept.F, before.F)
        return proposal

    def _merged(self, earlier: Outcome, later: Outcome) -> Outcome:
        """The best of both, with the record of the later if it has a design."""
        if not len(later.X):
            return earlier
        both = later.merge([earlier], self.setting.model, front_size(self.setting.search))
        replaced = max(len(both.X) - len(later.X), 0)  # earlier designs stand in for some that were dropped
        return replace(both, dropped=max(later.dropped - replaced, 0))

    def _examine_front(self, front: Outcome, anchors_first: bool) -> tuple[Examination, Examination]:
        """The examination of the front's designs, and those of its rows that propose new targets.

        Working targets change slowly along a front, so they are found at its anchors. Every other design is
        only checked, and one that is off target becomes an anchor too. With `anchors_first`, calibration
        leaves the others unexamined if an anchor is off target.
        """
        setting, model, X = self.setting, self.setting.model, front.X
        setting.tell("calibrating by sampling" if self.calibration else "sharing out the system's target")
        with setting.ledger.phase("sampling" if self.calibration else "certification", following=True):
            planes = self._planes(front)
            anchors = self._examine(front, planes, along_front(model, X, setting.method.anchor_count(model)))
            if self.calibration and anchors_first and anchors.error.max() > 1:
                return anchors, anchors
            others = self._examine(front, planes, np.setdiff1d(np.arange(len(X)), anchors.rows), fine=False)
            anchors = Examination.join(anchors, self._examine(front, planes, others.rows[others.error > 1]))
        return Examination.join(anchors, others[others.error <= 1]), anchors

    def _planes(self, front: Outcome) -> Planes:
        """The tangent planes of every design, each taken where its own limit state is zero."""
        model = self.setting.model
        if self.system and not self.calibration:
            planes = allocation.planes_beyond_target(self.system, model, front)
        else:
            planes = worst_planes(model, front.X, front.worst)
        return planes.at_limits(model, front.X, front.targets.stated.max()).distinct()

    def _examine(self, front: Outcome, planes: Planes, rows: Ints, fine: bool = True) -> Examination:
        """Judge some of the designs. With `fine`, also propose working targets, and sample precisely."""
        model, system, planes = self.setting.model, self.system, planes.of(rows)
        found = _blank_examination(model, front, rows, planes)
        judged = found.beta_system
        if system:
            found.beta_system[:] = system.indices(planes, len(rows), SYSTEM.fine_lines)
        if self.calibration:
            judged = self.calibration.examine(front.X[rows], found, planes, system, fine)
        elif system:
            allocation.judge(system, front, found)
        if system and fine and len(rows):
            allocation.allocate(system, model, front, found, planes, judged, self.objective)
        return found

    def _solve(self, front: Outcome, proposal: Examination, isolated: bool) -> Outcome:
        """Solve for the proposed targets; or, if nothing meets them, for some nearer to the present ones.

        The old working targets stay where no new anchor is near, unless a limit has been moved or every
        design of a continuous front has a new target. See `Targets` for `isolated`.
        """
        old, calibration, space = front.targets, self.calibration, self.setting.model.space
        if calibration and calibration.move_limits(proposal):
            old = Targets(old.stated)
            self.setting = replace(self.setting, model=calibration.model.offset_by(calibration.offsets))
        elif len(front.X) == len(proposal) and space.continuous.all():
            old = Targets(old.stated)
        # The designs start where they are expected to end, so that each has its own targets from the first.
        seeds, rows = front.X.copy(), proposal.rows
        expected = np.clip(space.corner + proposal.anchors * space.lengths, space.lower, space.upper)
        seeds[rows] += (expected - seeds[rows]) * (proposal.anchors != space.unit(seeds[rows]))
        working, present = proposal.working, front.targets.at(proposal.anchors)
        for _ in range(ROUNDS.halvings + 1):
            targets = Targets(old.stated, proposal.anchors, working, ~space.continuous, isolated).after(old)
            with self.setting.model.budget.within_share(of=ROUNDS.later_parts):
                new = find_front_within_caps(self.setting, targets, replace(front, X=seeds))
            if len(new.X) or new.stopped or isolated:
                break
            working = (working + present) / 2
        return new

    @property
    def _series_may_help(self) -> bool:
        """It is tried once, for a continuous front, and needs room that a cap may not leave."""
        model = self.setting.model
        is_front = len(model.objectives) > 1 and bool(model.space.continuous.all())
        return is_front and not (
            self.calibration or self.tried_series or model.budget.left < model.budget.spent
        )

    def _solve_as_series(self, front: Outcome) -> Outcome:
        assert self.system is not None
        self.tried_series = True
        with self.setting.model.budget.within_share(of=ROUNDS.later_parts):
            return front_of_series(self.setting, self.system, front)

    def _solve_from_closest(self, empty: Outcome) -> Outcome:
        """Where first order admits no design, sample the closest one, and solve again if that is safe."""
        model, X, stated = self.setting.model, empty.closest[None], empty.targets.stated
        with self.setting.ledger.phase("sampling", following=True):
            closest = replace(empty, X=X, F=model.F(X), worst=worst_points(model, X, stated[None]))
        if not np.isfinite(closest.worst.g).all() or not np.isfinite(closest.F).all():
            return empty
        found, _ = self._examine_front(closest, anchors_first=True)
        return self._solve(closest, found, isolated=False) if found.deficit[0] <= 1 else empty

    def _review_system(self, system: System, kept: Outcome) -> tuple[Outcome, list[str]]:
        """After the rounds: warn of MPPs that β_sys omits, and of a part of the front that they cannot reach.

        Objectives may agree at any fixed working targets, and compete only in how the target is allocated.
        The search then finds one design where there is a front. A `Series` finds all of it. Where that
        cannot be used and only one design was kept, each such objective gets rounds of its own, which add its
        end of that front.
        """
        model, before_ends, stopped, warnings = self.setting.model, kept, kept.stopped, []
        if not self.calibration:
            warnings += system.omitted_mpp_notes(
                model, system.member_planes(model, kept.X, kept.worst), len(kept.X)
            )
        if stopped:
            return kept, warnings
        try:
            with self.setting.ledger.phase("certification", following=True):
                competing = allocation.competing_objectives(system, model, kept, self._planes)
            if competing and self._series_may_help:
                whole, status = self._iterate(self._solve_as_series(kept))
                if status is RoundStatus.ON_TARGET:
                    return whole.kept, warnings
            if competing:
                warnings.append(_missing_front_note(model, competing))
            for objective in competing:
                if len(before_ends.X) == 1 and not stopped:
                    end, _ = replace(self, objective=objective)._iterate(before_ends)
                    kept, stopped = self._merged(kept, end.kept), end.aborted or end.front.stopped
        except (BudgetError, KeyboardInterrupt) as error:
            stopped = stop_cause(model, error)
        return replace(kept, stopped=stopped), warnings

    def _why_empty(self, last: Examination) -> str:
        """The message for a front without designs, with the safest design of the `last` round."""
        place = last.deficit.argmin()
        if self.system and not self.calibration:
            return (
                f"No design found meets β = {self.system.target:g} as a system, though some do for each "
                f"constraint alone. The safest of the last ones tried reaches "
                f"β = {last.beta_system[place]:.4g}. {REMEDY}"
            )
        j = np.nan_to_num(last.pf[place]).argmax()
        name = self.setting.model.problem.responses[j].name
        return (
            f"No design found meets its target by sampling{' as a system' if self.system else ''}, though "
            f"some do to first order. At the last one tried, {name!r} fails with a probability of "
            f"{last.pf[place, j]:.2e}. {REMEDY}"
        )


def _blank_examination(model: Model, front: Outcome, rows: Ints, planes: Planes) -> Examination:
    """What first order knows of the designs `rows`, which own the `planes`; no error, and no change."""
    anchors = model.space.unit(front.X[rows])
    working = front.targets.at(anchors)
    top = with_secants(model, front.X[rows], front.worst.of(rows).worst())
    shape = working.shape
    return Examination(
        rows=rows,
        index=planes.table(shape),
        slope=top.slope.reshape(shape),
        binding=(top.binding(model) & (top.beta > 0)).reshape(shape),
        pf=np.full(shape, np.nan),
        bias=np.full(shape, np.nan),
        beta_system=np.full(len(rows), np.nan),
        deficit=np.zeros(len(rows)),
        surplus=np.zeros(len(rows)),
        anchors=anchors,
        working=working,
    )


def _safe_designs(front: Outcome, found: Examination) -> Outcome:
    """The designs that were `found` to be safe. Those that were found unsafe count as dropped."""
    safe = found[found.deficit <= 1]
    safe = safe[np.argsort(safe.rows)]
    return replace(front.take(safe.rows), examination=safe, dropped=front.dropped + len(found) - len(safe))


def _improves(model: Model, new: Floats, old: Floats) -> bool:
    """Whether the objective vectors `new` dominate clearly more volume than the `old`, or those are none."""
    if not len(old):
        return True
    both = np.vstack([new, old])
    scale = np.abs(both[0]) if len(new) == 1 else pareto.extent(both, model.magnitude[model.objectives])
    after, before = (pareto.hypervolume(ratio(F - both.min(axis=0), scale)) for F in (new, old))
    return after > (1 + ROUNDS.least_gain) * before


def _missing_front_note(model: Model, competing: list[int]) -> str:
    names = " and ".join(repr(list(model.problem.objectives)[objective]) for objective in competing)
    return (
        f"Part of the front is missing: {names} can gain at the cost of another objective only by sharing "
        "out the system's target differently, and the search does not follow that. For a design there, "
        "optimise one objective and hold the others by constraints."
    )
