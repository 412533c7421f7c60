"""The functions of one task: as the problem gives them (`Subproblem`), and scaled (`StandardForm`).

Here x holds the n continuous variables only. The task has m limits, and dF and dG are the gradients of its
objectives and limits, one a row.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from morbdo.arrays import Bools, Floats, Ints, directions, norms
from morbdo.evaluation.derivatives import variable_sizes
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.points import Points
from morbdo.search.local.lockstep import Ask
from morbdo.search.local.scaling import SCALING, local_magnitudes, local_scales, move_limits
from morbdo.search.local.tasks import ActiveSet, Task
from morbdo.search.problem import Measured, violation


@dataclass(frozen=True)
class _StandardFormRules:
    """The thresholds of the standard form.

    Distances are in the variables' scales, and a limit's *variation* is its change over one such distance.
    """

    #: A limit within this distance of zero is differentiated, however short the last step was.
    least_reach: float = 1e-3
    #: In a large task, one is not unless it could reach zero if each variable moved by this share of itself.
    large_reach: float = 0.5
    #: Bounds on z are cut to ± this, since farther ones only spoil the quadratic programmes.
    farthest_bound: float = 1e3
    #: Once any |z| > this, the scales are measured again.
    longest_move: float = 10
    #: A variable within this distance of a bound, which is round-off, is put exactly on it.
    on_bound: float = 1e-12
    #: In β, or in variations: feasibility restoration stops this far inside every limit.
    restored_margin: float = 1e-3
    #: An objective's scale ≥ this × its magnitude, since its gradient vanishes at an unconstrained minimum.
    flattest: float = 1e-4
    #: A limit's tolerance is this × the task's accuracy × its variation, so that aiming inside the limit by
    #: its tolerance costs less than the accuracy.
    tolerance_share: float = 0.1
    #: In variations: the least such tolerance, and the tolerance of an equality.
    tightest: float = 1e-10
    #: In β: the greatest such tolerance, a thirtieth of the shortfall that certification allows.
    widest: float = 1e-4
    #: Whatever those say, tolerance ≥ this × the limit's noise.
    noises: float = 3
    #: A limit > −this × its tolerance belongs to the active set.
    active: float = 10
    #: In radians: finite differences cannot tell apart two gradients that differ by less than about this.
    parallel: float = 1e-5
    #: Stands for a zero component of a ray when points are ranked, which divides by it.
    least_ray: float = 1e-6


STANDARD_FORM = _StandardFormRules()


@dataclass(frozen=True)
class ValueRequest:
    """A request for the objectives and limits of a design. The answer is a `Measured`."""

    design: Floats
    points: Points
    following: bool


@dataclass(frozen=True)
class GradientRequest:
    """A request for gradients at a measured design.

    The answer has shape (objectives + rows, n): the objectives' gradients, then those of g at the `rows`.
    """

    design: Floats
    measured: Measured
    rows: Ints  #: of the measured points


@dataclass(frozen=True)
class Jacobians:
    """The gradients at a point x."""

    x: Floats
    dF: Floats  #: shape (objectives, n)
    dG: Floats  #: shape (m, n); a limit that is far from zero keeps its earlier gradient, or else has zeros
    fresh: Bools  #: shape (m,): the limits that were differentiated at x


class SolverStalled(Exception):
    """The local solver makes no progress, or wants a gradient at a point where the model fails."""


class Subproblem:
    """The objectives and limits of one task as functions of x, evaluated through `ask` and remembered."""

    def __init__(self, model: Model, task: Task, points: Points, ask: Ask) -> None:
        self.model, self.task, self._points, self._ask = model, task, points, ask
        space = model.space
        self._free = space.continuous
        #: Shape (n, 2). They are narrowed where the task runs into a region in which the model fails.
        self.bounds = np.column_stack([space.lower, space.upper])[self._free]
        self.start = np.clip(task.start[self._free], *self.bounds.T)
        self.scales = space.lengths[self._free]  #: of the variables; each `StandardForm` sets them anew
        self.visited: dict[bytes, tuple[Floats, Measured]] = {}  #: every point evaluated, in order
        self.latest: Jacobians | None = None
        #: Whether steps keep within move limits, and every limit is differentiated however far away it looks.
        self.cautious = False
        self.stated_equal = model.problem.equalities[points.constraint]
        self._magnitudes = model.magnitude[points.constraint]

    def design(self, x: Floats) -> Floats:
        """x with the task's discrete variables."""
        design = self.task.start.copy()
        design[self._free] = x
        return design

    def values(self, x: Floats) -> Measured:
        key = x.tobytes()
        if key not in self.visited:
            measured = self._ask(ValueRequest(self.design(x), self._points, self.task.following))
            self.visited[key] = x, measured
            if measured.defined:
                self._points = measured.points  # a problem that moves its points goes on from these
        return self.visited[key][1]

    def gradients(self, x: Floats) -> Jacobians:
        """Differentiate the objectives, the equalities, and the limits that the next step could reach.

        That step is taken to be at most twice the last one, or the task's `reach` at first.
        """
        last = self.latest
        if last is not None and np.array_equal(x, last.x):
            return last
        measured = self.values(x)
        if not measured.defined:
            raise SolverStalled
        reach = (
            self.task.reach if last is None else max(2 * self.distance(x, last.x), STANDARD_FORM.least_reach)
        )
        fresh = (measured.limits > -reach * self.variations) | self.stated_equal | self.cautious
        if self.model.large:  # in so many dimensions, a distance says little of what a step can reach
            change = np.inf if last is None else np.abs(last.dG) @ np.abs(x)
            fresh = measured.limits >= -STANDARD_FORM.large_reach * change
        answer = self._ask(GradientRequest(self.design(x), measured, np.flatnonzero(fresh)))
        dF, of_g = answer[: len(measured.F)], answer[len(measured.F) :]
        dG = np.zeros((len(fresh), len(x))) if last is None else last.dG.copy()
        dG[fresh] = of_g * measured.factors[fresh, None]
        self.latest = Jacobians(x, dF, dG, fresh)
        return self.latest

    @property
    def variations(self) -> Floats:
        """Each limit's change over the variables' scales, ‖dG × scales‖, or its magnitude if that is zero."""
        slopes = 0.0 if self.latest is None else norms(self.latest.dG * self.scales)
        return np.where(slopes > 0, slopes, self._magnitudes)

    def become_cautious(self) -> None:
        """Be `cautious` from here on, and forget the gradients of a point that may be far away."""
        self.cautious, self.latest = True, None

    def distance(self, a: Floats, b: Floats) -> float:
        """The distance between two points, in the variables' scales."""
        return float(norms((a - b) / self.scales))

    def scales_at(self, x: Floats) -> Floats:
        """The scales that suit the variables at x."""
        measured, jacobians = self.values(x), self.gradients(x)
        sizes = np.abs(measured.F) + (0 if self.task.scale is None else self.task.scale)
        limits = np.where(self.stated_equal, np.abs(measured.limits), measured.limits)
        return local_scales(self.model.space, x, sizes, jacobians.dF, limits, jacobians.dG, self.cautious)

    def nudged(self, x: Floats, size: float, turn: int = 0) -> Floats:
        """x with each variable moved by up to `size` scales, within the bounds.

        The direction favours no axis or diagonal, and differs for each `turn`.
        """
        move = size * self.scales * np.cos((1 + turn) * (1 + np.arange(len(x))))
        lower, upper = self.bounds.T
        return np.clip(np.where((x + move < lower) | (x + move > upper), x - move, x + move), lower, upper)


class StandardForm:
    """A subproblem scaled at one point, `start`, so that one accuracy suits every task:

        minimise w(z) + t   subject to   q(z) ≤ t · ray,   where z = (x − start) / scales.

    w is the weighted sum of the scaled objectives. The rows of q are the inequalities, the independent
    equalities, the negatives of those equalities, and for a task with a ray the scaled objectives. The
    limits' rows have ray = 0, except in feasibility restoration: there w = 0 and ray = 1, so t is the worst
    violation.
    """

    def __init__(self, subproblem: Subproblem, start: Floats) -> None:
        self.subproblem, self.task, self.start = subproblem, subproblem.task, start
        self.restoring = self.task.weights is None  #: whether the task is feasibility restoration
        self.scales = subproblem.scales = subproblem.scales_at(start)
        self._set_bounds()
        first, jacobians = subproblem.values(start), subproblem.gradients(start)
        model, noise = subproblem.model, subproblem.model.precision.max()
        sizes = variable_sizes(model.space, model.space.means(subproblem.design(start)[None]), noise[None])
        # Noise is relative to a change over the variables' sizes, which may be a small part of their scales.
        self._sizes = np.minimum(sizes[0, model.space.design_columns][model.space.continuous], self.scales)
        attainable = _attainable_accuracy(noise) * (self._sizes / self.scales).max()
        self.accuracy = max(self.task.accuracy, attainable)
        self._scale_objectives(first, jacobians)
        self._set_tolerances(first, jacobians)
        self._lay_out_rows(jacobians)

    def _set_bounds(self) -> None:
        """Bound z by the subproblem's bounds, and if it is cautious by the move limits too."""
        subproblem, bounds = self.subproblem, self.subproblem.bounds
        limits = move_limits(subproblem.model.space, self.start)
        self._move_limits = np.clip(limits, bounds[:, :1], bounds[:, 1:])
        self._x_bounds = self._move_limits if subproblem.cautious else bounds.copy()
        self._is_move_limit = self._x_bounds != bounds
        self._z_bounds = (self._x_bounds - self.start[:, None]) / self.scales[:, None]
        #: Of z, as a solver is given them; shape (n, 2).
        self.bounds = np.clip(self._z_bounds, -STANDARD_FORM.farthest_bound, STANDARD_FORM.farthest_bound)

    def _scale_objectives(self, first: Measured, jacobians: Jacobians) -> None:
        task = self.task
        self.objective_scales = self.objective_slopes(jacobians) if task.scale is None else task.scale
        self._origin = first.F if task.reference is None else task.reference
        self._weights = (
            np.zeros(len(first.F)) if task.weights is None else task.weights / self.objective_scales
        )

    def objective_slopes(self, jacobians: Jacobians) -> Floats:
        """The norm of each objective's gradient over z, but at least a small share of its magnitude."""
        subproblem, model = self.subproblem, self.subproblem.model
        slopes, magnitude = norms(jacobians.dF * self.scales), model.magnitude[model.objectives]
        if (slopes < STANDARD_FORM.flattest * magnitude).any():
            # A magnitude that was measured over loose bounds may be far too great here.
            F = subproblem.values(jacobians.x).F
            local = local_magnitudes(model.space, jacobians.x, F, lambda x: subproblem.values(x).F)
            magnitude = np.minimum(magnitude, local)
        return np.maximum(slopes, STANDARD_FORM.flattest * magnitude)

    def _set_tolerances(self, first: Measured, jacobians: Jacobians) -> None:
        """Give each limit a tolerance, and find the limits that hold as equalities."""
        rules, subproblem = STANDARD_FORM, self.subproblem
        variations = self._variations = subproblem.variations
        self._units = first.units(otherwise=variations)
        changes = np.where(jacobians.dG.any(axis=1), norms(jacobians.dG * self._sizes), variations)
        noise = rules.noises * subproblem.model.precision[first.points.constraint] * changes
        share = max(rules.tolerance_share * self.task.accuracy, rules.tightest)
        wanted = np.minimum(share * variations, rules.widest * self._units)
        overshoots = (first.limits + 2 * np.maximum(wanted, noise)) / variations
        #: Shape (m,): the limits that hold as equalities.
        self.equal = subproblem.stated_equal | _opposed(jacobians.dG * self.scales, overshoots)
        self._tolerances = np.maximum(np.where(self.equal, rules.tightest * variations, wanted), noise)

        # Each inequality is aimed inside by its tolerance, so that what the solver calls feasible is so. One
        # that no variable moves is forgiven no violation, and is not aimed inside if it is at its limit.
        flat = jacobians.fresh & ~jacobians.dG.any(axis=1)
        stuck_at_limit = flat & (first.limits > -self._tolerances)
        self._margins = np.where(self.equal | stuck_at_limit, 0.0, self._tolerances)
        # Nor is noise an excuse, since certification would reject that design in every cycle.
        self._forgiven = np.where(self.equal, self._tolerances, np.where(flat, 0.0, wanted))

    def _lay_out_rows(self, jacobians: Jacobians) -> None:
        """Choose the limit, the sign and the divisor of each row of q."""
        equalities = np.flatnonzero(_independent(jacobians.dG * self.scales, self.equal))
        inequalities = np.flatnonzero(~self.equal)
        self._rows = np.concatenate([inequalities, equalities, equalities])
        signs = np.repeat([1.0, 1.0, -1.0], [len(inequalities), len(equalities), len(equalities)])
        self._divisors = signs * (self._units if self.restoring else self._variations)[self._rows]
        ray = np.empty(0) if self.task.ray is None else self.task.ray
        self.ray = np.append(np.full(len(signs), 1.0 if self.restoring else 0.0), ray)
        #: For each row of q: 1 for an equality, −1 for its negative, and otherwise 0.
        self.equality_signs = np.append(np.where(self.equal[self._rows], signs, 0.0), np.zeros(len(ray)))
        strictness = self.accuracy * (self._variations / self._tolerances)[self._rows]
        #: For each row of q: the factor that turns its tolerance into the solver's one accuracy.
        self.strictness = np.append(np.ones(len(signs)) if self.restoring else strictness, np.ones(len(ray)))

    def x(self, z: Floats) -> Floats:
        """The variables in their own units. One that has not moved, or is on a bound, is exactly there."""
        x = self.start + z * self.scales
        x = np.where(z <= self._z_bounds[:, 0] + STANDARD_FORM.on_bound, self._x_bounds[:, 0], x)
        x = np.where(z >= self._z_bounds[:, 1] - STANDARD_FORM.on_bound, self._x_bounds[:, 1], x)
        return np.where(z == 0, self.start, x)

    def z(self, x: Floats) -> Floats:
        return (x - self.start) / self.scales

    def w(self, measured: Measured) -> float:
        return float(self._weights @ (measured.F - self._origin))

    def dw(self, jacobians: Jacobians) -> Floats:
        """∂w/∂z, shape (n,)."""
        return self._weights @ jacobians.dF * self.scales

    def q(self, measured: Measured) -> Floats:
        limits = (measured.limits + self._margins)[self._rows] / self._divisors
        if self.task.ray is None:
            return limits
        return np.append(limits, (measured.F - self._origin) / self.objective_scales)

    def dq(self, jacobians: Jacobians) -> Floats:
        """∂q/∂z, shape (rows, n)."""
        rows = jacobians.dG[self._rows] / self._divisors[:, None]
        if self.task.ray is not None:
            rows = np.vstack([rows, jacobians.dF / self.objective_scales[:, None]])
        return rows * self.scales

    def fresh_rows(self, jacobians: Jacobians) -> Bools:
        """Which rows of `dq` were differentiated at its point."""
        return np.append(jacobians.fresh[self._rows], np.ones(len(self.ray) - len(self._rows), dtype=bool))

    def least_t(self, measured: Measured) -> float:
        """The least t that satisfies the rows of q which involve it; zero for a task without t."""
        if self.restoring:
            return float(self.q(measured).max(initial=-STANDARD_FORM.restored_margin))
        if self.task.ray is None:
            return 0.0
        ray = np.maximum(self.task.ray, STANDARD_FORM.least_ray)
        return float(((measured.F - self._origin) / self.objective_scales / ray).max())

    def violation_at(self, x: Floats) -> float:
        """The greatest violation at x, in β where a point has a slope; zero if all are within tolerance."""
        limits = self.subproblem.values(x).limits
        return float(
            violation(limits, self.subproblem.stated_equal, self._units, self._forgiven).max(initial=0.0)
        )

    def merit_at(self, x: Floats) -> tuple[float, float]:
        """What points are ranked by: first their violation, then w + t."""
        measured = self.subproblem.values(x)
        return self.violation_at(x), self.w(measured) + self.least_t(measured)

    def needs_rescaling(self, x: Floats) -> bool:
        """Whether the scales of the start no longer suit at x.

        They do not after a long move, or at a move limit. Where a variable has shrunk to a tiny share of its
        scale, gradients at x decide: the scales may be loose, or a tolerance so wide that it hides a
        violation.
        """
        subproblem, loose = self.subproblem, SCALING.loose
        at_move_limit = (self._is_move_limit & (x[:, None] == self._x_bounds)).any()
        if np.abs(self.z(x)).max() > STANDARD_FORM.longest_move or at_move_limit:
            return True
        moved = np.abs(x - self.start) > np.abs(self.start) / 2
        tiny = np.abs(x) < self.scales / (loose * SCALING.natural_lengths)
        if not (moved & tiny).any():
            return False
        slopes = norms(subproblem.gradients(x).dG * self.scales)
        hidden = (subproblem.values(x).limits > 0) & (loose * slopes < self._variations)
        return bool(hidden.any() or (loose * subproblem.scales_at(x) < self.scales).any())

    def left_move_limits(self) -> bool:
        """Whether the subproblem has been evaluated anywhere beyond the move limits of this start."""
        lower, upper = self._move_limits.T
        return any(((x < lower) | (x > upper)).any() for x, _ in self.subproblem.visited.values())

    def active_set(self, x: Floats) -> ActiveSet | None:
        """The limits that bind at x, with their latest gradients. None if a constraint binds twice."""
        measured, jacobians = self.subproblem.values(x), self.subproblem.latest
        rows = measured.limits > -STANDARD_FORM.active * self._tolerances
        constraints = measured.points.constraint[rows]
        if jacobians is None or len(np.unique(constraints)) < len(constraints):
            return None
        return ActiveSet(constraints, jacobians.dG[rows], self._margins[rows], self._tolerances[rows])


def _attainable_accuracy(noise: float) -> float:
    """The finest accuracy worth asking for, given the relative noise ε: min(100 ε, √ε / 10).

    That is well above the noise in the values, but below the error √ε of forward differences.
    """
    return min(100 * noise, noise**0.5 / 10)


def _opposed(gradients: Floats, overshoots: Floats) -> Bools:
    """Which limits pull straight against another, with no space between the two, as a ≤ 1 and a ≥ 1 do.

    `overshoots` are the distances by which the point lies beyond where each limit would aim it. Both limits
    of such a pair cannot be aimed inside, so they are treated as an equality.
    """
    normals = directions(gradients)
    antiparallel = normals @ normals.T < STANDARD_FORM.parallel**2 - 1
    return np.count_nonzero(antiparallel & (overshoots[:, None] + overshoots > 0), axis=1) > 0


def _independent(gradients: Floats, among: Bools) -> Bools:
    """A linearly independent set of the rows marked `among` that spans the rest, by QR with pivoting.

    SLSQP fails on dependent equalities.
    """
    kept, rows = np.zeros(len(among), dtype=bool), np.flatnonzero(among)
    if len(rows) and gradients.shape[1]:
        triangle, order = qr(directions(gradients[rows]).T, mode="r", pivoting=True)
        rank = (np.abs(np.diag(triangle)) > STANDARD_FORM.parallel).sum()
        kept[rows[order[:rank]]] = True
    return kept
