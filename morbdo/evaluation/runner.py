"""Running pointwise functions. `morbdo.execution` has runners that add a cache and workers."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Generic, TypeVar

from morbdo.arrays import Floats
from morbdo.evaluation.budget import Budget
from morbdo.evaluation.monitor import Change, Monitor
from morbdo.problem.function import Function
from morbdo.problem.records import Records, stacked

Job = tuple[Function, Floats]  #: a function and its inputs, one row a point

#: The memory for the latest derivatives: for those in use, and as much for those that came with values.
DERIVATIVE_BYTES = 150e6

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class Recent(Generic[_Key, _Value]):
    """A mapping that forgets its oldest entries once their sizes pass a number of bytes."""

    def __init__(self, capacity: float) -> None:
        self._room = capacity
        self._entries: dict[_Key, tuple[_Value, int]] = {}

    def get(self, key: _Key) -> _Value | None:
        return self._entries[key][0] if key in self._entries else None

    def put(self, key: _Key, value: _Value, size: int) -> None:
        self._room += self._entries.pop(key, (value, 0))[1] - size
        while self._room < 0 and self._entries:
            self._room += self._entries.pop(next(iter(self._entries)))[1]
        self._entries[key] = value, size


class Runner:
    """Evaluates pointwise functions one point after another, and books every evaluation in the budget."""

    def __init__(self, budget: Budget | None = None, monitor: Monitor | None = None) -> None:
        self.budget, self.monitor = budget or Budget(), monitor or Monitor()
        self.monitor.budget = self.budget
        #: function name → points at which it ran
        self.calls: Counter[str] = Counter()
        self._adopted: dict[tuple[Function, bytes], Floats] = {}

    def spend(self, function: Function, count: int = 1) -> None:
        """Book evaluations that are about to be made, or raise a `BudgetError` if they would pass a cap."""
        self.budget.check(function.name, count)
        self.book(function, count)

    def book(self, function: Function, count: int = 1, seconds: float | None = None) -> None:
        """Count evaluations, with their duration if they were timed, and tell the monitor."""
        self.calls[function.counted_as] += count
        self.budget.record(function.counted_as, count, seconds)
        self.monitor.changed(Change.RUN if function.name in self.budget.slow else Change.COUNT)
        if seconds is not None:
            self.monitor.on_run()

    def knows(self, function: Function) -> bool:
        """Whether `function` is known to be pointwise, so that its `Caller` need not try a batch."""
        return function.declared_pointwise

    def runs_all(self, functions: Sequence[Function]) -> bool:
        """Whether the values of these functions are their own, and so their failures are to be reported."""
        return True

    def adopt(self, function: Function, singles: Mapping[bytes, Floats], from_start: bool) -> None:
        """Take over a function that its `Caller` has found to be pointwise.

        `singles` maps the inputs that the caller tried to their records, so that none is computed again.
        `from_start` is false if earlier batches were evaluated as arrays.
        """
        self._adopted.update({(function, inputs): values for inputs, values in singles.items()})

    def run(self, jobs: Sequence[Job]) -> Sequence[Records]:
        """The records of each job, one for each of its points. No job depends on another."""
        return [stacked([self._at(function, row) for row in rows]) for function, rows in jobs]

    def _at(self, function: Function, row: Floats) -> Floats:
        values = self._adopted.pop((function, row.tobytes()), None)
        if values is None:
            self.spend(function)
            values = function.at(row)
        return values
