"""Shifts: each constraint's most probable points, held at anchor designs along the front."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats, Ints, norms, read_only
from morbdo.model.problem import ReliabilityProblem
from morbdo.reliability.mpp.points import Points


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
        return f"<Shifts of {shifted}, at {len(self.anchors)} anchor{'s' * (len(self.anchors) != 1)}>"
