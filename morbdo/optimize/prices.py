"""What reliability costs at an optimum: the Lagrange multipliers of its planes' indices.

By the envelope theorem, the derivative of the best objective by anything is that of the Lagrangian, so no
design needs optimising again.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog, nnls

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, ratio
from morbdo.evaluation.model import Model
from morbdo.optimize.linearised import Linearised
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.planes import Planes

# Kinks at an optimum, such as that of ``max(stress)``, where one gradient describes one side only.


_ASIDE = 1e-3  # of each variable's size: past a kink that an optimiser has found, and still near
_FARTHER = 4  # times that: curvature then changes a slope so many times more, and a kink no more
_STEADY = 0.5, 1.5  # so at a kink the nearer change is between these shares of the farther
_SHARP = 0.01  # of the gradient: a smaller change of slope does not matter to a price
_NOISES = 30  # times the noise: a smaller bend may be none
_ASKEW = 0.1  # of the step aside: a move of every variable, which breaks ties between the other sides
_ALIGNED = 0.98  # the cosine between a plane's normal and the gradient, below which its MPP is on a kink


@dataclass(frozen=True)
class Sides:
    """A design's linearisation with a row for each side of a kink.

    Attributes
    ----------
    objectives
        For each row of ``local.objectives``, the objective that it is a side of.
    kinked
        The responses that have several rows.
    """

    local: Linearised
    objectives: Ints
    kinked: Ints


def on_kinks(model: Model, x: Floats, planes: Planes) -> Bools:
    """Which of a design's planes have their MPP on a kink or a step. No gradient there gives their slope."""
    taken = Planes.taken(model, x[None], planes.points.but(owner=0 * planes.points.owner))
    return dots(taken.normal, planes.normal) < _ALIGNED


def sides(model: Model, x: Floats, local: Linearised) -> Sides:
    """Differentiate each response that has a kink at x a little to either side, in every variable."""
    count, planes = len(local.objectives), local.planes
    objectives = Points.origins(np.zeros((1, count)), planes.normal.shape[1])
    points = Points.join(objectives.but(constraint=model.objectives), planes.points, local.means)
    points, first = points.but(owner=0 * points.owner), count + len(planes)
    gradients = np.vstack([local.objectives, local.rates * planes.points.slope[:, None], local.gradients])
    kinked = _kinked(model, x, local, points, norms(gradients * local.sizes))
    kinked[first:] &= ~local.equal
    if not kinked.any():
        return Sides(local, np.arange(count), np.empty(0, dtype=np.intp))

    unit = np.eye(len(local.values))
    X = _moved(model, x, local, np.vstack([unit, -unit]) + _ASKEW * _heading(local))
    rows = np.tile(np.flatnonzero(kinked), len(X))
    aside = points[rows].but(owner=np.repeat(np.arange(len(X)), kinked.sum())).evaluated(model, X)
    found = model.design_gradient(X[aside.owner], aside.u, aside.beta == 0, aside.constraint, aside.g)
    found, known = np.nan_to_num(found[:, model.space.continuous]), np.isfinite(aside.g)
    of_objectives, of_means = known & (rows < count), known & (rows >= first)
    of_planes = known & ~of_objectives & ~of_means

    own, taken = planes[rows[of_planes] - count], Planes.taken(model, X, aside[of_planes])
    alike = dots(taken.normal, own.normal) >= _ALIGNED  # any other side has an MPP of its own
    rates = -ratio(found[of_planes], taken.points.slope[:, None])[alike]
    # A difference taken on the kink may be that of no side, so it gives way to the sides' own.
    plain = ~np.isin(np.arange(len(points)), [*rows[of_objectives | of_means], *rows[of_planes][alike]])
    local = replace(
        local,
        objectives=np.vstack([local.objectives[plain[:count]], found[of_objectives]]),
        planes=Planes.join(planes[plain[count:first]], own[alike]),
        rates=np.vstack([local.rates[plain[count:first]], rates]),
        means=Points.join(local.means[plain[first:]], local.means[rows[of_means] - first]),
        gradients=np.vstack([local.gradients[plain[first:]], found[of_means]]),
        equal=np.append(local.equal[plain[first:]], np.zeros(of_means.sum(), dtype=bool)),
    )
    return Sides(
        local, np.append(np.flatnonzero(plain[:count]), rows[of_objectives]), points.constraint[kinked]
    )


def _kinked(model: Model, x: Floats, local: Linearised, points: Points, slopes: Floats) -> Bools:
    """Whether the slope along a line through x changes as much over a short step as over a longer one."""
    free = np.minimum(-local.lower, local.upper) > _FARTHER * _ASIDE * local.sizes
    heading = _heading(local) * free

    def bends(rows: Points, steps: float) -> Floats:
        X = _moved(model, x, local, np.outer([-steps, 0, steps], heading))
        line = rows.of(np.zeros(len(X), dtype=np.intp))
        values = line[np.argsort(line.owner, kind="stable")].evaluated(model, X).g.reshape(len(X), -1)
        return np.abs(np.diff(np.where(np.isfinite(values), values, np.nan), 2, axis=0)[0]) / (steps * _ASIDE)

    if not free.any():
        return np.zeros(len(points), dtype=bool)
    near = bends(points, 1)
    kinked = near > slopes * np.maximum(_SHARP, _NOISES * model.precision[points.constraint] / _ASIDE)
    if kinked.any():
        share = ratio(near[kinked], bends(points[kinked], _FARTHER))
        kinked[kinked] = (_STEADY[0] < share) & (share < _STEADY[1])
    return kinked


def _heading(local: Linearised) -> Floats:
    """A direction in which no two variables move alike."""
    return np.cos(1.0 + np.arange(len(local.values)))


def _moved(model: Model, x: Floats, local: Linearised, moves: Floats) -> Floats:
    """x after each of `moves`, which are in steps aside, within the bounds."""
    space, X = model.space, np.tile(x, (len(moves), 1))
    X[:, space.continuous] += moves * _ASIDE * local.sizes * space.lengths[space.continuous]
    return np.clip(X, space.lower, space.upper)


# What reliability costs at an optimum: the Lagrange multipliers of its planes' indices.
#
# By the envelope theorem, the derivative of the best objective by anything is that of the Lagrangian, so no
# design needs optimising again.


_AT_LIMIT = 1e-3  # of the variables' sizes: a bound or a constraint at the means that is this near holds
_NOT_OPTIMAL = 0.1  # of the objective's gradient: with more left unbalanced there is no optimum to price
_STATIONARY = 1e-3  # of its magnitude: an objective whose gradient is smaller needs nothing to hold it
_ROUNDING = 2e-3  # of that gradient: what the few digits of a design leave unbalanced
_RIDGE = 1e-4  # shares a price evenly among constraints that are interchangeable


@dataclass(frozen=True)
class Multipliers:
    """Of each index that binds, and of each objective; that of the one being priced is 1.

    All are NaN at a design that is not optimal, and infinite where the target cannot be raised.
    """

    indices: Floats
    objectives: Floats


def multipliers(sides: Sides, rates: Floats, raised: Bools, objective: int, magnitude: float) -> Multipliers:
    """For the binding indices, which have the gradients `rates`, with the other objectives held.

    Where more constraints bind than the design needs, the multipliers are not unique. These are the ones
    for a rise in the target of the indices marked `raised`, which are those that make it dearest.
    `magnitude` is how much the objective changes across the box.
    """
    local, own = sides.local, sides.objectives == objective
    sizes, count = local.sizes, sides.objectives.max() + 1
    gradients = local.objectives[own] * sizes
    gradient, length = gradients[0], norms(gradients).max()
    holding = np.vstack([rates * sizes, -local.objectives[~own] * sizes, _limits(local)])
    if len(gradients) > 1:  # minimise instead one more variable, which no side of the objective may pass
        holding = np.block(
            [[holding, np.zeros((len(holding), 1))], [-gradients, np.full((own.sum(), 1), length)]]
        )
        gradient = np.append(0 * gradient, length)
    lengths = norms(holding)
    worth = np.zeros(len(holding))
    worth[: len(rates)] = ratio(raised, lengths[: len(rates)], 1.0) * raised
    allowed = _NOT_OPTIMAL + float(ratio(_STATIONARY * magnitude, length))
    found = _balance(directions(holding).T, directions(gradient), worth, allowed)
    if not np.isfinite(found).all():
        return Multipliers(np.full(len(rates), found[0]), np.full(count, found[0]))
    found = ratio(found * length, lengths)
    weights = np.eye(count)[objective]
    np.add.at(weights, sides.objectives[~own], found[len(rates) : len(rates) + (~own).sum()])
    return Multipliers(found[: len(rates)], weights)


def _limits(local: Linearised) -> Floats:
    """The directions in which the bounds, and the constraints at the means, push the design."""
    sizes, unit = local.sizes, np.eye(len(local.values))
    gradients = local.gradients * sizes
    near = local.equal | (local.means.g > -_AT_LIMIT * norms(gradients))
    at_lower, at_upper = -local.lower < _AT_LIMIT * sizes, local.upper < _AT_LIMIT * sizes
    return np.vstack([-gradients[near], gradients[local.equal], unit[at_lower], -unit[at_upper]])


def _balance(columns: Floats, gradient: Floats, worth: Floats, allowed: float) -> Floats:
    """The weights ≥ 0 of `columns` that add up to `gradient`; of several, those of the greatest `worth`.

    A single NaN if more than `allowed` is left over, and a single infinity if their worth has no bound.
    """
    if not len(gradient) and worth.any():  # there is nothing to move
        return np.array([np.nan])
    least, residual = nnls(columns, gradient) if columns.size else (0 * worth, norms(gradient))
    if residual > allowed:
        return np.array([np.nan])
    if not worth.any():
        return np.asarray(least)
    worth, slack = worth / worth.max(), np.abs(columns @ least - gradient) + _ROUNDING
    dearest = linprog(
        -worth, np.vstack([columns, -columns]), np.concatenate([slack + gradient, slack - gradient])
    )
    if not dearest.success:
        return np.array([np.inf])
    # The slack has let the weights grow a little, so fit those that are in use again.
    used, found = dearest.x > 0, np.zeros(len(worth))
    found[used] = nnls(columns[:, used], gradient)[0] if used.any() else 0.0
    used |= worth > 0
    system = np.vstack([columns[:, used], worth[used], _RIDGE * np.diag(worth[used] > 0)])
    found[used] = nnls(system, np.concatenate([columns @ found, [worth @ found], np.zeros(used.sum())]))[0]
    return found
