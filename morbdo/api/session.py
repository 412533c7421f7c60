"""What every public function does around its work: open the model, show progress, pass on warnings."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from morbdo.arrays import Floats
from morbdo.errors import MorbdoWarning, ProblemError
from morbdo.execution.runners import open_runner
from morbdo.model.model import Model
from morbdo.model.problem import ReliabilityProblem

Progress = bool | Callable[[str], None]


def check_problem(problem: Any) -> None:
    """Refuse anything but a `ReliabilityProblem`."""
    if not isinstance(problem, ReliabilityProblem):
        hint = (
            "Convert it with morbdo.from_pymoo." if hasattr(problem, "n_ieq_constr") else "State one first."
        )
        raise ProblemError(f"problem must be a morbdo.ReliabilityProblem, not {problem!r}. {hint}")


@contextmanager
def open_model(
    problem: ReliabilityProblem,
    cache: Any,
    workers: Any,
    centre: Floats | None = None,
    objectives: bool = True,
) -> Iterator[Model]:
    """The problem's `Model`, with its cache and workers open."""
    with open_runner(problem, cache, workers) as runner:
        yield Model(problem, runner, centre, objectives)


@contextmanager
def open_progress(progress: Progress) -> Iterator[Callable[[str], None]]:
    """A function that takes a line about the work in hand. True shows it on stderr, if a terminal."""
    if callable(progress):
        yield progress
    elif progress and (sys.stderr.isatty() or "ipykernel" in sys.modules):
        from rich.console import Console
        from rich.progress import Progress as Display
        from rich.progress import SpinnerColumn, TextColumn, TimeElapsedColumn

        columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        with Display(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        ) as display:
            task = display.add_task("starting", total=None)
            yield lambda text: display.update(task, description=text)
    else:
        yield lambda text: None


def failure_notes(model: Model, failures: Mapping[str, int]) -> list[str]:
    """A note for each function that gave no finite value somewhere."""
    notes = []
    for name, count in failures.items():
        points = f"{count:,} point{'s' * (count != 1)}"
        first = model.evaluator.first_failure[name]
        if name in model.calls:
            what, remedy = f"{name!r} gave NaN, infinity or no value at {points}", ""
        else:
            what = f"{name[0].upper()}{name[1:]} did not converge at {points}"
            remedy = " If it has a solution there, give the problem guesses= nearer to it."
        notes.append(f"{what}, such as {first}. Such points count as failed.{remedy}")
    return notes


def warn(notes: tuple[str, ...]) -> None:
    """Raise each note as a warning at the line that called the public function."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("morbdo.api"):
        frame, level = frame.f_back, level + 1
    for note in notes:
        warnings.warn(note, MorbdoWarning, stacklevel=level)
