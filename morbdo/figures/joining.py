"""Where a line may join designs. It suggests designs between them, which a discrete variable rules out.

A result of format 1 does not say which variables are discrete, so there it is read from their values. A
continuous one that is taken for discrete costs only a line.
"""

from collections.abc import Sequence

import numpy as np

from morbdo.arrays import Bools, Floats, norms
from morbdo.elements import split_element
from morbdo.results.fronts import Front

_GAP = 0.04  # of the objectives' ranges
_USUAL_STEPS = 3  # a gap is longer than so many median steps, too
_SAME = 1e-6  # relative: no two sizes in a catalogue are closer
_ROUNDING = 1e-13  # relative, of a number that was typed
_TYPED = 6  # significant digits, at most, in a whole number or a size from a catalogue


def discrete(fronts: Sequence[Front]) -> Bools:
    """For each design variable, whether it is."""
    first = fronts[0]
    if not first.description:
        return _looks_discrete(np.vstack([front.X for front in fronts]))
    stated = {entry.name for entry in first.description if entry.role == "design" and entry.discrete}
    return np.array([split_element(name)[0] in stated for name in first.variables], dtype=bool)


def _looks_discrete(X: Floats) -> Bools:
    """For each variable, whether its values are round numbers, or the same few again and again."""

    def recurring(values: Floats) -> bool:
        return not len(values) or bool(np.mean(np.unique(values, return_counts=True)[1] > 1) > 0.5)

    def is_discrete(values: Floats) -> bool:
        if np.allclose(values, [float(f"{value:.{_TYPED}g}") for value in values], rtol=_ROUNDING, atol=0):
            return True
        # A continuous variable repeats too, but only at its bounds.
        return recurring(values) and recurring(values[(values > values.min()) & (values < values.max())])

    return np.array([is_discrete(values) for values in X.T], dtype=bool)


def jumps(values: Floats) -> Bools:
    """For each step from one design to the next, whether any of these discrete variables changes."""
    return np.asarray(~np.isclose(values[:-1], values[1:], rtol=_SAME, atol=_SAME**2).all(axis=1))


def across_targets(fronts: Sequence[Front]) -> str:
    """The style of a line from one target's optimum to the next: none where every variable is discrete."""
    return "none" if discrete(fronts).all() else "-"


def gaps(points: Floats) -> Bools:
    """For each step between points, scaled to the objectives' ranges, whether it is unusually long."""
    steps = norms(np.diff(points, axis=0))
    return steps > (max(_GAP, _USUAL_STEPS * np.median(steps)) if len(steps) > 1 else -1)


def broken(points: Floats, breaks: Bools) -> Floats:
    """The points in order, with a row of NaN in each step that no line should cross."""
    return np.insert(points, np.flatnonzero(breaks) + 1, np.nan, axis=0)
