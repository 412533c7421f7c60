"""A table of points in u-space, each belonging to one design and one constraint."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import (
    Bools,
    Floats,
    Ints,
    ParallelArrays,
    directions,
    dots,
    farthest_points,
    norms,
    pairs,
    ranks,
    ratio,
)
from morbdo.evaluation.model import Model

MAX_MPPS = 16  #: points kept for one design and constraint, as for the greatest stress of as many parts
SAME_MPP = 0.15  #: points nearer than this fraction of β are one and the same maximum
SAME_POINT = 1e-3  #: of β: shifts nearer than this hold a constraint equally well
OTHER_MPP = 0.6  #: of β: a search from this far off may well end at another maximum
ON_SPHERE = 1 - 1e-9  #: of β: the radius from which a point is on its sphere, but for round-off
_GROUPS = 2**24  # constraints that one design's group numbers have room for
_NUDGES = (1e-5, 1e-4, 3e-4, 1e-3)  # in u: enough to change a solver's input, too little to change β
_GROSS = 3.0  # times β: no smooth limit state leaves an optimised design this short
_BINDING = 0.02  # in β: twice the promised accuracy
_BINDING_AT_MEANS = 1e-4  # of its magnitude, for a constraint that has no slope over u to measure by
_BLENDED = 0.7  # of β (about 40°): MPPs of neighbouring anchors that differ by more are separate branches


@dataclass(frozen=True)
class Points(ParallelArrays):
    """Rows of worst points. A design and constraint (a *group*) has one row for each MPP branch."""

    owner: Ints  #: the row of the design in its X
    constraint: Ints
    beta: Floats  #: radius of the ball in which the point is sought; zero stands for the means
    u: Floats
    g: Floats  #: the constraint there: infinity where it fails to evaluate, NaN where not yet known
    slope: Floats  #: ‖∇g‖ over u, which turns g into units of β; zero where not known
    converged: Bools

    @classmethod
    def at(cls, owner: Ints, constraint: Ints, beta: Floats, u: Floats) -> "Points":
        """Points at which nothing is known yet."""
        count = len(owner)
        return cls(owner, constraint, beta, u, np.full(count, np.nan), np.zeros(count), np.zeros(count, bool))

    @classmethod
    def origins(cls, targets: Floats, axes: int) -> "Points":
        """u = 0 for each entry of the table designs × constraints."""
        owner, constraint = np.indices(targets.shape).reshape(2, -1)
        return cls.at(owner, constraint, targets.ravel().astype(float), np.zeros((targets.size, axes)))

    def of(self, owners: Ints) -> "Points":
        """The rows of some designs, renumbered as in ``X[owners]``."""
        new, rows = pairs(owners, self.owner)
        return self[rows].but(owner=new)

    def placed(self, owners: Ints) -> "Points":
        """The reverse of `of`: renumbered from ``X[owners]`` to X."""
        return self.but(owner=owners[self.owner])

    def among(self, groups: Bools) -> "Points":
        """The rows of the groups that are marked in a table designs × constraints."""
        return self[groups[self.owner, self.constraint]]

    def rescaled(self, beta: Floats) -> "Points":
        """The same directions, on the spheres of other radii."""
        return self.but(beta=beta, u=self.u * ratio(beta, self.beta)[:, None])

    @property
    def pair_id(self) -> Ints:
        return self.owner * _GROUPS + self.constraint

    @property
    def violation(self) -> Floats:
        """By how much each point fails, to first order, in units of β; negative where it is safe."""
        return np.where(self.slope > 0, ratio(self.g, self.slope), np.where(self.g > 0, np.inf, -np.inf))

    # Earlier names, until their last callers have gone.
    @property
    def group(self) -> Ints:
        return self.pair_id

    @property
    def excess(self) -> Floats:
        return self.violation

    @property
    def failing_grossly(self) -> Bools:
        """Rows that fail by several times their β, as they do beside a pole."""
        return (self.slope > 0) & (self.violation > _GROSS * np.maximum(self.beta, 1))

    @property
    def undefined(self) -> Bools:
        """Shifted rows without a slope. They mark where the model fails, and no search leads back to them."""
        return (self.beta > 0) & (self.slope == 0) & self.u.any(axis=1)

    def binding(self, model: Model) -> Bools:
        """The rows that are at their limit or beyond it."""
        at_means = self.g > -_BINDING_AT_MEANS * model.magnitude[self.constraint]
        at_means |= model.problem.equalities[self.constraint]
        return np.where(self.beta > 0, self.violation > -_BINDING, at_means)

    def worst(self) -> "Points":
        """The row of highest g in each group, in the order of designs, then constraints."""
        top = self[ranks(self.pair_id, self.g) == 0]
        return top[np.argsort(top.pair_id)]

    def distinct(self, within: float = SAME_MPP) -> "Points":
        """Without rows that lie near a higher one of their group, and without the lowest of too many."""
        return self[self._distinct_rows(within)]

    def varied(self) -> "Points":
        """One row for each separate branch, and then the highest of their near twins, while there is room."""
        branches = self._distinct_rows(2 * SAME_MPP)
        rows = np.union1d(branches, self._distinct_rows(SAME_POINT))
        priority = np.where(np.isin(rows, branches), np.inf, np.nan_to_num(self.g[rows], nan=-np.inf))
        return self[rows[ranks(self.pair_id[rows], priority) < MAX_MPPS]]

    def _distinct_rows(self, within: float) -> Ints:
        place = ranks(self.pair_id, np.nan_to_num(self.g, nan=-np.inf))
        later = np.flatnonzero(place > 0)
        i, k = pairs(self.pair_id[later], self.pair_id)
        i = later[i]
        repeated = (place[k] < place[i]) & (norms(self.u[i] - self.u[k]) <= within * self.beta[i])
        kept = np.setdiff1d(np.arange(len(self)), i[repeated])
        return kept[ranks(self.pair_id[kept], -place[kept].astype(float)) < MAX_MPPS]

    def leaders(self, apart: float, count: int) -> "Points":
        """Of a single group's rows, up to `count`: each the highest that is `apart` from those before."""
        left = np.argsort(-self.g, kind="stable")
        chosen: list[int] = []
        while len(left) and len(chosen) < count:
            chosen.append(left[0])
            left = left[norms(self.u[left] - self.u[left[0]]) > apart * self.beta[left]]
        return self[np.array(chosen, dtype=np.intp)]

    def distance_to(self, others: "Points") -> Floats:
        """From each row to the nearest of `others` in its group, as a fraction of β."""
        i, k = pairs(self.pair_id, others.pair_id)
        distance = np.full(len(self), np.inf)
        np.minimum.at(distance, i, ratio(norms(self.u[i] - others.u[k]), self.beta[i]))
        return distance

    def locations(self, model: Model, X: Floats) -> Floats:
        """The variables' own values at each point."""
        return model.space.points(X[self.owner], self.u, self.beta == 0)

    def shared_locations(self, model: Model, X: Floats) -> tuple[Floats, Ints]:
        """As `locations`, once for each stretch of rows at one point; and each row's place among them."""
        new = np.ones(len(self), dtype=bool)
        new[1:] = (
            (np.diff(self.owner) != 0) | np.diff(self.beta == 0) | (self.u[1:] != self.u[:-1]).any(axis=1)
        )
        return self[new].locations(model, X), np.cumsum(new) - 1

    def evaluated(self, model: Model, X: Floats) -> "Points":
        """With g filled in."""
        points, rows = self.shared_locations(model, X)
        g = model.entries(points, rows, self.constraint)
        return self.but(g=np.where(np.isnan(g), np.inf, g))

    def hold(self, model: Model, X: Floats, within: float) -> Bools:
        """Whether each constraint holds, or would if the design changed by the fraction `within`."""
        holds = np.where(model.problem.equalities[self.constraint], self.g == 0, self.g <= 0)
        off = self[~holds]
        holds[~holds] = model.at_zero(off.locations(model, X), off.constraint, off.g, within)
        return holds

    def evaluated_near(self, model: Model, X: Floats) -> "Points":
        """With g filled in, at a point a hair's breadth away where the model fails at the point itself.

        A solver that crashes now and then has not shown a region of failure; one that fails all around has.
        """
        points = self.evaluated(model, X)
        for attempt, nudge in enumerate(_NUDGES):
            rows = np.flatnonzero(np.isinf(points.g) & (self.beta > 0))
            if not len(rows):
                break
            u = self.u[rows]
            axes = model.problem.axes[self.constraint[rows]]
            away = np.where(axes, np.cos(attempt + np.arange(u.shape[1])), 0)
            u = u + nudge * directions(away) * np.where(dots(away, u) < 0, -1, 1)[:, None]
            g = self[rows].but(u=u).evaluated(model, X).g
            points = points.but(u=points.u.copy(), g=points.g.copy())
            points.u[rows[g < np.inf]], points.g[rows] = u[g < np.inf], g
        return points


def interpolate(anchors: Floats, points: Points, designs: Floats) -> Points:
    """Carry `points`, which belong to `anchors`, to other `designs` (both in the unit box).

    A design takes every branch of the nearest anchor that has the constraint, and blends each with the
    same branch at the second nearest. The weights are inverse distances, which between two anchors is
    linear interpolation. Separate branches are never blended, since their mean is on neither.
    """
    if not len(points) or not len(designs):
        return points[:0]
    distance = np.stack([norms(designs - anchor) for anchor in anchors], axis=1)
    first_groups, second_groups = _nearest_groups(points, distance)

    slot, row = pairs(first_groups, points.pair_id)
    owner, near = slot % len(designs), points[row]
    i, k = pairs(second_groups[slot], points.pair_id)
    apart = norms(ratio(near.u[i], near.beta[i, None]) - ratio(points.u[k], points.beta[k, None]))
    closest = ranks(i, -apart) == 0
    far, apart = points[k[closest]], apart[closest]

    to_near, to_far = distance[owner, near.owner], distance[owner, far.owner]
    weight = np.where((apart < _BLENDED) & (far.owner != near.owner), ratio(to_near, to_near + to_far), 0.0)

    def blend(a: Floats, b: Floats) -> Floats:
        return (a.T + weight * (b - a).T).T

    u = blend(near.u, far.u)
    u *= np.where(weight > 0, ratio(blend(norms(near.u), norms(far.u)), norms(u)), 1.0)[:, None]
    blended = Points.at(owner, near.constraint, blend(near.beta, far.beta), u)
    with np.errstate(invalid="ignore"):  # g is only a forecast, and none where an anchor has no value
        return blended.but(g=blend(near.g, far.g), slope=blend(near.slope, far.slope))


def _nearest_groups(points: Points, distance: Floats) -> Ints:
    """For each constraint and then each design, its groups at the nearest two anchors that have it.

    `distance` is designs × anchors.
    """
    constraints, place = np.unique(points.constraint, return_inverse=True)
    has = np.zeros((len(constraints), distance.shape[1]), dtype=bool)
    has[place, points.owner] = True
    # The elements of an array are mostly held at the same anchors.
    _, first, kind = np.unique(has.view(f"V{has.shape[1]}").ravel(), return_index=True, return_inverse=True)
    nearest = np.empty((2, len(first), len(distance)), dtype=np.intp)
    for row, held in enumerate(map(np.flatnonzero, has[first])):
        order = np.argsort(distance[:, held], axis=1, kind="stable")
        nearest[:, row] = held[order[:, [0, min(1, len(held) - 1)]]].T
    return (nearest[:, kind] * _GROUPS + constraints[:, None]).reshape(2, -1)


# Earlier names, until their last callers have gone.
MAX_BRANCHES, OTHER_BRANCH, spread = MAX_MPPS, OTHER_MPP, farthest_points
