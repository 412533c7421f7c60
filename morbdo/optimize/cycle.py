"""The cycle of SORA (Du and Chen, 2004) and ASORA: optimise, screen, shift; then certify."""

from dataclasses import replace

import numpy as np

from morbdo.optimize.anchors import along_front as along_front
from morbdo.optimize.assessment import screen, shift
from morbdo.optimize.closest import most_reliable
from morbdo.optimize.repair import Repaired, repair
from morbdo.optimize.search.optimality import stopped_short
from morbdo.optimize.setting import Outcome as Outcome
from morbdo.optimize.setting import Setting as Setting
from morbdo.optimize.settling import Settling
from morbdo.optimize.shifts import Shifts
from morbdo.optimize.state import State
from morbdo.optimize.targets import Targets


def run_cycles(state: State) -> Outcome:
    """The paper's loop, until the shifts stop moving; then the check that it lacks."""
    settling = Settling(state.search)
    while True:
        anchors = state.optimise()  # 1. the deterministic problem, each constraint at its last MPP
        screened = screen(state, anchors)  # 2. one AMV step for each constraint; a search if it is active
        shift(state, screened, accumulate=settling.oscillating)  # 3. s = μ − x(MPP), for the active ones
        if settling.finished(screened.movement(state.model, state.search.tolerance)):
            break
    certificate = state.certify()  # 4. a search of its own for every design
    return _conclude(state, repair(state, certificate), settling.settled)


def find_front(setting: Setting, targets: Targets, neighbour: Outcome | None = None) -> Outcome:
    """Solve for `targets`, starting from the designs and MPPs of a `neighbour` if there is one."""
    model, seeds = setting.model, None if neighbour is None else neighbour.X
    state = State(setting, targets, seeds, _first_shifts(setting, targets, neighbour))
    outcome = run_cycles(state)
    if len(outcome.X) or not (targets.stated.any() and model.space.continuous.any()):
        return outcome

    setting.tell("looking for the most reliable design")
    with setting.ledger.phase("optimisation", following=True):
        starts = [
            state.visited[0],
            state.visited[-1],
            *([] if seeds is None else seeds[[0, -1]]),
        ]
        best = most_reliable(model, targets, np.array(starts))
    if best.feasible:  # the cycles had lost their way
        outcome = run_cycles(State(setting, targets, best.x[None], outcome.shifts))
    return replace(outcome, closest=best.x if np.isfinite(best.violation) else outcome.closest)


def _first_shifts(setting: Setting, targets: Targets, neighbour: Outcome | None) -> Shifts:
    """None at all, or the neighbour's on the spheres of these targets."""
    problem = setting.model.problem
    if neighbour is None:
        return Shifts.none(problem)
    points, anchors = neighbour.shifts.points, neighbour.shifts.anchors
    beta = targets.at(setting.model.space.unit(anchors))[points.owner, points.constraint]
    return Shifts.of(problem, anchors, points.rescaled(beta))


def _conclude(state: State, front: Repaired, settled: bool) -> Outcome:
    """Check that the designs are optimal, and put them in order."""
    converged = len(front.X) > 0 and (settled if front.optimal is None else front.optimal)
    with state.ledger.phase("certification", following=True):
        F = state.model.F(front.X)
        if converged and state.search.exact:
            converged = not stopped_short(state.shifted, front.X, F, front.worst)
    rows = np.lexsort(F.T[::-1])
    return Outcome(
        X=front.X[rows],
        F=F[rows],
        worst=front.worst.of(rows),
        targets=state.targets,
        shifts=state.shifts,
        converged=converged,
        repaired=front.moves,
        dropped=front.dropped,
        closest=state.visited[-1],
        notes=state.search.notes,
    )
