"""Repair: what is done with the designs that miss their target in certification.

In each round the designs that missed become anchors, go through the cycle again, and are certified anew.
`termination` says when that ends. Designs that still miss then give up their objectives, and are only moved
until they are safe (feasibility restoration). Those that even this cannot mend are left out and counted as
dropped; where no design variable is continuous, that is at once. Safe designs that end up dominated are left
out too, and are not counted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from morbdo.arrays import Floats
from morbdo.evaluation.model import Model
from morbdo.optimize.cycle import CycleProgress, CycleRule, CycleStatus, Screened, run_cycles
from morbdo.optimize.methods import SORA
from morbdo.optimize.outcome import JudgedFront
from morbdo.optimize.shifted import ShiftedProblem
from morbdo.optimize.shifts import Shifts, Targets
from morbdo.optimize.state import State
from morbdo.reliability.certify import SHORTFALL, certify, share_mpps
from morbdo.reliability.mpp.points import SAME_POINT, Points
from morbdo.search import pareto
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import Task
from morbdo.search.run import Run
from morbdo.text import counted


@dataclass(frozen=True)
class RepairSettings:
    """The thresholds of repair."""

    #: Rounds of optimisation and certification, at most. Nearly every front needs no more than two.
    max_rounds: int = 7
    #: A round has stalled if it halves neither the number of designs that miss nor the worst violation.
    #: After so many in all, a front gives up. A single design is cheap, and gets all of its rounds.
    max_stalls: int = 2
    #: Cycles in one round, at most.
    max_cycles: int = 10
    #: Cycles of a round whose shifts go exactly to the MPP. In cycle k after them, `shift` overshoots by k.
    plain_cycles: int = 4
    #: In β. A round's cycles aim at a shortfall ≤ this, which is half of what certification allows.
    tolerance: float = SHORTFALL / 2
    #: Of β. Restoration holds a design to its worst points at the radius (1 + margin) β, for each in turn.
    margins: tuple[float, ...] = (0.0, 0.002, 0.005, 0.01, 0.03, 0.1, 0.2, 0.3)


REPAIR = RepairSettings()


class RepairStatus(Enum):
    """Whether the rounds of repair go on, and if not, why."""

    RUNNING = auto()
    ALL_PASS = auto()
    STALLED = auto()
    OUT_OF_ROUNDS = auto()


@dataclass
class RepairState:
    """Where repair stands."""

    front: JudgedFront  #: as last certified
    rounds: int = 0  #: made so far
    stalls: int = 0
    moves: int = 0  #: how often a design that missed was moved
    dropped: int = 0
    reason: str = ""  #: why the designs that were moved may not be optimal; empty if they are


def termination(state: RepairState) -> RepairStatus:
    """When the rounds of repair stop. After any end but ALL_PASS, `restore_feasibility` takes over."""
    if not len(state.front.missed):
        return RepairStatus.ALL_PASS
    if state.stalls >= REPAIR.max_stalls and len(state.front.X) > 1:
        return RepairStatus.STALLED
    if state.rounds >= REPAIR.max_rounds:
        return RepairStatus.OUT_OF_ROUNDS
    return RepairStatus.RUNNING


def repair(state: State, front: JudgedFront) -> RepairState:
    """Repair the `front`. Every design in the front of the result passes certification."""
    progress = RepairState(front)
    while (status := termination(progress)) is RepairStatus.RUNNING:
        _repair_once(state, progress)
    if status is not RepairStatus.ALL_PASS:
        _give_up_optimality(state, progress)
    return progress


def _repair_once(state: State, progress: RepairState) -> None:
    """One round: shift to the worst points of the designs that missed, optimise those again, and certify."""
    before = progress.front
    state.visited.append(before.X[before.missed[0]])
    anchor_misses(state, before)
    cycles = _RepairCycles(before.X[before.missed], min(state.search.tolerance, REPAIR.tolerance))
    if run_cycles(state, cycles) is not CycleStatus.SETTLED or cycles.overshot:
        progress.reason = f"{_kept_missing(state, before)} cycle after cycle, and were given a margin."
    progress.front = after = state.certify()
    progress.rounds += 1
    progress.moves += len(before.missed)
    many_left = len(after.missed) > len(before.missed) / 2
    if many_left and after.failing.violation.max() > before.failing.violation.max() / 2:
        progress.stalls += 1


def anchor_misses(state: State, front: JudgedFront) -> None:
    """Shift each constraint that a design missed to the worst points that certification found for it."""
    X, worst, missed_pairs = front.X, front.worst, front.failing.pair_id
    with state.spending("certification", following=True):
        held = state.shifted.points(X)
        held = held[np.isin(held.pair_id, missed_pairs)].evaluated(state.model, X)
    state.shift(X, worst[np.isin(worst.pair_id, missed_pairs) & (worst.beta > 0)], held, accumulate=True)


class _RepairCycles(CycleRule):
    """Cycles for the designs that `missed` alone, each its own anchor, until none is short by `tolerance`."""

    accumulate = True

    def __init__(self, missed: Floats, tolerance: float) -> None:
        self._missed, self._tolerance, self._cycles = missed, tolerance, 0
        self.overshot = False  #: whether any design was optimised against a shift that overshoots

    def optimise(self, state: State) -> Floats:
        self._cycles += 1
        self.overshot = self.overshoot > 0  # that of the cycle before, whose shifts are in force
        self.overshoot = max(0, self._cycles - REPAIR.plain_cycles)
        state.setting.tell(f"repairing {counted(len(self._missed), 'design')}")
        with state.spending("optimisation"):
            return state.search.repair(state.shifted, self._missed)

    def progress(self, state: State, screened: Screened) -> CycleProgress:
        shortfall = screened.shortfall()
        self._missed = screened.anchors[shortfall > self._tolerance]
        return CycleProgress(
            np.nanmax(shortfall, initial=0.0), self._tolerance, self._cycles, REPAIR.max_cycles
        )


def _give_up_optimality(state: State, progress: RepairState) -> None:
    """Restore the feasibility of the designs that still miss, and record that they may not be optimal."""
    front = progress.front
    state.visited.append(front.X[front.missed[0]])
    state.setting.tell(f"moving {counted(len(front.missed), 'design')} away from failure")
    with state.spending("certification", following=True):
        progress.front, progress.dropped = restore_feasibility(
            state.model, state.targets, front, state.confirmed
        )
        state.certified = [progress.front]
    progress.moves += len(front.missed) - progress.dropped
    progress.reason = (
        f"{_kept_missing(state, front)} however often they were optimised again, and were moved straight "
        "away from failure. That happens where the worst point lies on a kink or a step."
    )


def _kept_missing(state: State, front: JudgedFront) -> str:
    constraint = state.shifts.constraints[np.bincount(front.failing.constraint).argmax()]
    return f"Some designs kept missing the target of {constraint!r}"


def restore_feasibility(
    model: Model, targets: Targets, front: JudgedFront, confirmed: Callable[[JudgedFront], JudgedFront]
) -> tuple[JudgedFront, int]:
    """Move the designs that miss until they pass, without regard to their objectives.

    On a discontinuity or a kink a shifted point is a poor guide: an optimiser finds a way round it each
    time, and the screen's local search does not see that. So this is not `run_cycles`, with which
    test_a_front_across_a_step_is_reliable fails. Each design is held to the worst points found for it so
    far, with a growing margin, and is explored after every move. What passes must then be `confirmed`.

    Returns the non-dominated designs that pass, and the number of those that still miss.
    """
    held = front.worst[:0]
    for margin in REPAIR.margins if model.space.continuous.any() else ():
        missed, worst = front.missed, front.worst
        if not len(missed):
            break
        new = worst[np.isin(worst.owner, missed) & (worst.beta > 0)]
        older = held.but(g=np.full(len(held), -np.inf))  # the first to go where there are too many
        held = Points.join(new.but(u=new.u * (1 + margin)), older).distinct(within=SAME_POINT)
        shifts = Shifts.of(model.problem, front.X[missed], held.of(missed))
        moved = FeasibilitySearch(front.X[missed]).advance(
            ShiftedProblem.in_run(model, shifts, SORA(), targets)
        )

        for risk in model.risks.values():
            risk.update(moved)
        betas, starts = targets.at(model.space.unit(moved)), new.of(missed)
        starts = starts.rescaled(betas[starts.owner, starts.constraint])
        found = share_mpps(model, moved, certify(model, moved, betas, starts, np.arange(len(missed))))
        X = front.X.copy()
        X[missed] = moved
        worst = Points.join(worst[~np.isin(worst.owner, missed)], found.placed(missed))
        front = confirmed(JudgedFront.judged(model, X, worst))
    safe = front
    while len(safe.missed):
        safe = confirmed(safe.passed())
    return safe.take(pareto.nondominated(safe.F)), len(front.X) - len(safe.X)


class FeasibilitySearch(Run):
    """A search without objectives, which moves its designs no farther than the constraints require."""

    tolerance = REPAIR.tolerance
    exact = False

    def __init__(self, X: Floats) -> None:
        self._X = X

    @property
    def feasible(self) -> bool:
        return True  # certification is the judge

    def advance(self, shifted: ShiftedProblem) -> Floats:
        if shifted.model.space.continuous.any():
            self._X = np.array([solution.x for solution in minimise(shifted, [Task(x) for x in self._X])])
        return self._X

    def complete(self, shifted: ShiftedProblem) -> Floats:
        return self._X

    def repair(self, shifted: ShiftedProblem, missed: Floats) -> Floats:
        return self.advance(shifted)
