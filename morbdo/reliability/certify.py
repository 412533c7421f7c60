"""Certification: a converged, explored search for every constraint of every design."""

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, ranks
from morbdo.model.model import Model
from morbdo.reliability.mpp.explore import DEEP, LIGHT, explore
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import MAX_BRANCHES, OTHER_BRANCH, Points, interpolate
from morbdo.reliability.mpp.scouts import scatter
from morbdo.reliability.mpp.steps import beyond_known_steps, steps_between

#: A design passes if it falls short of its β by less than this. The promise is 0.01.
SHORTFALL = 0.003

#: Between pilots, a smooth constraint with this much room, in β, is taken at their interpolated MPP.
_REMOTE = 5.0
_SHARING_ROUNDS = 3

ASCENT = Ascent(tolerance=2e-5, relative=1e-4)
_BETWEEN = Ascent(tolerance=1e-4, relative=2e-3)  # between pilots, which give it a start beside the maximum


def certify(model: Model, X: Floats, targets: Floats, held: Points, pilots: Ints) -> Points:
    """The worst points of designs that lie along a front, each branch a row.

    The `pilots`, designs spread along the front, are explored in full. The others search from every
    branch found at the pilots nearby, and from the points `held` for them where those bind. A constraint
    with a step, or multimodal at any pilot, is explored at all designs; any other gets two scouts a design,
    different from its neighbours', and is explored if one of them is higher than the maximum.
    """
    held = held[held.beta > 0]
    found = ASCENT(model, X[pilots], _completed(model, targets[pilots], held.of(pilots)))
    found, groups = explore(model, X[pilots], found.distinct(), ASCENT, DEEP)
    others = np.setdiff1d(np.arange(len(X)), pilots)
    if len(others):
        top = found.worst()
        steps_between(model, X[pilots], top[(top.slope > 0) & (top.excess > -top.beta)])
    multimodal = np.union1d(found.constraint[np.isin(found.group, groups)], np.flatnonzero(model.stepped))

    designs, unit = X[others], model.space.unit(X)
    inherited = interpolate(unit[pilots], found[found.beta > 0], unit[others])
    inherited = inherited.rescaled(targets[others][inherited.owner, inherited.constraint])
    rest = _search(model, designs, targets[others], inherited, held.of(others), multimodal)

    top = rest.worst()
    top = top[(top.beta > 0) & ~np.isin(top.constraint, multimodal)]
    checks = Points.join(top, top)
    number = 3 * checks.owner + np.repeat([3, 5], len(top))
    checks = checks.but(u=checks.beta[:, None] * scatter(model.problem.axes[checks.constraint], number))
    checks = checks.evaluated_near(model, designs)
    higher = checks[checks.g > np.tile(top.g + 1e-4 * top.slope, 2)]
    rest = Points.join(rest, ASCENT(model, designs, higher)).distinct()

    doubtful = np.isin(rest.constraint, np.concatenate([multimodal, higher.constraint]))
    rest = Points.join(rest[~doubtful], explore(model, designs, rest[doubtful], ASCENT, LIGHT)[0])
    return Points.join(found.but(owner=pilots[found.owner]), rest.but(owner=others[rest.owner]))


def _search(
    model: Model, X: Floats, targets: Floats, inherited: Points, held: Points, multimodal: Ints
) -> Points:
    """Local searches from the better of two starts, where a constraint is near enough to need one."""
    expected = inherited.worst()
    held = held[np.isin(held.group, expected.group[expected.excess > -0.5])].evaluated(model, X)
    binding = held[np.isin(held.group, held.group[held.binding(model)])]
    starts = _completed(model, targets, Points.join(binding, inherited))
    expected_remote = np.isin(starts.group, expected.group[expected.excess < -_REMOTE])
    starts = starts.evaluated_near(model, X)
    remote = expected_remote & (starts.excess < -_REMOTE) & ~np.isin(starts.constraint, multimodal)
    settled = starts[remote].but(converged=np.ones(remote.sum(), dtype=bool))
    return Points.join(settled, _BETWEEN(model, X, starts[~remote])).distinct()


def share_branches(model: Model, X: Floats, found: Points) -> Points:
    """Search at every design from each branch, and beyond each step, that only other designs have.

    It is luck which design's scouts find a narrow branch, and this makes the luck of one serve all.
    """
    if model.edges:
        top = found.worst()
        found = Points.join(
            found, beyond_known_steps(model, X, top[(top.slope > 0) & ~top.failing_grossly], ASCENT)
        ).distinct()
    several = np.unique(found.constraint[ranks(found.group, found.g) > 0]) if len(X) > 1 else ()
    for constraint in several:
        tried = found[:0]
        for _ in range(_SHARING_ROUNDS):
            own = found[
                (found.constraint == constraint) & ~np.isin(found.group, found.group[found.failing_grossly])
            ]
            pooled = own.rescaled(np.ones(len(own))).but(owner=0 * own.owner, g=own.excess)
            pooled = pooled[pooled.distance_to(tried) > OTHER_BRANCH].leaders(OTHER_BRANCH, MAX_BRANCHES)
            if not len(pooled):
                break
            tried, top = Points.join(tried, pooled), own.worst()
            starts = pooled[np.tile(np.arange(len(pooled)), len(top))].but(
                owner=np.repeat(top.owner, len(pooled))
            )
            starts = starts.rescaled(np.repeat(top.beta, len(pooled)))
            starts = starts[starts.distance_to(own) > OTHER_BRANCH]
            known = top[np.searchsorted(top.owner, starts.owner)]
            found = Points.join(found, ASCENT(model, X, starts, known=known)).distinct()
    return found


def passes(model: Model, X: Floats, found: Points) -> Bools:
    """For each row, whether it is shown to be safe at its target, less `SHORTFALL`."""
    safe = (found.g <= 0) & (found.converged | (found.excess < -1))
    safe[found.beta == 0] = found[found.beta == 0].hold(model, X, within=1e-9)
    # g / slope can mislead, as it does beside a pole, so step back and look.
    close = np.flatnonzero(~safe & found.converged & (found.beta > 0) & (found.excess < SHORTFALL))
    inner = found[close].but(u=found.u[close] * np.maximum(0, 1 - 2 * SHORTFALL / found.beta[close, None]))
    safe[close] = inner.evaluated_near(model, X).g <= 0
    return safe


def _completed(model: Model, targets: Floats, starts: Points) -> Points:
    """The distinct `starts`, the earlier where two are alike, and the origin for each group that has none."""
    origins = Points.origins(targets, len(model.space.random_names))
    starts = starts.but(g=np.full(len(starts), np.nan)).distinct()
    return Points.join(starts, origins[~np.isin(origins.group, starts.group)])
