"""Crude Monte Carlo, which assumes nothing."""

from contextlib import suppress

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats
from morbdo.errors import BudgetError
from morbdo.reliability.sampling.estimates import Effort, Estimates
from morbdo.reliability.sampling.events import Events


def monte_carlo(events: Events, system: Bools, effort: Effort, seed: int) -> Estimates:
    """The probability of each event and, last, that of any in `system`.

    Sampling stops when every probability is precise enough, or at a cap of the run.
    """
    rng = np.random.default_rng(seed)
    spent, cov, hits = 0, np.inf, np.zeros(len(events) + 1)
    with events.model.monitor.stage("sampling", effort.budget) as stage, suppress(BudgetError):
        while cov > effort.cov:
            count = int(min(effort.chunk(spent, cov, events.width), effort.budget - spent, events.room))
            if not count:
                break
            failed = events.margins(rng.standard_normal((count, events.size))) > 0
            spent += count
            hits += np.append(failed.sum(axis=0), failed[:, system].any(axis=1).sum())
            cov = np.sqrt((1 - hits.min() / spent) / hits.min()) if hits.min() else np.inf
            stage.update(spent, estimate=f"pf {hits.max() / spent:.2e} from {hits.max():,.0f} failures")
    return _clopper_pearson(hits, spent) if spent else Estimates.unknown(len(hits))


def _clopper_pearson(hits: Floats, spent: int) -> Estimates:
    low = np.where(hits > 0, special.betaincinv(np.maximum(hits, 1), spent - hits + 1, 0.025), 0.0)
    high = np.where(hits < spent, special.betaincinv(hits + 1, np.maximum(spent - hits, 1), 0.975), 1.0)
    return Estimates(hits / spent, low, high, np.full(len(hits), float(spent)))
