"""The isoprobabilistic transform x = T(u; d), from independent standard normals to a problem's variables.

Three kinds of row appear throughout the package. Each element of an array counts as a variable.

- ``X``, shape (n, designs): designs d, with a column for each design variable.
- ``u``, shape (n, random): independent standard normals, with a column (an *axis*) for each random variable,
  whether it is a random parameter or a design variable that scatters about its mean.
- *points*, shape (n, variables): the values x that the user's functions see, with a column for each design
  variable and random parameter.

Only this module knows how T is composed, which is from the marginal distributions and a Gaussian copula.
Other code asks it for x, for the means, for the chain rule back to u and to d, and for what x depends on.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, norms, ratio
from morbdo.probability.dependence import GaussianCopula
from morbdo.probability.distributions import DesignVariable, Distribution, Family

_STEP = 1e-5  # of central differences of T, which run no model: absolute in z, and relative in a parameter
_JACOBIAN_NUMBERS = 4_000_000  # in one batch of Jacobians, which then takes 32 MB


class Transform:
    """The Nataf transform: z = L u, and then x_i = F_i⁻¹(Φ(z_i)) for each random variable.

    A design variable without scatter passes through as it is. With scatter, it is the mean of its F_i.

    Attributes
    ----------
    design_names, random_names
        The variables behind the columns of ``X``, and behind the axes of ``u``.
    design_columns, random_columns
        The columns of a point that hold those variables.
    constant_std
        (variables,): the standard deviation where it does not vary with the design, and otherwise zero.
    independent
        Whether each random variable depends on its own axis of u alone.
    """

    def __init__(
        self,
        variables: Mapping[str, DesignVariable | Distribution],
        correlation: Mapping[tuple[str, str], float],
    ) -> None:
        designs = {name: v for name, v in variables.items() if not isinstance(v, Distribution)}
        random = {name: v for name, v in variables.items() if isinstance(v, Distribution) or v.random}
        self.design_names, self.random_names = tuple(designs), tuple(random)
        self.design_columns: Ints = np.flatnonzero([name in designs for name in variables])
        self.random_columns: Ints = np.flatnonzero([name in random for name in variables])

        # A standard deviation is `_std` + `_cov` |mean|, where at most one of the two terms is not zero.
        self._means = np.array([v.mean if isinstance(v, Distribution) else 0.0 for v in variables.values()])
        self._std = np.array([v.std or 0.0 for v in random.values()])
        self._cov = np.array([0.0 if isinstance(v, Distribution) else v.cov or 0.0 for v in random.values()])
        self.constant_std = np.zeros(len(variables))
        self.constant_std[self.random_columns] = self._std

        # The axes of one family are mapped in one call, and any other distribution maps its own axis.
        self._families: dict[type[Family], list[int]] = {}
        self._others: dict[int, Distribution] = {}
        for axis, variable in enumerate(random.values()):
            if not isinstance(variable, Distribution):
                self._families.setdefault(variable.distribution, []).append(axis)
            elif isinstance(variable, Family):
                self._families.setdefault(type(variable), []).append(axis)
            else:
                self._others[axis] = variable

        self._copula = GaussianCopula(correlation, designs, random, self._marginals_at_designs)
        mixed = self.random_columns[self._copula.pattern.sum(axis=1) > 1]
        self.independent = not len(mixed)
        #: Index of a design variable → the columns of a point that it moves besides its own.
        self._also_moves: dict[int, Ints] = dict.fromkeys(self._copula.shaping_designs, mixed)

    def points(self, X: Floats, u: Floats, nominal: Bools | None = None) -> Floats:
        """T(u; X), shape (n, variables). Rows that are marked `nominal` get the means instead."""
        points = self.means(X)
        if nominal is None:
            points[:, self.random_columns] = self._marginals(points, self._copula.mix(X, u))
        elif not nominal.all():
            points[~nominal] = self.points(X[~nominal], u[~nominal])
        return points

    def means(self, X: Floats) -> Floats:
        """The points (n, variables) at which each random variable takes its mean. T(0; X) gives medians."""
        points = np.tile(self._means, (len(X), 1))
        points[:, self.design_columns] = X
        return points

    def deviations(self, X: Floats) -> Floats:
        """The standard deviations of the random variables, shape (n, random)."""
        return self._deviations(self.means(X))

    def ranges(self, design: Floats, beta: float) -> Floats:
        """The least and the greatest value of each random variable over ‖u‖ ≤ β, shape (2, random)."""
        z = np.outer([-beta, beta], np.ones(len(self.random_names)))
        return self._marginals_at_designs(np.tile(design, (2, 1)), z)

    def axes_behind(self, read: Bools) -> Bools:
        """The axes of u (m, random) on which functions depend that `read` these columns (m, variables)."""
        own = read[:, self.random_columns]
        if self.independent:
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
        means, z = self.means(X), self._copula.mix(X, u)
        with np.errstate(all="ignore"):
            slopes = (self._marginals(means, z + _STEP) - self._marginals(means, z - _STEP)) / (2 * _STEP)
        slopes = np.where(np.isfinite(slopes), slopes, 0.0)
        return self._copula.mix(X, gradient[:, self.random_columns] * slopes, transpose=True)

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
        """The inverse of `normal_gradient`: from ∇ᵤg to the gradient by the random variables, (n, random).

        A variable that does not move with u, as one without scatter at this design, gets zero.
        """
        if self.independent:
            return ratio(gradient, self.normal_gradient(X, u, np.ones((len(X), len(self._means)))))
        result = np.empty(u.shape)
        for rows, jacobian in self._jacobians(X, u):
            # Rows of unit length keep the pseudo-inverse free of the variables' units.
            unmixed = np.einsum("nki,nk->ni", np.linalg.pinv(directions(jacobian)), gradient[rows])
            result[rows] = ratio(unmixed, norms(jacobian))
        return result

    def in_marginal_normals(self, X: Floats, vectors: Floats) -> Floats:
        """Vectors (n, random) of u-space, in the variables' own standard normals z_i = Φ⁻¹(F_i(x_i)).

        The map is linearised at the origin: its matrix is ∂x/∂u with each row scaled to unit length.
        """
        result = vectors.copy()
        if not self.independent:
            for rows, jacobian in self._jacobians(X, np.zeros(vectors.shape)):
                result[rows] = np.einsum("nik,nk->ni", directions(jacobian), vectors[rows])
        return result

    def parameter_derivatives(self, X: Floats, u: Floats) -> tuple[Floats, Floats]:
        """∂x_i/∂μ_i and ∂x_i/∂σ_i at T(u; X), for each random variable's own mean and deviation.

        Both have shape (n, random). The other parameter and the copula are held. A distribution outside the
        named families is taken to shift with μ and to stretch with σ.
        """
        means, z = self.means(X), self._copula.mix(X, u)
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

    def _marginals(self, means: Floats, z: Floats) -> Floats:
        """F_i⁻¹(Φ(z_i)), shape (n, random), where the variables have these `means` (n, variables)."""
        mean, std, values = means[:, self.random_columns], self._deviations(means), np.empty(z.shape)
        with np.errstate(all="ignore"):
            for family, axes in self._families.items():
                values[:, axes] = family.quantile(z[:, axes], mean[:, axes], std[:, axes])
            for axis, distribution in self._others.items():
                values[:, axis] = distribution.from_normal(z[:, axis])
        return values

    def _marginals_at_designs(self, X: Floats, z: Floats) -> Floats:
        return self._marginals(self.means(X), z)

    def _deviations(self, means: Floats) -> Floats:
        return self._std + self._cov * np.abs(means[:, self.random_columns])

    def _jacobians(self, X: Floats, u: Floats) -> Iterator[tuple[slice, Floats]]:
        """∂x/∂u of the random variables, shape (rows, random, random), for one batch of rows at a time."""
        size, variables = len(self.random_names), len(self._means)
        batch = max(1, _JACOBIAN_NUMBERS // (size * variables))
        for rows in (slice(start, start + batch) for start in range(0, len(X), batch)):
            unit_gradients = np.tile(np.eye(variables)[self.random_columns], (len(X[rows]), 1))
            repeated = np.repeat(X[rows], size, axis=0), np.repeat(u[rows], size, axis=0)
            yield rows, self.normal_gradient(*repeated, unit_gradients).reshape(-1, size, size)
