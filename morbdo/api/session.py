"""What every public function does around its work: open the model, show progress, pass on warnings."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from os import PathLike
from typing import Any

from morbdo.display.characters import printable
from morbdo.display.progress import one_line, panel
from morbdo.errors import ProblemError
from morbdo.evaluation.budget import Budget
from morbdo.evaluation.model import Model
from morbdo.evaluation.monitor import Change, Monitor
from morbdo.execution.session import Session
from morbdo.execution.signals import unwinding_on_signals
from morbdo.notes import Kind, Note
from morbdo.problem.problem import ReliabilityProblem
from morbdo.text import counted

# Showing what a run is doing: live on a terminal, a line a minute in a log, or as lines to a function.


Progress = bool | Callable[[str], None]

LOG_SECONDS = 60.0  #: between lines where stderr is not a terminal
_COUNT_SECONDS = 1.0  # between lines to a function, where only the counts of quick functions have moved


class _Lines(Monitor):
    """Passes a line to a function at each change, in the thread that does the work."""

    def __init__(self, write: Callable[[str], None]) -> None:
        super().__init__()
        self._write, self._last = write, time.monotonic()

    def changed(self, change: Change) -> None:
        if change is not Change.COUNT or time.monotonic() - self._last >= _COUNT_SECONDS:
            self._last = time.monotonic()
            self._write(one_line(self))


class _Terminal(Monitor):
    """A few lines that a thread redraws, so that the clock goes on during a long run."""

    def __init__(self) -> None:
        from rich.console import Console

        super().__init__()
        self._console, self._started = Console(stderr=True, highlight=False), time.monotonic()

    def show(self) -> None:
        """Begin at the cursor. A display that has been stopped would erase what was printed since."""
        from rich.live import Live

        self._live = Live(
            console=self._console, get_renderable=self._draw, transient=True, redirect_stdout=False
        )
        self._live.start(refresh=True)

    def hide(self) -> None:
        """Erase the lines, and give the cursor back."""
        self._live.stop()

    def _draw(self) -> Any:
        return panel(self, time.monotonic() - self._started, self._console.width, self._console.encoding)

    def notice(self, text: str) -> None:
        self.hide()
        try:
            super().notice(text)
        finally:
            self.show()


@contextmanager
def _logging() -> Iterator[Monitor]:
    monitor, over, stream = Monitor(), threading.Event(), sys.stderr

    def write() -> None:
        while not over.wait(LOG_SECONDS):
            line = f"{time.strftime('%H:%M:%S')} {one_line(monitor)}"
            with suppress(OSError, ValueError):  # a log that has gone must not stop the work
                print(printable(line, stream.encoding or "utf-8"), file=stream, flush=True)

    thread = threading.Thread(target=write, daemon=True)
    thread.start()
    try:
        yield monitor
    finally:
        over.set()
        thread.join()


@contextmanager
def open_progress(progress: Progress) -> Iterator[Monitor]:
    """The monitor that the option ``progress=`` stands for. A monitor stands for itself."""
    if isinstance(progress, Monitor):
        yield progress
    elif callable(progress):
        yield _Lines(progress)
    elif not progress or sys.stderr is None:
        yield Monitor()
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        monitor = _Terminal()
        with unwinding_on_signals():
            monitor.show()
            try:
                yield monitor
            finally:
                monitor.hide()
    else:
        with _logging() as logged:
            yield logged


# What every public function does around its work: open the model, show progress, pass on warnings.


def check_problem(problem: Any) -> None:
    """Refuse anything but a `ReliabilityProblem`."""
    if not isinstance(problem, ReliabilityProblem):
        hint = (
            "Convert it with morbdo.from_pymoo." if hasattr(problem, "n_ieq_constr") else "State one first."
        )
        raise ProblemError(f"problem must be a morbdo.ReliabilityProblem, not {problem!r}. {hint}")


@contextmanager
def open_session(
    progress: Progress,
    cache: str | PathLike[str] | None,
    workers: int | Executor | None,
    max_calls: int | None = None,
    max_time: float | None = None,
) -> Iterator[Session]:
    """The `Session` that these options of a public function describe, with its progress on display."""
    budget = Budget(max_calls, max_time)
    with open_progress(progress) as monitor:
        yield Session(cache, workers, budget, monitor)


def failure_notes(model: Model, failures: Mapping[str, int]) -> list[str]:
    """A note for each function that gave no finite value somewhere."""
    notes: list[str] = []
    for name, count in failures.items():
        points = counted(count, "point")
        first = model.evaluator.first_failure[name]
        if name in model.calls:
            what, remedy = f"{name!r} gave NaN, infinity or no value at {points}", ""
        else:
            what = f"{name[0].upper()}{name[1:]} did not converge at {points}"
            remedy = " If it has a solution there, give the problem guesses= nearer to it."
        text = f"{what}, such as {first}. Such points count as failed.{remedy}"
        notes.append(Note(text, Kind.FAILED_POINTS, name))
    return notes
