"""Hock and Schittkowski's problem 113: ten variables, eight limit states. Example 2 of the ASORA paper."""

import morbdo

START = (2.17, 2.36, 8.77, 5.10, 0.99, 1.43, 1.32, 9.83, 8.28, 8.38)

problem = morbdo.ReliabilityProblem(
    variables={f"x{i}": morbdo.Design(0, 20, std=0.02, start=x) for i, x in enumerate(START, 1)},
    objectives={
        "f": lambda x1, x2, x3, x4, x5, x6, x7, x8, x9, x10: (
            (x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + (x3 - 10) ** 2 + 4 * (x4 - 5) ** 2)
            + ((x5 - 3) ** 2 + 2 * (x6 - 1) ** 2 + 5 * x7**2 + 7 * (x8 - 11) ** 2)
            + (2 * (x9 - 10) ** 2 + (x10 - 7) ** 2 + 45)
        )
    },
    constraints={
        "g1": lambda x1, x2, x7, x8: (4 * x1 + 5 * x2 - 3 * x7 + 9 * x8) / 105 - 1,
        "g2": lambda x1, x2, x7, x8: 10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        "g3": lambda x1, x2, x9, x10: (-8 * x1 + 2 * x2 + 5 * x9 - 2 * x10) / 12 - 1,
        "g4": lambda x1, x2, x3, x4: (3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4) / 120 - 1,
        "g5": lambda x1, x2, x3, x4: (5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4) / 40 - 1,
        "g6": lambda x1, x2, x5, x6: (0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6) / 30 - 1,
        "g7": lambda x1, x2, x5, x6: x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        "g8": lambda x1, x2, x9, x10: -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    },
)
