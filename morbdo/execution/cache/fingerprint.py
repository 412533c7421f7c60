"""A function's fingerprint: a digest, the same in every process, of its code and all that it can reach."""

import os
from collections import deque
from collections.abc import Collection
from pathlib import Path
from typing import Any

from morbdo.execution.cache.contents import PLAIN, Contents, File, Unreadable, contents, file_digest, sha256
from morbdo.execution.command.command import Command
from morbdo.model.function import Function

_MOST_PARTS = 2_000_000


class Fingerprint:
    """What a function consists of at one moment, as parts that each have a path such as ``f.table[2]``.

    Attributes
    ----------
    levels
        Path → a number that goes up where a tally is kept: a whole number's value, a list's length, a
        file's time of writing.
    limits
        The time limits of its commands. They decide which runs fail but no value, so they are not parts.
    sources
        Its programs, scripts and templates, each with its digest.
    """

    def __init__(self, subject: Any) -> None:
        self.levels: dict[str, int] = {}
        self.limits: list[float | None] = []
        self.sources: dict[Path, str] = {}
        self._parts: list[tuple[str, str, str]] = []  # path, the outermost list that it is in, text
        # What is met inside a list is read again outside it, since the list may be left out as a tally.
        seen: dict[tuple[str, int], tuple[str, Any]] = {}
        queue = deque([("f", "", subject)])
        while queue:
            path, within, value = queue.popleft()
            if type(value) not in PLAIN and type(value) is not tuple:
                first, _ = seen.setdefault((within, id(value)), (path, value))
                if first != path:
                    self._parts.append((path, within, f"as {first}"))
                    continue
            text, inside = self._read(path, value)
            self._parts.append((path, within, str(text)))
            if type(value) is dict:  # the order too, but so that a new key leaves the other parts alone
                self._parts += [(path + label, within, f"#{i}") for i, label in enumerate(inside)]
            elif type(value) in (list, set, deque) and not within:
                self.levels[path], within = len(value), path
            stem = path if len(path) < 200 else sha256(path)
            queue.extend((stem + label, within, item) for label, item in inside.items())
            if len(self._parts) > _MOST_PARTS:
                raise Unreadable("millions of Python objects")

    @classmethod
    def of(cls, function: Function) -> "Fingerprint":
        """The fingerprint of a function as it is wired into a problem."""
        try:
            return cls((function.target, function.inputs, function.outputs, function.positional))
        except RecursionError:
            raise Unreadable("a set whose members lead back to it") from None

    def digest(self, tallies: Collection[str] = ()) -> str:
        """One hash of all the parts but the `tallies`."""
        kept = [
            (path, text)
            for path, within, text in self._parts
            if path not in tallies and within not in tallies
        ]
        return sha256(repr(kept) + "".join(sorted(tallies)))

    def _read(self, path: str, value: Any) -> Contents:
        if type(value) is int:
            self.levels[path] = value
        elif type(value) is File:
            digest = file_digest(value.path)
            if value.source:
                self.sources[value.path] = digest
            elif os.path.isfile(value.path):
                self.levels[path] = value.path.stat().st_mtime_ns
            return digest, {}
        elif isinstance(value, Command):
            self.limits.append(value.timeout)
        return contents(value, lambda member: Fingerprint(member).digest())
