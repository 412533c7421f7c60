"""Subset simulation (Au and Beck, 2001): reaching failure through a chain of ever rarer events.

It needs no gradient and no MPP, and works in any number of variables. The Markov chains take the adaptive
conditional steps of Papaioannou, Betz, Zwirglmaier and Straub (2015).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Floats
from morbdo.reliability.sampling.events import Events

_CHAIN = 10  # states of each chain, so that each level is a tenth as likely as the one before
_POPULATION = (1_000, 5_000)  # samples a level: ten for each variable, within these
_ACCEPTANCE = 0.44  # the share of accepted steps at which chains mix best
_FIRST_STEP = 0.6  # the deviation of a step in u
_DEPENDENCE = 3.0  # by which the correlation along chains raises the variance of a level


@dataclass(frozen=True)
class Descent:
    """One run of subset simulation, towards the failure of any of some constraints.

    Attributes
    ----------
    probability, samples, margins
        The last event that was reached, samples of it, and their margins in units of `scales`.
    levels, deviation
        How many events led there, and by how much the margin rose for each unit of β on the last step.
    trend
        The direction in which the margin rises among the first, independent samples.
    """

    probability: float
    samples: Floats
    margins: Floats
    scales: Floats
    levels: int
    deviation: float
    trend: Floats
    spent: int

    @property
    def failures(self) -> Floats:
        return self.samples[self.margins > 0]

    @property
    def pf(self) -> float:
        return self.probability * float(np.mean(self.margins > 0))

    @property
    def cov(self) -> float:
        """Of `pf`, where some sample fails."""
        last = len(self.samples) / max(len(self.failures), 1) - 1
        return float(np.sqrt(_DEPENDENCE * (self.levels * (_CHAIN - 1) + last) / len(self.samples)))

    @property
    def independent(self) -> float:
        """How many independent samples the failures are worth: each level thins out their ancestors."""
        return min(len(self.failures), len(self.samples) / _CHAIN) / (1 + _DEPENDENCE * self.levels)


def population(events: Events) -> int:
    """The samples of one level."""
    return int(np.clip(10 * events.size, *_POPULATION))


def descend(
    events: Events, floor: float, budget: float, rng: np.random.Generator, stop: float = 0.0
) -> Descent:
    """Go from level to level until a tenth of the samples have a margin above `stop`.

    The run also ends at an event that is rarer than `floor`, on a plateau, and within `budget` samples.
    """
    count = population(events)
    u = rng.standard_normal((count, events.size))
    each = events.margins(u)
    scales = _spreads(each)
    margins = events.event_margins(each / scales).max(axis=1)
    trend = (margins.argsort().argsort() - (count - 1) / 2) @ u
    probability, levels, spent, step = 1.0, 0, count, _FIRST_STEP
    before, deviation = (0.5, float(np.median(margins))), 0.0
    while probability > floor and spent + count <= budget and count <= 2 * events.room:
        level = np.sort(margins)[-count // _CHAIN - 1]
        if level == margins.max():  # a plateau: keep all of it, unless it is everything
            level = margins[margins < level].max(initial=-np.inf)
        seeds = np.flatnonzero(margins > level)
        if (margins > stop).sum() >= count // _CHAIN or len(seeds) == count:
            break
        probability *= len(seeds) / count
        deviation = (level - before[1]) / max(special.ndtri(before[0]) - special.ndtri(probability), 1e-9)
        before, seeds = (probability, level), np.resize(rng.permutation(seeds), count // _CHAIN)
        u, margins, step = _chains(events, scales, u[seeds], margins[seeds], level, step, rng)
        levels, spent, count = levels + 1, spent + len(u) - len(seeds), len(u)
    return Descent(probability, u, margins, scales, levels, deviation, trend, spent)


def quantile(events: Events, rng: np.random.Generator) -> tuple[float, float]:
    """Roughly, the margin that a single event exceeds with its target probability, and the rise of that
    margin for each unit of β."""
    goal = float(events.goals[0])
    run = descend(events, min(_CHAIN * goal, 0.5), np.inf, rng, stop=np.inf)
    share = min(goal / run.probability, 1.0)
    level = np.quantile(run.margins, 1 - share, method="lower")
    return float(level * run.scales[0]), float(run.deviation * run.scales[0])


def _spreads(margins: Floats) -> Floats:
    """A positive scale for each column, which puts different constraints on one footing."""
    low, high = np.quantile(np.clip(margins, -1e300, 1e300), [0.16, 0.84], axis=0, method="lower")
    return np.where((high > low) & (high < 1e300), (high - low) / 2, np.clip(np.abs(low), 1e-300, 1e100))


def _chains(
    events: Events,
    scales: Floats,
    u: Floats,
    margins: Floats,
    level: float,
    step: float,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, float]:
    """From each seed a chain of samples above `level`, their margins, and the step as adapted."""
    states = [(u, margins)]
    for number in range(1, _CHAIN):
        trial = np.sqrt(1 - step**2) * u + step * rng.standard_normal(u.shape)
        reached = events.event_margins(events.margins(trial) / scales).max(axis=1)
        accepted = reached > level
        u, margins = np.where(accepted[:, None], trial, u), np.where(accepted, reached, margins)
        states.append((u, margins))
        step = min(step * np.exp((accepted.mean() - _ACCEPTANCE) / np.sqrt(number)), 1.0)
    return np.vstack([u for u, _ in states]), np.concatenate([margins for _, margins in states]), step
