"""CONSTR with scatter on both variables: a front with a corner, known in closed form."""

import morbdo

problem = morbdo.ReliabilityProblem(
    variables={"x": morbdo.Design(0.1, 1, std=0.03), "y": morbdo.Design(0, 5, std=0.03)},
    objectives={"f1": "x", "f2": lambda x, y: (1 + y) / x},
    constraints={"g1": lambda x, y: 6 - y - 9 * x, "g2": lambda x, y: 1 + y - 9 * x},
)
