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
from itertools import combinations

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from morbdo.arrays import Floats, Ints, ratio

_RIDGE = 1e-6  # of the variance squared: keeps λ smooth where the effects vanish
_REACH = 0.4, 1.2  # in steps: the coordinates of the points that give λ, about one deviation
_CORNERS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
_POWERS = np.array([[1, 1], [1, 2], [2, 1], [2, 2]])  # of x and y, in the terms of a pair
_AT_ONCE = 16  # triples whose products are held at every point


@dataclass(frozen=True)
class Rule:
    """A quadrature over `axes` standard normals. Values are arrays of designs × points."""

    axes: int
    nodes: int = 5  #: on each axis, with the origin
    pairs: tuple[tuple[int, ...], ...] = ()
    triples: tuple[tuple[int, ...], ...] = ()  #: each with its three pairs among `pairs`

    def _hermite(self, z: Floats) -> Floats:
        """points × degrees: the orthonormal Hermite polynomials that the nodes can tell apart."""
        return hermite_e.hermevander(z, self.nodes - 1) / np.sqrt(special.factorial(np.arange(self.nodes)))

    @cached_property
    def _gauss(self) -> tuple[Floats, Floats]:
        """The nodes but the origin, and the map from effects there to orthonormal Hermite coefficients."""
        z, weights = hermite_e.hermegauss(self.nodes)
        transform = weights[:, None] / weights.sum() * self._hermite(z)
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

    def _lambda(self, along: Floats, off: Floats) -> Floats:
        if self.axes < 2:
            return np.zeros(len(along))
        first, second = off[:, [0, 0, 1, 1]], off[:, [2, 3, 2, 3]]
        products, variance = first * second, ((along @ self._gauss[1])[..., 1:] ** 2).sum(axis=(1, 2))
        fit = ((off[:, 4:] - first - second) * products).sum(axis=1)
        return ratio(fit, (products**2).sum(axis=1) + _RIDGE * variance**2)

    def _interactions(self, along: Floats, off: Floats) -> tuple[Floats, Floats]:
        """The coefficients of xy, xy², x²y and x²y², as designs × pairs × 4, and of each triple's xyz."""
        below, above = along[:, :, self.nodes // 2 - 1], along[:, :, self.nodes // 2]
        left = off - above @ (self._signs > 0).T - below @ (self._signs < 0).T
        corners = left[:, : 4 * len(self.pairs)].reshape(len(off), -1, 4)
        triples = left[:, 4 * len(self.pairs) :] - corners[:, self._sides, 0].sum(axis=2)
        at_corners = ((self.step * _CORNERS[:, None]) ** _POWERS).prod(axis=2)
        return corners @ (1 / at_corners) / 4, triples / self.step**3

    @cached_property
    def _sides(self) -> Ints:
        """triples × 3: the places of its pairs."""
        place = {pair: i for i, pair in enumerate(self.pairs)}
        sides = [place[pair] for triple in self.triples for pair in combinations(triple, 2)]
        return np.array(sides, dtype=np.intp).reshape(-1, 3)

    def predict(self, values: Floats, u: Floats) -> Floats:
        """designs × points: the polynomial that the rule takes the function to be, at the points u."""
        (along, off), z = self._split(values), np.ascontiguousarray(u.T)
        series, total = along @ self._gauss[1], np.zeros((len(values), len(u)))
        factor = np.zeros((len(values), 1)) if self.pairs else self._lambda(along, off)[:, None]
        for axis in range(self.axes):
            total += (series[:, axis] @ self._hermite(z[axis]).T) * (1 + factor * total)
        if self.pairs:
            pairs, triples = self._interactions(along, off)
            for i, (x, y) in enumerate(self.pairs):
                xy = z[x] * z[y]
                total += pairs[:, i] @ np.array([xy, xy * z[y], xy * z[x], xy * xy])
            for start in range(0, len(self.triples), _AT_ONCE):
                part = slice(start, start + _AT_ONCE)
                total += triples[:, part] @ np.array([z[i] * z[j] * z[k] for i, j, k in self.triples[part]])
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

    def scale(self, values: Floats) -> Floats:
        """The deviation by which errors are judged: a false λ inflates the rule's own, and hides them."""
        seen = np.abs(values - values[:, :1]).max(axis=1)
        return np.asarray(np.minimum(self.moments(values)[1], np.sqrt(self.axes) * seen))

    def _with_interactions(self, series: Floats, pairs: Floats, triples: Floats) -> tuple[Floats, Floats]:
        xy, xyy, xxy, xxyy = np.moveaxis(pairs, 2, 0)
        # Since y² is 1 + √2 He₂(y) / ‖He₂‖, part of each term belongs to the axes' own series.
        for axis, linear in zip(np.array(self.pairs).T, (xyy, xxy), strict=True):
            np.add.at(series[:, :, 1].T, axis, linear.T)
            np.add.at(series[:, :, 2].T, axis, np.sqrt(2) * xxyy.T)
        variance = (series[..., 1:] ** 2).sum(axis=(1, 2)) + (triples**2).sum(axis=1)
        variance += (xy**2 + 2 * xyy**2 + 2 * xxy**2 + 4 * xxyy**2).sum(axis=1)
        return series[..., 0].sum(axis=1) + xxyy.sum(axis=1), variance

    def unresolved(self, values: Floats) -> Floats:
        """At each design, the share of the axes' variance in the highest two degrees that the nodes see.

        One would not do, since an odd function, such as a uniform variable, has no even degree.
        """
        squares = (self._split(values)[0] @ self._gauss[1])[..., 1:] ** 2
        return ratio(squares[..., -2:].sum(axis=(1, 2)), squares.sum(axis=(1, 2)))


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
