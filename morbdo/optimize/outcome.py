"""Certified designs, and what is known about them.

`JudgedFront` is the one table of designs with their worst points. Certification makes it, repair and the
rounds of a system's target replace and merge its rows, and `Outcome` adds the record of the run to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, ParallelArrays
from morbdo.evaluation.model import Model
from morbdo.optimize.shifts import Shifts, Targets
from morbdo.reliability.certify import passes
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.system import System
from morbdo.search import pareto

#: What to do when no design meets a target.
REMEDY = "Lower the target, widen the bounds or reduce the scatter."


@dataclass(frozen=True)
class Examination(ParallelArrays):
    """What judging n designs as a system, or by sampling, has found. It is filled in step by step.

    Attributes
    ----------
    rows
        The designs' rows in the front at the time that it was examined. Shape (n,).
    index, slope
        Each constraint's first-order index, and ‖∇g‖ over u at its worst point. Shape (n, m).
    binding
        Whether the constraint has a target and is at its limit. Shape (n, m).
    pf, bias
        The sampled probability, and the first-order index at which that would be on target, less the
        target. NaN where they are not measured. Shape (n, m).
    beta_system
        The system's first-order index; NaN without a system's target. Shape (n,).
    deficit, surplus
        By how much each design misses its target, and by how much it is safer or dearer than it need be,
        as multiples of the tolerance: a design is safe if deficit ≤ 1. Shape (n,).
    anchors, working
        The proposal for the next round: where each design is expected to go, in the unit box, shape (n, d),
        and the β to hold each constraint to there, shape (n, m).
    """

    rows: Ints
    index: Floats
    slope: Floats
    binding: Bools
    pf: Floats
    bias: Floats
    beta_system: Floats
    deficit: Floats
    surplus: Floats
    anchors: Floats
    working: Floats

    @property
    def error(self) -> Floats:
        """How far each design is from its target on either side. It is on target if error ≤ 1."""
        return np.maximum(self.deficit, self.surplus)

    def record(self, place: int, deficit: float, surplus: float) -> None:
        """Raise the deficit and the surplus of one design to these, if they are lower."""
        self.deficit[place] = max(self.deficit[place], deficit)
        self.surplus[place] = max(self.surplus[place], surplus)


@dataclass(frozen=True, kw_only=True)
class JudgedFront:
    """Designs that have been through certification, passed or not, with the evidence for each."""

    X: Floats  #: shape (n, d)
    F: Floats  #: the objectives, signed for minimising, shape (n, objectives)
    worst: Points  #: every local MPP of every constraint, owned by rows of X
    failing: Points  #: those of `worst` that are not shown to be safe; none, once repair is over
    examination: Examination | None = None  #: a row a design, if they were judged as a system or by sampling

    @staticmethod
    def judged(model: Model, X: Floats, worst: Points) -> "JudgedFront":
        """The designs X with their `worst` points, each of which is tested by `passes`."""
        return JudgedFront(X=X, F=model.F(X), worst=worst, failing=worst[~passes(model, X, worst)])

    @staticmethod
    def empty(model: Model) -> "JudgedFront":
        X, F = np.empty((0, len(model.space.span))), np.empty((0, len(model.objectives)))
        none = Points.origins(np.empty((0, 0)), len(model.space.random_names))
        return JudgedFront(X=X, F=F, worst=none, failing=none)

    @property
    def missed(self) -> Ints:
        """The rows of the designs that miss their target."""
        return np.unique(self.failing.owner)

    def take(self, rows: Ints) -> Self:
        """Some of the designs, in that order."""
        examination = None if self.examination is None else self.examination[rows]
        worst, failing = self.worst.of(rows), self.failing.of(rows)
        return replace(
            self, X=self.X[rows], F=self.F[rows], worst=worst, failing=failing, examination=examination
        )

    def passed(self) -> Self:
        """The designs that meet their target."""
        return self.take(np.setdiff1d(np.arange(len(self.X)), self.missed))

    def ordered(self) -> Self:
        """The designs by rising objectives, the first objective deciding."""
        return self.take(np.lexsort(self.F.T[::-1]))

    def merge(self, others: Sequence["JudgedFront"], model: Model, size: int) -> Self:
        """The non-dominated designs among those that pass here or in `others`, in order.

        If there are more than `size`, the most crowded are left out. The result has an examination only if
        every front has one.
        """
        fronts: list[JudgedFront] = [self.passed(), *(front.passed() for front in others)]
        first_rows = np.cumsum([0, *(len(front.X) for front in fronts[:-1])])
        worst = Points.join(
            *(f.worst.but(owner=f.worst.owner + first) for f, first in zip(fronts, first_rows, strict=True))
        )
        examined = [front.examination for front in fronts if front.examination is not None]
        examination = Examination.join(*examined) if len(examined) == len(fronts) else None
        X, F = np.vstack([front.X for front in fronts]), np.vstack([front.F for front in fronts])
        rows = pareto.nondominated(F)
        scale = pareto.extent(F[rows], model.magnitude[model.objectives])
        rows = rows[pareto.thin(F[rows] / scale, size)]
        joined = replace(self, X=X, F=F, worst=worst, failing=worst[:0], examination=examination)
        return joined.take(rows).ordered()


@dataclass(frozen=True, kw_only=True)
class Outcome(JudgedFront):
    """The front for one set of targets, with the record of how it was found."""

    targets: Targets
    shifts: Shifts
    closest: Floats  #: a design to report on if the front is empty, shape (d,)
    converged: bool = False
    repaired: int = 0  #: how often a design missed in certification and was moved
    dropped: int = 0  #: designs that were left out because they could not be shown to be safe
    notes: tuple[str, ...] = ()
    stopped: str = ""  #: what cut the run short, if anything: "max_calls", "max_time" or "interrupt"
    searched_fully: bool = True  #: false if it was cut short before certification's last step
    system: System | None = None  #: the system by whose target the designs were judged
    calibrated: bool = False  #: whether they were judged by sampling
    message: str = ""  #: why there is no design, if a system's target or sampling is what ruled them out
