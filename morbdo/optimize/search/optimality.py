"""Noticing that SLSQP gave up short of an optimum, although the cycles came to rest."""

import numpy as np

from morbdo.arrays import Floats, directions
from morbdo.optimize import pareto
from morbdo.optimize.search.slsqp.batch import distances_to_feasibility
from morbdo.optimize.shifted import ShiftedProblem
from morbdo.reliability.mpp.points import Points

_STEP = 0.01  # in the unit box
_GAIN = 1e-3  # of the objective's range


def stopped_short(shifted: ShiftedProblem, X: Floats, F: Floats, worst: Points) -> bool:
    """Whether a design that is best in an objective has nothing to hold it: no constraint binds, and a
    step downhill is both feasible and clearly better."""
    model, space = shifted.model, shifted.model.space
    best = F.argmin(axis=0)
    objectives = np.flatnonzero(~np.isin(best, worst.owner[worst.binding(model)]))
    if not len(objectives):
        return False
    rows, responses = best[objectives], model.objectives[objectives]
    ends, values = X[rows], F[rows, objectives]
    u = np.zeros((len(ends), len(space.random_names)))
    downhill = -np.nan_to_num(model.design_gradient(ends, u, np.ones(len(ends), bool), responses, values))
    room = np.where(downhill > 0, 1 - space.unit(ends), space.unit(ends))
    steps = _STEP * directions(downhill * (space.continuous & (room > _STEP)))
    free = steps.any(axis=1)
    if not free.any():
        return False
    trials, objectives = (ends + steps * space.span)[free], objectives[free]
    magnitude = model.magnitude[model.objectives]
    needed = np.maximum(
        _GAIN * pareto.extent(F, magnitude), 100 * model.precision[model.objectives] * magnitude
    )
    better = values[free] - model.F(trials)[np.arange(len(trials)), objectives] > needed[objectives]
    return bool(better.any() and (distances_to_feasibility(shifted, trials[better]) <= 0).any())
