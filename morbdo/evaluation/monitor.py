"""The progress of a run. The algorithms report to a `Monitor`, and know nothing of how it is shown."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto

from morbdo.errors import Notice
from morbdo.evaluation.budget import Budget
from morbdo.notes import warn


class Change(Enum):
    """The kinds of change of which a display is told."""

    NEWS = auto()  #: a new headline, stage or estimate
    RUN = auto()  #: a slow function has finished a run
    COUNT = auto()  #: any other count has moved


@dataclass(eq=False)
class Stage:
    """A piece of work. If it has a `total`, in any unit, a display can show a bar and the time left."""

    text: str
    total: float | None = None
    done: float = 0
    estimate: str = ""  #: the result so far, such as ``pf 1.2e-03 ± 20 %``
    started: float = field(default_factory=time.monotonic)
    moved: float = field(default_factory=time.monotonic)  #: when `done` last changed
    on_estimate: Callable[[], None] = lambda: None

    def update(
        self, done: float | None = None, total: float | None = None, estimate: str | None = None
    ) -> None:
        """Set the fields that are given. This is cheap enough to be called at every step."""
        if done is not None and done != self.done:
            self.done, self.moved = done, time.monotonic()
        self.total = self.total if total is None else total
        if estimate is not None and estimate != self.estimate:
            self.estimate = estimate
            self.on_estimate()

    def advance(self, amount: float = 1) -> None:
        """Add to what is done."""
        self.update(self.done + amount)

    @property
    def elapsed(self) -> float:
        """Seconds since it began."""
        return time.monotonic() - self.started

    @property
    def seconds_left(self) -> float | None:
        """The time left at the pace so far; None if nothing is done yet, or the total is unknown."""
        if not self.total or not self.done:
            return None
        return max((self.moved - self.started) * self.total / self.done - self.elapsed, 0.0)


class Monitor:
    """The state of the work under way. This class shows nothing; each display is a subclass.

    Call it with a line of text to say what is being done. A display adds the counts of runs.

    Attributes
    ----------
    stages
        The stages under way, the outermost first.
    batch
        The runs that are being waited for, if any.
    hits, failures
        Function name → points that the cache served, and runs that gave no value.
    on_run
        Called after each run of a pointwise function.
    """

    def __init__(self) -> None:
        self.headline = "starting"
        self.stages: list[Stage] = []
        self.batch: Stage | None = None
        self.budget = Budget()
        self.hits: Counter[str] = Counter()
        self.failures: Counter[str] = Counter()
        self.on_run: Callable[[], None] = lambda: None

    def __call__(self, text: str) -> None:
        """Say what is being done from now on."""
        self.headline = text
        self.changed(Change.NEWS)

    @contextmanager
    def stage(self, text: str, total: float | None = None) -> Iterator[Stage]:
        """Report the block as a stage within the present one."""
        stage = Stage(text, total, on_estimate=lambda: self.changed(Change.NEWS))
        self.stages.append(stage)
        try:
            self.changed(Change.NEWS)
            yield stage
        finally:
            self.stages.remove(stage)

    def notice(self, text: str) -> None:
        """Warn at once, while the user can still act on it."""
        warn(text, category=Notice)

    def changed(self, change: Change) -> None:
        """Called at every change. A display that does not redraw on a timer overrides this."""
