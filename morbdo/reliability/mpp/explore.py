"""The global part of the inverse search: looking beyond a local MPP for higher ones.

A gradient search may end on a saddle, or on one of several maxima, and it does not see a jump in g. So
`explore` evaluates g at *probes*, single points all over the ball, and restarts the search where they speak
against the maximum that is known.

Most limit states are nearly a rising function of the coordinate along the direction of their MPP u*. The
value g_line at a probe can then be interpolated from four points on the line through u*. The probe's
*residual* says how far it lies above that:

    r = (g − g_line) / (g(u*) − g_line)

It is 0 if the probe is as expected, and 1 if it is as high as the MPP. For a quadratic g, the MPP turns into
a saddle where r reaches 1/2 on the sphere at right angles to it.

A mode that is idle near the means, such as a gap that closes, may act in too thin a slice of the ball for a
probe to hit. It shows plainly at some of the `corners` of the cube around the ball. So g is evaluated there
too, and the corners that lie most above g_line are followed back into the ball, by an AMV step and by a
search for jumps. No verdict rests on a point outside the ball, and the model need not work there.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, pairs, ranks, ratio
from morbdo.errors import ModelError
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.ball import axis_ends, beside, corners, fixed_sequence
from morbdo.reliability.mpp.discontinuities import maxima_beyond_jumps, maxima_beyond_rays
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import OTHER_MPP, Points


@dataclass(frozen=True)
class _ExploreThresholds:
    #: A pair with r > suspect at some probe gets more probes, and searches from the best two.
    suspect: float = 0.3
    #: A pair with r > saddle at one of its first probes is multimodal.
    saddle: float = 0.5
    #: Of β. So is a pair whose MPP has ‖u‖ < inside · β.
    inside: float = 0.999
    #: The most rounds of restarts. At two a round they can find more than the `MAX_MPPS` that are kept.
    rounds: int = 10
    #: The tangent of the angle from a lesser MPP at which a search starts, to test it for a saddle.
    close_by: float = 0.1
    #: Of β. If that search ends higher, and over escaped · β away, the lesser MPP was a saddle.
    escaped: float = 0.3
    #: Of u*. The probes on the line through the MPP, from which and u* itself g_line is interpolated.
    on_line: tuple[float, ...] = (-1.0, 0.0, 0.5)
    #: The denominator of r is raised by least_rise · β ‖∇g‖, which keeps r finite beside the MPP.
    least_rise: float = 1e-2
    #: A probe with g > g(u*) + higher · (‖∇g‖ + |g(u*)|) is higher by more than the tolerance of the ascent,
    #: which is looser far from the limit. It gets an r above 1.
    higher: float = 1e-3
    #: In β. A corner is worth following if g > g_line + raised · ‖∇g‖, the least jump that counts.
    raised: float = 0.02
    #: It may show another mode if g > g_line + far_raised · β ‖∇g‖, which skewness seldom brings about.
    far_raised: float = 0.5
    #: The most AMV steps downhill, which converge in about as many.
    downhill_steps: int = 3
    #: Of β. A step downhill is taken only if ‖step‖ > new_ground · β, since a shorter one shows nothing new.
    new_ground: float = 0.2
    #: Design i takes its probes from number stride · (i mod period) of `fixed_sequence` on.
    stride: int = 48
    period: int = 64


_THRESHOLDS = _ExploreThresholds()


@dataclass(frozen=True)
class Thoroughness:
    """How hard `explore` looks.

    Attributes
    ----------
    probes
        A multimodal pair with k axes gets this many times (k + 6) further probes.
    patience
        Its restarts end when so many in a row have found nothing new.
    corners
        The most corners of a pair that are followed back into its ball.
    every_pair
        Give every pair those probes, a restart beside its MPP and the full search for discontinuities,
        and make no allowance for how far it is from its limit.
    varied
        Give each design other probes, so that the designs of a front cover the ball together.
    """

    probes: int
    patience: int
    corners: int
    every_pair: bool = False
    varied: bool = True


LIGHT = Thoroughness(probes=2, patience=2, corners=1)
DEEP = Thoroughness(probes=9, patience=6, corners=1)
#: For a design that is judged alone, whose result must not depend on the batch that it comes in.
THOROUGH = Thoroughness(probes=12, patience=8, corners=4, every_pair=True, varied=False)


def explore(
    model: Model, X: Floats, found: Points, ascent: Ascent, effort: Thoroughness, sign: Floats | None = None
) -> tuple[Points, Ints]:
    """The local MPPs `found` together with any others that can be found; and the multimodal pairs' ids.

    A pair is *multimodal* if it has several MPPs, or one inside the ball or without a slope, or a residual
    above 1/2, or if it is near its limit and the gradient at a corner points away from every MPP. The
    function maximised is `sign` · g, where `sign` has shape (designs, constraints).
    """
    top = found.worst()
    found = Points.join(found, failing_axes(model, X, top[(top.beta > 0) & (top.g == np.inf)])).distinct()
    top = top[(top.beta > 0) & np.isfinite(top.g)]
    if not len(top):
        return found, top.pair_id
    exploration = _BallExploration(model, X, found, top, ascent, effort, sign)
    exploration.send_probes()
    exploration.restart_from_probes()
    exploration.leave_saddles()
    exploration.cross_discontinuities()
    return exploration.found, top.pair_id[exploration.multimodal]


def failing_axes(model: Model, X: Floats, failed: Points) -> Points:
    """For pairs that have met a region where the model has no value, the ends of the axes that lie in it.

    Such a region is mostly set by one variable, and the ball reaches deepest into it along that axis.
    """
    ends = axis_ends(model, failed).evaluated_near(model, X)
    ends = ends[ends.g == np.inf]
    return ends.but(slope=np.zeros(len(ends)), converged=np.ones(len(ends), dtype=bool))


class _BallExploration:
    """The four stages of `explore`. `top` has each pair's first MPP, and `found` all its MPPs so far.

    The other arrays have one entry for each row of `top`.
    """

    def __init__(
        self,
        model: Model,
        X: Floats,
        found: Points,
        top: Points,
        ascent: Ascent,
        effort: Thoroughness,
        sign: Floats | None,
    ) -> None:
        self.model, self.X, self.found, self.top = model, X, found, top
        self.ascent, self.effort, self.sign = ascent, effort, sign
        self.probes = _BallProbes(model, X, top, self._signs(top), effort)
        self.sizes = self.probes.axes.sum(axis=1)
        self.near = top.violation > -top.beta  # the margin is less than β
        self.multimodal = (top.slope == 0) | (norms(top.u) < _THRESHOLDS.inside * top.beta)
        self.suspect = np.zeros(len(top), dtype=bool)
        self.restarts_left = np.zeros(len(top), dtype=np.intp)
        self.corners = top[:0]  # those that are followed back into the ball

    def send_probes(self) -> None:
        """Send a few probes for every pair, and more where their residuals are high."""
        probes, sizes = self.probes, self.sizes
        probes.scatter(_first_count(np.where(self.near, sizes, 1)))
        probes.go_downhill(sizes > 2)
        self.corners, steps = probes.step_from_corners(self.effort.corners)
        elsewhere = np.isin(self.top.pair_id, steps.pair_id[steps.distance_to(self.found) > OTHER_MPP])
        residual = probes.highest_residual()
        self.multimodal = self.multimodal | (residual > _THRESHOLDS.saddle) | (elsewhere & self.near)
        self.suspect = self.multimodal | (residual > _THRESHOLDS.suspect)

        in_full = self.multimodal | self.effort.every_pair
        probes.scatter(np.select([in_full, self.suspect], [self.effort.probes * (6 + sizes), 8 + 3 * sizes]))
        one_round = self.suspect | (probes.highest_residual() > _THRESHOLDS.suspect)
        self.restarts_left = np.select([self.multimodal, one_round], [self.effort.patience, 2])

    def restart_from_probes(self) -> None:
        """Search from 45° beside the MPP, which leaves a saddle, and from the most promising probes.

        In each round a pair that has restarts left takes two: from its probe of highest residual, and from
        its highest probe.
        """
        top, visited = self.top, self.found
        tested = (self.sizes > 1) & (self.suspect | self.near)
        starts = top[tested].but(u=beside(top[tested], self.probes.axes[tested], 1.0))
        for _ in range(_THRESHOLDS.rounds):
            best = self.found.worst()
            for by_height in (False, True):
                chosen = self.probes.pick(self.restarts_left > 0, by_height, visited, self.found)
                starts, visited = Points.join(starts, chosen), Points.join(visited, chosen)
            if not len(starts):
                break
            reached = self._climb(starts, known=best[np.searchsorted(best.pair_id, starts.pair_id)])
            self._take_in(reached)
            visited, starts = Points.join(visited, reached), starts[:0]
        self.multimodal = self.multimodal | (self._mpp_counts() > 1)

    def _take_in(self, reached: Points) -> None:
        """Add a round's results. A new MPP makes its pair multimodal, and renews its restarts."""
        before = self._mpp_counts()
        self.found = Points.join(self.found, reached).distinct()
        grown = self._mpp_counts() > before
        self.multimodal = self.multimodal | grown
        self.restarts_left = np.where(grown, self.effort.patience, self.restarts_left - 2)

    def leave_saddles(self) -> None:
        """Search from close beside each MPP but a pair's highest, and drop those that prove to be saddles."""
        found, escaped = self.found, _THRESHOLDS.escaped
        lesser = found[(ranks(found.pair_id, found.g) > 0) & np.isfinite(found.g) & (found.slope > 0)]
        close = lesser.but(u=beside(lesser, self.model.problem.axes[lesser.constraint], _THRESHOLDS.close_by))
        reached = self._climb(close, known=lesser)
        saddles = lesser[(norms(reached.u - lesser.u) > escaped * lesser.beta) & (reached.g > lesser.g)]
        found = Points.join(found, reached[reached.distance_to(found) > escaped]).distinct()
        self.found = found[found.distance_to(saddles) > 0]

    def cross_discontinuities(self) -> None:
        """Look for jumps in g in the pairs near their limit, and for higher maxima beyond them."""
        best, every_pair = self.found.worst(), self.effort.every_pair
        wanted = np.isin(best.pair_id, self.top.pair_id[self.near | every_pair])
        best = best[wanted & (best.slope > 0)]
        thorough = every_pair & (best.violation > -best.beta)
        beyond = maxima_beyond_jumps(self.model, self.X, best, self._signs(best), self.ascent, thorough)
        self.found = Points.join(self.found, beyond).distinct()
        best = self.found.worst()
        best = best[np.isin(best.pair_id, self.corners.pair_id) & np.isfinite(best.g)]
        ends = self.corners[np.isin(self.corners.pair_id, best.pair_id)]
        with outside_the_ball(self.model):
            beyond = maxima_beyond_rays(self.model, self.X, best, self._signs(best), self.ascent, ends)
            self.found = Points.join(self.found, beyond).distinct()

    def _signs(self, points: Points) -> Floats:
        return np.ones(len(points)) if self.sign is None else self.sign[points.owner, points.constraint]

    def _climb(self, starts: Points, known: Points) -> Points:
        return self.ascent(self.model, self.X, starts, self._signs(starts), known)

    def _mpp_counts(self) -> Ints:
        return np.bincount(pairs(self.top.pair_id, self.found.pair_id)[0], minlength=len(self.top))


class _BallProbes:
    """The probes of the pairs whose MPPs are `top`, with the values of `sign` · g.

    The first are on the line through each MPP and at both ends of every axis. Arguments and results that
    are arrays have one entry for each row of `top`.
    """

    def __init__(self, model: Model, X: Floats, top: Points, sign: Floats, effort: Thoroughness) -> None:
        self._model, self._X, self._top, self._sign = model, X, top, sign
        self.axes = model.problem.axes[top.constraint]
        self._next_number = _first_number(top.owner, effort.varied)
        # Added to the denominator of r, so that a residual counts for less in a pair far from its limit.
        self._allowance = np.zeros(len(top)) if effort.every_pair else np.maximum(-top.g / 2, 0)
        self._probes, self._top_row = top[:0], np.empty(0, dtype=np.intp)

        fractions = np.array(_THRESHOLDS.on_line)
        on_line = (top.u[:, None] * fractions[:, None]).reshape(-1, self.axes.shape[1])
        ends = axis_ends(model, top.but(owner=np.arange(len(top))))
        top_rows = np.concatenate([np.repeat(np.arange(len(top)), len(fractions)), ends.owner])
        self._send(top_rows, np.vstack([on_line, ends.u]))
        self._profile = np.column_stack([self._probes.g[: len(on_line)].reshape(len(top), -1), top.g])

    def scatter(self, counts: Ints) -> None:
        """Send this many more probes for each pair, all over its ball."""
        top_rows = np.repeat(np.arange(len(self._top)), counts)
        if len(top_rows):
            number = self._next_number[top_rows] + ranks(top_rows, np.zeros(len(top_rows)))
            self._send(top_rows, self._top.beta[top_rows, None] * fixed_sequence(self.axes[top_rows], number))
            self._next_number = self._next_number + counts

    def go_downhill(self, wanted: Bools) -> None:
        """Send probes by AMV steps on −g from the lowest probe of each `wanted` pair.

        Failure can lie right behind a pole at which g falls without bound, as an amplification factor does
        when it is seen from beyond the buckling load.
        """
        rows = np.flatnonzero((ranks(self._top_row, -self._probes.g) == 0) & wanted[self._top_row])
        for _ in range(_THRESHOLDS.downhill_steps):
            rows = rows[np.isfinite(self._probes.g[rows])]
            at, sign = self._probes[rows], self._sign[self._top_row[rows]]
            gradient, _ = self._model.normal_gradient(self._X[at.owner], at.u, at.constraint, sign * at.g)
            u = -(sign * at.beta)[:, None] * directions(gradient)
            far = norms(u - at.u) > _THRESHOLDS.new_ground * at.beta
            if not far.any():
                break
            first = len(self._probes)
            self._send(self._top_row[rows[far]], u[far] + 0.0)  # adding zero turns −0.0 into 0.0
            rows = first + np.flatnonzero(self._probes.g[first:] < at.g[far])

    def step_from_corners(self, count: int) -> tuple[Points, Points]:
        """Send a probe by an AMV step from each of the `count` corners of a pair that lie most above g_line.

        Returns those corners; and the probes of those that lie far above g_line, without their g.
        """
        rows, places = corners(self.axes)
        at, sign = self._top[rows].but(u=self._top.beta[rows, None] * places + 0.0), self._sign[rows]
        chosen, aim, excess = np.empty(0, dtype=np.intp), at.u[:0], np.zeros(len(at))
        with outside_the_ball(self._model):
            g = at.evaluated(self._model, self._X).g
            excess = np.where(np.isfinite(g), sign * g - self._g_line(rows, at.u, extended=True), -np.inf)
            best = np.flatnonzero((excess > _THRESHOLDS.raised * at.slope) & (ranks(rows, excess) < count))
            gradient, _ = self._model.normal_gradient(
                self._X[at.owner[best]], at.u[best], at.constraint[best], g[best]
            )
            # On a plateau there is no gradient, and the step goes straight back.
            heading = np.where(gradient.any(axis=1, keepdims=True), sign[best, None] * gradient, at.u[best])
            chosen, aim = best, at.beta[best, None] * directions(heading)
        if len(chosen):
            self._send(rows[chosen], aim + 0.0)
        at = at[chosen]
        return at, at.but(u=aim)[excess[chosen] > _THRESHOLDS.far_raised * at.beta * at.slope]

    def highest_residual(self) -> Floats:
        """The highest r among each pair's probes, and at least zero."""
        highest = np.zeros(len(self._top))
        np.maximum.at(highest, self._top_row, self._residuals())
        return highest

    def pick(self, wanted: Bools, by_height: bool, visited: Points, found: Points) -> Points:
        """For each `wanted` pair, the probe with the highest g (`by_height`) or else the highest residual.

        A probe is eligible if it is far from all the points `visited`, or if it is higher than every MPP
        `found` and has not been visited itself.
        """
        rows = np.flatnonzero(wanted[self._top_row] & (self._probes.g > -np.inf))
        probes, best = self._probes[rows], found.worst()
        apart = probes.distance_to(visited)
        higher = probes.g > best.g[np.searchsorted(best.pair_id, probes.pair_id)]
        rows = rows[(apart > OTHER_MPP) | (higher & (apart > 0))]
        score = self._probes.g if by_height or not len(rows) else self._residuals()
        return self._probes[rows[ranks(self._top_row[rows], score[rows]) == 0]]

    def _send(self, top_rows: Ints, u: Floats) -> None:
        """Evaluate and keep a probe at each u, for the pair in that row of `top`."""
        probes = self._top[top_rows].but(u=u).evaluated_near(self._model, self._X)
        self._top_row = np.concatenate([self._top_row, top_rows])
        self._probes = Points.join(self._probes, probes.but(g=probes.g * self._sign[top_rows]))

    def _residuals(self) -> Floats:
        """The residual r of every probe."""
        top, probes = self._top[self._top_row], self._probes
        g_line = self._g_line(self._top_row, probes.u)
        rise = top.g - g_line + self._allowance[self._top_row] + _THRESHOLDS.least_rise * top.beta * top.slope
        higher = probes.g > top.g + _THRESHOLDS.higher * (top.slope + np.abs(top.g))
        return np.where(higher, 1 + ratio(probes.g - top.g, rise), ratio(probes.g - g_line, rise))

    def _g_line(self, top_rows: Ints, u: Floats, extended: bool = False) -> Floats:
        """g_line at each u. The profile along the line is first lowered until it only rises.

        Beyond the line's ends it is level, or if `extended` goes on as its last pieces do.
        """
        top, finite = self._top[top_rows], np.maximum(self._profile, -1e300)
        rising = np.minimum.accumulate(finite[:, ::-1], axis=1)[top_rows, ::-1]
        knots, along = np.append(_THRESHOLDS.on_line, 1.0), ratio(dots(u, top.u), dots(top.u, top.u))
        along = along if extended else np.clip(along, -1, 1)
        piece, every = np.searchsorted(knots[1:-1], along), np.arange(len(u))
        share = (along - knots[piece]) / np.diff(knots)[piece]
        return (1 - share) * rising[every, piece] + share * rising[every, piece + 1]


@contextmanager
def outside_the_ball(model: Model) -> Iterator[None]:
    """The model need not work here: an error only ends the block, and nothing is reported."""
    evaluator = model.evaluator
    reported = evaluator.failures.copy(), evaluator.first_failure.copy()
    with suppress(ModelError), np.errstate(all="ignore"):
        yield
    evaluator.failures, evaluator.first_failure = reported


def _first_count(sizes: Ints) -> Ints:
    """How many scattered probes a pair with so many axes gets at first: three a dimension of its sphere."""
    return 3 * np.maximum(sizes - 1, 1)


def _first_number(owner: Ints, varied: bool) -> Ints:
    """The place in `fixed_sequence` at which the scattered probes of each design begin."""
    return _THRESHOLDS.stride * (owner % _THRESHOLDS.period) if varied else np.zeros_like(owner)


def first_probe_places(designs: int, axes: Bools, varied: bool = True) -> tuple[Ints, Floats]:
    """Those first probes of `explore` that do not depend on the MPP, so that a constraint group shares them.

    They are the ends of the `axes`, (k,), the origin and the scattered ones. Returns the design of each
    probe, and its place in the unit ball.
    """
    ends, count = np.eye(len(axes))[axes], int(_first_count(axes.sum()))
    number = _first_number(np.arange(designs), varied)[:, None] + np.arange(count)
    scattered = fixed_sequence(np.tile(axes, (number.size, 1)), number.ravel())
    fixed = np.tile(np.vstack([ends, -ends, 0 * ends[:1]]), (designs, 1, 1))
    places = np.concatenate([fixed, scattered.reshape(designs, count, len(axes))], axis=1)
    return np.repeat(np.arange(designs), places.shape[1]), places.reshape(-1, len(axes))


def spot_checks(model: Model, top: Points) -> Points:
    """Unevaluated probes for the pairs of `top`: one on the sphere, and at every other design one inside.

    They stand in for `explore` at a design whose neighbours were explored, and differ for every design.
    """
    rows, number = _spot_numbers(top.owner)
    at = top[rows]
    return at.but(u=at.beta[:, None] * fixed_sequence(model.problem.axes[at.constraint], number))


def spot_check_places(designs: int, axes: Bools) -> tuple[Ints, Floats]:
    """The design and the place in the unit ball of each of the `spot_checks`, for a constraint group."""
    owner, number = _spot_numbers(np.arange(designs))
    return owner, fixed_sequence(np.tile(axes, (len(owner), 1)), number)


def _spot_numbers(owner: Ints) -> tuple[Ints, Ints]:
    """For each spot check of the designs `owner`, its row among them and its number in `fixed_sequence`."""
    rows, even = np.arange(len(owner)), owner % 2 == 0
    return np.append(rows, rows[even]), np.append(3 * owner + 3, 3 * owner[even] + 5)
