"""SLSQP on the shifted problem: many scalar subproblems at once, scaled, with few evaluations."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize

from morbdo.arrays import Floats, Ints, norms, ratio
from morbdo.optimize.lockstep import Ask, lockstep
from morbdo.optimize.shifted import Measured, ShiftedProblem
from morbdo.reliability.points import Points

_WALL = 1e6  # what SLSQP is told at a point that failed, so that its line search turns back
_BESIDE = 1e-4  # in the unit box
_PATIENCE = 40  # points without a new best, after which SLSQP is restarted or given up


@dataclass(frozen=True)
class Task:
    """Minimise ``weights · F/scale + t`` subject to ``(F − reference)/scale ≤ t · ray`` and the constraints.

    Without a ray there is no t and this is a weighted sum. With one it is Pascoletti and Serafini's
    scalarisation, which also reaches non-convex parts of a front. With no weights either, it minimises
    the worst violation. Discrete variables stay as they are in `start`.
    """

    start: Floats
    weights: Floats | None = None
    scale: Floats | None = None  #: by default the size of each objective's gradient
    reference: Floats | None = None
    ray: Floats | None = None
    accuracy: float = 1e-9
    #: How far the design is expected to move in the unit box. Constraints with more room than that
    #: are evaluated but not differentiated.
    reach: float = np.inf
    #: Constraints with so much room that they are left to certification.
    ignored: tuple[int, ...] = ()
    #: Let the MPPs follow the design, for a task that may go where the shifts of its start no longer hold.
    following: bool = False


@dataclass(frozen=True)
class Solution:
    """The outcome of a task."""

    x: Floats
    F: Floats
    violation: float  #: of the worst constraint, in β where it is shifted; zero if feasible
    converged: bool

    @property
    def feasible(self) -> bool:
        return self.violation == 0


def minimise(shifted: ShiftedProblem, tasks: Sequence[Task]) -> list[Solution]:
    """Solve the tasks side by side. Each holds the shifts that its start has."""
    if not tasks:
        return []
    held = _split(shifted.points(np.array([task.start for task in tasks])), len(tasks))
    solvers = [partial(_solve, shifted, task, points) for task, points in zip(tasks, held, strict=True)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        return lockstep(solvers, partial(_answer, shifted))


@dataclass(frozen=True)
class _Values:
    x: Floats
    points: Points
    following: bool


@dataclass(frozen=True)
class _Gradients:
    x: Floats
    measured: Measured
    rows: Ints  #: of the measured points


def _slices(owner: Ints, count: int) -> list[slice]:
    bounds = np.searchsorted(owner, np.arange(count + 1)).tolist()
    return [slice(bounds[i], bounds[i + 1]) for i in range(count)]


def _split(points: Points, count: int) -> list[Points]:
    return [points[rows] for rows in _slices(points.owner, count)]


def _joined(parts: list[Points]) -> Points:
    return Points.join(*parts).but(owner=np.repeat(np.arange(len(parts)), [len(part) for part in parts]))


def _answer(shifted: ShiftedProblem, questions: list[_Values | _Gradients]) -> list[Measured | Floats]:
    """Evaluate all that was asked, values in one batch and gradients in another."""
    model, count = shifted.model, shifted.n_obj
    answers: dict[int, Measured | Floats] = {}
    values = {i: q for i, q in enumerate(questions) if isinstance(q, _Values)}
    if values:
        X = np.array([q.x for q in values.values()])
        following = np.array([q.following for q in values.values()])
        m = shifted.measure(X, _joined([q.points for q in values.values()]), following)
        for i, F, rows in zip(values, m.F, _slices(m.points.owner, len(X)), strict=True):
            answers[i] = Measured(F, m.points[rows], m.limits[rows], m.factors[rows])
    gradients = {i: q for i, q in enumerate(questions) if isinstance(q, _Gradients)}
    if gradients:
        X = np.array([q.x for q in gradients.values()])
        points = _joined([q.measured.points[q.rows] for q in gradients.values()])
        size = len(X) * count
        result = model.design_gradient(
            np.vstack([np.repeat(X, count, axis=0), X[points.owner]]),
            np.vstack([np.zeros((size, points.u.shape[1])), points.u]),
            np.concatenate([np.ones(size, dtype=bool), points.beta == 0]),
            np.concatenate([np.tile(model.objectives, len(X)), points.constraint]),
            np.concatenate([*(q.measured.F for q in gradients.values()), points.g]),
        )[:, model.space.continuous]
        of_objectives, of_points = result[:size].reshape(len(X), count, -1), result[size:]
        for i, dF, rows in zip(gradients, of_objectives, _slices(points.owner, len(X)), strict=True):
            answers[i] = np.vstack([dF, of_points[rows]])
    return [answers[i] for i in range(len(questions))]


class _Stuck(Exception):
    """SLSQP is getting nowhere, or wants a gradient at a point that failed."""


class _Subproblem:
    """One task's functions over z, the continuous variables in the unit box, each computed once."""

    def __init__(self, shifted: ShiftedProblem, task: Task, points: Points, ask: Ask) -> None:
        self.model, self.task, self._points, self._ask = shifted.model, task, points, ask
        space = self.model.space
        self._free = space.continuous
        self.start = np.clip(space.unit(task.start)[self._free], 0, 1)
        self.bounds = np.tile([0.0, 1.0], (len(self.start), 1))
        self.seen: dict[bytes, tuple[Floats, Measured]] = {}
        self._rows = np.zeros((len(points), len(self.start)))
        self._last: tuple[Floats, Floats] | None = None
        #: The size of each constraint's gradient, as far as it is known.
        self.sizes = self.model.magnitude[points.constraint]

    def design(self, z: Floats) -> Floats:
        space, x = self.model.space, self.task.start.copy()
        lower, upper = space.lower[self._free], space.upper[self._free]
        moved = np.where(z > 1 - 1e-12, upper, np.where(z < 1e-12, lower, lower + z * (upper - lower)))
        x[self._free] = np.where(z == self.start, x[self._free], moved)  # unmoved values keep every bit
        return x

    def values(self, z: Floats) -> Measured:
        key = z.tobytes()
        if key not in self.seen:
            measured = self._ask(_Values(self.design(z), self._points, self.task.following))
            self.seen[key] = z.copy(), measured
            if _defined(measured):
                self._points = measured.points  # a double loop starts its next search here
        return self.seen[key][1]

    def gradients(self, z: Floats) -> tuple[Floats, Floats]:
        """Of the objectives and the limits. A limit far from zero keeps the gradient that it had."""
        if self._last is None or not np.array_equal(z, self._last[0]):
            measured = self.values(z)
            if not _defined(measured):
                raise _Stuck
            reach = self.task.reach if self._last is None else max(2 * float(norms(z - self._last[0])), 1e-3)
            rows = np.flatnonzero(measured.limits > -reach * self.sizes)
            result, count = self._ask(_Gradients(self.design(z), measured, rows)), len(measured.F)
            self._rows[rows] = result[count:] * measured.factors[rows, None]
            self.sizes = np.where(self._rows.any(axis=1), norms(self._rows), self.sizes)
            self._last = z.copy(), result[:count]
        return self._last[1], self._rows

    def foothold(self) -> Floats | None:
        """A point at or near the start where everything has a value."""
        first, space = self.values(self.start), self.model.space
        if _defined(first):
            return self.start
        # A model may fail at one point and not beside it. And where a shifted point lies in a region of
        # failure, moving the design against the shift takes it back to where the mean was.
        generic = 0.5 - self.start + 0.3 * np.cos(np.arange(len(self.start)))
        failed = first.points[np.isinf(first.limits)]
        shifted = failed.but(owner=0 * failed.owner).locations(self.model, self.task.start[None])
        shifts = ((self.task.start - shifted[:, space.design_columns]) / space.span)[:, self._free]
        back = shifts.max(axis=0, initial=0) + shifts.min(axis=0, initial=0)
        for move in (1e-5 * generic, 1e-4 * generic, 0.02 * back, 0.2 * back, 1.01 * back, 1e-2 * generic):
            z = np.clip(self.start + move, 0, 1)
            if _defined(self.values(z)):
                return z
        return None

    def fence(self, z: Floats) -> Floats | None:
        """If SLSQP has run into a region where the model fails, bound the variables that lead there, so
        that the others can move. Returns the point at the edge, or None if there is no such region."""
        failed = [at for at, measured in list(self.seen.values())[-12:] if not _defined(measured)]
        if len(failed) < 2:
            return None
        outside = min(failed, key=lambda at: float(norms(at - z)))
        while norms(outside - z) > _BESIDE / 10:
            middle = (z + outside) / 2
            z, outside = (middle, outside) if _defined(self.values(middle)) else (z, middle)
        before = self.bounds.copy()
        for (variable, side), bound in np.ndenumerate(before):
            step = (2 * side - 1) * _BESIDE * (np.arange(len(z)) == variable)
            beyond = (np.clip(z + times * step, *before.T) for times in (1, 2, 3))
            if z[variable] != bound and not any(_defined(self.values(at)) for at in beyond):
                self.bounds[variable, side] = z[variable]
        return None if np.array_equal(self.bounds, before) else z


def _defined(measured: Measured) -> bool:
    return bool(np.isfinite(measured.F).all() and np.isfinite(measured.limits).all())


def _solve(shifted: ShiftedProblem, task: Task, points: Points, ask: Ask) -> Solution:
    points = points[~np.isin(points.constraint, task.ignored)]
    problem = _Subproblem(shifted, task, points.distinct() if task.following else points, ask)
    z = problem.foothold()
    if z is None:
        return Solution(task.start, problem.values(problem.start).F, np.inf, False)
    for remaining in reversed(range(3 if task.ray is None else 2)):
        run = _Scaled(problem, z)
        before, (z, converged) = z, run.solve()
        left, had = run.violation(problem.values(z)), run.violation(problem.values(before))
        fruitless = np.array_equal(z, before) or left > had / 2 > 0
        edge = problem.fence(z) if remaining else None
        if edge is not None:
            z = edge
        elif fruitless or (converged and run.well_scaled(z)):
            break
    return Solution(problem.design(z), problem.values(z).F, run.violation(problem.values(z)), converged)


class _Scaled:
    """One run of SLSQP, with everything scaled at its start so that one accuracy suits all."""

    def __init__(self, problem: _Subproblem, z: Floats) -> None:
        self.problem, self.task, self.z = problem, problem.task, z
        model, task = problem.model, problem.task
        first = problem.values(z)
        self._floor = 1e-4 * model.magnitude[model.objectives]
        self.scale = self._gradient_sizes(z) if task.scale is None else task.scale
        problem.gradients(z)
        self.origin = first.F if task.reference is None else task.reference
        noise = model.precision.max()
        self.accuracy = max(task.accuracy, min(100 * noise, 0.1 * noise**0.5))
        slope = np.abs(first.points.slope) * first.factors
        self.unit = np.where(slope > 0, slope, problem.sizes)
        # Each limit is aimed this far inside, so that what SLSQP calls feasible is feasible.
        self.tolerance = np.maximum(
            np.minimum(max(task.accuracy, 1e-10) * problem.sizes, 1e-4 * self.unit),
            3 * model.precision[first.points.constraint] * problem.sizes,
        )
        self._record, self._idle = np.full(2, np.inf), 0
        self.relaxed = task.weights is None
        self.has_t = self.relaxed or task.ray is not None
        self.divisor = self.unit if self.relaxed else self.tolerance / self.accuracy

    def _gradient_sizes(self, z: Floats) -> Floats:
        return np.maximum(norms(self.problem.gradients(z)[0]), self._floor)

    def well_scaled(self, z: Floats) -> bool:
        """False if the objective has flattened so much that the accuracy no longer means what it did."""
        return (
            self.task.scale is not None or self.relaxed or (self._gradient_sizes(z) > self.scale / 30).all()
        )

    def violation(self, measured: Measured) -> float:
        return float((measured.limits / self.unit)[measured.limits > self.tolerance].max(initial=0.0))

    def _least_t(self, measured: Measured) -> float:
        if self.relaxed:
            return float((measured.limits / self.unit).max(initial=-1e-3))
        if self.task.ray is None:
            return 0.0
        return float(((measured.F - self.origin) / self.scale / np.maximum(self.task.ray, 1e-6)).max())

    def _weighted(self, measured: Measured) -> float:
        weights = self.task.weights
        return 0.0 if weights is None else float(weights @ ((measured.F - self.origin) / self.scale))

    def _standing(self, measured: Measured) -> tuple[float, float]:
        return self.violation(measured), self._weighted(measured) + self._least_t(measured)

    def _z(self, v: Floats) -> Floats:
        return np.clip(v[: len(self.z)], 0, 1)

    def _objective(self, v: Floats) -> float:
        measured = self.problem.values(self._z(v))
        self._idle += 1
        if self._idle > (_PATIENCE / 3 if self.task.following else _PATIENCE):
            raise _Stuck
        if not _defined(measured):
            return _WALL
        standing = np.array(self._standing(measured))
        gain = self._record - standing
        if gain[0] > 1e-3 * standing[0] or (gain[0] >= 0 and gain[1] > self.accuracy):
            self._record, self._idle = standing, 0
        return self._weighted(measured) + v[len(self.z) :].sum()

    def _objective_gradient(self, v: Floats) -> Floats:
        weights = np.zeros(len(self.scale)) if self.task.weights is None else self.task.weights
        return np.append(
            (weights / self.scale) @ self.problem.gradients(self._z(v))[0], np.ones(int(self.has_t))
        )

    def _room(self, v: Floats) -> Floats:
        measured = self.problem.values(self._z(v))
        room = -(measured.limits + self.tolerance) / self.divisor + v[-1] * self.relaxed
        if self.task.ray is not None:
            room = np.concatenate([room, v[-1] * self.task.ray - (measured.F - self.origin) / self.scale])
        return room if _defined(measured) else np.zeros(len(room))

    def _room_gradient(self, v: Floats) -> Floats:
        dF, rows = self.problem.gradients(self._z(v))
        matrix = -rows / self.divisor[:, None]
        if self.has_t:
            matrix = np.column_stack([matrix, np.full(len(matrix), float(self.relaxed))])
        if self.task.ray is not None:
            matrix = np.vstack([matrix, np.column_stack([-dF / self.scale[:, None], self.task.ray])])
        return matrix

    def solve(self) -> tuple[Floats, bool]:
        """Where SLSQP ends if that is sound, else the best point seen; and whether it converged."""
        first, size = self.problem.values(self.z), len(self.z)
        start, bounds = self.z, self.problem.bounds.tolist()
        if self.has_t:
            steep = self.task.ray is not None and not self.task.ray.all()
            start = np.append(start, 0.0 if steep else self._least_t(first))
            bounds.append((-1e-3 if self.relaxed else -np.inf, np.inf))
        constraints = [{"type": "ineq", "fun": self._room, "jac": self._room_gradient}]
        try:
            result = minimize(
                self._objective,
                start,
                jac=self._objective_gradient,
                method="SLSQP",
                bounds=bounds,
                constraints=constraints if len(self._room(start)) else [],
                options={"ftol": self.accuracy, "maxiter": (100 if self.task.ray is None else 30) + 3 * size},
            )
        except _Stuck:
            pass
        else:
            z = self._z(result.x)
            last = self.problem.values(z)
            if result.success and _defined(last) and (self.relaxed or not self.violation(last)):
                return z, True
        seen = [(z, measured) for z, measured in self.problem.seen.values() if _defined(measured)]
        return min(seen, key=lambda s: self._standing(s[1]))[0], False


def distances_to_feasibility(shifted: ShiftedProblem, X: Floats) -> Floats:
    """Each design's worst violation, as a rough distance in the unit box; infinite where it fails."""
    measured = shifted.measure(X)
    worst = np.zeros(len(X))
    np.maximum.at(
        worst,
        measured.points.owner,
        ratio(measured.limits, shifted.model.magnitude[measured.points.constraint]),
    )
    return np.where(np.isnan(measured.F).any(axis=1), np.inf, worst)
