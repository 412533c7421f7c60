"""Finding a table's header: by the names that it must have, or else by the numbers beneath it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from morbdo.errors import ProblemError
from morbdo.tables import numerals
from morbdo.tables.grids import Grid
from morbdo.tables.match_headers import Match, Wanted, bracketed, find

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
        needs = _listed([w.name for w in self.wanted if w.required])
        has = _listed([repr(cell.strip()[:40]) for cell in self.cells if cell.strip()])
        return ProblemError(
            f"{self.grid.place} has no column {wanted.name!r}. It needs a header row with {needs}; "
            f"row {self.row} has {has}."
        )


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_LISTED]) + ", …" * (len(names) > _LISTED)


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
