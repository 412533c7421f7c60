"""What a search needs of the problem that it solves, and how it measures a violation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from pymoo.core.problem import Problem

from morbdo.arrays import Bools, Floats
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.points import Points

#: In the units of its violation: how nearly an equality must hold at a design that is not moved onto it.
EQUALITY_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Measured:
    """The objectives and limits of some designs. A failed objective is NaN, and a failed limit is +∞."""

    F: Floats  #: shape (designs, objectives); inside a task, which has one design, (objectives,)
    points: Points  #: where each limit was taken, with the constraint's value g there
    limits: Floats  #: shape (points,); a design is feasible where all of its limits are at most zero
    factors: Floats  #: shape (points,): the derivative of each limit with respect to g

    @property
    def defined(self) -> bool:
        """Whether every objective and every limit has a value."""
        return bool(np.isfinite(self.F).all() and np.isfinite(self.limits).all())

    def units(self, otherwise: Floats) -> Floats:
        """Each limit's change for one unit of β, or `otherwise` where its point has no known slope."""
        slopes = np.abs(self.points.slope) * self.factors
        return np.where(slopes > 0, slopes, otherwise)


class DeterministicProblem(Problem, ABC):
    """Minimise the objectives F over the box of the design variables, subject to limits ≤ 0.

    A *limit* is one constraint taken at one point of the random variables. The problem chooses those points,
    and may take a constraint at several. A search only carries them from one evaluation to the next, so that
    a local solver sees the same functions throughout. Evolutionary algorithms use pymoo's ``evaluate``.
    """

    @property
    @abstractmethod
    def model(self) -> Model:
        """The model behind the problem, for its design space and its responses' magnitudes and noise."""

    @property
    @abstractmethod
    def provisional(self) -> bool:
        """Whether later cycles may move the limits, so that this problem is not the last to be solved."""

    @property
    @abstractmethod
    def holds_points(self) -> bool:
        """Whether each limit is g itself at the point given, so that one may be interpolated from others."""

    @abstractmethod
    def points(self, X: Floats) -> Points:
        """Where the constraints of each design in X are taken: at one point or more each, by design."""

    @abstractmethod
    def measure(self, X: Floats, points: Points | None = None, following: Bools | None = None) -> Measured:
        """Evaluate the designs X in one batch, at the given `points` or else at ``self.points(X)``.

        For the designs marked `following`, the problem may first move the points to suit the design.
        """

    @abstractmethod
    def differentiate(self, X: Floats, F: Floats, points: Points) -> tuple[Floats, Floats]:
        """The gradients over the n continuous variables, in their own units, at designs already measured.

        Returns those of the objectives F, shape (designs, objectives, n), and those of g at the `points`,
        shape (points, n).
        """


def violation(
    limits: Floats, equal: Bools | bool = False, units: Floats | float = 1.0, tolerances: Floats | float = 0.0
) -> Floats:
    """By how much each limit is violated, in its `units`. The result has the shape of `limits`.

    With v = |limit| for an equality and v = limit otherwise, that is 0 if v ≤ tolerance, and else v / unit.
    """
    amounts = np.where(equal, np.abs(limits), limits)
    return np.where(amounts <= tolerances, 0.0, amounts / units)


def worst_violations(problem: DeterministicProblem, X: Floats) -> Floats:
    """Each design's greatest violation, shape (designs,): zero if it is feasible, infinite if it fails.

    The unit is the constraint's magnitude, so this is roughly the distance to feasibility in the unit box.
    """
    model, measured = problem.model, problem.measure(X)
    constraints = measured.points.constraint
    equal, units = model.problem.equalities[constraints], model.magnitude[constraints]
    tolerances = np.where(equal, EQUALITY_TOLERANCE * units, 0.0)
    worst = np.zeros(len(X))
    np.maximum.at(worst, measured.points.owner, violation(measured.limits, equal, units, tolerances))
    return np.where(np.isnan(measured.F).any(axis=1), np.inf, worst)
