"""Failure probabilities by sampling: importance sampling around the MPPs, and crude Monte Carlo."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints, dots
from morbdo.model.model import Model
from morbdo.reliability.mpp.forward import HORIZON

Z95 = 1.959964
_FIRST_CHUNK = 1_000
_CHUNK_NUMBERS = 2_000_000  # bounds the memory of one chunk
_PLAIN_SHARE, _WIDE_SHARE = 0.1, 0.2


@dataclass(frozen=True)
class Estimate:
    """A sampled probability with its 95 % interval."""

    pf: float
    low: float
    high: float
    samples: int


@dataclass(frozen=True)
class Effort:
    """Sample until the coefficient of variation is `cov` or `budget` samples are spent."""

    cov: float
    budget: int

    def chunk(self, spent: int, cov: float, width: int) -> int:
        """The size of the next chunk: what should reach the precision, without leaping far on a guess."""
        needed = spent * ((min(cov / self.cov, 10) ** 2) * 1.05 - 1)
        size = min(max(needed, spent / 4), 1.25 * spent) if spent else _FIRST_CHUNK
        return int(max(1, min(size, self.budget - spent, max(_CHUNK_NUMBERS // width, 100))))


def _failures(model: Model, x: Floats, u: Floats, constraints: Ints) -> Bools:
    """samples × constraints. A sample without a value counts as a failure."""
    points = model.space.points(np.broadcast_to(x, (len(u), len(x))), u)
    return ~(model.table(points, constraints, remember=False) <= 0)


class Mixture:
    """The sampling density: a unit normal at each MPP, and two defensive shares about the origin.

    The plain normal bounds every weight. The wide one reaches the MPPs' distance in every direction, so
    that a failure region which the search missed is still hit.
    """

    def __init__(self, mpps: Floats, reach: float) -> None:
        size = mpps.shape[1]
        self.centres = np.vstack([np.zeros((2, size)), mpps])
        self.widths = np.array([1.0, np.sqrt(1 + reach**2 / size), *np.ones(len(mpps))])
        near = special.softmax(special.log_ndtr(-np.sqrt(dots(mpps, mpps)))) if len(mpps) else np.empty(0)
        near = 0.9 * near + 0.1 / max(len(mpps), 1)
        shares = np.array([_PLAIN_SHARE, _WIDE_SHARE, *(1 - _PLAIN_SHARE - _WIDE_SHARE) * near])
        self.shares = shares / shares.sum()

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Samples, and for each the standard normal density over this one."""
        size = self.centres.shape[1]
        part = np.minimum(np.searchsorted(np.cumsum(self.shares), rng.random(count)), len(self.shares) - 1)
        u = self.centres[part] + self.widths[part, None] * rng.standard_normal((count, size))
        squared = dots(u, u)[:, None]
        apart = squared - 2 * u @ self.centres.T + dots(self.centres, self.centres)
        logs = np.log(self.shares) - size * np.log(self.widths) - apart / (2 * self.widths**2) + squared / 2
        return u, np.exp(-np.logaddexp.reduce(logs, axis=1))


def importance(
    model: Model,
    x: Floats,
    constraints: Ints,
    mpps: Floats,
    index: float,
    effort: Effort,
    seed: int,
    undecided: Callable[[Estimate], bool] = lambda estimate: False,
    negligible: float = 0.0,
) -> Estimate:
    """The probability that any of `constraints` fails at the design `x`, whose first-order index is given.

    Where the index is negative the rare event is survival, and that is what is sampled. Sampling goes
    on past the precision asked for, within the budget, while the estimate leaves a question `undecided`.
    A probability below `negligible` gets only a few times the samples that the precision usually takes.
    """
    axes = np.asarray(model.problem.axes[constraints].any(axis=0))
    mixture = Mixture(mpps[:, axes], min(abs(index), 5.0) if not len(mpps) else abs(index))
    rng = np.random.default_rng([seed, *constraints.tolist()])
    spent, total, squares, cov = 0, 0.0, 0.0, np.inf
    while True:
        drawn, weights = mixture.draw(
            effort.chunk(spent, cov, len(model.space.names) + len(constraints)), rng
        )
        u = np.zeros((len(drawn), len(axes)))
        u[:, axes] = drawn
        weights = weights[_failures(model, x, u, constraints).any(axis=1) == (index >= 0)]
        spent, total, squares = spent + len(u), total + weights.sum(), squares + weights @ weights

        rare = total / spent
        error = np.sqrt(max(squares / spent - rare**2, 0) / spent)
        cov = error / rare if rare else np.inf
        low, high = max(rare - Z95 * error, 0.0), min(rare + Z95 * error, 1.0)
        if not rare:
            # With no hit the samples bound the probability only loosely. Where the search found no
            # failure either, the bound is that of its horizon.
            high = min(3.7 / _PLAIN_SHARE / spent, 1.0) if len(mpps) else float(special.ndtr(-HORIZON))
        rare = min(rare, 1.0)
        estimate = Estimate(*((rare, low, high) if index >= 0 else (1 - rare, 1 - high, 1 - low)), spent)
        precise = cov <= effort.cov or not (len(mpps) or rare > special.ndtr(-HORIZON))
        precise |= estimate.high < negligible and spent >= 25 / effort.cov**2
        if spent >= effort.budget or (precise and not undecided(estimate)):
            return estimate


def monte_carlo(
    model: Model, x: Floats, constraints: Ints, system: Bools, effort: Effort, seed: int
) -> list[Estimate]:
    """Each constraint's failure probability and, last, that of any in `system`, from plain samples.

    The intervals are Clopper and Pearson's. Sampling stops when every probability is precise enough.
    """
    rng = np.random.default_rng(seed)
    spent, cov, hits = 0, np.inf, np.zeros(len(constraints) + 1)
    while spent < effort.budget and cov > effort.cov:
        count = effort.chunk(spent, cov, len(model.space.names) + len(constraints))
        failed = _failures(model, x, rng.standard_normal((count, len(model.space.random_names))), constraints)
        spent, hits = spent + count, hits + np.append(failed.sum(axis=0), failed[:, system].any(axis=1).sum())
        cov = np.sqrt((1 - hits.min() / spent) / hits.min()) if hits.min() else np.inf
    low = np.where(hits > 0, special.betaincinv(np.maximum(hits, 1), spent - hits + 1, 0.025), 0.0)
    high = np.where(hits < spent, special.betaincinv(hits + 1, np.maximum(spent - hits, 1), 0.975), 1.0)
    return [Estimate(*values, spent) for values in zip(hits / spent, low, high, strict=True)]
