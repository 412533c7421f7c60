"""Importance sampling of events that share their samples, and noticing when the samples do not suit."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, ratio
from morbdo.evaluation.monitor import Stage
from morbdo.reliability.indices import HORIZON
from morbdo.reliability.planes import cluster
from morbdo.reliability.sampling.events import NONE_SEEN, Effort, Estimates, Events

# Sampling densities in standard normal space: mixtures of normals, placed at MPPs or fitted to failures.


#: The defensive shares. The plain normal bounds every weight; the wide one hits what the search missed.
PLAIN_SHARE, _WIDE_SHARE = 0.1, 0.2
# Of the MPPs' samples: spread evenly, since a far MPP may have more behind it than it seems.
_EVEN_SHARE = 0.1
_LEAST_VARIANCE = 0.7  # along the fitted mean: below 0.5 the weights of a tail have no finite variance
_EDGE_MARGIN = 1.2  # by which a variance must pass what noise alone gives, to count as a direction of its own
_SHARE_ITERATIONS = 10


@dataclass(frozen=True)
class Gaussian:
    """A normal density with `variances` along a few orthonormal `axes`, and `bulk` along all others."""

    mean: Floats
    bulk: float
    axes: Floats
    variances: Floats

    @classmethod
    def fit(cls, failures: Floats, weights: Floats, count: float, known: Floats) -> "Gaussian":
        """The cross-entropy fit to weighted failures, which are worth `count` independent ones.

        With many variables a plain fit is mostly noise, and the noise multiplies up in the weights. So the
        mean is shrunk (James and Stein) towards its part in the `known` directions, and only those principal
        axes are kept whose variance is beyond the edge of the noise (Marchenko and Pastur).
        """
        size, weights = failures.shape[1], weights / weights.sum()
        mean = weights @ failures
        rest = mean - np.linalg.pinv(known) @ (known @ mean)
        mean = mean - rest * min(1.0, max(size - 2, 0) / max(count * (rest @ rest), 1e-300))
        ahead = directions(mean) if mean.any() else np.eye(1, size)[0]
        offsets = (failures - mean) * np.sqrt(weights)[:, None]
        along = offsets @ ahead
        _, singular, principal = np.linalg.svd(offsets - np.outer(along, ahead), full_matrices=False)
        variances, across = singular**2, max(size - 1, 1)
        edge = _EDGE_MARGIN * variances.sum() / across * (1 + np.sqrt(size / count)) ** 2
        own = (variances > edge) & (size > 2)
        # To be too narrow costs far more than to be too wide, and the fewer the axes the less width costs.
        bulk = max(variances[~own].sum() / (across - own.sum()), 1e-4) * (1 + 1 / across)
        axes = np.vstack([ahead, principal[own]])
        return cls(mean, bulk, axes, np.append(max(along @ along, _LEAST_VARIANCE), variances[own]))

    def shaped(self, z: Floats) -> Floats:
        """Samples of this density, from standard normal ones."""
        stretch = np.sqrt(self.variances) - np.sqrt(self.bulk)
        return self.mean + np.sqrt(self.bulk) * z + (z @ self.axes.T * stretch) @ self.axes

    def log_density(self, u: Floats) -> Floats:
        """Without the constant that all normal densities share."""
        offsets = u - self.mean
        squared = dots(offsets, offsets) / self.bulk
        squared += (offsets @ self.axes.T) ** 2 @ (1 / self.variances - 1 / self.bulk)
        return -(squared + len(self.mean) * np.log(self.bulk) + np.log(self.variances / self.bulk).sum()) / 2


def nearness(mpps: Floats) -> Floats:
    """Shares for the MPPs of one event, mostly by their first-order probabilities."""
    if not len(mpps):
        return np.empty(0)
    return (1 - _EVEN_SHARE) * special.softmax(special.log_ndtr(-norms(mpps))) + _EVEN_SHARE / len(mpps)


class Mixture:
    """A unit normal at each MPP, two defensive shares about the origin, and perhaps a `fitted` normal.

    The wide share reaches the distance `reach` in every direction. `near` are the shares of the MPPs among
    themselves; a fitted normal begins with as much as all of them.
    """

    def __init__(
        self,
        mpps: Floats,
        reach: float,
        near: Floats | None = None,
        fitted: Gaussian | None = None,
        defensive: tuple[float, float] = (PLAIN_SHARE, _WIDE_SHARE),
    ) -> None:
        size = mpps.shape[1]
        self.centres, self.fitted = np.vstack([np.zeros((2, size)), mpps]), fitted
        self.widths = np.array([1.0, np.sqrt(1 + reach**2 / size), *np.ones(len(mpps))])
        aimed = np.append(nearness(mpps) if near is None else near, [1.0] * (fitted is not None))
        aimed *= (1 - defensive[0] - defensive[1]) / max(aimed.sum(), 1e-300)
        self.shares = np.array([*defensive, *aimed])
        self.shares /= self.shares.sum()

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Samples, and for each the standard normal density over this one."""
        part = np.minimum(np.searchsorted(np.cumsum(self.shares), rng.random(count)), len(self.shares) - 1)
        u = rng.standard_normal((count, self.centres.shape[1]))
        plain = part < len(self.centres)
        u[plain] = self.centres[part[plain]] + self.widths[part[plain], None] * u[plain]
        if self.fitted is not None:
            u[~plain] = self.fitted.shaped(u[~plain])
        return u, self.weights(u)

    def weights(self, u: Floats) -> Floats:
        """The importance weights φ(u) / q(u) of samples of shape (n, k), where q is this density."""
        return np.asarray(1 / (self._ratios(u) @ self.shares))

    def _ratios(self, u: Floats) -> Floats:
        """samples × components: each component's density over the standard normal one."""
        squared = dots(u, u)[:, None]
        apart = squared - 2 * u @ self.centres.T + dots(self.centres, self.centres)
        logs = -u.shape[1] * np.log(self.widths) - apart / (2 * self.widths**2)
        if self.fitted is not None:
            logs = np.column_stack([logs, self.fitted.log_density(u)])
        return np.exp(np.minimum(logs + squared / 2, 700))

    def balance(self, failures: Floats, weights: Floats) -> None:
        """Move the shares to where they lower the variance most, going by weighted failures (He and Owen).

        The defensive shares stay at least half as large as they began.
        """
        ratios, least = self._ratios(failures), np.zeros(len(self.shares))
        least[:2] = PLAIN_SHARE, _WIDE_SHARE / 2
        for _ in range(_SHARE_ITERATIONS):
            density = ratios @ self.shares
            pull = self.shares * np.sqrt((weights / density) @ (ratios / density[:, None]))
            self.shares = least + (1 - least.sum()) * pull / pull.sum()


# Importance sampling of events that share their samples, and noticing when the samples do not suit.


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
            tally.add(rows, events.event_margins(margins) > 0, weights, attention)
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
        return events.least_probabilities(
            np.nan_to_num(special.ndtr(ratio(median, deviation, -np.inf))) * displaced
        )


def _show(stage: Stage, events: Events, found: Estimates, effort: Effort, drawn: float) -> None:
    """Report the event that is highest against its target, and the samples that it is likely to need."""
    event = int((found.pf / events.goals).argmax())
    pf, cov = found.pf[event], found.cov[event]
    estimate = f"pf {pf:.2e} ± {200 * cov:.0f} %" if pf else "no failure yet"
    total = drawn * np.clip((cov / effort.cov) ** 2, 1, max(effort.budget / found.samples[event], 1))
    stage.update(drawn, total, f"{events.name(event)}: {estimate}")
