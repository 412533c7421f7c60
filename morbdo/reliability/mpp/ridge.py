"""The inverse search on a limit state with kinks, such as the least of several functions.

The maximum then lies on a ridge, where the gradient from either side leads downhill. This proximal bundle
method keeps the tangent planes of the last few points and steps to the top of the lowest of them.
"""

from collections.abc import Callable

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, dots, norms, ratio
from morbdo.reliability.mpp.points import ON_SPHERE

#: For some rows, from a trial u: the u evaluated, g there, and its gradient.
Probe = Callable[[Ints, Floats], tuple[Floats, Floats, Floats]]

_PLANES = 5  # enough for a corner of three faces, with two to spare
_FAR_PLANE = 0.02  # the least curvature assumed, times β: what a plane from afar is distrusted by
_LEAST_SLOPE = 0.05  # of the planes' mean slope, for a ridge whose sides cancel
_CLIFF = 3.0  # times what the steepest plane explains: such a fall is over a step
_AT_EDGE = 1e-3  # in u: a stride this short that still falls has reached the edge
_TRUST = (1e-5, 2.0)  # the least and the greatest step, as shares of β
_AFTER_GAIN, _AFTER_CLIFF, _AFTER_LOSS = 1.5, 0.2, 0.7  # factors on the step
_PATIENCE = 3 * _PLANES  # trials without a gain: the planes have been renewed thrice, and show no way up
_MIXING_STEPS = 25  # exchanges between pairs of planes; five weights converge in fewer


def climb_ridge(
    probe: Probe, u: Floats, beta: Floats, tolerance: float, iterations: int
) -> tuple[Floats, Floats, Floats, Bools]:
    """From each u, the highest point found: its u, g and slope, and whether the search converged."""
    rows = np.arange(len(u))
    u, g, gradient = probe(rows, u)
    places, heights, gradients = (np.repeat(part[:, None], _PLANES, axis=1) for part in (u, g, gradient))
    slope, trust, converged = norms(gradient), np.full(len(u), 0.5), ~np.isfinite(g)
    idle = np.zeros(len(u))
    for _ in range(iterations):
        rows = np.flatnonzero(~converged & (idle < _PATIENCE))
        if not len(rows):
            break
        here, radius, planes = u[rows], beta[rows], gradients[rows]
        offsets = here[:, None] - places[rows]
        # How far each plane passes from g here. One from far away is never trusted to touch.
        errors = np.abs(heights[rows] + dots(planes, offsets) - g[rows, None])
        errors = np.maximum(errors, _FAR_PLANE * norms(planes) * dots(offsets, offsets) / radius[:, None])
        outward = ratio(here, norms(here)[:, None]) * (norms(here) > radius * ON_SPHERE)[:, None]
        headings = planes - np.maximum(dots(planes, outward[:, None]), 0)[..., None] * outward[:, None]

        length = ratio(trust[rows] * radius, slope[rows])
        shares = _mix(headings * np.sqrt(length)[:, None, None], errors)
        heading = np.einsum("np,npk->nk", shares, headings)
        mixed = norms(np.einsum("np,npk->nk", shares, planes))
        slope[rows] = np.maximum(mixed, _LEAST_SLOPE * np.einsum("np,np->n", shares, norms(planes)))
        going = _gain_left(headings, errors, ratio(radius, slope[rows])) > tolerance * slope[rows]
        converged[rows[~going]] = True
        if not going.any():
            break

        trial = (here + length[:, None] * heading)[going]
        rows, oldest = rows[going], _idlest(shares, errors)[going]
        trial *= np.minimum(1, ratio(beta[rows], norms(trial), 1.0))[:, None]
        trial, height, gradient = probe(rows, trial)
        better, finite = height > g[rows], np.isfinite(height)
        # A fall that no slope explains is over the edge of a step, and the search ends on that edge.
        stride = norms(trial - u[rows])
        steepest = np.maximum(norms(gradient), norms(gradients[rows]).max(axis=1))
        fell = g[rows] - height > _CLIFF * stride * steepest
        converged[rows[fell & (stride < _AT_EDGE)]] = True
        idle[rows] = np.where(height > g[rows] + tolerance * slope[rows], 0, idle[rows] + 1)
        u[rows[better]], g[rows[better]] = trial[better], height[better]
        slots = rows[finite], oldest[finite]
        places[slots], heights[slots], gradients[slots] = trial[finite], height[finite], gradient[finite]
        factor = np.select([better, fell], [_AFTER_GAIN, _AFTER_CLIFF], _AFTER_LOSS)
        trust[rows] = np.clip(trust[rows] * factor, *_TRUST)
        converged[rows[height == np.inf]] = True
    return u, g, slope, converged


def _gain_left(headings: Floats, errors: Floats, length: Floats) -> Floats:
    """The most that the planes together promise anywhere on the sphere, however short the steps are."""
    scaled = headings * np.sqrt(length)[:, None, None]
    shares = _mix(scaled, errors)
    heading = np.einsum("np,npk->nk", shares, scaled)
    return dots(heading, heading) / 2 + dots(shares, errors)


def _idlest(shares: Floats, errors: Floats) -> Ints:
    """The plane to replace: of those without a share the one that passes farthest off."""
    return np.lexsort((-errors, np.round(shares, 6)), axis=1)[:, 0]


def _mix(headings: Floats, errors: Floats) -> Floats:
    """The convex weights that minimise ‖Σ w·heading‖² / 2 + Σ w·error, by shifting weight pair by pair."""
    gram, rows = np.einsum("npk,nqk->npq", headings, headings), np.arange(len(errors))
    shares = np.eye(_PLANES)[errors.argmin(axis=1)]
    for _ in range(_MIXING_STEPS):
        cost = np.einsum("npq,nq->np", gram, shares) + errors
        to, away = cost.argmin(axis=1), np.where(shares > 0, cost, -np.inf).argmax(axis=1)
        curvature = gram[rows, to, to] - 2 * gram[rows, to, away] + gram[rows, away, away]
        moved = np.clip(
            ratio(cost[rows, away] - cost[rows, to], np.abs(curvature), 1.0), 0, shares[rows, away]
        )
        shares[rows, to] += moved
        shares[rows, away] -= moved
    return shares
