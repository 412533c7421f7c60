"""What `verify` measures: first-order indices, and the sampled probabilities of constraints and the system.

`search` finds the indices and the MPPs of all the designs. `probabilities` then samples one design at a time.
The MPPs only say where to look first, so its estimates hold even where first order is wrong.
"""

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
    searched_constraints,
)
from morbdo.reliability.sampling.adaptive import sample
from morbdo.reliability.sampling.crude import monte_carlo
from morbdo.reliability.sampling.events import Effort, Estimates, Events
from morbdo.reliability.system import System

#: For each sampling method, the most samples for one probability, unless the user says otherwise.
BUDGETS = {"importance": 100_000, "monte-carlo": 1_000_000}


@dataclass(frozen=True)
class _VerificationThresholds:
    #: A probability need not be precise if its interval lies below negligible · its target.
    negligible: float = 1e-3
    #: It then gets patience / cov² samples, which is a few times what a plane takes.
    patience: float = 25.0
    #: A precision, or a budget, that is missed by less than this factor counts as reached.
    nearly: float = 1.2
    #: Under a cap, a search for MPPs gets 1 / search_parts of what is left, since the samples decide.
    search_parts: float = 3
    #: Under a cap, the constraints get 1 / so many parts of the samples, and the system gets the rest. The
    #: first number holds if the system is judged, and the second if its probability is only reported.
    parts_beside_judged_system: float = 3
    parts_beside_reported_system: float = 1.5
    #: The least likely members are not sampled with the system if their upper bounds add up to less than
    #: minor · the largest member's probability. They are added to its estimate instead.
    minor: float = 2e-3
    #: A system of one major member is not sampled again if that member's samples ≥ spent · the budget.
    spent: float = 0.9
    #: The members' estimates do not bound the system's if its cov < finer · the least of theirs, as with
    #: twice their samples. Only the ends of their intervals do.
    finer: float = 0.7


_THRESHOLDS = _VerificationThresholds()


@dataclass(frozen=True)
class Inquiry:
    """What is asked of each design. The last five attributes are the arguments of `verify`.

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
        return Effort(self.cov, self.budget, _THRESHOLDS.negligible, _THRESHOLDS.patience / self.cov**2)

    @property
    def goals(self) -> Floats:
        """Each constraint's target probability Φ(−β). The default β stands in for one held at the means."""
        return np.asarray(special.ndtr(-np.where(self.targets > 0, self.targets, DEFAULT_BETA)))

    @property
    def limits(self) -> Floats:
        """goal · (1 + tolerance): the probability that decides each constraint's verdict, or else NaN."""
        judged = (self.targets > 0) & ~self.system.judged
        return np.where(judged, self.goals * (1 + self.tolerance), np.nan)

    def unfinished(self, found: Estimates) -> Bools:
        """Which estimates matter, and have neither the precision asked for nor had their budget."""
        matters = (found.high > _THRESHOLDS.negligible * self.goals.min(initial=1)) & (found.low < found.high)
        imprecise = found.cov > _THRESHOLDS.nearly * self.cov
        return matters & imprecise & (_THRESHOLDS.nearly * found.samples < self.budget)


def search(model: Model, X: Floats, targets: Floats) -> tuple[Floats, Planes, bool]:
    """The first-order indices, shape (designs, constraints), the planes, and whether the search was complete.

    `targets` has that shape too. If a cap does not allow for `locate`, the cheaper HL-RF iteration from the
    origin takes its place, as far as it gets. An index that it leaves unsettled is NaN.
    """
    with suppress(BudgetError), model.budget.within_share(of=_THRESHOLDS.search_parts):
        return *locate(model, X, targets), True
    planes = Planes.none(model)
    with suppress(BudgetError), model.budget.within_share(of=_THRESHOLDS.search_parts):
        planes = at_origin(model, X, searched_constraints(model))
        for loosest in (np.inf, SETTLED):  # the likely failures first
            planes = planes.at_limits(model, X, targets.max(), loosest)
    planes = planes[np.isfinite(planes.index)]
    index = planes[planes.settled].table((len(X), targets.shape[1]))
    return np.where(np.isinf(index), np.nan, index), planes[np.abs(planes.index) < HORIZON], False


def probabilities(
    model: Model, x: Floats, index: Floats, planes: Planes, at_means: Bools, inquiry: Inquiry
) -> Estimates:
    """At the design `x`, the probability that each constraint fails and, last, that the system does.

    `index` and `planes` are this design's part of `search`. A constraint that has no probability gets 0 if it
    holds `at_means`, and 1 if it does not.
    """
    found, random = Estimates.exact(np.append(~at_means, 0.0)), random_constraints(model)
    if not len(random):
        return found
    sampler, effort = Sampler(model, x, index, planes, inquiry.goals, inquiry.seed), inquiry.effort
    events, system = sampler.events(random, inquiry.limits[random]), inquiry.system
    if inquiry.method == "monte-carlo":
        found[[*random, -1]] = monte_carlo(events, system, effort, inquiry.seed)
        return found
    with model.budget.within_share(of=_parts_beside(system)):
        found[random] = sampler.each(events, effort)
    goal = float(special.ndtr(-(system.target or inquiry.targets.max() or DEFAULT_BETA)))
    limit = goal * (1 + inquiry.tolerance) if system.target else np.nan
    found[-1:] = sampler.union(system, found[system.constraints], effort, goal, limit)
    return found


def _parts_beside(system: System) -> float:
    """The constraints get 1 / this of a cap. A system of fewer than two members needs no share of its own."""
    if len(system.constraints) < 2:
        return 1
    return (
        _THRESHOLDS.parts_beside_judged_system if system.target else _THRESHOLDS.parts_beside_reported_system
    )


@dataclass(frozen=True)
class Sampler:
    """Samples the constraints of the design `x`, guided by what first order knows of them."""

    model: Model
    x: Floats
    index: Floats  #: every constraint's first-order index
    planes: Planes  #: at this design's MPPs
    goals: Floats  #: every constraint's target probability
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
        """The probability that the `system` fails, in one row, given those of its members as `parts`.

        The system is sampled as one event, unless a single member dominates and its estimate is good enough,
        or no member has failed, or one surely fails. `goal` and `limit` are as in `Events`.
        """
        members = system.constraints
        if not len(members):
            return Estimates.exact(np.zeros(1))
        order = np.argsort(parts.high, kind="stable")
        minor = order[np.cumsum(parts.high[order]) < _THRESHOLDS.minor * parts.pf.max()]
        major = np.setdiff1d(np.arange(len(members)), minor)

        found = parts[major[:1]]
        precise = effort.precise(found, np.array([goal])) | (found.high < effort.negligible * goal)
        spent = found.samples >= _THRESHOLDS.spent * effort.budget
        undecided = parts.low.max() <= limit < parts.high.sum()
        one_will_do = len(major) == 1 and (precise[0] or spent[0]) and not undecided
        if not one_will_do and parts.pf.any() and parts.low.max() < 1:
            found = sample(self._joint(system, members[major], goal, limit), effort, self.seed)
        elif len(major) > 1:
            found = Estimates.unknown(1)
        return _within_bounds(system, found, parts, minor)

    def _joint(self, system: System, members: Ints, goal: float, limit: float) -> Events:
        """The single event that the `system` fails through these of its `members`."""
        each = self.events(members)
        # If some members fail at the origin, survival is the rare event, and only their MPPs lead to it.
        kept = (each.index < 0)[each.of_event] | (each.index.min() >= 0)
        return replace(
            each,
            index=np.array([np.minimum(system.index(self.planes.among(members)), each.index.min())]),
            goals=np.array([goal]),
            limits=np.array([limit]),
            mpps=each.mpps[kept],
            of_event=np.zeros(kept.sum(), dtype=np.intp),
            system=system,
        )


def _within_bounds(system: System, union: Estimates, parts: Estimates, minor: Ints) -> Estimates:
    """The `union` of the major parts with the `minor` ones added, within the bounds that all the parts set.

    If the union was not sampled, its estimate is the upper bound. The arrays here hold pf, low and high.
    """
    each = np.array([parts.pf, parts.low, parts.high])
    least, most = system.bounds(each)
    # A minor part may fail only where a major one does, so it does not raise the low end.
    total = np.array([union.pf, union.low, union.high])[:, 0] + each[:, minor].sum(axis=1) * [1, 0, 1]
    if np.isnan(most[0]) or union.cov[0] < _THRESHOLDS.finer * parts.cov.min():
        least, most = least[1], most[2]
    elif np.isnan(total[0]):
        total[0] = most[0]
    pf, low, high = np.clip(total, least, most)[:, None]
    return Estimates(pf, np.fmin(low, pf), np.fmax(high, pf), union.samples)
