"""Where a front could be wrong: at its worst points, elsewhere in its β-balls, and in its objectives."""

from dataclasses import replace

import numpy as np

from morbdo.arrays import Floats, Ints, directions, farthest_points, norms, ranks
from morbdo.evaluation.model import Model
from morbdo.optimize.shifts import Targets
from morbdo.reliability.certify import SHORTFALL
from morbdo.reliability.mpp.points import Points
from morbdo.surrogate.candidates import FAILING_ANYWAY, Doubts, Trials
from morbdo.surrogate.rounds import Finding
from morbdo.surrogate.surrogate import Surrogate

_NEAREST, _OTHERS = 24, 8  # constraints looked at for one design: those nearest their limit, and some by lot
_BALL_POINTS = 3000  # in all, beside the worst points
_BALL_DESIGNS = 16
_PER_BALL = (8, 100)  # the fewest and the most for one design and constraint
_AXIS_ENDS = 0.25  # of those points: the ends of axes, at which single variables reach their extremes
_TURNS = (0.15, 8.0)  # the tangent of the least and of the greatest turn away from a worst point
#: Without scatter, one β stands for a move across this share of the design box.
_BOX_SHARE = 0.01
#: For an objective, one β stands for this share of its size, so that the usual tolerance is 0.15 %.
OBJECTIVE_SHARE = 0.15
HAZARD = 0.1  #: the risk of a crash from which a point is in doubt
#: An error counts within this much β of the limit, and within so many times its own size. It counts from
#: farther if it is beyond the doubt, since that is how a mode of failure shows that the surrogate lacks.
_RELEVANT, _REACH, _SURPRISE_REACH = 0.1, 3, 12


class Survey:
    """The doubts about some designs X, whose constraints have the `worst` points.

    Runs crowd about those points, so the variance that they give is too hopeful for the rest of a ball. There
    the doubt is `caution` times as great.

    Attributes
    ----------
    doubts
        At the worst points (the first `count` of them), at the objectives and about the balls.
    """

    def __init__(
        self, surrogate: Surrogate, X: Floats, worst: Points, caution: float, rng: np.random.Generator
    ) -> None:
        model = surrogate.model
        self.surrogate, self.X, self.F = surrogate, X, model.F(X)
        worst = worst[np.isfinite(worst.g)]
        worst = worst[_looked_at(model, worst, rng)]
        #: A trial at each worst point, those of formulas too.
        self.limits = trials_at(model, X, worst)
        modelled = surrogate.modelled[worst.constraint]
        self._constraints, self._radius = self.limits[modelled], worst.beta[modelled]
        self.objectives = self._objective_trials()
        self.count = len(self._constraints) + len(self.objectives)
        balls, turned = self._balls(rng)
        trials = Trials.join(self._constraints, self.objectives, balls)
        doubts = surrogate.doubt(trials)
        turned = np.concatenate([np.zeros(self.count), turned])
        self.doubts = replace(doubts, above=doubts.above * (1 + (caution - 1) * np.minimum(turned, 1)))
        #: The points that lie between good runs and a crash, those nearest the crash first.
        risk = surrogate.risk(trials)
        self.hazards = self.doubts[np.argsort(-risk, kind="stable")[: (risk > HAZARD).sum()]]

    def hold_to_targets(self) -> None:
        """For a finished front: a failure predicted in a ball, which certification missed, counts too."""
        missed = np.nan_to_num(self.doubts.excess - SHORTFALL, posinf=0) * (
            np.arange(len(self.doubts)) >= self.count
        )
        self.doubts = replace(
            self.doubts, above=self.doubts.above + (1 + FAILING_ANYWAY) * np.maximum(missed, 0)
        )

    @property
    def doubt(self) -> float:
        """By how much any design could miss its target unawares, or an objective be off, in β."""
        return float(self.doubts.shortfall().max(initial=0.0))

    @property
    def scales(self) -> Floats:
        """designs × objectives: an objective's own size, kept near its range along the front."""
        model, span = self.surrogate.model, np.ptp(self.F, axis=0)
        least = 1e-3 * model.magnitude[model.objectives]
        return np.where(
            span > least, np.clip(np.abs(self.F), span / 5, span), np.maximum(np.abs(self.F), least)
        )

    def spread(self, count: int) -> Ints:
        """Up to `count` of the designs, along the front from its ends."""
        return farthest_points(self.F / self.scales.mean(axis=0), count, self.F.argmin(axis=0))

    def _objective_trials(self) -> Trials:
        """At the means or, for a statistic, wherever that reads its source."""
        model, parts = self.surrogate.model, [self.limits[:0]]
        for column, response in enumerate(model.objectives.tolist()):
            if self.surrogate.modelled[response]:
                trials = Trials.at_means(model, self.X, response)
                if response in model.estimators:
                    owner, u = model.estimators[response].place(self.X)
                    trials = trials[owner].but(u=u, nominal=np.zeros(len(u), dtype=bool))
                value = trials.excess(model)
                unit = OBJECTIVE_SHARE * self.scales[trials.owner, column]
                parts.append(trials.but(origin=value, unit=unit)[np.isfinite(value)])
        return Trials.join(*parts)

    def _balls(self, rng: np.random.Generator) -> tuple[Trials, Floats]:
        """Points of the spheres at all angles from the worst ones, and a few inside; and each one's turn."""
        model, worst = self.surrogate.model, self._constraints
        first = np.append(self.F.argmin(axis=0), rng.integers(len(self.X)))  # the ends, and others each time
        designs = farthest_points(model.space.unit(self.X), _BALL_DESIGNS, first)
        rows = np.flatnonzero(np.isin(worst.owner, designs) & ~worst.nominal)
        rows = np.repeat(
            rows, np.clip(self.surrogate.affordable(_BALL_POINTS) // max(len(rows), 1), *_PER_BALL)
        )
        trials, axes = worst[rows], model.problem.axes[worst.response[rows]]
        turn = log_uniform(_TURNS, len(rows), rng)
        away = directions(axes * rng.standard_normal(axes.shape))
        ends = rng.random((len(rows), 1)) < _AXIS_ENDS
        away = np.where(
            ends, np.sign(away) * (np.abs(away) == np.abs(away).max(axis=1, keepdims=True, initial=0)), away
        )
        turn[ends] = 1e6
        radius = self._radius[rows] * np.minimum(1, rng.uniform(0.4, 4, len(rows)))
        return trials.but(u=radius[:, None] * directions(directions(trials.u) + turn * away)), turn[:, 0]

    def compare(self, trials: Trials, residuals: list[dict[str, Floats]]) -> Doubts:
        """What runs at `trials` have shown, for every response that each bears on and where it matters."""
        surrogate, parts = self.surrogate, [self.doubts[:0]]
        for row in np.flatnonzero(trials.owner >= 0):
            parts.append(surrogate.errors(self._sharing(trials[[row]]), residuals[row]))
        found = Doubts.join(*parts)
        error, room, expected = found.above + found.below, np.abs(found.excess), surrogate.doubt(found.trials)
        surprising = (found.above > expected.above) | (found.below > expected.below)
        return found[room <= np.maximum(_RELEVANT, error * np.where(surprising, _SURPRISE_REACH, _REACH))]

    def _sharing(self, trial: Trials) -> Trials:
        """The responses of the trial's design for which its point is within the ball, or is the means."""
        own = np.flatnonzero(self._constraints.owner == trial.owner[0])
        own = own[np.unique(self._constraints.response[own], return_index=True)[1]]
        others = self._constraints[own]
        objectives = self.objectives[self.objectives.owner == trial.owner[0]]
        if trial.nominal[0]:
            return Trials.join(others[others.nominal], objectives[objectives.nominal])
        objectives = objectives[~objectives.nominal & (objectives.u == trial.u).all(axis=1)]
        reach = norms(self.surrogate.model.problem.axes[others.response] * trial.u)
        others = others[~others.nominal & (reach <= self._radius[own] + _RELEVANT)]
        return Trials.join(others.but(u=np.tile(trial.u, (len(others), 1))), objectives)


def log_uniform(bounds: tuple[float, float], count: int, rng: np.random.Generator) -> Floats:
    """A column of numbers, equally many in each decade."""
    return bounds[0] * (bounds[1] / bounds[0]) ** rng.random((count, 1))


def _looked_at(model: Model, worst: Points, rng: np.random.Generator) -> Ints:
    nearness = np.where(
        worst.slope > 0, worst.violation, worst.g / (_BOX_SHARE * model.magnitude[worst.constraint])
    )
    nearest = ranks(worst.owner, nearness) < _NEAREST
    return np.flatnonzero(ranks(worst.owner, nearest + rng.random(len(worst))) < _NEAREST + _OTHERS)


def trials_at(model: Model, X: Floats, worst: Points) -> Trials:
    """A trial at each point. Where no search has measured the slope, it is taken over u or the design."""
    unit, nominal = worst.slope.copy(), worst.beta == 0
    rows = np.flatnonzero(nominal | (unit == 0))
    if len(rows):
        at, g = worst[rows], worst[rows].evaluated(model, X).g
        over_design = norms(model.design_gradient(X[at.owner], at.u, nominal[rows], at.constraint, g))
        unit[rows] = _BOX_SHARE * np.where(over_design > 0, over_design, model.magnitude[at.constraint])
        if at.u.shape[1]:
            g = model.values(model.space.points(X[at.owner], at.u), at.constraint)
            over_u = norms(model.normal_gradient(X[at.owner], at.u, at.constraint, g)[0])
            unit[rows] = np.where(over_u > 0, over_u, unit[rows])
    return Trials(worst.owner, X[worst.owner], worst.u, nominal, worst.constraint, unit, np.zeros(len(worst)))


# Holding designs back from their limits, by the doubt that remains or the error that was measured.


_SAFETY = 1.5  # times the largest error measured, since a few runs do not find the largest there is


def _greatest(model: Model, doubts: Doubts, sizes: Floats) -> Floats:
    margins = np.zeros(len(model.problem.responses))
    np.maximum.at(margins, doubts.trials.response, sizes)
    return margins[model.constraints]


def for_doubt(survey: Survey) -> Floats:
    """Per constraint: by how much any design could miss its target unawares, in β."""
    return _greatest(survey.surrogate.model, survey.doubts, survey.doubts.shortfall())


def for_errors(model: Model, findings: list[Finding]) -> Floats:
    """Per constraint: the margin that the errors of some rounds call for, in β."""
    each = [_greatest(model, f.errors, np.maximum(f.errors.above, f.errors.below)) for f in findings]
    return _SAFETY * np.max([np.zeros(len(model.constraints)), *each], axis=0)


def held_back(survey: Survey, targets: Targets, margins: Floats) -> tuple[Model, Targets, Floats]:
    """A model and targets that keep `margins`, and those that apply: none to a formula or an equality.

    A constraint's target is raised. One that is taken at the means has none, so its value is.
    """
    model, stated = survey.surrogate.model, targets.stated
    margins = margins * survey.surrogate.modelled[model.constraints] * ~model.problem.equalities
    at_means, offsets = survey.limits[survey.limits.nominal], np.zeros(len(model.problem.responses))
    np.maximum.at(offsets, at_means.response, margins[at_means.response] * at_means.unit)
    return model.offset_by(offsets), replace(targets, stated=stated + margins * (stated > 0)), margins
