"""From where to look at fronts of three objectives."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from morbdo.arrays import Floats, directions, ratio

BOX = (4, 4, 3)  # the lengths of the axes

# Elevation and azimuth in degrees. From any of these no axis is seen so nearly end-on that its numbers clash.
_VIEWS = np.array(list(product((25, 15, 35), (a for a in range(0, 360, 5) if 25 <= a % 90 <= 65))))
_NEIGHBOURS = 8  # of each design: those that could hide it
_SAMPLE = 2_000  # steps between neighbours, which is plenty to rank the views
_HIDDEN = 0.01  # the squared length that a step seen end-on still counts for


def viewpoint(tables: Sequence[Floats]) -> tuple[float, float]:
    """The elevation and azimuth from which neighbours on a front hide each other least.

    That faces a flat front, looks across a curve, and avoids the folds of a bent surface.
    """
    steps = [np.empty((0, 3))]
    for F in tables:
        if len(F) > 1:
            points = ratio(F, np.ptp(np.vstack(tables), axis=0)) * BOX
            near = KDTree(points).query(points, min(_NEIGHBOURS + 1, len(F)))[1][:, 1:]
            steps.append((points[near] - points[:, None]).reshape(-1, 3))
    along = directions(np.vstack(steps))
    along = along[:: 1 + len(along) // _SAMPLE]
    up, around = np.radians(_VIEWS.T)
    sight = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    # The logarithm of each step's foreshortening, so that a few hidden ones outweigh many slanted ones.
    elevation, azimuth = _VIEWS[np.log(1 + _HIDDEN - (along @ sight) ** 2).sum(axis=0).argmax()]
    return float(elevation), float(azimuth)
