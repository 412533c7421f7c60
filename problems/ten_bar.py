"""Ten-bar truss: light against stiff, stated with arrays and one structural analysis.

The cantilever truss of Haftka and Gürdal, in inches and kips. Nodes 4 and 5 are fixed, and 1 and 3 are
loaded.
"""

import numpy as np
from numpy import ndarray

import morbdo

NODES = 360.0 * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])
BARS = np.array([(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)])
ENDS = np.eye(6)[BARS[:, 1]] - np.eye(6)[BARS[:, 0]]
SPANS = ENDS @ NODES
LENGTHS = np.hypot(*SPANS.T)
# Each bar's strain from the x and y displacements of the four free nodes.
STRAIN = (ENDS[:, :4, None] * SPANS[:, None]).reshape(10, 8) / LENGTHS[:, None] ** 2


@morbdo.pointwise
def analyse(A: ndarray, P: ndarray, E: float) -> tuple[ndarray, float]:
    forces = np.zeros(8)
    forces[[3, 7]] = -P
    displacements = np.linalg.solve(STRAIN.T * (E * A * LENGTHS) @ STRAIN, forces)
    return np.abs(E * STRAIN @ displacements), -displacements[3]


problem = morbdo.ReliabilityProblem(
    variables={
        "A": morbdo.Design(0.1, 35, size=10, cov=0.03),
        "P": morbdo.Gumbel(100, cov=0.1, size=2),
        "E": morbdo.LogNormal(1e4, cov=0.04),
        "S": morbdo.LogNormal(25, cov=0.07),
    },
    quantities={("stress", "tip"): analyse},
    objectives={"mass": lambda A: 0.1 * LENGTHS @ A, "deflection": "tip"},
    constraints={
        "yielding": morbdo.Constraint("stress", upper="S"),
        "sag": morbdo.Constraint("tip", upper=5),
    },
    units={
        "A": "in²",
        "P": "kip",
        "E": "ksi",
        "S": "ksi",
        "mass": "lb",
        "deflection": "in",
        "yielding": "ksi",
        "sag": "in",
    },
)
