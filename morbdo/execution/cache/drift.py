"""What a function changes in itself as it runs, such as a counter, a timer or a dict of its results.

A new process finds all that as it was at first. This process does not, so it remembers which later
fingerprint stands for which first one. Any other edit, also of the same list, gives an unknown fingerprint.
"""

from collections import Counter
from typing import NamedTuple

from morbdo.errors import ProblemError
from morbdo.execution.cache.contents import Unreadable
from morbdo.execution.cache.fingerprint import Fingerprint
from morbdo.model.function import Function


class _First(NamedTuple):
    digest: str
    parts: dict[str, str]
    own: frozenset[str]  #: the parts that the function is known to change


_firsts: dict[str, _First] = {}  # by the digest in which a run left the function


class Drift:
    """Tells the function's own changes from those that a callback or another thread makes during a run.

    Its own are those of its first batch, and those that go on all the time.

    Attributes
    ----------
    digest, parts
        Of the function as it was before it first ran.
    """

    def __init__(self, function: Function, fingerprint: Fingerprint) -> None:
        self._function, self._start = function, fingerprint.parts
        first = _firsts.get(fingerprint.digest, _First(fingerprint.digest, fingerprint.parts, frozenset()))
        self.digest, self.parts, self._own = first
        self._last, self._batches, self._looks = fingerprint.parts, 0, 0
        self._changes: Counter[str] = Counter()

    def after_batch(self) -> None:
        """Look at the function after batches 1, 2, 4, 8, …, since a large one takes long to read."""
        self._batches += 1
        if self._batches.bit_count() == 1:
            self._look()

    def _look(self) -> Fingerprint | None:
        try:
            now = Fingerprint.of(self._function)
        except (Unreadable, ProblemError, RuntimeError):  # the last if another thread is changing it
            return None
        self._changes.update(_differing(self._last, now.parts))
        self._last, self._looks = now.parts, self._looks + 1
        if self._looks == 1 and self._batches:
            self._own |= set(self._changes)
        return now

    def close(self) -> None:
        """Remember the function's present state, if it is all its own doing."""
        now = self._look()
        own = self._own | {name for name, count in self._changes.items() if count > max(self._looks / 2, 1)}
        if (
            now is not None
            and now.digest != self.digest
            and own.issuperset(_differing(self._start, now.parts))
        ):
            _firsts[now.digest] = _First(self.digest, self.parts, own)


def _differing(old: dict[str, str], new: dict[str, str]) -> list[str]:
    """A part that is new is in one that has changed, so it need not be named."""
    return [name for name, digest in old.items() if new.get(name) != digest]
