"""Short column under correlated axial load and moment, with a log-normal yield stress. Solve at β = 2.5."""

import morbdo

problem = morbdo.ReliabilityProblem(
    variables={
        "b": morbdo.Design(5, 15),
        "h": morbdo.Design(15, 25),
        "P": morbdo.Normal(500, 100),
        "M": morbdo.Normal(2000, 400),
        "Y": morbdo.LogNormal(5, 0.5),
    },
    correlation={("P", "M"): 0.5},
    objectives={"area": lambda b, h: b * h},
    constraints={"plastic": lambda b, h, P, M, Y: 4 * M / (b * h**2 * Y) + (P / (b * h * Y)) ** 2 - 1},
)
