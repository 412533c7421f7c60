"""Coupled disciplines: solving y = f(y) at a whole batch of points by a damped Newton method."""

from collections.abc import Callable

import numpy as np

from morbdo.arrays import Floats, Ints, norms, ratio

#: Takes the indices of some points and a y for each, and returns f(y), NaN where it is undefined.
Disciplines = Callable[[Ints, Floats], Floats]

_ITERATIONS = 50
_HALVINGS = 12
_FACTORS = (1.0, 1e3, 1e-2, 1e6)  # of the guess, for further attempts


def solve_coupling(disciplines: Disciplines, guess: Floats, first: Floats, precision: float) -> Floats:
    """The fixed point for each row, NaN where there is no unique one to be found.

    `first` is f at `guess`, one row a point. Every row starts from the same guess, never from a
    neighbour's answer, so that a point's result does not depend on the batch that it comes in. Where that
    fails, plain iteration brings the quantities to their scale first; then guesses of other sizes are tried.
    """
    rows, y = np.arange(len(first)), np.tile(guess, (len(first), 1))
    result = _solve(disciplines, rows, y, first, precision)
    for factor in _FACTORS:
        rows = np.flatnonzero(np.isnan(result).any(axis=1))
        if not len(rows):
            break
        start, f = factor * y[rows], disciplines(rows, factor * y[rows])
        for _ in range(len(guess) + 1 if factor == 1 else 0):
            start, f = f, disciplines(rows, f)
        result[rows] = _solve(disciplines, rows, start, f, precision)
    return result


def _solve(everywhere: Disciplines, points: Ints, y: Floats, f: Floats, precision: float) -> Floats:
    """Newton's method at some `points`, from y, where the disciplines give f."""

    def disciplines(rows: Ints, y: Floats) -> Floats:
        return everywhere(points[rows], y)

    (count, size), y, f = y.shape, y.copy(), f.copy()
    scale = np.maximum(np.abs(y), np.abs(f))
    jacobian = np.zeros((count, size, size))
    stale = np.ones(count, dtype=bool)
    result = np.full((count, size), np.nan)
    rows = np.flatnonzero(np.isfinite(f).all(axis=1))
    for _ in range(_ITERATIONS):
        scale[scale == 0] = 1.0
        due = rows[stale[rows]]
        if len(due):
            jacobian[due] = _jacobian(disciplines, due, y[due], f[due], scale[due] * precision**0.5)
        # In units of each quantity's size, so that neither conditioning nor tolerance depends on units.
        system = np.eye(size) - jacobian[rows] * scale[rows, None, :] / scale[rows, :, None]
        solvable = np.asarray(np.isfinite(system).all(axis=(1, 2)))
        solvable[solvable] = (
            np.abs(np.linalg.det(system[solvable])) > 40 * precision**0.5 * float(size) ** -size
        )
        rows, system = rows[solvable], system[solvable]
        if not len(rows):
            break
        step = _newton(system, f[rows] - y[rows], scale[rows])
        length = norms(step)
        done = norms((f[rows] - y[rows]) / scale[rows]) <= 4 * precision
        result[rows[done]] = (y[rows] + step * scale[rows])[done]
        rows, system, step, length = rows[~done], system[~done], step[~done], length[~done]

        # Damp until the next Newton step would be shorter, a test that is blind to the scaling of f.
        shrink = np.full(len(rows), np.inf)
        for halving in range(_HALVINGS):
            open_ = np.flatnonzero(~(shrink < 1))
            if not len(open_):
                break
            at = rows[open_]
            trial = y[at] + 0.5**halving * step[open_] * scale[at]
            value = disciplines(at, trial)
            shrink[open_] = ratio(norms(_newton(system[open_], value - trial, scale[at])), length[open_])
            better = shrink[open_] < 1
            y[at[better]], f[at[better]] = trial[better], value[better]
        moved = shrink < 1
        at_noise = ~moved & stale[rows] & (length < precision**0.5)
        result[rows[at_noise]] = y[rows[at_noise]]
        keep = moved | ~stale[rows]
        stale[rows] = ~(shrink < 1e-3)
        rows = rows[keep]
        # A quantity is known no better than the terms that make it up, even where they cancel.
        terms = np.einsum("nik,nk->ni", np.abs(jacobian[rows]), np.abs(y[rows]))
        scale[rows] = np.maximum(np.maximum(np.abs(f[rows]), np.abs(y[rows]) + terms), 1e-3 * scale[rows])
    return result


def _newton(system: Floats, residual: Floats, scale: Floats) -> Floats:
    return np.linalg.solve(system, (residual / scale)[..., None])[..., 0].astype(float)


def _jacobian(disciplines: Disciplines, rows: Ints, y: Floats, f: Floats, steps: Floats) -> Floats:
    size = y.shape[1]
    moved = y[:, None, :] + steps[:, :, None] * np.eye(size)
    values = disciplines(np.repeat(rows, size), moved.reshape(-1, size)).reshape(-1, size, size)
    return ((values - f[:, None, :]) / steps[:, :, None]).transpose(0, 2, 1)
