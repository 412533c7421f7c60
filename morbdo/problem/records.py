"""Records: the outputs of one call as a single row of numbers, which workers and the cache pass on as it is.

Where every output is a number, the record is those numbers. Otherwise it is all the values in a row, followed
by each output's size, with 0 for a number. A point that gave no value at all has one NaN an output. So a
record tells its own sizes, and they need not be known before a function first runs.
"""

from collections.abc import Sequence

import numpy as np

from morbdo.arrays import Floats
from morbdo.elements import Size

Records = Sequence[Floats] | Floats  #: one a point


def pack(values: Floats, sizes: Sequence[Size]) -> Floats:
    """The record of flat `values` that belong to outputs of these sizes."""
    if not any(sizes):
        return values
    if np.isnan(values).all():
        return np.full(len(sizes), np.nan)
    return np.concatenate([values, ending(sizes)])


def ending(sizes: Sequence[Size]) -> Floats:
    """The sizes that follow the values in a record; nothing if every output is a number."""
    return np.array([size or 0 for size in sizes] if any(sizes) else [], dtype=float)


def unpack(record: Floats, outputs: int) -> tuple[Floats, tuple[Size, ...]]:
    """The flat values and the sizes in the record of a function with so many outputs."""
    if len(record) == outputs:
        return record, (None,) * outputs
    return record[:-outputs], tuple(int(size) or None for size in record[-outputs:])


def parts(record: Floats, outputs: int) -> list[tuple[Floats, Size]]:
    """Each output's values, with its size."""
    values, sizes = unpack(record, outputs)
    return list(zip(np.split(values, np.cumsum([size or 1 for size in sizes])[:-1]), sizes, strict=True))


def stacked(results: list[Floats]) -> Records:
    """Records as the rows of one array, unless their lengths differ."""
    return np.array(results) if len(set(map(len, results))) == 1 else results
