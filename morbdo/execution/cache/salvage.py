"""The rows of a damaged SQLite file, read page by page.

SQLite itself stops at the first bad page, and refuses a file that is cut short. The layout is that of
https://sqlite.org/fileformat2.html, sections 1.3 (header), 1.6 (b-tree pages), 2.1 (records) and 4.1 (log).
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

_INDEX_BRANCH, _TABLE_BRANCH, _INDEX_LEAF, _TABLE_LEAF = _KINDS = 2, 5, 10, 13
_HEADER = 100  # bytes of the file's own at the start of the first page
_INTEGER_BYTES = 0, 1, 2, 3, 4, 6, 8  # by serial type


class Pages:
    """What can be read of a database, given its bytes and those of its write-ahead log.

    Attributes
    ----------
    application
        The file's ``application_id``.
    rows
        Those of the tables that have a rowid, each with that.
    keyed
        Those of the other tables and of indices. None stands for one that cannot be read.
    lost
        The numbers of the pages that are missing or overwritten, with whatever rows they had.
    """

    def __init__(self, data: bytes, log: bytes) -> None:
        size = max(_number(data, 16, 2), 512) if _number(data, 16, 2) != 1 else 65_536
        self._pages = {1 + start // size: data[start : start + size] for start in range(0, len(data), size)}
        for start in range(32, len(log) - size - 23, size + 24):
            if log[start + 8 : start + 16] == log[16:24]:  # other frames are from before the log began anew
                self._pages[_number(log, start, 4)] = log[start + 24 : start + 24 + size]
        first = self._pages.get(1, b"")
        self.application, self._usable = _number(first, 68, 4), size - _number(first, 20, 1)
        self.rows: list[tuple[int, list[Any]]] = []
        self.keyed: list[list[Any] | None] = []
        self._linked: set[int] = set()  # the pages that a branch leads to
        sound = {number for number in self._pages if self._read(number)}
        roots = {row[3] for _, row in self.rows if row[0] in ("table", "index")}
        self.lost = (self._linked | roots) - sound

    def _read(self, number: int) -> bool:
        """Take the rows of a page, and say whether it is one of a b-tree."""
        page, start = self._pages[number], _HEADER if number == 1 else 0
        kind, cells = _number(page, start, 1), _number(page, start + 3, 2)
        is_branch = kind in (_INDEX_BRANCH, _TABLE_BRANCH)
        pointers = start + (12 if is_branch else 8)
        if kind not in _KINDS or pointers + 2 * cells > len(page):
            return False
        places = [_number(page, pointers + 2 * cell, 2) for cell in range(cells)]
        if is_branch:
            self._linked |= {_number(page, place, 4) for place in (start + 8, *places)} - {0}
        for place in places if kind != _TABLE_BRANCH else ():
            rowid, row = 0, None
            with suppress(LookupError, ValueError, struct.error):
                rowid, row = self._cell(page, place + (4 if is_branch else 0), kind == _TABLE_LEAF)
            if kind != _TABLE_LEAF:
                self.keyed.append(row)
            elif row:
                self.rows.append((rowid, row))
        return True

    def _cell(self, page: bytes, place: int, has_rowid: bool) -> tuple[int, list[Any]]:
        """A row, of which the end may be in a chain of overflow pages."""
        length, place = _varint(page, place)
        rowid, place = _varint(page, place) if has_rowid else (0, place)
        usable = self._usable
        most = usable - 35 if has_rowid else (usable - 12) * 64 // 255 - 23
        least = (usable - 12) * 32 // 255 - 23
        local = length if length <= most else least + (length - least) % (usable - 4)
        local = local if local <= most else least
        payload, following = bytearray(page[place : place + local]), _number(page, place + local, 4)
        for _ in self._pages:  # a damaged chain may be a circle
            if len(payload) >= length:
                return rowid, list(_columns(bytes(payload[:length])))
            page = self._pages[following]
            payload, following = payload + page[4:usable], _number(page, 0, 4)
        raise ValueError("the row has no end")


def _columns(record: bytes) -> Iterator[Any]:
    end, place = _varint(record, 0)
    start = end
    while place < end:
        serial, place = _varint(record, place)
        if serial in (0, 8, 9):
            yield serial - 8 if serial else None
            continue
        size = (serial - 12) // 2 if serial >= 12 else 8 if serial == 7 else _INTEGER_BYTES[serial]
        value, start = record[start : start + size], start + size
        if serial >= 12:
            yield value.decode(errors="replace") if serial % 2 else value
        else:
            yield struct.unpack(">d", value)[0] if serial == 7 else int.from_bytes(value, signed=True)


def _varint(data: bytes, place: int) -> tuple[int, int]:
    """A number of seven bits a byte, and the place after it."""
    value = 0
    for end in range(place, place + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    raise ValueError("no length or id in a cache is so large")


def _number(data: bytes, place: int, size: int) -> int:
    return int.from_bytes(data[place : place + size])
