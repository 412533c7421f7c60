"""`Command`: a quantity computed by an external program."""

import inspect
import keyword
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import chain
from numbers import Integral, Real
from pathlib import Path, PurePath
from typing import Any, Literal

import numpy as np

from morbdo import checks
from morbdo.disk import search_folders
from morbdo.errors import MorbdoWarning, ProblemError
from morbdo.execution.audit import tracing
from morbdo.execution.command.places import Places, is_script
from morbdo.execution.command.program import (
    STDERR,
    STDOUT,
    Failure,
    report,
    run_program,
    supervisor,
)
from morbdo.execution.command.reading import LAST_LINE, OldResult, Reading, listener
from morbdo.execution.command.template import Values, fill, fill_argument, has_placeholder, placeholders
from morbdo.problem.function import as_version, collected_derivatives, in_batch


class InputSignature:
    """Gives each command the signature of its inputs, and leaves the class that of its constructor."""

    def __get__(self, command: Any, kind: type | None = None) -> Any:
        if command is None:
            return None
        by_either = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature([inspect.Parameter(name, by_either) for name in command.inputs])


PathName = str | os.PathLike[str]
Files = PathName | Iterable[PathName] | Mapping[str, PathName]

# Bytes that are not UTF-8, and line endings, come out of a template as they went in.
_ENCODING = "utf-8", "surrogateescape"
_MOST_RETRIES = 100


class Command:
    """A quantity computed by an external program, such as a finite-element solver.

    Each run has a folder of its own, which is removed on success and kept on failure. A run fails if
    the program ends with a status outside `ok_status`, exceeds `timeout`, or writes nothing to `read`.
    Within `solve` that is a failed point, as is a run with outputs of the wrong size. Called directly, as
    ``command(d=50, H=700)``, it raises a `ModelError`.

    Relative paths start from the working directory or from the file that builds the `Command`.

    Parameters
    ----------
    arguments
        The program and its arguments, one item each; there is no shell. They may hold placeholders.
        A script, or a path with a folder in it such as ``./mesh.msh``, means your own file; any other
        name means a file in the run's folder.
    inputs
        The names of the variables and quantities that the program takes.
    templates
        Files to fill in and write to the run's folder: a list of paths, or name there → path or the
        text itself. ``{{d}}`` becomes the value of d, and ``{{d:.13g}}`` formats it. Of an array,
        ``{{A[3]}}`` is an element and ``{{A}}`` all of them.
    read
        Takes the run's folder as a `pathlib.Path` and returns the output, or several as a tuple or a
        dict; each may be an array. What the program printed is there in ``stdout.txt``. By default the
        outputs are the numbers on the last line printed, with a warning if other lines hold only numbers
        too. ``"last line"`` reads the same without that warning.
    timeout
        Seconds after which the program, and all that it started, is ended.
    files
        Files to copy to the run's folder unchanged: a list of paths, or name there → path.
    stdin
        The name of the template or file that the program gets as standard input.
    env
        Environment variables to add.
    folder
        Where the runs' folders are made; the system's temporary folder by default.
    retries
        How often a failed run is tried again. Each attempt counts as an evaluation.
    ok_status
        The exit statuses of a good run.
    version
        The cache's entries belong to this text and to the inputs and outputs, whatever else is edited.
    jacobian
        Takes the run's folder, as `read` does, and returns the derivatives that the same run has written, as
        ``{output: {input: matrix}}``. What is left out is differenced.
    check
        Whether those are compared with differences at the start, which takes about a dozen runs.
    """

    __pointwise__ = True
    __signature__ = InputSignature()

    def __init__(
        self,
        arguments: Sequence[PathName | float],
        inputs: Sequence[str],
        *,
        templates: Files = (),
        read: Callable[[Path], Any] | Literal["last line"] | None = None,
        timeout: float | None = None,
        files: Files = (),
        stdin: str | None = None,
        env: Mapping[str, Any] | None = None,
        folder: PathName | None = None,
        retries: int = 0,
        ok_status: int | Iterable[int] = (0,),
        version: str | None = None,
        jacobian: Callable[[Path], Any] | None = None,
        check: bool = True,
    ) -> None:
        self._places = Places(search_folders())
        self.arguments, self.inputs = as_arguments(arguments), as_inputs(inputs)
        self.templates, self.files = as_files(templates, "templates"), as_files(files, "files")
        last_line = isinstance(read, str) and read == LAST_LINE
        if not (read is None or last_line or callable(read)):
            raise ProblemError(
                f"read must be a function that takes the run's folder, or {LAST_LINE!r}, not {read!r}."
            )
        if stdin is not None and stdin not in (names := [*self.templates, *self.files]):
            raise ProblemError(
                f"stdin must name one of the templates or files, not {stdin!r}. "
                + checks.suggestion(stdin, names)
            )
        if not isinstance(env, Mapping | None):
            raise ProblemError(f"env must be a dict such as {{'OMP_NUM_THREADS': 1}}, not {env!r}.")
        if not isinstance(folder, str | os.PathLike | None):
            raise ProblemError(f"folder must be a path, not {folder!r}.")
        self.read, self.stdin = read if callable(read) else None, stdin
        self._reading = Reading(self.arguments, last_line)
        self.timeout = None if timeout is None else checks.positive(timeout, "timeout")
        self.env = {str(name): str(value) for name, value in (env or {}).items()}
        self.folder = None if folder is None else Path(folder).expanduser().absolute()
        self._sent: dict[str, str] | None = None
        self.retries, self.ok_status = (
            checks.whole(retries, "retries", 0, _MOST_RETRIES),
            as_statuses(ok_status),
        )
        self.version = as_version(version)
        if not (jacobian is None or callable(jacobian)):
            raise ProblemError(f"jacobian must be a function that takes the run's folder, not {jacobian!r}.")
        self.jacobian, self._checked = jacobian, checks.flag(check, "check")

    @property
    def __jacobian__(self) -> tuple[str, bool] | None:
        return None if self.jacobian is None else ("read", self._checked)

    @property
    def __cache_version__(self) -> str | None:
        return self.version

    def __repr__(self) -> str:
        return f"Command({list(self.arguments)}, {list(self.inputs)})"

    def __getstate__(self) -> dict[str, Any]:
        """The templates travel with the command, so that a worker need not see their files."""
        return {**vars(self), "_sent": self.texts()}

    def __deepcopy__(self, memo: Any) -> "Command":
        """A copy made here goes on reading the templates' files."""
        return self

    def program(self) -> Path:
        """The executable, or a `ProblemError` that says why there is none."""
        return self._places.program(self.arguments[0], self.env.get("PATH"))

    def texts(self) -> dict[str, str]:
        """Each template's text as it is now, with the placeholders checked."""
        if self._sent is not None:
            return self._sent
        paths = self._template_files()
        texts = {
            name: paths[name].read_bytes().decode(*_ENCODING) if name in paths else str(source)
            for name, source in self.templates.items()
        }
        used: set[str] = set()
        for name, text in texts.items():
            used |= placeholders(text, self.inputs, f"The template {name!r}")
        for argument in self.arguments[1:]:
            used |= placeholders(argument, self.inputs, f"The argument {argument!r:.60}")
        for name in self.inputs:
            if name not in used:
                raise ProblemError(
                    f"The input {name!r} never reaches {self.arguments[0]!r}. Write {{{{{name}}}}} in a "
                    "template or an argument, or take it out of inputs."
                )
        return texts

    def _template_files(self) -> dict[str, Path]:
        return {
            name: self._places.file(source, "template")
            for name, source in self.templates.items()
            if isinstance(source, Path) or not ("\n" in source or has_placeholder(source))
        }

    def sources(self) -> dict[str, Path]:
        """Name in the run's folder → the file that it is made from, where it has one."""
        return self._template_files() | self._copies()

    def _copies(self) -> dict[str, Path]:
        return {name: self._places.file(source, "file") for name, source in self.files.items()}

    def named(self) -> dict[int, tuple[str, Path]]:
        """Position of an argument that names the user's own file → the ``key=`` before it, and the file."""
        named = {}
        for position, argument in enumerate(self.arguments[1:], 1):
            key, sign, _ = argument.partition("=")
            is_key = key.startswith("-") or not (os.path.dirname(key) or self._places.find(argument))
            option = key + sign if sign and is_key else ""
            name = argument.removeprefix(option)
            local = os.path.normpath(name)
            if has_placeholder(argument) or local == "." or local in {*self.templates, *self.files}:
                continue
            # A bare name is left alone: it may be the output, which a run by hand has left lying here.
            if os.path.dirname(name) or is_script(Path(name)):
                path = Path(name) if os.path.isabs(name) else self._places.find(name)
                if path is not None:
                    named[position] = option, path
        return named

    def check(self) -> None:
        """Raise a `ProblemError` if the program or a file is missing, or a placeholder is wrong."""
        self.texts()
        self._copies()
        self.named()
        self.program()

    def limits(self) -> Any:
        """What decides whether a run fails, but has no say in its values."""
        plain = not self.retries and self.ok_status == (0,)
        return self.timeout if plain else [self.timeout, self.retries, list(self.ok_status)]

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        """Run the program at one point, and return what `read` gives."""
        values = as_values(self.__signature__.bind(*args, **kwargs).arguments)
        # Within a run it is the runner that tries again, since every attempt counts against the caps.
        for _ in range(self.retries if supervisor.get() is None else 0):
            try:
                return self._run(values)
            except Failure as failure:
                shutil.rmtree(str(failure.folder), ignore_errors=True)
        with tracing(None) if self.version else nullcontext():
            return self._run(values)

    def _run(self, values: Values) -> Any:
        blank = self.texts()
        texts = {name: fill(text, values, f"The template {name!r}") for name, text in blank.items()}
        arguments, copies = self._filled_arguments(values), self._copies()

        def new_folder(furnished: bool) -> AbstractContextManager[Path]:
            return self._run_folder(texts, copies) if furnished else self._run_folder({}, {})

        with new_folder(True) as folder:
            real = folder.resolve()
            before = self._reading.before_run(self.read, (real / name for name in (*texts, *copies)))
            trouble = run_program(arguments, folder, self.stdin, self.env, self.timeout, self.ok_status)
            cause = None
            if trouble is None:
                filled = [real / name for name in texts if texts[name] != blank[name]]
                try:
                    result = self._reading.result(self.read, real, before, filled, new_folder)
                    if self.jacobian is not None and (collected := collected_derivatives.get()) is not None:
                        collected.append(self.jacobian(real))
                except MorbdoWarning:  # which the user has turned into an error
                    raise
                except OldResult as old:
                    trouble = str(old)
                except Exception as error:
                    trouble, cause = f"left no output to read ({type(error).__name__}: {error})", error
                else:
                    if (listening := listener.get()) is not None:
                        listening.retries = self.retries
                    return result
            details = report(trouble, cause, arguments, values, folder, self._places.folders)
            raise Failure(details, str(folder), self.retries) from cause

    @contextmanager
    def _run_folder(self, texts: Mapping[str, str], copies: Mapping[str, Path]) -> Iterator[Path]:
        """A new folder with these files in it, which is removed unless the block ends in a `Failure`."""
        if self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
        folder, keep = Path(tempfile.mkdtemp(prefix="morbdo-", dir=self.folder)), False
        try:
            for name in (*texts, *copies):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                if name in texts:
                    (folder / name).write_bytes(texts[name].encode(*_ENCODING))
                else:
                    shutil.copy(copies[name], folder / name)
            for name in (STDOUT, STDERR):
                (folder / name).touch()
            yield folder
        except Failure:
            keep = True
            raise
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

    def _filled_arguments(self, values: Values) -> list[str]:
        named = {position: [f"{key}{path}"] for position, (key, path) in self.named().items()}
        filled = (
            named.get(i) or fill_argument(self.arguments[i], values) for i in range(1, len(self.arguments))
        )
        return [str(self.program()), *chain.from_iterable(filled)]


def as_values(given: Mapping[str, Any]) -> Values:
    """The inputs at one point, each a number or a list of them."""
    if any(np.ndim(value) > (0 if in_batch.get() else 1) for value in given.values()):
        raise TypeError(
            "A Command takes one point at a time, so declare a function that calls one as pointwise."
        )
    return {
        name: np.asarray(value, float).tolist() if np.ndim(value) else float(value)
        for name, value in given.items()
    }


def as_arguments(arguments: Any) -> tuple[str, ...]:
    """The program and its arguments, as text."""
    if not isinstance(arguments, list | tuple) or not arguments:
        raise ProblemError(
            f"A Command's arguments are a list such as ['ccx', '-i', 'truss'], not {arguments!r}. "
            "There is no shell to split them."
        )
    for argument in arguments:
        if not isinstance(argument, str | os.PathLike | Real) or "\0" in str(argument):
            raise ProblemError(
                f"Each of a Command's arguments is text, a path or a number, not {argument!r}."
            )
    # Path("./mesh.msh") drops the dot that marks it as the user's own file.
    return tuple(
        os.path.join(os.curdir, a) if isinstance(a, os.PathLike) and i else str(a)
        for i, a in enumerate(arguments)
    )


def as_inputs(inputs: Any) -> tuple[str, ...]:
    """The names of the inputs, each fit for a signature."""
    if isinstance(inputs, str) or not isinstance(inputs, Iterable):
        raise ProblemError(f"A Command's inputs are a list of names such as ['d', 'H'], not {inputs!r}.")
    names = tuple(inputs)
    for name in names:
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise ProblemError(
                f"The input {name!r} is not a name that a Python argument can have. Rename it."
            )
        if names.count(name) > 1:
            raise ProblemError(f"The input {name!r} is listed twice.")
    return names


def as_files(files: Any, what: str) -> dict[str, str | Path]:
    """Name in the run's folder → source."""
    if isinstance(files, str | os.PathLike) or not isinstance(files, Iterable):
        files = [] if files is None else [files]
    result: dict[str, str | Path] = {}
    for key in files:
        source = files[key] if isinstance(files, Mapping) else key
        if not (isinstance(key, str | os.PathLike) and isinstance(source, str | os.PathLike)):
            raise ProblemError(f"{what} is a list of paths, or a dict of name → path; {source!r} is neither.")
        name = PurePath(key) if isinstance(files, Mapping) else PurePath(PurePath(key).name)
        if (
            name.anchor
            or ".." in name.parts
            or str(name) in {".", STDOUT, STDERR, *result}
            or "\n" in str(key)
        ):
            raise ProblemError(
                f"{key!r:.60} in {what} needs a name of its own inside the run's folder. "
                f"Give one, as in {what}={{'job.inp': …}}."
            )
        result[str(name)] = source if isinstance(source, str) else Path(source)
    return result


def as_statuses(statuses: Any) -> tuple[int, ...]:
    """The exit statuses that mean success."""
    listed = list(statuses) if isinstance(statuses, Iterable) else [statuses]
    if not listed or not all(
        isinstance(s, Integral) and not isinstance(s, bool) and int(s) >= 0 for s in listed
    ):
        raise ProblemError(
            f"ok_status lists the exit statuses of a good run, such as (0, 1), not {statuses!r}."
        )
    return tuple(sorted({int(status) for status in listed}))
