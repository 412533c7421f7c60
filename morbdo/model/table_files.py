"""The tables that a problem names, which may lie in the working directory or beside its own file."""

import filecmp
import os
import re
import sys
from pathlib import Path

from morbdo.errors import ProblemError
from morbdo.tables.read import OpenTable, open_table

_WITH_SHEET = re.compile(r"(.+\.xls[xm]):.+", re.IGNORECASE)


def open_named(path: str | os.PathLike[str], encoding: str | None) -> OpenTable:
    """Two different files of that name are refused rather than chosen between."""
    name, frame = os.path.expanduser(path), sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("morbdo.model."):
        frame = frame.f_back
    folder = Path(frame.f_globals.get("__file__") or "").parent
    file = sheet[1] if (sheet := _WITH_SHEET.fullmatch(name)) else name
    if not os.path.isfile(folder / file):
        return open_table(path, encoding=encoding)
    if os.path.isfile(file) and not filecmp.cmp(file, folder / file, shallow=False):
        raise ProblemError(
            f"{file!r} could be {Path(file).absolute()} or {(folder / file).absolute()}, and they differ. "
            "Give the whole path."
        )
    return open_table(folder / name, encoding=encoding)
