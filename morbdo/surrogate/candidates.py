"""Two tables: points at which the slow functions could be run, and what the surrogate predicts there."""

from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, ParallelArrays
from morbdo.evaluation.model import Model

#: The share of a predicted violation by which the error bound there is reduced: the point fails either way.
VIOLATION_DISCOUNT = 0.25


@dataclass(frozen=True)
class Candidates(ParallelArrays):
    """Candidate points. Each row is a design, a point of standard normal space, and one response there."""

    owner: Ints  #: the design's row among those under study, or −1 for any other design
    X: Floats  #: shape (n, design variables)
    u: Floats  #: shape (n, random variables)
    nominal: Bools  #: whether the point is the means, in place of u
    response: Ints  #: the number of a constraint or an objective
    unit: Floats  #: the change of the response that counts as one β; usually ‖∇g‖ at a worst point
    origin: Floats  #: what is subtracted from the response: zero for a constraint

    @classmethod
    def unowned(cls, X: Floats, u: Floats, response: int) -> "Candidates":
        """One response, in its own unit, at designs that are not under study."""
        n = len(X)
        return cls(np.full(n, -1), X, u, np.zeros(n, bool), np.full(n, response), np.ones(n), np.zeros(n))

    @classmethod
    def at_means(cls, model: Model, X: Floats, response: int) -> "Candidates":
        """One response, in its own unit, at the means of each design under study."""
        points = cls.unowned(X, np.zeros((len(X), len(model.space.random_names))), response)
        return points.but(owner=np.arange(len(X)), nominal=~points.nominal)

    @property
    def pair_id(self) -> Ints:
        """A number that rows share if they have the same owner and response."""
        return self.owner * 2**24 + self.response

    def repeated(self, count: int) -> "Candidates":
        """The first row, so many times."""
        return self[np.zeros(count, dtype=np.intp)]

    def locations(self, model: Model) -> Floats:
        """The values of all variables at each point, in their own units."""
        return model.space.points(self.X, self.u, self.nominal)

    def violation(self, model: Model, locations: Floats | None = None) -> Floats:
        """The normalised violation (response − origin) / unit, in β; shape (n,).

        It bypasses the model's memory and its offsets. For a statistic, the response is its source.
        """
        points = self.locations(model) if locations is None else locations
        values = model.evaluator(points, np.arange(len(self)), self.response, False)
        return (values - self.origin) / self.unit


@dataclass(frozen=True)
class Predictions(ParallelArrays):
    """For each candidate, the true violation is taken to lie in [violation − below, violation + above], in β.

    From `Surrogate.predict`, `above` and `below` are prediction error bounds. From `Surrogate.errors`, they
    are the error that a run showed, and one of the two is zero.
    """

    points: Candidates
    violation: Floats  #: as predicted
    above: Floats
    below: Floats
    output: Ints  #: the output that contributes most to the bounds, numbered through all slow functions

    @property
    def error(self) -> Floats:
        """The greater of `above` and `below`."""
        return np.maximum(self.above, self.below)

    @property
    def truth(self) -> Floats:
        """For the errors of a run: the violation that it showed."""
        return self.violation + self.above - self.below

    def possible_shortfall(self, share: Floats | float = 1.0) -> Floats:
        """By how much each point could fail although it is not predicted to, with a `share` of its bound.

        For a predicted violation v that is share · above + v if v ≤ 0, and share · above − v / 4 if v > 0.
        It is −∞ where there is no prediction.
        """
        with np.errstate(invalid="ignore"):
            shortfall = share * self.above + np.minimum(self.violation, -VIOLATION_DISCOUNT * self.violation)
        return np.where(np.isfinite(self.violation), shortfall, -np.inf)
