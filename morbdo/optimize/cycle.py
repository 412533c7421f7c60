"""The cycle of SORA (Du and Chen, 2004) and of ASORA: optimise, screen, shift.

`run_cycles` is the one loop, and `termination` says when it ends. It serves the stages of a search and the
coarse front of a surrogate (both in solve.py), and repair. Each of those is a `CycleRule`, which says what
is optimised and what must become small.
"""

import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from morbdo.arrays import Bools, Floats, ratio
from morbdo.evaluation.model import Model
from morbdo.optimize.state import State
from morbdo.reliability.mpp.explore import failing_axes
from morbdo.reliability.mpp.groups import GroupSearch
from morbdo.reliability.mpp.inverse import SCREEN
from morbdo.reliability.mpp.points import OTHER_MPP, SAME_MPP, Points

logger = logging.getLogger("morbdo")


@dataclass(frozen=True)
class CycleSettings:
    """The thresholds of the cycle."""

    #: Cycles in one stage of a search, at most. A smooth problem settles in three or four.
    max_cycles: int = 30
    #: Cycles in a row without a feasible design that end a stage, since new shifts rarely make one feasible.
    infeasible_cycles: int = 3
    #: Cycles of a stage that fail to halve the movement, from which the MPPs count as oscillating.
    slow_cycles: int = 2
    #: Of β. They also do once an MPP moves by more than this, 60°, in one cycle: it is another local MPP.
    leap: float = 1.0
    #: Of a constraint's magnitude. It is at its limit if g > −at_limit, as an optimiser leaves it.
    at_limit: float = 1e-6
    #: Of β. The most that one unit of overshoot adds to a shift's radius: more would waste good designs.
    max_overshoot: float = 0.05


CYCLE = CycleSettings()


class CycleStatus(Enum):
    """Whether the cycles go on, and if not, why."""

    RUNNING = auto()
    SETTLED = auto()
    INFEASIBLE = auto()
    OUT_OF_GENERATIONS = auto()
    OUT_OF_CYCLES = auto()


def run_cycles(state: State, rule: "CycleRule") -> CycleStatus:
    """The loop of ASORA. The designs that it leaves in `state.search` are not certified yet."""
    while True:
        anchors = rule.optimise(state)  # 1. the deterministic problem, each constraint at its last MPP
        screened = screen(state, anchors)  # 2. one AMV step for each constraint; a search if it is active
        shift(state, screened, rule.accumulate, rule.overshoot)  # 3. s = μ − x(MPP), for the active ones
        status = termination(rule.progress(state, screened))
        if status is not CycleStatus.RUNNING:
            return status


@dataclass(frozen=True)
class CycleProgress:
    """Where the cycles stand after one of them."""

    residual: float  #: in β: what must become small, which is the shifts' movement or the designs' shortfall
    tolerance: float  #: in β
    cycles: int  #: made so far
    max_cycles: int
    infeasible_cycles: int = 0  #: the latest cycles in a row that found no feasible design
    out_of_generations: bool = False  #: whether an evolution has used all that it was given


def termination(progress: CycleProgress) -> CycleStatus:
    """When the cycles stop. Only SETTLED is convergence. A cap or Ctrl-C ends them by an exception."""
    if progress.residual <= progress.tolerance:
        return CycleStatus.SETTLED
    if progress.infeasible_cycles >= CYCLE.infeasible_cycles:
        return CycleStatus.INFEASIBLE
    if progress.out_of_generations:
        return CycleStatus.OUT_OF_GENERATIONS
    if progress.cycles >= progress.max_cycles:
        return CycleStatus.OUT_OF_CYCLES
    return CycleStatus.RUNNING


class CycleRule(ABC):
    """One use of the cycle: what it optimises, how it shifts, and by what its progress is measured."""

    accumulate = False  #: see `shift`
    overshoot = 0  #: see `shift`

    def optimise(self, state: State) -> Floats:
        """Solve the shifted problem, and return the anchors to assess. Shape (anchors, d)."""
        return state.optimise()

    @abstractmethod
    def progress(self, state: State, screened: "Screened") -> CycleProgress:
        """Take in the cycle that has just ended. It is called once for each."""


@dataclass(frozen=True)
class Screened:
    """The assessment of the constraints at some anchors, whose rows own all the points."""

    anchors: Floats
    held: Points  #: where each constraint was held in the optimisation, with g there
    mpps: Points  #: the new MPPs of the active constraints
    kept: Points  #: the inactive local MPPs of those same constraints, which stay as they are
    undefined: Points  #: points in the ball at which the model has no value
    statistics: float  #: in β: how far the objectives that are statistics, such as a `Quantile`, have moved

    def shortfall(self) -> Floats:
        """By how much each anchor misses its target: max(0, g / ‖∇g‖) over its MPPs. Shape (anchors,)."""
        top, shortfall = self.mpps.worst(), np.zeros(len(self.anchors))
        np.maximum.at(shortfall, top.owner, top.violation)
        return shortfall

    def leap(self) -> float:
        """The greatest distance of a new MPP from the nearest point held for it, as a fraction of β."""
        distance = self.mpps.distance_to(self.held[self.held.beta > 0])
        return float(distance[np.isfinite(distance)].max(initial=0.0))

    def movement(self, model: Model, tolerance: float) -> float:
        """How far the new shifts move the limits that matter to the optimiser, in β.

        It is the greatest of three things: the violation g / ‖∇g‖ at a new MPP, the margin gained by a
        constraint that was at its limit at the means, and the movement of the statistics. A violation that
        the optimiser already saw, to within `tolerance`, and could not mend is no movement.
        """
        after = self.mpps.worst()
        before = self.held[np.isin(self.held.pair_id, after.pair_id)].worst()
        seen = np.isinf(before.g) | (before.g >= after.g - tolerance * after.slope)
        # The mean of a skewed variable can lie outside a small ball, and then a shift loosens a constraint.
        loosened = after[(before.beta == 0) & _at_limit(model, before) & (after.g < 0)]
        moves = [*np.maximum(after.violation, 0)[~seen], *ratio(-loosened.g, loosened.slope)]
        return float(max([self.statistics, *moves]))


def screen(state: State, anchors: Floats) -> Screened:
    """Find which constraints are active at the anchors, and search for the MPPs of those.

    The method's `assess` decides what is active. Of a group of constraints that come from the same run it
    sees only the representatives, and each other member is judged at a representative's MPP.
    """
    model = state.model
    with state.spending("assessment"):
        betas, held = state.betas(anchors), state.shifted.points(anchors)
        if state.oscillating:
            held = Points.join(held, _mpps_of_other_anchors(state, held, betas))
        held = held[betas[held.owner, held.constraint] > 0].evaluated(model, anchors)
        starts = held.distinct()
        active, kept = [], []

        def search(wanted: Bools) -> Points:
            own = starts.among(wanted)
            at_target = own.but(beta=betas[own.owner, own.constraint])
            found, is_active = state.setting.method.assess(
                model, anchors, at_target, _at_limit(model, own), state.search.tolerance
            )
            active.append(found[is_active])
            kept.append(own[~is_active & np.isin(own.pair_id, own.pair_id[is_active]) & (own.beta > 0)])
            # An inactive row is reported at its start, because that is where its gradient has been paid for.
            return Points.join(found[is_active], own[~is_active])

        found, searched = GroupSearch(at_representatives=True)(
            model, anchors, betas, search, starts[starts.beta > 0]
        )
        undefined = failing_axes(model, anchors, found[found.g == np.inf].among(searched).worst())
        statistics = model.update_statistics(anchors, state.oscillating)
    # A member that has a shift follows its representative even if it is safe: its old point would cost runs.
    # In a large problem all do, or the optimiser would run into one after another of those without a shift.
    members = found.among(~searched)
    shifted = np.isin(members.pair_id, starts.pair_id[starts.beta > 0])
    moving = (members.violation >= -SCREEN) | shifted | model.large
    return Screened(
        anchors, held, Points.join(*active, members[moving]), Points.join(*kept), undefined, statistics
    )


def shift(state: State, screened: Screened, accumulate: bool, overshoot: int) -> None:
    """Move the active constraints to their new MPPs, and enter the cycle in the ledger.

    With `accumulate`, or once the MPPs oscillate, the old shifts stay beside the new. With `overshoot`, an
    MPP that is short by δ in β is placed at the radius β + overshoot · δ. That gives up optimality, in order
    to come to an end where the cycles only creep towards the limit.
    """
    mpps, held = screened.mpps, screened.held
    # A new anchor has borrowed its shifts from afar, so the distance to its MPP is no sign of oscillation.
    gained_anchors = len(screened.anchors) > len(state.shifts.anchors)
    retained = held.undefined
    if state.model.large:  # among so many constraints some always leap, and only those keep their old shifts
        retained |= held.binding(state.model) & (held.distance_to(mpps) > OTHER_MPP)
    elif state.search.exact and not gained_anchors and screened.leap() > CYCLE.leap:
        state.oscillating = True
    accumulate = accumulate or state.oscillating
    stretch = 1 + overshoot * np.clip(mpps.violation / mpps.beta, 0, CYCLE.max_overshoot)
    new = Points.join(screened.undefined, mpps.but(u=mpps.u * stretch[:, None]), screened.kept).distinct()
    state.shift(screened.anchors, new, held if accumulate else held[retained], accumulate)

    active = tuple(state.shifts.constraints[i] for i in np.unique(mpps.constraint))
    shortfall = float(screened.shortfall().max(initial=0.0))
    state.ledger.close(active, state.shifts, shortfall)
    number, anchors = len(state.ledger), len(screened.anchors)
    logger.info("cycle %d: %d anchors, active %s, shortfall %.3g", number, anchors, active, shortfall)


def _mpps_of_other_anchors(state: State, held: Points, betas: Floats) -> Points:
    """For each anchor, the distinct shifted points of any anchor that lie far from all that it holds."""
    shifts = state.shifts.points[::-1]  # the newest first
    shifts = shifts[~shifts.undefined]
    pooled = shifts.rescaled(np.ones(len(shifts))).but(owner=0 * shifts.owner).distinct()
    starts = pooled.of(np.zeros(len(betas), dtype=np.intp))
    starts = starts.rescaled(betas[starts.owner, starts.constraint])
    return starts[starts.distance_to(held) > SAME_MPP]


def _at_limit(model: Model, points: Points) -> Bools:
    return points.g > -CYCLE.at_limit * model.magnitude[points.constraint]
