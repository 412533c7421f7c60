"""Tangent planes at the worst points that the inverse search found, and the risk that those leave out.

Every first-order probability of a certified design is a sum, or a union, over these planes. Two things
need care: a worst point on a plateau has no gradient, and a search keeps only so many MPPs.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, dots, norms, pairs, ranks
from morbdo.errors import BudgetError, ModelError
from morbdo.evaluation.model import Model
from morbdo.reliability.crossings import crossings
from morbdo.reliability.indices import HORIZON
from morbdo.reliability.mpp.points import MAX_MPPS, Points
from morbdo.reliability.planes import Planes
from morbdo.text import argument


@dataclass(frozen=True)
class PlateauSettings:
    """For worst points on a plateau, where g is level, as it is when an output is rounded."""

    #: In β. The radius at which failure begins is located to within this.
    edge_tolerance: float = 0.002
    #: A plateau's plane i is dropped if βᵢ αᵢ·αₖ > same_mode · βₖ for a nearer plane k. Its MPP then lies
    #: about on plane k, so it is the same failure mode, seen through rounding.
    same_mode: float = 0.85


PLATEAU = PlateauSettings()


def worst_planes(model: Model, X: Floats, worst: Points) -> Planes:
    """The planes at the `worst` points of the designs X; constraints taken at the means have none.

    For a point on a plateau the plane is square to its ray, at the radius where failure begins. A search
    stops on whichever plateau it meets, so those that repeat a nearer plane's failure mode are dropped.
    """
    worst = worst[worst.beta > 0]
    planes = Planes.at_worst(with_secants(model, X, worst))
    on_plateau = planes.points.slope != worst.slope
    if not on_plateau.any():
        return planes
    i, k = pairs(worst.pair_id[on_plateau], worst.pair_id)
    i, index = np.flatnonzero(on_plateau)[i], np.clip(planes.index, 0, None)
    place = ranks(worst.pair_id, -index)
    same_mode = index[i] * dots(planes.normal[i], planes.normal[k]) > PLATEAU.same_mode * index[k]
    kept = np.setdiff1d(np.arange(len(planes)), i[same_mode & (place[k] < place[i])])
    planes, rows = planes[kept], np.flatnonzero(on_plateau[kept] & (index[kept] < HORIZON))

    points, normal = planes.points[rows], planes.normal[rows]
    with suppress(BudgetError, ModelError):  # the secants' planes then stand
        radius = norms(points.u)
        limits = -HORIZON - radius, HORIZON - radius
        steps = crossings(model, X, points, normal, limits, PLATEAU.edge_tolerance)
        edges = points.but(u=np.minimum(radius + steps, HORIZON)[:, None] * normal, g=np.zeros(len(rows)))
        planes = planes.replaced(rows, Planes(edges, normal))
    return planes


def with_secants(model: Model, X: Floats, worst: Points) -> Points:
    """`worst`, with the secant slope max(g(u) − g(0), 0) / ‖u‖ for each point on a plateau.

    If a cap or an error of the model prevents that, the slopes stay zero.
    """
    rows, slope = np.flatnonzero(worst.undefined & np.isfinite(worst.g)), worst.slope.copy()
    if len(rows):
        with suppress(BudgetError, ModelError):
            level = worst[rows]
            rise = level.g - level.but(u=0 * level.u).evaluated_near(model, X).g
            slope[rows] = np.maximum(rise, 0) / norms(level.u)
    return worst.but(slope=slope)


def omitted_probability(model: Model, planes: Planes, designs: int) -> Floats:
    """The probability that may lie at MPPs which the search did not keep. Shape (designs, m).

    It is zero unless a constraint has as many planes as a search keeps. No omitted MPP is likelier than the
    last one kept. There are taken to be as many again, or enough to make one at each end of each axis.
    """
    counts, farthest = np.zeros((2, designs, len(model.constraints)))
    where = planes.points.owner, planes.points.constraint
    np.add.at(counts, where, 1)
    np.maximum.at(farthest, where, planes.index)
    more = np.maximum(2 * model.problem.axes[model.constraints].sum(axis=1) - MAX_MPPS, MAX_MPPS)
    return np.where(counts >= MAX_MPPS, more * special.ndtr(-farthest), 0.0)


def omitted_mpp_notes(model: Model, affected: Bools, consequence: str) -> list[str]:
    """One warning for the constraints that are marked in `affected`, shape (designs, m), if any are."""
    names = [repr(model.problem.responses[j].name) for j in np.flatnonzero(affected.any(axis=0))]
    if not names:
        return []
    others = f" (and {len(names) - 1:,} more)" if len(names) > 1 else ""
    return [
        f"{names[0]}{others} has at least {MAX_MPPS} most probable points (MPPs), which is all that a "
        f"search keeps, so {consequence}. If it is the greatest of many values, return them as an array, and "
        "each is counted. Otherwise measure it with verify, and correct it with "
        f"{argument('calibrate', True)}."
    ]
