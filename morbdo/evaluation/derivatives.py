"""Forward differences, with steps that suit the point and not merely the bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints
from morbdo.problem.space import Space

#: Takes points, rows and responses, and returns ``responses[i]`` at ``points[rows[i]]``.
Evaluate = Callable[[Floats, Ints, Ints], Floats]

_BATCH = 4_000_000  # numbers in one array of points
_SIDES = (1.0, -1.0, 2.0)  # multiples of a step, tried in turn where the model fails
#: A step up to precision ** -_SLACK times too long still gives a fair slope: 630 times in double precision.
_SLACK = 0.2
_RESOLVED = 30  # times the round-off: a smaller change of a response tells its slope too roughly
_NEAR_ZERO = 0.01  # in the variable's unit: its size where nothing but loose bounds suggests one


@dataclass(frozen=True)
class Differences:
    """Takes differences in the variables themselves, so that one set of points serves both the search over
    u and the search over designs, and all the outputs of a function."""

    space: Space
    evaluate: Evaluate
    precision: Floats  #: per response

    def __call__(
        self, points: Floats, responses: Ints, values: Floats, wanted: Bools
    ) -> tuple[Floats, Floats]:
        """The `wanted` entries of the gradients at `points`, and the size of each variable there.

        A value far below the size that its bounds suggest is either in loose bounds, and must be stepped by
        a fraction of itself, or near zero by chance. Then such a step is lost in round-off, and is retaken.
        """
        precision = self.precision[responses, None]
        usual = self.space.sizes(points)
        own = np.maximum(np.abs(points), self.space.scatter)
        own = np.where(own > 0, own, np.minimum(usual, 1.0))
        small = own < usual * precision**_SLACK
        sizes = np.where(small, own, usual)
        gradient = self._slopes(points, responses, values, wanted, sizes)
        if not small.any():
            return gradient, sizes

        terms = np.abs(gradient * sizes)
        error = np.sqrt(precision) * (np.abs(values) + terms.sum(axis=1))[:, None]
        doubtful = wanted & small & (terms <= _RESOLVED * error)
        longer = self._slopes(points, responses, values, doubtful, usual)
        agrees = doubtful & (np.abs(longer - gradient) * sizes <= 2 * error)
        return np.where(agrees, longer, gradient), np.maximum(sizes, np.minimum(usual, _NEAR_ZERO))

    def _slopes(
        self, points: Floats, responses: Ints, values: Floats, wanted: Bools, sizes: Floats
    ) -> Floats:
        rows, moved = np.nonzero(wanted)
        here = points[rows, moved]
        steps = np.sqrt(self.precision[responses[rows]]) * sizes[rows, moved]
        steps = np.where(here + steps > self.space.ceiling[moved], -steps, steps)
        slopes = np.full(len(rows), np.nan)
        for side in _SIDES:
            left = np.flatnonzero(np.isnan(slopes))
            if not len(left):
                break
            there, own = here[left] + side * steps[left], rows[left]
            change = self._stepped(points, own, moved[left], there, responses[own]) - values[own]
            slopes[left] = change / np.where(there == here[left], np.inf, there - here[left])
        gradient = np.zeros(points.shape)
        gradient[rows, moved] = np.nan_to_num(slopes)
        return gradient

    def _stepped(self, points: Floats, rows: Ints, moved: Ints, there: Floats, responses: Ints) -> Floats:
        """Each response at its row of `points`, with the column `moved` set to `there`.

        The elements of an array constraint come in runs of equal points, which are stepped only once.
        """
        runs = np.cumsum(np.append(False, (points[1:] != points[:-1]).any(axis=1)))
        keys = runs[rows] * points.shape[1] + moved + 1j * there
        _, first, back = np.unique(keys, return_index=True, return_inverse=True)
        values, size = np.empty(len(rows)), max(1, _BATCH // points.shape[1])
        for start in range(0, len(first), size):
            part, served = first[start : start + size], (back >= start) & (back < start + size)
            stepped = points[rows[part]]
            stepped[np.arange(len(part)), moved[part]] = there[part]
            values[served] = self.evaluate(stepped, back[served] - start, responses[served])
        return values


# Sparing the differences in variables that a response is given but ignores.
#
# An element of an array often follows a few of many variables. Once that has been seen, one step in all the
# others together shows whether it still ignores them. Nothing is assumed: any change brings them all back.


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
