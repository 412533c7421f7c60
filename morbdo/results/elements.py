"""Arrays and catalogues in a result.

A result holds them flat: each element of an array has a column with a name such as ``A[0]``, and a pick from
a catalogue is its row number. These functions recover the arrays and the labels.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from morbdo.arrays import Bools, Floats, Ints
from morbdo.elements import split_element

LONG = 12  # elements: a longer array is shown as a whole, and element by element only in files


def whole_names(names: Sequence[str]) -> Iterator[tuple[str, int | None]]:
    """Each scalar as (name, None) and each array as (name, size), in order.

    ``["d", "A[0]", "A[1]"]`` gives ``("d", None)`` and ``("A", 2)``.
    """
    place = 0
    while place < len(names):
        name, size = names[place].removesuffix("[0]"), 0
        while place + size < len(names) and names[place + size] == f"{name}[{size}]":
            size += 1
        yield name, size or None
        place += size or 1


def places_by_name(names: Sequence[str]) -> dict[str, int | slice]:
    """Each scalar's name → its index in `names`, and each array's name → the slice of its elements."""
    found: dict[str, int | slice] = {}
    place = 0
    for name, size in whole_names(names):
        found.setdefault(name, place if size is None else slice(place, place + size))
        place += size or 1
    return found


def grouped(names: Sequence[str], long: int = LONG) -> dict[str, Ints]:
    """Name → indices in `names`, for display.

    An array of more than `long` elements is one entry. Every other scalar or element has its own.
    """
    found: dict[str, Ints] = {}
    for name, span in places_by_name(names).items():
        places = np.arange(span.start, span.stop) if isinstance(span, slice) else np.array([span])
        found |= {name: places} if len(places) > long else {names[i]: i[None] for i in places}
    return found


def unit_of(name: str, units: Mapping[str, str]) -> str:
    """The unit of a name, or of the array that it is an element of; empty if there is none."""
    return units.get(name) or units.get(split_element(name)[0], "")


def those_binding(constraints: Sequence[str], binding: Bools) -> list[str]:
    """The constraints that bind: a scalar by its name, and an array as ``yielding: 7 of 500 bind``."""
    found = []
    for name, span in places_by_name(constraints).items():
        if count := int(np.count_nonzero(binding[span])):
            size = np.size(binding[span])
            tally = f"{name}: {count:,} of {size:,} {'binds' if count == 1 else 'bind'}"
            found.append(tally if isinstance(span, slice) else name)
    return found


def labelled(values: Floats, labels: Sequence[str]) -> np.ndarray:
    """The labels of a catalogue's row numbers, in the shape of `values`."""
    return np.array(labels, dtype=str)[np.rint(values).astype(int)]


def design_values(
    variables: Sequence[str], X: Floats, labels: Mapping[str, Sequence[str]]
) -> list[np.ndarray]:
    """A column for each design variable: its numbers, or a catalogue's labels."""
    columns = zip(variables, X.T, strict=True)
    return [labelled(values, labels[name]) if name in labels else values for name, values in columns]
