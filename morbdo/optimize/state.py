"""What the cycles for one front work with: the fixed `Setting`, and the `State` that their steps change."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, norms, ranks
from morbdo.evaluation.model import Model
from morbdo.optimize.cost import affords_full_search
from morbdo.optimize.history import Ledger
from morbdo.optimize.methods import Method
from morbdo.optimize.outcome import JudgedFront, Outcome
from morbdo.optimize.shifted import ShiftedProblem
from morbdo.optimize.shifts import ANCHORS, Shifts, Targets, along_front, reference_count
from morbdo.reliability.certify import ReferenceDesigns, share_mpps, with_full_search
from morbdo.reliability.mpp.points import Points
from morbdo.search.problem import Measured
from morbdo.search.run import Run
from morbdo.search.settings import Search
from morbdo.text import counted


@dataclass(frozen=True)
class Setting:
    """What stays the same while one front is found."""

    model: Model
    method: Method
    search: Search
    rng: np.random.Generator
    ledger: Ledger
    tell: Callable[[str], None]  #: receives a line of progress at each step


class State:
    """What the steps of the cycle, and certification and repair after it, read and change.

    Attributes
    ----------
    seeds, visited
        The designs that the search began with, and one design from each cycle and each round of repair.
    best_tried
        Under a cap, the best designs that the optimiser has evaluated.
    certified
        The latest certified front, and the reference designs explored since. Their designs that pass are
        what is left if the run is cut short.
    oscillating
        Whether MPPs have been seen to take turns from cycle to cycle. From then on old shifts stay beside
        the new, and each anchor also searches from the MPPs of the others.
    reserve
        Under a cap, the calls and seconds that only certification may spend.
    sparing
        Whether the cap is so tight that the full search is left out unless there is ample room for it.
    searched_fully
        Whether a front has passed the full search.
    """

    def __init__(
        self, setting: Setting, targets: Targets, search: Run, shifts: Shifts, seeds: Floats | None
    ) -> None:
        self.setting, self.model, self.ledger = setting, setting.model, setting.ledger
        self.targets, self.search, self.shifts = targets, search, shifts
        self.seeds = shifts.anchors[:0] if seeds is None else seeds
        self.visited: list[Floats] = []
        self.best_tried = BestTried(self.model)
        self.certified: list[JudgedFront] = []
        self.oscillating = False
        self.reserve = 0.0, 0.0
        self.sparing = self.searched_fully = False
        self._latest = JudgedFront.empty(self.model)
        self._searched: dict[bytes, Bools] = {}  # design → the constraints that had the full search there
        self._references: ReferenceDesigns | None = None

    @property
    def shifted(self) -> ShiftedProblem:
        """The deterministic problem with the present shifts."""
        shifted = ShiftedProblem.in_run(self.model, self.shifts, self.setting.method, self.targets)
        shifted.observer = self.best_tried if self.model.budget.limited else None
        return shifted

    def betas(self, X: Floats) -> Floats:
        """The β that each design holds each constraint to. Shape (n, m)."""
        return self.targets.at(self.model.space.unit(X))

    @contextmanager
    def spending(self, phase: str, following: bool = False) -> Iterator[None]:
        """Book the calls inside as `Ledger.phase` does. Outside certification, keep back the `reserve`."""
        reserve = (0.0, 0.0) if phase == "certification" else self.reserve
        with self.ledger.phase(phase, following), self.model.budget.reserving(*reserve):
            yield

    def optimise(self) -> Floats:
        """Solve the shifted problem, and return anchors spread along the front that was found."""
        self.setting.tell(f"cycle {len(self.ledger) + 1}")
        with self.spending("optimisation"):
            X = self.search.advance(self.shifted)
            self.visited.append(X[0])
            return X[along_front(self.model, X, self.setting.method.anchor_count(self.model))]

    def shift(self, X: Floats, new: Points, held: Points, accumulate: bool) -> None:
        """Make the designs X anchors, with shifts to the `new` points and to those `held` for the same pairs.

        A constraint with a new shift loses its old anchors. On a front, with `accumulate`, it loses only
        those at the same place. A single optimum keeps none, or it would be drawn back to one that knew fewer
        modes of failure: the points `held` then make this the exchange method (Blankenship and Falk, 1976).
        """
        held = held[(held.beta > 0) & np.isin(held.pair_id, new.pair_id)]
        within = ANCHORS.same_shift if accumulate and len(self.model.objectives) > 1 else np.inf
        self.shifts = self.shifts.replaced(self.model.problem, X, Points.join(new, held).varied(), within)

    def certify(self) -> JudgedFront:
        """Have the search complete its front, and find and judge the worst points of every design of it."""
        self.setting.tell("completing the front")
        with self.spending("optimisation", following=True):
            X = self.search.complete(self.shifted)
        self.setting.tell(f"certifying {counted(len(X), 'design')}")
        with self.spending("certification", following=True):
            for risk in self.model.risks.values() if len(X) else ():
                risk.update(X)
            self._latest = self.confirmed(JudgedFront.judged(self.model, X, self._worst_points(X)))
        return self._latest

    def confirmed(self, front: JudgedFront) -> JudgedFront:
        """The `front` after the full search, which is that of `assess`. It waits while any design misses."""
        model, X, self.certified = self.model, front.X, [front]
        while len(X) and not len(front.missed):
            done = np.array(
                [self._searched.get(x.tobytes(), np.zeros_like(model.constraints, bool)) for x in X]
            )
            due = self._due_for_full_search(front, done)
            targets = self.betas(X) * due
            self.searched_fully = not targets.any()
            if self.searched_fully or (self.sparing and not affords_full_search(model, targets)):
                break
            front = JudgedFront.judged(model, X, with_full_search(model, X, front.worst, targets))
            self._searched.update(zip((x.tobytes() for x in X), done | due, strict=True))
            self.certified = [front]
        return front

    def _due_for_full_search(self, front: JudgedFront, done: Bools) -> Bools:
        """The pairs that need the full search and have not had it `done`. Both are (designs, constraints).

        A constraint that jumps needs it at every design, and one with several MPPs near its limit at every
        reference design. Any other needs it at one design, the farthest from the reference designs; unless
        it is held to a working target, since the rounds then judge it.
        """
        assert self._references is not None
        model, worst = self.model, front.worst
        apart = norms(model.space.unit(front.X)[:, None] - model.space.unit(self._references.X))
        due = np.tile(model.discontinuous[model.constraints], (len(front.X), 1))
        if model.large:  # its reference designs have had the exploration of the full search
            return due & ~done
        lesser = worst[(ranks(worst.pair_id, worst.g) > 0) & (worst.violation > -worst.beta)]
        due[np.ix_(apart.argmin(axis=0), np.unique(lesser.constraint))] = True
        stated = self.betas(front.X) == self.targets.stated
        due[apart.min(axis=1).argmax()] |= stated.all(axis=0) & ~done.any(axis=0)
        return due & ~done

    def outcome(self, front: JudgedFront) -> Outcome:
        """The `front`, with the present targets and shifts. It is not marked as converged."""
        return Outcome(**vars(front), targets=self.targets, shifts=self.shifts, closest=self.visited[-1])

    def _worst_points(self, X: Floats) -> Points:
        """The worst points of the designs X.

        A design of the latest certified front keeps those that it has. Of the new designs a few become
        reference designs and are explored, and the others search from the MPPs of those nearby.
        Last, where a design has several MPPs for a constraint, they are tried at all designs.
        """
        model = self.model
        rows = {x.tobytes(): row for row, x in enumerate(self._latest.X)}
        earlier = np.array([rows.get(x.tobytes(), -1) for x in X], dtype=np.intp)
        known, new = self._latest.worst.of(earlier), np.flatnonzero(earlier < 0)
        systems = np.flatnonzero(model.is_risk(known.constraint))  # whose planes may have changed
        known = known.replaced(systems, known[systems].evaluated(model, X)) if len(systems) else known
        if not len(new):
            return known
        chosen = new[self._new_references(X[new], reference_count(len(X)), alone=len(X) == 1)]
        if len(chosen):
            more = ReferenceDesigns.explore(
                model, X[chosen], self.betas(X[chosen]), self.shifted.points(X[chosen])
            )
            self._references = more if self._references is None else self._references.joined(more)
            self.certified.append(JudgedFront.judged(model, more.X, more.worst))
            known = Points.join(known, more.worst.placed(chosen))
        assert self._references is not None
        others = np.setdiff1d(new, chosen)
        rest = self._references.between(
            model, X[others], self.betas(X[others]), self.shifted.points(X[others])
        )
        return share_mpps(model, X, Points.join(known, rest.placed(others)))

    def _new_references(self, X: Floats, count: int, alone: bool) -> Ints:
        """Which of the new designs X become reference designs: at most `count`.

        The first are spread along the front, and a design that is `alone` is always one. Later, the design
        farthest from any reference is added for as long as there are fewer than `count` in all, or it is as
        far from one as any certified design was, or as any reference is from its nearest neighbour.
        """
        if self._references is None or alone:
            return along_front(self.model, X, count)
        references, certified, new = map(self.model.space.unit, (self._references.X, self._latest.X, X))

        def distance_to_references(designs: Floats) -> Floats:
            return np.min([norms(designs - reference) for reference in references], axis=0)

        spacing = np.sort(norms(references[:, None] - references), axis=1)[:, 1:2]
        reach = max(distance_to_references(certified).max(initial=0.0), spacing.max(initial=0.0))
        distance = distance_to_references(new)
        chosen: list[int] = []
        while len(chosen) < count and (len(references) + len(chosen) < count or distance.max() >= reach):
            if chosen and not distance.max():
                break
            chosen.append(int(distance.argmax()))
            distance = np.minimum(distance, norms(new - new[chosen[-1]]))
        return np.array(chosen, dtype=np.intp)


class BestTried:
    """For each objective, the best nearly feasible design evaluated so far; or else the least infeasible.

    These designs, `X`, outlast an optimiser that a cap stops halfway.
    """

    #: Of a constraint's magnitude. Violations up to this count as equal: SLSQP nears a limit from beyond it.
    NEARLY_FEASIBLE = 0.01

    def __init__(self, model: Model) -> None:
        self._model = model
        self.X, self._F = np.empty((0, len(model.space.span))), np.empty((0, len(model.objectives)))
        self._violation = np.empty(0)

    def __call__(self, X: Floats, measured: Measured) -> None:
        """Take in designs that have been evaluated."""
        if self._model.large and len(X):  # its limits are measured only in parts, but each step is a gain
            self.X = X
            return
        points, violation = measured.points, np.full(len(X), self.NEARLY_FEASIBLE)
        limits = np.where(
            self._model.problem.equalities[points.constraint], np.abs(measured.limits), measured.limits
        )
        np.maximum.at(violation, points.owner, limits / self._model.magnitude[points.constraint])
        X, F = np.vstack([self.X, X]), np.vstack([self._F, measured.F])
        violation = np.append(self._violation, violation)
        violation[np.isnan(F).any(axis=1)] = np.inf
        rows = [np.lexsort((objective, violation))[0] for objective in F.T if len(F)]
        self.X, self._F, self._violation = X[rows], F[rows], violation[rows]
