"""The record of a run: what each cycle found and what it cost."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import MappingProxyType

from morbdo.evaluation.model import Model
from morbdo.optimize.shifts import Shifts

PHASES = ("setup", "optimisation", "assessment", "certification", "sampling")


@dataclass(frozen=True)
class Cycle:
    """One optimisation and the assessment after it.

    Attributes
    ----------
    active
        The constraints that got an MPP search and a new shift.
    shifts
        Constraint name → shift vectors after the assessment, in the variables' units.
    shortfall
        By how much the worst anchor missed its target, in β.
    phases
        Phase → function name → points evaluated. The probing of the functions ("setup") falls to the
        first cycle; certification and sampling fall to the cycle that they follow.
    """

    active: tuple[str, ...]
    shifts: Shifts
    shortfall: float
    phases: Mapping[str, Mapping[str, int]] = field(repr=False)

    def __post_init__(self) -> None:
        phases = {phase: MappingProxyType(dict(calls)) for phase, calls in self.phases.items()}
        object.__setattr__(self, "phases", MappingProxyType(phases))

    @property
    def calls(self) -> dict[str, int]:
        """Function name → points evaluated in this cycle."""
        total: Counter[str] = Counter()
        for calls in self.phases.values():
            total.update(calls)
        return dict(total)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Cycle, (self.active, self.shifts, self.shortfall, {p: dict(c) for p, c in self.phases.items()})


class Ledger:
    """Books every evaluation of one front to a cycle and a phase."""

    def __init__(self, model: Model, booked: Mapping[str, int]) -> None:
        """`booked` are the model's calls that belong to earlier fronts. Any others so far count as setup."""
        self._model, self._booked = model, Counter(booked)
        self._entries: list[tuple[tuple[str, ...], Shifts, float]] = []
        self._costs: list[dict[str, Counter[str]]] = []
        self._book(0, "setup")

    def __len__(self) -> int:
        """The number of cycles that have ended."""
        return len(self._entries)

    def _book(self, cycle: int, phase: str) -> None:
        """Assign all the calls since the last booking to this cycle and phase."""
        if cycle == len(self._costs):
            self._costs.append({phase: Counter(dict.fromkeys(self._model.calls, 0)) for phase in PHASES})
        now = Counter(self._model.calls)
        self._costs[cycle][phase].update(now - self._booked)
        self._booked = now

    @contextmanager
    def phase(self, phase: str, following: bool = False) -> Iterator[None]:
        """Book the calls made inside to the cycle under way, or if `following`, to the last that ended."""
        try:
            yield
        finally:
            self._book(max(len(self) - 1, 0) if following else len(self), phase)

    def close(self, active: tuple[str, ...], shifts: Shifts, shortfall: float) -> None:
        """End the cycle under way, with these attributes of its `Cycle`."""
        self._entries.append((active, shifts, shortfall))

    def history(self) -> tuple[Cycle, ...]:
        """The cycles. One that was cut short has no active constraints, and an infinite shortfall."""
        if len(self._costs) > len(self):
            self.close(
                (), self._entries[-1][1] if self._entries else Shifts.none(self._model.problem), math.inf
            )
        return tuple(Cycle(*entry, costs) for entry, costs in zip(self._entries, self._costs, strict=True))
