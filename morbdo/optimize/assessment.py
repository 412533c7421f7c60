"""The reliability half of a cycle: screening the constraints at the anchors, and shifting the active ones."""

import logging
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, ratio
from morbdo.evaluation.model import Model
from morbdo.optimize.state import State
from morbdo.reliability.mpp.explore import failing_axes
from morbdo.reliability.mpp.groups import GroupSearch
from morbdo.reliability.mpp.inverse import SCREEN
from morbdo.reliability.mpp.points import OTHER_MPP, Points

logger = logging.getLogger("morbdo")

_SHARING = GroupSearch(at_representatives=True)
_AT_LIMIT = 1e-6  # of a constraint's magnitude: how near zero the optimiser leaves one that holds it back
_LEAP = 1.0  # of β, or 60°: an MPP that moves so far in one cycle has changed its branch
_MOST_OVERSHOOT = 0.05  # of β, for each cycle of repair that overshoots: more would waste good designs


@dataclass(frozen=True)
class Screened:
    """The constraints at some anchors."""

    anchors: Floats
    held: Points  #: where the optimiser took each constraint
    mpps: Points  #: of the active constraints
    kept: Points  #: their inactive branches, which stay as they are
    undefined: Points  #: where the model has no value
    statistics: float  #: how far the objectives that are statistics, such as a `Quantile`, have moved, in β

    def shortfall(self) -> Floats:
        """By how much each anchor misses its target, in β."""
        top, shortfall = self.mpps.worst(), np.zeros(len(self.anchors))
        np.maximum.at(shortfall, top.owner, top.violation)
        return shortfall

    def leap(self) -> float:
        """How far any MPP lies from the points held for its constraint, as a share of β."""
        distance = self.mpps.distance_to(self.held[self.held.beta > 0])
        return float(distance[np.isfinite(distance)].max(initial=0.0))

    def movement(self, model: Model, tolerance: float) -> float:
        """How far the new shifts move any binding limit, in β."""
        after = self.mpps.worst()
        before = self.held[np.isin(self.held.pair_id, after.pair_id)].worst()
        # A violation that the optimiser already knew of, and could not mend, is no movement.
        known = np.isinf(before.g) | (before.g >= after.g - tolerance * after.slope)
        # A mean can lie beyond a small β, and then a shift loosens its constraint.
        loosened = after[(before.beta == 0) & _at_limit(model, before) & (after.g < 0)]
        moves = [*np.maximum(after.violation, 0)[~known], *ratio(-loosened.g, loosened.slope)]
        return float(max([self.statistics, *moves]))


def screen(state: State, anchors: Floats) -> Screened:
    """Find which constraints are active at the anchors, and search for the MPPs of those."""
    model = state.model
    with state.spending("assessment"):
        betas, held = state.betas(anchors), state.shifted.points(anchors)
        if state.oscillating:
            held = Points.join(held, _other_branches(state, held, betas))
        held = held[betas[held.owner, held.constraint] > 0].evaluated(model, anchors)
        starts = held.distinct()
        active, inactive = [], []

        def search(wanted: Bools) -> Points:
            own = starts.among(wanted)
            at_target = own.but(beta=betas[own.owner, own.constraint])
            found, rows = state.setting.method.assess(
                model, anchors, at_target, _at_limit(model, own), state.search.tolerance
            )
            active.append(found[rows])
            inactive.append(own[~rows & np.isin(own.pair_id, own.pair_id[rows]) & (own.beta > 0)])
            # The gradients that have been paid for are where the others began.
            return Points.join(found[rows], own[~rows])

        found, searched = _SHARING(model, anchors, betas, search, starts[starts.beta > 0])
        undefined = failing_axes(model, anchors, found[found.g == np.inf].among(searched).worst())
        statistics = model.update_statistics(anchors, state.oscillating)
    # A member of a family moves with its leader once it has a shift, or its old point would cost runs.
    members = found.among(~searched)
    moving = (members.violation >= -SCREEN) | np.isin(members.pair_id, starts.pair_id[starts.beta > 0])
    return Screened(
        anchors, held, Points.join(*active, members[moving]), Points.join(*inactive), undefined, statistics
    )


def _other_branches(state: State, held: Points, betas: Floats) -> Points:
    """For each anchor, the shifts of other anchors that lie on branches which it lacks."""
    shifts = state.shifts.points[::-1]
    shifts = shifts[~shifts.undefined]
    branches = shifts.rescaled(np.ones(len(shifts))).but(owner=0 * shifts.owner).distinct(OTHER_MPP)
    branches = branches.of(np.zeros(len(betas), dtype=np.intp))
    branches = branches.rescaled(betas[branches.owner, branches.constraint])
    return branches[branches.distance_to(held) > OTHER_MPP]


def shift(state: State, screened: Screened, accumulate: bool = False, overshoot: int = 0) -> None:
    """Move the active constraints to their new MPPs, and close the cycle.

    To `accumulate`, their old points stay too. To `overshoot`, a point is placed beyond its sphere by that
    many times its shortfall, which gives up optimality for an end where the limit state defeats the cycles.
    """
    mpps, held = screened.mpps, screened.held
    # An anchor that a front has only just gained borrowed its shifts from afar: its MPP has not leapt.
    gained = len(screened.anchors) > len(state.shifts.anchors)
    state.oscillating |= state.search.exact and not gained and screened.leap() > _LEAP
    accumulate |= state.oscillating
    beyond = 1 + overshoot * np.clip(mpps.violation / mpps.beta, 0, _MOST_OVERSHOOT)
    new = Points.join(screened.undefined, mpps.but(u=mpps.u * beyond[:, None]), screened.kept).distinct()
    state.shift(screened.anchors, new, held if accumulate else held[held.undefined], accumulate)

    active = tuple(state.shifts.constraints[i] for i in np.unique(mpps.constraint))
    shortfall = float(screened.shortfall().max(initial=0.0))
    state.ledger.close(active, state.shifts, shortfall)
    number, anchors = len(state.ledger), len(screened.anchors)
    logger.info("cycle %d: %d anchors, active %s, shortfall %.3g", number, anchors, active, shortfall)


def _at_limit(model: Model, points: Points) -> Bools:
    return points.g > -_AT_LIMIT * model.magnitude[points.constraint]
