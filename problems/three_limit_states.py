"""Two variables and three non-linear limit states. Example 1 of the ASORA paper."""

import morbdo

problem = morbdo.ReliabilityProblem(
    variables={
        "x1": morbdo.Design(0, 10, std=0.3, start=3.1107),
        "x2": morbdo.Design(0, 10, std=0.3, start=2.0609),
    },
    objectives={"f": lambda x1, x2: x1 + x2},
    constraints={
        "g1": lambda x1, x2: 1 - x1**2 * x2 / 20,
        "g2": lambda x1, x2: 1 - (x1 + x2 - 5) ** 2 / 30 - (x1 - x2 - 12) ** 2 / 120,
        "g3": lambda x1, x2: 1 - 80 / (x1**2 + 8 * x2 + 5),
    },
)
