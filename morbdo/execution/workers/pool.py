"""Where evaluations run: in the calling thread, on an executor, or in local processes."""

import math
import os
import signal
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from numbers import Integral
from queue import SimpleQueue
from typing import Any

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.errors import ModelError, ProblemError
from morbdo.execution.workers.task import Outcome, Parcel, Task, evaluate, received
from morbdo.model.function import Function

Point = tuple[Function, Floats]  #: a function and one row of inputs
Report = list[Outcome] | None  #: what a worker did with a job

MAX_WORKERS = 1_024
_OPEN_ENDED = 10_000  # points handed at once to an executor of unknown size
# Handing out a job costs a millisecond or two, so quick evaluations travel together, within these limits.
_BATCH_POINTS, _BATCH_SECONDS = 16, 0.25


class Pool:
    """Evaluates points in turn, in the calling thread."""

    def __init__(self) -> None:
        self.size = 1  #: how many points can be under way at once, as far as is known
        #: The points that have been handed out and not reported yet, by function.
        self.under_way: Counter[Function] = Counter()
        self._tasks: dict[Function, Task] = {}

    def prepare(self, function: Function) -> None:
        """Get ready to evaluate `function`, or refuse it."""
        self._tasks[function] = Task(function)

    def run(
        self,
        points: Sequence[Point],
        halted: Callable[[], bool],
        keep: bool = False,
        deadline: float = math.inf,
    ) -> Iterator[tuple[int, Outcome]]:
        """Each point's index and outcome, as it finishes. None is begun once `halted` or past `deadline`."""
        for index, (function, row) in enumerate(points):
            if not halted() and time.time() < deadline:
                self.under_way[function] += 1
                outcome = self._tasks[function](row, keep)
                self.under_way[function] -= 1
                yield index, outcome

    def abandon(self) -> None:
        """End whatever is still running, and be ready for other points."""
        self.close()
        self.under_way.clear()
        self._tasks = {function: Task(function) for function in self._tasks}

    def close(self) -> None:
        """End whatever is still running."""
        for task in self._tasks.values():
            task.supervisor.stop()


class ExecutorPool(Pool):
    """Evaluates points on an executor, which stays its owner's to shut down.

    Parameters
    ----------
    singly
        Whether a worker holds one point at a time, so that a killed run loses no more than that. Otherwise
        its next job waits in the queue, and quick points go in batches.
    """

    def __init__(self, executor: Executor | None, size: int | None, singly: bool) -> None:
        super().__init__()
        self._executor, self._singly, self.size = executor, singly, size or 1
        self._window = size * (1 if singly else 2) if size else _OPEN_ENDED
        self._parcels: dict[Function, Parcel] = {}
        self._batch_sizes: dict[Function, int] = {}
        self._unfinished: set[Future[Report]] = set()

    def prepare(self, function: Function) -> None:
        super().prepare(function)
        task, stays = self._tasks[function], isinstance(self._executor, ThreadPoolExecutor)
        self._parcels[function] = Parcel(task, "", None) if stays else Parcel.pack(task)

    def run(
        self,
        points: Sequence[Point],
        halted: Callable[[], bool],
        keep: bool = False,
        deadline: float = math.inf,
    ) -> Iterator[tuple[int, Outcome]]:
        waiting = deque((i, self._parcels[function].light) for i, (function, _) in enumerate(points))
        running: dict[Future[Report], list[int]] = {}
        finished: SimpleQueue[Future[Report]] = SimpleQueue()
        late = False

        def stopped() -> bool:
            return late or halted() or time.time() >= deadline

        while running or (waiting and not stopped()):
            try:
                while waiting and len(running) < self._window and not stopped():
                    parcel, batch = self._take(waiting, points)
                    rows = [points[index][1].tolist() for index in batch]
                    self.under_way[points[batch[0]][0]] += len(batch)
                    future = self._started().submit(evaluate, parcel, rows, keep, deadline)
                    running[future] = batch
                    self._unfinished.add(future)
                    future.add_done_callback(finished.put)
                if not running:
                    break
                future = finished.get()
                self._unfinished.discard(future)
                batch = running.pop(future)
                outcomes = [] if future.cancelled() and stopped() else future.result()
            except (Exception, CancelledError) as error:
                raise _lost([points[index] for index in batch], error) from error
            function, done = points[batch[0]][0], outcomes or []
            late |= outcomes == []  # the worker's clock may be ahead of this one
            parcel = self._parcels[function] if outcomes is None else self._parcels[function].light
            waiting.extendleft((index, parcel) for index in reversed(batch[len(done) :]))
            self._pace(function, done)
            self.under_way[function] -= len(batch) - len(done)
            for index, outcome in zip(batch, done, strict=False):
                self.under_way[function] -= 1
                yield index, outcome
            if stopped():
                self._withdraw()

    def abandon(self) -> None:
        super().abandon()
        self._unfinished = set()
        self._parcels = {f: parcel.renewed(self._tasks[f]) for f, parcel in self._parcels.items()}

    def _pace(self, function: Function, outcomes: Sequence[Outcome]) -> None:
        """Size the next batches by this one. A failure may be far quicker than a run, and tells nothing."""
        if outcomes and not outcomes[-1].failed and not self._singly:
            seconds = sum(outcome.seconds for outcome in outcomes)
            affordable = _BATCH_SECONDS * len(outcomes) / max(seconds, 1e-9)
            self._batch_sizes[function] = min(int(affordable), _BATCH_POINTS)

    def _take(self, waiting: deque[tuple[int, Parcel]], points: Sequence[Point]) -> tuple[Parcel, list[int]]:
        """The next job. Batches shrink towards the end of a round, so that the workers finish together."""
        index, parcel = waiting.popleft()
        batch, size = [index], min(self._batch_sizes.get(points[index][0], 1), len(waiting) // self._window)
        while len(batch) < size and waiting[0][1] is parcel:
            batch.append(waiting.popleft()[0])
        return parcel, batch

    def _started(self) -> Executor:
        assert self._executor is not None
        return self._executor

    def _withdraw(self) -> None:
        for future in self._unfinished:
            future.cancel()

    def close(self) -> None:
        self._withdraw()
        super().close()


class LocalPool(ExecutorPool):
    """Evaluates points in processes of its own, started when the first is needed."""

    def __init__(self, size: int, singly: bool) -> None:
        super().__init__(None, size, singly)

    def _started(self) -> Executor:
        if self._executor is None:
            from multiprocessing import Pipe

            from joblib.externals.loky import ProcessPoolExecutor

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
                wait(self._unfinished, timeout=2)
        finally:
            executor.shutdown(kill_workers=bool(self._unfinished))
            for end in self._lifeline:
                end.close()


def _tether(lifeline: Any) -> None:
    """Make a worker end, with its programs, once the main process lets go of the pipe or is killed."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        supervisors = [task.supervisor for task in list(received.values())]
        busy = any(supervisor.running for supervisor in supervisors)
        for supervisor in supervisors:
            supervisor.stop()
        time.sleep(0.3 * busy)  # for their folders to be removed
        os._exit(0)

    # Ctrl-C is the main process's to answer. Unlike SIG_IGN, a handler is not passed on to programs.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=watch, daemon=True).start()


def _lost(batch: Sequence[Point], error: BaseException) -> ModelError:
    function, row = batch[0]
    place = checks.listing(function.inputs, row, 10) + " or a point sent with it" * (len(batch) > 1)
    return ModelError(
        f"The workers could not evaluate {function.name!r} at {place}: "
        f"{type(error).__name__}: {error}\nCheck that they are running and have the packages that it needs. "
        "If the function ends its own process, run it as a morbdo.Command."
    )


def make_pool(workers: Any, singly: bool) -> Pool:
    """The pool that the option ``workers=`` stands for."""
    if isinstance(workers, Executor):
        return ExecutorPool(workers, getattr(workers, "_max_workers", None), singly)
    if not isinstance(workers, Integral | None):
        hint = " For a Dask client, give client.get_executor(pure=False)." * hasattr(workers, "get_executor")
        raise ProblemError(
            f"workers must be a number of processes or a concurrent.futures.Executor, not {workers!r}.{hint}"
        )
    size = 1 if workers is None else checks.whole(workers, "workers", 1, MAX_WORKERS)
    return Pool() if size == 1 else LocalPool(size, singly)
