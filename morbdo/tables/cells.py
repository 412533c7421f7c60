"""Numbers, units and names, as people type them into the cells of a table."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal


class StoredNumber(str):
    """A cell that a workbook stores as a number, so that its decimal mark is known."""


class StoredPercentage(StoredNumber):
    """A stored number that is shown a hundred times as large: 0.05 as 5 %."""


class Uncomputed(str):
    """A workbook's formula that has no saved value. The text is the cell's name, such as ``B2``."""


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '’][0-9]{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eEdD][+-]?[0-9]+)?")


# For each decimal mark: the form of a number, and the translation of that form into Python's.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '’"), ",": str.maketrans("dD,", "ee.", ". '’")}

# A name, and then a unit in brackets of any kind. The index in ``A[0] (mm)`` belongs to the name.
_NAME_AND_UNIT = re.compile(
    r"(.*?(?:(?<=\S)\[\d+\])?)\s*(?!(?<=\S)\[\d+\])(?:\((.*)\)|\[(.*)\]|\{(.*)\})", re.DOTALL
)
_FULL_WIDTH_BRACKETS = str.maketrans("（）［］", "()[]")
_UNIT_BESIDE_NUMBER = re.compile(r"(?P<before>[$€£¥]).*|.*\d(?: |(?=%))(?P<after>\S+)")
# The common units: enough to tell a row of units from a header, where no name or unit is known beforehand.
_KNOWN_UNIT = re.compile(
    r"(?:(?:[µμumckMG]?(?:m|g|t|N|Nm|Pa|J|W|Hz|s)|in|ft|lbf?|[kp]si|°?[CK]|[%$€£¥-])[\d²³⁴^]*(?:[/·* ]|$))+"
)
# A unit that is no likely name of a column, as m, t1 and ft are.
_PLAIN_UNIT = re.compile(
    r"(?:[µμcdm]m|k[gNJW]|[kM]?Nm+|[kMG]?(?:Pa|Hz)|[kp]si|lbf?|°[CF]?|deg|rad|rpm|EUR|USD|[%$€£¥])[\d²³⁴⁶^]*"
    r"|in[2346]|(?:m|in)(?:\^\d|[²³⁴⁶])|.*/(?:[cdm]?m|in|ft|kg|s)[\d²³^]*"
)
_NO_VALUE = re.compile(r"\s*(|[+-]?(nan|inf)|#?n/?a|<na>|null|none|failed|[-–—])\s*", re.IGNORECASE)
_NO_NAME = re.compile(r"\s*(#[A-Z/0]+[!?]|([<>~≈≤≥]|about|approx\.?|ca\.)\s*[\d.,]+)\s*")


def readings(cell: str, unit: str | None = None) -> dict[str, float]:
    """Decimal mark → the finite number that `cell` is under that mark. Its `unit` may stand beside it.

    ``1,5`` has one reading, ``1,500`` has two that differ, ``15`` has two that agree, and text has none.
    """
    if isinstance(cell, StoredPercentage) and unit == "%":
        return dict.fromkeys(_NUMBER, float(Decimal(cell).scaleb(2)))
    if isinstance(cell, StoredNumber):
        return dict.fromkeys(_NUMBER, float(cell))
    text = cell.strip().removesuffix(unit or "").removeprefix(unit or "")
    if not text.isascii():
        # Spaces of any width and full-width digits become plain ones; a power such as 10³ must not.
        text = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text
        )
        text = text.replace("−", "-").replace("–", "-").replace("\u200b", "").replace("\ufeff", "")
    text = text.strip().removeprefix("'")
    found = {mark: text.translate(_TO_PYTHON[mark]) for mark, form in _NUMBER.items() if form.fullmatch(text)}
    return {mark: float(plain) for mark, plain in found.items() if math.isfinite(float(plain))}


def no_value(cell: str) -> bool:
    """Whether a cell is empty or says that there is no value, as a dash and ``n/a`` do."""
    return bool(_NO_VALUE.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with or without a unit, or a formula for one."""
    return isinstance(cell, Uncomputed) or unit_beside(cell) is not None


def is_word(cell: str) -> bool:
    """Whether a cell could name something. Gaps could not, nor could ``#DIV/0!`` or ``<0.5``."""
    return not (no_value(cell) or is_number(cell) or _NO_NAME.fullmatch(cell))


def decimal_mark(cells: Iterable[dict[str, float]]) -> str | None:
    """The decimal mark that all cells with a single one of `readings` agree on, if they do."""
    marks = {next(iter(cell)) for cell in cells if len(cell) == 1}
    return marks.pop() if len(marks) == 1 else None


def split_unit(cell: str) -> tuple[str, str | None]:
    """``("d", "mm")`` for ``d (mm)``, and ``(cell, None)`` where there are no brackets."""
    found = _NAME_AND_UNIT.fullmatch(cell.strip().translate(_FULL_WIDTH_BRACKETS))
    return (found[1], found[found.lastindex or 0]) if found else (cell.strip(), None)


def unit_beside(cell: str) -> str | None:
    """The unit beside a number, as in ``65 mm`` or ``$8.10``; empty for a bare number, and None for text."""
    if readings(cell):
        return ""
    found = _UNIT_BESIDE_NUMBER.fullmatch(cell.strip())
    unit = found and (found["before"] or found["after"])
    return unit if unit and _KNOWN_UNIT.fullmatch(unit) and readings(cell, unit) else None


def are_units(cells: Sequence[str]) -> bool:
    """Whether a row looks like units alone. Lone letters such as m and t are as likely to be names."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    units = all(_KNOWN_UNIT.fullmatch(cell) or not split_unit(cell)[0] for cell in filled)
    return units and not all(len(cell) == 1 and cell.isalpha() for cell in filled)


def mostly_units(cells: Sequence[str]) -> bool:
    """Whether cells above numbers are their units: half are known ones, and one of those is no name."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    plain = [bool(_PLAIN_UNIT.fullmatch(cell) or not split_unit(cell)[0]) for cell in filled]
    known = sum(sure or bool(_KNOWN_UNIT.fullmatch(cell)) for cell, sure in zip(filled, plain, strict=True))
    return any(plain) and 2 * known >= len(filled) and not any(map(readings, filled))


def same_unit(a: str, b: str) -> bool:
    """Whether two spellings, such as ``mm³`` and ``mm^3``, are one unit."""
    a, b = (re.sub(r"[\s^*·]", "", visible(unit)).replace("μ", "u") for unit in (a, b))
    # Letter case tells mPa from MPa, but not where `a` was typed all in one case.
    return a == b or (a.casefold() == b.casefold() and (a.isupper() or a.islower()))


def match_names(
    names: Iterable[str], candidates: Iterable[str], reserved: Collection[str] = ()
) -> list[str | None]:
    """For each name, the candidate that spells it, or None if there is none or several fit equally well.

    An exact spelling is best. Next comes one that differs only in letter case, and then one that is the same
    once both are `folded`. A `reserved` candidate has a meaning of its own, and so matches only exactly.
    """
    exact = dict.fromkeys(candidates)
    alike: defaultdict[str, list[str]] = defaultdict(list)

    def match(name: str) -> str | None:
        if name in exact:
            return name
        if not alike:  # most callers spell every name exactly, and need no index
            for candidate in exact:
                if candidate not in reserved:
                    alike[folded(candidate)].append(candidate)
        found = alike[folded(name)]
        best = [each for each in found if each.strip().casefold() == name.casefold()] or found
        return best[0] if len(best) == 1 else None

    return [match(name) for name in names]


def folded(name: str) -> str:
    """`name` without what differs when it is typed again: letter case, and the kind of blank or dash."""
    return re.sub(r"[\s_-]+", " ", visible(name).casefold())


def visible(text: str) -> str:
    """`text` in Unicode's compatibility form, without invisible characters or blanks at its ends."""
    if text.isascii():
        return text.strip()
    return "".join(c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf").strip()
