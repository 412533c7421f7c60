"""The first-order probability of a series system: that any of many half-spaces of u is reached.

Planes that nearly face one way form a *bundle*. Along a bundle's mean normal the probability is known
exactly, and the few directions across it are averaged over fixed points (line sampling). A point that several
bundles reach counts for each in part (Owen, Maximov and Chertkov, 2019). So the result is precise both for
independent modes and for hundreds of strongly correlated ones, and it is continuous in the planes' indices.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, pairs, ranks
from morbdo.errors import BudgetError, ModelError
from morbdo.evaluation.model import Model
from morbdo.problem.problem import ReliabilityProblem
from morbdo.reliability.certify import worst_points
from morbdo.reliability.crossings import crossings
from morbdo.reliability.crowding import system_crowding
from morbdo.reliability.indices import HORIZON
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.planes import SETTLED, Planes, cluster

# Worst points on a *tread*, where g is level because it is rounded, and so has no tangent plane.


_EDGE = 0.002  # in β: how well the edge of the last safe tread is placed
_EXPLAINED = 0.85  # of a plane's index: an MPP this far towards it lies on the same limit state, but rounded


def with_secants(model: Model, X: Floats, worst: Points) -> Points:
    """With the mean slope from the origin for each point on a tread."""
    rows, slope = np.flatnonzero(worst.undefined & np.isfinite(worst.g)), worst.slope.copy()
    if len(rows):
        with suppress(BudgetError, ModelError):
            treads = worst[rows]
            rise = treads.g - treads.but(u=0 * treads.u).evaluated_near(model, X).g
            slope[rows] = np.maximum(rise, 0) / norms(treads.u)
    return worst.but(slope=slope)


def worst_planes(model: Model, X: Floats, worst: Points) -> Planes:
    """The planes at the worst points of balls. That of a tread lies where failure begins on its ray.

    A search stops on any tread, so those are left out that a nearer plane accounts for.
    """
    worst = worst[worst.beta > 0]
    planes = Planes.at_worst(with_secants(model, X, worst))
    tread = planes.points.slope != worst.slope
    if not tread.any():
        return planes
    i, k = pairs(worst.pair_id[tread], worst.pair_id)
    i, index = np.flatnonzero(tread)[i], np.clip(planes.index, 0, None)
    place = ranks(worst.pair_id, -index)
    behind = index[i] * dots(planes.normal[i], planes.normal[k]) > _EXPLAINED * index[k]
    kept = np.setdiff1d(np.arange(len(planes)), i[behind & (place[k] < place[i])])
    planes, rows = planes[kept], np.flatnonzero(tread[kept] & (index[kept] < HORIZON))

    points, normal = planes.points[rows], planes.normal[rows]
    with suppress(BudgetError, ModelError):
        radius = norms(points.u)
        steps = crossings(model, X, points, normal, (-HORIZON - radius, HORIZON - radius), _EDGE)
        edges = points.but(u=np.minimum(radius + steps, HORIZON)[:, None] * normal, g=np.zeros(len(rows)))
        planes = planes.replaced(rows, Planes(edges, normal))
    return planes


# The first-order probability of a series system: that any of many half-spaces of u is reached.
#
# Planes that nearly face one way form a *bundle*. Along a bundle's mean normal the probability is known
# exactly, and the few directions across it are averaged over fixed points (line sampling). A point that
# several bundles reach counts for each in part (Owen, Maximov and Chertkov, 2019). So the result is precise
# both for independent modes and for hundreds of strongly correlated ones, and it is continuous in the
# planes' indices.


#: Lines in all, for an error of about 0.001 in β, and of about 0.005.
FINE, ROUGH = 16_384, 1_024
#: A design passes if its system falls short of its β by less than this. The promise is 0.01.
SHORTFALL = 0.005
#: In β: how far beyond the target the members are explored. A failure there has 0.3 % of the risk at β = 3.
BEYOND = 1.5
_ALLOWED = 0.01  # in β: the promise itself, by which a design is judged that may have passed with other lines
# Between unit normals, with few planes and with many: correlations of 0.94 and 0.72 with a bundle's first.
# Lines are the more precise the narrower their bundle; counting, and the derivatives, the fewer the bundles.
_BUNDLE, _FEW = (0.35, 0.75), 12
_HIDDEN = 3.5  # deviations: under 0.03 % of such a plane's failures are its own
_SAME_MOVE = 0.01  # between unit gradients
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)
_LEAST_LINES = 16  # of any bundle
_IGNORED = 1e-5  # of the likeliest plane's probability: planes that together have less are left out
_FARTHEST = 37.0  # in β: Φ(−37) is the last probability that a float holds
_BLOCK_NUMBERS = 4_000_000  # in one array of lines × planes


@lru_cache(maxsize=8)
def _points(count: int, size: int) -> Floats:
    """Standard normal points of which any run is evenly spread: Richtmyer's sequence in the first
    coordinates, and random ones where there are too many for that to help."""
    uniform = np.random.default_rng(3).random((count, size))
    steps = np.sqrt(_PRIMES[:size])
    uniform[:, : len(steps)] = (uniform[0, : len(steps)] + np.arange(count)[:, None] * steps) % 1
    return np.asarray(special.ndtri(uniform))


@dataclass(frozen=True)
class _Bundle:
    rows: Ints
    cosines: Floats  #: of each plane's normal with the lines
    across: Floats  #: lines × planes: how far each line starts towards each plane
    weights: Floats  #: of each line: its share of what lies beyond its first crossing

    def crossings(self, index: Floats) -> tuple[Floats, Ints]:
        """Where each line first meets a plane, and which."""
        reached = (index[self.rows] - self.across) / self.cosines
        first = reached.argmin(axis=1)
        return reached[np.arange(len(first)), first], first


class SeriesSystem:
    """The union of half-spaces with unit `normals`, as a function of their indices near `index`.

    `rates` are the gradients of the indices by whatever is going to change them.
    """

    def __init__(
        self, normals: Floats, index: Floats, lines: int = FINE, rates: Floats | None = None
    ) -> None:
        self._rows = _exposed(normals, np.clip(index, -_FARTHEST, _FARTHEST), rates)
        normals, index = _in_own_span(normals[self._rows]), np.clip(index[self._rows], -_FARTHEST, _FARTHEST)
        centres, centre = cluster(
            normals, _BUNDLE[len(index) > _FEW or rates is not None], np.argsort(index, kind="stable")
        )
        chances = np.bincount(centre, special.softmax(special.log_ndtr(-index)))
        pool, used = _points(lines, normals.shape[1] + 1), 0
        self._bundles = []
        for number, count in enumerate(np.maximum(lines * chances, _LEAST_LINES).astype(int)):
            rows = np.flatnonzero(centre == number)
            count = min(count, max(_BLOCK_NUMBERS // len(index), _LEAST_LINES)) if len(index) > 1 else 1
            z = pool.take(range(used, used + count), axis=0, mode="wrap")
            self._bundles.append(_bundle(normals, index, centre, rows, normals[centres[number]], z))
            used += count

    def index(self, index: Floats) -> tuple[float, Floats]:
        """The system's generalised index, and its derivative by the index of each plane."""
        derivatives, index = np.zeros(len(index)), np.clip(index[self._rows], -_FARTHEST, _FARTHEST)
        density, total = np.zeros(len(index)), 0.0
        for bundle in self._bundles:
            reached, first = bundle.crossings(index)
            total += bundle.weights @ special.ndtr(-reached)
            heights = bundle.weights * np.exp(-(reached**2) / 2) / bundle.cosines[first]
            density[bundle.rows] = np.bincount(first, heights, len(bundle.rows))
        beta = -float(special.ndtri(np.clip(total, 1e-300, 1 - 1e-16)))
        derivatives[self._rows] = density / max(np.exp(-(beta**2) / 2), 1e-300)
        return beta, derivatives


def _exposed(normals: Floats, index: Floats, rates: Floats | None) -> Ints:
    """The planes that are not hidden behind a likelier one which moves as they do."""
    order, kept = np.argsort(index, kind="stable"), []
    headings = np.zeros((len(index), 1)) if rates is None else directions(rates)
    while len(order):
        first, order = order[0], order[1:]
        kept.append(first)
        cosines = np.clip(normals[order] @ normals[first], -1, 1)
        # By how many deviations each one's MPP lies beyond the first plane
        depth = (cosines * index[order] - index[first]) / np.sqrt(1 - cosines**2 + 1e-12)
        order = order[(depth < _HIDDEN) | (norms(headings[order] - headings[first]) > _SAME_MOVE)]
    return np.sort(np.array(kept, dtype=np.intp))


def _in_own_span(normals: Floats) -> Floats:
    """The same vectors in as few coordinates as there are vectors. One of zero length gets an axis."""
    normals = np.column_stack([normals[:, normals.any(axis=0)], ~normals.any(axis=1)])
    return np.linalg.qr(normals.T)[1].T if len(normals) < normals.shape[1] else normals


def _bundle(normals: Floats, index: Floats, centre: Ints, rows: Ints, leader: Floats, z: Floats) -> _Bundle:
    """The lines of one bundle, from standard normal points `z` with one coordinate to spare."""
    along = directions(leader + special.softmax(special.log_ndtr(-index[rows])) @ normals[rows])
    cosines = normals @ along
    across = (z[:, 1:] - np.outer(z[:, 1:] @ along, along)) @ normals.T
    if len(rows) > 1:  # opposite pairs cancel the part of the error that is odd
        z, across = np.vstack([z, -z]), np.vstack([across, -across])
    bundle = _Bundle(rows, cosines[rows], across[:, rows], np.full(len(z), 1 / len(z)))
    if len(rows) == len(index):
        return bundle
    beyond = -special.ndtri_exp(special.log_ndtr(-bundle.crossings(index)[0]) + special.log_ndtr(z[:, 0]))
    line, plane = np.nonzero((across + np.outer(beyond, cosines) > index) & (centre != centre[rows[0]]))
    others = np.bincount(np.unique(line * len(index) + centre[plane]) // len(index), minlength=len(z))
    weights = bundle.weights / (1 + others)
    if len(rows) == 1:  # all its lines cross at the same place
        return _Bundle(rows, np.ones(1), np.zeros((1, 1)), weights.sum(keepdims=True))
    return _Bundle(rows, bundle.cosines, bundle.across, weights)


def relevant(index: Floats) -> Ints:
    """The planes, in their order, that add anything to the probability of a union."""
    chances = np.exp(special.log_ndtr(-np.clip(index, -_FARTHEST, _FARTHEST)))
    order = np.argsort(chances, kind="stable")
    return np.sort(order[np.cumsum(chances[order]) > _IGNORED * chances.max(initial=0)])


def union_index(planes: Planes, lines: int = ROUGH) -> float:
    """The generalised index of the event that any of the planes is crossed; infinite without one."""
    index = planes.index
    least, rows = float(index.min(initial=np.inf)), relevant(index)
    if len(rows) < 2 or abs(least) >= _FARTHEST:
        return least
    # No union is less likely than its likeliest part.
    return min(SeriesSystem(planes.normal[rows], index[rows], lines).index(index[rows])[0], least)


def system_indices(planes: Planes, designs: int, lines: int = ROUGH) -> Floats:
    """The `union_index` of each design's planes."""
    order = np.argsort(planes.points.owner, kind="stable")
    ends = np.searchsorted(planes.points.owner[order], np.arange(designs + 1))
    return np.array([union_index(planes[order[ends[i] : ends[i + 1]]], lines) for i in range(designs)])


def system_members(problem: ReliabilityProblem) -> Bools:
    """For each constraint, whether it is in the system: it has scatter, and no target of its own."""
    return (problem.targets(1.0) > 0) & ~problem.own_targets


def assess_system(model: Model, X: Floats, worst: Points, target: float) -> tuple[Floats, Bools, list[str]]:
    """For designs with known `worst` points: the system's index, whether it meets `target`, and warnings."""
    members = system_members(model.problem)
    wide = worst_points(model, X, np.tile(members * (target + BEYOND), (len(X), 1)))
    own = worst_planes(model, X, worst[members[worst.constraint]])
    planes = Planes.join(own, worst_planes(model, X, wide))
    index = system_indices(planes.at_limits(model, X, target, SETTLED).distinct(), len(X), FINE)
    return index, index >= target - _ALLOWED, system_crowding(model, own, len(X), target)
