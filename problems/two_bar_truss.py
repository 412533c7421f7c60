"""Two-bar truss: light against stiff, without yielding or buckling.

Two tubes of diameter d and wall thickness t carry a load P at a height H above supports 2 B apart.
Example 6 of the ASORA paper.
"""

import numpy as np
from numpy import ndarray

import morbdo


def length(B: ndarray, H: ndarray) -> ndarray:
    return np.hypot(B, H)


def stress(P: ndarray, length: ndarray, t: ndarray, d: ndarray, H: ndarray) -> ndarray:
    return P * length / (2 * np.pi * t * d * H)


def buckling(stress: ndarray, E: ndarray, t: ndarray, d: ndarray, length: ndarray) -> ndarray:
    return stress - np.pi**2 * E * (t**2 + d**2) / (8 * length**2)


problem = morbdo.ReliabilityProblem(
    variables={
        "d": morbdo.Design(20, 80),
        "H": morbdo.Design(200, 1000),
        "P": morbdo.Normal(150e3, 5e3),
        "B": morbdo.Normal(750, 10),
        "E": morbdo.Normal(2.1e5, 5e3),
        "t": morbdo.Normal(2.5, 0.4),
    },
    quantities={"length": length, "stress": stress},
    objectives={
        "volume": lambda d, t, length: 2 * np.pi * d * t * length,
        "deflection": lambda P, length, E, d, t, H: P * length**3 / (2 * np.pi * E * d * t * H**2),
    },
    constraints={"yielding": morbdo.Constraint("stress", upper=400), "buckling": buckling},
    units={"d": "mm", "H": "mm", "volume": "mm³", "deflection": "mm", "yielding": "MPa", "buckling": "MPa"},
)
