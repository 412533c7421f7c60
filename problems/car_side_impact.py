"""Car side impact: weight against rib deflection, under ten limits on injury and intrusion.

The response surfaces have the coefficients of Dakota's test driver. r8 has a saddle at x11 = 0 and two
most probable points, so first-order theory understates its failure probability: see `morbdo.verify`.
"""

import morbdo
from morbdo import Constraint, Design, Normal

LIMITS = {
    "r1": 1,
    "r2": 32,
    "r3": 32,
    "r4": 32,
    "r5": 0.32,
    "r6": 0.32,
    "r7": 0.32,
    "r8": 4.01,
    "r9": 9.9,
    "r10": 15.69,
}

problem = morbdo.ReliabilityProblem(
    variables={
        "x1": Design(0.5, 1.5, std=0.03),  # x1 to x7: sheet thicknesses
        "x2": Design(0.45, 1.35, std=0.03),
        "x3": Design(0.5, 1.5, std=0.03),
        "x4": Design(0.5, 1.5, std=0.03),
        "x5": Design(0.875, 2.625, std=0.03),
        "x6": Design(0.4, 1.2, std=0.03),
        "x7": Design(0.4, 1.2, std=0.03),
        "x8": Normal(0.345, 0.006),  # two materials
        "x9": Normal(0.192, 0.006),
        "x10": Normal(0, 10),  # the barrier's height and position
        "x11": Normal(0, 10),
    },
    quantities={
        "r1": lambda x2, x3, x4, x6, x9, x10: (
            1.16 - 0.3717 * x2 * x4 - 0.00931 * x2 * x10 - 0.484 * x3 * x9 + 0.01343 * x6 * x10
        ),
        "r2": lambda x1, x2, x3, x5, x6, x7, x8, x9, x10: (
            (28.98 + 3.818 * x3 - 4.2 * x1 * x2 + 0.0207 * x5 * x10)
            + (6.63 * x6 * x9 - 7.7 * x7 * x8 + 0.32 * x9 * x10)
        ),
        "r3": lambda x1, x2, x3, x5, x7, x8, x9, x10: (
            (33.86 + 2.95 * x3 + 0.1792 * x10 - 5.057 * x1 * x2 - 11 * x2 * x8)
            + (-0.0215 * x5 * x10 - 9.98 * x7 * x8 + 22 * x8 * x9)
        ),
        "r4": lambda x1, x2, x3, x8, x10: 46.36 - 9.9 * x2 - 12.9 * x1 * x8 + 0.1107 * x3 * x10,
        "r5": lambda x1, x2, x3, x5, x6, x7, x8, x9, x10, x11: (
            (0.261 - 0.0159 * x1 * x2 - 0.188 * x1 * x8 - 0.019 * x2 * x7 + 0.0144 * x3 * x5)
            + (0.0008757 * x5 * x10 + 0.08045 * x6 * x9 + 0.00139 * x8 * x11 + 0.00001575 * x10 * x11)
        ),
        "r6": lambda x1, x2, x3, x5, x6, x7, x8, x9, x10, x11: (
            (0.214 + 0.00817 * x5 - 0.131 * x1 * x8 - 0.0704 * x1 * x9 + 0.03099 * x2 * x6)
            + (-0.018 * x2 * x7 + 0.0208 * x3 * x8 + 0.121 * x3 * x9 - 0.00364 * x5 * x6)
            + (0.0007715 * x5 * x10 - 0.0005354 * x6 * x10 + 0.00121 * x8 * x11)
        ),
        "r7": lambda x2, x3, x7, x8, x9, x10: (
            0.74 - 0.61 * x2 - 0.163 * x3 * x8 + 0.001232 * x3 * x10 - 0.166 * x7 * x9 + 0.227 * x2**2
        ),
        "r8": lambda x2, x3, x4, x6, x10, x11: (
            4.72 - 0.5 * x4 - 0.19 * x2 * x3 - 0.0122 * x4 * x10 + 0.009325 * x6 * x10 + 0.000191 * x11**2
        ),
        "r9": lambda x1, x2, x3, x4, x6, x8, x10: (
            (10.58 - 0.674 * x1 * x2 - 1.95 * x2 * x8)
            + (0.02054 * x3 * x10 - 0.0198 * x4 * x10 + 0.028 * x6 * x10)
        ),
        "r10": lambda x3, x5, x6, x7, x9, x10, x11: (
            (16.45 - 0.489 * x3 * x7 - 0.843 * x5 * x6)
            + (0.0432 * x9 * x10 - 0.0556 * x9 * x11 - 0.000786 * x11**2)
        ),
    },
    objectives={
        "weight": lambda x1, x2, x3, x4, x5, x7: (
            1.98 + 4.9 * x1 + 6.67 * x2 + 6.98 * x3 + 4.01 * x4 + 1.78 * x5 + 2.73 * x7
        ),
        "rib_deflection": lambda r2, r3, r4: (r2 + r3 + r4) / 3,
    },
    constraints={name: Constraint(name, upper=limit) for name, limit in LIMITS.items()},
    units={"weight": "kg", "rib_deflection": "mm"},
)
