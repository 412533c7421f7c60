"""Golinski's speed reducer: the lightest gearbox under eleven limits. Example 3 of the ASORA paper."""

import numpy as np

import morbdo

problem = morbdo.ReliabilityProblem(
    variables={
        "x1": morbdo.Design(2.6, 3.6, std=0.005, start=3.5),  # gear width
        "x2": morbdo.Design(0.7, 0.8, std=0.005, start=0.7),  # tooth module
        "x3": morbdo.Design(17, 28, std=0.005, start=17),  # pinion teeth
        "x4": morbdo.Design(7.3, 8.3, std=0.005, start=7.3),  # bearing distances
        "x5": morbdo.Design(7.3, 8.3, std=0.005, start=7.72),
        "x6": morbdo.Design(2.9, 3.9, std=0.005, start=3.35),  # shaft diameters
        "x7": morbdo.Design(5, 5.5, std=0.005, start=5.29),
    },
    objectives={
        "weight": lambda x1, x2, x3, x4, x5, x6, x7: (
            0.7854 * x1 * x2**2 * (3.3333 * x3**2 + 14.9334 * x3 - 43.0934)
            - 1.508 * x1 * (x6**2 + x7**2)
            + 7.477 * (x6**3 + x7**3)
            + 0.7854 * (x4 * x6**2 + x5 * x7**2)
        )
    },
    constraints={
        "g1": lambda x1, x2, x3: 27 / (x1 * x2**2 * x3) - 1,
        "g2": lambda x1, x2, x3: 397.5 / (x1 * x2**2 * x3**2) - 1,
        "g3": lambda x2, x3, x4, x6: 1.93 * x4**3 / (x2 * x3 * x6**4) - 1,
        "g4": lambda x2, x3, x5, x7: 1.93 * x5**3 / (x2 * x3 * x7**4) - 1,
        "g5": lambda x2, x3, x4, x6: np.sqrt((745 * x4 / (x2 * x3)) ** 2 + 16.9e6) / (0.1 * x6**3) - 1100,
        "g6": lambda x2, x3, x5, x7: np.sqrt((745 * x5 / (x2 * x3)) ** 2 + 157.5e6) / (0.1 * x7**3) - 850,
        "g7": lambda x2, x3: x2 * x3 - 40,
        "g8": lambda x1, x2: 5 - x1 / x2,
        "g9": lambda x1, x2: x1 / x2 - 12,
        "g10": lambda x4, x6: (1.5 * x6 + 1.9) / x4 - 1,
        "g11": lambda x5, x7: (1.1 * x7 + 1.9) / x5 - 1,
    },
)
