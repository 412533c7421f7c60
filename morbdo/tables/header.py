"""Finding a table's header row: by the names that it must have, or else by the numbers beneath it."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from morbdo.errors import ProblemError
from morbdo.tables.cells import (
    are_units,
    folded,
    is_number,
    is_word,
    mostly_units,
    same_unit,
    split_unit,
    visible,
)
from morbdo.tables.grids import Grid
from morbdo.tables.write import as_text
from morbdo.text import shortened

COMMENT = re.compile(r"\s*(#+(\s|$)|```)")

_NO_UNIT = ("", "-", "–", "1")
_LONGEST = 200  # characters of a cell that are searched for a unit, so that a paragraph costs no more
_LISTED = 12  # names in a message
_NUMERIC = re.compile(r"[\s\d.,;+eE|-]*")


@dataclass(frozen=True)
class Wanted:
    """A column to find, and what it may hold."""

    name: str
    unit: str | None = None  #: the unit that its values must be in
    alias: str | None = None  #: another header that it may have, which is preferred to the name
    required: bool = True  #: otherwise a table without it gives NaN
    blanks: bool = False  #: whether a cell may be empty or ``nan``, which gives NaN
    labels: tuple[str, ...] = ()  #: if there are any, each cell is one of them and gives its index

    def accepts(self, unit: str | None) -> bool:
        """Whether values in `unit` can be taken as they are."""
        return not self.unit or unit is None or unit.strip() in _NO_UNIT or same_unit(unit, self.unit)

    def wrong_unit(self, unit: str | None) -> str:
        """What to say of a column in a unit that is not accepted."""
        return (
            f"the unit is {unit}, but {self.name!r} is in {self.unit}. Convert the values, or write "
            f"{self.unit} if that is the same."
        )


@dataclass(frozen=True)
class Match:
    """A header cell that may be a wanted column. The lower the `rank`, the more exactly it is spelt."""

    rank: int
    column: int
    unit: str | None = None


@dataclass(frozen=True)
class Header:
    """One way to read a file: a grid, a row of it taken as the header, and the columns found there."""

    grid: Grid
    row: int  #: counted from 1; zero where the table has no header, and the `cells` are made up
    cells: list[str]
    wanted: Sequence[Wanted] = ()
    found: Sequence[list[Match]] = ()  #: for each wanted column, the cells that fit it best
    score: int = 0  #: how well it heads the numbers beneath it: see `_score`

    @property
    def names_found(self) -> int:
        """How many of the wanted columns it has. Where some are required, only those count."""
        return self.required_found if any(w.required for w in self.wanted) else sum(map(bool, self.found))

    @property
    def required_found(self) -> int:
        """How many of the required columns it has."""
        return sum(w.required and bool(m) for w, m in zip(self.wanted, self.found, strict=True))

    @property
    def merit(self) -> tuple[int, bool, int]:
        """A key by which to choose among headers: the required columns found, the separator, the width.

        Blanks also split titles and ``d (mm)``, so they count as the separator only if nothing else does.
        """
        return self.required_found, self.grid.separator != " ", len(self.cells)

    def check(self) -> None:
        """Refuse a wanted column that is missing, doubled, ambiguous or in another unit."""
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
                elif not wanted.accepts(match.unit):
                    fault = wanted.wrong_unit(match.unit)
                else:
                    continue
                raise self.error(self.row, match.column, fault)

    def error(self, row: int, column: int, fault: str) -> ProblemError:
        """An error that says where the fault is. `row` is the file's own number, and `column` an index."""
        where = f"row {row}, column {column + 1} ({self.cells[column]!r:.40})"
        return ProblemError(f"{self.grid.place}, {where}: {fault}")

    def _missing(self, wanted: Wanted) -> ProblemError:
        needs = shortened([w.name for w in self.wanted if w.required], _LISTED)
        has = shortened([repr(cell.strip()[:40]) for cell in self.cells if cell.strip()], _LISTED)
        return ProblemError(
            f"{self.grid.place} has no column {wanted.name!r}. It needs a header row with {needs}; "
            f"row {self.row} has {has}."
        )


def find_header(grid: Grid, wanted: Sequence[Wanted]) -> Header | None:
    """The row that shows the most `wanted` names or, failing any, the one that best heads columns of numbers.

    Where columns are required there is always a header, for `Header.check` to refuse, unless the grid is
    empty.
    """
    named = _by_names(grid, wanted) if wanted else None
    if named and (named.names_found or any(column.required for column in wanted)):
        return named
    return _by_numbers(grid)


def _by_names(grid: Grid, wanted: Sequence[Wanted]) -> Header | None:
    """Of the rows with the most names, the last before their values begin: a title may have them too."""
    best, begun = None, False
    for number, cells in _filled_rows(grid):
        if best is not None and not begun and _has_values(best, cells):
            best, begun = replace(best, score=max(_score(grid, best.cells, cells), 0)), True
        if (
            best is not None
            and begun
            and best.names_found == (sum(w.required for w in wanted) or len(wanted))
        ):
            break
        if best is None or not _all_numbers(cells):
            header = Header(grid, number, cells, wanted, _match_required_first(cells, wanted))
            as_good = best and header.names_found == best.names_found > 0 and not COMMENT.match(cells[0])
            if best is None or header.names_found > best.names_found or (as_good and not begun):
                best, begun = header, False
    return best


def _has_values(header: Header, cells: list[str]) -> bool:
    """Whether a row has a number, or what may be a label, in a column that was found."""
    found = [(w, m[0].column) for w, m in zip(header.wanted, header.found, strict=True) if m]
    return any(wanted.labels or (i < len(cells) and is_number(cells[i])) for wanted, i in found)


def _by_numbers(grid: Grid) -> Header | None:
    """The first row with the best `_score`, or None if no row heads numbers.

    Units, comments and rows that head nothing may lie between a header and its numbers. Numbers with nothing
    above them get the headers ``column 1``, ``column 2``, ….
    """
    rows = [(number, cells) for number, cells in _filled_rows(grid) if not are_units(cells)]
    options, beneath = [], list[str]()
    for number, cells in reversed(rows):
        if (score := _score(grid, cells, beneath)) > 0:
            options.append(Header(grid, number, cells, score=score))
        above = [cell for cell, value in zip(cells, beneath, strict=False) if is_number(value)]
        heads = any(map(is_word, above)) and not mostly_units(above) and not COMMENT.match(cells[0])
        if heads or any(map(is_number, cells)):
            beneath = cells
    if options:
        # NumPy writes its header as the last of the comments, but any other header may have comments beneath.
        plain = [header for header in reversed(options) if not COMMENT.match(header.cells[0])]
        return max(plain + options, key=lambda header: header.score)
    if rows and all(map(is_number, rows[0][1])):
        return Header(grid, 0, [f"column {i + 1}" for i in range(len(rows[0][1]))])
    return None


def _score(grid: Grid, cells: list[str], beneath: list[str]) -> int:
    """The words above numbers, less the numbers above numbers. Zero if a text's next row is the wider."""
    if grid.separator and "".join(beneath[len(cells) :]).strip():
        return 0
    above = [cell for cell, value in zip(cells, beneath, strict=False) if is_number(value)]
    return sum(map(is_word, above)) - sum(map(is_number, above))


def _filled_rows(grid: Grid) -> Iterator[tuple[int, list[str]]]:
    """The rows that could be the header, with their numbers: neither blank nor a ruled line."""
    for number, cells in enumerate(grid.head(), 1):
        row = cells[1:] if grid.separator == " " and cells[:1] == ["#"] else cells  # as NumPy writes it
        if "".join(row).strip().strip("-=:"):
            yield number, row


def _all_numbers(cells: list[str]) -> bool:
    return all(map(_NUMERIC.fullmatch, cells)) and any(map(str.isdigit, "".join(cells)))


def _match_required_first(cells: list[str], wanted: Sequence[Wanted]) -> list[list[Match]]:
    """`match_columns`, where an optional column can only have a cell that no required one has."""
    required = match_columns(cells, [column for column in wanted if column.required])
    taken = {match.column for matches in required for match in matches}
    spare = ["" if index in taken else cell for index, cell in enumerate(cells)]
    optional = match_columns(spare, [column for column in wanted if not column.required])
    return [(required if column.required else optional).pop(0) for column in wanted]


def match_columns(cells: Sequence[str], wanted: Sequence[Wanted]) -> list[list[Match]]:
    """For each wanted column, the cells that fit it best: one, none, or several if it is ambiguous.

    A cell goes to the name that it fits most exactly, so ``d`` and ``D`` can both be columns. One that
    fits two names equally well is listed for both.
    """
    index = _HeaderIndex(cells)
    candidates = [index.matches(column) for column in wanted]
    found: list[list[Match]] = [[] for _ in wanted]
    taken: set[int] = set()
    for rank in sorted({match.rank for matches in candidates for match in matches}):
        for i, matches in enumerate(candidates):
            found[i] = found[i] or [m for m in matches if m.rank == rank and m.column not in taken]
        taken.update(match.column for matches in found for match in matches)
    return found


class _Split(NamedTuple):
    """One way to take a header cell apart."""

    name: str
    unit: str | None
    certain: bool  #: false where the unit may be just more words of the name, as in ``d mm`` or ``d_mm``


def _splits(cell: str) -> dict[str, _Split]:
    """Every way in which a cell may state a name and a unit, under the `folded` name."""
    cell = visible(cell).lstrip("#'").strip()
    splits = [
        _Split(cell[: separator.start()], cell[separator.end() :], separator[0].strip() == "in")
        for separator in re.finditer(r"\s*[/,]\s*|\s+in\s+|\s+|_", cell[:_LONGEST])
    ]
    splits += [_Split(*split_unit(cell[:_LONGEST]), True), _Split(cell, None, True)]
    return {folded(split.name): split for split in splits}


class _HeaderIndex:
    """A header's cells by the names that they may state, so that thousands of columns are quick to find."""

    def __init__(self, cells: Sequence[str]) -> None:
        self._cells = cells
        self._exact: dict[str, list[int]] = defaultdict(list)
        self._folded: dict[str, list[tuple[int, _Split]]] = defaultdict(list)
        for column, cell in enumerate(cells):
            self._exact[cell].append(column)
            for spelling, split in _splits(cell).items():
                self._folded[spelling].append((column, split))

    def matches(self, wanted: Wanted) -> list[Match]:
        """The cells that may be this column.

        Rank 0 is the cell exactly as morbdo writes it, 1 has the same letters once any unit is taken off,
        and 2 is the same once `folded`. Where there is an alias it has these ranks, and the name has 3 to 5.
        """
        matches = []
        for preference, name in enumerate(dict.fromkeys([wanted.alias or wanted.name, wanted.name])):
            written, letters, rank = as_text(name), visible(name), 3 * preference
            matches += [Match(rank, column) for column in self._exact.get(written, ())]
            for column, split in self._folded.get(folded(name), ()):
                credible = split.certain or (wanted.unit and same_unit(split.unit or "", wanted.unit))
                if credible and self._cells[column] != written:
                    matches.append(Match(rank + (1 if split.name == letters else 2), column, split.unit))
        return matches
