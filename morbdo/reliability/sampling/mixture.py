"""Sampling densities in standard normal space: mixtures of normals, placed at MPPs or fitted to failures."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Floats, directions, dots, norms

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
        self, mpps: Floats, reach: float, near: Floats | None = None, fitted: Gaussian | None = None
    ) -> None:
        size = mpps.shape[1]
        self.centres, self.fitted = np.vstack([np.zeros((2, size)), mpps]), fitted
        self.widths = np.array([1.0, np.sqrt(1 + reach**2 / size), *np.ones(len(mpps))])
        aimed = np.append(nearness(mpps) if near is None else near, [1.0] * (fitted is not None))
        aimed *= (1 - PLAIN_SHARE - _WIDE_SHARE) / max(aimed.sum(), 1e-300)
        self.shares = np.array([PLAIN_SHARE, _WIDE_SHARE, *aimed])
        self.shares /= self.shares.sum()

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Samples, and for each the standard normal density over this one."""
        part = np.minimum(np.searchsorted(np.cumsum(self.shares), rng.random(count)), len(self.shares) - 1)
        u = rng.standard_normal((count, self.centres.shape[1]))
        plain = part < len(self.centres)
        u[plain] = self.centres[part[plain]] + self.widths[part[plain], None] * u[plain]
        if self.fitted is not None:
            u[~plain] = self.fitted.shaped(u[~plain])
        return u, 1 / (self._ratios(u) @ self.shares)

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
