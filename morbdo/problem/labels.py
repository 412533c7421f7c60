"""``labels=``: the user's names for the elements of arrays."""

from collections import Counter
from collections.abc import Collection, KeysView, Mapping
from typing import Any

from morbdo import checks
from morbdo.elements import MAX_ELEMENTS, Labels, Size, as_items, is_array, size_words
from morbdo.errors import ProblemError
from morbdo.text import counted


def checked_labels(labels: Mapping[str, Any], known: Collection[str]) -> dict[str, tuple[str, ...]]:
    """Each array's labels as text, none of them empty or repeated. `known` are the problem's names."""
    found = {}
    for name, given in labels.items():
        if name not in known:
            raise ProblemError(
                f"labels names {name!r}, which the problem lacks. {checks.suggestion(name, known)}"
            )
        given = list(given) if isinstance(given, Mapping | KeysView) else given
        if not is_array(given):
            raise ProblemError(
                f"The labels of {name!r} are a list with one for each element, not {given!r:.60}."
            )
        items = as_items(given, f"The list of labels of {name!r}", MAX_ELEMENTS)
        found[name] = texts = tuple(str(item).strip() for item in items)
        if "" in texts:
            raise ProblemError(f"Element {texts.index('')} of {name!r} has an empty label. Give it one.")
        label, count = Counter(texts).most_common(1)[0]
        if count > 1:
            raise ProblemError(f"Two elements of {name!r} have the label {label!r}. Give each its own.")
    return found


def check_counts(labels: Labels, sizes: Mapping[str, Size]) -> None:
    """Refuse labels that are too few or too many, for the names whose `sizes` are known."""
    for name in labels.keys() & sizes.keys():
        if len(labels[name]) != sizes[name]:
            raise ProblemError(
                f"{name!r} has {counted(len(labels[name]), 'label')}, but is {size_words(sizes[name])}. "
                "Give one label for each element of an array."
            )
