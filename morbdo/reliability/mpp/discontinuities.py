"""Steps in a limit state, such as a strength that drops beyond some thickness.

No gradient leads to a step, and the worst point may be on its edge, in a sliver that scouts miss. A
constraint in which one is found is marked in ``model.discontinuous``, and is searched harder from then on.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, pairs, ranks
from morbdo.evaluation.derivatives import MANY
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import Points

# Finding where a function of one variable jumps, for many such functions at once.
#
# Halving the spacing cuts the fourth differences of a smooth function sixteenfold, and leaves those across
# a jump as they are. So a smooth function is cleared by a handful of points, and a jump is closed in on.


#: For some functions, from a place between 0 and 1 for each: their values.
Functions = Callable[[Ints, Floats], Floats]

FOURTH = np.array([1.0, -4, 6, -4, 1])
_HALVINGS = 5  # after which a smooth function's fourth differences have fallen a millionfold
_BISECTIONS = 8  # more, which place a jump to 3e-5 of the path
_SURVIVING = 1 / 3  # of the least jump: a fourth difference shows a jump up to threefold


def find_jumps(functions: Functions, least: Floats) -> tuple[Ints, Floats, Floats]:
    """The functions that jump by more than their `least`, and places just on the low and the high side."""

    def at(rows: Ints, places: Floats) -> Floats:
        values = functions(np.repeat(rows, places.shape[1]), places.ravel()).reshape(places.shape)
        return np.where(np.isfinite(values), values, np.nan)

    rows, left, spacing = np.arange(len(least)), np.zeros(len(least)), 0.25
    values = at(rows, left[:, None] + spacing * np.arange(5))
    for remaining in reversed(range(_HALVINGS + 1)):
        rough = np.abs(values @ FOURTH) > least[rows]
        rows, left, values = rows[rough], left[rough], values[rough]
        if not len(rows):
            return rows, left, left
        if remaining:
            spacing /= 2
            finer = np.repeat(values, 2, axis=1)[:, :9]
            finer[:, 1::2] = at(rows, left[:, None] + spacing * np.arange(1, 9, 2))
            windows = np.lib.stride_tricks.sliding_window_view(finer, 5, axis=1)
            roughest = np.nan_to_num(np.abs(windows @ FOURTH)).argmax(axis=1)
            values, left = windows[np.arange(len(rows)), roughest], left + spacing * roughest

    # The function is as good as straight by now, so each side is a line with the median slope.
    rises = np.diff(values, axis=1)
    trend = np.median(rises, axis=1)
    odd, every = np.abs(rises - trend[:, None]).argmax(axis=1), np.arange(len(rows))
    left, before, after = left + spacing * odd, values[every, odd], values[every, odd + 1]
    for _ in range(_BISECTIONS):
        spacing, trend = spacing / 2, trend / 2
        middle = at(rows, left[:, None] + spacing)[:, 0]
        onward = np.abs(middle - before - trend) < np.abs(after - middle - trend)
        left = left + spacing * onward
        before, after = np.where(onward, middle, before), np.where(onward, after, middle)
    real, rising = np.abs(after - before) > least[rows] * _SURVIVING, after > before  # a kink has faded away
    return rows[real], (left + spacing * ~rising)[real], (left + spacing * rising)[real]


# Steps in a limit state, such as a strength that drops beyond some thickness.
#
# No gradient leads to a step, and the worst point may be on its edge, in a sliver that scouts miss. A
# constraint in which one is found is marked in ``model.discontinuous``, and is searched harder from then on.


_LEAST = 0.02  # the height of the smallest step that is looked for, in β
_EDGES = 3  # separate edges that are followed in one ball
_SLIDES = 4  # moves along one edge
_NOISE = 30  # times the noise in g: more than its fourth differences reach
_SAME_EDGE = 0.1  # in u: a crossing this near an edge's tangent plane is on that edge
_AT_REST = 0.03  # of β: a move along an edge that gains next to nothing
_REACH = (17, 19)  # times `_ASIDE`, to either side of an edge; unequal, so that no bisection falls on it
_ASIDE = 0.01  # of β: the distance at which an edge's direction, and the gradient beyond it, are taken


def steps_between(model: Model, X: Floats, top: Points) -> None:
    """Look for steps on the way from each design to its neighbours, at the design's worst points `top`."""
    unit = model.space.unit(X)
    first, second = minimum_spanning_tree(norms(unit[:, None] - unit)).nonzero()
    link, row = pairs(np.concatenate([first, second]), top.owner)
    other = np.concatenate([second, first])[link]
    once = np.unique(top[row].but(owner=link % max(len(first), 1)).pair_id, return_index=True)[1]
    at, ways = top[row[once]], (X[other] - X[top.owner[row]])[once] * model.space.continuous

    def heights(rows: Ints, places: Floats) -> Floats:
        designs = X[at.owner[rows]] + places[:, None] * ways[rows]
        return at[rows].but(owner=np.arange(len(rows))).evaluated_near(model, designs).g

    jumping, _, _ = find_jumps(heights, _Ball.of(model, X, at, np.ones(len(at))).least)
    model.mark_discontinuous(at.constraint[jumping])


def smooth_on_axes(model: Model, X: Floats, top: Points) -> Bools:
    """Which of the maxima `top` show no sign of a step along any axis. Those of one ball share the points."""
    smooth = np.zeros(len(top), dtype=bool)
    traits = np.column_stack([top.owner, top.beta, np.packbits(model.problem.axes[top.constraint], axis=1)])
    balls, ball = np.unique(traits, axis=0, return_inverse=True)
    for number, (owner, beta) in enumerate(balls[:, :2]):
        rows = np.flatnonzero(ball.ravel() == number)
        axes = np.eye(top.u.shape[1])[model.problem.axes[top.constraint[rows[0]]]]
        u = (beta * np.linspace(-1, 1, len(FOURTH))[:, None, None] * axes + 0.0).reshape(-1, axes.shape[1])
        values = model.table(model.space.points(X[np.full(len(u), int(owner))], u), top.constraint[rows])
        fourth = np.tensordot(FOURTH, values.reshape(len(FOURTH), len(axes), len(rows)), 1)
        smooth[rows] = (np.abs(fourth) <= _LEAST * top.slope[rows]).all(axis=0)
    return smooth


def beyond_steps(
    model: Model, X: Floats, top: Points, sign: Floats, ascent: Ascent, thorough: bool
) -> Points:
    """The maxima on the high sides of steps that are higher than the maxima `top`.

    Steps are looked for along each axis. If `thorough`, or if the constraint is known to have one, also along
    the sphere, from the maximum to the ends of each axis. `sign` is that of the function maximised.
    """
    ball = _Ball.of(model, X, top, sign)
    rows, axis = np.nonzero(model.problem.axes[top.constraint])
    ends = top.beta[rows, None] * np.eye(top.u.shape[1])[axis]
    doubtful = np.bincount(rows, minlength=len(top)) < MANY
    doubtful[~doubtful] = ~smooth_on_axes(model, X, top[~doubtful])
    paths = np.flatnonzero(doubtful[rows])
    met, edge, across = ball.cross(rows[paths], -ends[paths], ends[paths])
    met = paths[met]
    model.mark_discontinuous(top.constraint[rows[met]])
    harder = np.tile(thorough | model.discontinuous[top.constraint[rows]], 2)
    around = np.tile(rows, 2)[harder]
    more = ball.cross(around, top.u[around], np.vstack([ends, -ends])[harder], arcs=True)
    rows = np.concatenate([around[more[0]], rows[met]])
    edge, across = np.vstack([more[1], edge]), np.vstack([more[2], across])
    return _follow(ball, rows, edge, across, ascent)


def _follow(ball: "_Ball", rows: Ints, edge: Floats, across: Floats, ascent: Ascent) -> Points:
    """From points at which paths cross an edge, the top of each separate edge."""
    model, top, found = ball.model, ball.top, ball.top[:0]
    model.mark_discontinuous(top.constraint[rows])
    for _ in range(_EDGES):
        if not len(rows):
            break
        lead = ranks(rows, -norms(edge - top.u[rows])) == 0
        normal = ball.normal(rows[lead], edge[lead], across[lead])
        found = Points.join(found, ball.slide(rows[lead], edge[lead], normal, ascent))
        i, k = pairs(rows, rows[lead])
        elsewhere = np.abs(dots(edge[i] - edge[lead][k], normal[k])) > _SAME_EDGE
        rows, edge, across = rows[elsewhere], edge[elsewhere], across[elsewhere]
    return found


@dataclass(frozen=True)
class _Ball:
    """The balls of the maxima `top`. Methods take `rows` of them, and a point u for each."""

    model: Model
    X: Floats
    top: Points
    sign: Floats
    gradient: Floats
    least: Floats  #: the height of the smallest step that counts

    @classmethod
    def of(cls, model: Model, X: Floats, top: Points, sign: Floats) -> "_Ball":
        gradient, noise = model.normal_gradient(X[top.owner], top.u, top.constraint, sign * top.g)
        return cls(
            model, X, top, sign, gradient * sign[:, None], np.maximum(_LEAST * top.slope, _NOISE * noise)
        )

    def _at(self, rows: Ints, u: Floats) -> Points:
        points = self.top[rows].but(u=u + 0.0).evaluated_near(self.model, self.X)
        return points.but(g=points.g * self.sign[rows], converged=np.ones(len(rows), dtype=bool))

    def cross(self, rows: Ints, a: Floats, b: Floats, arcs: bool = False) -> tuple[Ints, Floats, Floats]:
        """Which paths from a to b cross an edge; the point just on its high side, and the way there."""

        def place(paths: Ints, t: Floats) -> Floats:
            u = (1 - t[:, None]) * a[paths] + t[:, None] * b[paths]
            return self.top.beta[rows[paths], None] * directions(u) if arcs else u

        def heights(paths: Ints, t: Floats) -> Floats:
            # Above the tangent plane, so that the path's own bend hides nothing.
            points = self._at(rows[paths], place(paths, t))
            return points.g - dots(self.gradient[rows[paths]], points.u)

        met, low, high = find_jumps(heights, self.least[rows])
        short = norms(place(met, high) - place(met, low)) < _ASIDE  # an arc leaps between opposite points
        met, low, high = met[short], low[short], high[short]
        return met, place(met, high), directions(place(met, high) - place(met, low))

    def normal(self, rows: Ints, edge: Floats, across: Floats) -> Floats:
        """The edge's normal, towards its high side: from where it lies a little aside along each axis."""
        i, axis = np.nonzero(self.model.problem.axes[self.top.constraint[rows]])
        aside = _ASIDE * self.top.beta[rows[i], None]
        middle = edge[i] + aside * np.eye(edge.shape[1])[axis]
        before, behind = (reach * aside * across[i] for reach in _REACH)
        met, there, _ = self.cross(rows[i], middle - before, middle + behind)
        normal = np.zeros(edge.shape)
        normal[i[met], axis[met]] = dots(middle[met] - there, across[i[met]])
        return np.where(normal.any(axis=1, keepdims=True), directions(normal), across)

    def slide(self, rows: Ints, edge: Floats, normal: Floats, ascent: Ascent) -> Points:
        """Climb along each edge, or away from it, without leaving its high side.

        With g and the edge both plane, the top is where the arc from the gradient to the normal meets it.
        """
        found, model = self.top[:0], self.model
        for _ in range(_SLIDES):
            beta, sign = self.top.beta[rows, None], self.sign[rows]
            inside = self._at(rows, edge + _ASIDE * beta * normal)
            gradient = model.normal_gradient(
                self.X[inside.owner], inside.u, inside.constraint, sign * inside.g
            )
            aim = beta * directions(gradient[0] * sign[:, None])
            free = dots(aim - edge, normal) > 0
            climbed = ascent(model, self.X, self.top[rows[free]].but(u=aim[free]), sign[free])
            found = Points.join(found, climbed[climbed.g > self.top.g[rows[free]]])

            held = np.flatnonzero(~free)
            met, there, across = self.cross(rows[held], aim[held], (beta * normal)[held], arcs=True)
            rows, before, normal = rows[held[met]], edge[held[met]], normal[held[met]]
            reached, top = self._at(rows, there), self.top[rows]
            found = Points.join(found, reached[reached.g > top.g])
            going = (norms(there - before) > _AT_REST * top.beta) & (reached.g > top.g - top.slope)
            rows, edge, normal, across = rows[going], there[going], normal[going], across[going]
            if not len(rows):
                break
            bent = np.abs(dots(edge - before[going], normal)) > _ASIDE
            normal[bent] = self.normal(rows[bent], edge[bent], across[bent])
        return found[np.isfinite(found.g)]
