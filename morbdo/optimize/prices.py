"""What reliability costs at an optimum: the Lagrange multipliers of its planes' indices.

By the envelope theorem, the derivative of the best objective by anything is that of the Lagrangian, so no
design needs optimising again.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog, nnls

from morbdo.arrays import Bools, Floats, directions, norms, ratio
from morbdo.optimize.linearised import Linearised
from morbdo.optimize.sides import Sides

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
