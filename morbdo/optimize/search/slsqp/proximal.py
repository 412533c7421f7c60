"""The quadratic programme behind the optimality check and the bundle method."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from morbdo.arrays import Bools, Floats

_CURVATURE = 0.01  # given to the objective's level, which makes the programme strictly convex; it costs 1 %
_OUT_OF_REACH = 1e4  # steps: a plane farther off than this is taken to be this far
_INCONSISTENT = 1e-6  # a residual below this means a step a million times too long, or none


@dataclass(frozen=True)
class Step:
    """A move, what it gains by the linear model, and the multiplier of each plane."""

    move: Floats
    gain: float
    multipliers: Floats


def proximal_step(
    values: Floats, slopes: Floats, objective: Bools, bounds: Floats, length: float
) -> Step | None:
    """Minimise the highest `objective` plane plus ‖d‖² / (2 length), with the other planes at most zero.

    Plane i is ``values[i] + slopes[i] · d``, the objective is zero at d = 0, and its slopes are about one.
    The gain is ``length`` times the squared residual of the KKT conditions, plus their complementarity gap.
    None if no move within the `bounds` satisfies the constraints, or no plane is the objective's.
    """
    if not objective.any():
        return None
    size, root = len(bounds), _CURVATURE**0.5
    normals = np.vstack([-slopes, np.eye(size), -np.eye(size)])
    levels = np.maximum(np.concatenate([values, bounds[:, 0], -bounds[:, 1]]) / length, -_OUT_OF_REACH)
    lifted = np.append(objective, np.zeros(2 * size)).astype(float)
    solved = least_distance(np.column_stack([normals, lifted / root]), levels + lifted / _CURVATURE)
    if solved is None:
        return None
    move = np.clip(length * solved[0][:size], *bounds.T)
    return Step(move, -float((values + slopes @ move)[objective].max()), solved[1][: len(values)])


def least_distance(normals: Floats, levels: Floats) -> tuple[Floats, Floats] | None:
    """The shortest y with ``normals @ y ≥ levels``, and its multipliers (Lawson and Hanson's LDP)."""
    unit = max(levels.max(), np.finfo(float).tiny) if levels.max() > 0 else 1.0
    matrix, target = np.vstack([normals.T, levels / unit]), np.append(np.zeros(normals.shape[1]), 1.0)
    try:
        weights, norm = nnls(matrix, target, maxiter=20 * len(levels))
    except RuntimeError:
        return None
    residual = matrix @ weights - target
    if norm < _INCONSISTENT or residual[-1] >= 0:
        return None
    return -unit * residual[:-1] / residual[-1], -unit * weights / residual[-1]
