"""Where runs are made: in the calling thread, on the user's executor, or in processes of morbdo's own."""

import math
import os
import signal
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import nullcontext, suppress
from numbers import Integral
from queue import SimpleQueue
from typing import Any

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.errors import ModelError, ProblemError
from morbdo.execution import signals
from morbdo.execution.cluster import cluster_size
from morbdo.execution.run_result import RunResult
from morbdo.execution.signals import descendants, kill_all
from morbdo.execution.workers.serialisation import SerialisedFunction, evaluate, serialise, stop_all
from morbdo.execution.workers.single_run import SingleRuns
from morbdo.problem.function import Function
from morbdo.text import listing

Point = tuple[Function, Floats]  #: a function and one row of inputs
_Job = Future[list[RunResult] | None]

_OPEN_ENDED = 10_000  # points handed at once to an executor of unknown size
# Handing out a job costs a millisecond or two, so quick evaluations travel together, within these limits.
_JOB_POINTS, _JOB_SECONDS = 16, 0.25


class PendingBatch:
    """Points that can all run at once, and which of them are still to be begun.

    Parameters
    ----------
    keep
        Whether the folder of a failed run stays, however many there are already.
    deadline
        The `time.time` after which none is begun.
    """

    def __init__(self, points: Sequence[Point], keep: bool = False, deadline: float = math.inf) -> None:
        self.points, self.keep, self.deadline = points, keep, deadline
        self.waiting = deque(range(len(points)))
        self.attempts = [0] * len(points)
        self.halted = False

    @property
    def open(self) -> bool:
        """Whether further points may be begun."""
        return not self.halted and time.time() < self.deadline

    def retry(self, index: int) -> None:
        """Have a point evaluated again, before the others."""
        self.attempts[index] += 1
        self.waiting.appendleft(index)


class Pool:
    """Evaluates points in turn, in the calling thread.

    Attributes
    ----------
    size
        How many points can be under way at once, as far as is known.
    under_way
        Function → the points that have been handed out and not reported yet.
    """

    def __init__(self) -> None:
        self.size = 1
        self.under_way: Counter[Function] = Counter()
        self._single_runs: dict[Function, SingleRuns] = {}

    def prepare(self, function: Function, traced: bool = False) -> None:
        """Get ready to evaluate `function`, or refuse it."""
        self._single_runs[function] = SingleRuns(traced)

    def run(self, batch: PendingBatch) -> Iterator[tuple[int, RunResult]]:
        """Each point's index and outcome, as it finishes."""
        while batch.waiting and batch.open:
            index = batch.waiting.popleft()
            function, row = batch.points[index]
            self.under_way[function] += 1
            outcome = self._single_runs[function](function, row, batch.attempts[index], batch.keep)
            self.under_way[function] -= 1
            yield index, outcome

    def abandon(self) -> None:
        """End whatever is still running, and be ready for other points."""
        self.close()
        self.under_way.clear()
        self._single_runs = {
            function: SingleRuns(single_runs.traced) for function, single_runs in self._single_runs.items()
        }

    def close(self) -> None:
        """End whatever is still running."""
        with signals.postponed():
            for single_runs in self._single_runs.values():
                single_runs.supervisor.stop()


class ExecutorPool(Pool):
    """Evaluates points on an executor, which stays its owner's to shut down.

    Parameters
    ----------
    singly
        Whether a worker holds one point at a time, so that a killed run loses no more than that. Otherwise
        its next job waits in the queue, and a job may have several quick points.
    """

    def __init__(self, executor: Executor | None, size: int | None, singly: bool) -> None:
        super().__init__()
        self._executor, self._singly, self.size = executor, singly, size or 1
        self._window = size * (1 if singly else 2) if size else _OPEN_ENDED
        self._serialised: dict[Function, SerialisedFunction] = {}
        self._job_sizes: dict[Function, int] = {}
        self._unfinished: set[_Job] = set()
        # An executor of unknown size may be of any kind, and make the whole run within `submit`.
        self._submitting = signals.postponed if size else nullcontext

    def prepare(self, function: Function, traced: bool = False) -> None:
        super().prepare(function, traced)
        data = None if isinstance(self._executor, ThreadPoolExecutor) else serialise(function)
        self._serialised[function] = SerialisedFunction((function, self._single_runs[function]), data, traced)

    def run(self, batch: PendingBatch) -> Iterator[tuple[int, RunResult]]:
        running: dict[_Job, list[int]] = {}
        finished: SimpleQueue[_Job] = SimpleQueue()
        needs_contents: set[int] = set()
        while True:
            while batch.waiting and len(running) < self._window and batch.open:
                indices = self._take(batch)
                with self._submitting():
                    job = self._submit(batch, indices, whole=not needs_contents.isdisjoint(indices))
                    running[job] = indices
                    job.add_done_callback(finished.put)
            if not running:
                return
            job = _next(finished)
            indices = running.pop(job)
            outcomes = self._collect(batch, indices, job)
            if outcomes is None:
                needs_contents.update(indices)
            for index, outcome in zip(indices, outcomes or (), strict=False):
                self.under_way[batch.points[index][0]] -= 1
                yield index, outcome
            if not batch.open:
                self._withdraw()

    def _take(self, batch: PendingBatch) -> list[int]:
        """The points of the next job. Jobs shrink towards the end, so that the workers finish together."""
        indices = [batch.waiting.popleft()]
        function = batch.points[indices[0]][0]
        size = min(self._job_sizes.get(function, 1), len(batch.waiting) // self._window)
        while len(indices) < size and batch.points[batch.waiting[0]][0] is function:
            indices.append(batch.waiting.popleft())
        return indices

    def _submit(self, batch: PendingBatch, indices: list[int], whole: bool) -> _Job:
        function = batch.points[indices[0]][0]
        serialised = (
            self._serialised[function] if whole else self._serialised[function].without_large_contents
        )
        requests = [(batch.points[index][1].tolist(), batch.attempts[index]) for index in indices]
        self.under_way[function] += len(indices)
        try:
            job = self._started().submit(
                evaluate, serialised, requests, dict(function.arrays), batch.keep, batch.deadline
            )
        except Exception as error:
            raise _lost(batch, indices, error) from error
        self._unfinished.add(job)
        return job

    def _collect(self, batch: PendingBatch, indices: list[int], job: _Job) -> list[RunResult] | None:
        """A finished job's outcomes. The points that it did not get to are to be begun again."""
        self._unfinished.discard(job)
        try:
            outcomes = [] if job.cancelled() and not batch.open else job.result()
        except (Exception, CancelledError) as error:
            raise _lost(batch, indices, error) from error
        batch.halted |= outcomes == []  # past the deadline by the worker's clock, which may be ahead
        function, undone = batch.points[indices[0]][0], indices[len(outcomes or ()) :]
        batch.waiting.extendleft(reversed(undone))
        self.under_way[function] -= len(undone)
        # Size the next jobs by this one. A failure may be far quicker than a run, and tells nothing.
        if outcomes and not outcomes[-1].failed and not self._singly:
            seconds = sum(outcome.seconds for outcome in outcomes) / len(outcomes)
            self._job_sizes[function] = int(_JOB_SECONDS / max(seconds, _JOB_SECONDS / _JOB_POINTS))
        return outcomes

    def _started(self) -> Executor:
        assert self._executor is not None
        return self._executor

    def _withdraw(self) -> None:
        for job in self._unfinished:
            job.cancel()

    def abandon(self) -> None:
        """The functions get new keys, since workers may hold the old ones as stopped."""
        super().abandon()
        self._unfinished = set()
        self._serialised = {
            f: SerialisedFunction((f, self._single_runs[f]), old.data, old.traced)
            for f, old in self._serialised.items()
        }

    def close(self) -> None:
        with signals.postponed():
            self._withdraw()
            super().close()


def _next(finished: SimpleQueue[_Job]) -> _Job:
    while (job := signals.poll(finished)) is None:
        signals.check()
    return job


def _lost(batch: PendingBatch, indices: list[int], error: BaseException) -> ModelError:
    function, row = batch.points[indices[0]]
    place = listing(function.input_names, row, 10)
    if len(indices) > 1:
        place += " or a point sent with it"
    return ModelError(
        f"The workers could not evaluate {function.name!r} at {place}: "
        f"{type(error).__name__}: {error}\nCheck that they are running and have the packages that it needs. "
        "If the function ends its own process, run it as a morbdo.Command."
    )


MAX_WORKERS = 1_024
_TIDYING = 0.3  # seconds for a stopped worker to remove its runs' folders
_GRACE = 2.0  # seconds for the main process to wait until it has


class ThreadPool(ExecutorPool):
    """Evaluates points on the user's threads.

    A thread cannot be ended, and Python does not exit before it. So Ctrl-C ends the programs that it may be
    waiting for: all that have been started since the pool was made.
    """

    def __init__(self, executor: ThreadPoolExecutor, singly: bool) -> None:
        super().__init__(executor, executor._max_workers, singly)
        self._spared = set(descendants(os.getpid()))

    def close(self) -> None:
        interrupted = isinstance(sys.exception(), KeyboardInterrupt)
        with signals.postponed():
            super().close()
            deadline = time.monotonic() + _GRACE
            while interrupted and self._unfinished and time.monotonic() < deadline:
                kill_all(programs := self._new_programs())
                self._spared.update(programs)
                wait([job for job in self._unfinished if not job.done()], timeout=_TIDYING)
                if not self._new_programs():  # or a function has gone on to its next
                    break

    def _new_programs(self) -> list[Any]:
        return [process for process in descendants(os.getpid()) if process not in self._spared]


class LocalPool(ExecutorPool):
    """Evaluates points in processes of its own, started when the first is needed."""

    def __init__(self, size: int, singly: bool) -> None:
        super().__init__(None, size, singly)

    def _started(self) -> Executor:
        if self._executor is None:
            from multiprocessing import Pipe

            from loky import ProcessPoolExecutor

            self._lifeline = Pipe(duplex=False)
            self._executor = ProcessPoolExecutor(
                self.size, initializer=_end_with_main_process, initargs=self._lifeline[:1]
            )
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


def _end_with_main_process(lifeline: Any) -> None:
    """Make a worker end, with its programs, once the main process lets go of the pipe or is killed."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        if stop_all():
            time.sleep(_TIDYING)
        kill_all(descendants(os.getpid()))  # those that a Python function has started by itself
        os._exit(0)

    # Ctrl-C is the main process's to answer. Unlike SIG_IGN, a handler is not passed on to programs.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=watch, daemon=True).start()


def make_pool(workers: Any, singly: bool) -> Pool:
    """The pool that the option ``workers=`` stands for."""
    if isinstance(workers, ThreadPoolExecutor):
        return ThreadPool(workers, singly)
    if isinstance(workers, Executor):
        pool = ExecutorPool(workers, getattr(workers, "_max_workers", None), singly)
        # A cluster's size is for planning alone, since it may grow.
        pool.size = cluster_size(workers) or pool.size
        return pool
    if not isinstance(workers, Integral | None):
        is_client = hasattr(workers, "get_executor")
        hint = " For a Dask client, give client.get_executor(pure=False)." if is_client else ""
        raise ProblemError(
            f"workers must be a number of processes or a concurrent.futures.Executor, not {workers!r}.{hint}"
        )
    size = 1 if workers is None else checks.whole(workers, "workers", 1, MAX_WORKERS)
    return Pool() if size == 1 else LocalPool(size, singly)
