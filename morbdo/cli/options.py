"""Options that several commands share, and the reading of targets."""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter

import morbdo
from morbdo import checks
from morbdo.cli import terminal
from morbdo.errors import ProblemError

INPUT, TARGETS, SEARCH, SAMPLING, EVALUATION, OUTPUT = (
    Group(name, sort_key=place)
    for place, name in enumerate(("Input", "Targets", "Search", "Sampling", "Evaluation", "Output"), -1)
)
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
SEVERAL = Parameter(consume_multiple=True)
Encoding = Annotated[str | None, Parameter(group=INPUT)]


@Parameter(name="*", group=OUTPUT)
@dataclass(frozen=True, kw_only=True)
class Output:
    """How a command answers.

    Parameters
    ----------
    json
        Print the result as JSON instead of tables.
    quiet
        Print only warnings and errors.
    """

    json: bool = False
    quiet: Annotated[bool, Parameter(alias="-q")] = False

    def answer(self, document: Any, *parts: Any) -> None:
        """Print the `document` for programs, or the tables and lines of `parts` for people."""
        if self.json:
            terminal.show_json(document)
        elif not self.quiet:
            terminal.show(*parts)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Keep what the user's code prints out of the JSON."""
        with redirect_stdout(sys.stderr if self.json else sys.stdout):
            yield


@Parameter(name="*", group=EVALUATION)
@dataclass(frozen=True, kw_only=True)
class EvaluationOptions:
    """Where the model runs.

    Parameters
    ----------
    cache
        An SQLite file that keeps each evaluation of a slow model, so that a repeated run reuses it.
    workers
        Evaluate a slow model in this many local processes.
    scheduler
        Evaluate it on the Dask cluster at this address instead.
    """

    cache: Path | None = None
    workers: int | None = None
    scheduler: str | None = None

    @contextmanager
    def opened(self) -> Iterator[dict[str, Any]]:
        """The library's ``cache=`` and ``workers=``."""
        with ExitStack() as stack:
            workers: Any = self.workers
            if self.scheduler is not None:
                if workers is not None:
                    raise ProblemError(
                        "Give --workers or --scheduler, not both: a cluster has its own workers."
                    )
                from morbdo.execution.cluster import dask_executor

                workers = stack.enter_context(dask_executor(self.scheduler))
            yield {"cache": self.cache, "workers": workers}


@Parameter(name="*", group=EVALUATION)
@dataclass(frozen=True, kw_only=True)
class Caps:
    """How much the whole command may spend.

    Parameters
    ----------
    max_calls
        The most new runs of each slow function, or of every function where none is slow.
    max_time
        Start no run after this time: seconds, or such as 90m, 8h or 2d.
    """

    max_calls: int | None = None
    max_time: str | None = None

    def keywords(self, calls: int = 0, seconds: float = 0.0) -> dict[str, Any]:
        """The library's ``max_calls=`` and ``max_time=``, less what is spent already."""
        caps: dict[str, Any] = {}
        if self.max_calls is not None:
            caps["max_calls"] = max(checks.whole(self.max_calls, "--max-calls", 0) - calls, 0)
        if self.max_time is not None:
            caps["max_time"] = max(_seconds(self.max_time) - seconds, sys.float_info.min)
        return caps


def _seconds(text: str) -> float:
    match = re.fullmatch(r"\s*(\d*\.?\d+(?:e[+-]?\d+)?)\s*([a-z]*)\s*", text.lower())
    if match is None or match[2] not in _SECONDS or not float(match[1]):
        raise ProblemError(f"--max-time takes seconds above zero, or such as 90m, 8h or 2d; not {text!r}.")
    return float(match[1]) * _SECONDS[match[2]]


# The defaults of the commands' arguments.
TABLES, LOCALLY, UNCAPPED = Output(), EvaluationOptions(), Caps()


def targets(beta: Sequence[str] | None, pf: Sequence[float] | None) -> list[float] | None:
    """The indices that ``--beta`` or ``--pf`` states, or None if neither is given."""
    if beta is not None and pf is not None:
        raise ProblemError("Give --beta or --pf, not both: each fixes the other.")
    if beta is None and pf is None:
        return None
    found = [checks.target(None, value) for value in pf or ()]
    for word in beta or ():
        found += [checks.target(value, None) for value in _expand(word)]
    if not 0 < len(found) <= checks.MAX_BETAS:
        raise ProblemError(
            f"--beta and --pf take from 1 to {checks.MAX_BETAS:,} targets, not {len(found):,}."
        )
    return sorted({round(value or 0.0, 12) for value in found})


def _expand(word: str) -> list[float]:
    """A number, or FIRST:LAST:STEP. Decimal arithmetic keeps 2:3:0.1 from losing its last value."""
    try:
        parts = [Decimal(part) for part in word.split(":")]
        if len(parts) == 1:
            return [float(parts[0])]
        first, last, step = parts if len(parts) == 3 else (*parts, Decimal(1))
        steps = (last - first) / step if step > 0 and first <= last else None
    except (ArithmeticError, ValueError):
        raise ProblemError(
            "--beta takes numbers with spaces between them, such as 2 2.6 3, or a range FIRST:LAST:STEP, "
            f"such as 2:4:0.25; not {word!r}."
        ) from None
    if steps is None:
        raise ProblemError(f"The range {word} is empty. Give FIRST:LAST:STEP, rising, such as 2:4:0.25.")
    if steps >= checks.MAX_BETAS:
        raise ProblemError(
            f"The range {word} has more than {checks.MAX_BETAS:,} targets. Take a longer step."
        )
    return [float(first + count * step) for count in range(int(steps) + 1)]


@Parameter(name="*", group=Group("Surrogate", sort_key=3.5))
@dataclass(frozen=True, kw_only=True)
class SurrogateOptions:
    """Whether to work on kriging models of the slow functions. Any of the others implies the first.

    Parameters
    ----------
    surrogate
        Work on kriging models of the slow functions, for a few dozen true runs.
    surrogate_data
        Start from earlier runs: a table such as morbdo runs writes, or a result found with --surrogate.
    surrogate_tolerance
        The error allowed in the reliability index (0.01).
    surrogate_batch
        The runs of one round; by default enough to fill the workers.
    """

    surrogate: bool = False
    surrogate_data: Path | None = None
    surrogate_tolerance: float | None = None
    surrogate_batch: int | None = None

    def keywords(self, earlier: Any = None) -> dict[str, Any]:
        """The library's ``surrogate=``. An `earlier` result that was found on one gives it its runs."""
        if self == EXACT:
            return {}
        data: Any = self.surrogate_data
        last = getattr(earlier, "fronts", [earlier])[-1]
        data = earlier if getattr(last, "surrogate", None) is not None else data
        given = {"tolerance": self.surrogate_tolerance, "batch": self.surrogate_batch, "data": data}
        return {"surrogate": morbdo.Kriging(**{name: v for name, v in given.items() if v is not None})}


EXACT = SurrogateOptions()


def named_numbers(words: list[str] | None, option: str, kind: str, example: str) -> dict[str, float]:
    """The words ``NAME=NUMBER`` of an option, where each name is that of one `kind` of thing."""
    found = {}
    for word in words or ():
        name, _, value = word.rpartition("=")
        try:
            number = float(value)
        except ValueError:
            name = ""
        if not name or name.endswith(("<", ">")) or name in found:
            raise ProblemError(
                f"{option} takes {kind.upper()}=NUMBER, once for each {kind}, such as {example}; "
                f"not {word!r}."
            )
        found[name] = number
    return found
