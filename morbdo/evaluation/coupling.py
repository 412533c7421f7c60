"""Coupled disciplines: solving y = f(y) at a whole batch of points by a damped Newton method."""

from collections.abc import Callable

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, norms, ratio

#: Takes the indices of some points and a y for each, and returns f(y), NaN where it is undefined.
Disciplines = Callable[[Ints, Floats], Floats]

_ITERATIONS = 50  # Newton's method needs five or so where it converges at all
_HALVINGS = 12  # of a step that does not help
_FACTORS = (1.0, 1e3, 1e-2, 1e6)  # of the guess, for further attempts
_RESIDUAL = 4  # times the precision: a residual that round-off alone can leave
_SINGULAR = 40  # times the error of a difference: a determinant that such errors can account for
_FAST = 1e-3  # a step that shrinks the next by this factor shows that the Jacobian is still good
_SCALE_DECAY = 1e-3  # the least that one iteration leaves of a quantity's scale, as it passes through zero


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
    state = _Iteration(lambda rows, y: everywhere(points[rows], y), y, f, precision)
    rows = np.flatnonzero(np.isfinite(f).all(axis=1))
    for _ in range(_ITERATIONS):
        rows, system = state.linearise(rows)
        if not len(rows):
            break
        step = _newton(system, state.f[rows] - state.y[rows], state.scale[rows])
        going = ~state.accept_converged(rows, step)
        rows = state.advance(rows[going], system[going], step[going])
        state.rescale(rows)
    return state.result


class _Iteration:
    """The iterates of a batch. Steps are in units of each quantity's `scale`, so that no unit matters."""

    def __init__(self, disciplines: Disciplines, y: Floats, f: Floats, precision: float) -> None:
        self._disciplines, self._precision = disciplines, precision
        self.y, self.f, self.scale = y.copy(), f.copy(), np.maximum(np.abs(y), np.abs(f))
        self._jacobian = np.zeros((*y.shape, y.shape[1]))
        self._stale = np.ones(len(y), dtype=bool)  # whether the Jacobian is to be taken anew
        self.result = np.full(y.shape, np.nan)

    def linearise(self, rows: Ints) -> tuple[Ints, Floats]:
        """Those of `rows` whose Newton system is not singular, and those systems."""
        scale, size, step = self.scale, self.y.shape[1], self._precision**0.5
        scale[scale == 0] = 1.0
        due = rows[self._stale[rows]]
        if len(due):
            self._jacobian[due] = _jacobian(
                self._disciplines, due, self.y[due], self.f[due], scale[due] * step
            )
        system = np.eye(size) - self._jacobian[rows] * scale[rows, None, :] / scale[rows, :, None]
        solvable = np.asarray(np.isfinite(system).all(axis=(1, 2)))
        least = np.log(_SINGULAR * step) - size * np.log(size)
        solvable[solvable] = np.linalg.slogdet(system[solvable])[1] > least
        return rows[solvable], system[solvable]

    def accept_converged(self, rows: Ints, step: Floats) -> Bools:
        """Which rows have no residual left. They take their last step."""
        done = norms((self.f[rows] - self.y[rows]) / self.scale[rows]) <= _RESIDUAL * self._precision
        self.result[rows[done]] = (self.y[rows] + step * self.scale[rows])[done]
        return done

    def advance(self, rows: Ints, system: Floats, step: Floats) -> Ints:
        """Take the steps, and return the rows that go on: those that moved, or may with a new Jacobian."""
        shrink = self._damp(rows, system, step)
        moved, fresh = shrink < 1, self._stale[rows]
        at_noise = rows[~moved & fresh & (norms(step) < self._precision**0.5)]
        self.result[at_noise] = self.y[at_noise]
        self._stale[rows] = ~(shrink < _FAST)
        return rows[moved | ~fresh]

    def _damp(self, rows: Ints, system: Floats, step: Floats) -> Floats:
        """Halve each step until the next would be shorter, a test that is blind to the scaling of f.

        Returns the next step's length over this one's.
        """
        shrink, length = np.full(len(rows), np.inf), norms(step)
        for halving in range(_HALVINGS):
            left = np.flatnonzero(~(shrink < 1))
            if not len(left):
                break
            at = rows[left]
            trial = self.y[at] + 0.5**halving * step[left] * self.scale[at]
            value = self._disciplines(at, trial)
            shrink[left] = ratio(norms(_newton(system[left], value - trial, self.scale[at])), length[left])
            better = shrink[left] < 1
            self.y[at[better]], self.f[at[better]] = trial[better], value[better]
        return shrink

    def rescale(self, rows: Ints) -> None:
        """A quantity is known no better than the terms that make it up, even where they cancel."""
        y, f = np.abs(self.y[rows]), np.abs(self.f[rows])
        terms = np.einsum("nik,nk->ni", np.abs(self._jacobian[rows]), y)
        self.scale[rows] = np.maximum(np.maximum(f, y + terms), _SCALE_DECAY * self.scale[rows])


def _newton(system: Floats, residual: Floats, scale: Floats) -> Floats:
    return np.linalg.solve(system, (residual / scale)[..., None])[..., 0].astype(float)


def _jacobian(disciplines: Disciplines, rows: Ints, y: Floats, f: Floats, steps: Floats) -> Floats:
    size = y.shape[1]
    moved = y[:, None, :] + steps[:, :, None] * np.eye(size)
    values = disciplines(np.repeat(rows, size), moved.reshape(-1, size)).reshape(-1, size, size)
    with np.errstate(invalid="ignore"):  # an iterate that has diverged gives NaN, and is given up
        return ((values - f[:, None, :]) / steps[:, :, None]).transpose(0, 2, 1)
