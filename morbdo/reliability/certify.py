"""Certification: a converged, explored search for every constraint of every design."""

import numpy as np

from morbdo.arrays import Bools, Floats, Ints
from morbdo.model.model import Model
from morbdo.reliability.explore import explore, scatter
from morbdo.reliability.inverse import Ascent
from morbdo.reliability.points import Points, interpolate

#: A design passes if it falls short of its β by less than this. The promise is 0.01.
SHORTFALL = 0.003

ASCENT = Ascent(tolerance=2e-5, relative=1e-4)


def examine(model: Model, X: Floats, targets: Floats, starts: Points | None = None) -> tuple[Points, Ints]:
    """The worst points of each design, searched for and explored from scratch; and the rough constraints."""
    found = ASCENT(model, X, _completed(model, targets, starts))
    found, rough = explore(model, X, found.distinct(), ASCENT)
    return found, np.unique(found.constraint[np.isin(found.group, rough)])


def certify(model: Model, X: Floats, targets: Floats, starts: Points, pilots: Ints) -> Points:
    """The worst points of designs that lie along a front, each branch a row.

    The `pilots`, designs spread along the front, are explored in full. The others search from their own
    `starts` and from every branch found at the pilots nearby. A constraint that was rough at any pilot
    is explored at all designs; any other gets two scouts a design, different from its neighbours'.
    """
    found, rough = examine(model, X[pilots], targets[pilots], starts.of(pilots))
    others = np.setdiff1d(np.arange(len(X)), pilots)
    if not len(others):
        return found.but(owner=pilots[found.owner])
    designs, unit = X[others], model.space.unit(X)
    inherited = interpolate(unit[pilots], found[found.beta > 0], unit[others])
    inherited = inherited.rescaled(targets[others][inherited.owner, inherited.constraint])
    rest = ASCENT(
        model, designs, _completed(model, targets[others], Points.join(starts.of(others), inherited))
    )
    rest = rest.distinct()

    top = rest.worst()
    top = top[(top.beta > 0) & ~np.isin(top.constraint, rough)]
    checks = Points.join(top, top)
    number = 3 * checks.owner + np.repeat([3, 5], len(top))
    checks = checks.but(u=checks.beta[:, None] * scatter(model.problem.axes[checks.constraint], number))
    checks = checks.evaluated(model, designs)
    higher = checks[checks.g > np.tile(top.g + 1e-4 * top.slope, 2)]
    rest = Points.join(rest, ASCENT(model, designs, higher)).distinct()

    doubtful = np.isin(rest.constraint, np.concatenate([rough, higher.constraint]))
    rest = Points.join(rest[~doubtful], explore(model, designs, rest[doubtful], ASCENT)[0])
    return Points.join(found.but(owner=pilots[found.owner]), rest.but(owner=others[rest.owner]))


def passes(model: Model, X: Floats, found: Points) -> Bools:
    """For each row, whether it is shown to be safe at its target, less `SHORTFALL`."""
    slack = (np.maximum(1e-9, model.precision) * model.magnitude)[found.constraint]
    safe = (found.g <= slack * (found.beta == 0)) & (found.converged | (found.excess < -1))
    # g / slope can mislead, as it does beside a pole, so step back and look.
    close = np.flatnonzero(~safe & found.converged & (found.beta > 0) & (found.excess < SHORTFALL))
    inner = found[close].but(u=found.u[close] * np.maximum(0, 1 - 2 * SHORTFALL / found.beta[close, None]))
    safe[close] = inner.evaluated(model, X).g <= 0
    return safe


def _completed(model: Model, targets: Floats, starts: Points | None) -> Points:
    """The distinct `starts` that are shifted, and the origin for each group that has none."""
    origins = Points.origins(targets, len(model.space.random_names))
    if starts is None:
        return origins
    starts = starts[starts.beta > 0]
    starts = starts.but(g=np.full(len(starts), np.nan)).distinct()
    return Points.join(starts, origins[~np.isin(origins.group, starts.group)])
