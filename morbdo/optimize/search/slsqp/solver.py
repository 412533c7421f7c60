"""Solving one task: SLSQP, scaled anew as it moves; the optimality check; and the bundle method on kinks."""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats
from morbdo.optimize.search.slsqp.bundle import OPTIMAL, descend, possible_gain
from morbdo.optimize.search.slsqp.failures import bound_failure, defined_start
from morbdo.optimize.search.slsqp.scaled import Scaled
from morbdo.optimize.search.slsqp.sqp import run_slsqp
from morbdo.optimize.search.slsqp.subproblem import Subproblem
from morbdo.optimize.search.slsqp.tasks import Solution

_RUNS = 60  # of SLSQP in a row; each that ends early changes the scales tenfold or more
_DESCENTS = 4  # by the bundle method; each but the last ends where its scales no longer suit
_SETBACKS = 2  # runs that end short of an optimum, before the bundle method takes over
_SLACK = 10  # times a coarse accuracy: the gain that may be left, since SLSQP stops on its last gain
_FLATTENED = 30  # times: once the objective's slope has fallen so, the accuracy no longer means what it did


def solve(problem: Subproblem) -> Solution:
    """Solve the task from its start."""
    x = defined_start(problem)
    if x is None:
        return Solution(problem.task.start, problem.values(problem.start).F, np.inf, False)
    scaled = Scaled(problem, x)
    if problem.task.checking and _optimal(scaled, x):
        return _solution(scaled, x, True)
    for _ in range(_DESCENTS):
        scaled, x, optimal = _runs(scaled)
        # Points that follow the design have no lasting linearisation.
        if optimal or problem.task.following or not problem.task.persistent:
            return _solution(scaled, x, optimal)
        x, optimal = descend(scaled)
        if not scaled.outgrown(x):
            return replace(_solution(scaled, x, optimal), active=None)  # a kink has no one gradient
        scaled = Scaled(problem, x)
    return _solution(scaled, x, False)


def _runs(scaled: Scaled) -> tuple[Scaled, Floats, bool]:
    """Run SLSQP until it reaches an optimum or stalls: the last scales, the point, and which it was."""
    problem, setbacks = scaled.problem, 0
    for _ in range(_RUNS):
        x, success = run_slsqp(scaled)
        edge = bound_failure(problem, x) if setbacks < _SETBACKS else None
        if edge is not None:
            x, setbacks = edge, setbacks + 1
        elif (
            not (success or problem.cautious)
            and scaled.leapt()
            and (_overshot(scaled, x) or not scaled.outgrown(x))
        ):
            x = scaled.start if _overshot(scaled, x) else x
            problem.take_care()
        elif not (scaled.outgrown(x) or (success and _flattened(scaled, x))):
            if success and _optimal(scaled, x):
                return scaled, x, True
            setbacks += 1
            if setbacks >= _SETBACKS or not _progressed(scaled, x):
                break
        scaled = Scaled(problem, x)
    scaled = Scaled(problem, x)
    return scaled, x, _optimal(scaled, x) and (scaled.relaxed or not scaled.violation(problem.values(x)))


def _solution(scaled: Scaled, x: Floats, converged: bool) -> Solution:
    measured = scaled.problem.values(x)
    equalities = tuple(np.unique(measured.points.constraint[scaled.equal]).tolist())
    design, violation = scaled.problem.design(x), scaled.violation(measured)
    active = scaled.active(x) if converged else None
    return Solution(design, measured.F, violation, converged, scaled.lengths, equalities, active)


def _optimal(scaled: Scaled, x: Floats) -> bool:
    """Whether x meets the KKT conditions. SLSQP's last gradients, from a short step before, mostly tell."""
    problem, allowed = scaled.problem, max(OPTIMAL, _SLACK * scaled.accuracy)
    if scaled.relaxed and not scaled.violation(problem.values(x)):
        return True
    last = problem.latest
    near = last is not None and problem.distance(last.x, x) < OPTIMAL**0.5
    if last is not None and near and possible_gain(scaled, x, last) <= allowed:
        return True
    return possible_gain(scaled, x, problem.gradients(x)) <= allowed


def _flattened(scaled: Scaled, x: Floats) -> bool:
    task = scaled.task
    if task.scale is not None or task.weights is None:
        return False
    slopes = scaled.objective_slopes(scaled.problem.gradients(x))
    return bool((slopes < scaled.scale / _FLATTENED)[task.weights > 0].any())


def _progressed(scaled: Scaled, x: Floats) -> bool:
    """Whether the run moved, and at least halved any violation."""
    left, had = (scaled.violation(scaled.problem.values(at)) for at in (x, scaled.start))
    return not (np.array_equal(x, scaled.start) or left > had / 2 > 0)


def _overshot(scaled: Scaled, x: Floats) -> bool:
    """Whether the run ended beyond a limit that its start met."""
    before, after = (scaled.problem.values(at).limits > 0 for at in (scaled.start, x))
    return bool((after & ~before & ~scaled.equal).any())
