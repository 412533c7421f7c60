"""The prediction error bound of some designs: at their worst points, in their β-balls and objectives."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from morbdo.arrays import Floats, Ints, farthest_points, norms, ranks, ratio
from morbdo.evaluation.model import Model
from morbdo.reliability.certify import SHORTFALL
from morbdo.reliability.indices import HORIZON
from morbdo.reliability.mpp.ball import random_around
from morbdo.reliability.mpp.points import Points
from morbdo.robust.risk import followed_events
from morbdo.surrogate.candidates import VIOLATION_DISCOUNT, Candidates, Predictions
from morbdo.surrogate.models.emulator import CRASHES
from morbdo.surrogate.surrogate import Residuals, Surrogate


@dataclass(frozen=True)
class EstimateRules:
    """Where the error bound is evaluated, in what units, and which measured errors count."""

    #: The worst points looked at for one design: those nearest their limit, and some others at random.
    nearest_limits: int = 24
    random_limits: int = 8
    #: Further points of the β-balls: in all, the most designs that get any, and the range for one ball.
    ball_points: int = 3000
    ball_designs: int = 16
    points_per_ball: tuple[int, int] = (8, 100)
    #: The share of them that lie on an axis of u, at whose ends single variables reach their extremes.
    axis_share: float = 0.25
    #: The others are a random step of a length in this range from the worst point, taken on the unit sphere.
    turns: tuple[float, float] = (0.15, 8.0)
    #: For a constraint without scatter, one β stands for a move across this share of the design box.
    box_share: float = 0.01
    #: For an objective, one β stands for this share of its scale, so that the default tolerance is 0.15 %.
    objective_share: float = 0.15
    #: A measured error counts if |predicted violation| ≤ max(near_limit, reach · error), in β.
    near_limit: float = 0.1
    reach: float = 3.0
    #: Of the greatest: from this share of an event's index on, the error of a plane counts in full.
    major_share: float = 0.3


ESTIMATE = EstimateRules()


class ErrorEstimate:
    """The surrogate's predictions and error bounds for the designs X, whose constraints have `worst` points.

    Runs crowd about the worst points, so the process variance that they give is too small for the rest of a
    ball. The upper bound is therefore multiplied by a factor that rises from 1 at a worst point to
    `inflation` a step of length 1 away from it on the unit sphere.

    Attributes
    ----------
    F
        The predicted objectives, shape (designs, objectives).
    limits
        A candidate at each worst point that is looked at, also for constraints that are exact formulas.
    predictions
        For the responses that depend on a slow function: at those worst points, then at the objectives, and
        then at further points of the balls. The first two kinds are the first `principal` rows.
    near_crashes
        The predictions whose crash risk > `CRASHES.suspect_risk`, the greatest risk first.
    """

    def __init__(
        self, surrogate: Surrogate, X: Floats, worst: Points, inflation: float, rng: np.random.Generator
    ) -> None:
        model = surrogate.model
        self.surrogate, self.X, self.F = surrogate, X, model.F(X)
        targets = np.zeros(len(model.constraints))
        targets[worst.constraint] = worst.beta
        held = model.is_system(worst.constraint) & (worst.beta > 0)
        worst = worst[np.isfinite(worst.g) & ~held]
        worst = worst[_looked_at(model, worst, rng)]
        self.limits = candidates_at(model, X, worst)
        modelled = surrogate.modelled[worst.constraint]
        self._constraints, self._radius = self.limits[modelled], worst.beta[modelled]
        members = self._event_points(targets)
        self.limits = Candidates.join(self.limits, members[members.response >= len(targets)])
        self._objectives = Candidates.join(
            self._objective_points(), members[surrogate.modelled[members.response]]
        )
        self.principal = len(self._constraints) + len(self._objectives)
        in_balls, turn = self._ball_points(rng)
        points = Candidates.join(self._constraints, self._objectives, in_balls)
        predictions = surrogate.predict(points)
        turn = np.concatenate([np.zeros(self.principal), np.minimum(turn, 1)])
        self.predictions = predictions.but(above=predictions.above * (1 + (inflation - 1) * turn))
        risk = surrogate.crash_risk(points)
        riskiest = np.argsort(-risk, kind="stable")[: (risk > CRASHES.suspect_risk).sum()]
        self.near_crashes = self.predictions[riskiest]

    @property
    def constraints(self) -> Predictions:
        """The predictions at the worst points."""
        return self.predictions[: len(self._constraints)]

    @property
    def screened(self) -> Predictions:
        """Those, and the predictions for the members of systems."""
        principal = self.predictions[: self.principal]
        return principal[principal.points.response < self.surrogate.model.first_objective]

    @property
    def bound(self) -> float:
        """The most by which a design could miss its target undetected, or an objective be wrong, in β."""
        return float(self.predictions.possible_shortfall().max(initial=0.0))

    @property
    def scales(self) -> Floats:
        """The scale of each entry of `F`: |F|, clipped to between a fifth of its range and its range.

        For an objective that hardly varies, as at a single optimum, it is |F| itself, kept from zero.
        """
        model, span = self.surrogate.model, np.ptp(self.F, axis=0)
        size, least = np.abs(self.F), 1e-3 * model.magnitude[model.objectives]
        return np.where(span > least, np.clip(size, span / 5, span), np.maximum(size, least))

    def along_front(self, count: int) -> Ints:
        """The rows of up to `count` designs: the ends of the front, and others spread between them."""
        return farthest_points(self.F / self.scales.mean(axis=0), count, self.F.argmin(axis=0))

    def count_predicted_failures(self) -> None:
        """For a certified front: add to the bound any failure in a ball that certification has missed."""
        found = self.predictions
        missed = np.maximum(np.nan_to_num(found.violation - SHORTFALL, posinf=0), 0)
        missed[: self.principal] = 0
        self.predictions = found.but(above=found.above + (1 + VIOLATION_DISCOUNT) * missed)

    def errors(self, points: Candidates, residuals: list[Residuals]) -> Predictions:
        """The errors that runs at `points` showed, in each response that they bear on and that is near zero.

        Runs at designs other than X do not count.
        """
        surrogate, parts = self.surrogate, [self.predictions[:0]]
        for row in np.flatnonzero(points.owner >= 0):
            parts.append(surrogate.errors(self._responses_at(points[[row]]), residuals[row]))
        found = Predictions.join(*parts)
        return found[np.abs(found.violation) <= np.maximum(ESTIMATE.near_limit, ESTIMATE.reach * found.error)]

    def _responses_at(self, point: Candidates) -> Candidates:
        """The responses of one point's design that are taken there, or in whose β-ball it lies."""
        own = np.flatnonzero(self._constraints.owner == point.owner[0])
        own = own[np.unique(self._constraints.response[own], return_index=True)[1]]
        constraints = self._constraints[own]
        objectives = self._objectives[self._objectives.owner == point.owner[0]]
        if point.nominal[0]:
            return Candidates.join(constraints[constraints.nominal], objectives[objectives.nominal])
        objectives = objectives[~objectives.nominal & (objectives.u == point.u).all(axis=1)]
        distance = norms(self.surrogate.model.problem.axes[constraints.response] * point.u)
        constraints = constraints[
            ~constraints.nominal & (distance <= self._radius[own] + ESTIMATE.near_limit)
        ]
        return Candidates.join(constraints.but(u=np.tile(point.u, (len(constraints), 1))), objectives)

    def _objective_points(self) -> Candidates:
        """Each slow objective at the means or, for a statistic, wherever that reads its source.

        The origin is the prediction, so the violation is zero and the whole error bound counts.
        """
        model, parts = self.surrogate.model, [self.limits[:0]]
        for column, response in enumerate(model.objectives.tolist()):
            if self.surrogate.modelled[response]:
                points = Candidates.at_means(model, self.X, response)
                if response in model.estimators:
                    owner, u = model.estimators[response].place(self.X)
                    points = points[owner].but(u=u, nominal=np.zeros(len(u), dtype=bool))
                value = points.violation(model)
                unit = ESTIMATE.objective_share * self.scales[points.owner, column]
                parts.append(points.but(origin=value, unit=unit)[np.isfinite(value)])
        return Candidates.join(*parts)

    def _event_points(self, targets: Floats) -> Candidates:
        """Where the planes of systems and of priced failures are held.

        The violation is that of the whole event, or zero if it is priced. The error of a plane counts in full
        if its share of the index is not far below the greatest.
        """
        model, parts = self.surrogate.model, [self.limits[:0]]
        priced = [event for risk in model.risks.values() for event in risk.events]
        for event, (row, x) in product(followed_events(model, targets).values(), enumerate(self.X)):
            if not event.anchors:
                event.update(self.X)
            anchor = event.at(x)
            weight = np.minimum(ratio(anchor.shares, ESTIMATE.major_share * anchor.shares.max()), 1)
            held, weight = anchor.points[weight > 0], weight[weight > 0]
            points = Candidates.unowned(np.tile(x, (len(held), 1)), held.u, 0)
            points = points.but(owner=np.full(len(held), row), response=held.constraint)
            goal = HORIZON if event in priced else targets[event.constraints[0]]
            margin, unit = max(anchor.function(anchor.index)[0] - goal, 0), held.slope / weight
            parts.append(points.but(origin=points.violation(model) + margin * unit, unit=unit))
        found = Candidates.join(*parts)
        return found[np.isfinite(found.origin)]

    def _ball_points(self, rng: np.random.Generator) -> tuple[Candidates, Floats]:
        """Random points at all angles from the worst points, mostly on the β-sphere, and each one's turn."""
        model, worst = self.surrogate.model, self._constraints
        # The ends of the front always get points. The random design makes the others differ between rounds.
        first = np.append(self.F.argmin(axis=0), rng.integers(len(self.X)))
        designs = farthest_points(model.space.unit(self.X), ESTIMATE.ball_designs, first)
        rows = np.flatnonzero(np.isin(worst.owner, designs) & ~worst.nominal)
        each = self.surrogate.affordable(ESTIMATE.ball_points) // max(len(rows), 1)
        rows = np.repeat(rows, np.clip(each, *ESTIMATE.points_per_ball))
        points, turn = worst[rows], log_uniform(ESTIMATE.turns, len(rows), rng)
        axes = model.problem.axes[points.response]
        u, turn = random_around(points.u, self._radius[rows], axes, turn, ESTIMATE.axis_share, rng)
        return points.but(u=u), turn


def candidates_at(model: Model, X: Floats, worst: Points) -> Candidates:
    """A candidate at each worst point, whose unit is the slope ‖∇g‖ in standard normal space.

    Where no search has measured that slope it is differenced here. Where it is zero, the unit is the change
    of g over `box_share` of the design box or, failing that, the same share of its magnitude.
    """
    unit, nominal = worst.slope.copy(), worst.beta == 0
    rows = np.flatnonzero(nominal | (unit == 0))
    if len(rows):
        at, g = worst[rows], worst[rows].evaluated(model, X).g
        per_span = model.design_gradient(X[at.owner], at.u, nominal[rows], at.constraint, g)
        over_design = norms(per_span * model.problem.space.span / model.space.span)  # not of a trust region
        over_design = np.where(over_design > 0, over_design, model.magnitude[at.constraint])
        unit[rows] = ESTIMATE.box_share * over_design
        if at.u.shape[1]:
            g = model.values(model.space.points(X[at.owner], at.u), at.constraint)
            over_u = norms(model.normal_gradient(X[at.owner], at.u, at.constraint, g)[0])
            unit[rows] = np.where(over_u > 0, over_u, unit[rows])
    origin = np.zeros(len(worst))
    return Candidates(worst.owner, X[worst.owner], worst.u, nominal, worst.constraint, unit, origin)


def log_uniform(bounds: tuple[float, float], count: int, rng: np.random.Generator) -> Floats:
    """Random numbers whose logarithms are uniform, shape (count, 1)."""
    return bounds[0] * (bounds[1] / bounds[0]) ** rng.random((count, 1))


def _looked_at(model: Model, worst: Points, rng: np.random.Generator) -> Ints:
    """The rows of each design's `nearest_limits`, and of `random_limits` more."""
    without_slope = worst.g / (ESTIMATE.box_share * model.magnitude[worst.constraint])
    violation = np.where(worst.slope > 0, worst.violation, without_slope)
    nearest = ranks(worst.owner, violation) < ESTIMATE.nearest_limits
    place = ranks(worst.owner, nearest + rng.random(len(worst)))
    return np.flatnonzero(place < ESTIMATE.nearest_limits + ESTIMATE.random_limits)
