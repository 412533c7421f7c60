"""The last check of a search: that its designs meet the conditions for an optimum."""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.points import spread
from morbdo.search import pareto
from morbdo.search.local.scaling import magnitudes_near
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import Task
from morbdo.search.problem import DeterministicProblem
from morbdo.search.tracing import scalarise

_INNER = 2  # designs of a front that are checked beside its ends
#: The gain that may be left, as a share of a single objective or of a front's ranges.
_GAIN = 2e-3
_EVOLVED_OPTIMUM, _EVOLVED_FRONT = 5e-3, 0.05  # the same for evolution alone, which only comes near
_NEAR_ZERO = 0.01  # of its magnitude: the least size of a single objective
_NOISES = 100  # a gain below so many times an objective's noise may be none


def reason_not_converged(shifted: DeterministicProblem, X: Floats, F: Floats, exact: bool) -> str:
    """Why the designs may not be optimal; empty if each end and a few between meet the KKT conditions.

    One that does not meet them is optimised further, and passes if that gains next to nothing. A search
    that is not `exact` may leave more. Discrete variables are the searches' own to check.
    """
    model = shifted.model
    if not len(X) or not model.space.continuous.any():
        return ""
    magnitude = magnitudes_near(model, X[0], F, _NEAR_ZERO)
    scale = pareto.extent(F, np.clip(np.abs(F[0]), _NEAR_ZERO * magnitude, magnitude))
    noise = _NOISES * model.precision[model.objectives] * magnitude
    share = _GAIN if exact else _EVOLVED_OPTIMUM if F.shape[1] == 1 else _EVOLVED_FRONT
    allowed = np.maximum(share * scale, noise)
    rows, tasks = _checks(model, X, F, scale)
    for place, (row, solution) in enumerate(zip(rows, minimise(shifted, tasks), strict=True)):
        aimed = [place] if place < F.shape[1] else list(range(F.shape[1]))
        design = model.space.describe(X[row])
        if solution.feasible and (F[row] - solution.F > allowed)[aimed].all():
            gain = _gain(model, aimed[0], F[row], solution.F)
            remedy = "Solve again with this result as start=" + (
                "." if exact else ", or with more generations."
            )
            return f"The search stopped short of an optimum: from {design}, {gain}. {remedy}"
        if exact and not solution.converged:
            return (
                f"The optimality conditions could not be confirmed at {design}, where the model seems noisy "
                "or not smooth. State its precision=, or try Evolution()."
            )
    return ""


def _gain(model: Model, objective: int, before: Floats, after: Floats) -> str:
    sign = -1 if model.problem.maximized[objective] else 1
    name = model.problem.responses[model.objectives[objective]].name
    return f"{name!r} can go from {sign * before[objective]:.5g} to about {sign * after[objective]:.5g}"


def _checks(model: Model, X: Floats, F: Floats, scale: Floats) -> tuple[list[int], list[Task]]:
    """Designs, each with the task that it should solve: first the best in each objective."""
    ends = F.argmin(axis=0)
    inner = np.setdiff1d(spread(F / scale, len(ends) + _INNER, ends), ends)
    reach = scalarise.AFTER_SHIFT
    tasks = [replace(scalarise.end(model, i, X[row], F, reach), scale=scale) for i, row in enumerate(ends)]
    tasks += [scalarise.diagonal(model, X[row], F[row], scale, reach) for row in inner]
    return [*ends, *inner], [replace(task, checking=True) for task in tasks]
