"""The inverse MPP search where g is not smooth: a bundle method for kinks, and direct search for the rest.

Both work on n rows at once, each with a start u of k coordinates and a ball of radius β. They know nothing of
the model: they are given a function that evaluates some of the rows, each at a point of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, ranks, ratio
from morbdo.reliability.mpp.ball import into_ball
from morbdo.reliability.mpp.points import ON_SPHERE, MppStatus

#: From some rows and a point for each: the points evaluated, which may have moved slightly, and g there.
Evaluate = Callable[[Ints, Floats], tuple[Floats, Floats]]
#: The same, and the gradient of g over u.
Linearise = Callable[[Ints, Floats], tuple[Floats, Floats, Floats]]


@dataclass(frozen=True)
class _KinkThresholds:
    #: The tangent planes kept: enough for a corner of three faces, with two to spare.
    planes: int = 5
    #: A plane taken at a distance d has an error of at least curvature · ‖∇g‖ · d² / β, so that one from
    #: afar is not trusted even if it happens to pass through the present point.
    curvature: float = 0.02
    #: The slope on a kink ≥ least_slope · the planes' mean slope, since their gradients may cancel.
    least_slope: float = 0.05
    #: A step has crossed a discontinuity if g falls by over cliff · ‖step‖ · the steepest plane's slope.
    cliff: float = 3.0
    #: In u. If a step with ‖step‖ < at_edge still crosses one, the search has reached its edge.
    at_edge: float = 1e-3
    #: Of β. The length of the first step, and the least and the greatest of any.
    first_step: float = 0.5
    step_range: tuple[float, float] = (1e-5, 2.0)
    #: The factors on the step after a gain, after crossing a discontinuity, and after any other loss.
    after_gain: float = 1.5
    after_cliff: float = 0.2
    after_loss: float = 0.7
    #: A row stalls after so many steps without a gain: as many as would renew all its planes three times.
    patience: int = 15
    #: The exchanges of weight that solve the subproblem. Five weights converge in fewer.
    exchanges: int = 25


@dataclass(frozen=True)
class _PollThresholds:
    #: Of β. The first step, which is wider than the plateaus of any staircase that leaves β well defined.
    first_step: float = 0.25
    #: In u. A row ends when step ≤ last_step, which is within the shortfall that certification allows.
    last_step: float = 2e-3
    #: The most polls: enough for nine halvings and thirty moves.
    polls: int = 40


_KINK, _POLL = _KinkThresholds(), _PollThresholds()


def bundle_ascent(
    linearise: Linearise, u: Floats, beta: Floats, tolerance: float, iterations: int
) -> tuple[Floats, Floats, Floats, Ints]:
    """Maximise a g with kinks, such as the least of several functions, by a proximal bundle method.

    The maximum then lies on a kink, where the gradient from either side leads downhill. The method (Kiwiel,
    1990) keeps the tangent planes of a few recent points, and steps towards the top of the lowest of them. A
    row has converged when the planes together promise at most `tolerance` · slope.

    Returns the highest u found, (n, k), and its g, its slope and the `MppStatus`, each (n,).
    """
    u, g, gradient = linearise(np.arange(len(u)), u)
    places, heights, gradients = (np.repeat(v[:, None], _KINK.planes, axis=1) for v in (u, g, gradient))
    slope, trust, idle = norms(gradient), np.full(len(u), _KINK.first_step), np.zeros(len(u))
    status = np.where(np.isfinite(g), MppStatus.RUNNING, MppStatus.NO_VALUE)
    for _ in range(iterations):
        rows = np.flatnonzero(status == MppStatus.RUNNING)
        if not len(rows):
            break
        # Each plane's linearisation error here, (rows, planes), and its gradient along the sphere.
        here, radius, planes = u[rows], beta[rows], gradients[rows]
        offsets = here[:, None] - places[rows]
        least_errors = _KINK.curvature * norms(planes) * dots(offsets, offsets) / radius[:, None]
        errors = np.maximum(np.abs(heights[rows] + dots(planes, offsets) - g[rows, None]), least_errors)
        outward = directions(here) * (norms(here) > radius * ON_SPHERE)[:, None]
        headings = planes - np.maximum(dots(planes, outward[:, None]), 0)[..., None] * outward[:, None]

        # The aggregate plane gives the step, and the test of convergence.
        length = ratio(trust[rows] * radius, slope[rows])
        weights = _dual_weights(headings * np.sqrt(length)[:, None, None], errors)
        heading = np.einsum("np,npk->nk", weights, headings)
        aggregate = norms(np.einsum("np,npk->nk", weights, planes))
        slope[rows] = np.maximum(aggregate, _KINK.least_slope * np.einsum("np,np->n", weights, norms(planes)))
        going = _promised_gain(headings, errors, ratio(radius, slope[rows])) > tolerance * slope[rows]
        status[rows[~going]] = MppStatus.STATIONARY
        if not going.any():
            break

        rows, spare = rows[going], _least_useful(weights, errors)[going]
        candidate = into_ball((here + length[:, None] * heading)[going], beta[rows])
        candidate, height, gradient = linearise(rows, candidate)
        better, finite, stride = height > g[rows], np.isfinite(height), norms(candidate - u[rows])
        steepest = np.maximum(norms(gradient), norms(gradients[rows]).max(axis=1))
        over_cliff = g[rows] - height > _KINK.cliff * stride * steepest
        idle[rows] = np.where(height > g[rows] + tolerance * slope[rows], 0, idle[rows] + 1)
        status[rows[idle[rows] >= _KINK.patience]] = MppStatus.STALLED
        status[rows[over_cliff & (stride < _KINK.at_edge)]] = MppStatus.DISCONTINUITY
        status[rows[height == np.inf]] = MppStatus.NO_VALUE

        # The new plane joins the bundle even if its point is lower, since it shows the kink's other side.
        u[rows[better]], g[rows[better]] = candidate[better], height[better]
        slots = rows[finite], spare[finite]
        places[slots], heights[slots], gradients[slots] = candidate[finite], height[finite], gradient[finite]
        factor = np.select([better, over_cliff], [_KINK.after_gain, _KINK.after_cliff], _KINK.after_loss)
        trust[rows] = np.clip(trust[rows] * factor, *_KINK.step_range)
    return u, g, slope, status


def _dual_weights(headings: Floats, errors: Floats) -> Floats:
    """The w ≥ 0 with Σ w = 1 that minimise ‖Σ w · heading‖² / 2 + Σ w · error: the dual of a bundle step.

    `headings` has shape (n, planes, k), and `errors` and the result (n, planes). Each exchange moves weight
    from the plane of the highest marginal cost to that of the lowest.
    """
    gram, rows = np.einsum("npk,nqk->npq", headings, headings), np.arange(len(errors))
    weights = np.eye(_KINK.planes)[errors.argmin(axis=1)]
    for _ in range(_KINK.exchanges):
        cost = np.einsum("npq,nq->np", gram, weights) + errors
        to, away = cost.argmin(axis=1), np.where(weights > 0, cost, -np.inf).argmax(axis=1)
        curvature = gram[rows, to, to] - 2 * gram[rows, to, away] + gram[rows, away, away]
        best = ratio(cost[rows, away] - cost[rows, to], np.abs(curvature), 1.0)
        moved = np.clip(best, 0, weights[rows, away])
        weights[rows, to] += moved
        weights[rows, away] -= moved
    return weights


def _promised_gain(headings: Floats, errors: Floats, length: Floats) -> Floats:
    """The value of the dual for a step of full `length`, which does not shrink as the real steps do."""
    scaled = headings * np.sqrt(length)[:, None, None]
    weights = _dual_weights(scaled, errors)
    heading = np.einsum("np,npk->nk", weights, scaled)
    return dots(heading, heading) / 2 + dots(weights, errors)


def _least_useful(weights: Floats, errors: Floats) -> Ints:
    """The plane of each row to replace: of those with the least weight, the one with the largest error."""
    return np.lexsort((-errors, np.round(weights, 6)), axis=1)[:, 0]


def direct_search(
    evaluate: Evaluate, u: Floats, g: Floats, beta: Floats, axes: Bools, least_gain: Floats
) -> tuple[Floats, Floats, Ints]:
    """Maximise g where gradients lead nowhere, as on the staircase of a rounded input.

    In the manner of Audet and Dennis (2006), each poll tries a step both ways along orthogonal directions
    that span the row's `axes`, (n, k), and moves to the highest point. The step is halved whenever that
    gains no more than `least_gain`. Returns the highest u found, g there, and the `MppStatus`.
    """
    u, g, step = u.copy(), g.copy(), _POLL.first_step * beta
    for number in range(_POLL.polls):
        running = np.flatnonzero((step > _POLL.last_step) & (g < np.inf))
        if not len(running):
            break
        row, axis = np.nonzero(axes[running])
        moves = _poll_directions(axes[running[row]], axis, number) * step[running[row], None]
        rows = np.tile(running[row], 2)
        candidate, height = evaluate(rows, into_ball(u[rows] + np.vstack([moves, -moves]), beta[rows]))
        best = np.flatnonzero(ranks(rows, height) == 0)
        rows, rise = rows[best], height[best] - g[rows[best]]
        step[rows[rise <= least_gain[rows]]] /= 2
        u[rows[rise > 0]], g[rows[rise > 0]] = candidate[best[rise > 0]], height[best[rise > 0]]
    ended = [g == np.inf, step <= _POLL.last_step]
    return u, g, np.select(ended, [MppStatus.NO_VALUE, MppStatus.SHORTEST_STEP], MppStatus.RUNNING)


def _poll_directions(axes: Bools, axis: Ints, number: int) -> Floats:
    """The unit vector along each row's `axis`, turned by a Householder reflection in the odd-numbered polls.

    The even ones keep the axes as they are, since the edges of a rounded input's plateaus run along them.
    """
    unit = np.eye(axes.shape[1])[axis]
    if number % 2 == 0:
        return unit
    mirror = directions(np.where(axes, np.random.default_rng(number).standard_normal(axes.shape[1]), 0))
    return unit - 2 * mirror * mirror[np.arange(len(axis)), axis, None]
