"""Where commands write, without ever losing what was there."""

import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, Literal, get_args

from morbdo.errors import ProblemError

REPORT_NAME = "report.html"
RUN_FILES = (
    REPORT_NAME,
    "result.json",
    "fronts.csv",
    "fronts.png",
    "surrogate.png",
    "verification.csv",
    "verification.png",
)
FIGURES = (".png", ".svg", ".pdf")
PlotKind = Literal["fronts", "parallel", "price", "variables", "convergence"]
_PLOTS = tuple(name for kind in get_args(PlotKind) if (name := f"{kind}.png") not in RUN_FILES)


def check_writable(folder: Path) -> None:
    """Find out now, and without leaving a trace, whether files can be written in `folder`."""
    try:
        nearest = next(path for path in (folder, *folder.parents) if path.exists() or path.is_symlink())
        with tempfile.TemporaryDirectory(dir=nearest, prefix=".morbdo-") as trial:
            Path(trial, *(part for part in folder.relative_to(nearest).parts if part != "..")).mkdir(
                parents=True, exist_ok=True
            )
    except OSError as error:
        raise ProblemError(
            f"Cannot write in {folder}: {error.strerror}. Choose another place with --out."
        ) from None


def check_output(path: Path, suffixes: Iterable[str], inputs: Iterable[Path]) -> str:
    """Refuse an ``--out`` file that cannot be written or is an input. Returns the line that reports it."""
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise ProblemError(f"--out must be a file that ends in {', '.join(suffixes)}, not {path}.")
    sources = (source / "result.json" if source.is_dir() else source for source in inputs)
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise ProblemError(f"--out {path} would overwrite an input. Choose another name.")
    check_writable(path.parent)
    return f"{'Replaced' if path.exists() else 'Wrote'} {path}"


def default_output(results: Sequence[Path], name: str) -> Path:
    """Beside one result, and after it if it has a name of its own. For several, in the current folder."""
    if len(results) > 1:
        return Path(name)
    (result,) = results
    if result.is_dir():
        return result / name
    return result.with_name((f"{result.stem}-" if result.name != "result.json" else "") + name)


class RunFolder:
    """The folder of a run. The files of any other run move to a subfolder when this one first writes.

    With its result go the figures that ``morbdo plot`` has written beside it under their default names.

    Parameters
    ----------
    overwrite
        Delete them instead.
    """

    def __init__(self, path: Path, overwrite: bool) -> None:
        check_writable(path)
        self.path, self._overwrite = path, overwrite
        self.earlier: Path | None = None  #: where another run's files went
        self.stale: list[str] = []  #: figures with other names, which stayed when a result went
        self._written: dict[str, tuple[int, int]] = {}

    @property
    def files(self) -> list[Path]:
        """What this run has written."""
        return [self.path / name for name in RUN_FILES if name in self._written]

    def write(self, name: str, save: Callable[[Path], Any]) -> None:
        """Have `save` write the file `name`."""
        # Checked every time, since a second run may be writing here too.
        others = [n for n in RUN_FILES if self._stamp(n) not in (None, self._written.get(n))]
        try:
            if "result.json" in others:
                others += [plot for plot in _PLOTS if (self.path / plot).is_file()]
                figures = (path.name for path in self.path.iterdir() if path.suffix.lower() in FIGURES)
                self.stale = sorted(set(figures) - set(others))
            if others and not self._overwrite:
                self.earlier = self._subfolder()
                for other in others:
                    (self.path / other).rename(self.earlier / other)
            try:
                save(self.path / name)
            finally:  # Ctrl-C can come just after the file has appeared
                if stamp := self._stamp(name):
                    self._written[name] = stamp
            for other in set(others) - {name} if self._overwrite else ():
                (self.path / other).unlink()
        except OSError as error:
            raise ProblemError(f"Cannot clear {self.path}: {error.strerror}. Use another --out.") from None

    def _stamp(self, name: str) -> tuple[int, int] | None:
        with suppress(OSError):
            status = (self.path / name).lstat()
            return status.st_ino, status.st_mtime_ns
        return None

    def _subfolder(self) -> Path:
        """A new one, numbered beyond all that are there."""
        numbers = (path.name.removeprefix("earlier-") for path in self.path.glob("earlier-*"))
        for number in count(1 + max((int(n) for n in numbers if n.isdecimal()), default=0)):
            with suppress(FileExistsError):
                (subfolder := self.path / f"earlier-{number}").mkdir()
                break
        return subfolder
