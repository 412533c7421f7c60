"""An external program: starting it, ending it with all that it started, and reporting a failure."""

import math
import os
import shlex
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from pathlib import Path
from queue import SimpleQueue

import numpy as np

from morbdo.elements import flat_names
from morbdo.errors import ModelError
from morbdo.execution import signals
from morbdo.execution.command.template import Values
from morbdo.execution.origin import is_installed
from morbdo.execution.signals import descendants, kill_all
from morbdo.problem.function import Crash
from morbdo.text import listing

STDOUT, STDERR = "stdout.txt", "stderr.txt"
_TAIL_BYTES, _TAIL_LINES = 1_500, 12


class Supervisor:
    """The programs that one function has running, so that another thread can end them."""

    def __init__(self) -> None:
        self.running: set[subprocess.Popen[bytes]] = set()
        self.stopped = False

    def stop(self) -> None:
        """End them, and any that start from now on."""
        self.stopped = True
        for process in list(self.running):
            _end_tree(process)


#: The supervisor of the evaluation that this thread is making.
supervisor: ContextVar[Supervisor | None] = ContextVar("supervisor", default=None)


def run_program(
    arguments: Sequence[str],
    folder: Path,
    stdin: str | None,
    env: Mapping[str, str],
    timeout: float | None,
    ok_status: Collection[int],
) -> str | None:
    """Run a program in `folder`, and say what went wrong, if anything did.

    Its output goes to files: a pipe would fill memory, and hang on a child that outlives the program.
    """
    owner = supervisor.get() or Supervisor()
    with signals.unwinding_on_signals(), ExitStack() as stack:
        with signals.postponed():  # or one could leave a program that has been started but is not yet known
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                env={**os.environ, "PWD": str(folder), **env},
                stdin=subprocess.DEVNULL
                if stdin is None
                else stack.enter_context((folder / stdin).open("rb")),
                stdout=stack.enter_context((folder / STDOUT).open("wb")),
                stderr=stack.enter_context((folder / STDERR).open("wb")),
                start_new_session=True,
            )
            owner.running.add(process)
            stack.callback(_finish, process, owner)
            # A thread waits for it, since `wait` may sleep through a signal, and `wait(timeout)` polls, which
            # would slow every short run.
            ended: SimpleQueue[int] = SimpleQueue()
            threading.Thread(target=lambda: ended.put(process.wait()), daemon=True).start()
        deadline, expired = time.monotonic() + (timeout or math.inf), False
        while process.returncode is None and not owner.stopped and not expired:
            signals.poll(ended, deadline - time.monotonic())
            expired = process.returncode is None and time.monotonic() >= deadline
    status = process.returncode
    if owner.stopped:
        raise ModelError("The run was stopped.")
    if expired:
        return f"timed out after {timeout:g} s"
    if status < 0:
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"
    return None if status in ok_status else f"ended with exit status {status}"


def _finish(process: "subprocess.Popen[bytes]", owner: Supervisor) -> None:
    with signals.postponed():  # a second Ctrl-C must not leave it halted but alive
        _end_tree(process)
        process.wait()
        owner.running.discard(process)


def _end_tree(process: "subprocess.Popen[bytes]") -> None:
    """End a program and all that it started.

    Both ways of finding those are needed. The tree of processes has the children that left the process group,
    and the group has those whose parent has gone.
    """
    if process.returncode is not None:
        return
    _signal_group(process, "SIGSTOP")  # or a script would go on to its next line as its child dies
    try:
        kill_all(descendants(process.pid))
    finally:
        _signal_group(process, "SIGKILL")
        process.kill()


def _signal_group(process: "subprocess.Popen[bytes]", name: str) -> None:
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.Signals[name])


def tail(path: Path) -> list[str]:
    """The last lines of a file that are not blank."""
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
            lines = file.read().decode(errors="replace").splitlines()
    except OSError:
        return []
    return [line.rstrip() for line in lines if line.strip()][-_TAIL_LINES:]


_COMMAND_CHARACTERS = 2_000  # of a command line, in a report


class Failure(Crash):
    """A failed run of a `Command`, which may be tried again `retries` times."""

    def __init__(self, details: str, folder: str | None = None, retries: int = 0) -> None:
        super().__init__(details, folder)
        self.retries = retries


def report(
    trouble: str,
    cause: Exception | None,
    arguments: list[str],
    values: Values,
    folder: Path,
    places: Iterable[Path],
) -> str:
    """What the user needs to find out why a run failed. `cause` is what the reader raised."""
    command = shlex.join(arguments)
    if len(command) > _COMMAND_CHARACTERS:
        command = f"{command[:_COMMAND_CHARACTERS]} …"
    names = flat_names(
        list(values), [len(value) if isinstance(value, list) else None for value in values.values()]
    )
    numbers = np.hstack([[], *values.values()])
    lines = [
        f"The program {trouble}.",
        f"Command: {command}",
    ]
    lines.append(f"Inputs: {listing(names, numbers, 12) or 'none'}")
    frames = [
        frame
        for frame in traceback.extract_tb(cause.__traceback__ if cause else None)
        if not is_installed(frame.filename)
    ]
    lines += [f"In the reader: {frame.filename}, line {frame.lineno}: {frame.line}" for frame in frames[-1:]]
    for name in (STDOUT, STDERR):
        if end := tail(folder / name):
            lines += [f"End of {name}:", *(f"  {line}" for line in end)]
    for name in arguments[1:]:
        if not os.path.exists(folder / name) and any(os.path.isfile(place / name) for place in places):
            lines.append(f"{name} is not in the run's folder. If the program reads it, write ./{name}.")
    return "\n  ".join(lines)
