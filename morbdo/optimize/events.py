"""Solving with events: systems that are constraints, and objectives that are risks.

The cycle sees a system as a deterministic constraint on its index, and certification as one that is taken at
the means. What they find is turned back here into a worst point and a target, as any other constraint has.
Calibration corrects each event's index by the difference that sampling finds, and solves again.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats, directions
from morbdo.errors import BudgetError
from morbdo.evaluation.model import Model
from morbdo.optimize.calibration import CALIBRATION, FINE
from morbdo.optimize.capped import stop_cause
from morbdo.optimize.outcome import Outcome
from morbdo.optimize.shifts import Targets, along_front
from morbdo.optimize.state import Setting
from morbdo.reliability.mpp.points import Points
from morbdo.robust.risk import holding_systems, system_events

#: Finds the front for some targets, from a neighbouring one if that is given.
Solve = Callable[[Setting, Targets, Outcome | None], Outcome]

_ROUNDS = 5  # of calibration, at most; two or three are usual
_SAMPLED = 6  # designs of a front, between which the correction is interpolated
_LEAN = 1e-3  # of the likeliest plane's normal, added so that normals which cancel still leave a direction


def with_events(solve: Solve, setting: Setting, targets: Targets, seed: int | None = None) -> Outcome:
    """`solve`, with the systems held to their targets. With a `seed`, the events are calibrated."""
    model = holding_systems(setting.model, targets.stated)
    if not model.risks:
        return solve(setting, targets, None)
    inner = replace(targets, stated=without_systems(model, targets.stated))
    if inner.working is not None:
        inner = replace(inner, working=without_systems(model, inner.working))
    setting = replace(setting, model=model)
    outcome = solve(setting, inner, None)
    if seed is not None:
        outcome = _calibrated(solve, setting, inner, outcome, seed)
    worst = at_equivalent_planes(model, outcome.X, outcome.worst, targets.stated)
    return replace(outcome, worst=worst, targets=replace(outcome.targets, stated=targets.stated))


def without_systems(model: Model, targets: Floats) -> Floats:
    """The targets, with zero for each system that the model holds: it has no worst point to search for."""
    return np.where(model.is_risk(model.constraints), 0.0, targets)


def at_equivalent_planes(model: Model, X: Floats, worst: Points, targets: Floats) -> Points:
    """`worst`, with each system's row on its sphere: g is the target less the index, in units of β."""
    worst = worst[np.arange(len(worst))]
    for j, event in system_events(model).items():
        for row in np.flatnonzero((worst.constraint == j) & (targets[j] > 0)):
            anchor = event.at(X[worst.owner[row]])
            normal = directions(anchor.shares @ anchor.normals + _LEAN * anchor.normals[anchor.cut[0]])
            worst.u[row], worst.beta[row], worst.slope[row] = targets[j] * normal, targets[j], 1.0
    return worst


def _calibrated(solve: Solve, setting: Setting, targets: Targets, outcome: Outcome, seed: int) -> Outcome:
    """Sample and solve in turn, until no probability changes by more than half of the tolerance."""
    model = setting.model
    events = list(dict.fromkeys(event for risk in model.risks.values() for event in risk.events))
    for number in range(1, _ROUNDS + 1):
        if not len(outcome.X):
            return outcome
        X = outcome.X[along_front(model, outcome.X, _SAMPLED)]
        setting.tell("calibrating by sampling")
        try:
            with setting.ledger.phase("sampling", following=True):
                # A change of δ in β changes the probability by a factor of about exp(β δ).
                change = max(np.abs(e.calibrate(X, FINE, seed) * e.index(X)[0]).max() for e in events)
                if change <= CALIBRATION.tolerance / 2 or number == _ROUNDS:
                    break
        except (BudgetError, KeyboardInterrupt) as error:
            return replace(outcome.take(np.empty(0, dtype=np.intp)), stopped=stop_cause(model, error))
        outcome = solve(setting, targets, outcome)
    worst = outcome.worst
    held = np.flatnonzero(model.is_risk(worst.constraint))
    worst = worst.replaced(held, worst[held].evaluated(model, outcome.X))
    unsafe = worst[held].owner[worst[held].g * model.offsets[worst[held].constraint] > CALIBRATION.tolerance]
    safe = np.setdiff1d(np.arange(len(outcome.X)), unsafe)
    settled, note = bool(change <= CALIBRATION.tolerance), "The corrections by sampling did not settle."
    return replace(
        replace(outcome, worst=worst, F=model.F(outcome.X)).take(safe),
        dropped=outcome.dropped + len(outcome.X) - len(safe),
        converged=outcome.converged and settled,
        notes=outcome.notes if settled else (*outcome.notes, note),
    )
