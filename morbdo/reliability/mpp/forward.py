"""The forward search: the first-order reliability index, and the failure points nearest the origin.

The index is the radius at which the inverse search's G crosses zero, and dG/dβ = ‖∇g‖. So a bracketed
Newton iteration on the radius finds it, and inherits the inverse search's safeguards.
"""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats, norms, ranks, ratio
from morbdo.model.model import Model
from morbdo.reliability.mpp.explore import LIGHT, THOROUGH, Scouting, explore
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.mpp.steps import beyond_steps

#: The model is not evaluated farther out than this, or two beyond the target.
HORIZON = 8.0
_FARTHEST = 37.0  # Φ(−37) is the last probability that a float holds


def roots(
    model: Model,
    X: Floats,
    starts: Points,
    horizon: Floats,
    ascent: Ascent,
    tolerance: float = 1e-6,
    steps: bool = False,
) -> tuple[Points, Floats]:
    """From each start, the nearest point of g = 0 on its branch, and its signed distance.

    Past the row's `horizon` the distance is extrapolated along the tangent plane; it is infinite where
    that leads nowhere. In the points returned g has the sign that is negative at the origin.
    With `steps`, a constraint that is known to have one is searched for it at each radius.
    """
    at_origin = starts.but(u=np.zeros_like(starts.u)).evaluated_near(model, X)
    origin = at_origin.g
    sign = np.where(origin > 0, -1.0, 1.0)
    index = np.where(np.isfinite(origin), 0.0, np.inf)
    low, high = np.zeros(len(starts)), np.full(len(starts), np.inf)
    settled = ~np.isfinite(origin) | (origin == 0)
    finished = [(np.flatnonzero(settled), at_origin[settled])]
    rows = np.flatnonzero(~settled)
    current = starts[rows].rescaled(np.minimum(starts.beta[rows], horizon[rows]))
    for remaining in reversed(range(60)):
        if not len(rows):
            break
        current = ascent(model, X, current, sign[rows])
        if steps and model.stepped[current.constraint].any():
            own = current.but(owner=np.arange(len(rows)))  # so that each row is a group
            looked = model.stepped[own.constraint] & (own.slope > 0)
            edges = beyond_steps(model, X[current.owner], own[looked], sign[rows][looked], ascent, wary=True)
            current = Points.join(own, edges).worst().but(owner=current.owner)
        radius, crossed = norms(current.u), current.g >= 0
        low[rows] = np.where(crossed, np.where(low[rows] < radius, low[rows], 0.0), current.beta)
        high[rows] = np.where(crossed, radius, high[rows])
        on_sphere = radius > current.beta * (1 - 1e-9)
        newton = np.where(on_sphere, radius - current.excess, np.inf)

        near = (np.abs(newton - radius) < tolerance**0.5 / 10) & (
            np.abs(current.g) < 0.01 * np.abs(origin[rows])
        )
        pinched = high[rows] - low[rows] < 10 * tolerance
        beyond = low[rows] >= horizon[rows]
        done = near | pinched | beyond | (remaining == 0)
        estimate = np.where(near | beyond, newton, np.where(pinched | ~crossed, low[rows], high[rows]))
        index[rows[done]] = np.where(estimate < _FARTHEST, estimate, np.inf)[done]
        finished.append((rows[done], current[done]))

        inside = (newton > low[rows]) & (newton < high[rows]) & (newton < 2 * current.beta + 3)
        # Beside a pole Newton's steps are minute, however far the root is.
        inside &= (np.abs(newton - radius) > 0.05 * radius) | (np.abs(current.g) < np.abs(origin[rows]))
        otherwise = np.where(np.isfinite(high[rows]), (low[rows] + high[rows]) / 2, 2 * current.beta + 1)
        following = np.minimum(np.where(inside, newton, otherwise), horizon[rows])
        scale = np.where(on_sphere | crossed, ratio(following, radius), 1.0)
        current = current.but(beta=following, u=current.u * scale[:, None])[~done]
        rows = rows[~done]
    order = np.argsort(np.concatenate([rows for rows, _ in finished]))
    return Points.join(*(points for _, points in finished))[order], sign * index


def first_order(model: Model, X: Floats, targets: Floats) -> tuple[Floats, Points]:
    """The signed index of each design and constraint, and every MPP found within the horizon.

    A constraint that reads no random variable has an infinite index, of the sign of its verdict.
    """
    ascent = Ascent(tolerance=1e-8, relative=1e-6)
    starts = Points.origins(np.where(targets > 0, targets, 3.0) + 1, len(model.space.random_names))
    sign = np.where(starts.evaluated_near(model, X).g > 0, -1.0, 1.0).reshape(targets.shape)
    index = sign * np.inf
    starts = starts[model.problem.axes[starts.constraint].any(axis=1)]
    horizons = np.maximum(HORIZON, targets + 2)

    def search(starts: Points, effort: Scouting) -> tuple[Points, Floats]:
        found = ascent(model, X, starts, sign[starts.owner, starts.constraint])
        found, _ = explore(model, X, found.distinct(), ascent, effort, sign)
        return roots(model, X, found, horizons[found.owner, found.constraint], ascent, steps=True)

    found, distance = search(starts, THOROUGH)
    # Failure may come from another side at the radius found than at the one tried.
    nearest = ranks(found.group, -np.abs(distance)) == 0
    again = nearest & (np.abs(distance) > 0.01)
    radius = np.minimum(np.abs(distance) + 0.01, targets[found.owner, found.constraint] + 3)
    more, farther = search(found[again].rescaled(radius[again]), replace(LIGHT, varied=False))
    found, distance = Points.join(found, more), np.concatenate([distance, farther])

    nearest = ranks(found.group, -np.abs(distance)) == 0
    index[found.owner[nearest], found.constraint[nearest]] = distance[nearest]
    within = np.abs(distance) < horizons[found.owner, found.constraint]
    return index, found.but(g=-np.abs(distance))[within].distinct()  # the nearest of each branch
