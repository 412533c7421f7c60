"""Whether labels that are not the outputs' names still say that the outputs come in another order."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import takewhile
from typing import Any

import numpy as np

_TELLING = 3  # letters from which a word counts inside another: ``a`` in ``mass`` is chance
_EVIDENCE = 1.0  # in whole names: one label that names another output, or two that share half their words
_ROUND_OFF = 1e-9


def suggest_another_order(labels: Sequence[Any], outputs: Sequence[str]) -> bool:
    """True for ``utip, umid`` or ``tipSag, other`` against ``mid, tip``; false for ``first, second``."""
    if len(labels) != len(outputs) or len(outputs) < 2 or not any(labels := tuple(map(_text, labels))):
        return False
    return _reordered(labels, tuple(outputs))


def _text(label: Any) -> str:
    """The words in a label. A number only counts the parts, and says nothing of them."""
    if isinstance(label, tuple):
        return " ".join(filter(None, map(_text, label)))
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return "" if label is None or isinstance(label, int | float | np.number) else str(label)


@lru_cache(maxsize=256)
def _reordered(labels: tuple[str, ...], outputs: tuple[str, ...]) -> bool:
    from scipy.optimize import linear_sum_assignment

    given, wanted = _differences(labels), _differences(outputs)
    if sorted(given) == sorted(wanted):  # as uy, ux and x, y
        return given != wanted
    names = [_words(name) for name in outputs]
    likeness = np.array(
        [[max(_share(label, name), _share(name, label)) for name in names] for label in map(_words, labels)]
    )
    # On a tie a label keeps its place.
    rows, places = linear_sum_assignment(likeness + _ROUND_OFF * np.eye(len(names)), maximize=True)
    return bool(likeness[rows, places][rows != places].sum() > _EVIDENCE - _ROUND_OFF)


def _differences(texts: Sequence[str]) -> list[str]:
    """Each without the beginning and the end that all have in common."""
    rest = [text.casefold() for text in texts]
    for _ in range(2):
        common = len(list(takewhile(lambda letters: len(set(letters)) == 1, zip(*rest, strict=False))))
        rest = [text[common:][::-1] for text in rest]
    return rest


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())


def _share(words: Sequence[str], others: Sequence[str]) -> float:
    """The share of `words` that are found among `others`."""
    joined = "".join(others)
    return sum(word in (joined if len(word) >= _TELLING else others) for word in words) / max(len(words), 1)
