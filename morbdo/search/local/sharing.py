"""Sharing runs between the limits of a large task, each of which is taken at a point of its own.

Hundreds of constraints may bind, and a run and a Jacobian for each in every step would be too dear. But their
points differ mostly in a few loads. So the model is run at a few *shared points* x₁ … xₖ, the corners of a
simplex among them, and each limit is interpolated to its own point x = Σ wᵢ xᵢ, with Σ wᵢ = 1:

    g(x) ≈ Σ wᵢ g(xᵢ) + correction.

Its gradient is the same sum. That is exact for a model that is linear in its loads. The constant makes it
exact at the task's start for any other, and comes from one true run at each limit's own point. Those runs are
made again at the solution, and the task is solved anew if they show that the corrections have changed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from morbdo.arrays import Floats, Ints, norms, ratio
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.groups import constraint_groups
from morbdo.reliability.mpp.points import Points
from morbdo.search.local.descent import solve_subproblem
from morbdo.search.local.lockstep import Ask
from morbdo.search.local.subproblem import GradientRequest, Subproblem, ValueRequest
from morbdo.search.local.tasks import Solution, Task, TaskStatus
from morbdo.search.problem import Measured


@dataclass(frozen=True)
class _SharingRules:
    #: The most shared points of one constraint group. They span four loads.
    points: int = 5
    #: In standard deviations: no further point is shared once all lie within this of the simplex's plane.
    off_plane: float = 0.05
    #: In β: the shared points are chosen among those of the limits whose margin is less than this.
    near: float = 1.0
    #: In β: a limit is run at its own point if |correction| > this + its margin. A correction changes with
    #: the design by about its own size times the scatter, so that greater ones would settle slowly or never.
    correction: float = 1.0
    #: In β: the corrections have settled once the true runs at the solution are right to this.
    tolerance: float = 1e-3
    rounds: int = 10


_RULES = _SharingRules()


def solve_on_shared_runs(model: Model, task: Task, points: Points, ask: Ask) -> Solution:
    """Solve a task with its limits at `points`, correcting them by true runs until they hold."""
    true = ask(ValueRequest(task.start, points, following=False))
    if task.check_first:  # certification has judged the start, and allows it a little more than a solver does
        true = replace(true, limits=np.minimum(true.limits, -_RULES.tolerance / 10 * true.units(otherwise=0.0)))
    for _ in range(_RULES.rounds):
        shared = _SharedRuns(model, task.start, true, ask)
        solution = solve_subproblem(Subproblem(model, task, points, shared))
        request = ValueRequest(solution.x, points, following=False)
        true, interpolated = ask(request), shared(request)
        if not (solution.feasible and true.defined) or np.array_equal(solution.x, task.start):
            return solution if true.defined else replace(solution, violation=np.inf, status=TaskStatus.STALLED)
        units = true.units(otherwise=np.inf)
        excess = np.maximum(true.limits, -_RULES.near * units) - np.maximum(interpolated.limits, -_RULES.near * units)
        binds = np.maximum(true.limits, interpolated.limits) > -_RULES.tolerance * units
        error = (np.abs(true.limits - interpolated.limits) / units)[binds].max(initial=0.0)
        if TRACE: TRACE(locals())
        if error <= _RULES.tolerance:
            return solution
        task = replace(task, start=solution.x, reach=0.0)
    return replace(solution, status=TaskStatus.ITERATION_LIMIT)

TRACE=None

class _SharedRuns:
    """Answers a task's requests from runs at the shared points. `true` are its limits at the design x.

    Its *terms* are the rows that are evaluated: a constraint at a shared point, or else at its own.
    """

    def __init__(self, model: Model, x: Floats, true: Measured, ask: Ask) -> None:
        self._ask, self._points = ask, true.points
        points, count = true.points, len(true.points)
        self._terms, self._weights = points, sparse.eye_array(count, format="csr")
        self._corrections = np.zeros(count)
        if not true.defined:
            return
        own, group = self._terms, constraint_groups(model)[points.constraint]
        parts = [_interpolation(model, x, points, np.flatnonzero(group == each)) for each in set(group) - {-1}]
        if not (parts := [part for part in parts if part is not None]):
            return
        terms = Points.join(*(terms for terms, _ in parts))
        weights = sparse.hstack([weights for _, weights in parts], format="csr")
        corrections = true.limits - weights @ ask(ValueRequest(x, terms, following=False)).limits
        slope = np.where(points.slope > 0, points.slope, np.inf)
        sharing = (np.diff(weights.indptr) > 0) & (np.abs(corrections) < _RULES.correction * slope - np.minimum(true.limits, 0))
        weights = sparse.hstack([weights * sharing[:, None], sparse.diags_array(1.0 * ~sharing)], format="csc")
        weights.eliminate_zeros()
        used = np.flatnonzero(np.diff(weights.indptr))
        self._terms, self._weights = Points.join(terms, own)[used], weights[:, used].tocsr()
        self._corrections = np.where(sharing, corrections, 0.0)

    def __call__(self, request: ValueRequest | GradientRequest) -> Measured | Floats:
        at_terms = self._ask(ValueRequest(request.design, self._terms, following=False))
        if isinstance(request, ValueRequest):
            g = np.nan_to_num(self._weights @ at_terms.limits, nan=np.inf, posinf=np.inf, neginf=np.inf) + self._corrections
            return Measured(at_terms.F, self._points.but(g=g), g, np.ones(len(g)))
        weights = self._weights[request.rows]
        terms = np.unique(weights.indices)
        found, objectives = self._ask(GradientRequest(request.design, at_terms, terms)), len(at_terms.F)
        return np.vstack([found[:objectives], weights[:, terms] @ found[objectives:]])


def _interpolation(model: Model, x: Floats, points: Points, rows: Ints) -> tuple[Points, sparse.csr_array] | None:
    """The terms for some `rows` of one constraint group, and their weights: shape (points, terms).

    None if the rows have no more distinct points than would be shared.
    """
    space, graph, own = model.space, model.problem.graph, points[rows]
    if len(np.unique(own.u, axis=0)) <= 1:
        return None
    # Only the inputs of the dear functions are interpolated. A strength, say, enters by the correction.
    dear = [f for f in graph.functions if model.evaluator.callers[f].pointwise and graph.served_by(f)[own.constraint[0]]]
    read = graph.variables_behind([n for f in dear for n in f.inputs]) if dear else graph.reads[own.constraint].any(axis=0)
    scatter = space.transform.deviations(x[None]) * read[space.random_columns]
    places = ratio(own.locations(model, x[None])[:, space.random_columns], scatter)
    near = np.flatnonzero((own.beta > 0) & (own.violation >= min(-_RULES.near, own.violation[own.beta > 0].max())))
    corners = near[_simplex(places[near])]
    edges = places[corners[1:]] - places[corners[0]]
    along = np.linalg.lstsq(edges.T, (places - places[corners[0]]).T)[0]
    weights = np.vstack([1 - along.sum(axis=0), along])
    axes = space.transform.axes_behind(read[None])
    u = np.where(axes, own.u[corners], own.u[near].mean(axis=0))
    count = len(corners)
    terms = Points.at(np.tile(own.owner, count), np.tile(own.constraint, count), np.repeat(own.beta[corners], len(own)), np.repeat(u, len(own), axis=0))
    entries = np.tile(rows, count), np.arange(len(terms))
    return terms, sparse.csr_array((weights.ravel(), entries), shape=(len(points), len(terms)))


def _simplex(places: Floats) -> Ints:
    """The corners of a large simplex among some places: each is the farthest from the plane of the others."""
    corners = [int(norms(places - places.mean(axis=0)).argmax())]
    rest = places - places[corners[0]]
    while len(corners) < _RULES.points and (distance := norms(rest)).max() > _RULES.off_plane:
        corners.append(int(distance.argmax()))
        direction = rest[corners[-1]] / distance.max()
        rest = rest - np.outer(rest @ direction, direction)
    return np.array(corners)
