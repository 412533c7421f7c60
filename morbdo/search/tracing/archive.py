"""The designs of a front as it is traced, and the geometry of the edges between them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from morbdo.arrays import Bools, Floats, Ints, norms
from morbdo.evaluation.model import Model
from morbdo.search import pareto
from morbdo.search.local.tasks import ActiveSet

#: Of an objective's range: designs within this of its best are tied, and the earliest counts as the end.
_SAME_END = 1e-6
_NEIGHBOURS = 4  # with over two objectives, a design has edges to this many others for each objective
_PACKING = 1.5  # the spacing of even designs, over the mean nearest-neighbour distance of as many uneven ones


@dataclass(frozen=True)
class FrontDesign:
    """One design of a front, with its objectives and, if that is known, its active set."""

    x: Floats
    F: Floats
    active: ActiveSet | None


class Archive:
    """Distinct, nondominated designs X with their objectives F, in order of the first objective.

    An *edge* joins two neighbouring designs. One that the search has tried and failed to split is a *gap* in
    the front, and the others are *open*. Distances are taken in Z, the objectives over their ranges, and two
    designs within `resolution` of each other are duplicates.
    """

    def __init__(self, model: Model, resolution: float) -> None:
        self.X, self.F = np.empty((0, len(model.space.span))), np.empty((0, len(model.objectives)))
        self._model, self.resolution = model, resolution
        self.active: dict[bytes, ActiveSet | None] = {}  #: by ``x.tobytes()``
        self._attempts: dict[bytes, int] = {}  # by edge
        # An edge is a gap after this many attempts. With two objectives the second looks for the gap's sides.
        self._most_attempts = 2 if len(model.objectives) == 2 else 1

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, row: int) -> FrontDesign:
        return FrontDesign(self.X[row], self.F[row], self.active.get(self.X[row].tobytes()))

    @property
    def _magnitude(self) -> Floats:
        return self._model.magnitude[self._model.objectives]

    @property
    def scale(self) -> Floats:
        """The range of each objective."""
        return pareto.extent(self.F, self._magnitude)

    @property
    def Z(self) -> Floats:
        return self.F / self.scale

    def keep(self, rows: Ints | Bools) -> None:
        self.X, self.F = self.X[rows], self.F[rows]

    def clear(self) -> None:
        """Drop every design. Active sets and attempts are remembered, for designs that are added again."""
        self.X, self.F = self.X[:0], self.F[:0]

    def keep_most_hypervolume(self, count: int) -> None:
        if len(self) > count:
            self.keep(pareto.select(self.Z - self.Z.min(axis=0), count))

    def add(self, X: Floats, F: Floats) -> None:
        """Add designs and drop the dominated. Of two duplicates the later goes, unless only it is an end."""
        X, F = np.vstack([self.X, X]), np.vstack([self.F, F])
        if not len(X):
            return
        Z = F / pareto.extent(F[pareto.nondominated(F)], self._magnitude)
        ends = np.zeros(len(X), dtype=bool)
        ends[(Z.min(axis=0) + _SAME_END >= Z).argmax(axis=0)] = True
        kept = np.ones(len(X), dtype=bool)
        for first, second in sorted(KDTree(Z).query_pairs(self.resolution)):
            if kept[first] and kept[second]:
                kept[first if ends[second] and not ends[first] else second] = False
        rows = np.flatnonzero(kept)[pareto.nondominated(F[kept])]
        rows = rows[np.lexsort(F[rows].T[::-1])]
        self.X, self.F = X[rows], F[rows]

    def evaluate_again(self) -> None:
        """Refresh the objectives, since one that is a quantile changes from cycle to cycle."""
        X = self.X
        self.clear()
        F = self._model.F(X)
        defined = np.isfinite(F).all(axis=1)
        self.add(X[defined], F[defined])

    def edges(self) -> tuple[Ints, Ints]:
        """The rows at each edge's ends: consecutive designs with two objectives, else the nearest few."""
        count = len(self)
        if self.F.shape[1] == 2 or count < 3:
            return np.arange(max(count - 1, 0)), np.arange(1, count)
        near = KDTree(self.Z).query(self.Z, k=min(count, 1 + _NEIGHBOURS * self.F.shape[1]))[1]
        both = np.column_stack([np.repeat(np.arange(count), near.shape[1] - 1), near[:, 1:].ravel()])
        first, second = np.unique(np.sort(both, axis=1), axis=0).T
        return first, second

    def open_edges(self, untried_only: bool = False) -> tuple[Ints, Ints]:
        """The edges that are not gaps, or only those that have never been tried."""
        a, b = self.edges()
        attempts = np.array([self._attempts.get(self._key(*edge), 0) for edge in zip(a, b, strict=True)])
        is_open = attempts < (1 if untried_only else self._most_attempts)
        return a[is_open], b[is_open]

    def count_attempt(self, a: int, b: int) -> int:
        """Count an attempt to split an edge, and return how many went before it."""
        before = self._attempts.get(self._key(a, b), 0)
        self._attempts[self._key(a, b)] = before + 1
        return before

    def _key(self, a: int, b: int) -> bytes:
        return self.X[a].tobytes() + self.X[b].tobytes()

    def spacing(self, count: int) -> float:
        """The distance between neighbours that `count` evenly spread designs would have.

        On a curve that is the length of the open edges over the number of steps, which is `count` less the
        number of pieces. On a surface with m objectives, distances are taken to go as count^(−1 / (m − 1)).
        """
        Z, (a, b) = self.Z, self.open_edges()
        if not len(a):
            return self.resolution
        if Z.shape[1] == 2:
            pieces = len(self) - len(a)
            return float(norms(Z[a] - Z[b]).sum() / max(count - pieces, 1))
        nearest = KDTree(Z).query(Z, k=2)[0][:, 1]
        return float(_PACKING * np.mean(nearest) * (len(self) / count) ** (1 / (Z.shape[1] - 1)))

    def even_places(self, count: int) -> tuple[Bools, Ints, Floats]:
        """With two objectives: where `count` evenly spread designs would lie, leaving out the gaps.

        Returns which present designs end a piece of the front; and for each other place, its edge (i for the
        one from design i to i + 1) and its fraction of the way along that edge.
        """
        Z, (edges, _) = self.Z, self.open_edges()
        pieces = np.split(edges, np.flatnonzero(np.diff(edges) > 1) + 1) if len(edges) else []
        ends = np.ones(len(self), dtype=bool)
        for piece in pieces:
            ends[piece[1:]] = False
        arcs = [np.append(0, np.cumsum(norms(Z[piece + 1] - Z[piece]))) for piece in pieces]
        # Each further design goes to the piece whose steps are longest.
        lengths, steps = np.array([arc[-1] for arc in arcs]), np.ones(len(pieces))
        for _ in range(count - ends.sum() if pieces else 0):
            steps[(lengths / steps).argmax()] += 1
        places = [
            np.interp(np.linspace(0, arc[-1], int(step) + 1)[1:-1], arc, np.append(piece, piece[-1] + 1))
            for piece, arc, step in zip(pieces, arcs, steps, strict=True)
        ]
        fraction, edge = np.modf(np.concatenate([np.empty(0), *places]))
        return ends, edge.astype(np.intp), fraction
