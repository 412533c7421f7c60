"""Worker processes of morbdo's own, and the pool that the option ``workers=`` stands for."""

import os
import signal
import threading
import time
from concurrent.futures import Executor, wait
from contextlib import suppress
from numbers import Integral
from typing import Any

from morbdo import checks
from morbdo.errors import ProblemError
from morbdo.execution import descendants
from morbdo.execution.workers.parcel import stop_all
from morbdo.execution.workers.pool import ExecutorPool, Pool

MAX_WORKERS = 1_024
# Seconds for a stopped worker to remove its runs' folders, and for the main process to wait until it has.
_TIDYING, _GRACE = 0.3, 2.0


class LocalPool(ExecutorPool):
    """Evaluates points in processes of its own, started when the first is needed."""

    def __init__(self, size: int, singly: bool) -> None:
        super().__init__(None, size, singly)

    def _started(self) -> Executor:
        if self._executor is None:
            from multiprocessing import Pipe

            from loky import ProcessPoolExecutor

            self._lifeline = Pipe(duplex=False)
            self._executor = ProcessPoolExecutor(self.size, initializer=_tether, initargs=self._lifeline[:1])
        return self._executor

    def _withdraw(self) -> None:
        """The few points handed out are in the workers' queue already."""

    def close(self) -> None:
        executor: Any = self._executor
        if executor is None:
            return
        self._executor = None
        try:
            if self._unfinished:
                self._lifeline[1].close()
                wait(self._unfinished, timeout=_GRACE)
        finally:
            executor.shutdown(kill_workers=bool(self._unfinished))
            for end in self._lifeline:
                end.close()


def _tether(lifeline: Any) -> None:
    """Make a worker end, with its programs, once the main process lets go of the pipe or is killed."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        time.sleep(_TIDYING * stop_all())
        descendants.kill(descendants.of(os.getpid()))  # those that a Python function has started by itself
        os._exit(0)

    # Ctrl-C is the main process's to answer. Unlike SIG_IGN, a handler is not passed on to programs.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=watch, daemon=True).start()


def make_pool(workers: Any, singly: bool) -> Pool:
    """The pool that the option ``workers=`` stands for."""
    if isinstance(workers, Executor):
        pool = ExecutorPool(workers, getattr(workers, "_max_workers", None), singly)
        # Only a Dask cluster answers, and its size is for planning alone, since it may grow.
        with suppress(Exception):
            pool.size = sum(workers._client.nthreads().values()) or 1  # type: ignore[attr-defined]
        return pool
    if not isinstance(workers, Integral | None):
        hint = " For a Dask client, give client.get_executor(pure=False)." * hasattr(workers, "get_executor")
        raise ProblemError(
            f"workers must be a number of processes or a concurrent.futures.Executor, not {workers!r}.{hint}"
        )
    size = 1 if workers is None else checks.whole(workers, "workers", 1, MAX_WORKERS)
    return Pool() if size == 1 else LocalPool(size, singly)
