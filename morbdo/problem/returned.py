"""Reading what a user's function returned: which part is which output, and how each part is shaped."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import takewhile
from types import SimpleNamespace
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.elements import MAX_ELEMENTS, Size, size_words
from morbdo.tables.cells import match_names

_PLAIN_RESULTS = (float, np.float64, tuple, list)  # the commonest results, which have no labels to look for


@dataclasses.dataclass(frozen=True)
class LikenessThresholds:
    """When labels that are not the outputs' names show that the outputs come in another order."""

    #: In letters. A word counts as part of a longer one if it is at least this long: ``tip`` in ``utip``
    #: does, but ``a`` in ``mass`` is chance.
    shortest_word: int = 3
    #: In whole names. The order is refused if the likenesses of the misplaced labels sum to at least this:
    #: one label that names another output, or two that share half their words with others.
    evidence: float = 1.0
    #: Likenesses that differ by less than this are tied.
    round_off: float = 1e-9


_LIKENESS = LikenessThresholds()


class Unreadable(Exception):
    """What is wrong with a result, as words that follow the function's name, and what to do about it."""

    def __init__(self, fault: str, remedy: str = "") -> None:
        super().__init__(fault, remedy)
        self.fault, self.remedy = fault, remedy


def split(result: Any, outputs: Sequence[str], points_first: bool | None) -> Sequence[Any]:
    """One part an output: by label wherever the result has labels, and otherwise by position.

    `points_first` says whether a bare 2-D array from a batch has a row for each point, rather than for each
    output. It is None for a single point. A lone NaN or infinity stands for all the outputs.
    """
    parts: Any
    if type(result) not in _PLAIN_RESULTS and (labelled := _labels(result, outputs)):
        parts = _by_label(result, *labelled, outputs)
        if parts is not None:
            return parts
    if len(outputs) == 1:
        return result if isinstance(result, tuple) and len(result) == 1 else [result]
    if isinstance(result, float) and not np.isfinite(result):
        return [result] * len(outputs)
    if _suggest_another_order(names := _names_of_parts(result, len(outputs)), outputs):
        raise Unreadable(
            f"returned parts named {names!r:.80}, which suggests another order than {list(outputs)!r:.80}",
            "Return a dict with the outputs' names.",
        )
    parts = result
    if not isinstance(result, tuple | list) and np.ndim(result):
        parts = result if isinstance(result, np.ndarray) else np.asarray(result)
        if parts.ndim == 2 and (len(parts) == 1 if points_first is None else points_first):
            parts = parts.T
    if not (isinstance(parts, tuple | list) or np.ndim(parts)) or len(parts) != len(outputs):
        raise Unreadable(
            f"must return a tuple of {len(outputs)} values or a dict with those names, "
            f"but returned {result!r:.80}"
        )
    return parts


def _labels(result: Any, outputs: Sequence[str]) -> tuple[list[Any], Callable[[Any], Any]] | None:
    """The labels of a result, and a function that gives the part under a label. None if it has no labels."""
    if isinstance(result, Mapping):
        return list(result), result.__getitem__
    if getattr(getattr(result, "dtype", None), "names", None):  # a structured array, or one of its rows
        return list(result.dtype.names), result.__getitem__
    if isinstance(result, np.ndarray | np.generic):
        return None
    if hasattr(result, "_fields"):
        return list(result._fields), lambda name: getattr(result, name)
    if hasattr(result, "columns"):  # a data frame; one with a row an output is read by its index
        in_index = hasattr(result, "loc") and all(name in result.index for name in outputs)
        if in_index and not all(name in result.columns for name in outputs):
            return list(result.index), result.loc.__getitem__
        return list(result.columns), result.__getitem__
    if hasattr(result, "keys") and hasattr(result, "__getitem__"):  # such as a Series
        return list(result.keys()), result.__getitem__
    if hasattr(result, "to_series") and getattr(result, "ndim", 0) == 1:  # an xarray with a coordinate
        return _labels(result.to_series(), outputs)
    if hasattr(result, "__array__") or hasattr(result, "__float__"):
        return None
    has_an_output = type(result).__module__ != "builtins" and any(hasattr(result, name) for name in outputs)
    if has_an_output or dataclasses.is_dataclass(result) or isinstance(result, SimpleNamespace):
        names = [name for name in dir(result) if not name.startswith("_")]
        return names, lambda name: getattr(result, name)
    return None


def _names_of_parts(result: Any, count: int) -> list[Any]:
    """The names of a frame's rows, or of the Series in a list.

    They may be left over from arithmetic, so they can speak against an order but cannot give one.
    """
    if isinstance(result, tuple | list):
        return [getattr(part, "name", None) for part in result]
    return list(result.index) if hasattr(result, "loc") and len(result) == count else []


def _by_label(
    result: Any, labels: list[Any], part: Callable[[Any], Any], outputs: Sequence[str]
) -> list[Any] | None:
    """The parts under the outputs' names.

    Failing those names, a result that has an order of its own is read by position, unless its labels speak
    against that order. The columns of a table are then returned in order, and None leaves any other result
    to the caller.
    """
    found = match_names(outputs, [label for label in labels if isinstance(label, str)])
    if None not in found and len(set(found)) == len(found) and all(labels.count(f) == 1 for f in found):
        return [part(label) for label in found]
    ordered = isinstance(result, tuple) or (hasattr(result, "__array__") and not isinstance(result, Mapping))
    named = set(found) - {None}
    misplaced = any(found[i : i + 1] != [label] for i, label in enumerate(labels) if label in named)
    if ordered and (len(outputs) == 1 or not (misplaced or _suggest_another_order(labels, outputs))):
        tabular = hasattr(result, "columns") or getattr(getattr(result, "dtype", None), "names", None)
        return [part(label) for label in labels] if tabular and len(labels) == len(outputs) else None
    kind = "dict" if isinstance(result, Mapping) else type(result).__name__
    for name, label in zip(outputs, found, strict=True):
        if label is None:
            raise Unreadable(f"returned a {kind} without {name!r}", checks.suggestion(name, map(str, labels)))
    raise Unreadable(f"returned a {kind} in which a label stands twice", "Give each output its own.")


def numbers(part: Any) -> Floats:
    """A part as floats, with NaN for all that is not a finite real number."""
    try:
        values = np.asarray(part)
        if values.dtype.kind in "USb":
            raise TypeError
        if values.dtype.kind == "c":
            values = np.where(values.imag == 0, values.real, np.nan)
        values = values.astype(float, copy=False)
    except (TypeError, ValueError):
        raise Unreadable(
            f"must return numbers, but returned {part!r:.80}",
            "Write a comparison such as a <= b as the difference a - b.",
        ) from None
    known = np.isfinite(values)
    return np.where(known & ~np.ma.getmaskarray(part) if np.ma.isMaskedArray(part) else known, values, np.nan)


def size_at_point(values: Floats, array_from: int | None) -> Size:
    """The size of a part that one point gave: its length, or None for a number.

    A lone value counts as an array of one only if it has `array_from` dimensions or more. With None it
    never does, which suits a function that reads no array, since those often wrap their number in one.
    """
    if values.size == 1:
        return 1 if array_from is not None and values.ndim >= array_from else None
    if values.size not in values.shape or not values.size:
        raise Unreadable(
            f"returned shape {values.shape} for one point, and an output has one dimension at most",
            "Flatten it with np.ravel, or declare several outputs as quantities={('a', 'b'): function}.",
        )
    if values.size > MAX_ELEMENTS:
        raise Unreadable(
            f"returned {values.size:,} values, and an array may have {MAX_ELEMENTS:,}",
            "Return those that can matter, or the greatest of each region.",
        )
    return values.size


def by_point(values: Floats, size: Size, points: int, points_first: bool) -> Floats:
    """A part that a batch gave, in the shape (points, elements)."""
    if size is None and values.size == points:
        return values.reshape(points, 1)
    if size is not None and values.shape == ((points, size) if points_first else (size, points)):
        return values if points_first else values.T
    raise Unreadable(
        f"must return {size_words(size)} a point, but returned shape {values.shape} for {points:,} points"
    )


def _suggest_another_order(labels: Sequence[Any], outputs: Sequence[str]) -> bool:
    """Whether labels that are not the outputs' names say that reading by position would swap some outputs.

    Against ``mid, tip``, that holds for ``utip, umid`` and ``tipSag, other``, but not for ``first, second``.
    """
    if len(labels) != len(outputs) or len(outputs) < 2:
        return False
    texts = tuple(map(_label_text, labels))
    return any(texts) and _best_match_is_reordered(texts, tuple(outputs))


def _label_text(label: Any) -> str:
    """The words in a label. A number only counts the parts, and says nothing of them."""
    if isinstance(label, tuple):
        return " ".join(filter(None, map(_label_text, label)))
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return "" if label is None or isinstance(label, int | float | np.number) else str(label)


@lru_cache(maxsize=256)
def _best_match_is_reordered(labels: tuple[str, ...], outputs: tuple[str, ...]) -> bool:
    """Pair labels and outputs one to one, and say whether the pairs that change places are convincing.

    If both lists are the same once their common beginnings and ends are cut off, as ``uy, ux`` and ``x, y``
    are, that pairs them. Otherwise the pairing is the one of greatest total likeness, where the likeness of
    two names is the greater of the shares of one's words that are found in the other.
    """
    from scipy.optimize import linear_sum_assignment

    given, wanted = _distinctive_parts(labels), _distinctive_parts(outputs)
    if sorted(given) == sorted(wanted):
        return given != wanted
    names = [_words(name) for name in outputs]
    likeness = np.array(
        [[max(_share(label, name), _share(name, label)) for name in names] for label in map(_words, labels)]
    )
    # Without this pairing, test_labels_that_suggest_another_order_are_refused fails. If each label took the
    # likest output regardless of the others, test_other_labels_leave_the_order_alone would. On a tie a label
    # keeps its place.
    rows, places = linear_sum_assignment(likeness + _LIKENESS.round_off * np.eye(len(names)), maximize=True)
    return bool(likeness[rows, places][rows != places].sum() > _LIKENESS.evidence - _LIKENESS.round_off)


def _distinctive_parts(texts: Sequence[str]) -> list[str]:
    """Each text in lower case, without the beginning and the end that all have in common."""
    rest = [text.casefold() for text in texts]
    for _ in range(2):  # cut the beginning and reverse, twice
        common = len(list(takewhile(lambda letters: len(set(letters)) == 1, zip(*rest, strict=False))))
        rest = [text[common:][::-1] for text in rest]
    return rest


def _words(text: str) -> list[str]:
    """The words of a name in lower case, split at punctuation and before the capitals of ``camelCase``."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())


def _share(words: Sequence[str], others: Sequence[str]) -> float:
    """The share of `words` that are found among `others`."""
    joined = "".join(others)
    found = [word in (joined if len(word) >= _LIKENESS.shortest_word else others) for word in words]
    return sum(found) / max(len(words), 1)
