"""Scalar subproblems whose solutions are wanted parts of a front."""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats, directions, norms
from morbdo.evaluation.model import Model
from morbdo.search import pareto
from morbdo.search.local.tasks import Task
from morbdo.search.tracing.archive import Archive, Node

# Accuracies and weights are shares of the objectives' ranges.
_ACCURACY = 1e-5  # within the front
_ROUGH = 1e-4  # of an end that is found for the first time, and solved for again in the next cycle
_END_ACCURACY, _EXACT = 1e-8, 1e-12  # of its ends, where a small weight must act: in the cycles, and at last
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-4, 3e-2  # that breaks ties
_OWN_NOISE = 30  # times the error of the objectives' own gradients: a lighter weight would be drowned
_PULL = 1e-2  # the weight that brings a design onto the edge of a front which its ray passes beside
_STEEPEST = 0.02  # the least component of a ray across an edge: a steeper one is ill-conditioned
_CLOSE = 0.1  # between designs this near, with one active set, interpolation errs by less than the accuracy

# Reaches, in the unit box: how far a design is expected to move.
AFTER_SHIFT = 0.02  #: one that was optimal under the last shifts
FROM_SEED = 0.1  #: one from near the front


def _tie_break(model: Model) -> float:
    """The weight of the objectives that a task does not aim at: the least that the model's noise lets act."""
    noise = np.sqrt(model.precision)
    return float(
        np.clip(max(_OWN_NOISE * noise[model.objectives].max(), noise.max()), _LEAST_WEIGHT, _MOST_WEIGHT)
    )


def end(model: Model, objective: int, start: Floats, F: Floats, reach: float, exact: bool = False) -> Task:
    """The best design in one objective. The others break ties once the front F tells their scale."""
    alone = np.eye(F.shape[1])[objective]
    if len(F) < 2:
        return Task(start, alone, accuracy=_END_ACCURACY if len(F) else _ROUGH, reach=reach)
    scale = pareto.extent(F, model.magnitude[model.objectives])
    weights = np.maximum(alone, _tie_break(model))
    return Task(start, weights, scale, accuracy=_EXACT if exact else _END_ACCURACY, reach=reach)


def diagonal(model: Model, start: Floats, reference: Floats, scale: Floats, reach: float) -> Task:
    """The front's point that differs from `reference` equally in every objective.

    That ray may pass beside the front, so the objectives have weight enough to pull the design onto its edge.
    """
    ones = np.ones(len(scale))
    return Task(start, max(_tie_break(model), _PULL) * ones, scale, reference, ones, _ACCURACY, reach)


def between(model: Model, a: Node, b: Node, fraction: float, scale: Floats) -> list[Task]:
    """Across an edge, from the interpolated design; with each side's discrete values too."""
    space = model.space
    start = space.snap((a.x + fraction * (b.x - a.x))[None])[0]
    start = np.where(space.ordered, start, a.x)
    reach = FROM_SEED * float(norms((b.x - a.x) / space.lengths))
    task = diagonal(model, start, a.F + fraction * (b.F - a.F), scale, reach)
    if len(scale) == 2:  # along the edge's normal, which is sure to meet the front
        normal = np.maximum(directions(np.abs(b.F - a.F) / scale)[::-1], _STEEPEST)
        task = replace(task, ray=normal, weights=np.full(2, _tie_break(model)))
    if a.active and b.active and predictable(model, a, b, scale):
        gradients = a.active.gradients + fraction * (b.active.gradients - a.active.gradients)
        return [replace(task, active=replace(a.active, gradients=gradients))]
    sides = [np.where(space.continuous, start, side.x) for side in (a, b)]
    return [replace(task, start=x) for x in {x.tobytes(): x for x in (start, *sides)}.values()]


def predictable(model: Model, a: Node, b: Node, scale: Floats) -> bool:
    """Whether two designs are close, with the same discrete values, bounds and binding constraints."""
    space, X = model.space, np.array([a.x, b.x])
    held = ((space.lower == X) | (space.upper == X) | ~space.continuous).any(axis=0)
    if not (a.active and b.active) or (a.x != b.x)[held].any() or norms((b.F - a.F) / scale) > _CLOSE:
        return False
    return np.array_equal(a.active.constraints, b.active.constraints)


def halve(model: Model, archive: Archive, a: int, b: int) -> list[Task]:
    """For the middle of the edge between two designs of the archive."""
    return between(model, archive[a], archive[b], 0.5, archive.scale)


def sides(model: Model, archive: Archive, a: int, b: int) -> list[Task]:
    """For an edge between two objectives that would not split: from each side to the edge's middle, and
    as far as that side goes without being dominated by the other."""
    middle = replace(halve(model, archive, a, b)[0], reach=np.inf, active=None, following=True)
    corner = np.array([archive.F[b, 0], archive.F[a, 1]]) - archive.resolution * archive.scale
    tasks = []
    for side, onward in ((a, [0.0, 1.0]), (b, [1.0, 0.0])):
        task = replace(middle, start=archive.X[side])
        tasks += [replace(task, reference=corner, ray=np.array(onward)), task]
    return tasks
