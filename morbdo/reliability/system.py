"""Systems: several constraints whose joint failure is one event, with one reliability index.

`System` is all that the rest of the package knows of such an event: its margin from the members' margins
(for sampling), its first-order index from their tangent planes (for assessment, allocation and
sensitivity), and the bounds on its probability. `SeriesSystem` fails when any member does.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints, directions, norms
from morbdo.evaluation.model import Model
from morbdo.problem.problem import ReliabilityProblem
from morbdo.reliability.certify import worst_points
from morbdo.reliability.indices import LARGEST_INDEX
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.planes import SETTLED, Planes, cluster
from morbdo.reliability.worst_planes import omitted_mpp_notes, omitted_probability, worst_planes


@dataclass(frozen=True)
class SystemSettings:
    """How a system's index β_sys is computed, and judged against its target β."""

    #: In β. `solve` returns a design only if β_sys ≥ β − shortfall.
    shortfall: float = 0.005
    #: In β. `assess` passes a design if β_sys ≥ β − promise. It is wider than `shortfall`, since `assess`
    #: finds its own planes, and must not reject what `solve` returned for an error of integration.
    promise: float = 0.01
    #: In β. Members are searched out to the radius β + reach. At β = 3, a failure mode that begins
    #: beyond it has 0.3 % of the target probability.
    reach: float = 1.5
    #: Of Φ(−β). MPPs that the search did not keep get a warning if they may hold more: 0.005 in β.
    omitted: float = 0.015
    #: Lines that integrate the probability to about 0.001 in β, for judging a design.
    fine_lines: int = 16_384
    #: Lines that integrate it to about 0.005 in β, for an index that is only reported or guides sampling.
    coarse_lines: int = 1_024


SYSTEM = SystemSettings()

#: From the index of each plane, shape (p,), to β_sys and its derivatives by those indices, shape (p,).
IndexFunction = Callable[[Floats], tuple[float, Floats]]


@dataclass(frozen=True)
class System(ABC):
    """The failure of several constraints as one event.

    Attributes
    ----------
    members
        For each constraint of the problem, whether it is in the system. Shape (m,).
    target
        The index that the system must reach. With zero, its probability is only reported, and each member
        is judged by itself.
    """

    members: Bools
    target: float = 0.0

    @property
    def constraints(self) -> Ints:
        """The members' constraint numbers, in rising order."""
        return np.flatnonzero(self.members)

    @property
    def judged(self) -> Bools:
        """For each constraint, whether the system's target takes the place of its own. Shape (m,)."""
        return self.members & (self.target > 0)

    @abstractmethod
    def margin(self, g: Floats, constraints: Ints) -> Floats:
        """The system's limit-state function, which is above zero where the system fails.

        `g` has shape (..., k) and holds the values of the k `constraints`. Those that are not members are
        ignored, and members that are not given count as safe. Returns shape (...).
        """

    @abstractmethod
    def bounds(self, pf: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest failure probability of the system, whatever its members' dependence.

        `pf` has shape (..., k) and holds the members' own probabilities. Each bound has shape (...).
        """

    @abstractmethod
    def index(self, planes: Planes, lines: int = SYSTEM.coarse_lines) -> float:
        """The generalised first-order index β_sys = −Φ⁻¹(pf) of one design, from its members' `planes`."""

    @abstractmethod
    def index_gradient(self, planes: Planes) -> tuple[float, Floats]:
        """β_sys from the p `planes` of one design's members, and ∂β_sys/∂β of each plane, shape (p,)."""

    @abstractmethod
    def index_function(self, planes: Planes, index: Floats, lines: int, rates: Floats) -> IndexFunction:
        """β_sys as a continuous function of the indices of the members' p `planes`, for an optimiser.

        The normals stay fixed, and the function is most precise near `index`, shape (p,). `rates`, shape
        (p, d), are the gradients of the indices by the variables that are going to change them.
        """

    def indices(self, planes: Planes, designs: int, lines: int = SYSTEM.coarse_lines) -> Floats:
        """β_sys of each of so many designs, shape (designs,). Planes of other constraints are ignored."""
        planes = planes.among(self.constraints)
        order = np.argsort(planes.points.owner, kind="stable")
        ends = np.searchsorted(planes.points.owner[order], np.arange(designs + 1))
        return np.array([self.index(planes[order[ends[i] : ends[i + 1]]], lines) for i in range(designs)])

    def assess(self, model: Model, X: Floats, worst: Points) -> tuple[Floats, Bools, list[str]]:
        """β_sys of the designs X, whether each meets the target, and any warnings.

        `worst` are the designs' worst points at the target. A failure mode just beyond that radius adds to
        the system's probability too, so the members are searched again at the radius target + reach.
        """
        wide = worst_points(model, X, np.tile(self.members * (self.target + SYSTEM.reach), (len(X), 1)))
        near = self.member_planes(model, X, worst)
        planes = Planes.join(near, worst_planes(model, X, wide))
        planes = planes.at_limits(model, X, self.target, SETTLED).distinct()
        index = self.indices(planes, len(X), SYSTEM.fine_lines)
        return index, index >= self.target - SYSTEM.promise, self.omitted_mpp_notes(model, near, len(X))

    def member_planes(self, model: Model, X: Floats, worst: Points) -> Planes:
        """The tangent planes at those of the `worst` points that belong to members."""
        return worst_planes(model, X, worst[self.members[worst.constraint]])

    def omitted_mpp_notes(self, model: Model, planes: Planes, designs: int) -> list[str]:
        """A warning if MPPs that are missing from the members' `planes` could take β_sys off its target."""
        omitted = omitted_probability(model, planes, designs)
        matters = omitted.sum(axis=1, keepdims=True) > SYSTEM.omitted * special.ndtr(-self.target)
        consequence = "beta_system may be too high, and the system may miss its target"
        return omitted_mpp_notes(model, matters & (omitted > 0), consequence)


class SeriesSystem(System):
    """A system that fails when any member fails. To first order that is a union of half-spaces."""

    def margin(self, g: Floats, constraints: Ints) -> Floats:
        return np.asarray(g[..., self.members[constraints]].max(axis=-1, initial=-np.inf))

    def bounds(self, pf: Floats) -> tuple[Floats, Floats]:
        """max pfᵢ ≤ pf ≤ min(Σ pfᵢ, 1)."""
        return pf.max(axis=-1), np.minimum(pf.sum(axis=-1), 1)

    def index(self, planes: Planes, lines: int = SYSTEM.coarse_lines) -> float:
        """Infinite without a plane. It is never above the least of the planes' own indices."""
        index = planes.index
        least, rows = float(index.min(initial=np.inf)), _contributing(index)
        if len(rows) < 2 or abs(least) >= LARGEST_INDEX:
            return least
        return min(HalfSpaceUnion(planes.normal[rows], index[rows], lines).index(index[rows])[0], least)

    def index_gradient(self, planes: Planes) -> tuple[float, Floats]:
        rows = _contributing(planes.index)
        index = planes.index[rows]
        beta, derivatives = HalfSpaceUnion(planes.normal[rows], index).index(index)
        return beta, np.bincount(rows, derivatives, len(planes)).astype(float)

    def index_function(self, planes: Planes, index: Floats, lines: int, rates: Floats) -> IndexFunction:
        return HalfSpaceUnion(planes.normal, index, lines, rates).index


def system_of(problem: ReliabilityProblem, target: float = 0.0) -> System:
    """The system that ``system=True`` means: every constraint with scatter and no target of its own."""
    return SeriesSystem((problem.targets(1.0) > 0) & ~problem.own_targets, target)


@dataclass(frozen=True)
class UnionSettings:
    """How `HalfSpaceUnion` selects and clusters planes, and spends its lines."""

    #: Of the likeliest plane's probability. The least likely planes are left out while Σ pf ≤ this.
    negligible: float = 1e-5
    #: In standard deviations. A plane is left out if its MPP lies this deep in the half-space of a likelier
    #: one, since under 0.03 % of its failures are then its own ...
    hidden_depth: float = 3.5
    #: ... and only if the two move together: the unit gradients of their indices differ by ≤ this.
    same_rate: float = 0.01
    #: Between unit normals. A plane joins a cluster within this distance of its first: a correlation of 0.94.
    #: Lines are the more precise the narrower their cluster.
    narrow_cluster: float = 0.35
    #: The same, a correlation of 0.72, for more than `few_planes` planes or where the indices will move.
    #: The weights and the derivatives are the more precise the fewer the clusters.
    wide_cluster: float = 0.75
    few_planes: int = 12
    #: Lines of even the least likely cluster.
    least_lines: int = 16
    #: Numbers in one array of lines × planes, which bounds the memory.
    block_size: int = 4_000_000


UNION = UnionSettings()


@dataclass(frozen=True)
class _ClusterLines:
    """Parallel lines through one cluster of planes."""

    rows: Ints  #: the cluster's k planes
    cosines: Floats  #: between each plane's normal and the lines, shape (k,)
    offsets: Floats  #: each line's foot projected on each plane's normal, shape (lines, k)
    weights: Floats  #: of the probability beyond each line's first crossing, shape (lines,)

    def first_crossings(self, index: Floats) -> tuple[Floats, Ints]:
        """How far along each line it first meets a plane, t = minᵢ (βᵢ − offsetᵢ) / cosᵢ, and which plane."""
        distance = (index[self.rows] - self.offsets) / self.cosines
        first = distance.argmin(axis=1)
        return distance[np.arange(len(first)), first], first


class HalfSpaceUnion:
    """The probability that αᵢ·u > βᵢ for any i, as a function of the indices βᵢ.

    Planes whose normals αᵢ nearly agree form a cluster. Each cluster is integrated by line sampling along
    its mean normal: a line that first crosses a plane at t contributes Φ(−t) exactly. A failure that lies in
    c clusters counts 1/c for each (Owen, Maximov and Chertkov, 2019). So the result is precise both for
    independent modes and for hundreds of strongly correlated ones. The lines and their weights are fixed at
    construction, which makes the result continuous in the indices.

    Parameters
    ----------
    normals, index
        The unit normals, shape (p, n), and the indices near which the union is wanted, shape (p,).
    lines
        About how many lines to share among the clusters, in proportion to their probability.
    rates
        The gradients of the indices by whatever is going to change them, shape (p, d).
    """

    def __init__(
        self, normals: Floats, index: Floats, lines: int = SYSTEM.fine_lines, rates: Floats | None = None
    ) -> None:
        self._rows = _exposed(normals, _clipped(index), rates)
        normals, index = _in_own_span(normals[self._rows]), _clipped(index[self._rows])
        wide = len(index) > UNION.few_planes or rates is not None
        radius = UNION.wide_cluster if wide else UNION.narrow_cluster
        centres, label = cluster(normals, radius, np.argsort(index, kind="stable"))
        shares = np.bincount(label, special.softmax(special.log_ndtr(-index)))
        pool, used = _quasi_normal_points(lines, normals.shape[1] + 1), 0
        most_lines = max(UNION.block_size // len(index), UNION.least_lines) if len(index) > 1 else 1
        self._clusters = []
        for number, wanted in enumerate(np.maximum(lines * shares, UNION.least_lines).astype(int)):
            count = min(wanted, most_lines)
            z = pool.take(range(used, used + count), axis=0, mode="wrap")
            self._clusters.append(_cluster_lines(normals, index, label, centres[number], z))
            used += count

    def index(self, index: Floats) -> tuple[float, Floats]:
        """β = −Φ⁻¹(pf) for planes of these indices, shape (p,), and its derivative by each, shape (p,)."""
        derivatives, index = np.zeros(len(index)), _clipped(index[self._rows])
        density, pf = np.zeros(len(index)), 0.0  # density is −√(2π) ∂pf/∂βᵢ
        for lines in self._clusters:
            distance, first = lines.first_crossings(index)
            pf += lines.weights @ special.ndtr(-distance)
            heights = lines.weights * np.exp(-(distance**2) / 2) / lines.cosines[first]
            density[lines.rows] = np.bincount(first, heights, len(lines.rows))
        beta = -float(special.ndtri(np.clip(pf, 1e-300, 1 - 1e-16)))
        derivatives[self._rows] = density / max(np.exp(-(beta**2) / 2), 1e-300)
        return beta, derivatives


def _clipped(index: Floats) -> Floats:
    return np.clip(index, -LARGEST_INDEX, LARGEST_INDEX)


def _contributing(index: Floats) -> Ints:
    """The rows, in rising order, of the planes whose probability is not negligible in a union."""
    pf = np.exp(special.log_ndtr(-_clipped(index)))
    order = np.argsort(pf, kind="stable")
    return np.sort(order[np.cumsum(pf[order]) > UNION.negligible * pf.max(initial=0)])


def _exposed(normals: Floats, index: Floats, rates: Floats | None) -> Ints:
    """The rows of the planes that are not hidden behind a likelier plane which moves as they do.

    With ρ = αᵢ·αₖ, the MPP of plane i lies (ρ βᵢ − βₖ) / √(1 − ρ²) conditional deviations beyond plane k.
    """
    order, kept = np.argsort(index, kind="stable"), []
    headings = np.zeros((len(index), 1)) if rates is None else directions(rates)
    while len(order):
        first, order = order[0], order[1:]
        kept.append(first)
        cosines = np.clip(normals[order] @ normals[first], -1, 1)
        depth = (cosines * index[order] - index[first]) / np.sqrt(1 - cosines**2 + 1e-12)
        moves_apart = norms(headings[order] - headings[first]) > UNION.same_rate
        order = order[(depth < UNION.hidden_depth) | moves_apart]
    return np.sort(np.array(kept, dtype=np.intp))


def _in_own_span(normals: Floats) -> Floats:
    """The same vectors in no more coordinates than there are vectors. Zero vectors get a common axis."""
    normals = np.column_stack([normals[:, normals.any(axis=0)], ~normals.any(axis=1)])
    return np.linalg.qr(normals.T)[1].T if len(normals) < normals.shape[1] else normals


@lru_cache(maxsize=8)
def _quasi_normal_points(count: int, size: int) -> Floats:
    """Fixed standard normal points, shape (count, size), of which any consecutive rows are evenly spread.

    The first twelve coordinates follow Richtmyer's sequence, i √prime mod 1. Further ones are pseudo-random.
    """
    uniform = np.random.default_rng(3).random((count, size))
    steps = np.sqrt((2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)[:size])
    uniform[:, : len(steps)] = (uniform[0, : len(steps)] + np.arange(count)[:, None] * steps) % 1
    return np.asarray(special.ndtri(uniform))


def _cluster_lines(normals: Floats, index: Floats, label: Ints, centre: int, z: Floats) -> _ClusterLines:
    """The lines of the cluster of the plane `centre`; `label` has the cluster of every plane.

    `z` are standard normal points, shape (lines, 1 + n). The last n coordinates place a line. The first
    draws one failing point on it, at which the other clusters that fail too are counted.
    """
    rows = np.flatnonzero(label == label[centre])
    along = directions(normals[centre] + special.softmax(special.log_ndtr(-index[rows])) @ normals[rows])
    cosines = normals @ along
    offsets = (z[:, 1:] - np.outer(z[:, 1:] @ along, along)) @ normals.T
    if len(rows) > 1:  # antithetic pairs cancel the odd part of the error
        z, offsets = np.vstack([z, -z]), np.vstack([offsets, -offsets])
    lines = _ClusterLines(rows, cosines[rows], offsets[:, rows], np.full(len(z), 1 / len(z)))
    if len(rows) == len(index):
        return lines
    beyond = -special.ndtri_exp(
        special.log_ndtr(-lines.first_crossings(index)[0]) + special.log_ndtr(z[:, 0])
    )
    line, plane = np.nonzero((offsets + np.outer(beyond, cosines) > index) & (label != label[centre]))
    others = np.bincount(np.unique(line * len(index) + label[plane]) // len(index), minlength=len(z))
    weights = lines.weights / (1 + others)
    if len(rows) == 1:  # every line crosses a single plane at its index, so one line stands for all
        return _ClusterLines(rows, np.ones(1), np.zeros((1, 1)), weights.sum(keepdims=True))
    return _ClusterLines(rows, lines.cosines, lines.offsets, weights)
