"""The method of moving asymptotes (Svanberg, 1987), the local solver for many variables.

In each step every function is replaced by a convex one that is a sum over the variables. With s the step, r
the distance to the asymptotes on both sides, and g⁺ and g⁻ the positive and negative parts of the gradient:

    f̃(s) = f + Σⱼ [ g⁺ⱼ rⱼ sⱼ / (rⱼ − sⱼ) − g⁻ⱼ rⱼ sⱼ / (rⱼ + sⱼ) ].

For r = x that is exact for a stress P / x. The asymptotes of a variable close in where it oscillates and move
away where it does not, which stands in for the curvature that SLSQP needs a step for each variable to learn.
The subproblem is solved by its dual, which has one unknown for each constraint that is near its limit.

Here s and r are in units of each variable's size, and each function is divided by Σⱼ |gⱼ|, its change when
all variables change by their sizes. For the mass of a structure, that is the mass itself.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from morbdo.arrays import Floats, Ints


@dataclass(frozen=True)
class _AsymptoteRules:
    """Distances are in the variables' sizes, and gains in the scaled objective."""

    #: The first distance r to the asymptotes, and its bounds.
    first: float = 0.9
    reach: tuple[float, float] = (1e-5, 10.0)
    #: The factor on r for a variable that turns back, and for one that keeps its direction (Svanberg's).
    closer: float = 0.7
    farther: float = 1.2
    #: A step is at most this share of r, and at most `longest`, so that a size stays positive.
    move: float = 0.6
    longest: float = 0.6
    #: This share of the objective's slope is added to both g⁺ and g⁻, to make the subproblem strictly convex.
    convexity: float = 1e-3
    #: The greatest multiplier. A constraint that would need more is relaxed, so a subproblem has a solution.
    penalty: float = 1e3
    #: The objective's scale ≥ this × its greatest so far, since its gradient vanishes at a free minimum.
    flattest: float = 1e-3
    #: A step is halved if it raises the objective by more than this, as it does where the model fails.
    setback: float = 1.0
    halvings: int = 20
    #: The most steps of Newton's method on the dual, its first damping, and the factor by which that changes.
    dual_steps: int = 100
    damping: float = 1e-2
    damping_factor: float = 5.0


_RULES = _AsymptoteRules()

#: Each takes the unknowns v, shape (n,). The first row of the result belongs to the objective.
Functions = Callable[[Floats], Floats]


def moving_asymptotes(
    values: Functions,
    gradients: Functions,
    sizes: Functions,
    start: Floats,
    bounds: Floats,
    tolerances: tuple[float, float],
    iterations: int,
) -> tuple[Floats, bool]:
    """Minimise ``values(v)[0]`` subject to ``values(v)[1:] ≤ 0``. Returns v, and whether it is an optimum.

    It is one if the subproblem promises no more than the first of the `tolerances`, and no constraint exceeds
    the second. Once there is no more to gain, the asymptotes close in until the constraints hold.
    """
    least_gain, allowed = tolerances
    v, f, last_step, steepest = start, values(start), np.zeros(len(start)), 0.0
    reach, prices = np.full(len(v), _RULES.first), np.zeros(len(f) - 1)
    for _ in range(iterations):
        size = sizes(v)
        slopes = gradients(v) * size
        scales = np.abs(slopes).sum(axis=1)
        steepest = max(steepest, scales[0])
        scales[0] = max(scales[0], _RULES.flattest * steepest)
        scales[scales == 0] = 1.0
        move = np.minimum(_RULES.move * reach, _RULES.longest)
        near = np.flatnonzero(f[1:] + np.abs(slopes[1:]) @ (move / (1 - move / reach)) > 0)
        rows, box = np.append(0, 1 + near), np.clip((bounds.T - v) / size, -move, move)
        dual = _Dual(f[rows] / scales[rows], slopes[rows] / scales[rows, None], reach, box)
        units = scales[0] / scales[1 + near]  # of the multipliers
        found = dual.maximised(prices[near] / units, allowed / 2 / scales[1 + near])
        prices[:], prices[near] = 0, found.multipliers * units

        # The promise is that of the penalty function, in which a violation that cannot be mended is the unit.
        before, after = (
            found.multipliers @ np.maximum(each, 0) for each in (dual.values[1:], found.constraints)
        )
        gain = (before - after - found.objective) / (1 + after)
        feasible, relaxed = f[1:].max(initial=0) <= allowed, (found.multipliers == _RULES.penalty).any()
        if gain <= least_gain and (feasible or relaxed):
            return v, feasible
        step = found.step
        for _ in range(_RULES.halvings):
            there = np.clip(v + step * size, *bounds.T)
            if values(there)[0] - f[0] <= _RULES.setback * scales[0]:
                break
            step, reach = step / 2, reach / 2
        else:
            break
        turns = step * last_step
        factor = np.select(
            [(turns < 0) | (gain <= least_gain), turns > 0], [_RULES.closer, _RULES.farther], 1.0
        )
        v, f, last_step, reach = there, values(there), step, np.clip(reach * factor, *_RULES.reach)
    return v, False


@dataclass(frozen=True)
class _DualPoint:
    """The step that minimises the Lagrangian of a subproblem for some multipliers, and what it gives."""

    multipliers: Floats
    step: Floats
    rising: Floats  #: the Lagrangian's g⁺, shape (n,)
    falling: Floats  #: and its g⁻
    objective: float  #: its change
    constraints: Floats  #: their values, which are the gradient of the dual

    @property
    def lagrangian(self) -> float:
        return float(self.objective + self.multipliers @ self.constraints)


class _Dual:
    """The dual of one subproblem. `box`, shape (2, n), bounds the step."""

    def __init__(self, values: Floats, slopes: Floats, reach: Floats, box: Floats) -> None:
        self.values, self._reach, self._box = values, reach, box
        self._rising, self._falling = np.maximum(slopes, 0), np.maximum(-slopes, 0)
        convex = _RULES.convexity * (np.abs(slopes[0]) + _RULES.convexity / len(reach))
        self._rising[0] += convex
        self._falling[0] += convex

    def at(self, multipliers: Floats) -> _DualPoint:
        r, weights = self._reach, np.append(1.0, multipliers)
        rising, falling = weights @ self._rising, weights @ self._falling
        s = np.clip(r * (falling**0.5 - rising**0.5) / (falling**0.5 + rising**0.5), *self._box)
        change = self._rising @ (r * s / (r - s)) - self._falling @ (r * s / (r + s))
        return _DualPoint(multipliers, s, rising, falling, change[0], self.values[1:] + change[1:])

    def maximised(self, multipliers: Floats, tolerances: Floats) -> _DualPoint:
        """Projected Newton steps with the damping of Levenberg and Marquardt, until the constraints hold."""
        best, damping = self.at(np.minimum(multipliers, _RULES.penalty)), _RULES.damping
        for _ in range(_RULES.dual_steps):
            slope, now = best.constraints, best.multipliers
            free = np.flatnonzero(np.where(slope > 0, now < _RULES.penalty, now > 0))
            if (np.abs(slope) <= tolerances)[free].all():
                break
            hessian, diagonal = self._curvature(best, free)
            hessian.flat[:: len(free) + 1] += damping * diagonal
            trial = now.copy()
            trial[free] += linalg.cho_solve(linalg.cho_factor(hessian, check_finite=False), slope[free])
            tried = self.at(np.clip(trial, 0, _RULES.penalty))
            if tried.lagrangian > best.lagrangian:
                best, damping = tried, max(damping / _RULES.damping_factor, 1e-10)
            else:
                damping *= _RULES.damping_factor
        return best

    def _curvature(self, point: _DualPoint, rows: Ints) -> tuple[Floats, Floats]:
        """Minus the Hessian of the dual in some multipliers; and its diagonal, were no step at its bound."""
        r, s = self._reach, point.step
        up, down = r / (r - s), r / (r + s)
        bending = 2 * (point.rising * up**3 + point.falling * down**3) / r
        slopes = (self._rising[1 + rows] * up**2 - self._falling[1 + rows] * down**2) / bending**0.5
        moving = slopes[:, (s > self._box[0]) & (s < self._box[1])]
        return moving @ moving.T, np.maximum(np.einsum("ij,ij->i", slopes, slopes), 1e-12)
