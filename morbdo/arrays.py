"""Array types, and small array operations that every layer needs."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]


@dataclass(frozen=True)
class ParallelArrays:
    """Base of the frozen dataclasses that are tables: every field has one entry a row, along its first axis.

    A field is an array or another such table. Rows are chosen as in NumPy, by a slice, a mask or an array
    of indices, and the result is a table of the same class.
    """

    def _columns(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(column[rows] for column in self._columns()))

    def __setitem__(self, rows: Any, others: Self) -> None:
        """Overwrite some rows in place, which also changes any table that shares these arrays."""
        for column, values in zip(self._columns(), others._columns(), strict=True):
            column[rows] = values

    @classmethod
    def join(cls, *parts: Self) -> Self:
        """The rows of one or more tables, in the order given."""
        columns = zip(*(part._columns() for part in parts), strict=True)
        return cls(
            *(c[0].join(*c) if isinstance(c[0], ParallelArrays) else np.concatenate(c) for c in columns)
        )

    def but(self, **changes: Any) -> Self:
        """The same table with some fields replaced. It shares the other arrays with this one."""
        return replace(self, **changes)

    def replaced(self, rows: Ints, others: Self) -> Self:
        """A copy in which `others` take the places of `rows`."""
        order = np.arange(len(self))
        order[rows] = len(self) + np.arange(len(rows))
        return self.join(self, others)[order]


def norms(vectors: Floats) -> Floats:
    """Euclidean length along the last axis."""
    return np.sqrt(dots(vectors, vectors))


def dots(a: Floats, b: Floats) -> Floats:
    """Inner products along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def ratio(numerator: Any, denominator: Any, otherwise: float = 0.0) -> Floats:
    """Divide, giving `otherwise` where the denominator is zero."""
    with np.errstate(all="ignore"):
        return np.where(np.equal(denominator, 0), otherwise, np.divide(numerator, denominator))


def directions(vectors: Floats) -> Floats:
    """Scale to unit length along the last axis; zero vectors stay zero."""
    return ratio(vectors, norms(vectors)[..., None])


def ranks(groups: Ints, scores: Floats) -> Ints:
    """Each entry's place within its group: 0 for the highest score, the earlier entry on a tie."""
    order = np.lexsort((-scores, groups))
    places = np.empty(len(order), dtype=np.intp)
    places[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return places


def pairs(left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """All index pairs (i, k) with ``left[i] == right[k]``, ordered by i."""
    order = np.argsort(right, kind="stable")
    first = np.searchsorted(right[order], left)
    counts = np.searchsorted(right[order], left, "right") - first
    i = np.repeat(np.arange(len(left)), counts)
    return i, order[np.arange(len(i)) + np.repeat(first - np.cumsum(counts) + counts, counts)]


def farthest_points(locations: Floats, count: int, first: Ints) -> Ints:
    """Farthest-point sampling: the indices of up to `count` of the `locations`, which have shape (n, k).

    It takes `first`, and then always the location that is farthest from those already chosen.
    """
    chosen = list(dict.fromkeys(first.tolist()))[:count]
    distance = np.min([norms(locations - locations[i]) for i in chosen], axis=0)
    while len(chosen) < count and distance.max() > 0:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, norms(locations - locations[chosen[-1]]))
    return np.array(chosen, dtype=np.intp)


def read_only(values: Any, dtype: Any = float) -> NDArray[Any]:
    """A copy that cannot be written to."""
    array = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array
