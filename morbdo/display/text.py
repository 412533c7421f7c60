"""Numbers and names as people read them."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from morbdo.arrays import Floats
from morbdo.results.elements import unit_of

MISSING = "–"
_IN_FULL = 1e10  # from here on a number has too many digits to take in, and gets an exponent
_NAMED = 12  # names in a list, before the rest are counted


def number(value: float, digits: int = 5) -> str:
    """`value` to `digits` significant figures; large ones in full, with thousands separators."""
    if math.isnan(value):
        return MISSING
    if 10 ** (digits - 1) <= abs(value) < _IN_FULL:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def span(values: Floats, digits: int = 5) -> str:
    """``1.2 to 3.4``, or one number if that is all that the digits show."""
    return " to ".join(dict.fromkeys(number(end, digits) for end in (np.min(values), np.max(values))))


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


def targets(betas: Iterable[float]) -> str:
    """``β = 2, 3``: the different targets among the constraints'."""
    return f"β = {', '.join(f'{beta:g}' for beta in sorted(set(betas) - {0})) or 0}"


def with_unit(name: str, unit: str | None) -> str:
    """``volume (mm³)``."""
    return f"{name} ({unit})" if unit else name


def titled(name: str, units: Mapping[str, str]) -> str:
    """A name with the unit that it, or its array, has among `units`."""
    return with_unit(name, unit_of(name, units))


def listed(names: Sequence[str]) -> str:
    """``a, b, c``, with the end of a long list counted."""
    more = len(names) - _NAMED
    return ", ".join(names) if more < 2 else f"{', '.join(names[:_NAMED])} and {more:,} more"


def sentence_list(words: Sequence[str]) -> str:
    """``a, b and c``."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
