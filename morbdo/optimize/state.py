"""The state of the cycles for one front: the search under way, the shifts, and what is certified."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.optimize.anchors import along_front, further_pilots, pilot_count
from morbdo.optimize.search.run import Run
from morbdo.optimize.setting import Setting
from morbdo.optimize.shifted import ShiftedProblem
from morbdo.optimize.shifts import Shifts
from morbdo.optimize.targets import Targets
from morbdo.reliability.certify import Pilots, passes, share_branches
from morbdo.reliability.mpp.points import SAME_POINT, Points

_SAME_ANCHOR = 1e-3  # of the unit box: a new anchor this near an old one takes its place


@dataclass(frozen=True)
class Certificate:
    """Designs with their worst points, and those of the points that are not shown to be safe."""

    X: Floats
    worst: Points
    failing: Points

    @property
    def missed(self) -> Ints:
        """The designs that miss their target."""
        return np.unique(self.failing.owner)


class State:
    """What the steps of the cycle, and repair after it, read and change."""

    def __init__(self, setting: Setting, targets: Targets, seeds: Floats | None, shifts: Shifts) -> None:
        self.setting, self.model, self.ledger = setting, setting.model, setting.ledger
        self.targets, self.shifts = targets, shifts
        with self.ledger.phase("optimisation"):
            self.search: Run = setting.search.begin(self.model, setting.rng, seeds)
        self.visited: list[Floats] = []  #: a design from each cycle
        nothing = shifts.points[:0]
        self.certificate = Certificate(shifts.anchors[:0], nothing, nothing)  #: the latest
        self._pilots: Pilots | None = None

    @property
    def shifted(self) -> ShiftedProblem:
        return ShiftedProblem.in_run(self.model, self.shifts, self.setting.method, self.targets)

    def betas(self, X: Floats) -> Floats:
        """designs × constraints: the β that each is held to."""
        return self.targets.at(self.model.space.unit(X))

    def optimise(self) -> Floats:
        """Solve the shifted problem, and return the anchors of the front found."""
        self.setting.tell(f"cycle {len(self.ledger) + 1}")
        with self.ledger.phase("optimisation"):
            X = self.search.advance(self.shifted)
            self.visited.append(X[0])
            return X[along_front(self.model, X, self.setting.method.anchor_count(self.model))]

    def shift(self, X: Floats, new: Points, held: Points, accumulate: bool) -> None:
        """Shift to the `new` points at X and those `held` there. To `accumulate`, old anchors stay too."""
        held = held[(held.beta > 0) & np.isin(held.group, new.group)]
        new = Points.join(new, held).distinct(within=SAME_POINT)
        self.shifts = self.shifts.replaced(self.model.problem, X, new, _SAME_ANCHOR if accumulate else np.inf)

    def certify(self) -> Certificate:
        """Complete the front, and search every constraint of every design."""
        self.setting.tell("completing the front")
        with self.ledger.phase("optimisation", following=True):
            X = self.search.complete(self.shifted)
        self.setting.tell(f"certifying {designs(len(X))}")
        with self.ledger.phase("certification", following=True):
            worst = self._worst_points(X)
            self.certificate = Certificate(X, worst, worst[~passes(self.model, X, worst)])
        return self.certificate

    def _worst_points(self, X: Floats) -> Points:
        """Those of a design that was examined before are reused."""
        rows = {x.tobytes(): row for row, x in enumerate(self.certificate.X)}
        earlier = np.array([rows.get(x.tobytes(), -1) for x in X], dtype=np.intp)
        known, fresh = self.certificate.worst.of(earlier), np.flatnonzero(earlier < 0)
        if not len(fresh):
            return known
        chosen = fresh[self._new_pilots(X[fresh], len(X))]
        if len(chosen):
            more = Pilots.explore(
                self.model, X[chosen], self.betas(X[chosen]), self.shifted.points(X[chosen])
            )
            self._pilots = more if self._pilots is None else self._pilots.joined(more)
            known = Points.join(known, more.worst.placed(chosen))
        assert self._pilots is not None
        others = np.setdiff1d(fresh, chosen)
        rest = self._pilots.between(
            self.model, X[others], self.betas(X[others]), self.shifted.points(X[others])
        )
        return share_branches(self.model, X, Points.join(known, rest.placed(others)))

    def _new_pilots(self, X: Floats, total: int) -> Ints:
        """Which of the new designs X, of a front of `total`, to explore in full."""
        if self._pilots is None:
            return along_front(self.model, X, pilot_count(total))
        unit = self.model.space.unit
        return further_pilots(unit(self._pilots.X), unit(self.certificate.X), unit(X), pilot_count(total))


def designs(count: int) -> str:
    """``1 design`` or ``2 designs``."""
    return f"{count} design{'s' * (count != 1)}"
