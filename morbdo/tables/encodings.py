"""From the bytes of a table to its text, in the encodings that people save with."""

import codecs
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from morbdo.errors import ProblemError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac-roman", "cp932", "gbk", "cp949", "cp950")
_RELATIVES = {"gb18030": "gbk", "big5": "cp950", "big5hkscs": "cp950"}  # as chardet calls them
_PADDING = "\x1a\0"
_START = 1000  # bytes: enough to tell UTF-16 by its zeros
_SOUND = 3  # letters beyond ASCII for each that is broken; by chance, Chinese text reaches about 1.5
_SAMPLE = 20_000  # bytes of words from which the code page is judged
# A few accented letters fit many pages about equally, and then Western European is by far the likeliest.
_WESTERN, _WESTERN_ODDS = "cp1252", 2.0
_OTHER_ALPHABETS = ("cp1251", "cp1253")  # whose words are runs of bytes beyond ASCII


class Decoding(NamedTuple):
    """A text, and its code page if that was a guess."""

    text: str
    guess: str = ""


def decodings(path: Path, data: bytes, encoding: str | None = None) -> Iterator[Decoding]:
    """The texts that `data` may be, the likeliest first.

    A code page cannot be told from the bytes for certain. Numbers read the same in all of them, so the right
    one is whichever shows the names that are looked for; and failing those, whichever shows real words.
    """
    for text, guess in _texts(path, data, encoding):
        if "\0" in (text := text.rstrip(_PADDING)):
            raise _not_text(path)
        yield Decoding(text, guess)


def _texts(path: Path, data: bytes, stated: str | None) -> Iterable[Decoding]:
    if stated is not None:
        return [Decoding(_as_stated(path, data, stated))]
    marked = _marked(data)
    try:
        return [Decoding(data.decode(marked or "utf-8"))]
    except UnicodeError:
        if marked not in (None, "utf-8-sig"):
            raise _not_text(path) from None
    if marked:
        return [Decoding(data.decode(marked, "replace"))]
    # It may be UTF-8 with a stray byte: likely if most of its other letters are sound, and otherwise last.
    text = data.decode("utf-8", "replace")
    sound = len(text) - len(text.encode("ascii", "ignore")) > _SOUND * text.count("\ufffd")
    pages = ["utf-8"] * sound + _by_likelihood(data) + ["utf-8"] * (not sound)
    return (Decoding(data.decode(page, "replace"), page) for page in pages)


def _by_likelihood(data: bytes) -> list[str]:
    """The code pages, judged by the cells that are not ASCII: the numbers would only drown them."""
    import chardet

    cells = dict.fromkeys(cell for cell in re.split(rb"[,;\t\r\n]", data) if not cell.isascii())
    words = b" ".join(cells)[:_SAMPLE]
    odds = dict.fromkeys(_CODE_PAGES, -1.0)
    for found in chardet.detect_all(words, ignore_threshold=True, include_encodings=_CODE_PAGES):
        name = codecs.lookup(found["encoding"] or _WESTERN).name
        odds[_RELATIVES.get(name, name)] = found["confidence"]
    odds[_WESTERN] *= _WESTERN_ODDS
    if not re.search(rb"[\x80-\xff]{2}", words):
        odds |= dict.fromkeys(_OTHER_ALPHABETS, -1.0)
    return sorted(_CODE_PAGES, key=lambda page: -odds[page])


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
