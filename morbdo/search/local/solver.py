"""Local optimisation of the shifted problem: many tasks side by side, their evaluations in batches."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, norms, ratio
from morbdo.problem.space import Space
from morbdo.reliability.mpp.points import Points
from morbdo.search.local.bundle import OPTIMAL, descend, possible_gain
from morbdo.search.local.lockstep import Ask, lockstep
from morbdo.search.local.slsqp import Scaled, run_slsqp
from morbdo.search.local.subproblem import (
    Gradients,
    Subproblem,
    Values,
    bound_failure,
    defined,
    defined_start,
)
from morbdo.search.local.tasks import Solution, Task
from morbdo.search.problem import DeterministicProblem, Measured

# Solving one task: SLSQP, scaled anew as it moves; the optimality check; and the bundle method on kinks.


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


# The corrector of a predictor–corrector method, for designs between two close optima.
#
# Interpolation predicts such a design to second order, and so its objectives to fourth order, once it lies
# on its active constraints. Broyden's method puts it there with the neighbours' gradients, and takes none
# itself.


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


# Constraint screening: of many constraints, only those that could bind get a row in SLSQP.
#
# The task is solved with a working set of rows. The others are evaluated at its solution, and any that it
# violates join the set for another round. The same goes for several shifts of one constraint.


_ROWS = 3  # that a round adds, for each variable and five more; at most one for each variable can bind
_ROUNDS = 40  # two or three are usual
#: Of its magnitude: how nearly an equality must hold at a design that is not moved onto it.
EQUAL = 1e-9
_PARALLEL = 0.995  # the cosine between two gradients from which the nearer limit stands for both


def solve_task(shifted: DeterministicProblem, task: Task, points: Points, ask: Ask) -> Solution:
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


def _as_it_is(shifted: DeterministicProblem, x: Floats, measured: Measured) -> Solution:
    points, model = measured.points, shifted.model
    slope = np.abs(points.slope) * measured.factors
    limits = measured.limits / np.where(slope > 0, slope, model.magnitude[points.constraint])
    limits = np.where(model.problem.equalities[points.constraint], np.abs(limits) - EQUAL, limits)
    return Solution(x, measured.F, float(limits.max(initial=0.0)) if defined(measured) else np.inf, True)


def _nearest(
    shifted: DeterministicProblem, x: Floats, measured: Measured, candidates: Bools, count: int, ask: Ask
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


# Local optimisation of the shifted problem: many tasks side by side, their evaluations in batches.


def minimise(shifted: DeterministicProblem, tasks: Sequence[Task]) -> list[Solution]:
    """Solve the tasks side by side. Each holds the shifts that its start has."""
    if not tasks:
        return []
    held = _split(
        shifted.points(np.array([t.start if t.near is None else t.near for t in tasks])), len(tasks)
    )
    solvers = [partial(solve_task, shifted, task, points) for task, points in zip(tasks, held, strict=True)]
    return lockstep(solvers, partial(_answer, shifted))


def _slices(owner: Ints, count: int) -> list[slice]:
    bounds = np.searchsorted(owner, np.arange(count + 1)).tolist()
    return [slice(bounds[i], bounds[i + 1]) for i in range(count)]


def _split(points: Points, count: int) -> list[Points]:
    return [points[rows] for rows in _slices(points.owner, count)]


def _joined(parts: list[Points]) -> Points:
    return Points.join(*parts).but(owner=np.repeat(np.arange(len(parts)), [len(part) for part in parts]))


def _answer(shifted: DeterministicProblem, questions: list[Values | Gradients]) -> list[Measured | Floats]:
    """Evaluate all that was asked, values in one batch and gradients in another."""
    answers: dict[int, Measured | Floats] = {}
    values = {i: q for i, q in enumerate(questions) if isinstance(q, Values)}
    if values:
        X = np.array([q.x for q in values.values()])
        following = np.array([q.following for q in values.values()])
        m = shifted.measure(X, _joined([q.points for q in values.values()]), following)
        for i, F, rows in zip(values, m.F, _slices(m.points.owner, len(X)), strict=True):
            answers[i] = Measured(F, m.points[rows], m.limits[rows], m.factors[rows])
    gradients = {i: q for i, q in enumerate(questions) if isinstance(q, Gradients)}
    if gradients:
        X = np.array([q.x for q in gradients.values()])
        points = _joined([q.measured.points[q.rows] for q in gradients.values()])
        of_objectives, of_points = shifted.differentiate(
            X, np.array([q.measured.F for q in gradients.values()]), points
        )
        for i, dF, rows in zip(gradients, of_objectives, _slices(points.owner, len(X)), strict=True):
            answers[i] = np.vstack([dF, of_points[rows]])
    return [answers[i] for i in range(len(questions))]


def distances_to_feasibility(shifted: DeterministicProblem, X: Floats) -> Floats:
    """Each design's worst violation, as a rough distance in the unit box; infinite where it fails."""
    measured = shifted.measure(X)
    model, constraints = shifted.model, measured.points.constraint
    limits, worst = measured.limits / model.magnitude[constraints], np.zeros(len(X))
    limits = np.where(model.problem.equalities[constraints], np.abs(limits) - EQUAL, limits)
    np.maximum.at(worst, measured.points.owner, limits)
    return np.where(np.isnan(measured.F).any(axis=1), np.inf, worst)
