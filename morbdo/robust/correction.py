"""Correcting a first-order quantile for curvature, and estimating the error that is left.

The points of a quadrature define a polynomial p(u) that approximates the source g(u). The quantile of p is
found by importance sampling, which costs no evaluation of the model. The first-order error of g is taken to
be that of p, so with u* the most probable point (MPP),

    quantile of g ≈ g(u*) + (quantile of p − p(u*)).

All errors here are shares of the quantile, or of the standard deviation if that is larger.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints, norms, ratio
from morbdo.probability.standard_normal import sobol_uniforms
from morbdo.reliability.sampling.importance import Mixture
from morbdo.robust.quadrature import QUADRATURE, Quadrature, SourceValues, random_test_points, refine


@dataclass(frozen=True)
class CorrectionSettings:
    """The thresholds of the correction."""

    #: An error ≤ `tolerance` is left as it is.
    tolerance: float = 0.004
    #: A larger quadrature is taken if its error ≤ `gain` × the best so far, or is within the tolerance. One
    #: that gains less has only fitted itself to a kink.
    gain: float = 0.5
    #: The points on the surface p = its quantile at which g is compared with p.
    test_points: int = 16
    #: In β: the sample is averaged over the ranks within ± this of the level, to be smooth in the design.
    window: float = 0.1
    #: A sample is large enough if those of twice and four times its size agree with it to this share.
    sampling_tolerance: float = 0.003
    #: A sample has at most so many points, since more take too long at each design.
    most_points: int = 2**16
    #: The most numbers in a sample, or in one table of p, which bounds their memory at 16 MB.
    most_numbers: int = 2**21
    #: In u: an MPP becomes a centre of the sample if it is farther than this from the origin and all centres.
    centre_spacing: float = 1.5


CORRECTION = CorrectionSettings()


@dataclass(frozen=True)
class TailSample:
    """A fixed importance sample of `axes` standard normals, for the upper tail of probability Φ(−β).

    It is a scrambled Sobol sequence. Half of it is a normal about the origin that is wide enough to reach β
    in any direction, and half is shared by unit normals at the `centres`. Without centres, all of it is wide.
    """

    axes: int
    beta: float
    size: int = 2**12
    centres: tuple[tuple[float, ...], ...] = ()

    def quantiles(self, rule: Quadrature, values: Floats) -> Floats:
        """The quantile of p at each design, from the `values` at the rule's points, (designs, points)."""
        found, count = [], max(1, CORRECTION.most_numbers // self.size)
        for start in range(0, len(values), count):
            for predicted in rule.predict(values[start : start + count], self._sample[0]):
                near, weights = self._near_quantile(predicted)
                found.append(predicted[near] @ weights)
        return np.array(found)

    def points_at_quantile(self, rule: Quadrature, values: Floats, count: int) -> Floats:
        """Typical points at which p is near its quantile, shape (designs, count, axes)."""
        found = []
        for predicted in rule.predict(values, self._sample[0]):
            near, weights = self._near_quantile(predicted)
            drawn = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
            found.append(self._sample[0][near[drawn]])
        return np.array(found)

    def covering(self, mpps: Floats) -> "TailSample":
        """This sample, with a further centre at each of the MPPs that it does not yet reach."""
        centres = list(self.centres)
        for u in mpps:
            if norms(np.array([0 * u, *centres]) - u).min() > CORRECTION.centre_spacing:
                centres.append(tuple(u))
        return replace(self, centres=tuple(centres)) if len(centres) > len(self.centres) else self

    @cached_property
    def _sample(self) -> tuple[Floats, Floats]:
        """The points, shape (size, axes), and the probability that each stands for."""
        uniform = sobol_uniforms(self.size, self.axes + 1)
        z, centres = special.ndtri(uniform[:, :-1]), np.reshape(self.centres, (-1, self.axes))
        mixture = Mixture(centres, self.beta, near=np.ones(len(centres)), defensive=(0.0, 0.5))
        # The last coordinate picks each point's component.
        component = np.searchsorted(np.cumsum(mixture.shares), uniform[:, -1])
        u = mixture.centres[component] + mixture.widths[component, None] * z
        return u, mixture.weights(u) / self.size

    def _near_quantile(self, predicted: Floats) -> tuple[Ints, Floats]:
        """The points whose rank in `predicted` is within the window, and their weights in a cosine kernel."""
        order, window = np.argsort(-predicted), CORRECTION.window
        exceedance = np.cumsum(self._sample[1][order])
        first, last = np.searchsorted(exceedance, special.ndtr(-self.beta + np.array([-window, window])))
        near = slice(first, last + 1)
        place = np.clip((special.ndtri(np.minimum(exceedance[near], 1)) + self.beta) / window, -1, 1)
        return order[near], np.diff(np.sin(np.pi / 2 * place), prepend=-1) / 2


@dataclass(frozen=True)
class Correction:
    """The quadrature that defines the polynomial p, and the sample that gives its quantile."""

    rule: Quadrature
    tail: TailSample


@dataclass(frozen=True)
class TestedCorrection:
    """A correction with its estimated errors, each at the design where it is largest."""

    correction: Correction
    change: float  #: how much it changes the quantile
    error: float  #: the error with it
    first_order_error: float  #: the error without it

    @property
    def worthwhile(self) -> bool:
        """Whether its change, and the error without it, exceed both the tolerance and its own error."""
        return max(self.error, CORRECTION.tolerance) < min(self.change, self.first_order_error)


def find_correction(start: Correction, source: SourceValues, mpps: Floats) -> TestedCorrection | None:
    """The smallest correction from `start` up that is within the tolerance, or else the best one tried.

    `mpps` has the shape (designs, axes). Returns None if g has no value at a point of the first quadrature.
    """
    tail, best = start.tail.covering(mpps), None
    for rule in _larger_rules(start.rule, source):
        if np.isfinite(source(rule.points)).all():
            tested = _estimate_errors(rule, tail, source, mpps)
            if best is None or tested.error <= max(CORRECTION.tolerance, CORRECTION.gain * best.error):
                best = tested
        if best is None or best.error <= CORRECTION.tolerance:
            break
    return best


def _larger_rules(rule: Quadrature, source: SourceValues) -> Iterator[Quadrature]:
    """`rule`, the rule that suffices for the variance, and one with the most nodes, for a far tail."""
    yield rule
    if (larger := refine(rule, source)[0]) != rule:
        yield larger
    if larger.nodes < QUADRATURE.most_nodes:
        yield refine(replace(larger, nodes=QUADRATURE.most_nodes), source)[0]


def _estimate_errors(
    rule: Quadrature, tail: TailSample, source: SourceValues, mpps: Floats
) -> TestedCorrection:
    """Compare g with p where p is at its quantile, and at random points.

    The residual is r(u) = g(u) − p(u) − (g(u*) − p(u*)). To first order in r, the corrected quantile is off
    by the mean of r on the surface where p is at its quantile. That bias is uncertain by the sampling error
    of the quantile, by the standard error of the mean of r, and because the scatter of r widens the tail.
    """
    values, g_at_mpps = source(rule.points), source(mpps[:, None])[:, 0]
    p_at_mpps, std = np.diagonal(rule.predict(values, mpps)), rule.error_scale(values)
    tail, quantiles, sampling_error = _large_enough(rule, tail, values)

    points = tail.points_at_quantile(rule, values, CORRECTION.test_points)
    predicted = [rule.predict(own[None], u)[0] for own, u in zip(values, points, strict=True)]
    residuals = np.nan_to_num(source(points) - predicted - (g_at_mpps - p_at_mpps)[:, None])
    # g may also reach its quantile where p is far from it.
    random = random_test_points(rule.axes)
    elsewhere = np.nan_to_num(source(random) - rule.predict(values, random))
    bias, scatter = residuals.mean(axis=1), np.maximum(residuals.std(axis=1), elsewhere.std(axis=1))
    total_std = np.hypot(std, scatter)
    of_mean = QUADRATURE.standard_errors * scatter / np.sqrt(CORRECTION.test_points)
    uncertainty = sampling_error + of_mean + max(tail.beta, 1) * (total_std - std)

    change = quantiles - p_at_mpps
    size = np.max([np.abs(g_at_mpps + change), total_std, np.abs(bias)], axis=0)
    errors = np.abs(change), np.abs(bias) + uncertainty, np.abs(change + bias) + uncertainty
    return TestedCorrection(Correction(rule, tail), *(float(ratio(error, size).max()) for error in errors))


def _large_enough(rule: Quadrature, tail: TailSample, values: Floats) -> tuple[TailSample, Floats, Floats]:
    """Double the sample until it agrees with the next two sizes, or may grow no further.

    Returns that sample, the quantile of p by it at each design, and the absolute sampling error of each.
    """
    largest = min(CORRECTION.most_points, CORRECTION.most_numbers // tail.axes)
    tails = [tail, replace(tail, size=2 * tail.size)]
    found = [each.quantiles(rule, values) for each in tails]
    while True:
        tails.append(replace(tail, size=2 * tails[-1].size))
        found.append(tails[-1].quantiles(rule, values))
        error = np.abs(found[-3] - np.array(found[-2:])).max(axis=0)
        size = np.maximum(np.abs(found[-1]), rule.error_scale(values))
        if (error <= CORRECTION.sampling_tolerance * size).all() or tails[-2].size > largest:
            return tails[-3], found[-3], error
