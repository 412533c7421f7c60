"""Solving one task with SciPy's SLSQP: scaling, restarts, and a sound answer where it fails."""

import numpy as np
from scipy.optimize import minimize

from morbdo.arrays import Floats, norms
from morbdo.optimize.search.slsqp.lockstep import Ask
from morbdo.optimize.search.slsqp.subproblem import Stalled, Subproblem, defined
from morbdo.optimize.search.slsqp.tasks import Solution, Task
from morbdo.optimize.shifted import Measured, ShiftedProblem
from morbdo.reliability.mpp.points import Points

_FAILED = 1e6  # what SLSQP is told at a point that failed, so that its line search turns back
_PATIENCE = 40  # points without a new best, after which SLSQP is restarted or given up


def solve_task(shifted: ShiftedProblem, task: Task, points: Points, ask: Ask) -> Solution:
    """Solve with the constraints held at `points`, getting every evaluation through `ask`."""
    points = points[~np.isin(points.constraint, task.ignored)]
    problem = Subproblem(shifted, task, points.distinct() if task.following else points, ask)
    z = problem.defined_start()
    if z is None:
        return Solution(task.start, problem.values(problem.start).F, np.inf, False)
    for remaining in reversed(range(3 if task.ray is None else 2)):
        run = _Scaled(problem, z)
        before, (z, converged) = z, run.solve()
        left, had = run.violation(problem.values(z)), run.violation(problem.values(before))
        no_progress = np.array_equal(z, before) or left > had / 2 > 0
        edge = problem.bound_failure(z) if remaining else None
        if edge is not None:
            z = edge
        elif no_progress or (converged and run.well_scaled(z)):
            break
    return Solution(problem.design(z), problem.values(z).F, run.violation(problem.values(z)), converged)


class _Scaled:
    """One run of SLSQP, with everything scaled at its start so that one accuracy suits all."""

    def __init__(self, problem: Subproblem, z: Floats) -> None:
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
        if self.task.scale is not None or self.task.weights is None:
            return True
        return bool((self._gradient_sizes(z) > self.scale / 30)[self.task.weights > 0].all())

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

    def _merit(self, measured: Measured) -> tuple[float, float]:
        return self.violation(measured), self._weighted(measured) + self._least_t(measured)

    def _z(self, v: Floats) -> Floats:
        return np.clip(v[: len(self.z)], 0, 1)

    def _objective(self, v: Floats) -> float:
        measured = self.problem.values(self._z(v))
        self._idle += 1
        if self._idle > _PATIENCE:
            raise Stalled
        if not defined(measured):
            return _FAILED
        merit = np.array(self._merit(measured))
        gain = self._record - merit
        if gain[0] > 1e-3 * merit[0] or (gain[0] >= 0 and gain[1] > self.accuracy):
            self._record, self._idle = merit, 0
        return self._weighted(measured) + v[len(self.z) :].sum()

    def _objective_gradient(self, v: Floats) -> Floats:
        weights = np.zeros(len(self.scale)) if self.task.weights is None else self.task.weights
        return np.append(
            (weights / self.scale) @ self.problem.gradients(self._z(v))[0], np.ones(int(self.has_t))
        )

    def _slack(self, v: Floats) -> Floats:
        measured = self.problem.values(self._z(v))
        slack = -(measured.limits + self.tolerance) / self.divisor + v[-1] * self.relaxed
        if self.task.ray is not None:
            slack = np.concatenate([slack, v[-1] * self.task.ray - (measured.F - self.origin) / self.scale])
        return slack if defined(measured) else np.zeros(len(slack))

    def _slack_gradient(self, v: Floats) -> Floats:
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
            start = np.append(start, self._least_t(first))
            bounds.append((-1e-3 if self.relaxed else -np.inf, np.inf))
        constraints = [{"type": "ineq", "fun": self._slack, "jac": self._slack_gradient}]
        try:
            result = minimize(
                self._objective,
                start,
                jac=self._objective_gradient,
                method="SLSQP",
                bounds=bounds,
                constraints=constraints if len(self._slack(start)) else [],
                options={"ftol": self.accuracy, "maxiter": (100 if self.task.ray is None else 30) + 3 * size},
            )
        except Stalled:
            pass
        else:
            z = self._z(result.x)
            last = self.problem.values(z)
            if result.success and defined(last) and (self.relaxed or not self.violation(last)):
                return z, True
        seen = [(z, measured) for z, measured in self.problem.seen.values() if defined(measured)]
        return min(seen, key=lambda s: self._merit(s[1]))[0], False
