"""Calibration: moving each constraint's working β until its sampled failure probability meets the target."""

from dataclasses import replace

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints, norms
from morbdo.optimize.cycle import Outcome, Setting, along_front, find_front
from morbdo.optimize.targets import Targets
from morbdo.reliability.mpp.forward import HORIZON, roots
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.sampling import Effort, Estimate, importance

_ROUNDS = 8
_NEAR = 1.5  # a constraint with more room than this, in β, is not sampled
_FINE, _COARSE = Effort(cov=0.012, budget=200_000), Effort(cov=0.03, budget=50_000)
_CLOSE = 0.04  # of the target probability: at the anchors, where it is known to 1.2 %
_ALLOWED = 0.08  # of the target probability: at every design


def calibrate(setting: Setting, outcome: Outcome, seed: int) -> Outcome:
    """Solve again, with corrected targets, until sampling agrees; leave out designs for which it never does.

    The correction is the first-order index less the sampled one. It changes slowly along a front, so it is
    measured finely at anchors. Once those agree every design is checked, and one that is off becomes an
    anchor. Every round uses the same random numbers, which lets the iteration settle.
    """
    model, stated = setting.model, outcome.targets.stated
    for remaining in reversed(range(_ROUNDS)):
        if not len(outcome.X):
            return outcome
        setting.tell("calibrating by sampling")
        with setting.ledger.phase("sampling", following=True):
            anchors = along_front(model, outcome.X, setting.method.anchor_count(model))
            working, error = _measure(setting, outcome, anchors, _FINE, seed)
            settled = np.abs(error).max() <= (_CLOSE if remaining > _ROUNDS // 2 else _ALLOWED)
            if settled or remaining < _ROUNDS - 2:
                others = np.setdiff1d(np.arange(len(outcome.X)), anchors)
                rough = _measure(setting, outcome, others, _COARSE, seed)[1]
                doubtful = others[((rough > _ALLOWED - 2 * _COARSE.cov) | (rough < -_ALLOWED)).any(axis=1)]
                more, their_error = _measure(setting, outcome, doubtful, _FINE, seed)
                anchors, working = np.concatenate([anchors, doubtful]), np.vstack([working, more])
                error = np.vstack([error, their_error])
                if settled and np.abs(error).max() <= _ALLOWED:
                    return outcome
        if not remaining:
            break
        targets = _retarget(outcome.targets, model.space.unit(outcome.X[anchors]), working, stated)
        outcome = find_front(setting, targets, outcome)

    above = anchors[(error > _ALLOWED).any(axis=1)]
    kept = np.setdiff1d(np.arange(len(outcome.X)), above)
    return replace(
        outcome,
        X=outcome.X[kept],
        F=outcome.F[kept],
        worst=outcome.worst.of(kept),
        converged=False,
        dropped=outcome.dropped + len(above),
    )


def _retarget(old: Targets, anchors: Floats, working: Floats, stated: Floats) -> Targets:
    """New anchors, and those old ones that are not beside a new one."""
    if old.anchors is None or old.working is None or len(anchors) == 1:
        return Targets(stated, anchors, working)
    apart = np.array([norms(anchors - anchor).min() > 0.01 for anchor in old.anchors])
    return Targets(stated, np.vstack([anchors, old.anchors[apart]]), np.vstack([working, old.working[apart]]))


def _measure(
    setting: Setting, outcome: Outcome, rows: Ints, effort: Effort, seed: int
) -> tuple[Floats, Floats]:
    """For some designs and each constraint: the working β that would meet the target, and by what fraction
    the sampled probability is off it. To be below the target is no error unless the constraint binds."""
    model, stated, X = setting.model, outcome.targets.stated, outcome.X[rows]
    working = outcome.targets.at(model.space.unit(X))
    error = np.zeros(working.shape)
    points = outcome.worst.of(rows)
    top = points.worst()
    near = top[(top.beta > 0) & (top.beta - top.excess < stated[top.constraint] + _NEAR)]
    points = points[np.isin(points.group, near.group)]
    mpps, distance = roots(model, X, points, np.maximum(HORIZON, points.beta + 2), Ascent())
    for row, constraint, group, excess in zip(
        near.owner, near.constraint, near.group, near.excess, strict=True
    ):
        own = (mpps.group == group) & np.isfinite(distance)
        if not own.any():
            continue
        index, goal = distance[own].min(), special.ndtr(-stated[constraint])

        def undecided(estimate: Estimate, goal: float = goal) -> bool:
            return estimate.high > 0.7 * goal and estimate.high - estimate.low > 4 * effort.cov * estimate.pf

        # A constraint that is well inside its target needs its correction only roughly.
        quick = Effort(0.05, effort.budget)
        pf = importance(model, X[row], np.array([constraint]), mpps.u[own], index, quick, seed, undecided).pf
        if pf > 0:
            correction = index + special.ndtri(min(pf, 0.999))
            working[row, constraint] = np.clip(stated[constraint] + correction, 0.01, stated[constraint] + 3)
        error[row, constraint] = pf / goal - 1 if pf > goal or excess > -0.01 else 0.0
    return working, error
