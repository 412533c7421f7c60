"""Running a program so that it can be ended together with everything that it started."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from pathlib import Path

from morbdo.errors import ModelError
from morbdo.execution import signals
from morbdo.execution.signals import kill, of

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
    owner, expired = supervisor.get() or Supervisor(), threading.Event()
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
            stack.callback(owner.running.discard, process)
            stack.callback(process.wait)
            stack.callback(_end_tree, process)

        def expire() -> None:
            expired.set()
            _end_tree(process)

        if timeout is not None:  # wait(timeout) polls, which would slow every short run
            timer = threading.Timer(min(timeout, threading.TIMEOUT_MAX), expire)
            timer.daemon = True
            timer.start()
            stack.callback(timer.join)
            stack.callback(timer.cancel)
        if not owner.stopped:
            process.wait()
    status = process.returncode
    if owner.stopped:
        raise ModelError("The run was stopped.")
    if expired.is_set():
        return f"timed out after {timeout:g} s"
    if status < 0:
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"
    return None if status in ok_status else f"ended with exit status {status}"


def _end_tree(process: "subprocess.Popen[bytes]") -> None:
    """Descent finds the children that left the process group; the group, those whose parent has gone."""
    if process.returncode is not None:
        return
    _signal_group(process, "SIGSTOP")  # or a script would go on to its next line as its child dies
    try:
        kill(of(process.pid))
    finally:
        _signal_group(process, "SIGKILL")
        process.kill()


def _signal_group(process: "subprocess.Popen[bytes]", name: str) -> None:
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.Signals[name])


def tail(path: Path, size: int = _TAIL_BYTES) -> list[str]:
    """The last lines of a file that are not blank."""
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - size))
            lines = file.read().decode(errors="replace").splitlines()
    except OSError:
        return []
    return [line.rstrip() for line in lines if line.strip()][-_TAIL_LINES:]
