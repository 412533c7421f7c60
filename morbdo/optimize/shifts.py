"""What is held at a few *anchor* designs along a front, and interpolated between them.

`Shifts` are each constraint's most probable points (MPPs), which turn along a front. `Targets` are the β that
each constraint is held to, which calibration and a system's target let vary along it.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.spatial.distance import cdist

from morbdo import checks
from morbdo.arrays import Bools, Floats, Ints, dots, farthest_points, norms, ratio, read_only
from morbdo.evaluation.model import Model
from morbdo.problem.problem import ReliabilityProblem
from morbdo.reliability.mpp.points import Points
from morbdo.text import counted


@dataclass(frozen=True)
class AnchorSettings:
    """Distances between designs, in the unit box."""

    #: Where shifts accumulate, a new one still replaces an old one whose anchor is within this of its own.
    same_shift: float = 1e-3
    #: New working targets replace the old ones at anchors within this of a new anchor.
    same_target: float = 0.01
    #: Designs within this of each other are the same but for round-off.
    round_off: float = 1e-12
    #: Added to the distance of an anchor with other discrete values, so that it ranks behind the rest.
    other_choice: float = 1e3


ANCHORS = AnchorSettings()


@dataclass(frozen=True, eq=False, repr=False)
class Shifts(Mapping[str, Floats]):
    """Constraint name → its shift vectors s = μ − x_MPP, in the variables' own units.

    Each value has one row for each anchor and MPP, and one column for each of `variables`. A constraint
    that was never shifted has one row of zeros. What is applied is not s but the point `u` in standard
    normal space, which stays right for non-normal variables and constant coefficients of variation.
    """

    constraints: tuple[str, ...]
    variables: tuple[str, ...]  #: the random variables, designed or not
    anchors: Floats  #: designs, one a row
    # The rest have one row a shift.
    anchor: Ints  #: its row in `anchors`
    constraint: Ints  #: its place in `constraints`
    beta: Floats
    u: Floats
    slope: Floats  #: ‖∇g‖ over u
    vectors: Floats

    def __post_init__(self) -> None:
        for field in fields(self)[2:]:
            kind = np.intp if field.name in ("anchor", "constraint") else float
            object.__setattr__(self, field.name, read_only(getattr(self, field.name), kind))

    @classmethod
    def of(cls, problem: ReliabilityProblem, anchors: Floats, points: Points) -> "Shifts":
        """The shifts to `points`, whose owners are rows of `anchors`."""
        space = problem.space
        used, anchor = np.unique(points.owner, return_inverse=True)
        X = anchors[points.owner]
        vectors = (space.means(X) - space.points(X, points.u)) * problem.graph.reads[points.constraint]
        return cls(
            tuple(problem.constraints),
            space.random_names,
            anchors[used],
            anchor,
            points.constraint,
            points.beta,
            points.u,
            points.slope,
            vectors[:, space.random_columns] + 0.0,
        )

    @classmethod
    def none(cls, problem: ReliabilityProblem) -> "Shifts":
        """No shift at all: the deterministic problem."""
        nothing = Points.origins(np.empty((0, 0)), len(problem.space.random_names))
        return cls.of(problem, np.empty((0, len(problem.space.span))), nothing)

    @property
    def points(self) -> Points:
        """The shifted points, owned by the rows of `anchors`."""
        return Points.at(self.anchor, self.constraint, self.beta, self.u).but(slope=self.slope)

    def replaced(self, problem: ReliabilityProblem, X: Floats, new: Points, within: float) -> "Shifts":
        """These shifts with the `new` points added, which are owned by the new anchors X.

        An old shift is dropped if the nearest new anchor is no farther than `within`, in the unit box, and
        has a new point for the same constraint. All others stay exactly as they are.
        """
        if not len(new):
            return self
        old, unit = self.points, problem.space.unit
        distance = np.stack([norms(unit(self.anchors) - anchor) for anchor in unit(X)], axis=1)[old.owner]
        superseded = np.isin(old.but(owner=distance.argmin(axis=1)).pair_id, new.pair_id)
        kept = old[~(superseded & (distance.min(axis=1) <= within))]
        joined = Points.join(kept, new.but(owner=new.owner + len(self.anchors)))
        return Shifts.of(problem, np.vstack([self.anchors, X]), joined)

    def __getitem__(self, name: str) -> Floats:
        if name not in self.constraints:
            raise KeyError(f"There is no constraint {name!r}. {checks.suggestion(name, self.constraints)}")
        vectors = self.vectors[self.constraint == self.constraints.index(name)]
        return read_only(vectors if len(vectors) else np.zeros((1, len(self.variables))))

    def __iter__(self) -> Iterator[str]:
        return iter(self.constraints)

    def __len__(self) -> int:
        return len(self.constraints)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shifts) and all(
            np.array_equal(getattr(self, field.name), getattr(other, field.name)) for field in fields(self)
        )

    def __repr__(self) -> str:
        shifted = ", ".join(self.constraints[i] for i in np.unique(self.constraint)) or "no constraint"
        return f"<Shifts of {shifted}, at {counted(len(self.anchors), 'anchor')}>"


@dataclass(frozen=True)
class Targets:
    """The β that each constraint is held to: the stated one, or a working value at each design."""

    stated: Floats  #: shape (m,); zero for a constraint that is taken at the means
    anchors: Floats | None = None  #: the designs that have working values, in the unit box, shape (k, d)
    working: Floats | None = None  #: shape (k, m)
    #: Which design variables are discrete. Anchors with the same discrete values are preferred.
    discrete: Bools | None = None
    #: Whether the working values hold at the anchors alone, and the stated ones at every other design.
    isolated: bool = False

    def at(self, designs: Floats) -> Floats:
        """The targets of n designs in the unit box. Shape (n, m).

        They are interpolated linearly from the nearest anchor towards the nearest one that lies ahead of
        that, as seen in the design's direction. Without such a second anchor, the nearest one's values hold.
        """
        if self.anchors is None or self.working is None:
            return np.tile(self.stated, (len(designs), 1))
        distance = self._distances(designs, self.anchors)
        first = distance.argmin(axis=1)
        near = distance[np.arange(len(designs)), first]
        if self.isolated:
            return np.where(near[:, None] <= ANCHORS.round_off, self.working[first], self.stated)
        away = designs - self.anchors[first]
        beyond_first = away @ self.anchors.T > dots(away, self.anchors[first])[:, None] + ANCHORS.round_off
        same_choice, has_no_match = distance < ANCHORS.other_choice, near[:, None] >= ANCHORS.other_choice
        ahead = beyond_first & (same_choice | has_no_match)
        second = np.where(ahead.any(axis=1), np.where(ahead, distance, np.inf).argmin(axis=1), first)
        towards = self.anchors[second] - self.anchors[first]
        share = np.clip(ratio(dots(away, towards), dots(towards, towards)), 0, 1)
        return self.working[first] + share[:, None] * (self.working[second] - self.working[first])

    def after(self, old: "Targets") -> "Targets":
        """These targets, together with the anchors of `old` that are not beside one of their own."""
        if self.anchors is None or self.working is None or old.anchors is None or old.working is None:
            return self
        apart = self._distances(old.anchors, self.anchors).min(axis=1) > ANCHORS.same_target
        anchors, working = [self.anchors, old.anchors[apart]], [self.working, old.working[apart]]
        return replace(self, anchors=np.vstack(anchors), working=np.vstack(working))

    def _distances(self, designs: Floats, anchors: Floats) -> Floats:
        distance = cdist(designs, anchors)
        if self.discrete is None or not self.discrete.any():
            return np.asarray(distance)
        differ = cdist(designs[:, self.discrete], anchors[:, self.discrete]) > ANCHORS.round_off
        return np.asarray(distance + ANCHORS.other_choice * differ)


def along_front(model: Model, X: Floats, count: int) -> Ints:
    """The rows of up to `count` designs spread along the front X, to serve as anchors or references.

    They are the best in each objective, and then always the farthest from those chosen, in the unit box.
    One design for several objectives is taken from the middle of the front.
    """
    if len(X) == 1:
        return np.zeros(1, dtype=np.intp)
    F = model.F(X)
    if count == 1 and F.shape[1] > 1:
        return np.argsort(F[:, 0], kind="stable")[[len(X) // 2]]
    return farthest_points(model.space.unit(X), count, F.argmin(axis=0))


def reference_count(designs: int) -> int:
    """How many of a front's n designs are reference designs: 2 + ⌊√(n / 20)⌋, which is 4 of 100."""
    return 2 + math.isqrt(designs // 20)
