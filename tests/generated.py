"""Limit states with kinks, gaps, steps and several modes, made from a seed, and a dense search to judge them.

Each problem is the least d with h(u) ≤ d, for 2 to 8 standard normals u.
The search shares no code with the package.
"""

from dataclasses import dataclass

import numpy as np

import morbdo

KINDS = ("kink", "gap", "step", "mode")


def _unit(u):
    return u / np.linalg.norm(u, axis=-1, keepdims=True)


@dataclass(frozen=True)
class Feature:
    """What happens to the response beyond the plane normal · u = onset."""

    kind: str
    normal: np.ndarray
    onset: float
    size: float

    def applied(self, h, u):
        beyond = u @ self.normal - self.onset
        if self.kind == "kink":  # a part yields, and sheds load
            return h - self.size / 4 * np.maximum(beyond, 0)
        if self.kind == "gap":  # a gap closes, and a stiff part takes load
            return h + self.size * np.maximum(beyond, 0)
        if self.kind == "step":
            return h + self.size / 2 * (beyond > 0)
        return np.maximum(h, 2 + self.size * beyond)  # another mode takes over


class Generated:
    """A slightly curved plane with one to three features, each in a few of the variables or in all."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.size, self.beta = 2 + seed % 7, float(rng.choice([2.5, 3, 3.8]))

        def direction():
            used = rng.permutation(self.size) < rng.integers(1, self.size + 1)
            return _unit(rng.standard_normal(self.size) * used)

        self.slope, self.bend = direction(), rng.uniform(-0.03, 0.03, self.size) * rng.integers(2)
        self.features = [
            Feature(str(kind), direction(), self.beta * rng.uniform(0.3, 0.95), rng.uniform(1, 5))
            for kind in rng.choice(KINDS, rng.integers(1, 4))
        ]
        self.problem = morbdo.ReliabilityProblem(
            {"d": morbdo.Design(0, 60), "u": morbdo.Normal(0, 1, size=self.size)},
            {"f": "d"},
            {"g": lambda d, u: self.response(u.T) - d},
        )

    def response(self, u):
        h = u @ self.slope + u**2 @ self.bend
        for feature in self.features:
            h = feature.applied(h, u)
        return h

    def highest(self, radius, points=50_000, climbers=30, steps=60, tries=60):
        """The highest response in a ball. The best of many points climb at random, as do the normals."""
        rng = np.random.default_rng(0)
        u = radius * _unit(rng.standard_normal((points, self.size)))
        normals = np.array([feature.normal for feature in self.features])
        u = np.vstack([u[np.argsort(self.response(u))[-climbers:]], radius * normals])
        for length in radius * np.geomspace(0.3, 1e-3, steps):
            trials = u[:, None] + length * rng.standard_normal((len(u), tries, self.size))
            trials *= np.minimum(1, radius / np.linalg.norm(trials, axis=2, keepdims=True))
            trials[:, 0] = u
            u = trials[np.arange(len(u)), self.response(trials).argmax(axis=1)]
        return self.response(u).max()

    def is_short(self, d, by):
        """Whether the dense search finds failure of the design d within β − `by` of the origin."""
        return bool(self.highest(self.beta - by) > d)
