"""What the sampling methods share: the events, their estimated probabilities, and the loop over chunks."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints, ParallelArrays, ratio
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.points import MAX_MPPS
from morbdo.reliability.system import System

#: Φ⁻¹(0.975): half the width of a normal 95 % interval, in standard errors.
Z95 = 1.959964


@dataclass(frozen=True)
class _SamplingThresholds:
    #: An estimate worth fewer hits than this may be one lucky heavy weight, so its interval starts at 0.
    fewest_hits: float = 3.0
    #: The samples of the first chunk: enough to tell whether the sampling density suits the limit state.
    first_chunk: int = 1_000
    #: The size of a later chunk, as a share of the samples so far: the least that is worth a batch, and the
    #: most to stake on a forecast of the precision.
    growth: tuple[float, float] = (0.25, 1.25)
    #: A chunk has at most max(chunk_numbers / the numbers in a sample, least_chunk) samples, to bound memory.
    chunk_numbers: int = 5_000_000
    least_chunk: int = 100
    #: The model is asked for about this many numbers at once.
    batch_numbers: int = 2_000_000


_THRESHOLDS = _SamplingThresholds()


@dataclass(frozen=True)
class Events:
    """The failures of `constraints` at the design `x`: an event each, or the one event of a `system`.

    Attributes
    ----------
    index, goals
        Shape (events,): the first-order index, which is NaN if it is unknown, and the target probability.
    limits
        Shape (events,): the probability that decides the verdict, or NaN if there is none to reach. Sampling
        goes on while the interval holds it.
    mpps, of_event
        The MPPs that are known, shape (m, k) over all the axes of u, and the event of each.
    """

    model: Model
    x: Floats
    constraints: Ints
    index: Floats
    goals: Floats
    limits: Floats
    mpps: Floats
    of_event: Ints
    system: System | None = None

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, events: Ints) -> "Events":
        """Some of the events, which must be given in rising order."""
        if self.joint:
            return self
        each = {name: getattr(self, name)[events] for name in ("constraints", "index", "goals", "limits")}
        kept = np.isin(self.of_event, events)
        return replace(
            self, **each, mpps=self.mpps[kept], of_event=np.searchsorted(events, self.of_event[kept])
        )

    @property
    def joint(self) -> bool:
        """Whether the constraints form a single event."""
        return self.system is not None

    @cached_property
    def axes(self) -> Bools:
        """The axes of u that the events depend on. Samples have a column for each of these alone."""
        return np.asarray(self.model.problem.axes[self.constraints].any(axis=0))

    @property
    def size(self) -> int:
        """The number of columns of a sample."""
        return int(self.axes.sum())

    @property
    def width(self) -> int:
        """About how many numbers it takes to hold one sample and its values."""
        return len(self.model.space.names) + len(self.constraints)

    @property
    def first_order(self) -> Floats:
        """Φ(−index): the probability of each event to first order."""
        return np.asarray(special.ndtr(-self.index))

    @property
    def crowded(self) -> Bools:
        """Whether a constraint has as many MPPs as a search keeps, so that there may be any number more."""
        return (np.bincount(self.of_event, minlength=len(self)) >= MAX_MPPS) & (not self.joint)

    def without_crowded_mpps(self) -> "Events":
        """Drop the MPPs of `crowded` events. Samples aimed at some modes of many only seem precise."""
        kept = ~self.crowded[self.of_event]
        return replace(self, mpps=self.mpps[kept], of_event=self.of_event[kept])

    @property
    def affordable(self) -> float:
        """How many more samples the run's caps allow. Of a cap on time half is kept, as the pace varies."""
        budget, graph = self.model.budget, self.model.problem.graph
        blocks = (block for block in graph.blocks if graph.serves[block][self.constraints].any())
        if not any(budget.governs(function.name) for block in blocks for function in block.functions):
            return np.inf
        return budget.left if budget.left == budget.calls_left else np.ceil(budget.left / 2)

    def name(self, event: int) -> str:
        """What the display of progress calls an event."""
        if self.joint:
            return "any constraint"
        return repr(self.model.problem.responses[self.constraints[event]].name)

    def evaluate(self, samples: Floats, remember: bool = False) -> Floats:
        """g at `samples` of shape (n, size), as (n, constraints). A sample without a value fails, with +∞."""
        g = np.empty((len(samples), len(self.constraints)))
        step = max(1, _THRESHOLDS.batch_numbers // self.width)
        for start in range(0, len(samples), step):
            part = samples[start : start + step]
            u = np.zeros((len(part), len(self.axes)))
            u[:, self.axes] = part
            points = self.model.space.points(np.broadcast_to(self.x, (len(u), len(self.x))), u)
            g[start : start + step] = self.model.table(points, self.constraints, remember)
        return np.where(np.isnan(g), np.inf, g)

    def limit_states(self, g: Floats) -> Floats:
        """From g of shape (n, constraints), a value of shape (n, events) that is above 0 where one occurs."""
        return g if self.system is None else self.system.margin(g, self.constraints)[..., None]

    def least_probabilities(self, pf: Floats) -> Floats:
        """From the constraints' probabilities, a lower bound on that of each event."""
        return pf if self.system is None else self.system.bounds(pf)[0][..., None]


@dataclass(frozen=True)
class Estimates(ParallelArrays):
    """For each of some events: its probability, the ends of a 95 % interval, and the samples spent on it."""

    pf: Floats
    low: Floats
    high: Floats
    samples: Floats

    @classmethod
    def unknown(cls, count: int) -> "Estimates":
        """What is known before any sample."""
        return cls(np.full(count, np.nan), np.zeros(count), np.ones(count), np.zeros(count))

    @classmethod
    def exact(cls, pf: Floats) -> "Estimates":
        """Probabilities that need no sample."""
        return cls(pf.copy(), pf.copy(), pf.copy(), np.zeros(len(pf)))

    @classmethod
    def of_means(cls, mean: Floats, error: Floats, samples: Floats) -> "Estimates":
        """From the means of weighted hits and their standard errors.

        This is the gamma interval of Fay and Feuer (1997): that of a Poisson count of (mean / error)²,
        scaled to the mean. For many hits it is the normal one. For few it leans upwards, as the truth does.
        """
        count = np.clip(ratio(mean, error, np.inf) ** 2, 1, 1e12)
        low = np.where(count < _THRESHOLDS.fewest_hits, 0.0, special.gammaincinv(count, 0.025))
        high = special.gammaincinv(count + 1, 0.975)
        pf, low, high = np.minimum([mean, mean * low / count, mean * high / count], 1.0)
        return cls(pf, low, high, samples)

    @property
    def cov(self) -> Floats:
        """The coefficient of variation that the interval stands for; infinite if no sample has failed."""
        cov = ratio(self.high - self.low, 2 * Z95 * self.pf, np.inf)
        return np.nan_to_num(cov, nan=np.inf, posinf=np.inf)

    def undecided(self, limits: Floats) -> Bools:
        """Whether each interval holds the probability that decides its verdict. A NaN limit decides none."""
        return (self.low <= limits) & (limits < self.high)


@dataclass(frozen=True)
class Effort:
    """When to stop sampling a probability.

    Attributes
    ----------
    cov, budget
        Sample until this coefficient of variation is reached, or this many samples are spent.
    negligible, patience
        Stop after `patience` samples if the interval lies below `negligible` · the target probability.
    remote
        Stop at once if both first order and the samples put it below `remote` · the target probability.
    relaxed
        Far from the target, a coefficient of variation of `relaxed` · min(|ln(pf / target)|, 1) is enough.
    """

    cov: float
    budget: int
    negligible: float = 0.0
    patience: float = 0.0
    remote: float = 1e-6
    relaxed: float = 0.0

    def precise(self, found: Estimates, goals: Floats) -> Bools:
        """Whether each estimate has the coefficient of variation that is asked of it."""
        with np.errstate(divide="ignore"):
            distance = np.minimum(np.abs(np.log(found.pf / goals)), 1.0)
        return found.cov <= np.maximum(self.cov, self.relaxed * distance)


class SamplingStatus(Enum):
    """Why a `ChunkedSampler` has stopped."""

    FINISHED = auto()  #: nothing needs more samples
    OUT_OF_SAMPLES = auto()  #: the budget, or a cap of the run, allows no more


class ChunkRequest(NamedTuple):
    """What a sampler that needs more samples tells the loop."""

    drawn: float  #: the samples so far
    cov: float  #: the worst coefficient of variation that they leave
    width: int  #: the numbers in memory for each sample
    allowed: float  #: the most samples that may still be drawn


class ChunkedSampler(ABC):
    """The loop of every method that draws independent samples. A subclass draws them and keeps the results.

    Since the coefficient of variation falls as 1 / √n, each chunk is sized to reach the one asked for.
    """

    effort: Effort

    @abstractmethod
    def request(self) -> ChunkRequest | None:
        """Prepare for the next chunk, or return None if no more samples are needed."""

    @abstractmethod
    def draw(self, count: int) -> None:
        """Draw and evaluate so many samples, and bring the results up to date."""

    def run(self) -> SamplingStatus:
        """Sample to the end. If a `BudgetError` comes between, the results of the earlier chunks remain."""
        while (request := self.request()) is not None:
            count = int(min(self._chunk_size(request), request.allowed))
            if count < 1:
                return SamplingStatus.OUT_OF_SAMPLES
            self.draw(count)
        return SamplingStatus.FINISHED

    def _chunk_size(self, request: ChunkRequest) -> int:
        """The samples that are missing by the forecast n (cov / the cov asked for)², with 5 % to spare."""
        drawn, (least, most) = request.drawn, _THRESHOLDS.growth
        missing = drawn * (min(request.cov / self.effort.cov, 10) ** 2 * 1.05 - 1)
        size = np.clip(missing, least * drawn, most * drawn) if drawn else _THRESHOLDS.first_chunk
        fitting = max(_THRESHOLDS.chunk_numbers // request.width, _THRESHOLDS.least_chunk)
        return int(max(1, min(size, fitting)))
