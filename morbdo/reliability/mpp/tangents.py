"""The worst points of a family's members, from their tangent planes at points that others paid for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, pairs, ratio
from morbdo.model.model import Model
from morbdo.reliability.mpp.points import Points

#: From a number of designs and a family's axes: the design of each scout, and its place in the unit ball.
Placement = Callable[[int, Bools], tuple[Ints, Floats]]

_AT_MPP = 0.01  # in β: a member whose tangent plane promises less than this has its MPP where the leader has
_UNLIKE = 0.3  # the residual, beyond the leader's, from which a scout may have met another maximum
_LEAST_ROOM = 0.1  # of g's rise across the ball: keeps residuals finite for a member at its limit


@dataclass(frozen=True)
class Estimate:
    """One row for each member and each point at which it was linearised."""

    tangent: Points  #: that point, and the member's value there
    predicted: Points  #: the top of the tangent plane within the ball
    error: Floats  #: how far that may be off, in the units of g; infinite where scouts contradict it

    def points(self, at_leaders: bool) -> Points:
        """The predicted points; but the leaders' own, which cost no runs, where they serve as well."""
        tangent, predicted = self.tangent, self.predicted
        close = np.abs(predicted.g - tangent.g) <= _AT_MPP * predicted.slope
        own = tangent.u.any(axis=1) & (close | (tangent.g > 0) | at_leaders)
        u = np.where(own[:, None], tangent.rescaled(predicted.beta).u, predicted.u)
        exact = own & (tangent.beta == predicted.beta) & (close | (tangent.g > 0))
        return predicted.but(u=u, g=np.where(exact, tangent.g, predicted.g))


class Tangents:
    """The `members` of one family at the designs X."""

    def __init__(
        self, model: Model, X: Floats, targets: Floats, members: Ints, placement: Placement | None
    ) -> None:
        self._model, self._X, self._members, self._targets = model, X, members, targets[:, members]
        axes = np.asarray(model.problem.axes[members].any(axis=0))
        self._scouted = placement is not None
        owner, u = placement(len(X), axes) if placement else (np.empty(0, np.intp), np.empty((0, len(axes))))
        self.radii = self._targets.max(axis=1)  #: of each design's ball that holds all the members'
        beta = self.radii[owner]
        self._scouts = Points.at(owner, np.full(len(owner), -1), beta, u * beta[:, None])

    def estimate(self, found: Points, searched: Bools) -> Estimate:
        """For the members not `searched`, from the maxima `found` of those that were."""
        bases = self._bases(found)
        known = Points.join(bases, self._scouts)
        values = self._model.table(self._model.space.points(self._X[known.owner], known.u), self._members)
        waiting = ~searched[:, self._members]
        base, column = self._linearised_at(bases, values, waiting)
        at = bases[base]
        tangent = at.but(constraint=self._members[column], g=np.nan_to_num(values[base, column], nan=np.inf))
        gradient, _ = self._model.normal_gradient(
            self._X[at.owner], at.u, tangent.constraint, values[base, column]
        )

        beta, slope = self._targets[at.owner, column], norms(gradient)
        gain = beta * slope - dots(gradient, at.u)
        # The plane may be off by as much as it promises: on the way round the sphere, and along the radius.
        radial = (beta - norms(at.u)) * slope
        error = np.where(np.isfinite(tangent.g), np.abs(gain - radial) + np.abs(radial), 0.0)
        predicted = Points(
            at.owner, tangent.constraint, beta, beta[:, None] * directions(gradient), tangent.g + gain, slope,
            np.ones(len(at), dtype=bool),
        )  # fmt: skip
        for design in np.unique(at.owner):
            rows, own = np.flatnonzero(at.owner == design), known.owner == design
            evidence = _Evidence(known.u[own], values[own], tangent[rows], gradient[rows], column[rows])
            error[rows] += evidence.above_plane(predicted.g[rows])
            if self._scouted:
                leaders = np.where(
                    at.constraint[rows] < 0, -1, np.searchsorted(self._members, at.constraint[rows])
                )
                error[rows[evidence.unlike(leaders, ~waiting[design], beta[rows] * slope[rows])]] = np.inf
        return Estimate(tangent, predicted, error)

    def above(self, top: Points) -> Floats:
        """By how much the highest scout exceeds each of some members' maxima, carried to its sphere."""
        scouts, highest = self._scouts, np.full((len(self._X), len(self._members)), -np.inf)
        values = self._model.table(self._model.space.points(self._X[scouts.owner], scouts.u), self._members)
        for design in np.unique(scouts.owner):
            highest[design] = values[scouts.owner == design].max(axis=0)
        carried = top.g + top.slope * (self.radii[top.owner] - top.beta)
        return highest[top.owner, np.searchsorted(self._members, top.constraint)] - carried

    def _bases(self, found: Points) -> Points:
        """The leaders' maxima, and the origin for a design that has none."""
        maxima = found[np.isin(found.constraint, self._members) & (found.beta > 0) & np.isfinite(found.g)]
        owner = np.setdiff1d(np.arange(len(self._X)), maxima.owner)
        origins = Points.origins(self.radii[owner, None], maxima.u.shape[1])
        return Points.join(maxima, origins.but(owner=owner, constraint=np.full(len(owner), -1)))

    def _linearised_at(self, bases: Points, values: Floats, waiting: Bools) -> tuple[Ints, Ints]:
        """Pairs of a base and a waiting member: every maximum of the leader at which it is highest."""
        highest = np.empty(waiting.shape, dtype=np.intp)
        for design in range(len(waiting)):
            own = np.flatnonzero(bases.owner == design)
            highest[design] = own[np.nan_to_num(values[own], nan=-np.inf).argmax(axis=0)]
        owner, column = np.nonzero(waiting)
        member, base = pairs(bases.group[highest[owner, column]], bases.group)
        order = np.argsort(base, kind="stable")  # rows at one point together, which share their runs
        return base[order], column[member][order]


@dataclass(frozen=True)
class _Evidence:
    """All that is known at one design, set against the tangent planes of some members."""

    u: Floats
    values: Floats  #: points × all members
    tangent: Points
    gradient: Floats
    columns: Ints  #: of the tangent planes' members in `values`

    def above_plane(self, top: Floats) -> Floats:
        """By how much a member exceeds its plane on the way up, or the plane's `top` anywhere."""
        rise = self.u @ self.gradient.T - dots(self.gradient, self.tangent.u)
        g = self.values[:, self.columns]
        highest = np.full(self.values.shape[1], -np.inf)
        np.maximum.at(highest, self.columns, top)
        with np.errstate(invalid="ignore"):
            above = g - np.where(rise >= 0, self.tangent.g + rise, highest[self.columns])
        return np.nan_to_num(above, nan=0.0, neginf=0.0).max(axis=0, initial=0.0)

    def unlike(self, leaders: Ints, searched: Bools, rise: Floats) -> Bools:
        """Whether a member shows a way to failure that its leader, which was explored, does not."""
        place = self.u @ self.gradient.T
        own = _residuals(self.values[:, self.columns], place, rise)
        theirs = self.values[:, leaders]
        theirs = _residuals(theirs, place, np.nan_to_num(np.fmax.reduce(theirs) - np.fmin.reduce(theirs)) / 2)
        works = ~np.isnan(self.values[:, searched]).any(axis=1, keepdims=True)
        fails_alone = works & np.isnan(self.values[:, self.columns])
        unlike = (own - theirs * (leaders >= 0) > _UNLIKE) | fails_alone
        return np.asarray(unlike.any(axis=0)) & np.isfinite(self.tangent.g)


def _residuals(g: Floats, place: Floats, rise: Floats) -> Floats:
    """points × members: how far each value rises towards the limit, from the lowest at any `place` farther
    uphill. It is zero throughout for a rising function of one direction."""
    downhill = np.argsort(-place, axis=0, kind="stable")
    lowest = np.empty(g.shape)
    np.put_along_axis(lowest, downhill, np.fmin.accumulate(np.take_along_axis(g, downhill, axis=0)), axis=0)
    return np.nan_to_num(ratio(g - lowest, np.abs(lowest) + _LEAST_ROOM * rise))
