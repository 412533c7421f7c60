"""Finding, reading and writing whole files, with errors that name the cause."""

import filecmp
import os
import secrets
import shutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from morbdo.errors import ProblemError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """`path` as a `Path`, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise ProblemError(f"path must be the name of a file, not {path!r:.80}.")
    return Path(os.path.expanduser(path))


def search_folders() -> tuple[Path, ...]:
    """Where a relative path in a problem may start: the working directory, and the problem's own folder.

    That is the folder of the file whose code called into morbdo. The built-in problems count as such files.
    """
    frame = sys._getframe()
    while frame.f_back and _is_library(frame.f_globals.get("__name__", "")):
        frame = frame.f_back
    source = frame.f_globals.get("__file__")
    beside = [Path(source).absolute().parent] if isinstance(source, str) else []
    return tuple(dict.fromkeys([Path.cwd(), *beside]))


def _is_library(module: str) -> bool:
    return module.startswith("morbdo.") and not module.startswith("morbdo.problems.")


def find_path(name: PathLike, folders: Sequence[Path]) -> Path | None:
    """The file, or else the folder, of that name in `folders`. Two files that differ are refused."""
    name = os.path.expanduser(name)
    found = [folder / name for folder in folders if os.path.exists(folder / name)]
    files = [path for path in found if path.is_file()]
    if len(files) == 2 and not files[0].samefile(files[1]) and not filecmp.cmp(files[0], files[1], False):
        raise ProblemError(
            f"{name!r} could be {files[0]} or {files[1]}, and they differ. Give the whole path."
        )
    return next(iter(files or found), None)


def read_bytes(path: Path, limit: int, what: str) -> bytes:
    """The contents of a file of at most `limit` bytes."""
    try:
        with open(path, "rb") as file:
            # A pipe or a device reports no size, so the read has a limit too.
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > limit else file.read(size or limit + 1)
    except OSError as error:
        raise ProblemError(f"Cannot read {path}: {error.strerror}. Give the path of a {what}.") from None
    if max(size, len(data)) > limit:
        raise ProblemError(f"{path} is larger than {limit // 10**6:,} MB, the limit for a {what}.")
    return data


def write_bytes(path: Path, data: bytes) -> None:
    """Write a file, and any missing folders. It is replaced whole or, on any failure, left as it was."""
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            path.write_bytes(data)  # a device or a pipe takes it; a folder or a protected file says why not
        else:
            _replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise ProblemError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def _replace(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # Not tempfile, whose files only their owner can read.
    temporary = path.with_name(f".morbdo-{secrets.token_hex(6)}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
