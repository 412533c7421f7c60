"""Sampling the objectives that are statistics: a `Quantile`, a `Mean` or a `Std`."""

from contextlib import suppress

import numpy as np

from morbdo.arrays import Floats, ratio
from morbdo.errors import BudgetError
from morbdo.model.model import Model
from morbdo.reliability.sampling.estimates import Z95, Effort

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
