"""Rows that sum up the others, such as ``Total`` or ``Max``, and so are no data."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import compress, groupby, islice

import numpy as np

from morbdo.arrays import Floats
from morbdo.tables.cells import folded, is_number, no_value, split_unit
from morbdo.text import shortened

TOTAL = re.compile(r"(grand |sub)?totals?|sum")
TOTAL_OR_MEAN = re.compile(f"{TOTAL.pattern}|mean|average")

# The words for statistics that can be checked, and for those that only go with them.
_CHECKED: dict[str, Callable[[Floats], float]] = {
    f"{TOTAL.pattern}|summe": np.sum,
    "mean|average|avg|mittelwert|moyenne": np.mean,
    "min(imum)?|lowest": np.min,
    "max(imum)?|highest": np.max,
    "median": np.median,
}
_SPREADS = (
    r"(st|std|standard) ?(dev|deviation|error)|std|s ?d|standardabweichung|variance|c ?o ?v|coef\w* of var\w*"
    r"|characteristic|.*(fractile|quantile|percentile)"
)
#: What no measurement is called: ``SD``, ``Max`` or ``Max strength``.
NO_SPECIMEN = re.compile(rf"({'|'.join(_CHECKED)})( [^\W\d]\w+)?|{_SPREADS}")
# Specimens may be lettered, so these words count only next to one of the others.
_STATISTIC = re.compile(f"{NO_SPECIMEN.pattern}|[nsvμσ]|x̄|count|range|var|c ?v|(25|50|75)%")
_ROUNDING = 5e-3  # relative: a statistic may be saved with three digits
SUMMARY = "a summary of the others. To keep such a row, give it another name"


def row_label(cells: Iterable[str], sample: bool) -> str:
    """A row's first filled cell. In a `sample`, a running number may stand before it: ``21, Max, 402``."""
    filled = list(islice((cell.strip() for cell in cells if not no_value(cell)), 3)) or [""]
    return filled[1] if sample and len(filled) == 3 and is_number(filled[0]) else filled[0]


def summaries(
    labels: Sequence[str], numbers: Callable[[int], Sequence[float]], certain: re.Pattern[str]
) -> list[int]:
    """The indices of the rows that sum up the others, given each row's label and its `numbers`.

    ``Max`` and ``STD`` may also be rows of a catalogue. So adjacent rows that are named like statistics count
    only if one of them has a word that is `certain`, or is beneath the data and has the numbers that its word
    promises.
    """
    words = list(map(_word, labels))
    named = [bool(_STATISTIC.fullmatch(word)) for word in words]
    if all(named) or not any(named):
        return [row for row, word in enumerate(words) if TOTAL.fullmatch(word)]
    others = [row for row in range(len(words)) if not named[row]]
    data = np.array([numbers(row) for row in others])
    last = max(compress(others, np.isfinite(data).any(axis=1)), default=len(words))

    def is_summary(row: int) -> bool:
        return bool(certain.fullmatch(words[row])) or (row > last and _agrees(words[row], numbers(row), data))

    blocks = [list(rows) for is_named, rows in groupby(range(len(words)), named.__getitem__) if is_named]
    return [row for block in blocks if any(map(is_summary, block)) for row in block]


def _word(label: str) -> str:
    """``max`` for ``Max. value (MPa):``."""
    name = split_unit(label.strip(" :=")[:60])[0]
    return folded(name.replace(".", " ")).removesuffix(" value")


def _agrees(word: str, row: Sequence[float], data: Floats) -> bool:
    """Whether each number in `row` is that statistic of its column of `data`. NaN stands for no number."""
    statistic = next((function for words, function in _CHECKED.items() if re.fullmatch(words, word)), None)
    pairs = [(row[i], data[np.isfinite(data[:, i]), i]) for i in range(len(row)) if np.isfinite(row[i])]
    if statistic is None or not pairs:
        return False
    return all(
        len(column) > 1 and np.isclose(value, statistic(column), rtol=_ROUNDING, atol=0)
        for value, column in pairs
    )


def skipped(place: str, rows: Sequence[tuple[object, str]], reason: str = SUMMARY) -> list[str]:
    """The remark, if any, on rows that were left out, each given by its number and its first cell."""
    listed = shortened([f"row {number} ({label!r:.40})" for number, label in rows], 8)
    return [f"{place}: skipped {listed}, taken for {reason}."] if rows else []
