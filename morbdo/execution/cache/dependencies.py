"""Whether the files that a series depends on are still as it found them."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path

from morbdo.execution.audit import PACKAGE
from morbdo.execution.cache.store import Dependency, Series
from morbdo.execution.digests import MISSING, file_digest, package_digest, stamp

#: In place of a digest, where runs were made with more than one content. No file matches it.
MIXED = "mixed"


def digest_of(name: str, named: Mapping[str, Path]) -> str:
    """The present digest of a package, of a file that the function names, or of the file at that path."""
    if name.startswith(PACKAGE):
        return package_digest(name.removeprefix(PACKAGE))
    return file_digest(named.get(name, name))


def changed(series: Series, dependencies: Mapping[str, Dependency], named: Mapping[str, Path]) -> list[str]:
    """The names of those that are not as they were."""
    return [
        name
        for name, was in dependencies.items()
        if not (was.log and _as_left(named.get(name, Path(name)), was))
        and (digest_of(name, named) != was.digest or _differs_here(name, was, series.folder))
    ]


def grown(dependencies: Mapping[str, Dependency], named: Mapping[str, Path]) -> list[str]:
    """The logs to which something other than a finished run has added."""
    return [
        name
        for name, was in dependencies.items()
        if was.log
        and stamp(named.get(name, name))[:1] > (was.log[0],)
        and digest_of(name, named) != was.digest
    ]


def _as_left(path: Path, was: Dependency) -> bool:
    """Whether a log is cleared, or begins as the last run left it. Runs that were killed may have added."""
    assert was.log is not None
    size, digest = was.log
    if was.digest == MIXED or not any(stamp(path)[:1]):
        return was.digest != MIXED
    start = hashlib.sha256()
    try:
        with path.open("rb") as file:
            while size and (block := file.read(min(size, 1 << 20))):
                start.update(block)
                size -= len(block)
    except OSError:
        return False
    return start.hexdigest() == digest


def _differs_here(name: str, was: Dependency, folder: str | None) -> bool:
    """A whole path may have been made from the working directory, and this may be an edited copy of that."""
    if folder is None or not os.path.isabs(name) or not Path(name).is_relative_to(folder):
        return False
    return file_digest(Path(name).relative_to(folder)) not in (was.digest, MISSING)
