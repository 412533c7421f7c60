"""Projecting designs onto equalities by the method of Broyden (1965), which needs few gradients or none."""

from collections.abc import Callable

import numpy as np

from morbdo.arrays import Bools, Floats, dots, norms, ratio
from morbdo.problem.space import Space

_DEPENDENT = 1e-6  # a singular value ≤ this × the greatest marks an equality that the others imply


def project(
    space: Space,
    X: Floats,
    residuals: Callable[[Floats], Floats],
    jacobians: Callable[[Floats], Floats],
    *,
    lengths: Floats,
    tolerances: Floats | float,
    steps: int,
    slow: float = np.inf,
) -> tuple[Floats, Bools]:
    """Move the k designs X, within the bounds, until m residuals r meet |r| ≤ `tolerances`.

    Each step is the shortest that solves the linearised equations, d = −J⁺ r, without the variables that it
    would push beyond a bound that they are on. Then J gains (Δr − J d) dᵀ / ‖d‖². A design stops where it is
    once it has converged, cannot move, has no value, or has taken all its `steps`.

    Parameters
    ----------
    residuals
        Returns r for some designs, shape (designs, m). The residuals should be of similar scale.
    jacobians
        Returns J for some designs, shape (designs, m, variables). All begin with the J of the first design
        that must move. One gets its own only after a step that leaves ‖r‖ > `slow` × what it was.
    lengths
        The unit of each variable in J and d. A variable whose length is zero does not move.

    Returns
    -------
    The designs, and which of them have converged, shape (k,).
    """

    def unconverged(r: Floats) -> Bools:
        return np.asarray(np.isfinite(r).all(axis=1) & (np.abs(r) > tolerances).any(axis=1))

    X = X.copy()
    residual = residuals(X)
    rows = np.flatnonzero(unconverged(residual))
    jacobian = np.repeat(jacobians(X[rows[:1]]), len(rows), axis=0)
    for _ in range(steps):
        if not len(rows):
            break
        x, before = X[rows], residual[rows]
        move = _shortest_step(jacobian, before)
        blocked = ((x <= space.lower) & (move < 0)) | ((x >= space.upper) & (move > 0))
        if blocked.any():
            move = _shortest_step(jacobian * ~blocked[:, None], before)
        X[rows] = np.clip(x + move * lengths, space.lower, space.upper)
        after = residual[rows] = residuals(X[rows])
        move = ratio(X[rows] - x, lengths)
        going = unconverged(after) & move.any(axis=1)
        rows, jacobian = rows[going], jacobian[going]
        before, after, move = before[going], after[going], move[going]

        error = after - before - dots(jacobian, move[:, None])
        jacobian += error[:, :, None] * ratio(move, dots(move, move)[:, None])[:, None]
        if (stale := norms(after) > slow * norms(before)).any():
            jacobian[stale] = jacobians(X[rows[stale]])
    return X, np.asarray((np.abs(residual) <= tolerances).all(axis=1))


def _shortest_step(jacobian: Floats, residual: Floats) -> Floats:
    """d = −J⁺ r for each design, shape (designs, variables)."""
    return -dots(np.linalg.pinv(jacobian, rcond=_DEPENDENT).astype(float), residual[:, None])
