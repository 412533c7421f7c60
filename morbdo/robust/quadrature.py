"""The mean and variance of a function of independent standard normals, from a small fixed set of points.

This is dimension reduction (Rahman and Xu, 2004): Gauss–Hermite nodes along each axis give that variable's
own effect a. What remains is how the effects combine, and a rule does that in one of two ways.

- As Σa + λ Σa·a + λ² Σa·a·a + …, with λ from a few further points. That is exact for sums (λ = 0) and for
  products, at a cost that is linear in the axes.
- As Σa plus the interactions of listed pairs and triples of axes. With all of them that is exact for cubics.

`refinement` chooses among the rules.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from morbdo.arrays import Floats, Ints, norms, ratio
from morbdo.errors import ModelError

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


# Choosing the smallest quadrature that is good enough for a function at some designs.


#: Takes points in u, for all designs or as designs × points × axes, and gives designs × points of values.
Sampler = Callable[[Floats], Floats]

TOLERANCE = 0.004  #: of the standard deviation: the estimated error at which a rule is refined
MOST_NODES = 9  #: on one axis. The outermost then lies 4.5 deviations out.
_FEW_TERMS = 300  # so many may all be taken: the pairs of 25 axes, and the triples of 13
_TERMS_AN_AXIS = 6  # of more than that: pairs, and as many triples, so that the cost stays linear
_MOST_SCREENED = 5_000  # pairs or triples that are tried, at a point each, to find those that matter
_NEGLIGIBLE = 1e-4  # of the standard deviation: an interaction that is not worth its points
_CHECKS = 8  # pairs of opposite points at which a rule is tested
DOUBT = 2.0  #: standard errors by which a mean over test points may be off
_WITHIN = 2.5  # deviations: random test points go no farther along an axis, so as to stay within the nodes
_FAR = 2.0  # deviations beyond the usual radius √n, at which a rule is tested too
_FAR_SHARE = 0.01  # about the probability of the region that those points stand for
_ROUND_OFF = 1e-9  # of a function's value: scatter below this is none


def refined(rule: Rule, sample: Sampler) -> tuple[Rule, float]:
    """`rule` or a larger one, and its estimated error as a share of the standard deviation."""
    while rule.nodes < MOST_NODES and _largest(rule.unresolved(sample(rule.points))) > TOLERANCE:
        larger = replace(rule, nodes=rule.nodes + 2)
        if _failed(larger, sample) > _failed(rule, sample):  # the model does not reach so far
            break
        rule = larger
    best, error = rule, _error(rule, sample)
    for order in (2, 3):
        if error > TOLERANCE:
            rule = _with_terms(rule, sample, order)
            # The error is a share of the rule's own deviation, so a rule that overstates that must not win.
            if (own := _error(rule, sample)) <= TOLERANCE or (own < error and _closer(rule, best, sample)):
                best, error = rule, own
    return best, max(error, _error_elsewhere(best, sample), _largest(best.unresolved(sample(best.points))))


def _largest(shares: Floats) -> float:
    return float(np.nan_to_num(shares).max())


def _failed(rule: Rule, sample: Sampler) -> int:
    return int(np.isnan(sample(rule.points)).any(axis=1).sum())


def _missed(rule: Rule, sample: Sampler, u: Floats) -> tuple[Floats, Floats]:
    """designs × points: how far the rule is from the function; and the standard deviation that it sees."""
    values, true = np.split(sample(np.vstack([rule.points, u])), [len(rule.points)], axis=1)
    std = np.maximum(rule.scale(values), _ROUND_OFF * np.abs(values[:, 0]))
    return np.nan_to_num(true - rule.predict(values, u)), std


def _signs(rule: Rule) -> Floats:
    """Corners of the cube, and then their opposites."""
    signs = np.unique(np.random.default_rng(0).choice([-1.0, 1.0], (_CHECKS, rule.axes)), axis=0)
    return np.vstack([signs, -signs])


def typical(axes: int) -> Floats:
    """A few random points, and then their opposites."""
    u = np.random.default_rng(1).standard_normal((_CHECKS, axes)).clip(-_WITHIN, _WITHIN)
    return np.vstack([u, -u])


def _error(rule: Rule, sample: Sampler) -> float:
    """The error that comes of the interactions which the rule lacks, at the design where it is largest.

    What is odd in u, such as x²y, adds to the linear effects, and so counts in full. What is even, such as
    xy, is uncorrelated with them, and adds only its square to the variance. Where the rule sees no scatter
    at all, as on the axes of xyz, what it misses is all that there is, and the error is 1.
    """
    if rule.axes < 2:
        return 0.0
    missed, std = _missed(rule, sample, rule.step * _signs(rule))
    ahead, behind = np.split(missed, 2, axis=1)
    even = np.sqrt(((ahead + behind) ** 2).mean(axis=1)) / (2 * rule.step**2)
    odd = np.sqrt(((ahead - behind) ** 2).mean(axis=1)) / (2 * rule.step**3)
    return _largest(1 - ratio(std, np.hypot(std, even) + odd, 1.0))


def _closer(rule: Rule, other: Rule, sample: Sampler) -> bool:
    """Whether `rule` misses the function by less than `other` does, over all designs."""
    own, others = (norms(_missed(each, sample, rule.step * _signs(rule))[0]) for each in (rule, other))
    return bool(ratio(own - others, own + others).sum() < 0)


def _error_elsewhere(rule: Rule, sample: Sampler) -> float:
    """The error that no polynomial would mend: of a kink between the corners, or of a penalty far out."""
    if rule.axes < 2:
        return 0.0
    missed, std = _missed(rule, sample, typical(rule.axes))
    even, squares = sum(np.split(missed / 2, 2, axis=1)), (missed**2).mean(axis=1)
    bias = np.maximum(np.abs(np.mean(even, axis=1)) - DOUBT * np.std(even, axis=1) / np.sqrt(_CHECKS), 0)
    with suppress(ModelError):  # the model need not work so far out
        far, _ = _missed(rule, sample, (1 + _FAR / np.sqrt(rule.axes)) * _signs(rule))
        squares += _FAR_SHARE * (far**2).mean(axis=1)
    return _largest(1 - ratio(std, np.sqrt(std**2 + squares) + bias, 1.0))


def _sizes(rule: Rule, sample: Sampler, signs: Floats) -> Floats:
    """For each point, the most that the rule misses at any design, as a share of the scatter there."""
    missed, std = _missed(rule, sample, rule.step * signs)
    scatter = np.maximum(std, np.abs(missed).max(axis=1))
    return np.nan_to_num(ratio(np.abs(missed), scatter[:, None])).max(axis=0)


def _with_terms(rule: Rule, sample: Sampler, order: int) -> Rule:
    """With the pairs (`order` 2) or triples (3) that interact most."""
    have = rule.pairs if order == 2 else rule.triples
    count = math.comb(rule.axes, order)
    room = (count if count <= _FEW_TERMS else _TERMS_AN_AXIS * rule.axes) - len(have)
    if room <= 0 or count * (order - 1) > _MOST_SCREENED:
        return rule
    candidates = [term for term in combinations(range(rule.axes), order) if term not in have]
    if not candidates:
        return rule
    # A rule with a pair sums the effects, so that what it misses is the interaction alone.
    summing = replace(rule, pairs=rule.pairs or (candidates[0],))
    terms = np.array(candidates)
    corners = [(1, 1), (1, -1)] if order == 2 else [(1, 1, 1)]  # x²y − xy² vanishes at the first
    sizes = [_sizes(summing, sample, placed(terms, np.array(signs), rule.axes)) for signs in corners]
    size = np.max(sizes, axis=0)
    chosen = [candidates[i] for i in np.argsort(-size, kind="stable")[:room] if size[i] > _NEGLIGIBLE]
    pairs = {*summing.pairs, *(pair for term in chosen for pair in combinations(term, 2))}
    triples = {*rule.triples, *(chosen if order == 3 else ())}
    return replace(rule, pairs=tuple(sorted(pairs)), triples=tuple(sorted(triples)))
