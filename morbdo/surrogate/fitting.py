"""Choosing an output's kernel and transforms by likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from morbdo.arrays import Floats
from morbdo.surrogate.process import Kernel, Process, Sites
from morbdo.surrogate.transforms import GAPS, Warps, straightest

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
