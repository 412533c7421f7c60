"""Evidence that does not rest on the surrogate's opinion: a fixed screening design around some designs.

A kriging model cannot doubt a mode of failure that no run has met. So before an answer is confirmed, each
slow function is run at both ends of the axis of each random variable that it reads, on the β-sphere, and at
up to eight diagonals. Those reach beyond the sphere, where a mode that is idle near the means shows best.

Nor can a model learn a mode from one run. So a run that is far worse than predicted is followed on the true
model, by one step of the advanced mean value method: differences there, and a run at β ∇g / ‖∇g‖.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import hadamard

from morbdo.arrays import Floats, directions, farthest_points, norms, ranks
from morbdo.problem.space import Space
from morbdo.reliability.mpp.ball import latin_hypercube
from morbdo.surrogate.candidates import Candidates, Predictions
from morbdo.surrogate.learning import InfillRounds, Proposal, RoundResult
from morbdo.surrogate.surrogate import Surrogate
from morbdo.surrogate.surroundings import MOVE, move_scales

#: The signs of the diagonals, a column for each variable in turn: the two-level design 2⁷⁻⁴ of Box and Hunter
#: (1961). Any three of the first four variables meet in all eight ways, and any two of the seven in all four.
_SIGNS = hadamard(8)[:, [1, 2, 4, 7, 3, 5, 6]]
#: Of β: each coordinate of a diagonal, so that any two variables together reach the sphere.
_DIAGONAL = 0.5**0.5
#: In β: a run is followed if it is worse than predicted by this and twice its error bound, and is within 2 β
#: of its limit. A smooth model's error seldom reaches that, even where it extrapolates.
_SURPRISE = 0.1
#: In `move_scales`: a screening also serves the designs within this of those that it was made for.
_REACH = 0.1
_FOLLOWED = 2  # the most runs that are followed
_STEP = 0.05  # of β: the step of the differences, short enough to stay on a mode and long enough for noise


@dataclass
class Screenings:
    """Which designs have been screened. The fronts of a sweep share this, and screen at its greatest β."""

    radii: Floats  #: the β of each constraint
    designs: list[Floats] = field(default_factory=list)  #: those of each screening

    def cover(self, space: Space, X: Floats) -> bool:
        """Whether the designs X lie among some that have been screened."""
        reach = _REACH * move_scales(space, X)
        return any(
            ((X + reach >= old.min(axis=0)) & (X - reach <= old.max(axis=0))).all() for old in self.designs
        )


def screen(rounds: InfillRounds, limits: Predictions, radii: Floats, blank: Proposal) -> bool:
    """Run the screening design, and follow its surprises. False if a cap cut the design short.

    `limits` are the worst points of the designs, and `radii` has the β of each constraint. The rounds are
    recorded as the proposal `blank` would be.
    """
    surrogate, limits = rounds.surrogate, limits[~limits.points.nominal]
    members = surrogate.model.first_objective - len(radii)  # of systems, which take the greatest β
    radii = np.append(radii, np.full(members, radii.max(initial=0)))

    def run(points: Candidates) -> RoundResult | None:
        result = rounds.run(replace(blank, points=points, use_reserve=False))
        return result if result is not None and result.complete else None

    design = Candidates.join(limits.points[:0], *_design(rounds, limits, radii))
    if (result := run(design)) is None:
        return not len(design)
    one_each, seen = limits.points[ranks(limits.points.pair_id, limits.violation) == 0], []
    for owner, u, residuals in zip(design.owner, design.u, result.residuals, strict=True):
        own = one_each[one_each.owner == owner]
        seen.append(surrogate.errors(own.but(u=np.tile(u, (len(own), 1))), residuals))
    found = Predictions.join(*seen)
    surprising = found.above > _SURPRISE + 2 * surrogate.predict(found.points).above
    found = found[surprising & (found.truth > -2 * radii[found.points.response])]
    for row in np.argsort(-found.above)[:_FOLLOWED]:
        point, beta = found.points[[row]], radii[found.points.response[row]]
        steps = -_STEP * beta * _axes(surrogate, point) * np.where(point.u < 0, -1, 1)
        beside = Candidates.join(point.repeated(len(steps)).but(u=point.u + steps), _moved(surrogate, point))
        if (result := run(beside)) is None:
            break
        rises = surrogate.errors_at(beside, result.residuals).truth - found.truth[row]
        run(point.but(u=beta * directions(np.nan_to_num(rises)[None, : len(steps)] @ steps)))
    return True


def _moved(surrogate: Surrogate, point: Candidates) -> Candidates:
    """The point with each design variable moved in turn, if it has no scatter that would show its effect."""
    space = surrogate.model.problem.space
    certain = ~np.isin(space.design_columns, space.random_columns)
    moves = np.diag(MOVE * move_scales(space, point.X[0]) * certain)
    X = point.X + moves[moves.any(axis=1)] * np.where((space.lower + space.upper) / 2 > point.X, 1, -1)
    return point.repeated(len(X)).but(X=X)


def _design(rounds: InfillRounds, limits: Predictions, radii: Floats) -> list[Candidates]:
    """The points for each slow function: the diagonals at each end of a front, and the others along it.

    A mode that governs only part of a front is nearly always worst at one of its ends.
    """
    surrogate, points, parts = rounds.surrogate, limits.points, []
    for function in surrogate.functions:
        serves = surrogate.serves(function)[: len(radii)]
        rows = np.flatnonzero(serves[points.response])
        rows = rows[ranks(points.owner[rows], limits.violation[rows]) == 0]
        if not (len(rows) and len(axes := _axes(surrogate, points[rows[:1]]))):
            continue
        unit = surrogate.model.space.unit(points.X[rows])
        rows = rows[farthest_points(unit, len(rows), np.argsort(norms(unit - unit.mean(axis=0)))[-1:])]
        ends = rows[: max(2, len(surrogate.model.objectives))]
        signs = np.unique(_SIGNS[:, np.arange(len(axes)) % _SIGNS.shape[1]], axis=0)
        diagonals = _DIAGONAL * signs @ axes if len(axes) > 1 else axes[:0]
        u = np.vstack([np.tile(diagonals, (len(ends), 1)), axes, -axes])
        spare = latin_hypercube(rounds.rounded(len(u)) - len(u), len(axes), 1.0, np.random.default_rng(0))
        u, at_ends = np.vstack([u, spare @ axes]), np.repeat(ends, len(diagonals))  # the last batch is filled
        along = np.resize(np.roll(rows, -len(ends) if len(diagonals) else 0), len(u) - len(at_ends))
        parts.append(points[np.append(at_ends, along)].but(u=radii[serves].max() * u))
    return parts


def _axes(surrogate: Surrogate, point: Candidates) -> Floats:
    """The unit vectors of u along which the inputs of the slow functions for a point change, one a row."""
    moves = np.eye(point.u.shape[1] + 1, point.u.shape[1])
    inputs = surrogate.inputs(point.repeated(len(moves)).but(u=moves)).values()
    table = np.nan_to_num(np.hstack([*inputs]))
    return moves[(table != table[-1]).any(axis=1)]
