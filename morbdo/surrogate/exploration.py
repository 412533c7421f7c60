"""The runs that go beyond a front's own doubt: to better designs, and to the edge of crashes."""

import numpy as np

from morbdo.arrays import Floats
from morbdo.surrogate import choosing
from morbdo.surrogate.optimism import Optimist
from morbdo.surrogate.rounds import Rounds
from morbdo.surrogate.survey import Survey
from morbdo.surrogate.trials import Doubts, Trials

#: Of the runs may go to designs that are only hoped to be better; and so much while none is feasible.
_SHARE, _SHARE_INFEASIBLE = 1 / 4, 1 / 2
_THOROUGH = 3  # rounds between thorough looks for better designs, lest a poor front be refined for long
_FRONT_GAIN = 2.5  # times the gain that counts for a single optimum: a front's own spacing is coarser
_HOPES = 2
_HAZARD_ROUNDS = 10  # in which runs close in on a region of crashes beside the front


class Exploration:
    """Keeps count of those runs for one front.

    Attributes
    ----------
    hopes
        Designs from which the next draft should start too.
    """

    def __init__(self, rounds: Rounds, hopes: Floats, tolerance: float, rng: np.random.Generator) -> None:
        self._rounds, self.hopes, self._tolerance, self._rng = rounds, hopes, tolerance, rng
        self._explored = self._hazard_rounds = 0

    def prospects(self, survey: Survey, feasible: bool) -> Doubts:
        """The runs that could show a better design, while those have not had their share."""
        thorough = survey.doubt <= self._tolerance or len(self._rounds.history) % _THOROUGH == _THOROUGH - 1
        found = Optimist(survey, feasible).prospects(self._rng, thorough)
        better = found.gain > self._tolerance * (1 if survey.F.shape[1] == 1 else _FRONT_GAIN)
        self.hopes = found.X[better][:_HOPES]
        allowed = self._explored <= (_SHARE if feasible else _SHARE_INFEASIBLE) * survey.surrogate.runs.made
        return found.doubts[better & (found.doubts.below > self._tolerance) & allowed]

    def batch(self, survey: Survey, prospects: Doubts) -> Trials:
        """The runs of the next round."""
        hazards = survey.hazards[: None if self._hazard_rounds < _HAZARD_ROUNDS else 0]
        trials = choosing.improving(survey, prospects, hazards, self._rounds, self._tolerance)
        self._explored += int((trials.owner < 0).sum())
        self._hazard_rounds += len(hazards) > 0
        return trials

    def ends_at_crashes(self, survey: Survey) -> bool:
        """Whether all that is left in doubt is the edge of a region of crashes, which has had its rounds."""
        spent = self._hazard_rounds >= _HAZARD_ROUNDS
        return spent and len(survey.hazards) > 0 and survey.doubt <= self._tolerance
