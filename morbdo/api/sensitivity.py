"""`sensitivity`: what drives the risk of given designs, and what reliability costs there."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
from scipy.special import ndtri

from morbdo import checks
from morbdo.api.designs import probe_centre, read_designs
from morbdo.api.session import check_problem, check_system, failure_notes, open_session
from morbdo.arrays import Bools, Floats
from morbdo.display.progress import Progress
from morbdo.errors import ProblemError
from morbdo.evaluation.model import Model
from morbdo.evaluation.remarks import remarks_on
from morbdo.notes import warn
from morbdo.optimize.sensitivity import BINDING, Drivers, Pricing, drivers
from morbdo.probability.standard_normal import normal_density
from morbdo.problem.problem import ReliabilityProblem
from morbdo.problem.space import Space
from morbdo.reliability.indices import DEFAULT_BETA
from morbdo.reliability.system import SYSTEM, SeriesSystem, System, system_of
from morbdo.results.elements import places_by_name
from morbdo.results.fronts import Front, some_targets
from morbdo.results.sensitivity import Sensitivity
from morbdo.robust.risk import system_events
from morbdo.surrogate.settings import Kriging, as_kriging
from morbdo.surrogate.study import open_refined
from morbdo.text import counted

# In β. If a constraint binds with |first-order index − working β| above this, calibration moved its limit.
_MOVED = 0.2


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
    characteristic: Mapping[str, float] | None = None,
) -> Sensitivity:
    """Find which variables drive each constraint, and what a higher target or less scatter is worth.

    FORM gives each constraint's index, design point and importance factors. The prices are derivatives of
    the optimum by the target and by each standard deviation, so they exist only for designs that are optimal
    at this target. A note says which designs have none, and why.

    Parameters
    ----------
    problem
        The problem whose constraints are evaluated.
    designs
        A `Front`; an array with one row a design; a mapping of name → values or a data frame; or the path of
        a CSV file or workbook with a column for each design variable.
    beta, pf
        The target that the designs were found for, as an index or as a failure probability. By default it
        is that of a `Front` or of a table's column ``beta`` if above zero, and otherwise β = 3. Of a table
        with several, only the designs with the highest are then taken.
    objective
        The name of the objective to price; by default the first. The others are held as they are.
    system
        Price the target of the whole system. By default True only for designs that were solved so.
    surrogate
        True or a `Kriging`, as in `verify`.
    characteristic
        A random variable's name → the probability below its characteristic value, such as 0.05 for a strength
        and 0.98 for a yearly load. Partial factors are taken against these, and else against the means.
    progress, cache, workers, max_calls, max_time
        As in `solve`.

    Returns
    -------
    Sensitivity
        The importance of each variable, the design points and partial factors, and the prices.

    Raises
    ------
    BudgetError
        If a cap is reached before there is a result.
    """
    check_problem(problem)
    asked, names = checks.target(beta, pf), list(problem.objectives)
    given, taken, left_out = read_designs(problem, designs, targets=asked is None), None, list[str]()
    if asked is None and len(groups := given.by_target(DEFAULT_BETA)) > 1:
        taken = np.flatnonzero(np.nan_to_num(given.betas, nan=DEFAULT_BETA) == max(groups))
        given = groups[max(groups)]
        left_out.append(
            f"The designs have the targets β = {some_targets(groups)}, and only those with the highest are "
            "taken. For another, give its rows alone."
        )
    X, target, front = given.X, given.targets(asked)[1], given.front
    if objective is not None and objective not in names:
        raise ProblemError(f"There is no objective {objective!r}. {checks.suggestion(objective, names)}")
    options = _SensitivityOptions(
        target,
        0 if objective is None else names.index(objective),
        given.any_system(system) and target > 0,
        front if front is not None and front.beta == target and front.settings.get("calibrate") else None,
    )
    kriging, values = as_kriging(surrogate), _characteristic_values(problem.space, X, characteristic)
    with open_session(progress, cache, workers, max_calls, max_time) as session:
        if kriging is None:
            with session.open_model(problem, probe_centre(problem, X)) as model:
                found = _sensitivity_model(model, X, options)
        else:
            with open_refined(problem, X, front, kriging, target, 0, session, derivatives=True) as refined:
                caveat = "The sensitivities may be off by as much."
                found = refined.measured(lambda model: _sensitivity_model(model, X, options), caveat)
    taken = taken if front is None else front.taken
    found = replace(found, taken=taken, characteristic=values, notes=(*left_out, *found.notes))
    warn(*found.notes)
    return found


def _characteristic_values(space: Space, X: Floats, fractiles: Any) -> Floats | None:
    """designs × random variables: the quantiles that are asked for, and otherwise the means."""
    if fractiles is None:
        return None
    if not isinstance(fractiles, Mapping):
        raise ProblemError(f"characteristic must be a dict such as {{'fy': 0.05}}, not {fractiles!r:.60}.")
    values, arrays = space.means(X)[:, space.random_columns], places_by_name(space.random_names)
    places = {**arrays, **{name: axis for axis, name in enumerate(space.random_names)}}
    for name in sorted(fractiles, key=lambda name: name not in arrays):  # an element overrides its array
        if name not in places:
            raise ProblemError(
                f"characteristic names {name!r}, which is no random variable. "
                + checks.suggestion(name, arrays)
            )
        fractile = checks.number(fractiles[name], f"The characteristic fractile of {name!r}")
        if not 0 < fractile < 1:
            raise ProblemError(
                f"characteristic gives {name!r} {fractile:g}, but takes the probability below the "
                "characteristic value, such as 0.05 for a strength or 0.98 for a yearly load."
            )
        axes = np.ravel(np.arange(len(space.random_names))[places[name]])
        values[:, axes] = space.transform.quantiles(X, axes, fractile)
    return values


@dataclass(frozen=True)
class _SensitivityOptions:
    """The checked options of `sensitivity`."""

    beta: float
    objective: int
    system: bool
    calibrated: Front | None  #: the designs, if calibration has decided where their constraints bind


def _sensitivity_model(model: Model, X: Floats, options: _SensitivityOptions) -> Sensitivity:
    """Run FORM at the designs, decide which constraints bind, and price the target."""
    problem, space, targets = model.problem, model.space, model.problem.targets(options.beta)
    check_system(problem, options.system)
    model.monitor("searching for the most probable points")
    found = drivers(model, X, targets)
    system = (
        system_of(problem, options.beta) if options.system else SeriesSystem(np.zeros(len(targets), bool))
    )
    members, beta_system = system.members, system.indices(found.planes, len(X))
    pricing = Pricing(
        model, X, options.objective, *_binding_indices(found, targets, system, beta_system, options)
    )
    model.monitor("pricing the target")
    price_of_beta, price_of_scatter, kinks = pricing.prices(found.planes)
    moved = _moved_limits(found, options.calibrated)
    price_of_beta[moved.any(axis=1)] = price_of_scatter[moved.any(axis=1)] = np.nan

    # Margins in β. A member of the system has none of its own, nor has a constraint without a target.
    margins = np.where((targets > 0) & ~members, found.beta_form - pricing.held_to, np.inf)
    system_margin = beta_system - pricing.system_to
    contributes = members & (found.beta_form < beta_system[:, None] + SYSTEM.reach)
    binding = (margins < BINDING) | (contributes & (system_margin < BINDING)[:, None])
    misses = np.column_stack([margins, system_margin]).min(axis=1) < -BINDING
    sign = -1.0 if problem.maximized[options.objective] else 1.0
    value = model.as_stated(X, model.F(X))[:, options.objective]
    if (risk := problem.risks[options.objective]) and risk.is_probability:  # it was priced as an index
        density = normal_density(ndtri(value))
        price_of_beta, price_of_scatter = density * price_of_beta, density[:, None] * price_of_scatter
    movable = space.transform.movable
    return Sensitivity(
        X=X,
        variables=space.design_names,
        constraints=tuple(problem.constraints),
        random_variables=space.random_names,
        units=dict(problem.units),
        labels=dict(space.labels),
        element_labels=model.element_labels,
        targets=targets,
        beta_form=found.beta_form,
        binding=binding,
        means=space.means(X)[:, space.random_columns],
        stds=space.transform.deviations(X),
        importance=found.importance,
        design_point=found.design_point,
        dbeta_dmean=np.where(movable, found.dbeta_dmean, np.nan),
        dbeta_dstd=np.where(movable, found.dbeta_dstd, np.nan),
        objective=list(problem.objectives)[options.objective],
        value=value,
        maximized=sign < 0,
        price_of_beta=sign * price_of_beta + 0.0,
        price_of_scatter=np.where(movable, sign * price_of_scatter + 0.0, np.nan),
        system=options.system,
        likeliest={
            problem.responses[j].name: tuple(map(event.likeliest, X))
            for j, event in system_events(model).items()
        },
        calls=model.calls,
        notes=(
            *_notes(model, misses, np.isnan(price_of_beta), kinks, moved),
            *failure_notes(model, model.evaluator.failures),
            *remarks_on(model, options.beta),
        ),
    )


def _binding_indices(
    found: Drivers, targets: Floats, system: System, beta_system: Floats, options: _SensitivityOptions
) -> tuple[Floats, System, Floats]:
    """The first-order indices at which the constraints and the system bind, as `Pricing` takes them.

    They are the targets, unless the front was calibrated. Then a constraint that binds on the front does so
    at the index that it has, and the others are given an index far enough below theirs not to bind.
    """
    held_to, system_to = np.tile(targets, (len(beta_system), 1)), np.full(len(beta_system), options.beta)
    if (front := options.calibrated) is not None and front.binding.shape == held_to.shape:
        binding = front.binding & (targets > 0)
        held_to = np.where(binding, found.beta_form, np.minimum(held_to, found.beta_form - 2 * BINDING))
        held_to = np.where(targets > 0, np.maximum(held_to, BINDING), 0.0)
        system_to = np.where(binding[:, system.members].any(axis=1), beta_system, -np.inf)
    return held_to, system, system_to


def _moved_limits(found: Drivers, front: Front | None) -> Bools:
    """designs × constraints: those that bind at a limit which calibration has moved."""
    if front is None or front.binding.shape != found.beta_form.shape:
        return np.zeros(found.beta_form.shape, dtype=bool)
    indices = np.where(front.binding & np.isfinite(found.beta_form), found.beta_form, np.nan)
    return np.abs(indices - front.working) > _MOVED


def _notes(model: Model, misses: Bools, unpriced: Bools, kinks: Bools, moved: Bools) -> list[str]:
    """Warnings about the designs that miss their target or have no price, with the reason for that.

    `misses` and `unpriced` have shape (designs,), and `kinks` and `moved` (designs, constraints).
    """

    def some(designs: Bools) -> str:
        return "The design" if len(designs) == 1 else counted(int(designs.sum()), "design")

    notes = []
    if misses.any():
        verb = "misses its" if misses.sum() == 1 else "miss their"
        notes.append(f"{some(misses)} {verb} target. Give beta= the one that it was found for.")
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
