"""The first-order probability of a fault tree whose leaves are planes: leaf i fails where αᵢ · u > βᵢ.

No cut sets are enumerated, of which 10 failures among 100 members have 2 · 10¹³. Along a line the leaves
change their state one at a time, so sorting the crossings shows where the tree fails, and the normal
distribution gives the probability of that exactly. The mean over many parallel lines is the tree's
probability (line sampling: Koutsourelakis, Pradlwarter and Schuëller, 2004). None of this runs the model.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, ratio
from morbdo.probability.standard_normal import normal_density, sobol_normals
from morbdo.problem.systems import Gate
from morbdo.reliability.indices import HORIZON, LARGEST_INDEX
from morbdo.reliability.mpp.ball import into_ball, least_distance
from morbdo.reliability.planes import cluster
from morbdo.reliability.system import SYSTEM, HalfSpaceUnion


@dataclass(frozen=True)
class _TreeRules:
    #: The most times that a cut set is chosen again at its own joint design point.
    choices: int = 3
    #: In β: a member that has a point already counts as this much farther, which only decides between equals.
    preference: float = 1e-6
    #: Members that have all failed cost nothing, so this share of their distance puts them in order.
    tie: float = 1e-9
    #: Of a cut set's normals, so much is added to its point, which gives one at the origin a direction.
    lean: float = 1e-3
    #: A direction has 2ⁿ lines, as Sobol' points need, with n between these.
    powers: tuple[int, int] = (5, 18)
    #: Directions within this distance share their lines: a correlation of 0.72.
    same_direction: float = 0.75
    #: A direction gets no lines of its own if it has less than this share of the likeliest one's probability.
    negligible: float = 1e-4
    #: As in adaptive line sampling, each direction is first turned to the centre of its failures: so many
    #: times, each from a small sample of so many lines.
    adaptations: int = 2
    adaptation_lines: int = 256
    #: The lines in all at first. They are quadrupled while the standard error of β > `error`, and
    #: lines × planes ≤ `most_numbers`.
    lines: int = 2048
    error: float = 7e-4
    most_numbers: int = 1_000_000
    #: They are then thinned to about their first number, for speed. A line's chance to stay is in proportion
    #: to its probability over the mean, plus this, since one that does not fail now may as the indices
    #: change.
    least_chance: float = 0.2
    #: Beyond these values of the tree's margin at the origin, all planes are moved back together, and the
    #: index is continued linearly. So an optimiser sees a slope where the probability is 0 or 1 in floats.
    integrated: tuple[float, float] = (-4.0, 10.0)


_RULES = _TreeRules()


def joint_design_points(gate: Gate, normals: Floats, index: Floats) -> tuple[Floats, Floats, list[Ints]]:
    """For each plane, the likeliest point at which it fails together with enough others to fail the tree.

    Returns those points, shape (p, k), within the horizon; the unit directions to them; and the cut sets that
    were found, the likeliest first. The planes of one cut set share its point.
    """
    if gate.is_union:
        return np.clip(index, -HORIZON, HORIZON)[:, None] * normals, normals, [np.array([index.argmin()])]
    points, headings, found = (
        np.zeros(normals.shape),
        np.zeros(normals.shape),
        list[tuple[float, int, Ints]](),
    )
    placed = np.zeros(len(index), dtype=bool)
    for forced in [None, *np.argsort(index, kind="stable")]:
        if forced is not None and placed[forced]:
            continue
        u = np.zeros(normals.shape[1]) if forced is None else max(index[forced], 0) * normals[forced]
        for _ in range(_RULES.choices):
            # Of members that are alike, those without a point yet are preferred, so that few points serve
            # all.
            distance = index - normals @ u + _RULES.preference * placed
            costs = np.maximum(distance, 0) ** 2 + _RULES.tie * distance
            costs[[] if forced is None else forced] = -np.inf
            cut = np.array(_cheapest_cut(gate, costs)[1])
            solved = least_distance(normals[cut], index[cut])
            u = 2 * HORIZON * directions(normals[cut].sum(axis=0)) if solved is None else solved[0]
        new = cut[~placed[cut]]
        points[new], placed[new] = into_ball(u[None], HORIZON), True
        headings[new] = directions(u + _RULES.lean * normals[cut].sum(axis=0))
        found.append((float(norms(u)), len(found), cut))
    return points, headings, [cut for _, _, cut in sorted(found)]


def _cheapest_cut(gate: Gate, costs: Floats) -> tuple[float, list[int]]:
    """The leaves of least total cost whose failure fails the gate, with that cost."""
    options = [(costs[leaf], [leaf]) for leaf in gate.leaves] + [_cheapest_cut(g, costs) for g in gate.gates]
    chosen = sorted(options, key=lambda option: option[0])[: gate.needed]
    return sum(cost for cost, _ in chosen), [leaf for _, leaves in chosen for leaf in leaves]


@dataclass(frozen=True)
class _Cone:
    """Parallel lines through the part of the space that lies farther along their direction than any other."""

    direction: Floats  #: (k,)
    feet: Floats  #: (lines, k): where each passes nearest to the origin
    weights: Floats  #: (lines,)
    entry: Floats  #: (lines,): where each enters the cone
    offsets: Floats  #: (lines, p): the feet along each plane's normal
    cosines: Floats  #: (p,)


class TreeProbability:
    """The generalised index β = −Φ⁻¹(pf) of a tree, as a continuous function of its planes' indices.

    The normals, shape (p, k), stay fixed, and the function is most precise near `index`, shape (p,).

    Attributes
    ----------
    centres
        Shape (modes, k): a point of u in each direction in which the tree fails, for sampling.
    """

    def __init__(self, gate: Gate, normals: Floats, index: Floats) -> None:
        self._gate, index = gate, index - self._excess(gate, index)[0]
        points, headings, _ = joint_design_points(gate, normals, index)
        likelihood = special.log_ndtr(-np.minimum(dots(points, headings), np.maximum(index, HORIZON)))
        likely = np.flatnonzero(likelihood > likelihood.max() + np.log(_RULES.negligible))
        likely = likely[np.argsort(-likelihood[likely], kind="stable")]
        self.centres, self._union, self._cones = points[likely], None, list[_Cone]()
        if gate.is_union:
            rates = np.eye(len(index))  # each index may move by itself, so none may be dropped as hidden
            self._union = HalfSpaceUnion(normals, index, SYSTEM.fine_lines, rates)
            return
        # Only the span of the normals matters. A plane without a normal gets an axis that means nothing.
        basis = np.linalg.qr(normals.T)[0] if len(normals) < normals.shape[1] else np.eye(normals.shape[1])
        self._normals, headings, spread = normals @ basis, headings[likely] @ basis, 1.0
        headings = headings if headings.any() else np.eye(1, headings.shape[1])
        for _ in range(_RULES.adaptations):
            self._lay_cones(headings, np.full(len(headings), _RULES.adaptation_lines), spread)
            headings, shares, spread = self._centres_of_failure(index, spread)
        self.centres, lines = headings @ basis.T, _RULES.lines
        self._lay_cones(headings, lines * shares, spread)
        while self._standard_error(index) > _RULES.error and 4 * lines * len(index) <= _RULES.most_numbers:
            lines *= 4
            self._lay_cones(headings, lines * shares, spread)
        self._cones = [self._thinned(cone, index, _RULES.lines / lines) for cone in self._cones]

    def __call__(self, index: Floats) -> tuple[float, Floats]:
        """β for planes of these indices, shape (p,), and its derivative by each."""
        if len(index) == 1:
            return float(index[0]), np.ones(1)
        excess, deciding = self._excess(self._gate, index)
        beta, derivatives = (self._union.index if self._union else self._index)(index - excess)
        if excess:
            derivatives[deciding] += 1 - derivatives.sum()
        return beta + excess, derivatives

    @staticmethod
    def _excess(gate: Gate, index: Floats) -> tuple[float, int]:
        """How far the index that decides at the origin lies outside `integrated`; and its plane."""
        deciding = -float(gate.margin(lambda leaves: -index[leaves]))
        return deciding - float(np.clip(deciding, *_RULES.integrated)), int(np.abs(index - deciding).argmin())

    def _index(self, index: Floats) -> tuple[float, Floats]:
        pf, density = 0.0, np.zeros(len(index))  # density is −√(2π) ∂pf/∂βᵢ
        for cone in self._cones:
            line, plane, t, sign = self._edges(cone, index)
            pf += cone.weights[line] * sign @ special.ndtr(-t)
            heights = cone.weights[line] * sign * np.exp(-(t**2) / 2) * (t > cone.entry[line])
            density += np.bincount(plane, heights, len(index)) / cone.cosines
        beta = float(np.clip(-special.ndtri(np.clip(pf, 0, 1)), -HORIZON, LARGEST_INDEX))
        return beta, density / np.exp(-(beta**2) / 2)

    def _edges(self, cone: _Cone, index: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        """Where lines enter (+1) or leave (−1) the failures: each line, plane, height and sign."""
        t = np.maximum((index - cone.offsets) / cone.cosines, cone.entry[:, None])
        order = np.argsort(t, axis=1)
        changes = np.diff(_fails_along(self._gate, order, cone.cosines > 0).astype(np.int8), prepend=0)
        line, place = np.nonzero(changes)
        plane = order[line, place - 1]
        return (
            line,
            plane,
            np.where(place > 0, t[line, plane], cone.entry[line]),
            changes[line, place].astype(float),
        )

    def _lay_cones(self, headings: Floats, lines: Floats, spread: float) -> None:
        """Lines along each distinct heading, about so many for each, with feet of this standard deviation."""
        headings = directions(headings)
        first, label = cluster(headings, _RULES.same_direction, np.arange(len(headings)))
        headings, lines, self._cones = headings[first], np.bincount(label, lines).astype(float), []
        for number, direction in enumerate(headings):
            count = 1 << int(np.clip(np.log2(max(lines[number], 1)).round(), *_RULES.powers))
            z = _sobol_normals(count, len(direction))
            z = z - np.outer(z @ direction, direction)
            weights = spread ** (len(direction) - 1) * np.exp((1 - spread**2) * dots(z, z) / 2) / count
            others, feet = np.delete(headings, number, axis=0), spread * z
            entry = (feet @ others.T / (1 - others @ direction)).max(axis=1, initial=-LARGEST_INDEX)
            cosines = self._normals @ direction
            cosines = np.where(np.abs(cosines) < 1e-9, 1e-9, cosines)
            self._cones.append(_Cone(direction, feet, weights, entry, feet @ self._normals.T, cosines))

    def _by_line(self, cone: _Cone, index: Floats) -> tuple[Floats, Floats]:
        """Each line's part of the probability, and of its first moment along the direction."""
        line, _, t, sign = self._edges(cone, index)
        parts = special.ndtr(-t), normal_density(t)
        pf, moment = (cone.weights * np.bincount(line, sign * part, len(cone.weights)) for part in parts)
        return pf, moment

    def _centres_of_failure(self, index: Floats, spread: float) -> tuple[Floats, Floats, float]:
        """The mean of the failures in each cone, its share of all, and the deviation of their lines' feet."""
        centres, shares, squares = [], [], 0.0
        for cone in self._cones:
            pf, moment = self._by_line(cone, index)
            # The present direction counts as much as its heaviest line, so that no one line decides.
            total = pf.sum() + (heaviest := pf.max() + 1e-300)
            along = np.clip(moment.sum() / max(pf.sum(), 1e-300), 1, HORIZON)
            centres.append(along * cone.direction + pf @ cone.feet / total)
            shares.append(total)
            aside = cone.feet - pf @ cone.feet / total
            squares += pf @ dots(aside, aside) / max(cone.feet.shape[1] - 1, 1) + heaviest * spread**2
        order = np.argsort(shares)[::-1]
        return (
            np.array(centres)[order],
            np.array(shares)[order] / sum(shares),
            max((squares / sum(shares)) ** 0.5, 1),
        )

    def _thinned(self, cone: _Cone, index: Floats, share: float) -> _Cone:
        """About a `share` of the lines, drawn by what they contribute, with weights that keep their sum."""
        pf = self._by_line(cone, index)[0]
        chance = np.ones_like(pf)
        if share < 1:
            chance = np.minimum(share * (ratio(pf, pf.mean()) + _RULES.least_chance), 1)
        order = np.argsort(pf, kind="stable")
        kept = order[np.diff(np.floor(0.5 + chance[order].cumsum()), prepend=0) > 0]
        weights = cone.weights[kept] / chance[kept] * ratio(pf.sum(), (pf / chance)[kept].sum(), 1.0)
        return _Cone(
            cone.direction, cone.feet[kept], weights, cone.entry[kept], cone.offsets[kept], cone.cosines
        )

    def _standard_error(self, index: Floats) -> float:
        """That of β, from the scatter between eighths of the lines."""
        eighths = sum(self._by_line(cone, index)[0].reshape(8, -1).sum(axis=1) for cone in self._cones)
        pf = float(np.clip(np.sum(eighths), 1e-300, 0.5))
        return float(np.std(eighths, ddof=1) * 8**0.5 / pf / max(-special.ndtri(pf), 1))


def _fails_along(gate: Gate, order: Ints, rising: Bools) -> Bools:
    """Whether the gate fails before the first crossing of each line and after each: shape (lines, 1 + p).

    `order` has the planes as each line crosses them. One that is `rising` begins to fail there.
    """
    change = np.zeros(len(rising), dtype=np.int32)
    change[list(gate.leaves)] = np.where(rising, 1, -1)[list(gate.leaves)]
    failed = np.full((len(order), 1 + len(rising)), (change < 0).sum(), dtype=np.int32)
    failed[:, 1:] += change[order].cumsum(axis=1, dtype=np.int32)
    return np.asarray(failed + sum(_fails_along(each, order, rising) for each in gate.gates) >= gate.needed)


@lru_cache(maxsize=8)
def _sobol_normals(count: int, size: int) -> Floats:
    return sobol_normals(count, size)
