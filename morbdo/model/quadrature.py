"""The mean and variance of a function of independent standard normals, from a small fixed set of points.

This is dimension reduction (Rahman and Xu, 2004): Gauss–Hermite nodes along each axis give that variable's
own effect a. What remains is how the effects combine, and a rule does that in one of two ways.

- As Σa + λ Σa·a + λ² Σa·a·a + …, with λ from a few further points. That is exact for sums (λ = 0) and for
  products, at a cost that is linear in the axes.
- As Σa plus the interactions of listed pairs and triples of axes. With all of them that is exact for cubics.

`refinement` chooses among the rules.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from morbdo.arrays import Floats, Ints, ratio

_RIDGE = 1e-6  # of the variance squared: keeps λ smooth where the effects vanish
_REACH = 0.4, 1.2  # in steps: the coordinates of the points that give λ, about one deviation
_CORNERS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])


@dataclass(frozen=True)
class Rule:
    """A quadrature over `axes` standard normals. Values are arrays of designs × points."""

    axes: int
    nodes: int = 5  #: on each axis, with the origin
    pairs: tuple[tuple[int, ...], ...] = ()
    triples: tuple[tuple[int, ...], ...] = ()  #: each with its three pairs among `pairs`

    @cached_property
    def _gauss(self) -> tuple[Floats, Floats]:
        """The nodes but the origin, and the map from effects there to orthonormal Hermite coefficients."""
        z, weights = hermite_e.hermegauss(self.nodes)
        norms = np.sqrt(special.factorial(np.arange(self.nodes)))
        transform = weights[:, None] / weights.sum() * hermite_e.hermevander(z, self.nodes - 1) / norms
        return np.delete(z, self.nodes // 2), np.delete(transform, self.nodes // 2, axis=0)

    @property
    def step(self) -> float:
        """The node next to the origin. The points of pairs and triples have coordinates of ± this."""
        return float(self._gauss[0][self.nodes // 2])

    @cached_property
    def _signs(self) -> Floats:
        """The points off the axes, in units of `step`."""
        if self.pairs:
            corners = placed(
                np.repeat(self.pairs, 4, axis=0), np.tile(_CORNERS, (len(self.pairs), 1)), self.axes
            )
            return np.vstack(
                [corners, placed(np.array(self.triples, dtype=np.intp).reshape(-1, 3), 1, self.axes)]
            )
        # For λ: two points in each half of the axes, and their four sums. They are irregular, so that the
        # effects within a half cannot cancel at both.
        rng, halves = np.random.default_rng(0), np.arange(self.axes) % 2
        both = rng.uniform(*_REACH, (2, self.axes)) * rng.choice([-1, 1], self.axes) * [[1], [-1]]
        first, second = both * (halves == 0), both * (halves == 1)
        return np.vstack([first, second, first[[0, 0, 1, 1]] + second[[0, 1, 0, 1]]])[: 8 * (self.axes > 1)]

    @cached_property
    def points(self) -> Floats:
        """points × axes: the origin, the nodes of each axis in turn, and those off the axes."""
        along = np.kron(np.eye(self.axes), self._gauss[0][:, None])
        return np.vstack([np.zeros(self.axes), along, self.step * self._signs])

    def _split(self, values: Floats) -> tuple[Floats, Floats]:
        """The changes from the origin: designs × axes × nodes along the axes, and those off them."""
        changes, count = values[:, 1:] - values[:, :1], self.axes * (self.nodes - 1)
        return changes[:, :count].reshape(len(values), self.axes, self.nodes - 1), changes[:, count:]

    def _effects(self, along: Floats, signs: Floats) -> Floats:
        """designs × points × axes: each axis's own effect at points given in units of `step`."""
        below, above = along[:, None, :, self.nodes // 2 - 1], along[:, None, :, self.nodes // 2]
        return above * (signs > 0) + below * (signs < 0)

    def _lambda(self, along: Floats, off: Floats) -> Floats:
        if self.axes < 2:
            return np.zeros(len(along))
        first, second = off[:, [0, 0, 1, 1]], off[:, [2, 3, 2, 3]]
        products, variance = first * second, ((along @ self._gauss[1])[..., 1:] ** 2).sum(axis=(1, 2))
        fit = ((off[:, 4:] - first - second) * products).sum(axis=1)
        return ratio(fit, (products**2).sum(axis=1) + _RIDGE * variance**2)

    def _interactions(self, along: Floats, off: Floats) -> tuple[Floats, Floats]:
        """designs × pairs × corners, and designs × triples: what the lower orders leave over."""
        left = off - self._summed(along, self._signs)
        pairs = left[:, : 4 * len(self.pairs)].reshape(len(off), -1, 4)
        signs = self._signs[4 * len(self.pairs) :]
        return pairs, left[:, 4 * len(self.pairs) :] - self._of_pairs(pairs, signs)

    def _summed(self, along: Floats, signs: Floats) -> Floats:
        return along[:, :, self.nodes // 2] @ (signs > 0).T + along[:, :, self.nodes // 2 - 1] @ (signs < 0).T

    def _of_pairs(self, pairs: Floats, signs: Floats) -> Floats:
        at_corner = (signs[:, np.array(self.pairs)][:, :, None, :] == _CORNERS).all(axis=3)
        return np.einsum("dpc,npc->dn", pairs, at_corner)

    def predict(self, values: Floats, signs: Floats) -> Floats:
        """What the rule takes the function to be at points given in units of `step`."""
        along, off = self._split(values)
        if self.pairs:
            pairs, triples = self._interactions(along, off)
            products = signs[:, np.array(self.triples, dtype=np.intp).reshape(-1, 3)].prod(axis=2)
            return (
                values[:, :1]
                + self._summed(along, signs)
                + self._of_pairs(pairs, signs)
                + triples @ products.T
            )
        total, factor = np.zeros((len(values), len(signs))), self._lambda(along, off)[:, None]
        for effect in np.moveaxis(self._effects(along, signs), 2, 0):
            total += effect + factor * total * effect
        return values[:, :1] + total

    def moments(self, values: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation at each design."""
        along, off = self._split(values)
        series = along @ self._gauss[1]
        if self.pairs:
            mean, variance = self._with_interactions(series, *self._interactions(along, off))
        else:
            mean, variance = _combined(series, self._lambda(along, off))
        return values[:, 0] + mean, np.sqrt(variance)

    def _with_interactions(self, series: Floats, pairs: Floats, triples: Floats) -> tuple[Floats, Floats]:
        """Each pair's interaction is a polynomial in xy, xy², x²y and x²y², and a triple's is xyz."""
        (x, y), h = _CORNERS.T, self.step
        xy, xyy, xxy, xxyy = (pairs @ sign / 4 for sign in (x * y / h**2, x / h**3, y / h**3, x * x / h**4))
        # Since y² is 1 + √2 He₂(y) / ‖He₂‖, part of each term belongs to the axes' own series.
        for axis, linear in zip(np.array(self.pairs).T, (xyy, xxy), strict=True):
            np.add.at(series[:, :, 1].T, axis, linear.T)
            np.add.at(series[:, :, 2].T, axis, np.sqrt(2) * xxyy.T)
        variance = (series[..., 1:] ** 2).sum(axis=(1, 2)) + ((triples / h**3) ** 2).sum(axis=1)
        variance += (xy**2 + 2 * xyy**2 + 2 * xxy**2 + 4 * xxyy**2).sum(axis=1)
        return series[..., 0].sum(axis=1) + xxyy.sum(axis=1), variance

    def unresolved(self, values: Floats) -> Floats:
        """At each design, the share of the axes' variance in the highest degree that the nodes can see."""
        squares = (self._split(values)[0] @ self._gauss[1])[..., 1:] ** 2
        return ratio(squares[..., -1].sum(axis=1), squares.sum(axis=(1, 2)))


def _combined(series: Floats, factor: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of s, where each axis in turn makes it s + a + λ s a."""
    mean, variance = np.zeros(len(series)), np.zeros(len(series))
    for own, spread in zip(series[..., 0].T, (series[..., 1:] ** 2).sum(axis=2).T, strict=True):
        variance = (
            variance * ((1 + factor * own) ** 2 + factor**2 * spread) + spread * (1 + factor * mean) ** 2
        )
        mean = mean + own + factor * mean * own
    return mean, variance


def placed(axes: Ints, signs: Floats | Ints | int, count: int) -> Floats:
    """A point for each row of `axes`, with `signs` on those and zero on the others."""
    points = np.zeros((len(axes), count))
    np.put_along_axis(points, axes, signs, axis=1)
    return points
