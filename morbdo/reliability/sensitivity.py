"""What drives a constraint's index: the importance of each variable, and derivatives by its parameters."""

from collections.abc import Iterator

import numpy as np

from morbdo.arrays import Floats, directions, norms, ratio
from morbdo.evaluation.model import Model
from morbdo.problem.space import Space
from morbdo.reliability.planes import Planes

_BLOCK_NUMBERS = 4_000_000  # in one array of Jacobians


def _jacobians(space: Space, X: Floats, u: Floats) -> Iterator[tuple[slice, Floats]]:
    """∂x / ∂u at T(u; X), for some rows at a time."""
    size = len(space.random_names)
    step = max(1, _BLOCK_NUMBERS // (size * len(space.names)))
    for rows in (slice(start, start + step) for start in range(0, len(X), step)):
        each = np.tile(np.eye(len(space.names))[space.random_columns], (len(X[rows]), 1))
        repeated = np.repeat(X[rows], size, axis=0), np.repeat(u[rows], size, axis=0)
        yield rows, space.normal_gradient(*repeated, each).reshape(-1, size, size)


def _correlated(space: Space) -> bool:
    return bool(space.reach.sum() > len(space.reach))


def importance(model: Model, X: Floats, planes: Planes) -> Floats:
    """Each random variable's share of a plane's risk; a row sums to 1, or is zero without a normal.

    For independent variables that is α². With correlation the axes of u are mixtures that depend on the
    order of the variables, so the shares are those of the MPP in the variables' own standard normals, as
    in OpenTURNS. A variable that the constraint does not read has none.
    """
    space, own = model.space, planes.normal.copy()
    if _correlated(space):
        for rows, jacobian in _jacobians(space, X[planes.points.owner], 0 * own):
            own[rows] = np.einsum("nik,nk->ni", directions(jacobian), own[rows])
        own *= model.problem.graph.reads[planes.points.constraint][:, space.random_columns]
    return directions(own) ** 2


def index_derivatives(space: Space, X: Floats, u: Floats, normal: Floats) -> tuple[Floats, Floats]:
    """For planes with MPPs `u` and these normals, the derivatives of the index by each random variable's
    mean, and by its standard deviation."""
    if _correlated(space):
        falls = np.empty(u.shape)  # of the index, for a unit of each variable
        for rows, jacobian in _jacobians(space, X, u):
            unmixed = np.einsum("nki,nk->ni", np.linalg.pinv(directions(jacobian)), normal[rows])
            falls[rows] = ratio(unmixed, norms(jacobian))
    else:
        falls = ratio(normal, space.normal_gradient(X, u, np.ones((len(X), len(space.names)))))
    by_mean, by_deviation = space.parameter_derivatives(X, u)
    return 0.0 - falls * by_mean, 0.0 - falls * by_deviation
