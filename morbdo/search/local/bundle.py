"""A proximal bundle method (Kiwiel, 1990), for optima on kinks; and the optimality measure that it yields.

At a kink, such as that of ``max(stress)``, a gradient describes one side only, and a smooth solver stalls. A
bundle method keeps the linearisations (*cuts*) of all the sides that it has met, and steps along their common
edge. With the cuts of a single point, the gain of its step measures how far the KKT conditions are from
holding.
"""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, ParallelArrays, norms
from morbdo.reliability.mpp.ball import least_distance
from morbdo.search.local.subproblem import Jacobians, StandardForm
from morbdo.search.local.tasks import TaskStatus
from morbdo.search.problem import Measured, violation


@dataclass(frozen=True)
class _BundleRules:
    """Distances are in the variables' scales, and gains in the objective's change over one such distance.

    The *length* is the proximal parameter: the distance of an unconstrained step down a slope of one.
    """

    #: The length with which `possible_gain` measures optimality.
    checking_length: float = 0.1
    #: The length with which the method begins, and the most with which it begins again. An optimum is near.
    first_length: float = 0.01
    #: A step is cut to this × length. It can be longer where it must remove a violation.
    trust: float = 3
    #: The method stops stepping once the gain ≤ max(this, accuracy), or the length ≤ this.
    settled: float = 1e-7
    #: Only cuts taken within this distance of a point can show it to be optimal.
    local: float = 1e-3
    #: Gradients are taken this far from a point, since a difference across a kink describes neither side.
    off_kink: float = 1e-6
    #: The method aims this far inside each limit, which is more than moving off the kink can hide.
    margin: float = 3e-6
    #: A step is taken (it is *serious*) if it gains more than this share of what the cuts predicted.
    serious: float = 0.1
    #: The length is then doubled, up to 1, if it gains more than this share.
    good: float = 0.6
    #: With n variables there are fewer than this × (n + 2) iterations.
    iterations: int = 30
    #: The curvature given to the objective's level in the quadratic programme, to make that strictly convex.
    #: It changes the step by about 1 %.
    level_curvature: float = 0.01
    #: In lengths: a plane farther off than this is taken to be this far, which keeps the programme well
    #: scaled.
    out_of_reach: float = 1e4


_RULES = _BundleRules()


def possible_gain(form: StandardForm, x: Floats, jacobians: Jacobians) -> float:
    """What a proximal step from x could gain, by gradients taken there or nearby.

    It is zero at a KKT point, and infinite if the step cannot be computed.
    """
    minimax, z, measured = _Minimax(form, jacobians, margin=0.0), form.z(x), form.subproblem.values(x)
    cuts = minimax.cuts(z, measured, jacobians, include_stale=True)
    step = minimax.step(cuts, z, measured, _RULES.checking_length, restore=False)
    return np.inf if step is None else step.gain


def bundle_descent(form: StandardForm) -> tuple[Floats, TaskStatus]:
    """Run the method from the form's start. Returns the better of its start and end, and its status."""
    method = _BundleMethod(form)
    status = method.run()
    return min(form.start, method.x, key=form.merit_at), status


@dataclass(frozen=True)
class _Cuts(ParallelArrays):
    """Planes ``value + slope · (z − origin)``, each tangent to a constraint or a piece of the objective."""

    function: Ints  #: shape (cuts,): the constraint's number, or −1 for the objective
    origin: Floats  #: shape (cuts, n)
    value: Floats  #: shape (cuts,)
    slope: Floats  #: shape (cuts, n)


@dataclass(frozen=True)
class ProximalStep:
    """The solution of the bundle method's quadratic programme."""

    move: Floats  #: in z, shape (n,)
    gain: float  #: the fall in the objective that the planes predict
    multipliers: Floats  #: one for each plane


class _BundleMethod:
    """The iteration. Its centre `x` moves only by serious steps, judged by an exact penalty function."""

    def __init__(self, form: StandardForm) -> None:
        self._form, self._subproblem, self.x = form, form.subproblem, form.start
        margin = 0.0 if form.restoring else _RULES.margin
        self._minimax = _Minimax(form, self._subproblem.gradients(self.x), margin)
        self._cuts = self._cuts_beside(self.x, 0)
        self._length, self._penalty = _RULES.first_length, 1.0

    def run(self) -> TaskStatus:
        form, least_gain = self._form, max(self._form.accuracy, _RULES.settled)
        for turn in range(1, _RULES.iterations * (len(self.x) + 2)):
            measured, z = self._subproblem.values(self.x), form.z(self.x)
            violated = form.violation_at(self.x) > 0
            if form.restoring and not violated:
                return TaskStatus.OPTIMAL
            restore = violated and not form.restoring
            step = self._minimax.step(self._cuts, z, measured, self._length, restore)
            if step is not None and (step.gain > least_gain or restore) and self._length > _RULES.settled:
                self._try(step, z, measured, restore, turn)
                continue

            # No step is worth trying. If that verdict rests on distant cuts, drop them and look again.
            distant = norms(self._cuts.origin - z) > _RULES.local
            relied_on = distant if step is None else distant & (step.multipliers > 0)
            if relied_on.any():
                self._cuts, self._length = self._cuts[~distant], min(self._length, _RULES.first_length)
            elif step is None or restore:
                return TaskStatus.STALLED
            else:
                return TaskStatus.NO_DESCENT
        return TaskStatus.ITERATION_LIMIT

    def _cuts_beside(self, x: Floats, turn: int) -> _Cuts:
        """The cuts at a point just off x, or at x itself if the model fails there."""
        subproblem = self._subproblem
        beside = subproblem.nudged(x, _RULES.off_kink, turn)
        x = beside if subproblem.values(beside).defined else x
        return self._minimax.cuts(self._form.z(x), subproblem.values(x), subproblem.gradients(x))

    def _try(self, step: ProximalStep, z: Floats, here: Measured, restore: bool, turn: int) -> None:
        """Evaluate the step's end and add its cuts. Move there if that pays; otherwise it is a null step.

        What must fall is objective + penalty × greatest violation. A step that removes all violation is taken
        whatever it costs.
        """
        distance = float(norms(step.move))
        share = min(1.0, _RULES.trust * self._length / max(distance, _RULES.settled))
        x = self._form.x(z + share * step.move)
        there = self._subproblem.values(x)
        if not there.defined:
            self._length = min(self._length, distance) / 4
            return
        needed = 2 * step.multipliers[self._cuts.function >= 0].sum()  # exact if above the multipliers' sum
        self._penalty = max(needed, (self._penalty + needed) / 2, 1.0)
        before, after = self._minimax.functions(here), self._minimax.functions(there)
        violation_before, violation_after = (violation(f[:-1]).max(initial=0.0) for f in (before, after))
        predicted = share * (step.gain + (self._penalty * violation_before if restore else 0.0))
        gained = before[-1] - after[-1] + self._penalty * (violation_before - violation_after)
        self._cuts = _Cuts.join(self._cuts, self._cuts_beside(x, turn))
        if gained > _RULES.serious * abs(predicted) or (restore and not self._form.violation_at(x)):
            self.x = x
            if gained > _RULES.good * predicted:
                self._length = min(2 * self._length, 1.0)
        else:
            # Up to n + 1 sides meet at a kink, and each may take a null step to find. So many halve the
            # length.
            self._length *= 0.5 ** (1 / (len(x) + 1))


class _Minimax:
    """The standard form with t eliminated: minimise the highest of some pieces, subject to constraints.

    Each row of q with ray > 0 gives a piece w + q / ray, and without such rows w is the only piece. The other
    rows are the constraints. The pieces are divided by their steepest slope at the start, if that exceeds
    one.
    """

    def __init__(self, form: StandardForm, jacobians: Jacobians, margin: float) -> None:
        self._form, self._is_piece = form, form.ray > 0
        movable_inequality = (form.equality_signs == 0) & form.dq(jacobians).any(axis=1)
        self._margins = np.where(movable_inequality, margin, 0.0)
        self._pieces = max(self._is_piece.sum(), 1)
        self._steepest = max(norms(self._gradients(jacobians)[: self._pieces]).max(), 1.0)

    def _arranged(self, w: Floats, q: Floats) -> Floats:
        """The pieces and then the constraints, from the values of w and q or from their gradients."""
        is_piece = self._is_piece
        pieces = w + (q[is_piece].T / self._form.ray[is_piece]).T if is_piece.any() else w[None]
        return np.concatenate([pieces, q[~is_piece]])

    def _values(self, measured: Measured) -> Floats:
        return self._arranged(np.array(self._form.w(measured)), self._form.q(measured) + self._margins)

    def _gradients(self, jacobians: Jacobians) -> Floats:
        return self._arranged(self._form.dw(jacobians), self._form.dq(jacobians))

    def functions(self, measured: Measured) -> Floats:
        """The constraints and then the objective, so that `_Cuts.function` indexes them."""
        values = self._values(measured)
        return np.append(values[self._pieces :], values[: self._pieces].max() / self._steepest)

    def cuts(self, z: Floats, measured: Measured, jacobians: Jacobians, include_stale: bool = False) -> _Cuts:
        """A cut at z for each piece and constraint that was differentiated there, or for all of them."""
        values, is_piece = self._values(measured), self._is_piece
        function = np.maximum(np.arange(len(values)) - self._pieces, -1)
        divisor = np.where(function < 0, self._steepest, 1.0)
        origin = np.tile(z, (len(values), 1))
        cuts = _Cuts(function, origin, values / divisor, self._gradients(jacobians) / divisor[:, None])
        wanted = self._form.fresh_rows(jacobians) | include_stale
        return cuts[np.append(wanted[is_piece] if is_piece.any() else True, wanted[~is_piece])]

    def step(
        self, cuts: _Cuts, z: Floats, measured: Measured, length: float, restore: bool
    ) -> ProximalStep | None:
        """The proximal step from z. Without `restore`, violated constraints need only get no worse.

        Each cut is placed below its function at z by the absolute value of its linearisation error. So one
        that passes above the function, which is then not convex, cannot cut off z.
        """
        at_z = self.functions(measured)[cuts.function]
        error = np.abs(at_z - cuts.value - ((z - cuts.origin) * cuts.slope).sum(axis=1))
        objective = cuts.function < 0
        values = np.where(objective, 0.0, at_z if restore else np.minimum(at_z, 0.0)) - error
        return proximal_step(values, cuts.slope, objective, self._form.bounds - z[:, None], length)


def proximal_step(
    values: Floats, slopes: Floats, objective: Bools, bounds: Floats, length: float
) -> ProximalStep | None:
    """Over moves d, minimise the highest `objective` plane + ‖d‖² / (2 length), with the other planes ≤ 0.

    Plane i is ``values[i] + slopes[i] · d``, and `bounds`, shape (n, 2), are those of d. The objective must
    be zero at d = 0, with slopes of about one. The gain is `length` times the squared residual of the KKT
    conditions, plus their complementarity gap. Returns None if no move satisfies the constraints, or if no
    plane is the objective's.
    """
    if not objective.any():
        return None
    # The unknowns are d / length and the objective's level, offset and scaled to make this a shortest vector.
    size, curvature = len(bounds), _RULES.level_curvature
    normals = np.vstack([-slopes, np.eye(size), -np.eye(size)])
    levels = np.maximum(np.concatenate([values, bounds[:, 0], -bounds[:, 1]]) / length, -_RULES.out_of_reach)
    has_level = np.append(objective, np.zeros(2 * size)).astype(float)
    solved = least_distance(
        np.column_stack([normals, has_level / curvature**0.5]), levels + has_level / curvature
    )
    if solved is None:
        return None
    shortest, multipliers = solved
    move = np.clip(length * shortest[:size], *bounds.T)
    return ProximalStep(move, -float((values + slopes @ move)[objective].max()), multipliers[: len(values)])
