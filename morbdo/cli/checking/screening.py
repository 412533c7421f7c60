"""One-at-a-time screening at the start design: the constraints' values, and which variables move them.

It costs one evaluation for each variable that no ``jacobian=`` serves.
"""

import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from morbdo.arrays import Floats, Ints, norms, ratio
from morbdo.elements import split_element
from morbdo.errors import ModelError
from morbdo.evaluation.derivatives import forward_jacobian, steps_below
from morbdo.evaluation.model import Model

_OF_RANGE, _OF_VALUE = 0.1, 0.25  # a design variable is moved by the smaller of these shares
_STEP = 0.2  # of such a move or of a deviation: long enough for rounded output, short enough for a slope
_NOTICED = 0.02  # of the strongest influence among designs, or among parameters: weaker ones go unmentioned
_ROUND_OFF = 1e-12  # of a constraint's value


@dataclass(frozen=True)
class Screening:
    """The constraints at the means of the start design, and with each variable moved in turn."""

    model: Model
    start: Floats  #: the design
    g: Floats
    moves: Floats  #: per variable: a deviation, or a fair part of a design's range; zero for a catalogue
    slopes: Floats  #: constraints × variables
    batch: tuple[int, float]  #: the points that gave them, and the seconds that those took

    @classmethod
    def of(cls, model: Model) -> "Screening":
        space = model.space
        start = space.start()
        point = space.means(start[None])[0]
        moves, steps = _moves(model, start, point)
        steps = np.where(model.problem.graph.reads[model.constraints].any(axis=0), steps, 0.0)
        began = time.perf_counter()
        # A function's own derivatives spare a run for each variable that they are by.
        given = [
            name for function in model.problem.graph.jacobians for name in model.differentiated_by(function)
        ]
        derived = model.problem.graph.variables_behind(given)
        derived[space.design_columns[~space.continuous]] = False
        values, slopes = forward_jacobian(
            lambda points: model.table(points, model.constraints), point[None], (steps * ~derived)[None]
        )
        if derived.any():
            slopes += model.gradient(np.tile(point, (values.size, 1)), model.constraints, values[0], derived)
        batch = 1 + int(np.count_nonzero(steps)), time.perf_counter() - began
        return cls(model, start, values[0], moves, np.nan_to_num(slopes[0]), batch)

    @cached_property
    def point(self) -> Floats:
        return self.model.space.means(self.start[None])[0]

    @cached_property
    def index(self) -> Floats:
        """Per constraint: the mean-value reliability index, which is rough; NaN where nothing scatters."""
        space, count = self.model.space, len(self.g)
        X, u = np.tile(self.start, (count, 1)), np.zeros((count, len(space.random_names)))
        return ratio(-self.g, norms(space.normal_gradient(X, u, self.slopes)), np.nan)

    @cached_property
    def worst(self) -> Ints:
        """For each constraint as it was stated, the element that is nearest to failure, or has no value."""
        groups = self.model.problem.groups
        order = np.lexsort((-self.g, np.nan_to_num(self.index, nan=np.inf), ~np.isnan(self.g), groups))
        return order[np.searchsorted(groups[order], np.unique(groups))]

    @property
    def coupling(self) -> float:
        """How many design variables move a constraint, on average; and at least one."""
        moved = np.count_nonzero(self.slopes[:, self.model.space.design_columns])
        return max(moved / max(len(self.g), 1), 1)

    def influences(self, constraint: int) -> list[tuple[str, float]]:
        """The variables that move a constraint, the strongest first, each with the change over its move."""
        changes = self.slopes[constraint] * self.moves
        sizes, designed = np.abs(changes), np.isin(np.arange(len(changes)), self.model.space.design_columns)
        strongest = np.where(designed, sizes[designed].max(initial=0.0), sizes[~designed].max(initial=0.0))
        noticed = np.flatnonzero(
            sizes > np.maximum(_NOTICED * strongest, _ROUND_OFF * abs(self.g[constraint]))
        )
        order = noticed[np.argsort(-np.abs(changes[noticed]), kind="stable")]
        return [(self.model.space.names[column], float(changes[column])) for column in order]

    def at_corner(self, constraint: int, worst: bool) -> float:
        """g at the corner of the design box to which its slopes lead; NaN where the model fails there.

        Catalogues have no slopes, so their smallest rows are tried, and their largest.
        """
        space, inputs = self.model.space, self.model.problem.inputs
        rising = self.slopes[constraint, space.design_columns] > 0
        corners = np.tile(np.where(rising == worst, space.upper, space.lower), (2, 1))
        for name in space.labels:
            catalogue = inputs.catalogues.get(name) or inputs.catalogues[split_element(name)[0]]
            rank = np.argsort(np.argsort(list(catalogue.columns.values()))).sum(axis=0)
            corners[:, space.design_names.index(name)] = rank.argmin(), rank.argmax()
        with suppress(ModelError):
            values = self.model.values(space.means(corners), np.full(2, constraint))
            return float(values.max() if worst else values.min())
        return np.nan


def _moves(model: Model, start: Floats, point: Floats) -> tuple[Floats, Floats]:
    """Each variable's move, and the signed step that is taken in it."""
    space = model.space
    moves = np.zeros(len(point))
    moves[space.random_columns] = space.transform.deviations(start[None])[0]
    shares = np.minimum(_OF_RANGE * space.span, np.where(start == 0, np.inf, _OF_VALUE * np.abs(start)))
    moves[space.design_columns] = np.maximum(moves[space.design_columns], shares) * space.ordered
    steps = steps_below(point, _STEP * moves, space.ceiling)
    for column, states in zip(space.stepped, space.transform.discrete.values(), strict=True):
        steps[column] = states.values[states.values > point[column]][0] - point[column]
    for column, value, design in zip(space.design_columns, start, space.designs.values(), strict=True):
        if design.discrete and design.ordered:
            steps[column] = design.beside(value)[-1] - value
    return moves, steps
