"""Finding the series that a function's runs belong to, or else saying why the earlier runs do not hold."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from morbdo.errors import ProblemError
from morbdo.execution.cache.contents import Unreadable
from morbdo.execution.cache.fingerprint import PYTHON, Fingerprint
from morbdo.execution.cache.format_1 import MISLABELLED, Upgrade
from morbdo.execution.cache.store import Dependency, Series, Store
from morbdo.execution.cache.watch import changed
from morbdo.execution.digests import file_digest
from morbdo.problem.function import Function

# What a function changes in itself as it runs, such as a counter, a timer or a dict of its results.
#
# A new process finds all that as it was at first. This process does not, so it remembers which later
# fingerprint stands for which first one. Any other edit, also of the same list, gives an unknown
# fingerprint.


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


# Finding the series that a function's runs belong to, or else saying why the earlier runs do not hold.


_LISTED = 4  # changes that a message names


class ByVersion:
    """The series of a function that states its version."""

    def __init__(self, store: Store, function: Function, version: str) -> None:
        self._store, self._function, self._version = store, function, version

    def find(self) -> list[Series]:
        """The series that hold for the function."""
        function = self._function
        return [
            series
            for series in self._store.series()
            if (series.name, series.version) == (function.name, self._version)
            and (
                series.inputs is None
                or (series.inputs, series.outputs) == ([*function.inputs], [*function.outputs])
            )
        ]

    def add(self, pointwise: bool) -> int:
        """Begin a series for it."""
        return self._store.add(self._function, pointwise, self._version, None)

    def unused(self) -> str | None:
        """A note on the earlier runs of the function."""
        series = next(iter(_earlier(self._store, self._function)), None)
        if series is None:
            return None
        reason = f"they are of version {series.version!r}, and it is now {self._version!r}"
        if series.fingerprint is not None:
            reason = f"it had no version then, and is now {self._version!r}"
        return _unused(self._store, self._function, series, _rewired(self._function, series) or reason)


class ByFingerprint:
    """The series of a function that is known by what it consists of."""

    def __init__(self, store: Store, function: Function, notice: Callable[[str], None]) -> None:
        self._store, self._function, self._notice = store, function, notice
        self.fingerprint = Fingerprint.of(function)
        self.named = {
            name: path for name, path in self.fingerprint.files.items() if path.absolute() not in store.files
        }
        self.drift = Drift(function, self.fingerprint)
        self._digests = {name: file_digest(path) for name, path in self.named.items()}
        upgrade = Upgrade(store, function, store.series())
        self._objection = upgrade.objection
        if upgrade.series is not None:
            with store.transaction():
                self._describe(upgrade.series.id)
                notes = list(upgrade.finish(self.named))
            for note in notes:
                notice(note)

    def find(self) -> list[Series]:
        """The series that hold for the function, also those in which it was asked for other outputs."""
        same = (series for series in self._store.series() if series.fingerprint == self.drift.digest)
        return [series for series in same if not self._changed_files(series)]

    def add(self, pointwise: bool) -> int:
        """Begin a series for it."""
        series = self._store.add(self._function, pointwise, None, self.drift.digest)
        self._describe(series)
        return series

    def _describe(self, series: int) -> None:
        self._store.describe(series, self._function, self.drift.digest, self.drift.parts)
        for name, digest in self._digests.items():
            self._store.depend(series, name, Dependency(digest))

    def _changed_files(self, series: Series) -> list[str]:
        return changed(series, self._store.dependencies(series.id), self.named)

    def unused(self) -> str | None:
        """A note on the earlier runs of the function: those from which it differs least."""
        if self._objection is not None:
            return _unused(self._store, self._function, *self._objection)
        earlier = _earlier(self._store, self._function)
        if not earlier:
            return None
        changes, series = min(
            ((self._changes(series), series) for series in earlier),
            key=lambda c: len(c[0]) if c[1].parts else _LISTED,
        )
        if series.format_1 is not None:
            reason = "something has changed since an earlier morbdo made them, and that did not record what"
        elif series.fingerprint is None:
            reason = f"they are of version {series.version!r}, and it now states none"
        elif changes:
            more = f" and {len(changes) - _LISTED} more" * (len(changes) > _LISTED)
            reason = f"there is a change in {', '.join(changes[:_LISTED])}{more}"
        else:
            reason = _rewired(self._function, series) or "what it holds is arranged differently"
        return _unused(self._store, self._function, series, reason)

    def _changes(self, series: Series) -> list[str]:
        old, new = series.parts or {}, self.drift.parts
        parts = [name for name in old if name in new and old[name] != new[name]]
        # What has come or gone is mostly the result of a change in what holds it.
        parts = parts or sorted(old.keys() ^ new.keys())
        same = series.fingerprint == self.drift.digest
        files = [name for name in self._changed_files(series) if same or name in self.named]
        return [PYTHON] if PYTHON in parts else list(dict.fromkeys(files + ([] if same else parts)))


def _earlier(store: Store, function: Function) -> list[Series]:
    """The series with runs that were probably this function's, the newest first."""
    return [
        series
        for series in store.series()
        if (series.name == function.name or {*series.outputs} & {*function.outputs})
        and store.count(series.id)
    ]


def _rewired(function: Function, series: Series) -> str:
    if series.name != function.name:
        return f"they have the outputs {series.name}"
    if series.inputs is not None and series.inputs != [*function.inputs]:
        return f"they have the inputs {', '.join(series.inputs)}"
    return ""


def _unused(store: Store, function: Function, series: Series, reason: str) -> str:
    count = store.count(series.id)
    runs = (
        f"{count:,} cached runs of {function.name!r} are"
        if count > 1
        else f"1 cached run of {function.name!r} is"
    )
    note = f"{runs} not used: {reason}."
    if _rewired(function, series) or reason == MISLABELLED:
        return note
    return f"{note} If its results are the same, stop, and give it version={series.version!r} to keep them."
