"""The failure probabilities of one design: each constraint's, and that of any."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.model.model import Model
from morbdo.reliability.mpp.forward import HORIZON
from morbdo.reliability.planes import Planes, by_family
from morbdo.reliability.sampling.adaptive import sample
from morbdo.reliability.sampling.estimates import Effort, Estimates
from morbdo.reliability.sampling.events import Events
from morbdo.reliability.system import union_index

# Of the largest probability: parts that sum to less are added to the system's, not sampled.
_NEGLIGIBLE = 2e-3
_SPENT = 0.9  # of the budget: sampling again could add little
_FINER = 0.7  # of its parts' coefficient of variation: a union that had twice their samples


@contextmanager
def share_of_caps(model: Model, parts: float) -> Iterator[None]:
    """Allow a piece of work one of so many equal parts of what the run's caps leave."""
    with model.budget.at_most(np.floor(model.budget.calls_left / parts), model.budget.seconds_left / parts):
        yield


@dataclass(frozen=True)
class Sampler:
    """Samples the constraints of the design `x`, guided by what first order knows of them.

    Attributes
    ----------
    index, planes
        The first-order index of every constraint, and the planes at this design's MPPs.
    goals
        Every constraint's target probability.
    """

    model: Model
    x: Floats
    index: Floats
    planes: Planes
    goals: Floats
    seed: int

    def events(self, constraints: Ints, limits: Floats | None = None) -> Events:
        """The failure of each of `constraints`, given in rising order. See `Events` for `limits`."""
        planes = self.planes.among(constraints)
        planes = planes[np.abs(planes.index) <= np.maximum(HORIZON, planes.points.beta)]
        return Events(
            self.model,
            self.x,
            constraints,
            self.index[constraints],
            self.goals[constraints],
            np.full(len(constraints), np.nan) if limits is None else limits,
            planes.index[:, None] * planes.normal,
            np.searchsorted(constraints, planes.points.constraint),
        )

    def each(self, events: Events, effort: Effort) -> Estimates:
        """The probability of each event. Those that come from the same runs share their samples."""
        found, groups = Estimates.unknown(len(events)), by_family(self.model, events.constraints)
        for done, rows in enumerate(groups):
            with share_of_caps(self.model, len(groups) - done):
                found[rows] = sample(events[rows], effort, self.seed)
        return found

    def union(self, members: Ints, parts: Estimates, effort: Effort, goal: float, limit: float) -> Estimates:
        """The probability that any of `members` fails, given their own `parts`, as an array of one."""
        if not len(members):
            return Estimates.exact(np.zeros(1))
        order = np.argsort(parts.high, kind="stable")
        minor = order[np.cumsum(parts.high[order]) < _NEGLIGIBLE * parts.pf.max()]
        major = np.setdiff1d(np.arange(len(members)), minor)
        found = parts[major[:1]]
        enough = effort.precise(found, np.array([goal])) | (found.high < effort.negligible * goal)
        enough |= found.samples >= _SPENT * effort.budget
        open_ = parts.low.max() <= limit < parts.high.sum()
        if (len(major) > 1 or open_ or not enough[0]) and parts.pf.any() and parts.low.max() < 1:
            found = sample(self._joint(members[major], goal, limit), effort, self.seed)
        elif len(major) > 1:
            found = Estimates.unknown(1)
        return _within_parts(found, parts, minor)

    def _joint(self, members: Ints, goal: float, limit: float) -> Events:
        """The single event that any of `members` fails."""
        each = self.events(members)
        # Where the median point fails, the MPPs of those that fail there are the way to survival.
        near = (each.index < 0)[each.of_event] | (each.index.min() >= 0)
        return replace(
            each,
            index=np.array([np.minimum(union_index(self.planes.among(members)), each.index.min())]),
            goals=np.array([goal]),
            limits=np.array([limit]),
            mpps=each.mpps[near],
            of_event=np.zeros(near.sum(), dtype=np.intp),
            joint=True,
        )


def _within_parts(union: Estimates, parts: Estimates, minor: Ints) -> Estimates:
    """With the `minor` parts added. A union lies between its largest part and the sum of its parts."""
    bounds = np.array([parts.pf, parts.low, parts.high])
    least, most = bounds.max(axis=1), np.minimum(bounds.sum(axis=1), 1)
    total = np.array([union.pf, union.low, union.high])[:, 0] + bounds[:, minor].sum(axis=1) * [1, 0, 1]
    if np.isnan(most[0]) or union.cov[0] < _FINER * parts.cov.min():
        least, most = least[1], most[2]  # the parts' own estimates could only spoil it
    elif np.isnan(total[0]):
        total[0] = most[0]
    pf, low, high = np.clip(total, least, most)[:, None]
    return Estimates(pf, np.fmin(low, pf), np.fmax(high, pf), union.samples)
