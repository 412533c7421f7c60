"""A plane lattice of any size, with exact derivatives: the least mass, for one area a bar.

Square bays of 1 m, each with both diagonals, cantilever from a wall. The free end and the middle of the lower
chord carry a load each, and a third pulls along the upper chord. Units are N, mm and MPa.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import splu

import morbdo

YOUNG, DENSITY, BAY = 210e3, 7.85e-6, 1000.0


class Lattice:
    """A lattice that is `length` bays long and `height` bays high."""

    def __init__(self, length: int, height: int) -> None:
        grid = np.arange((length + 1) * (height + 1)).reshape(length + 1, height + 1)
        chords, posts = (grid[:-1], grid[1:]), (grid[1:, :-1], grid[1:, 1:])
        diagonals = (grid[:-1, :-1], grid[1:, 1:]), (grid[:-1, 1:], grid[1:, :-1])
        self.bars = np.hstack([[a.ravel(), b.ravel()] for a, b in (chords, posts, *diagonals)]).T
        self.nodes = BAY * np.indices(grid.shape).reshape(2, -1).T
        spans = self.nodes[self.bars[:, 1]] - self.nodes[self.bars[:, 0]]
        self.lengths = np.hypot(*spans.T)

        # Node k moves by the unknowns 2k and 2k + 1. Those of the nodes on the wall are left out.
        stretch = np.zeros((len(self.bars), grid.size, 2))
        for end, sign in ((0, -1), (1, 1)):
            stretch[np.arange(len(spans)), self.bars[:, end]] = sign * spans / self.lengths[:, None]
        loads = np.zeros((3, grid.size, 2))
        loads[0, grid[-1, 0], 1] = loads[1, grid[length // 2, 0], 1] = -1
        loads[2, grid[-1, -1], 0] = 1
        self.stretch = sparse.csr_array(stretch[:, height + 1 :].reshape(len(spans), -1))
        self.loads = loads[:, height + 1 :].reshape(3, -1).T

    def displacements(self, stiffnesses: ndarray, forces: ndarray) -> ndarray:
        """Solve K u = forces, for bars of these axial stiffnesses."""
        return splu((self.stretch.T * stiffnesses @ self.stretch).tocsc()).solve(forces)

    def analyse(self, A: ndarray, P: ndarray) -> dict[str, Any]:
        u = self.displacements(YOUNG * A / self.lengths, self.loads @ P)
        return {"stress": YOUNG / self.lengths * (self.stretch @ u), "tip": self.loads[:, 0] @ u}

    def slopes(self, A: ndarray, P: ndarray) -> dict[str, dict[str, ndarray]]:
        """More area in a bar acts as a pair of forces at its ends, of its stress times that area."""
        forces = np.hstack([self.loads, self.stretch.T.toarray()])
        u = self.displacements(YOUNG * A / self.lengths, forces)
        stress, tip = (YOUNG / self.lengths)[:, None] * (self.stretch @ u), self.loads[:, 0] @ u
        now = stress[:, :3] @ P
        return {
            "stress": {"P": stress[:, :3], "A": -stress[:, 3:] * now},
            "tip": {"P": tip[:3], "A": -tip[3:] * now},
        }

    def mass(self, A: ndarray) -> ndarray:
        return DENSITY * self.lengths @ A

    def problem(
        self, loads: Sequence[float] = (1e5, 1e5, 6e4), sag: float = 150, derivatives: bool = True
    ) -> morbdo.ReliabilityProblem:
        """No bar may yield, and the tip may sink by the span over `sag`."""
        analyse = morbdo.pointwise(self.analyse, jacobian=self.slopes if derivatives else None)
        return morbdo.ReliabilityProblem(
            variables={
                "A": morbdo.Design(50, 2e4, size=len(self.bars), start=3000),
                "P": morbdo.Gumbel(loads, cov=[0.15, 0.2, 0.3]),
                "fy": morbdo.LogNormal(355, cov=0.07),
            },
            quantities={("stress", "tip"): analyse},
            objectives={"mass": self.mass},
            constraints={
                "tension": morbdo.Constraint("stress", upper="fy"),
                "compression": lambda stress, fy: -stress - fy,
                "sag": morbdo.Constraint("tip", upper=self.nodes[:, 0].max() / sag),
            },
            units={
                "A": "mm²",
                "P": "N",
                "fy": "MPa",
                "mass": "kg",
                "tension": "MPa",
                "compression": "MPa",
                "sag": "mm",
            },
        )


problem = Lattice(12, 4).problem()
