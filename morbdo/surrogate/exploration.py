"""Looking for better designs than a front's, by a lower confidence bound.

An error towards safety never shows at the front, since it keeps the front away. So other designs are judged
with each objective and constraint at its lower confidence bound, mean − σ. No MPP is searched for: a design's
constraints are taken at the worst points of the nearest design of the front.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from morbdo.arrays import Bools, Floats, Ints, pairs, ranks
from morbdo.evaluation.derivatives import forward_jacobian
from morbdo.search.local.programme import Conditions, Programme, solve_programme
from morbdo.surrogate.candidates import Candidates, Predictions
from morbdo.surrogate.error_bounds import ESTIMATE, ErrorEstimate, log_uniform
from morbdo.surrogate.models.emulator import CRASHES, EMULATOR


@dataclass(frozen=True)
class ExplorationRules:
    """How better designs are looked for. Lengths are shares of the design box."""

    #: Random designs tried: all over the box, and near the front at moves in this range.
    anywhere: int = 80
    nearby: int = 120
    moves: tuple[float, float] = (0.005, 0.5)
    #: The local search: its most iterations, its accuracy in β, and its step for differences.
    iterations: int = 25
    accuracy: float = 3e-4
    step: float = 1e-4
    #: In β: a design counts as feasible if the lower bound of every violation ≤ this.
    feasibility: float = 1e-3


EXPLORATION = ExplorationRules()


@dataclass(frozen=True)
class BetterDesigns:
    """Designs that beat the front at their lower confidence bounds, the greatest gain first."""

    X: Floats
    gain: Floats  #: in the objectives' units of β
    infill: Predictions  #: for each, the point at which a run would tell most; its `below` is how much


class LowerConfidenceBound:
    """Judges designs against those of an `estimate`. If those are not `feasible`, any feasible one gains."""

    def __init__(self, estimate: ErrorEstimate, feasible: bool, rng: np.random.Generator) -> None:
        self._estimate, self._feasible, self._rng = estimate, feasible, rng
        self._model, self._space = estimate.surrogate.model, estimate.surrogate.model.space
        self._units = ESTIMATE.objective_share * np.nan_to_num(estimate.scales, nan=1.0).mean(axis=0)

    def search(self, local: bool) -> BetterDesigns:
        """Try random designs; and if `local`, search from each end of the front and from one other design."""
        X, space, rng, count = self._estimate.X, self._space, self._rng, EXPLORATION.nearby
        nearby = X[rng.integers(len(X), size=count)]
        moves = log_uniform(EXPLORATION.moves, count, rng) * rng.standard_normal(nearby.shape) * space.span
        moved = rng.random(nearby.shape) < rng.uniform(0.2, 1, (count, 1))  # only some variables of each
        nearby = space.snap(np.clip(nearby + moves * moved, space.lower, space.upper))
        tried = [space.sample(EXPLORATION.anywhere, rng), nearby]
        if local and self._feasible and space.continuous.any():
            each = np.eye(len(self._model.objectives), dtype=bool)
            starts = list(zip(self._estimate.F.argmin(axis=0), each, strict=True))
            other = rng.integers(len(X))
            if len(each) > 1:
                starts.append((other, np.ones(len(each), dtype=bool)))
            tried += [self._maximise_gain(row, objectives)[None] for row, objectives in starts]
        return self._better(np.vstack(tried))

    def _better(self, X: Floats) -> BetterDesigns:
        """Those of the designs X that are feasible and gain, each with its infill point."""
        surrogate, unit = self._estimate.surrogate, self._space.unit
        found = self._predict(X, cdist(unit(X), unit(self._estimate.X)).argmin(axis=1))
        (violations, F), owner = self._lower_bounds(found), found.points.owner
        is_constraint = np.arange(len(found)) < len(violations)
        worst = np.full(len(X), -np.inf)
        np.maximum.at(worst, owner[is_constraint], violations)
        gain = self._gain(F) if self._feasible else 1 - np.minimum(worst, 0)
        gain = np.where((worst <= EXPLORATION.feasibility) & np.isfinite(F).all(axis=1), gain, -np.inf)
        # A run is worth its error bound, unless its constraint is safe whatever the error. A design that only
        # the region of crashes shuts out is run where it is nearest to a crash.
        worth = np.where(is_constraint & (found.violation + found.above < 0), 0, found.below)
        worth = worth + np.maximum(surrogate.crash_risk(found.points) - CRASHES.failed_risk, 0)
        best = np.flatnonzero((ranks(owner, worth) == 0) & (gain[owner] > 0))
        best = best[np.argsort(-gain[owner[best]], kind="stable")]
        infill = found.but(points=found.points.but(owner=np.full(len(found), -1)), below=worth)
        return BetterDesigns(X[owner[best]], gain[owner[best]], infill[best])

    def _predict(self, X: Floats, nearest: Ints) -> Predictions:
        """The constraints of all designs, at the worst points of the `nearest`; and then their objectives."""
        limits, model, surrogate = self._estimate.limits, self._model, self._estimate.surrogate
        owner, rows = pairs(nearest, limits.owner)
        means = Candidates.at_means(model, X, 0)[np.repeat(np.arange(len(X)), len(model.objectives))]
        means = means.but(response=np.tile(model.objectives, len(X)))
        if model.estimators or model.risks:  # a statistic is given the error bound of its source at the means
            means = means.but(origin=np.nan_to_num(means.violation(model) - model.F(X).ravel()))
        means = means.but(unit=np.tile(self._units, len(X)))
        # The edge of the region of crashes is moved in the designs' favour too.
        with surrogate.predictor.offset_by(crash_risk=1 - CRASHES.failed_risk):
            return surrogate.predict(Candidates.join(limits[rows].but(owner=owner, X=X[owner]), means))

    def _lower_bounds(self, found: Predictions) -> tuple[Floats, Floats]:
        """Mean − σ in β: of the constraints' rows; and of the objectives, shape (designs, objectives)."""
        response, sigma = found.points.response, 1 / EMULATOR.deviations * found.below
        limit = response < self._model.first_objective
        violation = found.violation[limit]
        equal = np.isin(response[limit], np.flatnonzero(self._model.problem.equalities))
        violation = np.where(equal, np.abs(violation), violation)
        return violation - sigma[limit], (found.violation - sigma)[~limit].reshape(-1, len(self._units))

    def _gain(self, F: Floats) -> Floats:
        """The most by which each row of F dominates a design, extends the front, or lies in a gap of it."""
        front = self._estimate.F / self._units
        with np.errstate(invalid="ignore"):
            ahead = front[None] - F[:, None]  # shape (rows, designs of the front, objectives)
            spacing = 2 * np.ptp(front, axis=0).max() / len(front) ** (1 / max(F.shape[1] - 1, 1))
            dominates, extends = ahead.min(axis=2).max(axis=1), ahead.min(axis=1).max(axis=1)
            return np.max([dominates, extends, ahead.max(axis=2).min(axis=1) - spacing], axis=0)

    def _maximise_gain(self, row: int, objectives: Bools) -> Floats:
        """The design that gains most on design `row` of the front, in all of the chosen `objectives`.

        Over v = (z, t), with z the continuous variables in the unit box, it maximises t subject to
        violation(z) ≤ 0 and F(z) + t ≤ F[row], all at their lower bounds.
        """
        space, start, free = self._space, self._estimate.X[row], self._space.continuous
        count, goal = int(free.sum()), self._estimate.F[row] / self._units
        known: dict[bytes, Floats] = {}

        def designs(Z: Floats) -> Floats:
            X = np.tile(start, (len(Z), 1))
            X[:, free] = space.lower[free] + np.clip(Z, 0, 1) * space.span[free]
            return X

        def margins(Z: Floats, t: float) -> Floats:
            """What must not be negative, shape (points, constraints + chosen objectives)."""
            X = designs(Z)
            violations, F = self._lower_bounds(self._predict(X, np.full(len(X), row)))
            values = -np.hstack([violations.reshape(len(X), -1), (F - goal + t)[:, objectives]])
            return np.nan_to_num(values, neginf=-1e3)

        def linearised(v: Floats) -> Floats:
            """The margins at v, and in further rows their derivatives by v."""
            if v.tobytes() not in known:
                z = v[None, :-1]
                steps = np.where(z > 0.5, -EXPLORATION.step, EXPLORATION.step)
                (values,), (by_z,) = forward_jacobian(lambda Z: margins(Z, v[-1]), z, steps)
                by_t = -1.0 * (np.arange(len(values)) >= len(values) - objectives.sum())
                known[v.tobytes()] = np.vstack([values, by_z.T, by_t])
            return known[v.tobytes()]

        # At a run σ has a minimum, and so no slope to follow. The search starts a little aside.
        first = space.unit(start)[free] + EXPLORATION.moves[0] * self._rng.standard_normal(count)
        programme = Programme(
            objective=lambda v: -v[-1],
            gradient=lambda v: -np.eye(count + 1)[-1],
            start=np.append(np.clip(first, 0, 1), 0.0),
            bounds=np.array([*[(0, 1)] * count, (-np.inf, np.inf)]),
            conditions=[Conditions(lambda v: linearised(v)[0], lambda v: linearised(v)[1:].T)],
            accuracy=EXPLORATION.accuracy,
            iterations=EXPLORATION.iterations,
        )
        last, _ = solve_programme(programme)
        return designs(np.nan_to_num(last[None, :-1]))[0]
