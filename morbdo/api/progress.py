"""Showing what a run is doing."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from morbdo.model.monitor import Monitor

Progress = bool | Callable[[str], None]


class _Lines(Monitor):
    """Passes each headline to a function."""

    def __init__(self, write: Callable[[str], None]) -> None:
        super().__init__()
        self._write = write

    def changed(self, news: bool) -> None:
        if news:
            self._write(self.headline)


@contextmanager
def open_progress(progress: Progress) -> Iterator[Monitor]:
    """The monitor that the option ``progress=`` stands for. A monitor stands for itself."""
    if isinstance(progress, Monitor):
        yield progress
    elif callable(progress):
        yield _Lines(progress)
    elif progress and (sys.stderr.isatty() or "ipykernel" in sys.modules):
        from rich.console import Console
        from rich.progress import Progress as Display
        from rich.progress import SpinnerColumn, TextColumn, TimeElapsedColumn

        columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        with Display(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        ) as display:
            task = display.add_task("starting", total=None)
            yield _Lines(lambda text: display.update(task, description=text))
    else:
        yield Monitor()
