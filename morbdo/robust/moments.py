"""`Mean` and `Std`: objectives that are moments of their source, computed by quadrature."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats, Ints
from morbdo.errors import ProblemError
from morbdo.evaluation.evaluator import Evaluator
from morbdo.evaluation.model import Model
from morbdo.probability.foreign import MAX_STATES, joint_states
from morbdo.problem.statistics import Estimate, Statistic
from morbdo.robust.estimator import CHANGED, Z_95, Estimator, tested_designs
from morbdo.robust.quadrature import Quadrature, refine

_NEGLIGIBLE = 1e-10  # a state of discrete variables with a smaller probability is left out


@dataclass(frozen=True)
class Moments(Statistic):
    """A weighted sum a μ + b σ of the source's mean and standard deviation."""

    @property
    @abstractmethod
    def weights(self) -> tuple[float, float]:
        """The weights a and b."""

    @property
    def of_whole_tails(self) -> bool:
        return True

    def of_samples(self, values: Floats) -> Estimate:
        return self.of_weighted_samples(values, np.ones(len(values)))[0]

    def of_weighted_samples(self, values: Floats, weights: Floats) -> tuple[Estimate, float, float]:
        """By the delta method, with the influence function a d + b (d² − σ²) / 2σ, where d = y − μ."""
        (of_mean, of_std), shares, median = self.weights, weights / weights.sum(), np.median(values)
        mean = float(median + shares @ (values - median))
        squares = (values - mean) ** 2
        std = float(np.sqrt(shares @ squares / (1 - shares @ shares)))
        errors = shares * (of_mean * (values - mean) + of_std * (squares - std**2) / (2 * std or 1.0))
        value, error = of_mean * mean + of_std * std, float(np.linalg.norm(errors))
        skewness = float(np.sum((errors / (error or 1.0)) ** 3))
        return (value, value - Z_95 * error, value + Z_95 * error), std, skewness

    def estimator(self, evaluator: Evaluator, response: int, sign: float) -> "MomentEstimator":
        return MomentEstimator(evaluator, response, sign, self.weights)


@dataclass(frozen=True)
class Mean(Moments):
    """The mean of `source`, `plus` so many standard deviations. To maximise, take a negative `plus`."""

    plus: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number(self.plus, "plus of Mean")

    @property
    def weights(self) -> tuple[float, float]:
        return 1.0, float(self.plus)

    @property
    def label(self) -> str:
        return f"mean {'+' if self.plus > 0 else '−'} {abs(self.plus):g} std" if self.plus else "mean"


@dataclass(frozen=True)
class Std(Moments):
    """The standard deviation of `source`."""

    @property
    def weights(self) -> tuple[float, float]:
        return 0.0, 1.0

    @property
    def label(self) -> str:
        return "std"


class MomentEstimator(Estimator):
    """Takes the moments from one quadrature for all designs, which `update` enlarges if it is too rough.

    Discrete variables are summed over: the quadrature is taken in each of their joint states k, and
    μ = Σ pₖ μₖ and σ² = Σ pₖ (σₖ² + (μₖ − μ)²).
    """

    _error_unit = " of a standard deviation"

    def __init__(
        self, evaluator: Evaluator, response: int, sign: float, weights: tuple[float, float]
    ) -> None:
        super().__init__(evaluator, response, sign)
        self._of_mean, self._of_std = weights
        self.sized_like_source = self._of_mean != 0
        discrete = evaluator.problem.space.transform.discrete
        axes = np.flatnonzero(self._axes).tolist()
        self._discrete = np.array([axis in discrete for axis in axes], dtype=bool)  # among the source's axes
        normals, chances, beyond = joint_states(discrete[axis] for axis in axes if axis in discrete)
        if beyond > _NEGLIGIBLE:
            raise ProblemError(
                f"The objective {evaluator.problem.responses[response].name!r} depends on more than "
                f"{MAX_STATES} states of discrete variables. State one with many values as a continuous one."
            )
        kept = chances > _NEGLIGIBLE
        self._states, self._chances = normals[kept], chances[kept] / chances[kept].sum()
        self._rule = Quadrature(int((~self._discrete).sum()))

    def _in_every_state(self, u: Floats, designs: int) -> Floats:
        """From points on the continuous axes to the shape (designs, states × points, the source's axes).

        `u` is (points, axes), or (designs × states, points, axes) if they are not shared.
        """
        shape = designs, len(self._states), u.shape[-2]
        full = np.empty((*shape, len(self._discrete)))
        full[..., ~self._discrete] = u if u.ndim == 2 else u.reshape(*shape, u.shape[-1])
        full[..., self._discrete] = self._states[:, None]
        return full.reshape(designs, shape[1] * shape[2], len(self._discrete))

    def place(self, X: Floats) -> tuple[Ints, Floats]:
        return self._at_every_design(self._in_every_state(self._rule.points, 1)[0], len(X))

    def reduce(self, owner: Ints, u: Floats, values: Floats, designs: int) -> Floats:
        moments = self._rule.moments(values.reshape(designs * len(self._states), -1))
        means, deviations = (each.reshape(designs, -1) for each in moments)
        mean = (means * self._chances).sum(axis=1)
        std = np.sqrt(((deviations**2 + (means - mean[:, None]) ** 2) * self._chances).sum(axis=1))
        return np.asarray(self._sign * (self._of_mean * mean + self._of_std * std))

    def update(self, model: Model, X: Floats, accumulate: bool) -> float:
        before, tested = self._rule, X[tested_designs(model, X)]

        def source(u: Floats) -> Floats:
            """To the quadrature, each state of each design is a design."""
            return self._sample(tested, self._in_every_state(u, len(tested))).reshape(-1, u.shape[-2])

        self._rule, self.error = refine(before, source)
        return 0.0 if self._rule == before else CHANGED
