"""What a round of calibration, or of sharing out a system's target, finds at some designs of a front."""

from dataclasses import dataclass, fields, replace

import numpy as np

from morbdo.arrays import Bools, Floats, Ints, ratio
from morbdo.evaluation.model import Model
from morbdo.optimize.setting import Outcome
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.planes import Planes
from morbdo.reliability.worst_planes import with_secants
from morbdo.search import pareto

_PROGRESS = 1e-3  # of the hypervolume


@dataclass(frozen=True)
class Findings:
    """A row a design. The steps that examine the designs fill it in.

    Attributes
    ----------
    rows
        The designs' places on the front.
    index, slope
        designs × constraints: the first-order index, and ‖∇g‖ over u.
    binding
        designs × constraints: whether the constraint holds the design back.
    pf, bias
        designs × constraints: the sampled probability, and by how much the first-order index is higher
        than the sampled one. NaN where they are not measured.
    beta_system
        The system's first-order index; NaN without a system's target.
    unsafe, wasteful
        By how many times its tolerance each design misses its target, and is safer than it need be.
        A design whose probability could not be measured is infinitely unsafe.
    anchors, working
        Where each design is expected to go, in the unit box, and the β to hold each constraint to there.
    """

    rows: Ints
    index: Floats
    slope: Floats
    binding: Bools
    pf: Floats
    bias: Floats
    beta_system: Floats
    unsafe: Floats
    wasteful: Floats
    anchors: Floats
    working: Floats

    @classmethod
    def begin(cls, model: Model, outcome: Outcome, rows: Ints, planes: Planes) -> "Findings":
        """Nothing wrong and nothing changed, at the designs `rows`, which have these planes."""
        anchors = model.space.unit(outcome.X[rows])
        working = outcome.targets.at(anchors)
        top = with_secants(model, outcome.X[rows], outcome.worst.of(rows).worst())
        shape = working.shape
        return cls(
            rows,
            planes.table(shape),
            top.slope.reshape(shape),
            (top.binding(model) & (top.beta > 0)).reshape(shape),
            np.full(shape, np.nan),
            np.full(shape, np.nan),
            np.full(len(rows), np.nan),
            np.zeros(len(rows)),
            np.zeros(len(rows)),
            anchors,
            working,
        )

    @classmethod
    def join(cls, *parts: "Findings") -> "Findings":
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls)))

    def __getitem__(self, kept: Bools | Ints) -> "Findings":
        return Findings(*(getattr(self, field.name)[kept] for field in fields(self)))

    @property
    def error(self) -> Floats:
        return np.maximum(self.unsafe, self.wasteful)

    def note(self, place: int, unsafe: float, wasteful: float) -> None:
        """Keep the worst that is found of a design."""
        self.unsafe[place] = max(self.unsafe[place], unsafe)
        self.wasteful[place] = max(self.wasteful[place], wasteful)


@dataclass(frozen=True)
class Shown:
    """Designs that were shown to be safe, and what was found of each."""

    outcome: Outcome
    found: Findings

    @classmethod
    def nothing(cls, model: Model, outcome: Outcome) -> "Shown":
        return cls.of(outcome, Findings.begin(model, outcome, np.empty(0, dtype=np.intp), Planes.none(model)))

    @classmethod
    def of(cls, outcome: Outcome, found: Findings) -> "Shown":
        safe = found[found.unsafe <= 1]
        safe = safe[np.argsort(safe.rows)]
        dropped = outcome.dropped + len(found.rows) - len(safe.rows)
        return cls(replace(_part(outcome, safe.rows), dropped=dropped), safe)

    def joined(self, model: Model, later: "Shown", size: int) -> "Shown":
        """The best of both, up to `size` designs, with the record of the later run."""
        old, new = self.outcome, later.outcome
        if not len(new.X):
            return self
        worst = Points.join(new.worst, old.worst.but(owner=old.worst.owner + len(new.X)))
        both = replace(new, X=np.vstack([new.X, old.X]), F=np.vstack([new.F, old.F]), worst=worst)
        rows = pareto.nondominated(both.F)
        scale = pareto.extent(both.F[rows], model.magnitude[model.objectives])
        rows = rows[pareto.thin(both.F[rows] / scale, size)]
        rows = rows[np.lexsort(both.F[rows].T[::-1])]
        dropped = max(new.dropped - max(len(rows) - len(new.X), 0), 0)
        return Shown(
            replace(_part(both, rows), dropped=dropped), Findings.join(later.found, self.found)[rows]
        )

    def improves_on(self, model: Model, other: "Shown") -> bool:
        """Whether these designs dominate clearly more than the others do."""
        mine, theirs = self.outcome.F, other.outcome.F
        if not len(theirs):
            return True
        both = np.vstack([mine, theirs])
        scale = np.abs(both[0]) if len(mine) == 1 else pareto.extent(both, model.magnitude[model.objectives])
        volumes = [pareto.hypervolume(ratio(F - both.min(axis=0), scale)) for F in (mine, theirs)]
        return volumes[0] > (1 + _PROGRESS) * volumes[1]


def _part(outcome: Outcome, rows: Ints) -> Outcome:
    return replace(outcome, X=outcome.X[rows], F=outcome.F[rows], worst=outcome.worst.of(rows))
