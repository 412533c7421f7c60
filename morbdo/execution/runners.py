"""The runner of a public function: the cache first, then the workers, with an eye on failures."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import TYPE_CHECKING, Any

from morbdo.arrays import Floats
from morbdo.errors import ModelError
from morbdo.evaluation.budget import Budget
from morbdo.evaluation.monitor import Change, Monitor, Stage
from morbdo.evaluation.runner import Job, Runner
from morbdo.execution import signals
from morbdo.execution.audit import CLOCK_TICK
from morbdo.execution.command.command import Command
from morbdo.execution.health import Health
from morbdo.execution.outcome import Outcome
from morbdo.execution.workers.pool import Batch, Point, Pool, make_pool
from morbdo.notes import warn
from morbdo.problem.function import Function, layers
from morbdo.problem.problem import ReliabilityProblem
from morbdo.problem.records import Records, stacked
from morbdo.text import argument

if TYPE_CHECKING:
    from morbdo.execution.cache.entries import Entries


class PoolRunner(Runner):
    """Evaluates on a pool what the cache lacks, with the same outcome whatever the order of finishing."""

    def __init__(
        self,
        problem: ReliabilityProblem,
        pool: Pool,
        entries: Mapping[Function, "Entries"],
        budget: Budget | None,
        monitor: Monitor | None,
    ) -> None:
        super().__init__(budget, monitor)
        self.budget.govern(problem.graph.functions)
        self.budget.workers = pool.size
        self._owed: Counter[str] = Counter()  # the runs of the present batch that have yet to finish
        self._pool, self._entries = pool, entries
        self._coupled = {f for block in problem.graph.blocks if block.coupled for f in block.functions}
        #: The functions that are pointwise, each with its record.
        self.health: dict[Function, Health] = {}
        for function in problem.graph.functions:
            if function.declared_pointwise or (function in entries and entries[function].pointwise):
                self._begin(function, from_start=True)

    def knows(self, function: Function) -> bool:
        return function in self.health

    def adopt(self, function: Function, singles: Mapping[bytes, Floats], from_start: bool) -> None:
        super().adopt(function, singles, from_start)
        self._begin(function, from_start)

    def _begin(self, function: Function, from_start: bool) -> None:
        entries = self._entries.get(function)
        self._pool.prepare(function, traced=entries is not None and entries.traced)
        if entries is not None:
            entries.begin(from_start)
        self.health[function] = Health(function.name, self._repeat, self._keep)

    def run(self, jobs: Sequence[Job]) -> Sequence[Records]:
        points = [(function, row) for function, rows in jobs for row in rows]
        known = [self._known(point) for point in points]
        fresh = iter(self._within_budget([p for p, found in zip(points, known, strict=True) if not found]))
        records = ((found or next(fresh)).values for found in known)
        return [stacked(list(islice(records, len(rows)))) for _, rows in jobs]

    def _known(self, point: Point) -> Outcome | None:
        """The outcome at a point, if the cache or the probe has it."""
        function, row = point
        stored = self._entries[function].get(function, row) if function in self._entries else None
        if stored is not None:
            self.health[function].recall(point, stored)
            self.monitor.hits[function.name] += 1
            return stored
        values = self._adopted.pop((function, row.tobytes()), None)
        if values is None:
            return None
        probed = Outcome(values, started=time.time())
        if not probed.failed:
            self._keep(point, probed)
        self.health[function].record(point, probed)
        return probed

    def _within_budget(self, points: Sequence[Point]) -> list[Outcome]:
        """Evaluate all of a batch or, if it would pass the cap on calls, none of it."""
        self.monitor.changed(Change.COUNT)
        self._owed = Counter(function.name for function, _ in points)
        for name, count in self._owed.items():
            self.budget.check(name, count)
        capped = [name for name in self._owed if self.budget.governs(name)]
        batch = Batch(points, deadline=time.time() + self.budget.seconds_left if capped else math.inf)
        self.monitor.batch = Stage("this round", len(points))
        try:
            outcomes = self._evaluate(batch, self.monitor.batch)
        finally:
            self.monitor.batch = None
            self._end_unfinished()
        for function in self._entries.keys() & {function for function, _ in points}:
            self._entries[function].after_batch()
        if len(outcomes) < len(points):
            raise self.budget.out_of_time(capped[0])
        return outcomes

    def _evaluate(self, batch: Batch, stage: Stage) -> list[Outcome]:
        """Store each value as it arrives, but judge the outcomes in the order of the points."""
        early: dict[int, Outcome] = {}
        outcomes: list[Outcome] = []
        fatal: ModelError | None = None
        for index, outcome in self._pool.run(batch):
            if self._receive(batch, index, outcome, stage):
                early[index] = outcome
            while fatal is None and len(outcomes) in early:
                point = batch.points[len(outcomes)]
                outcomes.append(early.pop(len(outcomes)))
                fatal = self._judge(point, outcomes[-1])
            batch.halted |= fatal is not None
            if fatal is not None and not self._entries:  # with a cache, the runs under way are worth the wait
                break
        for error in (fatal, *(outcome.error for outcome in outcomes)):
            if error is not None:
                raise error
        return outcomes

    def _receive(self, batch: Batch, index: int, outcome: Outcome, stage: Stage) -> bool:
        """Store and book a run that has just finished. False if it failed and will be tried again."""
        function, _ = point = batch.points[index]
        again = outcome.retries > 0 and self._can_spare(function)
        if again:
            batch.retry(index)
        else:
            self._owed[function.name] -= 1
            stage.advance()
        self.monitor.failures[function.name] += outcome.failed
        try:
            if not outcome.failed:
                self._keep(point, outcome)
        finally:
            self._book(function, seconds=outcome.seconds)
        signals.check()
        return not again

    def _judge(self, point: Point, outcome: Outcome) -> ModelError | None:
        """The error that ends the batch, if this outcome gives one."""
        if outcome.error is not None:
            # A coupled solution recovers from errors. Its batch is finished, so that `calls` does not
            # depend on how many points were under way.
            return None if point[0] in self._coupled else outcome.error
        try:
            self.health[point[0]].record(point, outcome)
        except ModelError as error:
            return error
        return None

    def _can_spare(self, function: Function) -> bool:
        """Whether the budget has a run beyond those of the present batch."""
        return self.budget.allows(function.name, self._owed[function.name] + 1)

    def _repeat(self, point: Point) -> Outcome | None:
        """Evaluate past the cache, with the retries that the budget can spare."""
        batch, outcome = Batch([point], keep=True), None
        if self._can_spare(point[0]):
            for _, outcome in self._pool.run(batch):
                self._book(point[0], seconds=outcome.seconds)
                if outcome.retries and self._can_spare(point[0]):
                    batch.retry(0)
        return outcome

    def _keep(self, point: Point, outcome: Outcome) -> None:
        if point[0] in self._entries:
            with signals.postponed():  # the run has been paid for
                self._entries[point[0]].put(*point, outcome)

    def _end_unfinished(self) -> None:
        """After Ctrl-C or an error, end the runs under way. They were begun, so they count."""
        unfinished = +self._pool.under_way
        if unfinished:
            self._pool.abandon()
        for function, count in unfinished.items():
            self._book(function, count)


@contextmanager
def open_runner(
    problem: ReliabilityProblem,
    cache: Any,
    workers: Any,
    budget: Budget | None = None,
    monitor: Monitor | None = None,
) -> Iterator[Runner]:
    """The runner for one call of a public function. Whatever can be refused is refused on entry."""
    functions, monitor = problem.graph.functions, monitor or Monitor()
    with signals.unwinding_on_signals(), ExitStack() as stack:
        pool = make_pool(workers, singly=cache is not None)
        stack.callback(pool.close)
        # An executor of unknown size may be a cluster, whose machines alone need have the program.
        if cache is not None or not isinstance(workers, Executor) or hasattr(workers, "_max_workers"):
            for layer in (layer for function in functions for layer in layers(function.target)):
                if isinstance(layer, Command):
                    layer.check()
        entries = {} if cache is None else _open_cache(stack, cache, functions, monitor)
        runner = PoolRunner(problem, pool, entries, budget, monitor)
        yield runner
        notes = [health.finish() for health in runner.health.values()]
    options = [
        argument(name)
        for name, given in (("cache", cache is not None), ("workers", type(pool) is not Pool))
        if given
    ]
    if options and not runner.health:
        notes.append(
            f"{' and '.join(options)} did nothing: every function takes arrays, and only pointwise ones are "
            "cached or go to workers. Declare a slow function as morbdo.pointwise(function)."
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
