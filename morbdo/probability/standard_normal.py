"""The standard normal density, and fixed samples that fill the space evenly."""

import numpy as np
from scipy import special

from morbdo.arrays import Floats

_HALF_STEP = 2.0**-31  # of Sobol' points, which have 30 bits: added to them, it keeps them from 0


def normal_density(z: Floats) -> Floats:
    """φ(z)."""
    return np.asarray(np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))


def sobol_uniforms(count: int, size: int) -> Floats:
    """The same scrambled Sobol' points in (0, 1) at every call, shape (count, size)."""
    from scipy.stats import qmc  # here, since scipy.stats is slow to import

    return np.asarray(qmc.Sobol(size, seed=0).random(count) + _HALF_STEP)


def sobol_normals(count: int, size: int) -> Floats:
    """Those points as standard normals."""
    return np.asarray(special.ndtri(sobol_uniforms(count, size)))
