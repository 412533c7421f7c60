"""The last resort for designs that keep missing their target: backing away from failure.

On a step or a kink a shifted point is a poor guide, and an optimiser finds a way round it each time. So
these designs give up on their objectives, and only move as far as their known worst points require.
"""

import numpy as np

from morbdo.arrays import Floats
from morbdo.model.model import Model
from morbdo.optimize import pareto
from morbdo.optimize.methods import SORA
from morbdo.optimize.search.run import Run
from morbdo.optimize.search.slsqp.batch import minimise
from morbdo.optimize.search.slsqp.tasks import Task
from morbdo.optimize.shifted import ShiftedProblem
from morbdo.optimize.shifts import Shifts
from morbdo.optimize.targets import Targets
from morbdo.reliability.certify import SHORTFALL, certify, passes, share_branches
from morbdo.reliability.mpp.points import SAME_POINT, Points

#: In turn, how far beyond its sphere each worst point is placed, as a share of β.
_MARGINS = (0.0, 0.002, 0.005, 0.01, 0.03, 0.1, 0.2, 0.3)


class Feasibility(Run):
    """A search without objectives, which moves its designs no farther than the constraints require."""

    tolerance = SHORTFALL / 2
    exact = False

    def __init__(self, X: Floats) -> None:
        self._X = X

    @property
    def feasible(self) -> bool:
        return True  # certification is the judge

    def advance(self, shifted: ShiftedProblem) -> Floats:
        if shifted.model.space.continuous.any():
            self._X = np.array([solution.x for solution in minimise(shifted, [Task(x) for x in self._X])])
        return self._X

    def complete(self, shifted: ShiftedProblem) -> Floats:
        return self._X

    def repair(self, shifted: ShiftedProblem, missed: Floats) -> Floats:
        return self.advance(shifted)


def retreat(model: Model, targets: Targets, X: Floats, found: Points) -> tuple[Floats, Points, int]:
    """From designs X with their worst points, a front of certified designs, with theirs.

    Also returns the number of designs that could not be brought to pass.
    """
    X, held = X.copy(), found[:0]
    missed = np.unique(found.owner[~passes(model, X, found)])
    for margin in _MARGINS if model.space.continuous.any() else ():
        if not len(missed):
            break
        new = found[np.isin(found.owner, missed) & (found.beta > 0)]
        older = held.but(g=np.full(len(held), -np.inf))  # the first to go where there are too many
        held = Points.join(new.but(u=new.u * (1 + margin)), older).distinct(within=SAME_POINT)
        shifts = Shifts.of(model.problem, X[missed], held.of(missed))
        shifted = ShiftedProblem.in_run(model, shifts, SORA(), targets)
        X[missed] = [solution.x for solution in minimise(shifted, [Task(x) for x in X[missed]])]

        moved, betas = X[missed], targets.at(model.space.unit(X[missed]))
        starts = new.of(missed)
        starts = starts.rescaled(betas[starts.owner, starts.constraint])
        again = certify(model, moved, betas, starts, np.arange(len(missed)))
        again = share_branches(model, moved, again)
        found = Points.join(found[~np.isin(found.owner, missed)], again.but(owner=missed[again.owner]))
        missed = np.unique(found.owner[~passes(model, X, found)])
    rows = np.setdiff1d(np.arange(len(X)), missed)
    rows = rows[pareto.nondominated(model.F(X[rows]))]
    return X[rows], found.of(rows), len(missed)
