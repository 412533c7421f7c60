"""Sparing the differences in variables that a response is given but ignores.

An element of an array often follows a few of many variables. Once that has been seen, one step in all the
others together shows whether it still ignores them. Nothing is assumed: any change brings them all back.
"""

import numpy as np

from morbdo.arrays import Bools, Floats, Ints
from morbdo.model.differences import Differences

MANY = 32  #: variables: with fewer, all the differences cost little
_SHARED = 0.25  # of the variables: a point with more responses is stepped once in each, for all of them


class Sparsity:
    """The variables that each response has been seen to follow."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._followed = np.zeros(shape, dtype=bool)

    def __call__(
        self, differences: Differences, points: Floats, responses: Ints, values: Floats, wanted: Bools
    ) -> tuple[Floats, Floats]:
        """As `differences`."""
        followed = self._followed[responses]
        idle = wanted & ~followed
        counts = idle.sum(axis=1)
        rows = np.flatnonzero((counts >= MANY) & followed.any(axis=1))
        if len(rows):
            run = np.cumsum(np.append(False, (np.diff(points[rows], axis=0) != 0).any(axis=1)))
            rows = rows[np.bincount(run)[run] < _SHARED * counts[rows]]
        if len(rows):
            space, here = differences.space, points[rows]
            # Unequal steps, so that no two effects cancel
            steps = np.random.default_rng(5).uniform(1, 2, points.shape[1]) * space.sizes(here) * idle[rows]
            steps *= np.sqrt(differences.precision[responses[rows], None])
            there = here + np.where(here + steps > space.ceiling, -steps, steps)
            ignoring = rows[
                differences.evaluate(there, np.arange(len(rows)), responses[rows]) == values[rows]
            ]
            wanted = wanted.copy()
            wanted[ignoring] &= followed[ignoring]
        gradient, sizes = differences(points, responses, values, wanted)
        row, column = np.nonzero(gradient)
        self._followed[responses[row], column] = True
        return gradient, sizes
