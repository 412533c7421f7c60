"""The first-order index of an event as a function of the design: of a system's failure, or of a constraint's.

Each member of the event has a tangent plane, or one for each of its MPPs. In a series system a plane is taken
at the member's own MPP. In a parallel one it is taken at the *joint* design point, since planes at the
members' own can be wrong severalfold (Hohenbichler and Rackwitz, 1983).

As SORA holds a shift, the planes are held at a few anchor designs while the optimiser moves. Only their
offsets follow the design, by one evaluation each (Cheng, Xu and Jiang, 2006):

    βᵢ(d) = βᵢ − (gᵢ(uᵢ; d) − gᵢ(uᵢ; anchor)) / ‖∇gᵢ‖,      β(d) = `TreeProbability`(β₁(d), β₂(d), …).

Between cycles the planes are taken again, until that no longer changes the index.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints, directions, dots, farthest_points, norms, ranks, ratio
from morbdo.evaluation.model import Model
from morbdo.problem.systems import Gate
from morbdo.reliability.certify import explored_points
from morbdo.reliability.fault_trees import TreeProbability, joint_design_points
from morbdo.reliability.indices import HORIZON
from morbdo.reliability.mpp.points import MAX_MPPS, OTHER_MPP, Points
from morbdo.reliability.planes import Planes, cluster
from morbdo.reliability.sampling.adaptive import sample
from morbdo.reliability.sampling.events import Effort, Estimates, Events
from morbdo.reliability.sensitivity import importance, index_derivatives
from morbdo.reliability.system import SYSTEM, SeriesSystem


@dataclass(frozen=True)
class _HoldingRules:
    """Tolerances are in β, and distances between designs in the unit box."""

    #: The most times that the planes are moved to their design points. Those after the first few go halfway.
    iterations: int = 16
    whole_steps: int = 5
    #: A plane is not taken again for a miss of less than this times the model's noise.
    noise_multiple: float = 10.0
    #: The likeliest plane has converged if it predicts g at its design point to this, or to the noise but at
    #: most `noisiest`. For any other, the tolerance grows as its probability falls.
    tolerance: float = 1e-4
    noisiest: float = 3e-3
    #: Design points share their runs if they lie within this × √tolerance.
    shared: float = 3.0
    #: The most planes that get the bracketed search, where the iteration fails.
    bracketed: int = 16
    #: A change of the index up to this is no movement: for one plane, and for several, which are integrated.
    settled: tuple[float, float] = (2e-4, 1.5e-3)
    #: The members are explored for further MPPs once the index moves by less than this in a cycle; at so many
    #: designs, unless one within `explored` of each has been.
    nearly_settled: float = 0.05
    references: int = 3
    explored: float = 0.05
    #: A second anchor with less weight than this is left out, which saves its runs.
    least_weight: float = 1e-4
    #: Of its magnitude: the slope that stands in for that of a member without scatter. Its index then passes
    #: from sure failure to sure safety just on the safe side of its limit.
    flat: float = 1e-5


_RULES = _HoldingRules()


class IndexFunction(Protocol):
    """An event's index from those of its planes, with its derivative by each; see `TreeProbability`."""

    @property
    def centres(self) -> Floats: ...
    def __call__(self, index: Floats) -> tuple[float, Floats]: ...


@dataclass
class Anchor:
    """An event's planes at the design x. Each array has a row for each plane."""

    x: Floats
    points: Points  #: where each is evaluated, with g at x and the slope
    tangents: Points  #: where its gradient was taken, which for a plane limit state may be anywhere
    normals: Floats
    index: Floats
    function: IndexFunction
    cut: Ints  #: the planes of the likeliest failure
    rough: bool  #: whether the iteration failed for a plane that matters
    bias: float = 0.0  #: what calibration adds to the event's index

    @property
    def shares(self) -> Floats:
        """The derivative of the event's index by each plane's."""
        return self.function(self.index)[1]


class EventDrivers(NamedTuple):
    """What drives an event's index at one design. Each has an entry for each random variable."""

    importance: Floats
    u: Floats  #: the design point
    by_mean: Floats  #: ∂β/∂μ
    by_deviation: Floats  #: ∂β/∂σ


class HeldEvent:
    """The event that a `gate` over some responses fails.

    Attributes
    ----------
    constraints
        Those of the problem whose failure, that of any of them, is this event.
    """

    def __init__(self, model: Model, constraints: Ints) -> None:
        systems = model.problem.graph.systems
        plain = tuple(j for j in constraints.tolist() if j not in systems)
        gates = tuple(systems[j] for j in constraints.tolist() if j in systems)
        self.gate = gates[0] if len(constraints) == len(gates) == 1 else Gate(plain, gates)
        self.model, self.constraints = model.with_members(), constraints
        self.anchors: list[Anchor] = []
        # The planes of the members that have several.
        self._modes = Points.origins(np.empty((0, 0)), len(model.space.random_names))
        self._indices: dict[bytes, float] = {}  # of every design that has been an anchor
        self._explored: list[Floats] = []
        self._sampled: tuple[Floats, Floats] | None = None  # designs, and the bias that sampling found there

    def index(self, X: Floats, with_gradient: bool = False) -> tuple[Floats, Floats]:
        """The index of each design, shape (n,); and its gradient by the design variables, or else zeros.

        It is blended from the two nearest anchors, with weights that fall with the square of the distance.
        """
        if not self.anchors:
            self.update(X[:1])
        model, space = self.model, self.model.space
        owner, chosen, weights, by_design = self._weights(X)
        held = [self.anchors[k].points for k in chosen]
        points = Points.join(held[0][:0] if held else self._modes, *held)
        term = np.repeat(np.arange(len(held)), [len(each) for each in held])
        now = points.but(owner=owner[term]).evaluated(model, X)
        falls = np.split((now.g - points.g) / points.slope, np.flatnonzero(np.diff(term)) + 1)
        values, shares = np.full(len(held), np.nan), []
        for place, (k, fall) in enumerate(zip(chosen, falls, strict=False)):
            anchor, own = self.anchors[k], np.zeros(len(fall))
            if np.isfinite(fall).all():
                values[place], own = anchor.function(anchor.index - fall)
            values[place] += anchor.bias
            shares.append(own)
        gradient = np.zeros(X.shape)
        if with_gradient and held:
            factors = np.concatenate(shares) * weights[term] / points.slope
            at = now[used := factors != 0]
            rates = model.design_gradient(X[at.owner], at.u, at.beta == 0, at.constraint, at.g) / space.span
            np.add.at(gradient, at.owner, -factors[used, None] * rates)
            np.add.at(gradient, owner, np.nan_to_num(values)[:, None] * by_design)
        return np.bincount(owner, weights * values, len(X)).astype(float), gradient

    def _weights(self, X: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        """For each term of the blend: its design, its anchor, its weight, and the gradient of that weight."""
        space = self.model.space
        apart = space.unit(X)[:, None] - space.unit(np.array([anchor.x for anchor in self.anchors]))
        two, rows = (
            np.argsort(dots(apart, apart), axis=1)[:, [0, min(1, len(self.anchors) - 1)]],
            np.arange(len(X)),
        )
        near, far = apart[rows, two[:, 0]], apart[rows, two[:, 1]]
        a, b = dots(near, near)[:, None], dots(far, far)[:, None]
        weight, slope = ratio(a, a + b)[:, 0], ratio(2 * (b * near - a * far), (a + b) ** 2) / space.lengths
        both = (two[:, 0] != two[:, 1]) & (weight > _RULES.least_weight)
        return (
            np.append(rows, rows[both]),
            np.append(two[:, 0], two[both, 1]),
            np.append(1 - weight * both, weight[both]),
            np.vstack([-slope * both[:, None], slope[both]]),
        )

    def update(self, X: Floats, explore_all: bool = False) -> float:
        """Make the designs X anchors. Returns by how much that has changed their index, in β."""
        before = self.index(X)[0] if self.anchors else np.full(len(X), np.inf)
        self._anchor(X, again=False)
        if explore_all or self._movement(X, before) < _RULES.nearly_settled:
            unit = self.model.space.unit(X)
            ends = np.argsort(norms(unit - unit.mean(axis=0)))[-1:]
            rows = np.arange(len(X)) if explore_all else farthest_points(unit, _RULES.references, ends)
            if sum(self._explore(X[row], 0.0 if explore_all else _RULES.explored) for row in rows):
                self._anchor(X, again=True)
        return self._settled(self._movement(X, before))

    def _movement(self, X: Floats, before: Floats) -> float:
        change = np.abs(np.diff(np.minimum([before, self.index(X)[0]], HORIZON + 1), axis=0))
        return float(np.nan_to_num(change, nan=np.inf).max(initial=0.0))

    def _settled(self, movement: float) -> float:
        """The movement, or zero if it is within the index's own error."""
        return movement if movement > _RULES.settled[len(self.anchors[-1].index) > 1] else 0.0

    def aim(self, beta: float, strict: bool = True) -> None:
        """Prepare for indices up to `beta`. If `strict`, refuse one that cannot be computed."""

    def at(self, x: Floats) -> Anchor:
        """The anchor that is nearest to a design."""
        return self.anchors[self._weights(x[None])[1][0]]

    def at_anchors(self, X: Floats) -> Floats:
        """The index of designs that have been anchors, which takes no evaluation."""
        return np.array([self._indices[x.tobytes()] + self._bias(x) for x in X])

    def _anchor(self, X: Floats, again: bool) -> None:
        """Take the planes at X. An old anchor goes if a new one is nearer to it than any other old one."""
        known = {} if again else {anchor.x.tobytes(): anchor for anchor in self.anchors}
        new = {x.tobytes(): known.get(x.tobytes()) or self._planes_at(x, self._starts(x)) for x in X}
        old = self.model.space.unit(np.reshape([anchor.x for anchor in self.anchors], (-1, X.shape[1])))
        to_new = norms(old[:, None] - self.model.space.unit(X)).min(axis=1)
        to_old = np.sort(norms(old[:, None] - old), axis=1)[:, 1:].min(axis=1, initial=np.inf)
        kept = (to_new > to_old) & (len(self.model.objectives) > 1)
        self.anchors = [anchor for anchor, keep in zip(self.anchors, kept, strict=True) if keep] + [
            *new.values()
        ]

    def _starts(self, x: Floats) -> Points:
        """Those of the nearest anchor, or the origin; and the further MPPs that any design has shown."""
        leaves, axes = self.gate.all_leaves, len(self.model.space.random_names)
        starts = Points.origins(np.ones((1, len(leaves))), axes).but(constraint=leaves)
        if not self.anchors:
            return starts
        anchor = self.at(x)
        known = anchor.tangents.but(u=anchor.normals)
        new = self._modes.but(u=directions(self._modes.u)).distance_to(known) > OTHER_MPP
        return Points.join(anchor.tangents, self._modes[new])

    def _explore(self, x: Floats, reach: float) -> bool:
        """Search the members' balls, unless a design within `reach` has been. True if that adds a plane."""
        model, anchor = self.model, self.at(x)
        if any(norms((x - other) / model.space.lengths) <= reach for other in self._explored):
            return False
        radius = np.clip(anchor.function(anchor.index)[0] + SYSTEM.reach, SYSTEM.reach, HORIZON)
        held = anchor.points[anchor.normals.any(axis=1)]
        held = held.but(
            beta=np.full(len(held), radius), u=radius * anchor.normals[anchor.normals.any(axis=1)]
        )
        jumped = model.discontinuous.sum()
        found = explored_points(model, x[None], held, thorough=not self._explored or not reach)
        self._explored.append(x)
        found = found[(found.distance_to(held) > OTHER_MPP) | model.discontinuous[found.constraint]]
        if not len(found) and model.discontinuous.sum() == jumped:
            return False
        new = self._planes_at(x, Points.join(anchor.tangents, found.but(beta=np.ones(len(found)))))
        self.anchors = [new if each is anchor else each for each in self.anchors]
        several = np.bincount(new.points.constraint)[new.points.constraint] > 1
        self._modes = Points.join(new.tangents[several], self._modes).distinct(OTHER_MPP)
        return True

    def _planes_at(self, x: Floats, starts: Points) -> Anchor:
        """The anchor at x, from the members' tangent planes at their joint design points."""
        X = x[None]
        planes, held, off = self._iterated(X, starts[np.argsort(starts.constraint, kind="stable")])
        index, normals, rough = self._bracketed(X, held, planes.normal, off)
        # Planes that are alike count once. To compare them, each is stated by its value at the origin.
        kept = Planes(held.but(u=np.zeros_like(held.u), g=-index * held.slope), normals).distinct_rows()
        gate = self._over(planes[kept])
        function = TreeProbability(gate, normals[kept], index[kept])
        self._indices[x.tobytes()] = function(index[kept])[0]
        cut = joint_design_points(gate, normals[kept], index[kept])[2][0]
        inexact = not gate.is_union and bool(rough[kept][cut].any())
        points, tangents = held[kept], planes.points[kept]
        return Anchor(
            x.copy(), points, tangents, normals[kept], index[kept], function, cut, inexact, self._bias(x)
        )

    def _iterated(self, X: Floats, starts: Points) -> tuple[Planes, Points, Bools]:
        """The HL-RF iteration for all planes. One that predicts g at its design point is not taken again.

        Returns the planes, their design points with g there, and which planes still fail to predict that.
        """
        model, planes = self.model, self._taken(X, starts)
        held, off = planes.points, np.zeros(len(planes), dtype=bool)
        for step in range(_RULES.iterations):
            u = joint_design_points(self._over(planes), planes.normal, planes.index)[0]
            u = u if step < _RULES.whole_steps else (u + held.u) / 2
            tolerance = self._tolerances(planes, u)
            centres, centre = cluster(u, _RULES.shared * tolerance**0.5, np.argsort(tolerance, kind="stable"))
            there = planes.points.but(u=u[centres[centre]]).evaluated_near(model, X)
            defined = np.flatnonzero(np.isfinite(there.g))
            off = ~(np.abs(Planes(there, planes.normal).index - planes.index) <= tolerance)
            held = held.replaced(defined, there[defined])
            if not len(moved := defined[off[defined]]):
                break
            planes = planes.replaced(moved, self._taken(X, there[moved]))
        return planes, held.but(slope=planes.points.slope), off

    def _bracketed(
        self, X: Floats, held: Points, normals: Floats, off: Bools
    ) -> tuple[Floats, Floats, Bools]:
        """The indices and normals of the planes through the points `held`, and which of them are rough.

        A rough one lies on a kink, a jump or a plateau, or where the model has no value. It is replaced by
        the plane at the member's own MPP, which is bracketed.
        """
        model, index, normals = self.model, Planes(held, normals).index, normals.copy()
        scatters = model.problem.axes[held.constraint].any(axis=1)
        rough = (off | model.discontinuous[held.constraint] | ~normals.any(axis=1)) & scatters
        rows = np.flatnonzero(rough)[np.argsort(index[rough], kind="stable")[: _RULES.bracketed]]
        if len(rows):
            starts = held[rows].but(beta=np.maximum(norms(held.u[rows]), 1))
            own = Planes(starts, normals[rows]).bracketed(model, X)
            index[rows], normals[rows] = np.clip(own.index, -2 * HORIZON, 2 * HORIZON), own.normal
        # A member without scatter has the slope `flat`. Its plane is moved so that it surely fails at g = 0.
        index = np.where(scatters, index, index - HORIZON)
        return np.nan_to_num(index, nan=-2 * HORIZON, neginf=-2 * HORIZON), normals, rough

    def _taken(self, X: Floats, points: Points) -> Planes:
        planes = Planes.taken(self.model, X, points)
        slope, flat = planes.points.slope, _RULES.flat * self.model.magnitude[points.constraint]
        g = np.nan_to_num(planes.points.g, posinf=self.model.magnitude.max())
        return Planes(planes.points.but(slope=np.where(slope > 0, slope, flat), g=g), planes.normal)

    def _over(self, planes: Planes) -> Gate:
        """The gate with planes for its leaves. A member fails where any of its planes does."""
        rows: dict[int, list[int]] = {}
        for row, response in enumerate(planes.points.constraint.tolist()):
            rows.setdefault(response, []).append(row)
        return self.gate.expanded(rows.__getitem__, as_one=True)

    def _tolerances(self, planes: Planes, u: Floats) -> Floats:
        """By how much in β each plane may miss g at its design point u.

        That is `tolerance` × exp((‖u‖² − the least ‖u‖²) / 2), since a failure matters less as it gets rarer.
        It is at most 1, and at least `noise_multiple` times the noise.
        """
        responses, squares = planes.points.constraint, dots(u, u) * (dots(u, planes.normal) > 0)
        noise = self.model.precision[responses] * self.model.magnitude[responses] / planes.points.slope
        least = np.clip(_RULES.noise_multiple * noise, _RULES.tolerance, _RULES.noisiest)
        growth = np.exp((squares - squares[planes.normal.any(axis=1)].min(initial=HORIZON**2)).clip(0) / 2)
        return np.maximum(least, np.minimum(_RULES.tolerance * growth, 1.0))

    def sample(self, x: Floats, effort: Effort, seed: int) -> Estimates:
        """The probability of the event itself at an anchor, in one row."""
        anchor, members = self.at(x), np.isin(self.model.constraints, self.constraints)
        index, centres = np.array([anchor.function(anchor.index)[0]]), anchor.function.centres
        goal, first = special.ndtr(-np.minimum(index, HORIZON)), np.zeros(len(centres), dtype=np.intp)
        events = Events(
            self.model, x, self.constraints, index, goal, np.nan * goal, centres, first, SeriesSystem(members)
        )
        return sample(events, effort, seed) if events.size else Estimates.exact((index < 0).astype(float))

    def sampling_planes(self, X: Floats) -> Planes:
        """For a single constraint at the anchors X: a plane through each centre of its failures."""
        centres = [self.at(x).function.centres for x in X]
        u, owner = np.vstack(centres), np.repeat(np.arange(len(X)), [len(each) for each in centres])
        points = Points.at(owner, np.full(len(u), self.constraints[0]), norms(u), u)
        return Planes(points.but(g=np.zeros(len(u)), slope=np.ones(len(u))), directions(u))

    def calibrate(self, X: Floats, effort: Effort, seed: int) -> Floats:
        """Correct the index to what sampling finds at the anchors X. Returns the change at each, in β."""
        before = self.index(X)[0]
        sampled = -special.ndtri(np.array([self.sample(x, effort, seed).pf[0] for x in X]))
        change = np.nan_to_num(sampled - before, nan=0.0, posinf=0.0, neginf=-HORIZON) * (before < HORIZON)
        self._sampled = X, np.array([self.at(x).bias for x in X]) + change
        for anchor in self.anchors:
            anchor.bias = self._bias(anchor.x)
        return change

    def _bias(self, x: Floats) -> float:
        """That of the two nearest designs that were sampled, interpolated."""
        if self._sampled is None:
            return 0.0
        distance = norms((self._sampled[0] - x) / self.model.space.lengths) + 1e-12
        two = np.argsort(distance)[:2]
        return float(np.average(self._sampled[1][two], weights=1 / distance[two]))

    def likeliest(self, x: Floats) -> str:
        """The names of the members that fail in the likeliest failure."""
        anchor = self.at(x)
        return ", ".join(
            self.model.problem.responses[j].name for j in np.sort(anchor.points.constraint[anchor.cut])
        )

    def drivers(self, x: Floats) -> EventDrivers:
        """The importance and the derivatives are those of the planes, weighted by their shares."""
        anchor, space = self.at(x), self.model.space
        shares, points = anchor.shares, anchor.points
        by_mean, by_deviation = index_derivatives(
            space, np.tile(x, (len(shares), 1)), points.u, anchor.normals
        )
        equivalent = Planes(
            points[:1].but(constraint=self.constraints[:1]), directions(shares @ anchor.normals)[None]
        )
        parts = importance(self.model, x[None], Planes(points, anchor.normals))
        weights = importance(self.model, x[None], equivalent)[0] if not self.gate.is_union else shares @ parts
        joint = points.u[anchor.cut[0]]
        return EventDrivers(ratio(weights, weights.sum()), joint, shares @ by_mean, shares @ by_deviation)

    def remark(self, subject: str) -> str | None:
        """A warning if the index of the event, which belongs to `subject`, may be off."""
        if any(anchor.rough for anchor in self.anchors):
            cause = "a member has a kink or a step at the joint design point"
        elif any((ranks(a.points.constraint, a.index) >= MAX_MPPS - 1).any() for a in self.anchors):
            cause = f"a member has {MAX_MPPS} most probable points or more, and no search keeps more"
        else:
            return None
        return f"The first-order index of {subject} may be off, since {cause}. Measure it with verify."
