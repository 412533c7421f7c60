"""`ShiftedProblem`: the deterministic problem that each cycle optimises."""

from collections.abc import Callable
from typing import Any

import numpy as np

from morbdo.arrays import Bools, Floats
from morbdo.errors import ProblemError
from morbdo.evaluation.model import Model
from morbdo.optimize.methods import ASORA, Method
from morbdo.optimize.shifts import Shifts, Targets
from morbdo.problem.problem import ReliabilityProblem
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import Points, interpolate
from morbdo.search.problem import DeterministicProblem, Measured

#: Stands for a failed evaluation, since pymoo cannot rank NaN.
FAILED = 1e12
#: Of β. Points without a value that are nearer to each other than this mark one and the same region.
_SAME_REGION = 0.3
#: The brief search by which a shifted point follows its MPP to another design.
_FOLLOW = Ascent(tolerance=1e-6, relative=1e-2, iterations=8, persistent=False)


class ShiftedProblem(DeterministicProblem):
    """A reliability problem as a pymoo problem, with each constraint taken at its shifted point.

    ``F`` holds the objectives at the means, with maximised ones negated. ``G`` holds g(T(u; design)) for
    the u that the design takes from the nearest anchors, divided by a constant of each constraint so
    that pymoo's sum of violations weighs them alike. A design that fails to evaluate is infeasible;
    for that a problem without constraints has one column in ``G``.

    This is a relaxation: its optimum is reliable only once assessment has confirmed it.

    Parameters
    ----------
    problem
        The `ReliabilityProblem`.
    shifts
        ``front.shifts``, or those of a cycle in ``front.history``. Without, the problem is deterministic.
    """

    def __init__(self, problem: ReliabilityProblem, shifts: Shifts | None = None) -> None:
        if not isinstance(problem, ReliabilityProblem):
            raise ProblemError(f"ShiftedProblem takes a ReliabilityProblem, not {problem!r}.")
        # The sizes of array constraints are known only once the functions have run.
        model = Model(problem) if problem.stated is problem else None
        problem, space = model.problem if model else problem, problem.space
        shifts = Shifts.none(problem) if shifts is None else shifts
        if not isinstance(shifts, Shifts):
            raise ProblemError(
                f"shifts must be those of a result, front.shifts, not {type(shifts).__name__}."
            )
        theirs = shifts.constraints, shifts.variables, shifts.anchors.shape[1]
        if theirs != (tuple(problem.constraints), space.random_names, len(space.span)):
            raise ProblemError("These shifts belong to a problem with other constraints or variables.")
        super().__init__(
            n_var=len(space.span),
            n_obj=len(problem.objectives),
            n_ieq_constr=max(1, len(problem.constraints)),
            xl=space.lower,
            xu=space.upper,
        )
        self.problem, self.shifts = problem, shifts
        self.method: Method = ASORA()
        self.targets: Targets | None = None
        self.observer: Callable[[Floats, Measured], None] | None = None  #: sees every design tried
        self._model: Model | None = model
        if model is not None:
            model.update_statistics(shifts.anchors if len(shifts.anchors) else space.start()[None])

    @classmethod
    def in_run(cls, model: Model, shifts: Shifts, method: Method, targets: Targets) -> "ShiftedProblem":
        """The problem of one cycle, which shares the run's evaluations."""
        shifted = cls(model.problem, shifts)
        shifted._model, shifted.method, shifted.targets = model, method, targets
        return shifted

    @property
    def model(self) -> Model:
        """That of the run; or, outside a run and in a copy, one of the problem's own."""
        if self._model is None:
            self._model = Model(self.problem)
        return self._model

    @property
    def provisional(self) -> bool:
        """Whether any constraint has a reliability target, and so a shift that later cycles may move."""
        return self.targets is not None and bool(self.targets.stated.any())

    @property
    def holds_points(self) -> bool:
        return not self.method.nested

    def _betas(self, X: Floats, points: Points) -> Floats:
        """The target of each point, at the design that owns it."""
        if self.targets is None:
            return points.beta
        return self.targets.at(self.problem.space.unit(X))[points.owner, points.constraint]

    def points(self, X: Floats) -> Points:
        """Where the constraints of the designs X are taken, ordered by design and then constraint.

        A constraint has the shifted points of the nearest anchors, interpolated and rescaled to the design's
        own target. One without a shift is taken at the means, or in a double loop starts from the origin.
        """
        space = self.problem.space
        shifts = self.shifts.points
        held = interpolate(space.unit(self.shifts.anchors), shifts[~shifts.undefined], space.unit(X))
        if shifts.undefined.any():  # no search would find these points again, so they hold at every design
            undefined = shifts[shifts.undefined].but(owner=np.zeros(shifts.undefined.sum(), dtype=np.intp))
            # Of each region keep the point nearest to the end of an axis, which reaches deepest into it.
            undefined = undefined.but(g=np.abs(undefined.u).max(axis=1) / undefined.beta).distinct(
                within=_SAME_REGION
            )
            held = Points.join(held, undefined.of(np.zeros(len(X), dtype=np.intp)))
        held = held.rescaled(self._betas(X, held))
        means = Points.origins(np.zeros((len(X), len(self.problem.constraints))), len(space.random_names))
        means = means[~np.isin(means.pair_id, held.pair_id)]
        points = Points.join(held, means.but(beta=self._betas(X, means)) if self.method.nested else means)
        return points[np.argsort(points.pair_id, kind="stable")]

    def measure(self, X: Floats, points: Points | None = None, following: Bools | None = None) -> Measured:
        """Evaluate the objectives at the means, and the constraints at `points`, in one batch.

        For the designs marked `following`, each shifted point first follows its MPP to the design.
        """
        model = self.model
        points = self.points(X) if points is None else points
        targets = self._betas(X, points)
        points = self.method.locate(model, X, points, targets)
        if following is not None and following.any() and not self.method.nested:
            # No gradient leads along a discontinuity, or through a region without values.
            has_gradient = ~points.undefined & ~model.discontinuous[points.constraint]
            moving = following[points.owner] & (points.beta > 0) & has_gradient
            u = points.u.copy()
            u[moving] = _FOLLOW(model, X, points[moving]).u
            points = points.but(u=u)
        count = len(X) * self.n_obj
        means = np.repeat(model.space.means(X), self.n_obj, axis=0)
        responses = np.concatenate([np.tile(model.objectives, len(X)), points.constraint])
        shared, rows = points.shared_locations(model, X)
        values = model.entries(
            np.vstack([means, shared]), np.append(np.arange(count), count + rows), responses
        )
        points = points.but(g=np.where(np.isnan(values[count:]), np.inf, values[count:]))
        F = values[:count].reshape(len(X), self.n_obj)
        measured = Measured(F, points, *self.method.limits(model, points, targets))
        if self.observer is not None:
            self.observer(X, measured)
        return measured

    def differentiate(self, X: Floats, F: Floats, points: Points) -> tuple[Floats, Floats]:
        """The gradients of the objectives at the means and of g at the `points`, in one batch."""
        model, count = self.model, F.size
        gradients = model.design_gradient(
            np.vstack([np.repeat(X, self.n_obj, axis=0), X[points.owner]]),
            np.vstack([np.zeros((count, points.u.shape[1])), points.u]),
            np.concatenate([np.ones(count, dtype=bool), points.beta == 0]),
            np.concatenate([np.tile(model.objectives, len(X)), points.constraint]),
            np.concatenate([F.ravel(), points.g]),
        )
        gradients = (gradients / model.space.span)[:, model.space.continuous]
        return gradients[:count].reshape(*F.shape, -1), gradients[count:]

    def _evaluate(self, X: Floats, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        """pymoo's entry. A constraint with several points has the greatest of their values in ``G``."""
        measured = self.measure(self.problem.space.snap(X))
        points = measured.points
        G = np.full((len(X), self.n_ieq_constr), -FAILED if len(points) else 0.0)
        np.maximum.at(
            G, (points.owner, points.constraint), measured.limits / self.model.magnitude[points.constraint]
        )
        failed = np.isnan(measured.F).any(axis=1, keepdims=True)
        out["F"] = np.where(failed, FAILED * self.model.magnitude[self.model.objectives], measured.F)
        out["G"] = np.where(failed, FAILED, np.minimum(G, FAILED))

    def __getstate__(self) -> dict[str, Any]:
        # pymoo copies the problem into every generation of a saved history; leave the model's memory behind.
        return {**self.__dict__, "_model": None, "observer": None}
