"""Where a function gives no value: on the far side of a nearest-neighbour boundary."""

import numpy as np
from scipy.spatial.distance import cdist

from morbdo.arrays import Bools, Floats, ratio
from morbdo.surrogate.fitting import Fit, descend, usual_kernel
from morbdo.surrogate.process import Sites
from morbdo.surrogate.transforms import Warps

_NEIGHBOURS = 3  # good runs that can vouch for a point; one alone leaves holes between good runs
_ITERATIONS = 30


class CrashRegion:
    """Learnt from runs of which some `crashed` and some did not.

    Distance is weighted as kriging of the two labels finds best, so that only the inputs count that
    decide whether a run crashes.
    """

    def __init__(self, rows: Floats, crashed: Bools) -> None:
        sites = Sites(rows, False, None, linear=False)
        start = Fit(usual_kernel(rows.shape[1], False, smooth=False), Warps.none(1))
        weights = descend({False: sites}, crashed[:, None].astype(float), start, _ITERATIONS).kernel.weights
        self._scaling, self._stretch = sites.scaling, np.sqrt(weights[sites.scaling.varying])
        self._bad, self._good = sites.Z[crashed] * self._stretch, sites.Z[~crashed] * self._stretch
        self._between = cdist(self._bad, self._good, "sqeuclidean")

    def risk(self, rows: Floats) -> Floats:
        """How far each row lies on the way from a good run nearby (0) to the nearest crash (1)."""
        Z = self._scaling(rows) * self._stretch
        to_bad, to_good = cdist(Z, self._bad, "sqeuclidean"), cdist(Z, self._good, "sqeuclidean")
        count = min(_NEIGHBOURS, len(self._good))
        bad, good = to_bad.argmin(axis=1)[:, None], np.argpartition(to_good, count - 1, axis=1)[:, :count]
        ahead = np.take_along_axis(to_good, good, axis=1) - np.take_along_axis(to_bad, bad, axis=1)
        return (1 + ratio(ahead, self._between[bad, good], 1.0).min(axis=1)) / 2
