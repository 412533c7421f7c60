"""Certification: a converged, explored search for every constraint of every design."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, ranks
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.discontinuities import steps_between
from morbdo.reliability.mpp.explore import (
    DEEP,
    LIGHT,
    THOROUGH,
    explore,
    spot_checks,
    spot_places,
    survey_places,
)
from morbdo.reliability.mpp.groups import GroupSearch
from morbdo.reliability.mpp.inverse import Ascent
from morbdo.reliability.mpp.points import MAX_MPPS, OTHER_MPP, Points, interpolate

#: A design passes if it falls short of its β by less than this. The promise is 0.01.
SHORTFALL = 0.003

_REMOTE = 5.0  # in β: between pilots, a smooth constraint with this much room is taken at their MPP
_NEAR = 0.5  # in β: a constraint that is expected to have less room may bind at the point held for it
_HIGHER = 1e-4  # in β: a scout this far above a maximum is beyond the tolerance of its search
_SAFE_UNCONVERGED = 1.0  # in β: more than a search that ran out of steps still has to gain
_AT_MEANS = 1e-9  # the relative change of a design that is round-off, for a constraint at the means
_EQUAL = 1e-7  # the same for an equality, which no optimiser can aim inside of
_SHARING_ROUNDS = 3  # in which branches pass from design to design; the last rarely has any

ASCENT = Ascent(tolerance=2e-5, relative=1e-4)
_BETWEEN = Ascent(tolerance=1e-4, relative=2e-3)  # between pilots, which give it a start beside the maximum
_EXACT = Ascent(tolerance=1e-9, relative=1e-8)
#: Where the worst values themselves are asked for, only a large family shares, and to a tenth of the room.
_LARGE_FAMILIES = GroupSearch(partial(survey_places, varied=False), doubt=0.1, smallest=50)


def worst_points(model: Model, X: Floats, targets: Floats) -> Points:
    """Those of designs that have nothing to do with each other, each explored thoroughly by itself."""
    origins = Points.origins(targets, len(model.space.random_names))

    def climb(wanted: Bools) -> Points:
        return _EXACT(model, X, origins.among(wanted))

    def search(wanted: Bools) -> Points:
        return explore(model, X, climb(wanted), _EXACT, THOROUGH)[0]

    return _LARGE_FAMILIES(model, X, targets, search, climb=climb)[0]


@dataclass(frozen=True)
class ReferenceDesigns:
    """Designs that were explored in full, from which the others of a front take their starts."""

    X: Floats
    worst: Points
    searched: Bools  #: designs × constraints: false for members of a family that had no search of their own
    multimodal: Ints  #: the constraints that have several maxima at any of them, or come close to it

    @classmethod
    def explore(cls, model: Model, X: Floats, targets: Floats, held: Points) -> "ReferenceDesigns":
        """Search from the points `held` for each design, then look for saddles, further MPPs and steps."""
        held = held[held.beta > 0]
        starts, multimodal = _completed(model, targets, held), []

        def climb(wanted: Bools) -> Points:
            return ASCENT(model, X, starts.among(wanted)).distinct()

        def search(wanted: Bools) -> Points:
            found, groups = explore(model, X, climb(wanted), ASCENT, DEEP)
            multimodal.append(found.constraint[np.isin(found.pair_id, groups)])
            return found

        found, searched = GroupSearch(survey_places)(
            model, X, targets, search, held, evaluate=True, climb=climb
        )
        return cls(X, found, searched, np.unique(np.concatenate(multimodal)))

    def joined(self, more: "ReferenceDesigns") -> "ReferenceDesigns":
        return ReferenceDesigns(
            np.vstack([self.X, more.X]),
            Points.join(self.worst, more.worst.but(owner=more.worst.owner + len(self.X))),
            np.vstack([self.searched, more.searched]),
            np.union1d(self.multimodal, more.multimodal),
        )

    def between(self, model: Model, X: Floats, targets: Floats, held: Points) -> Points:
        """The worst points of other designs of the same front.

        They search from every branch found at the pilots nearby, and from the points `held` for them where
        those bind. A constraint with a step, or multimodal at any pilot, is explored at all designs; any
        other gets two scouts a design, and is explored if one of them is higher than the maximum.
        """
        if not len(X):
            return self.worst[:0]
        top = self.worst.among(self.searched).worst()
        steps_between(model, self.X, top[(top.slope > 0) & (top.violation > -top.beta)])
        multimodal = np.union1d(self.multimodal, np.flatnonzero(model.discontinuous))
        unit = model.space.unit
        inherited = interpolate(unit(self.X), self.worst[self.worst.beta > 0], unit(X))
        inherited = inherited.rescaled(targets[inherited.owner, inherited.constraint])
        return _search_between(model, X, targets, inherited, held[held.beta > 0], multimodal)


def certify(model: Model, X: Floats, targets: Floats, held: Points, pilots: Ints) -> Points:
    """The worst points of designs that lie along a front, each branch a row; some are the `pilots`."""
    explored = ReferenceDesigns.explore(model, X[pilots], targets[pilots], held.of(pilots))
    others = np.setdiff1d(np.arange(len(X)), pilots)
    rest = explored.between(model, X[others], targets[others], held.of(others))
    return Points.join(explored.worst.placed(pilots), rest.placed(others))


def _search_between(
    model: Model, X: Floats, targets: Floats, inherited: Points, held: Points, multimodal: Ints
) -> Points:
    """The worst points of the designs between the pilots."""

    def search(wanted: Bools) -> Points:
        starts = _starts(model, X, targets, inherited.among(wanted), held.among(wanted))
        found = _climb_unless_remote(model, X, starts.among(wanted), inherited, multimodal)
        top = found.worst()
        top = top[(top.beta > 0) & ~np.isin(top.constraint, multimodal)]
        scouts = spot_checks(model, top).evaluated_near(model, X)
        higher = scouts[scouts.g > np.tile(top.g + _HIGHER * top.slope, 2)]
        found = Points.join(found, ASCENT(model, X, higher)).distinct()
        doubtful = np.isin(found.constraint, np.concatenate([multimodal, higher.constraint]))
        return Points.join(found[~doubtful], explore(model, X, found[doubtful], ASCENT, LIGHT)[0])

    return GroupSearch(spot_places)(model, X, targets, search, inherited)[0]


def _starts(model: Model, X: Floats, targets: Floats, inherited: Points, held: Points) -> Points:
    """The points `held` where they bind, whose gradients the optimiser paid for; else the pilots'."""
    expected = inherited.worst()
    held = held[np.isin(held.pair_id, expected.pair_id[expected.violation > -_NEAR])].evaluated(model, X)
    binding = held[np.isin(held.pair_id, held.pair_id[held.binding(model)])]
    return _completed(model, targets, Points.join(binding, inherited))


def _climb_unless_remote(
    model: Model, X: Floats, starts: Points, inherited: Points, multimodal: Ints
) -> Points:
    """Local searches, where a constraint is near enough to need one."""
    expected = inherited[np.isin(inherited.pair_id, starts.pair_id)].worst()
    expected_remote = np.isin(starts.pair_id, expected.pair_id[expected.violation < -_REMOTE])
    starts = starts.evaluated_near(model, X)
    remote = expected_remote & (starts.violation < -_REMOTE) & ~np.isin(starts.constraint, multimodal)
    settled = starts[remote].but(converged=np.ones(remote.sum(), dtype=bool))
    return Points.join(settled, _BETWEEN(model, X, starts[~remote])).distinct()


def share_mpps(model: Model, X: Floats, found: Points) -> Points:
    """Search at every design from each branch that only other designs have.

    It is luck which design's scouts find a narrow branch, and this makes the luck of one serve all.
    """
    several = np.unique(found.constraint[ranks(found.pair_id, found.g) > 0]) if len(X) > 1 else ()
    for constraint in several:
        tried = found[:0]
        for _ in range(_SHARING_ROUNDS):
            own = found[
                (found.constraint == constraint)
                & ~np.isin(found.pair_id, found.pair_id[found.failing_grossly])
            ]
            pooled = own.rescaled(np.ones(len(own))).but(owner=0 * own.owner, g=own.violation)
            pooled = pooled[pooled.distance_to(tried) > OTHER_MPP].leaders(OTHER_MPP, MAX_MPPS)
            if not len(pooled):
                break
            tried, top = Points.join(tried, pooled), own.worst()
            starts = pooled[np.tile(np.arange(len(pooled)), len(top))].but(
                owner=np.repeat(top.owner, len(pooled))
            )
            starts = starts.rescaled(np.repeat(top.beta, len(pooled)))
            starts = starts[starts.distance_to(own) > OTHER_MPP]
            known = top[np.searchsorted(top.owner, starts.owner)]
            found = Points.join(found, ASCENT(model, X, starts, known=known)).distinct()
    return found


def passes(model: Model, X: Floats, found: Points) -> Bools:
    """For each row, whether it is shown to be safe at its target, less `SHORTFALL`."""
    safe = (found.g <= 0) & (found.converged | (found.violation < -_SAFE_UNCONVERGED))
    equal = model.problem.equalities[found.constraint]
    for rows, within in (((found.beta == 0) & ~equal, _AT_MEANS), (equal, _EQUAL)):
        safe[rows] = found[rows].hold(model, X, within)
    # g / slope can mislead, as it does beside a pole, so step back and look.
    close = np.flatnonzero(~safe & found.converged & (found.beta > 0) & (found.violation < SHORTFALL))
    inner = found[close].but(u=found.u[close] * np.maximum(0, 1 - 2 * SHORTFALL / found.beta[close, None]))
    safe[close] = inner.evaluated_near(model, X).g <= 0
    return safe


def _completed(model: Model, targets: Floats, starts: Points) -> Points:
    """The distinct `starts`, the earlier where two are alike, and the origin for each group that has none."""
    origins = Points.origins(targets, len(model.space.random_names))
    starts = starts.but(g=np.full(len(starts), np.nan)).distinct()
    return Points.join(starts, origins[~np.isin(origins.pair_id, starts.pair_id)])


# Earlier names, until their last callers have gone.
Pilots = ReferenceDesigns
share_branches = share_mpps
