"""Exploring the ball for all members of a constraint group at once, where hundreds of them may bind.

`explore` takes about a hundred runs for each constraint, beside its probes. Here the same probes serve every
member, and tangent planes tell which members need more. The planes are taken in the variables' own units,
g(x) ≈ g(x₀) + ∇g · (x − x₀), so that they are exact for a structure that is linear in its loads, however
skewed those are. The top of such a plane in the ball is found by AMV steps that run no model.

1. Every member gets a plane at the origin.
2. If the top of a plane is higher than the member's MPPs, or is near the limit and far from them, it is run.
   The search climbs from there if the run bears that out. It also climbs from a probe that beats them all.
3. A member that lies above all its planes at some probe, by enough to matter, gets a further plane where it
   does so most. That finds the other side of |stress|, or a gap that closes. Go back to 2.

A plane that promises a failure which its run does not show may lie beyond a jump. Such a member is left to
`explore`.
"""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.ball import corners, fixed_sequence
from morbdo.reliability.mpp.explore import THOROUGH, outside_the_ball
from morbdo.reliability.mpp.groups import constraint_groups
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import OTHER_MPP, Points


@dataclass(frozen=True)
class _TogetherThresholds:
    """All but the counts are in β."""

    #: The most planes for one member, and the AMV steps to the top of each.
    planes: int = 4
    steps: int = 8
    #: The most scattered probes. With hundreds of axes, their ends and the corners are many already.
    scattered: int = 600
    #: A point is higher than an MPP if it beats it by this, which is what certification allows.
    higher: float = 0.003
    #: A plane's top is near the limit if its margin < this.
    near: float = 0.5
    #: A member gets a further plane if a probe lies above its planes by this, and by half of its margin.
    excess: float = 0.02
    #: A plane may lie beyond a jump if its top is too high by this, and by half of the excess that led to it.
    jump: float = 0.1


_THRESHOLDS = _TogetherThresholds()


def explore_together(model: Model, X: Floats, found: Points, ascent: Ascent) -> tuple[Points, Bools]:
    """The MPPs `found` with any others of the groups' members; and which pairs `explore` must still take.

    Those are a table of shape (designs, constraints), and include all constraints that are in no group.
    """
    group = constraint_groups(model)
    left = np.tile((group < 0) | model.discontinuous[model.constraints], (len(X), 1))
    top = found.worst()
    top = top[(top.beta > 0) & np.isfinite(top.g) & ~left[top.owner, top.constraint]]
    balls, ball = np.unique([top.owner, group[top.constraint], top.beta], axis=1, return_inverse=True)
    for members in (top[ball.ravel() == number] for number in range(balls.shape[1])):
        found, doubtful = _SharedBall(model, X, members, ascent).explore(found)
        left[members.owner[doubtful], members.constraint[doubtful]] = True
    return found, left


class _SharedBall:
    """The probes of one design and radius, for the `members` whose highest MPPs are given.

    Tables have a row for each probe and a column for each member.
    """

    def __init__(self, model: Model, X: Floats, members: Points, ascent: Ascent) -> None:
        self._model, self._X, self._members, self._ascent = model, X, members, ascent
        axes = np.asarray(model.problem.axes[members.constraint].any(axis=0, keepdims=True))
        ends, count = np.eye(axes.size)[axes[0]], THOROUGH.probes * (6 + axes.sum())
        numbers = np.arange(min(count, _THRESHOLDS.scattered))
        inside = np.vstack([0 * ends[:1], ends, -ends, fixed_sequence(axes.repeat(len(numbers), 0), numbers)])
        self._u, self._inside = members.beta[0] * np.vstack([inside, corners(axes)[1]]) + 0.0, len(inside)
        self._x = self._locations(self._u)
        self._g = np.full((len(self._u), len(members)), np.nan)
        self._g[: len(inside)] = model.table(self._x[: len(inside)], members.constraint)
        with outside_the_ball(model):
            self._g[len(inside) :] = model.table(self._x[len(inside) :], members.constraint)

    def explore(self, found: Points) -> tuple[Points, Bools]:
        """`found` with the further MPPs, and the members that may jump."""
        members, g = self._members, self._g
        within = np.nan_to_num(g[: self._inside], nan=np.inf)
        highest = members.but(u=self._u[within.argmax(axis=0)], g=within.max(axis=0))
        found = self._climb(found, highest[self._beats(highest, found)])

        rows, probe, start = np.arange(len(members)), np.zeros(len(members), dtype=np.intp), highest.u
        predicted, excess = np.full(g.shape, -np.inf), np.full(len(rows), np.inf)
        doubtful = np.zeros(len(members), dtype=bool)
        for _ in range(_THRESHOLDS.planes):
            gradient, at = self._gradients(rows, probe), self._x[probe]
            level = g[probe, rows] - dots(gradient, at)
            predicted[:, rows] = np.fmax(predicted[:, rows], level + self._x @ gradient.T)
            tops = self._tops(members[rows].but(u=start), level, gradient)
            elsewhere = (tops.distance_to(found) > OTHER_MPP) & (tops.violation > -_THRESHOLDS.near)
            tried = np.flatnonzero(
                elsewhere | (self._beats(tops, found) & (tops.violation > -_THRESHOLDS.near))
            )
            true = tops[tried].evaluated_near(self._model, self._X)
            found = self._climb(found, true[elsewhere[tried] | self._beats(true, found)])
            too_high = np.maximum(_THRESHOLDS.jump * true.slope, excess[tried] / 2)
            doubtful[rows[tried]] |= (tops.g[tried] > 0) & (tops.g[tried] - true.g > too_high)

            above = np.nan_to_num(g - predicted, nan=0.0, posinf=0.0)
            matters = np.maximum(_THRESHOLDS.excess * members.slope, -self._highest(found, members) / 2)
            if not len(rows := np.flatnonzero(above.max(axis=0) > matters)):
                break
            probe, excess = above[:, rows].argmax(axis=0), above[:, rows].max(axis=0)
            start = self._u[probe]
        return found, doubtful

    def _locations(self, u: Floats) -> Floats:
        return self._model.space.points(self._X[np.full(len(u), self._members.owner[0])], u)

    def _gradients(self, rows: Ints, probe: Ints) -> Floats:
        """Those of some members by the random variables, each at its probe; zero where there is none."""
        order, gradient = np.argsort(probe, kind="stable"), np.zeros((len(rows), self._x.shape[1]))
        rows, probe = rows[order], probe[order]  # rows at one point come together, and so share their runs
        with outside_the_ball(self._model):
            gradient[order] = self._model.random_gradient(
                self._x[probe], self._members.constraint[rows], self._g[probe, rows]
            )
        return gradient

    def _tops(self, starts: Points, level: Floats, gradient: Floats) -> Points:
        """The highest point that AMV reaches from each start, on the plane `level` + `gradient` · x."""
        X, u, best = (
            self._X[starts.owner],
            starts.u,
            starts.but(u=starts.u.copy(), g=np.full(len(starts), -np.inf)),
        )
        for _ in range(_THRESHOLDS.steps):
            u = starts.beta[:, None] * directions(self._model.space.normal_gradient(X, u, gradient))
            g = level + dots(gradient, self._locations(u))
            better = g > best.g
            best.u[better], best.g[better] = u[better], g[better]
        return best.but(slope=norms(self._model.space.normal_gradient(X, best.u, gradient)))

    def _highest(self, found: Points, points: Points) -> Floats:
        top = found.worst()
        return top.g[np.searchsorted(top.pair_id, points.pair_id)]

    def _beats(self, points: Points, found: Points) -> Bools:
        """Which points are higher than every MPP of their pair, by more than a prediction may be off."""
        highest = self._highest(found, points)
        return points.g > highest + _THRESHOLDS.higher * points.slope + np.maximum(-highest / 2, 0)

    def _climb(self, found: Points, starts: Points) -> Points:
        return (
            Points.join(found, self._ascent(self._model, self._X, starts)).distinct()
            if len(starts)
            else found
        )
