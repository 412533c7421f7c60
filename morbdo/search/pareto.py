"""Sets of objective vectors: dominance, scaling, hypervolume, and the choice of a subset.

F has shape (designs, objectives), and every objective is minimised. Z is F divided by each objective's range,
and for a hypervolume also shifted so that each objective's best is zero.
"""

import heapq

import moocore
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from morbdo.arrays import Bools, Floats, Ints, directions

_REFERENCE = 1.1  # the hypervolume's reference point in every objective: beyond 1, so that the ends count
_EXACT_VOLUME = 5  # the most objectives for which the exact hypervolume is fast enough
_EXACT_CONTRIBUTIONS = 3  # the same for each row's contribution, which every step of `select` needs
_RAYS = 8192  # directions that estimate those contributions instead, to a few tenths of a per cent
_NO_RANGE = 1e-8  # a range ≤ this × the objective's magnitude is the optimiser's round-off


def nondominated(F: Floats) -> Ints:
    """The indices of the rows that no other row dominates. Of equal rows, one is kept."""
    if len(F) == 0 or F.shape[1] == 1:
        return np.argsort(F[:, 0], kind="stable")[:1]
    return np.flatnonzero(moocore.is_nondominated(F))


def dominated(F: Floats, by: Floats) -> Bools:
    """Which rows of F are dominated or equalled by some row of `by`."""
    result = np.zeros(len(F), dtype=bool)
    for row in by:
        result |= (row <= F).all(axis=1)
    return result


def among(X: Floats, others: Floats) -> Bools:
    """Which rows of X are also rows of `others`, bit for bit."""
    keys = {row.tobytes() for row in others}
    return np.array([row.tobytes() in keys for row in X], dtype=bool)


def extent(F: Floats, magnitude: Floats) -> Floats:
    """Each objective's range over F, or its `magnitude` where that range is next to nothing."""
    span = np.ptp(F, axis=0) if len(F) else np.zeros(len(magnitude))
    return np.where(span > _NO_RANGE * magnitude, span, magnitude)


def scaled(F: Floats, magnitude: Floats) -> Floats:
    """Z: each objective from 0 at its best to 1 at its worst."""
    return (F - F.min(axis=0)) / extent(F, magnitude)


def hypervolume(Z: Floats) -> float:
    """The volume that Z dominates, up to 1.1 in every objective. It is estimated for over five objectives."""
    Z = Z[(Z < _REFERENCE).all(axis=1)]
    if not len(Z):
        return 0.0
    if Z.shape[1] == 1:
        return float(_REFERENCE - Z.min())
    measure = moocore.hypervolume if Z.shape[1] <= _EXACT_VOLUME else moocore.hv_approx
    return float(measure(Z, ref=np.full(Z.shape[1], _REFERENCE)))


def progress(old: Floats, new: Floats) -> float:
    """How far the front `new` lies ahead of `old`: IGD⁺(old from new) − IGD⁺(new from old).

    IGD⁺ is the modified inverted generational distance of Ishibuchi et al. (2015). In this difference, points
    that merely move along the front cancel out.
    """
    if old.shape[1] == 1:
        return float(old.min() - new.min())
    return float(moocore.igd_plus(old, ref=new) - moocore.igd_plus(new, ref=old))


def thin(Z: Floats, count: int, fixed: ArrayLike = False) -> Ints:
    """The indices of at most `count` well-spaced rows.

    The row with the least summed distance to its two nearest neighbours is dropped, again and again. Each
    objective's best, and the rows marked `fixed`, are the last to go.
    """
    kept, fixed = np.arange(len(Z)), np.broadcast_to(fixed, len(Z))
    while len(kept) > count:
        isolation = KDTree(Z[kept]).query(Z[kept], k=min(3, len(kept)))[0].sum(axis=1)
        isolation[Z[kept].argmin(axis=0)] = isolation[fixed[kept]] = np.inf
        kept = np.delete(kept, isolation.argmin())
    return kept


def select(Z: Floats, count: int) -> Ints:
    """The indices of at most `count` rows that have about the greatest hypervolume, chosen greedily.

    The row that contributes least is dropped, again and again. Each objective's best is the last to go.
    """
    kept = np.arange(len(Z))
    if len(Z) > count and Z.shape[1] > _EXACT_CONTRIBUTIONS:
        return _select_by_rays(Z, count)
    while len(kept) > count:
        contributions = moocore.hv_contributions(Z[kept], ref=np.full(Z.shape[1], _REFERENCE))
        contributions[Z[kept].argmin(axis=0)] = np.inf
        kept = np.delete(kept, contributions.argmin())
    return kept


def _select_by_rays(Z: Floats, count: int) -> Ints:
    """`select` for many objectives: to each objective's best, add the row of greatest gain in turn.

    With m objectives, the hypervolume is proportional to the mean of rᵐ over rays from the reference point,
    where r is the length of a ray within the dominated region (Deng and Zhang, 2019). A row's gain can only
    fall as others are added, so it is computed again only when it comes to the top of the queue.
    """
    rays = directions(np.abs(np.random.default_rng(0).standard_normal((_RAYS, Z.shape[1]))))
    inverse, depths = np.ascontiguousarray(1 / rays.T), np.maximum(_REFERENCE - Z, 0)

    def volumes(row: int) -> Floats:
        """rᵐ along each ray, for the region that this row dominates."""
        return (depths[row, :, None] * inverse).min(axis=0) ** Z.shape[1]

    kept = list(dict.fromkeys(Z.argmin(axis=0).tolist()))[:count]
    covered = np.max([volumes(row) for row in kept], axis=0)
    queue = [(-np.inf, row) for row in range(len(Z)) if row not in kept]  # by −gain, as last computed
    while len(kept) < count:
        row = heapq.heappop(queue)[1]
        own = volumes(row)
        gain = float(np.maximum(own - covered, 0).sum())
        if queue and -gain > queue[0][0]:
            heapq.heappush(queue, (-gain, row))
        else:
            kept, covered = [*kept, row], np.maximum(covered, own)
    return np.sort(kept)
