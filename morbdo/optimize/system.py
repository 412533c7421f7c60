"""A target for the whole system: judging each design by it, and turning it into working targets."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth
from scipy.optimize import nnls

from morbdo.arrays import Bools, Floats, directions, norms, ratio
from morbdo.evaluation.model import Model
from morbdo.optimize.allocation import Allocation, Sharing
from morbdo.optimize.findings import Findings, Shown
from morbdo.optimize.linearised import Linearised, linearise
from morbdo.optimize.setting import Outcome
from morbdo.optimize.shifts import along_front, pilot_count
from morbdo.reliability.certify import certify
from morbdo.reliability.indices import HORIZON
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.planes import Planes, cluster
from morbdo.reliability.system import SYSTEM, System
from morbdo.reliability.worst_planes import with_secants, worst_planes
from morbdo.search import pareto

_WASTE = (0.002, 0.02)  # in β: by how much a single optimum, and a design of a front, may be too safe
_RIVALRY = 3.0  # times that: what an objective must lose by the common shares, to have an end of its own
# In β, by all constraints together: room that keeps the minor ones from binding by mistake.
_GIVEN_AWAY = 0.001
_MOST_ROOM = 0.5  # in β, for one constraint
_SLACK = 0.1  # in β: a member with less room has been explored as far out as it matters
_BEHIND = 0.999  # the correlation from which two planes are as good as parallel
_AT_BOUND = 1e-6  # in the unit box
_LESSER = 0.6  # of the largest share: from here a constraint is held in full, whatever the others imply
_SLIGHT = 0.05  # of being held in full: as good as not at all
_INDEPENDENT = 0.01  # of a unit gradient: the part beyond the others' span that makes it count
# In β, beyond the target: a plane this far out has 1e-5 of the risk, and stays out of the step.
_IGNORED = 2.5


@dataclass(frozen=True)
class SystemTarget:
    """The members of the `system` must reach its target together."""

    system: System
    alone: int | None = None  #: an objective for whose sake alone the target is shared out

    def planes(self, model: Model, outcome: Outcome) -> Planes:
        """The planes of a whole front. A member that has more room than its working β is certified again
        farther out, since another way to fail may begin just beyond that β."""
        X, worst, reach = outcome.X, outcome.worst[outcome.worst.beta > 0], self.system.target + SYSTEM.reach
        top = with_secants(model, X, worst.worst())
        slack = top[
            self.system.members[top.constraint] & (top.violation < -_SLACK) & (top.beta < reach - _SLACK)
        ]
        if len(slack):
            again = np.unique(slack.constraint)
            radii = np.zeros((len(X), len(self.system.members)))
            radii[:, again] = reach
            starts = worst[np.isin(worst.constraint, again)]
            pilots = along_front(model, X, pilot_count(len(X)))
            wide = certify(model, X, radii, starts.rescaled(np.full(len(starts), reach)), pilots)
            wide = wide[np.isin(wide.pair_id, slack.pair_id)]
            # What was found nearer in stays, unless the new points are nearer to its limit.
            worst = Points.join(
                worst[~np.isin(worst.pair_id, slack.pair_id) | (worst.violation > -SYSTEM.reach / 2)], wide
            )
        return worst_planes(model, X, worst)

    def judge(self, found: Findings, outcome: Outcome) -> None:
        """Note how far each design's first-order index is from the target."""
        held = np.asarray(found.binding[:, self.system.members].any(axis=1))
        for place, index in enumerate(found.beta_system):
            surplus = index - self.system.target
            found.note(place, -surplus / SYSTEM.shortfall, surplus / _waste(outcome) if held[place] else 0.0)

    def doubts(self, model: Model, outcome: Outcome) -> list[str]:
        """Why designs that were judged to meet the target may not."""
        planes = self.system.member_planes(model, outcome.X, outcome.worst)
        return self.system.omitted_mpp_notes(model, planes, len(outcome.X))

    def rivals(self, model: Model, shown: Shown, planes: Callable[[Outcome], Planes]) -> list[int]:
        """The objectives that have their best design in common, but would share the target out otherwise."""
        outcome, best, rivals = shown.outcome, shown.outcome.F.argmin(axis=0), []
        for objective in np.flatnonzero(np.bincount(best)[best] > 1).tolist():
            rows = best[[objective]]
            found, alone = replace(shown.found[rows], rows=rows), replace(self, alone=objective)
            before, found.wasteful[0] = found.wasteful[0], 0.0
            alone.share_out(model, outcome, found, planes(outcome).of(rows), np.full(1, np.nan))
            rivals += [objective] * bool(found.wasteful[0] > _RIVALRY * max(before, 1))
        return rivals

    def share_out(
        self, model: Model, outcome: Outcome, found: Findings, planes: Planes, judged: Floats
    ) -> None:
        """Set the members' working β at each design, and note what is lost by the present ones.

        `judged` is the system's index at each design as it was judged, or NaN.
        """
        index = planes.index - np.nan_to_num(found.bias)[planes.points.owner, planes.points.constraint]
        floors = np.where(self.system.members, self.system.target, outcome.targets.stated)[
            planes.points.constraint
        ]
        near = np.isfinite(index) & (index < np.maximum(floors, self.system.target) + _IGNORED)
        near |= np.isfinite(index) & found.binding[planes.points.owner, planes.points.constraint]
        found.working[:, self.system.members] = self.system.target + np.nan_to_num(
            found.bias[:, self.system.members]
        )
        X, worst = outcome.X[found.rows], outcome.worst.of(found.rows)
        for place, local in enumerate(linearise(model, X, planes[near], worst[worst.beta == 0])):
            own, members = (
                near & (planes.points.owner == place),
                self.system.members[local.planes.points.constraint],
            )
            if not members.any():
                continue
            weights = _weights(model, outcome, found.rows[place])
            if self.alone is not None:
                weights *= np.arange(len(weights)) == self.alone
            sharing = Sharing(local, index[own], self.system, floors[own], weights)
            now = sharing.as_it_is()
            # What the sharing gets wrong at this design, it gets wrong nearby too.
            target = self.system.target + _GIVEN_AWAY + np.nan_to_num(now.system - judged[place])
            if (best := sharing.cheapest(target)) is None:
                best, implied = sharing.levelled(target), np.zeros(len(members), dtype=bool)
            elif best.system > target + SYSTEM.shortfall and now.system > target:
                continue  # something else holds this design back
            else:
                implied = _implied(model, sharing, best)
                found.anchors[place, model.space.continuous] += best.step
                # At an optimum the loss is of second order in the indices, and Φ's curvature is β.
                loss = (
                    self.system.target
                    / 2
                    * np.maximum(now.shares, best.shares)
                    @ (best.index - now.index) ** 2
                )
                found.note(place, 0.0, float(loss) / _waste(outcome))
            working = self._working(local, best, implied) + np.nan_to_num(found.bias[place])
            found.working[place, self.system.members] = working[self.system.members]

    def _working(self, local: Linearised, best: Allocation, implied: Bools) -> Floats:
        """For every constraint, the β to hold it to: its index, less the room that its share can afford.

        One whose index is `implied` by the others is held only as firmly as its share is large.
        """
        constraint, count = local.planes.points.constraint, len(self.system.members)
        index, shares = np.full(count, np.inf), np.bincount(constraint, best.shares, count)
        np.minimum.at(index, constraint, best.index)
        held = np.bincount(constraint, ~implied, count) > 0
        # A plane's probability grows about exponentially as its index falls.
        growth = np.log1p(self.system.target * ratio(_GIVEN_AWAY, shares * (shares > 0).sum(), np.inf))
        room = np.minimum(growth / np.clip(index, 1, HORIZON), _MOST_ROOM)
        firmness = np.where(held, 1.0, np.minimum(shares / (_LESSER * shares.max()), 1))
        working = self.system.target + firmness * np.minimum(index - room - self.system.target, _IGNORED)
        # Searches share their points only on one and the same sphere.
        _, sphere = cluster(working[:, None], _GIVEN_AWAY, np.argsort(working, kind="stable"))
        working = (np.bincount(sphere, working) / np.bincount(sphere))[sphere]
        # One that lies right behind another is held as far out, and so is judged at the same points.
        major = firmness[constraint] > _SLIGHT
        if major.any():
            alike = local.planes.normal[~major] @ local.planes.normal[major].T
            behind = alike.max(axis=1) > _BEHIND
            leaders, followers = constraint[major][alike.argmax(axis=1)][behind], constraint[~major][behind]
            working[followers] = np.minimum(working[leaders], index[followers])
        return np.asarray(np.maximum(working, min(self.system.target, index.min())))


def _implied(model: Model, sharing: Sharing, best: Allocation) -> Bools:
    """The planes whose index follows from those with a larger share, the bounds and the place on the front.

    Such an index changes quickly along a front, and to hold a design to it would only get in the way.
    """
    local, step, sizes = sharing.local, best.step, sharing.sizes
    at_bound = np.minimum(step - local.lower, local.upper - step) < _AT_BOUND
    at_limit = local.equal | (local.means.g + local.gradients @ step > -_AT_BOUND * norms(local.gradients))
    along_front = sharing.objectives[1:] - sharing.objectives[0]
    fixed = np.vstack([np.eye(len(step))[at_bound], along_front, local.gradients[at_limit] * sizes])
    basis = orth(directions(fixed).T) if len(fixed) else fixed.T
    # A discrete choice can change an index by itself.
    discrete = model.space.design_columns[~model.space.continuous]
    implied = np.asarray(~model.problem.graph.reads[local.planes.points.constraint][:, discrete].any(axis=1))
    rates = local.rates * sizes
    free = rates - rates @ basis @ basis.T
    for row in np.argsort(-best.shares, kind="stable"):
        rest = rates[row] - basis @ (rates[row] @ basis)
        if norms(rest) > _INDEPENDENT * norms(rates[row]):
            implied[row], basis = False, np.column_stack([basis, directions(rest)])
    # A limit pushes one way only, so those held must also be able to push as the whole system does.
    push = best.shares @ free
    while implied.any() and not implied.all():
        left = push - free[~implied].T @ nnls(free[~implied].T, push)[0]
        helps = np.where(implied, best.shares * (free @ left), 0.0)
        if norms(left) <= _INDEPENDENT * norms(push) + _AT_BOUND or helps.max() <= 0:
            break
        implied[helps.argmax()] = False
    return implied


def rivalry_notes(model: Model, rivals: list[int]) -> list[str]:
    """The warning for objectives that agree at any fixed working targets, and so have no front to search."""
    names = " and ".join(repr(list(model.problem.objectives)[objective]) for objective in rivals)
    return [
        f"Part of the front is missing: {names} can gain at the cost of another objective only by sharing "
        "out the system's target differently, and the search does not follow that. For a design there, "
        "optimise one objective and hold the others by constraints."
    ] * bool(rivals)


def _waste(outcome: Outcome) -> float:
    return _WASTE[len(outcome.X) > 1]


def _weights(model: Model, outcome: Outcome, row: int) -> Floats:
    """One over each objective's range; but the design that is best in one objective minds that alone."""
    weights = 1 / pareto.extent(outcome.F, model.magnitude[model.objectives])
    best = outcome.F.argmin(axis=0) == row
    return weights * best if best.any() else weights
