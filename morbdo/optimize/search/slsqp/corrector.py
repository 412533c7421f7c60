"""The corrector of a predictor–corrector method, for designs between two close optima.

Interpolation predicts such a design to second order, and so its objectives to fourth order, once it lies on
its active constraints. Broyden's method puts it there with the neighbours' gradients, and takes none itself.
"""

import numpy as np

from morbdo.arrays import norms
from morbdo.model.space import Space
from morbdo.optimize.search.slsqp.lockstep import Ask
from morbdo.optimize.search.slsqp.subproblem import Values, defined
from morbdo.optimize.search.slsqp.tasks import Solution, Task
from morbdo.reliability.mpp.points import Points

_STEPS = 5  # a good prediction needs one or two
_DEPENDENT = 1e-6  # a singular value below this share of the greatest marks a repeated constraint
_OFF_CHORD = 2e-3  # of the objectives' ranges: a design farther from where it was expected is no good one


def correct(space: Space, task: Task, points: Points, ask: Ask) -> Solution | None:
    """The task's start, moved onto its active set. None where the prediction proves poor."""
    active, free = task.active, space.continuous
    if active is None or not np.isin(active.constraints, points.constraint).all():
        return None
    x = task.start.copy()
    lengths = (space.lengths * (x > space.lower) * (x < space.upper))[free]
    jacobian, move = active.gradients * lengths, np.zeros(len(lengths))
    for _ in range(_STEPS):
        measured = ask(Values(x.copy(), points, False))
        if not defined(measured):
            return None
        limits, points = measured.limits, measured.points
        own = points.constraint == active.constraints[:, None]
        residual = np.where(own, limits, -np.inf).max(axis=1, initial=-np.inf) + active.margins
        if (np.abs(residual) <= active.tolerances).all():
            break
        if move.any():
            jacobian = jacobian + np.outer(residual, move / (move @ move))
        sizes = np.maximum(norms(jacobian), np.finfo(float).tiny)
        move = np.linalg.lstsq(jacobian / sizes[:, None], -residual / sizes, rcond=_DEPENDENT)[0]
        x[free] = np.clip(x[free] + move * lengths, space.lower[free], space.upper[free])
    else:
        return None
    off_chord = norms((measured.F - task.reference) / task.scale)
    if off_chord > _OFF_CHORD or (limits[~own.any(axis=0)] > 0).any():
        return None
    return Solution(x, measured.F, 0.0, True, active=active)
