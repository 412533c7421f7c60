"""The mean and variance of a function g of independent standard normals, from a small fixed set of points.

The method is dimension reduction (Rahman and Xu, 2004). Gauss–Hermite nodes along axis i give that variable's
*main effect* aᵢ(uᵢ) = g(uᵢ eᵢ) − g(0), as a Hermite series. A `Quadrature` combines the main effects into a
polynomial p(u) in one of two ways, and takes the moments of p exactly.

- p = g(0) + Σ aᵢ + λ Σ aᵢ aⱼ + λ² Σ aᵢ aⱼ aₖ + …, with the *coupling factor* λ fitted at eight more points.
  That form holds for sums (λ = 0) and for products, and its cost is linear in the number of axes.
- p = g(0) + Σ aᵢ + the interactions of some pairs and triples of axes. With all, it is exact for cubics.

`refine` chooses among these rules. Values of g have the shape (designs, points) throughout.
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

#: Takes points in u, of shape (points, axes) or (designs, points, axes), and returns g, (designs, points).
SourceValues = Callable[[Floats], Floats]

_CORNERS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])  # the points of a pair of axes, in steps
_POWERS = np.array([[1, 1], [1, 2], [2, 1], [2, 2]])  # of x and y, in the terms of a pair


@dataclass(frozen=True)
class QuadratureSettings:
    """The thresholds of the rules and their refinement. σ is the standard deviation of g."""

    #: A rule is enlarged while its estimated error > `tolerance` × σ.
    tolerance: float = 0.004
    #: The most nodes on an axis. The outermost then lies at |u| = 4.5, and a model may not work farther out.
    most_nodes: int = 9
    #: The range of |uᵢ| at the points that give λ, in steps. That is about one standard deviation.
    coupling_range: tuple[float, float] = (0.4, 1.2)
    #: The fit of λ adds `regularisation` × σ⁴ to its denominator, so λ stays smooth where the effects vanish.
    regularisation: float = 1e-6
    #: All pairs, or all triples, may be taken if they number ≤ `few_terms`: those of 25 and of 13 axes.
    few_terms: int = 300
    #: Otherwise at most `terms_per_axis` × axes are chosen, so that the cost stays linear.
    terms_per_axis: int = 6
    #: Terms are screened only if there are ≤ `most_screened` pairs, or half as many triples.
    most_screened: int = 5_000
    #: An interaction is worth its points if it exceeds `negligible` × σ.
    negligible: float = 1e-4
    #: The pairs of opposite points at which a rule is tested.
    test_pairs: int = 8
    #: Random test points have |uᵢ| ≤ `test_range`, which keeps them within the nodes.
    test_range: float = 2.5
    #: A mean over test points is taken to be uncertain by so many standard errors.
    standard_errors: float = 2.0
    #: A rule is also tested at ‖u‖ = √axes + `far`, for a region of probability about `far_probability`.
    far: float = 2.0
    far_probability: float = 0.01
    #: σ counts as at least `round_off` × |g(0)|, so that round-off is not taken for an error of the rule.
    round_off: float = 1e-9
    #: The triples whose products are held at once at all points, which bounds the memory of `predict`.
    triples_at_once: int = 16


QUADRATURE = QuadratureSettings()


@dataclass(frozen=True)
class Quadrature:
    """A rule over `axes` standard normals. Without `pairs` it uses the coupling factor λ."""

    axes: int
    nodes: int = 5  #: on each axis, including the origin
    pairs: tuple[tuple[int, ...], ...] = ()
    triples: tuple[tuple[int, ...], ...] = ()  #: each has its three pairs among `pairs`

    @cached_property
    def points(self) -> Floats:
        """Shape (points, axes): the origin, the nodes of each axis in turn, and the points off the axes."""
        along = np.kron(np.eye(self.axes), self._axis_nodes[:, None])
        return np.vstack([np.zeros(self.axes), along, self.step * self._off_axes])

    @property
    def step(self) -> float:
        """The first positive node. The points of pairs and triples have coordinates of ± this."""
        return float(self._axis_nodes[self.nodes // 2])

    def moments(self, values: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of p at each design, from the `values` at `points`."""
        along, off = self._changes(values)
        series = along @ self._to_series
        if self.pairs:
            mean, variance = self._moments_with_interactions(series, *self._interactions(along, off))
        else:
            mean, variance = _moments_with_coupling(series, self._coupling_factor(along, off))
        return values[:, 0] + mean, np.sqrt(variance)

    def predict(self, values: Floats, u: Floats) -> Floats:
        """p at the points u, of shape (n, axes). Returns the shape (designs, n)."""
        (along, off), z = self._changes(values), np.ascontiguousarray(u.T)
        series, total = along @ self._to_series, np.zeros((len(values), len(u)))
        factor = np.zeros((len(values), 1)) if self.pairs else self._coupling_factor(along, off)[:, None]
        for axis in range(self.axes):
            total += (series[:, axis] @ self._hermite(z[axis]).T) * (1 + factor * total)
        if self.pairs:
            pairs, triples = self._interactions(along, off)
            for i, (x, y) in enumerate(self.pairs):
                xy = z[x] * z[y]
                total += pairs[:, i] @ np.array([xy, xy * z[y], xy * z[x], xy * xy])
            for start in range(0, len(self.triples), QUADRATURE.triples_at_once):
                part = slice(start, start + QUADRATURE.triples_at_once)
                total += triples[:, part] @ np.array([z[i] * z[j] * z[k] for i, j, k in self.triples[part]])
        return values[:, :1] + total

    def error_scale(self, values: Floats) -> Floats:
        """The σ against which errors are judged: the rule's own, but at most √axes × max |g − g(0)|.

        A wrong λ can inflate the rule's own σ, which would hide its errors.
        """
        seen = np.abs(values - values[:, :1]).max(axis=1)
        return np.asarray(np.minimum(self.moments(values)[1], np.sqrt(self.axes) * seen))

    def unresolved(self, values: Floats) -> Floats:
        """At each design, the share of the main effects' variance in the two highest degrees of their series.

        One degree would not do, since an odd function, such as a uniform variable, has no even degree.
        """
        squares = (self._changes(values)[0] @ self._to_series)[..., 1:] ** 2
        return ratio(squares[..., -2:].sum(axis=(1, 2)), squares.sum(axis=(1, 2)))

    def _hermite(self, z: Floats) -> Floats:
        """The orthonormal Hermite polynomials of degrees 0 to nodes − 1 at z, shape (len(z), nodes)."""
        return hermite_e.hermevander(z, self.nodes - 1) / np.sqrt(special.factorial(np.arange(self.nodes)))

    @cached_property
    def _axis_nodes(self) -> Floats:
        """The Gauss–Hermite nodes, without the origin, where every main effect is zero."""
        return np.delete(hermite_e.hermegauss(self.nodes)[0], self.nodes // 2)

    @cached_property
    def _to_series(self) -> Floats:
        """The map from a main effect at those nodes to its Hermite coefficients, shape (nodes − 1, nodes)."""
        z, weights = hermite_e.hermegauss(self.nodes)
        return np.delete(weights[:, None] / weights.sum() * self._hermite(z), self.nodes // 2, axis=0)

    @cached_property
    def _off_axes(self) -> Floats:
        """The points off the axes, in units of `step`: four for each pair and one for each triple, or else
        the eight that give λ."""
        if self.pairs:
            corners = np.tile(_CORNERS, (len(self.pairs), 1))
            of_pairs = _points_on(np.repeat(self.pairs, 4, axis=0), corners, self.axes)
            of_triples = _points_on(np.array(self.triples, dtype=np.intp).reshape(-1, 3), 1, self.axes)
            return np.vstack([of_pairs, of_triples])
        if self.axes < 2:
            return np.empty((0, self.axes))
        # Two points v in the even axes, two points w in the odd ones, and the four sums v + w. They are
        # irregular, so that the effects within one half of the axes cannot cancel at both of its points.
        rng, odd = np.random.default_rng(0), np.arange(self.axes) % 2 == 1
        both = rng.uniform(*QUADRATURE.coupling_range, (2, self.axes))
        both *= rng.choice([-1, 1], self.axes) * [[1], [-1]]
        v, w = both * ~odd, both * odd
        return np.vstack([v, w, v[[0, 0, 1, 1]] + w[[0, 1, 0, 1]]])

    def _changes(self, values: Floats) -> tuple[Floats, Floats]:
        """g − g(0) along the axes, shape (designs, axes, nodes − 1), and off them, (designs, points)."""
        changes, count = values[:, 1:] - values[:, :1], self.axes * (self.nodes - 1)
        return changes[:, :count].reshape(len(values), self.axes, self.nodes - 1), changes[:, count:]

    def _coupling_factor(self, along: Floats, off: Floats) -> Floats:
        """λ at each design, by least squares from Δ(v + w) − Δ(v) − Δ(w) = λ Δ(v) Δ(w), for Δ = g − g(0)."""
        if self.axes < 2:
            return np.zeros(len(along))
        at_v, at_w = off[:, [0, 0, 1, 1]], off[:, [2, 3, 2, 3]]
        products, variance = at_v * at_w, ((along @ self._to_series)[..., 1:] ** 2).sum(axis=(1, 2))
        fit = ((off[:, 4:] - at_v - at_w) * products).sum(axis=1)
        return ratio(fit, (products**2).sum(axis=1) + QUADRATURE.regularisation * variance**2)

    def _interactions(self, along: Floats, off: Floats) -> tuple[Floats, Floats]:
        """The coefficients of xy, xy², x²y and x²y², (designs, pairs, 4), and of xyz, (designs, triples)."""
        below, above = along[:, :, self.nodes // 2 - 1], along[:, :, self.nodes // 2]
        beyond_main = off - above @ (self._off_axes > 0).T - below @ (self._off_axes < 0).T
        corners = beyond_main[:, : 4 * len(self.pairs)].reshape(len(off), -1, 4)
        triples = beyond_main[:, 4 * len(self.pairs) :] - corners[:, self._pairs_of_triples, 0].sum(axis=2)
        # The four terms are orthogonal over the four corners, so the inverse is the reciprocal over 4.
        at_corners = ((self.step * _CORNERS[:, None]) ** _POWERS).prod(axis=2)
        return corners @ (1 / at_corners) / 4, triples / self.step**3

    @cached_property
    def _pairs_of_triples(self) -> Ints:
        """The places in `pairs` of each triple's three pairs, shape (triples, 3)."""
        place = {pair: i for i, pair in enumerate(self.pairs)}
        places = [place[pair] for triple in self.triples for pair in combinations(triple, 2)]
        return np.array(places, dtype=np.intp).reshape(-1, 3)

    def _moments_with_interactions(
        self, series: Floats, pairs: Floats, triples: Floats
    ) -> tuple[Floats, Floats]:
        """The mean and variance of p − g(0), from its coefficients in the orthonormal Hermite basis h."""
        xy, xyy, xxy, xxyy = np.moveaxis(pairs, 2, 0)
        # Since y² = 1 + √2 h₂(y), part of each term belongs to the main effects' series.
        for axis, linear in zip(np.array(self.pairs).T, (xyy, xxy), strict=True):
            np.add.at(series[:, :, 1].T, axis, linear.T)
            np.add.at(series[:, :, 2].T, axis, np.sqrt(2) * xxyy.T)
        variance = (series[..., 1:] ** 2).sum(axis=(1, 2)) + (triples**2).sum(axis=1)
        variance += (xy**2 + 2 * xyy**2 + 2 * xxy**2 + 4 * xxyy**2).sum(axis=1)
        return series[..., 0].sum(axis=1) + xxyy.sum(axis=1), variance


def _moments_with_coupling(series: Floats, factor: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of s = p − g(0), built up one independent axis at a time by s ← s + a + λ s a."""
    mean, variance = np.zeros(len(series)), np.zeros(len(series))
    for a_mean, a_variance in zip(series[..., 0].T, (series[..., 1:] ** 2).sum(axis=2).T, strict=True):
        growth = (1 + factor * a_mean) ** 2 + factor**2 * a_variance
        variance = variance * growth + a_variance * (1 + factor * mean) ** 2
        mean = mean + a_mean + factor * mean * a_mean
    return mean, variance


def _points_on(axes: Ints, coordinates: Floats | Ints | int, count: int) -> Floats:
    """A point in `count` dimensions for each row of `axes`, with `coordinates` on those and 0 elsewhere."""
    points = np.zeros((len(axes), count))
    np.put_along_axis(points, axes, coordinates, axis=1)
    return points


def refine(rule: Quadrature, source: SourceValues) -> tuple[Quadrature, float]:
    """`rule` or a larger one, and its estimated error as a share of σ, at the design where that is largest.

    Nodes are added until the main effects are resolved, and then pairs and triples while the error is above
    the tolerance. The error may stay above it, as it does for a kink, which no polynomial follows.
    """
    tolerance = QUADRATURE.tolerance
    while rule.nodes < QUADRATURE.most_nodes and _largest(rule.unresolved(source(rule.points))) > tolerance:
        larger = replace(rule, nodes=rule.nodes + 2)
        if _failed_designs(larger, source) > _failed_designs(rule, source):  # the model does not reach so far
            break
        rule = larger
    best, error = rule, _interaction_error(rule, source)
    for order in (2, 3):
        if error > tolerance:
            rule = _with_interactions(rule, source, order)
            own = _interaction_error(rule, source)
            # The error is a share of the rule's own σ, so a rule that overstates σ must also fit better.
            if own <= tolerance or (own < error and _fits_better(rule, best, source)):
                best, error = rule, own
    return best, max(error, _remaining_error(best, source), _largest(best.unresolved(source(best.points))))


def random_test_points(axes: int) -> Floats:
    """A few fixed standard normal points, followed by their opposites."""
    u = np.random.default_rng(1).standard_normal((QUADRATURE.test_pairs, axes))
    u = u.clip(-QUADRATURE.test_range, QUADRATURE.test_range)
    return np.vstack([u, -u])


def _test_corners(axes: int) -> Floats:
    """A few fixed corners of the cube [−1, 1]ⁿ, followed by their opposites."""
    signs = np.unique(np.random.default_rng(0).choice([-1.0, 1.0], (QUADRATURE.test_pairs, axes)), axis=0)
    return np.vstack([signs, -signs])


def _largest(shares: Floats) -> float:
    return float(np.nan_to_num(shares).max())


def _failed_designs(rule: Quadrature, source: SourceValues) -> int:
    """The number of designs at which g has no value at some point of the rule."""
    return int(np.isnan(source(rule.points)).any(axis=1).sum())


def _residuals(rule: Quadrature, source: SourceValues, u: Floats) -> tuple[Floats, Floats]:
    """g − p at the points u, with zero where there is no value; and the σ of each design."""
    values, true = np.split(source(np.vstack([rule.points, u])), [len(rule.points)], axis=1)
    std = np.maximum(rule.error_scale(values), QUADRATURE.round_off * np.abs(values[:, 0]))
    return np.nan_to_num(true - rule.predict(values, u)), std


def _interaction_error(rule: Quadrature, source: SourceValues) -> float:
    """The error from the interactions that the rule lacks: 1 − σ / (√(σ² + even²) + odd).

    `even` and `odd` are the sizes of those parts of the residual at the test corners. An odd term such as x²y
    adds to the linear effects, and so counts in full. An even term such as xy is uncorrelated with them, and
    adds only its square to the variance. If the rule sees no scatter at all, as for xyz, the error is 1.
    """
    if rule.axes < 2:
        return 0.0
    residuals, std = _residuals(rule, source, rule.step * _test_corners(rule.axes))
    ahead, behind = np.split(residuals, 2, axis=1)
    even = np.sqrt(((ahead + behind) ** 2).mean(axis=1)) / (2 * rule.step**2)
    odd = np.sqrt(((ahead - behind) ** 2).mean(axis=1)) / (2 * rule.step**3)
    return _largest(1 - ratio(std, np.hypot(std, even) + odd, 1.0))


def _fits_better(rule: Quadrature, other: Quadrature, source: SourceValues) -> bool:
    """Whether `rule` has smaller residuals than `other` at the test corners, on average over the designs."""
    corners = rule.step * _test_corners(rule.axes)
    own, others = (norms(_residuals(each, source, corners)[0]) for each in (rule, other))
    return bool(ratio(own - others, own + others).sum() < 0)


def _remaining_error(rule: Quadrature, source: SourceValues) -> float:
    """The error that the corners miss, as of a kink between them or of a penalty far out.

    It is 1 − σ / (√(σ² + mean r²) + bias), for the residuals r at random points and at far corners. The bias
    is the part of the mean of r at the random points that is statistically significant.
    """
    if rule.axes < 2:
        return 0.0
    residuals, std = _residuals(rule, source, random_test_points(rule.axes))
    even, squares = sum(np.split(residuals / 2, 2, axis=1)), (residuals**2).mean(axis=1)
    by_chance = QUADRATURE.standard_errors * np.std(even, axis=1) / np.sqrt(QUADRATURE.test_pairs)
    bias = np.maximum(np.abs(np.mean(even, axis=1)) - by_chance, 0)
    with suppress(ModelError):  # the model need not work so far out
        far, _ = _residuals(
            rule, source, (1 + QUADRATURE.far / np.sqrt(rule.axes)) * _test_corners(rule.axes)
        )
        squares += QUADRATURE.far_probability * (far**2).mean(axis=1)
    return _largest(1 - ratio(std, np.sqrt(std**2 + squares) + bias, 1.0))


def _with_interactions(rule: Quadrature, source: SourceValues, order: int) -> Quadrature:
    """`rule` with the further pairs (`order` 2) or triples (3) of axes that interact most."""
    have = rule.pairs if order == 2 else rule.triples
    count = math.comb(rule.axes, order)
    allowed = (count if count <= QUADRATURE.few_terms else QUADRATURE.terms_per_axis * rule.axes) - len(have)
    if allowed <= 0 or count * (order - 1) > QUADRATURE.most_screened:
        return rule
    candidates = [term for term in combinations(range(rule.axes), order) if term not in have]
    if not candidates:
        return rule
    # A rule with any pair has no λ and adds the main effects, so its residual is the interaction alone.
    additive = replace(rule, pairs=rule.pairs or (candidates[0],))
    terms = np.array(candidates)
    corners = [(1, 1), (1, -1)] if order == 2 else [(1, 1, 1)]  # x²y − xy² vanishes at (1, 1)
    screened = [_points_on(terms, np.array(corner), rule.axes) for corner in corners]
    size = np.max([_relative_residuals(additive, source, rule.step * u) for u in screened], axis=0)
    strongest = np.argsort(-size, kind="stable")[:allowed]
    chosen = [candidates[i] for i in strongest if size[i] > QUADRATURE.negligible]
    pairs = {*additive.pairs, *(pair for term in chosen for pair in combinations(term, 2))}
    triples = {*rule.triples, *(chosen if order == 3 else ())}
    return replace(rule, pairs=tuple(sorted(pairs)), triples=tuple(sorted(triples)))


def _relative_residuals(rule: Quadrature, source: SourceValues, u: Floats) -> Floats:
    """At each point u, the largest |g − p| of any design, as a share of its σ or its largest residual."""
    residuals, std = _residuals(rule, source, u)
    scatter = np.maximum(std, np.abs(residuals).max(axis=1))
    return np.nan_to_num(ratio(np.abs(residuals), scatter[:, None])).max(axis=0)
