"""A timber floor beam that is as safe as it pays to be. Solve at β = 1, which is only a floor.

Breaking costs far more than sagging, so each mode finds a reliability of its own. `trade_off` shows the
cost of building against the probability of breaking.
"""

import morbdo

SPAN = 5000.0  # mm
PRICE = 9e-7  # of a cubic millimetre
SAG_LIMIT = SPAN / 150
LOSSES = {"breaking": 2e4, "sagging": 200}

variables = {
    "b": morbdo.Design(50, 240),  # mm
    "h": morbdo.Design(160, 360),  # mm
    "q": morbdo.Gumbel(5.0, 1.25),  # N/mm
    "strength": morbdo.LogNormal(35, 5.25),  # MPa
    "E": morbdo.LogNormal(11_000, 1400),  # MPa
}
quantities = {"build": lambda b, h: PRICE * b * h * SPAN}
constraints = {
    "breaking": lambda b, h, q, strength: 0.75 * q * SPAN**2 / (b * h**2 * strength) - 1,
    "sagging": lambda b, h, q, E: 5 * q * SPAN**4 / (32 * E * b * h**3 * SAG_LIMIT) - 1,
}

problem = morbdo.ReliabilityProblem(
    variables,
    objectives={"total": morbdo.ExpectedCost("build", LOSSES)},
    constraints=constraints,
    quantities=quantities,
)
trade_off = morbdo.ReliabilityProblem(
    variables,
    objectives={"cost": "build", "pf": morbdo.FailureProbability("breaking")},
    constraints=constraints,
    quantities=quantities,
)
