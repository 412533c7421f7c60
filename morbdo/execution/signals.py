"""Ending in good order on SIGTERM and SIGHUP, which by default end Python on the spot."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = [signal.Signals[name] for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_received: list[int] = []


class Terminated(BaseException):
    """The process has been told to end."""


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Let either signal leave the block as an exception, and only then end the process as it would have.

    So programs are ended and the cache is closed. A signal that is ignored, as under ``nohup``, or that has
    a handler already, is left alone. Only the main thread can do this.
    """
    in_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in _SIGNALS if in_main and signal.getsignal(number) is signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, _unwind)
        yield
    finally:
        for number in taken:
            if signal.getsignal(number) is _unwind:
                signal.signal(number, signal.SIG_DFL)
        if _received and _received[0] in taken:
            signal.raise_signal(_received[0])
            raise SystemExit(128 + _received[0])  # a container's first process does not die of a signal


def _unwind(number: int, _: Any) -> None:
    """A closing terminal sends several, and the later ones must not break off the tidying up."""
    _received.append(number)
    if len(_received) == 1:
        raise Terminated


def _forget() -> None:
    """A process that the user's code forks must still end at once when it is told to."""
    for number in _SIGNALS:
        if signal.getsignal(number) is _unwind:
            signal.signal(number, signal.SIG_DFL)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)


def check() -> None:
    """Go on unwinding, if the user's code has swallowed the exception."""
    if _received:
        raise Terminated


@contextmanager
def postponed() -> Iterator[None]:
    """Hold back the handlers of those signals and of Ctrl-C until the block ends."""
    in_main = threading.current_thread() is threading.main_thread()
    handlers = {n: h for n in (signal.SIGINT, *_SIGNALS) if in_main and callable(h := signal.getsignal(n))}
    arrived: list[int] = []
    try:
        for number in handlers:
            signal.signal(number, lambda received, _: arrived.append(received))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in arrived:
            signal.raise_signal(received)
