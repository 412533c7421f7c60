"""Finding the namespace of a function's runs, or else saying why its earlier runs are not used."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from morbdo.errors import ProblemError
from morbdo.execution.cache.contents import Opaque
from morbdo.execution.cache.fingerprint import PYTHON, REMEMBERED, Fingerprint
from morbdo.execution.cache.format_1 import MISLABELLED, Upgrade
from morbdo.execution.cache.store import Dependency, Namespace, Store
from morbdo.execution.cache.watch import changed
from morbdo.execution.digests import file_digest
from morbdo.problem.function import Function


class _InitialState(NamedTuple):
    digest: str
    parts: dict[str, str]
    own: frozenset[str]  #: the parts that the function is known to change


_initial_states: dict[str, _InitialState] = {}  # by the digest in which a run left the function


_LISTED = 4  # changes that a message names


class ByVersion:
    """The namespace of a function that states its version."""

    def __init__(self, store: Store, function: Function, version: str) -> None:
        self._store, self._function, self._version = store, function, version

    def find(self) -> list[Namespace]:
        """The namespaces that are valid for the function."""
        function = self._function
        return [
            namespace
            for namespace in self._store.namespaces()
            if (namespace.name, namespace.version) == (function.name, self._version)
            and (
                namespace.inputs is None
                or (namespace.inputs, namespace.outputs) == ([*function.inputs], [*function.outputs])
            )
        ]

    def add(self, pointwise: bool) -> int:
        """Begin a namespace for it."""
        return self._store.add(self._function, pointwise, self._version, None)

    def unused(self) -> str | None:
        """A note on the earlier runs of the function."""
        namespace = next(iter(_earlier(self._store, self._function)), None)
        if namespace is None:
            return None
        reason = f"they are of version {namespace.version!r}, and it is now {self._version!r}"
        if namespace.fingerprint is not None:
            reason = f"it had no version then, and is now {self._version!r}"
        return _unused(self._store, self._function, namespace, _rewired(self._function, namespace) or reason)


class ByFingerprint:
    """The namespace of a function that is known by what it consists of."""

    def __init__(self, store: Store, function: Function, notice: Callable[[str], None]) -> None:
        self._store, self._function, self._notice = store, function, notice
        self.fingerprint = Fingerprint.of(function)
        self.named = {
            name: path for name, path in self.fingerprint.files.items() if path.absolute() not in store.files
        }
        self.drift = Drift(function, self.fingerprint)
        self._digests = {name: file_digest(path) for name, path in self.named.items()}
        upgrade = Upgrade(store, function, store.namespaces())
        self._objection = upgrade.objection
        if upgrade.namespace is not None:
            with store.transaction():
                self._describe(upgrade.namespace.id)
                notes = list(upgrade.finish(self.named))
            for note in notes:
                notice(note)

    def find(self) -> list[Namespace]:
        """The valid namespaces, also those in which the function was asked for other outputs."""
        same = filter(self._is_same, self._store.namespaces())
        return [namespace for namespace in same if not self._changed_files(namespace)]

    def _is_same(self, namespace: Namespace) -> bool:
        """Releases that did not read memos have left fingerprints without any part for them."""
        if not any(name.startswith(REMEMBERED) for name in namespace.parts or ()):
            return namespace.fingerprint in (self.drift.digest, self.fingerprint.forgetful)
        return namespace.fingerprint == self.drift.digest

    def add(self, pointwise: bool) -> int:
        """Begin a namespace for it."""
        namespace = self._store.add(self._function, pointwise, None, self.drift.digest)
        self._describe(namespace)
        return namespace

    def _describe(self, namespace: int) -> None:
        self._store.describe(namespace, self._function, self.drift.digest, self.drift.parts)
        for name, digest in self._digests.items():
            self._store.depend(namespace, name, Dependency(digest))

    def _changed_files(self, namespace: Namespace) -> list[str]:
        return changed(namespace, self._store.dependencies(namespace.id), self.named)

    def unused(self) -> str | None:
        """A note on the earlier runs of the function: those from which it differs least."""
        if self._objection is not None:
            return _unused(self._store, self._function, *self._objection)
        earlier = _earlier(self._store, self._function)
        if not earlier:
            return None
        changes, namespace = min(
            ((self._changes(namespace), namespace) for namespace in earlier),
            key=lambda c: len(c[0]) if c[1].parts else _LISTED,
        )
        if namespace.format_1 is not None:
            reason = "something has changed since an earlier morbdo made them, and that did not record what"
        elif namespace.fingerprint is None:
            reason = f"they are of version {namespace.version!r}, and it now states none"
        elif changes:
            more = f" and {len(changes) - _LISTED} more" if len(changes) > _LISTED else ""
            reason = f"there is a change in {', '.join(changes[:_LISTED])}{more}"
        else:
            reason = _rewired(self._function, namespace) or "what it holds is arranged differently"
        return _unused(self._store, self._function, namespace, reason)

    def _changes(self, namespace: Namespace) -> list[str]:
        old, new = namespace.parts or {}, self.drift.parts
        parts = [name for name in old if name in new and old[name] != new[name]]
        # What has come or gone is mostly the result of a change in what holds it.
        parts = parts or sorted(old.keys() ^ new.keys())
        same = self._is_same(namespace)
        files = [name for name in self._changed_files(namespace) if same or name in self.named]
        return [PYTHON] if PYTHON in parts else list(dict.fromkeys(files + ([] if same else parts)))


def _earlier(store: Store, function: Function) -> list[Namespace]:
    """The namespaces with runs that were probably this function's, the newest first."""
    return [
        namespace
        for namespace in store.namespaces()
        if (namespace.name == function.name or {*namespace.outputs} & {*function.outputs})
        and store.count(namespace.id)
    ]


def _rewired(function: Function, namespace: Namespace) -> str:
    if namespace.name != function.name:
        return f"they have the outputs {namespace.name}"
    if namespace.inputs is not None and namespace.inputs != [*function.inputs]:
        return f"they have the inputs {', '.join(namespace.inputs)}"
    return ""


def _unused(store: Store, function: Function, namespace: Namespace, reason: str) -> str:
    count = store.count(namespace.id)
    runs = (
        f"{count:,} cached runs of {function.name!r} are"
        if count > 1
        else f"1 cached run of {function.name!r} is"
    )
    note = f"{runs} not used: {reason}."
    if _rewired(function, namespace) or reason == MISLABELLED:
        return note
    return (
        f"{note} If its results are the same, stop, and give it version={namespace.version!r} to keep them."
    )


class Drift:
    """Follows what a function changes in itself as it runs, such as a counter, a timer or a dict of results.

    Such changes alter its fingerprint. A new process finds the function as it was at first, but this process
    does not, so it remembers which later fingerprint stands for which initial one. Any other edit, even of
    the same list, gives an unknown fingerprint.

    A change counts as the function's own, and not that of a callback or another thread, if it was made in
    the first batch, or between more than half of the fingerprints taken and more than once. So does
    whatever a memo has come to remember.

    Attributes
    ----------
    digest, parts
        Of the function as it was before it first ran.
    remembered_files
        Those that its memos may be holding on to: name → digest.
    """

    def __init__(self, function: Function, fingerprint: Fingerprint) -> None:
        self._function, self._start = function, fingerprint.parts
        first = _initial_states.get(
            fingerprint.digest, _InitialState(fingerprint.digest, fingerprint.parts, frozenset())
        )
        self.digest, self.parts, self._own = first
        self._last, self._batches, self._fingerprints = fingerprint.parts, 0, 0
        self._changes: Counter[str] = Counter()
        self._memories = fingerprint.memories
        self.remembered_files = {name: d for memory in self._memories for name, d in memory.files.items()}

    def after_batch(self) -> None:
        """Look at the function after batches 1, 2, 4, 8, …, since a large one takes long to read."""
        self._batches += 1
        if self._batches.bit_count() == 1:
            self._take_fingerprint()

    def _take_fingerprint(self) -> Fingerprint | None:
        try:
            now = Fingerprint.of(self._function)
        except (Opaque, ProblemError, RuntimeError):  # the last if another thread is changing it
            return None
        self._changes.update(_differing(self._last, now.parts))
        self._last, self._fingerprints = now.parts, self._fingerprints + 1
        if self._fingerprints == 1 and self._batches:
            self._own |= set(self._changes)
        return now

    def close(self, files: dict[str, str]) -> None:
        """Remember the function's present state, if it is all its own doing. Its runs have read `files`."""
        now = self._take_fingerprint()
        own = self._own | {
            name
            for name, count in self._changes.items()
            if count > max(self._fingerprints / 2, 1) or name.startswith(REMEMBERED)
        }
        if now is None or not own.issuperset(_differing(self._start, now.parts)):
            return
        if sum(memory.note_learnt(files) for memory in self._memories):
            now = self._take_fingerprint()
        if now is not None and now.digest != self.digest:
            _initial_states[now.digest] = _InitialState(self.digest, self.parts, own)


def _differing(old: dict[str, str], new: dict[str, str]) -> list[str]:
    """A part that is new is in one that has changed, so it need not be named."""
    return [name for name, digest in old.items() if new.get(name) != digest]
