"""What a run is doing at the moment. The algorithms report here, and `morbdo.api.progress` shows it."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from morbdo.model.budget import Budget


@dataclass(eq=False)
class Stage:
    """A piece of work. With a `total`, in any unit, it has a bar and a time left."""

    text: str
    total: float | None = None
    done: float = 0
    estimate: str = ""  #: the result so far, such as ``pf 1.2e-03 ± 20 %``
    started: float = field(default_factory=time.monotonic)

    def update(
        self, done: float | None = None, total: float | None = None, estimate: str | None = None
    ) -> None:
        """Change what is given. That costs nothing, so it may be done at every step."""
        self.done = self.done if done is None else done
        self.total = self.total if total is None else total
        self.estimate = self.estimate if estimate is None else estimate

    def advance(self, amount: float = 1) -> None:
        """Add to what is done."""
        self.done += amount

    @property
    def seconds_left(self) -> float | None:
        """At the pace so far, if there is one and the total is known."""
        if not self.total or not self.done:
            return None
        return (time.monotonic() - self.started) * max(self.total - self.done, 0) / self.done


class Monitor:
    """The state of the work in hand. This class shows nothing; displays derive from it.

    Call it with a line of text to say what is being done. Counts of runs are added by the display.

    Attributes
    ----------
    stages
        Those under way, the outermost first.
    batch
        The runs that are being waited for, if any.
    hits, failures
        Function name → points that the cache served, and runs that gave no value.
    """

    def __init__(self) -> None:
        self.headline = "starting"
        self.stages: list[Stage] = []
        self.batch: Stage | None = None
        self.budget = Budget()
        self.hits: Counter[str] = Counter()
        self.failures: Counter[str] = Counter()

    def __call__(self, text: str) -> None:
        """Say what is being done from now on."""
        self.headline = text
        self.changed(news=True)

    @contextmanager
    def stage(self, text: str, total: float | None = None) -> Iterator[Stage]:
        """A piece of work within the present one."""
        stage = Stage(text, total)
        self.stages.append(stage)
        try:
            self.changed(news=False)
            yield stage
        finally:
            self.stages.remove(stage)

    def changed(self, news: bool) -> None:
        """For displays. `news` is a new headline; otherwise only a stage or a count has moved."""
