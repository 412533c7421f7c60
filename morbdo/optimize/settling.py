"""When the cycles have settled, and when to give up on that."""

import numpy as np

from morbdo.optimize.search.run import Run

_STAGE_CYCLES = 30  # a smooth problem settles in three or four
_INFEASIBLE_CYCLES = 3  # in a row without a feasible design: new shifts rarely make room
_SLOW_CYCLES = 2  # that fail to halve the movement: the MPPs are then taking turns


class Settling:
    """Watches how far the shifts move, through the stages of a search."""

    def __init__(self, search: Run) -> None:
        self._search = search
        self.settled = False
        self._begin_stage()

    def _begin_stage(self) -> None:
        self._movement = np.inf
        self._cycles = self._slow = self._infeasible = 0

    @property
    def oscillating(self) -> bool:
        """Whether the cycles make so little headway that the old shifts should stay beside the new."""
        return self._slow >= _SLOW_CYCLES

    def finished(self, movement: float) -> bool:
        """Take in how far this cycle moved the shifts, in β. True once the search's last stage is over."""
        search = self._search
        self.settled = movement <= search.tolerance
        self._cycles += 1
        self._infeasible = 0 if self.settled or search.feasible else self._infeasible + 1
        self._slow += search.exact and not movement < self._movement / 2
        self._movement = movement
        given_up = search.exhausted or self._infeasible == _INFEASIBLE_CYCLES or self._cycles == _STAGE_CYCLES
        if not (self.settled or given_up):
            return False
        self._begin_stage()
        return not search.promote()
