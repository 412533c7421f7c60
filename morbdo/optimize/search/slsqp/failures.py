"""Working round the points at which the model has no value."""

import numpy as np

from morbdo.arrays import Floats
from morbdo.optimize.search.slsqp.subproblem import Subproblem, defined

_NUDGE = 1e-5  # of the variables' scales: enough to leave an isolated crash
_BESIDE = 1e-4  # of those scales: how closely the edge of a region of failure is located
_RECENT = 12  # points; two failures among these are a region, not an accident


def nudged(problem: Subproblem, x: Floats, size: float, turn: int = 0) -> Floats:
    """x moved by about `size` of each variable's scale, in no special direction, within the bounds."""
    move = size * problem.lengths * np.cos((1 + turn) * (1 + np.arange(len(x))))
    lower, upper = problem.bounds.T
    return np.clip(np.where((x + move < lower) | (x + move > upper), x - move, x + move), lower, upper)


def defined_start(problem: Subproblem) -> Floats | None:
    """The start or a point beside it, where everything has a value."""
    trials = problem.start, nudged(problem, problem.start, _NUDGE)
    return next((x for x in trials if defined(problem.values(x))), None)


def bound_failure(problem: Subproblem, x: Floats) -> Floats | None:
    """If SLSQP has run into a region where the model fails, bound the variables that lead there, so that
    the others can move. Returns the point at the edge, or None if there is no such region."""
    failed = [at for at, measured in list(problem.seen.values())[-_RECENT:] if not defined(measured)]
    if len(failed) < 2:
        return None
    outside = min(failed, key=lambda at: problem.distance(at, x))
    while problem.distance(outside, x) > _BESIDE / 10:
        middle = (x + outside) / 2
        x, outside = (middle, outside) if defined(problem.values(middle)) else (x, middle)
    before = problem.bounds.copy()
    for (variable, side), bound in np.ndenumerate(before):
        step = (2 * side - 1) * _BESIDE * problem.lengths * (np.arange(len(x)) == variable)
        beyond = (np.clip(x + times * step, *before.T) for times in (1, 2, 3))
        if x[variable] != bound and not any(defined(problem.values(at)) for at in beyond):
            problem.bounds[variable, side] = x[variable]
    return None if np.array_equal(problem.bounds, before) else x
