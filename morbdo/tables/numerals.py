"""Numbers as people type them, with either decimal mark and any thousands separator."""

import math
import re
import unicodedata


class Exact(str):
    """A cell that a workbook stores as a number, so that its decimal mark is in no doubt."""


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '’][0-9]{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eEdD][+-]?[0-9]+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PLAIN = {
    ".": str.maketrans("dD", "ee", ", '’"),
    ",": str.maketrans("dD,", "ee.", ". '’"),
}


def readings(cell: str, unit: str | None = None) -> dict[str, float]:
    """Decimal mark → the finite number that `cell` is with that mark. Its `unit` may stand beside it."""
    if isinstance(cell, Exact):
        return dict.fromkeys(_GRAMMARS, float(cell))
    text = cell.strip().removesuffix(unit or "").removeprefix(unit or "")
    if not text.isascii():
        # Spaces of any width and full-width digits become plain ones; a power such as 10³ must not.
        text = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text
        )
        text = text.replace("−", "-").replace("–", "-").replace("\u200b", "").replace("\ufeff", "")
    text = text.strip().removeprefix("'")
    found = {mark: text.translate(_PLAIN[mark]) for mark, rule in _GRAMMARS.items() if rule.fullmatch(text)}
    return {mark: float(plain) for mark, plain in found.items() if math.isfinite(float(plain))}


def decimal_mark(cells: list[dict[str, float]]) -> str | None:
    """The mark that the cells with only one reading agree on, if they do."""
    marks = {next(iter(cell)) for cell in cells if len(cell) == 1}
    return marks.pop() if len(marks) == 1 else None
