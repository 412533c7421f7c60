"""Solving one subproblem: runs of the local solver, the optimality check, and the bundle method on kinks.

The local solver's own verdict is never trusted. SLSQP reports success whenever its last step gained little,
which also happens on a kink, under noise and with poor scales. So its end point must pass `_is_optimal`.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.search.local.bundle import bundle_descent, possible_gain
from morbdo.search.local.programme import Conditions, Programme, solve_programme
from morbdo.search.local.subproblem import STANDARD_FORM, SolverStalled, StandardForm, Subproblem
from morbdo.search.local.tasks import Solution, TaskStatus


@dataclass(frozen=True)
class _DescentRules:
    """Distances are in the variables' scales, and gains in the scaled objective w + t."""

    #: The most turns of the local solver and then the bundle method. Each but the last ends with new scales.
    turns: int = 4
    #: The most runs of the local solver in a turn. One that ends early changes the scales tenfold or more.
    runs: int = 60
    #: The turn passes to the bundle method after this many runs that ended short of an optimum.
    setbacks: int = 2
    #: A run has this many iterations, and three more for each variable.
    iterations: int = 100
    #: The same for a task with a ray, whose start is near the front.
    ray_iterations: int = 30
    #: A run is stopped after this many points without a new best.
    patience: int = 40
    #: A point is a new best if its violation has fallen by more than this share of what is left, or if it is
    #: no more violated and gains more than the accuracy.
    progress: float = 1e-3
    #: A point is optimal if `possible_gain` ≤ this, which corresponds to a KKT residual of 3 %.
    optimal_gain: float = 1e-4
    #: It is also optimal if that gain ≤ this × the accuracy, since the solver stops on its last step's gain.
    accuracies: float = 10
    #: If an objective's slope < its scale / this, the accuracy has become too coarse, and the run is
    #: repeated.
    flattening: float = 30
    #: The objective that the solver is told where the model fails, so that its line search turns back.
    failed_objective: float = 1e6
    #: The distance that a start is moved if the model fails there: enough to leave an isolated crash.
    nudge: float = 1e-5
    #: Two failures among this many latest points mark a region in which the model fails, not an accident.
    recent_points: int = 12
    #: The edge of that region is located to a tenth of this distance, and probed at multiples of it.
    edge_step: float = 1e-4
    #: Of the objective's size: moving asymptotes stop once a step promises less than this; or, where they
    #: only check an optimum, than the second. The gain that is then left is some tens of such steps.
    least_gain: float = 3e-5
    checked_gain: float = 1e-3
    #: The most steps of theirs. A thousand sizes take one or two hundred.
    large_iterations: int = 500
    #: The least size of a variable that may be zero.
    least_size: float = 0.02


_RULES = _DescentRules()


def solve_subproblem(subproblem: Subproblem) -> Solution:
    """Solve the task from its start. The local solver goes first, and the bundle method where that stalls."""
    task = subproblem.task
    starts = subproblem.start, subproblem.nudged(subproblem.start, _RULES.nudge)
    x = next((x for x in starts if subproblem.values(x).defined), None)
    if x is None:
        return Solution(task.start, subproblem.values(subproblem.start).F, np.inf, TaskStatus.UNDEFINED_START)
    form = StandardForm(subproblem, x)
    if subproblem.model.large:
        x, end = _LargeRun(form).run()
        return _solution(form, x, TaskStatus.OPTIMAL if end is _RunEnd.CLAIMS_OPTIMUM else TaskStatus.STALLED)
    if task.check_first and _is_optimal(form, x):
        return _solution(form, x, TaskStatus.OPTIMAL)

    # Where the points follow the design, a linearisation does not last, so a bundle of them is of no use.
    may_bundle = task.persistent and not task.following
    for _ in range(_RULES.turns):
        form, x, status = _smooth_descent(form)
        if status.converged or not may_bundle:
            return _solution(form, x, status)
        x, status = bundle_descent(form)
        if not form.needs_rescaling(x):
            return replace(_solution(form, x, status), active=None)  # a kink has no single gradient
        form = StandardForm(subproblem, x)
    return _solution(form, x, TaskStatus.ITERATION_LIMIT)


def _solution(form: StandardForm, x: Floats, status: TaskStatus) -> Solution:
    measured = form.subproblem.values(x)
    equalities = tuple(np.unique(measured.points.constraint[form.equal]).tolist())
    active = form.active_set(x) if status.converged else None
    design = form.subproblem.design(x)
    return Solution(design, measured.F, form.violation_at(x), status, form.scales, equalities, active)


def _smooth_descent(form: StandardForm) -> tuple[StandardForm, Floats, TaskStatus]:
    """Run the local solver again and again, each time scaled anew, until it reaches an optimum or stalls.

    Returns the last standard form, the point, and why it ended. Unless the point is optimal, that form starts
    at the point.
    """
    subproblem, setbacks = form.subproblem, 0
    status = TaskStatus.ITERATION_LIMIT
    for _ in range(_RULES.runs):
        x, end = _SolverRun(form).run()
        claimed = end is _RunEnd.CLAIMS_OPTIMUM
        edge = _fence_off_failures(subproblem, x) if setbacks < _RULES.setbacks else None
        if edge is not None:
            x, setbacks = edge, setbacks + 1
        elif not claimed and _needs_move_limits(form, x):
            x = form.start if _overshot(form, x) else x
            subproblem.become_cautious()
        elif form.needs_rescaling(x) or (claimed and _flattened(form, x)):
            pass  # the next run goes on from x, with the scales that suit there
        elif claimed and _is_optimal(form, x):
            return form, x, TaskStatus.OPTIMAL
        else:
            setbacks += 1
            if setbacks >= _RULES.setbacks or not _progressed(form, x):
                status = TaskStatus.STALLED
                break
        form = StandardForm(subproblem, x)

    # A solver can also fail at an optimum, so the point is checked once more, in its own scales.
    form = StandardForm(subproblem, x)
    if _is_optimal(form, x) and (form.restoring or not form.violation_at(x)):
        return form, x, TaskStatus.OPTIMAL
    return form, x, status


def _is_optimal(form: StandardForm, x: Floats) -> bool:
    """Whether x meets the KKT conditions, apart from feasibility; or a restoration has become feasible.

    The solver's last gradients, if they are from a short step before x, are tried first, since they are free.
    """
    subproblem, allowed = form.subproblem, max(_RULES.optimal_gain, _RULES.accuracies * form.accuracy)
    if form.restoring and not form.violation_at(x):
        return True
    last = subproblem.latest
    is_near = last is not None and subproblem.distance(last.x, x) < _RULES.optimal_gain**0.5
    if last is not None and is_near and possible_gain(form, x, last) <= allowed:
        return True
    return possible_gain(form, x, subproblem.gradients(x)) <= allowed


def _needs_move_limits(form: StandardForm, x: Floats) -> bool:
    """Whether a failed run, which ended at x, took a step that move limits would have prevented, in vain."""
    if form.subproblem.cautious or not form.left_move_limits():
        return False
    return _overshot(form, x) or not form.needs_rescaling(x)


def _overshot(form: StandardForm, x: Floats) -> bool:
    """Whether x violates an inequality that the run's start met."""
    before, after = (form.subproblem.values(at).limits > 0 for at in (form.start, x))
    return bool((after & ~before & ~form.equal).any())


def _flattened(form: StandardForm, x: Floats) -> bool:
    """Whether an objective that was scaled by its slope at the start is far flatter at x."""
    task = form.task
    if task.scale is not None or task.weights is None:
        return False
    slopes = form.objective_slopes(form.subproblem.gradients(x))
    return bool((slopes < form.objective_scales / _RULES.flattening)[task.weights > 0].any())


def _progressed(form: StandardForm, x: Floats) -> bool:
    """Whether the run moved, and at least halved any violation of its start."""
    before, after = form.violation_at(form.start), form.violation_at(x)
    return not np.array_equal(x, form.start) and (before == 0 or after <= before / 2)


def _fence_off_failures(subproblem: Subproblem, x: Floats) -> Floats | None:
    """If the run has met a region in which the model fails, bound the variables that lead into it.

    The edge is found by bisection from x to the nearest recent failure. A variable gets a bound there if the
    model fails one, two and three steps further along it, so the other variables can still move. Returns the
    point at the edge, or None if no bound was added.
    """
    recent = list(subproblem.visited.values())[-_RULES.recent_points :]
    failed = [at for at, measured in recent if not measured.defined]
    if len(failed) < 2:
        return None
    outside = min(failed, key=lambda at: subproblem.distance(at, x))
    while subproblem.distance(outside, x) > _RULES.edge_step / 10:
        middle = (x + outside) / 2
        x, outside = (middle, outside) if subproblem.values(middle).defined else (x, middle)
    before = subproblem.bounds.copy()
    for (variable, side), bound in np.ndenumerate(before):
        step = np.zeros(len(x))
        step[variable] = (-1, 1)[side] * _RULES.edge_step * subproblem.scales[variable]
        beyond = (np.clip(x + times * step, *before.T) for times in (1, 2, 3))
        if x[variable] != bound and not any(subproblem.values(at).defined for at in beyond):
            subproblem.bounds[variable, side] = x[variable]
    return None if np.array_equal(subproblem.bounds, before) else x


class _RunEnd(Enum):
    """Why one run of the local solver ended."""

    CLAIMS_OPTIMUM = auto()  #: the solver reports success, at a point that bears that out
    NEEDS_RESCALING = auto()  #: it has reached a feasible point at which the scales no longer suit
    FAILED = auto()


class _Rescale(Exception):
    """Stops the solver at a feasible point, its one argument, which needs other scales."""


class _SolverRun:
    """One run of the local solver on a standard form. The unknowns v are z, and then t if there is one."""

    def __init__(self, form: StandardForm) -> None:
        self._form, self._subproblem, self._size = form, form.subproblem, len(form.start)
        self._has_t = form.restoring or form.task.ray is not None
        self._best_merit, self._points_since_best = np.full(2, np.inf), 0
        self._last_converted = b"", form.start

    def run(self) -> tuple[Floats, _RunEnd]:
        """Where the solver ended, and why. After a failure, that is the best point the task has visited."""
        form, subproblem = self._form, self._subproblem
        try:
            v, success = solve_programme(self._programme())
        except _Rescale as stop:
            return stop.args[0], _RunEnd.NEEDS_RESCALING
        except SolverStalled:
            success = False
        if success:
            x = self._x(v)
            if subproblem.values(x).defined and (form.restoring or not form.violation_at(x)):
                return x, _RunEnd.CLAIMS_OPTIMUM
        defined = [x for x, measured in subproblem.visited.values() if measured.defined]
        return min(defined, key=form.merit_at), _RunEnd.FAILED

    def _programme(self) -> Programme:
        form = self._form
        start, bounds = np.zeros(self._size), form.bounds
        if self._has_t:
            start = np.append(start, form.least_t(self._subproblem.values(form.start)))
            least = -STANDARD_FORM.restored_margin if form.restoring else -np.inf
            bounds = np.vstack([bounds, [least, np.inf]])
        # Restoration relaxes an equality h = 0 to the two inequalities ±h ≤ t.
        signs = np.zeros(len(form.ray)) if form.restoring else form.equality_signs
        conditions = [
            Conditions(partial(self._slack, rows=rows), partial(self._slack_jacobian, rows=rows), equality)
            for equality, rows in ((True, np.flatnonzero(signs > 0)), (False, np.flatnonzero(signs == 0)))
            if len(rows)
        ]
        iterations = (_RULES.iterations if form.task.ray is None else _RULES.ray_iterations) + 3 * self._size
        return Programme(
            self._objective, self._gradient, start, bounds, conditions, form.accuracy, iterations
        )

    def _x(self, v: Floats) -> Floats:
        """The point that v stands for. The solver asks for several functions at each v in turn."""
        if (key := v.tobytes()) != self._last_converted[0]:
            self._last_converted = key, self._form.x(v[: self._size])
        return self._last_converted[1]

    def _objective(self, v: Floats) -> float:
        """w + t."""
        measured = self._subproblem.values(self._x(v))
        self._keep_watch(self._x(v))
        return self._form.w(measured) + v[self._size :].sum() if measured.defined else _RULES.failed_objective

    def _keep_watch(self, x: Floats) -> None:
        """Stop a solver that has gone too long without a new best point."""
        self._points_since_best += 1
        if self._points_since_best > _RULES.patience:
            raise SolverStalled
        if not self._subproblem.values(x).defined:
            return
        merit = np.array(self._form.merit_at(x))
        less_violation, gain = self._best_merit - merit
        if less_violation > _RULES.progress * merit[0] or (
            less_violation >= 0 and gain > self._form.accuracy
        ):
            self._best_merit, self._points_since_best = merit, 0

    def _gradient(self, v: Floats) -> Floats:
        """The gradient of w + t. It is asked for at each accepted iterate, so the scales are checked here."""
        dw = self._form.dw(self._subproblem.gradients(self._x(v)))
        self._check_scales(self._x(v))
        return np.append(dw, 1.0) if self._has_t else dw

    def _check_scales(self, x: Floats) -> None:
        if (self._subproblem.values(x).limits <= 0).all() and self._form.needs_rescaling(x):
            raise _Rescale(x)

    def _slack(self, v: Floats, rows: Ints) -> Floats:
        """Some rows of (t · ray − q) × strictness. Without t the ray is zero, so v[-1] has no effect."""
        form, measured = self._form, self._subproblem.values(self._x(v))
        if not measured.defined:
            return np.zeros(len(rows))  # the objective alone turns the solver back
        return ((v[-1] * form.ray - form.q(measured)) * form.strictness)[rows]

    def _slack_jacobian(self, v: Floats, rows: Ints) -> Floats:
        form = self._form
        matrix = -form.dq(self._subproblem.gradients(self._x(v)))
        if self._has_t:
            matrix = np.column_stack([matrix, form.ray])
        return (matrix * form.strictness[:, None])[rows]


class _LargeRun(_SolverRun):
    """The one run of moving asymptotes on a large task.

    They scale each step themselves, and need no watching. Their stopping rule is the optimality check, since
    the gain that a subproblem promises is zero only at a KKT point.
    """

    def _programme(self) -> Programme:
        least_gain = _RULES.checked_gain if self._form.task.check_first else _RULES.least_gain
        return replace(
            super()._programme(), iterations=_RULES.large_iterations, sizes=self._sizes, least_gain=least_gain
        )

    def _sizes(self, v: Floats) -> Floats:
        """A variable's size is its value, or its range if that is less. That of t is at least one."""
        (lower, upper), scales = self._subproblem.bounds.T, self._form.scales
        sizes = np.minimum(np.abs(self._x(v)), upper - lower) / scales
        sizes = np.where(lower * upper > 0, sizes, np.maximum(sizes, _RULES.least_size))
        return np.append(sizes, np.maximum(np.abs(v[self._size :]), 1.0))

    def _keep_watch(self, x: Floats) -> None:
        pass

    def _check_scales(self, x: Floats) -> None:
        pass
