"""The runner of a public function: the cache first, then the workers, with an eye on failures."""

import math
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import TYPE_CHECKING, Any

from morbdo.arrays import Floats
from morbdo.errors import ModelError, MorbdoWarning
from morbdo.execution.command.command import Command
from morbdo.execution.health import Health
from morbdo.execution.workers.pool import Point, Pool, make_pool
from morbdo.execution.workers.task import Outcome
from morbdo.model.budget import Budget
from morbdo.model.function import Function, layers
from morbdo.model.monitor import Monitor, Stage
from morbdo.model.problem import ReliabilityProblem
from morbdo.model.records import Records, stacked
from morbdo.model.runner import Job, Runner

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
        def repeat(row: Floats) -> Outcome | None:
            if not self.budget.allows(function.name, self._owed[function.name] + 1):
                return None
            ((_, outcome),) = self._pool.run([(function, row)], lambda: False, keep=True)
            self._book(function, seconds=outcome.seconds)
            return outcome

        self._pool.prepare(function)
        if function in self._entries:
            self._entries[function].begin(from_start)
        self.health[function] = Health(function.name, repeat, lambda *failure: self._keep(function, *failure))

    def _keep(self, function: Function, row: Floats, outcome: Outcome) -> None:
        if function in self._entries:
            self._entries[function].put(row, outcome)

    def run(self, jobs: Sequence[Job]) -> Sequence[Records]:
        points = [(function, row) for function, rows in jobs for row in rows]
        known = [self._known(*point) for point in points]
        fresh = iter(self._within_budget([p for p, found in zip(points, known, strict=True) if not found]))
        records = ((found or next(fresh)).values for found in known)
        return [stacked(list(islice(records, len(rows)))) for _, rows in jobs]

    def _within_budget(self, points: Sequence[Point]) -> list[Outcome]:
        """Evaluate all of a batch or, if it would pass the cap on calls, none of it."""
        self._owed = Counter(function.name for function, _ in points)
        for name, count in self._owed.items():
            self.budget.check(name, count)
        self.monitor.batch = Stage("runs", len(points))
        try:
            return self._evaluate(points, self.monitor.batch)
        finally:
            self.monitor.batch = None
            if (
                self._pool.under_way.total()
            ):  # after Ctrl-C or an error. Those runs were begun, so they count.
                for function, count in self._pool.under_way.items():
                    self._book(function, count)
                self._pool.abandon()

    def _known(self, function: Function, row: Floats) -> Outcome | None:
        """The outcome at `row`, if the cache or the probe has it."""
        stored = self._entries[function].get(row) if function in self._entries else None
        if stored is not None:
            self.health[function].recall(row, stored)
            self.monitor.hits[function.name] += 1
            return stored
        values = self._adopted.pop((function, row.tobytes()), None)
        if values is None:
            return None
        probed = Outcome(values)
        if not probed.failed:
            self._keep(function, row, probed)
        self.health[function].record(row, probed)
        return probed

    def _evaluate(self, points: Sequence[Point], stage: Stage) -> list[Outcome]:
        """Store each value as it arrives, but judge the outcomes in the order of `points`."""
        early: dict[int, Outcome] = {}
        outcomes: list[Outcome] = []
        fatal: ModelError | None = None

        def halted() -> bool:
            return fatal is not None

        timed = [name for name in self._owed if self.budget.governs(name)]
        deadline = time.time() + self.budget.seconds_left if timed else math.inf
        for index, outcome in self._pool.run(points, halted, deadline=deadline):
            function, row = points[index]
            if self._entries and not outcome.failed:
                self._keep(function, row, outcome)
            self._owed[function.name] -= 1
            self.monitor.failures[function.name] += outcome.failed
            stage.advance()
            self._book(function, seconds=outcome.seconds)
            early[index] = outcome
            while fatal is None and len(outcomes) in early:
                point = points[len(outcomes)]
                outcomes.append(early.pop(len(outcomes)))
                fatal = self._judge(*point, outcomes[-1])
            if fatal is not None and not self._entries:  # with a cache, the runs under way are worth the wait
                break
        for error in (fatal, *(outcome.error for outcome in outcomes)):
            if error is not None:
                raise error
        if len(outcomes) < len(points):
            raise self.budget.out_of_time(timed[0])
        return outcomes

    def _judge(self, function: Function, row: Floats, outcome: Outcome) -> ModelError | None:
        """The error that ends the batch, if this outcome gives one."""
        if outcome.error is not None:
            # A coupled solution recovers from errors. Its batch is finished, so that `calls` does not
            # depend on how many points were under way.
            return None if function in self._coupled else outcome.error
        try:
            self.health[function].record(row, outcome)
        except ModelError as error:
            return error
        return None


@contextmanager
def open_runner(
    problem: ReliabilityProblem,
    cache: Any,
    workers: Any,
    budget: Budget | None = None,
    monitor: Monitor | None = None,
) -> Iterator[Runner]:
    """The runner for one call of a public function. Whatever can be refused is refused on entry."""
    functions = problem.graph.functions
    with ExitStack() as stack:
        pool = make_pool(workers, singly=cache is not None)
        stack.callback(pool.close)
        # An executor of unknown size may be a cluster, whose machines alone need have the program.
        if cache is not None or not isinstance(workers, Executor) or hasattr(workers, "_max_workers"):
            for layer in (layer for function in functions for layer in layers(function.target)):
                if isinstance(layer, Command):
                    layer.check()
        entries = {} if cache is None else _open_cache(stack, cache, functions)
        runner = PoolRunner(problem, pool, entries, budget, monitor)
        yield runner
        notes = [health.finish() for health in runner.health.values()]
    options = ["cache="] * (cache is not None) + ["workers="] * (type(pool) is not Pool)
    if options and not runner.health:
        notes.append(
            f"{' and '.join(options)} did nothing: every function takes arrays, and only pointwise ones are "
            "cached or go to workers. Declare a slow function as morbdo.pointwise(function)."
        )
    for note in filter(None, notes):
        _warn(note)


def _open_cache(stack: ExitStack, path: Any, functions: Sequence[Function]) -> dict[Function, "Entries"]:
    """Take every fingerprint now, before any call can have changed what a function holds."""
    from morbdo.execution.cache.entries import Entries
    from morbdo.execution.cache.store import Store

    store = Store(path)
    stack.callback(store.close)
    entries = {function: Entries(store, function, _warn) for function in functions}
    for each in entries.values():
        stack.callback(each.review)
    return entries


def _warn(note: str) -> None:
    """Warn at the line that called into morbdo."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("morbdo", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(note, MorbdoWarning, stacklevel=level)
