"""Moving designs onto the equality constraints, which no random design meets."""

import numpy as np

from morbdo.arrays import Floats, Ints, dots, norms, ratio
from morbdo.model.model import Model

_STEPS = 12  # a curved equality takes about five; a design that is not there by then stays infeasible
_SLOW = 0.3  # a step that leaves more of the residual than this calls for a design's own gradients
_DEPENDENT = 1e-6  # a singular value below this share of the greatest marks a repeated equality


def project(model: Model, X: Floats, equalities: Ints, tolerance: float) -> Floats:
    """Move X until the equalities hold to `tolerance` times their magnitudes, where that can be done.

    This is Broyden's method with steps of least length. All designs begin with the gradients of one.
    """
    space, X = model.space, X.copy()
    residual = _residuals(model, X, equalities)
    rows = np.flatnonzero(np.abs(residual).max(axis=1) > tolerance)
    jacobian = np.repeat(_jacobians(model, X[rows[:1]], equalities), len(rows), axis=0)
    for _ in range(_STEPS if len(rows) else 0):
        x, before = X[rows], residual[rows]
        move = _step(jacobian, before)
        blocked = ((x <= space.lower) & (move < 0)) | ((x >= space.upper) & (move > 0))
        move = _step(jacobian * ~blocked[:, None], before)
        X[rows] = np.clip(x + move * space.lengths, space.lower, space.upper)
        after = residual[rows] = _residuals(model, X[rows], equalities)
        move = (X[rows] - x) / space.lengths
        error = after - before - dots(jacobian, move[:, None])
        jacobian += error[:, :, None] * ratio(move, dots(move, move)[:, None])[:, None]
        going = (np.abs(after).max(axis=1) > tolerance) & move.any(axis=1)
        slow = going & (norms(after) > _SLOW * norms(before))
        jacobian[slow] = _jacobians(model, X[rows[slow]], equalities)
        rows, jacobian = rows[going], jacobian[going]
        if not len(rows):
            break
    return X


def _residuals(model: Model, X: Floats, equalities: Ints) -> Floats:
    return model.table(model.space.means(X), equalities) / model.magnitude[equalities]


def _jacobians(model: Model, X: Floats, equalities: Ints) -> Floats:
    """designs × equalities × variables, over the working box."""
    space, shape = model.space, (len(X), len(equalities), X.shape[1])
    if not len(X):
        return np.empty(shape)
    values, X = model.table(space.means(X), equalities).ravel(), np.repeat(X, len(equalities), axis=0)
    u, responses = np.zeros((len(X), len(space.random_names))), np.tile(equalities, shape[0])
    gradients = model.design_gradient(X, u, np.ones(len(X), dtype=bool), responses, values)
    scales = space.continuous * space.lengths / space.span
    return (gradients * scales / model.magnitude[responses, None]).reshape(shape)


def _step(jacobian: Floats, residual: Floats) -> Floats:
    return -dots(np.linalg.pinv(jacobian, rcond=_DEPENDENT).astype(float), residual[:, None])
