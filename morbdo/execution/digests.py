"""Digests of text, files and installed packages, which change when their contents do."""

import functools
import hashlib
import os
import stat
import sys
import time
from pathlib import Path
from typing import Any

from morbdo.execution.origin import places_of

MISSING = "missing"  #: the digest of a file that is not there
SMALL_FILE = 1_000_000  #: bytes that take a few milliseconds to hash
# Seconds within which two writes may leave a file with the same times, on the coarsest file systems.
_SETTLING = 2.0
# Bytes above which a package is known by its files' names and sizes: reading SciPy would take a second.
_LARGE_PACKAGE = 5_000_000
_large_packages: dict[tuple[str, ...], str] = {}

Stamp = tuple[int, ...]


def sha256(data: Any) -> str:
    """A hash of text or bytes."""
    return hashlib.sha256(
        data.encode(errors="backslashreplace") if isinstance(data, str) else data
    ).hexdigest()


def stamp(path: str | Path) -> Stamp:
    """The size, times and identity of a file, or nothing if there is no such file.

    Both times count: on Windows one of them is that of creation, and the other can be set back.
    """
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return ()
    regular = stat.S_ISREG(status.st_mode)
    return (status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino) if regular else ()


def written_at(file: Stamp) -> float:
    """When a file was last written, in seconds. A time of writing in the future was set by hand."""
    _, modified, changed, _ = file
    return (max(modified, changed) if modified <= time.time_ns() else changed) / 1e9


def file_digest(path: str | Path) -> str:
    """A hash of a file's contents, or `MISSING`."""
    file = stamp(path)
    if not file:
        return MISSING
    unsettled = file[0] <= SMALL_FILE and time.time() - written_at(file) < _SETTLING
    try:
        return (_file_hash.__wrapped__ if unsettled else _file_hash)(os.path.abspath(path), file)
    except OSError:
        return f"{file[0]} bytes written at {file[1]}"


@functools.lru_cache(maxsize=4_096)
def _file_hash(path: str, file: Stamp) -> str:
    with open(path, "rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


def package_digest(package: str) -> str:
    """A hash of an installed package's files. It needs no version number, and does not import the package."""
    places = () if package in sys.stdlib_module_names else tuple(places_of(package))
    if places in _large_packages:
        return _large_packages[places]
    files = sorted((os.path.relpath(file, place), file) for place in places for file in _files_in(place))
    sizes = [stamp(file)[:1] for _, file in files]
    if sum(map(sum, sizes)) <= _LARGE_PACKAGE:
        return sha256(repr([(name, file_digest(file)) for name, file in files]))
    named = [
        (name, file_digest(file) if "version" in name or name == "__init__.py" else size)
        for (name, file), size in zip(files, sizes, strict=True)
    ]
    return _large_packages.setdefault(places, sha256(repr(named)))


def _files_in(place: str) -> list[str]:
    found = [place] if os.path.isfile(place) else []
    for folder, folders, names in os.walk(place):
        folders[:] = [name for name in folders if name not in ("__pycache__", "tests")]
        found += [os.path.join(folder, name) for name in names]
    return found
