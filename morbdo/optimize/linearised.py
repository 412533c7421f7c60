"""The reliability problem to first order about one design: its objectives, its indices and its other limits.

`linearise` gives one gradient for each response. At a kink, such as that of ``max(stress)``, one gradient
describes one side only, so `split_kinks` gives such a response a row for each side.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, dots, norms, ratio
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.planes import Planes


@dataclass(frozen=True)
class _LinearisationRules:
    """The thresholds of the linearisation, and of the test for kinks."""

    #: A constraint at the means is kept if g > −this × its magnitude. Others cannot come to bind in one step.
    near_limit: float = 0.1
    #: In β: a variable's size is at least the step that changes some index by this much.
    index_change: float = 3.0
    #: A *step aside* is this × each variable's size: past a kink that an optimiser has found, and still near.
    aside: float = 1e-3
    #: The change of slope is measured again over this many steps aside. Curvature makes it so many times
    #: greater, and a kink leaves it the same.
    farther: float = 4
    #: So it is a kink if the nearer change / the farther change lies between these.
    steady: tuple[float, float] = (0.5, 1.5)
    #: The change of slope must also be > this × the slope, since a smaller one does not matter to a
    #: multiplier,
    sharp: float = 0.01
    #: and the second difference must be > this × the response's noise.
    noises: float = 30
    #: In steps aside: how far all the other variables move too, which breaks ties between the other sides.
    askew: float = 0.1
    #: Two normals in u-space belong to the same side of a limit state if their cosine ≥ this.
    aligned: float = 0.98


_RULES = _LinearisationRules()


@dataclass(frozen=True)
class Linearised:
    """One design's first-order problem, in the unit box of its n continuous variables.

    Attributes
    ----------
    values, lower, upper
        Shape (n,): the variables, and the least (≤ 0) and greatest (≥ 0) step that the bounds allow each.
    objectives
        Shape (objectives, n): their gradients, signed for minimising.
    planes, rates
        The p tangent planes of the limit states in u-space, and the gradient of each one's reliability index,
        ∂β/∂x = −(∂g/∂x) / ‖∂g/∂u‖, shape (p, n).
    means, gradients, equal
        The m constraints that are taken at the means and are near their limits; their gradients, shape (m,
        n); and which of them are equalities.
    """

    values: Floats
    lower: Floats
    upper: Floats
    objectives: Floats
    planes: Planes
    rates: Floats
    means: Points
    gradients: Floats
    equal: Bools

    @cached_property
    def sizes(self) -> Floats:
        """Each variable's size, shape (n,): |value|, at least a step that matters to an index, and ≤ 1."""
        least = ratio(_RULES.index_change, np.abs(self.rates).max(axis=0, initial=0), 1.0)
        return np.minimum(np.maximum(np.abs(self.values), least), 1.0)


def linearise(model: Model, X: Floats, planes: Planes, means: Points) -> list[Linearised]:
    """Linearise about each design in one batch, given its `planes` and its constraints at the `means`."""
    space, free, count = model.space, model.space.continuous, len(model.objectives)
    equalities = model.problem.equalities
    near = means.g > -_RULES.near_limit * model.magnitude[means.constraint]
    means = means[equalities[means.constraint] | near]
    points = _responses(model, len(X), planes, means)
    values, gradient = np.zeros(len(points)), np.zeros((len(points), free.sum()))
    if free.any():
        values = model.values(points.locations(model, X), points.constraint)
        gradient = _gradients(model, X, points.but(g=values))
    first_plane, first_mean = len(X) * count, len(X) * count + len(planes)
    rates = -ratio(gradient[first_plane:first_mean], planes.points.slope[:, None])
    means = means.but(g=values[first_mean:])
    return [
        Linearised(
            values=(x / space.lengths)[free],
            lower=((space.lower - x) / space.lengths)[free],
            upper=((space.upper - x) / space.lengths)[free],
            objectives=gradient[row * count : (row + 1) * count],
            planes=planes[planes.points.owner == row],
            rates=rates[planes.points.owner == row],
            means=means[means.owner == row],
            gradients=gradient[first_mean:][means.owner == row],
            equal=equalities[means.constraint[means.owner == row]],
        )
        for row, x in enumerate(X)
    ]


def _responses(model: Model, designs: int, planes: Planes, means: Points) -> Points:
    """One table of all that is linearised: the objectives, then the planes' points, then the means."""
    objectives = Points.origins(np.zeros((designs, len(model.objectives))), planes.normal.shape[1])
    return Points.join(
        objectives.but(constraint=model.objectives[objectives.constraint]), planes.points, means
    )


def _gradients(model: Model, X: Floats, points: Points) -> Floats:
    """The gradients at evaluated points, shape (points, n), with zero for a derivative that has no value."""
    gradient = model.design_gradient(X[points.owner], points.u, points.beta == 0, points.constraint, points.g)
    return np.nan_to_num(gradient[:, model.space.continuous])


def mpps_on_kinks(model: Model, x: Floats, planes: Planes) -> Bools:
    """Which of the design x's planes have their MPP on a kink or a discontinuity in u-space.

    At a smooth MPP the gradient points along the plane's normal. Where it does not, it does not give ∂β/∂x.
    """
    taken = Planes.taken(model, x[None], planes.points.but(owner=0 * planes.points.owner))
    return dots(taken.normal, planes.normal) < _RULES.aligned


@dataclass(frozen=True)
class SplitLinearisation:
    """A linearisation in which a response with a kink has a row for each side of it."""

    local: Linearised
    objectives: Ints  #: for each row of ``local.objectives``, the objective that it is a side of
    kinked: Ints  #: the responses that have a kink


def split_kinks(model: Model, x: Floats, local: Linearised) -> SplitLinearisation:
    """Differentiate each response with a kink at x again, a step aside either way in each variable.

    Those 2n gradients replace the one at x, which was differenced across the kink and may be that of no side.
    Equalities are left as they are.
    """
    count, planes = len(local.objectives), local.planes
    points, first_mean = _responses(model, 1, planes, local.means), count + len(planes)
    points = points.but(owner=0 * points.owner)
    gradients = np.vstack([local.objectives, local.rates * planes.points.slope[:, None], local.gradients])
    kinked = _has_kink(model, x, local, points, norms(gradients * local.sizes))
    kinked[first_mean:] &= ~local.equal
    if not kinked.any():
        return SplitLinearisation(local, np.arange(count), np.empty(0, dtype=np.intp))

    axes = np.eye(len(local.values))
    X = _stepped_aside(model, x, local, np.vstack([axes, -axes]) + _RULES.askew * _generic_direction(local))
    rows = np.tile(np.flatnonzero(kinked), len(X))  # for each point aside, its response's row in `points`
    aside = points[rows].but(owner=np.repeat(np.arange(len(X)), kinked.sum())).evaluated(model, X)
    found, defined = _gradients(model, X, aside), np.isfinite(aside.g)
    of_objectives, of_means = defined & (rows < count), defined & (rows >= first_mean)
    of_planes = defined & ~of_objectives & ~of_means

    own, taken = planes[rows[of_planes] - count], Planes.taken(model, X, aside[of_planes])
    same_mpp = dots(taken.normal, own.normal) >= _RULES.aligned  # any other side has an MPP of its own
    rates = -ratio(found[of_planes], taken.points.slope[:, None])[same_mpp]
    kept = ~np.isin(np.arange(len(points)), [*rows[of_objectives | of_means], *rows[of_planes][same_mpp]])
    kept_objectives, kept_planes, kept_means = np.split(kept, [count, first_mean])
    local = replace(
        local,
        objectives=np.vstack([local.objectives[kept_objectives], found[of_objectives]]),
        planes=Planes.join(planes[kept_planes], own[same_mpp]),
        rates=np.vstack([local.rates[kept_planes], rates]),
        means=Points.join(local.means[kept_means], local.means[rows[of_means] - first_mean]),
        gradients=np.vstack([local.gradients[kept_means], found[of_means]]),
        equal=np.append(local.equal[kept_means], np.zeros(of_means.sum(), dtype=bool)),
    )
    objectives = np.append(np.flatnonzero(kept_objectives), rows[of_objectives])
    return SplitLinearisation(local, objectives, points.constraint[kinked])


def _has_kink(model: Model, x: Floats, local: Linearised, points: Points, slopes: Floats) -> Bools:
    """Which responses change their slope through x as much over a short step as over a longer one.

    Over a step h that change is |g(x + h) − 2 g(x) + g(x − h)| / h. It is proportional to h for a smooth g,
    and constant at a kink. `slopes` are the norms of the responses' gradients, over the variables' sizes.
    """
    free = np.minimum(-local.lower, local.upper) > _RULES.farther * _RULES.aside * local.sizes
    if not free.any():
        return np.zeros(len(points), dtype=bool)
    direction = _generic_direction(local) * free

    def slope_changes(rows: Points, steps: float) -> Floats:
        X = _stepped_aside(model, x, local, np.outer([-steps, 0, steps], direction))
        line = rows.of(np.zeros(len(X), dtype=np.intp))
        values = line[np.argsort(line.owner, kind="stable")].evaluated(model, X).g.reshape(len(X), -1)
        values = np.where(np.isfinite(values), values, np.nan)
        return np.abs(np.diff(values, 2, axis=0)[0]) / (steps * _RULES.aside)

    near, noise = slope_changes(points, 1), _RULES.noises * model.precision[points.constraint] / _RULES.aside
    kinked = near > slopes * np.maximum(_RULES.sharp, noise)
    if kinked.any():
        share, (low, high) = ratio(near[kinked], slope_changes(points[kinked], _RULES.farther)), _RULES.steady
        kinked[kinked] = (low < share) & (share < high)
    return kinked


def _generic_direction(local: Linearised) -> Floats:
    """A direction in which no two variables move alike, so that it crosses a kink such as x₁ = x₂."""
    return np.cos(1.0 + np.arange(len(local.values)))


def _stepped_aside(model: Model, x: Floats, local: Linearised, moves: Floats) -> Floats:
    """The design x after each of the `moves`, shape (moves, n) in steps aside, and within the bounds."""
    space, X = model.space, np.tile(x, (len(moves), 1))
    X[:, space.continuous] += moves * _RULES.aside * local.sizes * space.lengths[space.continuous]
    return np.clip(X, space.lower, space.upper)
