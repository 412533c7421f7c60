"""`verify` and `sensitivity` on a surrogate, which is refined near the limit states of the given designs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from morbdo.api.results import Front, Verification
from morbdo.api.surrogate import Study, open_study
from morbdo.arrays import Floats, ratio
from morbdo.errors import ProblemError
from morbdo.model.budget import Budget
from morbdo.model.model import Model
from morbdo.model.monitor import Monitor
from morbdo.model.problem import ReliabilityProblem
from morbdo.surrogate.earlier import EarlierRuns
from morbdo.surrogate.probabilities import ALLOWANCE, Bounds, refine_probabilities
from morbdo.surrogate.rounds import Ending, Rounds
from morbdo.surrogate.settings import Kriging, slow_functions
from morbdo.surrogate.surroundings import MOVE, refine_surroundings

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
        notes = [
            note for note in result.notes if not note.startswith(tuple(map(repr, study.surrogate.emulators)))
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
    cache: Any,
    workers: Any,
    budget: Budget,
    monitor: Monitor,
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
    with open_study(
        problem, kriging, beta, seed, cache, workers, budget, monitor, X, objectives, MOVE * derivatives
    ) as study:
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
