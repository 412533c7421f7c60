"""All the failure probabilities of one design: each constraint's, and that of any."""

from dataclasses import astuple

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats
from morbdo.model.model import Model
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.sampling import Effort, Estimate, importance, monte_carlo

SAMPLERS = ("importance", "monte-carlo")
_NEGLIGIBLE = 2e-3  # of the largest probability: added to the system's, not sampled with it


def failure_probabilities(
    model: Model,
    x: Floats,
    mpps: Points,
    index: Floats,
    at_means: Bools,
    targets: Floats,
    system: Bools,
    tolerance: float,
    sampler: str,
    effort: Effort,
    seed: int,
) -> Floats:
    """The fields of an `Estimate` for each constraint and, in a last row, for any of those in `system`."""
    random = np.flatnonzero(model.problem.axes[model.constraints].any(axis=1))
    table = np.zeros((len(targets) + 1, 4))
    table[:-1, :3] = ~at_means[:, None]  # right for those that read no random variable
    if sampler == "monte-carlo":
        if len(random):
            table[[*random, -1]] = [
                astuple(e) for e in monte_carlo(model, x, random, system[random], effort, seed)
            ]
        return table

    for j in random:
        limit = special.ndtr(-targets[j]) * (1 + tolerance) if targets[j] else -1.0

        def undecided(estimate: Estimate, limit: float = limit) -> bool:
            return estimate.low <= limit < estimate.high

        own = mpps.u[mpps.constraint == j]
        table[j] = astuple(
            importance(model, x, np.array([j]), own, index[j], effort, seed, undecided, limit / 1000)
        )

    members = np.flatnonzero(system)
    if len(members):
        parts = table[members]
        major = parts[:, 0] > _NEGLIGIBLE * parts[:, 0].max()
        table[-1] = parts[major].sum(axis=0)
        if major.sum() > 1:
            joint, nearest = members[major], index[members[major]].min()
            own = mpps.u[np.isin(mpps.constraint, joint[index[joint] < 0] if nearest < 0 else joint)]
            table[-1] = astuple(importance(model, x, joint, own, nearest, effort, seed))
        table[-1, [0, 2]] += parts[~major][:, [0, 2]].sum(axis=0)
        # The union lies between its largest part and the sum of its parts, whatever the samples say.
        table[-1, :3] = np.clip(
            table[-1, :3], parts[:, :3].max(axis=0), np.minimum(parts[:, :3].sum(axis=0), 1)
        )
    return table
