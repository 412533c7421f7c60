"""Turning the outcome of the cycle into a `Front`, with what the user should know about it."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from morbdo.api.infeasible import why_empty
from morbdo.api.results import Front
from morbdo.api.session import failure_notes
from morbdo.model.description import describe
from morbdo.model.model import Model
from morbdo.model.remarks import remarks_on
from morbdo.optimize.review import review
from morbdo.optimize.setting import Outcome, Setting


def build_front(
    setting: Setting,
    outcome: Outcome,
    beta: float,
    settings: Mapping[str, Any],
    failures: Counter[str],
    rounds: int,
) -> Front:
    """`failures` and `rounds` are the evaluator's counts from before this front was begun."""
    model, problem = setting.model, setting.model.problem
    with setting.ledger.phase("certification", following=True):
        risk = review(model, outcome)
        stop = _stop_note(model, outcome) if outcome.stopped else ""
        message = "" if len(outcome.X) else stop or risk.message or why_empty(model, outcome, beta)
    history = setting.ledger.history()
    calls: Counter[str] = Counter()
    for cycle in history:
        calls.update(cycle.calls)
    failures = model.evaluator.failures - failures

    top = outcome.worst.worst()
    shape = len(outcome.X), len(problem.constraints)
    notes = [*outcome.notes, *risk.notes, *failure_notes(model, failures), *remarks_on(model, beta)]
    notes += [stop] * bool(stop and len(outcome.X))
    if outcome.dropped:
        notes.append(
            f"{outcome.dropped} design{'s' * (outcome.dropped != 1)} could not be shown to meet the target, "
            "even after repair, and had to be left out."
        )

    signs = np.where(problem.maximized, -1.0, 1.0)
    rows = np.argsort(outcome.F[:, 0] * signs[0], kind="stable")
    values = {response.value for response in problem.responses[: shape[1]]}
    return Front(
        beta=beta,
        X=outcome.X[rows],
        F=(outcome.F * signs + 0.0)[rows],
        G=top.g.reshape(shape)[rows],
        variables=problem.space.design_names,
        objectives=tuple(problem.objectives),
        constraints=tuple(problem.constraints),
        maximized=problem.maximized,
        units=dict(problem.units),
        labels=dict(problem.space.labels),
        description=describe(problem),
        targets=outcome.targets.stated,
        working=top.beta.reshape(shape)[rows],
        binding=risk.binding[rows],
        random_variables=problem.space.random_names,
        binding_importance=risk.binding_importance(rows),
        pf_estimate=risk.pf_estimate[rows],
        beta_system=risk.beta_system[rows],
        converged=outcome.converged,
        calls=dict(calls),
        constraint_functions=tuple(f.name for f in problem.graph.functions if values.intersection(f.outputs)),
        rounds=model.evaluator.rounds - rounds,
        shifts=outcome.shifts,
        history=history,
        repaired=outcome.repaired,
        dropped=outcome.dropped,
        failures=dict(failures),
        notes=tuple(notes),
        message=message,
        stopped=outcome.stopped,
        settings=dict(settings),
    )


def _stop_note(model: Model, outcome: Outcome) -> str:
    """What cut the run short, what that means for its designs, and how to go on."""
    budget, count = model.budget, len(outcome.X)
    what = {
        "interrupt": "The run was interrupted",
        "max_calls": f"The run was cut short to keep within max_calls={budget.max_calls}",
        "max_time": f"The run was cut short to keep within max_time={budget.max_time or 0:g}",
    }[outcome.stopped]
    found = ". Every design returned is certified, but there may be better ones, or more"
    again = "repeat the call" if outcome.stopped == "interrupt" else "raise the cap"
    return (
        f"{what}{found if count else ', before any design was certified'}. To go on, {again}: with the same "
        f"cache= no finished run is made again{', and start= begins from these designs' * bool(count)}."
    )
