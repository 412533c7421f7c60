"""What is left of a run that a cap or Ctrl-C cuts short."""

import math

import numpy as np

from morbdo.model.budget import Budget
from morbdo.model.model import Model
from morbdo.optimize import pareto
from morbdo.optimize.search.settings import Gradient, Search
from morbdo.optimize.setting import Outcome, Setting
from morbdo.optimize.shifts import Shifts
from morbdo.optimize.state import State
from morbdo.optimize.targets import Targets
from morbdo.reliability.mpp.points import Points


def cause(model: Model, error: BaseException | None = None) -> str:
    """What `Outcome.stopped` calls a `BudgetError` or Ctrl-C."""
    if isinstance(error, KeyboardInterrupt):
        return "interrupt"
    budget = model.budget
    timed = budget.max_time is not None and (budget.max_calls is None or budget.left < budget.calls_left)
    return "max_time" if timed else "max_calls"


def part_of(budget: Budget, share: float) -> tuple[float, float]:
    """That share of the calls and the seconds that are left; none of what has no cap."""
    calls, seconds = (
        share * left if math.isfinite(left) else 0.0 for left in (budget.calls_left, budget.seconds_left)
    )
    return calls, seconds


def front_size(search: Search) -> int:
    """How many designs a full front has."""
    if isinstance(search, Gradient):
        return search.points
    return getattr(search.algorithm, "pop_size", 0) or search.pop_size


def salvage(setting: Setting, targets: Targets, states: list[State], stopped: str) -> Outcome:
    """The best of the designs that any attempt certified."""
    model = setting.model
    shifts = states[-1].shifts if states else Shifts.none(model.problem)
    X, F, worst = shifts.anchors[:0], np.empty((0, len(model.objectives))), shifts.points[:0]
    for certificate in (certificate for state in reversed(states) for certificate in state.certified):
        designs, objectives, points = certificate.passed()
        X, worst = np.vstack([X, designs]), Points.join(worst, points.but(owner=points.owner + len(X)))
        F = np.vstack([F, objectives])
    rows = pareto.nondominated(F)
    scale = pareto.extent(F[rows], model.magnitude[model.objectives])
    rows = rows[pareto.thin(F[rows] / scale, front_size(setting.search))]
    rows = rows[np.lexsort(F[rows].T[::-1])]
    return Outcome(
        X=X[rows],
        F=F[rows],
        worst=worst.of(rows),
        targets=targets,
        shifts=shifts,
        converged=False,
        repaired=0,
        dropped=0,
        closest=model.space.start(),
        notes=(),
        stopped=stopped,
    )
