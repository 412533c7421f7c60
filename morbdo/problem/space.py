"""The variables of a problem, and the transform T(u; design) from standard normals to their values.

Three kinds of row appear throughout the package:

- ``X``: a design, one column a design variable;
- ``u``: independent standard normals, one column (an *axis*) a random variable, designed or not;
- a *point*: what the user's functions see, one column a design variable or random parameter.
"""

import copy
from collections.abc import Mapping

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, ratio
from morbdo.probability.distributions import Distribution, Family
from morbdo.problem.correlation import Correlation
from morbdo.problem.design import Design, RowNumber
from morbdo.text import listing

_STEP = 1e-5  # for central differences of the transform, which cost no model evaluations
_PARTS = 10  # a design variable's size is at least its range over this
_MOST_SIZE = 100  # times that, or its deviation: a value's size beyond which it is mostly an offset


class Space:
    """Designs, random variables and the correlations between them. Each element of an array is a variable."""

    def __init__(
        self, variables: Mapping[str, Design | Distribution], correlation: Mapping[tuple[str, str], float]
    ) -> None:
        self.names = tuple(variables)
        self.designs = {name: v for name, v in variables.items() if isinstance(v, Design)}
        self._random = {name: v for name, v in variables.items() if not isinstance(v, Design) or v.random}
        self.design_names, self.random_names = tuple(self.designs), tuple(self._random)
        self.design_columns = self._columns(self.design_names)
        self.random_columns = self._columns(self.random_names)

        designs = self.designs.values()
        self.lower, self.upper = np.array([d.lower for d in designs]), np.array([d.upper for d in designs])
        self.span = self.upper - self.lower
        #: The working box, in which designs are sampled and their distances measured; see `focused`.
        self.corner, self.lengths = self.lower, self.span
        self.continuous = np.array([not d.discrete for d in designs], dtype=bool)
        #: Per design variable: False for a catalogue, whose row numbers are in no order.
        self.ordered = np.array([d.ordered for d in designs], dtype=bool)
        #: The design variables that pick from a catalogue, each with the labels of its rows.
        self.labels = {name: d.labels for name, d in self.designs.items() if isinstance(d, RowNumber)}

        every, random = variables.values(), self._random.values()
        self._means = np.array([0.0 if isinstance(v, Design) else v.mean for v in every])
        self._std = np.array([v.std or 0.0 for v in random])
        self._cov = np.array([v.cov or 0.0 if isinstance(v, Design) else 0.0 for v in random])
        #: Per column of a point: its standard deviation where that is constant, else zero.
        self.scatter = np.zeros(len(self.names))
        self.scatter[self.random_columns] = self._std
        #: Differences step backwards where a forward step would pass these.
        self.ceiling = np.array(
            [(np.inf if v.random else v.upper) if isinstance(v, Design) else v.upper_limit for v in every]
        )

        self._families: dict[type[Family], list[int]] = {}
        self._others: dict[int, Distribution] = {}
        for axis, variable in enumerate(random):
            if isinstance(variable, Design):
                self._families.setdefault(variable.distribution, []).append(axis)
            elif isinstance(variable, Family):
                self._families.setdefault(type(variable), []).append(axis)
            else:
                self._others[axis] = variable
        self._correlation = Correlation(correlation, self.designs, self._random, self._at_designs)
        #: reach[i, k]: random variable i moves with axis k.
        self.reach = self._correlation.reach

    def describe(self, design: Floats) -> str:
        """One design for a message, with a catalogue's label in place of its row number."""
        named = zip(self.design_names, design, strict=True)
        values = [self.labels[name][round(x)] if name in self.labels else x for name, x in named]
        return listing(self.design_names, values, 5)

    def _columns(self, names: tuple[str, ...]) -> Ints:
        columns = {name: column for column, name in enumerate(self.names)}
        return np.array([columns[name] for name in names], dtype=np.intp)

    def _at_designs(self, X: Floats, z: Floats) -> Floats:
        return self._marginals(self.means(X), z)

    def _marginals(self, means: Floats, z: Floats) -> Floats:
        mean, std, values = means[:, self.random_columns], self._deviations(means), np.empty(z.shape)
        with np.errstate(all="ignore"):
            for family, axes in self._families.items():
                values[:, axes] = family.quantile(z[:, axes], mean[:, axes], std[:, axes])
            for axis, distribution in self._others.items():
                values[:, axis] = distribution.from_normal(z[:, axis])
        return values

    def _deviations(self, means: Floats) -> Floats:
        return self._std + self._cov * np.abs(means[:, self.random_columns])

    def deviations(self, X: Floats) -> Floats:
        """designs × random variables: the standard deviations."""
        return self._deviations(self.means(X))

    def reach_of(self, design: Floats, beta: float) -> Floats:
        """2 × random variables: the least and the greatest value of each within β, at one design."""
        return self._marginals(
            self.means(np.tile(design, (2, 1))), np.outer([-beta, beta], np.ones(len(self._std)))
        )

    def parameter_derivatives(self, X: Floats, u: Floats) -> tuple[Floats, Floats]:
        """How each random variable in T(u; X) moves with its own mean, and with its own standard deviation.

        The other parameter and the copula are held. A distribution outside the named families is shifted
        and stretched.
        """
        means, z = self.means(X), self._correlation.mix(X, u)
        mean, std = means[:, self.random_columns], self._deviations(means)
        by_mean, by_std = np.ones(z.shape), ratio(self._marginals(means, z) - mean, std)
        for family, axes in self._families.items():
            if family.positive:  # the others only shift and stretch
                own, m, s = z[:, axes], mean[:, axes], std[:, axes]
                up, down = 1 + _STEP, 1 - _STEP
                by_mean[:, axes] = family.quantile(own, m * up, s) - family.quantile(own, m * down, s)
                by_std[:, axes] = family.quantile(own, m, s * up) - family.quantile(own, m, s * down)
                by_mean[:, axes] /= 2 * _STEP * m
                by_std[:, axes] /= 2 * _STEP * s
        return by_mean, by_std

    def means(self, X: Floats) -> Floats:
        """The point at which every random variable takes its mean."""
        points = np.tile(self._means, (len(X), 1))
        points[:, self.design_columns] = X
        return points

    def points(self, X: Floats, u: Floats, nominal: Bools | None = None) -> Floats:
        """T(u; X), or the means in the rows marked `nominal`."""
        points = self.means(X)
        if nominal is None:
            points[:, self.random_columns] = self._marginals(points, self._correlation.mix(X, u))
        elif not nominal.all():
            points[~nominal] = self.points(X[~nominal], u[~nominal])
        return points

    def normal_gradient(self, X: Floats, u: Floats, gradient: Floats) -> Floats:
        """Carry a gradient over points to one over u, by the chain rule."""
        means, z = self.means(X), self._correlation.mix(X, u)
        with np.errstate(all="ignore"):
            slopes = (self._marginals(means, z + _STEP) - self._marginals(means, z - _STEP)) / (2 * _STEP)
        slopes = np.where(np.isfinite(slopes), slopes, 0.0)
        return self._correlation.mix(X, gradient[:, self.random_columns] * slopes, transpose=True)

    def design_gradient(self, X: Floats, u: Floats, nominal: Bools, gradient: Floats) -> Floats:
        """Carry a gradient over points to one over the unit design box, with u held."""

        def change(columns: list[int]) -> tuple[Floats, Floats]:
            step = np.zeros(X.shape)
            step[:, columns] = _STEP * np.where(self.lower > 0, X, np.abs(X) + self.lengths)[:, columns]
            moved = self.points(X + step, u, nominal) - self.points(X - step, u, nominal)
            return gradient * moved, 2 * step

        # Most designs move their own variable alone, so that they can all be stepped at once.
        plain = [column for column in range(X.shape[1]) if column not in self._correlation.reshaping]
        result = np.empty(X.shape)
        effect, step = change(plain)
        result[:, plain] = effect[:, self.design_columns[plain]] / step[:, plain]
        for column in self._correlation.reshaping:
            effect, step = change([column])
            result[:, column] = effect.sum(axis=1) / step[:, column]
        return result * self.span

    def design_inputs(self) -> Bools:
        """The columns of a point that can move with a continuous design variable."""
        moving = np.zeros(len(self.names), dtype=bool)
        moving[self.design_columns[self.continuous]] = True
        if self._correlation.reshaping:
            moving[self.random_columns[self.reach.sum(axis=1) > 1]] = True
        return moving

    def sizes(self, points: Floats) -> Floats:
        """A length for each variable that finite differences step a small fraction of.

        It is the variable's magnitude, kept near its scatter or its design range, so that neither a
        value near zero nor a large offset spoils the step.
        """
        least = self.scatter.copy()
        least[self.design_columns] = np.maximum(least[self.design_columns], self.lengths / _PARTS)
        return np.clip(np.abs(points), least, _MOST_SIZE * least)

    def focused(self, lower: Floats, upper: Floats) -> "Space":
        """With this working box in place of the bounds, which are far wider than the designs need."""
        space = copy.copy(self)
        space.corner, space.lengths = lower, upper - lower
        return space

    def unit(self, X: Floats) -> Floats:
        """Designs scaled so that the working box is the unit box."""
        return (X - self.corner) / self.lengths

    def snap(self, X: Floats) -> Floats:
        """Designs with each discrete variable at its nearest allowed value."""
        X = np.array(X, dtype=float)
        for column, design in enumerate(self.designs.values()):
            if design.discrete:
                X[:, column] = design.snap(X[:, column])
        return X

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """A Latin hypercube of allowed designs in the working box."""
        fractions = [(rng.permutation(count) + rng.random(count)) / count for _ in self.designs]
        allowed = [d.spread(own) for d, own in zip(self.designs.values(), fractions, strict=True)]
        within = self.corner + np.column_stack(fractions) * self.lengths
        return np.where(self.continuous, within, np.column_stack(allowed))

    def start(self) -> Floats:
        """The design that `Design(start=)` states, with the middle of the range where it does not."""
        values = [(d.lower + d.upper) / 2 if d.start is None else d.start for d in self.designs.values()]
        return self.snap(np.array([values]))[0]
