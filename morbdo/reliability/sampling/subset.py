"""Subset simulation (Au and Beck, 2001): reaching failure through a chain of ever rarer events.

Each level keeps the highest tenth of the samples, and grows a Markov chain from each of them that stays above
their threshold. It needs no gradient and no MPP, and works in any number of variables. The chains take the
adaptive conditional steps of Papaioannou, Betz, Zwirglmaier and Straub (2015).
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy import special

from morbdo.arrays import Floats
from morbdo.reliability.sampling.events import Events


@dataclass(frozen=True)
class _SubsetThresholds:
    #: The states of each chain, so that each level is 1 / chain as likely as the one before.
    chain: int = 10
    #: A level has ten samples for each variable, but at least and at most so many.
    population: tuple[int, int] = (1_000, 5_000)
    #: In u. The standard deviation of a chain's step at first.
    first_step: float = 0.6
    #: The step is adapted towards this share of accepted moves, at which chains mix best.
    acceptance: float = 0.44
    #: The factor by which the correlation along the chains is taken to raise the variance of a level.
    dependence: float = 3.0


_THRESHOLDS = _SubsetThresholds()


class SubsetStatus(Enum):
    """Why a subset simulation has gone to no further level."""

    REACHED = auto()  #: a tenth of the samples are above the value sought
    BELOW_FLOOR = auto()  #: the last level is too rare to matter
    PLATEAU = auto()  #: all the samples have one value, so there is no way up
    OUT_OF_SAMPLES = auto()


@dataclass(frozen=True)
class SubsetRun:
    """One subset simulation, towards the occurrence of any of some events."""

    status: SubsetStatus
    probability: float  #: of the last level reached
    samples: Floats  #: (n, size) from that level
    g: Floats  #: (n,) the highest of the events' limit states at each, in units of `scales`
    scales: Floats  #: (constraints,)
    levels: int  #: how many levels there were after the first, independent samples
    slope: float  #: by how much g rose for each unit of β from the last level but one to the last
    trend: Floats  #: (size,) the direction in which g rises among the first samples
    spent: int  #: the samples evaluated

    @property
    def failures(self) -> Floats:
        return self.samples[self.g > 0]

    @property
    def pf(self) -> float:
        return self.probability * float(np.mean(self.g > 0))

    @property
    def cov(self) -> float:
        """Of `pf`. A level that keeps a share p of n samples adds dependence · (1 − p) / (p n) to cov²."""
        last = len(self.samples) / max(len(self.failures), 1) - 1
        odds = self.levels * (_THRESHOLDS.chain - 1) + last
        return float(np.sqrt(_THRESHOLDS.dependence * odds / len(self.samples)))

    @property
    def independent(self) -> float:
        """How many independent samples the failures are worth. Each level thins out their ancestors."""
        chains = min(len(self.failures), len(self.samples) / _THRESHOLDS.chain)
        return chains / (1 + _THRESHOLDS.dependence * self.levels)


def population(events: Events) -> int:
    """The number of samples in one level."""
    return int(np.clip(10 * events.size, *_THRESHOLDS.population))


def simulate(
    events: Events, floor: float, budget: float, rng: np.random.Generator, sought: float = 0.0
) -> SubsetRun:
    """Go from level to level until a tenth of the samples have g > `sought`.

    The run also ends at a level with a probability ≤ `floor`, and before it would pass `budget` samples.
    """
    count, chain = population(events), _THRESHOLDS.chain
    u = rng.standard_normal((count, events.size))
    each = events.evaluate(u)
    scales = _scales(each)
    g = events.limit_states(each / scales).max(axis=1)
    trend = (g.argsort().argsort() - (count - 1) / 2) @ u  # by the ranks, so that the shape of g is no matter
    probability, levels, spent, step = 1.0, 0, count, _THRESHOLDS.first_step
    last_probability, last_threshold, slope = 0.5, float(np.median(g)), 0.0

    def ended(status: SubsetStatus) -> SubsetRun:
        return SubsetRun(status, probability, u, g, scales, levels, slope, trend, spent)

    while True:
        if probability <= floor:
            return ended(SubsetStatus.BELOW_FLOOR)
        if spent + count > budget or count > 2 * events.affordable:
            return ended(SubsetStatus.OUT_OF_SAMPLES)
        if (g > sought).sum() >= count // chain:
            return ended(SubsetStatus.REACHED)
        threshold = np.sort(g)[-count // chain - 1]
        if threshold == g.max():  # over a tenth of the samples share the highest value, so keep them all
            threshold = g[g < threshold].max(initial=-np.inf)
        seeds = np.flatnonzero(g > threshold)
        if len(seeds) == count:
            return ended(SubsetStatus.PLATEAU)

        probability *= len(seeds) / count
        gained_beta = max(special.ndtri(last_probability) - special.ndtri(probability), 1e-9)
        slope = (threshold - last_threshold) / gained_beta
        last_probability, last_threshold = probability, threshold
        seeds = np.resize(rng.permutation(seeds), count // chain)
        u, g, step = _chains(events, scales, u[seeds], g[seeds], threshold, step, rng)
        levels, spent, count = levels + 1, spent + len(u) - len(seeds), len(u)


def quantile(events: Events, rng: np.random.Generator) -> tuple[float, float]:
    """Roughly, the g that a single event exceeds with its target probability, and its rise for one β."""
    goal = float(events.goals[0])
    run = simulate(events, min(_THRESHOLDS.chain * goal, 0.5), np.inf, rng, sought=np.inf)
    share = min(goal / run.probability, 1.0)
    level = np.quantile(run.g, 1 - share, method="lower")
    return float(level * run.scales[0]), float(run.slope * run.scales[0])


def _scales(g: Floats) -> Floats:
    """A robust standard deviation of each column, which puts different constraints on one footing.

    Where that is zero or infinite, the column's own size serves.
    """
    low, high = np.quantile(np.clip(g, -1e300, 1e300), [0.16, 0.84], axis=0, method="lower")
    return np.where((high > low) & (high < 1e300), (high - low) / 2, np.clip(np.abs(low), 1e-300, 1e100))


def _chains(
    events: Events,
    scales: Floats,
    u: Floats,
    g: Floats,
    threshold: float,
    step: float,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, float]:
    """From each seed `u` a chain of samples with g > `threshold`. Returns them, their g, and the new step.

    The candidate √(1 − step²) u + step · z leaves the standard normal density as it is, so it is accepted
    whenever it is above the threshold.
    """
    states = [(u, g)]
    for number in range(1, _THRESHOLDS.chain):
        candidate = np.sqrt(1 - step**2) * u + step * rng.standard_normal(u.shape)
        reached = events.limit_states(events.evaluate(candidate) / scales).max(axis=1)
        accepted = reached > threshold
        u, g = np.where(accepted[:, None], candidate, u), np.where(accepted, reached, g)
        states.append((u, g))
        step = min(step * np.exp((accepted.mean() - _THRESHOLDS.acceptance) / np.sqrt(number)), 1.0)
    return np.vstack([u for u, _ in states]), np.concatenate([g for _, g in states]), step
