"""When the cycles have settled, when to give up on that, and why they did not."""

import numpy as np

from morbdo.optimize.assessment import Screened
from morbdo.optimize.state import State
from morbdo.reliability.certify import SHORTFALL
from morbdo.reliability.mpp.points import OTHER_BRANCH

_STAGE_CYCLES = 30  # a smooth problem settles in three or four
_INFEASIBLE_CYCLES = 3  # in a row without a feasible design: new shifts rarely make room
_SLOW_CYCLES = 2  # that fail to halve the movement: the MPPs are then taking turns


class Settling:
    """Watches how far the shifts move, through the stages of a search."""

    def __init__(self, state: State) -> None:
        self._state = state
        self.doubt = ""  #: why the last stage did not settle
        self._begin_stage()

    def _begin_stage(self) -> None:
        self._movement = np.inf
        self._cycles = self._slow = self._infeasible = 0

    def finished(self, screened: Screened) -> bool:
        """Take in a cycle. True once the search's last stage is over."""
        search = self._state.search
        # Shifts that pile up close in only linearly, so they need go no further than certification asks.
        tolerance = max(search.tolerance, SHORTFALL / 2 * self._state.oscillating)
        movement = screened.movement(self._state.model, search.tolerance)
        self._cycles += 1
        self._infeasible = 0 if search.feasible else self._infeasible + 1
        self._slow += search.exact and not movement < self._movement / 2
        self._state.oscillating |= self._slow >= _SLOW_CYCLES
        self._movement = movement
        self.doubt = "" if movement <= tolerance else self._reason_to_stop(screened)
        if movement > tolerance and not self.doubt:
            return False
        self._begin_stage()
        return not search.promote()

    def _reason_to_stop(self, screened: Screened) -> str:
        if self._infeasible == _INFEASIBLE_CYCLES:
            return f"The last {_INFEASIBLE_CYCLES} cycles found no feasible design."
        if not (self._state.search.exhausted or self._cycles == _STAGE_CYCLES):
            return ""
        mpps, name = screened.mpps, "an objective"
        if self._movement > screened.statistics:
            name = repr(self._state.shifts.constraints[mpps.constraint[mpps.excess.argmax()]])
        moving = f"the shift of {name} still moved by {self._movement:.2g} in β"
        if self._state.search.exhausted:
            return f"The generations were used up while {moving}. Give Evolution more generations."
        leaping = " Its worst point leaps from cycle to cycle, as it does at a resonance."
        return f"After {self._cycles} cycles {moving}.{leaping * (screened.leap() > OTHER_BRANCH)}"
