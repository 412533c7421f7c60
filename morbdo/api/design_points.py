"""The design points that a front and a verification keep. Finding them here takes no evaluation."""

import numpy as np

from morbdo.arrays import Floats
from morbdo.evaluation.model import Model
from morbdo.reliability.planes import Planes
from morbdo.reliability.sensitivity import importance
from morbdo.results.design_points import DesignPoints
from morbdo.robust.risk import system_events


def design_points(model: Model, X: Floats, planes: Planes, u: Floats) -> DesignPoints:
    """The `DesignPoints` at `u`, where the `planes` touch. A system has its joint design point instead."""
    space, design, constraint = model.space, planes.points.owner, planes.points.constraint
    shares, u = importance(model, X, planes), u.copy()
    for j, event in system_events(model).items():
        for row in np.flatnonzero((constraint == j) & (planes.points.beta > 0)):
            shares[row], u[row], _, _ = event.drivers(X[design[row]])
    values = space.points(X[design], u)[:, space.random_columns]
    moments = space.means(X)[:, space.random_columns], space.transform.deviations(X)
    return DesignPoints.of_points(space.random_names, design, constraint, values, shares, moments)
