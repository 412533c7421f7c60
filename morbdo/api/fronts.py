"""Turning the outcome of the cycle into a `Front`, with what the user should know about it."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.api.results import Front
from morbdo.api.session import failure_notes
from morbdo.arrays import Bools, ranks
from morbdo.model.model import Model
from morbdo.optimize.cycle import Outcome, Setting
from morbdo.reliability.mpp.forward import first_order
from morbdo.reliability.mpp.points import Points

_RIVAL = 1.0  # a second MPP within this much β of a binding one adds noticeably to the probability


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
        message = "" if len(outcome.X) else _why_empty(model, outcome, beta)
    history = setting.ledger.history()
    calls: Counter[str] = Counter()
    for cycle in history:
        calls.update(cycle.calls)
    failures = model.evaluator.failures - failures

    top = outcome.worst.worst()
    shape = len(outcome.X), len(problem.constraints)
    binding = top.binding(model)
    notes = [*outcome.notes, *failure_notes(model, failures)]
    if not settings["calibrate"]:
        notes += _rival_notes(model, outcome.worst, top, binding)
    if outcome.dropped:
        notes.append(
            f"{outcome.dropped} design{'s' * (outcome.dropped != 1)} could not be shown to meet the target, "
            "even after repair, and had to be left out."
        )
    if len(outcome.X) and not outcome.converged:
        notes.append(
            "The cycles did not settle. The designs meet their target, but better ones may exist, and a "
            "front may be incomplete. Where the worst point leaps about, as it does at a resonance, the PMA "
            "method with the gradient search may do better."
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
        targets=outcome.targets.stated,
        working=top.beta.reshape(shape)[rows],
        binding=binding.reshape(shape)[rows],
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
        settings=dict(settings),
    )


def _rival_notes(model: Model, worst: Points, top: Points, binding: Bools) -> list[str]:
    rivals = worst[(ranks(worst.group, worst.g) > 0) & (worst.excess > -_RIVAL)]
    rivals = rivals[np.isin(rivals.group, top.group[binding])]
    notes = []
    for constraint in np.unique(rivals.constraint):
        count = len(np.unique(rivals.owner[rivals.constraint == constraint]))
        notes.append(
            f"The binding constraint {model.problem.responses[constraint].name!r} has more than one most "
            f"probable point (MPP) at {count} design{'s' * (count != 1)}, so it fails more often than its "
            "first-order β says. Measure that with verify, and correct it with calibrate=True."
        )
    return notes


def _why_empty(model: Model, outcome: Outcome, beta: float) -> str:
    """Name the closest design, the constraint that it misses most, and the β that it reaches."""
    problem, X = model.problem, outcome.closest[None]
    design = checks.listing(model.space.design_names, outcome.closest, 5)
    goal = f"No design found meets β = {beta:g}" if beta else "No feasible design was found"
    at_means = model.table(model.space.means(X), np.arange(len(problem.responses)))[0]
    if np.isnan(at_means).any() or not problem.constraints:
        name = problem.responses[np.isnan(at_means).argmax()].name
        causes = " ".join(failure_notes(model, model.evaluator.failures))
        return f"{goal}: {name!r} has no value at the closest, {design}. {causes} Check the model there."

    targets, g = outcome.targets.at(model.space.unit(X)), at_means[model.constraints]
    broken = np.where(targets[0] == 0, g / model.magnitude[model.constraints], -np.inf)
    if broken.max() > 1e-6 or not targets.any():
        worst = broken.argmax()
        detail = f"{problem.responses[worst].name!r} is violated by {g[worst]:.4g} at the means"
        return f"{goal}. At the closest, {design}, {detail}. Widen the bounds or ease that constraint."
    index = first_order(model, X, targets)[0][0]
    worst = np.where(targets[0] > 0, targets[0] - index, -np.inf).argmax()
    detail = f"{problem.responses[worst].name!r} reaches β = {index[worst]:.4g}"
    if targets[0, worst] != beta:
        detail += f" of its own target {targets[0, worst]:.4g}"
    remedy = "Lower the target, widen the bounds or reduce the scatter."
    return f"{goal}. At the closest, {design}, {detail}. {remedy}"
