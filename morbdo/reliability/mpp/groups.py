"""Searching many constraints that come from the same run of a function, such as the stresses of all elements.

Such constraints form a *constraint group*. One run gives every member's value, and one gradient linearises
them all. So only a few *representatives* get a search of their own. Every other member is linearised at a
representative's MPP, and its worst value G is predicted as the top of that tangent plane within the ball.
The prediction is accepted, and the member is *settled*, if

    error bound  ≤  tolerance · ‖∇g‖ + margin_share · (−G)      (for a member with G ≤ 0)

The error bound is the rise that the plane itself promises, plus the most by which the member exceeds the
plane at any known point. It is infinite if probes show a way to failure that the representative lacks. Of
the members that are not settled some become representatives in turn, until none is left.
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

#: Searches the pairs that are marked in a table of shape (designs, constraints), and returns their MPPs.
PairSearch = Callable[[Bools], Points]
#: From a number of designs and a group's axes: the design of each probe, and its place in the unit ball.
Placement = Callable[[int, Bools], tuple[Ints, Floats]]


@dataclass(frozen=True)
class _GroupThresholds:
    #: The fewest members of a group. Fewer would mostly all be representatives.
    smallest: int = 5
    #: The most representatives that a group at one design gets at the start, and in the first round after
    #: it. That number doubles with each further round.
    first_count: int = 16
    #: If a round has settled no member, the next takes the highest count / fallback, however alike they are.
    fallback: int = 8
    #: In β. A member with an expected margin < near may be a representative from the start.
    near: float = 0.5
    #: In β. The error allowed in a member at its limit: a sixth of the shortfall that certification allows.
    tolerance: float = 5e-4
    #: A member that fails in any case is settled with an error of up to failing · G more.
    failing: float = 0.1
    #: In β. A member whose plane promises a rise ≤ at_mpp · ‖∇g‖ shares the representative's MPP.
    at_mpp: float = 0.01
    #: A member may have another MPP if, at some point, its residual − the representative's > unlike.
    unlike: float = 0.3
    #: The denominator of a residual is raised by least_rise · β ‖∇g‖, so that it is finite where g is zero.
    least_rise: float = 0.1


_THRESHOLDS = _GroupThresholds()


def constraint_groups(model: Model, smallest: int = _THRESHOLDS.smallest) -> Ints:
    """For each constraint the number of its group, or −1 if it is in none of at least `smallest` members.

    Members read random variables and depend on the same slow functions or, if they need none, on the same
    functions with at least `smallest` outputs.
    """
    graph, count = model.problem.graph, len(model.constraints)
    slow, wide = np.zeros((2, count, len(graph.blocks) + 1), dtype=bool)
    for column, block in enumerate(graph.blocks):
        serves = graph.serves[block][:count]
        slow[:, column] = serves & any(function.declared_pointwise for function in block.functions)
        wide[:, column] = serves & (width(block.output_sizes) >= smallest)
    random = np.asarray(model.problem.axes[:count].any(axis=1, keepdims=True))
    random[list(graph.systems)] = False
    sources = np.where(slow.any(axis=1, keepdims=True), slow, wide) & random
    keys = np.packbits(sources, axis=1)
    _, label, sizes = np.unique(
        keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True, return_counts=True
    )
    return np.where(sources.any(axis=1) & (sizes[label] >= smallest), label, -1)


@dataclass(frozen=True)
class GroupSearch:
    """How the members of constraint groups are settled without a search. Call an instance to run it.

    Attributes
    ----------
    probes
        Where the probes go that a group shares; None for no probes.
    margin_share
        The share of a safe member's margin that the error bound may take up.
    smallest
        The fewest members of a group.
    at_representatives
        Give a settled member the representative's MPP, in place of the one that its tangent plane predicts.
        Members that are shifted to the same point share their runs.
    """

    probes: Placement | None = None
    margin_share: float = 1.0
    smallest: int = _THRESHOLDS.smallest
    at_representatives: bool = False

    def __call__(
        self,
        model: Model,
        X: Floats,
        targets: Floats,
        search: PairSearch,
        expected: Points | None = None,
        evaluate: bool = False,
        climb: PairSearch | None = None,
    ) -> tuple[Points, Bools]:
        """The MPPs of every pair, and a table of shape (designs, constraints) of those that were searched.

        `search` always gets the pairs that are in no group, discontinuous, or held at the means. The worst
        points `expected` from earlier work tell which members to begin with; `evaluate` them if they come
        without a forecast of g.

        With `MANY` random variables it is too dear to explore every representative. If a local search `climb`
        is given, those of the second and later rounds get only that, unless probes or jumps speak against it.
        """
        group = constraint_groups(model, self.smallest)
        searched = (group < 0) | model.discontinuous[model.constraints] | (targets == 0)
        if expected is not None:
            expected = expected.among(~searched)
            expected = expected.evaluated(model, X) if evaluate else expected
            _mark(searched, _first_representatives(expected.worst(), group))
        found = search(searched)
        groups = [
            _GroupPlanes(model, X, targets, members, self.probes)
            for members in (np.flatnonzero(group == label) for label in np.unique(group[group >= 0]))
            if not searched[:, members].all()
        ]
        count, waiting = _THRESHOLDS.first_count, np.inf
        while True:
            verdicts = [self._judge(planes.predict(found, searched)) for planes in groups]
            unsettled = Points.join(found[:0], *(verdict.unsettled for verdict in verdicts))
            if not len(unsettled):
                return Points.join(found, *(verdict.settled for verdict in verdicts)), searched

            later_round, new = count > _THRESHOLDS.first_count, np.zeros_like(searched)
            _mark(new, _representatives(unsettled, group, count))
            if later_round and len(unsettled) >= waiting:  # the last representatives settled no other member
                rank = ranks(_group_id(unsettled, group), unsettled.violation)
                _mark(new, unsettled[rank < count // _THRESHOLDS.fallback])
            searched, waiting = searched | new, len(unsettled) - new.sum()
            if later_round and climb:
                for planes, verdict in zip(groups, verdicts, strict=True):
                    climbed = planes.climb_only(climb, verdict.uncontradicted.among(new), new.shape)
                    found, new[climbed.owner, climbed.constraint] = Points.join(found, climbed), False
            if new.any():
                found = Points.join(found, search(new))
            count *= 2

    def _judge(self, prediction: "_MemberPrediction") -> "_MemberVerdicts":
        """A member is settled if the error bound of every plane that it has is small enough."""
        top, failing_share = prediction.top, min(self.margin_share, _THRESHOLDS.failing)
        spare = np.maximum(-self.margin_share * top.g, failing_share * top.g)
        accepted = prediction.error <= _THRESHOLDS.tolerance * top.slope + spare
        unsettled = np.isin(top.pair_id, top.pair_id[~accepted])
        contradicted = np.isin(top.pair_id, top.pair_id[~np.isfinite(prediction.error)])
        settled = prediction.points(self.at_representatives)[~unsettled]
        return _MemberVerdicts(
            settled.worst(), top[unsettled].worst(), top[unsettled & ~contradicted].worst()
        )


@dataclass(frozen=True)
class _MemberVerdicts:
    """The predicted worst points of one group's members that have had no search, one row a pair."""

    settled: Points
    unsettled: Points
    uncontradicted: Points  #: those of the unsettled whose error bounds are finite


def _first_representatives(expected: Points, group: Ints) -> Points:
    """Representatives from each group's highest member and those that are expected near their limits."""
    expected = expected.but(g=np.nan_to_num(expected.g, nan=-np.inf))
    highest = ranks(_group_id(expected, group), expected.violation) == 0
    near = expected.violation > -_THRESHOLDS.near
    return _representatives(expected[highest | near], group, _THRESHOLDS.first_count)


def _representatives(candidates: Points, group: Ints, count: int) -> Points:
    """Up to `count` of each group and design: always the highest that those before are unlikely to settle.

    A tangent plane that is taken at an angle θ from a member's own MPP promises a rise of β (1 − cos θ).
    """
    chosen, left = [candidates[:0]], candidates
    for _ in range(count):
        if not len(left):
            break
        own = _group_id(left, group)
        first = np.flatnonzero(ranks(own, left.violation) == 0)
        first = first[np.argsort(own[first])]
        chosen.append(left[first])
        heading = directions(left.u)
        error = left.beta * norms(heading - heading[first[np.searchsorted(own[first], own)]]) ** 2 / 2
        spare = np.maximum(-left.violation, _THRESHOLDS.failing * left.violation)
        left = left[error > _THRESHOLDS.tolerance + spare]
    return Points.join(*chosen)


def _group_id(points: Points, group: Ints) -> Ints:
    """A number for each row's design and constraint group."""
    return points.but(constraint=group[points.constraint]).pair_id


def _mark(table: Bools, points: Points) -> None:
    table[points.owner, points.constraint] = True


@dataclass(frozen=True)
class _MemberPrediction:
    """A row for each member and each point at which it was linearised."""

    tangent: Points  #: that point, and the member's value there
    top: Points  #: the top of the tangent plane within the member's ball
    error: Floats  #: the error bound of that top, in the units of g

    def points(self, at_representatives: bool) -> Points:
        """The predicted tops. A member that is about as high at its point of tangency, or fails there, takes
        that point and its true value instead, since a point that is shared costs no further runs."""
        tangent, top = self.tangent, self.top
        serves = (np.abs(top.g - tangent.g) <= _THRESHOLDS.at_mpp * top.slope) | (tangent.g > 0)
        shared = tangent.u.any(axis=1) & (serves | at_representatives)
        u = np.where(shared[:, None], tangent.rescaled(top.beta).u, top.u)
        exact = shared & serves & (tangent.beta == top.beta)
        return top.but(u=u, g=np.where(exact, tangent.g, top.g))


class _GroupPlanes:
    """The tangent planes and the shared probes of one group's `members`, at the designs X."""

    def __init__(
        self, model: Model, X: Floats, targets: Floats, members: Ints, placement: Placement | None
    ) -> None:
        self._model, self._X, self._members, self._targets = model, X, members, targets[:, members]
        axes = np.asarray(model.problem.axes[members].any(axis=0))
        self._probed = placement is not None
        owner, u = placement(len(X), axes) if placement else (np.empty(0, np.intp), np.empty((0, len(axes))))
        self._radii = self._targets.max(axis=1)  # of the ball at each design that holds all the members'
        beta = self._radii[owner]
        self._probes = Points.at(owner, np.full(len(owner), -1), beta, u * beta[:, None])

    def predict(self, found: Points, searched: Bools) -> _MemberPrediction:
        """Predict the members that were not `searched`, from the MPPs `found` for those that were."""
        bases = self._bases(found)
        known = Points.join(bases, self._probes)
        values = self._values(known)
        waiting = ~searched[:, self._members]
        base, column = self._linearised_at(bases, values, waiting)
        at, g = bases[base], values[base, column]
        tangent = at.but(constraint=self._members[column], g=np.nan_to_num(g, nan=np.inf))
        gradient, _ = self._model.normal_gradient(self._X[at.owner], at.u, tangent.constraint, g)

        beta, slope = self._targets[at.owner, column], norms(gradient)
        rise = beta * slope - dots(gradient, at.u)
        u, converged = beta[:, None] * directions(gradient), np.ones(len(at), dtype=bool)
        top = Points(at.owner, tangent.constraint, beta, u, tangent.g + rise, slope, converged)
        # The plane may be off by as much as it promises: on the way round the sphere, and along the radius.
        radial = (beta - norms(at.u)) * slope
        error = np.where(np.isfinite(tangent.g), np.abs(rise - radial) + np.abs(radial), 0.0)
        representative = np.where(at.constraint < 0, -1, np.searchsorted(self._members, at.constraint))
        for design in np.unique(at.owner):
            rows, own = np.flatnonzero(at.owner == design), known.owner == design
            evidence = _GroupEvidence(known.u[own], values[own], tangent[rows], gradient[rows], column[rows])
            error[rows] += evidence.above_plane(top.g[rows])
            if self._probed:
                unlike = evidence.unlike(representative[rows], ~waiting[design], beta[rows] * slope[rows])
                error[rows[unlike]] = np.inf
        return _MemberPrediction(tangent, top, error)

    def climb_only(self, climb: PairSearch, members: Points, shape: tuple[int, ...]) -> Points:
        """Search those `members` locally that have `MANY` axes, and return the MPPs that need no exploring.

        Such an MPP has converged, no shared probe exceeds it, and g shows no jump along any axis.
        """
        members = members[self._model.problem.axes[members.constraint].sum(axis=1) >= MANY]
        if not len(members):
            return members
        wanted = np.zeros(shape, dtype=bool)
        _mark(wanted, members)
        found = climb(wanted)
        top = found.worst()
        unbeaten = self._probes_above(top) <= _THRESHOLDS.tolerance * top.slope
        top = top[top.converged & (top.slope > 0) & unbeaten]
        smooth = smooth_on_axes(self._model, self._X, top.but(beta=self._radii[top.owner]))
        return found[np.isin(found.pair_id, top.pair_id[smooth])]

    def _values(self, points: Points) -> Floats:
        """Every member at every point, shape (points, members); NaN where the model has no value."""
        return self._model.table(self._model.space.points(self._X[points.owner], points.u), self._members)

    def _probes_above(self, top: Points) -> Floats:
        """By how much the highest probe exceeds each MPP, once that is extrapolated to the probes' radius."""
        values, highest = self._values(self._probes), np.full((len(self._X), len(self._members)), -np.inf)
        for design in np.unique(self._probes.owner):
            highest[design] = values[self._probes.owner == design].max(axis=0)
        extrapolated = top.g + top.slope * (self._radii[top.owner] - top.beta)
        return highest[top.owner, np.searchsorted(self._members, top.constraint)] - extrapolated

    def _bases(self, found: Points) -> Points:
        """The points at which to linearise: the representatives' MPPs, or the origin if a design has none."""
        mpps = found[np.isin(found.constraint, self._members) & (found.beta > 0) & np.isfinite(found.g)]
        owner = np.setdiff1d(np.arange(len(self._X)), mpps.owner)
        origins = Points.origins(self._radii[owner, None], mpps.u.shape[1])
        return Points.join(mpps, origins.but(owner=owner, constraint=np.full(len(owner), -1)))

    def _linearised_at(self, bases: Points, values: Floats, waiting: Bools) -> tuple[Ints, Ints]:
        """The row in `bases` and the member's column, for each plane to take.

        A `waiting` member gets a plane at every MPP of the representative at one of whose MPPs it is highest.
        """
        highest = np.empty(waiting.shape, dtype=np.intp)
        for design in range(len(waiting)):
            own = np.flatnonzero(bases.owner == design)
            highest[design] = own[np.nan_to_num(values[own], nan=-np.inf).argmax(axis=0)]
        owner, column = np.nonzero(waiting)
        member, base = pairs(bases.pair_id[highest[owner, column]], bases.pair_id)
        order = np.argsort(base, kind="stable")  # rows at one point come together, and so share their runs
        return base[order], column[member][order]


@dataclass(frozen=True)
class _GroupEvidence:
    """The p points known at one design, set against n tangent planes. Results have shape (n,)."""

    u: Floats  #: (p, k)
    values: Floats  #: (p, members)
    tangent: Points  #: where each plane was taken
    gradient: Floats  #: (n, k)
    columns: Ints  #: (n,) each plane's member, as a column of `values`

    def above_plane(self, top: Floats) -> Floats:
        """The most by which a member exceeds its plane uphill of the tangent point, or its `top` downhill."""
        rise = self.u @ self.gradient.T - dots(self.gradient, self.tangent.u)
        g = self.values[:, self.columns]
        highest = np.full(self.values.shape[1], -np.inf)
        np.maximum.at(highest, self.columns, top)
        with np.errstate(invalid="ignore"):
            above = g - np.where(rise >= 0, self.tangent.g + rise, highest[self.columns])
        return np.nan_to_num(above, nan=0.0, neginf=0.0).max(axis=0, initial=0.0)

    def unlike(self, representative: Ints, searched: Bools, rise: Floats) -> Bools:
        """Whether a member shows a way to failure that its representative, which was searched, does not.

        That is a much higher residual at some point, or no value where all the members `searched` have one.
        `representative` is a column of `values`, or −1 for a plane at the origin, and `rise` is β ‖∇g‖.
        """
        height = self.u @ self.gradient.T
        own = _monotone_residuals(self.values[:, self.columns], height, rise)
        g = self.values[:, representative]
        theirs = _monotone_residuals(g, height, np.nan_to_num(np.fmax.reduce(g) - np.fmin.reduce(g)) / 2)
        others_work = ~np.isnan(self.values[:, searched]).any(axis=1, keepdims=True)
        fails_alone = others_work & np.isnan(self.values[:, self.columns])
        unlike = (own - theirs * (representative >= 0) > _THRESHOLDS.unlike) | fails_alone
        return np.asarray(unlike.any(axis=0)) & np.isfinite(self.tangent.g)


def _monotone_residuals(g: Floats, height: Floats, rise: Floats) -> Floats:
    """How far g, shape (p, n), is from a rising function of the `height` of its plane.

    The residual is (g − m) / (|m| + least_rise · rise), where m is the lowest g at no less a height.
    """
    downhill = np.argsort(-height, axis=0, kind="stable")
    lowest = np.empty(g.shape)
    np.put_along_axis(lowest, downhill, np.fmin.accumulate(np.take_along_axis(g, downhill, axis=0)), axis=0)
    return np.nan_to_num(ratio(g - lowest, np.abs(lowest) + _THRESHOLDS.least_rise * rise))
