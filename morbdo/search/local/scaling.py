"""The scales of variables and objectives, measured where the search is, so that loose bounds cost nothing.

A thickness of 0.003 may be bounded by [0, 1e6]. Scaled by its range it would look like zero to a solver, and
no random sample would come near it. So a local solver scales each variable by `local_scales`, and once some
optima are known, `fit_working_box` narrows the box in which designs are sampled and compared.

Here x holds the n continuous variables only, and a *design* holds all the variables.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, ratio
from morbdo.evaluation.model import Model
from morbdo.problem.space import Space
from morbdo.search.local.tasks import Solution


@dataclass(frozen=True)
class _ScalingRules:
    """The thresholds of scaling. All are pure numbers unless a unit is given."""

    #: scale = this × natural length, at most the range. So bounds that are as tight as that remain the scale.
    natural_lengths: float = 10
    #: Natural length ≤ this × that by the objectives. Over more, one variable's slope would hide the others'.
    dominant: float = 1e3
    #: A variable at zero has no size to go by, and gets the fallback scale min(this × range, 1).
    fallback_share: float = 0.05
    #: |x| ≤ this × fallback scale is zero but for round-off.
    round_off: float = 1e-5
    #: Move limits keep |x| ≥ |start| / this. A step that overshoots by no more than that can find its way
    #: back.
    shrinkage: float = 10
    #: A length > this × the one that would suit is loose: it wastes samples and blurs distances.
    loose: float = 30
    #: In the variable's own units: the least margin of the working box around a variable that has only its
    #: fallback scale. The box must also hold the designs of stricter targets.
    least_margin: float = 100.0
    #: Each variable moves by this share of itself to show how an objective changes, even from its minimum.
    probe_step: float = 0.1
    #: The least magnitude of an objective, which can still be divided by and squared.
    least_magnitude: float = float(np.finfo(float).tiny ** 0.25)
    #: Magnitude ≤ this × the objective's size on the front, or the front would seem to have no range.
    steepest: float = 1e4
    #: If |far bound| > this × |near bound|, a narrow basin may lie far below every uniform sample.
    many_decades: float = 1e5
    #: Where further starts go in such a range, as fractions of it on a logarithmic scale.
    logarithmic_places: tuple[float, ...] = (0.1, 0.4)


SCALING = _ScalingRules()


def local_scales(
    space: Space, x: Floats, F: Floats, dF: Floats, limits: Floats, dG: Floats, cautious: bool
) -> Floats:
    """A scale for each continuous variable at x, at most its range; shape (n,).

    The scale is a multiple of the variable's natural length (see `_natural_lengths`), or of its scatter if
    that is greater. The limits that could reach zero if every variable changed by its own value decide that
    length, together with the objectives. If `cautious`, the other limits may shorten it. dF and dG are the
    gradients of the objectives F and of the `limits`, one a row.
    """
    free = space.continuous
    near = limits > -np.abs(dG) @ np.abs(x)
    by_objectives = _natural_lengths(x, F, dF)
    natural = _blended(by_objectives, _natural_lengths(x, limits[near], dG[near]))
    if cautious:
        natural = np.minimum(natural, _blended(by_objectives, _natural_lengths(x, limits, dG)))
    natural = np.maximum(natural, space.scatter[space.design_columns][free])

    # The value of a variable says nothing of its size if it is on a bound, or if it is small by chance.
    fallback = _fallback_scales(space)
    held_from_zero = (dG[near] != 0).any(axis=0) & (np.abs(x) > SCALING.round_off * fallback)
    on_bound = (x == space.lower[free]) | (x == space.upper[free])
    sizeless = (_may_be_zero(space) & ~held_from_zero) | on_bound
    scales = np.maximum(SCALING.natural_lengths * natural, np.where(sizeless, fallback, 0.0))
    return np.minimum(scales, np.where(np.isinf(scales), space.lengths[free], space.span[free]))


def _natural_lengths(x: Floats, values: Floats, gradients: Floats) -> Floats:
    """The distance over which each variable changes some response r by that response's own size.

    That is the least over r of (|r| + Σₖ |xₖ ∂r/∂xₖ|) / |∂r/∂xⱼ|, and infinite if xⱼ moves none of them.
    """
    sizes = np.abs(values) + np.abs(gradients) @ np.abs(x)
    return ratio(sizes[sizes > 0, None], np.abs(gradients[sizes > 0]), np.inf).min(axis=0, initial=np.inf)


def _blended(by_objectives: Floats, by_limits: Floats) -> Floats:
    """The natural length by the limits, raised to the geometric mean of the two if that is greater."""
    by_objectives = np.where(np.isinf(by_objectives), by_limits, by_objectives)
    by_limits = np.where(np.isinf(by_limits), by_objectives, by_limits)
    return np.clip(by_limits, np.sqrt(by_limits * by_objectives), SCALING.dominant * by_objectives)


def _fallback_scales(space: Space) -> Floats:
    """The scale of each continuous variable where its value says nothing of its size."""
    return np.minimum(SCALING.fallback_share * space.span[space.continuous], 1.0)


def _may_be_zero(space: Space) -> Bools:
    """Which continuous variables have bounds that reach zero."""
    return (np.sign(space.lower) != np.sign(space.upper))[space.continuous]


def move_limits(space: Space, x: Floats) -> Floats:
    """Bounds, shape (n, 2), that keep each variable from shrinking by more than a decade, unless it is zero.

    A constraint such as load / area looks flat from far above its limit, so its linearisation invites a step
    to the pole at area = 0.
    """
    zero = np.where(_may_be_zero(space), SCALING.round_off * _fallback_scales(space), 0.0)
    shrunk = x / SCALING.shrinkage
    return np.column_stack([np.where(x > zero, shrunk, -np.inf), np.where(x < -zero, shrunk, np.inf)])


def local_magnitudes(space: Space, x: Floats, F: Floats, objectives: Callable[[Floats], Floats]) -> Floats:
    """How large the objectives are around x, where they equal F, whatever the bounds.

    That is max(|F|, |ΔF| / h), where ΔF comes from one call of `objectives` with every variable moved by the
    share h of its size.
    """
    free = space.continuous
    sizes = np.maximum(np.abs(x), np.where(_may_be_zero(space), _fallback_scales(space), 0.0))
    move = SCALING.probe_step * np.minimum(sizes, space.span[free])
    probe = np.where(x + move > space.upper[free], x - move, x + move)
    change = np.abs(objectives(probe) - F) / SCALING.probe_step
    return np.fmax(np.maximum(np.abs(F), SCALING.least_magnitude), change)


def magnitudes_near(model: Model, design: Floats, F: Floats, share: float) -> Floats:
    """The objectives' magnitudes, reduced where loose bounds have made them too great for some designs.

    F holds those designs' objectives, with the ones of `design` in its first row. If max |F| ≥ share ×
    magnitude in every objective, the model's magnitudes stand. Otherwise each is cut to the greater of max
    |F| and its `local_magnitudes` at the design, which costs one evaluation.
    """
    free, magnitude = model.space.continuous, model.magnitude[model.objectives]
    size = np.abs(F).max(axis=0)
    if (size >= share * magnitude).all():
        return magnitude

    def objectives(x: Floats) -> Floats:
        moved = design.copy()
        moved[free] = x
        return model.F(moved[None])[0]

    local = local_magnitudes(model.space, design[free], F[0], objectives)
    return np.minimum(magnitude, np.maximum(size, local))


def logarithmic_starts(space: Space) -> Floats:
    """Designs in the decades that uniform sampling misses; none unless some variable's range spans many."""
    far = np.where(np.abs(space.upper) >= np.abs(space.lower), space.upper, space.lower)
    near = np.abs(np.clip(0.0, space.lower, space.upper))
    near = np.where(near > 0, near, 1.0)
    wide = space.continuous & (np.abs(far) > SCALING.many_decades * near)
    if not wide.any():
        return np.empty((0, len(wide)))
    starts = np.sign(far) * near * (np.abs(far) / near) ** np.array(SCALING.logarithmic_places)[:, None]
    return np.where(wide, starts, space.start())


def fit_working_box(model: Model, solutions: Sequence[Solution]) -> bool:
    """Fit the model's working box to the feasible solutions. Returns whether the box changed.

    A variable's interval is replaced if it is loose, or if it was narrowed before and misses a solution. With
    several objectives, their magnitudes are also capped by their size at the solutions.
    """
    space, free = model.space, model.space.continuous
    known = [solution for solution in solutions if solution.feasible and solution.scales is not None]
    if not known:
        return False
    X, scales = np.array([s.x[free] for s in known]), np.array([s.scales for s in known])
    least_margin = np.where((scales == _fallback_scales(space)).all(axis=0), SCALING.least_margin, 0.0)
    margin = np.maximum(scales.min(axis=0), np.maximum(np.abs(X).max(axis=0), least_margin))
    low = np.maximum(X.min(axis=0) - margin, space.lower[free])
    high = np.minimum(X.max(axis=0) + margin, space.upper[free])

    lower, upper = space.corner.copy(), space.corner + space.lengths
    missed = ((lower[free] > X) | (upper[free] < X)).any(axis=0) & (space.lengths < space.span)[free]
    changed = (space.lengths[free] > SCALING.loose * (high - low)) | missed
    if changed.any():
        columns = np.flatnonzero(free)[changed]
        lower[columns], upper[columns] = low[changed], high[changed]
        model.focus(known[0].x, lower, upper)
    if len(model.objectives) > 1:
        near = magnitudes_near(model, known[0].x, np.array([s.F for s in known]), 1 / SCALING.steepest)
        model.limit_magnitude(model.objectives, SCALING.steepest * near)
    return bool(changed.any())
