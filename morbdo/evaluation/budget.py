"""The caps on a run's evaluations and time, and what has been spent against them."""

import math
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

from morbdo import checks
from morbdo.errors import BudgetError
from morbdo.problem.function import JACOBIAN, Function
from morbdo.text import argument


class Allowance(NamedTuple):
    """A number of runs and of seconds. Either is infinite where there is no cap."""

    calls: float
    seconds: float

    def keywords(self) -> dict[str, Any]:
        """The ``max_calls`` and ``max_time`` that hold a public function to this allowance."""
        return {
            "max_calls": None if math.isinf(self.calls) else int(self.calls),
            "max_time": None if math.isinf(self.seconds) else max(self.seconds, sys.float_info.min),
        }


class Budget:
    """Counts new evaluations, and refuses those that would pass a cap.

    The caps hold for each *slow* function (a `Command`, or one declared `pointwise`), or for every function
    where none is slow. A *run* is one evaluation of such a function, or of its derivatives. The clock starts
    when the budget is made, and one budget may serve several models in turn.

    Attributes
    ----------
    calls
        Function name → new evaluations, with probes, retries and runs that were interrupted.
    slow
        The names of the slow functions.
    workers
        How many runs can be under way at once. For an executor that does not say, 1.
    """

    def __init__(self, max_calls: int | None = None, max_time: float | None = None) -> None:
        self.max_calls = None if max_calls is None else checks.whole(max_calls, "max_calls", 0)
        self.max_time = None if max_time is None else checks.positive(max_time, "max_time")
        self.calls: Counter[str] = Counter()
        self.slow: tuple[str, ...] = ()
        self.workers = 1
        self._started = time.monotonic()
        # The caps in force, which `reserving` and `at_most` lower for a while.
        self._call_cap: float = math.inf if self.max_calls is None else self.max_calls
        self._time_cap = math.inf if self.max_time is None else self.max_time
        self._timed: dict[str, tuple[int, float]] = {}

    def govern(self, functions: Iterable[Function]) -> None:
        """Learn which of a problem's functions are slow, and so fall under the caps."""
        self.slow = tuple(function.name for function in functions if function.declared_pointwise)

    def governs(self, name: str) -> bool:
        """Whether the caps hold for the function of that name."""
        return not self.slow or name.removesuffix(JACOBIAN) in self.slow

    @property
    def limited(self) -> bool:
        """Whether the user has set a cap."""
        return self.max_calls is not None or self.max_time is not None

    @property
    def spent(self) -> int:
        """The most runs that any one function under the caps has had."""
        return max((self._runs_of(name) for name in self.calls if self.governs(name)), default=0)

    def _runs_of(self, name: str) -> int:
        """Those of a function and of its derivatives, which share one cap."""
        name = name.removesuffix(JACOBIAN)
        return self.calls[name] + self.calls[name + JACOBIAN]

    @property
    def elapsed(self) -> float:
        """Seconds since the budget was made."""
        return time.monotonic() - self._started

    @property
    def calls_left(self) -> float:
        """The runs that the cap on calls still allows each function; infinite without that cap."""
        return max(self._call_cap - self.spent, 0)

    @property
    def seconds_left(self) -> float:
        """For how long runs may still be started; infinite without a cap on time."""
        return max(self._time_cap - self.elapsed, 0.0)

    @property
    def left(self) -> float:
        """An estimate of the runs that both caps allow, for planning.

        The time left counts as seconds_left × spent / elapsed runs. That pace includes idle workers and
        morbdo's own time.
        """
        seconds = self.seconds_left
        if math.isinf(seconds) or (seconds and not self.spent):
            return self.calls_left
        return min(self.calls_left, math.floor(seconds * self.spent / self.elapsed))

    @property
    def run_seconds(self) -> float:
        """How long one point takes on one worker, through all pointwise functions; 0 until one has run."""
        return sum(self.seconds_of(name) for name in self._timed if not name.endswith(JACOBIAN))

    def seconds_of(self, name: str) -> float:
        """The mean time of one evaluation of a pointwise function; 0 until it has run."""
        count, seconds = self._timed.get(name, (1, 0.0))
        return seconds / count

    def share(self, part: float = 1, of: float = 1) -> Allowance:
        """The fraction `part` / `of` of the runs and the seconds that the caps in force leave.

        For example, ``with budget.reserving(*budget.share(0.1))`` keeps a tenth of them for after the block.
        """
        left = self.calls_left, self.seconds_left
        return Allowance(*(each if math.isinf(each) else each * part / of for each in left))

    def within_share(self, of: float) -> AbstractContextManager[None]:
        """Allow a block one `of` so many equal shares of what the caps leave."""
        return self.at_most(*self.share(of=of))

    @contextmanager
    def reserving(self, calls: float = 0, seconds: float = 0.0) -> Iterator[None]:
        """Keep back some runs and some time until the block ends. Nothing is kept of what has no cap."""
        calls, seconds = (0 if math.isinf(each) else each for each in (calls, seconds))
        with self._capped(self._call_cap - calls, self._time_cap - seconds):
            yield

    @contextmanager
    def at_most(self, calls: float = math.inf, seconds: float = math.inf) -> Iterator[None]:
        """Allow the block only so many further whole runs and seconds, whether or not there is a cap."""
        whole = calls if math.isinf(calls) else math.floor(calls)
        with self._capped(self.spent + whole, self.elapsed + seconds):
            yield

    @contextmanager
    def _capped(self, calls: float, seconds: float) -> Iterator[None]:
        before = self._call_cap, self._time_cap
        self._call_cap, self._time_cap = min(before[0], calls), min(before[1], seconds)
        try:
            yield
        finally:
            self._call_cap, self._time_cap = before

    def allows(self, name: str, count: int) -> bool:
        """Whether a function may be evaluated at `count` further points."""
        if not count or not self.governs(name):
            return True
        return self._runs_of(name) + count <= self._call_cap and self.seconds_left > 0

    def check(self, name: str, count: int) -> None:
        """Raise a `BudgetError` unless a function may be evaluated at `count` further points."""
        if not self.allows(name, count):
            raise self.out_of_time(name) if not self.seconds_left else self._out_of_calls(name, count)

    def record(self, name: str, count: int = 1, seconds: float | None = None) -> None:
        """Book evaluations, and the time that they took where it is known."""
        self.calls[name] += count
        if seconds is not None:
            timed, total = self._timed.get(name, (0, 0.0))
            self._timed[name] = timed + count, total + seconds

    def out_of_time(self, name: str) -> BudgetError:
        """The error for a function that was not started because the time is up."""
        cap = "The time allowed" if self.max_time is None else argument("max_time", f"{self.max_time:g}")
        return BudgetError(f"{cap} is used up, after {self._runs_of(name):,} runs of {name!r}.")

    def _out_of_calls(self, name: str, count: int) -> BudgetError:
        name = name.removesuffix(JACOBIAN)
        cap = (
            "The number of runs allowed" if self.max_calls is None else argument("max_calls", self.max_calls)
        )
        return BudgetError(
            f"{cap} is used up: {name!r} has run {self._runs_of(name):,} times, and the next step needs "
            f"{count:,} more."
        )
