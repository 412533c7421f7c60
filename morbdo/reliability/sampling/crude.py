"""Crude Monte Carlo, which assumes nothing."""

from contextlib import suppress

import numpy as np
from scipy import special

from morbdo.arrays import Floats, ratio
from morbdo.errors import BudgetError
from morbdo.evaluation.model import Model
from morbdo.reliability.sampling.events import Z95, Effort, Estimates, Events
from morbdo.reliability.system import System


def monte_carlo(events: Events, system: System, effort: Effort, seed: int) -> Estimates:
    """The probability of each event and, last, that of the `system`.

    Sampling stops when every probability is precise enough, or at a cap of the run.
    """
    rng = np.random.default_rng(seed)
    spent, cov, hits = 0, np.inf, np.zeros(len(events) + 1)
    with events.model.monitor.stage("sampling", effort.budget) as stage, suppress(BudgetError):
        while cov > effort.cov:
            count = int(min(effort.chunk(spent, cov, events.width), effort.budget - spent, events.room))
            if not count:
                break
            g = events.margins(rng.standard_normal((count, events.size)))
            spent += count
            hits += np.append((g > 0).sum(axis=0), (system.margin(g, events.constraints) > 0).sum())
            cov = np.sqrt((1 - hits.min() / spent) / hits.min()) if hits.min() else np.inf
            stage.update(spent, estimate=f"pf {hits.max() / spent:.2e} from {hits.max():,.0f} failures")
    return _clopper_pearson(hits, spent) if spent else Estimates.unknown(len(hits))


def _clopper_pearson(hits: Floats, spent: int) -> Estimates:
    low = np.where(hits > 0, special.betaincinv(np.maximum(hits, 1), spent - hits + 1, 0.025), 0.0)
    high = np.where(hits < spent, special.betaincinv(hits + 1, np.maximum(spent - hits, 1), 0.975), 1.0)
    return Estimates(hits / spent, low, high, np.full(len(hits), float(spent)))


# Sampling the objectives that are statistics: a `Quantile`, a `Mean` or a `Std`.


_FINER = 3.0  # the standard error sought is `cov` over this, in deviations of the source: 1.7 % by default
_LEAST = 10  # samples from which a statistic and its interval are reported


def sample_statistics(model: Model, x: Floats, effort: Effort, seed: int) -> Floats:
    """statistics × 3: each one's sampled value at the design `x`, and the ends of its 95 % interval.

    Samples at which a source has no value are left out of its statistic.
    """
    stated = {i: statistic for i, statistic in enumerate(model.problem.statistics) if statistic is not None}
    found, values = np.tile([np.nan, -np.inf, np.inf], (len(stated), 1)), np.empty((0, len(stated)))
    rng, space, cov = np.random.default_rng(seed), model.space, np.inf
    with model.monitor.stage("sampling the objectives") as stage, suppress(BudgetError):
        while cov > effort.cov:
            count = effort.chunk(len(values), cov, len(space.names))
            if not (count := int(min(count, effort.budget - len(values), model.budget.left))):
                break
            u = rng.standard_normal((count, len(space.random_names)))
            values = np.vstack(
                [values, model.sources(space.points(np.tile(x, (count, 1)), u))[:, list(stated)]]
            )
            errors = [0.0]
            for place, (statistic, column) in enumerate(zip(stated.values(), values.T, strict=True)):
                if len(column := column[np.isfinite(column)]) >= _LEAST:
                    _, low, high = found[place] = statistic.of_samples(column)
                    errors.append(float(ratio(high - low, 2 * Z95 * column.std())))
            cov = _FINER * max(errors)
            stage.update(len(values))
    return found
