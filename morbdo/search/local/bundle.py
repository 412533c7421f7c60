"""Checking the optimality conditions, and going on where SLSQP stalls on a kink.

At a kink, such as that of ``max(stress)``, each gradient describes one side only. A proximal bundle method
(Kiwiel, 1990) keeps the linearisations of all the sides that it has seen, and steps along their common edge.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from morbdo.arrays import Bools, Floats, Ints, norms
from morbdo.search.local.slsqp import Scaled
from morbdo.search.local.subproblem import Linearisation, defined, nudged
from morbdo.search.problem import Measured

# The quadratic programme behind the optimality check and the bundle method.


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


# Checking the optimality conditions, and going on where SLSQP stalls on a kink.
#
# At a kink, such as that of ``max(stress)``, each gradient describes one side only. A proximal bundle
# method (Kiwiel, 1990) keeps the linearisations of all the sides that it has seen, and steps along their
# common edge.


# Lengths are in the variables' scales, and gains in the objective's change over those.
_LENGTH = 0.1  # of a step, for a slope of one
_SHORT = 0.01  # the same where the bundle method begins, or begins again: an optimum is then near
_TRUST = 3  # lengths: a step that mends a violation is cut to this
#: The gain that a point may leave and count as optimal: that of a KKT residual of 3 %.
OPTIMAL = 1e-4
_SETTLED = 1e-7  # the gain at which the bundle method stops
_LOCAL = 1e-3  # only linearisations from this near can show a point to be optimal
_OFF_KINK = 1e-6  # differences are taken this far aside, since across a kink they describe neither side
_MARGIN = 3e-6  # the method aims this far inside each limit: beyond what moving off the kink can hide
_SERIOUS, _GOOD = 0.1, 0.6  # shares of the predicted gain: to take a step, and to double its length
_ITERATIONS = 30  # for each variable, and for two more


@dataclass(frozen=True)
class _Cuts:
    """Linearisations, each of one piece of the objective or of one constraint."""

    function: Ints  #: the constraint's number, or −1 for the objective
    origin: Floats
    value: Floats
    slope: Floats

    def __getitem__(self, rows: Bools) -> "_Cuts":
        return _Cuts(self.function[rows], self.origin[rows], self.value[rows], self.slope[rows])

    def __add__(self, other: "_Cuts") -> "_Cuts":
        return _Cuts(*(np.concatenate([mine, vars(other)[name]]) for name, mine in vars(self).items()))


class _Form:
    """The standard form without t: minimise the highest of some pieces, subject to some constraints."""

    def __init__(self, scaled: Scaled, linear: Linearisation, margin: float) -> None:
        self._scaled, self._soft = scaled, scaled.ray > 0
        self._margins = margin * (scaled.sides == 0) * scaled.dq(linear).any(axis=1)
        self._pieces = max(self._soft.sum(), 1)
        self._slope = max(norms(self._gradients(linear)[: self._pieces]).max(), 1.0)

    def _arranged(self, w: Floats, q: Floats) -> Floats:
        pieces = w + (q[self._soft].T / self._scaled.ray[self._soft]).T if self._soft.any() else w[None]
        return np.concatenate([pieces, q[~self._soft]])

    def _gradients(self, linear: Linearisation) -> Floats:
        return self._arranged(self._scaled.dw(linear), self._scaled.dq(linear))

    def _values(self, measured: Measured) -> Floats:
        return self._arranged(np.array(self._scaled.w(measured)), self._scaled.q(measured) + self._margins)

    def functions(self, measured: Measured) -> Floats:
        """The constraints, then the objective."""
        values = self._values(measured)
        return np.append(values[self._pieces :], values[: self._pieces].max() / self._slope)

    def cuts(self, z: Floats, measured: Measured, linear: Linearisation, stale: bool = False) -> _Cuts:
        """Of the functions that were differentiated there, or with `stale` of all."""
        values, fresh = self._values(measured), self._scaled.fresh(linear) | stale
        function = np.maximum(np.arange(len(values)) - self._pieces, -1)
        divisor = np.where(function < 0, self._slope, 1.0)
        origin = np.tile(z, (len(values), 1))
        cuts = _Cuts(function, origin, values / divisor, self._gradients(linear) / divisor[:, None])
        return cuts[np.append(fresh[self._soft] if self._soft.any() else True, fresh[~self._soft])]

    def step(self, cuts: _Cuts, z: Floats, measured: Measured, length: float, mend: bool) -> Step | None:
        """The best move from z. Unless it is to `mend` them, violated constraints need only get no worse."""
        functions = self.functions(measured)
        own = functions[cuts.function]
        # A plane that passes above its function, which is then not convex, is lowered to as far below.
        error = np.abs(own - cuts.value - ((z - cuts.origin) * cuts.slope).sum(axis=1))
        objective = cuts.function < 0
        values = np.where(objective, 0.0, own if mend else np.minimum(own, 0.0)) - error
        return proximal_step(values, cuts.slope, objective, self._scaled.bounds - z[:, None], length)


def possible_gain(scaled: Scaled, x: Floats, linear: Linearisation) -> float:
    """What a step from x could gain, by the gradients `linear` taken there or nearby. Zero at a KKT point."""
    form, z, measured = _Form(scaled, linear, 0.0), scaled.z(x), scaled.problem.values(x)
    step = form.step(form.cuts(z, measured, linear, stale=True), z, measured, _LENGTH, mend=False)
    return np.inf if step is None else step.gain


def descend(scaled: Scaled) -> tuple[Floats, bool]:
    """The best point that the bundle method reaches from the start, and whether it is optimal."""
    bundle = _Bundle(scaled)
    converged = bundle.run()
    return min(scaled.start, bundle.x, key=lambda x: scaled.merit(scaled.problem.values(x))), converged


class _Bundle:
    def __init__(self, scaled: Scaled) -> None:
        self._scaled, self._problem, self.x = scaled, scaled.problem, scaled.start
        self._form = _Form(scaled, self._problem.gradients(self.x), _MARGIN * (not scaled.relaxed))
        self._cuts = self._linearise(self.x, 0)
        self._length, self._penalty = _SHORT, 1.0
        self._settled = max(scaled.accuracy, _SETTLED)

    def run(self) -> bool:
        scaled = self._scaled
        for turn in range(1, _ITERATIONS * (len(self.x) + 2)):
            measured, z = self._problem.values(self.x), scaled.z(self.x)
            violated = scaled.violation(measured) > 0
            if scaled.relaxed and not violated:
                return True
            mend = violated and not scaled.relaxed
            step = self._form.step(self._cuts, z, measured, self._length, mend)
            if step is not None and (step.gain > self._settled or mend) and self._length > _SETTLED:
                self._try(step, z, measured, mend, turn)
                continue
            distant = norms(self._cuts.origin - z) > _LOCAL
            if not (distant if step is None else distant & (step.multipliers > 0)).any():
                return step is not None and not mend
            self._cuts, self._length = self._cuts[~distant], min(self._length, _SHORT)
        return False

    def _linearise(self, x: Floats, turn: int) -> _Cuts:
        beside = nudged(self._problem, x, _OFF_KINK, turn)
        x = beside if defined(self._problem.values(beside)) else x
        return self._form.cuts(self._scaled.z(x), self._problem.values(x), self._problem.gradients(x))

    def _try(self, step: Step, z: Floats, measured: Measured, mend: bool, turn: int) -> None:
        """Move if that pays (a serious step); in any case learn from the point (a null step)."""
        share = min(1.0, _TRUST * self._length / max(float(norms(step.move)), _SETTLED))
        x = self._scaled.x(z + share * step.move)
        if not defined(there := self._problem.values(x)):
            self._length = min(self._length, float(norms(step.move))) / 4
            return
        needed = 2 * step.multipliers[self._cuts.function >= 0].sum()
        self._penalty = max(needed, (self._penalty + needed) / 2, 1.0)
        before, after = self._form.functions(measured), self._form.functions(there)
        excess = [functions[:-1].max(initial=0.0) for functions in (before, after)]
        predicted = share * (step.gain + mend * self._penalty * excess[0])
        gained = before[-1] - after[-1] + self._penalty * (excess[0] - excess[1])
        self._cuts += self._linearise(x, turn)
        if gained > _SERIOUS * abs(predicted) or (mend and not self._scaled.violation(there)):
            self.x, self._length = x, min(self._length * (1 + (gained > _GOOD * predicted)), 1.0)
        else:  # a kink has as many sides as there are variables, and each may take a null step to find
            self._length *= 0.5 ** (1 / (len(x) + 1))
