"""The check that a result must pass to be called converged: that its designs are local optima."""

from dataclasses import dataclass, replace

import numpy as np

from morbdo.arrays import Floats, farthest_points
from morbdo.evaluation.model import Model
from morbdo.search import pareto
from morbdo.search.local.scaling import magnitudes_near
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import Task
from morbdo.search.problem import DeterministicProblem
from morbdo.search.tracing import scalarise
from morbdo.text import argument


@dataclass(frozen=True)
class _OptimalityRules:
    """Gains are shares of an objective's scale: its range along a front, or its size at a single design."""

    #: The designs of a front that are checked besides its ends.
    inner_designs: int = 2
    #: A design fails if optimising it further gains more than this in every objective that was aimed at.
    gain: float = 2e-3
    #: The same for one objective after evolution alone, which only comes near an optimum.
    evolved_optimum_gain: float = 5e-3
    #: The same for a front after evolution alone.
    evolved_front_gain: float = 0.05
    #: Size ≥ this × magnitude, since an objective may be zero at its optimum.
    least_size: float = 0.01
    #: A gain ≤ this × the objective's noise never counts.
    noises: float = 100


_RULES = _OptimalityRules()


def reason_not_converged(problem: DeterministicProblem, X: Floats, F: Floats, exact: bool) -> str:
    """A message that says why the designs X, with objectives F, may not be optimal; empty if they pass.

    The best design in each objective is checked, and a few between them. One that does not meet the KKT
    conditions is optimised further, and fails if that gains more than is allowed. If the search was `exact`,
    it also fails if that optimisation does not converge. Discrete variables are left to the searches.
    """
    model = problem.model
    if not len(X) or not model.space.continuous.any():
        return ""
    magnitude = magnitudes_near(model, X[0], F, _RULES.least_size)
    scale = pareto.extent(F, np.clip(np.abs(F[0]), _RULES.least_size * magnitude, magnitude))
    noise = _RULES.noises * model.precision[model.objectives] * magnitude
    allowed = np.maximum(_allowed_gain(exact, F.shape[1]) * scale, noise)
    rows, tasks = _checks(model, X, F, scale)
    for place, (row, solution) in enumerate(zip(rows, minimise(problem, tasks), strict=True)):
        aimed_at = [place] if place < F.shape[1] else list(range(F.shape[1]))
        design = model.space.describe(X[row])
        if solution.feasible and (F[row] - solution.F > allowed)[aimed_at].all():
            gain = _describe_gain(model, aimed_at[0], F[row], solution.F)
            alternative = "" if exact else ", or with more generations"
            return (
                f"The search stopped short of an optimum: from {design}, {gain}. "
                f"Solve again with this result as {argument('start')}{alternative}."
            )
        if exact and not solution.converged:
            return (
                f"The optimality conditions could not be confirmed at {design}, where the model seems noisy "
                "or not smooth. State its precision=, or try Evolution()."
            )
    return ""


def _allowed_gain(exact: bool, objectives: int) -> float:
    if exact:
        return _RULES.gain
    return _RULES.evolved_optimum_gain if objectives == 1 else _RULES.evolved_front_gain


def _checks(model: Model, X: Floats, F: Floats, scale: Floats) -> tuple[list[int], list[Task]]:
    """The rows to check, and the task that each should already solve. Row i is the best in objective i."""
    ends = F.argmin(axis=0)
    inner = np.setdiff1d(farthest_points(F / scale, len(ends) + _RULES.inner_designs, ends), ends)
    reach = scalarise.REACH_AFTER_SHIFT
    tasks = [replace(scalarise.end(model, i, X[row], F, reach), scale=scale) for i, row in enumerate(ends)]
    tasks += [scalarise.diagonal(model, X[row], F[row], scale, reach) for row in inner]
    return [*ends, *inner], [replace(task, check_first=True) for task in tasks]


def _describe_gain(model: Model, objective: int, before: Floats, after: Floats) -> str:
    """The change in one objective, with the sign that the user gave it."""
    sign = -1 if model.problem.maximized[objective] else 1
    name = model.problem.responses[model.objectives[objective]].name
    return f"{name!r} can go from {sign * before[objective]:.5g} to about {sign * after[objective]:.5g}"
