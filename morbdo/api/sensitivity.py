"""`sensitivity`: what drives the risk of given designs, and what reliability costs there."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.api.assess import probe_centre
from morbdo.api.designs import as_designs, as_system
from morbdo.api.session import Progress, check_problem, failure_notes, open_session
from morbdo.api.surrogate import open_refined
from morbdo.arrays import Bools, Floats
from morbdo.errors import ProblemError
from morbdo.evaluation.model import Model
from morbdo.evaluation.remarks import remarks_on
from morbdo.notes import warn
from morbdo.optimize.sensitivity import BINDING, Drivers, Pricing, drivers
from morbdo.problem.problem import ReliabilityProblem
from morbdo.reliability.indices import DEFAULT_BETA
from morbdo.reliability.system import SYSTEM, SeriesSystem, System, system_of
from morbdo.results.fronts import Front
from morbdo.results.sensitivity import Sensitivity
from morbdo.surrogate.settings import Kriging, as_kriging
from morbdo.text import counted

_MOVED = 0.2  # in β: an index this far from the working β at which it binds shows a limit that was moved


def sensitivity(
    problem: ReliabilityProblem,
    designs: Any,
    beta: float | None = None,
    *,
    pf: float | None = None,
    objective: str | None = None,
    system: bool | None = None,
    progress: Progress = False,
    cache: str | PathLike[str] | None = None,
    workers: int | Executor | None = None,
    max_calls: int | None = None,
    max_time: float | None = None,
    surrogate: bool | Kriging | None = None,
) -> Sensitivity:
    """Find which variables drive each constraint, and what a higher target or less scatter is worth.

    Parameters
    ----------
    designs
        A `Front`, an array with one row a design, or a mapping of name → values.
    beta, pf
        The target that the designs were found for; by default a reliable `Front`'s own, and otherwise β = 3.
    objective
        The one to price; by default the first. The others are held as they are.
    system
        Price the target of the whole system. By default as a `Front` was solved.
    surrogate
        True or a `Kriging`, as in `verify`.

    The other parameters are those of `solve`. A cap that the work would pass raises `BudgetError`.
    """
    check_problem(problem)
    X, target, names = as_designs(problem, designs), checks.target(beta, pf), list(problem.objectives)
    front = designs if isinstance(designs, Front) else None
    if target is None:
        target = front.beta if front is not None and front.beta else DEFAULT_BETA
    if objective is not None and objective not in names:
        raise ProblemError(f"There is no objective {objective!r}. {checks.suggestion(objective, names)}")
    options = Options(
        target,
        0 if objective is None else names.index(objective),
        as_system(system, front) and target > 0,
        front if front is not None and front.beta == target and front.settings.get("calibrate") else None,
    )
    kriging = as_kriging(surrogate)
    with open_session(progress, cache, workers, max_calls, max_time) as session:
        if kriging is None:
            with session.open_model(problem, probe_centre(problem, X)) as model:
                found = sensitivity_model(model, X, options)
        else:
            with open_refined(problem, X, designs, kriging, target, 0, session, derivatives=True) as refined:
                caveat = "The sensitivities may be off by as much."
                found = refined.measured(lambda model: sensitivity_model(model, X, options), caveat)
    warn(*found.notes)
    return replace(found, taken=None if front is None else front.taken)


@dataclass(frozen=True)
class Options:
    """The checked options of `sensitivity`."""

    beta: float
    objective: int
    system: bool
    calibrated: Front | None  #: the designs, if calibration has decided where their constraints bind


def sensitivity_model(model: Model, X: Floats, options: Options) -> Sensitivity:
    """`sensitivity` on a model that is open."""
    problem, space, targets = model.problem, model.space, model.problem.targets(options.beta)
    model.monitor("searching for the most probable points")
    found = drivers(model, X, targets)
    system = (
        system_of(problem, options.beta) if options.system else SeriesSystem(np.zeros(len(targets), bool))
    )
    members, together = system.members, system.indices(found.planes, len(X))
    pricing = Pricing(model, X, options.objective, *_limits(found, targets, system, together, options))
    model.monitor("pricing the target")
    by_beta, by_scatter, kinks = pricing.prices(found.planes)
    moved = _moved_limits(found, options.calibrated)
    by_beta[moved.any(axis=1)] = by_scatter[moved.any(axis=1)] = np.nan

    alone = np.where(members, np.inf, found.beta_form - pricing.held_to)
    room = np.column_stack([np.where(targets > 0, alone, np.inf), together - pricing.system_to])
    contributing = members & (room[:, -1:] < BINDING) & (found.beta_form < together[:, None] + SYSTEM.reach)
    sign = -1.0 if problem.maximized[options.objective] else 1.0
    return Sensitivity(
        X=X,
        variables=space.design_names,
        constraints=tuple(problem.constraints),
        random_variables=space.random_names,
        units=dict(problem.units),
        labels=dict(space.labels),
        targets=targets,
        beta_form=found.beta_form,
        binding=(room[:, :-1] < BINDING) | contributing,
        means=space.means(X)[:, space.random_columns],
        stds=space.transform.deviations(X),
        importance=found.importance,
        design_point=found.design_point,
        dbeta_dmean=found.dbeta_dmean,
        dbeta_dstd=found.dbeta_dstd,
        objective=list(problem.objectives)[options.objective],
        value=sign * model.F(X)[:, options.objective] + 0.0,
        maximized=sign < 0,
        price_of_beta=sign * by_beta + 0.0,
        price_of_scatter=sign * by_scatter + 0.0,
        system=options.system,
        calls=model.calls,
        notes=(
            *_notes(model, room.min(axis=1) < -BINDING, np.isnan(by_beta), kinks, moved),
            *failure_notes(model, model.evaluator.failures),
            *remarks_on(model, options.beta),
        ),
    )


def _limits(
    found: Drivers, targets: Floats, system: System, together: Floats, options: Options
) -> tuple[Floats, System, Floats]:
    """The first-order indices at which the constraints and the system bind, as `Pricing` takes them."""
    held_to, system_to = np.tile(targets, (len(together), 1)), np.full(len(together), options.beta)
    if (front := options.calibrated) is not None and front.binding.shape == held_to.shape:
        binding = front.binding & (targets > 0)
        held_to = np.where(binding, found.beta_form, np.minimum(held_to, found.beta_form - 2 * BINDING))
        held_to = np.where(targets > 0, np.maximum(held_to, BINDING), 0.0)
        system_to = np.where(binding[:, system.members].any(axis=1), together, -np.inf)
    return held_to, system, system_to


def _moved_limits(found: Drivers, front: Front | None) -> Bools:
    """designs × constraints: those that bind at a limit which calibration has moved."""
    if front is None or front.binding.shape != found.beta_form.shape:
        return np.zeros(found.beta_form.shape, dtype=bool)
    indices = np.where(front.binding & np.isfinite(found.beta_form), found.beta_form, np.nan)
    return np.abs(indices - front.working) > _MOVED


def _notes(model: Model, missing: Bools, unpriced: Bools, kinks: Bools, moved: Bools) -> list[str]:
    def some(designs: Bools) -> str:
        return "The design" if len(designs) == 1 else counted(int(designs.sum()), "design")

    notes = []
    if missing.any():
        verb = "misses its" if missing.sum() == 1 else "miss their"
        notes.append(f"{some(missing)} {verb} target. Give beta= the one that it was found for.")
    for marked, reason in (
        (kinks, "the worst point of {} lies on a kink or a step"),
        (moved, "first order is so far off that calibration moved the limit of {}"),
    ):
        designs = np.count_nonzero(marked, axis=1) > 0
        if designs.any():
            name = model.problem.responses[marked.any(axis=0).argmax()].name
            verb = "has" if designs.sum() == 1 else "have"
            notes.append(
                f"{some(designs)} {verb} no price, since {reason.format(repr(name))}. "
                "Use sweep to see what the target costs."
            )
            unpriced = unpriced & ~designs
    if unpriced.any() and not model.space.continuous.any():
        notes.append(
            "Discrete variables have no derivative, so there is no price. Use sweep to see the steps."
        )
    elif unpriced.any():
        verb = "is" if unpriced.sum() == 1 else "are"
        notes.append(
            f"{some(unpriced)} {verb} not optimal for this target, so there is no price: the objective can "
            "be improved at no cost in reliability. The other figures hold."
        )
    return notes
