"""Jumps in a limit state, such as a strength that drops beyond some thickness.

No gradient leads to a jump, and the worst point may lie on its upper *edge*, in a sliver of the ball that
probes miss. So g is scanned along a few paths by fourth differences (`find_jumps`), and where a path crosses
an edge, the highest point along that edge is sought. The model records each constraint in which a jump was
found as discontinuous, and such a constraint is searched harder from then on.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from morbdo.arrays import Bools, Floats, Ints, ParallelArrays, directions, dots, norms, pairs, ranks
from morbdo.evaluation.derivatives import MANY
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import Points

#: From the numbers of some paths, and a place between 0 and 1 on each: the values there.
AlongPaths = Callable[[Ints, Floats], Floats]

_FOURTH_DIFFERENCE = np.array([1.0, -4, 6, -4, 1])


@dataclass(frozen=True)
class _JumpThresholds:
    #: In β. A jump counts if its height > max(least · ‖∇g‖, noise · the noise in g).
    least: float = 0.02
    #: Noise alone gives fourth differences of less than this many times its size.
    noise: float = 30
    #: Halvings of the spacing, after which a smooth function's fourth differences have fallen a millionfold.
    halvings: int = 5
    #: Bisections after those, which place a jump to 3e-5 of its path.
    bisections: int = 8
    #: A jump is real if its height > surviving · the least that counts. A fourth difference shows a jump up
    #: to threefold, whereas the rise across a kink fades as the interval shrinks.
    surviving: float = 1 / 3
    #: The most separate edges that are followed in one ball, and the most moves along each.
    edges: int = 3
    moves: int = 4
    #: An arc is split at a jump, and its parts scanned again, up to so many times.
    splits: int = 8
    #: In u. A crossing at a distance ≤ same_edge from an edge's tangent plane is on that edge.
    same_edge: float = 0.1
    #: Of β. Following an edge ends when ‖move‖ ≤ at_rest · β, which gains next to nothing.
    at_rest: float = 0.03
    #: Of β. An edge's normal, and the gradient above it, are taken at a distance of aside · β.
    aside: float = 0.01
    #: From there the edge is sought up to reach · aside · β to either side. That finds it if the path met
    #: it at more than about 3°.
    reach: float = 18
    #: In u. Points less than this far apart are taken to be at one place on an edge.
    same_place: float = 0.01


_THRESHOLDS = _JumpThresholds()


def maxima_beyond_jumps(
    model: Model, X: Floats, top: Points, sign: Floats, ascent: Ascent, thorough: Bools | bool
) -> Points:
    """The maxima of `sign` · g on the high sides of jumps, where they are higher than the MPPs `top`.

    Jumps are looked for along each axis. If `thorough`, or if the constraint is known to be discontinuous,
    they are also looked for along the sphere, from the MPP to both ends of each axis.
    """
    search = _EdgeSearch.around(model, X, top, sign)
    rows, axis = np.nonzero(model.problem.axes[top.constraint])
    ends = top.beta[rows, None] * np.eye(top.u.shape[1])[axis]
    # With many axes the constraints of one design are first tested together, at points that they share.
    scanned = np.bincount(rows, minlength=len(top)) < MANY
    scanned[~scanned] = ~smooth_on_axes(model, X, top[~scanned])
    paths = np.flatnonzero(scanned[rows])
    _, on_axes = search.cross(rows[paths], -ends[paths], ends[paths])
    model.mark_discontinuous(top.constraint[on_axes.row])

    wanted = np.tile((thorough | model.discontinuous[top.constraint])[rows], 2)
    rows, ends = np.tile(rows, 2)[wanted], np.vstack([ends, -ends])[wanted]
    _, on_sphere = search.cross(rows, top.u[rows], ends, arcs=True)
    return search.follow_edges(_EdgePoints.join(on_sphere, on_axes), ascent)


def maxima_beyond_rays(
    model: Model, X: Floats, top: Points, sign: Floats, ascent: Ascent, ends: Points
) -> Points:
    """As `maxima_beyond_jumps`, for jumps on the way from the origin to `ends`, perhaps outside the ball.

    `top` has one row for each pair, in the order of `pair_id`.
    """
    search = _EdgeSearch.around(model, X, top, sign)
    _, crossed = search.cross(np.searchsorted(top.pair_id, ends.pair_id), 0 * ends.u, ends.u)
    return search.follow_edges(crossed, ascent)


def mark_jumps_between(model: Model, X: Floats, top: Points) -> None:
    """Mark as discontinuous the constraints that jump on the way from one of the designs X to the next.

    The ways are the links of the designs' minimum spanning tree. Along each, the continuous design variables
    move while u stays at the MPP, in `top`, of one of its ends.
    """
    unit = model.space.unit(X)
    first, second = minimum_spanning_tree(norms(unit[:, None] - unit)).nonzero()
    link, row = pairs(np.concatenate([first, second]), top.owner)
    other = np.concatenate([second, first])[link]
    once = np.unique(top[row].but(owner=link % max(len(first), 1)).pair_id, return_index=True)[1]
    at, ways = top[row[once]], (X[other] - X[top.owner[row]])[once] * model.space.continuous

    def heights(paths: Ints, places: Floats) -> Floats:
        designs = X[at.owner[paths]] + places[:, None] * ways[paths]
        return at[paths].but(owner=np.arange(len(paths))).evaluated_near(model, designs).g

    jumping, _, _ = find_jumps(heights, _EdgeSearch.around(model, X, at, np.ones(len(at))).least)
    model.mark_discontinuous(at.constraint[jumping])


def smooth_on_axes(model: Model, X: Floats, top: Points) -> Bools:
    """Which of the MPPs `top` have a small fourth difference of g along every axis of their ball.

    Rows with the same design, radius and axes share their five points an axis.
    """
    smooth = np.zeros(len(top), dtype=bool)
    traits = np.column_stack([top.owner, top.beta, np.packbits(model.problem.axes[top.constraint], axis=1)])
    balls, ball = np.unique(traits, axis=0, return_inverse=True)
    for number, (owner, beta) in enumerate(balls[:, :2]):
        rows = np.flatnonzero(ball.ravel() == number)
        axes = np.eye(top.u.shape[1])[model.problem.axes[top.constraint[rows[0]]]]
        u = (beta * np.linspace(-1, 1, 5)[:, None, None] * axes + 0.0).reshape(-1, axes.shape[1])
        values = model.table(model.space.points(X[np.full(len(u), int(owner))], u), top.constraint[rows])
        fourth = np.tensordot(_FOURTH_DIFFERENCE, values.reshape(5, len(axes), len(rows)), 1)
        smooth[rows] = (np.abs(fourth) <= _THRESHOLDS.least * top.slope[rows]).all(axis=0)
    return smooth


def find_jumps(function: AlongPaths, least: Floats) -> tuple[Ints, Floats, Floats]:
    """The paths on which `function` jumps by about their `least` or more, and one such jump on each.

    Halving the spacing cuts the fourth differences of a smooth function sixteenfold, and leaves those across
    a jump as they are. So five points clear most smooth functions, and otherwise the search closes in on the
    roughest five. Returns the numbers of the paths, and the places just on the low and on the high side.
    """

    def at(paths: Ints, places: Floats) -> Floats:
        values = function(np.repeat(paths, places.shape[1]), places.ravel()).reshape(places.shape)
        return np.where(np.isfinite(values), values, np.nan)

    paths, left, spacing = np.arange(len(least)), np.zeros(len(least)), 0.25
    values = at(paths, left[:, None] + spacing * np.arange(5))
    for remaining in reversed(range(_THRESHOLDS.halvings + 1)):
        rough = np.abs(values @ _FOURTH_DIFFERENCE) > least[paths]
        paths, left, values = paths[rough], left[rough], values[rough]
        if not len(paths):
            return paths, left, left
        if remaining:
            spacing /= 2
            finer = np.repeat(values, 2, axis=1)[:, :9]
            finer[:, 1::2] = at(paths, left[:, None] + spacing * np.arange(1, 9, 2))
            windows = np.lib.stride_tricks.sliding_window_view(finer, 5, axis=1)
            roughest = np.nan_to_num(np.abs(windows @ _FOURTH_DIFFERENCE)).argmax(axis=1)
            values, left = windows[np.arange(len(paths)), roughest], left + spacing * roughest

    # Over so short a stretch each side is a line with the median slope. Bisect the interval that departs most
    # from that slope, and always keep the half that departs more.
    rises = np.diff(values, axis=1)
    trend = np.median(rises, axis=1)
    odd, every = np.abs(rises - trend[:, None]).argmax(axis=1), np.arange(len(paths))
    left, before, after = left + spacing * odd, values[every, odd], values[every, odd + 1]
    for _ in range(_THRESHOLDS.bisections):
        spacing, trend = spacing / 2, trend / 2
        middle = at(paths, left[:, None] + spacing)[:, 0]
        onward = np.abs(middle - before - trend) < np.abs(after - middle - trend)
        left = left + spacing * onward
        before, after = np.where(onward, middle, before), np.where(onward, after, middle)
    real, rising = np.abs(after - before) > least[paths] * _THRESHOLDS.surviving, after > before
    return paths[real], (left + spacing * ~rising)[real], (left + spacing * rising)[real]


@dataclass(frozen=True)
class _EdgePoints(ParallelArrays):
    """The points at which n paths have crossed a jump."""

    row: Ints  #: (n,) the row of `_EdgeSearch.top` in whose ball the path lies
    u: Floats  #: (n, k) just on the high side
    across: Floats  #: (n, k) the path's unit direction there, from the low side to the high


@dataclass(frozen=True)
class _EdgeSearch:
    """Finds and follows the edges of jumps in `sign` · g, in the balls of the MPPs `top`."""

    model: Model
    X: Floats
    top: Points
    sign: Floats
    gradient: Floats  #: of sign · g at each MPP
    least: Floats  #: the height of the smallest jump that counts in each ball

    @classmethod
    def around(cls, model: Model, X: Floats, top: Points, sign: Floats) -> "_EdgeSearch":
        gradient, noise = model.normal_gradient(X[top.owner], top.u, top.constraint, sign * top.g)
        least = np.maximum(_THRESHOLDS.least * top.slope, _THRESHOLDS.noise * noise)
        return cls(model, X, top, sign, gradient * sign[:, None], least)

    def cross(self, rows: Ints, a: Floats, b: Floats, arcs: bool = False) -> tuple[Ints, _EdgePoints]:
        """Which of the paths from `a` to `b`, in the balls `rows`, cross a jump, and where.

        The paths are straight, or with `arcs` they are projected on the sphere.
        """

        def place(paths: Ints, t: Floats) -> Floats:
            u = (1 - t[:, None]) * a[paths] + t[:, None] * b[paths]
            return self.top.beta[rows[paths], None] * directions(u) if arcs else u

        def heights(paths: Ints, t: Floats) -> Floats:
            # The tangent plane is taken off, so that the bend of an arc adds nothing to the differences.
            points = self._evaluate(rows[paths], place(paths, t))
            return points.g - dots(self.gradient[rows[paths]], points.u)

        met, low, high = find_jumps(heights, self.least[rows])
        below, above = place(met, low), place(met, high)
        # An arc between opposite points of the sphere leaps from one to the other, which is no jump in g.
        real = norms(above - below) < _THRESHOLDS.same_place
        return met[real], _EdgePoints(rows[met], above, directions(above - below))[real]

    def follow_edges(self, crossed: _EdgePoints, ascent: Ascent) -> Points:
        """The tops of the separate edges among the points `crossed`, from the edge nearest to the MPP on.

        An edge whose tangent plane passes outside the ball is ignored. Any other marks its constraint.
        """
        found = self.top[:0]
        for _ in range(_THRESHOLDS.edges):
            if not len(crossed):
                break
            nearest = crossed[ranks(crossed.row, -norms(crossed.u - self.top.u[crossed.row])) == 0]
            normal = self._normal(nearest)
            in_ball = np.abs(dots(nearest.u, normal)) <= self.top.beta[nearest.row]
            self.model.mark_discontinuous(self.top.constraint[nearest.row[in_ball]])
            found = Points.join(found, self._slide(nearest[in_ball], normal[in_ball], ascent))
            i, k = pairs(crossed.row, nearest.row)
            crossed = crossed[np.abs(dots(crossed.u[i] - nearest.u[k], normal[k])) > _THRESHOLDS.same_edge]
        return found

    def _normal(self, edge: _EdgePoints) -> Floats:
        """The unit normal of each edge, towards its high side.

        A step δ along axis i moves the edge along the path by an amount proportional to δ · normalᵢ.
        """
        i, axis = np.nonzero(self.model.problem.axes[self.top.constraint[edge.row]])
        aside = _THRESHOLDS.aside * self.top.beta[edge.row[i], None]
        middle = edge.u[i] + aside * np.eye(edge.u.shape[1])[axis]
        reach = _THRESHOLDS.reach * aside * edge.across[i]
        met, there = self.cross(edge.row[i], middle - reach, middle + reach)
        normal = np.zeros(edge.u.shape)
        normal[i[met], axis[met]] = dots(middle[met] - there.u, edge.across[i[met]])
        return np.where(normal.any(axis=1, keepdims=True), directions(normal), edge.across)

    def _slide(self, edge: _EdgePoints, normal: Floats, ascent: Ascent) -> Points:
        """Climb on the high side of each edge, and return the points reached that are higher than the MPP.

        If AMV's point β ∇g / ‖∇g‖ is on the high side, the ordinary ascent goes on from there. Otherwise the
        top is on the edge. Were g and the edge both plane, it would be where the arc from AMV's point to
        β · normal meets the edge, so the search moves there and tries again.
        """
        found, model = self.top[:0], self.model
        for _ in range(_THRESHOLDS.moves):
            beta, sign = self.top.beta[edge.row, None], self.sign[edge.row]
            at = self._evaluate(edge.row, edge.u + _THRESHOLDS.aside * beta * normal)
            gradient, _ = model.normal_gradient(self.X[at.owner], at.u, at.constraint, sign * at.g)
            aim = beta * directions(gradient * sign[:, None])
            free = dots(aim - edge.u, normal) > 0
            climbed = ascent(model, self.X, self.top[edge.row[free]].but(u=aim[free]), sign[free])
            found = Points.join(found, climbed[climbed.g > self.top.g[edge.row[free]]])

            held = np.flatnonzero(~free)
            met, moved = self._highest_step(edge.row[held], aim[held], (beta * normal)[held])
            move, normal = moved.u - edge.u[held[met]], normal[held[met]]
            reached, top = self._evaluate(moved.row, moved.u), self.top[moved.row]
            found = Points.join(found, reached[reached.g > top.g])
            # An edge that is still more than one β below the MPP is given up.
            going = (norms(move) > _THRESHOLDS.at_rest * top.beta) & (reached.g > top.g - top.slope)
            edge, normal = moved[going], normal[going]
            if not len(edge):
                break
            bent = np.abs(dots(move[going], normal)) > _THRESHOLDS.same_place
            normal[bent] = self._normal(edge[bent])
        return found[np.isfinite(found.g)]

    def _highest_step(self, rows: Ints, a: Floats, b: Floats) -> tuple[Ints, _EdgePoints]:
        """As `cross` on arcs, but where an arc has many jumps, as over a count, it gives the highest."""
        arcs, found = np.arange(len(rows)), []
        for _ in range(_THRESHOLDS.splits):
            met, edge = self.cross(rows[arcs], a, b, arcs=True)
            found.append((arcs[met], edge))
            if not len(met):
                break
            gap = _THRESHOLDS.same_place * directions(b - a)[met]
            arcs, a, b = (
                np.tile(arcs[met], 2),
                np.vstack([a[met], edge.u + gap]),
                np.vstack([edge.u - gap, b[met]]),
            )
        arcs, edges = (
            np.concatenate([met for met, _ in found]),
            _EdgePoints.join(*(edge for _, edge in found)),
        )
        highest = ranks(arcs, self._evaluate(edges.row, edges.u).g) == 0
        return arcs[highest], edges[highest]

    def _evaluate(self, rows: Ints, u: Floats) -> Points:
        """Points in the balls `rows`, with sign · g for `g`. They keep the slope of the MPP."""
        points = self.top[rows].but(u=u + 0.0).evaluated_near(self.model, self.X)
        return points.but(g=points.g * self.sign[rows], converged=np.ones(len(rows), dtype=bool))
