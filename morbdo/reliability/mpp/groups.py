"""Families: constraints that come from the same run of a function, such as the stresses of all elements.

One run gives every member's value, and one gradient linearises them all. So only a few *leaders* get a
search of their own. The others are judged by their tangent planes at the leaders' MPPs, and by scouts that
serve all. Any that this leaves in doubt becomes a leader in turn.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, pairs, ranks, ratio
from morbdo.elements import width
from morbdo.evaluation.derivatives import MANY
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.discontinuities import smooth_on_axes
from morbdo.reliability.mpp.points import Points

# The worst points of a family's members, from their tangent planes at points that others paid for.


#: From a number of designs and a family's axes: the design of each scout, and its place in the unit ball.
Placement = Callable[[int, Bools], tuple[Ints, Floats]]

_AT_MPP = 0.01  # in β: a member whose tangent plane promises less than this has its MPP where the leader has
_UNLIKE = 0.3  # the residual, beyond the leader's, from which a scout may have met another maximum
_LEAST_ROOM = 0.1  # of g's rise across the ball: keeps residuals finite for a member at its limit


@dataclass(frozen=True)
class Estimate:
    """One row for each member and each point at which it was linearised."""

    tangent: Points  #: that point, and the member's value there
    predicted: Points  #: the top of the tangent plane within the ball
    error: Floats  #: how far that may be off, in the units of g; infinite where scouts contradict it

    def points(self, at_representatives: bool) -> Points:
        """The predicted points; but the leaders' own, which cost no runs, where they serve as well."""
        tangent, predicted = self.tangent, self.predicted
        close = np.abs(predicted.g - tangent.g) <= _AT_MPP * predicted.slope
        own = tangent.u.any(axis=1) & (close | (tangent.g > 0) | at_representatives)
        u = np.where(own[:, None], tangent.rescaled(predicted.beta).u, predicted.u)
        exact = own & (tangent.beta == predicted.beta) & (close | (tangent.g > 0))
        return predicted.but(u=u, g=np.where(exact, tangent.g, predicted.g))


class Tangents:
    """The `members` of one family at the designs X."""

    def __init__(
        self, model: Model, X: Floats, targets: Floats, members: Ints, placement: Placement | None
    ) -> None:
        self._model, self._X, self._members, self._targets = model, X, members, targets[:, members]
        axes = np.asarray(model.problem.axes[members].any(axis=0))
        self._scouted = placement is not None
        owner, u = placement(len(X), axes) if placement else (np.empty(0, np.intp), np.empty((0, len(axes))))
        self.radii = self._targets.max(axis=1)  #: of each design's ball that holds all the members'
        beta = self.radii[owner]
        self._scouts = Points.at(owner, np.full(len(owner), -1), beta, u * beta[:, None])

    def estimate(self, found: Points, searched: Bools) -> Estimate:
        """For the members not `searched`, from the maxima `found` of those that were."""
        bases = self._bases(found)
        known = Points.join(bases, self._scouts)
        values = self._model.table(self._model.space.points(self._X[known.owner], known.u), self._members)
        waiting = ~searched[:, self._members]
        base, column = self._linearised_at(bases, values, waiting)
        at = bases[base]
        tangent = at.but(constraint=self._members[column], g=np.nan_to_num(values[base, column], nan=np.inf))
        gradient, _ = self._model.normal_gradient(
            self._X[at.owner], at.u, tangent.constraint, values[base, column]
        )

        beta, slope = self._targets[at.owner, column], norms(gradient)
        gain = beta * slope - dots(gradient, at.u)
        # The plane may be off by as much as it promises: on the way round the sphere, and along the radius.
        radial = (beta - norms(at.u)) * slope
        error = np.where(np.isfinite(tangent.g), np.abs(gain - radial) + np.abs(radial), 0.0)
        predicted = Points(
            at.owner, tangent.constraint, beta, beta[:, None] * directions(gradient), tangent.g + gain, slope,
            np.ones(len(at), dtype=bool),
        )  # fmt: skip
        for design in np.unique(at.owner):
            rows, own = np.flatnonzero(at.owner == design), known.owner == design
            evidence = _Evidence(known.u[own], values[own], tangent[rows], gradient[rows], column[rows])
            error[rows] += evidence.above_plane(predicted.g[rows])
            if self._scouted:
                leaders = np.where(
                    at.constraint[rows] < 0, -1, np.searchsorted(self._members, at.constraint[rows])
                )
                error[rows[evidence.unlike(leaders, ~waiting[design], beta[rows] * slope[rows])]] = np.inf
        return Estimate(tangent, predicted, error)

    def above(self, top: Points) -> Floats:
        """By how much the highest scout exceeds each of some members' maxima, carried to its sphere."""
        scouts, highest = self._scouts, np.full((len(self._X), len(self._members)), -np.inf)
        values = self._model.table(self._model.space.points(self._X[scouts.owner], scouts.u), self._members)
        for design in np.unique(scouts.owner):
            highest[design] = values[scouts.owner == design].max(axis=0)
        carried = top.g + top.slope * (self.radii[top.owner] - top.beta)
        return highest[top.owner, np.searchsorted(self._members, top.constraint)] - carried

    def _bases(self, found: Points) -> Points:
        """The leaders' maxima, and the origin for a design that has none."""
        maxima = found[np.isin(found.constraint, self._members) & (found.beta > 0) & np.isfinite(found.g)]
        owner = np.setdiff1d(np.arange(len(self._X)), maxima.owner)
        origins = Points.origins(self.radii[owner, None], maxima.u.shape[1])
        return Points.join(maxima, origins.but(owner=owner, constraint=np.full(len(owner), -1)))

    def _linearised_at(self, bases: Points, values: Floats, waiting: Bools) -> tuple[Ints, Ints]:
        """Pairs of a base and a waiting member: every maximum of the leader at which it is highest."""
        highest = np.empty(waiting.shape, dtype=np.intp)
        for design in range(len(waiting)):
            own = np.flatnonzero(bases.owner == design)
            highest[design] = own[np.nan_to_num(values[own], nan=-np.inf).argmax(axis=0)]
        owner, column = np.nonzero(waiting)
        member, base = pairs(bases.pair_id[highest[owner, column]], bases.pair_id)
        order = np.argsort(base, kind="stable")  # rows at one point together, which share their runs
        return base[order], column[member][order]


@dataclass(frozen=True)
class _Evidence:
    """All that is known at one design, set against the tangent planes of some members."""

    u: Floats
    values: Floats  #: points × all members
    tangent: Points
    gradient: Floats
    columns: Ints  #: of the tangent planes' members in `values`

    def above_plane(self, top: Floats) -> Floats:
        """By how much a member exceeds its plane on the way up, or the plane's `top` anywhere."""
        rise = self.u @ self.gradient.T - dots(self.gradient, self.tangent.u)
        g = self.values[:, self.columns]
        highest = np.full(self.values.shape[1], -np.inf)
        np.maximum.at(highest, self.columns, top)
        with np.errstate(invalid="ignore"):
            above = g - np.where(rise >= 0, self.tangent.g + rise, highest[self.columns])
        return np.nan_to_num(above, nan=0.0, neginf=0.0).max(axis=0, initial=0.0)

    def unlike(self, leaders: Ints, searched: Bools, rise: Floats) -> Bools:
        """Whether a member shows a way to failure that its leader, which was explored, does not."""
        place = self.u @ self.gradient.T
        own = _residuals(self.values[:, self.columns], place, rise)
        theirs = self.values[:, leaders]
        theirs = _residuals(theirs, place, np.nan_to_num(np.fmax.reduce(theirs) - np.fmin.reduce(theirs)) / 2)
        works = ~np.isnan(self.values[:, searched]).any(axis=1, keepdims=True)
        fails_alone = works & np.isnan(self.values[:, self.columns])
        unlike = (own - theirs * (leaders >= 0) > _UNLIKE) | fails_alone
        return np.asarray(unlike.any(axis=0)) & np.isfinite(self.tangent.g)


def _residuals(g: Floats, place: Floats, rise: Floats) -> Floats:
    """points × members: how far each value rises towards the limit, from the lowest at any `place` farther
    uphill. It is zero throughout for a rising function of one direction."""
    downhill = np.argsort(-place, axis=0, kind="stable")
    lowest = np.empty(g.shape)
    np.put_along_axis(lowest, downhill, np.fmin.accumulate(np.take_along_axis(g, downhill, axis=0)), axis=0)
    return np.nan_to_num(ratio(g - lowest, np.abs(lowest) + _LEAST_ROOM * rise))


# Families: constraints that come from the same run of a function, such as the stresses of all elements.
#
# One run gives every member's value, and one gradient linearises them all. So only a few *leaders* get a
# search of their own. The others are judged by their tangent planes at the leaders' MPPs, and by scouts
# that serve all. Any that this leaves in doubt becomes a leader in turn.


#: Searches the groups marked in a table designs × constraints, and gives their maxima.
Search = Callable[[Bools], Points]

_SMALLEST = 5  # members: fewer would mostly all be leaders
_FIRST_LEADERS = 16  # of a family at one design; each further round may add twice as many as the last
_UNSETTLING = 8  # where leaders settle nobody, one in so many of those that a round may add lead at least
_NEAR = 0.5  # in β: a member that is expected to have less room leads from the start
_TOLERANCE = 5e-4  # in β: the doubt left in a member that is at its limit; a sixth of the shortfall allowed
_FAILING = 0.1  # of its excess: the doubt left in a member that fails in any case


@dataclass(frozen=True)
class GroupSearch:
    """How the members that do not lead are judged.

    Attributes
    ----------
    scouts
        Where scouts go; None for none.
    doubt
        The share of a safe member's room that may be left in doubt.
    smallest
        The least size of a family.
    at_representatives
        Give each member the leader's MPP, to shift it to, instead of the one that its tangent plane predicts.
    """

    scouts: Placement | None = None
    doubt: float = 1.0
    smallest: int = _SMALLEST
    at_representatives: bool = False

    def __call__(
        self,
        model: Model,
        X: Floats,
        targets: Floats,
        search: Search,
        expected: Points | None = None,
        evaluate: bool = False,
        climb: Search | None = None,
    ) -> tuple[Points, Bools]:
        """The maxima of every group, and which groups were searched.

        Worst points `expected` from earlier work tell which members to begin with. Where they come without a
        forecast of g, `evaluate` them. In many variables it is too dear to explore every leader: after the
        first rounds one only has to `climb` to its maximum, unless the scouts or the axes speak against it.
        """
        family = constraint_groups(model, self.smallest)
        searched = (family < 0) | model.discontinuous[model.constraints] | (targets == 0)
        if expected is not None:
            expected = expected[~searched[expected.owner, expected.constraint]]
            expected = (expected.evaluated(model, X) if evaluate else expected).worst()
            expected = expected.but(g=np.nan_to_num(expected.g, nan=-np.inf))
            first = (
                ranks(expected.but(constraint=family[expected.constraint]).pair_id, expected.violation) == 0
            )
            _mark(searched, _leaders(expected[first | (expected.violation > -_NEAR)], family, _FIRST_LEADERS))
        found = search(searched)
        groups = [
            Tangents(model, X, targets, members, self.scouts)
            for members in (np.flatnonzero(family == label) for label in np.unique(family[family >= 0]))
            if not searched[:, members].all()
        ]
        count, waiting = _FIRST_LEADERS, np.inf
        while True:
            judged = [self._judge(tangents, found, searched) for tangents in groups]
            doubtful = Points.join(found[:0], *(doubtful for _, doubtful, _ in judged))
            if not len(doubtful):
                return Points.join(found, *(settled for settled, _, _ in judged)), searched
            new = np.zeros_like(searched)
            _mark(new, _leaders(doubtful, family, count))
            if len(doubtful) >= waiting and count > _FIRST_LEADERS:  # the last leaders settled no other
                own = doubtful.but(constraint=family[doubtful.constraint]).pair_id
                _mark(new, doubtful[ranks(own, doubtful.violation) < count // _UNSETTLING])
            searched, waiting = searched | new, len(doubtful) - new.sum()
            if climb and count > _FIRST_LEADERS:
                for tangents, (_, _, plain) in zip(groups, judged, strict=True):
                    many = model.problem.axes[plain.constraint].sum(axis=1) >= MANY
                    climbed = _climbed(model, X, tangents, climb, plain[many].among(new), new.shape)
                    found, new[climbed.owner, climbed.constraint] = Points.join(found, climbed), False
            found, count = Points.join(found, search(new)) if new.any() else found, 2 * count

    def _judge(self, tangents: Tangents, found: Points, searched: Bools) -> tuple[Points, Points, Points]:
        """The worst points of the members that are settled without a search, of those in doubt, and of
        those among the latter that no scout contradicts."""
        estimate = tangents.estimate(found, searched)
        top = estimate.predicted
        allowed = _TOLERANCE * top.slope + np.maximum(-self.doubt * top.g, min(self.doubt, _FAILING) * top.g)
        doubtful = np.isin(top.pair_id, top.pair_id[~(estimate.error <= allowed)])
        plain = doubtful & ~np.isin(top.pair_id, top.pair_id[~np.isfinite(estimate.error)])
        return (
            estimate.points(self.at_representatives)[~doubtful].worst(),
            top[doubtful].worst(),
            top[plain].worst(),
        )


def _climbed(
    model: Model, X: Floats, tangents: Tangents, climb: Search, members: Points, shape: tuple[int, ...]
) -> Points:
    """The local maxima of those `members` that no scout exceeds, and that have no step on any axis."""
    if not len(members):
        return members
    wanted = np.zeros(shape, dtype=bool)
    _mark(wanted, members)
    found = climb(wanted)
    top = found.worst()
    top = top[top.converged & (top.slope > 0) & (tangents.above(top) <= _TOLERANCE * top.slope)]
    smooth = smooth_on_axes(model, X, top.but(beta=tangents.radii[top.owner]))
    return found[np.isin(found.pair_id, top.pair_id[smooth])]


def constraint_groups(model: Model, smallest: int = _SMALLEST) -> Ints:
    """For each constraint the number of its family, or −1 if it has none.

    Members depend on the same slow functions or, where they need none, on the same ones with many outputs.
    """
    graph, count = model.problem.graph, len(model.constraints)
    slow, wide = np.zeros((2, count, len(graph.blocks) + 1), dtype=bool)
    for column, block in enumerate(graph.blocks):
        serves = graph.serves[block][:count]
        slow[:, column] = serves & any(function.declared_pointwise for function in block.functions)
        wide[:, column] = serves & (width(block.output_sizes) >= smallest)
    sources = np.where(slow.any(axis=1, keepdims=True), slow, wide)
    sources &= model.problem.axes[:count].any(axis=1, keepdims=True)
    keys = np.packbits(sources, axis=1)
    _, label, sizes = np.unique(
        keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True, return_counts=True
    )
    return np.where(sources.any(axis=1) & (sizes[label] >= smallest), label, -1)


def _leaders(candidates: Points, family: Ints, count: int) -> Points:
    """Up to `count` of each family at each design: the highest, then the highest that no MPP chosen so far
    is likely to settle. A tangent plane taken an angle θ from the MPP is in doubt by β (1 − cos θ)."""
    chosen, left = [candidates[:0]], candidates
    for _ in range(count):
        if not len(left):
            break
        own = left.but(constraint=family[left.constraint]).pair_id
        first = np.flatnonzero(ranks(own, left.violation) == 0)
        first = first[np.argsort(own[first])]
        chosen.append(left[first])
        heading = directions(left.u)
        doubt = left.beta * norms(heading - heading[first[np.searchsorted(own[first], own)]]) ** 2 / 2
        left = left[doubt > _TOLERANCE + np.maximum(-left.violation, _FAILING * left.violation)]
    return Points.join(*chosen)


def _mark(table: Bools, points: Points) -> None:
    table[points.owner, points.constraint] = True


# Earlier names, until their last callers have gone.
families, Sharing = constraint_groups, GroupSearch
