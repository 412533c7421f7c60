"""What ``surrogate=`` does in the public functions: open a surrogate, refine it, and record the evidence.

`solve` and `sweep` use `open_study` and `SurrogateStudy.find_front`. `verify` and `sensitivity` use
`open_refined`.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from morbdo.arrays import Floats, ratio
from morbdo.errors import BudgetError, ProblemError, RunsNeeded
from morbdo.evaluation.model import Model
from morbdo.execution.session import Session
from morbdo.notes import warn
from morbdo.optimize.outcome import Outcome
from morbdo.optimize.shifts import Targets
from morbdo.optimize.state import Setting
from morbdo.problem.problem import ReliabilityProblem
from morbdo.reliability.indices import DEFAULT_BETA
from morbdo.results.fronts import Front
from morbdo.results.surrogate import Evidence, Runs, beta_words
from morbdo.results.verification import Verification
from morbdo.surrogate import initial
from morbdo.surrogate.earlier import EarlierRuns
from morbdo.surrogate.front import FrontAcquisition, HeldBackFront
from morbdo.surrogate.learning import (
    STOPPING,
    InfillRounds,
    LearningStatus,
    Proposal,
    Purpose,
    learn,
    reserved_runs,
)
from morbdo.surrogate.probabilities import ProbabilityAcquisition, ProbabilityBounds
from morbdo.surrogate.runs import TrueRuns, runs_wanted
from morbdo.surrogate.screening import Screenings
from morbdo.surrogate.settings import Kriging, slow_functions
from morbdo.surrogate.surrogate import Surrogate
from morbdo.surrogate.surroundings import MOVE, SurroundingsAcquisition
from morbdo.text import counted, listing

#: The ordinary cycle on a given model, for some targets, from a neighbouring front or from some designs.
Optimise = Callable[[Model, Targets, Outcome | None, Floats | None], tuple[Setting, Outcome]]
_Result = TypeVar("_Result")

#: The greatest coefficient of variation for sampling on a surrogate. Its samples cost no runs, so most of an
#: interval's width is left to the prediction error.
SAMPLING_COV = 0.02
_LATER_TESTS = 4  # the most fronts of a sweep for whose tests runs are kept back
#: The rounds that an `External` usually needs after its first table, and for each later front of a sweep.
_FIRST_ROUNDS, _LATER_ROUNDS = 4, 2


@contextmanager
def open_study(
    problem: ReliabilityProblem,
    kriging: Kriging,
    beta: float,
    seed: int,
    session: Session,
    designs: Floats | None = None,
    objectives: bool = True,
    moves: float = 0.0,
) -> Iterator["SurrogateStudy"]:
    """Run the initial design for targets up to `beta`: over the box, or within `moves` of some `designs`."""
    slow = slow_functions(problem, objectives)
    earlier = None if kriging.data is None else EarlierRuns(kriging.data, problem, slow)
    rng, radius = np.random.default_rng(seed), max(beta, problem.targets(beta).max(initial=0.0))
    if designs is None:
        draw = initial.over_box(problem.space, radius, rng)
    else:  # these designs will be sampled, and samples reach beyond the target
        draw = initial.around(problem.space, designs, radius + 1, moves, rng)
    with session.open_runner(problem) as runner:
        if problem.graph.jacobians:
            session.monitor.notice("A surrogate is fitted to values alone, so jacobian= is not used.")
        session.monitor("the first runs, for a surrogate")
        runs = TrueRuns(problem, runner, earlier, rng)
        if runs.folders and kriging.batch is None:  # a round may take days, so there should be few
            kriging = replace(
                kriging, batch=runs_wanted(max(initial.varying_inputs(problem, f) for f in slow))
            )
        try:
            surrogate = initial.first_surrogate(
                problem, slow, runs, draw, kriging.batch or runner.budget.workers, objectives
            )
        except BudgetError:
            _ask_for_runs(runs, "These are the first runs.", _FIRST_ROUNDS)
            raise
        yield SurrogateStudy(surrogate, kriging, beta, rng)


def _ask_for_runs(runs: TrueRuns, standing: str, rounds_left: int, **results: Any) -> None:
    """Raise `RunsNeeded` if a table is to be filled in, with a sentence on how the study is `standing`."""
    if not runs.waiting:
        return
    warn(*(remark for folder in runs.folders.values() for remark in folder.remarks))
    ahead = (
        f"About {counted(rounds_left, 'more round')} will follow."
        if rounds_left
        else "This may be the last round."
    )
    lines = [
        *(folder.instruction() for folder in runs.waiting),
        f"{standing} {ahead}",
        "Write failed for a run that gives no value, or delete a row to go on without it. Then call again.",
    ]
    paths = tuple(folder.waiting.path for folder in runs.waiting if folder.waiting)
    raise RunsNeeded("\n".join(lines), paths, **results) from None


class SurrogateStudy:
    """The surrogate of one call of a public function. It adds the evidence to each answer found on it."""

    def __init__(self, surrogate: Surrogate, kriging: Kriging, beta: float, rng: np.random.Generator) -> None:
        self.surrogate, self.kriging, self.rng = surrogate, kriging, rng
        self.budget, self.monitor = surrogate.runs.runner.budget, surrogate.runs.runner.monitor
        self._reported_rounds, self._reported_failures = 0, Counter[str]()  # in earlier fronts of a sweep
        self._remarked: set[str] = set()
        self._refused: Proposal | None = None  # the first round that could not be run
        self._screenings = Screenings(surrogate.model.problem.targets(beta))

    @property
    def model(self) -> Model:
        return self.surrogate.model

    def raise_if_waiting(self, rounds: InfillRounds | None = None, later: int = 0, **results: Any) -> None:
        """If runs are needed, say what for, and about how many rounds remain with so many `later` fronts."""
        runs, proposal = self.surrogate.runs, rounds.refused if rounds else self._refused
        outlook, left = self._outlook(proposal, screening_due=not (rounds or self._screenings.designs))
        standing = f"{counted(runs.total, 'run')} have come back.{outlook}"
        _ask_for_runs(runs, standing, left + _LATER_ROUNDS * later, **results)

    def _outlook(self, proposal: Proposal | None, screening_due: bool) -> tuple[str, int]:
        """What the runs of a `proposal` are for, and about how many rounds will follow them."""
        if proposal is None:
            return "", _FIRST_ROUNDS
        tolerance = self.kriging.tolerance
        bound = f" The error bound is {beta_words(proposal.bound)} in β, for a tolerance of {tolerance:g}."
        if proposal.purpose is Purpose.TEST:
            return f"{bound} These runs test the answer.", 0
        if not proposal.bound > tolerance:
            return f"{bound} These runs look for what the surrogate has missed.", 1
        # The error bound usually falls tenfold in a round.
        left = math.ceil(min(np.log10(proposal.bound / tolerance), _FIRST_ROUNDS))
        return bound, left + 1 if screening_due else left

    def find_front(
        self,
        optimise: Optimise,
        targets: Targets,
        neighbour: Outcome | None,
        start: Floats | None,
        share: float,
        tell: Callable[[str], None],
        needs_probabilities: bool = False,
    ) -> tuple[Setting, Outcome, Callable[[Front], Front]]:
        """What `optimise` gives on the refined surrogate, and a function that adds the evidence to its front.

        The front has a `share` of the caps. It `needs_probabilities` for calibration or a system's target.
        """
        settings: list[Setting] = []  # that of the latest solve

        def solve(model: Model, held_back: Targets, last: Outcome | None) -> Outcome:
            origin = (neighbour, start) if last is None else (last, None)
            setting, outcome = optimise(model, held_back, *origin)
            settings[:] = [setting]
            return outcome

        rounds = InfillRounds(self.surrogate, self.kriging.batch, self.kriging.tolerance)
        acquisition = FrontAcquisition(
            rounds, solve, targets, self._screenings, needs_probabilities, self.rng, tell
        )
        # The runs for one front of a sweep serve the later ones too, which need only their tests kept back.
        calls, seconds = self.budget.share(1 - share)
        for_tests = (1 - share) * _LATER_TESTS * reserved_runs(self.budget.max_calls)
        with self.budget.reserving(min(calls, for_tests), seconds):
            found, status = acquisition.find(neighbour, start)
        self._refused = self._refused or rounds.refused
        settings[0].model.space = self.model.problem.space  # the edge of a trust region is no bound
        outcome = replace(found.outcome, targets=replace(found.outcome.targets, stated=targets.stated))
        return settings[0], outcome, lambda front: self._with_evidence(front, rounds, status, found)

    def _with_evidence(
        self, front: Front, rounds: InfillRounds, status: LearningStatus, found: HeldBackFront
    ) -> Front:
        """The front, which is converged only if it was confirmed as well."""
        margin = float(found.margins.max(initial=0.0)) if len(front) else 0.0
        evidence, message = self.evidence(rounds, self.kriging.tolerance, status, margin), front.message
        failures, notes = self.new_failures()
        if evidence.confirmed and not len(front):
            verdict = f"This verdict is a surrogate's, from {len(evidence.runs):,} true runs, and no proof."
            message = " ".join([message, verdict, *notes])
        elif not len(front):
            consequence = f"No design can be shown to meet β = {front.beta:g} with that much to spare."
            message = self.warning(evidence, consequence)
        elif not evidence.confirmed:
            best = "These are the best designs that runs had confirmed by then; better ones may exist."
            notes.insert(0, self.warning(evidence, best if found.confirmed else evidence.consequence))
        batches = self.surrogate.runs.rounds - self._reported_rounds
        self._reported_rounds += batches
        return replace(
            front,
            converged=front.converged and evidence.confirmed,
            rounds=batches,
            failures={**front.failures, **failures},
            notes=(*notes, *self.remarks(), *front.notes),
            message=message,
            stopped=self._stopped(status),
            settings={**front.settings, "surrogate": repr(self.kriging)},
            surrogate=evidence,
        )

    def _stopped(self, status: LearningStatus) -> str:
        """What cut the run short, in the words of `Front.stopped`."""
        if status is LearningStatus.CAPPED:
            by_calls = self.budget.max_time is None or self.budget.calls_left <= self.budget.left
            return "max_calls" if by_calls else "max_time"
        if status is LearningStatus.WAITING:
            return "runs_needed"
        return "interrupt" if status is LearningStatus.INTERRUPTED else ""

    def evidence(
        self, rounds: InfillRounds, tolerance: float, status: LearningStatus, held_back: float = 0.0
    ) -> Evidence:
        """The record of all runs, and of the errors in the last round."""
        last = rounds.results[-1].errors if rounds.results else None
        return Evidence(
            runs=self._run_table(),
            error=rounds.history[-1].error if rounds.history else np.nan,
            history=tuple(rounds.history),
            predicted=np.empty(0) if last is None else last.violation,
            found=np.empty(0) if last is None else last.truth,
            tolerance=tolerance,
            confirmed=status is LearningStatus.CONFIRMED,
            held_back=held_back,
            status=status.name.lower(),
            noise=rounds.noise,
        )

    def _run_table(self) -> Runs:
        """The runs of all slow functions in one table, with NaN in the columns of the other functions."""
        emulators = [self.surrogate.emulators[function.name] for function in self.surrogate.functions]
        own_names = [(*each.function.input_names, *each.function.output_names) for each in emulators]
        names = tuple(dict.fromkeys(name for own in own_names for name in own))
        column, tables = {name: place for place, name in enumerate(names)}, []
        for emulator, own in zip(emulators, own_names, strict=True):
            table = np.full((len(emulator.rows), len(names)), np.nan)
            table[:, [column[name] for name in own]] = np.hstack([emulator.rows, emulator.values])
            tables.append(table)
        functions = tuple(each.function.name for each in emulators for _ in each.rows)
        return Runs(functions=functions, names=names, values=np.vstack(tables))

    def warning(self, evidence: Evidence, consequence: str) -> str:
        caps = {"max_calls": self.budget.max_calls, "max_time": self.budget.max_time}
        return evidence.warning(consequence, caps, earlier=bool(self.surrogate.runs.given))

    def remarks(self) -> list[str]:
        """What would have saved runs, in so far as it has not been said yet."""
        earlier = self.surrogate.runs.earlier
        remarks = [
            f"{each.function.output_names[min(each.pieces)]!r} has a kink or a sharp bend. If it is the "
            "greatest of several modes of failure, returning those separately would be cheaper and surer."
            for each in self.surrogate.emulators.values()
            if each.pieces
        ] + (earlier.remarks if earlier else [])
        remarks += [remark for folder in self.surrogate.runs.folders.values() for remark in folder.remarks]
        new = [remark for remark in remarks if remark not in self._remarked]
        self._remarked.update(new)
        return new

    def new_failures(self) -> tuple[dict[str, int], list[str]]:
        """Function name → its true runs without a value since this was last asked; and a note for each."""
        crashes = self.surrogate.runs.crashes()
        counts = Counter({name: len(rows) for name, rows in crashes.items()}) - self._reported_failures
        self._reported_failures += counts
        notes = [
            f"{name!r} gave no value in {counted(count, 'run')}, such as at "
            f"{listing(self.surrogate.emulators[name].function.input_names, crashes[name][-1])}. "
            "Unless a run right beside it worked, the region about each counts as failed."
            for name, count in counts.items()
        ]
        return dict(counts), notes


@contextmanager
def open_refined(
    problem: ReliabilityProblem,
    X: Floats,
    designs: Any,
    kriging: Kriging,
    beta: float,
    seed: int,
    session: Session,
    derivatives: bool = False,
) -> Iterator["RefinedSurrogate"]:
    """Refine a surrogate for the failure probabilities of the designs X.

    `designs` is X as the user gave it. If that is a front with runs of its own, they serve as earlier runs.
    For `derivatives` by the design, or for statistics, the objectives are refined first.
    """
    objectives = derivatives or any(problem.statistics + problem.risks)
    if not len(X):
        raise ProblemError("There is no design to refine a surrogate for. Give at least one.")
    if kriging.data is None and isinstance(designs, Front) and designs.surrogate is not None:
        with suppress(ProblemError):  # the runs of another statement of the problem may not fit this one
            EarlierRuns(designs, problem, slow_functions(problem, objectives))
            kriging = replace(kriging, data=designs)
    beta, tolerance, moves = beta or DEFAULT_BETA, kriging.tolerance, MOVE if derivatives else 0.0
    with open_study(problem, kriging, beta, seed, session, X, objectives, moves) as study:
        model, rounds = study.model, InfillRounds(study.surrogate, kriging.batch, tolerance)
        targets = model.problem.targets(beta)
        if objectives:  # a cap or a stall here also stops the next loop, which shares the rounds
            learn(SurroundingsAcquisition(rounds, X, targets if derivatives else None, study.rng), rounds)
        # A constraint that has scatter but no target is looked at as far out as the default target.
        targets = np.where(
            targets > 0, targets, DEFAULT_BETA * model.problem.axes[model.constraints].any(axis=1)
        )
        bounds, status = ProbabilityAcquisition(rounds, X, targets, study.rng, final=True).refine()
        study.raise_if_waiting(rounds)
        yield RefinedSurrogate(study, rounds, bounds, status)


@dataclass(frozen=True)
class RefinedSurrogate:
    """A surrogate that has been refined for some designs, with the bounds on their probabilities."""

    study: SurrogateStudy
    rounds: InfillRounds
    bounds: ProbabilityBounds
    status: LearningStatus

    def measured(self, measure: Callable[[Model], _Result], consequence: str) -> _Result:
        """The result of `measure`, with the evidence. If unconfirmed, a note gives the `consequence`."""
        study = self.study
        result: Any = measure(study.model)
        allowed = STOPPING.probability_allowance * study.kriging.tolerance
        notes = [*result.notes, *study.new_failures()[1], *study.remarks()]
        evidence = study.evidence(self.rounds, allowed, self.status)
        if not evidence.confirmed:
            notes.append(study.warning(evidence, consequence))
        return replace(result, notes=tuple(notes), surrogate=evidence)

    def verified(self, measure: Callable[[Model], Verification]) -> Verification:
        """The same for a verification, with each interval widened by the bounds on its probability."""
        found, bounds = self.measured(measure, "The intervals are widened by that error."), self.bounds
        # The bounds come from fewer samples, so they are scaled to the probability measured.
        more = (bounds.high - bounds.middle) * np.clip(ratio(found.pf_high, bounds.middle, 1.0), 1, 2)
        less = found.pf_low * (1 - ratio(bounds.low, bounds.middle, 1.0))
        members = found.targets > 0 if found.members is None else found.members
        members = members if members.any() else ~members
        return replace(
            found,
            pf_low=found.pf_low - less,
            pf_high=np.minimum(found.pf_high + more, 1),
            pf_system_low=np.maximum(
                found.pf_system_low - less[:, members].sum(axis=1),
                (found.pf_low - less)[:, members].max(axis=1, initial=0),
            ),
            pf_system_high=np.minimum(found.pf_system_high + more[:, members].sum(axis=1), 1),
        )
