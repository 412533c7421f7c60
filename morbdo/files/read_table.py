"""Reading designs and fronts from tables as people save them. Nothing ambiguous is guessed."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.files import decode_cells, numerals
from morbdo.files.disk import PathLike, as_path, read_bytes
from morbdo.files.match_headers import Match, Wanted, bracketed, find, same_unit
from morbdo.files.write_table import as_text, front_headers
from morbdo.model.problem import ReliabilityProblem

MAX_BYTES = 50_000_000
MAX_ROWS = 100_000
HEADER_ROWS = 100  # the header is among the first so many

_HEAD = 200_000  # characters, within which the header lies
_TARGET = Wanted("β", alias="beta")
_COMMENT = re.compile(r"\s*(#+(\s|$)|```)")
_NAMING = re.compile(r"(design[ _])?(name|label|id)|design|variant|case", re.IGNORECASE)
_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|mean|average)\s*:?\s*", re.IGNORECASE)


class Rows(NamedTuple):
    """Numbers from a table, and what each row is called; no names if the table gives none."""

    values: Floats
    names: tuple[str, ...] = ()


def read_designs(
    path: PathLike, problem: ReliabilityProblem, targets: bool = True
) -> dict[float | None, Rows]:
    """The designs in a table with a column for each design variable of `problem`. See `read_table`."""
    names = problem.space.design_names
    headers = front_headers(names, tuple(problem.objectives))
    wanted = [
        Wanted(name, problem.units.get(name), header) for name, header in zip(names, headers, strict=False)
    ]
    return read_table(path, wanted, targets)


def read_table(path: PathLike, wanted: Sequence[Wanted], targets: bool = True) -> dict[float | None, Rows]:
    """β → the rows of the `wanted` columns that have it in the column ``beta``, in rising order of β.

    Where there is no such column, or `targets` is false, all rows come under None.

    Raises
    ------
    ProblemError
        Naming the row and the column of whatever is missing or ambiguous.
    """
    file = as_path(path)
    sheet = _locate(file, read_bytes(file, MAX_BYTES, "table"), [*wanted, *[_TARGET] * targets], len(wanted))
    numbers, (values, names) = sheet.read()
    if values.shape[1] == len(wanted):
        return {None: Rows(values, names)}
    betas, first = np.unique(values[:, -1], return_index=True)
    if len(betas) > checks.MAX_BETAS + 1:
        raise ProblemError(
            f"{file} has more than {checks.MAX_BETAS:,} different targets in its column 'beta'."
        )
    for beta, row in zip(betas, first, strict=True):
        if not 0 <= beta <= checks.MAX_BETA:
            fault = f"{beta:g} is not a target from 0 to {checks.MAX_BETA:g}. Mend it, or rename the column."
            raise sheet.error(numbers[row], sheet.found[-1][0].column, fault)
    groups = {float(beta): values[:, -1] == beta for beta in betas}
    return {beta: Rows(values[rows, :-1], tuple(compress(names, rows))) for beta, rows in groups.items()}


@dataclass(frozen=True)
class _Sheet:
    """One way to read a file: a text, a separator, and a row taken as the header."""

    path: Path
    text: str
    separator: str
    row: int
    header: list[str]
    wanted: Sequence[Wanted]
    found: list[list[Match]]

    def error(self, row: int, column: int, fault: str) -> ProblemError:
        return ProblemError(
            f"{self.path}, row {row}, column {column + 1} ({self.header[column]!r:.40}): {fault}"
        )

    def check_header(self, required: int) -> None:
        owners: dict[int, str] = {}
        for place, (wanted, matches) in enumerate(zip(self.wanted, self.found, strict=True)):
            if not matches and place < required:
                cells = [cell.strip()[:40] for cell in self.header if cell.strip()]
                raise ProblemError(
                    f"{self.path} has no column {wanted.name!r}. It needs a header row with "
                    f"{', '.join(w.name for w in self.wanted[:required])}; row {self.row} has "
                    f"{', '.join(map(repr, cells[:12]))}{', …' * (len(cells) > 12)}."
                )
            for match in matches:
                if match is not matches[0]:
                    fault = (
                        f"both this and column {matches[0].column + 1} could be {wanted.name!r}. Rename one."
                    )
                elif owners.setdefault(match.column, wanted.name) != wanted.name:
                    fault = f"this could be {owners[match.column]!r} or {wanted.name!r}. Spell it exactly."
                elif not wanted.fits(match.unit):
                    fault = _wrong_unit(match.unit, wanted)
                else:
                    continue
                raise self.error(self.row, match.column, fault)

    def read(self) -> tuple[list[int], Rows]:
        """The number of each data row, and its name and its values in the columns found."""
        columns = [
            (w, matches[0].column) for w, matches in zip(self.wanted, self.found, strict=True) if matches
        ]
        body = list(islice(self._body(columns), MAX_ROWS + 1))
        if not body:
            raise ProblemError(f"{self.path} has no rows of numbers beneath its header in row {self.row}.")
        if len(body) > MAX_ROWS:
            raise ProblemError(
                f"{self.path} has more than {MAX_ROWS:,} rows, the limit for a table. Split it."
            )
        cells = [
            (number, column, row[column], wanted.unit) for number, row in body for wanted, column in columns
        ]
        readings = [numerals.readings(cell, unit) for _, _, cell, unit in cells]
        mark = numerals.decimal_mark(readings)
        values = [
            self._value(*cell[:3], options, mark) for cell, options in zip(cells, readings, strict=True)
        ]
        names = self._names([row for _, row in body], {column for _, column in columns})
        return [number for number, _ in body], Rows(np.reshape(values, (len(body), len(columns))), names)

    def _names(self, rows: list[list[str]], taken: set[int]) -> tuple[str, ...]:
        """From a spare column that is headed like names, or else the first column if it holds words."""
        headed = [i for i, cell in enumerate(self.header) if _NAMING.fullmatch(cell.strip())]
        for column in (i for i in (*headed, 0) if i not in taken):
            cells = [" ".join(row[column].split()) for row in rows]
            if any(cell and (column in headed or not numerals.readings(cell)) for cell in cells):
                return tuple(cell[1:] if cell == as_text(cell[1:]) else cell for cell in cells)
        return ()

    def _value(self, row: int, column: int, cell: str, options: dict[str, float], mark: str | None) -> float:
        if not options:
            fault = f"{cell.strip()!r:.40} is not a finite number" if cell.strip() else "the cell is empty"
            raise self.error(row, column, f"{fault}. Give a number, or delete the row.")
        if len(set(options.values())) == 1:
            return next(iter(options.values()))
        # Semicolons go with decimal commas, and all other separators with points.
        usual = "," if self.separator == ";" and len(self.header) > 1 else "."
        if mark is None and usual not in cell:
            low, high = sorted(options.values(), key=abs)
            fault = f"{cell.strip()!r} could be {low:g} or {high:.0f}. Write {cell.strip()}0 or {high:.0f}."
            raise self.error(row, column, fault)
        return options[mark or usual]

    def _body(self, columns: list[tuple[Wanted, int]]) -> Iterator[tuple[int, list[str]]]:
        """The data rows, without blank ones, comments, a row of units and repeats of the header."""
        number, width, started = self.row, len(self.header), False
        try:
            for number, row in enumerate(
                islice(decode_cells.rows(self.text, self.separator), self.row, None), self.row + 1
            ):
                bare = [cell.strip("\ufeff").strip() for cell in row]
                if not "".join(bare).strip("-=:") or _COMMENT.match(row[0]) or bare == self._bare_header:
                    continue
                if any(bare[width:]) or (self.separator == " " and len(row) != width):
                    raise ProblemError(
                        f"{self.path}, row {number} has {len(row)} cells, but the header has {width}. Name "
                        "every column; with decimal commas, separate the cells by semicolons."
                    )
                row += [""] * (width - len(row))
                if _SUMMARY.fullmatch(row[0]):
                    raise self.error(number, 0, f"{row[0]!r} marks a summary, not a design. Delete the row.")
                if started or not self._are_units(number, row, columns):
                    yield number, row
                started = True
        except csv.Error as error:
            raise ProblemError(
                f"{self.path}, row {number + 1}: {error}. Look for an unclosed quote."
            ) from None

    @property
    def _bare_header(self) -> list[str]:
        return [cell.strip() for cell in self.header]

    def _are_units(self, number: int, row: list[str], columns: list[tuple[Wanted, int]]) -> bool:
        """Whether a row holds units: no numbers, and something in brackets or a unit that is expected."""
        cells = [(wanted, column, *bracketed(row[column])) for wanted, column in columns]
        marked = any(
            (unit and not rest) or (w.unit and same_unit(rest, w.unit)) for w, _, rest, unit in cells
        )
        if not marked or any(numerals.readings(unit or rest) for _, _, rest, unit in cells):
            return False
        for wanted, column, rest, unit in cells:
            if not wanted.fits(unit or rest):
                raise self.error(number, column, _wrong_unit(unit or rest, wanted))
        return True


def _wrong_unit(unit: str | None, wanted: Wanted) -> str:
    return (
        f"the unit is {unit}, but {wanted.name!r} is in {wanted.unit}. Convert the values, or write "
        f"{wanted.unit} if that is the same."
    )


def _locate(path: Path, data: bytes, wanted: Sequence[Wanted], required: int) -> _Sheet:
    """The reading that shows the most wanted columns. The first `required` of them must be there."""

    def merit(sheet: _Sheet) -> tuple[int, bool, int]:
        # Blanks also split titles and "d (mm)", so they are the separator only if nothing else is.
        return sum(map(bool, sheet.found[:required])), sheet.separator != " ", len(sheet.header)

    faults: list[tuple[int, ProblemError]] = []
    for text in decode_cells.decodings(path, data):
        best = [
            max(found, key=lambda s: merit(s)[0]) for found in _headers(path, text, wanted, required) if found
        ]
        if not best:
            raise ProblemError(f"{path} is empty. It needs a header row, then one row a design.")
        sheet = max(best, key=merit)
        try:
            sheet.check_header(required)
        except ProblemError as error:
            faults.append((merit(sheet)[0], error))
        else:
            return sheet
    raise max(faults, key=lambda fault: fault[0])[1]


def _headers(path: Path, text: str, wanted: Sequence[Wanted], required: int) -> Iterator[list[_Sheet]]:
    """For each separator, the rows that might be the header."""
    for separator in decode_cells.SEPARATORS:
        candidates: list[_Sheet] = []
        with suppress(csv.Error):
            for number, cells in enumerate(
                islice(decode_cells.rows(text[:_HEAD], separator), HEADER_ROWS), 1
            ):
                row = cells[1:] if separator == " " and cells[:1] == ["#"] else cells  # as NumPy writes it
                if "".join(row).strip() and not (candidates and _numeric(row)):
                    found = find(row, wanted[:required])
                    taken = {match.column for matches in found for match in matches}
                    found += find([cell * (i not in taken) for i, cell in enumerate(row)], wanted[required:])
                    candidates.append(_Sheet(path, text, separator, number, row, wanted, found))
        yield candidates


def _numeric(row: list[str]) -> bool:
    return all(re.fullmatch(r"[\s\d.,;+eE|-]*", cell) for cell in row) and any(map(str.isdigit, "".join(row)))
