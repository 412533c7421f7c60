"""The cycle of SORA (Du and Chen, 2004) and ASORA: optimise, screen, shift; then certify."""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats
from morbdo.evaluation.model import Model
from morbdo.optimize.assessment import Screened, screen, shift
from morbdo.optimize.methods import RIA
from morbdo.optimize.repair import Repaired, repair
from morbdo.optimize.setting import Outcome, Setting
from morbdo.optimize.shifted import ShiftedProblem
from morbdo.optimize.shifts import Shifts, Targets
from morbdo.optimize.state import State
from morbdo.reliability.certify import SHORTFALL
from morbdo.reliability.mpp.points import OTHER_BRANCH
from morbdo.search import optimality
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import Solution, Task
from morbdo.search.run import Run

# When the cycles have settled, when to give up on that, and why they did not.


_STAGE_CYCLES = 30  # a smooth problem settles in three or four
_INFEASIBLE_CYCLES = 3  # in a row without a feasible design: new shifts rarely make room
_SLOW_CYCLES = 2  # that fail to halve the movement: the MPPs are then taking turns


class Settling:
    """Watches how far the shifts move, through the stages of a search."""

    def __init__(self, state: State) -> None:
        self._state = state
        self.doubt = ""  #: why the last stage did not settle
        self._begin_stage()

    def _begin_stage(self) -> None:
        self._movement = np.inf
        self._cycles = self._slow = self._infeasible = 0

    def finished(self, screened: Screened) -> bool:
        """Take in a cycle. True once the search's last stage is over."""
        search = self._state.search
        # Shifts that pile up close in only linearly, so they need go no further than certification asks.
        tolerance = max(search.tolerance, SHORTFALL / 2 * self._state.oscillating)
        movement = screened.movement(self._state.model, search.tolerance)
        self._cycles += 1
        self._infeasible = 0 if search.feasible else self._infeasible + 1
        self._slow += search.exact and not movement < self._movement / 2
        self._state.oscillating |= self._slow >= _SLOW_CYCLES
        self._movement = movement
        self.doubt = "" if movement <= tolerance else self._reason_to_stop(screened)
        if movement > tolerance and not self.doubt:
            return False
        self._begin_stage()
        return not search.promote()

    def _reason_to_stop(self, screened: Screened) -> str:
        if self._infeasible == _INFEASIBLE_CYCLES:
            return f"The last {_INFEASIBLE_CYCLES} cycles found no feasible design."
        if not (self._state.search.exhausted or self._cycles == _STAGE_CYCLES):
            return ""
        mpps, name = screened.mpps, "an objective"
        if self._movement > screened.statistics:
            name = repr(self._state.shifts.constraints[mpps.constraint[mpps.excess.argmax()]])
        moving = f"the shift of {name} still moved by {self._movement:.2g} in β"
        if self._state.search.exhausted:
            return f"The generations were used up while {moving}. Give Evolution more generations."
        leaping = " Its worst point leaps from cycle to cycle, as it does at a resonance."
        return f"After {self._cycles} cycles {moving}.{leaping * (screened.leap() > OTHER_BRANCH)}"


# When no design meets the target: the one that comes closest.


_ACCURACY = 1e-5  # in β; the result is shown to four digits


def most_reliable(model: Model, targets: Targets, starts: Floats) -> Solution:
    """Minimise the greatest shortfall in β, from each start.

    Shifts taken at designs far from feasible say little about which is closest, so this works on the
    reliability index itself.
    """
    shifted = ShiftedProblem.in_run(model, Shifts.none(model.problem), RIA(), targets)
    tasks = [Task(start, accuracy=_ACCURACY) for start in np.unique(starts, axis=0)]
    return min(minimise(shifted, tasks), key=lambda solution: solution.violation)


# The cycle of SORA (Du and Chen, 2004) and ASORA: optimise, screen, shift; then certify.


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
        model.update_statistics(model.space.start()[None] if seeds is None else seeds[[0, -1]])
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
        state.model.update_statistics(front.X)
        F = state.model.F(front.X)
        doubt = doubt or optimality.reason_not_converged(state.shifted, front.X, F, state.search.exact)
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
