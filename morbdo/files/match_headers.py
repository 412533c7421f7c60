"""Finding columns in a table's header, however they were typed."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from morbdo.files.write_table import as_text

_BRACKETED = re.compile(r"(.*?)\s*(?:\((.*)\)|\[(.*)\]|\{(.*)\})", re.DOTALL)
_NO_UNIT = ("", "-", "–", "1")


@dataclass(frozen=True)
class Wanted:
    """A column to find: its name, the unit it must be in, and another header that it may have."""

    name: str
    unit: str | None = None
    alias: str | None = None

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
    found = _BRACKETED.fullmatch(cell.strip())
    return (found[1], found[found.lastindex or 0]) if found else (cell.strip(), None)


def find(header: Sequence[str], wanted: Sequence[Wanted]) -> list[list[Match]]:
    """For each wanted column, the cells that fit it best: one, none, or several if it is ambiguous.

    A cell goes to the name that it fits most exactly, so ``d`` and ``D`` can both be columns. One that
    fits two names equally well is listed for both.
    """
    readings = [_readings(cell) for cell in header]
    offers = [_offers(header, readings, column) for column in wanted]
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
    for separator in re.finditer(r"\s*[/,]\s*|\s+in\s+|\s+|_", cell[:200]):
        marked = separator[0].strip() == "in"
        readings.append((cell[: separator.start()], cell[separator.end() :], marked))
    readings += [(*bracketed(cell[:200]), True), (cell, None, True)]
    return {_loose(reading[0]): reading for reading in readings}


def _offers(
    header: Sequence[str], readings: list[dict[str, tuple[str, str | None, bool]]], wanted: Wanted
) -> list[Match]:
    matches = []
    for preference, name in enumerate(dict.fromkeys([wanted.alias or wanted.name, wanted.name])):
        exact, tidy, loose = as_text(name), _tidy(name), _loose(_tidy(name))
        for column, cell in enumerate(header):
            if cell == exact:
                matches.append(Match(3 * preference, column))
            elif loose in readings[column]:
                stated, unit, marked = readings[column][loose]
                if marked or (wanted.unit and same_unit(unit or "", wanted.unit)):
                    matches.append(Match(3 * preference + 1 + (stated != tidy), column, unit))
    return matches


def _tidy(text: str) -> str:
    if text.isascii():
        return text.strip()
    visible = (c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    return "".join(visible).strip()


def _loose(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", name.casefold())
