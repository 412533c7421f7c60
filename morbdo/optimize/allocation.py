"""Allocating a system's target to its members, where that is cheapest.

As in Liang, Mourelatos and Nikolaidis (2007), the members' own indices are part of the design. Here they are
found on the problem linearised about one design, with the system's first-order index as a constraint, which
takes no evaluation beyond the gradients. The indices at that solution become the members' working targets
for the next round. Where its step is zero, the design meets the first-order conditions for an optimum.

A plane's *share* is ∂β_sys/∂βᵢ, normalised so that the shares sum to one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import orth
from scipy.optimize import brentq, nnls

from morbdo.arrays import Bools, Floats, directions, norms, ratio
from morbdo.evaluation.model import Model
from morbdo.optimize.cost import affords_full_search
from morbdo.optimize.linearised import Linearised, linearise
from morbdo.optimize.outcome import Examination, Outcome
from morbdo.optimize.shifts import along_front, reference_count
from morbdo.reliability.certify import certify, with_full_search
from morbdo.reliability.indices import HORIZON
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.planes import Planes, cluster
from morbdo.reliability.system import SYSTEM, System
from morbdo.reliability.worst_planes import with_secants, worst_planes
from morbdo.search import pareto
from morbdo.search.local.programme import Conditions, Programme, solve_programme


@dataclass(frozen=True)
class AllocationSettings:
    """The thresholds of the allocation. β is the system's target."""

    #: In β. A single optimum is on target if its surplus, and its loss by a poor allocation, are ≤ this.
    optimum_surplus: float = 0.002
    #: In β. The same for a design of a front, whose working targets may be interpolated.
    front_surplus: float = 0.02
    #: An objective competes for the allocation if, judged for it alone, its best design's surplus is more
    #: than this many times both the tolerance and its surplus for all objectives.
    competing: float = 3.0
    #: In β. A member is searched again farther out if its margin at its working β is more than this.
    slack: float = 0.1
    #: In β. A plane that does not bind is left out if its index ≥ β + remote: at β = 3 it has 1e-5 of the
    #: target probability. No working target is higher than that either.
    remote: float = 2.5
    #: In β. The allocation aims at β + spare, and spends that on holding each member a little below its
    #: index, so that the minor ones do not bind by mistake.
    spare: float = 0.001
    #: In β. The most by which that lowers one member's working target.
    max_relief: float = 0.5
    #: Of the largest share. A member whose index is implied by the others is still held to all of it from
    #: this share on, and below that in proportion to its share.
    firm_share: float = 0.6
    #: A member is minor if it is held to ≤ this fraction of its index's rise above β.
    minor: float = 0.05
    #: A minor member's plane lies behind a major one if their correlation is above this.
    parallel: float = 0.999
    #: A gradient is independent of others if more than this fraction of it lies outside their span.
    independent: float = 0.01
    #: In the unit box. A step this near to a bound, or to a linearised limit, is at it.
    at_bound: float = 1e-6
    #: Lines for each plane in the linearised problem. Few will do, since the target is corrected by their
    #: error before the step, which is nearly the same after it.
    lines: int = 32
    #: Of the greatest scaled gradient. The least curvature, which keeps the step of a free variable finite.
    least_curvature: float = 1e-3
    #: In β. No member of a series system can be below β. Bounding each at β − this keeps SLSQP near there.
    below_target: float = 0.05
    #: In β. A solution of the linearised problem is accepted if it violates no index by more than this.
    feasible: float = 1e-3
    #: In β. Members are levelled to at most β + this, which is enough for a million independent modes.
    max_level: float = 6.0


ALLOCATION = AllocationSettings()


def planes_beyond_target(system: System, model: Model, front: Outcome) -> Planes:
    """The planes of a whole front, with the members' failure modes out to the radius target + reach.

    Certification has looked only as far as each working β. A member that has a margin there may have another
    mode that begins just beyond, and so it is searched again at the greater radius. Once a design seems to
    meet the target, one such gets the full search there for every member, as it would from `System.assess`.
    """
    X, worst, reach = front.X, front.worst[front.worst.beta > 0], system.target + SYSTEM.reach
    top = with_secants(model, X, worst.worst())
    has_margin, searched_short = top.violation < -ALLOCATION.slack, top.beta < reach - ALLOCATION.slack
    slack = top[system.members[top.constraint] & has_margin & searched_short]
    if len(slack):
        again = np.unique(slack.constraint)
        radii = np.zeros((len(X), len(system.members)))
        radii[:, again] = reach
        starts = worst[np.isin(worst.constraint, again)]
        references = along_front(model, X, reference_count(len(X)))
        wide = certify(model, X, radii, starts.rescaled(np.full(len(starts), reach)), references)
        # An old point stays too if its margin is under half the reach: it is then nearer to its limit.
        stays = ~np.isin(worst.pair_id, slack.pair_id) | (worst.violation > -SYSTEM.reach / 2)
        worst = Points.join(worst[stays], wide[np.isin(wide.pair_id, slack.pair_id)])
    index = system.indices(worst_planes(model, X, worst), len(X))
    if len(safe := np.flatnonzero(index >= system.target - ALLOCATION.slack)):
        radii = np.zeros((len(X), len(system.members)))
        radii[safe[len(safe) // 2], system.members] = reach
        if not front.stopped or affords_full_search(model, radii):
            worst = with_full_search(model, X, worst, radii)
    return worst_planes(model, X, worst)


def judge(system: System, front: Outcome, found: Examination) -> None:
    """Record how far each design's β_sys is from the target. A surplus counts only where a member binds."""
    binds = np.asarray(found.binding[:, system.members].any(axis=1))
    for place, index in enumerate(found.beta_system):
        above = index - system.target
        found.record(
            place, -above / SYSTEM.shortfall, above / _allowed_surplus(front) if binds[place] else 0.0
        )


def allocate(
    system: System,
    model: Model,
    front: Outcome,
    found: Examination,
    planes: Planes,
    judged: Floats,
    objective: int | None = None,
) -> None:
    """Propose the members' working targets in `found`, and record what the present allocation loses.

    Parameters
    ----------
    planes
        Those of the examined designs, owned by the rows of `found`.
    judged
        The index by which each design's system was judged, first-order or sampled; NaN if there is none.
    objective
        The one objective to allocate for. By default each design keeps its place along the front.
    """
    owner, constraint, bias = planes.points.owner, planes.points.constraint, np.nan_to_num(found.bias)
    index = planes.index - bias[owner, constraint]  # as sampling would find it
    floors = np.where(system.members, system.target, front.targets.stated)[constraint]
    near = index < np.maximum(floors, system.target) + ALLOCATION.remote
    included = np.isfinite(index) & (near | found.binding[owner, constraint])
    found.working[:, system.members] = system.target + bias[:, system.members]
    X, worst = front.X[found.rows], front.worst.of(found.rows)
    for place, local in enumerate(linearise(model, X, planes[included], worst[worst.beta == 0])):
        if not system.members[local.planes.points.constraint].any():
            continue
        own, weights = included & (owner == place), _weights(model, front, found.rows[place], objective)
        problem = AllocationProblem(local, index[own], system, floors[own], weights)
        present = problem.present()
        # What the linearised problem gets wrong at this design, it gets wrong nearby too.
        target = system.target + ALLOCATION.spare + np.nan_to_num(present.system - judged[place])
        if (best := problem.cheapest(target)) is None:
            best, implied = problem.levelled(target), np.zeros(len(local.planes), dtype=bool)
        elif best.system > target + SYSTEM.shortfall and present.system > target:
            continue  # it is not the system that holds this design back
        else:
            implied = _implied(model, problem, best)
            found.anchors[place, model.space.continuous] += best.step
            # Near an optimum the loss, in β, is of second order in the indices: (β / 2) Σ shareᵢ Δβᵢ².
            change = best.index - present.index
            loss = system.target / 2 * np.maximum(present.shares, best.shares) @ change**2
            found.record(place, 0.0, float(loss) / _allowed_surplus(front))
        working = _working_targets(system, local.planes, best, implied) + bias[place]
        found.working[place, system.members] = working[system.members]


def competing_objectives(
    system: System, model: Model, front: Outcome, planes_of: Callable[[Outcome], Planes]
) -> list[int]:
    """The objectives that share their best design with another, but would gain by another allocation."""
    assert front.examination is not None
    best, competing = front.F.argmin(axis=0), []
    for objective in np.flatnonzero(np.bincount(best)[best] > 1).tolist():
        rows = best[[objective]]
        found = front.examination[rows].but(rows=rows)
        for_all, found.surplus[0] = found.surplus[0], 0.0
        allocate(system, model, front, found, planes_of(front).of(rows), np.full(1, np.nan), objective)
        if found.surplus[0] > ALLOCATION.competing * max(for_all, 1):
            competing.append(objective)
    return competing


def _allowed_surplus(front: Outcome) -> float:
    return ALLOCATION.front_surplus if len(front.X) > 1 else ALLOCATION.optimum_surplus


def _weights(model: Model, front: Outcome, row: int, objective: int | None) -> Floats:
    """One over each objective's range, or zero for one that is free to get worse. Shape (objectives,).

    A design that is the best in some objectives minds those alone, and with `objective` only that one.
    """
    weights = 1 / pareto.extent(front.F, model.magnitude[model.objectives])
    best = front.F.argmin(axis=0) == row
    if best.any():
        weights = np.where(best, weights, 0.0)
    return weights if objective is None else np.where(np.arange(len(weights)) == objective, weights, 0.0)


@dataclass(frozen=True)
class Allocation:
    """A point of an `AllocationProblem` with p planes."""

    step: Floats  #: of the continuous variables, in the unit box
    system: float  #: β_sys there
    index: Floats  #: of each plane, shape (p,)
    shares: Floats  #: of each plane, zero outside the system, shape (p,)


class AllocationProblem:
    """The problem of one design, linearised, with the system's index as a constraint.

    With the step s in units of each variable's size, and βᵢ(s) = βᵢ + ∇βᵢ·s, it is

        minimise t + ½ Σ cⱼ sⱼ²  subject to  wₖ ∇fₖ·s ≤ t for each objective,  β_sys(β(s)) ≥ target,

    and to the bounds and every other constraint, linearised. Minimising the worst of the weighted objectives
    keeps a design at its place along a front. The curvatures c are a guess, which limits the step.

    Parameters
    ----------
    index, floors
        For each plane of `local`: its index, and its own target if it is not in the system. Shape (p,).
    weights
        w, for each objective. Those with a weight of zero are left out.

    Attributes
    ----------
    sizes
        Of the continuous variables, in the unit box.
    objectives
        The rows wₖ ∇fₖ over s, scaled so that the longest is of unit length.
    """

    def __init__(
        self, local: Linearised, index: Floats, system: System, floors: Floats, weights: Floats
    ) -> None:
        members = system.members[local.planes.points.constraint]
        self.local, self._index, self._members, self._floors = local, index, members, floors
        lines = int(np.clip(ALLOCATION.lines * members.sum(), SYSTEM.coarse_lines, SYSTEM.fine_lines))
        self._system_index = system.index_function(
            local.planes[members], index[members], lines, local.rates[members]
        )
        self.sizes = local.sizes
        objectives = (local.objectives * weights[:, None])[weights > 0] * self.sizes
        self.objectives = objectives / max(norms(objectives).max(), 1e-300)

    def present(self) -> Allocation:
        """The design as it is."""
        return self._at(self._index, np.zeros(len(self.sizes)))

    def cheapest(self, target: float) -> Allocation | None:
        """The solution for `target`; None if the continuous variables cannot reach it."""
        if not len(self.sizes):
            return None
        local, members, rates = self.local, self._members, self.local.rates * self.sizes
        # The curvature of a power law is about its slope over its variable's size.
        curvature = np.maximum(np.abs(self.objectives).mean(axis=0), ALLOCATION.least_curvature)

        @lru_cache(maxsize=1)
        def system_at(step: bytes) -> tuple[float, Floats]:
            return self._system_index((self._index + rates @ np.frombuffer(step))[members])

        # The unknowns v are s followed by t.
        system_meets_target = Conditions(
            slack=lambda v: system_at(v[:-1].tobytes())[0] - target,
            jacobian=lambda v: np.append(system_at(v[:-1].tobytes())[1] @ rates[members], 0.0),
        )
        margins = self._index - np.where(members, target - ALLOCATION.below_target, self._floors)
        step_bounds = np.column_stack([local.lower, local.upper]) / self.sizes[:, None]
        programme = Programme(
            objective=lambda v: v[-1] + curvature @ v[:-1] ** 2 / 2,
            gradient=lambda v: np.append(curvature * v[:-1], 1),
            start=np.zeros(len(self.sizes) + 1),
            bounds=np.vstack([step_bounds, [-np.inf, np.inf]]),
            conditions=[system_meets_target, *self._linear_conditions(rates, margins)],
            accuracy=1e-9,
            iterations=100,
        )
        step = solve_programme(programme)[0][:-1]
        best = self._at(self._index + rates @ step, step * self.sizes)
        least_slack = min(best.system - target, (rates @ step + margins).min())
        return best if least_slack >= -ALLOCATION.feasible else None

    def levelled(self, target: float) -> Allocation:
        """Without a step: raise the weakest members to one level, as far as the system needs for `target`."""

        def raised(level: float) -> Allocation:
            index = np.where(self._members, np.maximum(self._index, level), self._index)
            return self._at(index, np.zeros(len(self.sizes)))

        low, high = np.clip(self._index[self._members].min(), -HORIZON, target), target + ALLOCATION.max_level
        if raised(low).system >= target:
            return raised(low)
        return raised(
            brentq(lambda level: raised(level).system - target, low, high, xtol=ALLOCATION.feasible / 10)
        )

    def _at(self, index: Floats, step: Floats) -> Allocation:
        system, derivatives = self._system_index(index[self._members])
        shares = np.zeros(len(index))
        shares[self._members] = ratio(derivatives, derivatives.sum())
        return Allocation(step, system, index, shares)

    def _linear_conditions(self, rates: Floats, margins: Floats) -> list[Conditions]:
        """No objective is above t, no plane loses more than its margin, and the constraints that are taken
        at the means hold, or get no worse."""
        local = self.local
        lengths = norms(local.gradients * self.sizes)
        gradients, values = directions(local.gradients * self.sizes), ratio(local.means.g, lengths)
        inequality, equality = (lengths > 0) & ~local.equal, (lengths > 0) & local.equal
        return [
            *_linear(-self.objectives, 1.0, 0.0),
            *_linear(rates, 0.0, margins),
            *_linear(-gradients[inequality], 0.0, np.maximum(-values[inequality], 0)),
            *_linear(gradients[equality], 0.0, 0.0, equality=True),
        ]


def _linear(
    by_step: Floats, by_t: float, constant: Floats | float, equality: bool = False
) -> list[Conditions]:
    """by_step · s + by_t · t + constant ≥ 0, or = 0; nothing if `by_step` has no rows."""
    matrix = np.column_stack([by_step, np.full(len(by_step), by_t)])
    return [Conditions(lambda v: matrix @ v + constant, lambda v: matrix, equality)] if len(matrix) else []


def _implied(model: Model, problem: AllocationProblem, best: Allocation) -> Bools:
    """The planes whose index at `best` follows from what else holds the design there. Shape (p,).

    The design is held by the bounds and limits that it is at, by its place along the front, and by the planes
    of larger share. An index whose gradient lies in the span of those changes quickly along a front, and to
    hold a design to it would only get in the optimiser's way.
    """
    local, step, sizes, near = problem.local, best.step, problem.sizes, ALLOCATION.at_bound
    at_bound = np.minimum(step - local.lower, local.upper - step) < near
    at_limit = local.equal | (local.means.g + local.gradients @ step > -near * norms(local.gradients))
    place_on_front = problem.objectives[1:] - problem.objectives[0]
    fixed = np.vstack([np.eye(len(step))[at_bound], place_on_front, local.gradients[at_limit] * sizes])
    basis = orth(directions(fixed).T) if len(fixed) else fixed.T
    # The index of a constraint that reads a discrete variable can change without a step.
    reads = model.problem.graph.designs[local.planes.points.constraint]
    implied = np.asarray(~reads[:, ~model.space.continuous].any(axis=1))
    rates = local.rates * sizes
    free = rates - rates @ basis @ basis.T
    for row in np.argsort(-best.shares, kind="stable"):  # Gram–Schmidt
        rest = rates[row] - basis @ (rates[row] @ basis)
        if norms(rest) > ALLOCATION.independent * norms(rates[row]):
            implied[row], basis = False, np.column_stack([basis, directions(rest)])
    # Multipliers of inequalities are not negative, so the system's gradient must lie in the cone of the
    # planes that are held, and not only in their span. Hold further planes until it does.
    gradient = best.shares @ free
    while implied.any() and not implied.all():
        residual = gradient - free[~implied].T @ nnls(free[~implied].T, gradient)[0]
        helps = np.where(implied, best.shares * (free @ residual), 0.0)
        if norms(residual) <= ALLOCATION.independent * norms(gradient) + near or helps.max() <= 0:
            break
        implied[helps.argmax()] = False
    return implied


def _working_targets(system: System, planes: Planes, best: Allocation, implied: Bools) -> Floats:
    """The β to hold each constraint to, so that the cycles arrive at `best`. Shape (m,).

    It is β + firmness · (index − relief − β), with the least index of the constraint's planes. The firmness
    is one, or less for a constraint of small share whose planes are all `implied`.
    """
    constraint, count, target = planes.points.constraint, len(system.members), system.target
    index, shares = np.full(count, np.inf), np.bincount(constraint, best.shares, count)
    np.minimum.at(index, constraint, best.index)
    # Each of the k members may spend spare / k of β_sys. A relief r multiplies a member's probability by
    # about exp(index · r), which costs β_sys about share · (exp(index · r) − 1) / β.
    growth = np.log1p(target * ratio(ALLOCATION.spare, shares * (shares > 0).sum(), np.inf))
    relief = np.minimum(growth / np.clip(index, 1, HORIZON), ALLOCATION.max_relief)
    held = np.bincount(constraint, ~implied, count) > 0
    firmness = np.where(held, 1.0, np.minimum(shares / (ALLOCATION.firm_share * shares.max()), 1))
    working = target + firmness * np.minimum(index - relief - target, ALLOCATION.remote)
    # Nearly equal targets become equal, since searches share their points only on one and the same sphere.
    _, sphere = cluster(working[:, None], ALLOCATION.spare, np.argsort(working, kind="stable"))
    working = (np.bincount(sphere, working) / np.bincount(sphere))[sphere]
    # For the same reason a minor plane that lies right behind a major one is held as far out as that.
    major = firmness[constraint] > ALLOCATION.minor
    if major.any():
        correlation = planes.normal[~major] @ planes.normal[major].T
        behind = correlation.max(axis=1) > ALLOCATION.parallel
        front, back = constraint[major][correlation.argmax(axis=1)][behind], constraint[~major][behind]
        working[back] = np.minimum(working[front], index[back])
    return np.asarray(np.maximum(working, min(target, index.min())))
