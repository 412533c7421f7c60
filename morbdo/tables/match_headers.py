"""Finding columns in a table's header, however they were typed."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from morbdo.tables.write_csv import as_text

# The index in ``A[0] (mm)`` belongs to the name.
_BRACKETED = re.compile(
    r"(.*?(?:(?<=\S)\[\d+\])?)\s*(?!(?<=\S)\[\d+\])(?:\((.*)\)|\[(.*)\]|\{(.*)\})", re.DOTALL
)
_FULL_WIDTH = str.maketrans("（）［］", "()[]")
_NO_UNIT = ("", "-", "–", "1")
_LONGEST = 200  # characters of a header that are searched for a unit, so that a paragraph costs no more


@dataclass(frozen=True)
class Wanted:
    """A column to find, and what it may hold."""

    name: str
    unit: str | None = None  #: that it must be in
    alias: str | None = None  #: another header that it may have
    required: bool = True  #: otherwise a table without it gives NaN
    blanks: bool = False  #: whether a cell may be empty or ``nan``, which gives NaN
    labels: tuple[str, ...] = ()  #: if any, each cell is one of them, and gives its place among them

    def fits(self, unit: str | None) -> bool:
        """Whether values in `unit` can be taken as they are."""
        return not self.unit or unit is None or unit.strip() in _NO_UNIT or same_unit(unit, self.unit)


@dataclass(frozen=True)
class Match:
    """A header cell that may be a wanted column. The lower the `rank`, the more exactly it is."""

    rank: int
    column: int
    unit: str | None = None


def same_unit(a: str, b: str) -> bool:
    """Whether two spellings, such as ``mm³`` and ``mm^3``, are one unit."""
    a, b = (re.sub(r"[\s^*·]", "", _tidy(unit)).replace("μ", "u") for unit in (a, b))
    # Case tells mPa from MPa, but not in a header that is all in one case.
    return a == b or (a.casefold() == b.casefold() and (a.isupper() or a.islower()))


def bracketed(cell: str) -> tuple[str, str | None]:
    """``d (mm)`` as its name and its unit."""
    found = _BRACKETED.fullmatch(cell.strip().translate(_FULL_WIDTH))
    return (found[1], found[found.lastindex or 0]) if found else (cell.strip(), None)


def find(header: Sequence[str], wanted: Sequence[Wanted]) -> list[list[Match]]:
    """For each wanted column, the cells that fit it best: one, none, or several if it is ambiguous.

    A cell goes to the name that it fits most exactly, so ``d`` and ``D`` can both be columns. One that
    fits two names equally well is listed for both.
    """
    index = _Index(header)
    offers = [index.matches(column) for column in wanted]
    found: list[list[Match]] = [[] for _ in wanted]
    taken: set[int] = set()
    for rank in sorted({match.rank for matches in offers for match in matches}):
        for place, matches in enumerate(offers):
            found[place] = found[place] or [m for m in matches if m.rank == rank and m.column not in taken]
        taken.update(match.column for matches in found for match in matches)
    return found


def _readings(cell: str) -> dict[str, tuple[str, str | None, bool]]:
    """The loose spelling of each name that a cell may state → the name, its unit, and whether that is
    marked as a unit rather than being just more words."""
    cell = _tidy(cell).lstrip("#'").strip()
    readings: list[tuple[str, str | None, bool]] = []
    for separator in re.finditer(r"\s*[/,]\s*|\s+in\s+|\s+|_", cell[:_LONGEST]):
        marked = separator[0].strip() == "in"
        readings.append((cell[: separator.start()], cell[separator.end() :], marked))
    readings += [(*bracketed(cell[:_LONGEST]), True), (cell, None, True)]
    return {loose(reading[0]): reading for reading in readings}


class _Index:
    """A header's cells by the names that they may state, so that thousands of columns are quick to find."""

    def __init__(self, header: Sequence[str]) -> None:
        self._header = header
        self._exact: dict[str, list[int]] = defaultdict(list)
        self._loose: dict[str, list[tuple[int, str, str | None, bool]]] = defaultdict(list)
        for column, cell in enumerate(header):
            self._exact[cell].append(column)
            for spelling, reading in _readings(cell).items():
                self._loose[spelling].append((column, *reading))

    def matches(self, wanted: Wanted) -> list[Match]:
        """Ranked: the alias before the name, and for each the exact cell, the same letters, any spelling."""
        matches = []
        for preference, name in enumerate(dict.fromkeys([wanted.alias or wanted.name, wanted.name])):
            exact, tidy, rank = as_text(name), _tidy(name), 3 * preference
            matches += [Match(rank, column) for column in self._exact.get(exact, ())]
            for column, stated, unit, marked in self._loose.get(loose(name), ()):
                is_unit = marked or (wanted.unit and same_unit(unit or "", wanted.unit))
                if is_unit and self._header[column] != exact:
                    matches.append(Match(rank + 1 + (stated != tidy), column, unit))
        return matches


def _tidy(text: str) -> str:
    if text.isascii():
        return text.strip()
    visible = (c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    return "".join(visible).strip()


def loose(name: str) -> str:
    """`name` without what differs when it is typed again: letter case, and the kind of blank or dash."""
    return re.sub(r"[\s_-]+", " ", _tidy(name).casefold())
