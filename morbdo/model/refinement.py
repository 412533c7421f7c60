"""Choosing the smallest quadrature that is good enough for a function at some designs."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from morbdo.arrays import Floats, ratio
from morbdo.model.quadrature import Rule, placed

#: Takes points in u, and gives the function there: designs × points.
Sampler = Callable[[Floats], Floats]

TOLERANCE = 0.004  #: of the standard deviation: the estimated error at which a rule is refined
_MOST_NODES = 9  # on one axis. The outermost then lies 4.5 deviations out.
_TERMS_AN_AXIS = 6  # pairs, and as many triples, so that the cost stays linear: all of them up to 7 axes
_MOST_SCREENED = 5_000  # pairs or triples that are tried, at a point each, to find those that matter
_NEGLIGIBLE = 1e-4  # of the standard deviation: an interaction that is not worth its points
_CHECKS = 8  # pairs of opposite points at which a rule is tested
_ROUND_OFF = 1e-9  # of a function's value: scatter below this is none


def refined(rule: Rule, sample: Sampler) -> tuple[Rule, float]:
    """`rule` or a larger one, and its estimated error as a share of the standard deviation."""
    while rule.nodes < _MOST_NODES and _largest(rule.unresolved(sample(rule.points))) > TOLERANCE:
        larger = replace(rule, nodes=rule.nodes + 2)
        if _failed(larger, sample) > _failed(rule, sample):  # the model does not reach so far
            break
        rule = larger
    best, error = rule, _error(rule, sample)
    for order in (2, 3):
        if error > TOLERANCE:
            rule = _with_terms(rule, sample, order)
            best, error = min((best, error), (rule, _error(rule, sample)), key=lambda option: option[1])
    return best, max(error, _largest(best.unresolved(sample(best.points))))


def _largest(shares: Floats) -> float:
    return float(np.nan_to_num(shares).max())


def _failed(rule: Rule, sample: Sampler) -> int:
    return int(np.isnan(sample(rule.points)).any(axis=1).sum())


def _missed(rule: Rule, sample: Sampler, signs: Floats) -> Floats:
    """designs × points: how far the rule is from the function, in standard deviations."""
    values, true = np.split(sample(np.vstack([rule.points, rule.step * signs])), [len(rule.points)], axis=1)
    missed = true - rule.predict(values, signs)
    # Where the rule sees no scatter at all, as on the axes of xyz, what it misses is all that there is.
    scatter = np.maximum(rule.moments(values)[1], np.abs(missed).max(axis=1))
    return np.nan_to_num(ratio(missed, np.maximum(scatter, _ROUND_OFF * np.abs(values[:, 0]))[:, None]))


def _error(rule: Rule, sample: Sampler) -> float:
    """The error that comes of the interactions which the rule lacks, at the design where it is largest.

    What is odd in u, such as x²y, adds to the linear effects, and so counts in full. What is even, such as
    xy, is uncorrelated with them, and adds only its square to the variance.
    """
    if rule.axes < 2:
        return 0.0
    signs = np.unique(np.random.default_rng(0).choice([-1.0, 1.0], (_CHECKS, rule.axes)), axis=0)
    ahead, behind = np.split(_missed(rule, sample, np.vstack([signs, -signs])), 2, axis=1)
    even, odd = (ahead + behind) / (2 * rule.step**2), (ahead - behind) / (2 * rule.step**3)
    return _largest((even**2).mean(axis=1) / 2 + np.sqrt((odd**2).mean(axis=1)))


def _with_terms(rule: Rule, sample: Sampler, order: int) -> Rule:
    """With the pairs (`order` 2) or triples (3) that interact most."""
    have = rule.pairs if order == 2 else rule.triples
    room = _TERMS_AN_AXIS * rule.axes - len(have)
    if room <= 0 or math.comb(rule.axes, order) * (order - 1) > _MOST_SCREENED:
        return rule
    candidates = [term for term in combinations(range(rule.axes), order) if term not in have]
    if not candidates:
        return rule
    # A rule with a pair sums the effects, so that what it misses is the interaction alone.
    summing = replace(rule, pairs=rule.pairs or (candidates[0],))
    terms = np.array(candidates)
    corners = [(1, 1), (1, -1)] if order == 2 else [(1, 1, 1)]  # x²y − xy² vanishes at the first
    sizes = [_missed(summing, sample, placed(terms, np.array(signs), rule.axes)) for signs in corners]
    size = np.abs(sizes).max(axis=(0, 1))
    chosen = [candidates[i] for i in np.argsort(-size, kind="stable")[:room] if size[i] > _NEGLIGIBLE]
    pairs = {*summing.pairs, *(pair for term in chosen for pair in combinations(term, 2))}
    triples = {*rule.triples, *(chosen if order == 3 else ())}
    return replace(rule, pairs=tuple(sorted(pairs)), triples=tuple(sorted(triples)))
