"""Finding a table's header, and the wanted columns in it, however they were typed."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from morbdo.errors import ProblemError
from morbdo.tables import numerals
from morbdo.tables.grids import Grid
from morbdo.tables.write import as_text
from morbdo.text import shortened

# Finding columns in a table's header, however they were typed.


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


# Finding a table's header: by the names that it must have, or else by the numbers beneath it.


_LISTED = 12  # names in a message
_BESIDE = re.compile(r"(?P<before>[$€£¥]).*|.*\d (?P<after>\S+)")
_NUMERIC = re.compile(r"[\s\d.,;+eE|-]*")
# Enough to tell a row of units from a header, where no name or unit is known beforehand.
_UNIT = re.compile(
    r"(?:(?:[µμumckMG]?(?:m|g|t|N|Nm|Pa|J|W|Hz|s)|in|ft|lbf?|[kp]si|°?[CK]|[%$€£¥-])[\d²³⁴^]*(?:[/·* ]|$))+"
)


@dataclass(frozen=True)
class Header:
    """One way to read a file: a grid, a row of it taken as the header, and the columns found there."""

    grid: Grid
    row: int  #: counted from 1; zero where there is none, and the `cells` are made up
    cells: list[str]
    wanted: Sequence[Wanted] = ()
    found: Sequence[list[Match]] = field(default_factory=list)

    @property
    def required_found(self) -> int:
        """How many of the required columns it has."""
        return sum(w.required and bool(m) for w, m in zip(self.wanted, self.found, strict=True))

    @property
    def merit(self) -> tuple[int, bool, int]:
        """Blanks also split titles and "d (mm)", so they are the separator only if nothing else is."""
        return self.required_found, self.grid.separator != " ", len(self.cells)

    def error(self, row: int, column: int, fault: str) -> ProblemError:
        """An error that says where the fault is."""
        where = f"row {row}, column {column + 1} ({self.cells[column]!r:.40})"
        return ProblemError(f"{self.grid.place}, {where}: {fault}")

    def check(self) -> None:
        """Refuse a column that is missing, doubled, in doubt or in another unit."""
        owners: dict[int, str] = {}
        for wanted, matches in zip(self.wanted, self.found, strict=True):
            if wanted.required and not matches:
                raise self._missing(wanted)
            for match in matches:
                if match is not matches[0]:
                    first = matches[0].column + 1
                    fault = f"both this and column {first} could be {wanted.name!r}. Rename one."
                elif owners.setdefault(match.column, wanted.name) != wanted.name:
                    fault = f"this could be {owners[match.column]!r} or {wanted.name!r}. Spell it exactly."
                elif not wanted.fits(match.unit):
                    fault = wrong_unit(match.unit, wanted)
                else:
                    continue
                raise self.error(self.row, match.column, fault)

    def _missing(self, wanted: Wanted) -> ProblemError:
        needs = shortened([w.name for w in self.wanted if w.required], _LISTED)
        has = shortened([repr(cell.strip()[:40]) for cell in self.cells if cell.strip()], _LISTED)
        return ProblemError(
            f"{self.grid.place} has no column {wanted.name!r}. It needs a header row with {needs}; "
            f"row {self.row} has {has}."
        )


def wrong_unit(unit: str | None, wanted: Wanted) -> str:
    """The fault of a column in another unit."""
    return (
        f"the unit is {unit}, but {wanted.name!r} is in {wanted.unit}. Convert the values, or write "
        f"{wanted.unit} if that is the same."
    )


def by_names(grid: Grid, wanted: Sequence[Wanted]) -> Header | None:
    """The first row that shows the most of the required columns. None if the grid is empty."""
    best: Header | None = None
    for number, cells in _filled_rows(grid):
        if best is None or not _all_numbers(cells):
            header = Header(grid, number, cells, wanted, _matches(cells, wanted))
            if best is None or header.required_found > best.required_found:
                best = header
            if best.required_found == sum(column.required for column in wanted):
                break
    return best


def _matches(cells: list[str], wanted: Sequence[Wanted]) -> list[list[Match]]:
    """The required columns choose first."""
    required = find(cells, [column for column in wanted if column.required])
    taken = {match.column for matches in required for match in matches}
    spare = [cell * (place not in taken) for place, cell in enumerate(cells)]
    optional = find(spare, [column for column in wanted if not column.required])
    found = {True: iter(required), False: iter(optional)}
    return [next(found[column.required]) for column in wanted]


def by_numbers(grid: Grid) -> tuple[int, Header] | None:
    """The row that heads the most columns of numbers, and how many. None if there are no numbers.

    Numbers with nothing above them get the headers ``column 1``, ``column 2`` and so on.
    """
    rows = [(number, cells) for number, cells in _filled_rows(grid) if not are_units(cells)]
    numeric = [{i for i, cell in enumerate(cells) if unit_in(cell) is not None} for _, cells in rows]
    options = []
    for place, (number, cells) in enumerate(rows[:-1]):
        headed = {i for i, cell in enumerate(cells) if cell.strip()} - numeric[place]
        too_wide = grid.separator and "".join(rows[place + 1][1][len(cells) :]).strip()
        if not too_wide and (
            count := len(headed & numeric[place + 1]) - len(numeric[place] & numeric[place + 1])
        ):
            options.append((count, Header(grid, number, cells)))
    if options and max(count for count, _ in options) > 0:
        return max(options, key=lambda option: option[0])
    if rows and len(numeric[0]) == len(rows[0][1]):
        return 0, Header(grid, 0, [f"column {i + 1}" for i in range(len(rows[0][1]))])
    return None


def unit_in(cell: str) -> str | None:
    """The unit beside a number, as in ``65 mm`` or ``$8.10``; empty for a bare number, and None for text."""
    if numerals.readings(cell):
        return ""
    found = _BESIDE.fullmatch(cell.strip())
    unit = found and (found["before"] or found["after"])
    return unit if unit and _UNIT.fullmatch(unit) and numerals.readings(cell, unit) else None


def are_units(cells: Sequence[str]) -> bool:
    """Whether a row looks like units alone. Lone letters such as m and t are as likely to be names."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    units = all(_UNIT.fullmatch(cell) or not bracketed(cell)[0] for cell in filled)
    return units and not all(len(cell) == 1 and cell.isalpha() for cell in filled)


def _filled_rows(grid: Grid) -> Iterator[tuple[int, list[str]]]:
    for number, cells in enumerate(grid.head(), 1):
        row = cells[1:] if grid.separator == " " and cells[:1] == ["#"] else cells  # as NumPy writes it
        if "".join(row).strip().strip("-=:"):
            yield number, row


def _all_numbers(cells: list[str]) -> bool:
    return all(map(_NUMERIC.fullmatch, cells)) and any(map(str.isdigit, "".join(cells)))
