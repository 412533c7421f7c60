"""What `verify` measures: first-order indices, and the probabilities of each constraint and of the system."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints
from morbdo.errors import BudgetError
from morbdo.model.model import Model
from morbdo.reliability.mpp.forward import HORIZON
from morbdo.reliability.planes import SETTLED, Planes, at_origin, locate, random_constraints
from morbdo.reliability.probabilities import Sampler, share_of_caps
from morbdo.reliability.sampling.crude import monte_carlo
from morbdo.reliability.sampling.estimates import Effort, Estimates

#: Sampling method → the most samples for one probability, unless the user says otherwise.
BUDGETS = {"importance": 100_000, "monte-carlo": 1_000_000}
_NEGLIGIBLE = 1e-3  # of the target probability
_PATIENCE = 25.0  # samples × cov² that a negligible probability gets: a few times what a plane takes
_NEARLY = 1.2  # a precision, or a budget, that is missed by less than this factor counts as reached
_UNTARGETED = 3.0  # the β whose probability stands in for a target, where a constraint has none
_SEARCH_PARTS = 3  # under a cap the search for MPPs gets a third, since the samples decide
_SYSTEM_PARTS = (3, 1.5)  # the constraints get a third of the samples if the system is judged, else two


@dataclass(frozen=True)
class Inquiry:
    """What is asked of each design.

    Attributes
    ----------
    targets, members
        Each constraint's β, and whether it belongs to the system.
    system_target
        The β by which the system is judged, in place of its members; zero if they are judged one by one.
    """

    targets: Floats
    members: Bools
    system_target: float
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
        return np.asarray(special.ndtr(-np.where(self.targets > 0, self.targets, _UNTARGETED)))

    @property
    def limits(self) -> Floats:
        """The probability that decides each constraint's verdict; NaN where none does."""
        judged = (self.targets > 0) & ~(self.members & (self.system_target > 0))
        return np.where(judged, self.goals * (1 + self.tolerance), np.nan)

    def unfinished(self, found: Estimates) -> Bools:
        """Which estimates matter, and have neither the precision asked for nor had their budget."""
        matters = (found.high > _NEGLIGIBLE * self.goals.min(initial=1)) & (found.low < found.high)
        return matters & (found.cov > _NEARLY * self.cov) & (_NEARLY * found.samples < self.budget)


def search(model: Model, X: Floats, targets: Floats) -> tuple[Floats, Planes, bool]:
    """The indices and planes of `locate`, or what a cap allows in their place, and whether they are whole.

    An index that could not be found is NaN.
    """
    with suppress(BudgetError), share_of_caps(model, _SEARCH_PARTS):
        return *locate(model, X, np.tile(targets, (len(X), 1))), True
    planes = Planes.none(model)
    with suppress(BudgetError), share_of_caps(model, _SEARCH_PARTS):
        planes = at_origin(model, X, random_constraints(model))
        for loosest in (np.inf, SETTLED):  # the likely failures first
            planes = planes.at_limits(model, X, targets.max(), loosest)
    planes = planes[np.isfinite(planes.index)]
    index = planes[planes.settled].table((len(X), len(targets)))
    return np.where(np.isinf(index), np.nan, index), planes[np.abs(planes.index) < HORIZON], False


def probabilities(
    model: Model, x: Floats, index: Floats, planes: Planes, at_means: Bools, inquiry: Inquiry
) -> Estimates:
    """At one design, the probability of each constraint and, last, that of any of the members."""
    found, random = Estimates.exact(np.append(~at_means, 0.0)), random_constraints(model)
    if not len(random):
        return found
    sampler, effort = Sampler(model, x, index, planes, inquiry.goals, inquiry.seed), inquiry.effort
    events, members = sampler.events(random, inquiry.limits[random]), np.flatnonzero(inquiry.members)
    if inquiry.method == "monte-carlo":
        found[[*random, -1]] = monte_carlo(events, inquiry.members[random], effort, inquiry.seed)
        return found
    with share_of_caps(model, _constraints_parts(members, inquiry)):
        found[random] = sampler.each(events, effort)
    goal = float(special.ndtr(-(inquiry.system_target or inquiry.targets.max() or _UNTARGETED)))
    limit = goal * (1 + inquiry.tolerance) if inquiry.system_target else np.nan
    found[-1:] = sampler.union(members, found[members], effort, goal, limit)
    return found


def _constraints_parts(members: Ints, inquiry: Inquiry) -> float:
    return 1 if len(members) < 2 else _SYSTEM_PARTS[not inquiry.system_target]
