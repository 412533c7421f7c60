"""The runs that go beyond a front's own doubt: to better designs, and to the edge of crashes."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from morbdo.arrays import Bools, Floats, Ints, pairs, ranks
from morbdo.evaluation.derivatives import forward_jacobian
from morbdo.search.local.programme import Conditions, Programme, solve_programme
from morbdo.surrogate.candidates import Doubts, Trials
from morbdo.surrogate.emulator import DEVIATIONS
from morbdo.surrogate.error_bounds import OBJECTIVE_SHARE, Survey, log_uniform
from morbdo.surrogate.infill import improving
from morbdo.surrogate.rounds import Rounds
from morbdo.surrogate.surrogate import CRASH_RISK

# Looking for better designs than a front's, where the surrogate may be too gloomy to see them.
#
# An error towards safety never shows at the front, since it keeps the front away. So designs are also
# judged with every prediction one standard deviation in their favour, each at the worst points of the
# nearest design of the front.


_FAVOUR = 1 / DEVIATIONS  # of the doubt: one standard deviation
_ANYWHERE, _NEARBY = 80, 120  # designs tried, all over the box and about the front
_MOVES = (0.005, 0.5)  # the least and greatest move from the front, as a share of the box
_ITERATIONS = 25
_STEP = 1e-4  # of the box, for differences


@dataclass(frozen=True)
class Prospects:
    """Designs that may be better than the front, the most promising first."""

    X: Floats
    gain: Floats  #: in an objective's units of β
    doubts: Doubts  #: for each, the trial that would tell most


class Optimist:
    """Judges designs against those of a survey; if they are not `feasible`, any feasible design is better."""

    def __init__(self, survey: Survey, feasible: bool) -> None:
        self._survey, self._feasible = survey, feasible
        self._model, self._space = survey.surrogate.model, survey.surrogate.model.space
        self._units = OBJECTIVE_SHARE * np.nan_to_num(survey.scales, nan=1.0).mean(axis=0)

    def prospects(self, rng: np.random.Generator, thorough: bool) -> Prospects:
        """From designs drawn at random; if `thorough`, SLSQP also goes on from the ends and the middle."""
        X, space = self._survey.X, self._space
        nearby = X[rng.integers(len(X), size=_NEARBY)]
        moves = log_uniform(_MOVES, _NEARBY, rng) * rng.standard_normal(nearby.shape) * space.span
        moves *= rng.random(nearby.shape) < rng.uniform(0.2, 1, (_NEARBY, 1))
        tried = [space.sample(_ANYWHERE, rng), space.snap(np.clip(nearby + moves, space.lower, space.upper))]
        if thorough and self._feasible and space.continuous.any():
            count = len(self._model.objectives)
            aims = [(row, np.arange(count) == k) for k, row in enumerate(self._survey.F.argmin(axis=0))]
            aims += [(rng.integers(len(X)), np.ones(count, dtype=bool))] * (count > 1)
            tried += [self._descend(row, objectives, rng)[None] for row, objectives in aims]
        return self._judge(np.vstack(tried))

    def _doubts(self, X: Floats, nearest: Ints) -> Doubts:
        """Each design's constraints, and after all those its objectives."""
        limits, model = self._survey.limits, self._model
        owner, rows = pairs(nearest, limits.owner)
        means = Trials.at_means(model, X, 0)[np.repeat(np.arange(len(X)), len(model.objectives))]
        means = means.but(response=np.tile(model.objectives, len(X)))
        if model.estimators:  # a statistic is taken to be as much in doubt as its source
            means = means.but(origin=np.nan_to_num(means.excess(model) - model.F(X).ravel()))
        means = means.but(unit=np.tile(self._units, len(X)))
        surrogate = self._survey.surrogate
        with surrogate.predictor.taking(crash_risk=1 - CRASH_RISK):
            return surrogate.doubt(Trials.join(limits[rows].but(owner=owner, X=X[owner]), means))

    def _violations(self, doubts: Doubts) -> Floats:
        """Those of the constraints among the doubts, with the favour."""
        response = doubts.trials.response
        limited = response < len(self._model.constraints)
        excess = doubts.excess[limited]
        excess = np.where(self._model.problem.equalities[response[limited]], np.abs(excess), excess)
        return excess - _FAVOUR * doubts.below[limited]

    def _judge(self, X: Floats) -> Prospects:
        survey, unit = self._survey, self._space.unit
        doubts = self._doubts(X, cdist(unit(X), unit(survey.X)).argmin(axis=1))
        violations, owner = self._violations(doubts), doubts.trials.owner
        limited = np.arange(len(doubts)) < len(violations)
        worst = np.full(len(X), -np.inf)
        np.maximum.at(worst, owner[limited], violations)
        F = (doubts.excess - _FAVOUR * doubts.below)[~limited].reshape(len(X), -1)
        gain = self._gain(F) if self._feasible else 1 - np.minimum(worst, 0)
        gain = np.where((worst <= 1e-3) & np.isfinite(F).all(axis=1), gain, -np.inf)
        telling = np.where(limited & (doubts.excess + doubts.above < 0), 0, doubts.below)
        # A design that only the crash region shuts out is put to the test where it is nearest a crash.
        telling = telling + np.maximum(survey.surrogate.risk(doubts.trials) - CRASH_RISK, 0)
        best = np.flatnonzero(ranks(owner, telling) == 0)
        best = best[np.argsort(-gain[owner[best]], kind="stable")]
        best = best[gain[owner[best]] > 0]
        found = doubts[best]
        found = Doubts(
            found.trials.but(owner=np.full(len(best), -1)),
            found.excess,
            found.above,
            telling[best],
            found.output,
        )
        return Prospects(X[owner[best]], gain[owner[best]], found)

    def _gain(self, F: Floats) -> Floats:
        """By how much each row beats a design of the front in all objectives, or the whole front in one;
        or else lies in a gap that is wider than the front's spacing."""
        front = self._survey.F / self._units
        with np.errstate(invalid="ignore"):
            ahead = front[None] - F[:, None]
            spacing = 2 * np.ptp(front, axis=0).max() / len(front) ** (1 / max(F.shape[1] - 1, 1))
            return np.max(
                [
                    ahead.min(axis=2).max(axis=1),
                    ahead.min(axis=1).max(axis=1),
                    ahead.max(axis=2).min(axis=1) - spacing,
                ],
                axis=0,
            )

    def _descend(self, row: int, objectives: Bools, rng: np.random.Generator) -> Floats:
        """The design that gains most on one of the front's, in all of some `objectives`."""
        space, start, free = self._space, self._survey.X[row], self._space.continuous
        count, goal = int(free.sum()), self._survey.F[row] / self._units
        known: dict[bytes, Floats] = {}

        def designs(Z: Floats) -> Floats:
            X = np.tile(start, (len(Z), 1))
            X[:, free] = space.lower[free] + np.clip(Z, 0, 1) * space.span[free]
            return X

        def margins(Z: Floats, gain: float) -> Floats:
            X = designs(Z)
            doubts = self._doubts(X, np.full(len(X), row))
            violations = self._violations(doubts)
            F = (doubts.excess - _FAVOUR * doubts.below)[len(violations) :].reshape(len(X), -1)
            values = -np.hstack([violations.reshape(len(X), -1), (F - goal + gain)[:, objectives]])
            return np.nan_to_num(values, neginf=-1e3)

        def slack(v: Floats) -> Floats:
            """What must not be negative, and in further rows its derivatives."""
            if v.tobytes() not in known:
                z = v[None, :-1]
                steps = np.where(z > 0.5, -_STEP, _STEP)
                (values,), (jacobian,) = forward_jacobian(lambda Z: margins(Z, v[-1]), z, steps)
                by_gain = -1.0 * (np.arange(len(values)) >= len(values) - objectives.sum())
                known[v.tobytes()] = np.vstack([values, jacobian.T, by_gain])
            return known[v.tobytes()]

        # At a run itself the doubt has no slope, so start a little aside.
        first = np.clip(space.unit(start)[free] + _MOVES[0] * rng.standard_normal(count), 0, 1)
        programme = Programme(
            objective=lambda v: -v[-1],
            gradient=lambda v: -np.eye(count + 1)[-1],
            start=np.append(first, 0.0),
            bounds=np.array([*[(0, 1)] * count, (-np.inf, np.inf)]),
            conditions=[Conditions(lambda v: slack(v)[0], lambda v: slack(v)[1:].T)],
            accuracy=3e-4,
            iterations=_ITERATIONS,
        )
        last, _ = solve_programme(programme)
        return designs(np.nan_to_num(last[None, :-1]))[0]


# The runs that go beyond a front's own doubt: to better designs, and to the edge of crashes.


#: Of the runs may go to designs that are only hoped to be better; and so much while none is feasible.
_SHARE, _SHARE_INFEASIBLE = 1 / 4, 1 / 2
_THOROUGH = 3  # rounds between thorough looks for better designs, lest a poor front be refined for long
_FRONT_GAIN = 2.5  # times the gain that counts for a single optimum: a front's own spacing is coarser
_HOPES = 2
_HAZARD_ROUNDS = 10  # in which runs close in on a region of crashes beside the front


class Exploration:
    """Keeps count of those runs for one front.

    Attributes
    ----------
    hopes
        Designs from which the next draft should start too.
    """

    def __init__(self, rounds: Rounds, hopes: Floats, tolerance: float, rng: np.random.Generator) -> None:
        self._rounds, self.hopes, self._tolerance, self._rng = rounds, hopes, tolerance, rng
        self._explored = self._hazard_rounds = 0

    def prospects(self, survey: Survey, feasible: bool) -> Doubts:
        """The runs that could show a better design, while those have not had their share."""
        thorough = survey.doubt <= self._tolerance or len(self._rounds.history) % _THOROUGH == _THOROUGH - 1
        found = Optimist(survey, feasible).prospects(self._rng, thorough)
        better = found.gain > self._tolerance * (1 if survey.F.shape[1] == 1 else _FRONT_GAIN)
        self.hopes = found.X[better][:_HOPES]
        allowed = self._explored <= (_SHARE if feasible else _SHARE_INFEASIBLE) * survey.surrogate.runs.made
        return found.doubts[better & (found.doubts.below > self._tolerance) & allowed]

    def batch(self, survey: Survey, prospects: Doubts) -> Trials:
        """The runs of the next round."""
        hazards = survey.hazards[: None if self._hazard_rounds < _HAZARD_ROUNDS else 0]
        trials = improving(survey, prospects, hazards, self._rounds, self._tolerance)
        self._explored += int((trials.owner < 0).sum())
        self._hazard_rounds += len(hazards) > 0
        return trials

    def ends_at_crashes(self, survey: Survey) -> bool:
        """Whether all that is left in doubt is the edge of a region of crashes, which has had its rounds."""
        spent = self._hazard_rounds >= _HAZARD_ROUNDS
        return spent and len(survey.hazards) > 0 and survey.doubt <= self._tolerance
