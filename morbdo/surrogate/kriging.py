"""Universal kriging: a linear trend and a stationary Gaussian process, conditioned on some runs.

A reliability index needs five digits and more of a function that is nearly a polynomial, whose
correlations are all close to one. So the kernels here are the correlation less one, which keeps its digits,
and all algebra is on what the trend leaves over, where the constant makes no difference (Matheron's
intrinsic kriging). The likelihood is that of these leftovers: the restricted one, with the variance
profiled out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from morbdo.arrays import Floats
from morbdo.surrogate.transforms import GAPS, Scaling, Warps, straightest

_ROUND_OFF = 1e-15  # of an output's size: leftovers below this count as this


@dataclass(frozen=True, eq=False)
class Kernel:
    """What is assumed of a function. The noises are variances, relative to the kernel's mean depth."""

    logarithmic: bool  #: whether the inputs are taken in their logarithms
    smooth: bool  #: a Gaussian kernel, or else Matérn's of order 5/2
    weights: Floats  #: per input, one over its squared correlation length
    noise: float
    remote_noise: float  #: more of it for a run far from where the answer lies, which need not be matched

    def __call__(self, squares: Floats) -> Floats:
        """The correlation less one, at weighted squared distances."""
        if self.smooth:
            return np.expm1(-squares)
        s = np.sqrt(5 * squares)
        rise = s + s * s / 3
        return np.expm1(-s) * (1 + rise) + rise

    def slope(self, squares: Floats) -> Floats:
        """Its derivative by the squared distance."""
        if self.smooth:
            return -np.exp(-squares)
        s = np.sqrt(5 * squares)
        return -5 / 6 * (1 + s) * np.exp(-s)


class Sites:
    """Where a function has been run, in one `Scaling`, with the trend over those points.

    A run's *remoteness* is the fourth power of its distance from the rows of the `focus`, beyond their own
    spacing. So a run among them, which may be the only one to have met a mode of failure, always counts.
    """

    def __init__(self, rows: Floats, logarithmic: bool, focus: Floats | None, linear: bool = True) -> None:
        self.scaling = Scaling(rows, logarithmic)
        self.Z = self.scaling(rows)
        self.remoteness = np.zeros(len(rows))
        if focus is not None and len(focus):
            places = self.scaling(focus)
            apart = cdist(places, places)
            spacing = np.quantile(np.where(apart > 0, apart, np.inf).min(axis=1).clip(0, 1), 0.9)
            self.remoteness = np.maximum(cdist(self.Z, places).min(axis=1) - spacing, 0) ** 4
        # With too few runs for a plane and something left over, the trend is a constant.
        self._terms = self.Z.shape[1] if linear and len(rows) > self.Z.shape[1] + 2 else 0
        left, sizes, right = np.linalg.svd(self.trend(self.Z), full_matrices=False)
        kept = sizes > 1e-9 * sizes[0]
        #: Orthonormal over the runs; ``trend(Z) @ to_basis`` is the same basis at other points.
        self.basis, self.to_basis = left[:, kept], right[kept].T / sizes[kept]
        self.freedom = max(len(rows) - int(kept.sum()), 1)

    def trend(self, Z: Floats) -> Floats:
        return np.concatenate([np.ones((len(Z), 1)), Z[:, : self._terms]], axis=1)

    def leftover(self, values: Floats) -> Floats:
        """What least squares on the trend leave of each column."""
        return values - self.basis @ (self.basis.T @ values)


class Process:
    """One kernel on some sites, factorised. It serves any number of outputs, each a column.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the kernel has too little noise for these sites.
    """

    def __init__(self, sites: Sites, kernel: Kernel) -> None:
        self.sites, self.kernel = sites, kernel
        self._stretch = np.sqrt(kernel.weights[sites.scaling.varying])
        self._stretched = sites.Z * self._stretch
        self._squares = cdist(self._stretched, self._stretched, "sqeuclidean")
        self._K = K = kernel(self._squares)
        self._depth = -K.mean() or 1.0
        self._noise = kernel.noise + kernel.remote_noise * sites.remoteness
        K.flat[:: len(K) + 1] += self._depth * self._noise
        basis = sites.basis
        self._K_basis = K @ basis
        self._core = basis.T @ self._K_basis
        # K between leftovers, and a multiple of the identity between trends.
        half = (self._K_basis - basis @ (self._core + self._depth * np.eye(len(self._core))) / 2) @ basis.T
        factor, failed = lapack.dpotrf(K - half - half.T, lower=True)
        if failed:
            raise np.linalg.LinAlgError("The kernel matrix is not positive definite.")
        self._log_determinant = 2 * np.log(factor.diagonal()).sum() - basis.shape[1] * np.log(self._depth)
        self._whitener = sites.leftover(lapack.dtrtri(factor, lower=True)[0].T).T

    def variances(self, values: Floats) -> Floats:
        """The most likely variance of the process, for each output."""
        squares = ((self._whitener @ self.sites.leftover(values)) ** 2).sum(axis=0)
        floor = (_ROUND_OFF * np.abs(values).max(axis=0)) ** 2 / self._depth + 1e-300
        return squares / self.sites.freedom + floor

    def misfits(self, values: Floats) -> Floats:
        """Minus the log-likelihood of each output, up to a constant."""
        return (self.sites.freedom * np.log(self.variances(values)) + self._log_determinant) / 2

    def misfit_gradient(self, values: Floats) -> tuple[Floats, Floats]:
        """For one output: by the logs of the varying inputs' weights and of the two noises; by its values."""
        dual = self.coefficients(values)[0][:, 0]
        by_values = dual / self.variances(values)[0]
        by_K = (self._whitener.T @ self._whitener - np.outer(dual, by_values)) / 2
        diagonal, kernel = by_K.diagonal(), self.kernel
        by_noises = [kernel.noise * diagonal.sum(), kernel.remote_noise * diagonal @ self.sites.remoteness]
        # The noises are relative to the depth, which moves with the weights too.
        by_squares = (by_K - diagonal @ self._noise / by_K.size) * kernel.slope(self._squares)
        Z = self._stretched
        by_weights = 2 * (by_squares.sum(axis=1) @ Z**2 - (Z * (by_squares @ Z)).sum(axis=0))
        return np.concatenate([by_weights, self._depth * np.array(by_noises)]), by_values

    def coefficients(self, values: Floats) -> tuple[Floats, Floats]:
        """Those of the kernel at each site, and those of the trend."""
        sites = self.sites
        dual = sites.leftover(self._whitener.T @ (self._whitener @ sites.leftover(values)))
        return dual, sites.to_basis @ (sites.basis.T @ values - self._K_basis.T @ dual)

    def left_out(self, values: Floats) -> tuple[Floats, Floats]:
        """Each run's error if it is predicted from the others, and its variance (Dubrule, 1983)."""
        precisions = np.maximum((self._whitener**2).sum(axis=0), 1e-300)[:, None]
        return self.coefficients(values)[0] / precisions, self.variances(values) / precisions

    def towards(self, Z: Floats) -> Floats:
        """The kernel between scaled points and the sites."""
        return self.kernel(cdist(Z * self._stretch, self._stretched, "sqeuclidean"))

    def _parts(self, Z: Floats, towards: Floats) -> tuple[Floats, Floats, Floats]:
        trend = self.sites.trend(Z) @ self.sites.to_basis
        explained = (towards - trend @ self._K_basis.T) @ self._whitener.T
        return trend, trend @ self._core / 2 - towards @ self.sites.basis, explained

    def spread(self, Z: Floats, towards: Floats) -> Floats:
        """The variance of a new run at each point, for a process of unit variance."""
        trend, mixed, explained = self._parts(Z, towards)
        variance = 2 * (trend * mixed).sum(axis=1) - (explained**2).sum(axis=1)
        return np.maximum(variance, 0) + self._depth * self.kernel.noise

    def covariance(self, Z: Floats) -> Floats:
        """The same between all pairs of the points."""
        trend, mixed, explained = self._parts(Z, self.towards(Z))
        prior = self.kernel(cdist(Z * self._stretch, Z * self._stretch, "sqeuclidean"))
        covariance = prior + trend @ mixed.T + mixed @ trend.T - explained @ explained.T
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0) + self._depth * self.kernel.noise)
        return covariance


# Choosing an output's kernel and transforms by likelihood.


_WEIGHTS = np.log([1e-9, 1e4])  # from an input that plays no part to a hundred features along its range
_NOISES = np.log([1e-13, 10.0])  # the least is what a Cholesky factor of some hundred runs can bear
_USUAL_WEIGHT = np.log(0.3)
_PRIOR_WIDTH = 2.0  # of a log weight about the usual; the tails are heavy, so that data can overrule it
#: What a warp's offset must gain in log-likelihood, being one more parameter to fit to few runs.
OFFSET_COST = 2.0
_RIPPLES = (30.0, 300.0)  # sums of the weights, for further starts
_GLANCE, _POLISH = 8, 30  # iterations for each alternative, and for the best of them


@dataclass(frozen=True)
class Fit:
    """A kernel and a warp for one output, and minus their log-posterior."""

    kernel: Kernel
    warp: Warps
    misfit: float = np.inf


def usual_kernel(inputs: int, logarithmic: bool, smooth: bool = True) -> Kernel:
    """Where a fit starts."""
    return Kernel(logarithmic, smooth, np.full(inputs, np.exp(_USUAL_WEIGHT)), 1e-6, 1e-4)


def factorised(sites: Sites, kernel: Kernel) -> Process:
    """The process, with as much more noise as it takes to factorise it."""
    while True:
        try:
            return Process(sites, kernel)
        except np.linalg.LinAlgError:
            kernel = replace(kernel, noise=10 * kernel.noise)


def fit(sites: Mapping[bool, Sites], y: Floats, inputs: int, last: Fit | None, afresh: bool) -> Fit:
    """The most probable model of the column `y`: near the `last`, and if `afresh` among all kinds too.

    `sites` are the runs in plain and in logarithmic inputs.
    """
    starts = [] if last is None else [last]
    if afresh or last is None:
        for logarithmic, own in sites.items():
            kernel = usual_kernel(inputs, logarithmic)
            starts += [Fit(kernel, warp) for warp in _promising_warps(own, kernel, y)]
    if len(starts) > 1:
        starts = [descend(sites, y, start, _GLANCE) for start in starts]
    best = descend(sites, y, min(starts, key=lambda start: start.misfit), _POLISH)
    if afresh or last is None:
        # From long correlations a ripple looks like noise, and no descent leads to the kernel that sees it.
        for weight in _RIPPLES:
            short = Kernel(False, True, np.full(inputs, weight / inputs), 1e-6, 1e-4)
            if (glance := descend(sites, y, Fit(short, best.warp), _GLANCE)).misfit < best.misfit:
                best = descend(sites, y, glance, _POLISH)
        other = replace(best.kernel, smooth=not best.kernel.smooth, noise=max(best.kernel.noise, 1e-10))
        best = min(best, descend(sites, y, Fit(other, best.warp), _POLISH), key=lambda each: each.misfit)
    return best


def _promising_warps(sites: Sites, kernel: Kernel, y: Floats) -> list[Warps]:
    """No warp, and the likeliest of the others under a first guess of the kernel."""
    warps = [Warps.logarithms(y), straightest(y, sites.basis, 1.0), straightest(y, sites.basis, -1.0)]
    warps = [warp for warp in warps if warp.sign[0]]
    misfits = factorised(sites, kernel).misfits(np.hstack([warp.comparable(y) for warp in warps]))
    costs = OFFSET_COST * np.array([warp.offset[0] != 0 for warp in warps])
    return [Warps.none(1), warps[np.argmin(np.nan_to_num(misfits + costs, nan=np.inf))]]


def descend(all_sites: Mapping[bool, Sites], y: Floats, start: Fit, iterations: int) -> Fit:
    """L-BFGS over the logs of the weights and noises, and of the warp's gap if it has an offset."""
    sites = all_sites[start.kernel.logarithmic]
    varying, sign = sites.scaling.varying, start.warp.sign
    count = len(varying)
    shifted = bool(sign[0]) and bool(start.warp.offset[0] or not np.isfinite(start.warp(y)).all())
    best = replace(start, misfit=np.inf)

    def misfit(parameters: Floats) -> tuple[float, Floats]:
        nonlocal best
        weights = start.kernel.weights.copy()
        weights[varying] = np.exp(parameters[:count])
        noise, remote_noise = np.exp(parameters[count : count + 2])
        process = factorised(
            sites, replace(start.kernel, weights=weights, noise=noise, remote_noise=remote_noise)
        )
        warp = Warps.with_gaps(y, sign, parameters[-1]) if shifted else start.warp
        z = warp.comparable(y)
        gradient, by_values = process.misfit_gradient(z)
        unusual = (parameters[:count] - _USUAL_WEIGHT) / _PRIOR_WIDTH
        value = process.misfits(z)[0] + np.log1p(unusual**2).sum() / 2 + OFFSET_COST * shifted
        gradient[:count] += unusual / (1 + unusual**2) / _PRIOR_WIDTH
        if shifted:
            argument = (sign * y + warp.offset)[:, 0]
            by_gap = argument.min() / argument
            moved = by_gap * np.exp(np.log(argument).mean()) + z[:, 0] * by_gap.mean()
            gradient = np.append(gradient, by_values @ moved)
        if value < best.misfit:
            best = Fit(process.kernel, warp, value)
        return value, gradient

    first = np.log([*start.kernel.weights[varying], start.kernel.noise, start.kernel.remote_noise])
    bounds = np.array([*[_WEIGHTS] * count, _NOISES, _NOISES, *[GAPS] * shifted])
    first = np.clip(np.append(first, start.warp.gaps(y)) if shifted else first, *bounds.T)
    options = {"maxiter": iterations, "maxfun": 2 * iterations, "maxls": 6, "ftol": 0, "gtol": 0.05}
    with np.errstate(all="ignore"):
        minimize(misfit, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best
