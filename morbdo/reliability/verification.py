"""What `verify` measures: first-order indices, and the probabilities of each constraint and of the system."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints
from morbdo.errors import BudgetError
from morbdo.evaluation.model import Model
from morbdo.reliability.indices import DEFAULT_BETA, HORIZON
from morbdo.reliability.planes import (
    SETTLED,
    Planes,
    at_origin,
    by_constraint_group,
    locate,
    random_constraints,
)
from morbdo.reliability.sampling.adaptive import sample
from morbdo.reliability.sampling.crude import monte_carlo
from morbdo.reliability.sampling.events import Effort, Estimates, Events
from morbdo.reliability.system import System

# The failure probabilities of one design: each constraint's, and that of any.


# Of the largest probability: parts that sum to less are added to the system's, not sampled.
_UNSAMPLED_SHARE = 2e-3
_SPENT = 0.9  # of the budget: sampling again could add little
_FINER = 0.7  # of its parts' coefficient of variation: a union that had twice their samples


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
        found, groups = Estimates.unknown(len(events)), by_constraint_group(self.model, events.constraints)
        for done, rows in enumerate(groups):
            with self.model.budget.within_share(of=len(groups) - done):
                found[rows] = sample(events[rows], effort, self.seed)
        return found

    def union(self, system: System, parts: Estimates, effort: Effort, goal: float, limit: float) -> Estimates:
        """The probability that the `system` fails, given its members' own `parts`, as an array of one."""
        members = system.constraints
        if not len(members):
            return Estimates.exact(np.zeros(1))
        order = np.argsort(parts.high, kind="stable")
        minor = order[np.cumsum(parts.high[order]) < _UNSAMPLED_SHARE * parts.pf.max()]
        major = np.setdiff1d(np.arange(len(members)), minor)
        found = parts[major[:1]]
        enough = effort.precise(found, np.array([goal])) | (found.high < effort.negligible * goal)
        enough |= found.samples >= _SPENT * effort.budget
        open_ = parts.low.max() <= limit < parts.high.sum()
        if (len(major) > 1 or open_ or not enough[0]) and parts.pf.any() and parts.low.max() < 1:
            found = sample(self._joint(system, members[major], goal, limit), effort, self.seed)
        elif len(major) > 1:
            found = Estimates.unknown(1)
        return _within_parts(system, found, parts, minor)

    def _joint(self, system: System, members: Ints, goal: float, limit: float) -> Events:
        """The single event that the `system` fails through these of its `members`."""
        each = self.events(members)
        # Where the median point fails, the MPPs of those that fail there are the way to survival.
        near = (each.index < 0)[each.of_event] | (each.index.min() >= 0)
        return replace(
            each,
            index=np.array([np.minimum(system.index(self.planes.among(members)), each.index.min())]),
            goals=np.array([goal]),
            limits=np.array([limit]),
            mpps=each.mpps[near],
            of_event=np.zeros(near.sum(), dtype=np.intp),
            system=system,
        )


def _within_parts(system: System, union: Estimates, parts: Estimates, minor: Ints) -> Estimates:
    """With the `minor` parts added. The result is kept within the system's bounds."""
    bounds = np.array([parts.pf, parts.low, parts.high])
    least, most = system.bounds(bounds)
    total = np.array([union.pf, union.low, union.high])[:, 0] + bounds[:, minor].sum(axis=1) * [1, 0, 1]
    if np.isnan(most[0]) or union.cov[0] < _FINER * parts.cov.min():
        least, most = least[1], most[2]  # the parts' own estimates could only spoil it
    elif np.isnan(total[0]):
        total[0] = most[0]
    pf, low, high = np.clip(total, least, most)[:, None]
    return Estimates(pf, np.fmin(low, pf), np.fmax(high, pf), union.samples)


# What `verify` measures: first-order indices, and the probabilities of each constraint and of the system.


#: Sampling method → the most samples for one probability, unless the user says otherwise.
BUDGETS = {"importance": 100_000, "monte-carlo": 1_000_000}
_NEGLIGIBLE = 1e-3  # of the target probability
_PATIENCE = 25.0  # samples × cov² that a negligible probability gets: a few times what a plane takes
_NEARLY = 1.2  # a precision, or a budget, that is missed by less than this factor counts as reached
_SEARCH_PARTS = 3  # under a cap the search for MPPs gets a third, since the samples decide
_SYSTEM_PARTS = (3, 1.5)  # the constraints get a third of the samples if the system is judged, else two


@dataclass(frozen=True)
class Inquiry:
    """What is asked of each design.

    Attributes
    ----------
    targets
        Each constraint's β.
    system
        Its probability is always sampled. If it has a target, it is judged in place of its members.
    """

    targets: Floats
    system: System
    method: str
    cov: float
    budget: int
    tolerance: float
    seed: int

    @property
    def effort(self) -> Effort:
        return Effort(self.cov, self.budget, _NEGLIGIBLE, _PATIENCE / self.cov**2)

    @property
    def goals(self) -> Floats:
        return np.asarray(special.ndtr(-np.where(self.targets > 0, self.targets, DEFAULT_BETA)))

    @property
    def limits(self) -> Floats:
        """The probability that decides each constraint's verdict; NaN where none does."""
        judged = (self.targets > 0) & ~self.system.judged
        return np.where(judged, self.goals * (1 + self.tolerance), np.nan)

    def unfinished(self, found: Estimates) -> Bools:
        """Which estimates matter, and have neither the precision asked for nor had their budget."""
        matters = (found.high > _NEGLIGIBLE * self.goals.min(initial=1)) & (found.low < found.high)
        return matters & (found.cov > _NEARLY * self.cov) & (_NEARLY * found.samples < self.budget)


def search(model: Model, X: Floats, targets: Floats) -> tuple[Floats, Planes, bool]:
    """The indices and planes of `locate`, or what a cap allows in their place, and whether they are whole.

    An index that could not be found is NaN.
    """
    with suppress(BudgetError), model.budget.within_share(of=_SEARCH_PARTS):
        return *locate(model, X, np.tile(targets, (len(X), 1))), True
    planes = Planes.none(model)
    with suppress(BudgetError), model.budget.within_share(of=_SEARCH_PARTS):
        planes = at_origin(model, X, random_constraints(model))
        for loosest in (np.inf, SETTLED):  # the likely failures first
            planes = planes.at_limits(model, X, targets.max(), loosest)
    planes = planes[np.isfinite(planes.index)]
    index = planes[planes.settled].table((len(X), len(targets)))
    return np.where(np.isinf(index), np.nan, index), planes[np.abs(planes.index) < HORIZON], False


def probabilities(
    model: Model, x: Floats, index: Floats, planes: Planes, at_means: Bools, inquiry: Inquiry
) -> Estimates:
    """At one design, the probability of each constraint and, last, that of the system."""
    found, random = Estimates.exact(np.append(~at_means, 0.0)), random_constraints(model)
    if not len(random):
        return found
    sampler, effort = Sampler(model, x, index, planes, inquiry.goals, inquiry.seed), inquiry.effort
    events, members = sampler.events(random, inquiry.limits[random]), inquiry.system.constraints
    if inquiry.method == "monte-carlo":
        found[[*random, -1]] = monte_carlo(events, inquiry.system, effort, inquiry.seed)
        return found
    with model.budget.within_share(of=_constraints_parts(members, inquiry)):
        found[random] = sampler.each(events, effort)
    goal = float(special.ndtr(-(inquiry.system.target or inquiry.targets.max() or DEFAULT_BETA)))
    limit = goal * (1 + inquiry.tolerance) if inquiry.system.target else np.nan
    found[-1:] = sampler.union(inquiry.system, found[members], effort, goal, limit)
    return found


def _constraints_parts(members: Ints, inquiry: Inquiry) -> float:
    return 1 if len(members) < 2 else _SYSTEM_PARTS[not inquiry.system.target]
