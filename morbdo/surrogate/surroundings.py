"""Refining a surrogate about some designs, for their objectives and for derivatives by the design."""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats
from morbdo.problem.space import Space
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import Points
from morbdo.surrogate.error_bounds import Survey
from morbdo.surrogate.infill import improving
from morbdo.surrogate.rounds import Rounds
from morbdo.surrogate.surrogate import Surrogate

MOVE = 0.05  #: of its size: how far a design variable is varied where its effect is wanted
_NEAR = 1.0  # β: a constraint with less room than this could bind after such a move


def sizes(space: Space, X: Floats) -> Floats:
    """Of each continuous design variable: its value, kept near its range."""
    return np.clip(np.abs(X), space.span / 10, space.span) * space.continuous


def refine_surroundings(
    surrogate: Surrogate,
    rounds: Rounds,
    X: Floats,
    targets: Floats | None,
    tolerance: float,
    rng: np.random.Generator,
) -> None:
    """Run until the objectives at X are known, and runs agree with them.

    With `targets`, the same goes for each variable moved either way, and for the worst points there.
    """
    space, agreed = surrogate.model.space, False
    if targets is not None:
        steps = MOVE * sizes(space, X)[:, None] * np.eye(X.shape[1])
        moved = np.clip(X[:, None] + np.concatenate([steps, -steps], axis=1), space.lower, space.upper)
        X = np.unique(np.vstack([X, *moved]), axis=0)
    while rounds.ending is None:
        surrogate.refit()
        model, radii = (
            surrogate.model,
            np.zeros((len(X), 0)) if targets is None else np.tile(targets, (len(X), 1)),
        )
        model.update_statistics(X)
        worst = Ascent()(model, X, Points.origins(radii, len(space.random_names)))
        survey = Survey(surrogate, X, worst, 1.0, rng)
        near = survey.doubts[: survey.count]
        near = near[np.isin(near.trials.response, near.trials.response[near.excess > -_NEAR])]
        survey.doubts = replace(near, excess=0 * near.excess)  # so that all their doubt counts
        if not len(near) or (agreed and survey.doubt <= tolerance):
            return
        finding = rounds.run(
            improving(survey, near[:0], near[:0], rounds, tolerance), survey.compare, survey.doubt
        )
        agreed = finding is not None and finding.error <= tolerance
