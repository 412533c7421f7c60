"""Universal kriging with a linear trend, and the choice of its hyperparameters.

A reliability index needs five digits and more of a function that is nearly a polynomial, and whose
correlations are therefore all close to one. So a kernel here is the correlation less one, which keeps its
digits, and all algebra is done on the residuals from the trend, where that constant makes no difference
(intrinsic kriging: Matheron, 1973). The likelihood is the restricted one (REML), with the process variance
profiled out.

Shapes are given for n runs, p prediction points and m outputs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from morbdo.arrays import Floats
from morbdo.surrogate.models.transforms import GAP_BOUNDS, InputScaling, Warps, most_linear_warps


@dataclass(frozen=True)
class FitRules:
    """The bounds, the prior and the effort of the search for hyperparameters. Inputs have a range of one."""

    #: Bounds on each θ: from an input that plays no part, to a hundred features along its range.
    theta_bounds: tuple[float, float] = (1e-9, 1e4)
    #: Bounds on the nugget. The least is what a Cholesky factor of some hundred runs can bear.
    nugget_bounds: tuple[float, float] = (1e-13, 10.0)
    #: The prior on each θ has the density (1 + t²)^(−1/2), for t = log(θ / usual_theta) / prior_width. Its
    #: tails are heavy, so that data can overrule it.
    usual_theta: float = 0.3
    prior_width: float = 2.0
    #: The log-likelihood that a warp's offset must gain, since it is one more parameter to fit to few runs.
    offset_penalty: float = 2.0
    #: Σθ of further starts. From long correlation lengths a ripple looks like noise, and no descent leads to
    #: the kernel that resolves it. Needed by `test_a_ripple_is_resolved_and_not_taken_for_noise`.
    short_range_starts: tuple[float, ...] = (30.0, 300.0)
    #: L-BFGS iterations: to compare the starts, and to finish the best of them.
    screening_iterations: int = 8
    final_iterations: int = 30


FIT = FitRules()


@dataclass(frozen=True, eq=False)
class Kernel:
    """A stationary correlation function of r² = Σ θᵢ (zᵢ − z′ᵢ)², in scaled inputs z.

    The nugget is a variance, relative to the mean of 1 − correlation over all pairs of runs.
    """

    logarithmic: bool  #: whether the inputs are taken in their logarithms
    gaussian: bool  #: exp(−r²), or else Matérn's function of order 5/2
    theta: Floats  #: per input, one over its squared correlation length
    nugget: float

    @classmethod
    def initial(cls, inputs: int, logarithmic: bool, gaussian: bool = True) -> "Kernel":
        """The kernel from which a fit starts."""
        return cls(logarithmic, gaussian, np.full(inputs, FIT.usual_theta), 1e-6)

    def __call__(self, squares: Floats) -> Floats:
        """The correlation less one, at each r²."""
        if self.gaussian:
            return np.expm1(-squares)
        s = np.sqrt(5 * squares)
        rise = s + s * s / 3
        return np.expm1(-s) * (1 + rise) + rise

    def slope(self, squares: Floats) -> Floats:
        """The derivative of the correlation by r²."""
        if self.gaussian:
            return -np.exp(-squares)
        s = np.sqrt(5 * squares)
        return -5 / 6 * (1 + s) * np.exp(-s)


class Sites:
    """The inputs of the runs in one `InputScaling`, and the basis of the trend over them.

    Attributes
    ----------
    Z
        The scaled inputs, of shape (n, varying inputs).
    basis, to_basis
        An orthonormal basis of the trend, of shape (n, terms). At other points it is ``trend(Z) @ to_basis``.
    """

    def __init__(self, rows: Floats, logarithmic: bool, linear: bool = True) -> None:
        self.scaling = InputScaling(rows, logarithmic)
        self.Z = self.scaling(rows)
        # The trend is a constant unless a plane would leave at least two degrees of freedom.
        self._slopes = self.Z.shape[1] if linear and len(rows) > self.Z.shape[1] + 2 else 0
        left, singular, right = np.linalg.svd(self.trend(self.Z), full_matrices=False)
        kept = singular > 1e-9 * singular[0]
        self.basis, self.to_basis = left[:, kept], right[kept].T / singular[kept]
        self.degrees_of_freedom = max(len(rows) - int(kept.sum()), 1)

    def trend(self, Z: Floats) -> Floats:
        """The regressors [1, z] at scaled points."""
        return np.concatenate([np.ones((len(Z), 1)), Z[:, : self._slopes]], axis=1)

    def detrended(self, values: Floats) -> Floats:
        """The residual of each column from least squares on the trend."""
        return values - self.basis @ (self.basis.T @ values)


class GaussianProcess:
    """The factorised kernel matrix of some sites. It serves any outputs, as `values` of shape (n, m).

    With K the kernel matrix, B the basis of the trend and P = I − B Bᵀ, it holds the whitener W for which
    Wᵀ W is the pseudo-inverse of P K P.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the nugget is too small for these sites. `factorised` raises the nugget instead.
    """

    def __init__(self, sites: Sites, kernel: Kernel) -> None:
        self.sites, self.kernel = sites, kernel
        self._stretch = np.sqrt(kernel.theta[sites.scaling.varying])
        self._stretched = sites.Z * self._stretch
        self._squares = cdist(self._stretched, self._stretched, "sqeuclidean")
        K, basis = kernel(self._squares), sites.basis
        self._semivariance = semivariance = -K.mean() or 1.0  # the unit of the nugget
        K.flat[:: len(K) + 1] += semivariance * kernel.nugget
        self._K_basis = K @ basis
        self._K_trend = basis.T @ self._K_basis
        # P K P is singular, so P K P + semivariance · B Bᵀ = K − half − halfᵀ is factorised in its place.
        half = (self._K_basis - basis @ (self._K_trend + semivariance * np.eye(basis.shape[1])) / 2) @ basis.T
        factor, failed = lapack.dpotrf(K - half - half.T, lower=True)
        if failed:
            raise np.linalg.LinAlgError("The kernel matrix is not positive definite.")
        self._log_determinant = 2 * np.log(factor.diagonal()).sum() - basis.shape[1] * np.log(semivariance)
        self._whitener = sites.detrended(lapack.dtrtri(factor, lower=True)[0].T).T

    def process_variances(self, values: Floats) -> Floats:
        """The REML estimate of σ² for each output, shape (m,). It is never below the output's round-off."""
        squares = ((self._whitener @ self.sites.detrended(values)) ** 2).sum(axis=0)
        round_off = (1e-15 * np.abs(values).max(axis=0)) ** 2 / self._semivariance + 1e-300
        return squares / self.sites.degrees_of_freedom + round_off

    def negative_log_likelihood(self, values: Floats) -> Floats:
        """(degrees of freedom · log σ² + log det P K P) / 2 for each output, shape (m,)."""
        variances = self.process_variances(values)
        return (self.sites.degrees_of_freedom * np.log(variances) + self._log_determinant) / 2

    def likelihood_gradient(self, values: Floats) -> tuple[Floats, Floats]:
        """The derivatives of `negative_log_likelihood` for one output.

        The first are by the logs of the varying inputs' θ and of the nugget, the second by the values.
        """
        dual = self.coefficients(values)[0][:, 0]
        by_values = dual / self.process_variances(values)[0]
        by_K = (self._whitener.T @ self._whitener - np.outer(dual, by_values)) / 2
        by_nugget = self.kernel.nugget * by_K.trace()
        # The nugget is relative to the mean semivariance, which depends on θ too.
        by_squares = (by_K - by_nugget / by_K.size) * self.kernel.slope(self._squares)
        Z = self._stretched
        by_theta = 2 * (by_squares.sum(axis=1) @ Z**2 - (Z * (by_squares @ Z)).sum(axis=0))
        return np.append(by_theta, self._semivariance * by_nugget), by_values

    def coefficients(self, values: Floats) -> tuple[Floats, Floats]:
        """`dual` and `trend`, for which the mean is ``cross_kernel(Z) @ dual + sites.trend(Z) @ trend``."""
        sites = self.sites
        dual = sites.detrended(self._whitener.T @ (self._whitener @ sites.detrended(values)))
        return dual, sites.to_basis @ (sites.basis.T @ values - self._K_basis.T @ dual)

    def leave_one_out(self, values: Floats) -> tuple[Floats, Floats]:
        """Each run's residual when predicted from the others, and its variance (Dubrule, 1983); (n, m)."""
        precisions = np.maximum((self._whitener**2).sum(axis=0), 1e-300)[:, None]
        return self.coefficients(values)[0] / precisions, self.process_variances(values) / precisions

    def cross_kernel(self, Z: Floats) -> Floats:
        """The kernel between scaled points and the sites, shape (p, n)."""
        return self.kernel(cdist(Z * self._stretch, self._stretched, "sqeuclidean"))

    def variance(self, Z: Floats, cross_kernel: Floats) -> Floats:
        """The kriging variance of a new run at each point, nugget included, for σ² = 1; shape (p,)."""
        trend, mixed, explained = self._variance_terms(Z, cross_kernel)
        variance = 2 * (trend * mixed).sum(axis=1) - (explained**2).sum(axis=1)
        return np.maximum(variance, 0) + self._semivariance * self.kernel.nugget

    def covariance(self, Z: Floats) -> Floats:
        """The covariance of new runs at the points, shape (p, p). Its diagonal is `variance`."""
        trend, mixed, explained = self._variance_terms(Z, self.cross_kernel(Z))
        prior = self.kernel(cdist(Z * self._stretch, Z * self._stretch, "sqeuclidean"))
        covariance = prior + trend @ mixed.T + mixed @ trend.T - explained @ explained.T
        nugget = self._semivariance * self.kernel.nugget
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0) + nugget)
        return covariance

    def _variance_terms(self, Z: Floats, cross_kernel: Floats) -> tuple[Floats, Floats, Floats]:
        """T, M and E, for which the posterior covariance is the kernel + T Mᵀ + M Tᵀ − E Eᵀ."""
        trend = self.sites.trend(Z) @ self.sites.to_basis
        explained = (cross_kernel - trend @ self._K_basis.T) @ self._whitener.T
        return trend, trend @ self._K_trend / 2 - cross_kernel @ self.sites.basis, explained


def factorised(sites: Sites, kernel: Kernel) -> GaussianProcess:
    """The process, with its nugget raised tenfold until the Cholesky factorisation succeeds."""
    while True:
        try:
            return GaussianProcess(sites, kernel)
        except np.linalg.LinAlgError:
            kernel = replace(kernel, nugget=10 * kernel.nugget)


@dataclass(frozen=True)
class Hyperparameters:
    """The kernel and the warp of one output."""

    kernel: Kernel
    warp: Warps
    loss: float = np.inf  #: the negative log-posterior, once they have been fitted


def fit(
    sites: Mapping[bool, Sites], y: Floats, inputs: int, last: Hyperparameters | None, multistart: bool
) -> Hyperparameters:
    """The hyperparameters of greatest posterior density for an output y of shape (n, 1).

    `sites` holds the runs in plain inputs under False, and in logarithmic ones under True. The search goes on
    from the `last` fit. With `multistart`, or without a last fit, it also tries both scalings, the likeliest
    warp, short correlation lengths and the other kind of kernel.
    """
    if last is not None and not multistart:
        return maximise_posterior(sites, y, last, FIT.final_iterations)
    starts = [] if last is None else [last]
    for logarithmic, own in sites.items():
        kernel = Kernel.initial(inputs, logarithmic)
        starts += [Hyperparameters(kernel, warp) for warp in _starting_warps(own, kernel, y)]
    screened = [maximise_posterior(sites, y, start, FIT.screening_iterations) for start in starts]
    best = maximise_posterior(sites, y, min(screened, key=lambda each: each.loss), FIT.final_iterations)
    for total in FIT.short_range_starts:
        short = replace(Kernel.initial(inputs, logarithmic=False), theta=np.full(inputs, total / inputs))
        found = maximise_posterior(sites, y, Hyperparameters(short, best.warp), FIT.screening_iterations)
        if found.loss < best.loss:
            best = maximise_posterior(sites, y, found, FIT.final_iterations)
    other = replace(best.kernel, gaussian=not best.kernel.gaussian, nugget=max(best.kernel.nugget, 1e-10))
    found = maximise_posterior(sites, y, Hyperparameters(other, best.warp), FIT.final_iterations)
    return found if found.loss < best.loss else best


def _starting_warps(sites: Sites, kernel: Kernel, y: Floats) -> list[Warps]:
    """The identity, and whichever of log |y| and log(±y + c) is likeliest under this kernel."""
    warps = [Warps.logarithms(y), *(most_linear_warps(y, sites.basis, sign) for sign in (1.0, -1.0))]
    warps = [warp for warp in warps if warp.sign[0]] or [Warps.identity(1)]
    losses = factorised(sites, kernel).negative_log_likelihood(np.hstack([w.normalised(y) for w in warps]))
    penalties = FIT.offset_penalty * np.array([warp.offset[0] != 0 for warp in warps])
    return [Warps.identity(1), warps[np.argmin(np.nan_to_num(losses + penalties, nan=np.inf))]]


def maximise_posterior(
    all_sites: Mapping[bool, Sites], y: Floats, start: Hyperparameters, iterations: int
) -> Hyperparameters:
    """The best point that L-BFGS-B visits, over log θ, the log nugget and the gap of any offset."""
    sites, start = all_sites[start.kernel.logarithmic], replace(start, warp=start.warp.unless_floored(y))
    varying, sign = sites.scaling.varying, start.warp.sign
    count = len(varying)
    # A plain logarithm needs an offset too, once a run has crossed zero.
    has_offset = bool(sign[0]) and bool(start.warp.offset[0] or not np.isfinite(start.warp(y)).all())
    best = replace(start, loss=np.inf)

    def loss(parameters: Floats) -> tuple[float, Floats]:
        nonlocal best
        theta = start.kernel.theta.copy()
        theta[varying] = np.exp(parameters[:count])
        process = factorised(sites, replace(start.kernel, theta=theta, nugget=np.exp(parameters[count])))
        warp = Warps.with_gaps(y, sign, parameters[-1]) if has_offset else start.warp
        z = warp.normalised(y)
        gradient, by_values = process.likelihood_gradient(z)
        t = (parameters[:count] - np.log(FIT.usual_theta)) / FIT.prior_width
        value = process.negative_log_likelihood(z)[0] + np.log1p(t**2).sum() / 2
        gradient[:count] += t / (1 + t**2) / FIT.prior_width
        if has_offset:
            value += FIT.offset_penalty
            argument = (sign * y + warp.offset)[:, 0]
            log_by_gap = argument.min() / argument
            z_by_gap = log_by_gap * np.exp(np.log(argument).mean()) + z[:, 0] * log_by_gap.mean()
            gradient = np.append(gradient, by_values @ z_by_gap)
        if value < best.loss:
            best = Hyperparameters(process.kernel, warp, value)
        return value, gradient

    first = np.log([*start.kernel.theta[varying], start.kernel.nugget])
    bounds = np.log([FIT.theta_bounds] * count + [FIT.nugget_bounds])
    if has_offset:
        first, bounds = np.append(first, start.warp.gaps(y)), np.vstack([bounds, GAP_BOUNDS])
    options = {"maxiter": iterations, "maxfun": 2 * iterations, "maxls": 6, "ftol": 0, "gtol": 0.05}
    with np.errstate(all="ignore"):
        minimize(loss, np.clip(first, *bounds.T), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best
