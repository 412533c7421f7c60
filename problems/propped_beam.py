"""A ductile cantilever that hangs from a brittle bar, and collapses in one of three sequences.

T is the strength of the bar, M the plastic moment of the beam, and X the load. The figures are those of Byun,
de Oliveira and Royset's "S-BORM". The least cost at a probability of collapse of 0.001 is 2,513.8.
"""

import morbdo
from morbdo import Parallel, Series

problem = morbdo.ReliabilityProblem(
    variables={
        "T": morbdo.Design(50, 150, std=20),
        "M": morbdo.Design(500, 1500, std=300),
        "X": morbdo.Normal(150, 30),
    },
    quantities={
        "bar_breaks": lambda X, T: 5 * X / 16 - T,
        "hinge_without_bar": lambda X, M: 5 * X - M,
        "hinge_at_wall": lambda X, M: 15 * X / 8 - M,
        "hinge_at_load": lambda X, M: 5 * X / 3 - M,
        "bar_breaks_after_hinge": lambda X, M, T: 5 * X - M - 10 * T,
    },
    objectives={"cost": lambda M, T: 2 * M + T},
    constraints={
        "collapse": Series(
            Parallel("bar_breaks", "hinge_without_bar"),
            Parallel("hinge_at_wall", "hinge_at_load"),
            Parallel("hinge_at_wall", "bar_breaks_after_hinge"),
            pf=1e-3,
        )
    },
)
