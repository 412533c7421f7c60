"""Where a line may join designs. It suggests designs between them, which a discrete variable rules out.

A result does not say which variables are discrete, so that is read from their values. A continuous one
that is taken for discrete costs only a line.
"""

import numpy as np

from morbdo.arrays import Bools, Floats, norms

_GAP = 0.04  # of the objectives' ranges
_TYPED = 6  # significant digits, at most, in a whole number or a size from a catalogue


def discrete(X: Floats) -> Bools:
    """For each variable, whether its values are round numbers, or the same few again and again."""

    def recurring(values: Floats) -> bool:
        return not len(values) or bool(np.mean(np.unique(values, return_counts=True)[1] > 1) > 0.5)

    def is_discrete(values: Floats) -> bool:
        if np.allclose(values, [float(f"{value:.{_TYPED}g}") for value in values], rtol=1e-13, atol=0):
            return True
        # A continuous variable repeats too, but only at its bounds.
        return recurring(values) and recurring(values[(values > values.min()) & (values < values.max())])

    return np.array([is_discrete(values) for values in X.T], dtype=bool)


def jumps(X: Floats) -> Bools:
    """For each step from one design to the next, whether a discrete variable changes."""
    values = X[:, discrete(X)]
    return np.asarray(~np.isclose(values[:-1], values[1:], rtol=1e-6, atol=1e-12).all(axis=1))


def gaps(points: Floats) -> Bools:
    """For each step between points, scaled to the objectives' ranges, whether it is unusually long."""
    steps = norms(np.diff(points, axis=0))
    return steps > (max(_GAP, 3 * np.median(steps)) if len(steps) > 1 else -1)


def broken(points: Floats, breaks: Bools) -> Floats:
    """The points in order, with a row of NaN in each step that no line should cross."""
    return np.insert(points, np.flatnonzero(breaks) + 1, np.nan, axis=0)
