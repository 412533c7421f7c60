"""Crude Monte Carlo, which assumes nothing: for probabilities, and for objectives that are statistics."""

from contextlib import suppress

import numpy as np
from scipy import special

from morbdo.arrays import Floats, ratio
from morbdo.errors import BudgetError
from morbdo.evaluation.model import Model
from morbdo.evaluation.monitor import Stage
from morbdo.reliability.sampling.events import Z95, ChunkedSampler, ChunkRequest, Effort, Estimates, Events
from morbdo.reliability.system import System


def monte_carlo(events: Events, system: System, effort: Effort, seed: int) -> Estimates:
    """The probability of each event and, last, that of the `system`, all from the same samples.

    Sampling stops when the rarest has the precision asked for, or at the budget or a cap of the run.
    """
    with events.model.monitor.stage("sampling", effort.budget) as stage:
        sampler = _FailureCounter(events, system, effort, np.random.default_rng(seed), stage)
        with suppress(BudgetError):
            sampler.run()
    return sampler.estimates()


def sample_statistics(model: Model, x: Floats, effort: Effort, seed: int) -> Floats:
    """Each `Quantile`, `Mean` or `Std` at the design `x`, and the ends of its 95 % interval: (statistics, 3).

    Samples at which a statistic's source has no value are left out of it.
    """
    with model.monitor.stage("sampling the objectives") as stage:
        sampler = _StatisticsSampler(model, x, effort, np.random.default_rng(seed), stage)
        with suppress(BudgetError):
            sampler.run()
    return sampler.found


class _FailureCounter(ChunkedSampler):
    """Counts the standard normal samples at which each event, and the system, fails."""

    def __init__(
        self, events: Events, system: System, effort: Effort, rng: np.random.Generator, stage: Stage
    ) -> None:
        self.events, self.system, self.effort, self.rng, self.stage = events, system, effort, rng, stage
        self.drawn, self.hits = 0, np.zeros(len(events) + 1)

    def request(self) -> ChunkRequest | None:
        rarest = self.hits.min()
        cov = np.sqrt((1 - rarest / self.drawn) / rarest) if rarest else np.inf
        allowed = min(self.effort.budget - self.drawn, self.events.affordable)
        return ChunkRequest(self.drawn, cov, self.events.width, allowed) if cov > self.effort.cov else None

    def draw(self, count: int) -> None:
        g = self.events.evaluate(self.rng.standard_normal((count, self.events.size)))
        system_fails = self.system.margin(g, self.events.constraints) > 0
        self.drawn += count
        self.hits += np.append((g > 0).sum(axis=0), system_fails.sum())
        most = self.hits.max()
        self.stage.update(self.drawn, estimate=f"pf {most / self.drawn:.2e} from {most:,.0f} failures")

    def estimates(self) -> Estimates:
        """The shares of failures, with the exact binomial intervals of Clopper and Pearson (1934)."""
        hits, drawn = self.hits, self.drawn
        if not drawn:
            return Estimates.unknown(len(hits))
        low = np.where(hits > 0, special.betaincinv(np.maximum(hits, 1), drawn - hits + 1, 0.025), 0.0)
        high = np.where(hits < drawn, special.betaincinv(hits + 1, np.maximum(drawn - hits, 1), 0.975), 1.0)
        return Estimates(hits / drawn, low, high, np.full(len(hits), float(drawn)))


class _StatisticsSampler(ChunkedSampler):
    """Keeps the values of the statistics' sources at standard normal samples."""

    #: Sampling stops when every standard error ≤ cov / FINER standard deviations of its source.
    FINER = 3.0
    #: A statistic and its interval are reported from this many values on.
    FEWEST = 10

    def __init__(
        self, model: Model, x: Floats, effort: Effort, rng: np.random.Generator, stage: Stage
    ) -> None:
        self.model, self.x, self.effort, self.rng, self.stage = model, x, effort, rng, stage
        self.stated = {i: stated for i, stated in enumerate(model.problem.statistics) if stated is not None}
        self.values, self.cov = np.empty((0, len(self.stated))), np.inf
        self.found = np.tile([np.nan, -np.inf, np.inf], (len(self.stated), 1))

    def request(self) -> ChunkRequest | None:
        drawn, width = len(self.values), len(self.model.space.names)
        allowed = min(self.effort.budget - drawn, self.model.budget.left)
        return ChunkRequest(drawn, self.cov, width, allowed) if self.cov > self.effort.cov else None

    def draw(self, count: int) -> None:
        space, errors = self.model.space, [0.0]
        u = self.rng.standard_normal((count, len(space.random_names)))
        sources = self.model.sources(space.points(np.tile(self.x, (count, 1)), u))
        self.values = np.vstack([self.values, sources[:, list(self.stated)]])
        for place, statistic in enumerate(self.stated.values()):
            values = self.values[np.isfinite(self.values[:, place]), place]
            if len(values) >= self.FEWEST:
                _, low, high = self.found[place] = statistic.of_samples(values)
                errors.append(float(ratio(high - low, 2 * Z95 * values.std())))
        self.cov = self.FINER * max(errors)
        self.stage.update(len(self.values))
