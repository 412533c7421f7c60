"""The session of one call of a public function: where its runs are made, stored, counted and shown."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

from morbdo.arrays import Floats
from morbdo.evaluation.budget import Budget
from morbdo.evaluation.model import Model
from morbdo.evaluation.monitor import Monitor
from morbdo.evaluation.runner import Runner
from morbdo.execution import signals
from morbdo.execution.audit import CLOCK_TICK
from morbdo.execution.command.command import Command
from morbdo.execution.command.reading import Listener, listener
from morbdo.execution.external import refuse_external
from morbdo.execution.runners import PoolRunner
from morbdo.execution.workers.pool import Pool, make_pool
from morbdo.notes import warn
from morbdo.problem.function import Function, layers
from morbdo.problem.problem import ReliabilityProblem
from morbdo.text import argument

if TYPE_CHECKING:
    from morbdo.execution.cache.entries import Entries


@dataclass(frozen=True)
class Session:
    """How the user's functions are run during one call of a public function.

    The algorithms see only the `Runner` or the `Model` that a session opens. They catch `BudgetError`, to
    return what they have when a cap is reached, and `ModelError` where a model need not work. Any other
    `MorbdoError` of the runner passes through them to the caller.
    """

    cache: str | PathLike[str] | None = None  #: the SQLite file of finished runs
    workers: int | Executor | None = None  #: where pointwise functions run; by default in this process
    budget: Budget = field(default_factory=Budget)  #: the caps, and the count of runs against them
    monitor: Monitor = field(default_factory=Monitor)  #: where progress is reported

    @contextmanager
    def open_model(
        self, problem: ReliabilityProblem, centre: Floats | None = None, objectives: bool = True
    ) -> Iterator[Model]:
        """The problem's `Model` on this session's runner. The other arguments are those of `Model`."""
        refuse_external(problem.graph.functions)
        with self.open_runner(problem) as runner:
            yield Model(problem, runner, centre, objectives)

    @contextmanager
    def open_runner(self, problem: ReliabilityProblem) -> Iterator[Runner]:
        """Open the workers and the cache. A wrong option or a missing program is refused before any run."""
        cache, workers = self.cache, self.workers
        functions = [*problem.graph.functions, *problem.graph.jacobians.values()]
        with signals.unwinding_on_signals(), ExitStack() as stack:
            pool = make_pool(workers, singly=cache is not None)
            stack.callback(pool.close)
            # An executor of unknown size may be a cluster, whose machines alone need have the program.
            if cache is not None or not isinstance(workers, Executor) or hasattr(workers, "_max_workers"):
                for layer in (layer for function in functions for layer in layers(function.target)):
                    if isinstance(layer, Command):
                        layer.check()
            entries = {} if cache is None else _open_cache(stack, cache, functions, self.monitor)
            runner = PoolRunner(problem, pool, entries, self.budget, self.monitor)
            stack.callback(runner.close)
            # For the commands that a function calls before it is known to be pointwise, or in a loop.
            stack.callback(listener.reset, listener.set(Listener(runner.tell)))
            yield runner
            notes = [crash_logs.finish() for crash_logs in runner.crash_logs.values()]
        options = [
            argument(name)
            for name, given in (("cache", cache is not None), ("workers", type(pool) is not Pool))
            if given
        ]
        if options and not runner.crash_logs:
            notes.append(
                f"{' and '.join(options)} did nothing: every function takes arrays, and only pointwise ones "
                "are cached or go to workers. Declare a slow function as morbdo.pointwise(function)."
            )
        warn(*filter(None, notes))


def _open_cache(
    stack: ExitStack, path: Any, functions: Sequence[Function], monitor: Monitor
) -> dict[Function, "Entries"]:
    """Take every fingerprint now, before any call can have changed what a function holds."""
    from morbdo.execution.cache.entries import Entries
    from morbdo.execution.cache.store import Store

    opened, store = time.monotonic(), Store(path)
    stack.callback(store.close)
    entries = {function: Entries(store, function, monitor.notice) for function in functions}
    for each in entries.values():
        stack.callback(each.close)
    # So that a file saved just before this call is not taken for one that the first run has made.
    time.sleep(max(opened + CLOCK_TICK - time.monotonic(), 0))
    return entries
