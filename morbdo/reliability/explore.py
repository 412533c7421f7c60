"""Looking beyond a local maximum: for saddles, further MPPs and failure inside the ball."""

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, pairs, ranks, ratio
from morbdo.model.model import Model
from morbdo.reliability.inverse import Ascent
from morbdo.reliability.points import Points

_RAY = np.array([-1.0, 0.0, 0.5])  # scouts on the line through the maximum, as fractions of it
_SURPRISING = 0.3
_SADDLE = 0.5  # the surprise at which the maximum of a quadratic limit state turns into a saddle
_ROUNDS = 3


def explore(
    model: Model, X: Floats, found: Points, ascent: Ascent, thorough: bool = False, sign: Floats | None = None
) -> tuple[Points, Ints]:
    """Add to the local maxima `found` the others that can be found, and name the treacherous groups:
    those with several maxima or one inside the ball, or that come close to having them.

    Scouts sample the ball. Where g is a rising function of one direction, as it nearly is for most
    limit states, a scout's value follows from its place along that direction. Where some scout lies
    well above that, the group is *rough*: more scouts go out, and searches start from the most
    surprising. A search from beside the maximum tests for a saddle. `thorough` treats all as rough.

    `sign`, one entry a design and constraint, is that of the function maximised.
    """
    top = found.worst()
    top = top[(top.beta > 0) & (top.g < np.inf)]
    if not len(top):
        return found, top.group
    axes = model.problem.axes[top.constraint]
    sizes = axes.sum(axis=1)

    def signs(points: Points) -> Floats:
        return np.ones(len(points)) if sign is None else sign[points.owner, points.constraint]

    def scout(groups: Ints, u: Floats) -> Points:
        points = top[groups].but(u=u).evaluated(model, X)
        return points.but(g=points.g * signs(points))

    def scattered(counts: Ints, skip: int) -> tuple[Ints, Floats]:
        groups = np.repeat(np.arange(len(top)), counts)
        number = skip + ranks(groups, np.zeros(len(groups)))
        return groups, top.beta[groups, None] * scatter(axes[groups], number)

    on_ray = (
        np.repeat(np.arange(len(top)), len(_RAY)),
        (top.u[:, None] * _RAY[:, None]).reshape(-1, axes.shape[1]),
    )
    along, axis = np.nonzero(axes)
    on_axis = np.eye(axes.shape[1])[axis] * top.beta[along, None]
    sent = [on_ray, (along, on_axis), (along, -on_axis), scattered(np.full(len(top), 3), 0)]
    groups = np.concatenate([part[0] for part in sent])
    scouts = scout(groups, np.vstack([part[1] for part in sent]))
    profile = np.column_stack([scouts.g[: len(on_ray[0])].reshape(len(top), -1), top.g])

    # What matters less far from the limit may be larger before it counts as a surprise.
    slack = np.zeros(len(top)) if thorough else np.maximum(-top.g / 2, 0)
    surprise = _surprise(top[groups], profile[groups], slack[groups], scouts)
    treacherous = (top.slope == 0) | (norms(top.u) < 0.999 * top.beta)
    treacherous[groups[surprise > _SADDLE]] = True
    rough = treacherous | thorough
    rough[groups[surprise > _SURPRISING]] = True
    more, u = scattered(rough * (48 + 8 * sizes if thorough else 8 + 3 * sizes), 3)
    if len(more):
        groups, scouts = np.concatenate([groups, more]), Points.join(scouts, scout(more, u))
    surprise = _surprise(top[groups], profile[groups], slack[groups], scouts)

    beside = np.flatnonzero((sizes > 1) & (rough | (top.excess > -top.beta)))
    starts = top[beside].but(u=_beside(top[beside], axes[beside]))
    visited, growing = found, rough
    for _ in range(_ROUNDS):
        for _ in range(3 if thorough else 2):
            eligible = growing[groups] & ((surprise > _SURPRISING) | (top.slope == 0)[groups])
            eligible = np.flatnonzero(eligible & _unvisited(scouts, visited, found))
            chosen = scouts[eligible[ranks(groups[eligible], surprise[eligible]) == 0]]
            starts, visited = Points.join(starts, chosen), Points.join(visited, chosen)
        if not len(starts):
            break
        best = found.worst()
        reached = ascent(
            model, X, starts, signs(starts), known=best[np.searchsorted(best.group, starts.group)]
        )
        before, found = found, Points.join(found, reached).distinct()
        growing = _count(found, top) > _count(before, top)
        visited, starts = Points.join(visited, reached), starts[:0]
    return found, top.group[treacherous | (_count(found, top) > 1)]


def scatter(axes: Bools, number: Ints) -> Floats:
    """Points of a fixed sequence in the unit ball of each row's `axes`: opposite pairs on the sphere,
    then one inside, in turn."""
    table = np.random.default_rng(1).standard_normal((number.max(initial=0) + 1, axes.shape[1]))
    kind = number % 3
    heading = directions(table[number - (kind == 1)] * axes)
    depth = (0.55 + (number // 3) * 0.618034) % 1
    return heading * np.choose(kind, [1.0, -1.0, 0.15 + 0.8 * depth])[:, None]


def _surprise(top: Points, profile: Floats, slack: Floats, scouts: Points) -> Floats:
    """How far each scout rises from what its place along the ray predicts (0) towards the maximum (1)."""
    rising = np.minimum.accumulate(np.maximum(profile, -1e300)[:, ::-1], axis=1)[:, ::-1]
    knots = np.append(_RAY, 1.0)
    place = np.clip(ratio(dots(scouts.u, top.u), dots(top.u, top.u)), -1, 1)
    weights = np.column_stack([np.interp(place, knots, column) for column in np.eye(len(knots))])
    expected = (weights * rising).sum(axis=1)
    room = top.g - expected + slack + 1e-2 * top.beta * top.slope
    higher = scouts.g > top.g + 1e-3 * top.slope
    return np.where(higher, 1 + ratio(scouts.g - top.g, room), ratio(scouts.g - expected, room))


def _beside(top: Points, axes: Bools) -> Floats:
    """45° from each maximum, in a direction that has a good share of every axis."""
    rng = np.random.default_rng(2)
    generic = axes * rng.uniform(0.5, 1, axes.shape[1]) * rng.choice([-1, 1], axes.shape[1])
    outward = directions(top.u)
    sideways = directions(generic - dots(generic, outward)[:, None] * outward)
    return top.beta[:, None] * directions(outward + sideways)


def _unvisited(scouts: Points, visited: Points, found: Points) -> Bools:
    """Scouts far from every start and maximum so far, or higher than every maximum."""
    i, k = pairs(scouts.group, visited.group)
    distance = np.full(len(scouts), np.inf)
    np.minimum.at(distance, i, norms(scouts.u[i] - visited.u[k]) / scouts.beta[i])
    best = found.worst()
    higher = scouts.g > best.g[np.searchsorted(best.group, scouts.group)]
    return (distance > 0.5) | (higher & (distance > 0))


def _count(points: Points, top: Points) -> Ints:
    return np.bincount(pairs(top.group, points.group)[0], minlength=len(top))
