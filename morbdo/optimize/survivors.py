"""How many of the deterministic designs would meet each target of a sweep."""

import numpy as np

from morbdo.arrays import Floats, ranks
from morbdo.model.model import Model
from morbdo.optimize.anchors import along_front, pilot_count
from morbdo.reliability.certify import SHORTFALL, certify, passes, share_branches
from morbdo.reliability.mpp.families import families
from morbdo.reliability.mpp.forward import roots
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.planes import Planes
from morbdo.reliability.system import system_indices, system_members

_CLEARLY_ABOVE_ZERO = 1.0  # a target from which a design at its limit at the means is sure to miss
_MEMBERS = 5  # of a family that fail most at the highest target: one of them fails first at any other
_AT_LIMIT = 1e-5  # the relative change of a design that would bring it to its limit


def count_survivors(model: Model, X: Floats, betas: list[float], system: bool = False) -> dict[float, int]:
    """β → the number of the designs X that meet it; as a `system`, if so asked.

    One certification at the highest β clears most constraints for all the lower ones; only the others
    need their index.
    """
    total, highest = len(X), model.problem.targets(max(betas))
    if highest.any() and total:
        # A design at a limit at its means has an index near zero, which needs no search.
        lowest = model.problem.targets(min(beta for beta in betas if beta))
        means = Points.origins(np.zeros((total, len(highest))), len(model.space.random_names))
        means = means[lowest[means.constraint] >= _CLEARLY_ABOVE_ZERO].evaluated(model, X)
        at_limit = (means.g > 0) | model.at_zero(
            means.locations(model, X), means.constraint, means.g, _AT_LIMIT
        )
        X = np.delete(X, means.owner[at_limit], axis=0)
    index = np.full((len(X), len(highest)), np.inf)
    together = np.full(len(X), np.inf)
    if highest.any() and len(X):
        targets = np.tile(highest, (len(X), 1))
        nothing = Points.origins(targets[:0], len(model.space.random_names))
        found = certify(model, X, targets, nothing, along_front(model, X, pilot_count(len(X))))
        found = share_branches(model, X, found)
        failing = found[~passes(model, X, found) & (found.beta > 0)]
        family = families(model)[failing.constraint]
        worst = ranks(failing.but(constraint=family + 1).group, failing.excess) < _MEMBERS
        failing = failing[(family < 0) | worst]
        _, distance = roots(model, X, failing, failing.beta, Ascent(tolerance=1e-4), tolerance=1e-1)
        np.minimum.at(index, (failing.owner, failing.constraint), distance)
        if system:
            planes = Planes.at_worst(found[system_members(model.problem)[found.constraint]])
            together = system_indices(planes.at_limits(model, X, max(betas)), len(X))
    meets = {
        beta: (index >= model.problem.targets(beta) - SHORTFALL).all(axis=1) & (together >= beta - SHORTFALL)
        for beta in betas
    }
    return {beta: int(meets[beta].sum()) if beta else total for beta in betas}
