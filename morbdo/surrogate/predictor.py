"""The runner under a surrogate's `Model`: it answers for the slow functions without running them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from morbdo.arrays import Floats
from morbdo.model.function import Function
from morbdo.model.runner import Job, Runner
from morbdo.surrogate.emulator import Emulator

#: The share of the way from a good run to a crash from which a function is taken to give no value.
CRASH_RISK = 0.35


@dataclass(frozen=True)
class Stance:
    """How predictions differ from the most likely ones. The mappings go by function name."""

    lean: Mapping[str, Floats] = field(default_factory=dict)  #: per output, in standard deviations
    correction: Mapping[str, Floats] = field(default_factory=dict)  #: per output, in its own unit
    crash_risk: float = CRASH_RISK


class Predictor(Runner):
    """Predicts the slow functions, and evaluates the others. It books evaluations with the true `runner`'s.

    Parameters
    ----------
    introduce
        Is given the jobs of slow functions that have no model yet, and makes one for each if it can.

    Attributes
    ----------
    asked
        Function name → the rows of its latest job. For a coupled function those are at the solution.
    """

    def __init__(
        self,
        runner: Runner,
        emulators: Mapping[str, Emulator],
        introduce: Callable[[Sequence[Job]], None],
        stance: Stance,
    ) -> None:
        super().__init__()
        self.calls, self._emulators, self._introduce = runner.calls, emulators, introduce
        self.asked: dict[str, Floats] = {}
        self._stance = stance
        self._believed: dict[str, tuple[Floats, Floats, Floats]] = {}

    @contextmanager
    def taking(self, **changes: object) -> Iterator[None]:
        """Predict with a changed `Stance`. The model must not remember what it is told meanwhile."""
        before, self._stance = self._stance, replace(self._stance, **changes)  # type: ignore[arg-type]
        try:
            yield
        finally:
            self._stance = before

    def run(self, jobs: Sequence[Job]) -> list[Sequence[Floats] | Floats]:
        strangers = [job for job in jobs if job[0].declared_pointwise and not self._knows(*job)]
        if strangers:
            self._introduce(strangers)
        plain = super().run
        return [self._predict(*job) if job[0].declared_pointwise else plain([job])[0] for job in jobs]

    def _knows(self, function: Function, rows: Floats) -> bool:
        """A coupled function's inputs grow wider once the sizes of the other's outputs are learnt."""
        return (
            function.name in self._emulators and self._emulators[function.name].rows.shape[1] == rows.shape[1]
        )

    def _predict(self, function: Function, rows: Floats) -> Floats:
        name, stance = function.name, self._stance
        self.asked[name] = rows
        if name not in self._emulators:
            return np.full((len(rows), len(function.outputs)), np.nan)
        emulator = self._emulators[name]
        if name in stance.lean:
            mean, deviation = self._belief(name, rows)
            mean = mean + stance.lean[name] * deviation
        else:
            mean = emulator.belief(rows, spread=False)[0]
        values = emulator.unwarped(mean) + stance.correction.get(name, 0.0)
        if emulator.crashes is not None and stance.crash_risk < np.inf:
            values[emulator.crashes.risk(rows) > stance.crash_risk] = np.nan
        return emulator.function.records(values)

    def _belief(self, name: str, rows: Floats) -> tuple[Floats, Floats]:
        """One batch is asked for with several leanings in turn, and its deviations are dear."""
        if name not in self._believed or not np.array_equal(self._believed[name][0], rows):
            self._believed[name] = rows, *self._emulators[name].belief(rows)
        return self._believed[name][1:]
