"""Placeholders in input files and arguments: ``{{name}}``, or with a format, ``{{name:.8e}}``.

Of an array, ``{{A[3]}}`` is an element, and ``{{A}}`` or ``{{A[0:4]}}`` several, between which
``{{A:.8e|, }}`` puts a comma rather than a blank. Only a name between double braces counts, so the single
braces and the dollars of input decks, and lists such as ``{{1, 2}, {3, 4}}``, pass unchanged. ``{{!name}}``
writes ``{{name}}`` itself.
"""

import math
import re
from collections.abc import Collection, Mapping, Sequence

from morbdo import checks
from morbdo.errors import ProblemError
from morbdo.execution.command.fortran import fitted

Values = Mapping[str, float | list[float]]

_PLACEHOLDER = re.compile(
    r"""\{\{ (?P<escaped> !? ) (?P<inside>
        [ ]* (?P<name> [^\W\d]\w* )
        (?: \[ [ ]* (?P<index> -?\d+ | (?: -?\d+ )? : (?: -?\d+ )? ) [ ]* \] )? [ ]*
        (?: : (?P<style> (?: \| [<>=^] )? [^{}|\n]*? ) [ ]* )?
        (?: \| (?P<between> [^{}]* ) )?
    ) \}\}""",
    re.VERBOSE,
)
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)")
#: Characters of a number without a format. CalculiX and Abaqus read no more, and silently drop the rest.
_FREE_FIELD = 20
#: The relative error that fitting a number into its field may add: four digits are left.
_FITTING_ERROR = 5e-4


def has_placeholder(text: str) -> bool:
    """Whether filling in may change `text`."""
    return _PLACEHOLDER.search(text) is not None


def _is_text(match: re.Match[str], inputs: Collection[str]) -> bool:
    """``{{f[1]}}`` and ``{{a|b}}`` mean something in other languages, so they count only for an input."""
    plain = match["index"] is None and match["between"] is None
    return not plain and match["name"].lower() not in map(str.lower, inputs)


def placeholders(text: str, inputs: Sequence[str], where: str) -> set[str]:
    """The inputs that `text` uses, after checking each name and format."""
    used = set()
    for match in _PLACEHOLDER.finditer(text):
        name, style = match["name"], match["style"]
        if match["escaped"] or _is_text(match, inputs):
            continue
        if name not in inputs:
            raise ProblemError(
                f"{where} has the placeholder {match[0]}, but {name!r} is not among the Command's inputs. "
                f"{checks.suggestion(name, inputs)} To keep it as text, write {{{{!{match['inside']}}}}}."
            )
        try:
            _formatted(1.0, style)
        except ValueError:
            raise ProblemError(
                f"{where} has the placeholder {match[0]}, but {style!r} is not a format for a number. "
                "Use one of Python's, such as .13g, 12.5e or, for whole numbers, d."
            ) from None
        used.add(name)
    return used


def fill(text: str, values: Values, where: str, free_field: float = _FREE_FIELD) -> str:
    """`text` with each placeholder replaced by its value."""

    def replacement(match: re.Match[str]) -> str:
        if _is_text(match, values):
            return match[0]
        if match["escaped"]:
            return "{{" + match["inside"] + "}}"
        between = (
            " " if match["between"] is None else match["between"].replace("\\n", "\n").replace("\\t", "\t")
        )
        return between.join(_fields(match, values, where, free_field))

    return _PLACEHOLDER.sub(replacement, text)


def fill_argument(argument: str, values: Values) -> list[str]:
    """An argument filled in, with every digit. An array that is all of it gives an argument an element."""
    where, match = f"The argument {argument!r:.60}", _PLACEHOLDER.fullmatch(argument)
    if match and match["name"] in values and not match["escaped"] and match["between"] is None:
        return _fields(match, values, where, math.inf)
    return [fill(argument, values, where, math.inf)]


def overran(text: str, values: Mapping[str, float]) -> bool:
    """Whether Python's own formatting of some value would push digits that matter out of its field."""
    for match in _PLACEHOLDER.finditer(text):
        if not match["escaped"] and match["name"] in values:
            style = match["style"]
            written = _formatted(values[match["name"]], style)
            if len(written) > _field_width(match, _FREE_FIELD) and (style or "e" in written):
                return True
    return False


def _fields(match: re.Match[str], values: Values, where: str, free_field: float) -> list[str]:
    width_allowed = _field_width(match, free_field)
    return [
        _field(value, match, width_allowed, where) for value in _chosen(match, values[match["name"]], where)
    ]


def _chosen(match: re.Match[str], value: float | list[float], where: str) -> list[float]:
    """The numbers that a placeholder stands for."""
    name, index = match["name"], match["index"]
    if index is None:
        return value if isinstance(value, list) else [value]
    if not isinstance(value, list):
        raise ProblemError(f"{where} has the placeholder {match[0]}, but {name!r} is a number, not an array.")
    size, ends = len(value), [int(end) if end else None for end in index.split(":")]
    if not all(end is None or -size <= end < size + (len(ends) > 1) for end in ends):
        raise ProblemError(
            f"{where} has the placeholder {match[0]}, but {name!r} has {size:,} elements, from {name}[0] to "
            f"{name}[{size - 1}]."
        )
    return value[slice(*ends)] if len(ends) > 1 else [value[int(index)]]


def _field_width(match: re.Match[str], free_field: float) -> float:
    """How many characters a number may have. A width too small even for 1, as in 1.6e, means no field."""
    style = match["style"]
    if not style:
        return free_field - match.string.endswith(("-", "+"), 0, match.start())
    if style.endswith("%"):
        return math.inf
    width = int((_WIDTH.match(style) or [""] * 2)[1] or 0)
    return width if width >= max(len(_formatted(1.0, style)), 2) else math.inf


def _field(value: float, match: re.Match[str], width_allowed: float, where: str) -> str:
    """One number within its room, in the format asked for if that can hold it."""
    style = match["style"] or ""
    written, whole = _formatted(value, style), style.endswith("d")
    vanished = bool(value) and not whole and not any(digit in written for digit in "123456789")
    if (
        math.isinf(width_allowed)
        or not math.isfinite(value)
        or (len(written) <= width_allowed and not vanished)
    ):
        return written
    nearest = None if whole else fitted(value, int(width_allowed))
    if nearest is not None and abs(float(nearest) - value) <= _FITTING_ERROR * abs(value):
        return nearest.rjust(int(width_allowed)) if style else nearest
    if len(written) <= width_allowed:  # too small for the format, and perhaps meant to be zero
        return written if nearest is None else nearest.rjust(int(width_allowed))
    raise ProblemError(
        f"{where} has the field {match[0]}, but {match['name']} = {value:.10g} does not fit into its "
        f"{width_allowed} characters. Widen the field, or change the variable's unit."
    )


def _formatted(value: float, style: str | None) -> str:
    """Without a format, the shortest text that reads back as exactly `value`."""
    if not style:
        return repr(value)
    return format(round(value) if style.endswith("d") else value, style)
