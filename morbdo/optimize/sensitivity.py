"""Sensitivities at given designs: of each constraint's index, and of an objective to target and scatter."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats
from morbdo.evaluation.model import Model
from morbdo.optimize.linearised import linearise
from morbdo.optimize.prices import Sides, multipliers, on_kinks, sides
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.planes import SETTLED, Planes, at_origin, locate, random_constraints
from morbdo.reliability.sensitivity import importance, index_derivatives
from morbdo.reliability.system import System

#: In β: a constraint, or a system, with less room than this binds.
BINDING = 0.02
_NO_PART = 0.01  # of a system's index: a plane with a smaller share cannot spoil a price
_STEP = 1e-3  # of a standard deviation, for the derivative of a statistic


@dataclass(frozen=True)
class Drivers:
    """The fields of `Sensitivity` that have these names, and the planes at every MPP."""

    beta_form: Floats
    importance: Floats
    design_point: Floats
    dbeta_dmean: Floats
    dbeta_dstd: Floats
    planes: Planes


def drivers(model: Model, X: Floats, targets: Floats) -> Drivers:
    """At each constraint's nearest MPP; for one beyond the horizon, at the horizon on the way there."""
    space, (index, planes) = model.space, locate(model, X, np.tile(targets, (len(X), 1)))
    random, found = random_constraints(model), np.isfinite(planes.table(index.shape))
    far = at_origin(model, X, random[~found[:, random].all(axis=0)])
    far = far[~found[far.points.owner, far.points.constraint]].at_limits(
        model, X, targets.max(initial=0), SETTLED
    )
    nearest = Planes.join(planes, far[np.isfinite(far.index)]).nearest()

    at, u = (nearest.points.owner, nearest.points.constraint), nearest.mpps
    tables = np.zeros((4, *index.shape, len(space.random_names)))
    tables[1] = space.means(X)[:, None, space.random_columns]
    tables[0][at] = importance(model, X, nearest)
    tables[1][at] = space.points(X[at[0]], u)[:, space.random_columns]
    tables[2][at], tables[3][at] = index_derivatives(space, X[at[0]], u, nearest.normal)
    return Drivers(index, tables[0], tables[1], tables[2], tables[3], planes)


@dataclass(frozen=True)
class Pricing:
    """What one `objective` pays for reliability, with the design optimised again and the others held.

    Attributes
    ----------
    held_to
        designs × constraints: the first-order index at which each one binds.
    system, system_to
        The constraints that are held together instead, and for each design the index at which they bind.
    """

    model: Model
    X: Floats
    objective: int
    held_to: Floats
    system: System
    system_to: Floats

    def prices(self, planes: Planes) -> tuple[Floats, Floats, Bools]:
        """The derivatives of the objective, signed for minimising, by the target and by each deviation;
        and, as designs × constraints, the kinks that leave a design without them."""
        model, X, constraint = self.model, self.X, planes.points.constraint
        model.update_statistics(X)
        room = planes.index - self.held_to[planes.points.owner, constraint]
        planes = planes[self.system.members[constraint] | (room < BINDING)]
        planes = planes[self.held_to[planes.points.owner, planes.points.constraint] > 0]
        means = Points.origins(self.held_to, len(model.space.random_names))
        locals_ = linearise(model, X, planes, means[means.beta == 0].evaluated(model, X))
        by_beta, by_scatter = np.zeros(len(X)), np.zeros((len(X), len(model.space.random_names)))
        kinks = np.zeros(self.held_to.shape, dtype=bool)
        for row, local in enumerate(locals_):
            sided, near = sides(model, X[row], local), self._near(row, local.planes)
            constraints = near.points.constraint
            shared = self.system.members[constraints] & np.isin(constraints, sided.kinked)
            kinks[row, constraints[on_kinks(model, X[row], near) | shared]] = True
            by_beta[row], by_scatter[row] = (np.nan, np.nan) if kinks[row].any() else self._at(row, sided)
        return by_beta, by_scatter, kinks

    def _near(self, row: int, planes: Planes) -> Planes:
        """The planes that have a part in an index that binds."""
        return planes[self._binding_indices(row, planes)[0].max(axis=0, initial=0) > _NO_PART]

    def _at(self, row: int, sided: Sides) -> tuple[float, Floats]:
        local, planes, x = sided.local, sided.local.planes, self.X[row]
        magnitude = self.model.magnitude[self.model.objectives[self.objective]]
        weights, raised = self._binding_indices(row, planes)
        found = multipliers(sided, weights @ local.rates, raised, self.objective, magnitude)
        if not np.isfinite([*found.indices, *found.objectives]).all():
            unknown = np.full(planes.normal.shape[1], np.nan)
            return float(np.sum([*found.indices, *found.objectives])), unknown
        by_deviation = index_derivatives(
            self.model.space, np.tile(x, (len(planes), 1)), planes.mpps, planes.normal
        )[1]
        direct = found.objectives @ _statistics_by_deviation(self.model, x, found.objectives)
        return float(found.indices[raised].sum()), direct - found.indices @ weights @ by_deviation

    def _binding_indices(self, row: int, planes: Planes) -> tuple[Floats, Bools]:
        """Each index that binds, as weights of the planes' own, and whether it follows the run's target."""
        alone = ~self.system.members[planes.points.constraint]
        weights, raised = (
            np.eye(len(planes))[alone],
            ~self.model.problem.own_targets[planes.points.constraint[alone]],
        )
        if not alone.all():
            rows = np.flatnonzero(~alone)
            index, shares = self.system.index_gradient(planes[rows])
            if index < self.system_to[row] + BINDING:
                return np.vstack([weights, np.bincount(rows, shares, len(planes))]), np.append(raised, True)
        return weights, raised


def _statistics_by_deviation(model: Model, x: Floats, weights: Floats) -> Floats:
    """objectives × random variables: the derivative of each `Quantile`, `Mean` or `Std` that has a weight."""
    space, raw = model.space, model.without_statistics()
    derivatives = np.zeros((len(weights), len(space.random_names)))
    deviations = space.transform.deviations(x[None])[0]
    for response, summary in model.estimators.items():
        objective = response - len(model.constraints)
        axes = np.flatnonzero(model.problem.graph.reads[response, space.random_columns] & (deviations > 0))
        if not weights[objective] or not len(axes):
            continue
        u = summary.place(x[None])[1]
        designs, steps = (
            np.tile(x, (len(u), 1)),
            np.maximum(_STEP, np.sqrt(model.precision[response])) * deviations,
        )
        points = np.tile(space.points(designs, u), (len(axes) + 1, 1, 1))
        moves = space.transform.parameter_derivatives(designs, u)[1] * steps
        points[1 + np.arange(len(axes)), :, space.random_columns[axes]] += moves.T[axes]
        values = raw.table(points.reshape(-1, points.shape[2]), np.array([response]))[:, 0]
        owner = np.repeat(np.arange(len(points)), len(u))
        found = summary.reduce(owner, np.tile(u, (len(points), 1)), values, len(points))
        derivatives[objective, axes] = (found[1:] - found[0]) / steps[axes]
    return derivatives
