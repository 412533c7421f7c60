"""One function's share of the cache: finding its entries, and adding only those that are truly its own."""

import json
import logging
import os
from collections import Counter
from collections.abc import Callable

from morbdo.arrays import Floats
from morbdo.errors import ProblemError
from morbdo.execution.cache.contents import Unreadable, file_digest
from morbdo.execution.cache.fingerprint import Fingerprint
from morbdo.execution.cache.store import Store
from morbdo.execution.workers.task import Outcome
from morbdo.model.function import Function

# The counts of evaluations after which a function is read again, to find its tallies.
_REVIEWS = {1, 2, 3, 4, 8, 16, 32, 64, 128}

_log = logging.getLogger(__name__)


class Entries:
    """The stored evaluations of one function, as it was when the run began.

    A function may keep a *tally*: a counter, a list of the points seen, a log file named in a command.
    That is no part of what it computes, and would give it a new fingerprint for every run. So whatever
    goes up more than once while the function runs is recorded as a tally and left out from then on.
    Something that is set once, such as a table loaded at the first call, stays in.
    """

    def __init__(self, store: Store, function: Function, warn: Callable[[str], None]) -> None:
        self._store, self._function, self._warn = store, function, warn
        self._id: int | None = None
        self._tallies: frozenset[str] = frozenset()
        self._rises: Counter[str] = Counter()
        self._added, self._trouble = 0, ""
        #: Whether an earlier run found the function to be pointwise at its first batch.
        self.pointwise = False
        try:
            self._print = Fingerprint.of(function)
        except Unreadable as error:
            self._trouble = (
                f"it holds {error}, in which a change could not be noticed. Keep that in an object whose "
                "__getstate__ returns what identifies it, such as a file name and a version"
            )
            return
        self._levels, self._limits = self._print.levels, json.dumps(self._print.limits)
        self._stamps = dict.fromkeys(self._print.sources, 0)
        for tallies in store.tallies(function.name):
            if found := store.find(self._print.digest(tallies)):
                (self._id, self.pointwise), self._tallies = found, tallies
                break

    def begin(self, pointwise: bool) -> None:
        """Get ready for the first evaluation; `pointwise` says whether a later run can skip the probe."""
        self.pointwise = pointwise
        if self._trouble:
            self._warn(f"{self._function.name!r} is not cached: {self._trouble}.")
        elif self._id is None:
            if self._store.tallies(self._function.name):
                _log.info("%r has changed, so its earlier evaluations are not used", self._function.name)
            self._id = self._enter()

    def _enter(self) -> int:
        digest = self._print.digest(self._tallies)
        return self._store.enter(self._function.name, digest, self._tallies, self.pointwise)

    def get(self, row: Floats) -> Outcome | None:
        """The stored outcome at `row`. A failure counts only under the time limits that it had."""
        found = None if self._id is None else self._store.get(self._id, row)
        if found is None or (found[1] is not None and found[2] != self._limits):
            return None
        return Outcome(found[0], crash=found[1] or "")

    def put(self, row: Floats, outcome: Outcome) -> None:
        """Commit an outcome."""
        if self._id is None or not self._unedited():
            return
        failure, limits = (outcome.crash, self._limits) if outcome.failed else (None, None)
        self._store.put(self._id, row, outcome.values, failure, limits)
        self._added += 1
        if self._added in _REVIEWS:
            self.review()

    def _unedited(self) -> bool:
        """Whether the program and its files are still those of the fingerprint."""
        for path, stamp in self._stamps.items():
            self._stamps[path] = os.stat(path).st_ctime_ns if os.path.exists(path) else -1
            if self._stamps[path] != stamp and file_digest(path) != self._print.sources[path]:
                self._id = None
                self._warn(
                    f"{path} changed during the run, so the result mixes two versions of "
                    f"{self._function.name!r}, and its evaluations are no longer cached. Run again."
                )
                return False
        return True

    def review(self) -> None:
        """Look for tallies, and file the entries under the fingerprint that leaves them out."""
        if self._id is None or not self._added:
            return
        try:
            levels = Fingerprint.of(self._function).levels
        except (Unreadable, ProblemError, RuntimeError):  # the last if another thread is changing it
            return
        self._rises.update(path for path, level in levels.items() if level > self._levels.get(path, 0))
        self._levels = levels
        tallies = self._tallies | {path for path, count in self._rises.items() if count > 1}
        if tallies != self._tallies:
            old, self._tallies = self._id, tallies
            self._id = self._enter()
            if self._id != old:
                self._store.move(old, self._id)
