"""Finding and ending all that a process has started."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

_CLOCK_ERROR = 1.0  # seconds by which a process's time of creation may be off


def of(pid: int, since: float = 0.0) -> list[Any]:
    """The children of a process and all of theirs, parents first, that began after the time `since`.

    Python's own helper that frees shared memory is left out: it ends by itself, once it has done so.
    """
    import psutil

    found = []
    with suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                is_helper = "resource_tracker" in " ".join(child.cmdline())
                found += [child] * (child.create_time() >= since - _CLOCK_ERROR and not is_helper)
    return found


def kill(processes: Sequence[Any]) -> None:
    """Halt them all, so that no script goes on to its next line, and end each before its parent."""
    import psutil

    for step in [*(process.suspend for process in processes), *(p.kill for p in reversed(processes))]:
        with suppress(psutil.Error):
            step()
