"""Sets of objective vectors, all minimised: dominance, scaling and quality."""

import moocore
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from morbdo.arrays import Floats, Ints

_EXACT_OBJECTIVES = 5  # beyond this the exact hypervolume takes too long


def nondominated(F: Floats) -> Ints:
    """Indices of the rows that no other dominates; of equal rows, one."""
    if len(F) == 0 or F.shape[1] == 1:
        return np.argsort(F[:, 0], kind="stable")[:1]
    return np.flatnonzero(moocore.is_nondominated(F))


def extent(F: Floats, magnitude: Floats) -> Floats:
    """Each objective's range over F, or its `magnitude` where F has next to none."""
    span = np.ptp(F, axis=0) if len(F) else np.zeros(len(magnitude))
    return np.where(span > 1e-8 * magnitude, span, magnitude)


def hypervolume(Z: Floats) -> float:
    """The volume that Z dominates up to 1.1 in every objective, for objectives scaled to [0, 1]."""
    Z = Z[(Z < 1.1).all(axis=1)]
    if not len(Z):
        return 0.0
    if Z.shape[1] == 1:
        return float(1.1 - Z.min())
    measure = moocore.hypervolume if Z.shape[1] <= _EXACT_OBJECTIVES else moocore.hv_approx
    return float(measure(Z, ref=np.full(Z.shape[1], 1.1)))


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
    """As `thin`, but dropping those that add least hypervolume, where that is quick to find."""
    if Z.shape[1] > 3:
        return thin(Z, count)
    kept = np.arange(len(Z))
    while len(kept) > count:
        worth = moocore.hv_contributions(Z[kept], ref=np.full(Z.shape[1], 1.1))
        worth[Z[kept].argmin(axis=0)] = np.inf
        kept = np.delete(kept, worth.argmin())
    return kept
