"""`assess`: how reliable given designs are, to first order."""

from concurrent.futures import Executor
from os import PathLike
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.api.designs import as_designs, as_system
from morbdo.api.session import Progress, check_problem, failure_notes, open_session
from morbdo.arrays import Floats
from morbdo.evaluation.remarks import remarks_on
from morbdo.notes import warn
from morbdo.problem.problem import ReliabilityProblem
from morbdo.reliability.certify import passes, worst_points
from morbdo.reliability.indices import DEFAULT_BETA
from morbdo.reliability.system import system_of
from morbdo.results.assessment import Assessment


def assess(
    problem: ReliabilityProblem,
    designs: Any,
    beta: float | None = None,
    *,
    pf: float | None = None,
    cache: str | PathLike[str] | None = None,
    workers: int | Executor | None = None,
    progress: Progress = False,
    max_calls: int | None = None,
    max_time: float | None = None,
    system: bool | None = None,
) -> Assessment:
    """Find each constraint's worst value at its target. To first order it meets the target where that is ≤ 0.

    Parameters
    ----------
    designs
        A `Front`, an array with one row a design, or a mapping of name → values.
    beta, pf
        The target; β = 3 if neither is given.
    system
        Also judge the event that any constraint fails, as `solve` does. By default as a `Front` was solved.

    The other parameters are those of `solve`. An assessment is all or nothing, so a cap that it would pass
    raises `BudgetError`.
    """
    check_problem(problem)
    X, target = as_designs(problem, designs), checks.target(beta, pf)
    space, target = problem.space, DEFAULT_BETA if target is None else target
    system, beta_system = as_system(system, designs) and target > 0, None
    notes: list[str] = []
    with (
        open_session(progress, cache, workers, max_calls, max_time) as session,
        session.open_model(problem, probe_centre(problem, X), objectives=False) as model,
    ):
        model.monitor("searching for the most probable points")
        problem = model.problem
        targets = problem.targets(target)
        found = worst_points(model, X, np.tile(targets, (len(X), 1)))
        meets = ~np.isin(np.arange(len(X)), found.owner[~passes(model, X, found)])
        if system:
            beta_system, together, notes = system_of(problem, target).assess(model, X, found)
            meets &= together
    top, shape = found.worst(), (len(X), len(targets))
    assessment = Assessment(
        X=X,
        variables=space.design_names,
        constraints=tuple(problem.constraints),
        random_variables=space.random_names,
        targets=targets,
        G=top.g.reshape(shape),
        converged=top.converged.reshape(shape),
        meets=meets,
        system=system,
        beta_system=beta_system,
        u=top.u.reshape(*shape, len(space.random_names)),
        worst_points=top.locations(model, X)[:, space.random_columns].reshape(
            *shape, len(space.random_names)
        ),
        calls=model.calls,
        units=dict(model.problem.units),
        labels=dict(space.labels),
        notes=(*notes, *failure_notes(model, model.evaluator.failures), *remarks_on(model, target)),
    )
    warn(*assessment.notes)
    return assessment


def probe_centre(problem: ReliabilityProblem, X: Floats) -> Floats | None:
    """Where to try the functions first: by the designs, since they may work nowhere else."""
    return np.clip(X[0], problem.space.lower, problem.space.upper) if len(X) else None
