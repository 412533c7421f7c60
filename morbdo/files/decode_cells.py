"""From the bytes of a table to rows of cells: the encodings and separators that people save with."""

import codecs
import csv
import io
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from morbdo.errors import ProblemError

#: A space stands for any run of blanks. The semicolon is first so that a lone column may have decimal commas.
SEPARATORS = (";", "\t", ",", "|", " ")

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac-roman", "cp932", "gbk", "cp949", "cp950")
_PADDING = "\x1a\0"
_END = "\uffff"  # a last line of our own, which an unclosed quote would swallow with the rows before it
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def decodings(path: Path, data: bytes) -> Iterator[str]:
    """The texts that `data` may be, the likeliest first.

    A code page cannot be told from the bytes. Numbers read the same in all of them, so the right one is
    whichever shows the names that are looked for.
    """
    if data.startswith(_WORKBOOKS):
        raise ProblemError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
    marked = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    start = data[:1000]
    if marked is None and start.count(0) > len(start) // 4:
        marked = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        texts: Iterator[str] = iter([data.decode(marked or "utf-8")])
    except UnicodeError:
        # UTF-8 comes last, for a file with a stray byte in a cell that does not matter.
        pages = [marked] * (marked == "utf-8-sig") if marked else [*_CODE_PAGES, "utf-8"]
        texts = (data.decode(page, "replace") for page in pages)
    first = next(texts, None)
    if first is None or "\0" in first.rstrip(_PADDING):
        raise ProblemError(f"{path} is not text, or is cut short. Save the table again as CSV.")
    return (text.rstrip(_PADDING) for text in chain([first], texts))


def rows(text: str, separator: str) -> Iterator[list[str]]:
    """The cells of each row, blank rows included, so that they are numbered as in a spreadsheet."""
    lines: Iterator[str] = io.StringIO(f"{text}\n{_END}", newline="")
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
        if row == [_END]:
            return
        if row and row[-1].endswith(_END):
            raise csv.Error("a quoted cell runs to the end of the file")
        yield row
