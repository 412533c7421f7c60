"""The three limit states behind a coupling that is singular where x1 = x2. Example 5 of the ASORA paper."""

import morbdo

problem = morbdo.ReliabilityProblem(
    variables={
        "x1": morbdo.Design(0, 10, std=0.3, start=3.1251),
        "x2": morbdo.Design(0, 10, std=0.3, start=2.0479),
    },
    quantities={
        "u1": lambda x1, u2: x1 * (u2 - x1 + 5),
        "u2": lambda x2, u1: u1 / x2 + x2 - 5,
    },
    objectives={"f": lambda x1, x2: x1 + x2},
    constraints={
        "g1": lambda x1, u1: 1 - u1 * x1 / 20,
        "g2": lambda x1, x2, u2: 1 - u2**2 / 30 - (x1 - x2 - 12) ** 2 / 120,
        "g3": lambda x1, x2: 1 - 80 / (x1**2 + 8 * x2 + 5),
    },
)
