"""Showing what a run is doing: live on a terminal, a line a minute in a log, or as lines to a function."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from morbdo.display.characters import printable
from morbdo.display.progress import one_line, panel
from morbdo.execution.signals import unwinding_on_signals
from morbdo.model.monitor import Change, Monitor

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
