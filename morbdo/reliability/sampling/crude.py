"""Crude Monte Carlo, which assumes nothing."""

from contextlib import suppress

import numpy as np
from scipy import special

from morbdo.errors import BudgetError
from morbdo.evaluation.monitor import Stage
from morbdo.reliability.sampling.events import ChunkedSampler, ChunkRequest, Effort, Estimates, Events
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
