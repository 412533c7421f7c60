"""Correcting a quantile for what first order misses, and measuring the error that is left."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints, dots, norms, ratio
from morbdo.robust.quadrature import DOUBT, MOST_NODES, Rule, Sampler, refined, typical

# The quantile of a quadrature's polynomial, from a fixed sample that costs no evaluation.


_WINDOW = 0.1  # in β, either way: the ranks that are averaged, so that the quantile is smooth in the design
_HELD = 2**21  # values of the polynomial at one time


@dataclass(frozen=True)
class Tail:
    """A weighted sample of `axes` standard normals for the upper tail Φ(−β).

    Half of it is widened to reach β in any direction, and the rest lies about the `centres`, if any.
    """

    axes: int
    beta: float
    size: int = 2**12
    centres: tuple[tuple[float, ...], ...] = ()

    @cached_property
    def _sample(self) -> tuple[Floats, Floats]:
        """The points, and the probability that each stands for."""
        from scipy.stats import qmc

        uniform = qmc.Sobol(self.axes + 1, seed=0).random(self.size) + 2.0**-31  # never quite 0
        z, width = special.ndtri(uniform[:, :-1]), np.sqrt(1 + self.beta**2 / self.axes)
        u, centres = width * z, np.reshape(self.centres, (-1, self.axes))
        if len(centres):
            about = np.floor((2 * uniform[:, -1] - 1) * len(centres)).astype(np.intp)
            u[about >= 0] = (z + centres[about])[about >= 0]
        density = np.exp(dots(u, u) * (1 - width**-2) / 2 - self.axes * np.log(width))  # over the normal one
        if len(centres):
            density = (density + np.exp(u @ centres.T - dots(centres, centres) / 2).mean(axis=1)) / 2
        return u, 1 / (self.size * density)

    def _shares(self, heights: Floats) -> tuple[Ints, Floats]:
        """The points that lie about the quantile of one design's `heights`, and the share of each in it."""
        order = np.argsort(-heights)
        beyond = np.cumsum(self._sample[1][order])
        first, last = np.searchsorted(beyond, special.ndtr(-self.beta + np.array([-_WINDOW, _WINDOW])))
        near = slice(first, last + 1)
        place = np.clip((special.ndtri(np.minimum(beyond[near], 1)) + self.beta) / _WINDOW, -1, 1)
        return order[near], np.diff(np.sin(np.pi / 2 * place), prepend=-1) / 2

    def quantiles(self, rule: Rule, values: Floats) -> Floats:
        """At each design, from its `values` at the rule's points."""
        found, count = [], max(1, _HELD // self.size)
        for start in range(0, len(values), count):
            for heights in rule.predict(values[start : start + count], self._sample[0]):
                near, shares = self._shares(heights)
                found.append(heights[near] @ shares)
        return np.array(found)

    def crossings(self, rule: Rule, values: Floats, count: int) -> Floats:
        """designs × `count` × axes: typical points at which the polynomial is at its quantile."""
        found = []
        for heights in rule.predict(values, self._sample[0]):
            near, shares = self._shares(heights)
            drawn = np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count)
            found.append(self._sample[0][near[drawn]])
        return np.array(found)


# Correcting a quantile for what first order misses, and measuring the error that is left.
#
# A quadrature's points define a polynomial. That has a quantile, and a value at the most probable point
# (MPP), and the source's quantile is taken to differ from its own value there by as much.


NOTICEABLE = 0.004  #: of a quantile, or of its deviation if that is more: an error worth mending
_CHECKS = 16  # points on the polynomial's quantile at which the source is compared with it
_GAIN = 0.5  # of the error: a larger rule that leaves more has only fitted itself to a kink
_SAMPLING = 0.003  # as NOTICEABLE: a sample will do if those of twice and four times its size agree so well
_LARGEST = 2**16  # points of a sample, beyond which a design takes too long
_MOST_NUMBERS = 2**21  # in a sample of many axes
_COVERED = 1.5  # in u: a sample about one MPP serves another that lies so near


@dataclass(frozen=True)
class Correction:
    """The points that define the polynomial, and the sample that gives its quantile."""

    rule: Rule
    tail: Tail


@dataclass(frozen=True)
class Finding:
    """Errors at the worst design, as shares of the quantile, or of the deviation if that is more."""

    correction: Correction
    change: float  #: that the correction makes
    error: float  #: with it
    plain_error: float  #: without it


def examined(correction: Correction, sample: Sampler, mpps: Floats) -> Finding | None:
    """The smallest correction, from this one up, that is good enough at designs with these MPPs; or the best.

    None if the source has no value at the quadrature's points.
    """
    tail, best = _covering(correction.tail, mpps), None
    for rule in _rules(correction.rule, sample):
        if np.isfinite(sample(rule.points)).all():
            finding = _measured(rule, tail, sample, mpps)
            if best is None or finding.error <= max(NOTICEABLE, _GAIN * best.error):
                best = finding
        if best is None or best.error <= NOTICEABLE:
            break
    return best


def _rules(rule: Rule, sample: Sampler) -> Iterator[Rule]:
    """Ever larger ones. A far tail may need more nodes than the variance does."""
    yield rule
    if (larger := refined(rule, sample)[0]) != rule:
        yield larger
    if larger.nodes < MOST_NODES:
        yield refined(replace(larger, nodes=MOST_NODES), sample)[0]


def _covering(tail: Tail, mpps: Floats) -> Tail:
    centres = list(tail.centres)
    for u in mpps:
        if norms(np.array([0 * u, *centres]) - u).min() > _COVERED:
            centres.append(tuple(u))
    return replace(tail, centres=tuple(centres)) if len(centres) > len(tail.centres) else tail


def _sampled(rule: Rule, tail: Tail, values: Floats) -> tuple[Tail, Floats, Floats]:
    """A sample that is large enough, the polynomial's quantiles by it, and how far they may be off."""
    tails = [tail, replace(tail, size=2 * tail.size)]
    found = [each.quantiles(rule, values) for each in tails]
    while True:
        tails.append(replace(tail, size=2 * tails[-1].size))
        found.append(tails[-1].quantiles(rule, values))
        off = np.abs(found[-3] - np.array(found[-2:])).max(axis=0)
        agreed = (off <= _SAMPLING * np.maximum(np.abs(found[-1]), rule.scale(values))).all()
        if agreed or tails[-2].size > min(_LARGEST, _MOST_NUMBERS // tail.axes):
            return tails[-3], found[-3], off


def _measured(rule: Rule, tail: Tail, sample: Sampler, mpps: Floats) -> Finding:
    values, at_mpps = sample(rule.points), sample(mpps[:, None])[:, 0]
    of_polynomial, std = np.diagonal(rule.predict(values, mpps)), rule.scale(values)
    tail, quantiles, sampling = _sampled(rule, tail, values)

    # To first order the source's quantile lies above the polynomial's by its mean excess where that is at it.
    points = tail.crossings(rule, values, _CHECKS)
    predicted = [rule.predict(own[None], u)[0] for own, u in zip(values, points, strict=True)]
    excess = np.nan_to_num(sample(points) - predicted - (at_mpps - of_polynomial)[:, None])
    # The source may also reach its quantile where the polynomial is far from it.
    elsewhere = np.nan_to_num(sample(typical(rule.axes)) - rule.predict(values, typical(rule.axes)))
    bias, scatter = excess.mean(axis=1), np.maximum(excess.std(axis=1), elsewhere.std(axis=1))
    # Scatter about the polynomial leaves that mean in doubt, and widens the distribution.
    whole = np.hypot(std, scatter)
    doubt = sampling + DOUBT * scatter / np.sqrt(_CHECKS) + max(tail.beta, 1) * (whole - std)
    change = quantiles - of_polynomial
    size = np.max([np.abs(at_mpps + change), whole, np.abs(bias)], axis=0)
    errors = np.abs(change), np.abs(bias) + doubt, np.abs(change + bias) + doubt
    return Finding(Correction(rule, tail), *(float(ratio(error, size).max()) for error in errors))
