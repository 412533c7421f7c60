"""Constraint screening: of many constraints, only those that could bind get a row in SLSQP.

The task is solved with a working set of rows. The others are evaluated at its solution, and any that it
violates join the set for another round. The same goes for several shifts of one constraint.
"""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, norms, ratio
from morbdo.optimize.search.slsqp.corrector import correct
from morbdo.optimize.search.slsqp.lockstep import Ask
from morbdo.optimize.search.slsqp.solver import solve
from morbdo.optimize.search.slsqp.subproblem import Gradients, Subproblem, Values, defined
from morbdo.optimize.search.slsqp.tasks import Solution, Task
from morbdo.optimize.shifted import Measured, ShiftedProblem
from morbdo.reliability.mpp.points import Points

_ROWS = 3  # that a round adds, for each variable and five more; at most one for each variable can bind
_ROUNDS = 40  # two or three are usual
#: Of its magnitude: how nearly an equality must hold at a design that is not moved onto it.
EQUAL = 1e-9
_PARALLEL = 0.995  # the cosine between two gradients from which the nearer limit stands for both


def solve_task(shifted: ShiftedProblem, task: Task, points: Points, ask: Ask) -> Solution:
    """Solve with the constraints held at `points`, getting every evaluation through `ask`."""
    model = shifted.model
    points = points[~np.isin(points.constraint, task.ignored)] if task.ignored else points
    points = points.distinct() if task.following else points
    if not model.space.continuous.any():
        return _as_it_is(shifted, task.start, ask(Values(task.start, points, False)))
    if not task.following and (corrected := correct(model.space, task, points, ask)):
        return corrected
    count = _ROWS * (model.space.continuous.sum() + 5)
    repeated = len(np.unique(points.constraint)) < len(points)
    if len(points) <= count and (task.following or not repeated):
        return solve(Subproblem(shifted, task, points, ask))

    working = model.problem.equalities[points.constraint]
    x, measured = task.start, ask(Values(task.start, points, False))
    candidates = measured.limits > -task.reach * model.magnitude[points.constraint]
    candidates &= ~_twins(measured)
    for _ in range(_ROUNDS):
        working[_nearest(shifted, x, measured, candidates & ~working, count, ask)] = True
        task = replace(task, start=x) if defined(measured) else task
        solution = solve(Subproblem(shifted, task, points[working], ask))
        x, measured = solution.x, ask(Values(solution.x, points, False))
        candidates = (measured.limits > 0) & ~working
        if not (solution.feasible and candidates.any()):
            break
    others = _as_it_is(shifted, x, replace(measured, limits=np.where(working, 0.0, measured.limits)))
    return replace(solution, violation=max(solution.violation, others.violation))


def _twins(measured: Measured) -> Bools:
    """The rows that lie beside a higher one of their constraint, as the shifts of earlier cycles do."""
    points = measured.points.but(g=measured.limits)
    return (points.beta > 0) & (points.distance_to(points.distinct()) > 0)


def _as_it_is(shifted: ShiftedProblem, x: Floats, measured: Measured) -> Solution:
    points, model = measured.points, shifted.model
    slope = np.abs(points.slope) * measured.factors
    limits = measured.limits / np.where(slope > 0, slope, model.magnitude[points.constraint])
    limits = np.where(model.problem.equalities[points.constraint], np.abs(limits) - EQUAL, limits)
    return Solution(x, measured.F, float(limits.max(initial=0.0)) if defined(measured) else np.inf, True)


def _nearest(
    shifted: ShiftedProblem, x: Floats, measured: Measured, candidates: Bools, count: int, ask: Ask
) -> Ints:
    """Up to `count` of the candidates: the nearest to their limits, each facing another way than the rest.

    Their gradients are taken at the means, where one set of runs serves all the outputs of a function.
    """
    rows = np.flatnonzero(candidates)
    if len(rows) <= count:
        return rows
    points = measured.points[rows]
    means = ask(Values(x, points.but(beta=0 * points.beta, u=0 * points.u), False))
    space = shifted.model.space
    gradients = (
        ask(Gradients(x, means, np.arange(len(rows))))[len(means.F) :] * space.lengths[space.continuous]
    )
    limits = measured.limits[rows]
    slopes = norms(gradients) * measured.factors[rows]
    urgency = np.where(slopes > 0, ratio(limits, slopes), np.copysign(np.inf, limits))
    normals, left = directions(gradients), np.argsort(-urgency, kind="stable")
    chosen: list[int] = []
    while len(left) and len(chosen) < count:
        chosen.append(left[0])
        left = left[1:][normals[left[1:]] @ normals[left[0]] < _PARALLEL]
    return rows[chosen]
