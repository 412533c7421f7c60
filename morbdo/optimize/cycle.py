"""The cycle of SORA (Du and Chen, 2004) and ASORA: optimise, screen, shift; then certify."""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats
from morbdo.optimize.assessment import screen, shift
from morbdo.optimize.closest import most_reliable
from morbdo.optimize.repair import Repaired, repair
from morbdo.optimize.search import optimality
from morbdo.optimize.search.run import Run
from morbdo.optimize.setting import Outcome, Setting
from morbdo.optimize.settling import Settling
from morbdo.optimize.shifts import Shifts
from morbdo.optimize.state import State
from morbdo.optimize.targets import Targets
from morbdo.reliability.statistics import follow_statistics


def run_cycles(state: State) -> Outcome:
    """The paper's loop, until the shifts stop moving; then the check that it lacks."""
    settling = Settling(state)
    while True:
        anchors = state.optimise()  # 1. the deterministic problem, each constraint at its last MPP
        screened = screen(state, anchors)  # 2. one AMV step for each constraint; a search if it is active
        shift(state, screened)  # 3. s = μ − x(MPP), for the active ones
        if settling.finished(screened):
            break
    certificate = state.certify()  # 4. a search of its own for every design
    return conclude(state, repair(state, certificate), settling.doubt)


def find_front(
    setting: Setting, targets: Targets, neighbour: Outcome | None = None, start: Floats | None = None
) -> Outcome:
    """Solve for `targets`: from the designs and MPPs of a `neighbour`, or else from the designs `start`."""
    return solve_from(first_state(setting, targets, neighbour, start))


def first_state(setting: Setting, targets: Targets, neighbour: Outcome | None, start: Floats | None) -> State:
    """No shifts at all, or the neighbour's on the spheres of these targets."""
    model, shifts = setting.model, Shifts.none(setting.model.problem)
    if neighbour is not None:
        points, anchors = neighbour.shifts.points, neighbour.shifts.anchors
        beta = targets.at(model.space.unit(anchors))[points.owner, points.constraint]
        shifts = Shifts.of(model.problem, anchors, points.rescaled(beta))
    seeds = neighbour.X if start is None and neighbour is not None else start
    return State(setting, targets, begin_search(setting, seeds, optimal=start is None), shifts, seeds)


def begin_search(setting: Setting, seeds: Floats | None, optimal: bool) -> Run:
    """The setting's search, from `seeds` that are `optimal` for a neighbouring target, or only a guess."""
    model = setting.model
    with setting.ledger.phase("optimisation"):
        follow_statistics(model, model.space.start()[None] if seeds is None else seeds[[0, -1]])
        return setting.search.begin(model, setting.rng, seeds, optimal)


def solve_from(state: State) -> Outcome:
    """Run the cycles. If they find nothing, look for the most reliable design, and go on from that."""
    model, seeds = state.model, state.seeds
    outcome = run_cycles(state)
    if len(outcome.X) or not (state.targets.stated.any() and model.space.continuous.any()):
        return outcome

    state.setting.tell("looking for the most reliable design")
    with state.spending("optimisation", following=True):
        starts = np.array([state.visited[0], state.visited[-1], *seeds[:1], *seeds[-1:]])
        best = most_reliable(model, state.targets, starts)
        if best.feasible:  # the cycles had lost their way
            state.search = state.setting.search.begin(model, state.setting.rng, best.x[None])
    outcome = run_cycles(state) if best.feasible else outcome
    return replace(outcome, closest=best.x if np.isfinite(best.violation) else outcome.closest)


def conclude(state: State, front: Repaired, unsettled: str = "") -> Outcome:
    """Check that the designs are optimal, and put them in order."""
    # Repair settles the shifts at the designs themselves, whatever the cycles before it did.
    doubt = front.doubt if front.moves or front.dropped else unsettled
    with state.spending("certification", following=True):
        follow_statistics(state.model, front.X)
        F = state.model.F(front.X)
        doubt = doubt or optimality.doubt(state.shifted, front.X, F, state.search.exact)
    advice = f"{doubt} The designs meet their target, but better ones may exist."
    rows = np.lexsort(F.T[::-1])
    return Outcome(
        X=front.X[rows],
        F=F[rows],
        worst=front.worst.of(rows),
        targets=state.targets,
        shifts=state.shifts,
        converged=len(F) > 0 and not doubt,
        repaired=front.moves,
        dropped=front.dropped,
        closest=state.visited[-1],
        notes=state.search.notes + (advice,) * bool(doubt and len(F)),
    )
