"""Finding the files that a `Command` names, although it runs in a folder of its own."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from morbdo.disk import find_path
from morbdo.errors import ProblemError

_SCRIPTS = {".awk", ".bash", ".bat", ".edp", ".jar", ".jl", ".js", ".lua", ".m", ".pl", ".ps1", ".py", ".r"}
_SCRIPTS |= {".rb", ".sce", ".sh", ".tcl"}


def is_script(path: Path) -> bool:
    """Whether a file is something to run, and so cannot be what the program writes."""
    return path.suffix.lower() in _SCRIPTS


@dataclass(frozen=True)
class Places:
    """The folders from which relative paths start."""

    folders: tuple[Path, ...]

    def find(self, name: str | Path) -> Path | None:
        """The file or folder of that name. Two different files are refused rather than chosen between."""
        return find_path(name, self.folders)

    def file(self, name: str | Path, what: str) -> Path:
        """The file of that name, which has to be there."""
        path = self.find(name)
        if path is None or not path.is_file():
            raise ProblemError(
                f"The {what} {str(name)!r} is not a file{self._searched(name)}. Check its path."
            )
        if not os.access(path, os.R_OK):
            raise ProblemError(f"The {what} {path} cannot be read. Check its permissions.")
        return path

    def program(self, name: str, search_path: str | None) -> Path:
        """The executable of that name: on the search path, or else in one of the folders."""
        listed = None if os.path.dirname(name) else shutil.which(name, path=search_path)
        path = Path(listed).absolute() if listed else self.find(name)
        if path is None or not path.is_file():
            where = self._searched(name) if os.path.dirname(name) else " on the PATH"
            split = " Give each argument as an item of its own: there is no shell." if " " in name else ""
            raise ProblemError(
                f"The program {name!r} was not found{where}. Install it, or give its whole path.{split}"
            )
        if not os.access(path, os.X_OK):
            raise ProblemError(
                f"The program {path} is not executable. Make it so, or put its interpreter first, "
                "as in [sys.executable, 'solver.py']."
            )
        return path

    def portable(self, path: Path) -> str:
        """A file's path in a form that stays the same when the problem's folder is moved."""
        home = self.folders[-1]
        return f"./{path.relative_to(home).as_posix()}" if path.is_relative_to(home) else str(path)

    def _searched(self, name: str | Path) -> str:
        return "" if os.path.isabs(name) else f" in {' or '.join(map(str, self.folders))}"
