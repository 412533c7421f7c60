"""Sampling that starts from the first-order picture, and does not rest on it.

1. Sample around the MPPs (`importance`). For most limit states that is all.
2. Where the samples contradict first order, find the failures by subset simulation (`subset`), fit a normal
   density to them by the cross-entropy method, and sample from that.
3. Where no such density serves, as with dozens of separate modes, average repeated subset simulations.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats, Ints, directions, norms
from morbdo.errors import BudgetError
from morbdo.evaluation.monitor import Stage
from morbdo.reliability.sampling import subset
from morbdo.reliability.sampling.events import Effort, Estimates, Events, SamplingStatus
from morbdo.reliability.sampling.importance import (
    INEFFICIENT,
    Gaussian,
    ImportanceSampler,
    Mixture,
    aimed_mixture,
)
from morbdo.reliability.sampling.subset import SubsetRun, SubsetStatus


@dataclass(frozen=True)
class _AdaptationThresholds:
    #: Step 2 is taken only if the samples left ≥ least_levels · the samples in a level of subset simulation.
    #: A subset simulation, a fit and a first estimate take at least that.
    least_levels: int = 8
    #: The shares of the samples left that the subset simulation and the fit may take, so that some remain.
    subset_share: float = 0.5
    fit_share: float = 0.25
    #: The most rounds of fitting. With few variables one will do.
    refits: int = 8
    #: The fewest failures to which a density is fitted.
    least_failures: int = 20
    #: A fit is final when the effective failures ≥ well_fitted · (variables + least_failures). The noise in
    #: its mean then costs under 1.7 times the samples.
    well_fitted: int = 2
    #: If subset simulation and importance sampling differ by more than a factor exp(inconsistent · the
    #: former's cov), the lower of them has missed a mode.
    inconsistent: float = 3.0
    #: The subset simulations that it takes before their scatter says anything.
    least_repeats: int = 4


_THRESHOLDS = _AdaptationThresholds()


def sample(events: Events, effort: Effort, seed: int) -> Estimates:
    """The probability of each event; at a cap of the run, whatever is known by then."""
    rng = np.random.default_rng([seed, int(events.constraints[0]), len(events.constraints)])
    with events.model.monitor.stage("sampling") as stage:
        sampler = _AdaptiveSampler(events, effort, Estimates.unknown(len(events)), rng, stage)
        with suppress(BudgetError):
            sampler.run()
    return sampler.results


@dataclass(frozen=True)
class _AdaptiveSampler:
    """The three steps for some `events`. Each step keeps `results` up to date as it goes."""

    events: Events
    effort: Effort
    results: Estimates
    rng: np.random.Generator
    stage: Stage

    def run(self) -> None:
        """Take step 1 for all the events, and adapt for those that it does not suit, together if possible."""
        left = self._sample_from(None, INEFFICIENT)
        while len(left):
            still = self._adapt_for(left)
            if len(still) == len(left):  # they are too different for one density, so take the likeliest alone
                first = left[[np.argmax(self.results.pf[left] / self.events.goals[left])]]
                self._adapt_for(first)
                still = np.setdiff1d(left, first)
            left = still

    def _adapt_for(self, rows: Ints) -> Ints:
        """Take steps 2 and 3 for some of the events, and return those that are still not measured."""
        part = _AdaptiveSampler(self.events[rows], self.effort, self.results[rows], self.rng, self.stage)
        try:
            return rows[part._adapt()]
        finally:  # what was found before a cap ended the run still counts
            self.results[rows] = part.results

    def _adapt(self) -> Ints:
        """Measure all the events with one fitted density, and return those that it does not suit.

        A single event is always measured: by step 3, if its density does not suit it.
        """
        events, effort, results = self.events, self.effort, self.results
        every, none = np.arange(len(events)), np.empty(0, dtype=np.intp)
        floor, budget = float((effort.remote * events.goals).min()), effort.budget - results.samples.max()
        if min(budget, events.affordable) < _THRESHOLDS.least_levels * subset.population(events):
            self._sample_from(aimed_mixture(events, effort)[0], np.inf)
            return none

        self.stage.update(estimate="the samples contradict first order; adapting")
        allowed = _THRESHOLDS.subset_share * min(budget, events.affordable)
        run = subset.simulate(events, floor, allowed, self.rng)
        results.samples[:] += run.spent
        if run.status is SubsetStatus.BELOW_FLOOR and results.pf.max() < run.probability:
            results.low[:], results.high[:] = 0.0, run.probability
            return none

        # Subset simulation can be fallen back on only if it has found all that importance sampling knows of.
        tolerance = np.exp(_THRESHOLDS.inconsistent * run.cov)
        trusted = run.pf > 0 and run.pf * tolerance > results.low.max()
        if len(events) > 1:
            highest_cost = INEFFICIENT
        else:
            highest_cost = max(run.spent * run.cov**2, INEFFICIENT) if trusted else np.inf
        aimed_at = events.without_crowded_mpps() if trusted else events
        mixture = self._fit(aimed_at, run, _THRESHOLDS.fit_share * min(budget, events.affordable))
        unsuited = self._sample_from(mixture, highest_cost)
        if results.high.sum() * tolerance < run.pf:  # the density has missed what subset simulation found
            unsuited = every
        if len(events) > 1 or not len(unsuited):
            return unsuited
        self._repeat_subset_simulation(run, floor)
        return none

    def _sample_from(self, mixture: Mixture | None, highest_cost: float) -> Ints:
        """Run an `ImportanceSampler`, and return the events that its density does not suit."""
        sampler = ImportanceSampler(
            self.events, self.effort, self.results, self.rng, self.stage, mixture, highest_cost
        )
        sampler.run()
        return np.flatnonzero(sampler.unsuited)

    def _fit(self, events: Events, run: SubsetRun, budget: float) -> Mixture:
        """A density fitted to the failures of a subset simulation, and then to its own weighted ones."""
        mpps = events.mpps[:, events.axes]
        known = directions(np.vstack([run.trend, *mpps[np.argsort(norms(mpps))[:1]]]))
        failures, fitted = run.failures, None
        if len(failures) >= _THRESHOLDS.least_failures:
            fitted = Gaussian.fit(failures, np.ones(len(failures)), run.independent, known)
        mixture = aimed_mixture(events, self.effort, fitted)[0]

        failures, weights, count = failures[:0], np.empty(0), subset.population(events)
        for _ in range(int(np.clip(budget / count, 1, _THRESHOLDS.refits))):
            u, new_weights = mixture.draw(count, self.rng)
            failed = (events.limit_states(events.evaluate(u)) > 0).any(axis=1)
            self.results.samples[:] += count
            failures, weights = np.vstack([failures, u[failed]]), np.append(weights, new_weights[failed])
            if len(weights) >= _THRESHOLDS.least_failures:
                # A few heavy weights would decide the fit alone, so the heaviest √n are cut to one size.
                clipped = np.minimum(weights, np.sort(weights)[-math.isqrt(len(weights))])
                fitted = Gaussian.fit(failures, clipped, _effective_size(clipped), known)
                mixture = aimed_mixture(events, self.effort, fitted)[0]
                mixture.balance(failures, clipped)
            if _effective_size(weights) >= _THRESHOLDS.well_fitted * (
                events.size + _THRESHOLDS.least_failures
            ):
                break
        return mixture

    def _repeat_subset_simulation(self, first: SubsetRun, floor: float) -> SamplingStatus:
        """Measure a single event by the mean of independent subset simulations.

        The standard error of one is the larger of their scatter and of what theory gives for the `first`.
        """
        events, effort, results, found = self.events, self.effort, self.results, [first.pf]
        while True:
            mean, several = np.mean(found, keepdims=True), len(found) >= _THRESHOLDS.least_repeats
            scatter = np.std(found, ddof=1) if several else 0.0
            error = np.maximum(scatter, first.cov * mean) / np.sqrt(len(found))
            results[:] = Estimates.of_means(mean, error, results.samples)
            self.stage.update(estimate=f"{events.name(0)}: pf {mean[0]:.2e} ± {200 * results.cov[0]:.0f} %")

            negligible = several and results.high[0] < effort.negligible * events.goals[0]
            enough = negligible or effort.precise(results, events.goals)[0]
            if enough and not results.undecided(events.limits)[0]:
                return SamplingStatus.FINISHED
            left = min(effort.budget - results.samples[0], events.affordable)
            if left < first.spent + 2 * subset.population(events):
                return SamplingStatus.OUT_OF_SAMPLES
            run = subset.simulate(events, floor, left, self.rng)
            results.samples[:] += run.spent
            found.append(run.pf)


def _effective_size(weights: Floats) -> float:
    """(Σ w)² / Σ w²: how many samples of equal weight these weighted ones are worth."""
    scaled = weights / max(weights.max(initial=0.0), 1e-300)
    return float(scaled.sum() ** 2 / max(scaled @ scaled, 1e-300))
