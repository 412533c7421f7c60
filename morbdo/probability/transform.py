"""The isoprobabilistic transform x = T(u; d), from independent standard normals to a problem's variables.

Three kinds of row appear throughout the package. Each element of an array counts as a variable.

- ``X``, shape (n, designs): designs d, with a column for each design variable.
- ``u``, shape (n, random): independent standard normals, with a column (an *axis*) for each random variable,
  whether it is a random parameter or a design variable that scatters about its mean.
- *points*, shape (n, variables): the values x that the user's functions see, with a column for each design
  variable and random parameter.

Only this module knows how T is composed: from a Gaussian copula, marginal distributions and conditional ones.
Other code asks it for x, for the means, for the chain rule back to u and to d, and for what x depends on.
"""

import copy
from collections.abc import Iterable, Mapping
from typing import Self

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints, directions, ratio
from morbdo.probability.conditions import Conditions, NamedValues
from morbdo.probability.dependence import GaussianCopula
from morbdo.probability.distributions import DesignVariable, Distribution, Family, Predictive
from morbdo.probability.foreign import Discrete
from morbdo.probability.standard_normal import sobol_normals

_STEP = 1e-5  # of central differences of T, which run no model: absolute in z, and relative in a parameter
#: Parameters that are names are tried at so many designs and as many corners, with their parents this far out
#: in u.
_TRIED, _LIKELY = 64, 3.0
_SAMPLED = 2**16  # points, which give a 2 % quantile to about three digits
_ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)  # between a parent's axis and its children's


class Transform:
    """The Nataf transform: z = L u, and then x_i = F_i⁻¹(Φ(z_i)) for each random variable.

    A design variable without scatter passes through as it is. With scatter, it is the mean of its F_i. Where
    F_i is conditional on other variables, those are found first, which is Rosenblatt's transform (1952).

    Attributes
    ----------
    design_names, random_names
        The variables behind the columns of ``X``, and behind the axes of ``u``.
    design_columns, random_columns
        The columns of a point that hold those variables.
    constant_std
        (variables,): the standard deviation where it does not vary with the design, and otherwise zero. That
        of a conditional variable is a typical one.
    correlated
        Whether the copula mixes any axes.
    discrete
        Axis → its distribution, for each discrete random variable.
    movable
        (random,): whether the variable has a mean and a deviation that could be changed by themselves, which
        a discrete or a conditional one has not.
    """

    def __init__(
        self,
        variables: Mapping[str, DesignVariable | Distribution],
        correlation: Mapping[tuple[str, str], float],
        named: NamedValues,
    ) -> None:
        designs = {name: v for name, v in variables.items() if not isinstance(v, Distribution)}
        random = {name: v for name, v in variables.items() if isinstance(v, Distribution) or v.random}
        self.design_names, self.random_names = tuple(designs), tuple(random)
        self.design_columns: Ints = np.flatnonzero([name in designs for name in variables])
        self.random_columns: Ints = np.flatnonzero([name in random for name in variables])

        # A standard deviation is `_std` + `_cov` |mean|, where at most one of the two terms is not zero.
        self._means = np.nan_to_num(
            [v.mean if isinstance(v, Distribution) else 0.0 for v in variables.values()]
        )
        plain = [None if v.parents else v for v in random.values()]
        self._std = np.array([getattr(v, "std", None) or 0.0 for v in plain])
        self._cov = np.array([0.0 if isinstance(v, Distribution | None) else v.cov or 0.0 for v in plain])
        self._steps = np.array([v.step if isinstance(v, Distribution) else _STEP for v in random.values()])
        self.discrete = {axis: v for axis, v in enumerate(plain) if isinstance(v, Discrete)}
        self.movable = np.array([not isinstance(v, Discrete | None) for v in plain], dtype=bool)
        self._held: dict[int, float] = {}
        self.constant_std = np.zeros(len(variables))
        self.constant_std[self.random_columns] = self._std

        # The axes of one family are mapped in one call, and any other distribution maps its own axis.
        self._families: dict[type[Family], list[int]] = {}
        self._others: dict[int, Distribution] = {}
        for axis, variable in enumerate(plain):
            if variable is None:
                continue
            if not isinstance(variable, Distribution):
                self._families.setdefault(variable.distribution, []).append(axis)
            elif isinstance(variable, Family):
                self._families.setdefault(type(variable), []).append(axis)
            else:
                self._others[axis] = variable

        self._copula = GaussianCopula(correlation, designs, random, self._marginals_at_designs)
        self._conditions = conditions = Conditions(variables, self.random_columns, named)
        mixed = self.random_columns[self._copula.pattern.sum(axis=1) > 1]
        self.correlated = bool(len(mixed))
        #: Index of a design variable → the columns of a point that it moves besides its own.
        self._also_moves = dict.fromkeys(
            self._copula.shaping_designs, np.union1d(mixed, conditions.after(mixed))
        )
        for design in np.flatnonzero(conditions.is_parent[self.design_columns]).tolist():
            after = conditions.after(self.design_columns[[design]])
            self._also_moves[design] = np.union1d(self._also_moves.get(design, after), after)
        if conditions.links:
            self._check_conditions(designs.values())

    def _check_conditions(self, designs: Iterable[DesignVariable]) -> None:
        """Try the parameters all over the design box, with each parent far out in its tails."""
        rng, parents = np.random.default_rng(0), self._conditions.is_parent[self.random_columns]
        lower, upper = np.reshape([(design.lower, design.upper) for design in designs], (-1, 2)).T
        within = rng.random((_TRIED, len(lower)))
        X = lower + (upper - lower) * np.vstack([within, within.round()])
        u = _LIKELY * directions(rng.standard_normal((len(X), len(parents))) * parents)
        self._conditions.check(np.vstack([self.means(X), self.points(X, u)]))
        typical = np.median(self.deviations(X[:_TRIED]), axis=0)
        self.constant_std[self.random_columns] += np.where(self._std + self._cov > 0, 0.0, typical)

    def holding(self, normals: Mapping[int, float]) -> Self:
        """A copy in which some axes of u, those of discrete variables, keep these values."""
        held = copy.copy(self)
        held._held = dict(normals)
        return held

    def points(self, X: Floats, u: Floats, nominal: Bools | None = None) -> Floats:
        """T(u; X), shape (n, variables). Rows that are marked `nominal` get the means instead."""
        if nominal is None:
            return self._at_normals(X, self._copula.mix(X, u))
        points = self.means(X)
        if not nominal.all():
            points[~nominal] = self.points(X[~nominal], u[~nominal])
        return points

    def _at_normals(self, X: Floats, z: Floats) -> Floats:
        points = self._stated_means(X)
        points[:, self.random_columns] = self._marginals(points, z)
        return self._conditions.fill(points, z)

    def _stated_means(self, X: Floats) -> Floats:
        points = np.tile(self._means, (len(X), 1))
        points[:, self.design_columns] = X
        return points

    def means(self, X: Floats) -> Floats:
        """The points (n, variables) at which each random variable takes its mean. T(0; X) gives medians.

        The mean of a conditional variable is that given the means of its parents.
        """
        return self._conditions.fill(self._stated_means(X), None)

    def deviations(self, X: Floats) -> Floats:
        """The standard deviations of the random variables, shape (n, random)."""
        means = self.means(X)
        return self._deviations(self._stated_means(X)) + self._conditions.deviations(means)

    def ranges(self, design: Floats, beta: float) -> Floats:
        """The least and the greatest value of each random variable over ‖u‖ ≤ β, shape (2, random)."""
        z = np.outer([-beta, beta], np.ones(len(self.random_names)))
        if self._conditions.links:  # the part of the sphere that is a parent's is not also its child's
            parent = self._conditions.is_parent[self.random_columns]
            turns = [
                np.cos(a) * own + np.sin(a) * ~parent for a in _ANGLES for own in np.diag(parent)[parent]
            ]
            z = np.vstack([z * ~parent, *(beta * turn for turn in turns)])
        values = self._at_normals(np.tile(design, (len(z), 1)), z)[:, self.random_columns]
        return np.array([values.min(axis=0), values.max(axis=0)])

    def quantiles(self, X: Floats, axes: Ints, probability: float) -> Floats:
        """A quantile of the marginal distributions of some random variables, shape (n, axes).

        It is exact, unless a variable is conditional on random ones. Then it is that of a Sobol' sample.
        """
        columns, count = self.random_columns[axes], len(self.random_names)
        values = self._at_normals(X, np.full((len(X), count), special.ndtri(probability)))[:, columns]
        read = columns[:, None] == np.arange(len(self._means))
        mixed = self.columns_behind(read)[:, self.random_columns].sum(axis=1) > 1
        if mixed.any():
            drawn, u = self.axes_behind(read).any(axis=0), np.zeros((_SAMPLED, count))
            u[:, drawn] = sobol_normals(_SAMPLED, int(drawn.sum()))
            for row, x in enumerate(X):
                sample = self.points(np.tile(x, (_SAMPLED, 1)), u)[:, columns[mixed]]
                values[row, mixed] = np.quantile(sample, probability, axis=0)
        return values

    def columns_behind(self, read: Bools) -> Bools:
        """The columns (m, variables) that some functions `read`, and those on which these are conditional."""
        return self._conditions.with_parents(read)

    def axes_behind(self, read: Bools) -> Bools:
        """The axes of u (m, random) on which functions depend that `read` these columns (m, variables)."""
        own = self.columns_behind(read)[:, self.random_columns]
        if not self.correlated:
            return own
        return own.astype(np.float32) @ self._copula.pattern.astype(np.float32) > 0

    def designs_behind(self, read: Bools) -> Bools:
        """The design variables (m, designs) on which such functions depend, with u held."""
        behind = read[:, self.design_columns]
        for design, columns in self._also_moves.items():
            behind[:, design] |= read[:, columns].any(axis=1)
        return behind

    def moved_by(self, designs: Bools) -> Bools:
        """The columns of a point (variables,) that move with any of these design variables, with u held."""
        moved = np.zeros(len(self._means), dtype=bool)
        moved[self.design_columns[designs]] = True
        for design, columns in self._also_moves.items():
            if designs[design]:
                moved[columns] = True
        return moved

    def normal_gradient(self, X: Floats, u: Floats, gradient: Floats) -> Floats:
        """The chain rule ∇ᵤg = (∂x/∂u)ᵀ ∇ₓg, from `gradient` (n, variables) to shape (n, random)."""
        z = self._copula.mix(X, u)
        # In row order, so that a sum along a row is rounded the same whatever the size of the batch.
        by_z = np.multiply(gradient[:, self.random_columns], self._own_slopes(X, z), order="C")
        for axis in np.flatnonzero(self._conditions.is_parent[self.random_columns]):
            moved = self._slopes(X, z, np.arange(z.shape[1]) == axis)
            by_z[:, axis] = (gradient * moved).sum(axis=1) / self._steps[axis]
        return self._copula.mix(X, by_z, transpose=True)

    def _slopes(self, X: Floats, z: Floats, axes: Bools) -> Floats:
        """Half the change of the points (n, variables) over a central step in all these axes of z at once."""
        step = self._steps * axes
        step[list(self.discrete)] = 0.0
        with np.errstate(all="ignore"):
            change = (self._at_normals(X, z + step) - self._at_normals(X, z - step)) / 2
        return np.where(np.isfinite(change), change, 0.0)

    def _own_slopes(self, X: Floats, z: Floats) -> Floats:
        """∂x_i/∂z_i, shape (n, random), for the variables that are no other's parent."""
        childless = ~self._conditions.is_parent[self.random_columns]
        return self._slopes(X, z, childless)[:, self.random_columns] / self._steps

    def design_gradient(
        self, X: Floats, u: Floats, nominal: Bools, gradient: Floats, scales: Floats
    ) -> Floats:
        """The chain rule (∂x/∂d)ᵀ ∇ₓg with u held, from `gradient` (n, variables) to shape (n, designs).

        ∂x/∂d is taken by central differences, with steps that are a small fraction of `scales` (n, designs).
        """
        # The elements of an array constraint come as consecutive rows at one point, which share ∂x/∂d.
        new = np.ones(len(X), dtype=bool)
        new[1:] = (X[1:] != X[:-1]).any(axis=1) | (u[1:] != u[:-1]).any(axis=1) | np.diff(nominal)
        result, point = np.empty(X.shape), np.cumsum(new) - 1
        X, u, nominal, scales = X[new], u[new], nominal[new], scales[new]

        def differenced(designs: list[int]) -> tuple[Floats, Floats]:
            """The change of g through each column of x, and the changes of d that cause it."""
            step = np.zeros(X.shape)
            step[:, designs] = _STEP * scales[:, designs]
            moved = self.points(X + step, u, nominal) - self.points(X - step, u, nominal)
            return gradient * moved[point], 2 * step[point]

        # Most design variables move their own column alone, so that they can all be stepped at once.
        separable = [design for design in range(X.shape[1]) if design not in self._also_moves]
        change, step = differenced(separable)
        result[:, separable] = change[:, self.design_columns[separable]] / step[:, separable]
        for design in self._also_moves:
            change, step = differenced([design])
            result[:, design] = change.sum(axis=1) / step[:, design]
        return result

    def variable_gradient(self, X: Floats, u: Floats, gradient: Floats) -> Floats:
        """From ∇ᵤg to the gradient by the `movable` variables, (n, random), with the other normals z held.

        A variable that does not move with u, as one without scatter at this design, gets zero.
        """
        z, means = self._copula.mix(X, u), self._stated_means(X)
        slopes = self._marginals(means, z + self._steps) - self._marginals(means, z - self._steps)
        slopes = np.where(np.isfinite(slopes) & self.movable, slopes, 0.0) / (2 * self._steps)
        return ratio(self._copula.unmix(X, gradient), slopes)

    def in_marginal_normals(self, X: Floats, vectors: Floats) -> Floats:
        """Vectors (n, random) of u-space, in the variables' own standard normals z_i = Φ⁻¹(F_i(x_i))."""
        return self._copula.mix(X, vectors).copy()

    def parameter_derivatives(self, X: Floats, u: Floats) -> tuple[Floats, Floats]:
        """∂x_i/∂μ_i and ∂x_i/∂σ_i at T(u; X), for each random variable's own mean and deviation.

        Both have shape (n, random). The other parameter and the copula are held. A distribution outside the
        named families is taken to shift with μ and to stretch with σ.
        """
        means, z = self._stated_means(X), self._copula.mix(X, u)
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
        return np.where(self.movable, by_mean, 0.0), np.where(self.movable, by_std, 0.0)

    def _marginals(self, means: Floats, z: Floats) -> Floats:
        """F_i⁻¹(Φ(z_i)), shape (n, random), where the variables have these `means` (n, variables).

        A conditional variable keeps its entry in `means`.
        """
        mean, std = means[:, self.random_columns], self._deviations(means)
        values = mean.copy()
        with np.errstate(all="ignore"):
            for family, axes in self._families.items():
                values[:, axes] = family.quantile(z[:, axes], mean[:, axes], std[:, axes])
            for axis, distribution in self._others.items():
                values[:, axis] = distribution.from_normal(
                    np.full(len(z), self._held[axis]) if axis in self._held else z[:, axis]
                )
        return values

    def _marginals_at_designs(self, X: Floats, z: Floats) -> Floats:
        """For the copula. A predictive variable counts as its plain fit, whose correlation is stated."""
        values = self._marginals(self._stated_means(X), z)
        for axis, distribution in self._others.items():
            if isinstance(distribution, Predictive):
                values[:, axis] = distribution.fitted.from_normal(z[:, axis])
        return values

    def _deviations(self, means: Floats) -> Floats:
        return self._std + self._cov * np.abs(means[:, self.random_columns])
