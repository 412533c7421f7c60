"""`minimise`: solving many tasks side by side, with their evaluations in batches.

Each task is solved in the cheapest way that applies to it:

1. A start that was interpolated between two close optima is only projected onto their active set.
2. Otherwise the task becomes a `Subproblem`, which descent.py solves.
3. Of very many limits, that subproblem gets only a working set, which grows until the others hold too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, norms, ratio
from morbdo.evaluation.model import Model
from morbdo.problem.space import Space
from morbdo.reliability.mpp.points import Points
from morbdo.search.local.descent import solve_subproblem
from morbdo.search.local.lockstep import Ask, lockstep
from morbdo.search.local.projection import project
from morbdo.search.local.sharing import solve_on_shared_runs
from morbdo.search.local.subproblem import GradientRequest, Subproblem, ValueRequest
from morbdo.search.local.tasks import Solution, Task, TaskStatus
from morbdo.search.problem import EQUALITY_TOLERANCE, DeterministicProblem, Measured, violation


@dataclass(frozen=True)
class _TaskRules:
    """The thresholds of the corrector and of the working set."""

    #: The most steps of the corrector. A good prediction needs one or two.
    corrector_steps: int = 4
    #: Of the objectives' ranges: a corrected design is accepted if ‖F − predicted F‖ ≤ this.
    off_prediction: float = 2e-3
    #: With n variables, a round adds at most this × (n + 5) limits to the working set. About n can bind.
    limits_per_variable: int = 3
    #: The most rounds. Two or three are usual.
    rounds: int = 40
    #: If the cosine between two limits' gradients ≥ this, a round adds only the more urgent of the two.
    parallel: float = 0.995
    #: The finest accuracy of a large task. It sets the limits' tolerances, to about 0.0001 in β.
    large_accuracy: float = 1e-4


_RULES = _TaskRules()


def minimise(problem: DeterministicProblem, tasks: Sequence[Task]) -> list[Solution]:
    """Solve the tasks side by side. Each takes its constraints at the points of its `start` or `near`."""
    if not tasks:
        return []
    if problem.model.large:  # following would take a search for each limit in each step
        tasks = [
            replace(task, following=False, accuracy=max(task.accuracy, _RULES.large_accuracy))
            for task in tasks
        ]
    points = problem.points(np.array([task.start if task.near is None else task.near for task in tasks]))
    solvers = [
        partial(_solve_task, problem, task, points[rows])
        for task, rows in zip(tasks, _rows_by_design(points, len(tasks)), strict=True)
    ]
    return lockstep(solvers, partial(_answer, problem))


def _solve_task(problem: DeterministicProblem, task: Task, points: Points, ask: Ask) -> Solution:
    """Solve one task with its constraints at `points`, getting every evaluation through `ask`."""
    model = problem.model
    points = points[~np.isin(points.constraint, task.ignored)] if task.ignored else points
    points = points.distinct() if task.following else points  # close points would follow the same MPP
    if not model.space.continuous.any():
        measured = ask(ValueRequest(task.start, points, following=False))
        return Solution(task.start, measured.F, _worst_violation(model, measured), TaskStatus.NOTHING_TO_MOVE)
    if model.large and problem.holds_points:
        return solve_on_shared_runs(model, task, points, ask)
    if not task.following and (corrected := _correct(model.space, task, points, ask)):
        return corrected
    count = _RULES.limits_per_variable * (model.space.continuous.sum() + 5)
    one_point_each = len(np.unique(points.constraint)) == len(points)
    if len(points) <= count and (task.following or one_point_each):
        return solve_subproblem(Subproblem(model, task, points, ask))
    return _solve_with_working_set(model, task, points, count, ask)


def _worst_violation(model: Model, measured: Measured) -> float:
    """The greatest violation of limits that no solver has scaled: in β, or else in their magnitudes."""
    if not measured.defined:
        return np.inf
    constraints = measured.points.constraint
    equal, units = model.problem.equalities[constraints], measured.units(model.magnitude[constraints])
    tolerances = np.where(equal, EQUALITY_TOLERANCE * units, 0.0)
    return float(violation(measured.limits, equal, units, tolerances).max(initial=0.0))


def _correct(space: Space, task: Task, points: Points, ask: Ask) -> Solution | None:
    """The corrector of a predictor–corrector method: the task's start, projected onto its active set.

    Interpolation between two close optima predicts a design to second order. Once that design lies on the
    active constraints, its objectives are optimal to fourth order. The projection uses the neighbours'
    gradients and takes none itself. Returns None if the task has no active set, or the prediction proves
    poor.
    """
    active, start = task.active, task.start
    if active is None or not np.isin(active.constraints, points.constraint).all():
        return None
    assert task.reference is not None and task.scale is not None
    movable = space.continuous & (start > space.lower) & (start < space.upper)  # active bounds stay active
    lengths = np.where(movable, space.lengths, 0.0)
    jacobian = np.zeros((len(active.constraints), len(start)))
    jacobian[:, space.continuous] = active.gradients * lengths[space.continuous]
    slopes: Floats = np.where(jacobian.any(axis=1), norms(jacobian), 1.0)
    visited: list[Measured] = []

    def residuals(X: Floats) -> Floats:
        """Each active constraint's highest limit, from where it is aimed, over its slope; shape (1, m)."""
        measured = ask(ValueRequest(X[0].copy(), visited[-1].points if visited else points, following=False))
        visited.append(measured)
        own = measured.points.constraint == active.constraints[:, None]
        highest = np.where(own, measured.limits, -np.inf).max(axis=1, initial=-np.inf)
        return (np.where(measured.defined, highest + active.margins, np.nan) / slopes)[None]

    def jacobians(X: Floats) -> Floats:
        return np.tile(jacobian / slopes[:, None], (len(X), 1, 1))

    tolerances, steps = active.tolerances / slopes, _RULES.corrector_steps
    X, converged = project(
        space, start[None], residuals, jacobians, lengths=lengths, tolerances=tolerances, steps=steps
    )
    last = visited[-1]
    if not (converged[0] and last.defined):
        return None
    as_predicted = norms((last.F - task.reference) / task.scale) <= _RULES.off_prediction
    others_hold = (last.limits[~np.isin(last.points.constraint, active.constraints)] <= 0).all()
    if not (as_predicted and others_hold):
        return None
    return Solution(X[0], last.F, 0.0, TaskStatus.CORRECTED, active=active)


def _solve_with_working_set(model: Model, task: Task, points: Points, count: int, ask: Ask) -> Solution:
    """Constraint generation: solve with some of the limits, add up to `count` that are violated, and repeat.

    The first set holds the equalities and limits within the task's reach. A constraint that is taken at
    several close points, as the shifts of successive cycles are, enters at first with the highest of them.
    """
    working = model.problem.equalities[points.constraint]
    x, measured = task.start, ask(ValueRequest(task.start, points, following=False))
    within_reach = measured.limits > -task.reach * model.magnitude[points.constraint]
    candidates = within_reach & ~_beside_a_higher_point(measured)
    for _ in range(_RULES.rounds):
        working[_most_urgent(model.space, x, measured, candidates & ~working, count, ask)] = True
        task = replace(task, start=x) if measured.defined else task
        solution = solve_subproblem(Subproblem(model, task, points[working], ask))
        x, measured = solution.x, ask(ValueRequest(solution.x, points, following=False))
        candidates = (measured.limits > 0) & ~working
        if not (solution.feasible and candidates.any()):
            break
    of_the_rest = _worst_violation(model, replace(measured, limits=np.where(working, 0.0, measured.limits)))
    return replace(solution, violation=max(solution.violation, of_the_rest))


def _beside_a_higher_point(measured: Measured) -> Bools:
    """Which limits are taken close to another point at which the same constraint is higher."""
    points = measured.points.but(g=measured.limits)
    return (points.beta > 0) & (points.distance_to(points.distinct()) > 0)


def _most_urgent(
    space: Space, x: Floats, measured: Measured, candidates: Bools, count: int, ask: Ask
) -> Ints:
    """The rows of up to `count` candidates: by falling limit / ‖gradient‖, and no two of them parallel.

    The gradients are taken at the means, where one set of runs serves all the outputs of a function. They are
    not needed if there are no more than `count` candidates, which are then all returned.
    """
    rows = np.flatnonzero(candidates)
    if len(rows) <= count:
        return rows
    points, limits = measured.points[rows], measured.limits[rows]
    at_means = ask(ValueRequest(x, points.but(beta=0 * points.beta, u=0 * points.u), following=False))
    gradients = ask(GradientRequest(x, at_means, np.arange(len(rows))))[len(at_means.F) :]
    gradients = gradients * space.lengths[space.continuous]
    slopes = norms(gradients) * measured.factors[rows]
    urgency = np.where(slopes > 0, ratio(limits, slopes), np.copysign(np.inf, limits))
    normals, left = directions(gradients), np.argsort(-urgency, kind="stable")
    chosen: list[int] = []
    while len(left) and len(chosen) < count:
        chosen.append(left[0])
        left = left[1:][normals[left[1:]] @ normals[left[0]] < _RULES.parallel]
    return rows[chosen]


def _answer(
    problem: DeterministicProblem, requests: list[ValueRequest | GradientRequest]
) -> list[Measured | Floats]:
    """Answer one request from each task: the values in one batch, and then the gradients in another."""
    values = iter(_values(problem, [r for r in requests if isinstance(r, ValueRequest)]))
    gradients = iter(_gradients(problem, [r for r in requests if isinstance(r, GradientRequest)]))
    return [next(values) if isinstance(request, ValueRequest) else next(gradients) for request in requests]


def _values(problem: DeterministicProblem, requests: list[ValueRequest]) -> list[Measured]:
    if not requests:
        return []
    X, following = np.array([r.design for r in requests]), np.array([r.following for r in requests])
    batch = problem.measure(X, _joined([r.points for r in requests]), following)
    return [
        Measured(F, batch.points[rows], batch.limits[rows], batch.factors[rows])
        for F, rows in zip(batch.F, _rows_by_design(batch.points, len(X)), strict=True)
    ]


def _gradients(problem: DeterministicProblem, requests: list[GradientRequest]) -> list[Floats]:
    if not requests:
        return []
    X, F = np.array([r.design for r in requests]), np.array([r.measured.F for r in requests])
    points = _joined([r.measured.points[r.rows] for r in requests])
    of_objectives, of_g = problem.differentiate(X, F, points)
    return [
        np.vstack([dF, of_g[rows]])
        for dF, rows in zip(of_objectives, _rows_by_design(points, len(X)), strict=True)
    ]


def _joined(parts: list[Points]) -> Points:
    """One table, in which the points of ``parts[i]`` belong to design i."""
    return Points.join(*parts).but(owner=np.repeat(np.arange(len(parts)), [len(part) for part in parts]))


def _rows_by_design(points: Points, count: int) -> list[slice]:
    """The rows of each of `count` designs, in a table that is sorted by design."""
    bounds = np.searchsorted(points.owner, np.arange(count + 1)).tolist()
    return [slice(bounds[i], bounds[i + 1]) for i in range(count)]
