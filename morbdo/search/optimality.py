"""The check that a result must pass to be called converged: that its designs are local optima."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from morbdo.arrays import Floats, farthest_points
from morbdo.evaluation.derivatives import variable_sizes
from morbdo.evaluation.model import Model
from morbdo.search import pareto
from morbdo.search.discrete import Neighbours, combined, improve_discrete
from morbdo.search.local.scaling import magnitudes_near
from morbdo.search.local.solver import minimise
from morbdo.search.local.tasks import Task
from morbdo.search.problem import EQUALITY_TOLERANCE, DeterministicProblem, violation, worst_violations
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
    #: A gain ≤ this × the objective's noise never counts. On a front, the noisiest response's does.
    noises: float = 5
    #: Of its magnitude: a limit binds if it is above −this.
    binding: float = 1e-4
    #: From this relative noise on, the local solver's margins may cost a gain that counts.
    noisy: float = 1e-5
    #: Of a variable's size: the first and the least step of the direct search. It gains about half of `gain`.
    step: float = 1e-3
    #: The most polls of the direct search. Ten take its step from the first to a variable's whole size.
    polls: int = 40


_RULES = _OptimalityRules()


def reason_not_converged(problem: DeterministicProblem, X: Floats, F: Floats, exact: bool) -> str:
    """A message that says why the designs X, with objectives F, may not be optimal; empty if they pass.

    The best design in each objective is checked, and a few between them. One that does not meet the KKT
    conditions is optimised further, and fails if that gains more than is allowed, or if a `_direct_search`
    does. If the search was `exact`, it also fails if that optimisation does not converge.
    """
    model = problem.model
    if not len(X):
        return ""
    scale, allowed = _allowed_gains(model, X, F, exact)
    rows, tasks = _checks(model, X, F, scale)
    for place, (row, solution) in enumerate(zip(rows, minimise(problem, tasks), strict=True)):
        aimed_at = [place] if place < F.shape[1] else list(range(F.shape[1]))
        design, needed = model.space.describe(X[row]), (F[row] - allowed)[aimed_at]
        polled = (model.F(x[None])[0] for x in _direct_search(problem, X[row], aimed_at, scale))
        found = chain([solution.F] if solution.feasible else [], polled)
        if (better := next((f for f in found if (f[aimed_at] < needed).all()), None)) is not None:
            gain = _describe_gain(model, aimed_at[0], F[row], better)
            alternative = "" if exact and model.space.continuous.any() else ", or with more generations"
            return (
                f"The search stopped short of an optimum: from {design}, {gain}, if not further. "
                f"Solve again with this result as {argument('start')}{alternative}."
            )
        # A gain that is left was made among infeasible designs, as it is past a limit that has no slope.
        if exact and (not solution.converged or (solution.F[aimed_at] < needed).all()):
            return (
                f"The optimality conditions could not be confirmed at {design}, where the model seems noisy "
                "or not smooth. State its precision=, or try Evolution()."
            )
    return ""


def better_end(problem: DeterministicProblem, X: Floats, objective: int) -> Floats | None:
    """A feasible design that beats all of X in one objective by a gain that counts, if one lies near.

    This makes up for what noise and whole numbers cost a search, and for an end that repair has lost.
    """
    model, all_F = problem.model, problem.model.F(X)
    row = all_F[:, objective].argmin()
    x, F = X[row], all_F[[row]]
    single, noisy = F.shape[1] == 1, model.precision.max() >= _RULES.noisy
    if not (single or noisy):  # the task is that of `reason_not_converged`, which so costs nothing more
        scale, allowed = _allowed_gains(model, X, all_F, exact=True)
        (again,) = minimise(problem, [_checks(model, X, all_F, scale)[1][objective]])
        return again.x if again.feasible and (F[0] - again.F > allowed)[objective] else None
    scale, allowed = _allowed_gains(model, x[None], F, exact=True)
    task, best = Task(x, np.ones(1), scale), x
    if single and noisy:  # the KKT conditions are met only loosely, so another descent may pay
        (again,) = minimise(problem, [task])
        best = again.x if again.feasible and again.F[0] < F[0, 0] else x
    *_, best = _direct_search(problem, best, [objective], scale)
    if not (F - model.F(best[None]) > allowed)[0, objective]:
        return None
    if single and (best != x)[~model.space.continuous].any():
        return improve_discrete(problem, task, minimise(problem, [replace(task, start=best)])[0]).x
    return best


def _allowed_gains(model: Model, X: Floats, F: Floats, exact: bool) -> tuple[Floats, Floats]:
    """The objectives' scales at the designs X, and the gain in each that does not count yet."""
    precision = model.precision[model.objectives] if len(F) == 1 else model.precision.max()
    # Noise is relative to the objectives' size at these designs, and not over the whole box.
    magnitude = magnitudes_near(
        model, X[0], F, np.inf if precision.max() >= _RULES.noisy else _RULES.least_size
    )
    scale = pareto.extent(F, np.clip(np.abs(F[0]), _RULES.least_size * magnitude, magnitude))
    evolved_gain = _RULES.evolved_optimum_gain if F.shape[1] == 1 else _RULES.evolved_front_gain
    gain = _RULES.gain if exact else evolved_gain
    return scale, np.maximum(gain * scale, _RULES.noises * precision * magnitude)


def _direct_search(
    problem: DeterministicProblem, x: Floats, aimed_at: list[int], scale: Floats
) -> Iterator[Floats]:
    """Compass search. Yields x, and then feasible designs that are ever better in the objectives `aimed_at`.

    It needs no gradient and no tolerance, so it sees what noise and rounding hide from the local solver. Each
    poll moves one variable at a time, and then tries all the moves that paid together. The step doubles after
    a success, and otherwise halves. Discrete variables also move to their adjacent values, singly or else in
    `_exchanges`. Continuous ones stay where a limit binds in a model without noise, since the KKT conditions
    can be trusted there.
    """
    model, space, neighbours = problem.model, problem.model.space, Neighbours(problem.model)
    measured, step = problem.measure(x[None]), _RULES.step
    binds = (measured.limits > -_RULES.binding * model.magnitude[measured.points.constraint]).any()
    trusted = space.continuous & (model.large or (binds and model.precision.max() < _RULES.noisy))

    def improvements(X: Floats, on: Floats) -> Floats:
        """Those of the designs X that are feasible and better than the design `on`, the best first."""
        if len(X := X[(on != X).any(axis=1)]):
            gains = ((model.F(on[None]) - model.F(X)) / scale)[:, aimed_at].min(axis=1)
            X = X[np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]]
        return X[worst_violations(problem, X) == 0] if len(X) else X

    yield x
    for _ in range(_RULES.polls):
        sizes = variable_sizes(space, space.means(x[None]), np.ones(1))[0, space.design_columns]
        moves, adjacent = np.diag(step * sizes)[space.ordered & ~trusted], neighbours.near(x)
        polled = space.snap(np.clip(x + np.vstack([moves, -moves]), space.lower, space.upper))
        better = improvements(np.vstack([polled, adjacent]), x)
        if not len(better) and np.count_nonzero(~space.continuous) > 1:
            better = improvements(_exchanges(problem, x, adjacent, aimed_at, scale), x)
        if len(better):
            x, step = np.vstack([improvements(combined(x, better)[None], better[0]), better])[0], 2 * step
            yield x
        elif (step := step / 2) < _RULES.step:
            return


def _exchanges(
    problem: DeterministicProblem, x: Floats, adjacent: Floats, aimed_at: list[int], scale: Floats
) -> Floats:
    """Designs in which one discrete variable gives way and another makes up for it, as they must in a sum.

    There are too many pairs to try, so the effects of the moves from x to the `adjacent` designs are added
    up. Each move that gains is given the partner with which it gains most, among those that seem feasible.
    """
    F, G = problem.evaluate(np.vstack([x, adjacent]))
    gains, equal = ((F[0] - F[1:]) / scale)[:, aimed_at], problem.model.problem.equalities
    moved, pairs = (adjacent != x).argmax(axis=1), []
    for first in np.flatnonzero(gains.min(axis=1) > 0):
        violations = violation(G[1 + first] + G[1:] - G[0], equal, tolerances=EQUALITY_TOLERANCE)
        together = (gains[first] + gains).min(axis=1) * (~violations.any(axis=1) & (moved != moved[first]))
        if together.max() > 0:
            pairs.append(combined(x, adjacent[[first, together.argmax()]]))
    return np.reshape(pairs, (-1, len(x)))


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
