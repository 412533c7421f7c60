"""Telling a model that fails at some points from one that has stopped working."""

from collections.abc import Callable

from morbdo.errors import ModelError
from morbdo.execution.outcome import Outcome
from morbdo.execution.workers.pool import Point
from morbdo.execution.workers.task import KEPT_FOLDERS
from morbdo.text import argument, counted

STREAK = 12  #: crashes in a row that call a model into doubt; as many as the first probes try


class Health:
    """One function's record, kept in the order of submission so that it is the same for any workers.

    A failure is *confirmed* as belonging to its point once the function has worked again after it.
    Only then is it cached, so that an outage leaves nothing behind.

    Parameters
    ----------
    repeat
        Evaluates the function at a point, past the cache. It gives None if the budget has no run to spare.
    confirm
        Takes each confirmed failure.
    """

    def __init__(
        self,
        name: str,
        repeat: Callable[[Point], Outcome | None],
        confirm: Callable[[Point, Outcome], None],
    ) -> None:
        self._name, self._repeat, self._confirm = name, repeat, confirm
        self._good: Point | None = None
        self._unconfirmed: list[tuple[Point, Outcome]] = []
        self._example: Outcome | None = None
        self._crashes = self._recalled = self._streak = 0

    def recall(self, point: Point, outcome: Outcome) -> None:
        """Note an outcome from the cache, which says nothing of whether the model works now."""
        if outcome.crash:
            self._recalled += 1
            self._count(outcome)
        elif not outcome.failed:
            self._good = point

    def record(self, point: Point, outcome: Outcome) -> None:
        """Note a fresh outcome, and raise a `ModelError` if the model is not working."""
        if not outcome.failed:
            self._good = point
            self._settle()
            return
        self._unconfirmed.append((point, outcome))
        if outcome.crash:
            self._streak += 1
            self._count(outcome)
        if self._streak >= STREAK:
            if self._good is None:
                raise self._never_worked()
            control = self._repeat(self._good)
            if control is None:
                return
            if control.failed:
                raise ModelError(
                    f"{self._name!r} has stopped working: it failed {STREAK} times in a row, and then at a "
                    "point where it had worked. Check what it depends on, such as a licence server or disk "
                    f"space, and run again; with {argument('cache')} no finished run is lost. "
                    f"{control.crash}"
                ) from control.error
            self._settle()

    def finish(self) -> str | None:
        """Close the record of a run that reached its end, and give a note on its crashes."""
        if self._good is not None and len(self._unconfirmed) < STREAK:
            self._settle()
        if self._example is None:
            return None
        if self._good is None:
            raise self._never_worked()
        recalled = (
            f" {self._recalled:,} of them came from the cache; change the timeout to have them tried again."
            if self._recalled
            else f" The folders of the first {KEPT_FOLDERS} are kept." * (self._crashes > KEPT_FOLDERS)
        )
        return (
            f"{self._name!r} crashed at {counted(self._crashes, 'point')}, counted as "
            f"failed.{recalled} For example: {self._example.crash}"
        )

    def _count(self, outcome: Outcome) -> None:
        self._crashes += 1
        if self._example is None or (outcome.kept and not self._example.kept):
            self._example = outcome

    def _settle(self) -> None:
        for point, outcome in self._unconfirmed:
            self._confirm(point, outcome)
        self._unconfirmed, self._streak = [], 0

    def _never_worked(self) -> ModelError:
        assert self._example is not None
        return ModelError(
            f"{self._name!r} failed at every point tried, {self._crashes} in all. If it works only for some "
            f"designs, give one as Design(start=). {self._example.crash}"
        )
