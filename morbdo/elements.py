"""Arrays in a problem: their sizes, the names of their elements, and parameters given element by element."""

import re
from collections.abc import Callable, Iterable, Mapping
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from morbdo import checks
from morbdo.errors import ProblemError

Size = int | None  #: the length of an array, or None for a number
Labels = Mapping[str, tuple[str, ...]]  #: an array's name → a label for each of its elements

#: Design variables and random parameters in one problem, counting elements. Dense matrices over them,
#: such as a Jacobian of the transform, grow with the square of this.
MAX_VARIABLES = 5_000
#: Elements in one array constant, in one output, and in all the constraints together.
MAX_ELEMENTS = 100_000

_ELEMENT = re.compile(r"(.+)\[(0|[1-9][0-9]*)\]", re.DOTALL)
_T = TypeVar("_T")


def width(sizes: Iterable[Size]) -> int:
    """How many numbers values of these sizes hold together."""
    return sum(size or 1 for size in sizes)


def spans(names: Iterable[str], sizes: Iterable[Size]) -> dict[str, slice]:
    """Name → where its numbers lie, if values of these sizes stand one after the other."""
    ends = list(accumulate((size or 1 for size in sizes), initial=0))
    return dict(zip(names, map(slice, ends, ends[1:]), strict=True))


def element_names(name: str, size: Size) -> list[str]:
    """``A[0]``, ``A[1]``, … for an array, and the name itself for a number."""
    return [name] if size is None else [f"{name}[{i}]" for i in range(size)]


def flat_names(names: Iterable[str], sizes: Iterable[Size]) -> tuple[str, ...]:
    """The names of all the numbers in several values."""
    return tuple(each for name, size in zip(names, sizes, strict=True) for each in element_names(name, size))


def split_element(name: str) -> tuple[str, int | None]:
    """``("A", 3)`` for ``A[3]``, and ``(name, None)`` for any other name."""
    match = _ELEMENT.fullmatch(name)
    return (match[1], int(match[2])) if match else (name, None)


def relabelled(text: str, labels: Labels) -> str:
    """`text` for people to read, with ``A[0]`` as ``A “top chord”`` wherever the array has `labels`."""
    if not labels or "[" not in text:
        return text

    def shown(match: re.Match[str]) -> str:
        own, place = labels[match[1]], int(match[2])
        return f"{match[1]} “{own[place]}”" if place < len(own) else match[0]

    arrays = "|".join(map(re.escape, labels))
    return re.sub(rf"(?<!\w)({arrays})\[([0-9]+)\]", shown, text)


def size_words(size: Size) -> str:
    """A size, for messages."""
    return "a single number" if size is None else f"an array of {size:,}"


def is_array(value: Any) -> bool:
    """Whether `value` is a list, a tuple, a range, a NumPy array or a pandas Series."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def as_items(value: Any, what: str, most: int) -> tuple[Any, ...]:
    """The items of a one-dimensional array that is neither empty nor too long."""
    if not 0 < len(value) <= most:
        raise ProblemError(f"{what} has {len(value):,} elements, and an array may have from 1 to {most:,}.")
    if getattr(value, "ndim", 1) != 1 or any(map(is_array, value)):
        raise ProblemError(
            f"{what} has more than one dimension, and an array has one. Flatten it with np.ravel, or let the "
            "function that needs it hold it."
        )
    return tuple(item.item() if isinstance(item, np.generic) else item for item in value)


def as_numbers(value: Any, what: str) -> tuple[float, ...]:
    """The finite numbers of a one-dimensional array."""
    items = as_items(value, what, MAX_ELEMENTS)
    return tuple(checks.number(item, f"{what}, at element {i},") for i, item in enumerate(items))


def build_elements(
    kind: str, size: Any, parameters: Mapping[str, Any], build: Callable[..., _T]
) -> tuple[_T, ...] | None:
    """The scalar variables of an array, or None if neither `size` nor any of the `parameters` states one.

    Element i is ``build(**parameters)``, with each parameter that is an array replaced by its i-th item.
    `kind` names the variable in messages.
    """
    arrays = {
        name: as_items(value, f"{name} of {kind}", MAX_VARIABLES)
        for name, value in parameters.items()
        if is_array(value)
    }
    sizes = {f"{name} has {len(values):,} elements": len(values) for name, values in arrays.items()}
    if size is not None:
        sizes[f"size is {size}"] = checks.whole(size, f"The size of {kind}", 1, MAX_VARIABLES)
    if not sizes:
        return None
    count = max(sizes.values())
    if min(sizes.values()) != count:
        raise ProblemError(
            f"The sizes in {kind} do not match: {', '.join(sizes)}. Give one number, or one an element."
        )
    if not arrays:
        return (build(**parameters),) * count
    elements = []
    for i in range(count):
        try:
            elements.append(build(**{**parameters, **{name: values[i] for name, values in arrays.items()}}))
        except ProblemError as error:
            raise ProblemError(f"Element {i}: {error}") from None
    return tuple(elements)


class Elementwise:
    """Base of the variables that may be arrays. An attribute in which the elements differ is a tuple."""

    #: The scalar variables of an array; empty for a scalar variable.
    elements: tuple[Any, ...] = ()

    @property
    def size(self) -> Size:
        """The number of elements, or None for a scalar variable."""
        return len(self.elements) or None

    def _gather(self, elements: tuple[Any, ...], attributes: Iterable[str]) -> None:
        """Make this variable the array of `elements`. It may be a frozen dataclass under construction."""
        object.__setattr__(self, "elements", elements)
        for name in attributes:
            values = tuple(getattr(element, name) for element in elements)
            object.__setattr__(self, name, values if len(set(values)) > 1 else values[0])

    def _with_size(self, text: str) -> str:
        """`text`, a call such as ``Normal(…)``, with the size of an array added as its last argument."""
        return text if self.size is None else f"{text[:-1]}, size={self.size})"
