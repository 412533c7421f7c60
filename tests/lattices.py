"""A lattice that is not linear in its loads, and a judge of lattices that shares no code with the package."""

import numpy as np
from scipy import special

from morbdo.problems.lattice import YOUNG, Lattice

HEAVY = {"loads": (8e5, 8e5, 4.8e5), "sag": 100}
#: The least masses known at β = 3, by moving asymptotes on the exact worst cases: size, loading and mass.
KNOWN = {
    "45": ((5, 2), {}, 131.015),
    "204": ((12, 4), {}, 403.60),
    "204 heavy": ((12, 4), HEAVY, 2626.2),
    "999 heavy": ((27, 9), HEAVY, 5924.5),
}


class SofteningLattice(Lattice):
    """Its bars soften as σ = σ₀ asinh(E ε / σ₀). At the yield stress they have half their stiffness."""

    KNEE = 270.0

    def state(self, A, P):
        """The displacements, the stresses and the tangent moduli, by Newton's method."""
        u, forces = np.zeros(len(self.loads)), self.loads @ P
        for _ in range(100):
            strain = YOUNG * (self.stretch @ u) / self.lengths / self.KNEE
            stress, modulus = self.KNEE * np.arcsinh(strain), YOUNG / np.hypot(1, strain)
            step = self.displacements(modulus * A / self.lengths, forces - self.stretch.T @ (A * stress))
            if np.abs(step).max() <= 1e-13 * np.abs(u).max():
                break
            u = u + step
        return u, stress, modulus

    def analyse(self, A, P):
        u, stress, _ = self.state(A, P)
        return {"stress": stress, "tip": self.loads[:, 0] @ u}

    def slopes(self, A, P):
        _, now, modulus = self.state(A, P)
        u = self.displacements(
            modulus * A / self.lengths, np.hstack([self.loads, -self.stretch.T.toarray() * now])
        )
        stress, tip = (modulus / self.lengths)[:, None] * (self.stretch @ u), self.loads[:, 0] @ u
        return {"stress": {"P": stress[:, :3], "A": stress[:, 3:]}, "tip": {"P": tip[:3], "A": tip[3:]}}


def shortfall(lattice, A, loads=(1e5, 1e5, 6e4), sag=150, scatter=0.0, beta=3.0):
    """By how much the areas A miss β at their worst limit, to first order; negative if all have a margin.

    Each limit is searched by AMV steps from the origin, and again from each load's axis if it is near.
    `scatter` is the areas' coefficient of variation.
    """
    count, spread = len(A), np.array(loads) * [0.15, 0.2, 0.3] * np.sqrt(6) / np.pi
    log_std, allowed = np.sqrt(np.log1p(0.07**2)), lattice.nodes[:, 0].max() / sag

    constant = type(lattice) is Lattice and not scatter and lattice.slopes(A, np.ones(3))  # by the loads
    varied = count if scatter else 0

    def linearised(u):
        """All limits and their gradients over u, which holds the loads, the strength and the areas."""
        log = special.log_ndtr(u[:3])
        P = loads - spread * (np.euler_gamma + np.log(-log))
        rates = spread * np.exp(-(u[:3] ** 2) / 2 - log) / np.sqrt(2 * np.pi) / -log
        strength, areas = (
            355 * np.exp(log_std * u[3] - log_std**2 / 2),
            A * (1 + scatter * u[4:]) if scatter else A,
        )
        y, slopes = lattice.analyse(areas, P), constant or lattice.slopes(areas, P)
        stress, tip = (
            np.hstack([each["P"] * rates, each["A"][..., :varied] * (A * scatter)[:varied]])
            for each in (slopes["stress"], slopes["tip"])
        )
        by_strength = np.append(np.full(2 * count, -log_std * strength), 0)
        g = np.concatenate([y["stress"] - strength, -y["stress"] - strength, [y["tip"] - allowed]])
        return g, np.insert(np.vstack([stress, -stress, tip]), 3, by_strength, axis=1)

    worst, ends = -np.inf, {}
    for start in np.vstack([np.zeros(4 + varied), beta * np.eye(3, 4 + varied)]):
        g, gradients = linearised(start)
        lengths = np.linalg.norm(gradients, axis=1)
        for limit in np.flatnonzero(g - gradients @ start + (beta + 1.5) * lengths > 0):
            gradient = gradients[limit]
            for _ in range(15):
                u = beta * gradient / np.linalg.norm(gradient)
                if any(np.linalg.norm(u - end) < 0.2 * beta for end in ends.get(limit, [])):
                    break
                value, gradient = (each[limit] for each in linearised(u))
                length = np.linalg.norm(gradient)
                if beta * length - gradient @ u < 1e-4 * length + max(-value, 0) / 10:
                    break
            ends.setdefault(limit, []).append(u)
            worst = max(worst, value / length)
    return worst
