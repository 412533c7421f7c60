"""The risk of a finished front, for its result: how often its designs are likely to fail and why, and how
many of them would meet other targets."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints, ranks
from morbdo.errors import BudgetError, ModelError
from morbdo.evaluation.model import Model
from morbdo.optimize.outcome import Outcome
from morbdo.optimize.shifts import along_front, reference_count
from morbdo.reliability.certify import SHORTFALL, certify, passes, share_mpps
from morbdo.reliability.curvature import ALARMING, second_order
from morbdo.reliability.indices import HORIZON
from morbdo.reliability.mpp.forward import roots
from morbdo.reliability.mpp.groups import constraint_groups
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.planes import SETTLED, Planes
from morbdo.reliability.sensitivity import importance
from morbdo.reliability.system import System, system_of
from morbdo.reliability.worst_planes import omitted_mpp_notes, omitted_probability, with_secants, worst_planes
from morbdo.robust.risk import followed_events, system_events
from morbdo.text import argument


@dataclass(frozen=True)
class ReviewSettings:
    """The thresholds of `review` and of `count_survivors`."""

    #: Constraints, or arrays, that get a warning each. The rest share one.
    named: int = 3
    #: Further MPPs, or curvature, are named as the cause of a risk if they multiply it by more than this.
    cause: float = 1.2
    #: In β. A design that is at a limit at its means is sure to miss any target ≥ this.
    clearly_positive: float = 1.0
    #: A design is at a limit if a relative change of this size would bring it there.
    at_limit: float = 1e-5
    #: Of a constraint group only so many members, those that fail most at the highest target, get their
    #: index. One of them is taken to fail first at any other target.
    group_members: int = 5
    #: In β. β_sys is in doubt if it falls by more than this when the members' margins are halved.
    doubt: float = 0.05


REVIEW = ReviewSettings()


@dataclass(frozen=True)
class Review:
    """The fields of `Front` that have these names, for n designs and m constraints, and the warnings."""

    pf_estimate: Floats  #: shape (n, m)
    beta_system: Floats  #: shape (n,)
    binding: Bools  #: shape (n, m)
    importance: Floats  #: a row for each design and constraint that binds, a column a random variable
    at_limits: Planes  #: the tangent plane of each such row
    notes: list[str]
    message: str  #: that of the outcome

    def binding_importance(self, order: Ints) -> Floats:
        """`importance` for the designs ``X[order]``."""
        return self.importance[np.argsort(np.argsort(order)[self.at_limits.points.owner], kind="stable")]


def review(model: Model, outcome: Outcome) -> Review:
    """The probabilities and importance factors of a front.

    What the rounds have measured is taken over. Otherwise the probabilities are estimated by `second_order`,
    which takes a few evaluations beside the MPPs, with a warning where they are clearly above their target.
    """
    X, stated, found = outcome.X, outcome.targets.stated, outcome.examination if len(outcome.X) else None
    system, planes = outcome.system or system_of(model.problem), worst_planes(model, X, outcome.worst)
    if found is not None and system.target:
        beta_system, beyond = found.beta_system.copy(), found.beta_system > system.target + SETTLED
        beta_system[beyond] = np.minimum(beta_system, _searched_indices(model, X, system, planes, beyond))[
            beyond
        ]
    elif system.members.any() and not stated.any():  # a deterministic front has looked for no MPP
        beta_system = np.full(len(X), np.nan)
    else:
        beta_system = _system_indices(model, X, system, planes)
    notes: list[str] = []
    if found is not None and outcome.calibrated:
        pf = found.pf
    else:
        alone = ~model.is_system(planes.points.constraint)
        pf = second_order(model, X, planes[alone], stated)
        notes = _risk_notes(model, system, stated, planes, pf, beta_system)
    for event in followed_events(model, stated).values():  # these have an index however far from their limit
        if len(event.constraints) == 1:
            own = pf[:, event.constraints[0]]
            own[np.isnan(own)] = special.ndtr(-event.at_anchors(X))[np.isnan(own)]
    top = with_secants(model, X, outcome.worst.worst())
    binding = top.binding(model)
    at_limits = Planes.at_worst(top[binding])
    drivers = importance(model, X, at_limits)
    return Review(pf, beta_system, binding.reshape(pf.shape), drivers, at_limits, notes, outcome.message)


def _system_indices(model: Model, X: Floats, system: System, planes: Planes) -> Floats:
    """β_sys of each design, from the `planes` at its worst points; NaN where that would be a guess.

    The index of a member with a margin is extrapolated from its target, and may be far too hopeful. Where
    β_sys hangs on that, it is searched for at a few designs along the front, and is unknown at the rest.
    """
    hopeful, points = system.indices(planes, len(X)), planes.points
    halved = Planes(points.but(g=np.maximum(points.g, points.g / 2)), planes.normal)
    doubtful = np.flatnonzero(hopeful > system.indices(halved, len(X)) + REVIEW.doubt)
    if len(doubtful):
        chosen = np.zeros(len(X), dtype=bool)
        chosen[doubtful[along_front(model, X[doubtful], reference_count(len(X)))]] = True
        hopeful[doubtful] = _searched_indices(model, X, system, planes, chosen)[doubtful]
    return hopeful


def _searched_indices(model: Model, X: Floats, system: System, planes: Planes, chosen: Bools) -> Floats:
    """β_sys of the `chosen` designs, with the members' planes moved to g = 0; else, or past a cap, NaN."""
    index = np.full(len(X), np.nan)
    with suppress(BudgetError, ModelError):
        for row in np.flatnonzero(chosen)[:, None]:
            own = planes.of(row).among(system.constraints)
            index[row] = system.indices(own.at_limits(model, X[row], own.index.min(initial=HORIZON)), 1)
    return index


def _risk_notes(
    model: Model, system: System, stated: Floats, planes: Planes, pf: Floats, beta_system: Floats
) -> list[str]:
    """The warnings for the estimates `pf`, shape (n, m): of constraints judged alone, then of the system."""
    first_order, alone = np.zeros(pf.shape), ~system.judged
    np.add.at(first_order, (planes.points.owner, planes.points.constraint), special.ndtr(-planes.index))
    omitted = omitted_probability(model, planes, len(pf))
    too_likely = np.fmax(pf, first_order) + omitted > ALARMING * special.ndtr(-stated)
    consequence = "it may fail more often than its target and pf_estimate say"
    return [
        *_constraint_notes(model, np.where(alone, pf, np.nan), first_order, planes, stated),
        *omitted_mpp_notes(model, alone & (omitted > 0) & too_likely, consequence),
        *_system_notes(pf[:, ~alone], first_order[:, ~alone], beta_system, system.target),
    ]


def _constraint_notes(
    model: Model, pf: Floats, first_order: Floats, planes: Planes, stated: Floats
) -> list[str]:
    """A warning for each constraint with pf > ALARMING · Φ(−β); of an array, for its worst element.

    `first_order` is the sum of the probabilities beyond each constraint's planes. Both have shape (n, m).
    """
    problem, goals = model.problem, np.where(stated > 0, special.ndtr(-stated), 1.0)
    times, nearest = np.nan_to_num(pf) / goals, special.ndtr(-planes.table(pf.shape))
    over = np.flatnonzero((times > ALARMING).any(axis=0))
    over = over[np.argsort(-times[:, over].max(axis=0, initial=0), kind="stable")]
    worst = over[np.sort(np.unique(problem.groups[over], return_index=True)[1])]
    notes = []
    for j in worst[: REVIEW.named]:
        row, array = times[:, j].argmax(), problem.groups == problem.groups[j]
        causes = []
        if first_order[row, j] > REVIEW.cause * nearest[row, j]:
            causes.append("has more than one most probable point (MPP)")
        if pf[row, j] > REVIEW.cause * first_order[row, j] or not causes:
            causes.append("is curved")
        subject, others = f"{problem.responses[j].name!r} {' and '.join(causes)}", int(array[over].sum()) - 1
        also = f" So may {others:,} more of its array's elements." if others else ""
        notes.append(_warning(subject, pf[row, j], goals[j], times[:, array].max(axis=1) > ALARMING, also))
    if len(worst) > REVIEW.named:
        notes.append(
            f"{len(worst) - REVIEW.named:,} more of the constraints may fail over {ALARMING:g} times as "
            "often as their target; see pf_estimate."
        )
    return notes


def _system_notes(pf: Floats, first_order: Floats, beta_system: Floats, target: float) -> list[str]:
    """A warning if Φ(−β_sys) · Σ pf / Σ first_order, over the members, is above ALARMING · Φ(−target)."""
    if not pf.size:
        return []
    factor = np.where(np.isnan(pf), first_order, pf).sum(axis=1) / np.maximum(first_order.sum(axis=1), 1e-300)
    whole, goal = np.minimum(special.ndtr(-beta_system) * factor, 1), float(special.ndtr(-target))
    if not (whole > ALARMING * goal).any():
        return []
    return [_warning("The system has curved limit states", whole.max(), goal, whole > ALARMING * goal)]


def _warning(subject: str, pf: float, goal: float, affected: Bools, also: str = "") -> str:
    """The text for the worst `pf` among the `affected` designs, shape (n,)."""
    count, times = int(affected.sum()), float(f"{pf / goal:.2g}")
    where = ""
    if len(affected) > 1:
        where = f", at the worst of {count:,} designs" if count > 1 else ", at one design"
    return (
        f"{subject}, so first order understates its risk: it is estimated to fail about {times:,.10g} times "
        f"as often as its target (pf {pf:.1e} against {goal:.1e}){where}.{also} Measure that with verify, "
        f"and correct it with {argument('calibrate', True)}."
    )


def count_survivors(model: Model, X: Floats, betas: list[float], system: bool = False) -> dict[float, int]:
    """β → the number of the deterministic designs X that meet it; as a `system`, if so asked.

    One certification at the highest β clears most constraints for all the lower ones. Only the others
    need their index.
    """
    problem, total, highest = model.problem, len(X), model.problem.targets(max(betas))
    if highest.any() and total:
        X = _off_their_limits(model, X, problem.targets(min(beta for beta in betas if beta)))
    index, beta_system = np.full((len(X), len(highest)), np.inf), np.full(len(X), np.inf)
    for j, event in system_events(model, highest).items() if len(X) else ():
        event.update(X)
        index[:, j], highest[j] = event.at_anchors(X), 0.0
    if highest.any() and len(X):
        targets = np.tile(highest, (len(X), 1))
        no_starts = Points.origins(targets[:0], len(model.space.random_names))
        found = certify(model, X, targets, no_starts, along_front(model, X, reference_count(len(X))))
        found = share_mpps(model, X, found)
        failing = found[~passes(model, X, found) & (found.beta > 0)]
        group = constraint_groups(model)[failing.constraint]
        worst = ranks(failing.but(constraint=group + 1).pair_id, failing.violation) < REVIEW.group_members
        failing = failing[(group < 0) | worst]
        _, distance = roots(model, X, failing, failing.beta, Ascent(tolerance=1e-4), tolerance=1e-1)
        np.minimum.at(index, (failing.owner, failing.constraint), distance)
        if system:
            whole = system_of(problem)
            planes = Planes.at_worst(found[whole.members[found.constraint]])
            beta_system = whole.indices(planes.at_limits(model, X, max(betas)), len(X))

    def count(beta: float) -> int:
        each = (index >= problem.targets(beta) - SHORTFALL).all(axis=1)
        return int((each & (beta_system >= beta - SHORTFALL)).sum())

    return {beta: count(beta) if beta else total for beta in betas}


def _off_their_limits(model: Model, X: Floats, lowest: Floats) -> Floats:
    """The designs X, without those that are at a limit at their means and so miss even the `lowest` targets.

    Such a design has an index near zero, which needs no search.
    """
    means = Points.origins(np.zeros((len(X), len(lowest))), len(model.space.random_names))
    alone = ~model.is_system(means.constraint)  # a system may be safe even there
    means = means[alone & (lowest[means.constraint] >= REVIEW.clearly_positive)].evaluated(model, X)
    near = model.at_zero(means.locations(model, X), means.constraint, means.g, REVIEW.at_limit)
    return np.delete(X, means.owner[(means.g > 0) | near], axis=0)
