"""`assess`: how reliable given designs are, to first order."""

from concurrent.futures import Executor
from os import PathLike
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.api.designs import ROUNDED, Designs, probe_centre, read_leniently
from morbdo.api.session import check_problem, check_system, failure_notes, open_session
from morbdo.display.progress import Progress
from morbdo.evaluation.remarks import remarks_on
from morbdo.notes import warn
from morbdo.optimize.events import at_equivalent_planes, without_systems
from morbdo.problem.problem import ReliabilityProblem
from morbdo.reliability.certify import passes, worst_points
from morbdo.reliability.indices import DEFAULT_BETA
from morbdo.reliability.system import system_of
from morbdo.results.assessment import Assessment
from morbdo.results.fronts import some_targets
from morbdo.robust.risk import holding_systems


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
    """Check whether given designs meet a target reliability index, to first order.

    For each design and constraint, inverse FORM finds the highest g within the distance β of the origin of
    standard normal space. The constraint meets the target if that value is at or below zero. Use `verify`
    to measure the failure probabilities by sampling.

    Parameters
    ----------
    problem
        The problem whose constraints are evaluated.
    designs
        A `Front`; an array with one row a design; a mapping of name → values or a data frame; or the path of
        a CSV file or workbook with a column for each design variable.
    beta, pf
        The target, as an index or as a failure probability; β = 3 if neither is given, also for designs
        that were found for another target, of which a warning then tells.
    system
        Also judge the event that any constraint fails, as `solve` does. By default True only for designs
        that were solved so.
    cache, workers, progress, max_calls, max_time
        As in `solve`.

    Returns
    -------
    Assessment
        The worst values and where they occur, and in ``meets`` the verdict on each design.

    Raises
    ------
    BudgetError
        If a cap is reached. There is no partial assessment.
    """
    check_problem(problem)
    given, space, target = read_leniently(problem, designs), problem.space, checks.target(beta, pf)
    notes = _other_targets(given) if target is None else []
    target = DEFAULT_BETA if target is None else target
    X, systems = given.X, given.as_systems(system) & (target > 0)
    beta_system, system = None, given.any_system(system) and target > 0
    check_system(problem, system)
    with (
        open_session(progress, cache, workers, max_calls, max_time) as session,
        session.open_model(problem, probe_centre(problem, X), objectives=False) as model,
    ):
        model.monitor("searching for the most probable points")
        problem = model.problem  # in which each element of an array is a constraint of its own
        targets = problem.targets(target)
        holding = holding_systems(model, targets)
        for risk in holding.risks.values() if len(X) else ():
            risk.update(X, explore_all=True)
        found = worst_points(holding, X, np.tile(without_systems(holding, targets), (len(X), 1)))
        meets = ~np.isin(np.arange(len(X)), found.owner[~passes(holding, X, found)])
        found = at_equivalent_planes(model, X, found, targets)
        if system:
            beta_system, system_meets, of_system = system_of(problem, target).assess(model, X, found)
            meets &= system_meets | ~systems
            notes += of_system
    worst, shape, n_random = found.worst(), (len(X), len(targets)), len(space.random_names)
    assessment = Assessment(
        X=X,
        variables=space.design_names,
        constraints=tuple(problem.constraints),
        random_variables=space.random_names,
        targets=targets,
        G=worst.g.reshape(shape),
        converged=worst.converged.reshape(shape),
        meets=meets,
        system=system,
        beta_system=beta_system,
        u=worst.u.reshape(*shape, n_random),
        worst_points=worst.locations(model, X)[:, space.random_columns].reshape(*shape, n_random),
        calls=model.calls,
        units=dict(problem.units),
        labels=dict(space.labels),
        element_labels=model.element_labels,
        notes=(*notes, *failure_notes(model, model.evaluator.failures), *remarks_on(model, target)),
    )
    warn(*assessment.notes)
    return assessment


def _other_targets(designs: Designs) -> list[str]:
    """The warning, if one is due, that the default target is not the one that the designs carry."""
    own = np.unique(designs.betas[designs.betas > 0])
    if not (np.abs(own - DEFAULT_BETA) > ROUNDED).any():
        return []
    remedy = f"beta={own[0]:g} to judge them at their own" if len(own) == 1 else "beta= the one that you mean"
    return [
        f"These designs were found for β = {some_targets(own)}, but assess judges at β = {DEFAULT_BETA:g} "
        f"unless it is given a target. Give {remedy}."
    ]
