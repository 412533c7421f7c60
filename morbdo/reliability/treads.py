"""Worst points on a *tread*, where g is level because it is rounded, and so has no tangent plane."""

from contextlib import suppress

import numpy as np

from morbdo.arrays import Floats, dots, norms, pairs, ranks
from morbdo.errors import BudgetError, ModelError
from morbdo.model.model import Model
from morbdo.reliability.crossings import crossings
from morbdo.reliability.mpp.forward import HORIZON
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.planes import Planes

_EDGE = 0.002  # in β: how well the edge of the last safe tread is placed
_EXPLAINED = 0.85  # of a plane's index: an MPP this far towards it lies on the same limit state, but rounded


def with_secants(model: Model, X: Floats, worst: Points) -> Points:
    """With the mean slope from the origin for each point on a tread."""
    rows, slope = np.flatnonzero(worst.undefined & np.isfinite(worst.g)), worst.slope.copy()
    if len(rows):
        with suppress(BudgetError, ModelError):
            treads = worst[rows]
            rise = treads.g - treads.but(u=0 * treads.u).evaluated_near(model, X).g
            slope[rows] = np.maximum(rise, 0) / norms(treads.u)
    return worst.but(slope=slope)


def worst_planes(model: Model, X: Floats, worst: Points) -> Planes:
    """The planes at the worst points of balls. That of a tread lies where failure begins on its ray.

    A search stops on any tread, so those are left out that a nearer plane accounts for.
    """
    worst = worst[worst.beta > 0]
    planes = Planes.at_worst(with_secants(model, X, worst))
    tread = planes.points.slope != worst.slope
    if not tread.any():
        return planes
    i, k = pairs(worst.group[tread], worst.group)
    i, index = np.flatnonzero(tread)[i], np.clip(planes.index, 0, None)
    place = ranks(worst.group, -index)
    behind = index[i] * dots(planes.normal[i], planes.normal[k]) > _EXPLAINED * index[k]
    kept = np.setdiff1d(np.arange(len(planes)), i[behind & (place[k] < place[i])])
    planes, rows = planes[kept], np.flatnonzero(tread[kept] & (index[kept] < HORIZON))

    points, normal = planes.points[rows], planes.normal[rows]
    with suppress(BudgetError, ModelError):
        radius = norms(points.u)
        steps = crossings(model, X, points, normal, (-HORIZON - radius, HORIZON - radius), _EDGE)
        edges = points.but(u=np.minimum(radius + steps, HORIZON)[:, None] * normal, g=np.zeros(len(rows)))
        planes = planes.replaced(rows, Planes(edges, normal))
    return planes
