"""Limit states as tangent planes in standard normal space: the first-order picture of a design.

A plane is a point at which g and its gradient are known. It gives a first-order index even if that point is
not on the limit state, and the better the nearer the point is to the MPP. So the members of a constraint
group, which come from the same runs, can take their planes at points that they share.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints, ParallelArrays, directions, dots, norms, pairs, ranks
from morbdo.evaluation.model import Model
from morbdo.reliability.indices import HORIZON
from morbdo.reliability.mpp.forward import FirstOrder, first_order, roots
from morbdo.reliability.mpp.groups import constraint_groups
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import SAME_MPP, Points

#: In u. A plane whose index is to be reported is moved until it was taken at most this far from its MPP.
SETTLED = 0.3


@dataclass(frozen=True)
class _PlaneThresholds:
    #: The most HL-RF iterations. A smooth limit state takes two to four.
    iterations: int = 6
    #: In u. A plane that matters has converged at a distance ≤ close from its MPP. Its index is then off by
    #: about the square of that, far below 0.01.
    close: float = 0.04
    #: The iteration is closing in while the MPP's move < closing · the last step + close.
    closing: float = 0.7
    #: In β. The tolerance of the bracketed search that takes over where it is not.
    root: float = 1e-4
    #: In u. Members whose MPPs are within shared · (1 + the excess of their index over the target) take their
    #: planes at one point. At the target that costs about 0.005 in β.
    shared: float = 0.25
    #: A group of up to this many members shares no points, and each gets the full forward search. It is also
    #: the most bracketed searches that `at_limits` makes for one design.
    few: int = 16
    #: Of a larger group, the full search goes to so many modes of failure, and to as many unsettled members.
    searched: int = 8
    #: Members whose unit normals differ by at most this fail in the same mode.
    alike: float = 0.2


_THRESHOLDS = _PlaneThresholds()


class _PlaneStatus(IntEnum):
    """Why the HL-RF iteration of one plane has ended."""

    RUNNING = 0
    CONVERGED = 1  #: it was taken near enough to its MPP
    AT_SHARED_POINT = 2  #: it would be taken at the same point again
    FLAT = 3  #: it has no finite index, and so no MPP to move to
    NEEDS_BRACKET = 4  #: the iteration does not close in, or g jumps or has no slope


@dataclass(frozen=True)
class Planes(ParallelArrays):
    """n tangent planes of g, each taken at its row of `points`."""

    points: Points
    normal: Floats  #: (n, k) the unit gradient, which points towards failure; zero where there is none

    @classmethod
    def none(cls, model: Model) -> "Planes":
        return cls.at_worst(Points.origins(np.empty((0, 0)), len(model.space.random_names)))

    @classmethod
    def at_worst(cls, worst: Points) -> "Planes":
        """At inverse MPPs, where the gradient points along u. That takes no evaluation."""
        return cls(worst, directions(worst.u))

    @classmethod
    def taken(cls, model: Model, X: Floats, points: Points) -> "Planes":
        """At any points, from the gradient there. A row with β = 0 is taken at its u, not at the means."""
        points = points.but(beta=np.maximum(points.beta, 1e-300)).evaluated_near(model, X)
        gradient, _ = model.normal_gradient(X[points.owner], points.u, points.constraint, points.g)
        return cls(points.but(slope=norms(gradient)), directions(gradient))

    def of(self, owners: Ints) -> "Planes":
        """The rows of some designs, renumbered as in ``X[owners]``."""
        new, rows = pairs(owners, self.points.owner)
        return Planes(self.points[rows].but(owner=new), self.normal[rows])

    def among(self, constraints: Ints) -> "Planes":
        """The rows of some constraints."""
        return self[np.isin(self.points.constraint, constraints)]

    def table(self, shape: tuple[int, int]) -> Floats:
        """The least index of each pair, shape (designs, constraints); infinite for one without a plane."""
        index = np.full(shape, np.inf)
        np.minimum.at(index, (self.points.owner, self.points.constraint), self.index)
        return index

    @property
    def index(self) -> Floats:
        """normal · u − g / ‖∇g‖: each plane's signed distance from the origin. Infinite where g is flat."""
        return dots(self.normal, self.points.u) - self.points.violation

    @property
    def mpps(self) -> Floats:
        """index · normal: the point of each plane that is nearest to the origin, cut off at the horizon."""
        return np.clip(self.index, -HORIZON, HORIZON)[:, None] * self.normal

    @property
    def distance(self) -> Floats:
        """From where each plane was taken to its MPP."""
        return norms(self.mpps - self.points.u)

    @property
    def settled(self) -> Bools:
        """Whether each plane was taken near enough to its MPP, or to one that it shares, to give an index."""
        return self.distance <= SETTLED + _THRESHOLDS.shared * np.clip(self.index, 1, HORIZON)

    def nearest(self) -> "Planes":
        """The plane of least index in each pair, in the order of `pair_id`."""
        order = np.lexsort((self.index, self.points.pair_id))
        return self[order[np.unique(self.points.pair_id[order], return_index=True)[1]]]

    def distinct(self) -> "Planes":
        """Drop each plane that has nearly the same normal as a nearer one of its pair."""
        return self[self.distinct_rows()]

    def distinct_rows(self) -> Ints:
        i, k = pairs(self.points.pair_id, self.points.pair_id)
        rank = ranks(self.points.pair_id, -self.index)
        same = (rank[k] < rank[i]) & (norms(self.normal[i] - self.normal[k]) < SAME_MPP)
        return np.setdiff1d(np.arange(len(self)), i[same])

    def at_limits(self, model: Model, X: Floats, goal: float, loosest: float = np.inf) -> "Planes":
        """Move the planes to their MPPs on g = 0, by the HL-RF iteration u ← index · normal.

        See Hasofer and Lind (1974), and Rackwitz and Fiessler (1978). Members of a large group whose MPPs lie
        together share their points. The less likely a failure is against one of index `goal`, the farther
        from its MPP a plane may stay, up to `loosest`. Where the iteration cannot work, the bracketed search
        of `forward.roots` takes over for the nearest few planes of each design, and the rest stay as given.
        """
        group, planes = _group_labels(model)[self.points.constraint], self
        status = np.where(np.isfinite(self.index), _PlaneStatus.RUNNING, _PlaneStatus.FLAT)
        status[model.discontinuous[self.points.constraint] | self.points.undefined] = (
            _PlaneStatus.NEEDS_BRACKET
        )
        # A system's equivalent plane is the tangent of no function.
        status[model.is_system(self.points.constraint)] = _PlaneStatus.CONVERGED
        for _ in range(_THRESHOLDS.iterations):
            too_far = planes.distance > np.minimum(planes._tolerance(goal), loosest)
            status[(status == _PlaneStatus.RUNNING) & ~too_far] = _PlaneStatus.CONVERGED
            rows = np.flatnonzero(status == _PlaneStatus.RUNNING)
            if not len(rows):
                break
            old = planes[rows]
            u = old._shared_points(group[rows], goal)
            new = Planes.taken(model, X, old.points.but(u=u))
            allowed_move = _THRESHOLDS.closing * old.distance + _THRESHOLDS.close
            closing = np.isfinite(new.index) & (norms(new.mpps - old.mpps) < allowed_move)
            status[rows[(u == old.points.u).all(axis=1)]] = _PlaneStatus.AT_SHARED_POINT
            status[rows[~closing]] = _PlaneStatus.NEEDS_BRACKET
            planes = planes.replaced(rows[closing], new[closing])
        rows = np.flatnonzero(status == _PlaneStatus.NEEDS_BRACKET)
        rows = rows[ranks(self.points.owner[rows], -self.index[rows]) < _THRESHOLDS.few]
        return planes.replaced(rows, self[rows].bracketed(model, X)) if len(rows) else planes

    def bracketed(self, model: Model, X: Floats) -> "Planes":
        """The planes at the points where the forward search from each row meets g = 0."""
        horizon = np.maximum(HORIZON, self.points.beta)
        ascent = Ascent(tolerance=_THRESHOLDS.root, relative=1e-3)
        return _square_to_rays(*roots(model, X, self.points, horizon, ascent, _THRESHOLDS.root, jumps=True))

    def _tolerance(self, goal: float) -> Floats:
        """close · √(Φ(−goal) / Φ(−index)), and at least close: the distance from its MPP at which a plane's
        error in probability is that of a converged plane of index `goal`.

        An index that is extrapolated outwards may be too hopeful, so only half of that way is believed.
        """
        believed = np.minimum(self.index, (self.index + norms(self.points.u)) / 2)
        log_ratio = np.clip(special.log_ndtr(-goal) - special.log_ndtr(-believed), 0, 100)
        return _THRESHOLDS.close * np.exp(log_ratio / 2)

    def _shared_points(self, group: Ints, goal: float) -> Floats:
        """For each row its MPP, or that of a likelier row of its design and `group` which lies close by."""
        u, index = self.mpps, np.clip(self.index, -HORIZON, HORIZON)
        radius = _THRESHOLDS.shared * (1 + np.maximum(index - goal, 0))
        _, label, counts = np.unique(
            [self.points.owner, group], axis=1, return_inverse=True, return_counts=True
        )
        for number in np.flatnonzero(counts > _THRESHOLDS.few):
            rows = np.flatnonzero(label.ravel() == number)
            centres, centre = cluster(u[rows], radius[rows], np.argsort(index[rows], kind="stable"))
            u[rows] = u[rows[centres[centre]]]
        return u


def locate(model: Model, X: Floats, targets: Floats) -> tuple[Floats, Planes]:
    """The signed first-order indices, shape (designs, constraints), and a plane at each MPP in the horizon.

    In a large constraint group only the likeliest member of each mode of failure gets the full forward
    search. The others keep the planes that the HL-RF iteration finds from the origin.
    """
    random = searched_constraints(model)
    wanted, rough = np.tile(np.isin(model.constraints, random), (len(X), 1)), [Planes.none(model)]
    groups = (random[places] for places in by_constraint_group(model, random))
    for members in (members for members in groups if len(members) > _THRESHOLDS.few):
        planes = at_origin(model, X, members).at_limits(model, X, targets[:, members].max(initial=0), SETTLED)
        chosen = np.ravel([_worth_a_search(planes[planes.points.owner == row]) for row in range(len(X))]) > 0
        wanted[:, members] = chosen.reshape(len(X), len(members))
        rough.append(planes[~chosen])
    searched, others = first_order(model, X, targets, wanted), Planes.join(*rough)
    index = searched.indices
    index[others.points.owner, others.points.constraint] = others.index
    return index, Planes.join(_at_roots(model, X, searched), others[np.abs(others.index) < HORIZON])


def random_constraints(model: Model) -> Ints:
    """The constraints that have a probability of failure: the inequalities that read a random variable."""
    return np.flatnonzero(model.problem.axes[model.constraints].any(axis=1) & ~model.problem.equalities)


def searched_constraints(model: Model) -> Ints:
    """Those of them that have MPPs of their own, which a system has not."""
    return np.setdiff1d(random_constraints(model), list(model.problem.graph.systems)).astype(np.intp)


def at_origin(model: Model, X: Floats, constraints: Ints) -> Planes:
    """The plane at u = 0 of each design and each of `constraints`."""
    origins = Points.origins(np.ones((len(X), len(constraints))), len(model.space.random_names))
    return Planes.taken(model, X, origins.but(constraint=constraints[origins.constraint]))


def by_constraint_group(model: Model, constraints: Ints) -> list[Ints]:
    """The places in `constraints`, split into sets whose values come from the same runs."""
    label = _group_labels(model)[constraints]
    order = np.argsort(label, kind="stable")
    return sorted(filter(len, np.split(order, np.flatnonzero(np.diff(label[order])) + 1)), key=min)


def cluster(points: Floats, radius: float | Floats, order: Ints) -> tuple[Ints, Ints]:
    """Cluster `points`, (n, k), greedily: in `order`, each that is still free gathers those in its radius.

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


def _group_labels(model: Model) -> Ints:
    """For each constraint the number of its group, however small, or else a negative number of its own."""
    group = constraint_groups(model, smallest=2)
    return np.where(group < 0, -1 - model.constraints, group)


def _worth_a_search(planes: Planes) -> Bools:
    """Of one group's members at one design: the likeliest of each mode, and the likeliest unsettled ones."""
    chosen, order = np.zeros(len(planes), dtype=bool), np.argsort(planes.index, kind="stable")
    chosen[cluster(planes.normal, _THRESHOLDS.alike, order)[0][: _THRESHOLDS.searched]] = True
    unsettled = ~np.isfinite(planes.index) | (~planes.settled & (planes.index < HORIZON))
    chosen[order[(unsettled & ~chosen)[order]][: _THRESHOLDS.searched]] = True
    return chosen


def _at_roots(model: Model, X: Floats, found: FirstOrder) -> Planes:
    """The planes at the MPPs of a forward search. One at the origin takes its normal from the gradient."""
    planes = _square_to_rays(found.mpps, found.distances)
    at_zero = np.flatnonzero(~planes.normal.any(axis=1))
    if not len(at_zero):
        return planes
    return planes.replaced(at_zero, Planes.taken(model, X, found.mpps[at_zero]))


def _square_to_rays(points: Points, index: Floats) -> Planes:
    """Planes at right angles to the rays through `points`, with g set so that they have these indices."""
    normal = directions(points.u) * np.where(index < 0, -1.0, 1.0)[:, None]
    slope = np.where(points.slope > 0, points.slope, 1.0)
    return Planes(points.but(g=slope * (dots(normal, points.u) - index), slope=slope), normal)
