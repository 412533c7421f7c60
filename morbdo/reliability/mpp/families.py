"""Families: constraints that come from the same run of a function, such as the stresses of all elements.

One run gives every member's value, and one gradient linearises them all. So only a few *leaders* get a
search of their own. The others are judged by their tangent planes at the leaders' MPPs, and by scouts that
serve all. Any that this leaves in doubt becomes a leader in turn.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, directions, norms, ranks
from morbdo.model.elements import width
from morbdo.model.model import Model
from morbdo.model.sparsity import MANY
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.mpp.steps import smooth_on_axes
from morbdo.reliability.mpp.tangents import Placement, Tangents

#: Searches the groups marked in a table designs × constraints, and gives their maxima.
Search = Callable[[Bools], Points]

_SMALLEST = 5  # members: fewer would mostly all be leaders
_FIRST_LEADERS = 16  # of a family at one design; each further round may add twice as many as the last
_UNSETTLING = 8  # where leaders settle nobody, one in so many of those that a round may add lead at least
_NEAR = 0.5  # in β: a member that is expected to have less room leads from the start
_TOLERANCE = 5e-4  # in β: the doubt left in a member that is at its limit; a sixth of the shortfall allowed
_FAILING = 0.1  # of its excess: the doubt left in a member that fails in any case


@dataclass(frozen=True)
class Sharing:
    """How the members that do not lead are judged.

    Attributes
    ----------
    scouts
        Where scouts go; None for none.
    doubt
        The share of a safe member's room that may be left in doubt.
    smallest
        The least size of a family.
    at_leaders
        Give each member the leader's MPP, to shift it to, instead of the one that its tangent plane predicts.
    """

    scouts: Placement | None = None
    doubt: float = 1.0
    smallest: int = _SMALLEST
    at_leaders: bool = False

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
        family = families(model, self.smallest)
        searched = (family < 0) | model.stepped[model.constraints] | (targets == 0)
        if expected is not None:
            expected = expected[~searched[expected.owner, expected.constraint]]
            expected = (expected.evaluated(model, X) if evaluate else expected).worst()
            expected = expected.but(g=np.nan_to_num(expected.g, nan=-np.inf))
            first = ranks(expected.but(constraint=family[expected.constraint]).group, expected.excess) == 0
            _mark(searched, _leaders(expected[first | (expected.excess > -_NEAR)], family, _FIRST_LEADERS))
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
                own = doubtful.but(constraint=family[doubtful.constraint]).group
                _mark(new, doubtful[ranks(own, doubtful.excess) < count // _UNSETTLING])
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
        doubtful = np.isin(top.group, top.group[~(estimate.error <= allowed)])
        plain = doubtful & ~np.isin(top.group, top.group[~np.isfinite(estimate.error)])
        return estimate.points(self.at_leaders)[~doubtful].worst(), top[doubtful].worst(), top[plain].worst()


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
    return found[np.isin(found.group, top.group[smooth])]


def families(model: Model, smallest: int = _SMALLEST) -> Ints:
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
        own = left.but(constraint=family[left.constraint]).group
        first = np.flatnonzero(ranks(own, left.excess) == 0)
        first = first[np.argsort(own[first])]
        chosen.append(left[first])
        heading = directions(left.u)
        doubt = left.beta * norms(heading - heading[first[np.searchsorted(own[first], own)]]) ** 2 / 2
        left = left[doubt > _TOLERANCE + np.maximum(-left.excess, _FAILING * left.excess)]
    return Points.join(*chosen)


def _mark(table: Bools, points: Points) -> None:
    table[points.owner, points.constraint] = True
