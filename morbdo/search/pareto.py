"""Sets of objective vectors, all minimised: dominance, scaling and quality."""

import heapq

import moocore
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from morbdo.arrays import Bools, Floats, Ints, directions

_EXACT_OBJECTIVES = 5  # beyond this the exact hypervolume takes too long
_EXACT_CONTRIBUTIONS = 3  # the same for each row's share of it, in every step of a selection
_RAYS = 8192  # that estimate it instead, to a few tenths of a per cent
_REFERENCE = 1.1  # in every scaled objective; beyond 1, so that the ends of a front count
_NO_RANGE = 1e-8  # of an objective's magnitude: a smaller range is the optimiser's round-off


def nondominated(F: Floats) -> Ints:
    """Indices of the rows that no other dominates; of equal rows, one."""
    if len(F) == 0 or F.shape[1] == 1:
        return np.argsort(F[:, 0], kind="stable")[:1]
    return np.flatnonzero(moocore.is_nondominated(F))


def extent(F: Floats, magnitude: Floats) -> Floats:
    """Each objective's range over F, or its `magnitude` where F has next to none."""
    span = np.ptp(F, axis=0) if len(F) else np.zeros(len(magnitude))
    return np.where(span > _NO_RANGE * magnitude, span, magnitude)


def hypervolume(Z: Floats) -> float:
    """The volume that Z dominates up to 1.1 in every objective, for objectives scaled to [0, 1]."""
    Z = Z[(Z < _REFERENCE).all(axis=1)]
    if not len(Z):
        return 0.0
    if Z.shape[1] == 1:
        return float(_REFERENCE - Z.min())
    measure = moocore.hypervolume if Z.shape[1] <= _EXACT_OBJECTIVES else moocore.hv_approx
    return float(measure(Z, ref=np.full(Z.shape[1], _REFERENCE)))


def progress(old: Floats, new: Floats) -> float:
    """How far `new` lies ahead of `old`: the difference of their IGD⁺ from each other.

    Points that merely move along the front cancel out.
    """
    if old.shape[1] == 1:
        return float(old.min() - new.min())
    return float(moocore.igd_plus(old, ref=new) - moocore.igd_plus(new, ref=old))


def thin(Z: Floats, count: int, fixed: ArrayLike = False) -> Ints:
    """Indices of `count` rows, found by dropping the most crowded in turn.

    Each objective's best stays, as do those marked `fixed`.
    """
    kept, fixed = np.arange(len(Z)), np.broadcast_to(fixed, len(Z))
    while len(kept) > count:
        room = KDTree(Z[kept]).query(Z[kept], k=min(3, len(kept)))[0].sum(axis=1)
        room[Z[kept].argmin(axis=0)] = room[fixed[kept]] = np.inf
        kept = np.delete(kept, room.argmin())
    return kept


def select(Z: Floats, count: int) -> Ints:
    """Indices of the `count` rows with about the most hypervolume. Each objective's best stays."""
    kept = np.arange(len(Z))
    if len(Z) > count and Z.shape[1] > _EXACT_CONTRIBUTIONS:
        return _select_by_rays(Z, count)
    while len(kept) > count:
        worth = moocore.hv_contributions(Z[kept], ref=np.full(Z.shape[1], _REFERENCE))
        worth[Z[kept].argmin(axis=0)] = np.inf
        kept = np.delete(kept, worth.argmin())
    return kept


def _select_by_rays(Z: Floats, count: int) -> Ints:
    """Add the row of greatest gain in turn, with the hypervolume measured along rays from the reference
    point (Deng and Zhang, 2019). Gains only fall, so few need be computed again."""
    rays = directions(np.abs(np.random.default_rng(0).standard_normal((_RAYS, Z.shape[1]))))
    inverse, depths = np.ascontiguousarray(1 / rays.T), np.maximum(_REFERENCE - Z, 0)

    def volumes(row: int) -> Floats:
        return (depths[row, :, None] * inverse).min(axis=0) ** Z.shape[1]

    kept = list(dict.fromkeys(Z.argmin(axis=0).tolist()))[:count]
    covered = np.max([volumes(row) for row in kept], axis=0)
    queue = [(-np.inf, row) for row in range(len(Z)) if row not in kept]
    while len(kept) < count:
        row = heapq.heappop(queue)[1]
        own = volumes(row)
        loss = -float(np.maximum(own - covered, 0).sum())
        if queue and loss > queue[0][0]:
            heapq.heappush(queue, (loss, row))
        else:
            kept, covered = [*kept, row], np.maximum(covered, own)
    return np.sort(kept)


def scaled(F: Floats, magnitude: Floats) -> Floats:
    """Each objective from 0 at its best to 1 at its worst."""
    return (F - F.min(axis=0)) / extent(F, magnitude)


def dominated(F: Floats, by: Floats) -> Bools:
    """Which rows of F some row of `by` dominates or equals."""
    result = np.zeros(len(F), dtype=bool)
    for row in by:
        result |= (row <= F).all(axis=1)
    return result
