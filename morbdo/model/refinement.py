"""Choosing the smallest quadrature that is good enough for a function at some designs."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np

from morbdo.arrays import Floats, norms, ratio
from morbdo.errors import ModelError
from morbdo.model.quadrature import Rule, placed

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
