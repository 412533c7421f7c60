"""Running slow functions for real: from the cache where it has the point, and otherwise on the workers.

`PoolRunner` does that for each batch of points. Its `CrashLog` for each function tells a model that fails at
some points, which then count as failed designs, from one that has stopped working, which ends the run. Its
`OutputSizes` refuses a run whose outputs have other sizes than the rest.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING

from morbdo.arrays import Floats
from morbdo.elements import Size
from morbdo.errors import ModelError
from morbdo.evaluation.budget import Budget
from morbdo.evaluation.monitor import Change, Monitor, Stage
from morbdo.evaluation.runner import DERIVATIVE_BYTES, Job, Recent, Runner
from morbdo.execution import signals
from morbdo.execution.run_result import RunResult
from morbdo.execution.sizes import OutputSizes
from morbdo.execution.workers.pool import PendingBatch, Point, Pool
from morbdo.execution.workers.single_run import KEPT_FOLDERS
from morbdo.problem.function import Function
from morbdo.problem.problem import ReliabilityProblem
from morbdo.problem.records import Records, stacked
from morbdo.text import argument, counted

if TYPE_CHECKING:
    from morbdo.execution.cache.entries import Entries


#: After so many crashes in a row, a point at which the model has worked is run again to see if it still does.
#: It is as many points as the first probes of a model try.
CRASHES_IN_A_ROW = 12


class PoolRunner(Runner):
    """Evaluates on a pool what the cache lacks, with the same outcome whatever the order of finishing."""

    def __init__(
        self,
        problem: ReliabilityProblem,
        pool: Pool,
        entries: Mapping[Function, "Entries"],
        budget: Budget,
        monitor: Monitor,
    ) -> None:
        super().__init__(budget, monitor)
        self.budget.govern(problem.graph.functions)
        self.budget.workers = pool.size
        self._unfinished_runs: Counter[str] = (
            Counter()
        )  # the runs of the present batch that have yet to finish
        self._pool, self._entries = pool, entries
        self._coupled = {f for block in problem.graph.blocks if block.coupled for f in block.functions}
        self._sizes: dict[tuple[Function, tuple[Size, ...]], OutputSizes] = {}
        self._told: set[tuple[Function | None, str]] = set()
        #: The functions that are pointwise, each with the log of its crashes.
        self.crash_logs: dict[Function, CrashLog] = {}
        self._jacobians = problem.graph.jacobians
        self._by_products: Recent[tuple[Function, bytes], Floats] = Recent(DERIVATIVE_BYTES)
        for function in (*problem.graph.functions, *self._jacobians.values()):
            if function.declared_pointwise or (function in entries and entries[function].pointwise):
                self._begin(function, from_start=True)

    def knows(self, function: Function) -> bool:
        return function in self.crash_logs

    def adopt(self, function: Function, singles: Mapping[bytes, Floats], from_start: bool) -> None:
        super().adopt(function, singles, from_start)
        self._begin(function, from_start)

    def _begin(self, function: Function, from_start: bool) -> None:
        entries = self._entries.get(function)
        self._pool.prepare(function, traced=entries is not None and entries.traced)
        if entries is not None:
            entries.begin(from_start)
        self.crash_logs[function] = CrashLog(function.name, self._repeat, self._keep)

    def run(self, jobs: Sequence[Job]) -> Sequence[Records]:
        points = [(function, row) for function, rows in jobs for row in rows]
        known = [self._known(point) for point in points]
        fresh = iter(self._within_budget([p for p, found in zip(points, known, strict=True) if not found]))
        outcomes = [found or next(fresh) for found in known]
        if not all(self._sizes_of(function).settled for function, _ in jobs):
            self._settle_sizes(points, outcomes, [found is not None for found in known])
        records = (outcome.values for outcome in outcomes)
        return [stacked(list(islice(records, len(rows)))) for _, rows in jobs]

    def tell(self, remark: str, function: Function | None = None) -> None:
        """Warn of a command's remark, once for each function."""
        if self._told.isdisjoint({(function, remark), (None, remark)}):
            self._told.add((function, remark))
            self.monitor.notice(remark if function is None else f"{function.name!r}: {remark}")

    def close(self) -> None:
        """Take the runs out of the cache whose sizes are in doubt, or they would mislead the next job too."""
        for sizes in self._sizes.values():
            for row in sizes.doubtful():
                self._forget((sizes.function, row))

    def _sizes_of(self, function: Function) -> OutputSizes:
        """Those of a coupled function may change with the sizes of its inputs."""
        key = function, function.input_sizes
        if key not in self._sizes:
            self._sizes[key] = OutputSizes(function)
        return self._sizes[key]

    def _checked(self, point: Point, outcome: RunResult) -> RunResult:
        """A fresh outcome, or a failure in its place if its sizes are known to be wrong."""
        sizes = self._sizes_of(point[0])
        return sizes.checked(point[1], outcome) if sizes.settled else outcome

    def _settle_sizes(self, points: Sequence[Point], outcomes: list[RunResult], known: list[bool]) -> None:
        """Hold the vote on sizes in a function's first batch, and replace the `outcomes` that lose it.

        A loser is run again if it has retries or was `known` beforehand. That run votes too.
        """
        voters = {i: sizes for i, (f, _) in enumerate(points) if not (sizes := self._sizes_of(f)).settled}
        attempts = Counter[int]()
        for i, sizes in voters.items():
            sizes.vote(outcomes[i])
        while losers := [i for i, sizes in voters.items() if not sizes.fits(outcomes[i])]:
            for i in losers:
                self._forget(points[i])
            repeatable = [
                i
                for i in losers
                if known[i] or (outcomes[i].program_retries and self._can_spare(points[i][0]))
            ]
            if not repeatable:
                break
            i = repeatable[0]  # one at a time, since its vote may turn the others into winners
            if not known[i]:
                attempts[i] += 1
                self.monitor.failures[points[i][0].name] += 1
            known[i], outcomes[i] = False, self._within_budget([points[i]], attempts[i])[0]
            voters[i].vote(outcomes[i])
        for sizes in voters.values():
            sizes.settle()
        for i in voters:
            outcomes[i] = self._checked(points[i], outcomes[i])
        for i in losers:
            self.monitor.failures[points[i][0].name] += 1
            if error := self._judge(points[i], outcomes[i]) or outcomes[i].error:
                raise error
        for i in voters:  # a loser must not stay the point at which the function has worked
            if losers and not outcomes[i].failed:
                self.crash_logs[points[i][0]].recall(points[i], outcomes[i])

    def _known(self, point: Point) -> RunResult | None:
        """The result at a point, if the cache has it, or it came of a probe or of a run for the values."""
        function, row = point
        stored = self._entries[function].get(function, row) if function in self._entries else None
        sizes = self._sizes_of(function)
        if stored is not None and (not sizes.settled or sizes.fits(stored)):
            for remark in stored.remarks:
                self.tell(remark, function)
            self.crash_logs[function].recall(point, self._checked(point, stored))
            self.monitor.hits[function.name] += 1
            return stored
        values = self._adopted.pop((function, row.tobytes()), None)
        if values is None and (values := self._by_products.get((function, row.tobytes()))) is None:
            return None
        probed = RunResult(values, started=time.time())
        if not probed.failed:
            self._keep(point, probed)
        self.crash_logs[function].record(point, probed)
        return probed

    def _within_budget(self, points: Sequence[Point], attempts: int = 0) -> list[RunResult]:
        """Evaluate all of a batch or, if it would pass the cap on calls, none of it.

        `attempts` counts the earlier failures at each point.
        """
        self.monitor.changed(Change.COUNT)
        self._unfinished_runs = Counter(function.name for function, _ in points)
        for name, count in self._unfinished_runs.items():
            self.budget.check(name, count)
        capped = [name for name in self._unfinished_runs if self.budget.governs(name)]
        batch = PendingBatch(points, deadline=time.time() + self.budget.seconds_left if capped else math.inf)
        batch.attempts = [attempts] * len(points)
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

    def _evaluate(self, batch: PendingBatch, stage: Stage) -> list[RunResult]:
        """Store each value as it arrives, but judge the outcomes in the order of the points."""
        early: dict[int, RunResult] = {}
        outcomes: list[RunResult] = []
        fatal: ModelError | None = None
        for index, finished in self._pool.run(batch):
            outcome = self._checked(batch.points[index], finished)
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

    def _receive(self, batch: PendingBatch, index: int, outcome: RunResult, stage: Stage) -> bool:
        """Store and book a run that has just finished. False if it failed and will be tried again."""
        function, row = point = batch.points[index]
        again = outcome.retries > 0 and self._can_spare(function)
        if again:
            batch.retry(index)
        else:
            self._unfinished_runs[function.name] -= 1
            stage.advance()
        self.monitor.failures[function.name] += outcome.failed
        # Derivatives go to the cache only if they are asked for.
        if (derivatives := outcome.derivatives) is not None:
            outcome.derivatives = None
            self._by_products.put((self._jacobians[function], row.tobytes()), derivatives, derivatives.nbytes)
        try:
            if not outcome.failed:
                self._keep(point, outcome)
        finally:
            self.book(function, seconds=outcome.seconds)
        for remark in outcome.remarks:
            self.tell(remark, function)
        if outcome.shared and type(self._pool) is not Pool:
            self.tell(
                f"Every run writes and reads {outcome.shared}, so runs that are made at the same time may "
                "read each other's results. Have the program write in its working folder, or use no "
                f"{argument('workers')}, and discard any cached runs.",
                function,
            )
        signals.check()
        return not again

    def _judge(self, point: Point, outcome: RunResult) -> ModelError | None:
        """The error that ends the batch, if this outcome gives one."""
        if outcome.error is not None:
            # A coupled solution recovers from errors. Its batch is finished, so that `calls` does not
            # depend on how many points were under way.
            return None if point[0] in self._coupled else outcome.error
        try:
            self.crash_logs[point[0]].record(point, outcome)
        except ModelError as error:
            return error
        return None

    def _can_spare(self, function: Function) -> bool:
        """Whether the budget has a run beyond those of the present batch."""
        return self.budget.allows(function.name, self._unfinished_runs[function.name] + 1)

    def _repeat(self, point: Point) -> RunResult | None:
        """Run a point again without the cache, with the retries that the budget can spare."""
        batch, outcome = PendingBatch([point], keep=True), None
        if self._can_spare(point[0]):
            for _, finished in self._pool.run(batch):
                outcome = self._checked(point, finished)
                self.book(point[0], seconds=outcome.seconds)
                if outcome.retries and self._can_spare(point[0]):
                    batch.retry(0)
        return outcome

    def _keep(self, point: Point, outcome: RunResult) -> None:
        """Store a result in the cache, if there is one."""
        if point[0] in self._entries:
            with signals.postponed():  # the run has been paid for
                self._entries[point[0]].put(*point, outcome)

    def _forget(self, point: Point) -> None:
        """Take a result out of the cache, if there is one."""
        if point[0] in self._entries:
            self._entries[point[0]].remove(*point)

    def _end_unfinished(self) -> None:
        """After Ctrl-C or an error, end the runs under way. They were begun, so they count."""
        unfinished = +self._pool.under_way
        if unfinished:
            self._pool.abandon()
        for function, count in unfinished.items():
            self.book(function, count)


class CrashLog:
    """One function's crashes, taken in the order of submission so that the log is the same for any workers.

    A failure is *confirmed* as belonging to its point once the function has worked again after it.
    Only then is it cached, so that an outage leaves nothing behind.

    Parameters
    ----------
    repeat
        Runs the function at a point without the cache. It gives None if the budget has no run to spare.
    confirm
        Takes each confirmed failure.
    """

    def __init__(
        self,
        name: str,
        repeat: Callable[[Point], RunResult | None],
        confirm: Callable[[Point, RunResult], None],
    ) -> None:
        self._name, self._repeat, self._confirm = name, repeat, confirm
        self._working_point: Point | None = None
        self._unconfirmed: list[tuple[Point, RunResult]] = []
        self._example: RunResult | None = None
        self._crashes = self._recalled = self._streak = 0

    def recall(self, point: Point, outcome: RunResult) -> None:
        """Note an outcome from the cache, which says nothing of whether the model works now."""
        if outcome.crash:
            self._recalled += 1
            self._count(outcome)
        elif not outcome.failed:
            self._working_point = point

    def record(self, point: Point, outcome: RunResult) -> None:
        """Note a fresh outcome, and raise a `ModelError` if the model is not working."""
        if not outcome.failed:
            self._working_point = point
            self._confirm_failures()
            return
        self._unconfirmed.append((point, outcome))
        if outcome.crash:
            self._streak += 1
            self._count(outcome)
        if self._streak >= CRASHES_IN_A_ROW:
            if self._working_point is None:
                raise self._never_worked()
            repeated = self._repeat(self._working_point)
            if repeated is None:
                return
            if repeated.failed:
                raise ModelError(
                    f"{self._name!r} has stopped working: it failed {CRASHES_IN_A_ROW} times in a row, "
                    "and then at a point where it had worked. Check what it depends on, such as a licence "
                    f"server or disk space, and run again; with {argument('cache')} no finished run is lost. "
                    f"{repeated.crash}"
                ) from repeated.error
            self._confirm_failures()

    def finish(self) -> str | None:
        """Close the record of a run that reached its end, and give a note on its crashes."""
        if self._working_point is not None and len(self._unconfirmed) < CRASHES_IN_A_ROW:
            self._confirm_failures()
        if self._example is None:
            return None
        if self._working_point is None:
            raise self._never_worked()
        recalled = ""
        if self._recalled:
            recalled = (
                f" {self._recalled:,} of them came from the cache; change the timeout to have them tried "
                "again."
            )
        elif self._crashes > KEPT_FOLDERS and self._example.kept:
            recalled = f" The folders of the first {KEPT_FOLDERS} are kept."
        return (
            f"{self._name!r} crashed at {counted(self._crashes, 'point')}, counted as "
            f"failed.{recalled} For example: {self._example.crash}"
        )

    def _count(self, outcome: RunResult) -> None:
        self._crashes += 1
        if self._example is None or (outcome.kept and not self._example.kept):
            self._example = outcome

    def _confirm_failures(self) -> None:
        for point, outcome in self._unconfirmed:
            self._confirm(point, outcome)
        self._unconfirmed, self._streak = [], 0

    def _never_worked(self) -> ModelError:
        assert self._example is not None
        return ModelError(
            f"{self._name!r} failed at every point tried, {self._crashes} in all. If it works only for some "
            f"designs, give one as Design(start=). {self._example.crash}"
        )
