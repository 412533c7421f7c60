"""Finding problems by name or by file, and the commands ``list`` and ``new``."""

import ast
import re
import runpy
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from importlib import import_module, resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from morbdo.cli.options import TABLES, Output
from morbdo.errors import MorbdoError, ProblemError

if TYPE_CHECKING:
    from morbdo.problem.problem import ReliabilityProblem

_ALIKE = 0.75  # of its letters: a name that shares fewer with another is not taken for a typing error
_FILE = re.compile(r"(?P<path>.+\.py)(?::(?P<name>.*))?", re.IGNORECASE | re.DOTALL)
_LIBRARIES = (
    "morbdo",
    "numpy",
    "scipy",
    "pymoo",
    "matplotlib",
    "moocore",
    "rich",
    "pandas",
    "loky",
    "psutil",
    "plotly",
    "jinja2",
    "openpyxl",
    "chardet",
)


def list_problems(*, output: Output = TABLES) -> None:
    """List the built-in problems."""
    from morbdo.display.table import Column, Table

    found = built_in()
    columns = [Column("name", list(found), words=True), Column("problem", list(found.values()), words=True)]
    output.answer(
        [{"name": name, "description": description} for name, description in found.items()],
        Table("Built-in problems", columns, ["Solve one with: morbdo run NAME --beta 2 3"]),
    )


def new(name: str, /, *, output: Output = TABLES) -> None:
    """Write a commented problem file to start from.

    It runs as it is. No existing file is overwritten.

    Parameters
    ----------
    name
        The file to write; .py is added if it is missing.
    """
    path = Path(name if name.endswith(".py") else f"{name}.py")
    if path.name in (".py", "..py", "...py"):
        raise ProblemError(f"{name!r} does not name a file. Try: morbdo new beam")
    if path.stem in (*sys.stdlib_module_names, *_LIBRARIES):
        raise ProblemError(f"{path} would hide the Python module {path.stem!r}. Choose another name.")
    source = resources.files(__package__).joinpath("template.py").read_text(encoding="utf-8")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "x", encoding="utf-8") as file:
            file.write(source)
    except OSError as error:
        cause = "it exists already" if path.exists() else error.strerror
        raise ProblemError(f"Cannot write {path}: {cause}. Choose another name.") from None
    output.answer(
        {"files": [str(path)]},
        f"Wrote {path}. Edit it, or run it as it is:\n"
        f"  morbdo run {shlex.quote(str(path))} --beta 2 3 --verify",
    )


def built_in() -> dict[str, str]:
    """Name → the first line of its docstring, read without running anything."""
    found = {}
    for file in resources.files("morbdo.problems").iterdir():
        if file.name.endswith(".py") and not file.name.startswith(("_", ".")):
            docstring = ast.get_docstring(ast.parse(file.read_bytes())) or ""
            found[file.name.removesuffix(".py").replace("_", "-")] = docstring.partition("\n")[0]
    return dict(sorted(found.items()))


@contextmanager
def open_problem(reference: str) -> Iterator[tuple[str, "ReliabilityProblem"]]:
    """A name for its results, and the problem: a built-in one, ``FILE.py`` or ``FILE.py:NAME``.

    For as long as it is open, a file can import its siblings.
    """
    file = _FILE.fullmatch(reference)
    if file is None:
        name, known = reference.lower().replace("_", "-"), built_in()
        if name not in known:
            hint = _meant(Path(reference), reference) or "See the built-in ones with: morbdo list"
            raise ProblemError(f"{reference!r} is neither a built-in problem nor a FILE.py. {hint}")
        yield name, import_module(f"morbdo.problems.{name.replace('-', '_')}").problem
        return

    path = Path(file["path"]).expanduser()
    if not path.is_file():
        hint = (
            _meant(path, path.stem)
            or f"Check the path, or start it with: morbdo new {shlex.quote(str(path))}"
        )
        raise ProblemError(f"There is no file {path}. {hint}")
    from morbdo.problem.problem import ReliabilityProblem  # before a sibling can hide one of its imports

    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        namespace, name = _execute(path), file["name"] or "problem"
        if not isinstance(namespace.get(name), ReliabilityProblem):
            others = [key for key, value in namespace.items() if isinstance(value, ReliabilityProblem)]
            raise ProblemError(_no_problem(path, name, namespace, others))
        yield path.stem + (f"-{name}" if name != "problem" else ""), namespace[name]
    finally:
        if folder in sys.path:
            sys.path.remove(folder)


def _meant(path: Path, name: str) -> str:
    """A question that offers the built-in problem, or the file beside `path`, whose name is nearly `name`."""

    def plain(word: str) -> str:
        return Path(word).name.lower().replace("_", "-")

    known = {other: other for other in built_in()}
    known |= {plain(file.stem): str(file) for file in path.parent.glob("*.py") if file.is_file()}
    close = get_close_matches(plain(name), known, n=1, cutoff=_ALIKE)
    return f"Did you mean {known[close[0]]!r}?" if close else ""


def _execute(path: Path) -> dict[str, Any]:
    """The file's names. It does not run as ``__main__``, and does not see morbdo's own arguments."""
    arguments, sys.argv = sys.argv, [str(path)]
    try:
        return runpy.run_path(str(path.resolve()), run_name="__morbdo_problem__")
    except MorbdoError:
        raise
    except (Exception, SystemExit) as error:
        raise ProblemError(f"{path} failed as it was loaded: {type(error).__name__}: {error}") from error
    finally:
        sys.argv = arguments


def _no_problem(path: Path, name: str, namespace: dict[str, Any], others: list[str]) -> str:
    fault = f"{path} defines no {name!r}."
    if name in namespace:
        fault = f"In {path}, {name!r} is a {type(namespace[name]).__name__}, not a ReliabilityProblem."
    if others:
        return f"{fault} Name the one to use: {', '.join(f'{path}:{other}' for other in others)}"
    if hasattr(namespace.get(name), "n_ieq_constr"):
        return f"{fault} Convert it with morbdo.from_pymoo."
    return f"{fault} It needs {name} = morbdo.ReliabilityProblem(...) at its top level."
