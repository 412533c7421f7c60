"""The runs of one round for a front: to improve the surrogate, or to put a finished front to the test."""

from collections.abc import Callable

import numpy as np

from morbdo.arrays import Floats, Ints, farthest_points, norms, ranks, ratio
from morbdo.surrogate.candidates import Doubts, Trials
from morbdo.surrogate.error_bounds import Survey
from morbdo.surrogate.kriging import Process
from morbdo.surrogate.rounds import Rounds
from morbdo.surrogate.surrogate import Surrogate

# Choosing the runs of one batch, so that each tells something that the others do not.


#: Takes doubts and the share of each that is left, and gives what a run at each point is worth.
Worth = Callable[[Doubts, Floats], Floats]

_SHORTLIST = 240


def shortlist(doubts: Doubts, worth: Floats) -> Ints:
    """The worthiest trials, shared out among the designs and responses, and the worthiest first."""
    group = doubts.trials.owner * 2**24 + doubts.trials.response
    place = ranks(group, worth) + 1e9 * (worth <= 0)
    rows = np.lexsort((-worth, place))[:_SHORTLIST]
    rows = rows[np.isfinite(worth[rows])]
    return rows[np.argsort(-worth[rows], kind="stable")]


class Batch:
    """Picks trials one by one, each time supposing that those picked have come out as predicted.

    That leaves the kriging mean as it is and shrinks the variance nearby (the "kriging believer").
    """

    def __init__(self, surrogate: Surrogate, doubts: Doubts) -> None:
        self.doubts = doubts
        self.picked: list[int] = []
        inputs = surrogate.inputs(doubts.trials)
        # Trials that would make the same runs have the same number here.
        self._runs = np.unique(
            np.nan_to_num(np.hstack([*inputs.values()]), nan=np.inf), axis=0, return_inverse=True
        )[1].ravel()
        served: dict[Process, tuple[str, list[int]]] = {}
        for name, numbers in surrogate.split(surrogate.outputs).items():
            for output in np.intersect1d(numbers, doubts.output):
                process = surrogate.emulators[name].process_of(output - numbers[0])
                served.setdefault(process, (name, []))[1].append(output)
        #: For each process: the trials whose doubt it accounts for, and its covariance between all trials.
        self._processes = []
        for process, (name, outputs) in served.items():
            run = np.flatnonzero(np.isfinite(inputs[name]).all(axis=1))
            covariance = np.zeros((len(doubts), len(doubts)))
            covariance[np.ix_(run, run)] = process.covariance(process.sites.scaling(inputs[name][run]))
            self._processes.append((np.isin(doubts.output, outputs), covariance))
        self._first = self._variances()

    def _variances(self) -> Floats:
        variances = np.zeros(len(self.doubts))
        for own, covariance in self._processes:
            variances[own] = np.maximum(covariance.diagonal()[own], 0)
        return variances

    def pick(self, row: int) -> None:
        if self._runs[row] not in self._runs[self.picked]:
            self.picked.append(int(row))
            for _, covariance in self._processes:
                column = covariance[row].copy()
                if column[row] > 0:
                    # Round-off must not make two points more than fully correlated.
                    bound = np.sqrt(np.maximum(covariance.diagonal(), 0) * column[row])
                    column = np.clip(column, -bound, bound)
                    covariance -= np.outer(column, column / column[row])

    def fill(self, worth: Worth, most: int, enough: float = -np.inf, multiple: int = 1) -> None:
        """Pick up to `most` in all; stop at a `multiple` of the workers once none is worth `enough`."""
        while len(self.picked) < min(most, len(self.doubts)):
            values = worth(self.doubts, np.sqrt(ratio(self._variances(), self._first, 1.0)))
            values[np.isin(self._runs, self._runs[self.picked])] = -np.inf
            if self.picked and values.max() < enough and len(self.picked) % multiple == 0:
                break
            if values.max() == -np.inf:
                break
            self.pick(int(values.argmax()))


# The runs of one round for a front: to improve the surrogate, or to put a finished front to the test.


_EXPLORING_SHARE = 1 / 4  # of a batch, while the front itself is in doubt
_PROSPECTS = 20
_UNTOUCHED = 0.5  # of a prospect's doubt must be left by the picks before it, or it is the same prospect
_CHECKED_DESIGNS, _CHECKED_SHARE = (6, 14), 1 / 10  # of a front: within these, so many for each run made
#: Further points of the balls, which look for a failure that the surrogate lacks: one an axis, within these.
_ELSEWHERE = (3, 8)
_CLOSE = 0.3  # β: points with less room than this are equally worth such a look
_HARD = 4  # runs for each input and one: about twice the first batch, which does for a near power law
_ON_AXIS = 0.98  # of the radius: a point with so large a component stands for the end of that axis
_NEAR = 0.1  # β: a constraint that comes this near its limit anywhere gets a run of its own


def _attended(survey: Survey) -> Doubts:
    """The shortlist of doubts, on which the next fit is to concentrate too."""
    listed = survey.doubts[shortlist(survey.doubts, survey.doubts.shortfall())]
    survey.surrogate.attend(survey.doubts.trials, listed[listed.shortfall() > 0])
    return listed


def _anywhere(survey: Survey, count: int) -> Trials:
    """For want of any design at which the surrogate has a value."""
    surrogate = survey.surrogate
    X = surrogate.model.space.sample(count, np.random.default_rng(surrogate.runs.total))
    each = (
        Trials.at_means(surrogate.model, X, surrogate.serves(f).argmax().item()) for f in surrogate.functions
    )
    return Trials.join(*(trials.but(owner=np.full(count, -1)) for trials in each))


def improving(survey: Survey, prospects: Doubts, hazards: Doubts, rounds: Rounds, tolerance: float) -> Trials:
    """Where a crash may reach into a ball, where better designs may lie, and where doubt is greatest."""
    size = rounds.size
    if not len(survey.doubts) + len(prospects):
        return _anywhere(survey, size)
    share = size if survey.doubt <= tolerance else max(1, int(_EXPLORING_SHARE * size))
    if len(hazards):
        hazards = hazards[
            farthest_points(
                survey.surrogate.model.space.unit(hazards.trials.X), min(share, 4), np.zeros(1, dtype=np.intp)
            )
        ]
    batch = Batch(survey.surrogate, Doubts.join(hazards, prospects[:_PROSPECTS], _attended(survey)))
    for row in range(len(hazards)):
        batch.pick(row)

    def promise(doubts: Doubts, left: Floats) -> Floats:
        return np.where((doubts.trials.owner < 0) & (left > _UNTOUCHED), -np.arange(len(doubts)), -np.inf)

    def shortfall(doubts: Doubts, left: Floats) -> Floats:
        return np.where(doubts.trials.owner < 0, -np.inf, doubts.shortfall(left))

    batch.fill(promise, min(size, len(hazards) + share))
    batch.fill(shortfall, size, tolerance / 2, rounds.multiple)
    return batch.doubts.trials[batch.picked] if batch.picked else _anywhere(survey, size)


def _other_modes(survey: Survey, checked: Ints) -> Doubts:
    """A function that was hard to learn may be the greatest of several modes, and kriging's own doubt says
    little of a mode that lies under the known one. So each axis gets a run at its less favourable end."""
    doubts, trials = survey.doubts, survey.doubts.trials
    hard = any(len(e.rows) > _HARD * (e.varying + 1) for e in survey.surrogate.emulators.values())
    binding = checked[(doubts.excess[checked] > -_NEAR) & hard]
    groups = trials.owner * 2**24 + trials.response
    size, radius = np.abs(trials.u), norms(trials.u[binding]).max(initial=0.0)
    at_end = np.isin(groups, groups[binding]) & (size.max(axis=1, initial=0) > _ON_AXIS * radius)
    rows = np.flatnonzero(at_end & np.isfinite(doubts.excess))
    if not len(rows):
        return doubts[:0]
    rows = rows[ranks(size[rows].argmax(axis=1), (doubts.excess + doubts.above)[rows]) == 0]
    return doubts[rows[np.argsort(-doubts.excess[rows], kind="stable")][: _ELSEWHERE[1]]]


def checking(survey: Survey, rounds: Rounds) -> Trials:
    """The worst points at the ends and along the front, each binding constraint's, and a few others.

    They are in an order in which the first few are a fair test too.
    """
    if not len(survey.doubts):
        return _anywhere(survey, rounds.size)
    _attended(survey)
    doubts, surrogate = survey.doubts, survey.surrogate
    tops = doubts[: survey.count]
    worth, owner, response = tops.shortfall(), tops.trials.owner, tops.trials.response
    ends = survey.F.argmin(axis=0)
    count = int(np.clip(_CHECKED_SHARE * surrogate.runs.made, *_CHECKED_DESIGNS))
    designs = survey.spread(count)
    along = np.isin(owner, designs) & (ranks(owner, worth) == 0)
    objective = response >= len(surrogate.model.constraints)
    at_ends = np.isin(owner, ends) & (ranks(2 * owner + objective, worth) == 0) & (worth > -_NEAR)
    binding = (ranks(response, worth) == 0) & (worth > -_NEAR) & ~np.isin(response, response[along | at_ends])
    binding &= ranks(0 * response, np.where(binding, worth, -np.inf)) < 2 * count
    fixed = np.flatnonzero(along | at_ends | binding)
    fixed = fixed[np.lexsort((-worth[fixed], ~np.isin(owner[fixed], ends)))]

    def curiosity(doubts: Doubts, left: Floats | float = 1.0) -> Floats:
        return np.where(
            np.isfinite(doubts.excess), left * doubts.above / (_CLOSE + np.abs(doubts.excess)), -np.inf
        )

    elsewhere = int(np.clip(doubts.trials.u.any(axis=0).sum(), *_ELSEWHERE))
    first = Doubts.join(tops[fixed], survey.hazards[:elsewhere], _other_modes(survey, fixed))
    batch = Batch(surrogate, Doubts.join(first, doubts[shortlist(doubts, curiosity(doubts))]))
    for row in range(len(first)):
        batch.pick(row)
    batch.fill(curiosity, rounds.rounded(len(first) + elsewhere))
    return batch.doubts.trials[batch.picked]
