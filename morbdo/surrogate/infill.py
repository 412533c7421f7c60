"""Choosing the points of one round from an `ErrorEstimate`: to improve the surrogate, or to test a front."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats, Ints, farthest_points, ranks, ratio
from morbdo.surrogate.candidates import Candidates, Predictions
from morbdo.surrogate.error_bounds import ErrorEstimate
from morbdo.surrogate.learning import InfillRounds
from morbdo.surrogate.models.kriging import GaussianProcess
from morbdo.surrogate.surrogate import Surrogate

#: An infill criterion. It takes predictions and the share of each one's σ that is left after the picks so
#: far, and gives the worth of a run at each point, or −∞ where none is wanted.
Criterion = Callable[[Predictions, Floats], Floats]


@dataclass(frozen=True)
class InfillRules:
    """How a batch is made up."""

    #: The candidates from which a batch is picked. The cost of picking grows with their square.
    shortlist: int = 240
    #: While bound > tolerance, this share of a batch may go to better designs, and as much to crashes.
    exploring_share: float = 1 / 4
    #: The most points near crashes in one batch, and the most better designs that are considered for it.
    crash_points: int = 4
    better_designs: int = 20
    #: A better design is run only if more than this share of its σ is left. Otherwise it repeats a pick.
    distinct_share: float = 0.5
    #: A test covers tested_share · the runs made of a front's designs, clipped to `tested_designs`.
    tested_share: float = 1 / 10
    tested_designs: tuple[int, int] = (4, 14)
    #: In β: a constraint whose possible shortfall > −binding at some design is tested.
    binding: float = 0.1
    #: The other points of a test maximise above / (near_limit + |violation|), so points with a margin of
    #: less than near_limit, in β, count alike.
    near_limit: float = 0.3


INFILL = InfillRules()


def points_to_improve(
    estimate: ErrorEstimate, better: Predictions, near_crashes: Predictions, rounds: InfillRounds
) -> Candidates:
    """A batch of points `near_crashes`, then of possibly `better` designs, then of the greatest bounds.

    The batch ends early, at a multiple of the workers, once no possible shortfall ≥ tolerance / 2 is left.
    """
    surrogate, size, tolerance = estimate.surrogate, rounds.size, rounds.tolerance
    if not len(estimate.predictions) + len(better):
        return _random_designs(surrogate, size)
    exploring = size if estimate.bound <= tolerance else max(1, int(INFILL.exploring_share * size))
    if len(near_crashes):
        designs = surrogate.model.space.unit(near_crashes.points.X)
        count = min(exploring, INFILL.crash_points)
        near_crashes = near_crashes[farthest_points(designs, count, np.zeros(1, dtype=np.intp))]
    pool = Predictions.join(near_crashes, better[: INFILL.better_designs], _focus_next_fit(estimate))

    def best_first(predictions: Predictions, left: Floats) -> Floats:
        wanted = (predictions.points.owner < 0) & (left > INFILL.distinct_share)
        return np.where(wanted, -np.arange(len(predictions)), -np.inf)

    def shortfall(predictions: Predictions, left: Floats) -> Floats:
        return np.where(predictions.points.owner < 0, -np.inf, predictions.possible_shortfall(left))

    batch = KrigingBeliever(surrogate, pool, fixed=len(near_crashes))
    batch.fill(best_first, min(size, len(near_crashes) + exploring))
    batch.fill(shortfall, size, tolerance / 2, rounds.multiple)
    return batch.points if len(batch.points) else _random_designs(surrogate, size)


def points_to_test(estimate: ErrorEstimate, rounds: InfillRounds, least: int) -> Candidates:
    """The test of a front: worst points, points near crashes, and others to make at `least` so many.

    The ends of the front come first, so that a test which a cap cuts short still measures the error fairly.
    """
    predictions, surrogate = estimate.predictions, estimate.surrogate
    if not len(predictions):
        return _random_designs(surrogate, rounds.size)
    _focus_next_fit(estimate)
    worst = _worst_points_to_test(estimate)
    fixed = Predictions.join(predictions[worst], estimate.near_crashes[: INFILL.crash_points])

    def uncertain_near_limit(each: Predictions, left: Floats | float = 1.0) -> Floats:
        worth = left * each.above / (INFILL.near_limit + np.abs(each.violation))
        return np.where(np.isfinite(each.violation), worth, -np.inf)

    others = predictions[shortlist(predictions, uncertain_near_limit(predictions))]
    batch = KrigingBeliever(surrogate, Predictions.join(fixed, others), fixed=len(fixed))
    batch.fill(uncertain_near_limit, rounds.rounded(max(len(fixed), least)))
    return batch.points


def _worst_points_to_test(estimate: ErrorEstimate) -> Ints:
    """Rows of the estimate's predictions, each with the greatest possible shortfall in its group.

    The groups are each of some designs along the front; the constraints, and the objectives, of each end; and
    each binding response that those leave untested. At the ends, every further MPP that binds is added.
    """
    surrogate, principal = estimate.surrogate, estimate.predictions[: estimate.principal]
    shortfall, owner, response = (
        principal.possible_shortfall(),
        principal.points.owner,
        principal.points.response,
    )
    count = int(np.clip(INFILL.tested_share * surrogate.runs.made, *INFILL.tested_designs))
    binding, objective = shortfall > -INFILL.binding, response >= len(surrogate.model.constraints)
    at_end = np.isin(owner, estimate.F.argmin(axis=0))

    for_designs = np.isin(owner, estimate.along_front(count)) & (ranks(owner, shortfall) == 0)
    other_modes = ~objective & (ranks(principal.points.pair_id, shortfall) > 0)
    for_ends = at_end & binding & (other_modes | (ranks(2 * owner + objective, shortfall) == 0))
    untested = (
        binding & (ranks(response, shortfall) == 0) & ~np.isin(response, response[for_designs | for_ends])
    )
    for_responses = untested & (ranks(0 * response, np.where(untested, shortfall, -np.inf)) < 2 * count)
    rows = np.flatnonzero(for_designs | for_ends | for_responses)
    return rows[np.lexsort((-shortfall[rows], ~at_end[rows]))]


def _focus_next_fit(estimate: ErrorEstimate) -> Predictions:
    """The shortlist by possible shortfall. The next fit will begin with the outputs that matter in it."""
    predictions = estimate.predictions
    listed = predictions[shortlist(predictions, predictions.possible_shortfall())]
    estimate.surrogate.focus_on(predictions.points.X, listed[listed.possible_shortfall() > 0])
    return listed


def _random_designs(surrogate: Surrogate, count: int) -> Candidates:
    """Designs from all over the box, at their means: for when there is no candidate with a prediction."""
    model = surrogate.model
    X = model.space.sample(count, np.random.default_rng(surrogate.runs.total))
    each = (Candidates.at_means(model, X, int(surrogate.serves(f).argmax())) for f in surrogate.functions)
    return Candidates.join(*(points.but(owner=np.full(count, -1)) for points in each))


def shortlist(predictions: Predictions, worth: Floats) -> Ints:
    """The rows of greatest worth, in falling order, taken from each design–response pair in turn."""
    turn = ranks(predictions.points.pair_id, worth) + 1e9 * (worth <= 0)
    rows = np.lexsort((-worth, turn))[: INFILL.shortlist]
    rows = rows[np.isfinite(worth[rows])]
    return rows[np.argsort(-worth[rows], kind="stable")]


class KrigingBeliever:
    """Picks a batch from a `pool` point by point, supposing that those before came out as predicted.

    That leaves the kriging mean as it is and shrinks the variance nearby, so the batch spreads out
    (Ginsbourger, Le Riche and Carraro, 2010). The first `fixed` points of the pool are picked at the start.
    """

    def __init__(self, surrogate: Surrogate, pool: Predictions, fixed: int = 0) -> None:
        self._pool = pool
        self._picked: list[int] = []
        inputs = surrogate.inputs(pool.points)
        # Points that would make the same runs have the same number here.
        all_inputs = np.nan_to_num(np.hstack([*inputs.values()]), nan=np.inf)
        self._runs = np.unique(all_inputs, axis=0, return_inverse=True)[1].ravel()
        served: dict[GaussianProcess, tuple[str, list[int]]] = {}
        for name, numbers in surrogate.by_function(surrogate.outputs).items():
            for output in np.intersect1d(numbers, pool.output):
                process = surrogate.emulators[name].process_of(output - numbers[0])
                served.setdefault(process, (name, []))[1].append(output)
        # For each process: the points whose bounds it dominates, and its covariance between all points.
        self._processes = []
        for process, (name, outputs) in served.items():
            run = np.flatnonzero(np.isfinite(inputs[name]).all(axis=1))
            covariance = np.zeros((len(pool), len(pool)))
            covariance[np.ix_(run, run)] = process.covariance(process.sites.scaling(inputs[name][run]))
            self._processes.append((np.isin(pool.output, outputs), covariance))
        self._first_variances = self._variances()
        for row in range(fixed):
            self._pick(row)

    @property
    def points(self) -> Candidates:
        """The points picked so far, in order."""
        return self._pool.points[self._picked]

    def fill(self, criterion: Criterion, most: int, least_worth: float = -np.inf, multiple: int = 1) -> None:
        """Pick up to `most` in all; but stop at a `multiple` once no point has the `least_worth`."""
        while len(self._picked) < min(most, len(self._pool)):
            worth = criterion(self._pool, np.sqrt(ratio(self._variances(), self._first_variances, 1.0)))
            worth[np.isin(self._runs, self._runs[self._picked])] = -np.inf
            may_end = len(self._picked) > 0 and len(self._picked) % multiple == 0
            if worth.max() == -np.inf or (may_end and worth.max() < least_worth):
                return
            self._pick(int(worth.argmax()))

    def _pick(self, row: int) -> None:
        """Add a point unless it repeats a run, and condition each covariance on it: C ← C − c cᵀ / c[row]."""
        if self._runs[row] in self._runs[self._picked]:
            return
        self._picked.append(row)
        for _, covariance in self._processes:
            column = covariance[row].copy()
            if column[row] > 0:
                # Round-off must not make two points more than fully correlated.
                limit = np.sqrt(np.maximum(covariance.diagonal(), 0) * column[row])
                column = np.clip(column, -limit, limit)
                covariance -= np.outer(column, column / column[row])

    def _variances(self) -> Floats:
        variances = np.zeros(len(self._pool))
        for own, covariance in self._processes:
            variances[own] = np.maximum(covariance.diagonal()[own], 0)
        return variances
