"""Constraints with more MPPs than a search keeps, whose risk every sum over MPPs understates."""

import numpy as np
from scipy import special

from morbdo.arrays import Floats
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.points import MAX_BRANCHES
from morbdo.reliability.planes import Planes
from morbdo.text import argument

_TOLERATED = 0.015  # of a system's target probability: 0.005 in β


def left_out(model: Model, planes: Planes, designs: int) -> Floats:
    """designs × constraints: the probability that may lie at MPPs which were not kept.

    None of them is likelier than the last one kept. There are taken to be as many again, or enough to make
    one at each end of each axis.
    """
    counts, farthest = np.zeros((2, designs, len(model.constraints)))
    where = planes.points.owner, planes.points.constraint
    np.add.at(counts, where, 1)
    np.maximum.at(farthest, where, planes.index)
    more = np.maximum(2 * model.problem.axes[model.constraints].sum(axis=1) - MAX_BRANCHES, MAX_BRANCHES)
    return np.asarray((counts >= MAX_BRANCHES) * more * special.ndtr(-farthest))


def crowding_notes(model: Model, crowded: Floats, consequence: str) -> list[str]:
    """A warning for the constraints that are not zero in the table `crowded`, if any."""
    names = [repr(model.problem.responses[j].name) for j in np.flatnonzero(crowded.any(axis=0))]
    if not names:
        return []
    others = f" (and {len(names) - 1:,} more)" * (len(names) > 1)
    return [
        f"{names[0]}{others} has at least {MAX_BRANCHES} most probable points (MPPs), which is all that a "
        f"search keeps, so {consequence}. If it is the greatest of many values, return them as an array, and "
        f"each is counted. Otherwise measure it with verify, and correct it with "
        f"{argument('calibrate', True)}."
    ]


def system_crowding(model: Model, planes: Planes, designs: int, target: float) -> list[str]:
    """A warning if the MPPs left out of the members' `planes` could take a system off its target."""
    unseen = left_out(model, planes, designs)
    unseen *= unseen.sum(axis=1, keepdims=True) > _TOLERATED * special.ndtr(-target)
    return crowding_notes(model, unseen, "beta_system may be too high, and the system may miss its target")
