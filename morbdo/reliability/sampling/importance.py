"""Importance sampling of events that share their samples, and noticing when the density does not suit them.

The density q is a mixture of normals in u, and pf is the mean of φ(u) / q(u) over the samples, with zero for
those that do not fail. Most of q lies at the MPPs. Two *defensive* components (Hesterberg, 1995) lie about
the origin: the *plain* standard normal bounds every weight, and a *wide* one hits what the search missed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Bools, Floats, Ints, directions, dots, norms, ratio
from morbdo.evaluation.monitor import Stage
from morbdo.reliability.indices import HORIZON
from morbdo.reliability.planes import cluster
from morbdo.reliability.sampling.events import ChunkedSampler, ChunkRequest, Effort, Estimates, Events

#: The *cost* of a density is samples · cov². At a plane's MPP it is 5 to 14 up to the horizon, so a density
#: whose cost is above this does not suit its event.
INEFFICIENT = 40.0

_NONE_SEEN = 3.689  # −ln 0.025: the upper end of the 95 % interval of a Poisson mean, if the count is zero


@dataclass(frozen=True)
class _DensityThresholds:
    #: The shares of the samples that come from the plain and from the wide component.
    plain_share: float = 0.1
    wide_share: float = 0.2
    #: Of the samples for an event's MPPs, the share that is spread evenly, since a far MPP may have more
    #: probability behind it than it seems to. The rest go by Φ(−‖u‖).
    even_share: float = 0.1
    #: The weight of an event that first order expects to be negligible, against 1 for the others.
    minor: float = 0.05
    #: In u. MPPs this close share a component, which costs at most exp(same_centre²) = 1.6 times the samples.
    same_centre: float = 0.7
    #: In u. Without any MPP, the wide component reaches to the least index, but no farther than this.
    blind_reach: float = 5.0
    #: The least variance of a fit along its mean. Below 0.5 the weights of a tail have no finite variance.
    least_variance: float = 0.7
    #: A principal axis of a fit is kept if its variance > noise_margin · the most that noise alone gives.
    noise_margin: float = 1.2
    #: The iterations that balance the shares.
    share_iterations: int = 10


@dataclass(frozen=True)
class _SuitabilityThresholds:
    #: The samples that must have been aimed at an event before they say anything about the density.
    least_samples: int = 300
    #: First order is contradicted if the whole interval is more than this factor above or below it. Curvature
    #: near an MPP does not explain so much.
    disagreeing: float = 4.0
    #: A probability whose interval lies above this is measured well by the plain component alone.
    common: float = 0.02
    #: First order is suspect if |the median of g − g(0)| > displaced · g's deviation. Noise gives about 0.1.
    displaced: float = 0.5
    #: In u. That deviation is taken from the quantile at this score, as far as a first chunk sees well.
    upper_score: float = 2.0
    #: In up to so many variables the defensive components see enough for an estimate to allay that suspicion.
    few_variables: int = 8


_DENSITY, _SUITABILITY = _DensityThresholds(), _SuitabilityThresholds()


class ImportanceSampler(ChunkedSampler):
    """Samples until each event is measured or the density proves `unsuited` to it.

    Parameters
    ----------
    results
        Holds the samples spent before, and is brought up to date after every chunk.
    mixture
        The density, if it has been adapted. Otherwise each chunk is aimed at the MPPs of the events that are
        still open, and the samples are also checked against first order.
    highest_cost
        The density does not suit an event if samples · cov² exceeds this.
    """

    def __init__(
        self,
        events: Events,
        effort: Effort,
        results: Estimates,
        rng: np.random.Generator,
        stage: Stage,
        mixture: "Mixture | None" = None,
        highest_cost: float = INEFFICIENT,
    ) -> None:
        self.effort, self._events, self._results, self._rng, self._stage = effort, events, results, rng, stage
        self._adapted, self._highest_cost = mixture, highest_cost
        self._spent_before, self._sums = results.samples.copy(), _WeightedSums(len(events))
        self._open = np.arange(len(events))
        self._suspected = np.zeros(len(events))  # the probabilities of `_displaced_tail`
        self.unsuited = np.zeros(len(events), dtype=bool)

    def request(self) -> ChunkRequest | None:
        rows = self._open
        if not len(rows):
            return None
        events, found = self._events[rows], self._results[rows]
        if self._adapted is None:
            self._mixture, self._attention = aimed_mixture(events, self.effort)
        else:
            self._mixture, self._attention = self._adapted, np.ones(len(rows))
        left = ((self.effort.budget - found.samples) / self._attention).min() + 1e-6  # against round-off
        width = events.width + len(self._mixture.shares)
        return ChunkRequest(
            self._sums.drawn[rows].max(), found.cov.max(), width, min(left, events.affordable)
        )

    def draw(self, count: int) -> None:
        rows = self._open
        events, drawn = self._events[rows], self._sums.drawn[rows].max()
        u, weights = self._mixture.draw(count, self._rng)
        # An adapted density has the axes of all its events, of which some may be finished.
        g = events.evaluate(u if self._adapted is None else u[:, events.axes[self._events.axes]])
        self._sums.add(rows, events.limit_states(g) > 0, weights, self._attention)
        if not drawn and self._adapted is None:
            self._suspected = _displaced_tail(events, g, weights)

        found, finished, self.unsuited[rows] = self._judge(events, rows)
        self._results[rows] = found.but(samples=self._spent_before[rows] + found.samples)
        _show_progress(self._stage, events, found, self.effort, drawn + count)
        within_budget = self._results.samples[rows] + 1 <= self.effort.budget
        self._open = rows[~finished & ~self.unsuited[rows] & within_budget]

    def _judge(self, events: Events, rows: Ints) -> tuple[Estimates, Bools, Bools]:
        """The estimates of the open events, which of them are final, and which need another density."""
        effort, found = self.effort, self._sums.estimates(rows)
        hit, floor, expected = found.pf > 0, effort.remote * events.goals, events.first_order
        telling = (found.samples >= _SUITABILITY.least_samples) & (
            np.where(hit, found.high, expected) > floor
        )
        unsuited = telling & (found.samples * found.cov**2 > self._highest_cost)
        remote = np.zeros(len(rows), dtype=bool)
        if self._adapted is None:
            factor = _SUITABILITY.disagreeing
            contradicted = (found.low > factor * expected) | (found.high * factor < expected) | events.crowded
            allayed = factor * found.pf if events.size <= _SUITABILITY.few_variables else 0.0
            suspect = self._suspected[rows] > np.maximum(floor, allayed)
            unsuited = (unsuited | (telling & contradicted) | suspect) & (found.low < _SUITABILITY.common)

            # Where neither the search nor the samples come near failure, the upper bound is the search's.
            without_mpps = np.bincount(events.of_event, minlength=len(rows)) == 0
            remote = ~unsuited & (np.maximum(found.pf, expected) < floor) & (~hit | without_mpps)
            bound = np.maximum(np.maximum(special.ndtr(-HORIZON), expected), np.where(hit, found.high, 0.0))
            found = found.but(high=np.where(remote, bound, found.high))

        # A blind or unsuited density can miss most of the probability, and not show that in its variance.
        blind = hit & (unsuited | np.isnan(expected))
        found = found.but(high=np.minimum(found.high + np.where(blind, self._sums.unseen(rows), 0.0), 1.0))
        patient = self._sums.drawn[rows] >= effort.patience
        negligible = patient & (found.high < effort.negligible * events.goals)
        enough = remote | negligible | effort.precise(found, events.goals)
        return found, enough & ~found.undecided(events.limits), unsuited


def aimed_mixture(
    events: Events, effort: Effort, fitted: "Gaussian | None" = None
) -> tuple["Mixture", Floats]:
    """A density for all the events, and each event's *attention*: the share of its aimed samples that are at
    that event's MPPs. The attention is 1 for an event without MPPs, and for all with a `fitted` normal.

    MPPs that lie close together, as those of neighbouring elements do, share one component.
    """
    mpps = events.mpps[:, events.axes]
    near = np.zeros(len(mpps))
    for event in np.unique(events.of_event):
        near[events.of_event == event] = _mpp_shares(mpps[events.of_event == event])
    near *= np.where(events.first_order > effort.negligible * events.goals, 1, _DENSITY.minor)[
        events.of_event
    ]
    centres, centre = cluster(mpps, _DENSITY.same_centre, np.argsort(norms(mpps), kind="stable"))
    shares = np.zeros(len(centres))
    # A sample serves all the separate events at a centre at once, whereas the parts of one event add up.
    (np.add if events.joint else np.maximum).at(shares, centre, near)
    shares /= max(shares.sum(), 1e-300)
    event, own = np.unique([events.of_event, centre], axis=1)
    attention = np.bincount(event, shares[own], len(events))
    blind_reach = np.fmin(np.abs(events.index).min(), _DENSITY.blind_reach)
    reach = shares @ norms(mpps[centres]) if len(mpps) else blind_reach
    unaimed = (attention == 0) | (fitted is not None)
    return Mixture(mpps[centres], float(reach), shares, fitted), np.where(unaimed, 1.0, attention)


def _mpp_shares(mpps: Floats) -> Floats:
    """The shares of one event's MPPs among themselves, mostly by their first-order probabilities."""
    if not len(mpps):
        return np.empty(0)
    even = _DENSITY.even_share
    return (1 - even) * special.softmax(special.log_ndtr(-norms(mpps))) + even / len(mpps)


class Mixture:
    """A sampling density: the plain and the wide normal, a unit normal at each MPP, and perhaps a fitted one.

    `centres`, `widths` and `shares` have the components in that order. Only `shares` has the fitted one.

    Parameters
    ----------
    mpps
        Shape (m, k).
    reach
        The wide normal has the variance 1 + reach² / k, and so reaches about this far in every direction.
    near
        The shares of the MPPs among themselves. A `fitted` normal begins with a share of 1 beside these.
    defensive
        The shares of the plain and of the wide normal.
    """

    def __init__(
        self,
        mpps: Floats,
        reach: float,
        near: Floats | None = None,
        fitted: "Gaussian | None" = None,
        defensive: tuple[float, float] = (_DENSITY.plain_share, _DENSITY.wide_share),
    ) -> None:
        size = mpps.shape[1]
        self.centres, self.fitted = np.vstack([np.zeros((2, size)), mpps]), fitted
        self.widths = np.array([1.0, np.sqrt(1 + reach**2 / size), *np.ones(len(mpps))])
        aimed = np.append(_mpp_shares(mpps) if near is None else near, [] if fitted is None else [1.0])
        aimed *= (1 - defensive[0] - defensive[1]) / max(aimed.sum(), 1e-300)
        self.shares = np.array([*defensive, *aimed])
        self.shares /= self.shares.sum()

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Samples of shape (count, k), and their `weights`."""
        part = np.minimum(np.searchsorted(np.cumsum(self.shares), rng.random(count)), len(self.shares) - 1)
        u = rng.standard_normal((count, self.centres.shape[1]))
        spherical = part < len(self.centres)
        u[spherical] = self.centres[part[spherical]] + self.widths[part[spherical], None] * u[spherical]
        if self.fitted is not None:
            u[~spherical] = self.fitted.shaped(u[~spherical])
        return u, self.weights(u)

    def weights(self, u: Floats) -> Floats:
        """The importance weights φ(u) / q(u) of samples of shape (n, k), where q is this density."""
        return np.asarray(1 / (self._ratios(u) @ self.shares))

    def balance(self, failures: Floats, weights: Floats) -> None:
        """Move the shares towards those of least variance (He and Owen, 2014), going by weighted `failures`.

        The plain component keeps at least its usual share, and the wide one at least half of its own.
        """
        ratios, least = self._ratios(failures), np.zeros(len(self.shares))
        least[:2] = _DENSITY.plain_share, _DENSITY.wide_share / 2
        for _ in range(_DENSITY.share_iterations):
            density = ratios @ self.shares
            pull = self.shares * np.sqrt((weights / density) @ (ratios / density[:, None]))
            self.shares = least + (1 - least.sum()) * pull / pull.sum()

    def _ratios(self, u: Floats) -> Floats:
        """Each component's density over φ, shape (n, components)."""
        squared = dots(u, u)[:, None]
        apart = squared - 2 * u @ self.centres.T + dots(self.centres, self.centres)
        logs = -u.shape[1] * np.log(self.widths) - apart / (2 * self.widths**2)
        if self.fitted is not None:
            logs = np.column_stack([logs, self.fitted.log_density(u)])
        return np.exp(np.minimum(logs + squared / 2, 700))


@dataclass(frozen=True)
class Gaussian:
    """A normal density with `variances` along a few `axes`, and the variance `bulk` along all others."""

    mean: Floats  #: (k,)
    bulk: float
    axes: Floats  #: (a, k), orthonormal
    variances: Floats  #: (a,)

    @classmethod
    def fit(cls, failures: Floats, weights: Floats, count: float, known: Floats) -> "Gaussian":
        """The cross-entropy fit to weighted `failures`, (n, k), which are worth `count` independent ones.

        With many variables a plain fit is mostly noise, and the noise multiplies up in the weights. So the
        mean is shrunk (James and Stein, 1961) towards its part in the span of the `known` directions. And
        beside the mean's own direction, only those principal axes are kept whose variance is beyond the most
        that noise would give, mean variance · (1 + √(k / count))² (Marchenko and Pastur, 1967).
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
        noise = _DENSITY.noise_margin * variances.sum() / across * (1 + np.sqrt(size / count)) ** 2
        own = (variances > noise) & (size > 2)
        # To be too narrow costs far more than to be too wide, and the fewer the axes the less width costs.
        bulk = max(variances[~own].sum() / (across - own.sum()), 1e-4) * (1 + 1 / across)
        axes = np.vstack([ahead, principal[own]])
        return cls(mean, bulk, axes, np.append(max(along @ along, _DENSITY.least_variance), variances[own]))

    def shaped(self, z: Floats) -> Floats:
        """Samples of this density, from standard normal ones of shape (n, k)."""
        stretch = np.sqrt(self.variances) - np.sqrt(self.bulk)
        return self.mean + np.sqrt(self.bulk) * z + (z @ self.axes.T * stretch) @ self.axes

    def log_density(self, u: Floats) -> Floats:
        """The log of the density, without the term −(k / 2) ln 2π that all normal densities share."""
        offsets = u - self.mean
        squared = dots(offsets, offsets) / self.bulk
        squared += (offsets @ self.axes.T) ** 2 @ (1 / self.variances - 1 / self.bulk)
        return -(squared + len(self.mean) * np.log(self.bulk) + np.log(self.variances / self.bulk).sum()) / 2


class _WeightedSums:
    """Running sums of the weights of the samples that fail, and of those that survive, for each event.

    Chunks may come from different densities. Each counts in proportion to the event's attention in it.
    """

    def __init__(self, count: int) -> None:
        self.drawn = np.zeros(count)  #: all the samples drawn while each event was open
        self.samples = np.zeros(count)  #: the same, each times the event's attention
        self._sums, self._variances = np.zeros((2, 2, count))  # of failure and of survival

    def add(self, events: Ints, failed: Bools, weights: Floats, attention: Floats) -> None:
        """Add a chunk of n samples with their `weights`. `failed` has shape (n, events)."""
        powers = np.array([weights, weights**2])
        failing = powers @ failed
        surviving = np.maximum(powers.sum(axis=1)[:, None] - failing, 0)
        for side, (total, squares) in enumerate([failing, surviving]):
            self._sums[side, events] += attention * total
            self._variances[side, events] += attention**2 * np.maximum(squares - total**2 / len(weights), 0)
        self.samples[events] += attention * len(weights)
        self.drawn[events] += len(weights)

    def unseen(self, events: Ints) -> Floats:
        """The probability that could lie where no sample fell, going by the plain component alone."""
        return np.minimum(_NONE_SEEN / (_DENSITY.plain_share * self.drawn[events]), 1.0)

    def estimates(self, events: Ints) -> Estimates:
        """The probabilities of failure. Where survival is the rarer, that is measured and taken from 1."""
        samples = self.samples[events]
        means, errors = self._sums[:, events] / samples, np.sqrt(self._variances[:, events]) / samples
        mostly_fails = means[0] > means[1]
        rare = Estimates.of_means(means.min(axis=0), np.choose(mostly_fails, errors), samples)
        high = np.where(rare.pf > 0, rare.high, self.unseen(events))
        pf, low, high = np.where(
            mostly_fails, [1 - rare.pf, 1 - high, 1 - rare.low], [rare.pf, rare.low, high]
        )
        return Estimates(pf, low, high, samples)


def _displaced_tail(events: Events, g: Floats, weights: Floats) -> Floats:
    """The probability that the bulk of the samples points to, where it contradicts first order; else zero.

    If g rises along one direction, its median is its value at the origin. Many small curvatures move the
    median far from there, and then an MPP says little. The probability is then Φ(median / deviation).
    """
    order = np.argsort(g, axis=0)
    below, columns = np.cumsum(weights[order], axis=0) / weights.sum(), np.arange(g.shape[1])
    median, upper = (
        g[order[(below >= share).argmax(axis=0), columns], columns]
        for share in special.ndtr([0.0, _SUITABILITY.upper_score])
    )
    origin = events.evaluate(np.zeros((1, events.size)), remember=True)[0]
    with np.errstate(invalid="ignore"):  # a constraint may have no value
        deviation = (upper - median) / _SUITABILITY.upper_score
        displaced = np.abs(median - origin) > _SUITABILITY.displaced * deviation
        tail = np.nan_to_num(special.ndtr(ratio(median, deviation, -np.inf)))
    return events.least_probabilities(np.where(displaced, tail, 0.0))


def _show_progress(stage: Stage, events: Events, found: Estimates, effort: Effort, drawn: float) -> None:
    """Report the event that is highest against its target, and the samples that it is likely to need."""
    event = int((found.pf / events.goals).argmax())
    pf, cov = found.pf[event], found.cov[event]
    estimate = f"pf {pf:.2e} ± {200 * cov:.0f} %" if pf else "no failure yet"
    total = drawn * np.clip((cov / effort.cov) ** 2, 1, max(effort.budget / found.samples[event], 1))
    stage.update(drawn, total, f"{events.name(event)}: {estimate}")
