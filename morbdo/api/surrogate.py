"""What ``surrogate=`` does: it opens the kriging models, and puts their evidence in the results."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from morbdo.arrays import Floats, ratio
from morbdo.errors import ProblemError
from morbdo.evaluation.model import Model
from morbdo.evaluation.monitor import Monitor
from morbdo.execution.session import Session
from morbdo.files.result_file import is_result, load
from morbdo.notes import Kind, as_note
from morbdo.optimize.setting import Outcome, Setting
from morbdo.optimize.shifts import Targets
from morbdo.problem.problem import ReliabilityProblem
from morbdo.results.fronts import Front
from morbdo.results.surrogate import Evidence, Runs, beta_words
from morbdo.results.verification import Verification
from morbdo.surrogate import initial
from morbdo.surrogate.earlier import EarlierRuns
from morbdo.surrogate.loop import Answer, FrontLoop
from morbdo.surrogate.probabilities import ALLOWANCE, Bounds, refine_probabilities
from morbdo.surrogate.rounds import Ending, Rounds, findings, reserved_runs, run_table, shortcoming
from morbdo.surrogate.runs import TrueRuns
from morbdo.surrogate.settings import Kriging, slow_functions
from morbdo.surrogate.surrogate import Surrogate
from morbdo.surrogate.surroundings import MOVE, refine_surroundings
from morbdo.text import argument, counted, listing

#: The ordinary cycle on a given model, for some targets from a neighbouring front or a start.
Optimise = Callable[[Model, Targets, Outcome | None, Floats | None], tuple[Setting, Outcome]]

_LATER_CHECKS = 4  # the most fronts of a sweep for which runs are kept back
_SLOW_SECONDS = (
    1.0  # of one run, from which the surrogate's own time is small beside that of the runs it saves
)


class Study:
    """The surrogate of one call of a public function, and the record of each answer found on it."""

    def __init__(self, surrogate: Surrogate, kriging: Kriging, rng: np.random.Generator) -> None:
        self.surrogate, self.kriging, self.rng = surrogate, kriging, rng
        self.budget, self.monitor = surrogate.runs.runner.budget, surrogate.runs.runner.monitor
        self._booked_rounds, self._booked_failures = 0, Counter[str]()

    @property
    def model(self) -> Model:
        return self.surrogate.model

    def find_front(
        self,
        optimise: Optimise,
        targets: Targets,
        neighbour: Outcome | None,
        start: Floats | None,
        share: float,
        tell: Callable[[str], None],
        sampled: bool = False,
    ) -> tuple[Setting, Outcome, Callable[[Front], Front]]:
        """What `optimise` gives on the refined surrogate, and what adds the evidence to its front.

        The front gets a `share` of the caps. More than its balls is `sampled` for calibration or a system.
        """
        settings: list[Setting] = []

        def solve(model: Model, held_back: Targets, last: Outcome | None) -> Outcome:
            setting, outcome = optimise(
                model, held_back, *((neighbour, start) if last is None else (last, None))
            )
            settings[:] = [setting]
            return outcome

        rounds = Rounds(self.surrogate, self.kriging.batch)
        loop = FrontLoop(
            self.surrogate, rounds, solve, targets, self.kriging.tolerance, sampled, self.rng, tell
        )
        # The runs for one front of a sweep serve the later ones too, which need only their checks kept back.
        calls, seconds = self.budget.share(1 - share)
        with self.budget.reserving(
            min(calls, (1 - share) * _LATER_CHECKS * reserved_runs(self.budget.max_calls)), seconds
        ):
            answer = loop.find(neighbour, start)
        self.forget_predicted_failures(settings[0].model)
        outcome = replace(answer.outcome, targets=replace(answer.outcome.targets, stated=targets.stated))
        return settings[0], outcome, lambda front: self._completed(front, answer, rounds)

    def _completed(self, front: Front, answer: Answer, rounds: Rounds) -> Front:
        confirmed, margin = answer.ending is Ending.CONFIRMED, float(answer.margins.max(initial=0.0))
        failures, notes = self.failures()
        message = front.message
        if not confirmed:
            consequence = (
                f"The designs are held back by up to {beta_words(margin)} in β, which does not prove "
                "that they meet the target; better ones may exist."
                if len(front)
                else f"No design can be shown to meet β = {front.beta:g} with that much to spare."
            )
            warning = self.shortcoming(answer.ending, rounds, self.kriging.tolerance, consequence)
            notes, message = ([warning, *notes], "") if len(front) else (notes, warning)
        made, self._booked_rounds = (
            self.surrogate.runs.rounds - self._booked_rounds,
            self.surrogate.runs.rounds,
        )
        return replace(
            front,
            converged=front.converged and confirmed,
            rounds=made,
            failures={**front.failures, **failures},
            notes=(*notes, *front.notes),
            message=message,
            stopped=self.stopped(answer.ending),
            settings={**front.settings, "surrogate": repr(self.kriging)},
            surrogate=self.evidence(rounds, self.kriging.tolerance, confirmed, margin * bool(len(front))),
        )

    def stopped(self, ending: Ending) -> str:
        """What cut the run short, in the words of `Front.stopped`."""
        if ending is Ending.CAPPED:
            return (
                "max_calls"
                if self.budget.max_time is None or self.budget.calls_left <= self.budget.left
                else "max_time"
            )
        return "interrupt" if ending is Ending.INTERRUPTED else ""

    def shortcoming(self, ending: Ending, rounds: Rounds, tolerance: float, consequence: str) -> str:
        return shortcoming(ending, rounds, self.surrogate.runs, tolerance, consequence)

    def evidence(self, rounds: Rounds, tolerance: float, confirmed: bool, held_back: float = 0.0) -> Evidence:
        runs = Runs(**run_table(self.surrogate))
        return Evidence(
            runs=runs,
            tolerance=tolerance,
            confirmed=confirmed,
            held_back=held_back,
            **findings(rounds),
        )

    def forget_predicted_failures(self, model: Model) -> None:
        """Only true runs are reported as failed."""
        for block in model.problem.graph.blocks:
            if any(function.name in self.surrogate.emulators for function in block.functions):
                for name in (block.name, *(function.name for function in block.functions)):
                    model.evaluator.failures.pop(name, None)

    def failures(self) -> tuple[dict[str, int], list[str]]:
        """The true runs that gave no value since this was last asked, and a note for each function."""
        crashes = self.surrogate.runs.crashes()
        counts = Counter({name: len(rows) for name, rows in crashes.items()}) - self._booked_failures
        self._booked_failures += counts
        notes = [
            f"{name!r} gave no value in {counted(count, 'run')}, such as at "
            f"{listing(self.surrogate.emulators[name].function.input_names, crashes[name][-1])}. "
            "Unless a run right beside it worked, the region about each counts as failed."
            for name, count in counts.items()
        ]
        return dict(counts), notes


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
) -> Iterator[Study]:
    """A first surrogate for targets up to `beta`: over the whole box, or within `moves` of some `designs`."""
    slow = slow_functions(problem, objectives)
    data = kriging.data
    data = load(data) if isinstance(data, str | PathLike) and is_result(Path(data)) else data
    earlier = None if data is None else EarlierRuns(data, problem, slow)
    rng, reach = np.random.default_rng(seed), max(beta, problem.targets(beta).max(initial=0.0))
    if designs is None:
        draw = initial.over_box(problem.space, reach, rng)
    else:
        draw = initial.about(problem.space, designs, reach + 1, moves, rng)
    with session.open_runner(problem) as runner:
        session.monitor("the first runs, for a surrogate")
        multiple = kriging.batch or runner.budget.workers
        surrogate = initial.first_surrogate(
            problem, slow, TrueRuns(problem, runner, earlier), draw, multiple, objectives
        )
        yield Study(surrogate, kriging, rng)


def suggest_surrogate(monitor: Monitor) -> None:
    """Have it said that there are surrogates, as soon as the first runs without one prove slow."""
    monitor.on_run = lambda: _suggest(monitor)


def _suggest(monitor: Monitor) -> None:
    budget = monitor.budget
    if budget.run_seconds > _SLOW_SECONDS:
        declare = "" if budget.slow else "declare it as morbdo.pointwise(function) and "
        monitor.on_run = lambda: None
        monitor.notice(
            f"One run of the model takes {budget.run_seconds:,.1f} s, and a search takes thousands. "
            f"For an answer from a few dozen, {declare}use {argument('surrogate', True)}."
        )


# `verify` and `sensitivity` on a surrogate, which is refined near the limit states of the given designs.


#: Samples of a surrogate cost nothing, so their own scatter is kept below this, to leave room for its doubt.
COV = 0.02
_USUAL_BETA = 3.0  # how far out a constraint without a target is looked at

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Refined:
    """A surrogate that has been refined for some designs."""

    study: Study
    rounds: Rounds
    bounds: Bounds
    ending: Ending

    @property
    def model(self) -> Model:
        return self.study.model

    def measured(self, measure: Callable[[Model], _Result], consequence: str) -> _Result:
        """The result of `measure`, with the evidence. The `consequence` is that of an unconfirmed one."""
        study, confirmed = self.study, self.ending is Ending.CONFIRMED
        result: Any = measure(study.model)
        allowed = ALLOWANCE * study.kriging.tolerance
        # The measure has taken predicted crashes for runs without a value.
        notes: list[str] = [
            note
            for note in map(as_note, result.notes)
            if not (note.kind is Kind.FAILED_POINTS and note.subject in study.surrogate.emulators)
        ]
        notes += study.failures()[1]
        notes += [] if confirmed else [study.shortcoming(self.ending, self.rounds, allowed, consequence)]
        return replace(result, notes=tuple(notes), surrogate=study.evidence(self.rounds, allowed, confirmed))

    def verified(self, measure: Callable[[Model], Verification]) -> Verification:
        """With each interval widened by what the surrogate leaves in doubt."""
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
) -> Iterator[Refined]:
    """Refine for the designs X. If they were given as `designs` with runs of their own, go on from those.

    For `derivatives` by the design, the surrogate must also know the objectives and the designs nearby.
    """
    objectives = derivatives or any(problem.statistics)
    if not len(X):
        raise ProblemError("There is no design to refine a surrogate for. Give at least one.")
    if kriging.data is None and isinstance(designs, Front) and designs.surrogate is not None:
        with suppress(ProblemError):  # the runs of another statement of the problem may not fit this one
            EarlierRuns(designs, problem, slow_functions(problem, objectives))
            kriging = replace(kriging, data=designs)
    beta = beta or _USUAL_BETA
    with open_study(problem, kriging, beta, seed, session, X, objectives, MOVE * derivatives) as study:
        model, rounds = study.model, Rounds(study.surrogate, kriging.batch)
        targets = model.problem.targets(beta)
        if objectives:
            refine_surroundings(
                study.surrogate, rounds, X, targets if derivatives else None, kriging.tolerance, study.rng
            )
        targets = np.where(
            targets > 0, targets, _USUAL_BETA * model.problem.axes[model.constraints].any(axis=1)
        )
        found = refine_probabilities(
            study.surrogate, rounds, X, targets, kriging.tolerance, study.rng, last=True
        )
        yield Refined(study, rounds, *found)
