"""The cycle: optimise the shifted problem, assess at the anchors, shift again; then certify and repair."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats, Ints, ratio
from morbdo.model.model import Model
from morbdo.optimize.history import Ledger
from morbdo.optimize.methods import Method
from morbdo.optimize.runs import Run
from morbdo.optimize.searches import Search
from morbdo.optimize.shifted import ShiftedProblem
from morbdo.optimize.shifts import Shifts
from morbdo.optimize.targets import Targets
from morbdo.reliability.certify import SHORTFALL, certify, passes, share_branches
from morbdo.reliability.points import Points, spread

logger = logging.getLogger("morbdo")

_STAGE_CYCLES = 30
_CERTIFICATIONS = 8
_REPAIR_CYCLES = 10


@dataclass(frozen=True)
class Setting:
    """What stays the same while one front is found."""

    model: Model
    method: Method
    search: Search
    rng: np.random.Generator
    ledger: Ledger
    tell: Callable[[str], None]  #: hears what is going on


@dataclass(frozen=True)
class Outcome:
    """Certified designs, and how they came about."""

    X: Floats
    F: Floats  #: signed for minimising
    worst: Points  #: every branch of every constraint
    targets: Targets
    shifts: Shifts
    converged: bool
    repaired: int
    dropped: int
    closest: Floats  #: a design to report on if X is empty
    notes: tuple[str, ...]


def find_front(setting: Setting, targets: Targets, neighbour: Outcome | None = None) -> Outcome:
    """Solve for `targets`, starting from the designs and MPPs of a `neighbour` if there is one."""
    return _Cycles(setting, targets, neighbour).run()


def along_front(model: Model, X: Floats, count: int) -> Ints:
    """Up to `count` designs spread along a front, ends included; a single one is taken from its middle."""
    if len(X) == 1:
        return np.zeros(1, dtype=np.intp)
    F = model.F(X)
    if count == 1 and F.shape[1] > 1:
        return np.argsort(F[:, 0], kind="stable")[[len(X) // 2]]
    return spread(model.space.unit(X), count, F.argmin(axis=0))


def pilot_count(designs: int) -> int:
    """How many of a front's designs certification explores in full."""
    return 2 + math.isqrt(designs // 2)


class _Cycles:
    def __init__(self, setting: Setting, targets: Targets, neighbour: Outcome | None) -> None:
        self.setting, self.model, self.ledger, self.targets = setting, setting.model, setting.ledger, targets
        self.shifts = Shifts.none(self.model.problem)
        if neighbour is not None:
            points, anchors = neighbour.shifts.points, neighbour.shifts.anchors
            beta = self._targets(anchors)[points.owner, points.constraint]
            self.shifts = Shifts.of(self.model.problem, anchors, points.rescaled(beta))
        with self.ledger.phase("optimisation"):
            self.search: Run = setting.search.begin(self.model, setting.rng, neighbour and neighbour.X)
        self.closest = self.model.space.start()
        self._examined = self.shifts.anchors[:0], self.shifts.points[:0]

    @property
    def shifted(self) -> ShiftedProblem:
        return ShiftedProblem.in_run(self.model, self.shifts, self.setting.method, self.targets)

    def _targets(self, X: Floats) -> Floats:
        return self.targets.at(self.model.space.unit(X))

    def run(self) -> Outcome:
        converged = self._settle()
        while self.search.promote():
            converged = self._settle()

        repaired = 0
        for remaining in reversed(range(_CERTIFICATIONS)):
            self.setting.tell("completing the front")
            with self.ledger.phase("optimisation", following=True):
                X = self.search.complete(self.shifted)
            self.setting.tell(f"certifying {len(X)} design{'s' * (len(X) != 1)}")
            with self.ledger.phase("certification", following=True):
                F, found = self.model.F(X), self._certify(X)
                failing = found[~passes(self.model, X, found)]
                missed = np.unique(failing.owner)
                if len(missed):
                    self.closest = X[missed[0]]
                if not len(missed) or not remaining:
                    break
                held = self.shifted.points(X)
                held = held[np.isin(held.group, failing.group)].evaluated(self.model, X)
            self._shift(X, found[np.isin(found.group, failing.group) & (found.beta > 0)], held)
            repaired += len(missed)
            converged = self._repair(X[missed])

        rows = np.lexsort(F.T[::-1])
        rows = rows[~np.isin(rows, missed)]
        X, F, worst = X[rows], F[rows], found.of(rows)
        return Outcome(
            X, F, worst, self.targets, self.shifts, converged and len(X) > 0,
            repaired, len(missed), self.closest, self.search.notes,
        )  # fmt: skip

    def _settle(self) -> bool:
        """Repeat the search's present stage until the shifts stop moving. False if they never do."""
        previous, slow = np.inf, 0
        for _ in range(_STAGE_CYCLES):
            self.setting.tell(f"cycle {len(self.ledger) + 1}")
            with self.ledger.phase("optimisation"):
                X = self.search.advance(self.shifted)
                anchors = X[along_front(self.model, X, self.setting.method.anchor_count(self.model))]
            self.closest = X[0]
            # Cycles that make no headway are flipping between MPPs: from then on the old ones stay too.
            _, moved = self._assess(anchors, accumulate=slow >= 2)
            if moved <= self.search.tolerance:
                return True
            if self.search.exhausted:
                break
            slow += self.search.exact and not moved < previous / 2
            previous = moved
        return False

    def _repair(self, missed: Floats) -> bool:
        """The same cycle for designs that missed, each its own anchor."""
        for _ in range(_REPAIR_CYCLES):
            self.setting.tell(f"repairing {len(missed)} design{'s' * (len(missed) != 1)}")
            with self.ledger.phase("optimisation"):
                X = self.search.repair(self.shifted, missed)
            shortfall, _ = self._assess(X, accumulate=True)
            missed = X[shortfall > min(self.search.tolerance, SHORTFALL / 2)]
            if not len(missed):
                return True
        return False

    def _assess(self, X: Floats, accumulate: bool) -> tuple[Floats, float]:
        """Assess the anchors X, shift the active constraints and close the cycle.

        Returns by how much each anchor misses its target, and how far any binding limit moved, in β.
        """
        model = self.model
        with self.ledger.phase("assessment"):
            targets, held = self._targets(X), self.shifted.points(X)
            held = held[targets[held.owner, held.constraint] > 0].evaluated(model, X)
            starts = held.distinct()
            binding = starts.g > -1e-6 * model.magnitude[starts.constraint]
            beta = targets[starts.owner, starts.constraint]
            found, active = self.setting.method.assess(model, X, starts.but(beta=beta), binding)
        resting = starts[~active & np.isin(starts.group, starts.group[active]) & (starts.beta > 0)]
        found = found[active]
        new = Points.join(found, resting).distinct()
        self._shift(X, new, held if accumulate else None)

        after = found.worst()
        before = held[np.isin(held.group, after.group)].worst()
        noise = (model.precision * model.magnitude)[after.constraint]
        excess = np.maximum(after.but(g=after.g - noise).excess, 0)
        shortfall = np.zeros(len(X))
        np.maximum.at(shortfall, after.owner, excess)
        # A violation that the optimiser already knew of, and could not mend, is no movement.
        known = np.isinf(before.g) | (before.g >= after.g - self.search.tolerance * after.slope)
        # A mean can lie beyond a small β, and then a shift loosens its constraint.
        loosened = (
            (before.beta == 0) & (before.g > -1e-6 * model.magnitude[before.constraint]) & (after.g < 0)
        )
        moved = np.concatenate([excess[~known], ratio(-after.g[loosened], after.slope[loosened])])

        names = tuple(self.shifts.constraints[i] for i in np.unique(found.constraint))
        worst = float(shortfall.max(initial=0.0))
        self.ledger.close(names, self.shifts, worst)
        logger.info("cycle %d: %d anchors, active %s, shortfall %.3g", len(self.ledger), len(X), names, worst)
        return shortfall, float(moved.max(initial=0.0))

    def _shift(self, X: Floats, new: Points, held: Points | None) -> None:
        """Put `new` points in place of the old; or, given those `held` at X, beside them."""
        if held is not None:
            held = held[(held.beta > 0) & np.isin(held.group, new.group)]
            new = Points.join(new, held).distinct(within=1e-3)
        self.shifts = self.shifts.replaced(self.model.problem, X, new, np.inf if held is None else 1e-3)

    def _certify(self, X: Floats) -> Points:
        """The worst points of all designs. Those of a design that was examined before are reused."""
        model, (before, known) = self.model, self._examined
        rows = {x.tobytes(): row for row, x in enumerate(before)}
        earlier = np.array([rows.get(x.tobytes(), -1) for x in X], dtype=np.intp)
        found, fresh = known.of(earlier), np.flatnonzero(earlier < 0)
        if len(fresh):
            designs = X[fresh]
            pilots = along_front(model, designs, pilot_count(len(fresh)))
            new = certify(model, designs, self._targets(designs), self.shifted.points(designs), pilots)
            found = share_branches(model, X, Points.join(found, new.but(owner=fresh[new.owner])))
        self._examined = X, found
        return found
