"""The designs of a front as it is traced, and the geometry of the holes between them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from morbdo.arrays import Bools, Floats, Ints, norms
from morbdo.evaluation.model import Model
from morbdo.search import pareto
from morbdo.search.local.tasks import Active

_SAME_END = 1e-6  # of an objective's range: the accuracy of a design, within which the earlier is the best
_NEIGHBOURS = 4  # of a design for each objective, where there are more than two
_PACKING = 1.5  # the spacing of even designs, over the mean distance to the nearest of as many uneven ones


@dataclass(frozen=True)
class Node:
    """A design on the front."""

    x: Floats
    F: Floats
    active: Active | None


class Archive:
    """Distinct, nondominated designs in order of the first objective, and what is known of the edges
    between neighbours: an edge that no search could split is a gap in the front."""

    def __init__(self, model: Model, resolution: float) -> None:
        self.X, self.F = np.empty((0, len(model.space.span))), np.empty((0, len(model.objectives)))
        self._model = model
        #: By design: the constraints that bind there, where they are known.
        self.active: dict[bytes, Active | None] = {}
        self.resolution = resolution  #: scaled objectives nearer than this are the same
        self._attempts: dict[bytes, int] = {}
        #: An edge is closed after this many attempts. With two objectives the second looks for its sides.
        self._limit = 2 if len(model.objectives) == 2 else 1

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, row: int) -> Node:
        return Node(self.X[row], self.F[row], self.active.get(self.X[row].tobytes()))

    @property
    def _magnitude(self) -> Floats:
        return self._model.magnitude[self._model.objectives]

    @property
    def scale(self) -> Floats:
        return pareto.extent(self.F, self._magnitude)

    @property
    def Z(self) -> Floats:
        """The scaled objectives."""
        return self.F / self.scale

    def keep(self, rows: Ints | Bools) -> None:
        self.X, self.F = self.X[rows], self.F[rows]

    def add(self, X: Floats, F: Floats) -> None:
        """Take in designs. One that all but equals an earlier one is left out, unless it is an end."""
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

    def measure_again(self) -> None:
        """An objective that is a quantile moves with the shifts."""
        X = self.X
        self.keep(np.empty(0, dtype=np.intp))
        F = self._model.F(X)
        self.add(X[np.isfinite(F).all(axis=1)], F[np.isfinite(F).all(axis=1)])

    def among(self, X: Floats) -> Bools:
        """Which of the designs are rows of X."""
        keys = {x.tobytes() for x in X}
        return np.array([x.tobytes() in keys for x in self.X], dtype=bool)

    def edges(self) -> tuple[Ints, Ints]:
        """Pairs of neighbours: consecutive designs with two objectives, the nearest few with more."""
        count = len(self)
        if self.F.shape[1] == 2 or count < 3:
            return np.arange(max(count - 1, 0)), np.arange(1, count)
        near = KDTree(self.Z).query(self.Z, k=min(count, 1 + _NEIGHBOURS * self.F.shape[1]))[1]
        both = np.column_stack([np.repeat(np.arange(count), near.shape[1] - 1), near[:, 1:].ravel()])
        first, second = np.unique(np.sort(both, axis=1), axis=0).T
        return first, second

    def _key(self, a: int, b: int) -> bytes:
        return self.X[a].tobytes() + self.X[b].tobytes()

    def attempts(self, a: Ints, b: Ints) -> Ints:
        """How often each edge has been tried."""
        return np.array(
            [self._attempts.get(self._key(*edge), 0) for edge in zip(a, b, strict=True)], dtype=np.intp
        )

    def attempt(self, a: int, b: int) -> int:
        """Count an attempt on an edge, and return how many went before."""
        before = self._attempts.get(self._key(a, b), 0)
        self._attempts[self._key(a, b)] = before + 1
        return before

    def open_edges(self, fresh: bool = False) -> tuple[Ints, Ints]:
        """The edges that are not gaps; if `fresh`, only those never tried."""
        a, b = self.edges()
        open_ = self.attempts(a, b) < (1 if fresh else self._limit)
        return a[open_], b[open_]

    def spacing(self, count: int) -> float:
        """The distance between neighbours that `count` evenly spread designs would have."""
        Z, (a, b) = self.Z, self.open_edges()
        if not len(a):
            return self.resolution
        if Z.shape[1] == 2:
            return float(norms(Z[a] - Z[b]).sum() / max(count - (len(self) - len(a)), 1))
        nearest = KDTree(Z).query(Z, k=2)[0][:, 1]
        return float(_PACKING * np.mean(nearest) * (len(self) / count) ** (1 / (Z.shape[1] - 1)))

    def even_places(self, count: int) -> tuple[Bools, Ints, Floats]:
        """With two objectives: where `count` evenly spread designs would lie, gaps left out.

        Returns the designs that end a piece of the front, and for each other place its edge (from
        design i to i + 1) and its fraction along that edge.
        """
        Z, (opened, _) = self.Z, self.open_edges()
        pieces = np.split(opened, np.flatnonzero(np.diff(opened) > 1) + 1) if len(opened) else []
        ends = np.ones(len(self), dtype=bool)
        for piece in pieces:
            ends[piece[1:]] = False
        along = [np.append(0, np.cumsum(norms(Z[piece + 1] - Z[piece]))) for piece in pieces]
        lengths, steps = np.array([distance[-1] for distance in along]), np.ones(len(pieces))
        for _ in range(count - ends.sum() if pieces else 0):
            steps[(lengths / steps).argmax()] += 1
        places = [
            np.interp(
                np.linspace(0, distance[-1], int(step) + 1)[1:-1], distance, np.append(piece, piece[-1] + 1)
            )
            for piece, distance, step in zip(pieces, along, steps, strict=True)
        ]
        fraction, edge = np.modf(np.concatenate([np.empty(0), *places]))
        return ends, edge.astype(np.intp), fraction
