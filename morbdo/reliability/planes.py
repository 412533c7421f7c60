"""Limit states as tangent planes in standard normal space, taken at points that many constraints share."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints, ParallelArrays, directions, dots, norms, pairs, ranks
from morbdo.evaluation.model import Model
from morbdo.reliability.indices import HORIZON
from morbdo.reliability.mpp.forward import first_order, roots
from morbdo.reliability.mpp.groups import constraint_groups
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import SAME_MPP, Points

_ITERATIONS = 6  # a smooth limit state takes two to four
_CLOSE = 0.04  # in u: a plane taken this near its MPP is off by the square of that, far below 0.01 in β
_CLOSING = 0.7  # of its last step: the most by which an MPP moves again while the iteration converges
_ROOT = 1e-4  # in β
_ASCENT = Ascent(tolerance=_ROOT, relative=1e-3)
_SHARED = 0.25  # in u: elements whose MPPs are this near take their planes at one point, 0.005 off in β
_FEW = 16  # constraints of one family: up to this many all get a search of their own
_SEARCHED = 8  # of a larger family, besides as many again whose planes do not settle
_ALIKE = 0.2  # between unit normals: elements that fail in the same way
SETTLED = 0.3  # in u: the most by which a reported index may be extrapolated


def by_constraint_group(model: Model, constraints: Ints) -> list[Ints]:
    """The places in `constraints` of each family, whose values come from the same runs, and of each loner."""
    label = _labels(model)[constraints]
    order = np.argsort(label, kind="stable")
    return sorted(filter(len, np.split(order, np.flatnonzero(np.diff(label[order])) + 1)), key=min)


def _labels(model: Model) -> Ints:
    family = constraint_groups(model, smallest=2)
    return np.where(family < 0, -1 - model.constraints, family)


def cluster(points: Floats, radius: float | Floats, order: Ints) -> tuple[Ints, Ints]:
    """Take the points in `order`; each that is still free gathers those within its radius.

    Returns the rows of these centres, and for each point the number of its centre.
    """
    radii, centre = np.broadcast_to(radius, len(points)), np.empty(len(points), dtype=np.intp)
    centres: list[int] = []
    while len(order):
        near = ~(norms(points[order] - points[order[0]]) > radii[order[0]])
        centre[order[near]] = len(centres)
        centres.append(order[0])
        order = order[~near]
    return np.array(centres, dtype=np.intp), centre


@dataclass(frozen=True)
class Planes(ParallelArrays):
    """For each row of `points` the plane that touches g there, with its unit `normal` towards failure."""

    points: Points
    normal: Floats

    @classmethod
    def none(cls, model: Model) -> "Planes":
        return cls.at_worst(Points.origins(np.empty((0, 0)), len(model.space.random_names)))

    @classmethod
    def at_worst(cls, worst: Points) -> "Planes":
        """At the worst points of a ball, where the gradient points outwards. That takes no evaluation."""
        return cls(worst, directions(worst.u))

    @classmethod
    def taken(cls, model: Model, X: Floats, points: Points) -> "Planes":
        """At any points, by differences."""
        points = points.but(beta=np.maximum(points.beta, 1e-300)).evaluated_near(model, X)
        gradient, _ = model.normal_gradient(X[points.owner], points.u, points.constraint, points.g)
        return cls(points.but(slope=norms(gradient)), directions(gradient))

    def of(self, owners: Ints) -> "Planes":
        """The rows of some designs, renumbered as in ``X[owners]``."""
        new, rows = pairs(owners, self.points.owner)
        return Planes(self.points[rows].but(owner=new), self.normal[rows])

    def among(self, constraints: Ints) -> "Planes":
        return self[np.isin(self.points.constraint, constraints)]

    def table(self, shape: tuple[int, int]) -> Floats:
        """designs × constraints: the least index of each; infinite without a plane."""
        index = np.full(shape, np.inf)
        np.minimum.at(index, (self.points.owner, self.points.constraint), self.index)
        return index

    @property
    def index(self) -> Floats:
        """The signed distance of each plane from the origin; infinite where g is flat."""
        return dots(self.normal, self.points.u) - self.points.violation

    @property
    def mpps(self) -> Floats:
        """The point of each plane that is nearest to the origin, but not beyond the horizon."""
        return np.clip(self.index, -HORIZON, HORIZON)[:, None] * self.normal

    @property
    def distance(self) -> Floats:
        """From where each plane was taken to its MPP."""
        return norms(self.mpps - self.points.u)

    @property
    def settled(self) -> Bools:
        """Whether each plane was taken near enough to its MPP, or to one that it shares, to give an index."""
        return self.distance <= SETTLED + _SHARED * np.clip(self.index, 1, HORIZON)

    def nearest(self) -> "Planes":
        """The plane of least index for each design and constraint, in that order."""
        order = np.lexsort((self.index, self.points.pair_id))
        return self[order[np.unique(self.points.pair_id[order], return_index=True)[1]]]

    def distinct(self) -> "Planes":
        """Without the planes that have come to the same MPP as another of their design and constraint."""
        i, k = pairs(self.points.pair_id, self.points.pair_id)
        place = ranks(self.points.pair_id, -self.index)
        same = (place[k] < place[i]) & (norms(self.normal[i] - self.normal[k]) < SAME_MPP)
        return self[np.setdiff1d(np.arange(len(self)), i[same])]

    def at_limits(self, model: Model, X: Floats, goal: float, loosest: float = np.inf) -> "Planes":
        """The planes at their own MPPs, by the iteration of Hasofer, Lind, Rackwitz and Fiessler.

        One run gives all the constraints of a family, so those whose MPPs lie together share their points.
        The less likely a failure is against one of index `goal`, the farther from its MPP a plane may
        stay, up to `loosest`. Where the iteration does not close in, or g is known to jump or to end, the
        bracketed search takes over.
        """
        family, planes = _labels(model), self
        hard = model.discontinuous[self.points.constraint] | self.points.undefined
        live = np.isfinite(self.index) & ~hard
        for _ in range(_ITERATIONS):
            rows = np.flatnonzero(live & (planes.distance > np.minimum(planes._tolerance(goal), loosest)))
            if not len(rows):
                break
            moving = planes[rows]
            u = moving._shared_points(family[moving.points.constraint], goal)
            new = Planes.taken(model, X, moving.points.but(u=u))
            closer = np.isfinite(new.index) & (
                norms(new.mpps - moving.mpps) < _CLOSING * moving.distance + _CLOSE
            )
            hard[rows], live[rows] = ~closer, closer & (u != moving.points.u).any(axis=1)
            planes = planes.replaced(rows[closer], new[closer])
        rows = np.flatnonzero(hard)
        rows = rows[ranks(self.points.owner[rows], -self.index[rows]) < _FEW]
        return planes.replaced(rows, self[rows]._searched(model, X)) if len(rows) else planes

    def _searched(self, model: Model, X: Floats) -> "Planes":
        """At the nearest point of g = 0 on each row's branch."""
        horizon = np.maximum(HORIZON, self.points.beta)
        found, index = roots(model, X, self.points, horizon, _ASCENT, tolerance=_ROOT, steps=True)
        return _through(found, index)

    def _tolerance(self, goal: float) -> Floats:
        """The distance at which each plane's error matters no more than that of a plane of index `goal`.

        An extrapolated index may be too hopeful, so it is believed only halfway.
        """
        believed = np.minimum(self.index, (self.index + norms(self.points.u)) / 2)
        return _CLOSE * np.exp(np.clip(special.log_ndtr(-goal) - special.log_ndtr(-believed), 0, 100) / 2)

    def _shared_points(self, family: Ints, goal: float) -> Floats:
        """For each row its MPP, or that of a likelier row of its design and family which lies close by."""
        u, index = self.mpps, np.clip(self.index, -HORIZON, HORIZON)
        radius = _SHARED * (1 + np.maximum(index - goal, 0))
        _, group, counts = np.unique(
            [self.points.owner, family], axis=1, return_inverse=True, return_counts=True
        )
        for number in np.flatnonzero(counts > _FEW):
            rows = np.flatnonzero(group.ravel() == number)
            centres, centre = cluster(u[rows], radius[rows], np.argsort(index[rows], kind="stable"))
            u[rows] = u[rows[centres[centre]]]
        return u


def random_constraints(model: Model) -> Ints:
    """Those that have a probability of failure: the inequalities that read a random variable."""
    return np.flatnonzero(model.problem.axes[model.constraints].any(axis=1) & ~model.problem.equalities)


def at_origin(model: Model, X: Floats, constraints: Ints) -> Planes:
    """The plane of each design and each of `constraints` at u = 0."""
    origins = Points.origins(np.ones((len(X), len(constraints))), len(model.space.random_names))
    return Planes.taken(model, X, origins.but(constraint=constraints[origins.constraint]))


def locate(model: Model, X: Floats, targets: Floats) -> tuple[Floats, Planes]:
    """The signed first-order index of each design and constraint, and a plane at each MPP within the horizon.

    Of a large family only some elements get the full search: the likeliest of each way of failing.
    """
    random = random_constraints(model)
    wanted, rough = np.tile(np.isin(model.constraints, random), (len(X), 1)), [Planes.none(model)]
    for members in (random[places] for places in by_constraint_group(model, random) if len(places) > _FEW):
        planes = at_origin(model, X, members).at_limits(model, X, targets[:, members].max(initial=0), SETTLED)
        chosen = np.ravel([_representatives(planes[planes.points.owner == row]) for row in range(len(X))]) > 0
        wanted[:, members] = chosen.reshape(len(X), len(members))
        rough.append(planes[~chosen])
    index, found = first_order(model, X, targets, wanted)
    others = Planes.join(*rough)
    index[others.points.owner, others.points.constraint] = others.index
    return index, Planes.join(_at_roots(model, X, found, index), others[np.abs(others.index) < HORIZON])


def _representatives(planes: Planes) -> Bools:
    """Which elements of one design and family deserve the full search."""
    chosen, order = np.zeros(len(planes), dtype=bool), np.argsort(planes.index, kind="stable")
    chosen[cluster(planes.normal, _ALIKE, order)[0][:_SEARCHED]] = True
    unsettled = ~np.isfinite(planes.index) | (~planes.settled & (planes.index < HORIZON))
    chosen[order[(unsettled & ~chosen)[order]][:_SEARCHED]] = True
    return chosen


def _through(points: Points, index: Floats) -> Planes:
    """Planes of these indices, square to the line from the origin to each point."""
    normal = directions(points.u) * np.where(index < 0, -1.0, 1.0)[:, None]
    slope = np.where(points.slope > 0, points.slope, 1.0)
    return Planes(points.but(g=slope * (dots(normal, points.u) - index), slope=slope), normal)


def _at_roots(model: Model, X: Floats, found: Points, index: Floats) -> Planes:
    """The planes at the points that `first_order` has found, which have minus their distance for g."""
    planes = _through(found, -found.g * np.sign(index[found.owner, found.constraint]))
    through_origin = np.flatnonzero(~planes.normal.any(axis=1))
    if not len(through_origin):
        return planes
    return planes.replaced(through_origin, Planes.taken(model, X, found[through_origin]))
