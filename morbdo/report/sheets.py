"""From the bytes of a table to rows of cells: the encodings and separators that people save with."""

import codecs
import csv
import io
from collections.abc import Iterator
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
    readable = False
    for encoding in [marked] if marked else ["utf-8", *_CODE_PAGES]:
        try:
            text = data.decode(encoding).rstrip("\x1a\0")
        except UnicodeError:
            continue
        if "\0" not in text:
            readable = True
            yield text
        if encoding == "utf-8":
            break
    if not readable:
        raise ProblemError(f"{path} is not text, or is cut short. Save the table again as CSV.")


def rows(text: str, separator: str) -> Iterator[list[str]]:
    """The cells of each row, blank rows included, so that they are numbered as in a spreadsheet."""
    lines = io.StringIO(text, newline="")
    if separator == " ":
        return csv.reader(
            (line.replace("\t", " ").strip() for line in lines), delimiter=" ", skipinitialspace=True
        )
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)
