"""From the bytes of a table to its text, in the encodings that people save with."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from morbdo.errors import ProblemError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac-roman", "cp932", "gbk", "cp949", "cp950")
_PADDING = "\x1a\0"
_START = 1000  # bytes: enough to tell UTF-16 by its zeros


def decodings(path: Path, data: bytes, encoding: str | None = None) -> Iterator[str]:
    """The texts that `data` may be, the likeliest first.

    A code page cannot be told from the bytes. Numbers read the same in all of them, so the right one is
    whichever shows the names that are looked for.
    """
    for text in _texts(path, data, encoding):
        if "\0" in (text := text.rstrip(_PADDING)):
            raise _not_text(path)
        yield text


def _texts(path: Path, data: bytes, stated: str | None) -> Iterator[str]:
    if stated is not None:
        return iter([_as_stated(path, data, stated)])
    marked = _marked(data)
    try:
        return iter([data.decode(marked or "utf-8")])
    except UnicodeError:
        if marked not in (None, "utf-8-sig"):
            raise _not_text(path) from None
    # UTF-8 comes last, for a file with a stray byte in a cell that does not matter.
    return (data.decode(page, "replace") for page in ([marked] if marked else [*_CODE_PAGES, "utf-8"]))


def _as_stated(path: Path, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding).removeprefix("\ufeff")
    except UnicodeError as error:
        raise ProblemError(f"{path} is not in the encoding {encoding}: {error}. Give another.") from None
    except (LookupError, TypeError, ValueError):
        raise ProblemError(f"There is no encoding {encoding!r}. Give one such as cp1251 or gbk.") from None


def _marked(data: bytes) -> str | None:
    """The encoding that a byte-order mark states, or that the zeros between Latin letters show."""
    marked = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    start = data[:_START]
    if marked is None and start.count(0) > len(start) // 4:
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    return marked


def _not_text(path: Path) -> ProblemError:
    return ProblemError(f"{path} is not text, or is cut short. Save the table again as CSV or .xlsx.")
