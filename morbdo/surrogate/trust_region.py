"""Going local when learning stalls.

A stationary kernel has one length for each input, so a kink or a pole anywhere in the box spoils the model
everywhere. Within a trust region (Conn, Gould and Toint, 2000) designs are sought only near the present ones,
and the models are fitted only to the runs in and around it. The region moves with the designs.
"""

import numpy as np

from morbdo.arrays import Floats
from morbdo.problem.space import Space
from morbdo.surrogate.surroundings import move_scales

_FIRST_REACH = 0.2  # in `move_scales`: how far the region reaches beyond the designs. Each stall halves it.
_LEAST_REACH = 0.05
_EDGE = 1e-3  # of the region's width: a design within this of its edge has been stopped by it


def region_around(space: Space, X: Floats, stalls: int) -> Space:
    """The `space` with the bounds of its continuous variables drawn in about the designs X."""
    reach = max(_FIRST_REACH / 2 ** (stalls - 1), _LEAST_REACH) * move_scales(space, X).max(axis=0)
    reach = np.where(space.continuous, reach, np.inf)
    return space.narrowed(
        np.maximum(space.lower, X.min(axis=0) - reach), np.minimum(space.upper, X.max(axis=0) + reach)
    )


def stopped_by(region: Space, space: Space, X: Floats) -> bool:
    """Whether any of the designs X lies on an edge of the `region` that is no bound of the whole `space`."""
    at_lower = (X - region.lower < _EDGE * region.span) & (region.lower > space.lower)
    at_upper = (region.upper - X < _EDGE * region.span) & (region.upper < space.upper)
    return bool((at_lower | at_upper).any())
