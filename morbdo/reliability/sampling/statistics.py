"""Sampling the objectives that are a `Quantile`, a `Mean` or a `Std`.

A quantile's interval holds whatever the tails do, so plain samples serve it. A moment's does not: an event
too rare to be drawn can decide it, and leave no trace in the samples' scatter. So a moment also takes samples
from wider densities, weighted back by defensive importance sampling (Hesterberg 1995). No weight is much
above 1, so that an ordinary moment loses little by it.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, directions, ratio
from morbdo.errors import BudgetError, ModelError
from morbdo.evaluation.model import Model
from morbdo.evaluation.monitor import Stage
from morbdo.problem.statistics import Statistic
from morbdo.reliability.sampling.events import Z95, ChunkedSampler, ChunkRequest, Effort


@dataclass(frozen=True)
class _StatisticsThresholds:
    #: Sampling stops when every standard error ≤ cov / finer standard deviations of its source.
    finer: float = 3.0
    #: A statistic and its interval are reported from this many values on.
    fewest: int = 10
    #: The standard deviation of the wide densities, at which an event at β = 6 is drawn once in 44 times.
    wide: float = 3.0
    #: The share of the samples that each of the three kinds of wide density gets.
    share: float = 0.1
    #: In β: how far a wide sample may take any variable. If the model raises an error there, the next reach
    #: is tried, and zero stands for plain samples alone.
    reaches: tuple[float, ...] = (6.7, 4.3, 0.0)
    #: The pilot has so many samples, or this share of all that are allowed if that is less.
    pilot: int = 300
    pilot_share: float = 0.2
    #: This many of its most extreme values count alike, so that no single one sets a direction.
    extremes: int = 5
    #: A normal interval needs this many hits of a rare event, or with unequal weights an error whose
    #: skewness is at most 1 / √hits (Cochran's rule).
    hits: int = 25
    #: A source that has not varied is taken for a constant after this many wide samples.
    flat: int = 300


_THRESHOLDS = _StatisticsThresholds()


def sample_statistics(model: Model, x: Floats, effort: Effort, seed: int) -> tuple[Floats, Bools]:
    """Each `Quantile`, `Mean` or `Std` at the design `x`, and the ends of its 95 % interval: (statistics, 3).

    Also returns whether each interval rests on too few samples of a rare part. Samples at which a
    statistic's source has no value are left out of it.
    """
    with model.monitor.stage("sampling the objectives") as stage:
        for reach in _THRESHOLDS.reaches:
            sampler = _StatisticsSampler(model, x, effort, np.random.default_rng(seed), stage, reach)
            try:
                with suppress(BudgetError):
                    sampler.run()
                break
            except ModelError:
                if not sampler.wide:
                    raise
    return sampler.found, sampler.doubtful


@dataclass(frozen=True)
class _WideDensities:
    """Centred normal densities in n dimensions, of three kinds that get equal shares of the samples.

    One is wide along a single axis, and one along one of the unit vectors in `leads`, shape (m, n). The third
    has the deviation 1 + (wide − 1) / √n in all directions, since more would leave its samples no weight.
    """

    leads: Floats

    @property
    def _overall(self) -> float:
        return float(1 + (_THRESHOLDS.wide - 1) / np.sqrt(self.leads.shape[1]))

    def widened(self, u: Floats, rng: np.random.Generator) -> Floats:
        """Samples of these densities, from the standard normal samples u."""
        axial, led, overall = np.split(u.copy(), 3)
        axial[np.arange(len(axial)), rng.integers(u.shape[1], size=len(axial))] *= _THRESHOLDS.wide
        leads = self.leads[rng.integers(len(self.leads), size=len(led))]
        led += (_THRESHOLDS.wide - 1) * np.sum(led * leads, axis=1, keepdims=True) * leads
        return np.vstack([axial, led, self._overall * overall])

    def log_ratio(self, u: Floats) -> Floats:
        """The logarithm of their mean density over the standard normal one, shape (samples,)."""

        def each(along: Floats, std: float) -> Floats:
            return np.asarray(along**2 * (1 - std**-2) / 2 - np.log(std))

        kinds = [
            special.logsumexp(each(along, _THRESHOLDS.wide), axis=1, b=1 / along.shape[1])
            for along in (u, u @ self.leads.T)
        ]
        return np.asarray(special.logsumexp([*kinds, each(u, self._overall).sum(axis=1)], axis=0, b=1 / 3))


class _StatisticsSampler(ChunkedSampler):
    """Keeps the values of the statistics' sources, with their weights. Wide samples go out to `reach`."""

    def __init__(
        self, model: Model, x: Floats, effort: Effort, rng: np.random.Generator, stage: Stage, reach: float
    ) -> None:
        self.model, self.x, self.effort, self.rng, self.stage = model, x, effort, rng, stage
        self.stated: Mapping[int, Statistic] = {i: s for i, s in enumerate(model.problem.statistics) if s}
        self.moments = np.flatnonzero([statistic.of_whole_tails for statistic in self.stated.values()])
        responses = model.objectives[list(self.stated)]
        #: The axes of u that each moment's source reads, and those that are widened.
        self.reads = model.problem.axes[responses[self.moments]]
        self.axes = np.asarray(self.reads.any(axis=0))
        self.reach, self.wide = reach, bool(reach and self.axes.any())
        self.densities: _WideDensities | None = None
        self.drawn, self.cov = 0, np.inf
        self.values, self.weights = np.empty((0, len(self.stated))), np.empty(0)
        self.plain = np.empty(0, dtype=bool)
        self.found = np.tile([np.nan, -np.inf, np.inf], (len(self.stated), 1))
        #: Whether a rare part is known to weigh on each interval, or may yet prove to, with too few hits.
        self.doubtful, self.suspect = np.zeros((2, len(self.stated)), dtype=bool)
        self.farthest = np.zeros(len(self.stated))  #: the greatest distance from the median in the pilot

    def request(self) -> ChunkRequest | None:
        if self.wide and self.densities is None:
            self.densities = _WideDensities(self._leads())
        cov = np.inf if (self.doubtful | self.suspect).any() else self.cov
        request = ChunkRequest(len(self.values), cov, len(self.model.space.names), self._allowed)
        return request if cov > self.effort.cov else None

    def draw(self, count: int) -> None:
        u, weights = self.rng.standard_normal((count, len(self.axes))), np.ones(count)
        wide = 3 * int(_THRESHOLDS.share * count) if self.densities else 0
        if self.densities and wide:
            u[:wide, self.axes] = self.densities.widened(u[:wide, self.axes], self.rng)
            log_ratio = np.log(wide / count) + self.densities.log_ratio(u[:, self.axes])
            weights = np.exp(-np.logaddexp(np.log1p(-wide / count), log_ratio))
        self.values = np.vstack([self.values, self._far_out(u[:wide]), self._sources(u[wide:])])
        self.weights = np.append(self.weights, weights)
        self.plain = np.append(self.plain, np.arange(count) >= wide)
        self.cov = _THRESHOLDS.finer * max(self._estimate(*each) for each in enumerate(self.stated.values()))
        self.stage.update(self.drawn)

    @property
    def _allowed(self) -> float:
        return min(self.effort.budget - self.drawn, self.model.budget.left)

    def _estimate(self, place: int, statistic: Statistic) -> float:
        """Bring one statistic up to date. Returns its standard error, in deviations of its source."""
        valued = np.isfinite(self.values[:, place])
        values, weights, plain = self.values[valued, place], self.weights[valued], self.plain[valued]
        if plain.sum() < _THRESHOLDS.fewest:
            return 0.0
        _, low, high = self.found[place] = statistic.of_samples(values[plain])
        std = values[plain].std()
        if place in self.moments and np.ptp(values):
            estimate, std, skewness = statistic.of_weighted_samples(values, weights)
            # Where plain samples agree, there is no sign of a rare part, however few the samples are.
            missed = abs(estimate[0] - (low + high) / 2) > high - low
            skewed = skewness**2 * _THRESHOLDS.hits > 1
            self.doubtful[place] = missed and skewed
            # A hit is a value so far out that a single one would move the plain mean out of its interval.
            far = 2 * Z95 * values[plain].std() * np.sqrt(plain.sum())
            hits = np.sum(np.abs(values - np.median(values)) > far)
            seen = hits or self.farthest[place] > far
            self.suspect[place] = seen and (skewed or hits < _THRESHOLDS.hits)
            _, low, high = self.found[place] = estimate
        elif place in self.moments and self.reads[self.moments == place].any():
            self.doubtful[place] = self.farthest[place] > 0 or np.sum(~self.plain) < _THRESHOLDS.flat
        return np.inf if np.isinf(high - low) else float(ratio(high - low, 2 * Z95 * std))

    def _leads(self) -> Floats:
        """The directions in which the moments' sources take their extremes, by a pilot of wide samples.

        They are the mean of its extreme samples and, for extremes on opposite sides, their principal axis.
        """
        count, leads = int(min(_THRESHOLDS.pilot, _THRESHOLDS.pilot_share * self._allowed)), []
        u = _THRESHOLDS.wide * self.rng.standard_normal((count, len(self.axes))) * self.axes
        pilot = self._far_out(u)
        for place, reads in zip(self.moments, self.reads, strict=True):
            values = pilot[:, place]
            valued = np.isfinite(values)
            if valued.sum() >= _THRESHOLDS.fewest:
                distance = np.abs(values[valued] - np.median(values[valued]))
                self.farthest[place] = distance.max()
                most = np.sort(distance)[-_THRESHOLDS.extremes] or distance.max()
                extreme = (np.minimum(ratio(distance, most), 1)[:, None] * u[valued] * reads)[:, self.axes]
                leads += [extreme.sum(axis=0), np.linalg.svd(extreme, full_matrices=False)[2][0]]
        return directions(np.array([lead for lead in leads if lead.any()] or [np.ones(self.axes.sum())]))

    def _far_out(self, u: Floats) -> Floats:
        """`_sources` at wide samples. A model need not work there, so its failures are not reported."""
        evaluator = self.model.evaluator
        before = evaluator.failures.copy(), evaluator.first_failure.copy()
        try:
            return self._sources(np.clip(u, -self.reach, self.reach))
        finally:
            evaluator.failures, evaluator.first_failure = before

    def _sources(self, u: Floats) -> Floats:
        """The statistics' sources at the samples u, shape (samples, statistics)."""
        if not len(u):
            return np.empty((0, len(self.stated)))
        self.drawn += len(u)
        points = self.model.space.points(np.tile(self.x, (len(u), 1)), u)
        return self.model.sources(points)[:, list(self.stated)]
