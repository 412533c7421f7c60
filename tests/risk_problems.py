"""Problems in many variables whose failure probabilities are known exactly."""

import numpy as np
from scipy import integrate, stats

import morbdo
from morbdo import Constraint, Design, Gumbel, LogNormal, Normal

TARGET = stats.norm.sf(3)


def least(g, lower=-20, upper=200, **variables):
    """The least d for which g holds."""
    return morbdo.ReliabilityProblem({"d": Design(lower, upper), **variables}, {"f": "d"}, {"g": g})


def paraboloid(size, curvature, height=0.0):
    """g = x0 + height + curvature (x1² + …) − d, and its failure probability as a function of d."""

    def g(x, d):
        return x[0] + height + curvature * (x[1:] ** 2).sum(axis=0) - d

    def pf(d):
        squares = np.linspace(1e-6, size + 40 * np.sqrt(size), 4001)
        beyond = stats.norm.sf(d - height - curvature * squares)
        return integrate.trapezoid(stats.chi2.pdf(squares, size - 1) * beyond, squares)

    return least(g, x=Normal(0, 1, size=size)), pf


def alike(size, own=0.3):
    """The constraints U0 + own · U[i] ≤ d, and the probability that any fails as a function of d."""

    def pf(d):
        common = np.linspace(-9, 9, 4001)
        any_ = -np.expm1(size * stats.norm.logcdf((d - common) / own))
        return integrate.trapezoid(stats.norm.pdf(common) * any_, common)

    return least(lambda U0, U, d: U0 + own * U - d, 0, 10, U0=Normal(0, 1), U=Normal(0, 1, size=size)), pf


def beam(size):
    """A cantilever of ten heights whose `size` stresses come from one function; and its best design."""
    element = np.arange(size)
    problem = morbdo.ReliabilityProblem(
        {"h": Design(0.1, 5, size=10, cov=0.02), "q": Gumbel(10, cov=0.1), "s": LogNormal(5, cov=0.05)},
        {"f": lambda h: h.sum(axis=0)},
        {"yielding": Constraint("stress", upper="s")},
        quantities={"stress": lambda h, q: (1 - element / size)[:, None] * q / h[10 * element // size] ** 2},
    )
    shape = np.sqrt(1 - np.arange(10) / 10)
    return problem, 12.40409 * shape / shape.sum()
