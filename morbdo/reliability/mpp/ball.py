"""Placing points in the ball ‖u‖ ≤ β of standard normal space.

A constraint depends on only some coordinates of u, its *axes*. Wherever a function takes `axes`, that is a
mask of shape (n, k) with one row for each point, and the point is zero in the other coordinates.
"""

import numpy as np
from scipy.linalg import hadamard
from scipy.optimize import nnls

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, ratio
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.points import Points

_GOLDEN_RATIO = 0.618034  # its multiples modulo 1 are evenly spread, however many are taken
#: A least-distance residual below this means that there is no point, or only a remote one.
_INCONSISTENT = 1e-6


def into_ball(u: Floats, beta: Floats | float) -> Floats:
    """Project points of shape (n, k) on the ball: u · min(1, β / ‖u‖)."""
    return u * np.minimum(1, ratio(beta, norms(u), 1.0))[:, None]


def axis_ends(model: Model, points: Points) -> Points:
    """For each row, the points +β eᵢ for every axis i of its constraint; then all the points −β eᵢ.

    Only `u` is new: the other fields are copied from the row, so evaluate the result before reading g.
    """
    rows, axis = np.nonzero(model.problem.axes[points.constraint])
    u = np.zeros((len(rows), points.u.shape[1]))
    u[np.arange(len(rows)), axis] = points.beta[rows]
    return Points.join(points[rows].but(u=u), points[rows].but(u=-u))


def corners(axes: Bools) -> tuple[Ints, Floats]:
    """Some corners of the cube around each row's unit ball: the row of each, and its place.

    They are ± the rows h of a Hadamard matrix, the screening design of Plackett and Burman (1946): for k axes
    there are 2 k to 4 k, and none for a single axis. Since the mean of (n · h)² is ‖n‖², every half-space
    that reaches into the ball holds one of them, however thin its slice of the ball is.
    """
    sizes = axes.sum(axis=1)
    rows, places = [np.empty(0, dtype=np.intp)], [np.empty((0, axes.shape[1]))]
    for size in np.unique(sizes[sizes > 1]).tolist():
        half, own = hadamard(1 << (size - 1).bit_length()), np.flatnonzero(sizes == size)
        signs = np.vstack([half, -half])[:, np.cumsum(axes[own], axis=1) - 1]  # (corners, rows, k)
        rows.append(np.tile(own, len(signs)))
        places.append((signs * axes[own]).reshape(-1, axes.shape[1]))
    return np.concatenate(rows), np.vstack(places)


def fixed_sequence(axes: Bools, number: Ints) -> Floats:
    """The points with these numbers, shape (n,), in a fixed pseudo-random sequence over the unit ball.

    Points 3j and 3j + 1 are opposite each other on the sphere. Point 3j + 2 lies inside, in a direction of
    its own, at 15 to 95 % of the radius. No seed enters, so a design gets the same points in every run.
    """
    table = np.random.default_rng(1).standard_normal((number.max(initial=0) + 1, axes.shape[1]))
    kind = number % 3
    heading = directions(table[number - (kind == 1)] * axes)
    depth = (0.55 + (number // 3) * _GOLDEN_RATIO) % 1
    return heading * np.choose(kind, [1.0, -1.0, 0.15 + 0.8 * depth])[:, None]


def beside(points: Points, axes: Bools, tangent: float) -> Floats:
    """The point of each row's sphere at an angle arctan(`tangent`) from the row's own u.

    The turn is in a fixed direction with a large component along every axis, so that it does not stay in
    a plane of symmetry of the limit state.
    """
    rng = np.random.default_rng(2)
    generic = axes * rng.uniform(0.5, 1, axes.shape[1]) * rng.choice([-1, 1], axes.shape[1])
    outward = directions(points.u)
    sideways = directions(generic - dots(generic, outward)[:, None] * outward)
    return points.beta[:, None] * directions(outward + tangent * sideways)


def random_around(
    u: Floats, beta: Floats, axes: Bools, turn: Floats, axis_share: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """For each u a random point of its ball, in the direction of u / ‖u‖ + `turn` · (a random unit vector).

    `turn` has shape (n, 1). A share `axis_share` of the points point along an axis instead, where a single
    variable is at its extreme. Five points in six are on the sphere, and the rest at 40 to 100 % of β.
    Returns the points, and the turn of each, shape (n,), which is 1e6 for those along an axis.
    """
    away = directions(axes * rng.standard_normal(axes.shape))
    on_axis = rng.random((len(u), 1)) < axis_share
    nearest_axis = np.sign(away) * (np.abs(away) == np.abs(away).max(axis=1, keepdims=True, initial=0))
    away, turn = np.where(on_axis, nearest_axis, away), np.where(on_axis, 1e6, turn)
    radius = beta * np.minimum(1, rng.uniform(0.4, 4, len(u)))
    return radius[:, None] * directions(directions(u) + turn * away), turn[:, 0]


def latin_hypercube(count: int, size: int, beta: float, rng: np.random.Generator) -> Floats:
    """A Latin hypercube over [−β, β] in each of `size` coordinates, projected on the ball: (count, size)."""
    cells = rng.permuted(np.tile(np.arange(count)[:, None], size), axis=0)
    return into_ball(beta * (2 * (cells + rng.random(cells.shape)) / count - 1), beta)


def least_distance(normals: Floats, levels: Floats) -> tuple[Floats, Floats] | None:
    """The shortest y with ``normals @ y ≥ levels``, and its multipliers; None if none is found.

    This is algorithm LDP of Lawson and Hanson (1974), which solves the dual by non-negative least squares.
    """
    unit = max(levels.max(), np.finfo(float).tiny) if levels.max() > 0 else 1.0
    matrix, target = np.vstack([normals.T, levels / unit]), np.append(np.zeros(normals.shape[1]), 1.0)
    try:
        weights, norm = nnls(matrix, target, maxiter=20 * len(levels))
    except (RuntimeError, ValueError):  # it is out of iterations, or a plane is not finite
        return None
    residual = matrix @ weights - target
    if norm < _INCONSISTENT or residual[-1] >= 0:
        return None
    return -unit * residual[:-1] / residual[-1], -unit * weights / residual[-1]
