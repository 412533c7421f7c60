"""The β that each constraint is held to, which calibration lets vary along the front."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats, norms, ratio


@dataclass(frozen=True)
class Targets:
    """The stated targets, one a constraint, and working values at some designs."""

    stated: Floats
    anchors: Floats | None = None  #: designs, in the unit box
    working: Floats | None = None  #: anchors × constraints

    def at(self, designs: Floats) -> Floats:
        """designs × constraints, for designs in the unit box: between the two nearest anchors."""
        if self.anchors is None or self.working is None:
            return np.tile(self.stated, (len(designs), 1))
        distance = np.stack([norms(designs - anchor) for anchor in self.anchors], axis=1)
        nearest = np.argsort(distance, axis=1, kind="stable")[:, [0, min(1, len(self.anchors) - 1)]]
        near, far = np.take_along_axis(distance, nearest, axis=1).T
        first, second = self.working[nearest.T]
        return first + ratio(near, near + far)[:, None] * (second - first)
