"""Repair: designs that miss their target in certification become anchors, and are optimised again."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats
from morbdo.optimize.assessment import screen, shift
from morbdo.optimize.retreat import retreat
from morbdo.optimize.state import Certificate, State, designs
from morbdo.reliability.certify import SHORTFALL
from morbdo.reliability.mpp.points import Points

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
            state.setting.tell(f"moving {designs(len(missed))} away from failure")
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
        state.setting.tell(f"repairing {designs(len(missed))}")
        with state.spending("optimisation"):
            X = state.search.repair(state.shifted, missed)
        screened = screen(state, X)
        shift(state, screened, accumulate=True, overshoot=max(0, cycle + 1 - _PLAIN_CYCLES))
        missed = X[screened.shortfall() > min(state.search.tolerance, SHORTFALL / 2)]
        if not len(missed):
            return cycle <= _PLAIN_CYCLES
    return False
