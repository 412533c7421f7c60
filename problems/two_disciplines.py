"""Two coupled disciplines with a shared variable. Example 4 of the ASORA paper."""

import morbdo

problem = morbdo.ReliabilityProblem(
    variables={
        "ds": morbdo.Design(0, 10, start=1.6667),
        "d1": morbdo.Design(0, 10, start=1.6667),
        "d2": morbdo.Design(0, 10, start=1.6667),
        "xs": morbdo.Normal(0, 0.3),
        "x1": morbdo.Normal(5, 0.5),
        "x2": morbdo.Normal(1, 0.1),
    },
    quantities={
        "y12": lambda ds, xs, d1, y21: ds + xs + d1 + y21,
        "y21": lambda ds, xs, d2, y12: ds + xs + d2 - y12,
    },
    objectives={"f": lambda ds, xs, d1, d2: (ds + xs) ** 2 + d1**2 + d2**2},
    constraints={
        "g1": lambda x1, ds, xs, d1, y21: x1 - (ds + xs + 2 * d1 + 2 * y21),
        "g2": lambda ds, xs, d2, y12, x2: 5 * ds + 5 * xs + 3 * d2 - 4 * y12 - x2,
    },
)
