"""The design space of a problem, with the transform that takes a design to the values of all variables.

`morbdo.probability.transform` defines the three kinds of row: designs ``X``, standard normals ``u``, points.
"""

import copy
from collections.abc import Mapping

import numpy as np

from morbdo.arrays import Bools, Floats
from morbdo.probability.conditions import NamedValues
from morbdo.probability.distributions import Distribution
from morbdo.probability.transform import Transform
from morbdo.problem.design import Design, RowNumber
from morbdo.text import listing


class Space:
    """The designs that are allowed, and the `transform` x = T(u; design) at each of them.

    Attributes
    ----------
    names
        The variables behind the columns of a point. Each element of an array is a variable.
    designs, labels
        Name → `Design` for all design variables, and name → the rows' labels for picks from a catalogue.
    design_names, random_names, design_columns, random_columns
        As in `Transform`.
    lower, upper, span
        (designs,): the bounds, and the distance between them.
    corner, lengths
        (designs,): the working box, in which designs are sampled and their distances are measured. It is
        that of the bounds, unless `focused` has narrowed it.
    continuous, ordered
        (designs,): whether every value within the bounds is allowed, and whether neighbouring values are
        alike, which the row numbers of a catalogue are not.
    scatter
        (variables,): the standard deviation where it does not vary with the design, and otherwise zero.
    ceiling
        (variables,): the greatest value at which a function may be evaluated.
    stepped
        The columns of the discrete random variables, by which nothing is differenced.
    """

    def __init__(
        self,
        variables: Mapping[str, Design | Distribution],
        correlation: Mapping[tuple[str, str], float],
        named: NamedValues,
    ) -> None:
        self.transform = transform = Transform(variables, correlation, named)
        self.names = tuple(variables)
        self.design_names, self.random_names = transform.design_names, transform.random_names
        self.design_columns, self.random_columns = transform.design_columns, transform.random_columns
        self.stepped = self.random_columns[list(transform.discrete)]
        self.scatter = transform.constant_std
        self.ceiling = np.array([variable.upper_limit for variable in variables.values()])

        self.designs = {name: v for name, v in variables.items() if isinstance(v, Design)}
        self.labels = {name: d.labels for name, d in self.designs.items() if isinstance(d, RowNumber)}
        designs = self.designs.values()
        self.lower, self.upper = np.array([d.lower for d in designs]), np.array([d.upper for d in designs])
        self.span = self.upper - self.lower
        self.corner, self.lengths = self.lower, self.span
        self.continuous = np.array([not d.discrete for d in designs], dtype=bool)
        self.ordered = np.array([d.ordered for d in designs], dtype=bool)

    def start(self) -> Floats:
        """The design that `Design(start=)` states, with the middle of the range where it does not."""
        values = [(d.lower + d.upper) / 2 if d.start is None else d.start for d in self.designs.values()]
        return self.snap(np.array([values]))[0]

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """A Latin hypercube (count, designs): in the working box, and over all values of a discrete one."""
        fractions = [(rng.permutation(count) + rng.random(count)) / count for _ in self.designs]
        allowed = [d.from_fractions(own) for d, own in zip(self.designs.values(), fractions, strict=True)]
        corner = np.maximum(self.corner, self.lower)
        within = corner + np.column_stack(fractions) * np.minimum(self.lengths, self.span)
        return np.where(self.continuous, within, np.column_stack(allowed))

    def snap(self, X: Floats) -> Floats:
        """Designs with each discrete variable at its nearest allowed value."""
        X = np.array(X, dtype=float)
        for column, design in enumerate(self.designs.values()):
            if design.discrete:
                X[:, column] = design.snap(X[:, column])
        return X

    def unit(self, X: Floats) -> Floats:
        """Designs scaled so that the working box is the unit box."""
        return (X - self.corner) / self.lengths

    def focused(self, lower: Floats, upper: Floats) -> "Space":
        """A copy with this working box, for bounds that are far wider than the designs need."""
        space = copy.copy(self)
        space.corner, space.lengths = lower, upper - lower
        return space

    def narrowed(self, lower: Floats, upper: Floats) -> "Space":
        """A copy with these bounds and the same `unit`. Those of a discrete variable must not change."""
        space = copy.copy(self)
        space.lower, space.upper, space.span = lower, upper, upper - lower
        return space

    def describe(self, design: Floats) -> str:
        """One design for a message, with a catalogue's label in place of its row number."""
        named = zip(self.design_names, design, strict=True)
        values = [self.labels[name][round(x)] if name in self.labels else x for name, x in named]
        return listing(self.design_names, values, 5)

    def means(self, X: Floats) -> Floats:
        """The points (n, variables) at which each random variable takes its mean."""
        return self.transform.means(X)

    def points(self, X: Floats, u: Floats, nominal: Bools | None = None) -> Floats:
        """T(u; X), shape (n, variables). Rows that are marked `nominal` get the means instead."""
        return self.transform.points(X, u, nominal)

    def normal_gradient(self, X: Floats, u: Floats, gradient: Floats) -> Floats:
        """Carry a gradient over points (n, variables) to one over u (n, random)."""
        return self.transform.normal_gradient(X, u, gradient)

    def design_gradient(self, X: Floats, u: Floats, nominal: Bools, gradient: Floats) -> Floats:
        """Carry a gradient over points to one over the designs (n, designs), per `span` and with u held."""
        # A variable that must stay positive is stepped in proportion to its value.
        scales = np.where(self.lower > 0, X, np.abs(X) + self.lengths)
        return self.transform.design_gradient(X, u, nominal, gradient, scales) * self.span

    def design_inputs(self) -> Bools:
        """The columns of a point (variables,) that move with a continuous design variable."""
        return self.transform.moved_by(self.continuous)
