"""Looking beyond a local maximum: for saddles, further MPPs, steps and failure inside the ball."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, pairs, ranks
from morbdo.model.model import Model
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.mpp.scouts import Scouts, failing_axes, survey_count
from morbdo.reliability.mpp.steps import beyond_steps

_DOUBTFUL = 0.3  # the residual from which a group gets more scouts, and a search from the best
_SADDLE = 0.5  # the residual at which the maximum of a quadratic limit state turns into a saddle
_INSIDE = 0.999  # of β: a maximum nearer the origin than this is not on the sphere
_ROUNDS = 10  # of searches from scouts: two a round can find more than the branches that are kept
_CLOSE_BY = 0.1  # the tangent of the angle from a lesser maximum at which it is tested for a saddle
_ESCAPED = 0.3  # of β: a search that ends this far from where it was tested has left for another maximum


@dataclass(frozen=True)
class Scouting:
    """How hard a multimodal group is explored."""

    scouts: int  #: further scouts, for each of its axes and six more
    patience: int  #: searches in a row that may find nothing new
    always: bool = False  #: send those scouts for every group
    varied: bool = True  #: other scouts for each design, so that a front's designs cover the ball together


LIGHT = Scouting(scouts=2, patience=2)
DEEP = Scouting(scouts=9, patience=6)
#: For a design judged alone, whose result must not depend on the batch that it comes in.
THOROUGH = Scouting(scouts=12, patience=8, always=True, varied=False)


def explore(
    model: Model, X: Floats, found: Points, ascent: Ascent, effort: Scouting, sign: Floats | None = None
) -> tuple[Points, Ints]:
    """Add to the local maxima `found` the others that can be found, and name the *multimodal* groups:
    those with several maxima or one inside the ball, or that come close to having them.

    `sign`, one entry a design and constraint, is that of the function maximised.
    """
    top = found.worst()
    found = Points.join(found, failing_axes(model, X, top[(top.beta > 0) & (top.g == np.inf)])).distinct()
    top = top[(top.beta > 0) & np.isfinite(top.g)]
    if not len(top):
        return found, top.group
    exploration = _Exploration(model, X, found, top, ascent, effort, sign)
    exploration.survey()
    exploration.search_from_scouts()
    exploration.leave_saddles()
    exploration.cross_steps()
    return exploration.found, top.group[exploration.multimodal]


class _Exploration:
    """The groups of the maxima `top`, and all the maxima `found` in them so far."""

    def __init__(
        self,
        model: Model,
        X: Floats,
        found: Points,
        top: Points,
        ascent: Ascent,
        effort: Scouting,
        sign: Floats | None,
    ) -> None:
        self.model, self.X, self.found, self.top = model, X, found, top
        self.ascent, self.effort, self.sign = ascent, effort, sign
        self.scouts = Scouts(model, X, top, self._signs(top), effort.varied, strict=effort.always)
        self.sizes = self.scouts.axes.sum(axis=1)
        self.near = top.excess > -top.beta  #: within β of its limit
        self.multimodal = (top.slope == 0) | (norms(top.u) < _INSIDE * top.beta)
        self.doubtful = np.zeros(len(top), dtype=bool)
        self.searches_left = np.zeros(len(top), dtype=np.intp)

    def survey(self) -> None:
        """Send a few scouts for every group, and more where their residuals are high."""
        scouts, sizes = self.scouts, self.sizes
        scouts.scatter(survey_count(np.where(self.near, sizes, 1)))
        scouts.descend(sizes > 2)
        residual = scouts.highest_residual()
        self.multimodal |= residual > _SADDLE
        self.doubtful = self.multimodal | (residual > _DOUBTFUL)
        in_full = self.multimodal | self.effort.always
        scouts.scatter(np.where(in_full, self.effort.scouts * (6 + sizes), self.doubtful * (8 + 3 * sizes)))
        one_round = 2 * (self.doubtful | (scouts.highest_residual() > _DOUBTFUL))
        self.searches_left = np.where(self.multimodal, self.effort.patience, one_round)

    def search_from_scouts(self) -> None:
        """Search from 45° beside the maximum, which leaves a saddle, and from the best scouts, until several
        searches in a row find nothing new."""
        top, visited = self.top, self.found
        tested = (self.sizes > 1) & (self.doubtful | self.near | self.effort.always)
        starts = top[tested].but(u=_beside(top[tested], self.scouts.axes[tested], 1.0))
        for _ in range(_ROUNDS):
            best = self.found.worst()
            for by_height in (False, True):
                chosen = self.scouts.pick(self.searches_left > 0, by_height, visited, self.found)
                starts, visited = Points.join(starts, chosen), Points.join(visited, chosen)
            if not len(starts):
                break
            reached = self._climb(starts, known=best[np.searchsorted(best.group, starts.group)])
            self._take_in(reached)
            visited, starts = Points.join(visited, reached), starts[:0]
        self.multimodal |= self._branches() > 1

    def _take_in(self, reached: Points) -> None:
        """A new maximum makes its group multimodal, and renews its searches."""
        before = self._branches()
        self.found = Points.join(self.found, reached).distinct()
        grown = self._branches() > before
        self.multimodal |= grown
        self.searches_left = np.where(grown, self.effort.patience, self.searches_left - 2)

    def leave_saddles(self) -> None:
        """A lesser maximum may be a saddle, which a search from close by leaves."""
        found = self.found
        lesser = found[(ranks(found.group, found.g) > 0) & np.isfinite(found.g) & (found.slope > 0)]
        close = lesser.but(u=_beside(lesser, self.model.problem.axes[lesser.constraint], _CLOSE_BY))
        reached = self._climb(close, known=lesser)
        saddles = lesser[(norms(reached.u - lesser.u) > _ESCAPED * lesser.beta) & (reached.g > lesser.g)]
        found = Points.join(found, reached[reached.distance_to(found) > _ESCAPED]).distinct()
        self.found = found[found.distance_to(saddles) > 0]

    def cross_steps(self) -> None:
        """Look for steps in the groups near their limit, and for higher maxima beyond them."""
        best, always = self.found.worst(), self.effort.always
        wanted = np.isin(best.group, self.top.group[self.near | always])
        best = best[wanted & (best.slope > 0)]
        edges = beyond_steps(self.model, self.X, best, self._signs(best), self.ascent, always)
        self.found = Points.join(self.found, edges).distinct()

    def _signs(self, points: Points) -> Floats:
        return np.ones(len(points)) if self.sign is None else self.sign[points.owner, points.constraint]

    def _climb(self, starts: Points, known: Points) -> Points:
        return self.ascent(self.model, self.X, starts, self._signs(starts), known)

    def _branches(self) -> Ints:
        return np.bincount(pairs(self.top.group, self.found.group)[0], minlength=len(self.top))


def _beside(top: Points, axes: Bools, tangent: float) -> Floats:
    """At an angle of this `tangent` from each maximum, in a direction that has a good share of every axis."""
    rng = np.random.default_rng(2)
    generic = axes * rng.uniform(0.5, 1, axes.shape[1]) * rng.choice([-1, 1], axes.shape[1])
    outward = directions(top.u)
    sideways = directions(generic - dots(generic, outward)[:, None] * outward)
    return top.beta[:, None] * directions(outward + tangent * sideways)
