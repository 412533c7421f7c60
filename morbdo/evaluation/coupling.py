"""Coupled disciplines: solving y = f(y) at a whole batch of points by a damped Newton method.

The damping is Deuflhard's natural monotonicity test: a step is halved until the next Newton step, taken with
the same Jacobian, would be shorter. Steps and residuals are measured in units of each quantity's own scale,
so no choice of units matters. Arrays of y have the shape (points, m), for m coupled quantities.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, norms, ratio
from morbdo.evaluation.derivatives import forward_jacobian

#: Takes the indices of some points and a y for each, and returns f(y), with NaN where it is undefined.
Disciplines = Callable[[Ints, Floats], Floats]


@dataclass(frozen=True)
class CouplingSettings:
    """The thresholds of the Newton method. ε is the relative precision of the disciplines."""

    #: The most iterations. Where the method converges at all, it needs about five.
    iterations: int = 50
    #: The most step lengths that are tried in one iteration, each half of the last.
    halvings: int = 12
    #: Factors on the guess, from which points that have failed so far are started again.
    restarts: tuple[float, ...] = (1.0, 1e3, 1e-2, 1e6)
    #: A point has converged when ‖(f − y) / scale‖ ≤ `residual` × ε, which round-off alone can leave.
    residual: float = 4
    #: The scaled system is singular when |det(I − J)| ≤ `singular` × √ε / mᵐ. The errors of the differences
    #: in J, each about √ε, can account for a determinant of that size.
    singular: float = 40
    #: The Jacobian is used again when ‖next step‖ < `contraction` × ‖step‖, a sign that it is still good.
    contraction: float = 1e-3
    #: New scale ≥ `scale_decay` × old scale, so that a quantity keeps a scale as it passes through zero.
    scale_decay: float = 1e-3


_SETTINGS = CouplingSettings()


def solve_coupling(disciplines: Disciplines, guess: Floats, first: Floats, precision: float) -> Floats:
    """The fixed point y = f(y) at each point, or NaN where no unique one is found.

    `guess` has the shape (m,), and `first` is f at the guess, shape (points, m). Every point starts from the
    same guess, and never from a neighbour's solution, so that its result does not depend on its batch.

    Where Newton's method fails from the guess, it starts again after m + 1 fixed-point iterations, which
    bring each quantity to its own order of magnitude. Then it starts from multiples of the guess.
    """
    rows, y = np.arange(len(first)), np.tile(guess, (len(first), 1))
    result = _solve_from(disciplines, rows, y, first, precision)
    for factor in _SETTINGS.restarts:
        rows = np.flatnonzero(np.isnan(result).any(axis=1))
        if not len(rows):
            break
        start, f = factor * y[rows], disciplines(rows, factor * y[rows])
        if factor == 1:
            for _ in range(len(guess) + 1):
                start, f = f, disciplines(rows, f)
        result[rows] = _solve_from(disciplines, rows, start, f, precision)
    return result


def _solve_from(disciplines: Disciplines, points: Ints, y: Floats, f: Floats, precision: float) -> Floats:
    """Newton's method at some `points`, from y, where the disciplines give f.

    A row leaves the iteration with its solution when it converges, or when only noise keeps it from moving.
    It leaves with NaN when its system is singular, when no step helps, or when the iterations run out.
    """
    state = _NewtonIterates(lambda rows, y: disciplines(points[rows], y), y, f, precision)
    rows = np.flatnonzero(np.isfinite(f).all(axis=1))
    for _ in range(_SETTINGS.iterations):
        rows, system = state.linearise(rows)
        if not len(rows):
            break
        step = _newton_step(system, state.f[rows] - state.y[rows], state.scale[rows])
        going = ~state.accept_converged(rows, step)
        rows = state.advance(rows[going], system[going], step[going])
        state.rescale(rows)
    return state.result


class _NewtonIterates:
    """The iterates `y` of a batch, with f(y), each quantity's `scale`, and the solutions found so far."""

    def __init__(self, disciplines: Disciplines, y: Floats, f: Floats, precision: float) -> None:
        self._disciplines, self._precision = disciplines, precision
        self.y, self.f, self.scale = y.copy(), f.copy(), np.maximum(np.abs(y), np.abs(f))
        self._jacobian = np.zeros((*y.shape, y.shape[1]))
        self._renew = np.ones(len(y), dtype=bool)  # whether `linearise` takes a new Jacobian
        self.result = np.full(y.shape, np.nan)

    def linearise(self, rows: Ints) -> tuple[Ints, Floats]:
        """Those of `rows` whose scaled matrix I − J is regular, and those matrices, shape (rows, m, m)."""
        scale, size, step = self.scale, self.y.shape[1], self._precision**0.5
        scale[scale == 0] = 1.0
        due = rows[self._renew[rows]]
        if len(due):
            _, self._jacobian[due] = forward_jacobian(
                lambda y: self._disciplines(np.repeat(due, len(y) // len(due)), y),
                self.y[due],
                scale[due] * step,
                self.f[due],
            )
        system = np.eye(size) - self._jacobian[rows] * scale[rows, None, :] / scale[rows, :, None]
        solvable = np.asarray(np.isfinite(system).all(axis=(1, 2)))
        least = np.log(_SETTINGS.singular * step) - size * np.log(size)
        solvable[solvable] = np.linalg.slogdet(system[solvable])[1] > least
        return rows[solvable], system[solvable]

    def accept_converged(self, rows: Ints, step: Floats) -> Bools:
        """Which of `rows` have converged. Their result includes this last step, which costs nothing."""
        residual = norms((self.f[rows] - self.y[rows]) / self.scale[rows])
        done = residual <= _SETTINGS.residual * self._precision
        self.result[rows[done]] = (self.y[rows] + step * self.scale[rows])[done]
        return done

    def advance(self, rows: Ints, system: Floats, step: Floats) -> Ints:
        """Take the damped steps. Returns the rows that moved, and those that may move with a new Jacobian.

        A row that cannot move with a new Jacobian is accepted if its step is below √ε, as limited by noise.
        """
        contraction = self._damp(rows, system, step)
        moved, had_new_jacobian = contraction < 1, self._renew[rows]
        at_noise = rows[~moved & had_new_jacobian & (norms(step) < self._precision**0.5)]
        self.result[at_noise] = self.y[at_noise]
        self._renew[rows] = ~(contraction < _SETTINGS.contraction)
        return rows[moved | ~had_new_jacobian]

    def _damp(self, rows: Ints, system: Floats, step: Floats) -> Floats:
        """Halve each step until it passes the monotonicity test, and move there.

        Returns ‖next step‖ / ‖full step‖, which is below 1 in the rows that have moved.
        """
        contraction, length = np.full(len(rows), np.inf), norms(step)
        for halving in range(_SETTINGS.halvings):
            left = np.flatnonzero(~(contraction < 1))
            if not len(left):
                break
            at = rows[left]
            y = self.y[at] + 0.5**halving * step[left] * self.scale[at]
            f = self._disciplines(at, y)
            contraction[left] = ratio(norms(_newton_step(system[left], f - y, self.scale[at])), length[left])
            better = contraction[left] < 1
            self.y[at[better]], self.f[at[better]] = y[better], f[better]
        return contraction

    def rescale(self, rows: Ints) -> None:
        """Set each scale to max(|f|, |y| + |J| |y|): a sum is no more precise than its largest terms."""
        y, f = np.abs(self.y[rows]), np.abs(self.f[rows])
        terms = np.einsum("nik,nk->ni", np.abs(self._jacobian[rows]), y)
        self.scale[rows] = np.maximum(np.maximum(f, y + terms), _SETTINGS.scale_decay * self.scale[rows])


def _newton_step(system: Floats, residual: Floats, scale: Floats) -> Floats:
    """The solution of (I − J) step = f − y, in units of `scale`."""
    return np.linalg.solve(system, (residual / scale)[..., None])[..., 0].astype(float)
