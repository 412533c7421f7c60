"""Scalar subproblems whose solutions are wanted parts of a front."""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats, directions, norms
from morbdo.model.model import Model
from morbdo.optimize import pareto
from morbdo.optimize.search.slsqp.tasks import Task
from morbdo.optimize.search.tracing.archive import Archive

_ACCURACY = 1e-6  # within the front; its final ends are found to full precision


def _tie_break(model: Model) -> float:
    """The weight of the objectives that a task does not aim at: the least that the model's noise lets act."""
    noise = np.sqrt(model.precision)
    return float(np.clip(max(30 * noise[model.objectives].max(), noise.max()), 1e-4, 3e-2))


def end(model: Model, objective: int, start: Floats, F: Floats, reach: float, exact: bool = False) -> Task:
    """The best design in one objective. The others break ties once the front F tells their scale."""
    alone = np.eye(F.shape[1])[objective]
    if len(F) < 2:
        return Task(start, alone, accuracy=_ACCURACY, reach=reach)
    scale = pareto.extent(F, model.magnitude[model.objectives])
    weights = np.maximum(alone, _tie_break(model))
    return Task(start, weights, scale, accuracy=1e-12 if exact else _ACCURACY / 100, reach=reach)


def diagonal(model: Model, start: Floats, reference: Floats, scale: Floats, reach: float) -> Task:
    """The front's point that differs from `reference` equally in every objective.

    That ray may pass beside the front, so the objectives have weight enough to pull the design onto its edge.
    """
    ones = np.ones(len(scale))
    return Task(start, max(_tie_break(model), 1e-2) * ones, scale, reference, ones, _ACCURACY, reach)


def between(model: Model, archive: Archive, a: int, b: int, fraction: float) -> list[Task]:
    """Across an edge, from the interpolated design; with each side's discrete values too."""
    space, X, F, scale = model.space, archive.X, archive.F, archive.scale
    start = space.snap((X[a] + fraction * (X[b] - X[a]))[None])[0]
    reach = 0.1 * float(norms((X[b] - X[a]) / space.span))
    task = diagonal(model, start, F[a] + fraction * (F[b] - F[a]), scale, reach)
    if len(scale) == 2:  # along the edge's normal, which is sure to meet the front
        normal = np.maximum(directions(np.abs(F[b] - F[a]) / scale)[::-1], 0.02)
        task = replace(task, ray=normal, weights=np.full(2, _tie_break(model)))
    sides = [np.where(space.continuous, start, X[side]) for side in (a, b)]
    return [replace(task, start=x) for x in {x.tobytes(): x for x in (start, *sides)}.values()]


def sides(model: Model, archive: Archive, a: int, b: int) -> list[Task]:
    """For an edge between two objectives that would not split: from each side to the edge's middle, and
    as far as that side goes without being dominated by the other."""
    middle = replace(between(model, archive, a, b, 0.5)[0], reach=np.inf, following=True)
    corner = np.array([archive.F[b, 0], archive.F[a, 1]]) - archive.resolution * archive.scale
    tasks = []
    for side, onward in ((a, [0.0, 1.0]), (b, [1.0, 0.0])):
        task = replace(middle, start=archive.X[side])
        tasks += [replace(task, reference=corner, ray=np.array(onward)), task]
    return tasks
