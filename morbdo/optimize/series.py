"""A front under ``system=True``, found as that of a `Series` of the constraints.

Along a front the cheapest sharing of a system's target can change abruptly, and rounds of working targets may
never settle there. An event's index is smooth in the design, so the cycle can follow it directly. That takes
a plane of every member at every design, which is 2 to 20 times as dear as rounds that do settle, so it comes
second. The result is restated constraint by constraint, for the rounds to examine as they do any other.
"""

from dataclasses import replace

import numpy as np

from morbdo.arrays import norms
from morbdo.optimize.allocation import ALLOCATION
from morbdo.optimize.capped import find_front_within_caps
from morbdo.optimize.outcome import Outcome
from morbdo.optimize.shifts import Targets, along_front, reference_count
from morbdo.optimize.state import Setting
from morbdo.reliability.certify import certify, share_mpps
from morbdo.reliability.held_events import HeldEvent
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.system import System
from morbdo.robust.risk import holding_events

_MINOR = 0.01  # a member with a smaller share of the system's risk does not bind, and shows the target itself


def front_of_series(setting: Setting, system: System, front: Outcome) -> Outcome:
    """Solve again from a `front`, with the system held as one event. Each member's working β is its index."""
    model, stated, slot = setting.model, front.targets.stated, system.constraints[0]
    event = HeldEvent(model, system.constraints)
    # The first member stands for the event, as target − index ≤ 0. The others need only hold at the means.
    holding = holding_events(model, {int(slot): event}, np.full(len(stated), system.target))
    without_members = Targets(np.where(system.members, 0.0, stated))
    found = find_front_within_caps(replace(setting, model=holding), without_members, None, front.X)
    if not len(X := found.X):
        return replace(found, targets=front.targets)

    anchors = [event.at(x) for x in X]
    working = np.tile(stated, (len(X), 1))
    for own, anchor in zip(working, anchors, strict=True):
        index, constraint = np.full(len(stated), np.inf), anchor.points.constraint
        np.minimum.at(index, constraint, anchor.index)
        shares = np.bincount(constraint, anchor.shares, len(stated))
        if anchor.function(anchor.index)[0] < system.target + ALLOCATION.front_surplus:
            major = shares > _MINOR * shares.sum()
            own[major] = index[major] - ALLOCATION.spare
    starts = Points.join(*(a.points.but(owner=np.full(len(a.index), row)) for row, a in enumerate(anchors)))
    starts = starts.but(beta=norms(starts.u))[starts.u.any(axis=1)]
    starts = starts.rescaled(working[starts.owner, starts.constraint])
    with setting.ledger.phase("certification", following=True):
        references = along_front(model, X, reference_count(len(X)))
        worst = share_mpps(model, X, certify(model, X, working, starts, references))
    # The event has no shifts for the members, so the record keeps those of the last round.
    targets = Targets(stated, model.space.unit(X), working)
    return replace(found, worst=worst, targets=targets, shifts=front.shifts)
