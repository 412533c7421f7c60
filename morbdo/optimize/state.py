"""The state of the cycles for one front: the search under way, the shifts, and what is certified."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.evaluation.model import Model
from morbdo.optimize.setting import Setting
from morbdo.optimize.shifted import Measured, ShiftedProblem
from morbdo.optimize.shifts import Shifts, Targets, along_front, further_pilots, pilot_count
from morbdo.reliability.certify import Pilots, passes, share_branches
from morbdo.reliability.mpp.points import Points
from morbdo.search.run import Run
from morbdo.text import counted

# The best designs that an optimiser has tried, which outlast it if a cap stops it halfway.


_NEARLY_FEASIBLE = 0.01  # of a constraint's magnitude: SLSQP comes to a limit from beyond it


class Promising:
    """For each objective, the best nearly feasible design seen; failing any, the least infeasible."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.X, self._F = np.empty((0, len(model.space.span))), np.empty((0, len(model.objectives)))
        self._violation = np.empty(0)

    def __call__(self, X: Floats, measured: Measured) -> None:
        """Take in designs that have been evaluated."""
        points, violation = measured.points, np.full(len(X), _NEARLY_FEASIBLE)
        limits = np.where(
            self._model.problem.equalities[points.constraint], np.abs(measured.limits), measured.limits
        )
        np.maximum.at(violation, points.owner, limits / self._model.magnitude[points.constraint])
        X, F = np.vstack([self.X, X]), np.vstack([self._F, measured.F])
        violation = np.append(self._violation, violation)
        violation[np.isnan(F).any(axis=1)] = np.inf
        rows = [np.lexsort((objective, violation))[0] for objective in F.T if len(F)]
        self.X, self._F, self._violation = X[rows], F[rows], violation[rows]


# The state of the cycles for one front: the search under way, the shifts, and what is certified.


_SAME_ANCHOR = 1e-3  # of the unit box: a new anchor this near an old one takes its place


@dataclass(frozen=True)
class Certificate:
    """Designs with their worst points, and those of the points that are not shown to be safe."""

    X: Floats
    F: Floats
    worst: Points
    failing: Points

    @classmethod
    def of(cls, model: Model, X: Floats, worst: Points) -> "Certificate":
        return cls(X, model.F(X), worst, worst[~passes(model, X, worst)])

    @property
    def missed(self) -> Ints:
        """The designs that miss their target."""
        return np.unique(self.failing.owner)

    def passed(self) -> tuple[Floats, Floats, Points]:
        """The designs that pass, with their objectives and worst points."""
        rows = np.setdiff1d(np.arange(len(self.X)), self.missed)
        return self.X[rows], self.F[rows], self.worst.of(rows)


class State:
    """What the steps of the cycle, and repair after it, read and change.

    Attributes
    ----------
    seeds, visited
        The designs that the search began with, and one from each cycle.
    promising
        Under a cap, the best designs tried.
    certificate
        The latest.
    certified
        That, and the pilots explored since: what is left if the run is cut short.
    oscillating
        Whether MPPs have been seen to take turns. Old shifts then stay, and anchors share their branches.
    reserve
        The calls and seconds under a cap that only certification may spend.
    """

    def __init__(
        self, setting: Setting, targets: Targets, search: Run, shifts: Shifts, seeds: Floats | None
    ) -> None:
        self.setting, self.model, self.ledger = setting, setting.model, setting.ledger
        self.targets, self.search, self.shifts = targets, search, shifts
        self.visited: list[Floats] = []
        self.seeds = shifts.anchors[:0] if seeds is None else seeds
        self.promising = Promising(self.model)
        self.certificate = Certificate.of(self.model, self.seeds[:0], shifts.points[:0])
        self.certified: list[Certificate] = []
        self.reserve = 0.0, 0.0
        self.oscillating = False
        self._pilots: Pilots | None = None

    @contextmanager
    def spending(self, phase: str, following: bool = False) -> Iterator[None]:
        """Book what happens inside to a phase of this cycle, or of the one that it is `following`."""
        reserve = (0.0, 0.0) if phase == "certification" else self.reserve
        with self.ledger.phase(phase, following), self.model.budget.reserving(*reserve):
            yield

    @property
    def shifted(self) -> ShiftedProblem:
        shifted = ShiftedProblem.in_run(self.model, self.shifts, self.setting.method, self.targets)
        shifted.observer = self.promising if self.model.budget.limited else None
        return shifted

    def betas(self, X: Floats) -> Floats:
        """designs × constraints: the β that each is held to."""
        return self.targets.at(self.model.space.unit(X))

    def optimise(self) -> Floats:
        """Solve the shifted problem, and return the anchors of the front found."""
        self.setting.tell(f"cycle {len(self.ledger) + 1}")
        with self.spending("optimisation"):
            X = self.search.advance(self.shifted)
            self.visited.append(X[0])
            return X[along_front(self.model, X, self.setting.method.anchor_count(self.model))]

    def shift(self, X: Floats, new: Points, held: Points, accumulate: bool) -> None:
        """Shift to the `new` points at X and those `held` there. To `accumulate`, old anchors stay too."""
        held = held[(held.beta > 0) & np.isin(held.group, new.group)]
        new = Points.join(new, held).varied()
        self.shifts = self.shifts.replaced(self.model.problem, X, new, _SAME_ANCHOR if accumulate else np.inf)

    def certify(self) -> Certificate:
        """Complete the front, and search every constraint of every design."""
        self.setting.tell("completing the front")
        with self.spending("optimisation", following=True):
            X = self.search.complete(self.shifted)
        self.setting.tell(f"certifying {counted(len(X), 'design')}")
        with self.spending("certification", following=True):
            self.certificate = Certificate.of(self.model, X, self._worst_points(X))
            self.certified = [self.certificate]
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
            self.certified.append(Certificate.of(self.model, more.X, more.worst))
            known = Points.join(known, more.worst.placed(chosen))
        assert self._pilots is not None
        others = np.setdiff1d(fresh, chosen)
        rest = self._pilots.between(
            self.model, X[others], self.betas(X[others]), self.shifted.points(X[others])
        )
        return share_branches(self.model, X, Points.join(known, rest.placed(others)))

    def _new_pilots(self, X: Floats, total: int) -> Ints:
        """Which of the new designs X, of a front of `total`, to explore in full."""
        if self._pilots is None or total == 1:
            return along_front(self.model, X, pilot_count(total))
        unit = self.model.space.unit
        return further_pilots(unit(self._pilots.X), unit(self.certificate.X), unit(X), pilot_count(total))
