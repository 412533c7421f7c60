"""Sensitivities at given designs: of each constraint's reliability index, and of an optimal objective.

The first are FORM's, taken at the MPPs. The second are *prices*: what the objective pays for a higher target
or for more scatter, with the design optimised again. By the envelope theorem such a derivative is that of the
Lagrangian, so it needs only the multipliers λ of the binding indices βᵢ, and no further optimisation:

    df/dβ_target = Σ λᵢ  (over the indices that follow the target),      df/dσ = ∂f/∂σ − Σ λᵢ ∂βᵢ/∂σ.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog, nnls

from morbdo.arrays import Bools, Floats, directions, norms, ratio
from morbdo.evaluation.model import Model
from morbdo.optimize.linearised import Linearised, SplitLinearisation, linearise, mpps_on_kinks, split_kinks
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.planes import SETTLED, Planes, at_origin, locate, searched_constraints
from morbdo.reliability.sensitivity import importance, index_derivatives
from morbdo.reliability.system import System
from morbdo.robust.risk import system_events, system_indices

#: In β: a constraint or a system binds if its index exceeds its target by less than this.
BINDING = 0.02


@dataclass(frozen=True)
class _PricingRules:
    """Gradients are taken over the variables' sizes (`Linearised.sizes`)."""

    #: A bound, or a constraint at the means, is active within this distance, in the variables' sizes.
    active: float = 1e-3
    #: A design is no optimum, and has no price, if the KKT residual > this × the objective's gradient
    not_optimal: float = 0.1
    #: plus this × the objective's magnitude. So a flat objective needs nothing to balance it.
    stationary: float = 1e-3
    #: The same for an expected cost. At its minimum two steep terms cancel, each of about its own magnitude.
    stationary_cost: float = 0.1
    #: Of the objective's gradient: the residual that is put down to the few digits of a design.
    rounding: float = 2e-3
    #: The weight of the ridge term that shares a price evenly among interchangeable constraints.
    ridge: float = 1e-4
    #: A kink in a system's member spoils the price only if ∂β_system/∂β of its plane > this.
    least_part: float = 0.01
    #: A statistic is differenced over max(this, √noise) × the standard deviation.
    deviation_step: float = 1e-3


_RULES = _PricingRules()


@dataclass(frozen=True)
class Drivers:
    """What drives each constraint's index: the fields of `Sensitivity` that have these names.

    `beta_form` has shape (designs, constraints), and the other arrays (designs, constraints, random
    variables).
    """

    beta_form: Floats
    importance: Floats
    design_point: Floats
    dbeta_dmean: Floats
    dbeta_dstd: Floats
    planes: Planes  #: the tangent planes at all the MPPs that were located


def drivers(model: Model, X: Floats, targets: Floats) -> Drivers:
    """FORM's sensitivities at each constraint's nearest MPP, for the designs X.

    An MPP beyond the greatest index that is searched for (the horizon) is taken at the horizon, on the way to
    it. A constraint without an MPP has its design point at the means, and zeros otherwise.
    """
    space, (index, planes) = model.space, locate(model, X, np.tile(targets, (len(X), 1)))
    random, found = searched_constraints(model), np.isfinite(planes.table(index.shape))
    far = at_origin(model, X, random[~found[:, random].all(axis=0)])
    far = far[~found[far.points.owner, far.points.constraint]]
    far = far.at_limits(model, X, targets.max(initial=0), SETTLED)
    nearest = Planes.join(planes, far[np.isfinite(far.index)]).nearest()

    at, designs, u = (nearest.points.owner, nearest.points.constraint), X[nearest.points.owner], nearest.mpps
    shares, design_point, by_mean, by_deviation = np.zeros((4, *index.shape, len(space.random_names)))
    shares[at] = importance(model, X, nearest)
    design_point[:] = space.means(X)[:, None, space.random_columns]
    design_point[at] = space.points(designs, u)[:, space.random_columns]
    by_mean[at], by_deviation[at] = index_derivatives(space, designs, u, nearest.normal)
    for j, own_index in system_indices(model, X, targets).items():
        index[:, j], event = own_index, system_events(model)[j]
        for row, x in enumerate(X):
            shares[row, j], joint, by_mean[row, j], by_deviation[row, j] = event.drivers(x)
            design_point[row, j] = space.points(x[None], joint[None])[0, space.random_columns]
    return Drivers(index, shares, design_point, by_mean, by_deviation, planes)


@dataclass(frozen=True)
class Pricing:
    """What one `objective` pays for reliability at the designs X, with the other objectives held as they are.

    Attributes
    ----------
    held_to
        Shape (designs, constraints): the first-order index at which each constraint binds.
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
        """The derivatives of the optimal objective, signed for minimising, given the `planes` of `drivers`.

        Returns df/dβ_target, shape (designs,); df/dσ, shape (designs, random variables); and the kinks that
        leave a design without them, shape (designs, constraints). The derivatives are NaN at such a design
        and at one that is no optimum. df/dβ_target is infinite where the target cannot be raised.
        """
        model, X, members = self.model, self.X, self.system.members
        model.update_statistics(X)
        held_to = self.held_to[planes.points.owner, planes.points.constraint]
        may_bind = members[planes.points.constraint] | (planes.index - held_to < BINDING)
        means = Points.origins(self.held_to, len(model.space.random_names))
        means = means[means.beta == 0].evaluated(model, X)

        by_beta, by_scatter = (
            np.full(len(X), np.nan),
            np.full((len(X), len(model.space.random_names)), np.nan),
        )
        kinks = np.zeros(self.held_to.shape, dtype=bool)
        for row, local in enumerate(linearise(model, X, planes[may_bind & (held_to > 0)], means)):
            split = split_kinks(model, X[row], local)
            weights, _ = self._binding_indices(row, local.planes)
            contributing = local.planes[weights.max(axis=0, initial=0) > _RULES.least_part]
            constraints = contributing.points.constraint
            # The sides of a kink count as separate constraints, but cannot count as separate system members.
            kinked_member = members[constraints] & np.isin(constraints, split.kinked)
            kinks[row, constraints[mpps_on_kinks(model, X[row], contributing) | kinked_member]] = True
            if not kinks[row].any():
                by_beta[row], by_scatter[row] = self._prices_at(row, split)
        return by_beta, by_scatter, kinks

    def _prices_at(self, row: int, split: SplitLinearisation) -> tuple[float, Floats]:
        """df/dβ_target and df/dσ at one design, by the formulas at the top of this module."""
        model, planes, x = self.model, split.local.planes, self.X[row]
        risk = model.problem.risks[self.objective]
        share = _RULES.stationary_cost if risk and not risk.is_probability else _RULES.stationary
        flat = share * model.magnitude[model.objectives[self.objective]]
        weights, raised = self._binding_indices(row, planes)
        held = self.held_to[row]
        systems = {
            j: event
            for j, event in system_events(model).items()
            if held[j] > 0 and event.at_anchors(x[None])[0] < held[j] + BINDING
        }
        of_systems = [
            event.index(x[None], with_gradient=True)[1] * model.space.span for event in systems.values()
        ]
        rates = np.vstack(
            [weights @ split.local.rates, *(each[:, model.space.continuous] for each in of_systems)]
        )
        raised = np.append(raised, ~model.problem.own_targets[list(systems)])
        of_indices, of_objectives = _multipliers(split, rates, raised, self.objective, flat)
        if not np.isfinite(of_objectives).all():
            return float(of_objectives[0]), np.full(planes.normal.shape[1], np.nan)
        _, by_deviation = index_derivatives(
            model.space, np.tile(x, (len(planes), 1)), planes.mpps, planes.normal
        )
        direct = of_objectives @ _statistics_by_deviation(model, x, of_objectives)
        by_deviation = np.vstack(
            [weights @ by_deviation, *(event.drivers(x).by_deviation for event in systems.values())]
        )
        return float(of_indices[raised].sum()), direct - of_indices @ by_deviation

    def _binding_indices(self, row: int, planes: Planes) -> tuple[Floats, Bools]:
        """The k binding indices of a design: each plane's outside the system, then the system's if it binds.

        Returns their derivatives by the planes' own indices, shape (k, planes), and which of them follow the
        run's target rather than a constraint's own.
        """
        alone = ~self.system.members[planes.points.constraint]
        weights = np.eye(len(planes))[alone]
        raised = ~self.model.problem.own_targets[planes.points.constraint[alone]]
        if not alone.all():
            rows = np.flatnonzero(~alone)
            index, shares = self.system.index_gradient(planes[rows])
            if index < self.system_to[row] + BINDING:
                return np.vstack([weights, np.bincount(rows, shares, len(planes))]), np.append(raised, True)
        return weights, raised


def _multipliers(
    split: SplitLinearisation, rates: Floats, raised: Bools, objective: int, flat: float
) -> tuple[Floats, Floats]:
    """The Lagrange multipliers of the binding indices, whose gradients are `rates`, and of the objectives.

    They solve the KKT conditions ∇f = Σ λᵢ ∇βᵢ − Σ μₖ ∇fₖ + the terms of the other active limits, where the
    fₖ are the other objectives, and the priced `objective` has the multiplier 1. A slope below `flat` counts
    as none. Where more constraints bind than the design needs, the solution is not unique. The one with the
    greatest sum over the `raised` indices is returned, which is the derivative for a rise in their target.

    All are NaN at a design that is no optimum, and infinite where the target cannot be raised.
    """
    local, own = split.local, split.objectives == objective
    sizes, count = local.sizes, split.objectives.max() + 1
    sides = local.objectives[own] * sizes
    gradient, slope = sides[0], norms(sides).max()
    normals = np.vstack([rates * sizes, -local.objectives[~own] * sizes, _active_normals(local)])
    if len(sides) > 1:
        # The epigraph form: minimise one more variable, which no side of the objective may exceed.
        normals = np.block(
            [[normals, np.zeros((len(normals), 1))], [-sides, np.full((len(sides), 1), slope)]]
        )
        gradient = np.append(0 * gradient, slope)
    # The normals are scaled to unit length, so a weight of one stands for a multiplier of slope / length.
    lengths, worth = norms(normals), np.zeros(len(normals))
    worth[: len(rates)] = np.where(raised, ratio(1.0, lengths[: len(rates)], 1.0), 0.0)
    allowed = _RULES.not_optimal + float(ratio(flat, slope))
    weights = _balance(directions(normals).T, directions(gradient), worth, allowed)
    if not np.isfinite(weights).all():
        return np.full(len(rates), weights[0]), np.full(count, weights[0])
    multipliers, of_objectives = ratio(weights * slope, lengths), np.eye(count)[objective]
    np.add.at(of_objectives, split.objectives[~own], multipliers[len(rates) : len(rates) + (~own).sum()])
    return multipliers[: len(rates)], of_objectives


def _active_normals(local: Linearised) -> Floats:
    """The inward normals of the active bounds and constraints at the means, as rows. An equality has two."""
    sizes, axes = local.sizes, np.eye(len(local.values))
    gradients = local.gradients * sizes
    active = local.equal | (local.means.g > -_RULES.active * norms(gradients))
    at_lower, at_upper = -local.lower < _RULES.active * sizes, local.upper < _RULES.active * sizes
    return np.vstack([-gradients[active], gradients[local.equal], axes[at_lower], -axes[at_upper]])


def _balance(columns: Floats, gradient: Floats, worth: Floats, allowed: float) -> Floats:
    """The weights w ≥ 0 with ``columns @ w ≈ gradient``; of several, those of greatest ``worth @ w``.

    Non-negative least squares finds one solution, and a linear programme then the one of greatest worth.
    Returns a single NaN if the residual exceeds `allowed`, and a single infinity if the worth has no bound.
    """
    if not len(gradient) and worth.any():  # there is no continuous variable to move
        return np.array([np.nan])
    fitted, residual = nnls(columns, gradient) if columns.size else (0 * worth, norms(gradient))
    if residual > allowed:
        return np.array([np.nan])
    if not worth.any():
        return np.asarray(fitted)
    worth, slack = worth / worth.max(), np.abs(columns @ fitted - gradient) + _RULES.rounding
    dearest = linprog(
        -worth, np.vstack([columns, -columns]), np.concatenate([slack + gradient, slack - gradient])
    )
    if not dearest.success:
        return np.array([np.inf])
    # The slack has let the weights grow a little, so those in use are fitted again.
    used, weights = dearest.x > 0, np.zeros(len(worth))
    weights[used] = nnls(columns[:, used], gradient)[0] if used.any() else 0.0
    # A last fit keeps the sum and its worth, and spreads that worth over interchangeable columns.
    used = used | (worth > 0)
    matrix = np.vstack([columns[:, used], worth[used], _RULES.ridge * np.diag(worth[used] > 0)])
    weights[used] = nnls(
        matrix, np.concatenate([columns @ weights, [worth @ weights], np.zeros(used.sum())])
    )[0]
    return weights


def _statistics_by_deviation(model: Model, x: Floats, multipliers: Floats) -> Floats:
    """∂f/∂σ at a fixed design, shape (objectives, random variables), by forward differences.

    It is zero but for a risk, or a statistic such as a `Quantile` whose multiplier is not zero.
    The statistic's points keep their places in u-space while one standard deviation at a time is changed.
    """
    space, raw = model.space, model.without_statistics()
    derivatives = np.zeros((len(multipliers), len(space.random_names)))
    deviations = space.transform.deviations(x[None])[0]
    for response, risk in model.risks.items():
        derivatives[response - model.first_objective] = risk.by_deviation(x)
    for response, estimator in model.estimators.items():
        objective = response - model.first_objective
        axes = np.flatnonzero(model.problem.graph.reads[response, space.random_columns] & (deviations > 0))
        if not multipliers[objective] or not len(axes):
            continue
        u = estimator.place(x[None])[1]
        designs = np.tile(x, (len(u), 1))
        steps = np.maximum(_RULES.deviation_step, np.sqrt(model.precision[response])) * deviations
        points = np.tile(space.points(designs, u), (len(axes) + 1, 1, 1))  # as they are, then for each axis
        moves = space.transform.parameter_derivatives(designs, u)[1] * steps
        points[1 + np.arange(len(axes)), :, space.random_columns[axes]] += moves.T[axes]
        values = raw.table(points.reshape(-1, points.shape[2]), np.array([response]))[:, 0]
        owner = np.repeat(np.arange(len(points)), len(u))
        statistics = estimator.reduce(owner, np.tile(u, (len(points), 1)), values, len(points))
        derivatives[objective, axes] = (statistics[1:] - statistics[0]) / steps[axes]
    return derivatives
