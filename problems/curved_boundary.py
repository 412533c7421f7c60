"""A front along a curved limit state: the most probable point turns, so one shift cannot serve it all."""

import morbdo

problem = morbdo.ReliabilityProblem(
    variables={"x1": morbdo.Design(1, 10, std=0.3), "x2": morbdo.Design(1, 10, std=0.3)},
    objectives={"f1": "x1", "f2": "x2"},
    constraints={
        "g1": lambda x1, x2: 1 - x1**2 * x2 / 20,
        "g3": lambda x1, x2: 1 - 80 / (x1**2 + 8 * x2 + 5),
    },
)
