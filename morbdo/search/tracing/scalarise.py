"""The scalar tasks whose solutions are wanted points of a front: its ends, and points between given ones.

An end is a weighted sum. Every other point is where a ray from a reference point meets the front (see
`Task`). In both, the objectives that are not aimed at get a small weight, so that no solution is weakly
dominated.
"""

from dataclasses import dataclass, replace

import numpy as np

from morbdo.arrays import Floats, directions, norms
from morbdo.evaluation.model import Model
from morbdo.search import pareto
from morbdo.search.local.tasks import Task
from morbdo.search.tracing.archive import Archive, FrontDesign

REACH_AFTER_SHIFT = 0.02  #: the `Task.reach` of a design that was optimal in the last cycle
REACH_FROM_SEED = 0.1  #: that of a design from near the front


@dataclass(frozen=True)
class _ScalarisationRules:
    """Accuracies, weights and distances are shares of the objectives' ranges."""

    #: The accuracy of a point within the front.
    accuracy: float = 1e-5
    #: That of an end which is found for the first time, and will be solved for again.
    rough_end_accuracy: float = 1e-4
    #: That of an end during the cycles. It is finer, since the small weights must take effect.
    end_accuracy: float = 1e-8
    #: That of an end of the final front.
    final_end_accuracy: float = 1e-12
    #: The small weight ≥ this × √ε, the error of the objectives' differences, which would drown a lighter
    #: one.
    gradient_errors: float = 30
    #: The least and the greatest small weight.
    weights: tuple[float, float] = (1e-4, 3e-2)
    #: The least weight with a diagonal ray, which pulls a design onto the edge of a front that the ray
    #: misses.
    pull: float = 1e-2
    #: Each component of a ray across an edge ≥ this, since a steeper ray is ill-conditioned.
    steepest_ray: float = 0.02
    #: Between designs within this distance that share an active set, interpolation errs by less than the
    #: accuracy.
    close: float = 0.1


_RULES = _ScalarisationRules()


def end(model: Model, objective: int, start: Floats, F: Floats, reach: float, final: bool = False) -> Task:
    """The best design in one objective. The others break ties, once the front F has a range."""
    alone = np.eye(F.shape[1])[objective]
    if len(F) < 2:
        accuracy = _RULES.end_accuracy if len(F) else _RULES.rough_end_accuracy
        return Task(start, alone, accuracy=accuracy, reach=reach)
    scale = pareto.extent(F, model.magnitude[model.objectives])
    accuracy = _RULES.final_end_accuracy if final else _RULES.end_accuracy
    return Task(start, np.maximum(alone, _small_weight(model)), scale, accuracy=accuracy, reach=reach)


def diagonal(model: Model, start: Floats, reference: Floats, scale: Floats, reach: float) -> Task:
    """The point of the front that differs from `reference` by one share of `scale` in every objective."""
    ones = np.ones(len(scale))
    weights = max(_small_weight(model), _RULES.pull) * ones
    return Task(start, weights, scale, reference, ray=ones, accuracy=_RULES.accuracy, reach=reach)


def between(model: Model, a: FrontDesign, b: FrontDesign, fraction: float, scale: Floats) -> list[Task]:
    """Tasks for the point that lies a `fraction` of the way from a to b, from the interpolated design.

    If that design is `predictable`, the one task carries the interpolated active set. Otherwise there is also
    a task with the discrete values of a, and one with those of b, where these differ.
    """
    space = model.space
    start = space.snap((a.x + fraction * (b.x - a.x))[None])[0]
    start = np.where(space.ordered, start, a.x)  # the rows of a catalogue cannot be interpolated
    reach = REACH_FROM_SEED * float(norms((b.x - a.x) / space.lengths))
    task = diagonal(model, start, a.F + fraction * (b.F - a.F), scale, reach)
    if len(scale) == 2:  # along the edge's normal, which is sure to meet the front
        normal = np.maximum(directions(np.abs(b.F - a.F) / scale)[::-1], _RULES.steepest_ray)
        task = replace(task, ray=normal, weights=np.full(2, _small_weight(model)))
    if a.active and b.active and predictable(model, a, b, scale):
        gradients = a.active.gradients + fraction * (b.active.gradients - a.active.gradients)
        return [replace(task, active=replace(a.active, gradients=gradients))]
    sides = [np.where(space.continuous, start, side.x) for side in (a, b)]
    return [replace(task, start=x) for x in {x.tobytes(): x for x in (start, *sides)}.values()]


def predictable(model: Model, a: FrontDesign, b: FrontDesign, scale: Floats) -> bool:
    """Whether two designs are close, with the same discrete values, active bounds and active constraints."""
    space, X = model.space, np.array([a.x, b.x])
    held = ((space.lower == X) | (space.upper == X) | ~space.continuous).any(axis=0)
    if not (a.active and b.active) or (a.x != b.x)[held].any() or norms((b.F - a.F) / scale) > _RULES.close:
        return False
    return np.array_equal(a.active.constraints, b.active.constraints)


def middle(model: Model, archive: Archive, a: int, b: int) -> list[Task]:
    """Tasks for the middle of the edge between rows a and b of the archive."""
    return between(model, archive[a], archive[b], 0.5, archive.scale)


def gap_sides(model: Model, archive: Archive, a: int, b: int) -> list[Task]:
    """Tasks for an edge of a front with two objectives that would not split, and so may be a gap.

    Two start from each side. One goes as far as that side does before the other side dominates it, and one
    aims at the middle again.
    """
    centre = replace(middle(model, archive, a, b)[0], reach=np.inf, active=None, following=True)
    corner = np.array([archive.F[b, 0], archive.F[a, 1]]) - archive.resolution * archive.scale
    tasks = []
    for side, ray in ((a, [0.0, 1.0]), (b, [1.0, 0.0])):
        task = replace(centre, start=archive.X[side])
        tasks += [replace(task, reference=corner, ray=np.array(ray)), task]
    return tasks


def _small_weight(model: Model) -> float:
    """The weight of the objectives that a task does not aim at: the least that the model's noise lets act."""
    errors = np.sqrt(model.precision)
    least = max(_RULES.gradient_errors * errors[model.objectives].max(), errors.max())
    return float(np.clip(least, *_RULES.weights))
