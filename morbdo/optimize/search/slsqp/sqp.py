"""One run of SciPy's SLSQP, with a sound answer where it fails."""

import numpy as np
from scipy.optimize import minimize

from morbdo.arrays import Floats, Ints
from morbdo.optimize.search.slsqp.scaled import SURPLUS, Scaled
from morbdo.optimize.search.slsqp.subproblem import Stalled, defined

_FAILED = 1e6  # what SLSQP is told at a point that failed, so that its line search turns back
_PATIENCE = 40  # points without a new best, after which the run is given up
_PROGRESS = 1e-3  # the share by which a violation must fall to make a new best
_ITERATIONS = 100  # and three more for each variable
_RAY_ITERATIONS = 30  # the same along a ray, where the start is near the front


def run_slsqp(scaled: Scaled) -> tuple[Floats, bool]:
    """Where SLSQP ends if that is sound, else the best point seen; and whether it claims an optimum."""
    problem = scaled.problem
    try:
        x, success = _Functions(scaled).minimise()
    except _Outgrown as moved:
        return moved.args[0], False
    except Stalled:
        success = False
    if success and defined(last := problem.values(x)) and (scaled.relaxed or not scaled.violation(last)):
        return x, True
    seen = [(x, measured) for x, measured in problem.seen.values() if defined(measured)]
    return min(seen, key=lambda entry: scaled.merit(entry[1]))[0], False


class _Outgrown(Exception):
    """SLSQP has reached a feasible point that needs other scales."""


class _Functions:
    """The standard form as SciPy wants it, over v: z, then t if there is one."""

    def __init__(self, scaled: Scaled) -> None:
        self._scaled, self._problem, self._size = scaled, scaled.problem, len(scaled.start)
        self._has_t = scaled.relaxed or scaled.task.ray is not None
        self._record, self._idle = np.full(2, np.inf), 0
        self._last = b"", scaled.start

    def minimise(self) -> tuple[Floats, bool]:
        scaled = self._scaled
        start, bounds = np.zeros(self._size), scaled.bounds.tolist()
        if self._has_t:
            start = np.append(start, scaled.least_t(self._problem.values(scaled.start)))
            bounds.append((-SURPLUS if scaled.relaxed else -np.inf, np.inf))
        sides = 0 * scaled.sides if scaled.relaxed else scaled.sides
        constraints = [
            {"type": kind, "fun": self._slack, "jac": self._slack_gradient, "args": (np.flatnonzero(rows),)}
            for kind, rows in (("eq", sides > 0), ("ineq", sides == 0))
            if rows.any()
        ]
        iterations = (_ITERATIONS if scaled.task.ray is None else _RAY_ITERATIONS) + 3 * self._size
        result = minimize(
            self._objective,
            start,
            jac=self._objective_gradient,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"ftol": scaled.accuracy, "maxiter": iterations},
        )
        return self._x(result.x), bool(result.success)

    def _x(self, v: Floats) -> Floats:
        if (key := v.tobytes()) != self._last[0]:
            self._last = key, self._scaled.x(v[: self._size])
        return self._last[1]

    def _objective(self, v: Floats) -> float:
        measured = self._problem.values(self._x(v))
        self._idle += 1
        if self._idle > _PATIENCE:
            raise Stalled
        if not defined(measured):
            return _FAILED
        merit = np.array(self._scaled.merit(measured))
        gain = self._record - merit
        if gain[0] > _PROGRESS * merit[0] or (gain[0] >= 0 and gain[1] > self._scaled.accuracy):
            self._record, self._idle = merit, 0
        return self._scaled.w(measured) + v[self._size :].sum()

    def _objective_gradient(self, v: Floats) -> Floats:
        x = self._x(v)
        linear = self._problem.gradients(x)
        if (self._problem.values(x).limits <= 0).all() and self._scaled.outgrown(x):
            raise _Outgrown(x)
        return np.append(self._scaled.dw(linear), np.ones(int(self._has_t)))

    def _slack(self, v: Floats, rows: Ints) -> Floats:
        scaled, measured = self._scaled, self._problem.values(self._x(v))
        if not defined(measured):
            return np.zeros(len(rows))
        return ((v[-1] * scaled.ray - scaled.q(measured)) * scaled.strictness)[rows]

    def _slack_gradient(self, v: Floats, rows: Ints) -> Floats:
        scaled = self._scaled
        matrix = -scaled.dq(self._problem.gradients(self._x(v)))
        if self._has_t:
            matrix = np.column_stack([matrix, scaled.ray])
        return (matrix * scaled.strictness[:, None])[rows]
