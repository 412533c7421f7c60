"""Numbers and names as people read them."""

import math
import unicodedata
from collections.abc import Iterable

_SPELLED = {
    "β": "beta",
    "σ": "sigma",
    "μ": "mu",
    "≤": "<=",
    "≥": ">=",
    "×": "x",
    "−": "-",
    "–": "-",
    "─": "-",
}
MISSING = "–"


def number(value: float, digits: int = 5) -> str:
    """`value` to `digits` significant figures; large ones in full, with thousands separators."""
    if math.isnan(value):
        return MISSING
    if 10 ** (digits - 1) <= abs(value) < 1e10:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def probability(value: float) -> str:
    """A probability to three figures."""
    return MISSING if math.isnan(value) else f"{value:.2e}" if value else "0"


def interval(low: float, high: float) -> str:
    """Two probabilities with one exponent: ``1.22–1.49e-03``."""
    if not high > 0:
        return probability(high)
    digits, exponent = f"{high:.2e}".split("e")
    return f"{low / max(10.0 ** int(exponent), 5e-324):.2f}–{digits}e{exponent}"


def change(percent: float, decimals: int = 1) -> str:
    """A signed percentage."""
    if math.isnan(percent):
        return MISSING
    return f"{percent:+,.{decimals}f} %" if round(percent, decimals) else "0 %"


def counted(count: int, noun: str) -> str:
    """``1 design``, ``2 designs``."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def targets(betas: Iterable[float]) -> str:
    """``β = 2, 3``: the different targets among the constraints'."""
    return f"β = {', '.join(f'{beta:g}' for beta in sorted(set(betas) - {0})) or 0}"


def with_unit(name: str, unit: str | None) -> str:
    """``volume (mm³)``."""
    return f"{name} ({unit})" if unit else name


def printable(text: str, encoding: str = "utf-8") -> str:
    """`text` with control characters made visible, and spelled out where `encoding` lacks a character."""
    if text.isascii() and text.isprintable():
        return text
    return "".join(_character(character, encoding) for character in text)


def _character(character: str, encoding: str) -> str:
    if character == "\n" or unicodedata.category(character) != "Cc":
        bare = "".join(c for c in unicodedata.normalize("NFKD", character) if not unicodedata.combining(c))
        for spelling in (character, _SPELLED.get(character), bare):
            if spelling and spelling.encode(encoding, "ignore").decode(encoding) == spelling:
                return spelling
    return ascii(character)[1:-1]
