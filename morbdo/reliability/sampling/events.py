"""The events whose probabilities are sampled at one design, and the estimates that come of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints, ParallelArrays, ratio
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.points import MAX_MPPS
from morbdo.reliability.system import System

# The events whose probabilities are sampled at one design.


_BATCH_NUMBERS = 2_000_000  # values asked of the model at once


@dataclass(frozen=True)
class Events:
    """That constraints fail at one design: each on its own, or together as the one event of a `system`.

    Attributes
    ----------
    index, goals, limits
        For each event: its first-order index, its target probability, and the probability that its
        interval should not straddle (NaN where there is no verdict to reach).
    mpps, of_event
        The most probable points that are known, over all axes of u, and the event of each.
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

    @property
    def joint(self) -> bool:
        """Whether the constraints form a single event."""
        return self.system is not None

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, events: Ints) -> "Events":
        """Some of the events, which are given in rising order."""
        if self.joint:
            return self
        each = {name: getattr(self, name)[events] for name in ("constraints", "index", "goals", "limits")}
        kept = np.isin(self.of_event, events)
        return replace(
            self, **each, mpps=self.mpps[kept], of_event=np.searchsorted(events, self.of_event[kept])
        )

    @cached_property
    def axes(self) -> Bools:
        """The axes of u that the events depend on. Samples have a column for each of these."""
        return np.asarray(self.model.problem.axes[self.constraints].any(axis=0))

    @property
    def size(self) -> int:
        return int(self.axes.sum())

    @property
    def width(self) -> int:
        """About how many numbers one sample takes."""
        return len(self.model.space.names) + len(self.constraints)

    @property
    def first_order(self) -> Floats:
        """The probability of each event to first order."""
        return np.asarray(special.ndtr(-self.index))

    @property
    def crowded(self) -> Bools:
        """Whether a constraint has as many MPPs as a search keeps, so that there may be any number more."""
        return (np.bincount(self.of_event, minlength=len(self)) >= MAX_MPPS) & (not self.joint)

    def without_crowds(self) -> "Events":
        """Less the MPPs of `crowded` events. Samples aimed at some modes of many only seem precise."""
        kept = ~self.crowded[self.of_event]
        return replace(self, mpps=self.mpps[kept], of_event=self.of_event[kept])

    @property
    def room(self) -> float:
        """How many samples the run's caps allow now. Half of the time left is kept, as the pace varies."""
        budget, graph = self.model.budget, self.model.problem.graph
        needed = (
            f
            for block in graph.blocks
            if graph.serves[block][self.constraints].any()
            for f in block.functions
        )
        if not any(budget.governs(function.name) for function in needed):
            return np.inf
        return budget.left if budget.left == budget.calls_left else np.ceil(budget.left / 2)

    def name(self, event: int) -> str:
        return (
            "any constraint"
            if self.joint
            else repr(self.model.problem.responses[self.constraints[event]].name)
        )

    def margins(self, samples: Floats, remember: bool = False) -> Floats:
        """samples × constraints: above zero where one fails. A sample without a value is a failure."""
        g, step = np.empty((len(samples), len(self.constraints))), max(1, _BATCH_NUMBERS // self.width)
        for start in range(0, len(samples), step):
            part = samples[start : start + step]
            u = np.zeros((len(part), len(self.axes)))
            u[:, self.axes] = part
            points = self.model.space.points(np.broadcast_to(self.x, (len(u), len(self.x))), u)
            g[start : start + step] = self.model.table(points, self.constraints, remember)
        return np.where(np.isnan(g), np.inf, g)

    def event_margins(self, margins: Floats) -> Floats:
        """From the constraints' margins, shape (..., constraints), those of the events."""
        return margins if self.system is None else self.system.margin(margins, self.constraints)[..., None]

    def least_probabilities(self, pf: Floats) -> Floats:
        """From the constraints' probabilities, a lower bound on that of each event."""
        return pf if self.system is None else self.system.bounds(pf)[0][..., None]


# Sampled probabilities with their intervals, and how precisely they are wanted.


Z95 = 1.959964
#: The 95 % upper bound on the expected count of an event that was never seen: −ln 0.025.
NONE_SEEN = 3.689

_FEWEST = 3.0  # effective hits: fewer may be one lucky heavy weight, and bound nothing from below
_FIRST_CHUNK = 1_000  # samples: enough to tell whether the sampling density suits the limit state
_CHUNK_NUMBERS = 5_000_000  # in one array of a chunk, which bounds its memory
_LEAST_CHUNK = 100  # samples, however wide they are
# Of the samples so far: the least chunk worth a batch, and the most to stake on a guess.
_GROWTH = (0.25, 1.25)


@dataclass(frozen=True)
class Estimates(ParallelArrays):
    """For each of some events, its probability with a 95 % interval and the samples drawn for it."""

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
        """From means of weighted hits and their standard errors.

        The interval is that of the Poisson count with the same coefficient of variation (Fay and Feuer's
        gamma interval). It is the normal one for many hits, and leans upwards for a few, as the truth does.
        """
        count = np.clip(ratio(mean, error, np.inf) ** 2, 1, 1e12)
        low, high = (
            special.gammaincinv(count, 0.025) * (count >= _FEWEST),
            special.gammaincinv(count + 1, 0.975),
        )
        pf, low, high = np.minimum([mean, mean * low / count, mean * high / count], 1.0)
        return cls(pf, low, high, samples)

    @property
    def cov(self) -> Floats:
        """The coefficient of variation that the interval stands for; infinite without a failure."""
        return np.nan_to_num(
            ratio(self.high - self.low, 2 * Z95 * self.pf, np.inf), nan=np.inf, posinf=np.inf
        )


@dataclass(frozen=True)
class Effort:
    """When to stop sampling a probability.

    Attributes
    ----------
    cov, budget
        Sample until this coefficient of variation is reached, or this many samples are spent.
    negligible, patience
        A probability below this share of its target is given up on after this many samples.
    remote
        One that neither first order nor the samples put above this share of its target is not sought at all.
    relaxed
        One that is a share off its target needs a coefficient of variation of only this times that share.
    """

    cov: float
    budget: int
    negligible: float = 0.0
    patience: float = 0.0
    remote: float = 1e-6
    relaxed: float = 0.0

    def precise(self, found: Estimates, goals: Floats) -> Bools:
        """Whether each estimate has the precision that is asked of it."""
        with np.errstate(divide="ignore"):
            distance = np.minimum(np.abs(np.log(found.pf / goals)), 1.0)
        return found.cov <= np.maximum(self.cov, self.relaxed * distance)

    def chunk(self, spent: float, cov: float, width: int) -> int:
        """How many samples of `width` numbers to draw next, when `spent` have the precision `cov`."""
        needed = spent * (min(cov / self.cov, 10) ** 2 * 1.05 - 1)
        size = np.clip(needed, _GROWTH[0] * spent, _GROWTH[1] * spent) if spent else _FIRST_CHUNK
        return int(max(1, min(size, max(_CHUNK_NUMBERS // width, _LEAST_CHUNK))))
