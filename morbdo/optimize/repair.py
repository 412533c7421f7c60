"""Repair: designs that miss their target in certification become anchors, and are optimised again."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats
from morbdo.evaluation.model import Model
from morbdo.optimize.assessment import screen, shift
from morbdo.optimize.methods import SORA
from morbdo.optimize.shifted import ShiftedProblem
from morbdo.optimize.shifts import Shifts, Targets
from morbdo.optimize.state import Certificate, State
from morbdo.reliability.certify import SHORTFALL, certify, passes, share_branches
from morbdo.reliability.mpp.points import SAME_POINT, Points
from morbdo.search import pareto
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import Task
from morbdo.search.run import Run
from morbdo.text import counted

# The last resort for designs that keep missing their target: backing away from failure.
#
# On a step or a kink a shifted point is a poor guide, and an optimiser finds a way round it each time. So
# these designs give up on their objectives, and only move as far as their known worst points require.


#: In turn, how far beyond its sphere each worst point is placed, as a share of β.
_MARGINS = (0.0, 0.002, 0.005, 0.01, 0.03, 0.1, 0.2, 0.3)


class Feasibility(Run):
    """A search without objectives, which moves its designs no farther than the constraints require."""

    tolerance = SHORTFALL / 2
    exact = False

    def __init__(self, X: Floats) -> None:
        self._X = X

    @property
    def feasible(self) -> bool:
        return True  # certification is the judge

    def advance(self, shifted: ShiftedProblem) -> Floats:
        if shifted.model.space.continuous.any():
            self._X = np.array([solution.x for solution in minimise(shifted, [Task(x) for x in self._X])])
        return self._X

    def complete(self, shifted: ShiftedProblem) -> Floats:
        return self._X

    def repair(self, shifted: ShiftedProblem, missed: Floats) -> Floats:
        return self.advance(shifted)


def retreat(model: Model, targets: Targets, X: Floats, found: Points) -> tuple[Floats, Points, int]:
    """From designs X with their worst points, a front of certified designs, with theirs.

    Also returns the number of designs that could not be brought to pass.
    """
    X, held = X.copy(), found[:0]
    missed = np.unique(found.owner[~passes(model, X, found)])
    for margin in _MARGINS if model.space.continuous.any() else ():
        if not len(missed):
            break
        new = found[np.isin(found.owner, missed) & (found.beta > 0)]
        older = held.but(g=np.full(len(held), -np.inf))  # the first to go where there are too many
        held = Points.join(new.but(u=new.u * (1 + margin)), older).distinct(within=SAME_POINT)
        shifts = Shifts.of(model.problem, X[missed], held.of(missed))
        shifted = ShiftedProblem.in_run(model, shifts, SORA(), targets)
        X[missed] = [solution.x for solution in minimise(shifted, [Task(x) for x in X[missed]])]

        moved, betas = X[missed], targets.at(model.space.unit(X[missed]))
        starts = new.of(missed)
        starts = starts.rescaled(betas[starts.owner, starts.constraint])
        again = certify(model, moved, betas, starts, np.arange(len(missed)))
        again = share_branches(model, moved, again)
        found = Points.join(found[~np.isin(found.owner, missed)], again.but(owner=missed[again.owner]))
        missed = np.unique(found.owner[~passes(model, X, found)])
    rows = np.setdiff1d(np.arange(len(X)), missed)
    rows = rows[pareto.nondominated(model.F(X[rows]))]
    return X[rows], found.of(rows), len(missed)


# Repair: designs that miss their target in certification become anchors, and are optimised again.


_ROUNDS = 7  # of repair and certification; nearly every front needs two at most
_STALLS = 2  # rounds that halve neither the number of misses nor the worst of them
_CYCLES = 10  # in one round
_PLAIN_CYCLES = 4  # of those, before the shifts begin to overshoot


@dataclass(frozen=True)
class Repaired:
    """Designs that all pass."""

    X: Floats
    worst: Points
    moves: int  #: how often a design missed and was moved
    dropped: int
    doubt: str = ""  #: why the moved designs may no longer be optimal


def repair(state: State, certificate: Certificate) -> Repaired:
    """Repair and certify until every design passes. Where that makes no headway, retreat."""
    moves, stalls, doubt = 0, 0, ""
    previous = np.full(2, np.inf)
    for round_ in range(_ROUNDS + 1):
        X, missed = certificate.X, certificate.missed
        if not len(missed):
            break
        state.visited.append(X[missed[0]])
        moves += len(missed)
        misses = np.array([len(missed), certificate.failing.excess.max()])
        stalls, previous = stalls + (misses > previous / 2).all(), misses
        if round_ == _ROUNDS or (stalls == _STALLS and len(X) > 1):
            state.setting.tell(f"moving {counted(len(missed), 'design')} away from failure")
            with state.spending("certification", following=True):
                X, worst, dropped = retreat(state.model, state.targets, X, certificate.worst)
                state.certified = [Certificate.of(state.model, X, worst)]
            doubt = (
                f"{_misses(state, certificate)} however often they were optimised again, and were "
                "moved straight away from failure. That happens where the worst point lies on a kink or "
                "a step."
            )
            return Repaired(X, worst, moves - dropped, dropped, doubt)
        _anchor_misses(state, certificate)
        if not _optimise_again(state, X[missed]):
            doubt = f"{_misses(state, certificate)} cycle after cycle, and were given a margin."
        certificate = state.certify()
    return Repaired(certificate.X, certificate.worst, moves, 0, doubt)


def _misses(state: State, certificate: Certificate) -> str:
    constraint = state.shifts.constraints[np.bincount(certificate.failing.constraint).argmax()]
    return f"Some designs kept missing the target of {constraint!r}"


def _anchor_misses(state: State, certificate: Certificate) -> None:
    """Shift each constraint that a design missed to the worst points that certification found."""
    X, worst, groups = certificate.X, certificate.worst, certificate.failing.group
    with state.spending("certification", following=True):
        held = state.shifted.points(X)
        held = held[np.isin(held.group, groups)].evaluated(state.model, X)
    state.shift(X, worst[np.isin(worst.group, groups) & (worst.beta > 0)], held, accumulate=True)


def _optimise_again(state: State, missed: Floats) -> bool:
    """The cycle for the designs that missed, each its own anchor. False if they had to give up optimality."""
    for cycle in range(_CYCLES):
        state.setting.tell(f"repairing {counted(len(missed), 'design')}")
        with state.spending("optimisation"):
            X = state.search.repair(state.shifted, missed)
        screened = screen(state, X)
        shift(state, screened, accumulate=True, overshoot=max(0, cycle + 1 - _PLAIN_CYCLES))
        missed = X[screened.shortfall() > min(state.search.tolerance, SHORTFALL / 2)]
        if not len(missed):
            return cycle <= _PLAIN_CYCLES
    return False
