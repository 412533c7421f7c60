"""Sharing a system's target out among its constraints, where that is cheapest.

As in Liang, Mourelatos and Nikolaidis (2007), the constraints' own indices are part of the design. Here they
are found without a single evaluation, by solving the problem linearised about one design, with the
first-order probability of the series system as a constraint. The indices at that solution are the targets of
the next cycles. Where the step is zero, the conditions for an optimum of the system's problem hold.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq

from morbdo.arrays import Floats, directions, norms, ratio
from morbdo.optimize.linearised import Linearised
from morbdo.reliability.indices import HORIZON
from morbdo.reliability.system import SYSTEM, System
from morbdo.search.local.programme import Conditions, Programme, solve_programme

_LINES = 32  # for each plane: their error cancels against that of the index before the step
_LEAST_CURVATURE = 1e-3  # of the greatest: keeps the step of a variable that costs nothing finite
# In β: no member can be below the system, and a bound just under that keeps SLSQP in sane places.
_BELOW = 0.05
_FEASIBLE = 1e-3  # in β, or in the unit box
_MOST_RAISED = 6.0  # in β, above the target: enough for a million independent modes


@dataclass(frozen=True)
class Allocation:
    """A step in the unit box; there, the system's index, and each plane's index and share of the risk."""

    step: Floats
    system: float
    index: Floats
    shares: Floats


class Sharing:
    """The linearised problem of one design, with its system.

    Parameters
    ----------
    index, members, floors
        For each plane of `local`: its index, whether it is in the system, and its own target if it is not.
    weights
        For each objective, one over its scale; zero for one that is free to get worse. A step keeps to its
        place along a front, by making the worst of the others as good as may be.

    Attributes
    ----------
    sizes
        Of the variables, in the unit box. SLSQP's unknowns are shares of these, and the objectives' change.
    objectives
        The gradients of those that count, over these unknowns.
    """

    def __init__(
        self, local: Linearised, index: Floats, system: System, floors: Floats, weights: Floats
    ) -> None:
        members = system.members[local.planes.points.constraint]
        self.local, self._index, self._members, self._floors = local, index, members, floors
        lines = int(np.clip(_LINES * members.sum(), SYSTEM.coarse_lines, SYSTEM.fine_lines))
        self._system = system.index_function(
            local.planes[members], index[members], lines, local.rates[members]
        )
        self.sizes = local.sizes
        objectives = (local.objectives * weights[:, None])[weights > 0] * self.sizes
        self.objectives = objectives / max(norms(objectives).max(), 1e-300)

    def _at(self, index: Floats, step: Floats) -> Allocation:
        system, derivatives = self._system(index[self._members])
        shares = np.zeros(len(index))
        shares[self._members] = ratio(derivatives, derivatives.sum())
        return Allocation(step, system, index, shares)

    def as_it_is(self) -> Allocation:
        return self._at(self._index, np.zeros(len(self.sizes)))

    def cheapest(self, target: float) -> Allocation | None:
        """The best step that gives the system its `target`; None if the continuous variables cannot."""
        if not len(self.sizes):
            return None
        local, members, rates = self.local, self._members, self.local.rates * self.sizes
        # The curvature is not known. That of a power law is about its slope over its variable's size.
        curvature = np.maximum(np.abs(self.objectives).mean(axis=0), _LEAST_CURVATURE)

        @lru_cache(maxsize=1)
        def system_at(step: bytes) -> tuple[float, Floats]:
            return self._system((self._index + rates @ np.frombuffer(step))[members])

        whole = Conditions(
            slack=lambda v: system_at(v[:-1].tobytes())[0] - target,
            jacobian=lambda v: np.append(system_at(v[:-1].tobytes())[1] @ rates[members], 0.0),
        )
        room = self._index - np.where(members, target - _BELOW, self._floors)
        bounds = np.vstack(
            [np.column_stack([local.lower, local.upper]) / self.sizes[:, None], [-np.inf, np.inf]]
        )
        step = _minimise(curvature, [whole, *self._linear_limits(rates, room)], bounds)
        best = self._at(self._index + rates @ step, step * self.sizes)
        return best if min(best.system - target, (rates @ step + room).min()) >= -_FEASIBLE else None

    def levelled(self, target: float) -> Allocation:
        """Without a step: raise the weakest members to one level, as far as the system needs."""

        def raised(height: float) -> Allocation:
            index = np.where(self._members, np.maximum(self._index, height), self._index)
            return self._at(index, np.zeros(len(self.sizes)))

        low, high = np.clip(self._index[self._members].min(), -HORIZON, target), target + _MOST_RAISED
        if raised(low).system >= target:
            return raised(low)
        return raised(brentq(lambda height: raised(height).system - target, low, high, xtol=_FEASIBLE / 10))

    def _linear_limits(self, rates: Floats, room: Floats) -> list[Conditions]:
        """For SLSQP: the objectives stay below the last unknown, and every constraint holds by itself."""
        local = self.local
        lengths = norms(local.gradients * self.sizes)
        gradients, values = directions(local.gradients * self.sizes), ratio(local.means.g, lengths)
        below, equal = (lengths > 0) & ~local.equal, (lengths > 0) & local.equal
        return [
            *_linear(-self.objectives, 1.0, 0.0),
            *_linear(rates, 0.0, room),
            *_linear(-gradients[below], 0.0, np.maximum(-values[below], 0)),
            *_linear(gradients[equal], 0.0, 0.0, equality=True),
        ]


def _linear(
    by_step: Floats, by_last: float, constant: Floats | float, equality: bool = False
) -> list[Conditions]:
    matrix = np.column_stack([by_step, np.full(len(by_step), by_last)])
    return [Conditions(lambda v: matrix @ v + constant, lambda v: matrix, equality)] if len(matrix) else []


def _minimise(curvature: Floats, limits: list[Conditions], bounds: Floats) -> Floats:
    """The step, from none at all, with the least sum of the last unknown and the curvature's term."""
    programme = Programme(
        objective=lambda v: v[-1] + curvature @ v[:-1] ** 2 / 2,
        gradient=lambda v: np.append(curvature * v[:-1], 1),
        start=np.zeros(len(bounds)),
        bounds=bounds,
        conditions=limits,
        accuracy=1e-9,
        iterations=100,
    )
    return solve_programme(programme)[0][:-1]
