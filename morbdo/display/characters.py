"""Text that any terminal can show. Nothing here needs NumPy, for which help should not wait."""

import unicodedata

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
    "“": '"',
    "”": '"',
}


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
