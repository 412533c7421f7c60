"""What the estimators of all statistics share: sampling their source, and reporting their error."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints, farthest_points
from morbdo.evaluation.evaluator import Evaluator
from morbdo.evaluation.model import Model, StatisticEstimator

#: The half-width of a 95 % confidence interval, in standard errors.
Z_95 = float(special.ndtri(0.975))
#: The movement in β that `update` reports for a new quadrature or correction. It forces another cycle.
CHANGED = 1.0


@dataclass(frozen=True)
class EstimatorSettings:
    """Where the error of a statistic is estimated, and when the user hears of it."""

    #: The most designs of a front at which it is estimated, since each takes many evaluations.
    tested_designs: int = 12
    #: An estimated relative error > `reported` gets a remark.
    reported: float = 0.01
    #: An estimate ≥ `gross` is not quoted. It rests on a few extreme points, so the error may be far greater.
    gross: float = 0.2


_SETTINGS = EstimatorSettings()


class Estimator(StatisticEstimator):
    """An estimator that evaluates its source along the axes of u on which that depends.

    Attributes
    ----------
    error
        The relative error that was estimated at the last `update`.
    """

    #: What `error` is a share of, for the remark.
    _error_unit = ""

    def __init__(self, evaluator: Evaluator, response: int, sign: float) -> None:
        self._evaluator, self._response, self._sign = evaluator, response, sign
        self._axes = evaluator.problem.axes[response]
        self.error = 0.0

    def remark(self, name: str) -> str | None:
        if self.error <= _SETTINGS.reported:
            return None
        quoted = self.error < _SETTINGS.gross
        amount = f"some {100 * self.error:.2g} %{self._error_unit} off" if quoted else "wrong altogether"
        return (
            f"The objective {name!r} may be {amount}: its source has a kink or a step within the scatter, is "
            "very skewed, or has more interacting variables than the quadrature follows. verify measures it "
            "by sampling."
        )

    def _at_every_design(self, u: Floats, designs: int) -> tuple[Ints, Floats]:
        """Points on the source's own axes, in the form that `place` returns.

        `u` has the shape (points, own axes) if the designs share it, or else (designs, points, own axes).
        """
        full = np.zeros((designs, u.shape[-2], len(self._axes)))
        full[..., self._axes] = u
        return np.repeat(np.arange(designs), u.shape[-2]), np.concatenate(full)

    def _sample(self, X: Floats, u: Floats) -> Floats:
        """The response at those points for the designs X, shape (designs, points)."""
        owner, full = self._at_every_design(u, len(X))
        points = self._evaluator.problem.space.points(X[owner], full)
        return self._evaluator.table(points, np.array([self._response])).reshape(len(X), -1)


def tested_designs(model: Model, X: Floats) -> Ints:
    """The rows of X at which errors are estimated: the first, the last, and others spread between them."""
    return farthest_points(model.space.unit(X), _SETTINGS.tested_designs, np.array([0, len(X) - 1]))
