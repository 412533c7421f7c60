"""The inverse search where gradients lead nowhere, as on the staircase of a rounded input.

A direct search (Audet and Dennis, 2006) polls points all around the highest so far, in other directions each
time, and halves its step whenever none is higher. It has converged when the shortest step finds none.
"""

from collections.abc import Callable

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, norms, ranks, ratio

#: For some rows, from a trial u: the u evaluated, and g there.
Evaluate = Callable[[Ints, Floats], tuple[Floats, Floats]]

_FIRST_STEP = 0.25  # of β: wider than the treads of any staircase that leaves β well defined
_LAST_STEP = 2e-3  # in u: a point this near the top is within the shortfall that certification allows
_POLLS = 40  # nine halvings, and thirty moves


def poll(
    evaluate: Evaluate, u: Floats, g: Floats, beta: Floats, axes: Bools, gain: Floats
) -> tuple[Floats, Floats, Bools]:
    """From each u, the highest point found in the ball of its `axes`, g there, and whether it converged.

    A rise of less than `gain` is kept, but does not keep the step from being halved.
    """
    u, g, step = u.copy(), g.copy(), _FIRST_STEP * beta
    for number in range(_POLLS):
        running = np.flatnonzero((step > _LAST_STEP) & (g < np.inf))
        if not len(running):
            break
        row, axis = np.nonzero(axes[running])
        moves = _turned_axes(axes[running[row]], axis, number) * step[running[row], None]
        rows = np.tile(running[row], 2)
        trial = u[rows] + np.vstack([moves, -moves])
        trial, height = evaluate(rows, trial * np.minimum(1, ratio(beta[rows], norms(trial), 1.0))[:, None])
        best = np.flatnonzero(ranks(rows, height) == 0)
        rows, rise = rows[best], height[best] - g[rows[best]]
        step[rows[rise <= gain[rows]]] /= 2
        u[rows[rise > 0]], g[rows[rise > 0]] = trial[best[rise > 0]], height[best[rise > 0]]
    return u, g, (step <= _LAST_STEP) | (g == np.inf)


def _turned_axes(axes: Bools, axis: Ints, number: int) -> Floats:
    """Each row's `axis` after a reflection that depends on `number`. Every other poll keeps the axes as they
    are, since the edges of a rounded input's steps run along them."""
    unit = np.eye(axes.shape[1])[axis]
    mirror = directions(np.where(axes, np.random.default_rng(number).standard_normal(axes.shape[1]), 0)) * (
        number % 2
    )
    return unit - 2 * mirror * mirror[np.arange(len(axis)), axis, None]
