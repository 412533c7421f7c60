"""A file as rows of cells: a text in some encoding, split at some separator, or the sheets of a workbook."""

import codecs
import csv
import io
import math
import re
import warnings
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, cast

from morbdo import checks
from morbdo.disk import PathLike, as_path, read_bytes
from morbdo.errors import ProblemError
from morbdo.tables.cells import StoredNumber, StoredPercentage, Uncomputed

MAX_BYTES = 50_000_000
MAX_UNPACKED = 1_000_000_000  # bytes; a workbook at the limit of rows, with 200 columns, comes to less

# A space stands for any run of blanks. The semicolon is first so that a lone column may have decimal commas.
_SEPARATORS = (";", "\t", ",", "|", " ")
_HEAD_ROWS = 100  # the header is among the first so many rows
_HEAD_LENGTH = 1_000_000  # and so many characters, which hold the names of 50,000 columns
_END = "\uffff"  # a last line of our own, which an unclosed quote would swallow with the rows before it

_FILE_AND_SHEET = re.compile(r"(?P<file>.+\.xls[xm]):(?P<title>.+)", re.IGNORECASE)
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # the first bytes of workbooks
_SAVE_AGAIN = "Save it again as .xlsx or CSV."
# A program that cannot compute formulas saves 0 for each, and leaves the workbook marked as not computed.
_NOT_COMPUTED = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')  # in a number format, where a % then scales nothing

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac-roman", "cp932", "gbk", "cp949", "cp950")
_CHARDET_NAMES = {"gb18030": "gbk", "big5": "cp950", "big5hkscs": "cp950"}  # for relatives of those pages
_PADDING = "\x1a\0"  # that old programs leave at the end of a file
_UTF16_SAMPLE = 1000  # bytes: enough to tell UTF-16 by its zeros
_CHARDET_SAMPLE = 20_000  # bytes of words from which the code page is judged
# A damaged text is first taken for UTF-8 if its characters beyond ASCII are more than this many times those
# that are broken. By chance, Chinese text in a code page reaches about 1.5.
_UTF8_RATIO = 3
# A few accented letters fit many pages about equally, and then Western European is by far the likeliest.
_WESTERN, _WESTERN_ODDS = "cp1252", 2.0
_OTHER_ALPHABETS = ("cp1251", "cp1253")  # whose words are runs of bytes beyond ASCII


@dataclass(frozen=True, kw_only=True)
class Grid(ABC):
    """Rows of cells. Blank rows are included, so that rows are numbered as in a spreadsheet."""

    place: str  #: the file, and any sheet, for messages
    title: str = ""  #: of a sheet; empty for a text
    separator: str = ""  #: of a text; empty for a sheet
    guessed_encoding: str = ""  #: the encoding of a text, if that was a guess

    @abstractmethod
    def head(self) -> list[list[str]]:
        """The rows among which the header is."""

    @abstractmethod
    def rows(self) -> Iterator[list[str]]:
        """All rows. May raise `csv.Error`."""


def read_grids(path: PathLike, encoding: str | None) -> Iterator[Sequence[Grid]]:
    """The ways to read a file, the likeliest first.

    A workbook is read in one way, with a grid for each sheet. A text is read in each encoding that it may
    have, with a grid for each separator.
    """
    file, title = split_sheet(as_path(path))
    data = read_bytes(file, MAX_BYTES, "table")
    if data.startswith((_ZIP, _OLD_OFFICE)):
        yield _sheets(file, data, title)
        return
    for text, guess in _decodings(file, data, encoding):
        if "\0" in (text := text.rstrip(_PADDING)):
            raise _not_text(file)
        yield [TextGrid(text, place=str(file), separator=s, guessed_encoding=guess) for s in _SEPARATORS]


def split_sheet(path: Path) -> tuple[Path, str | None]:
    """The file and the title in ``book.xlsx:Sheet 2``. Any other path, or one that exists, has no title."""
    found = None if path.exists() else _FILE_AND_SHEET.fullmatch(str(path))
    return (Path(found["file"]), found["title"]) if found else (path, None)


@dataclass(frozen=True)
class TextGrid(Grid):
    """One way to split a text."""

    text: str

    def head(self) -> list[list[str]]:
        rows: list[list[str]] = []
        with suppress(csv.Error):
            rows.extend(islice(self._split(self.text[:_HEAD_LENGTH]), _HEAD_ROWS))
        return rows

    def rows(self) -> Iterator[list[str]]:
        return self._split(self.text)

    def _split(self, text: str) -> Iterator[list[str]]:
        lines: Iterator[str] = io.StringIO(f"{text}\n{_END}", newline="")
        if self.separator == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        for row in csv.reader(lines, delimiter=self.separator, skipinitialspace=True):
            if row == [_END]:
                return
            if row and row[-1].endswith(_END):
                raise csv.Error("a quoted cell runs to the end of the file")
            yield row


@dataclass(frozen=True)
class SheetGrid(Grid):
    """A sheet of a workbook."""

    cells: list[list[str]]

    def head(self) -> list[list[str]]:
        return self.cells[:_HEAD_ROWS]

    def rows(self) -> Iterator[list[str]]:
        return (list(row) for row in self.cells)


def _sheets(path: Path, data: bytes, title: str | None) -> list[SheetGrid]:
    """The visible sheets of a workbook, or the one with this `title`. No formula is ever computed."""
    if data.startswith(_OLD_OFFICE):
        raise ProblemError(f"{path} is an old .xls workbook, or has a password. {_SAVE_AGAIN}")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
                raise ProblemError(
                    f"{path} unpacks to more than {MAX_UNPACKED // 10**6:,} MB, the limit for a workbook."
                )
            # Not from openpyxl, which reports fullCalcOnLoad also where the file does not have it.
            parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
            computed = not any(_NOT_COMPUTED.search(archive.read(name)) for name in parts)
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which are not read
            return _load_sheets(path, data, title, computed)
    except ProblemError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML parser and zipfile raise
        raise ProblemError(
            f"{path} is not an .xlsx workbook, or is cut short ({error!s:.80}). {_SAVE_AGAIN}"
        ) from None


def _load_sheets(path: Path, data: bytes, title: str | None, computed: bool) -> list[SheetGrid]:
    from openpyxl import load_workbook

    # openpyxl gives either the formulas or their saved values, so a sheet with formulas is read twice.
    book, saved = (
        load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)
        for values in (False, True)
    )
    chosen = [s for s in book.worksheets if (s.title == title if title else s.sheet_state == "visible")]
    if title and not chosen:
        raise ProblemError(f"{path} has no sheet {title!r}. {checks.suggestion(title, book.sheetnames)}")
    grids = []
    for sheet in chosen:
        cells = [[None if cell.data_type == "f" else _cell(cell) for cell in row] for row in _rows(sheet)]
        if any(None in row for row in cells):
            cells = [
                [_result(cell, computed) if text is None else text for text, cell in zip(*rows, strict=True)]
                for rows in zip(cells, _rows(saved[sheet.title]), strict=True)
            ]
        texts = cast(list[list[str]], cells)
        grids.append(SheetGrid(texts, place=f"{path}, sheet {sheet.title!r}", title=sheet.title))
    return grids


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some programs state a size that leaves cells out
    return sheet.iter_rows()


def _cell(cell: Any) -> str:
    value = cell.value
    if type(value) in (int, float) and math.isfinite(value):
        shown = cell.number_format
        is_percentage = "%" in shown and "%" in _LITERAL.sub("", shown)
        return (StoredPercentage if is_percentage else StoredNumber)(repr(value).removesuffix(".0"))
    return "" if value is None else str(value)


def _result(cell: Any, computed: bool) -> str:
    """The value saved with a formula. One that gave an empty text has no value either, but has a type."""
    missing = cell.data_type == "n" and (cell.value is None or (cell.value == 0 and not computed))
    return Uncomputed(cell.coordinate) if missing else _cell(cell)


class _Decoding(NamedTuple):
    text: str
    guess: str = ""  #: the encoding, if that was a guess


def _decodings(path: Path, data: bytes, stated: str | None) -> Iterable[_Decoding]:
    """The texts that `data` may be, the likeliest first.

    A code page cannot be told from the bytes for certain. Numbers read the same in all of them, so the right
    one is whichever shows the names that are looked for, and failing those, whichever shows real words.
    """
    if stated is not None:
        return [_Decoding(_decoded(path, data, stated))]
    marked = _marked_encoding(data)
    try:
        return [_Decoding(data.decode(marked or "utf-8"))]
    except UnicodeError:
        if marked not in (None, "utf-8-sig"):
            raise _not_text(path) from None
    if marked:
        return [_Decoding(data.decode(marked, "replace"))]
    text = data.decode("utf-8", "replace")
    beyond_ascii, broken = len(text) - len(text.encode("ascii", "ignore")), text.count("\ufffd")
    pages = _code_pages(data)
    encodings = ["utf-8", *pages] if beyond_ascii > _UTF8_RATIO * broken else [*pages, "utf-8"]
    return (_Decoding(data.decode(encoding, "replace"), encoding) for encoding in encodings)


def _code_pages(data: bytes) -> list[str]:
    """The code pages, the likeliest first. Only cells beyond ASCII count, since numbers would drown them."""
    import chardet

    cells = dict.fromkeys(cell for cell in re.split(rb"[,;\t\r\n]", data) if not cell.isascii())
    words = b" ".join(cells)[:_CHARDET_SAMPLE]
    odds = dict.fromkeys(_CODE_PAGES, -1.0)
    with suppress(RuntimeError):  # which chardet 7.2 raises where it has no guess
        for found in chardet.detect_all(words, ignore_threshold=True, include_encodings=_CODE_PAGES):
            name = codecs.lookup(found["encoding"] or _WESTERN).name
            odds[_CHARDET_NAMES.get(name, name)] = found["confidence"]
    odds[_WESTERN] *= _WESTERN_ODDS
    if not re.search(rb"[\x80-\xff]{2}", words):
        odds |= dict.fromkeys(_OTHER_ALPHABETS, -1.0)
    return sorted(_CODE_PAGES, key=lambda page: -odds[page])


def _decoded(path: Path, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding).removeprefix("\ufeff")
    except UnicodeError as error:
        raise ProblemError(f"{path} is not in the encoding {encoding}: {error}. Give another.") from None
    except (LookupError, TypeError, ValueError):
        raise ProblemError(f"There is no encoding {encoding!r}. Give one such as cp1251 or gbk.") from None


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark states, or that the zeros between Latin letters show."""
    marked = next((encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    start = data[:_UTF16_SAMPLE]
    if marked is None and start.count(0) > len(start) // 4:
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    return marked


def _not_text(path: Path) -> ProblemError:
    return ProblemError(f"{path} is not text, or is cut short. Save the table again as CSV or .xlsx.")
