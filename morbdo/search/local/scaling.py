"""Scaling the variables by where the search is, so that loose bounds cost nothing."""

from collections.abc import Callable, Sequence

import numpy as np

from morbdo.arrays import Bools, Floats, ratio
from morbdo.evaluation.model import Model
from morbdo.problem.space import Space
from morbdo.search.local.tasks import Solution

GENEROUS = 10  # natural lengths in a variable's scale; bounds that are as tight as that are left as the scale
#: A variable that may be at zero has no scale of its own. It gets this share of its range, up to one unit.
_SHARE_OF_RANGE = 0.05
_ROUND_OFF = 1e-5  # of that scale: a constraint that holds a variable this near zero holds it at zero
_LEAST_BOX = (
    100.0  # units: the working box of such a variable, which must also hold stricter targets' designs
)
_SHRINK = 10  # times: a step that overshoots a limit by no more than this can find its way back
_ASIDE = 0.1  # of each variable: a move that shows how an objective changes, even from its minimum
_TINY = np.finfo(float).tiny ** 0.25  # a magnitude that can still be divided by and squared
_DOMINANT = 1e3  # natural lengths by the objectives: over more, one variable's slope would hide the others'
_STEEP = 1e4  # times its size on a front: with a greater magnitude an objective would seem to have no range
_MANY_DECADES = 1e5  # a ratio of bounds from which a narrow basin may lie far below every even sample
_SMALL_STARTS = np.array([0.1, 0.4])  # of such a range, on a logarithmic scale
LOOSE = 30  # times its scale: a longer range wastes samples, and blurs distances between designs


def local_scales(
    space: Space, x: Floats, F: Floats, dF: Floats, limits: Floats, dG: Floats, cautious: bool
) -> Floats:
    """A scale for each continuous variable at x, at most its range.

    A variable's *natural length* is the distance over which it changes a response by that response's own
    size. The constraints near their limits decide, and the objectives lengthen it. To be `cautious`,
    the other constraints may shorten it.
    """
    free = space.continuous
    near, by_objectives = limits > -np.abs(dG) @ np.abs(x), _natural(x, F, dF)
    natural = _blended(by_objectives, _natural(x, limits[near], dG[near]))
    if cautious:
        natural = np.minimum(natural, _blended(by_objectives, _natural(x, limits, dG)))
    natural = np.maximum(natural, space.scatter[space.design_columns][free])
    lower, upper, fallback = space.lower[free], space.upper[free], fallback_scales(space)
    held = (dG[near] != 0).any(axis=0) & (np.abs(x) > _ROUND_OFF * fallback)
    maybe_zero = (may_be_zero(space) & ~held) | (x == lower) | (x == upper)
    scales = np.maximum(GENEROUS * natural, fallback * maybe_zero)
    return np.minimum(scales, np.where(np.isinf(scales), space.lengths[free], space.span[free]))


def _blended(by_objectives: Floats, by_limits: Floats) -> Floats:
    by_objectives = np.where(np.isinf(by_objectives), by_limits, by_objectives)
    by_limits = np.where(np.isinf(by_limits), by_objectives, by_limits)
    return np.clip(by_limits, np.sqrt(by_limits * by_objectives), _DOMINANT * by_objectives)


def _natural(x: Floats, values: Floats, gradients: Floats) -> Floats:
    """The least over some responses; infinite for a variable that moves none of them."""
    sizes = np.abs(values) + np.abs(gradients) @ np.abs(x)
    return ratio(sizes[sizes > 0, None], np.abs(gradients[sizes > 0]), np.inf).min(axis=0, initial=np.inf)


def fallback_scales(space: Space) -> Floats:
    """The scale of each continuous variable where its value says nothing of its size."""
    return np.minimum(_SHARE_OF_RANGE * space.span[space.continuous], 1.0)


def move_limits(space: Space, x: Floats) -> Floats:
    """variables × 2: bounds that keep each variable from shrinking by more than a decade, until it is zero.

    A function of the variables' ratios looks flat from far above its limit, and has a pole just beyond it.
    """
    zero = _ROUND_OFF * fallback_scales(space) * may_be_zero(space)
    return np.column_stack(
        [np.where(x > zero, x / _SHRINK, -np.inf), np.where(x < -zero, x / _SHRINK, np.inf)]
    )


def may_be_zero(space: Space) -> Bools:
    """The continuous variables whose bounds reach zero."""
    return (np.sign(space.lower) != np.sign(space.upper))[space.continuous]


def magnitudes_at(space: Space, x: Floats, F: Floats, objectives: Callable[[Floats], Floats]) -> Floats:
    """How large the `objectives` are around x, where they are F, whatever the bounds. One evaluation."""
    free = space.continuous
    own = np.maximum(np.abs(x), fallback_scales(space) * may_be_zero(space))
    move = _ASIDE * np.minimum(own, space.span[free])
    aside = np.where(x + move > space.upper[free], x - move, x + move)
    return np.fmax(np.maximum(np.abs(F), _TINY), np.abs(objectives(aside) - F) / _ASIDE)


def magnitudes_near(model: Model, design: Floats, F: Floats, share: float) -> Floats:
    """The objectives' magnitudes; where their values F are below this `share` of those, no more than they
    are around the design, whose values are F[0]."""
    free, magnitude = model.space.continuous, model.magnitude[model.objectives]
    size = np.abs(F).max(axis=0)
    if (size >= share * magnitude).all():
        return magnitude

    def objectives(x: Floats) -> Floats:
        moved = design.copy()
        moved[free] = x
        return model.F(moved[None])[0]

    return np.minimum(magnitude, np.maximum(size, magnitudes_at(model.space, design[free], F[0], objectives)))


def small_starts(space: Space) -> Floats:
    """Starts in the decades that even sampling misses, if the range of any variable spans many."""
    far = np.where(np.abs(space.upper) >= np.abs(space.lower), space.upper, space.lower)
    least = np.abs(np.clip(0.0, space.lower, space.upper))
    least = np.where(least > 0, least, 1.0)
    wide = space.continuous & (np.abs(far) > _MANY_DECADES * least)
    starts = np.sign(far) * least * (np.abs(far) / least) ** _SMALL_STARTS[:, None]
    return np.where(wide, starts, space.start())[: len(starts) * wide.any()]


def focus(model: Model, solutions: Sequence[Solution]) -> bool:
    """Fit the model's working box to the solutions, where it is far too wide or misses them."""
    space, free = model.space, model.space.continuous
    known = [s for s in solutions if s.feasible and s.lengths is not None]
    if not known:
        return False
    X, scales = np.array([s.x[free] for s in known]), np.array([s.lengths for s in known])
    vague = (scales == fallback_scales(space)).all(axis=0)
    margin = np.maximum(scales.min(axis=0), np.maximum(np.abs(X).max(axis=0), _LEAST_BOX * vague))
    lower, upper = space.corner.copy(), space.corner + space.lengths
    low = np.maximum(X.min(axis=0) - margin, space.lower[free])
    high = np.minimum(X.max(axis=0) + margin, space.upper[free])
    outside = ((lower[free] > X) | (upper[free] < X)).any(axis=0) & (space.lengths < space.span)[free]
    changed = (space.lengths[free] > LOOSE * (high - low)) | outside
    if changed.any():
        columns = np.flatnonzero(free)[changed]
        lower[columns], upper[columns] = low[changed], high[changed]
        model.focus(known[0].x, lower, upper)
    if len(model.objectives) > 1:
        near = magnitudes_near(model, known[0].x, np.array([s.F for s in known]), 1 / _STEEP)
        model.limit_magnitude(model.objectives, _STEEP * near)
    return bool(changed.any())
