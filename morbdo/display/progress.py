"""Showing what a run is doing: live on a terminal, a line a minute in a log, or as lines to a function.

The terminal and the log are written by a thread of their own, while the run goes on changing the `Monitor`.
So the functions that describe a monitor copy its lists and counters before they read them.
"""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from morbdo.display.characters import printable
from morbdo.evaluation.monitor import Change, Monitor, Stage
from morbdo.execution.signals import unwinding_on_signals
from morbdo.text import counted

Progress = bool | Callable[[str], None]

LOG_SECONDS = 60.0  #: between lines where stderr is not a terminal
_COUNT_SECONDS = 1.0  # between lines to a function, where only the counts of quick functions have moved
_NOTICEABLE = 1.0  # seconds: a shorter round of runs or time left is not shown, since it would flicker
_BAR_SHARE = 0.25  # of the terminal's width
_SPINNER = "|/-\\"


@contextmanager
def open_progress(progress: Progress) -> Iterator[Monitor]:
    """The monitor for the option ``progress=``, on display until the block ends.

    A `Monitor` is used as it is, so that several calls can share one display.
    """
    if isinstance(progress, Monitor):
        yield progress
    elif callable(progress):
        yield _CallbackMonitor(progress)
    elif not progress or sys.stderr is None:
        yield Monitor()
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        monitor = _TerminalMonitor()
        with unwinding_on_signals():
            monitor.show()
            try:
                yield monitor
            finally:
                monitor.hide()
    else:
        with _logging() as logged:
            yield logged


class _CallbackMonitor(Monitor):
    """Passes a line to a function at each change, in the thread that does the work."""

    def __init__(self, write: Callable[[str], None]) -> None:
        super().__init__()
        self._write, self._last = write, time.monotonic()

    def changed(self, change: Change) -> None:
        if change is not Change.COUNT or time.monotonic() - self._last >= _COUNT_SECONDS:
            self._last = time.monotonic()
            self._write(one_line(self))


class _TerminalMonitor(Monitor):
    """A few lines that a thread redraws, so that the clock goes on during a long run."""

    def __init__(self) -> None:
        from rich.console import Console

        super().__init__()
        self._console, self._started = Console(stderr=True, highlight=False), time.monotonic()

    def show(self) -> None:
        """Start a new display at the cursor. Restarting the old one would erase what was printed since."""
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
    """A monitor whose state a thread writes to stderr every `LOG_SECONDS`, also during a long run."""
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


class _Bar(NamedTuple):
    """One line of progress: what is being done, how much of it is done, and figures to show beside that."""

    text: str
    share: float | None  #: done, where the total is known
    figures: list[str]


def duration(seconds: float) -> str:
    """A length of time to two or three digits: ``35 ms``, ``4.2 s``, ``3 min 20 s``, ``2 h 05 min``."""
    if seconds < 0.0995:
        return f"{seconds * 1e3:.2g} ms"
    if seconds < 59.5:
        return f"{seconds:.2g} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest:02} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02} min" if hours < 48 else f"{seconds / 86_400:,.1f} days"


def costs(monitor: Monitor) -> list[str]:
    """What has been spent: on each slow function, or where there is none on all functions together."""
    budget = monitor.budget
    calls, hits, failures = budget.calls.copy(), monitor.hits.copy(), monitor.failures.copy()

    def details(count: str, served: int, failed: int) -> str:
        cached = f", {served:,} from the cache" if served else ""
        return f"{count}{cached}, {failed:,} failed" if failed else f"{count}{cached}"

    if not budget.slow:
        spent = details(f"{calls.total():,} evaluations", hits.total(), failures.total())
        return [spent] if calls.total() or hits.total() else []
    return [
        details(f"{counted(calls[name], 'run')} of {name!r}", hits[name], failures[name])
        + (f", {duration(budget.seconds_of(name))} a run" if budget.seconds_of(name) else "")
        for name in budget.slow
    ]


def _bars(monitor: Monitor) -> list[_Bar]:
    """A bar for each stage under way, for the batch of runs that is awaited, and for each cap."""
    bars = [_of_stage(stage) for stage in list(monitor.stages)]
    batch, budget = monitor.batch, monitor.budget
    if batch is not None and batch.total and batch.total > 1:
        # Runs finish in groups as large as there are workers, so the pace so far would mislead.
        groups = math.ceil((batch.total - batch.done) / budget.workers)
        left = groups * max(map(budget.seconds_of, budget.slow), default=0.0)
        left = min(left, batch.seconds_left or left) if batch.done >= budget.workers else left
        if batch.elapsed + left >= _NOTICEABLE:
            figures = [f"{batch.done:,} of {batch.total:,}", *_left(left)]
            bars.append(_Bar(batch.text, batch.done / batch.total, figures))
    if budget.max_calls:
        spent = budget.spent
        left = (budget.max_calls - spent) * budget.elapsed / spent if spent >= budget.workers else 0.0
        figures = [f"{spent:,} of {budget.max_calls:,}", *_left(left, "up to ")]
        bars.append(_Bar("cap on runs", spent / budget.max_calls, figures))
    if budget.max_time:
        left = budget.max_time - budget.elapsed
        figures = [f"up to {duration(left)} left" if left > 0 else "waiting for the runs under way"]
        bars.append(_Bar("cap on time", budget.elapsed / budget.max_time, figures))
    return bars


def _left(seconds: float, bound: str = "") -> list[str]:
    return [f"{bound}{duration(seconds)} left"] if _NOTICEABLE <= seconds < math.inf else []


def _of_stage(stage: Stage) -> _Bar:
    total, left = stage.total, stage.seconds_left or 0.0
    share = min(float(stage.done / total), 1.0) if total else None
    figures = [] if share is None else [f"{100 * share:.0f} %", *_left(left)]
    return _Bar(stage.text, share, [*figures, *filter(None, [stage.estimate])])


def one_line(monitor: Monitor) -> str:
    """The headline, the costs and the bars' figures on one line."""
    bars = (f"{bar.text}: {', '.join(bar.figures)}" if bar.figures else bar.text for bar in _bars(monitor))
    return "; ".join([monitor.headline, *costs(monitor), *bars])


def panel(monitor: Monitor, elapsed: float, width: int, encoding: str) -> Any:
    """The headline, a line for each slow function, and one for each bar."""
    from rich.console import Group
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def text(words: str, style: str = "") -> Text:
        return Text(printable(words, encoding), style, no_wrap=True, overflow="crop")

    minutes, seconds = divmod(int(elapsed), 60)
    clock = f"{_SPINNER[int(4 * elapsed) % len(_SPINNER)]} {minutes // 60}:{minutes % 60:02}:{seconds:02}"
    lines: list[Any] = [
        text(f"{clock}  {monitor.headline}", "bold"),
        *(text(f"  {cost}") for cost in costs(monitor)),
    ]
    table = Table.grid(padding=(0, 2))
    for bar in _bars(monitor):
        drawn = "" if bar.share is None else ProgressBar(1.0, bar.share, width=int(_BAR_SHARE * width))
        table.add_row(
            Text(printable(f"  {bar.text}", encoding)),
            drawn,
            Text(printable(", ".join(bar.figures), encoding)),
        )
    return Group(*lines, table) if table.row_count else Group(*lines)
