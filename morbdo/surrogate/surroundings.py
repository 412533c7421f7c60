"""The acquisition function for the objectives of given designs, and for derivatives by the design."""

import numpy as np

from morbdo.arrays import Floats
from morbdo.problem.space import Space
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import Points
from morbdo.surrogate.error_bounds import ErrorEstimate
from morbdo.surrogate.infill import points_to_improve
from morbdo.surrogate.learning import InfillRounds, Proposal, Purpose, RoundResult

MOVE = 0.05  #: how far a design variable is moved either way where its effect is wanted, in `move_scales`
_COULD_BIND = 1.0  # in β: a constraint is refined if its margin is less than this at any of the designs


def move_scales(space: Space, X: Floats) -> Floats:
    """|X|, clipped to between a tenth of each variable's range and its range; zero if it is discrete."""
    return np.clip(np.abs(X), space.span / 10, space.span) * space.continuous


class SurroundingsAcquisition:
    """Runs where the error bounds of the objectives at the designs X are greatest.

    With `targets` for the constraints, it also covers the designs with each variable moved by ± `MOVE`, and
    the worst points of them all. Every round is a test, which allows an error of the tolerance, and is
    upheld if bound ≤ tolerance after a refit.
    """

    def __init__(
        self, rounds: InfillRounds, X: Floats, targets: Floats | None, rng: np.random.Generator
    ) -> None:
        self._rounds, self._tolerance, self._rng = rounds, rounds.tolerance, rng
        self._X, self._radii = X, np.zeros((len(X), 0))
        if targets is not None:
            space = rounds.surrogate.model.space
            steps = MOVE * move_scales(space, X)[:, None] * np.eye(X.shape[1])
            moved = np.clip(X[:, None] + np.concatenate([steps, -steps], axis=1), space.lower, space.upper)
            self._X = np.unique(np.vstack([X, *moved]), axis=0)
            self._radii = np.tile(targets, (len(self._X), 1))
        self._unused: ErrorEstimate | None = None  # made by `upheld`, and still current

    def propose(self) -> Proposal:
        estimate, self._unused = self._unused or self._estimate(), None
        none = estimate.predictions[:0]
        if not len(estimate.predictions):
            return Proposal(Purpose.NOTHING_TO_TEST, none.points, estimate.bound, estimate.errors)
        points = points_to_improve(estimate, none, none, self._rounds)
        return Proposal(Purpose.TEST, points, estimate.bound, estimate.errors, self._tolerance)

    def upheld(self, result: RoundResult) -> bool:
        self._unused = self._estimate()
        return self._unused.bound <= self._tolerance

    def _estimate(self) -> ErrorEstimate:
        """Refit, and bound the errors of the objectives and of the constraints that could bind."""
        surrogate, X = self._rounds.surrogate, self._X
        surrogate.refit()
        model = surrogate.model
        model.update_statistics(X)
        worst = Ascent()(model, X, Points.origins(self._radii, len(model.space.random_names)))
        estimate = ErrorEstimate(surrogate, X, worst, 1.0, self._rng)
        found = estimate.predictions[: estimate.principal]
        response = found.points.response
        found = found[np.isin(response, response[found.violation > -_COULD_BIND])]
        # A derivative needs the value itself and not just its sign, so a margin is no excuse for an error.
        estimate.predictions = found.but(violation=0 * found.violation)
        return estimate
