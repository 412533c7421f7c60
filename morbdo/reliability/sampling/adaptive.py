"""Sampling that starts from the first-order picture, and does not rest on it.

1. Sample around the MPPs. For most limit states that is all.
2. Where the samples contradict first order, find the failures by subset simulation, fit a normal density to
   them by cross-entropy, and sample from that.
3. Where no such density serves, as with dozens of separate modes, repeat the subset simulation.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats, Ints, directions, norms
from morbdo.errors import BudgetError
from morbdo.evaluation.monitor import Stage
from morbdo.reliability.sampling import subset
from morbdo.reliability.sampling.events import Effort, Estimates, Events
from morbdo.reliability.sampling.importance import INEFFICIENT, Gaussian, Mixture, Trial, aim

_AFFORDABLE = 8  # levels' worth of samples: what a descent, a fit and a first estimate take at the least
_DESCENT, _FIT = 0.5, 0.25  # of the samples left: the most that each takes, so that some remain to measure
_REFITS = 8  # at most; with few variables one will do
_ENOUGH_TO_FIT = 20  # failures
# Effective failures for each variable: the noise in the mean then costs under 1.7 times the samples.
_WELL_FITTED = 2
_INCONSISTENT = 3.0  # standard errors of a descent between it and importance sampling: one has missed a mode
_LEAST_REPEATS = 4  # descents, before their scatter says anything


def sample(events: Events, effort: Effort, seed: int) -> Estimates:
    """The probability of each event. At a cap of the run, whatever is known by then."""
    rng = np.random.default_rng([seed, int(events.constraints[0]), len(events.constraints)])
    with events.model.monitor.stage("sampling") as stage:
        sampler = _Sampler(events, effort, Estimates.unknown(len(events)), rng, stage)
        with suppress(BudgetError):
            sampler.run()
    return sampler.results


@dataclass(frozen=True)
class _Sampler:
    events: Events
    effort: Effort
    results: Estimates
    rng: np.random.Generator
    stage: Stage

    def run(self) -> None:
        left = Trial(self.events, self.effort).run(self.results, self.rng, self.stage)
        while len(left):
            still = self._adapt(left)
            if len(still) == len(left):  # they are too different for one density
                first = left[[np.argmax(self.results.pf[left] / self.events.goals[left])]]
                self._adapt(first)
                still = np.setdiff1d(left, first)
            left = still

    @contextmanager
    def _of(self, rows: Ints) -> Iterator[Estimates]:
        """The results of some events, which are written back whatever happens."""
        part = self.results[rows]
        try:
            yield part
        finally:
            self.results[rows] = part

    def _adapt(self, rows: Ints) -> Ints:
        """Measure some events with a density fitted to them all, and return those that it does not suit."""
        events, effort = self.events[rows], self.effort
        floor = float((effort.remote * events.goals).min())
        with self._of(rows) as results:
            budget = effort.budget - results.samples.max()
            if min(budget, events.room) < _AFFORDABLE * subset.population(events):
                Trial(events, effort, aim(events, effort)[0], np.inf).run(results, self.rng, self.stage)
                return rows[:0]
            self.stage.update(estimate="the samples contradict first order; adapting")
            descent = subset.descend(events, floor, _DESCENT * min(budget, events.room), self.rng)
            results.samples[:] += descent.spent
            if descent.probability <= floor and results.pf.max() < descent.probability:
                results.low[:], results.high[:] = 0.0, descent.probability
                return rows[:0]
            # Subset simulation is the fallback only if it has found what importance sampling knows of.
            sound = descent.pf * np.exp(_INCONSISTENT * descent.cov) > results.low.max() and descent.pf > 0
            if sound:
                events = events.without_crowds()
            mixture = self._fit(events, descent, results, _FIT * min(budget, events.room))
            worst = INEFFICIENT if len(rows) > 1 else descent.spent * descent.cov**2 if sound else np.inf
            unsuited = Trial(events, effort, mixture, max(worst, INEFFICIENT)).run(
                results, self.rng, self.stage
            )
            if results.high.sum() * np.exp(_INCONSISTENT * descent.cov) < descent.pf:
                unsuited = np.arange(len(rows))
            if len(rows) > 1 or not len(unsuited):
                return rows[unsuited]
            self._repeat(events, descent, floor, results)
            return rows[:0]

    def _fit(self, events: Events, descent: subset.Descent, results: Estimates, budget: float) -> Mixture:
        """A density fitted to the failures of a descent, and then to the weighted failures that it gives."""
        mpps = events.mpps[:, events.axes]
        known = directions(np.vstack([descent.trend, *mpps[np.argsort(norms(mpps))[:1]]]))
        failures, fitted = descent.failures, None
        if len(failures) >= _ENOUGH_TO_FIT:
            fitted = Gaussian.fit(failures, np.ones(len(failures)), descent.independent, known)
        mixture = aim(events, self.effort, fitted)[0]
        failures, weights, count = failures[:0], np.empty(0), subset.population(events)
        for _ in range(int(np.clip(budget / count, 1, _REFITS))):
            u, drawn = mixture.draw(count, self.rng)
            failed = (events.event_margins(events.margins(u)) > 0).any(axis=1)
            results.samples[:] += count
            failures, weights = np.vstack([failures, u[failed]]), np.append(weights, drawn[failed])
            if len(weights) >= _ENOUGH_TO_FIT:
                # A few heavy weights would make the fit their own, so the heaviest are levelled.
                levelled = np.minimum(weights, np.sort(weights)[-math.isqrt(len(weights))])
                fitted = Gaussian.fit(failures, levelled, _effective(levelled), known)
                mixture = aim(events, self.effort, fitted)[0]
                mixture.balance(failures, levelled)
            if _effective(weights) >= _WELL_FITTED * (events.size + _ENOUGH_TO_FIT):
                break
        return mixture

    def _repeat(self, events: Events, first: subset.Descent, floor: float, results: Estimates) -> None:
        """Measure a single event by independent descents."""
        found = [first.pf]
        while True:
            mean = np.mean(found, keepdims=True)
            scatter = np.std(found, ddof=1) if len(found) >= _LEAST_REPEATS else 0.0
            error = np.maximum(scatter, first.cov * mean) / np.sqrt(len(found))
            results[:] = Estimates.of_means(mean, error, results.samples)
            self.stage.update(estimate=f"{events.name(0)}: pf {mean[0]:.2e} ± {200 * results.cov[0]:.0f} %")
            undecided = results.low[0] <= events.limits[0] < results.high[0]
            negligible = results.high[0] < self.effort.negligible * events.goals[0]
            precise = self.effort.precise(results, events.goals)[0] or (
                negligible and len(found) >= _LEAST_REPEATS
            )
            left = min(self.effort.budget - results.samples[0], events.room)
            if (precise and not undecided) or left < first.spent + 2 * subset.population(events):
                return
            descent = subset.descend(events, floor, left, self.rng)
            results.samples[:] += descent.spent
            found.append(descent.pf)


def _effective(weights: Floats) -> float:
    """How many equal samples these weighted ones are worth."""
    scaled = weights / max(weights.max(initial=0.0), 1e-300)
    return float(scaled.sum() ** 2 / max(scaled @ scaled, 1e-300))
