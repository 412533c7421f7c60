"""Local optimisation of the shifted problem: many tasks side by side, their evaluations in batches."""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.optimize.search.slsqp.lockstep import lockstep
from morbdo.optimize.search.slsqp.screening import EQUAL, solve_task
from morbdo.optimize.search.slsqp.subproblem import Gradients, Values
from morbdo.optimize.search.slsqp.tasks import Solution, Task
from morbdo.optimize.shifted import Measured, ShiftedProblem
from morbdo.reliability.mpp.points import Points


def minimise(shifted: ShiftedProblem, tasks: Sequence[Task]) -> list[Solution]:
    """Solve the tasks side by side. Each holds the shifts that its start has."""
    if not tasks:
        return []
    held = _split(
        shifted.points(np.array([t.start if t.near is None else t.near for t in tasks])), len(tasks)
    )
    solvers = [partial(solve_task, shifted, task, points) for task, points in zip(tasks, held, strict=True)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        return lockstep(solvers, partial(_answer, shifted))


def _slices(owner: Ints, count: int) -> list[slice]:
    bounds = np.searchsorted(owner, np.arange(count + 1)).tolist()
    return [slice(bounds[i], bounds[i + 1]) for i in range(count)]


def _split(points: Points, count: int) -> list[Points]:
    return [points[rows] for rows in _slices(points.owner, count)]


def _joined(parts: list[Points]) -> Points:
    return Points.join(*parts).but(owner=np.repeat(np.arange(len(parts)), [len(part) for part in parts]))


def _answer(shifted: ShiftedProblem, questions: list[Values | Gradients]) -> list[Measured | Floats]:
    """Evaluate all that was asked, values in one batch and gradients in another."""
    model, count = shifted.model, shifted.n_obj
    answers: dict[int, Measured | Floats] = {}
    values = {i: q for i, q in enumerate(questions) if isinstance(q, Values)}
    if values:
        X = np.array([q.x for q in values.values()])
        following = np.array([q.following for q in values.values()])
        m = shifted.measure(X, _joined([q.points for q in values.values()]), following)
        for i, F, rows in zip(values, m.F, _slices(m.points.owner, len(X)), strict=True):
            answers[i] = Measured(F, m.points[rows], m.limits[rows], m.factors[rows])
    gradients = {i: q for i, q in enumerate(questions) if isinstance(q, Gradients)}
    if gradients:
        X = np.array([q.x for q in gradients.values()])
        points = _joined([q.measured.points[q.rows] for q in gradients.values()])
        size = len(X) * count
        result = model.design_gradient(
            np.vstack([np.repeat(X, count, axis=0), X[points.owner]]),
            np.vstack([np.zeros((size, points.u.shape[1])), points.u]),
            np.concatenate([np.ones(size, dtype=bool), points.beta == 0]),
            np.concatenate([np.tile(model.objectives, len(X)), points.constraint]),
            np.concatenate([*(q.measured.F for q in gradients.values()), points.g]),
        )
        result = (result / model.space.span)[:, model.space.continuous]
        of_objectives, of_points = result[:size].reshape(len(X), count, -1), result[size:]
        for i, dF, rows in zip(gradients, of_objectives, _slices(points.owner, len(X)), strict=True):
            answers[i] = np.vstack([dF, of_points[rows]])
    return [answers[i] for i in range(len(questions))]


def distances_to_feasibility(shifted: ShiftedProblem, X: Floats) -> Floats:
    """Each design's worst violation, as a rough distance in the unit box; infinite where it fails."""
    measured = shifted.measure(X)
    model, constraints = shifted.model, measured.points.constraint
    limits, worst = measured.limits / model.magnitude[constraints], np.zeros(len(X))
    limits = np.where(model.problem.equalities[constraints], np.abs(limits) - EQUAL, limits)
    np.maximum.at(worst, measured.points.owner, limits)
    return np.where(np.isnan(measured.F).any(axis=1), np.inf, worst)
