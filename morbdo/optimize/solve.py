"""Finding one front: the cycles through each stage of a search, then certification, repair and a check of
optimality. Caps (capped.py), and a system's target or calibration (rounds.py), are loops around this."""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats
from morbdo.evaluation.model import Model
from morbdo.optimize.cycle import CYCLE, CycleProgress, CycleRule, CycleStatus, Screened, run_cycles
from morbdo.optimize.methods import RIA
from morbdo.optimize.outcome import JudgedFront, Outcome
from morbdo.optimize.repair import repair
from morbdo.optimize.shifted import ShiftedProblem
from morbdo.optimize.shifts import Shifts, Targets, along_front
from morbdo.optimize.state import Setting, State
from morbdo.reliability.certify import SHORTFALL, certify, share_mpps
from morbdo.reliability.mpp.points import OTHER_MPP
from morbdo.search import optimality
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import Solution, Task
from morbdo.search.run import Run

_CLOSEST_ACCURACY = 1e-5  # in β, of the most reliable design, whose index a message shows to four digits


def find_front(state: State) -> Outcome:
    """Optimise and certify. If no design comes of that, look for the most reliable one.

    If that one meets the target, the search had lost its way, and it begins once more from there.
    """
    model, seeds = state.model, state.seeds
    outcome = optimise_and_certify(state)
    if len(outcome.X) or not (state.targets.stated.any() and model.space.continuous.any()):
        return outcome

    state.setting.tell("looking for the most reliable design")
    with state.spending("optimisation", following=True):
        starts = np.array([state.visited[0], state.visited[-1], *seeds[:1], *seeds[-1:]])
        best = _most_reliable(model, state.targets, starts)
        if best.feasible:
            state.search = state.setting.search.begin(model, state.setting.rng, best.x[None])
    if best.feasible:
        outcome = optimise_and_certify(state)
    return replace(outcome, closest=best.x) if np.isfinite(best.violation) else outcome


def optimise_and_certify(state: State) -> Outcome:
    """Run the cycles for each stage of the search in turn, and `finish`. Only the last stage must settle."""
    while True:
        stage = _StageCycles()
        reason = stage.reason_not_settled(state, run_cycles(state, stage))
        if not state.search.promote():
            return finish(state, reason)


def finish(state: State, unsettled: str) -> Outcome:
    """Certify and repair the search's designs, and check that they are optimal.

    `unsettled` says why the cycles did not converge, and is empty if they did. If repair moves or drops a
    design, its own verdict counts instead, since it settles the shifts at the designs themselves.
    """
    model, repaired = state.model, repair(state, state.certify())
    X, reason = repaired.front.X, repaired.reason if repaired.moves or repaired.dropped else unsettled
    with state.spending("certification", following=True):
        model.update_statistics(X)
        F = model.F(X)
        reason = reason or optimality.reason_not_converged(state.shifted, X, F, state.search.exact)
    notes = state.search.notes
    if reason and len(X):
        notes = (*notes, f"{reason} The designs meet their target, but better ones may exist.")
    return replace(
        state.outcome(replace(repaired.front, F=F).ordered()),
        converged=len(X) > 0 and not reason,
        repaired=repaired.moves,
        dropped=repaired.dropped,
        notes=notes,
    )


def first_state(setting: Setting, targets: Targets, neighbour: Outcome | None, start: Floats | None) -> State:
    """The state before the first cycle.

    The search begins from the designs `start`, or else from those of the `neighbour`, a front for other
    targets. The shifts are the neighbour's, rescaled to these targets; without one there are none.
    """
    model, shifts = setting.model, Shifts.none(setting.model.problem)
    if neighbour is not None:
        points, anchors = neighbour.shifts.points, neighbour.shifts.anchors
        beta = targets.at(model.space.unit(anchors))[points.owner, points.constraint]
        shifts = Shifts.of(model.problem, anchors, points.rescaled(beta))
    seeds = neighbour.X if start is None and neighbour is not None else start
    return State(setting, targets, begin_search(setting, seeds, optimal=start is None), shifts, seeds)


def begin_search(setting: Setting, seeds: Floats | None, optimal: bool) -> Run:
    """Start the setting's search, from `seeds` that are `optimal` for a neighbouring target, or a guess."""
    model = setting.model
    with setting.ledger.phase("optimisation"):
        model.update_statistics(model.space.start()[None] if seeds is None else seeds[[0, -1]])
        return setting.search.begin(model, setting.rng, seeds, optimal)


class _StageCycles(CycleRule):
    """Cycles for one stage of a search, until the shifts move by no more than the stage's tolerance."""

    def __init__(self) -> None:
        self._cycles = self._slow = self._infeasible = 0
        self._movement = np.inf

    def progress(self, state: State, screened: Screened) -> CycleProgress:
        search = state.search
        # Accumulated shifts converge only linearly, so they go no further than certification needs.
        tolerance = max(search.tolerance, SHORTFALL / 2) if state.oscillating else search.tolerance
        movement = screened.movement(state.model, search.tolerance)
        if search.exact and not movement < self._movement / 2:
            self._slow += 1
        if self._slow >= CYCLE.slow_cycles:
            state.oscillating = True
        self._cycles += 1
        self._infeasible = 0 if search.feasible else self._infeasible + 1
        self._movement, self._screened = movement, screened
        return CycleProgress(
            movement, tolerance, self._cycles, CYCLE.max_cycles, self._infeasible, search.exhausted
        )

    def reason_not_settled(self, state: State, status: CycleStatus) -> str:
        """What the user is told of a stage that ended with `status`; empty if it settled."""
        if status is CycleStatus.SETTLED:
            return ""
        if status is CycleStatus.INFEASIBLE:
            return f"The last {self._infeasible} cycles found no feasible design."
        mpps, name = self._screened.mpps, "an objective"
        if self._movement > self._screened.statistics:
            name = repr(state.shifts.constraints[mpps.constraint[mpps.violation.argmax()]])
        moving = f"the shift of {name} still moved by {self._movement:.2g} in β"
        if status is CycleStatus.OUT_OF_GENERATIONS:
            return f"The generations were used up while {moving}. Give Evolution more generations."
        leaping = " Its worst point leaps from cycle to cycle, as it does at a resonance."
        return f"After {self._cycles} cycles {moving}.{leaping if self._screened.leap() > OTHER_MPP else ''}"


def _most_reliable(model: Model, targets: Targets, starts: Floats) -> Solution:
    """Minimise the greatest shortfall in β from each of the `starts`, and return the best solution.

    Shifts taken at designs far from feasible say little about which is closest, so this works on the
    reliability index itself.
    """
    shifted = ShiftedProblem.in_run(model, Shifts.none(model.problem), RIA(), targets)
    tasks = [Task(start, accuracy=_CLOSEST_ACCURACY) for start in np.unique(starts, axis=0)]
    return min(minimise(shifted, tasks), key=lambda solution: solution.violation)


def coarse_front(
    setting: Setting, targets: Targets, neighbour: Outcome | None, start: Floats | None
) -> Outcome:
    """A rough front, which tells a surrogate where to run next: the anchors after a few cycles.

    Their worst points are searched as in certification, but they are not repaired, so some may be `missed`.
    The front is empty if the last cycle found no feasible design.
    """
    model, state, rule = setting.model, first_state(setting, targets, neighbour, start), _CoarseCycles()
    while rule.cycles < rule.MAX_CYCLES:
        if run_cycles(state, rule) is not CycleStatus.SETTLED or not state.search.promote():
            break
    if not state.search.feasible:
        return state.outcome(JudgedFront.empty(model))
    X = rule.anchors[np.lexsort(model.F(rule.anchors).T[::-1])]
    references = along_front(model, X, rule.REFERENCES)
    worst = share_mpps(model, X, certify(model, X, state.betas(X), state.shifted.points(X), references))
    # `ordered` would regroup the worst points too, and the surrogate samples them by row.
    return state.outcome(JudgedFront.judged(model, X, worst))


class _CoarseCycles(CycleRule):
    """Cycles for `coarse_front`, counted over all the stages of the search."""

    MAX_CYCLES = 4
    TOLERANCE = 0.02  #: in β: a movement of the shifts up to this changes nothing about where to run
    REFERENCES = 3  #: designs that are explored in full

    def __init__(self) -> None:
        self.cycles = 0

    def progress(self, state: State, screened: Screened) -> CycleProgress:
        self.cycles, self.anchors = self.cycles + 1, screened.anchors
        movement = screened.movement(state.model, self.TOLERANCE)
        return CycleProgress(movement, self.TOLERANCE, self.cycles, self.MAX_CYCLES)
