"""Array types, and small array operations that every layer needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]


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


def read_only(values: Any, dtype: Any = float) -> NDArray[Any]:
    """A copy that cannot be written to."""
    array = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array
