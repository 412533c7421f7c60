"""The events whose probabilities are sampled at one design."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints
from morbdo.model.model import Model
from morbdo.reliability.mpp.points import MAX_BRANCHES

_BATCH_NUMBERS = 2_000_000  # values asked of the model at once


@dataclass(frozen=True)
class Events:
    """That constraints fail at one design: each on its own, or any of them if `joint`.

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
    joint: bool = False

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
        return (np.bincount(self.of_event, minlength=len(self)) >= MAX_BRANCHES) & (not self.joint)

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

    def highest(self, values: Floats) -> Floats:
        """From a value for each constraint, along the last axis, the highest for each event."""
        return values.max(axis=-1, keepdims=True) if self.joint else values
