"""Finding one front: the cycles through each stage of a search, then certification, repair and a check of
optimality. Caps (capped.py), and a system's target or calibration (rounds.py), are loops around this."""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats
from morbdo.optimize.cycle import CYCLE, CycleProgress, CycleRule, CycleStatus, Screened, run_cycles
from morbdo.optimize.methods import RIA
from morbdo.optimize.outcome import JudgedFront, Outcome
from morbdo.optimize.repair import FeasibilitySearch, anchor_misses, repair
from morbdo.optimize.shifted import ShiftedProblem
from morbdo.optimize.shifts import Shifts, Targets, along_front
from morbdo.optimize.state import Setting, State
from morbdo.reliability.certify import SHORTFALL, certify, share_mpps
from morbdo.reliability.mpp.points import OTHER_MPP
from morbdo.search import optimality, pareto
from morbdo.search.discrete import Neighbours
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import Solution, Task, designs_of
from morbdo.search.run import Run

_CLOSEST_ACCURACY = 1e-5  # in β, of the most reliable design, whose index a message shows to four digits
_MOST_SEEDS = 12  # of the designs given as a start, those that are tried before "infeasible" is said
_MOST_IMPROVEMENTS = 5  # better designs that are certified at each end; without noise, one is enough
_CLOSER = 0.9  # other discrete values are tried for as long as they cut the shortfall to this share or less


def find_front(state: State) -> Outcome:
    """Optimise and certify. If no design comes of that, look for the most reliable ones.

    If any meet the target, the search had lost its way, and it begins once more from there. If it loses its
    way again, they are certified as they are.
    """
    outcome = _search_and_certify(state)
    if len(outcome.X):
        return outcome

    state.setting.tell("looking for the most reliable design")
    with state.spending("optimisation", following=True):
        solutions = _most_reliable(state)
    if not solutions[0].feasible:
        return replace(outcome, closest=solutions[0].x) if np.isfinite(solutions[0].violation) else outcome

    safe = designs_of([solution for solution in solutions if solution.feasible])
    _begin_again(state, safe)
    outcome = _search_and_certify(state)
    for design in safe:
        if not len(outcome.X):
            state.search, state.shifts = FeasibilitySearch(design[None]), Shifts.none(state.model.problem)
            outcome = finish(state, "The search kept losing its way among designs that are not feasible.")
    return replace(outcome, closest=safe[0])


def _search_and_certify(state: State) -> Outcome:
    """`optimise_and_certify`; but if the search ends in more noise than it allowed for, it begins again."""
    model, reason = state.model, _settle(state)
    X = (
        np.vstack([state.visited[-1], state.shifts.anchors])
        if len(model.objectives) > 1
        else state.visited[-1][None]
    )
    with state.spending("optimisation", following=True):
        noisier = model.finds_more_noise(X[along_front(model, X, len(model.objectives))])
    if noisier:
        _begin_again(state, X)
        reason = _settle(state)
    return finish(state, reason)


def _begin_again(state: State, seeds: Floats) -> None:
    """Start a new search from the `seeds`, without the shifts that misled the last."""
    state.shifts, state.oscillating = Shifts.none(state.model.problem), False
    with state.spending("optimisation", following=True):
        state.search = state.setting.search.begin(state.model, state.setting.rng, seeds)


def optimise_and_certify(state: State) -> Outcome:
    """Run the cycles for each stage of the search in turn, and `finish`."""
    return finish(state, _settle(state))


def _settle(state: State) -> str:
    """Run the cycles for each stage of the search in turn. Returns why the last did not settle, if so."""
    while True:
        stage = _StageCycles()
        reason = stage.reason_not_settled(state, run_cycles(state, stage))
        if not state.search.promote():
            return reason


def finish(state: State, unsettled: str) -> Outcome:
    """Certify and repair the search's designs, and check that they are optimal.

    `unsettled` says why the cycles did not converge, and is empty if they did. If repair moves or drops a
    design, its own verdict counts instead, since it settles the shifts at the designs themselves.
    """
    model, repaired = state.model, repair(state, state.certify())
    front, reason = repaired.front, repaired.reason if repaired.moves or repaired.dropped else unsettled
    if not reason and state.search.exact and len(front.X):
        for objective in range(len(model.objectives)):
            front = _close_in(state, front, objective)
    X = front.X
    with state.spending("certification", following=True):
        model.update_statistics(X)
        F = model.F(X)
        reason = reason or optimality.reason_not_converged(state.shifted, X, F, state.search.exact)
    notes = state.search.notes
    if reason and len(X):
        notes = (*notes, f"{reason} The designs meet their target, but better ones may exist.")
    return replace(
        state.outcome(replace(front, F=F).ordered()),
        converged=len(X) > 0 and not reason,
        repaired=repaired.moves,
        dropped=repaired.dropped,
        notes=notes,
    )


def _close_in(state: State, front: JudgedFront, objective: int) -> JudgedFront:
    """Replace the best design in one objective by a `better_end`, for as long as there is one that passes.

    One that misses its target adds its worst points to the end's shifts, so the next try allows for them.
    """
    search, searched_fully = state.search, state.searched_fully
    for _ in range(_MOST_IMPROVEMENTS):
        row = front.F[:, objective].argmin()
        with state.spending("optimisation", following=True):
            better = optimality.better_end(state.shifted, front.X, objective)
        if better is None:
            break
        state.search = FeasibilitySearch(np.vstack([better, np.delete(front.X, row, axis=0)]))
        tried = state.certify()
        if len(tried.missed):
            end, missed = front.X[[row]], tried.failing.of(np.zeros(1, dtype=np.intp))
            state.shift(end, missed[missed.beta > 0], state.shifted.points(end), accumulate=True)
        else:
            front, searched_fully = tried.take(pareto.nondominated(tried.F)), state.searched_fully
        state.search, state.certified, state.searched_fully = search, [front], searched_fully
    return front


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


def _most_reliable(state: State) -> list[Solution]:
    """Minimise the greatest shortfall in β. Returns the solutions by that shortfall, and then by objectives.

    It starts from the user's designs and from the search's first and last. Then the best of those gets other
    discrete values, for as long as that helps. Shifts taken at designs far from feasible say little about
    which is closest, so this works on the reliability index itself; but not in a large problem, where that
    would take a search for each constraint in each step.
    """
    model, visited, seeds = state.model, state.visited, state.seeds
    shifted = ShiftedProblem.in_run(model, Shifts.none(model.problem), RIA(), state.targets)
    shifted = state.shifted if model.large else shifted

    def solved(starts: Floats, known: list[Solution]) -> list[Solution]:
        tasks = [Task(start, accuracy=_CLOSEST_ACCURACY) for start in np.unique(starts, axis=0)]
        return sorted([*known, *minimise(shifted, tasks)], key=lambda s: (s.violation, *s.F))

    given = seeds[along_front(model, seeds, _MOST_SEEDS)] if len(seeds) else seeds
    if any(design.start is not None for design in model.space.designs.values()):
        given = np.vstack([given, model.space.start()])
    solutions = solved(np.array([visited[0], visited[-1], *given]), [])
    discrete, tried = ~model.space.continuous, set[bytes]()
    while discrete.any():
        closest = solutions[0]
        new = {
            key: x
            for x in Neighbours(model).choices(closest.x)
            if (key := x[discrete].tobytes()) not in tried
        }
        tried.update(new)
        solutions = solved(np.array(list(new.values())), solutions) if new else solutions
        if not 0 < solutions[0].violation < _CLOSER * closest.violation:
            break
    return solutions


def coarse_front(
    setting: Setting, targets: Targets, neighbour: Outcome | None, start: Floats | None, every_mode: bool
) -> Outcome:
    """A rough front, which tells a surrogate where to run next: the anchors after a few cycles.

    Their worst points are searched as in certification. With `every_mode`, the cycles are run again with any
    mode of failure that this finds. There is no repair, so some designs may still be `missed`.
    The front is empty if the last cycle found no feasible design.
    """
    model, state = setting.model, first_state(setting, targets, neighbour, start)
    pairs = state.shifts.points.pair_id
    state.oscillating = every_mode and len(np.unique(pairs)) < len(pairs)  # the neighbour had several modes
    for _ in range(_CoarseCycles.MAX_ROUNDS):
        rule = _CoarseCycles()
        while rule.cycles < rule.MAX_CYCLES:
            if run_cycles(state, rule) is not CycleStatus.SETTLED or not state.search.promote():
                break
        if not state.search.feasible:
            return state.outcome(JudgedFront.empty(model))
        X = rule.anchors[np.lexsort(model.F(rule.anchors).T[::-1])]
        references, held = along_front(model, X, rule.REFERENCES), state.shifted.points(X)
        # `ordered` would regroup the worst points too, and the surrogate samples them by row.
        front = JudgedFront.judged(
            model, X, share_mpps(model, X, certify(model, X, state.betas(X), held, references))
        )
        if not (every_mode and (front.failing.violation > rule.TOLERANCE).any()):
            break
        state.oscillating = True
        anchor_misses(state, front)
    return state.outcome(front)


class _CoarseCycles(CycleRule):
    """Cycles for `coarse_front`, counted over all the stages of the search."""

    MAX_CYCLES = 4
    MAX_ROUNDS = 3  #: of cycles and a search for further modes
    TOLERANCE = 0.02  #: in β: a movement of the shifts up to this changes nothing about where to run
    REFERENCES = 3  #: designs that are explored in full

    def __init__(self) -> None:
        self.cycles = 0

    def progress(self, state: State, screened: Screened) -> CycleProgress:
        self.cycles, self.anchors = self.cycles + 1, screened.anchors
        movement = screened.movement(state.model, self.TOLERANCE)
        return CycleProgress(movement, self.TOLERANCE, self.cycles, self.MAX_CYCLES)
