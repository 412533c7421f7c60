"""Estimating the numerical noise of each response, which sets finite-difference steps and tolerances.

A response's *precision* ε is its noise, relative to its change when every variable changes by its own size.
A program that prints seven digits has ε of about 1e-6. The estimate follows the idea of ECnoise (Moré and
Wild, 2011): along a short line, whatever a low polynomial cannot fit is noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, ratio
from morbdo.evaluation.derivatives import usual_sizes
from morbdo.problem.space import Space

#: The relative precision to which a chain of double-precision operations can be trusted.
DOUBLE_PRECISION = 1e-14

#: Takes points and responses, and returns their values, shape (points, responses).
Tabulate = Callable[[Floats, Ints], Floats]


@dataclass(frozen=True)
class NoiseSettings:
    """The thresholds of the estimate. Lengths along a line are in units of the variables' sizes."""

    #: The range of the random components of the line's direction.
    direction: tuple[float, float] = (0.3, 1.0)
    #: A step that crosses many roundings of a printed output, and is still short enough to give a slope.
    long_step: float = 3e-3
    #: A response is smooth if |short slope − long slope| < `same_slope` × max(|long slope|, `flat` × its
    #: overall slope). The second term serves where the line happens to be almost level.
    same_slope: float = 3e-3
    flat: float = 0.01
    #: The mean spacing of the points on each of the lines along which any other response is sampled.
    spacings: tuple[float, ...] = (1e-5, 1e-4, 1e-3, 1e-2)
    #: The points of a line, in units of its spacing. They are uneven, so as not to keep time with rounding.
    positions: tuple[float, ...] = (0.0, 1.0, 2.37, 3.19, 4.71, 5.23, 6.89, 7.57, 8.13, 9.67)
    #: No line is longer than this. A variable moves downwards if that length would pass its upper limit.
    longest: float = 0.1
    #: The degree of the polynomial that stands for the smooth part of a line.
    degree: int = 3
    #: A smooth response's residual grows by 1e4 from one line to the next. It is noise if it grows by less
    #: than `level`, or by more than `leap`, as it does on the first line that crosses a rounding step.
    level: float = 30
    leap: float = 1e7
    #: The relative round-off of one operation. No residual counts as less.
    round_off: float = 1e-16
    #: A constraint's noise counts only if it exceeds `significant` × that round-off.
    significant: float = 10
    #: ε ≤ `coarsest`, since finite differences need at least three digits.
    coarsest: float = 1e-3
    #: Every element of an array takes at least this quantile of the elements' precisions.
    array_quantile: float = 0.75
    #: Noise near a design is measured this far from it, since an optimum often lies on a kink or a step.
    aside: float = 1e-2
    #: It replaces an earlier ε if it is over `rise` × as great, which two estimates of one noise are not, and
    #: also over `harmless`, below which differences with the shortest step still have three digits.
    rise: float = 30
    harmless: float = 3e-10


_SETTINGS = NoiseSettings()


def measure_precision(
    tabulate: Tabulate, space: Space, points: Floats, values: Floats, is_constraint: Bools
) -> Floats:
    """Each response's precision, shape (responses,), given its `values` at a few `points`.

    Three more evaluations show that a response is smooth: its slope over a finite-difference step equals its
    slope over a long step. That test fails even if only one term of the response is rounded. A response that
    fails it is sampled along four lines of ten points.

    A constraint may be almost flat here, far from its limit. Mere round-off, divided by so small a slope,
    would overstate its noise where it binds, and so is ignored.
    """
    best = np.isfinite(values).sum(axis=1).argmax()
    distances = np.abs((points - points[best]) / usual_sizes(space, points[best])).max(axis=1)
    slope = np.nan_to_num(ratio(np.abs(values - values[best]), distances[:, None])).max(axis=0)
    return _precision_at(tabulate, space, points[best], values[best], slope, is_constraint)


def precision_near(
    tabulate: Tabulate, space: Space, design: Floats, magnitude: Floats, earlier: Floats, is_constraint: Bools
) -> Floats:
    """The `earlier` precisions, raised where a response is far noisier near `design`. Four evaluations show
    that a smooth one is not.

    None is lowered, since a line that happens to cross no rounding does not show that there is none.
    """
    base = space.means(design[None])[0]
    base = base + _SETTINGS.aside * _line_direction(space, base)
    values = tabulate(base[None], np.arange(len(earlier)))[0]
    # The objective is flat at its minimum, so the slope is at least that over the working box.
    share = (usual_sizes(space, base)[space.design_columns] / space.lengths).min(initial=1.0)
    slope = np.where(np.isfinite(values), share * magnitude, 0.0)
    found = _precision_at(tabulate, space, base, values, slope, is_constraint)
    return np.where(found > np.maximum(_SETTINGS.rise * earlier, _SETTINGS.harmless), found, earlier)


def _precision_at(
    tabulate: Tabulate, space: Space, base: Floats, values: Floats, slope: Floats, is_constraint: Bools
) -> Floats:
    """The precisions along a line from `base`, where the responses have these `values` and `slope`."""
    direction = _line_direction(space, base)

    def changes(lengths: Floats, responses: Ints) -> Floats:
        return tabulate(base + lengths[:, None] * direction, responses) - values[responses]

    precision = np.full(len(values), DOUBLE_PRECISION)
    rough = np.flatnonzero(slope > 0)
    if len(rough):
        smooth, slope[rough] = _compare_slopes(lambda lengths: changes(lengths, rough), slope[rough])
        rough = rough[~smooth]
    if len(rough):
        lengths = np.outer(_SETTINGS.spacings, _SETTINGS.positions)
        sampled = changes(lengths.ravel(), rough).reshape(*lengths.shape, -1)
        for response, lines in zip(rough, sampled.transpose(2, 0, 1), strict=True):
            round_off = _SETTINGS.round_off * max(slope[response], abs(values[response]))
            noise = _noise_along(lines, round_off)
            if noise > _SETTINGS.significant * round_off or not is_constraint[response]:
                precision[response] = noise / slope[response]
    return in_decades(precision)


def _line_direction(space: Space, base: Floats) -> Floats:
    """A direction from `base` that moves each continuous or random variable by about its size."""
    direction = usual_sizes(space, base) * np.random.default_rng(0).uniform(*_SETTINGS.direction, len(base))
    direction *= np.where(base + _SETTINGS.longest * direction > space.ceiling, -1, 1)
    direction[np.setdiff1d(space.design_columns[~space.continuous], space.random_columns)] = 0
    direction[space.stepped] = 0
    return direction


def _compare_slopes(changes: Callable[[Floats], Floats], slope: Floats) -> tuple[Bools, Floats]:
    """Which responses are smooth, and their overall `slope`, raised to at least that of the long steps."""
    steps = np.array([DOUBLE_PRECISION**0.5, _SETTINGS.long_step, 2 * _SETTINGS.long_step])
    short, once, twice = changes(steps) / steps[:, None]
    long = 2 * once - twice  # Richardson's extrapolation
    slope = np.fmax(slope, np.where(once * twice > 0, np.minimum(np.abs(once), np.abs(twice)), 0.0))
    allowed = _SETTINGS.same_slope * np.maximum(np.abs(long), _SETTINGS.flat * slope)
    return np.abs(short - long) < allowed, slope


def _noise_along(lines: Floats, round_off: float) -> float:
    """The standard deviation of one response's noise, from its values on the lines, shape (lines, points).

    It is the largest residual of the polynomial fits that does not scale as a smooth function's would.
    """
    positions, terms = np.array(_SETTINGS.positions), _SETTINGS.degree + 1
    found = []
    for line in lines:
        known = np.isfinite(line)
        if (freedom := known.sum() - terms) > 1:
            basis = np.vander(positions[known], terms)
            residual = line[known] - basis @ np.linalg.lstsq(basis, line[known])[0]
            found.append(max(np.sqrt(residual @ residual / freedom), round_off))
    residuals = np.array(found)
    growth = residuals[1:] / residuals[:-1]
    level, leapt = residuals[:-1][growth < _SETTINGS.level], residuals[1:][growth > _SETTINGS.leap]
    return float(max([round_off, *level, *leapt]))


def in_decades(precision: Floats) -> Floats:
    """Rounded up to a power of ten, so that one program's outputs mostly share their difference steps."""
    decades = np.ceil(np.log10(np.maximum(precision, DOUBLE_PRECISION)))
    return np.clip(10**decades, DOUBLE_PRECISION, _SETTINGS.coarsest)


def common_within_arrays(precision: Floats, arrays: Ints, all_alike: bool) -> Floats:
    """With most elements of each array raised to one precision, so that they share their difference steps.

    `arrays` numbers the array to which each response belongs, in rising order. With `all_alike` the noisier
    elements are lowered to it too: among a thousand, some always have a kink where the noise is measured.
    """
    parts = np.split(precision, np.flatnonzero(np.diff(arrays)) + 1)
    common = [np.sort(part)[int(_SETTINGS.array_quantile * (len(part) - 1))] for part in parts]
    return np.maximum(np.repeat(common, [len(part) for part in parts]), 0.0 if all_alike else precision)
