"""Choosing a few designs to stand for a front: the anchors of the shifts, and the pilots of certification."""

import math

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.model.model import Model
from morbdo.reliability.mpp.points import spread


def along_front(model: Model, X: Floats, count: int) -> Ints:
    """Up to `count` designs spread along a front, ends included; a single one is taken from its middle."""
    if len(X) == 1:
        return np.zeros(1, dtype=np.intp)
    F = model.F(X)
    if count == 1 and F.shape[1] > 1:
        return np.argsort(F[:, 0], kind="stable")[[len(X) // 2]]
    return spread(model.space.unit(X), count, F.argmin(axis=0))


def pilot_count(designs: int) -> int:
    """How many of a front's designs certification explores in full: its ends, and 7 more of 100."""
    return 2 + math.isqrt(designs // 2)
