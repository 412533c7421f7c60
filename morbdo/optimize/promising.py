"""The best designs that an optimiser has tried, which outlast it if a cap stops it halfway."""

import numpy as np

from morbdo.arrays import Floats
from morbdo.model.model import Model
from morbdo.optimize.shifted import Measured

_NEARLY_FEASIBLE = 0.01  # of a constraint's magnitude: SLSQP comes to a limit from beyond it


class Promising:
    """For each objective, the best nearly feasible design seen; failing any, the least infeasible."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.X, self._F = np.empty((0, len(model.space.span))), np.empty((0, len(model.objectives)))
        self._violation = np.empty(0)

    def __call__(self, X: Floats, measured: Measured) -> None:
        """Take in designs that have been evaluated."""
        points, violation = measured.points, np.full(len(X), _NEARLY_FEASIBLE)
        limits = np.where(
            self._model.problem.equalities[points.constraint], np.abs(measured.limits), measured.limits
        )
        np.maximum.at(violation, points.owner, limits / self._model.magnitude[points.constraint])
        X, F = np.vstack([self.X, X]), np.vstack([self._F, measured.F])
        violation = np.append(self._violation, violation)
        violation[np.isnan(F).any(axis=1)] = np.inf
        rows = [np.lexsort((objective, violation))[0] for objective in F.T if len(F)]
        self.X, self._F, self._violation = X[rows], F[rows], violation[rows]
