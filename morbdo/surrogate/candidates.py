"""Points at which the slow functions might be run, and how far a prediction there is in doubt."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from morbdo.arrays import Bools, Floats, Ints
from morbdo.evaluation.model import Model

#: Of a predicted violation: so much doubt does not matter, since the design fails either way.
FAILING_ANYWAY = 0.25


@dataclass(frozen=True)
class Trials:
    """Rows of a design, a point of u and one response there."""

    owner: Ints  #: the design's row in its front, or −1
    X: Floats
    u: Floats
    nominal: Bools  #: whether the point is the means instead
    response: Ints
    unit: Floats  #: the change of the response that counts as one β
    origin: Floats  #: what is taken off the response: zero for a constraint, its prediction for an objective

    @classmethod
    def plain(cls, X: Floats, u: Floats, response: int) -> "Trials":
        """One response at points that belong to no front."""
        count = len(X)
        return cls(
            np.full(count, -1),
            X,
            u,
            np.zeros(count, bool),
            np.full(count, response),
            np.ones(count),
            np.zeros(count),
        )

    @classmethod
    def at_means(cls, model: Model, X: Floats, response: int) -> "Trials":
        """One response at the means of each design."""
        plain = cls.plain(X, np.zeros((len(X), len(model.space.random_names))), response)
        return plain.but(owner=np.arange(len(X)), nominal=~plain.nominal)

    @classmethod
    def join(cls, *parts: "Trials") -> "Trials":
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> "Trials":
        return Trials(*(getattr(self, f.name)[rows] for f in fields(self)))

    def but(self, **changes: Any) -> "Trials":
        return replace(self, **changes)

    def locations(self, model: Model) -> Floats:
        """The variables' own values at each point."""
        return model.space.points(self.X, self.u, self.nominal)

    def excess(self, model: Model, locations: Floats | None = None) -> Floats:
        """By how much each response is above its limit, in β. The model does not remember it.

        For a statistic that is its source, and nothing is held back.
        """
        points = self.locations(model) if locations is None else locations
        values = model.evaluator(points, np.arange(len(self)), self.response, False)
        return (values - self.origin) / self.unit


@dataclass(frozen=True)
class Doubts:
    """What the surrogate believes of some trials, in β."""

    trials: Trials
    excess: Floats  #: as predicted; infinite where there is no prediction
    above: Floats  #: by how much it may be higher
    below: Floats  #: by how much it may be lower
    output: Ints  #: the output that most of the doubt comes from, numbered through all slow functions

    def __len__(self) -> int:
        return len(self.excess)

    def __getitem__(self, rows: Any) -> "Doubts":
        return Doubts(*(getattr(self, f.name)[rows] for f in fields(self)))

    @classmethod
    def join(cls, *parts: "Doubts") -> "Doubts":
        rest = (np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls)[1:])
        return cls(Trials.join(*(part.trials for part in parts)), *rest)

    def shortfall(self, share: Any = 1.0) -> Floats:
        """By how much a design could miss its target at each point unawares, with a `share` of the doubt."""
        with np.errstate(invalid="ignore"):
            unaware = share * self.above + np.minimum(self.excess, -FAILING_ANYWAY * self.excess)
        return np.where(np.isfinite(self.excess), unaware, -np.inf)
