"""Certification: showing that a design meets its target β, by a search that does not trust the optimiser.

To first order a constraint meets its target if G = max { g(u) : ‖u‖ ≤ β } ≤ 0. Certification finds the local
maxima of g in that ball, the MPPs, for every constraint of every design, and then judges them. The points at
which the optimiser held a constraint serve only as starts.

**The search.** The *full search* (`worst_points`) is a local ascent from the origin, followed by `explore`,
which probes the ball for further MPPs, saddles and jumps. It depends only on the design and its targets.

- `assess` gives it to every design.
- `solve` first makes a cheaper search, and repairs what misses before it pays for the full one. A few
  *reference designs* (4 of 100, or a single optimum itself) are explored with fewer scattered probes
  (`ReferenceDesigns.explore`). The designs between them ascend from the MPPs of the reference designs nearby,
  and are explored only if there is a sign of a further MPP (`ReferenceDesigns.between`). `certify` takes
  these two steps in one call, and `share_mpps` then tries a mode found at any design at all the others.
  Once nothing misses, the full search decides (`with_full_search`): at a single design, and along a
  front at the designs that `optimize.state.State.confirmed` chooses. With many design variables the reference
  designs are explored in full at once, and the members of a group share their probes (`mpp.together`).

In both, most members of a large group of constraints from one run get no search of their own. Their G is
predicted from tangent planes, with an error bound that must leave them safe: see `mpp.groups`.

**The verdict** (`passes`) is the same for both. With v = g / ‖∇g‖, the shortfall in β to first order, an
MPP u passes if one of these holds:

    g(u) ≤ 0      and the search has converged
    v < −1        whether it has converged or not
    v < 0.003     and the search has converged, and g((1 − 0.006 / β) u) ≤ 0

Where g ≤ 0 has no slope, v = −∞. A point at which the model has no value, nor right beside it, has g = +∞
and fails. A constraint with β = 0 has to hold at the means, but for round-off. A system passes if its index
is at most 0.003 below its target.

**A design is certified if every MPP of every constraint passes.** What becomes of the others is for
`optimize.repair` to decide. The verdict is of first order, and rests on finitely many points: `curvature`
estimates what the first leaves out, and `verification` samples.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, ranks
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.discontinuities import mark_jumps_between
from morbdo.reliability.mpp.explore import (
    DEEP,
    LIGHT,
    THOROUGH,
    Thoroughness,
    explore,
    first_probe_places,
    spot_check_places,
    spot_checks,
)
from morbdo.reliability.mpp.groups import GroupSearch
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import MAX_MPPS, OTHER_MPP, Points, interpolate
from morbdo.reliability.mpp.together import explore_together

#: In β. The most by which a constraint that `passes` may miss its target. The manual promises 0.01.
SHORTFALL = 0.003


@dataclass(frozen=True)
class _CertificationThresholds:
    #: In β. An unconverged search passes if v < −unconverged_margin: we assume it could not gain so much.
    unconverged_margin: float = 1.0
    #: A constraint at the means passes if a relative change of the design by this round-off would satisfy it.
    at_means: float = 1e-9
    #: The same for an equality. It is wider, because an optimiser cannot aim inside an equality.
    equality: float = 1e-7
    #: In β. Between reference designs, the optimiser's point may be a start if they predict v > −near.
    near: float = 0.5
    #: In β. A constraint with a single MPP is not ascended there if v < −remote, both as predicted and as
    #: evaluated at the predicted MPP. It still gets its spot checks.
    remote: float = 5.0
    #: A spot check beats the MPP if g > G + higher · (‖∇g‖ + |G|), which is beyond the ascent's tolerance.
    higher: float = 1e-4
    #: The most rounds in which MPPs pass from design to design. The last rarely has any to pass.
    sharing_rounds: int = 3


_THRESHOLDS = _CertificationThresholds()


@dataclass(frozen=True)
class _SearchSettings:
    """How hard `_ascend_and_explore` looks."""

    ascent: Ascent
    thoroughness: Thoroughness
    groups: GroupSearch
    together: bool = False  #: whether groups are explored together, as they always are in a large problem


#: The local search at reference designs, and from any start that may lead to a new MPP.
ASCENT = Ascent(tolerance=2e-5, relative=1e-4)
#: The local search between reference designs, which give it a start beside the maximum.
_ASCENT_BETWEEN = Ascent(tolerance=1e-4, relative=2e-3)

_FOR_REFERENCE_DESIGNS = _SearchSettings(ASCENT, DEEP, GroupSearch(first_probe_places))
#: In a large problem they get the full search's exploration at once, and an ascent no finer than the cycles'.
_FOR_LARGE_PROBLEMS = _SearchSettings(Ascent(tolerance=5e-4, relative=1e-2), THOROUGH, GroupSearch())
#: `assess` reports G itself. So it predicts only in groups of 50 or more, and to a tenth of the margin.
_FULL_SEARCH = _SearchSettings(
    Ascent(tolerance=1e-9, relative=1e-8),
    THOROUGH,
    GroupSearch(partial(first_probe_places, varied=False), margin_share=0.1, smallest=50),
)


def passes(model: Model, X: Floats, found: Points) -> Bools:
    """Whether each of the MPPs `found` for the designs X passes, by the rule at the top of this file."""
    safe = (found.g <= 0) & (found.converged | (found.violation < -_THRESHOLDS.unconverged_margin))

    equality = model.problem.equalities[found.constraint]
    at_means = (found.beta == 0) & ~equality & ~model.is_risk(found.constraint)
    safe[at_means] = found[at_means].hold(model, X, _THRESHOLDS.at_means)
    safe |= model.is_risk(found.constraint) & (found.g <= SHORTFALL)  # a system's g is in β
    safe[equality] = found[equality].hold(model, X, _THRESHOLDS.equality)

    # g / ‖∇g‖ can be small although g is not, as beside a pole. So a small shortfall is confirmed by
    # evaluating g twice that far inside.
    close = np.flatnonzero(~safe & found.converged & (found.beta > 0) & (found.violation < SHORTFALL))
    inside = found.u[close] * np.maximum(0, 1 - 2 * SHORTFALL / found.beta[close, None])
    safe[close] = found[close].but(u=inside).evaluated_near(model, X).g <= 0
    return safe


def worst_points(model: Model, X: Floats, targets: Floats) -> Points:
    """The MPPs of designs that have nothing to do with each other. `targets` is (designs, constraints)."""
    no_starts = Points.origins(targets[:0], len(model.space.random_names))
    return _ascend_and_explore(model, X, targets, no_starts, _FULL_SEARCH).worst


def explored_points(model: Model, X: Floats, held: Points, thorough: bool) -> Points:
    """The MPPs of the pairs that are `held`, at the radii of those points. Groups are explored together."""
    targets = np.zeros((len(X), len(model.constraints)))
    targets[held.owner, held.constraint] = held.beta
    settings = replace(_FOR_LARGE_PROBLEMS, thoroughness=THOROUGH if thorough else LIGHT, together=True)
    found = _ascend_and_explore(model, X, targets, held, settings).worst
    return found[found.beta > 0]


def with_full_search(model: Model, X: Floats, found: Points, targets: Floats) -> Points:
    """The MPPs `found`, and those that `worst_points` finds for the pairs whose `targets` are positive."""
    rows = np.flatnonzero(targets.any(axis=1))
    more = worst_points(model, X[rows], targets[rows]).placed(rows)
    return share_mpps(model, X, Points.join(found, more[more.beta > 0]).distinct())


def certify(model: Model, X: Floats, targets: Floats, held: Points, references: Ints) -> Points:
    """The MPPs of designs that lie along a front, for `passes` to judge.

    `held` are the points at which the optimiser held the constraints, and `references` are the rows of X that
    are explored. This does not include `share_mpps`, which callers apply to the result.
    """
    explored = ReferenceDesigns.explore(model, X[references], targets[references], held.of(references))
    others = np.setdiff1d(np.arange(len(X)), references)
    rest = explored.between(model, X[others], targets[others], held.of(others))
    return Points.join(explored.worst.placed(references), rest.placed(others))


def _ascend_and_explore(
    model: Model, X: Floats, targets: Floats, held: Points, settings: _SearchSettings
) -> "ReferenceDesigns":
    """Ascend from the points `held`, or from the origin for a pair that has none, and then explore."""
    starts, multimodal = _with_origins(model, targets, held), []

    def climb(wanted: Bools) -> Points:
        return settings.ascent(model, X, starts.among(wanted)).distinct()

    def search(wanted: Bools) -> Points:
        found, pair_ids = explore(model, X, climb(wanted), settings.ascent, settings.thoroughness)
        multimodal.append(found.constraint[np.isin(found.pair_id, pair_ids)])
        return found

    if model.large or settings.together:
        found, searched = replace(settings.groups, probes=None)(model, X, targets, climb, held, evaluate=True)
        found, left = explore_together(model, X, found, settings.ascent)
        own = settings.ascent(model, X, found.among(left)).distinct()
        more, pair_ids = explore(model, X, own, settings.ascent, settings.thoroughness)
        multimodal.append(more.constraint[np.isin(more.pair_id, pair_ids)])
        found, searched = Points.join(found.among(~left), more), searched | left
    else:
        found, searched = settings.groups(model, X, targets, search, held, evaluate=True, climb=climb)
    return ReferenceDesigns(X, found, searched, np.unique(np.concatenate(multimodal)))


@dataclass(frozen=True)
class ReferenceDesigns:
    """Designs that have been explored, from which the other designs of a front take their starts."""

    X: Floats
    worst: Points  #: all their MPPs
    searched: Bools  #: (designs, constraints): false for a member of a group whose G was only predicted
    multimodal: Ints  #: the constraints that `explore` found multimodal at any of them

    @classmethod
    def explore(cls, model: Model, X: Floats, targets: Floats, held: Points) -> "ReferenceDesigns":
        """Ascend and explore at the designs X, from the points at which the optimiser `held` them."""
        settings = _FOR_LARGE_PROBLEMS if model.large else _FOR_REFERENCE_DESIGNS
        return _ascend_and_explore(model, X, targets, held[held.beta > 0], settings)

    def joined(self, more: "ReferenceDesigns") -> "ReferenceDesigns":
        return ReferenceDesigns(
            np.vstack([self.X, more.X]),
            Points.join(self.worst, more.worst.but(owner=more.worst.owner + len(self.X))),
            np.vstack([self.searched, more.searched]),
            np.union1d(self.multimodal, more.multimodal),
        )

    def between(self, model: Model, X: Floats, targets: Floats, held: Points) -> Points:
        """The MPPs of the other designs X of the same front.

        1. Look for jumps in g on the way from each reference design to the next, in the constraints whose
           margin is less than β. A constraint with a jump counts as multimodal.
        2. Ascend from every MPP of the reference designs nearby, and from the points `held` where they bind.
        3. Give every pair that is not multimodal two probes, its *spot checks*, and ascend from any that
           beats its MPP.
        4. Explore, lightly but at every design, the constraints that are multimodal or were beaten anywhere.
        """
        if not len(X):
            return self.worst[:0]
        top = self.worst.among(self.searched).worst()
        mark_jumps_between(model, self.X, top[(top.slope > 0) & (top.violation > -top.beta)])
        multimodal = np.union1d(self.multimodal, np.flatnonzero(model.discontinuous))
        inherited = interpolate(
            model.space.unit(self.X), self.worst[self.worst.beta > 0], model.space.unit(X)
        )
        inherited = inherited.rescaled(targets[inherited.owner, inherited.constraint])
        held = held[held.beta > 0]

        def search(wanted: Bools) -> Points:
            starts = _starts_between(model, X, targets, inherited.among(wanted), held.among(wanted))
            found = _ascend_unless_remote(model, X, starts.among(wanted), inherited, multimodal)
            return _spot_check_and_explore(model, X, found, multimodal)

        return GroupSearch(spot_check_places)(model, X, targets, search, inherited)[0]


def _starts_between(model: Model, X: Floats, targets: Floats, inherited: Points, held: Points) -> Points:
    """The MPPs `inherited` from the reference designs, and the points `held` in the pairs where one binds.

    Of two that are alike the held one is kept, since the optimiser has paid for its gradient.
    """
    expected = inherited.worst()
    near = expected.pair_id[expected.violation > -_THRESHOLDS.near]
    held = held[np.isin(held.pair_id, near)].evaluated(model, X)
    binding = held[np.isin(held.pair_id, held.pair_id[held.binding(model)])]
    return _with_origins(model, targets, Points.join(binding, inherited))


def _ascend_unless_remote(
    model: Model, X: Floats, starts: Points, inherited: Points, multimodal: Ints
) -> Points:
    """The local maximum from each start, or the start itself where the constraint is far from its limit."""
    expected = inherited[np.isin(inherited.pair_id, starts.pair_id)].worst()
    expected_remote = np.isin(starts.pair_id, expected.pair_id[expected.violation < -_THRESHOLDS.remote])
    starts = starts.evaluated_near(model, X)
    found_remote = starts.violation < -_THRESHOLDS.remote
    remote = expected_remote & found_remote & ~np.isin(starts.constraint, multimodal)
    accepted = starts[remote].but(converged=np.ones(remote.sum(), dtype=bool))
    return Points.join(accepted, _ASCENT_BETWEEN(model, X, starts[~remote])).distinct()


def _spot_check_and_explore(model: Model, X: Floats, found: Points, multimodal: Ints) -> Points:
    """Steps 3 and 4 of `ReferenceDesigns.between`: the MPPs `found`, and any more that these turn up."""
    top = found.worst()
    top = top[(top.beta > 0) & ~np.isin(top.constraint, multimodal)]
    probes = spot_checks(model, top).evaluated_near(model, X)
    # Far from its limit an MPP was only interpolated or roughly searched. If beaten, it gets a second try.
    beaten = np.isin(found.pair_id, _higher(probes, found).pair_id)
    found = Points.join(found[~beaten], ASCENT(model, X, found[beaten]))
    higher = _higher(probes, found)
    found = Points.join(found, ASCENT(model, X, higher)).distinct()
    suspect = np.isin(found.constraint, np.concatenate([multimodal, higher.constraint]))
    return Points.join(found[~suspect], explore(model, X, found[suspect], ASCENT, LIGHT)[0])


def _higher(probes: Points, found: Points) -> Points:
    """The probes that beat every MPP of their pair."""
    top = found.worst()
    to_beat = top.g + _THRESHOLDS.higher * (top.slope + np.abs(top.g))
    return probes[probes.g > to_beat[np.searchsorted(top.pair_id, probes.pair_id)]]


def share_mpps(model: Model, X: Floats, found: Points) -> Points:
    """The MPPs `found`, and those that each design reaches from the MPPs that only other designs have.

    It is luck which design's probes hit a narrow mode of failure, and this makes the luck of one serve all.
    It is done for each constraint that has several MPPs at some design, or whose MPP leaps between designs.
    Pairs that fail grossly, as beside a pole, neither give nor take.
    """
    if len(X) < 2:
        return found
    several = found.constraint[ranks(found.pair_id, found.g) > 0]
    for constraint in np.union1d(several, _leaping(found)):
        tried = found[:0]
        for _ in range(_THRESHOLDS.sharing_rounds):
            gross = np.isin(found.pair_id, found.pair_id[found.failing_grossly])
            own = found[(found.constraint == constraint) & (found.beta > 0) & ~gross]
            # Pool the MPPs of all designs in the unit ball, ranked by their violations.
            modes = own.rescaled(np.ones(len(own))).but(owner=0 * own.owner, g=own.violation)
            modes = modes[modes.distance_to(tried) > OTHER_MPP].highest_apart(OTHER_MPP, MAX_MPPS)
            if not len(modes):
                break
            tried, top = Points.join(tried, modes), own.worst()
            design, mode = np.indices((len(top), len(modes))).reshape(2, -1)
            starts = modes[mode].but(owner=top.owner[design]).rescaled(top.beta[design])
            new = starts.distance_to(own) > OTHER_MPP
            starts, known = starts[new].evaluated_near(model, X), top[design[new]]
            fall = known.slope * dots(directions(known.u), known.u - starts.u)  # of the tangent plane
            # A start is climbed from if it is near the limit, or lies well above the known MPP's plane.
            near = (starts.violation > -starts.beta) & (constraint in several)
            climb = near | (starts.g > known.g - fall / 2)
            found = Points.join(found, ASCENT(model, X, starts[climb], known=known[climb])).distinct()
    return found


def _leaping(found: Points) -> Ints:
    """The constraints whose highest MPP leaps from one design to another, as it does from mode to mode.

    An MPP that merely turns along the front leaves no gap among the distances from its first direction.
    Only constraints that come near their limit count.
    """
    top = found[found.beta > 0].worst()
    top = top[np.isin(top.constraint, top.constraint[top.violation > -_THRESHOLDS.near])]
    _, first, own = np.unique(top.constraint, return_index=True, return_inverse=True)
    turn = norms(directions(top.u) - directions(top.u[first[own]]))
    order = np.lexsort((turn, own))  # the first of each constraint has not turned, so it follows no gap
    return top.constraint[order[1:]][np.diff(turn[order]) > OTHER_MPP / 2]


def _with_origins(model: Model, targets: Floats, starts: Points) -> Points:
    """The distinct `starts`, the earlier where two are alike, and the origin for each pair that has none."""
    origins = Points.origins(targets, len(model.space.random_names))
    starts = starts.but(g=np.full(len(starts), np.nan)).distinct()
    return Points.join(starts, origins[~np.isin(origins.pair_id, starts.pair_id)])
