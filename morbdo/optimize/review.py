"""What a front keeps about its risk: its true probabilities as far as known, and what drives them."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints, ranks
from morbdo.evaluation.model import Model
from morbdo.optimize.setting import Outcome
from morbdo.optimize.shifts import along_front, pilot_count
from morbdo.reliability.certify import SHORTFALL, certify, passes, share_mpps
from morbdo.reliability.curvature import ALARMING, second_order
from morbdo.reliability.mpp.forward import roots
from morbdo.reliability.mpp.groups import constraint_groups
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.planes import Planes
from morbdo.reliability.sensitivity import importance
from morbdo.reliability.system import system_of
from morbdo.reliability.worst_planes import omitted_mpp_notes, omitted_probability, with_secants, worst_planes
from morbdo.text import argument

_NAMED = 3  # constraints that get a warning each; the rest share one
_FURTHER = (
    1.2  # times the nearest MPP's probability: what further ones must add up to, to be named as a cause
)


@dataclass(frozen=True, kw_only=True)
class Examined(Outcome):
    """An outcome whose designs were judged as a system, or by sampling, and what that has found."""

    system_target: float = 0.0
    sampled: Floats | None = None  #: designs × constraints
    beta_system: Floats | None = None
    message: str = ""  #: why there is no design, where the cycle's own account would mislead

    @classmethod
    def of(cls, outcome: Outcome, **found: Any) -> "Examined":
        return cls(**{field.name: getattr(outcome, field.name) for field in fields(Outcome)}, **found)


@dataclass(frozen=True)
class Review:
    """The fields of `Front` that have these names, and the warnings."""

    pf_estimate: Floats
    beta_system: Floats
    binding: Bools
    importance: Floats  #: a row for each design and constraint that binds
    owner: Ints  #: the design of each such row
    notes: list[str]
    message: str

    def binding_importance(self, order: Ints) -> Floats:
        """`importance` for the designs in another order."""
        return self.importance[np.argsort(np.argsort(order)[self.owner], kind="stable")]


def review(model: Model, outcome: Outcome) -> Review:
    """What is not known yet takes a few evaluations beside each binding constraint's MPP."""
    known = outcome if isinstance(outcome, Examined) else Examined.of(outcome)
    X, stated, members = outcome.X, outcome.targets.stated, system_of(model.problem).members
    planes = worst_planes(model, X, outcome.worst)
    pf, beta_system, notes = known.sampled, known.beta_system, []
    if beta_system is None or not len(X):
        beta_system = system_of(model.problem).indices(planes, len(X))
        if members.any() and not stated.any():  # a deterministic front has looked for no MPP
            beta_system[:] = np.nan
    if pf is None or not len(X):
        pf, first = second_order(model, X, planes, stated), _first_order(planes, (len(X), len(stated)))
        together = members & (known.system_target > 0)
        notes = _notes(model, np.where(together, np.nan, pf), first, planes)
        unseen = omitted_probability(model, planes, len(X)) * ~together
        unseen *= np.fmax(pf, first) + unseen > ALARMING * special.ndtr(-stated)
        notes += omitted_mpp_notes(
            model, unseen > 0, "it may fail more often than its target and pf_estimate say"
        )
        notes += _system_notes(pf[:, together], first[:, together], beta_system, known.system_target)
    top = with_secants(model, X, outcome.worst.worst())
    binding = top.binding(model)
    drivers = importance(model, X, Planes.at_worst(top[binding]))
    return Review(
        pf, beta_system, binding.reshape(pf.shape), drivers, top.owner[binding], notes, known.message
    )


def _first_order(planes: Planes, shape: tuple[int, int]) -> Floats:
    """designs × constraints: the sum of the probabilities beyond each one's planes."""
    total = np.zeros(shape)
    np.add.at(total, (planes.points.owner, planes.points.constraint), special.ndtr(-planes.index))
    return total


def _notes(model: Model, pf: Floats, first: Floats, planes: Planes) -> list[str]:
    """A warning for each constraint, or array, that is likely to fail clearly more often than its target."""
    problem, goals = model.problem, np.ones(pf.shape)
    goals[planes.points.owner, planes.points.constraint] = special.ndtr(-planes.points.beta)
    load, nearest = np.nan_to_num(pf) / goals, special.ndtr(-planes.table(pf.shape))
    over = np.flatnonzero((load > ALARMING).any(axis=0))
    over = over[np.argsort(-load[:, over].max(axis=0, initial=0), kind="stable")]
    worst = over[np.sort(np.unique(problem.groups[over], return_index=True)[1])]
    notes = []
    for j in worst[:_NAMED]:
        row, group = load[:, j].argmax(), problem.groups == problem.groups[j]
        causes = ["has more than one most probable point (MPP)"] * bool(
            first[row, j] > _FURTHER * nearest[row, j]
        )
        causes += ["is curved"] * bool(pf[row, j] > _FURTHER * first[row, j] or not causes)
        others = int(group[over].sum()) - 1
        subject = f"{problem.responses[j].name!r} {' and '.join(causes)}"
        also = f" So may {others:,} more of its array's elements." * bool(others)
        notes.append(
            _warning(subject, pf[row, j], goals[row, j], load[:, group].max(axis=1) > ALARMING, also)
        )
    if len(worst) > _NAMED:
        notes.append(
            f"{len(worst) - _NAMED:,} more of the constraints may fail over {ALARMING:g} times as often as "
            "their target; see pf_estimate."
        )
    return notes


def _system_notes(pf: Floats, first: Floats, beta_system: Floats, target: float) -> list[str]:
    """A warning if the curvature of its members is likely to take the system clearly over its target."""
    if not pf.size:
        return []
    factor = np.where(np.isnan(pf), first, pf).sum(axis=1) / np.maximum(first.sum(axis=1), 1e-300)
    whole, goal = np.minimum(special.ndtr(-beta_system) * factor, 1), float(special.ndtr(-target))
    if not (whole > ALARMING * goal).any():
        return []
    return [_warning("The system has curved limit states", whole.max(), goal, whole > ALARMING * goal)]


def _warning(subject: str, pf: float, goal: float, designs: Bools, also: str = "") -> str:
    count, times = int(designs.sum()), float(f"{pf / goal:.2g}")
    where = f", at the worst of {count:,} designs" if count > 1 else ", at one design" * (len(designs) > 1)
    return (
        f"{subject}, so first order understates its risk: it is estimated to fail about {times:,.10g} times "
        f"as often as its target (pf {pf:.1e} against {goal:.1e}){where}.{also} Measure that with verify, "
        f"and correct it with {argument('calibrate', True)}."
    )


# How many of the deterministic designs would meet each target of a sweep.


_CLEARLY_ABOVE_ZERO = 1.0  # a target from which a design at its limit at the means is sure to miss
_MEMBERS = 5  # of a family that fail most at the highest target: one of them fails first at any other
_AT_LIMIT = 1e-5  # the relative change of a design that would bring it to its limit


def count_survivors(model: Model, X: Floats, betas: list[float], system: bool = False) -> dict[float, int]:
    """β → the number of the designs X that meet it; as a `system`, if so asked.

    One certification at the highest β clears most constraints for all the lower ones; only the others
    need their index.
    """
    total, highest = len(X), model.problem.targets(max(betas))
    if highest.any() and total:
        # A design at a limit at its means has an index near zero, which needs no search.
        lowest = model.problem.targets(min(beta for beta in betas if beta))
        means = Points.origins(np.zeros((total, len(highest))), len(model.space.random_names))
        means = means[lowest[means.constraint] >= _CLEARLY_ABOVE_ZERO].evaluated(model, X)
        at_limit = (means.g > 0) | model.at_zero(
            means.locations(model, X), means.constraint, means.g, _AT_LIMIT
        )
        X = np.delete(X, means.owner[at_limit], axis=0)
    index = np.full((len(X), len(highest)), np.inf)
    together = np.full(len(X), np.inf)
    if highest.any() and len(X):
        targets = np.tile(highest, (len(X), 1))
        nothing = Points.origins(targets[:0], len(model.space.random_names))
        found = certify(model, X, targets, nothing, along_front(model, X, pilot_count(len(X))))
        found = share_mpps(model, X, found)
        failing = found[~passes(model, X, found) & (found.beta > 0)]
        family = constraint_groups(model)[failing.constraint]
        worst = ranks(failing.but(constraint=family + 1).pair_id, failing.violation) < _MEMBERS
        failing = failing[(family < 0) | worst]
        _, distance = roots(model, X, failing, failing.beta, Ascent(tolerance=1e-4), tolerance=1e-1)
        np.minimum.at(index, (failing.owner, failing.constraint), distance)
        if system:
            planes = Planes.at_worst(found[system_of(model.problem).members[found.constraint]])
            together = system_of(model.problem).indices(planes.at_limits(model, X, max(betas)), len(X))
    meets = {
        beta: (index >= model.problem.targets(beta) - SHORTFALL).all(axis=1) & (together >= beta - SHORTFALL)
        for beta in betas
    }
    return {beta: int(meets[beta].sum()) if beta else total for beta in betas}
