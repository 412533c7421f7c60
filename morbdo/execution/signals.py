"""Ending in good order on Ctrl-C, SIGTERM and SIGHUP, together with every process that was started."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

#: Seconds for which the main thread may wait at a stretch. It alone runs Python's handlers, and a signal does
#: not wake it if it goes to another thread, or comes just before the wait.
POLL = 0.1
_CLOCK_ERROR = 1.0  # seconds by which a process's time of creation may be off
_SIGNALS = [signal.Signals[name] for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_received: list[int] = []
_Item = TypeVar("_Item")


class Terminated(BaseException):
    """The process has been told to end."""


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Let either signal leave the block as an exception, and only then end the process as it would have.

    So the cache is closed, and all programs started in the block are ended. A signal that is ignored, as
    under ``nohup``, or that has a handler already, is left alone. Only the main thread can do this.
    """
    in_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in _SIGNALS if in_main and signal.getsignal(number) is signal.SIG_DFL]
    handler = _Handler()
    try:
        for number in taken:
            signal.signal(number, handler)
        yield
    finally:
        _restore(taken)
        if _received and _received[0] in taken:
            kill_all([*handler.programs, *descendants(os.getpid(), handler.since)])
            signal.raise_signal(_received[0])
            raise SystemExit(128 + _received[0])  # a container's first process does not die of a signal


class _Handler:
    """Raises once: a closing terminal sends several signals, which must not break off the tidying up."""

    def __init__(self) -> None:
        self.since = time.time()
        #: What was running at the signal. A program whose parent is ended first cannot be found afterwards.
        self.programs: list[Any] = []

    def __call__(self, number: int, _: Any) -> None:
        _received.append(number)
        if len(_received) == 1:
            self.programs = descendants(os.getpid(), self.since)
            raise Terminated


class _Postponing:
    """Stands in for a handler, and passes signals on to it once it is `over`."""

    def __init__(self, handler: Callable[..., Any], arrived: list[int]) -> None:
        self.handler, self.arrived, self.over = handler, arrived, False

    def __call__(self, number: int, frame: Any) -> None:
        if self.over:  # another signal's exception has kept it from being removed
            self.handler(number, frame)
        else:
            self.arrived.append(number)


def _restore(numbers: Iterable[int] = (signal.SIGINT, *_SIGNALS)) -> None:
    for number in numbers:
        while isinstance(handler := signal.getsignal(number), _Postponing):
            signal.signal(number, handler.handler)
        if isinstance(handler, _Handler):
            signal.signal(number, signal.SIG_DFL)


if hasattr(os, "register_at_fork"):  # a process that the user's code or executor forks must still end at once
    os.register_at_fork(after_in_child=_restore)


def poll(queue: SimpleQueue[_Item], seconds: float = POLL) -> _Item | None:
    """The next item of a queue, or None after `seconds`, and after `POLL` at the latest."""
    try:
        return queue.get(timeout=min(max(seconds, 0), POLL))
    except Empty:  # `suppress` would run a waiting handler, whose exception would be chained to this one
        return None


def check() -> None:
    """Go on unwinding, if the user's code has swallowed the exception."""
    if _received:
        raise Terminated


@contextmanager
def postponed() -> Iterator[None]:
    """Hold back the handlers of those signals and of Ctrl-C until the block ends.

    Starting a thread or a program needs this, as does tidying up. An exception at the wrong line leaves a
    lock held, or a thread or program running that nothing knows of.
    """
    in_main = threading.current_thread() is threading.main_thread()
    handlers = {n: h for n in (signal.SIGINT, *_SIGNALS) if in_main and callable(h := signal.getsignal(n))}
    arrived: list[int] = []
    stand_ins = {number: _Postponing(handler, arrived) for number, handler in handlers.items()}
    try:
        for number, stand_in in stand_ins.items():
            signal.signal(number, stand_in)
        yield
    finally:
        for stand_in in reversed(stand_ins.values()):
            stand_in.over = True
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in arrived:
            signal.raise_signal(received)


def descendants(pid: int, since: float = 0.0) -> list[Any]:
    """The children of a process and all of theirs, parents first, that began after the time `since`.

    Python's own helper that frees shared memory is left out: it ends by itself, once it has done so.
    """
    import psutil

    found = []
    with suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                is_helper = "resource_tracker" in " ".join(child.cmdline())
                if child.create_time() >= since - _CLOCK_ERROR and not is_helper:
                    found.append(child)
    return found


def kill_all(processes: Sequence[Any]) -> None:
    """Halt them all, so that no script goes on to its next line, and end each before its parent."""
    import psutil

    for step in [*(process.suspend for process in processes), *(p.kill for p in reversed(processes))]:
        with suppress(psutil.Error):
            step()
