"""The quantile of a quadrature's polynomial, from a fixed sample that costs no evaluation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints, dots
from morbdo.model.quadrature import Rule

_WINDOW = 0.1  # in β, either way: the ranks that are averaged, so that the quantile is smooth in the design
_HELD = 2**21  # values of the polynomial at one time


@dataclass(frozen=True)
class Tail:
    """A weighted sample of `axes` standard normals for the upper tail Φ(−β).

    Half of it is widened to reach β in any direction, and the rest lies about the `centres`, if any.
    """

    axes: int
    beta: float
    size: int = 2**12
    centres: tuple[tuple[float, ...], ...] = ()

    @cached_property
    def _sample(self) -> tuple[Floats, Floats]:
        """The points, and the probability that each stands for."""
        from scipy.stats import qmc

        uniform = qmc.Sobol(self.axes + 1, seed=0).random(self.size) + 2.0**-31  # never quite 0
        z, width = special.ndtri(uniform[:, :-1]), np.sqrt(1 + self.beta**2 / self.axes)
        u, centres = width * z, np.reshape(self.centres, (-1, self.axes))
        if len(centres):
            about = np.floor((2 * uniform[:, -1] - 1) * len(centres)).astype(np.intp)
            u[about >= 0] = (z + centres[about])[about >= 0]
        density = np.exp(dots(u, u) * (1 - width**-2) / 2 - self.axes * np.log(width))  # over the normal one
        if len(centres):
            density = (density + np.exp(u @ centres.T - dots(centres, centres) / 2).mean(axis=1)) / 2
        return u, 1 / (self.size * density)

    def _shares(self, heights: Floats) -> tuple[Ints, Floats]:
        """The points that lie about the quantile of one design's `heights`, and the share of each in it."""
        order = np.argsort(-heights)
        beyond = np.cumsum(self._sample[1][order])
        first, last = np.searchsorted(beyond, special.ndtr(-self.beta + np.array([-_WINDOW, _WINDOW])))
        near = slice(first, last + 1)
        place = np.clip((special.ndtri(np.minimum(beyond[near], 1)) + self.beta) / _WINDOW, -1, 1)
        return order[near], np.diff(np.sin(np.pi / 2 * place), prepend=-1) / 2

    def quantiles(self, rule: Rule, values: Floats) -> Floats:
        """At each design, from its `values` at the rule's points."""
        found, count = [], max(1, _HELD // self.size)
        for start in range(0, len(values), count):
            for heights in rule.predict(values[start : start + count], self._sample[0]):
                near, shares = self._shares(heights)
                found.append(heights[near] @ shares)
        return np.array(found)

    def crossings(self, rule: Rule, values: Floats, count: int) -> Floats:
        """designs × `count` × axes: typical points at which the polynomial is at its quantile."""
        found = []
        for heights in rule.predict(values, self._sample[0]):
            near, shares = self._shares(heights)
            drawn = np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count)
            found.append(self._sample[0][near[drawn]])
        return np.array(found)
