"""The inverse MPP search: the highest g within the ball ‖u‖ ≤ β, for many rows at once.

The ball, not its sphere, so that a failure region inside counts. The search is a projected gradient
ascent. Its first step is that of the advanced mean value method (AMV), later ones take their length from
the last two gradients (Barzilai and Borwein), and it never accepts a lower point, so it cannot cycle.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, ranks, ratio
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.points import ON_SPHERE, Points

# The inverse search on a limit state with kinks, such as the least of several functions.
#
# The maximum then lies on a ridge, where the gradient from either side leads downhill. This proximal bundle
# method keeps the tangent planes of the last few points and steps to the top of the lowest of them.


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


# The inverse search where gradients lead nowhere, as on the staircase of a rounded input.
#
# A direct search (Audet and Dennis, 2006) polls points all around the highest so far, in other directions
# each time, and halves its step whenever none is higher. It has converged when the shortest step finds
# none.


#: For some rows, from a trial u: the u evaluated, and g there.
Evaluate = Callable[[Ints, Floats], tuple[Floats, Floats]]

_FIRST_STEP = 0.25  # of β: wider than the treads of any staircase that leaves β well defined
_LAST_STEP = 2e-3  # in u: a point this near the top is within the shortfall that certification allows
_POLLS = 40  # nine halvings, and thirty moves


def poll(
    evaluate: Evaluate, u: Floats, g: Floats, beta: Floats, axes: Bools, gain: Floats
) -> tuple[Floats, Floats, Bools]:
    """From each u, the highest point found in the ball of its `axes`, g there, and whether it converged.

    A rise of less than `gain` is kept, but does not keep the step from being halved.
    """
    u, g, step = u.copy(), g.copy(), _FIRST_STEP * beta
    for number in range(_POLLS):
        running = np.flatnonzero((step > _LAST_STEP) & (g < np.inf))
        if not len(running):
            break
        row, axis = np.nonzero(axes[running])
        moves = _turned_axes(axes[running[row]], axis, number) * step[running[row], None]
        rows = np.tile(running[row], 2)
        trial = u[rows] + np.vstack([moves, -moves])
        trial, height = evaluate(rows, trial * np.minimum(1, ratio(beta[rows], norms(trial), 1.0))[:, None])
        best = np.flatnonzero(ranks(rows, height) == 0)
        rows, rise = rows[best], height[best] - g[rows[best]]
        step[rows[rise <= gain[rows]]] /= 2
        u[rows[rise > 0]], g[rows[rise > 0]] = trial[best[rise > 0]], height[best[rise > 0]]
    return u, g, (step <= _LAST_STEP) | (g == np.inf)


def _turned_axes(axes: Bools, axis: Ints, number: int) -> Floats:
    """Each row's `axis` after a reflection that depends on `number`. Every other poll keeps the axes as they
    are, since the edges of a rounded input's steps run along them."""
    unit = np.eye(axes.shape[1])[axis]
    mirror = directions(np.where(axes, np.random.default_rng(number).standard_normal(axes.shape[1]), 0)) * (
        number % 2
    )
    return unit - 2 * mirror * mirror[np.arange(len(axis)), axis, None]


# The inverse MPP search: the highest g within the ball ‖u‖ ≤ β, for many rows at once.
#
# The ball, not its sphere, so that a failure region inside counts. The search is a projected gradient
# ascent. Its first step is that of the advanced mean value method (AMV), later ones take their length from
# the last two gradients (Barzilai and Borwein), and it never accepts a lower point, so it cannot cycle.


#: A textbook step: from the last three unit gradients, newest first, the next direction of u.
Rule = Callable[[Floats, Floats, Floats], Floats]


def amv(new: Floats, old: Floats, older: Floats) -> Floats:
    """Advanced mean value: follow the gradient."""
    return new


def cmv(new: Floats, old: Floats, older: Floats) -> Floats:
    """Conjugate mean value: follow the sum of the last three, once there are three."""
    return np.where(older.any(axis=1, keepdims=True), new + old + older, new)


def hmv(new: Floats, old: Floats, older: Floats) -> Floats:
    """Hybrid mean value: CMV where the gradients swing back and forth, else AMV."""
    return np.where(dots(new - old, old - older)[:, None] > 0, new, cmv(new, old, older))


RULES: dict[str, Rule | None] = {"safeguarded": None, "amv": amv, "cmv": cmv, "hmv": hmv}

_TEXTBOOK_ITERATIONS = 50  # one that has not converged by then is cycling
_SETBACKS = 5  # rejected steps, after which a row is taken to have met a kink
_MERGE = 0.03  # of β: a row this near a known maximum would only find it again
SCREEN = 0.01  #: in β: the room that one AMV step must leave for a constraint to be inactive
_POLE = 3.0  # times a constraint's change across the design box: only a pole rises so far within a ball
_SHORTEST = 1e-7  # of β: a step that differences can no longer resolve
_LONGEST = 4.0  # of β: a step that ends within 15° of its heading once it is back on the sphere
_GROWTH = 4.0  # of the step length, where the last two gradients show no curvature
_BACKTRACK = (0.1, 0.5)  # the usual limits on shortening a rejected step
_NOISIEST = 1e-3  # in β: the most that a model's noise may excuse; a tenth of the promised accuracy
_RIDGE_TOLERANCE = 1e-6  # in β: the finest that a bundle of five planes reaches
_RIDGE_NOISE = 100  # times the model's precision: the error of a plane made of differences


@dataclass(frozen=True)
class Ascent:
    """Settings of the search.

    Attributes
    ----------
    tolerance
        Stop when the tangent plane promises less than this gain, in units of β.
    relative
        A safe row may stop when the gain is this fraction of its distance from the limit.
    rule
        A textbook step, taken without safeguards, in place of the ascent.
    iterations
        The most trial points for one row.
    persistent
        Whether a row that has not converged by then goes on without gradients.
    """

    tolerance: float = 1e-6
    relative: float = 1e-5
    rule: Rule | None = None
    iterations: int = 100
    persistent: bool = True

    def __call__(
        self, model: Model, X: Floats, starts: Points, sign: Floats | None = None, known: Points | None = None
    ) -> Points:
        """Climb from each start to a local maximum of ``sign * g``.

        A row that comes to its row of `known`, a maximum found before, stops there.
        """
        climb = _Climb(self, model, X, starts, sign)
        return climb.finish(known)

    def screened(self, model: Model, X: Floats, starts: Points, forced: Bools) -> tuple[Points, Bools]:
        """The ASORA screen: take one AMV step, and search on only where that is not safe, or `forced`."""
        climb = _Climb(self, model, X, starts, None)
        climb.step()
        active = forced | (climb.g >= -SCREEN * climb.slope)
        climb.rows = climb.rows[active[climb.rows]]
        return climb.finish(None), active


class _Climb:
    """The state of one batch of searches. `rows` are those still running."""

    def __init__(
        self, settings: Ascent, model: Model, X: Floats, starts: Points, sign: Floats | None
    ) -> None:
        self.settings, self.model, self.starts, self.X = settings, model, starts, X[starts.owner]
        count = len(starts)
        self.sign = np.ones(count) if sign is None else sign
        self.beta = starts.beta
        self.u, self.g = self._evaluate(np.arange(count), starts.u.copy())
        self.converged = (self.beta == 0) | ~np.isfinite(self.g)
        self.rows = np.flatnonzero(~self.converged)
        self.moved = np.ones(count, dtype=bool)
        self.slope, self.steepest, self.length, self.setbacks = np.zeros((4, count))
        self.heading, self.last_step = np.zeros((2, *self.u.shape))
        self.on_sphere = np.zeros(count, dtype=bool)
        self.normals = np.zeros((3, *self.u.shape)) if settings.rule else np.empty(0)

    def finish(self, known: Points | None) -> Points:
        for _ in range(_TEXTBOOK_ITERATIONS if self.settings.rule else self.settings.iterations):
            if known is not None:
                rows = self.rows
                near = norms(self.u[rows] - known.u[rows]) < _MERGE * self.beta[rows]
                self._stop(rows[near & (self.g[rows] <= known.g[rows])])
            if not len(self.rows):
                break
            self.step()
        # A row that is turned back again and again far into failure is closing in on a pole: it has no top.
        turned = self.setbacks >= _SETBACKS
        pole = turned & (self.g > _POLE * self.model.magnitude[self.starts.constraint])
        self.converged |= pole
        decided = np.isin(self.starts.pair_id, self.starts.pair_id[pole])
        kinked = np.flatnonzero(turned & ~self.converged & ~decided)
        if len(kinked):
            self._follow_ridges(kinked)
        creeping = np.union1d(self.rows, kinked)
        creeping = creeping[~(self.converged | decided)[creeping]]
        if len(creeping) and self.settings.persistent and not self.settings.rule:
            self._poll(creeping)
        # At a peak inside the ball the gradient vanishes and no longer says how far failure is.
        slope = np.where(self.on_sphere, self.slope, self.steepest) * np.isfinite(self.g)
        return self.starts.but(u=self.u, g=self.g, slope=slope, converged=self.converged)

    def _stop(self, rows: Ints) -> None:
        self.converged[rows] = True
        self.rows = self.rows[~self.converged[self.rows]]

    def _gradient(self, rows: Ints, u: Floats, g: Floats) -> tuple[Floats, Floats]:
        sign = self.sign[rows]
        gradient, noise = self.model.normal_gradient(self.X[rows], u, self.starts.constraint[rows], sign * g)
        return gradient * sign[:, None], noise

    def _orient(self, rows: Ints) -> None:
        """Take the gradient at rows that have moved: stop them, or set their heading and step length."""
        u, beta, g = self.u[rows], self.beta[rows], self.g[rows]
        gradient, noise = self._gradient(rows, u, g)
        slope, radial = norms(gradient), dots(gradient, u)
        was_on_sphere = self.on_sphere[rows]
        on_sphere = self.on_sphere[rows] = (norms(u) > beta * ON_SPHERE) & (radial > 0)
        self.slope[rows], self.steepest[rows] = slope, np.maximum(self.steepest[rows], slope)
        outward = directions(u) * on_sphere[:, None]
        heading = gradient - dots(gradient, outward)[:, None] * outward

        full = np.where(on_sphere, ratio(beta**2, radial), ratio(2 * beta, slope))
        step = self.last_step[rows]
        bending = dots(step, self.heading[rows] - heading)
        secant = np.where(bending > 0, ratio(dots(step, step), bending), _GROWTH * self.length[rows])
        self.length[rows] = np.where((on_sphere == was_on_sphere) & step.any(axis=1), secant, full)
        self.heading[rows] = heading
        if self.settings.rule:
            self.normals[:, rows] = [directions(gradient), *self.normals[:2, rows]]

        unit = np.where(on_sphere, slope, self.steepest[rows])
        enough = np.maximum(self.settings.tolerance * unit, -self.settings.relative * g)
        self._stop(rows[beta * slope - radial <= np.maximum(enough, np.minimum(noise, _NOISIEST * unit))])

    def step(self) -> None:
        """One trial point for every running row."""
        if self.moved[self.rows].any():
            self._orient(self.rows[self.moved[self.rows]])
        rows, rule = self.rows, self.settings.rule
        if not len(rows):
            return
        u, beta, heading = self.u[rows], self.beta[rows], self.heading[rows]
        length = self.length[rows] = np.minimum(self.length[rows], ratio(_LONGEST * beta, norms(heading)))
        if rule:
            trial = beta[:, None] * directions(rule(*self.normals[:, rows]))
        else:
            trial = u + length[:, None] * heading
            trial *= np.minimum(1, ratio(beta, norms(trial), 1.0))[:, None]
        trial, g = self._evaluate(rows, trial)

        gain, step = g - self.g[rows], trial - u
        better = self.moved[rows] = (gain > 0) | bool(rule)
        self.u[rows[better]], self.g[rows[better]] = trial[better], g[better]
        self.last_step[rows] = step
        # Shorten to the top of the parabola through what was promised and what was gained.
        promised = dots(heading, step)
        shortened = ratio(norms(step), norms(heading)) * np.clip(
            ratio(promised, 2 * (promised - gain)), *_BACKTRACK
        )
        self.length[rows] = np.where(better, length, shortened)
        self.setbacks[rows] += ~better
        self._stop(rows[(g == np.inf) | (norms(step) < _SHORTEST * beta)])
        self.rows = self.rows[self.setbacks[self.rows] < _SETBACKS]

    def _evaluate(self, rows: Ints, u: Floats) -> tuple[Floats, Floats]:
        trial = self.starts[rows].but(owner=rows, u=u).evaluated_near(self.model, self.X)
        return trial.u, self.sign[rows] * trial.g

    def _follow_ridges(self, rows: Ints) -> None:
        def probe(some: Ints, u: Floats) -> tuple[Floats, Floats, Floats]:
            u, g = self._evaluate(rows[some], u)
            return u, g, self._gradient(rows[some], u, g)[0]

        noise = _RIDGE_NOISE * self.model.precision[self.starts.constraint[rows]].max()
        tolerance = np.clip(noise, max(self.settings.tolerance, _RIDGE_TOLERANCE), _NOISIEST)
        result = climb_ridge(probe, self.u[rows], self.beta[rows], tolerance, self.settings.iterations)
        self.u[rows], self.g[rows], self.slope[rows], self.converged[rows] = result

    def _poll(self, rows: Ints) -> None:
        axes, gain = self.model.problem.axes[self.starts.constraint[rows]], _NOISIEST * self.slope[rows]
        self.u[rows], self.g[rows], self.converged[rows] = poll(
            lambda some, u: self._evaluate(rows[some], u),
            self.u[rows],
            self.g[rows],
            self.beta[rows],
            axes,
            gain,
        )
