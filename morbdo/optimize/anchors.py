"""Choosing a few designs to stand for a front: the anchors of the shifts, and the pilots of certification."""

import math

import numpy as np

from morbdo.arrays import Floats, Ints, norms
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


def further_pilots(pilots: Floats, covered: Floats, new: Floats, count: int) -> Ints:
    """Of `new` designs, the farthest from the `pilots` in turn: until there are `count` pilots, and none is
    farther from one than the designs `covered` so far were, or than pilots are from each other. All are in
    the unit box."""

    def distance(designs: Floats) -> Floats:
        return np.min([norms(designs - pilot) for pilot in pilots], axis=0)

    between = np.sort(norms(pilots[:, None] - pilots), axis=1)[:, 1:2]
    reach, apart = max(distance(covered).max(initial=0.0), between.max(initial=0.0)), distance(new)
    chosen: list[int] = []
    while len(chosen) < count and (len(pilots) + len(chosen) < count or apart.max() >= reach):
        if chosen and not apart.max():
            break
        chosen.append(int(apart.argmax()))
        apart = np.minimum(apart, norms(new - new[chosen[-1]]))
    return np.array(chosen, dtype=np.intp)
