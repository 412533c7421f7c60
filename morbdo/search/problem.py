"""What a search needs of the problem that it solves."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from pymoo.core.problem import Problem

from morbdo.arrays import Bools, Floats
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.points import Points


@dataclass(frozen=True)
class Measured:
    """The objectives and limits of some designs. A failed objective is NaN, and a failed limit is +∞."""

    F: Floats  #: shape (designs, objectives); inside a task, which has one design, (objectives,)
    points: Points  #: where each limit was taken, with the constraint's value g there
    limits: Floats  #: shape (points,); a design is feasible where all of its limits are at most zero
    factors: Floats  #: shape (points,): the derivative of each limit with respect to g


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
