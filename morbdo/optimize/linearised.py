"""The problem to first order about one design: its objectives, the indices of its planes, and its limits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from morbdo.arrays import Bools, Floats, ratio
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.planes import Planes

_SCATTERS = 3.0  # in β: a variable near zero is as large as the step that moves an index by this much
_NEAR = 0.1  # of its magnitude: a constraint at the means with more room cannot come to bind in one step


@dataclass(frozen=True)
class Linearised:
    """Every gradient is over the continuous variables, in the unit box.

    Attributes
    ----------
    values, lower, upper
        The design's continuous variables, and how far each may step down and up, in the box's lengths.
    objectives
        objectives × variables: the gradients, signed for minimising.
    planes, rates
        The planes of the constraints that have scatter, and the gradient of each one's index.
    means, gradients, equal
        Those of the other constraints that are near their limit, their gradients, and which are equalities.
    """

    values: Floats
    lower: Floats
    upper: Floats
    objectives: Floats
    planes: Planes
    rates: Floats
    means: Points
    gradients: Floats
    equal: Bools

    @cached_property
    def sizes(self) -> Floats:
        """Of each variable: its value, but at least the step that matters to an index and at most the box."""
        reach = ratio(_SCATTERS, np.abs(self.rates).max(axis=0, initial=0), 1.0)
        return np.minimum(np.maximum(np.abs(self.values), reach), 1.0)


def linearise(model: Model, X: Floats, planes: Planes, means: Points) -> list[Linearised]:
    """About each design, from its planes and its constraints at the means; all evaluated in one batch."""
    space, free, count = model.space, model.space.continuous, len(model.objectives)
    equalities = model.problem.equalities
    means = means[equalities[means.constraint] | (means.g > -_NEAR * model.magnitude[means.constraint])]
    objectives = Points.origins(np.zeros((len(X), count)), planes.normal.shape[1])
    points = Points.join(
        objectives.but(constraint=model.objectives[objectives.constraint]), planes.points, means
    )
    values, gradient = np.zeros(len(points)), np.zeros((len(points), free.sum()))
    if free.any():
        values = model.values(points.locations(model, X), points.constraint)
        gradient = model.design_gradient(
            X[points.owner], points.u, points.beta == 0, points.constraint, values
        )
        gradient = np.nan_to_num(gradient[:, free])
    first, last = len(objectives), len(objectives) + len(planes)
    rates, means = -ratio(gradient[first:last], planes.points.slope[:, None]), means.but(g=values[last:])
    return [
        Linearised(
            (x / space.lengths)[free],
            ((space.lower - x) / space.lengths)[free],
            ((space.upper - x) / space.lengths)[free],
            gradient[row * count : (row + 1) * count],
            planes[planes.points.owner == row],
            rates[planes.points.owner == row],
            means[means.owner == row],
            gradient[last:][means.owner == row],
            equalities[means.constraint[means.owner == row]],
        )
        for row, x in enumerate(X)
    ]
