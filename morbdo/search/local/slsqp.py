"""One run of SciPy's SLSQP, with a sound answer where it fails."""

from functools import partial

import numpy as np
from scipy.linalg import qr

from morbdo.arrays import Bools, Floats, Ints, directions, norms
from morbdo.search.local.programme import Conditions, Programme, solve_programme
from morbdo.search.local.scaling import GENEROUS, LOOSE, magnitudes_at, move_limits
from morbdo.search.local.subproblem import Linearisation, Stalled, Subproblem, defined
from morbdo.search.local.tasks import Active
from morbdo.search.problem import Measured

# A task in standard form, with everything scaled at one point so that one accuracy suits all.
#
# Minimise w(z) + t subject to q(z) ≤ t · ray, where z is the move from that point in units of the
# variables' scales. The rows of q are the limits, then the negatives of the equalities, then any
# objectives.


_FARTHEST = 1e3  # scales: bounds beyond this would only spoil the quadratic programmes
_FAR = 10  # scales: after a longer move they are measured again
SURPLUS = 1e-3  # in β, or in scales: how far inside every limit a search for feasibility stops
_ON_BOUND = 1e-12  # scales: round-off, within which a variable is put exactly on its bound
_FLATTEST = 1e-4  # of an objective's magnitude: the least gradient by which it is scaled
_TIGHTEST = 1e-10  # scales: the tolerance of an equality, and the least of any limit
_STRICTER = 0.1  # of the accuracy: a limit's tolerance, so that aiming inside costs less than the accuracy
_WIDEST = 1e-4  # in β: the greatest tolerance, a thirtieth of the shortfall that certification allows
_NOISES = 3  # a tolerance is at least so many times the limit's noise
_PARALLEL = 1e-5  # the sine of an angle below which differences cannot tell two gradients apart
_ACTIVE = 10  # tolerances: a limit this near zero binds
_LEAST_RAY = 1e-6  # stands for a zero in a ray, when points are ranked


class Scaled:
    """The standard form of `problem` at the point x."""

    def __init__(self, problem: Subproblem, x: Floats) -> None:
        self.problem, self.task, self.start = problem, problem.task, x
        model, task = problem.model, problem.task
        self.lengths = problem.lengths = problem.scales_at(x)
        self._limited = np.clip(move_limits(model.space, x), problem.bounds[:, :1], problem.bounds[:, 1:])
        self._bounds = self._limited if problem.cautious else problem.bounds.copy()
        self._own = self._bounds != problem.bounds
        self._far = (self._bounds - x[:, None]) / self.lengths[:, None]
        self.bounds = np.clip(self._far, -_FARTHEST, _FARTHEST)
        first, linear = problem.values(x), problem.gradients(x)
        self.accuracy = max(task.accuracy, _attainable(model.precision.max()))
        self.scale = self.objective_slopes(linear) if task.scale is None else task.scale
        self._origin = first.F if task.reference is None else task.reference
        self._weights = np.zeros(len(first.F)) if task.weights is None else task.weights / self.scale
        #: Whether the task only minimises the worst violation.
        self.relaxed = task.weights is None
        self._scale_limits(first, linear)
        self._lay_out_rows(linear)

    def objective_slopes(self, linear: Linearisation) -> Floats:
        """The size of each objective's gradient over z."""
        problem, model = self.problem, self.problem.model
        slopes, magnitude = norms(linear.dF * self.lengths), model.magnitude[model.objectives]
        if (slopes < _FLATTEST * magnitude).any():  # measured over loose bounds, it may be far too great
            F = problem.values(linear.x).F
            here = magnitudes_at(model.space, linear.x, F, lambda x: problem.values(x).F)
            magnitude = np.minimum(magnitude, here)
        return np.maximum(slopes, _FLATTEST * magnitude)

    def _scale_limits(self, first: Measured, linear: Linearisation) -> None:
        sizes = self._sizes = self.problem.sizes
        slope = np.abs(first.points.slope) * first.factors
        self._unit = np.where(slope > 0, slope, sizes)
        noise = _NOISES * self.problem.model.precision[first.points.constraint] * sizes
        wanted = np.minimum(max(_STRICTER * self.task.accuracy, _TIGHTEST) * sizes, _WIDEST * self._unit)
        gaps = (first.limits + 2 * np.maximum(wanted, noise)) / sizes
        #: The limits that hold as equalities.
        self.equal = self.problem.stated_equal | _opposed(linear.dG * self.lengths, gaps)
        self._tolerance = np.maximum(np.where(self.equal, _TIGHTEST * sizes, wanted), noise)
        # Each limit is aimed inside by its tolerance, so that what SLSQP calls feasible is feasible.
        flat = linear.fresh & ~linear.dG.any(axis=1)
        self._margin = np.where(self.equal | (flat & (first.limits > -self._tolerance)), 0.0, self._tolerance)
        self._allowed = np.where(flat & ~self.equal, 0.0, self._tolerance)

    def _lay_out_rows(self, linear: Linearisation) -> None:
        equalities = np.flatnonzero(_independent(linear.dG * self.lengths, self.equal))
        inequalities = np.flatnonzero(~self.equal)
        self._rows = np.concatenate([inequalities, equalities, equalities])
        signs = np.repeat([1.0, 1.0, -1.0], [len(inequalities), len(equalities), len(equalities)])
        self._divisors = signs * (self._unit if self.relaxed else self._sizes)[self._rows]
        ray = np.empty(0) if self.task.ray is None else self.task.ray
        self.ray = np.append(np.full(len(signs), float(self.relaxed)), ray)
        #: Per row of q: 1 for an equality, −1 for its negative, else 0.
        self.sides = np.append(signs * self.equal[self._rows], 0 * ray)
        #: Per row of q: the factor that turns its tolerance into the accuracy.
        strictness = self.accuracy * (self._sizes / self._tolerance)[self._rows]
        self.strictness = np.append(np.ones(len(signs)) if self.relaxed else strictness, np.ones(len(ray)))

    def x(self, z: Floats) -> Floats:
        """The variables' own values. Those that have not moved keep every bit."""
        x = self.start + z * self.lengths
        x = np.where(z <= self._far[:, 0] + _ON_BOUND, self._bounds[:, 0], x)
        return np.where(z == 0, self.start, np.where(z >= self._far[:, 1] - _ON_BOUND, self._bounds[:, 1], x))

    def z(self, x: Floats) -> Floats:
        return (x - self.start) / self.lengths

    def w(self, measured: Measured) -> float:
        return float(self._weights @ (measured.F - self._origin))

    def dw(self, linear: Linearisation) -> Floats:
        return self._weights @ linear.dF * self.lengths

    def q(self, measured: Measured) -> Floats:
        limits = (measured.limits + self._margin)[self._rows] / self._divisors
        return (
            limits if self.task.ray is None else np.append(limits, (measured.F - self._origin) / self.scale)
        )

    def dq(self, linear: Linearisation) -> Floats:
        rows = linear.dG[self._rows] / self._divisors[:, None]
        if self.task.ray is not None:
            rows = np.vstack([rows, linear.dF / self.scale[:, None]])
        return rows * self.lengths

    def fresh(self, linear: Linearisation) -> Bools:
        """The rows of `dq` that were differentiated at its point."""
        return np.append(linear.fresh[self._rows], np.ones(len(self.ray) - len(self._rows), dtype=bool))

    def violation(self, measured: Measured) -> float:
        """Of the worst limit, in β where it is shifted; zero if all are within their tolerance."""
        limits = np.where(self.problem.stated_equal, np.abs(measured.limits), measured.limits)
        return float((limits / self._unit)[limits > self._allowed].max(initial=0.0))

    def least_t(self, measured: Measured) -> float:
        if self.relaxed:
            return float(self.q(measured).max(initial=-SURPLUS))
        if self.task.ray is None:
            return 0.0
        return float(((measured.F - self._origin) / self.scale / np.maximum(self.task.ray, _LEAST_RAY)).max())

    def outgrown(self, x: Floats) -> bool:
        """Whether the scales of the start no longer suit the variables, or excuse a violation, at x."""
        problem = self.problem
        if np.abs(self.z(x)).max() > _FAR or (self._own & (x[:, None] == self._bounds)).any():
            return True
        moved = np.abs(x - self.start) > np.abs(self.start) / 2
        if not (moved & (np.abs(x) < self.lengths / (LOOSE * GENEROUS))).any():
            return False
        slopes = norms(problem.gradients(x).dG * self.lengths)
        excused = (problem.values(x).limits > 0) & (LOOSE * slopes < self._sizes)
        return bool(excused.any() or (LOOSE * problem.scales_at(x) < self.lengths).any())

    def leapt(self) -> bool:
        """Whether a point beyond the move limits has been tried."""
        lower, upper = self._limited.T
        return any(((x < lower) | (x > upper)).any() for x, _ in self.problem.seen.values())

    def active(self, x: Floats) -> Active | None:
        """The limits that bind at x, with their latest gradients. None if a constraint binds twice."""
        measured, linear = self.problem.values(x), self.problem.latest
        rows = measured.limits > -_ACTIVE * self._tolerance
        constraints = measured.points.constraint[rows]
        if linear is None or len(np.unique(constraints)) < len(constraints):
            return None
        return Active(constraints, linear.dG[rows], self._margin[rows], self._tolerance[rows])

    def merit(self, measured: Measured) -> tuple[float, float]:
        """What points are ranked by: their violation, then the task's objective."""
        return self.violation(measured), self.w(measured) + self.least_t(measured)


def _attainable(noise: float) -> float:
    """The finest accuracy worth asking for: well above the noise, but below the error of its differences."""
    return min(100 * noise, noise**0.5 / 10)


def _opposed(gradients: Floats, gaps: Floats) -> Bools:
    """The limits that pull straight against another, with no room between the two: a ≤ 1 and a ≥ 1.

    `gaps` are their distances beyond the point aimed at.
    """
    normals = directions(gradients)
    overlap = gaps[:, None] + gaps
    return np.count_nonzero((normals @ normals.T < _PARALLEL**2 - 1) & (overlap > 0), axis=1) > 0


def _independent(gradients: Floats, among: Bools) -> Bools:
    """Of the rows marked `among`, some that imply the rest. SLSQP fails on dependent equalities."""
    kept, rows = np.zeros(len(among), dtype=bool), np.flatnonzero(among)
    if len(rows) and gradients.shape[1]:
        triangle, order = qr(directions(gradients[rows]).T, mode="r", pivoting=True)
        kept[rows[order[: (np.abs(np.diag(triangle)) > _PARALLEL).sum()]]] = True
    return kept


# One run of SciPy's SLSQP, with a sound answer where it fails.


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
        conditions = [
            Conditions(partial(self._slack, rows=rows), partial(self._slack_gradient, rows=rows), equality)
            for equality, rows in ((True, np.flatnonzero(sides > 0)), (False, np.flatnonzero(sides == 0)))
            if len(rows)
        ]
        iterations = (_ITERATIONS if scaled.task.ray is None else _RAY_ITERATIONS) + 3 * self._size
        v, success = solve_programme(
            Programme(
                self._objective,
                self._objective_gradient,
                start,
                np.array(bounds),
                conditions,
                scaled.accuracy,
                iterations,
            )
        )
        return self._x(v), success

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
