"""Arrays among a result's names, where their elements stand as ``A[0]``, ``A[1]`` and so on."""

from collections.abc import Iterator, Sequence


def element_names(name: str, size: int) -> list[str]:
    """Those of an array's elements."""
    return [f"{name}[{index}]" for index in range(size)]


def runs(names: Sequence[str]) -> Iterator[tuple[str, int | None]]:
    """The names in order, with the elements of each array as its name and size. A scalar has no size."""
    place = 0
    while place < len(names):
        name, size = names[place].removesuffix("[0]"), 0
        while place + size < len(names) and names[place + size] == f"{name}[{size}]":
            size += 1
        yield name, size or None
        place += size or 1


def spans(names: Sequence[str]) -> dict[str, int | slice]:
    """Each scalar's name → its place among `names`, and each array's → the places of its elements."""
    found: dict[str, int | slice] = {}
    place = 0
    for name, size in runs(names):
        found.setdefault(name, place if size is None else slice(place, place + size))
        place += size or 1
    return found
