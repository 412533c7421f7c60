"""The acquisition function for failure probabilities: runs near the limit states of given designs.

As in AK-MCS (Echard, Gayton and Lemaire, 2011), runs are chosen among the samples that could lie on either
side of the limit. The samples are drawn about the MPPs, so each counts by its importance weight.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, ranks
from morbdo.reliability.certify import worst_points
from morbdo.reliability.mpp.forward import first_order
from morbdo.reliability.sampling.importance import Mixture
from morbdo.surrogate.candidates import Candidates, Predictions
from morbdo.surrogate.error_bounds import candidates_at
from morbdo.surrogate.infill import KrigingBeliever, shortlist
from morbdo.surrogate.learning import (
    STOPPING,
    InfillRounds,
    LearningStatus,
    Proposal,
    Purpose,
    RoundResult,
    learn,
)
from morbdo.surrogate.models.emulator import CRASHES
from morbdo.surrogate.screening import screen
from morbdo.surrogate.surrogate import Residuals, Surrogate


@dataclass(frozen=True)
class LimitStateRules:
    """Which limit states are sampled, how, and which measured errors count."""

    #: Samples in all, and the fewest and most for one pair of a design and a constraint.
    samples: int = 30_000
    samples_per_pair: tuple[int, int] = (100, 2000)
    #: In β: a sample fails by Φ(violation / smoothing), so that a few hundred feel a small shift.
    smoothing: float = 0.15
    #: A probability under negligible · r · its target need only be shown to be that small. r is the greatest
    #: ratio of any probability to its target, clipped to [safest, 1].
    negligible: float = 0.01
    safest: float = 1e-4
    #: In β: a pair is sampled if violation + above > −remote at its worst point on the sphere of target + 1.
    remote: float = 4.0
    #: In β: stands for an infinite violation.
    far: float = 100.0
    #: The fewest samples in a test.
    tested: int = 6
    #: A measured error counts if |predicted violation| ≤ max(near_limit, reach · error), in β.
    near_limit: float = 0.5
    reach: float = 3.0


LIMIT_STATES = LimitStateRules()


@dataclass(frozen=True)
class ProbabilityBounds:
    """Failure probabilities as predicted, and at both error bounds; each of shape (designs, constraints)."""

    low: Floats
    middle: Floats
    high: Floats


class ProbabilityAcquisition:
    """Refines the surrogate for the failure probabilities of the designs X, with these `targets` in β.

    If `final`, the probabilities are themselves the answer. The designs are then screened first, and rounds
    may spend the runs in reserve. A test is made once bound ≤ 2 · tolerance, and allows an error as large.
    """

    def __init__(
        self,
        rounds: InfillRounds,
        X: Floats,
        targets: Floats,
        rng: np.random.Generator,
        final: bool,
    ) -> None:
        self._rounds, self._X, self._targets, self._rng, self._final = rounds, X, targets, rng, final
        self._allowed = STOPPING.probability_allowance * rounds.tolerance
        self._test_error = 0.0  # of the test that confirmed the probabilities, if one did

    def refine(self) -> tuple[ProbabilityBounds, LearningStatus]:
        """Learn, and give bounds that allow for the error of the last runs and the kriging variance."""
        rounds = self._rounds
        self._run_constraints_without_scatter()
        if self._final:
            outer = self._resample().outer
            screen(rounds, outer, self._targets, self._proposal(Purpose.IMPROVE, outer.points))
        status = learn(self, rounds)
        if status is LearningStatus.CONFIRMED:
            return self._samples.bounds(self._test_error), status
        samples = self._resample()
        if self._final and status is LearningStatus.CAPPED:
            # Rounds of another acquisition function may have left runs in reserve, to measure the error.
            rounds.run(self._proposal(Purpose.IMPROVE, samples.choose(rounds, LIMIT_STATES.tested)))
        errors = [result.error for result in rounds.latest(LIMIT_STATES.tested)]
        return samples.bounds(max(errors, default=np.inf)), status

    def propose(self) -> Proposal:
        samples, rounds = self._resample(), self._rounds
        bound = samples.bound
        rounds.surrogate.runs.runner.monitor(f"refining the limit states, error bound {bound:.2g} in β")
        if bound <= self._allowed:
            purpose, points = Purpose.TEST, samples.choose(rounds, max(rounds.size, LIMIT_STATES.tested))
        else:
            purpose, points = Purpose.IMPROVE, samples.choose(rounds, rounds.size)
        return self._proposal(purpose if len(points) else Purpose.NOTHING_TO_TEST, points)

    def upheld(self, result: RoundResult) -> bool:
        if not self._samples.withstand_refit(self._allowed):
            return False
        self._test_error = result.error
        return True

    def _proposal(self, purpose: Purpose, points: Candidates) -> Proposal:
        return Proposal(
            purpose, points, self._samples.bound, self._samples.errors, self._allowed, self._final
        )

    def _resample(self) -> "LimitStateSamples":
        self._rounds.surrogate.refit()
        self._samples = LimitStateSamples(self._rounds.surrogate, self._X, self._targets, self._rng)
        return self._samples

    def _run_constraints_without_scatter(self) -> None:
        """A constraint that reads no random variable is settled by one run at each design."""
        surrogate, count = self._rounds.surrogate, len(self._targets)
        model = surrogate.model
        certain = np.flatnonzero(surrogate.modelled[:count] & ~model.problem.axes[:count].any(axis=1))
        served = [certain[surrogate.serves(function)[certain]] for function in surrogate.functions]
        if responses := sorted({int(each[0]) for each in served if len(each)}):
            surrogate.run(Candidates.join(*(Candidates.at_means(model, self._X, each) for each in responses)))


class LimitStateSamples:
    """Predictions at importance samples about the MPPs of the designs X, and the probabilities they give.

    Each pair of a design and a slow constraint first gets an *outer point*: its worst point on the sphere of
    its target + 1. The pairs that are near their limit there are sampled, the least certain first if there
    are too many. The others get the first-order probability Φ(violation − radius) of that point.
    """

    def __init__(self, surrogate: Surrogate, X: Floats, targets: Floats, rng: np.random.Generator) -> None:
        model, rules = surrogate.model, LIMIT_STATES
        self._surrogate, self._shape = surrogate, (len(X), len(targets))
        radii = np.where((targets > 0) & surrogate.modelled[model.constraints], targets + 1, 0.0)
        outer = worst_points(model, X, np.tile(radii, (len(X), 1))).worst()
        outer = outer[outer.beta > 0]
        with_value = outer.but(slope=outer.slope * np.isfinite(outer.g))
        self.outer, self._radii = surrogate.predict(candidates_at(model, X, with_value)), outer.beta

        (low, middle, high), allowed = self._first_order(0.0), special.ndtr(-targets)
        greatest = (middle / allowed[outer.constraint]).max(initial=rules.safest)
        self._negligible = rules.negligible * allowed * min(greatest, 1.0)
        width = np.where(
            self._near, (high - low) / np.maximum(low, self._negligible[outer.constraint]), -np.inf
        )
        total = surrogate.affordable(rules.samples)
        chosen = self._near & (ranks(0 * outer.owner, width) < total // rules.samples_per_pair[0])
        outer, heads = outer[chosen], self.outer.points[chosen]
        self._sampled = np.zeros(self._shape, dtype=bool)
        self._sampled[outer.owner, outer.constraint] = True

        mpps = first_order(model, X, np.tile(targets, (len(X), 1)), self._sampled)[1]
        count = int(np.clip(total // max(len(heads), 1), *rules.samples_per_pair))
        points, weights = heads[np.repeat(np.arange(len(heads)), count)], np.empty((len(heads), count))
        for row in range(len(heads)):
            centres = mpps[mpps.pair_id == outer.pair_id[row]]
            centres = centres if len(centres) else outer[[row]]
            axes = np.flatnonzero(model.problem.axes[outer.constraint[row]])
            drawn = slice(row * count, (row + 1) * count)
            points.u[drawn, axes], weights[row] = Mixture(centres.u[:, axes], outer.beta[row]).draw(
                count, rng
            )
            points.unit[drawn] = centres.slope.max() or heads.unit[row]
        self._weights, self._predictions = weights.ravel() / count, self._predict(points)
        self._first_middle = self.bounds().middle

    def bounds(self, error: float = 0.0) -> ProbabilityBounds:
        """The probabilities, with every prediction's error bounds raised to at least this `error`, in β."""
        tables, outer, samples = np.zeros((3, *self._shape)), self.outer.points, self._predictions.points
        tables[:, outer.owner, outer.response] = self._first_order(error)
        tables[:, self._sampled] = 0
        for table, violation in zip(tables, _low_middle_high(self._predictions, error), strict=True):
            failed = special.ndtr(violation / LIMIT_STATES.smoothing)
            np.add.at(table, (samples.owner, samples.response), self._weights * failed)
        return ProbabilityBounds(*tables)

    @property
    def bound(self) -> float:
        """The most by which a sampled probability could be wrong, in β."""
        bounds = self.bounds()
        return max(self._distance(bounds.high, bounds.middle), self._distance(bounds.middle, bounds.low))

    def withstand_refit(self, allowed: float) -> bool:
        """Refit, and tell whether the probabilities' movement and their `bound` are both within `allowed`.

        No further pair may have come near its limit either: a crash, or an error far from any limit, can
        show that the samples were in the wrong place.
        """
        self._surrogate.refit()
        was_near = self._near
        self.outer = self._surrogate.predict(self.outer.points)
        self._predictions = self._predict(self._predictions.points)
        moved = self._distance(self.bounds().middle, self._first_middle)
        return max(moved, self.bound) <= allowed and not (self._near & ~was_near).any()

    def choose(self, rounds: InfillRounds, count: int) -> Candidates:
        """The `count` samples, rounded up to whole batches, whose uncertain sign matters most.

        The criterion is the change of a sample's smoothed failure indicator between its error bounds, times
        √(φ(u) · weight) / pf. The density φ is in it because a run settles its neighbours too, and those are
        many where the weights are small.
        """
        predictions, points = self._predictions, self._predictions.points
        if not len(points):
            return points
        pf = np.maximum(self._first_middle, self._negligible)[points.owner, points.response]
        stakes = np.sqrt(np.exp(-((points.u**2).sum(axis=1)) / 2) * self._weights) / pf

        def ambiguity(each: Predictions, left: Floats | float) -> Floats:
            high, low = each.violation + left * each.above, each.violation - left * each.below
            return special.ndtr(high / LIMIT_STATES.smoothing) - special.ndtr(low / LIMIT_STATES.smoothing)

        rows = shortlist(predictions, stakes * ambiguity(predictions, 1.0))
        self._surrogate.focus_on(points.X, predictions[rows])
        batch = KrigingBeliever(self._surrogate, predictions[rows])
        batch.fill(lambda each, left: stakes[rows] * ambiguity(each, left), rounds.rounded(count))
        return batch.points

    def errors(self, points: Candidates, residuals: list[Residuals]) -> Predictions:
        """The errors of runs near a limit, but for safe points whose probability is negligible."""
        found = self._surrogate.errors_at(points, residuals)
        matters = self.bounds().high[points.owner, points.response] > self._negligible[points.response]
        near = np.abs(found.violation) <= np.maximum(
            LIMIT_STATES.near_limit, LIMIT_STATES.reach * found.error
        )
        return found[near & (matters | (found.violation + found.above > 0))]

    @property
    def _near(self) -> Bools:
        """For each outer point, whether its pair is near enough to the limit to be sampled."""
        return self.outer.violation + self.outer.above > -LIMIT_STATES.remote

    def _predict(self, points: Candidates) -> Predictions:
        """Between good runs and a crash a sample may fail or not, so its bounds there cover both."""
        found, risk, far = (
            self._surrogate.predict(points),
            self._surrogate.crash_risk(points),
            LIMIT_STATES.far,
        )
        unsure = (risk > CRASHES.suspect_risk) & (risk < 1 - CRASHES.suspect_risk)
        return found.but(
            violation=np.clip(found.violation, -far, far),
            above=np.where(unsure, 2 * far, found.above),
            below=np.where(unsure, 2 * far, found.below),
        )

    def _first_order(self, error: float) -> Floats:
        """The low, middle and high first-order probability of each outer point, shape (3, pairs)."""
        return special.ndtr(_low_middle_high(self.outer, error) - self._radii)

    def _distance(self, first: Floats, second: Floats) -> float:
        """The most by which two tables differ in a sampled probability that is not negligible, in β."""
        indices = special.ndtri(np.clip([first, second], self._negligible, 1 - 1e-3))
        return float(np.ptp(indices, axis=0)[self._sampled].max(initial=0.0))


def _low_middle_high(predictions: Predictions, error: float) -> Floats:
    """The violations at the lower bound, as predicted, and at the upper bound, at least `error` apart."""
    violation = np.clip(predictions.violation, -LIMIT_STATES.far, LIMIT_STATES.far)
    below, above = np.maximum(predictions.below, error), np.maximum(predictions.above, error)
    return np.array([violation - below, violation, violation + above])
