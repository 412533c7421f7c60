"""The cycle: optimise the shifted problem, assess at the anchors, shift again; then certify and repair."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from morbdo.arrays import Floats, Ints, ratio
from morbdo.model.model import Model
from morbdo.optimize.closest import most_reliable
from morbdo.optimize.history import Ledger
from morbdo.optimize.methods import Method
from morbdo.optimize.retreat import retreat
from morbdo.optimize.search.optimality import stopped_short
from morbdo.optimize.search.run import Run
from morbdo.optimize.search.settings import Search
from morbdo.optimize.shifted import ShiftedProblem
from morbdo.optimize.shifts import Shifts
from morbdo.optimize.targets import Targets
from morbdo.reliability.certify import SHORTFALL, certify, passes, share_branches
from morbdo.reliability.mpp.explore import failing_axes
from morbdo.reliability.mpp.points import Points, spread

logger = logging.getLogger("morbdo")

_STAGE_CYCLES = 30
_CERTIFICATIONS = 8
_REPAIR_CYCLES = 10
_STALLS = 2  # certifications of a front that find neither far fewer misses nor far smaller ones
_HOPELESS_CYCLES = 3  # in a row without a feasible design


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
    model = setting.model
    seeds, shifts = None, Shifts.none(model.problem)
    if neighbour is not None:
        seeds, points, anchors = neighbour.X, neighbour.shifts.points, neighbour.shifts.anchors
        beta = targets.at(model.space.unit(anchors))[points.owner, points.constraint]
        shifts = Shifts.of(model.problem, anchors, points.rescaled(beta))
    cycles = _Cycles(setting, targets, seeds, shifts)
    outcome = cycles.run()
    if len(outcome.X) or not (targets.stated.any() and model.space.continuous.any()):
        return outcome

    setting.tell("looking for the most reliable design")
    with setting.ledger.phase("optimisation", following=True):
        starts = [cycles.visited[0], cycles.visited[-1], *([] if seeds is None else seeds[[0, -1]])]
        best = most_reliable(model, targets, np.array(starts))
    if best.feasible:  # the cycles had lost their way
        outcome = _Cycles(setting, targets, best.x[None], outcome.shifts).run()
    return replace(outcome, closest=best.x if np.isfinite(best.violation) else outcome.closest)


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


def _designs(count: int) -> str:
    return f"{count} design{'s' * (count != 1)}"


class _Cycles:
    def __init__(self, setting: Setting, targets: Targets, seeds: Floats | None, shifts: Shifts) -> None:
        self.setting, self.model, self.ledger = setting, setting.model, setting.ledger
        self.targets, self.shifts = targets, shifts
        with self.ledger.phase("optimisation"):
            self.search: Run = setting.search.begin(self.model, setting.rng, seeds)
        self.visited: list[Floats] = []  #: a design from each cycle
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

        repaired, dropped, mended = 0, 0, True
        previous, stalls = np.full(2, np.inf), 0
        for remaining in reversed(range(_CERTIFICATIONS)):
            self.setting.tell("completing the front")
            with self.ledger.phase("optimisation", following=True):
                X = self.search.complete(self.shifted)
            self.setting.tell(f"certifying {_designs(len(X))}")
            with self.ledger.phase("certification", following=True):
                found = self._certify(X)
                failing = found[~passes(self.model, X, found)]
                missed = np.unique(failing.owner)
                if not len(missed):
                    break
                self.visited.append(X[missed[0]])
                repaired += len(missed)
                trouble = np.array([len(missed), failing.excess.max()])
                stalls, previous = stalls + (trouble > previous / 2).all(), trouble
                if not remaining or (stalls == _STALLS and len(X) > 1):
                    self.setting.tell(f"moving {_designs(len(missed))} away from failure")
                    X, found, dropped = retreat(self.model, self.targets, X, found)
                    repaired, converged = repaired - dropped, False
                    break
                held = self.shifted.points(X)
                held = held[np.isin(held.group, failing.group)].evaluated(self.model, X)
            new = found[np.isin(found.group, failing.group) & (found.beta > 0)]
            self._shift(X, new, held, accumulate=True)
            converged = mended = self._repair(X[missed]) and mended

        with self.ledger.phase("certification", following=True):
            F = self.model.F(X)
            converged = converged and len(X) > 0
            if converged and self.search.exact:
                converged = not stopped_short(self.shifted, X, F, found)
        rows = np.lexsort(F.T[::-1])
        return Outcome(
            X[rows], F[rows], found.of(rows), self.targets, self.shifts, converged,
            repaired, dropped, self.visited[-1], self.search.notes,
        )  # fmt: skip

    def _settle(self) -> bool:
        """Repeat the search's present stage until the shifts stop moving. False if they never do."""
        previous, slow, hopeless = np.inf, 0, 0
        for _ in range(_STAGE_CYCLES):
            self.setting.tell(f"cycle {len(self.ledger) + 1}")
            with self.ledger.phase("optimisation"):
                X = self.search.advance(self.shifted)
                anchors = X[along_front(self.model, X, self.setting.method.anchor_count(self.model))]
            self.visited.append(X[0])
            # Cycles that make no headway are flipping between MPPs: from then on the old ones stay too.
            _, moved = self._assess(anchors, accumulate=slow >= 2)
            if moved <= self.search.tolerance:
                return True
            hopeless = hopeless + 1 if not self.search.feasible else 0
            if self.search.exhausted or hopeless == _HOPELESS_CYCLES:
                break
            slow += self.search.exact and not moved < previous / 2
            previous = moved
        return False

    def _repair(self, missed: Floats) -> bool:
        """The same cycle for designs that missed, each its own anchor."""
        for cycle in range(_REPAIR_CYCLES):
            self.setting.tell(f"repairing {_designs(len(missed))}")
            with self.ledger.phase("optimisation"):
                X = self.search.repair(self.shifted, missed)
            shortfall, _ = self._assess(X, accumulate=True, overshoot=max(0, cycle - 3))
            missed = X[shortfall > min(self.search.tolerance, SHORTFALL / 2)]
            if not len(missed):
                return cycle <= 4
        return False

    def _assess(self, X: Floats, accumulate: bool, overshoot: float = 0) -> tuple[Floats, float]:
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
            undefined = failing_axes(model, X, found[found.g == np.inf].worst())
        resting = starts[~active & np.isin(starts.group, starts.group[active]) & (starts.beta > 0)]
        found = found[active]
        # Overshooting gives up optimality for an end, where the limit state defeats the iteration.
        beyond = 1 + overshoot * np.clip(found.excess / found.beta, 0, 0.05)
        new = Points.join(undefined, found.but(u=found.u * beyond[:, None]), resting).distinct()
        self._shift(X, new, held if accumulate else held[held.undefined], accumulate)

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

    def _shift(self, X: Floats, new: Points, held: Points, accumulate: bool) -> None:
        """Shift to the `new` points at X and those `held` there. To `accumulate`, old anchors stay too."""
        held = held[(held.beta > 0) & np.isin(held.group, new.group)]
        new = Points.join(new, held).distinct(within=1e-3)
        self.shifts = self.shifts.replaced(self.model.problem, X, new, 1e-3 if accumulate else np.inf)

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
