"""Placeholders in input files and arguments: ``{{name}}``, or with a format, ``{{name:.8e}}``.

Only a name between double braces counts, so the single braces and the dollars of input decks, and
lists such as ``{{1, 2}, {3, 4}}``, pass unchanged. ``{{!name}}`` writes ``{{name}}`` itself.
"""

import re
from collections.abc import Mapping, Sequence

from morbdo import checks
from morbdo.errors import ProblemError

_PLACEHOLDER = re.compile(r"\{\{(!?)( *([^\W\d]\w*) *(?::([^{}\n]*?) *)?)\}\}")


def has_placeholder(text: str) -> bool:
    """Whether filling in would change `text`."""
    return _PLACEHOLDER.search(text) is not None


def placeholders(text: str, inputs: Sequence[str], where: str) -> set[str]:
    """The inputs that `text` uses, after checking each name and format."""
    used = set()
    for match in _PLACEHOLDER.finditer(text):
        escaped, _, name, style = match.groups()
        if escaped:
            continue
        if name not in inputs:
            raise ProblemError(
                f"{where} has the placeholder {match[0]}, but {name!r} is not among the Command's inputs. "
                f"{checks.suggestion(name, inputs)} To keep it as text, write {{{{!{match[2]}}}}}."
            )
        try:
            _written(1.0, style)
        except ValueError:
            raise ProblemError(
                f"{where} has the placeholder {match[0]}, but {style!r} is not a format for a number. "
                "Use one of Python's, such as .13g, 12.5e or, for whole numbers, d."
            ) from None
        used.add(name)
    return used


def fill(text: str, values: Mapping[str, float]) -> str:
    """`text` with each placeholder replaced by its value."""

    def replacement(match: re.Match[str]) -> str:
        escaped, inside, name, style = match.groups()
        return "{{" + inside + "}}" if escaped else _written(values[name], style)

    return _PLACEHOLDER.sub(replacement, text)


def _written(value: float, style: str | None) -> str:
    """Without a format, the shortest text that reads back as exactly `value`."""
    if not style:
        return repr(value)
    return format(round(value) if style.endswith("d") else value, style)
