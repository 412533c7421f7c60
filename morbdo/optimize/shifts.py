"""Shifts: each constraint's most probable points, held at anchor designs along the front."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.spatial.distance import cdist

from morbdo import checks
from morbdo.arrays import Bools, Floats, Ints, dots, norms, ratio, read_only
from morbdo.evaluation.model import Model
from morbdo.problem.problem import ReliabilityProblem
from morbdo.reliability.mpp.points import Points, spread
from morbdo.text import counted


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
        return Points.at(self.anchor, self.constraint, self.beta, self.u).but(slope=self.slope)

    def replaced(self, problem: ReliabilityProblem, X: Floats, new: Points, within: float) -> "Shifts":
        """With `new` points, which belong to the anchors X.

        An old shift gives way only if its nearest new anchor, no farther than `within`, has a new one
        for the same constraint. All others stay exactly as they are.
        """
        if not len(new):
            return self
        old, unit = self.points, problem.space.unit
        distance = np.stack([norms(unit(self.anchors) - anchor) for anchor in unit(X)], axis=1)[old.owner]
        superseded = np.isin(old.but(owner=distance.argmin(axis=1)).group, new.group)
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


# Choosing a few designs to stand for a front: the anchors of the shifts, and the pilots of certification.


def along_front(model: Model, X: Floats, count: int) -> Ints:
    """Up to `count` designs spread along a front, ends included; a single one is taken from its middle."""
    if len(X) == 1:
        return np.zeros(1, dtype=np.intp)
    F = model.F(X)
    if count == 1 and F.shape[1] > 1:
        return np.argsort(F[:, 0], kind="stable")[[len(X) // 2]]
    return spread(model.space.unit(X), count, F.argmin(axis=0))


def pilot_count(designs: int) -> int:
    """How many of a front's designs certification explores in full: its ends, and 7 more of 100."""
    return 2 + math.isqrt(designs // 2)


def further_pilots(pilots: Floats, covered: Floats, new: Floats, count: int) -> Ints:
    """Of `new` designs, the farthest from the `pilots` in turn: until there are `count` pilots, and none is
    farther from one than the designs `covered` so far were, or than pilots are from each other. All are in
    the unit box."""

    def distance(designs: Floats) -> Floats:
        return np.min([norms(designs - pilot) for pilot in pilots], axis=0)

    between = np.sort(norms(pilots[:, None] - pilots), axis=1)[:, 1:2]
    reach, apart = max(distance(covered).max(initial=0.0), between.max(initial=0.0)), distance(new)
    chosen: list[int] = []
    while len(chosen) < count and (len(pilots) + len(chosen) < count or apart.max() >= reach):
        if chosen and not apart.max():
            break
        chosen.append(int(apart.argmax()))
        apart = np.minimum(apart, norms(new - new[chosen[-1]]))
    return np.array(chosen, dtype=np.intp)


# The β that each constraint is held to, which calibration and a system's target let vary along the front.


_SAME_PLACE = 0.01  # in the unit box: a new anchor this near an old one takes its place
_OTHER_CHOICE = 1e3  # in the unit box: added to the distance of an anchor with other discrete values
_SAME_DESIGN = 1e-12  # in the unit box: round-off


@dataclass(frozen=True)
class Targets:
    """The stated targets, one a constraint, and working values at some designs."""

    stated: Floats
    anchors: Floats | None = None  #: designs, in the unit box
    working: Floats | None = None  #: anchors × constraints
    #: For each variable, whether it is discrete. An anchor with the same discrete values comes first.
    discrete: Bools | None = None
    #: Whether the working values hold at the anchors alone, which suits designs that are wholly discrete.
    isolated: bool = False

    def at(self, designs: Floats) -> Floats:
        """designs × constraints, for designs in the unit box: between the nearest anchors on either side."""
        if self.anchors is None or self.working is None:
            return np.tile(self.stated, (len(designs), 1))
        distance = self._distances(designs, self.anchors)
        first = distance.argmin(axis=1)
        near = distance[np.arange(len(designs)), first]
        if self.isolated:
            return np.where(near[:, None] <= _SAME_DESIGN, self.working[first], self.stated)
        # Two anchors on one side of a design say nothing of what lies on its other side.
        away = designs - self.anchors[first]
        ahead = away @ self.anchors.T > dots(away, self.anchors[first])[:, None] + _SAME_DESIGN
        ahead &= (distance < _OTHER_CHOICE) | (near[:, None] >= _OTHER_CHOICE)
        second = np.where(ahead.any(axis=1), np.where(ahead, distance, np.inf).argmin(axis=1), first)
        towards = self.anchors[second] - self.anchors[first]
        share = np.clip(ratio(dots(away, towards), dots(towards, towards)), 0, 1)
        return self.working[first] + share[:, None] * (self.working[second] - self.working[first])

    def after(self, old: "Targets") -> "Targets":
        """With those anchors of `old` too that are not beside one of these."""
        if self.anchors is None or self.working is None or old.anchors is None or old.working is None:
            return self
        apart = self._distances(old.anchors, self.anchors).min(axis=1) > _SAME_PLACE
        anchors, working = [self.anchors, old.anchors[apart]], [self.working, old.working[apart]]
        return replace(self, anchors=np.vstack(anchors), working=np.vstack(working))

    def _distances(self, designs: Floats, anchors: Floats) -> Floats:
        distance = cdist(designs, anchors)
        if self.discrete is None or not self.discrete.any():
            return np.asarray(distance)
        differ = cdist(designs[:, self.discrete], anchors[:, self.discrete]) > _SAME_DESIGN
        return np.asarray(distance + _OTHER_CHOICE * differ)
