"""Refining a surrogate near the limit states, until the failure probabilities of some designs are known.

As in AK-MCS (Echard, Gayton and Lemaire, 2011) the runs are chosen among the samples, where a sample could
lie on either side of the limit. The samples are drawn about the MPPs, so each counts by its weight.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, ranks
from morbdo.reliability.certify import worst_points
from morbdo.reliability.mpp.forward import first_order
from morbdo.reliability.sampling.importance import Mixture
from morbdo.surrogate.candidates import Doubts, Trials
from morbdo.surrogate.error_bounds import HAZARD, trials_at
from morbdo.surrogate.infill import Batch, shortlist
from morbdo.surrogate.rounds import Ending, Rounds
from morbdo.surrogate.surrogate import Surrogate

#: Times the tolerance: the doubt allowed in the β of a probability. The usual one is then 7 % at β = 3.
ALLOWANCE = 2.0
_SAMPLES, _PER_PAIR = 30_000, (100, 2000)  # in all, and the fewest and most for one design and constraint
_BLUR = 0.15  # β: the limit is blurred by this much, so that a few hundred samples feel a small shift of it
_NEGLIGIBLE = 0.01  # of the target: a smaller probability need only be known to be that small
_SAFEST = 1e-4  # of the target: down to this, the greatest probability of safer designs stands for the target
_REMOTE = 4.0  # β: a constraint with this much room beyond its target, for all its doubt, is not sampled
_FAR = 100.0  # β: stands for an infinite excess
_CHECKED = 6  # runs at least, which must come out as predicted
_RELEVANT = 0.5  # β: an error counts at samples this near the limit, and where it is a third of the way


@dataclass(frozen=True)
class Bounds:
    """designs × constraints: failure probabilities as predicted, and as low and high as the doubt allows."""

    low: Floats
    middle: Floats
    high: Floats


class LimitStates:
    """The doubts about the designs X, at samples about the MPPs of constraints with these `targets`."""

    def __init__(self, surrogate: Surrogate, X: Floats, targets: Floats, rng: np.random.Generator) -> None:
        self.surrogate, self._shape = surrogate, (len(X), len(targets))
        trials, self._weights = self._sample(X, targets, rng)
        self.doubts = self._doubted(trials)
        self._middle = self.bounds().middle

    def _doubted(self, trials: Trials) -> Doubts:
        doubts, risk = self.surrogate.doubt(trials), self.surrogate.risk(trials)
        # Between good runs and a crash a sample may fail or not, whatever its value would be.
        unsure = (risk > HAZARD) & (risk < 1 - HAZARD)
        return replace(
            doubts,
            excess=np.clip(doubts.excess, -_FAR, _FAR),
            above=np.where(unsure, 2 * _FAR, doubts.above),
            below=np.where(unsure, 2 * _FAR, doubts.below),
        )

    def _sample(self, X: Floats, targets: Floats, rng: np.random.Generator) -> tuple[Trials, Floats]:
        model, samples = self.surrogate.model, self.surrogate.affordable(_SAMPLES)
        radii = np.tile(
            (targets + 1) * (targets > 0) * self.surrogate.modelled[model.constraints], (len(X), 1)
        )
        outer = worst_points(model, X, radii).worst()
        outer = outer[outer.beta > 0]
        self._heads = self.surrogate.doubt(
            trials_at(model, X, outer.but(slope=outer.slope * np.isfinite(outer.g)))
        )
        self._radii = outer.beta
        (low, middle, high), goals = self._first_order(0.0), special.ndtr(-targets)
        greatest = (middle / goals[outer.constraint]).max(initial=_SAFEST)
        self._floor = _NEGLIGIBLE * goals * min(greatest, 1.0)
        near = self._near
        urgency = np.where(near, (high - low) / np.maximum(low, self._floor[outer.constraint]), -np.inf)
        near &= ranks(0 * outer.owner, urgency) < samples // _PER_PAIR[0]
        outer, heads = outer[near], self._heads.trials[near]
        self._sampled = np.zeros(self._shape, dtype=bool)
        self._sampled[outer.owner, outer.constraint] = True
        mpps = first_order(model, X, np.tile(targets, (len(X), 1)), self._sampled)[1]
        count = int(np.clip(samples // max(len(heads), 1), *_PER_PAIR))
        trials, weights = heads[np.repeat(np.arange(len(heads)), count)], np.empty((len(heads), count))
        for row in range(len(heads)):
            own = mpps[mpps.pair_id == outer.pair_id[row]]
            axes = np.flatnonzero(model.problem.axes[outer.constraint[row]])
            own = own if len(own) else outer[[row]]
            drawn = slice(row * count, (row + 1) * count)
            trials.u[drawn, axes], weights[row] = Mixture(own.u[:, axes], outer.beta[row]).draw(count, rng)
            trials.unit[drawn] = own.slope.max() or heads.unit[row]
        return trials, weights.ravel() / count

    @property
    def _near(self) -> Bools:
        return self._heads.excess + self._heads.above > -_REMOTE

    def _first_order(self, error: float) -> Floats:
        """The three probabilities of each design and constraint, from its worst point beyond the target."""
        return special.ndtr(_shifted(self._heads, error) - self._radii)

    def bounds(self, error: float = 0.0) -> Bounds:
        """With every prediction at least as much in doubt as this `error`, in β."""
        tables, heads, trials = np.zeros((3, *self._shape)), self._heads.trials, self.doubts.trials
        tables[:, heads.owner, heads.response] = self._first_order(error)
        tables[:, self._sampled] = 0
        for table, excess in zip(tables, _shifted(self.doubts, error), strict=True):
            np.add.at(table, (trials.owner, trials.response), self._weights * special.ndtr(excess / _BLUR))
        return Bounds(*tables)

    @property
    def doubt(self) -> float:
        """By how much any sampled probability could be off, in β."""
        bounds = self.bounds()
        return max(self._apart(bounds.high, bounds.middle), self._apart(bounds.middle, bounds.low))

    def _apart(self, first: Floats, second: Floats) -> float:
        """The most by which two tables differ in any sampled probability, in β."""
        indices = special.ndtri(np.clip([first, second], self._floor, 1 - 1e-3))
        return float(np.ptp(indices, axis=0)[self._sampled].max(initial=0.0))

    def withstands_refit(self, allowed: float) -> bool:
        """Take in the latest runs, and say whether the probabilities stay where they were, and as sure.

        A crash, or an error far from any limit, can show that the samples were in the wrong place.
        """
        self.surrogate.refit()
        near = self._near
        self._heads, self.doubts = self.surrogate.doubt(self._heads.trials), self._doubted(self.doubts.trials)
        moved = self._apart(self.bounds().middle, self._middle)
        return max(moved, self.doubt) <= allowed and not (self._near & ~near).any()

    def choose(self, rounds: Rounds, count: int) -> Trials:
        """The samples whose side of the limit is in doubt, each by the probability that lies about it."""
        doubts, trials = self.doubts, self.doubts.trials
        if not len(trials):
            return trials
        # A run settles its neighbours too, and those are many where the weights are small.
        density = -((trials.u**2).sum(axis=1)) / 2
        scale = np.maximum(self._middle, self._floor)[trials.owner, trials.response]
        stake = np.sqrt(np.exp(density) * self._weights) / scale

        def worth(own: Doubts, stakes: Floats, left: Floats | float) -> Floats:
            higher, lower = own.excess + left * own.above, own.excess - left * own.below
            return stakes * (special.ndtr(higher / _BLUR) - special.ndtr(lower / _BLUR))

        rows = shortlist(doubts, worth(doubts, stake, 1.0))
        self.surrogate.attend(trials, doubts[rows])
        batch = Batch(self.surrogate, doubts[rows])
        batch.fill(lambda own, left: worth(own, stake[rows], left), rounds.rounded(count))
        return batch.doubts.trials[batch.picked]

    def unsampled(self, count: int) -> Trials:
        """The worst points of designs that a slow function is predicted to leave far from every limit.

        No sample tests that prediction. Of many such designs, the `count` in most doubt are taken.
        """
        heads, rows = self._heads, []
        owner, response = heads.trials.owner, heads.trials.response
        for function in self.surrogate.functions:
            served = self.surrogate.serves(function)[response]
            own = np.flatnonzero(served & ~np.isin(owner, owner[served & self._sampled[owner, response]]))
            own = own[ranks(owner[own], (heads.excess + heads.above)[own]) == 0]
            rows.append(own[np.argsort(-heads.above[own], kind="stable")[:count]])
        return heads.trials[np.unique(np.concatenate(rows))]

    def compare(self, trials: Trials, residuals: list[dict[str, Floats]]) -> Doubts:
        """What runs at `trials` have shown, where that bears on a probability."""
        found = Doubts.join(
            *(self.surrogate.errors(trials[[row]], each) for row, each in enumerate(residuals))
        )
        counts = self.bounds().high[trials.owner, trials.response] > self._floor[trials.response]
        near = np.abs(found.excess) <= np.maximum(_RELEVANT, 3 * (found.above + found.below))
        return found[near & (counts | (found.excess + found.above > 0))]


def _shifted(doubts: Doubts, error: float) -> Floats:
    """The lowest, the predicted and the highest excess."""
    below, above, excess = (
        np.maximum(doubts.below, error),
        np.maximum(doubts.above, error),
        np.clip(doubts.excess, -_FAR, _FAR),
    )
    return np.array([excess - below, excess, excess + above])


def _run_certain(surrogate: Surrogate, X: Floats, targets: Floats) -> None:
    """A constraint that reads no random variable is settled by one run at each design."""
    certain = np.flatnonzero(
        surrogate.modelled[: len(targets)] & ~surrogate.model.problem.axes[: len(targets)].any(axis=1)
    )
    served = {
        int(certain[own.argmax()]) for f in surrogate.functions if (own := surrogate.serves(f)[certain]).any()
    }
    if served:
        surrogate.run(
            Trials.join(*(Trials.at_means(surrogate.model, X, response) for response in sorted(served)))
        )


def refine_probabilities(
    surrogate: Surrogate,
    rounds: Rounds,
    X: Floats,
    targets: Floats,
    tolerance: float,
    rng: np.random.Generator,
    last: bool,
) -> tuple[Bounds, Ending]:
    """Run until the probabilities are no longer in doubt, and runs at the limit states agree.

    See `Rounds.run` for `last`.
    """
    allowed = ALLOWANCE * tolerance
    _run_certain(surrogate, X, targets)
    while True:
        surrogate.refit()
        states = LimitStates(surrogate, X, targets, rng)
        if (ending := rounds.ending) is not None:
            if (
                last and ending is Ending.CAPPED
            ):  # earlier rounds may have kept runs back to measure the error
                rounds.run(states.choose(rounds, _CHECKED), states.compare, states.doubt, last)
            break
        settled = states.doubt <= allowed
        surrogate.runs.runner.monitor(f"refining the limit states, in doubt by {states.doubt:.2g} in β")
        trials = states.choose(rounds, max(rounds.size, _CHECKED * settled))
        trials = Trials.join(trials, states.unsampled(_CHECKED * (settled and last)))
        if not len(trials):
            return states.bounds(), Ending.CONFIRMED
        finding = rounds.run(trials, states.compare, states.doubt, last)
        error = finding.error if settled and finding is not None and finding.whole else np.inf
        if error <= allowed and states.withstands_refit(allowed):
            return states.bounds(error), Ending.CONFIRMED
    return states.bounds(max((each.error for each in rounds.latest(_CHECKED)), default=np.inf)), ending
