"""Notes: what a user is told about a result, in its ``notes`` and as warnings."""

import sys
import warnings
from enum import Enum, auto
from typing import Self

from morbdo.errors import MorbdoWarning


class Kind(Enum):
    """What a note is about. A kind is listed here once some code must tell it from the others."""

    OTHER = auto()
    FRONT = auto()  #: a sweep passes on a remark of one of its fronts


class Note(str):
    """A message with a kind, so that code can select it without reading its words.

    To users and in files it is plain text, and plain text serves wherever no code selects it.
    """

    kind: Kind

    def __new__(cls, text: str, kind: Kind = Kind.OTHER) -> Self:
        note = super().__new__(cls, text)
        note.kind = kind
        return note


def as_note(message: str) -> Note:
    """`message` itself if it is a `Note`, and otherwise a note of no particular kind."""
    return message if isinstance(message, Note) else Note(message)


def warn(*notes: str, category: type[Warning] = MorbdoWarning) -> None:
    """Raise each note as a warning, at the user's line that called into morbdo."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("morbdo", "contextlib"):
        frame, level = frame.f_back, level + 1
    for note in notes:
        warnings.warn(note, category, stacklevel=level)
