"""The β that each constraint is held to, which calibration and a system's target let vary along the front."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from morbdo.arrays import Bools, Floats, dots, ratio

_SAME_PLACE = 0.01  # in the unit box: a new anchor this near an old one takes its place
_OTHER_CHOICE = 1e3  # in the unit box: added to the distance of an anchor with other discrete values
_SAME_DESIGN = 1e-12  # in the unit box: round-off


@dataclass(frozen=True)
class Targets:
    """The stated targets, one a constraint, and working values at some designs."""

    stated: Floats
    anchors: Floats | None = None  #: designs, in the unit box
    working: Floats | None = None  #: anchors × constraints
    #: For each variable, whether it is discrete. An anchor with the same discrete values comes first.
    discrete: Bools | None = None
    #: Whether the working values hold at the anchors alone, which suits designs that are wholly discrete.
    isolated: bool = False

    def at(self, designs: Floats) -> Floats:
        """designs × constraints, for designs in the unit box: between the nearest anchors on either side."""
        if self.anchors is None or self.working is None:
            return np.tile(self.stated, (len(designs), 1))
        distance = self._distances(designs, self.anchors)
        first = distance.argmin(axis=1)
        near = distance[np.arange(len(designs)), first]
        if self.isolated:
            return np.where(near[:, None] <= _SAME_DESIGN, self.working[first], self.stated)
        # Two anchors on one side of a design say nothing of what lies on its other side.
        away = designs - self.anchors[first]
        ahead = away @ self.anchors.T > dots(away, self.anchors[first])[:, None] + _SAME_DESIGN
        ahead &= (distance < _OTHER_CHOICE) | (near[:, None] >= _OTHER_CHOICE)
        second = np.where(ahead.any(axis=1), np.where(ahead, distance, np.inf).argmin(axis=1), first)
        towards = self.anchors[second] - self.anchors[first]
        share = np.clip(ratio(dots(away, towards), dots(towards, towards)), 0, 1)
        return self.working[first] + share[:, None] * (self.working[second] - self.working[first])

    def after(self, old: "Targets") -> "Targets":
        """With those anchors of `old` too that are not beside one of these."""
        if self.anchors is None or self.working is None or old.anchors is None or old.working is None:
            return self
        apart = self._distances(old.anchors, self.anchors).min(axis=1) > _SAME_PLACE
        anchors, working = [self.anchors, old.anchors[apart]], [self.working, old.working[apart]]
        return replace(self, anchors=np.vstack(anchors), working=np.vstack(working))

    def _distances(self, designs: Floats, anchors: Floats) -> Floats:
        distance = cdist(designs, anchors)
        if self.discrete is None or not self.discrete.any():
            return np.asarray(distance)
        differ = cdist(designs[:, self.discrete], anchors[:, self.discrete]) > _SAME_DESIGN
        return np.asarray(distance + _OTHER_CHOICE * differ)
