"""What drives a constraint's index: the importance of each variable, and derivatives by its parameters."""

import numpy as np

from morbdo.arrays import Floats, directions, norms, ratio
from morbdo.model.space import Space

_BLOCK_NUMBERS = 4_000_000  # in one array of Jacobians


def _per_variable(space: Space, X: Floats, u: Floats, normal: Floats) -> tuple[Floats, Floats]:
    """At T(u; X), for planes with these unit normals: the fall of the index for a unit of each random
    variable, and the deviation of the normal variable that is equivalent to it there."""
    size = len(space.random_names)
    rates = np.zeros((len(X), len(space.names)))
    rates[:, space.random_columns] = 1.0
    if not (space.reach & ~np.eye(size, dtype=bool)).any():
        deviations = space.normal_gradient(X, u, rates)
        return ratio(normal, deviations), deviations
    gradients, deviations = np.empty((2, *u.shape))
    step = max(1, _BLOCK_NUMBERS // (size * len(space.names)))
    for rows in (slice(start, start + step) for start in range(0, len(X), step)):
        each = np.tile(np.eye(len(space.names))[space.random_columns], (len(X[rows]), 1))
        repeated = np.repeat(X[rows], size, axis=0), np.repeat(u[rows], size, axis=0)
        jacobian = space.normal_gradient(*repeated, each).reshape(-1, size, size)  # ∂x / ∂u
        deviations[rows] = norms(jacobian)
        mixing = np.linalg.pinv(directions(jacobian))
        gradients[rows] = ratio(np.einsum("nki,nk->ni", mixing, normal[rows]), deviations[rows])
    return gradients, deviations


def importance(space: Space, X: Floats, u: Floats, normal: Floats) -> Floats:
    """Each random variable's share of a plane's risk; a row sums to 1, or is zero without a normal.

    For independent variables that is α². With correlation the axes of u are mixtures that depend on the
    order of the variables, so it is Der Kiureghian's γ²: the same measure, taken in the variables themselves.
    """
    if not (space.reach & ~np.eye(len(space.random_names), dtype=bool)).any():
        return directions(normal) ** 2
    gradients, deviations = _per_variable(space, X, u, normal)
    return directions(gradients * deviations) ** 2


def index_derivatives(space: Space, X: Floats, u: Floats, normal: Floats) -> tuple[Floats, Floats]:
    """The derivatives of each plane's index by each random variable's mean, and by its standard deviation."""
    gradients, _ = _per_variable(space, X, u, normal)
    by_mean, by_deviation = space.parameter_derivatives(X, u)
    return 0.0 - gradients * by_mean, 0.0 - gradients * by_deviation
