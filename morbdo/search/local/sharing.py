"""Sharing runs between the limits of a large task, each of which is taken at a point of its own.

Hundreds of constraints may bind, and a run and a Jacobian for each in every step would be too dear. But their
points differ mostly in a few loads. So the model is run at a few *shared points* x₁ … xₖ, the corners of a
simplex among them, and each limit is interpolated to its own point x = Σ wᵢ xᵢ, with Σ wᵢ = 1:

    g(x) ≈ Σ wᵢ g(xᵢ) + correction.

Its gradient is the same sum. That is exact for a model that is linear in its loads. The constant makes it
exact at the task's start for any other, and comes from one true run at each limit's own point. Those runs are
made again at the solution, and the task is solved anew if they show that the corrections have changed.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from morbdo.arrays import Floats, Ints, norms, ratio
from morbdo.evaluation.model import Model
from morbdo.problem.jacobian import Matrix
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
        true = replace(
            true, limits=np.minimum(true.limits, -_RULES.tolerance / 10 * true.units(otherwise=0.0))
        )
    for _ in range(_RULES.rounds):
        shared = _SharedRuns(model, task.start, true, ask)
        solution = solve_subproblem(Subproblem(model, task, points, shared))
        if not solution.feasible or np.array_equal(solution.x, task.start):
            return solution
        true = ask(ValueRequest(solution.x, points, following=False))
        if not true.defined:
            return replace(solution, violation=np.inf, status=TaskStatus.STALLED)
        both, units = np.array([true.limits, shared.values(solution.x).limits]), true.units(otherwise=np.inf)
        binding = both.max(axis=0) > -_RULES.tolerance * units
        error = (np.ptp(both, axis=0) / units)[binding].max(initial=0.0)
        if error <= _RULES.tolerance:
            return solution
        task = replace(task, start=solution.x)
    return replace(solution, status=TaskStatus.ITERATION_LIMIT)


class _SharedRuns:
    """Answers a task's requests from runs at the shared points. `true` are its limits at the design x.

    Each limit is a weighted sum of *terms*: of its constraint at the shared points, or else at its own.
    """

    def __init__(self, model: Model, x: Floats, true: Measured, ask: Ask) -> None:
        self._ask, points = ask, true.points.but(owner=0 * true.points.owner)
        self._points, self._terms, self._weights = points, points[:0], sparse.csr_array((len(points), 0))
        group, shifted = constraint_groups(model)[points.constraint], (points.beta > 0) & (points.slope > 0)
        for label in np.unique(group[(group >= 0) & shifted & true.defined]):
            self._add(*_interpolation(model, x, points, np.flatnonzero(group == label)))
        interpolated = self._weights @ ask(ValueRequest(x, self._terms, following=False)).limits
        allowed = _RULES.correction * points.slope - np.minimum(true.limits, 0)
        shares = (np.diff(self._weights.indptr) > 0) & (np.abs(true.limits - interpolated) < allowed)
        self._corrections = np.where(shares, true.limits - interpolated, 0.0)
        self._weights = sparse.csr_array(self._weights * shares[:, None])
        self._add(points, sparse.diags_array(1.0 * ~shares))

    def _add(self, terms: Points, weights: Matrix) -> None:
        """Add terms with their weights, shape (limits, terms). A term without any weight is dropped."""
        weights = sparse.hstack([self._weights, weights], format="csc")
        weights.eliminate_zeros()
        used = np.flatnonzero(np.diff(weights.indptr))
        self._terms, self._weights = Points.join(self._terms, terms)[used], weights[:, used].tocsr()

    def __call__(self, request: ValueRequest | GradientRequest) -> Measured | Floats:
        if isinstance(request, ValueRequest):
            return self.values(request.design)
        at_terms, weights = (
            self._ask(ValueRequest(request.design, self._terms, False)),
            self._weights[request.rows],
        )
        terms, objectives = np.unique(weights.indices), len(at_terms.F)
        found = self._ask(GradientRequest(request.design, at_terms, terms))
        return np.vstack([found[:objectives], weights[:, terms] @ found[objectives:]])

    def values(self, design: Floats) -> Measured:
        at_terms = self._ask(ValueRequest(design, self._terms, following=False))
        g = self._weights @ at_terms.limits + self._corrections
        g = np.where(np.isfinite(g), g, np.inf)
        return Measured(at_terms.F, self._points.but(g=g), g, np.ones(len(g)))


def _interpolation(model: Model, x: Floats, points: Points, rows: Ints) -> tuple[Points, Matrix]:
    """The terms for some `rows` of one constraint group, and their weights: shape (points, terms).

    Only the inputs of the slow functions are interpolated. All shared points have the same value of any other
    variable, such as a strength, and the corrections make up for that.
    """
    space, graph, own = model.space, model.problem.graph, points[rows]
    slow = [f for f in graph.functions if graph.served_by(f)[own.constraint[0]] and model.is_pointwise(f)]
    read = graph.variables_behind([name for function in slow for name in function.inputs])
    read = read if slow else np.asarray(graph.reads[own.constraint].any(axis=0))
    deviations = space.transform.deviations(x[None]) * read[space.random_columns]
    places = ratio(own.locations(model, x[None])[:, space.random_columns], deviations)
    margins = np.where((own.beta > 0) & (own.slope > 0), -own.violation, np.inf)
    near = np.flatnonzero(margins <= max(_RULES.near, margins.min()))
    corners = near[_simplex(places[near])]
    offsets = (places - places[corners[0]]).T
    along = np.linalg.lstsq(offsets[:, corners[1:]], offsets)[0]
    weights = np.vstack([1 - along.sum(axis=0), along])

    u = np.where(space.transform.axes_behind(read[None]), own.u[corners], own.u[near].mean(axis=0))
    corner, row = np.indices(weights.shape).reshape(2, -1)  # terms at one point come together
    terms = Points.at(own.owner[row], own.constraint[row], own.beta[corners[corner]], u[corner])
    entries = weights.ravel(), (rows[row], np.arange(len(terms)))
    return terms, sparse.csr_array(entries, shape=(len(points), len(terms)))


def _simplex(places: Floats) -> Ints:
    """The corners of a large simplex among some places: each is the farthest from the plane of the others."""
    corners = [int(norms(places - places.mean(axis=0)).argmax())]
    rest = places - places[corners[0]]
    while len(corners) < _RULES.points and (distance := norms(rest)).max() > _RULES.off_plane:
        corners.append(int(distance.argmax()))
        direction = rest[corners[-1]] / distance.max()
        rest = rest - np.outer(rest @ direction, direction)
    return np.array(corners)
