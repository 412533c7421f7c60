"""Importance sampling of events that share their samples, and noticing when the samples do not suit."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints, norms, ratio
from morbdo.model.monitor import Stage
from morbdo.reliability.mpp.forward import HORIZON
from morbdo.reliability.planes import cluster
from morbdo.reliability.sampling.estimates import NONE_SEEN, Effort, Estimates
from morbdo.reliability.sampling.events import Events
from morbdo.reliability.sampling.mixture import PLAIN_SHARE, Gaussian, Mixture, nearness

#: Samples × (coefficient of variation)². A plane takes 5 to 14 up to the horizon, so this is far too many.
INEFFICIENT = 40.0
_SAME_CENTRE = 0.7  # in u: a normal that is this far off an MPP costs it at most 1.6 times the samples
_MINOR = 0.05  # the share of an event that is expected to be negligible, against 1 for the others
_BLIND_REACH = 5.0  # in u: how far the wide share reaches where no MPP says better
_FAIR_TRIAL = 300  # samples aimed at an event, before they are held to say anything about the density
_DISAGREEING = 4.0  # times first order's probability, either way: more than curvature near an MPP explains
_COMMON = 0.02  # a probability above this is measured by the plain share alone, whatever first order says
_DISPLACED = 0.5  # deviations between the median of g and g at the origin; sampling noise is about 0.1
_FEW_VARIABLES = 8
_UPPER_QUANTILE = 2.0  # in u: as far into the tail as a first chunk sees reliably


def aim(events: Events, effort: Effort, fitted: Gaussian | None = None) -> tuple[Mixture, Floats]:
    """A density for all the events, and the part of its samples that is aimed at each.

    MPPs that lie close together, as those of neighbouring elements do, share one normal.
    """
    mpps = events.mpps[:, events.axes]
    near = np.zeros(len(mpps))
    for event in np.unique(events.of_event):
        near[events.of_event == event] = nearness(mpps[events.of_event == event])
    near *= np.where(events.first_order > effort.negligible * events.goals, 1, _MINOR)[events.of_event]
    centres, centre = cluster(mpps, _SAME_CENTRE, np.argsort(norms(mpps), kind="stable"))
    shares = np.zeros(len(centres))
    (np.add if events.joint else np.maximum).at(shares, centre, near)
    shares /= max(shares.sum(), 1e-300)
    event, own = np.unique([events.of_event, centre], axis=1)
    attention = np.bincount(event, shares[own], len(events))
    reach = shares @ norms(mpps[centres]) if len(mpps) else np.fmin(np.abs(events.index).min(), _BLIND_REACH)
    alike = (attention == 0) | (fitted is not None)
    return Mixture(mpps[centres], float(reach), shares, fitted), np.where(alike, 1.0, attention)


class Tally:
    """Running sums of weighted samples for each event. A chunk counts by the attention that the event had."""

    def __init__(self, count: int) -> None:
        self.samples = np.zeros(count)  #: aimed at each event
        self.drawn = np.zeros(count)  #: for it and for the others
        self._sums, self._variances = np.zeros((2, 2, count))  # of failure and of survival

    def add(self, events: Ints, failed: Bools, weights: Floats, attention: Floats) -> None:
        powers = np.array([weights, weights**2])
        failing = powers @ failed
        for side, (total, squares) in enumerate(
            [failing, np.maximum(powers.sum(axis=1)[:, None] - failing, 0)]
        ):
            self._sums[side, events] += attention * total
            self._variances[side, events] += attention**2 * np.maximum(squares - total**2 / len(weights), 0)
        self.samples[events] += attention * len(weights)
        self.drawn[events] += len(weights)

    def unseen(self, events: Ints) -> Floats:
        """The probability that could lie where no sample fell, going by the plain share alone."""
        return np.minimum(NONE_SEEN / (PLAIN_SHARE * self.drawn[events]), 1.0)

    def estimates(self, events: Ints) -> Estimates:
        """Of failure and survival, whichever the samples show to be the rarer is the one that is measured."""
        samples = self.samples[events]
        means, errors = self._sums[:, events] / samples, np.sqrt(self._variances[:, events]) / samples
        mostly_fails = means[0] > means[1]
        rare = Estimates.of_means(means.min(axis=0), np.choose(mostly_fails, errors), samples)
        high = np.where(rare.pf > 0, rare.high, self.unseen(events))
        pf, low, high = np.where(
            mostly_fails, [1 - rare.pf, 1 - high, 1 - rare.low], [rare.pf, rare.low, high]
        )
        return Estimates(pf, low, high, samples)


@dataclass(frozen=True)
class Trial:
    """One stretch of importance sampling.

    Attributes
    ----------
    mixture
        The density, if it has been adapted. Otherwise it is aimed at the MPPs of the events still open.
    worst
        Give up on an event that takes more samples than this for a coefficient of variation of 1.
    """

    events: Events
    effort: Effort
    mixture: Mixture | None = None
    worst: float = INEFFICIENT

    def run(self, results: Estimates, rng: np.random.Generator, stage: Stage) -> Ints:
        """Sample until each event is measured or given up on, and return those given up on.

        `results` holds the samples spent before, and is brought up to date after every chunk.
        """
        effort, before, tally = self.effort, results.samples.copy(), Tally(len(self.events))
        rows, given_up = np.arange(len(self.events)), np.zeros(len(self.events), dtype=bool)
        hinted = np.zeros(len(rows))
        while len(rows):
            events = self.events[rows]
            if self.mixture is None:
                mixture, attention = aim(events, effort)
            else:  # an adapted density has the axes of all its events
                mixture, attention = self.mixture, np.ones(len(rows))
            spent, left = tally.drawn[rows].max(), (effort.budget - results.samples[rows]) / attention
            size = effort.chunk(spent, results[rows].cov.max(), events.width + len(mixture.shares))
            size = int(min(size, left.min() + 1e-6, events.room))
            if size < 1:
                break
            u, weights = mixture.draw(size, rng)
            margins = events.margins(u if self.mixture is None else u[:, events.axes[self.events.axes]])
            tally.add(rows, events.highest(margins) > 0, weights, attention)
            if not spent and self.mixture is None:
                hinted = _displaced_tail(events, margins, weights)
            found, finished, given_up[rows] = self._judge(events, tally, rows, hinted[rows])
            results[rows] = Estimates(found.pf, found.low, found.high, before[rows] + found.samples)
            _show(stage, events, found, effort, spent + size)
            rows = rows[~finished & ~given_up[rows] & (results.samples[rows] + 1 <= effort.budget)]
        return np.flatnonzero(given_up)

    def _judge(
        self, events: Events, tally: Tally, rows: Ints, hinted: Floats
    ) -> tuple[Estimates, Bools, Bools]:
        """The estimates so far, which of them are final, and which need another density."""
        effort, found = self.effort, tally.estimates(rows)
        hit, floor, expected = found.pf > 0, effort.remote * events.goals, events.first_order
        tried = (found.samples >= _FAIR_TRIAL) & (np.where(hit, found.high, expected) > floor)
        unsuited = tried & (found.samples * found.cov**2 > self.worst)
        remote = np.zeros(len(rows), dtype=bool)
        if self.mixture is None:
            apart = (found.low > _DISAGREEING * expected) | (found.high * _DISAGREEING < expected)
            apart |= events.crowded
            # With few variables the defensive shares see enough for an estimate to answer the hint.
            answered = _DISAGREEING * found.pf * (events.size <= _FEW_VARIABLES)
            unsuited = (unsuited | (tried & apart) | (hinted > np.maximum(floor, answered))) & (
                found.low < _COMMON
            )
            # Where neither the search nor the samples come near failure, the bound is the search's.
            remote = ~unsuited & (np.maximum(found.pf, expected) < floor)
            remote &= ~hit | (np.bincount(events.of_event, minlength=len(rows)) == 0)
            bound = np.maximum(special.ndtr(-HORIZON), expected)
            found.high[:] = np.where(remote, np.maximum(bound, found.high * hit), found.high)
        # A blind or unsuited density can miss most of the probability, and not show it in its variance.
        found.high[:] = np.minimum(
            found.high + (unsuited | np.isnan(expected)) * hit * tally.unseen(rows), 1.0
        )
        negligible = (found.high < effort.negligible * events.goals) & (tally.drawn[rows] >= effort.patience)
        undecided = (found.low <= events.limits) & (events.limits < found.high)
        return found, (remote | negligible | effort.precise(found, events.goals)) & ~undecided, unsuited


def _displaced_tail(events: Events, margins: Floats, weights: Floats) -> Floats:
    """The probability that the bulk of the samples points to, where it contradicts first order; else zero.

    If g rises along one direction, its median is its value at the origin. Many small curvatures move the
    median far from there, and then the search says little. The tail is extended as that of a normal.
    """
    order = np.argsort(margins, axis=0)
    below, columns = np.cumsum(weights[order], axis=0) / weights.sum(), np.arange(margins.shape[1])
    median, upper = (
        margins[order[(below >= share).argmax(axis=0), columns], columns]
        for share in special.ndtr([0.0, _UPPER_QUANTILE])
    )
    origin = events.margins(np.zeros((1, events.size)), remember=True)[0]
    with np.errstate(invalid="ignore"):  # a constraint may have no value
        deviation = (upper - median) / _UPPER_QUANTILE
        displaced = np.abs(median - origin) > _DISPLACED * deviation
        return events.highest(np.nan_to_num(special.ndtr(ratio(median, deviation, -np.inf))) * displaced)


def _show(stage: Stage, events: Events, found: Estimates, effort: Effort, drawn: float) -> None:
    """Report the event that is highest against its target, and the samples that it is likely to need."""
    event = int((found.pf / events.goals).argmax())
    pf, cov = found.pf[event], found.cov[event]
    estimate = f"pf {pf:.2e} ± {200 * cov:.0f} %" if pf else "no failure yet"
    total = drawn * np.clip((cov / effort.cov) ** 2, 1, max(effort.budget / found.samples[event], 1))
    stage.update(drawn, total, f"{events.name(event)}: {estimate}")
