"""What goes into finding one front, and what comes of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats
from morbdo.evaluation.model import Model
from morbdo.optimize.history import Ledger
from morbdo.optimize.methods import Method
from morbdo.optimize.shifts import Shifts, Targets
from morbdo.reliability.mpp.points import Points
from morbdo.search.settings import Search


@dataclass(frozen=True)
class Setting:
    """What stays the same while one front is found."""

    model: Model
    method: Method
    search: Search
    rng: np.random.Generator
    ledger: Ledger
    tell: Callable[[str], None]  #: hears what is going on


@dataclass(frozen=True)
class Outcome:
    """Certified designs, and how they came about."""

    X: Floats
    F: Floats  #: signed for minimising
    worst: Points  #: every branch of every constraint
    targets: Targets
    shifts: Shifts
    converged: bool
    repaired: int
    dropped: int
    closest: Floats  #: a design to report on if X is empty
    notes: tuple[str, ...]
    stopped: str = ""  #: what cut the run short, if anything: "max_calls", "max_time" or "interrupt"
