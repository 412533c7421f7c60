"""From the outcome of an optimisation to a `Front`, with its warnings, or with the reason why it is empty."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from morbdo.api.design_points import design_points
from morbdo.api.session import failure_notes
from morbdo.arrays import Floats, Ints
from morbdo.elements import relabelled
from morbdo.errors import BudgetError
from morbdo.evaluation.model import Model
from morbdo.evaluation.remarks import remarks_on
from morbdo.optimize.outcome import REMEDY, Outcome
from morbdo.optimize.review import review
from morbdo.optimize.state import Setting
from morbdo.problem.description import describe, long_arrays
from morbdo.problem.function import JACOBIAN
from morbdo.reliability.certify import ASCENT, SHORTFALL
from morbdo.reliability.mpp.forward import first_order
from morbdo.reliability.mpp.groups import GroupSearch
from morbdo.reliability.mpp.points import Points
from morbdo.results.catalogues import CatalogueRecord
from morbdo.results.choice import signs
from morbdo.results.fronts import Front
from morbdo.robust.risk import followed_events, system_events
from morbdo.text import argument, counted

_NAMED = 3  # the most constraints that one message names
_ROUND_OFF = 1e-6  # a violation is not named if this relative change of the design would mend it
_BESIDE = 0.02  # of each variable's range: how far from the closest design to look for points without a value


def build_front(
    setting: Setting,
    outcome: Outcome,
    beta: float,
    settings: Mapping[str, Any],
    failures: Counter[str],
    rounds: int,
) -> Front:
    """The `Front` for the target `beta`, with its designs in rising order of the first objective.

    `settings` are the options to record. `failures` and `rounds` are the evaluator's counts from before this
    front was begun, which a sweep's earlier fronts have reported.
    """
    model, problem = setting.model, setting.model.problem
    with setting.ledger.phase("certification", following=True):
        reviewed = review(model, outcome)
        stop = _stop_note(model, outcome) if outcome.stopped else ""
        message = "" if len(outcome.X) else stop or reviewed.message or _why_empty(model, outcome, beta)
    history = setting.ledger.history()
    calls: Counter[str] = Counter()
    for cycle in history:
        calls.update(cycle.calls)
    failures = model.evaluator.failures - failures

    worst = outcome.worst.worst()
    shape = len(outcome.X), len(problem.constraints)
    notes = [*outcome.notes, *reviewed.notes, *failure_notes(model, failures), *remarks_on(model, beta)]
    if stop and len(outcome.X):
        notes.append(stop)
    if outcome.dropped:
        notes.append(
            f"{counted(outcome.dropped, 'design')} could not be shown to meet the target, and had "
            "to be left out."
        )

    sign = signs(problem.maximized)
    rows = np.argsort(outcome.F[:, 0] * sign[0], kind="stable")
    X, events = outcome.X[rows], followed_events(model, outcome.targets.stated)
    at_limits = reviewed.at_limits.of(rows)
    members = [j for gate in problem.graph.systems.values() for j in gate.all_leaves]
    constraint_values = {problem.responses[j].value for j in (*model.constraints, *members)}
    return Front(
        beta=beta,
        X=X,
        F=model.as_stated(outcome.X, outcome.F)[rows],
        G=worst.g.reshape(shape)[rows],
        variables=problem.space.design_names,
        objectives=tuple(problem.objectives),
        constraints=tuple(problem.constraints),
        maximized=problem.maximized,
        units=dict(problem.units),
        arrays=long_arrays(problem),
        labels=dict(problem.space.labels),
        element_labels=model.element_labels,
        catalogues={name: CatalogueRecord.of(each) for name, each in problem.inputs.catalogues.items()},
        own_targets=problem.own_targets,
        design_points=design_points(model, X, at_limits, at_limits.points.u),
        description=describe(problem),
        targets=outcome.targets.stated,
        working=worst.beta.reshape(shape)[rows],
        binding=reviewed.binding[rows],
        random_variables=problem.space.random_names,
        binding_importance=reviewed.binding_importance(rows),
        pf_estimate=reviewed.pf_estimate[rows],
        beta_system=reviewed.beta_system[rows],
        probabilities=tuple(
            name
            for name, risk in zip(problem.objectives, problem.risks, strict=True)
            if risk and risk.is_probability
        ),
        events=tuple(events),
        event_betas=np.column_stack([e.at_anchors(X) for e in events.values()]) if events else None,
        likeliest={name: tuple(map(event.likeliest, X)) for name, event in events.items()},
        converged=outcome.converged,
        calls=dict(calls),
        constraint_functions=tuple(
            name
            for f in problem.graph.functions
            if constraint_values.intersection(f.outputs)
            for name in (f.name, f.name + JACOBIAN)
            if name in model.calls
        ),
        rounds=model.evaluator.rounds - rounds,
        shifts=outcome.shifts,
        history=history,
        repaired=outcome.repaired,
        dropped=outcome.dropped,
        failures=dict(failures),
        notes=tuple(notes),
        message=relabelled(message, model.element_labels),
        stopped=outcome.stopped,
        settings=dict(settings),
    )


def _stop_note(model: Model, outcome: Outcome) -> str:
    """What cut the run short, what that means for its designs, and how to go on."""
    budget, count = model.budget, len(outcome.X)
    seconds = f"{budget.max_time or 0:g}"
    what = {
        "interrupt": "The run was interrupted",
        "max_calls": f"The run was cut short to keep within {argument('max_calls', budget.max_calls)}",
        "max_time": f"The run was cut short to keep within {argument('max_time', seconds)}",
    }[outcome.stopped]
    found = ". Every design returned is certified, but there may be better ones, or more"
    if not outcome.searched_fully:
        found += ". The last search for hidden modes of failure was left out, and assess makes it"
    resume = f", and {argument('start')} begins from these designs" if count else ""
    again = "repeat the call" if outcome.stopped == "interrupt" else "raise the cap"
    return (
        f"{what}{found if count else ', before any design was certified'}. To go on, {again}: with the same "
        f"{argument('cache')} no finished run is made again{resume}."
    )


def _why_empty(model: Model, outcome: Outcome, beta: float) -> str:
    """The message of an empty front, and of an `InfeasibleError`: the closest design, and its fault."""
    goal = f"No design found meets β = {beta:g}" if beta else "No feasible design was found"
    design = model.space.describe(outcome.closest)
    try:
        return f"{goal}. At the closest, {design}, {_diagnosis(model, outcome, beta)}"
    except BudgetError:
        return f"{goal}. The closest is {design}."


def _diagnosis(model: Model, outcome: Outcome, beta: float) -> str:
    """What is wrong at the closest design, and what might help.

    The first of these that applies is named: a response without a value, constraints that are violated at
    the means, and the constraint that is farthest below its target.
    """
    problem, X = model.problem, outcome.closest[None]
    at_means = model.table(model.space.means(X), np.arange(len(problem.responses)))[0]
    if np.isnan(at_means).any() or not problem.constraints:
        name = problem.responses[np.isnan(at_means).argmax()].name
        return f"{name!r} has no value. {_failures(model)} Check the model there."

    targets = outcome.targets.at(model.space.unit(X))
    for j, event in system_events(model).items():
        if targets[0, j] > 0:
            event.update(X)
            if (index := event.at_anchors(X)[0]) < targets[0, j] - SHORTFALL:
                return f"{problem.responses[j].name!r} reaches β = {index:.4g}. {REMEDY}"
            targets[0, j] = 0.0
    origins = Points.origins(targets, len(model.space.random_names))
    found = GroupSearch()(model, X, targets, lambda wanted: ASCENT(model, X, origins.among(wanted)))[0]
    worst = found.worst()
    finding, remedy = _violations(model, X, worst[worst.beta == 0]) or _shortfall(
        model, X, targets, worst, beta
    )
    if _borders_on_failure(model, X, worst):
        remedy = (
            "The model has no value just beyond it, which is what stopped the search. Mend it there first."
        )
    return " ".join(filter(None, [f"{finding}.", remedy, _failures(model)]))


def _violations(model: Model, X: Floats, points: Points) -> tuple[str, str] | None:
    """The constraints taken at the means that do not hold, and a remedy."""
    broken = points[~points.hold(model, X, within=_ROUND_OFF)]
    if not len(broken):
        return None
    broken = broken[np.argsort(-np.abs(broken.g) / model.magnitude[broken.constraint], kind="stable")]
    names = _names(model, broken.constraint[:_NAMED])
    parts = [f"{name} is violated by {abs(g):.4g}" for name, g in zip(names, broken.g, strict=False)]
    if len(broken) > _NAMED:
        parts.append(f"so are {len(broken) - _NAMED:,} more")
    finding = f"{' and '.join(parts)} at the means"
    if model.problem.equalities[broken.constraint].any():
        return (
            finding,
            "An equality must hold together with the bounds and all other constraints: ease one of them.",
        )
    return finding, f"Widen the bounds or ease {'that constraint' if len(broken) == 1 else 'one of those'}."


def _shortfall(model: Model, X: Floats, targets: Floats, worst: Points, beta: float) -> tuple[str, str]:
    """The constraint that is farthest below its target, with the β that it reaches, and a remedy."""
    random = worst[worst.beta > 0]
    candidates = random.constraint[np.argsort(-random.violation, kind="stable")[:_NAMED]]
    if len(candidates):
        index = first_order(model, X, targets, np.isin(model.constraints, candidates)[None])[0][0]
        j = candidates[(targets[0] - index)[candidates].argmax()]
        if index[j] < targets[0, j] - SHORTFALL:
            own = f" of its own target {targets[0, j]:.4g}" if targets[0, j] != beta else ""
            reached = f"reaches β = {index[j]:.4g}{own}" if np.isfinite(index[j]) else "always fails"
            finding = f"{_names(model, j[None])[0]} {reached}"
            return finding, REMEDY
    finding = "no constraint is clearly violated, but the search could not hold on to a certified design"
    return finding, f"Check that design with assess, and give it as {argument('start')}."


def _borders_on_failure(model: Model, X: Floats, worst: Points) -> bool:
    """Whether the model has no value at a worst point, or a short way from the design."""
    if not model.evaluator.failures:
        return False
    space = model.space
    steps = np.diag(_BESIDE * space.span)
    beside = space.snap(np.clip(np.vstack([X + steps, X - steps]), space.lower, space.upper))
    nearest = worst[[worst.violation.argmax()]].of(np.zeros(len(beside), dtype=np.intp))
    values = np.append(nearest.evaluated_near(model, beside).g, model.F(beside))
    return not np.isfinite(np.append(values, worst.g)).all()


def _failures(model: Model) -> str:
    return " ".join(failure_notes(model, model.evaluator.failures))


def _names(model: Model, constraints: Ints) -> list[str]:
    return [repr(model.problem.responses[j].name) for j in constraints]
