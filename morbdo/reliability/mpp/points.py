"""The table of points in standard normal space on which all searches for most probable points (MPPs) work.

Throughout, g ≤ 0 is safe, u has one coordinate for each of the k random variables, and a *pair* is one
design with one constraint. The inverse MPP of a pair is the point of highest g in the ball ‖u‖ ≤ β. Where g
has several local maxima there, each is a *local MPP*, and has a row of its own.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from morbdo.arrays import (
    Bools,
    Floats,
    Ints,
    ParallelArrays,
    directions,
    dots,
    norms,
    pairs,
    ranks,
    ratio,
)
from morbdo.evaluation.model import Model

#: The most local MPPs that are kept for one pair: enough for the greatest stress of as many parts.
MAX_MPPS = 16
#: Two points with ‖u₁ − u₂‖ ≤ SAME_POINT · β serve equally well as the shift of a constraint.
SAME_POINT = 1e-3
#: Two maxima with ‖u₁ − u₂‖ ≤ SAME_MPP · β are the same local MPP, found twice.
SAME_MPP = 0.15
#: A start with ‖u − u*‖ > OTHER_MPP · β for every known MPP u* may well lead to a new one.
OTHER_MPP = 0.6
#: A point with ‖u‖ > ON_SPHERE · β is on the surface of its ball, but for round-off.
ON_SPHERE = 1 - 1e-9

_PAIR_STRIDE = 2**24  # a pair's number is design · stride + constraint, so this exceeds any constraint's


@dataclass(frozen=True)
class _PointThresholds:
    #: In β. A row binds if its violation > −binding. That is twice the promised accuracy.
    binding: float = 0.02
    #: Of its magnitude. A constraint at the means has no slope, so it binds if g > −this · magnitude.
    binding_at_means: float = 1e-4
    #: A row is beside a pole if its violation > gross · max(β, 1). No smooth limit state leaves an
    #: optimised design so far short.
    gross: float = 3.0
    #: In u. Where the model has no value it is tried again at each of these distances, which are enough to
    #: change a solver's input file and too little to change β.
    nudges: tuple[float, ...] = (1e-5, 1e-4, 3e-4, 1e-3)
    #: MPPs of two anchors are blended if ‖u₁/β₁ − u₂/β₂‖ < blended (about 40°); else they are separate modes.
    blended: float = 0.7


_THRESHOLDS = _PointThresholds()


class MppStatus(IntEnum):
    """Why the local search of one row has ended. The search has converged where the status is positive."""

    SCREENED = -2  #: one step has shown the constraint to be inactive, so it was not searched further
    STALLED = -1  #: too many steps have brought no gain, as on a kink
    RUNNING = 0  #: it has not ended, or only because the iterations ran out
    STATIONARY = 1  #: the tangent planes promise less than the tolerance
    SHORTEST_STEP = 2  #: the step has become too short to matter
    KNOWN_MAXIMUM = 3  #: it has come to a maximum that was found before
    DISCONTINUITY = 4  #: it is at the upper edge of a jump in g
    POLE = 5  #: g rises without bound
    NO_VALUE = 6  #: the model has no value here, which is as bad as a point can be
    AT_MEANS = 7  #: β is zero, so there is nothing to search


@dataclass(frozen=True)
class Points(ParallelArrays):
    """n points, each of one pair. Starts, results of searches, shifts and certificates all have this form."""

    owner: Ints  #: (n,) the row of the design in its X
    constraint: Ints  #: (n,)
    beta: Floats  #: (n,) the radius of the ball in which the point is sought; zero stands for the means
    u: Floats  #: (n, k)
    g: Floats  #: (n,) the constraint's value: +∞ where the model has none, NaN where it is not yet known
    slope: Floats  #: (n,) ‖∇g‖ over u, which turns g into units of β; zero where it is not known
    converged: Bools  #: (n,) whether the search that gave the point has converged

    @classmethod
    def at(cls, owner: Ints, constraint: Ints, beta: Floats, u: Floats) -> "Points":
        """Points at which nothing is known yet."""
        count = len(owner)
        return cls(owner, constraint, beta, u, np.full(count, np.nan), np.zeros(count), np.zeros(count, bool))

    @classmethod
    def origins(cls, targets: Floats, axes: int) -> "Points":
        """A row at u = 0, with `axes` coordinates, for each β in `targets`: (designs, constraints)."""
        owner, constraint = np.indices(targets.shape).reshape(2, -1)
        return cls.at(owner, constraint, targets.ravel().astype(float), np.zeros((targets.size, axes)))

    def of(self, owners: Ints) -> "Points":
        """The rows of some designs, renumbered as in ``X[owners]``."""
        new, rows = pairs(owners, self.owner)
        return self[rows].but(owner=new)

    def placed(self, owners: Ints) -> "Points":
        """The reverse of `of`: the same rows, with their designs renumbered from ``X[owners]`` to X."""
        return self.but(owner=owners[self.owner])

    def among(self, marked: Bools) -> "Points":
        """The rows of the pairs that are `marked` in a table of shape (designs, constraints)."""
        return self[marked[self.owner, self.constraint]]

    def rescaled(self, beta: Floats) -> "Points":
        """The corresponding points in balls of other radii: u · β_new / β. `g` is not brought up to date."""
        return self.but(beta=beta, u=self.u * ratio(beta, self.beta)[:, None])

    @property
    def pair_id(self) -> Ints:
        """A number for each row's pair, which rises with the design and then with the constraint."""
        return self.owner * _PAIR_STRIDE + self.constraint

    @property
    def violation(self) -> Floats:
        """The normalised violation g / ‖∇g‖: to first order, by how much each row falls short of its β.

        It is negative where the row is safe, and minus the violation is then called the *margin*. Without a
        slope it is +∞ where g > 0, and −∞ otherwise.
        """
        return np.where(self.slope > 0, ratio(self.g, self.slope), np.where(self.g > 0, np.inf, -np.inf))

    @property
    def failing_grossly(self) -> Bools:
        """The rows that fall short by several times their β, as they do beside a pole."""
        return (self.slope > 0) & (self.violation > _THRESHOLDS.gross * np.maximum(self.beta, 1))

    @property
    def undefined(self) -> Bools:
        """The rows away from the origin that have no slope, so that no gradient search leads back to them.

        They lie where the model has no value, or on a plateau of g.
        """
        return (self.beta > 0) & (self.slope == 0) & self.u.any(axis=1)

    def binding(self, model: Model) -> Bools:
        """The rows that are at their limit or beyond it. An equality always binds."""
        near_zero = self.g > -_THRESHOLDS.binding_at_means * model.magnitude[self.constraint]
        at_means = near_zero | model.problem.equalities[self.constraint]
        return np.where(self.beta > 0, self.violation > -_THRESHOLDS.binding, at_means)

    def worst(self) -> "Points":
        """The row of highest g in each pair, in the order of `pair_id`."""
        top = self[ranks(self.pair_id, self.g) == 0]
        return top[np.argsort(top.pair_id)]

    def distinct(self, within: float = SAME_MPP) -> "Points":
        """Drop each row that is `within` · β of a higher one of its pair, and keep the highest `MAX_MPPS`.

        Of two rows whose g is equal or unknown, the earlier counts as the higher.
        """
        return self[self.distinct_rows(self.g, within)]

    def distinct_rows(self, height: Floats, within: float = SAME_MPP) -> Ints:
        """The indices of the rows that `distinct` would keep, if they were ranked by `height` and not g."""
        rank = ranks(self.pair_id, np.nan_to_num(height, nan=-np.inf))
        lower = np.flatnonzero(rank > 0)
        i, k = pairs(self.pair_id[lower], self.pair_id)
        i = lower[i]
        repeated = (rank[k] < rank[i]) & (norms(self.u[i] - self.u[k]) <= within * self.beta[i])
        kept = np.setdiff1d(np.arange(len(self)), i[repeated])
        return kept[ranks(self.pair_id[kept], -rank[kept].astype(float)) < MAX_MPPS]

    def varied(self) -> "Points":
        """Up to `MAX_MPPS` rows a pair: those well apart, then other distinct MPPs, then the highest."""
        tiers = [self.distinct_rows(self.g, within) for within in (2 * SAME_MPP, SAME_MPP, SAME_POINT)]
        rows = np.unique(np.concatenate(tiers))
        tier = np.select([np.isin(rows, members) for members in tiers], range(len(tiers)))
        priority = -np.argsort(np.lexsort((-np.nan_to_num(self.g[rows], nan=-np.inf), tier))).astype(float)
        return self[rows[ranks(self.pair_id[rows], priority) < MAX_MPPS]]

    def highest_apart(self, apart: float, count: int) -> "Points":
        """Up to `count` rows of a single pair: each the highest that is over `apart` · β from the earlier."""
        left = np.argsort(-self.g, kind="stable")
        chosen: list[int] = []
        while len(left) and len(chosen) < count:
            chosen.append(left[0])
            left = left[norms(self.u[left] - self.u[left[0]]) > apart * self.beta[left]]
        return self[np.array(chosen, dtype=np.intp)]

    def distance_to(self, others: "Points") -> Floats:
        """From each row to the nearest of `others` in its pair, as a fraction of β; infinite without one."""
        i, k = pairs(self.pair_id, others.pair_id)
        distance = np.full(len(self), np.inf)
        np.minimum.at(distance, i, ratio(norms(self.u[i] - others.u[k]), self.beta[i]))
        return distance

    def locations(self, model: Model, X: Floats) -> Floats:
        """The variables in their own units, shape (n, variables): T(u; design), or the means where β = 0."""
        return model.space.points(X[self.owner], self.u, self.beta == 0)

    def shared_locations(self, model: Model, X: Floats) -> tuple[Floats, Ints]:
        """The `locations`, with consecutive rows at one point merged, and each row's index among them."""
        new = np.ones(len(self), dtype=bool)
        new[1:] = (
            (np.diff(self.owner) != 0) | np.diff(self.beta == 0) | (self.u[1:] != self.u[:-1]).any(axis=1)
        )
        return self[new].locations(model, X), np.cumsum(new) - 1

    def evaluated(self, model: Model, X: Floats) -> "Points":
        """The same rows with g filled in. A point at which the model has no value gets +∞, and so fails."""
        points, rows = self.shared_locations(model, X)
        g = model.entries(points, rows, self.constraint)
        return self.but(g=np.where(np.isnan(g), np.inf, g))

    def evaluated_near(self, model: Model, X: Floats) -> "Points":
        """As `evaluated`, but a row without a value moves to a point very close by if that has one.

        A solver that crashes now and then has not shown a region of failure; one that fails all around has.
        The move never has a component towards the origin.
        """
        points = self.evaluated(model, X)
        for attempt, nudge in enumerate(_THRESHOLDS.nudges):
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

    def hold(self, model: Model, X: Floats, within: float) -> Bools:
        """Whether g ≤ 0 (g = 0 for an equality), but for its noise or a relative change `within` of X."""
        holds = np.where(model.problem.equalities[self.constraint], self.g == 0, self.g <= 0)
        off = self[~holds]
        holds[~holds] = model.at_zero(off.locations(model, X), off.constraint, off.g, within)
        return holds


def interpolate(anchors: Floats, points: Points, designs: Floats) -> Points:
    """Carry `points`, which belong to the designs `anchors`, to other `designs`. Both are in the unit box.

    A design takes every local MPP of the nearest anchor that has the constraint, and blends each with the
    closest MPP of the second nearest. The weights are inverse distances, which between two anchors is linear
    interpolation. MPPs that lie far apart are not blended, since their mean is near neither. The `g` and
    `slope` of the result are forecasts: nothing is evaluated.
    """
    if not len(points) or not len(designs):
        return points[:0]
    distance = np.stack([norms(designs - anchor) for anchor in anchors], axis=1)
    nearest_pairs, second_pairs = _nearest_pairs(points, distance)

    slot, row = pairs(nearest_pairs, points.pair_id)
    owner, near = slot % len(designs), points[row]
    i, k = pairs(second_pairs[slot], points.pair_id)
    apart = norms(ratio(near.u[i], near.beta[i, None]) - ratio(points.u[k], points.beta[k, None]))
    closest = ranks(i, -apart) == 0
    far, apart = points[k[closest]], apart[closest]

    to_near, to_far = distance[owner, near.owner], distance[owner, far.owner]
    same_mode = (apart < _THRESHOLDS.blended) & (far.owner != near.owner)
    weight = np.where(same_mode, ratio(to_near, to_near + to_far), 0.0)

    def blend(a: Floats, b: Floats) -> Floats:
        return (a.T + weight * (b - a).T).T

    # The length of u is blended by itself, since the chord between two MPPs lies inside their sphere.
    u = blend(near.u, far.u)
    u *= np.where(weight > 0, ratio(blend(norms(near.u), norms(far.u)), norms(u)), 1.0)[:, None]
    blended = Points.at(owner, near.constraint, blend(near.beta, far.beta), u)
    with np.errstate(invalid="ignore"):  # g is infinite at an anchor where the model has no value
        return blended.but(g=blend(near.g, far.g), slope=blend(near.slope, far.slope))


def _nearest_pairs(points: Points, distance: Floats) -> Ints:
    """For each constraint and design, the `pair_id` at the two nearest anchors that have the constraint.

    `distance` has shape (designs, anchors), and the result (2, constraints in `points` · designs).
    """
    constraints, place = np.unique(points.constraint, return_inverse=True)
    has = np.zeros((len(constraints), distance.shape[1]), dtype=bool)
    has[place, points.owner] = True
    # The elements of an array are mostly held at the same anchors, so each set of anchors is sorted once.
    _, first, kind = np.unique(has.view(f"V{has.shape[1]}").ravel(), return_index=True, return_inverse=True)
    nearest = np.empty((2, len(first), len(distance)), dtype=np.intp)
    for row, held in enumerate(map(np.flatnonzero, has[first])):
        order = np.argsort(distance[:, held], axis=1, kind="stable")
        nearest[:, row] = held[order[:, [0, min(1, len(held) - 1)]]].T
    return (nearest[:, kind] * _PAIR_STRIDE + constraints[:, None]).reshape(2, -1)
