"""Finding the series that a function's runs belong to, or else saying why the earlier runs do not hold."""

from collections.abc import Callable

from morbdo.execution.cache import dependencies
from morbdo.execution.cache.drift import Drift
from morbdo.execution.cache.fingerprint import PYTHON, Fingerprint
from morbdo.execution.cache.store import Dependency, Series, Store
from morbdo.execution.cache.upgrade import MISLABELLED, Upgrade
from morbdo.execution.digests import file_digest
from morbdo.model.function import Function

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
        return dependencies.changed(series, self._store.dependencies(series.id), self.named)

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
