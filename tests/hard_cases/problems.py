"""The models of the hard cases that `support`, `outside` and `risk_problems` do not have.

Functions are written for batches, which the judge needs. `slowed` declares them slow for the solver.
"""

import functools
import zlib

import numpy as np
import outside
from risk_problems import least

from morbdo import (
    Catalogue,
    Constraint,
    Design,
    Gumbel,
    LogNormal,
    Maximize,
    Mean,
    Normal,
    Quantile,
    ReliabilityProblem,
    Std,
    pointwise,
)
from support import builtin, restated

STANDARD = Normal(0, 1)
Z95 = 1.6448536269514722  # the 95 % quantile of a standard normal


def slowed(problem):
    """The problem with its quantities declared slow, or its constraints if it has no quantities."""
    part = "quantities" if problem.quantities else "constraints"
    return restated(problem, **{part: {name: pointwise(f) for name, f in getattr(problem, part).items()}})


def noise(*inputs):
    """A number between −1 and 1 that is the same whenever the inputs are, as the error of a mesh is."""
    return np.random.default_rng(zlib.crc32(np.array(inputs, dtype=float).tobytes())).uniform(-1, 1)


# Built-in problems, restated for the judge or with one slow function.


def two_disciplines_solved():
    """`two_disciplines` with its coupling solved in closed form."""
    quantities = {"y12": lambda ds, xs, d1, d2: ds + xs + (d1 + d2) / 2, "y21": lambda d1, d2: (d2 - d1) / 2}
    return restated(builtin("two_disciplines"), quantities=quantities)


def ten_bar_in_batches():
    """`ten_bar` by the force method: the two redundant forces of many points are found at once."""
    lengths, balance = outside.BAR_LENGTHS, (outside._STRAIN * outside.BAR_LENGTHS[:, None]).T
    carrying, redundant = -np.linalg.pinv(balance)[:, [3, 7]], np.linalg.svd(balance)[2][8:].T

    def analysis(A, P, E):
        forces, flexibility = carrying @ P, lengths[:, None] / (E * A)
        matrices = np.einsum("bi,bp,bj->pij", redundant, flexibility, redundant)
        gaps = (flexibility * forces).T @ redundant
        forces = forces - redundant @ np.linalg.solve(matrices, gaps[..., None])[..., 0].T
        return np.abs(forces / A), carrying[:, 0] @ (flexibility * forces)

    return restated(builtin("ten_bar"), quantities={("stress", "tip"): analysis})


def stepped_beam_by_superposition():
    """`stepped_beam` is linear in its loads, so two runs of CalculiX serve for all points of a design."""
    problem = builtin("stepped_beam")
    ((outputs, calculix),) = problem.quantities.items()
    loads = np.array([[4000.0, 500.0], [6000.0, 500.0]])

    @functools.cache
    def influence(b, h1, h2):
        runs = [calculix(b=b, h1=h1, h2=h2, E=210e3, P=P, Q=Q) for P, Q in loads]
        return np.linalg.solve(loads, [[run[name] for name in outputs] for run in runs])

    def analysis(b, h1, h2, P, Q):
        designs, which = np.unique(np.column_stack([b, h1, h2]), axis=0, return_inverse=True)
        lines = np.array([influence(*design) for design in designs.tolist()])[which]
        return tuple(np.einsum("lp,plo->op", np.abs([P, Q]), lines))

    return restated(problem, quantities={outputs: analysis})


def in_one_function(name):
    """A built-in problem whose constraints all come from one function of all its variables."""
    problem = builtin(name)
    functions, variables = list(problem.constraints.values()), list(problem.variables)

    def analysis(*values):
        named = dict(zip(variables, values, strict=True))
        return tuple(f(*(named[each] for each in f.__code__.co_varnames)) for f in functions)

    outputs = {key: f"{key}_found" for key in problem.constraints}
    quantities = {tuple(outputs.values()): outside.taking(variables, analysis)}
    return restated(problem, quantities=quantities, constraints=outputs, units={})


def with_its_objective(name):
    """A built-in problem whose objective and constraints all come from one function."""
    problem = builtin(name)
    functions = {**problem.objectives, **problem.constraints}

    def everything(**x):
        return tuple(f(*(x[each] for each in f.__code__.co_varnames)) for f in functions.values())

    objectives, constraints = (
        {key: key for key in part} for part in (problem.objectives, problem.constraints)
    )
    return ReliabilityProblem(
        problem.variables, objectives, constraints, quantities={tuple(functions): everything}
    )


def slow_truss():
    """`two_bar_truss` with both limit states in one slow function."""

    def analysis(d, H, P, B, E, t):
        stress = P * np.hypot(B, H) / (2 * np.pi * t * d * H)
        return stress - 400, stress - np.pi**2 * E * (t**2 + d**2) / (8 * (B**2 + H**2))

    truss = builtin("two_bar_truss")
    quantities = {"length": truss.quantities["length"], ("y", "b"): pointwise(analysis)}
    return restated(truss, quantities=quantities, constraints={"yielding": "y", "buckling": "b"}, units={})


def lightest_car():
    car = builtin("car_side_impact")
    return restated(car, objectives={"weight": car.objectives["weight"]}, units={})


# Hard for the search over designs.


def sections(count):
    """The lightest of sixty sections, in no order, for each of `count` members; and the least total area."""
    rng = np.random.default_rng(5)
    area = rng.uniform(10, 100, 60)
    modulus = area**1.5 * rng.uniform(0.6, 1.4, 60)
    shares = np.linspace(0.5, 5, count)
    rows = {f"S{i}": {"area": area[i], "modulus": modulus[i]} for i in range(60)}
    problem = ReliabilityProblem(
        {"section": Catalogue(rows, size=count), "M": Normal(100, 10)},
        {"mass": lambda area: area.sum(axis=0)},
        {"g": lambda M, modulus: np.multiply.outer(shares, M) - modulus},
    )
    return problem, sum(area[130 * share < modulus].min() for share in shares)


def coil_spring():
    """Arora's spring with a whole number of coils, and no scatter."""
    return ReliabilityProblem(
        {"d": Design(0.05, 2), "D": Design(0.25, 1.3), "N": Design(2, 15, integer=True)},
        {"mass": lambda d, D, N: (N + 2) * D * d**2},
        {
            "travel": lambda d, D, N: 1 - D**3 * N / (71785 * d**4),
            "shear": lambda d, D: (4 * D**2 - d * D) / (12566 * (D * d**3 - d**4)) + 1 / (5108 * d**2) - 1,
            "surge": lambda d, D, N: 1 - 140.45 * d / (D**2 * N),
            "size": lambda d, D: (d + D) / 1.5 - 1,
        },
    )


def blend():
    """Three shares that sum to one. Along the front a runs from 0.4 to 0.8, and f2 = a² + ⅔ (1 − a)²."""
    return ReliabilityProblem(
        {name: Design(0.01, 1) for name in "abc"} | {"q": Normal(1, 0.1)},
        {"f1": lambda a: 1 - a, "f2": lambda a, b, c: a**2 + b**2 + 2 * c**2},
        {"g": lambda a, q: a * q - 1.04, "sum": Constraint(lambda a, b, c: a + b + c, equals=1)},
    )


def loose_product():
    """An optimum near 3.6 in bounds that reach to 1e20."""
    return ReliabilityProblem(
        {"x": Design(1e-3, 1e20), "y": Design(1e-3, 1e20), "q": Normal(10, 1)},
        {"f": lambda x, y: x + y},
        {"g": lambda x, y, q: q / (x * y) - 1},
    )


def tanaka():
    """Tanaka's problem TNK, whose front lies in pieces along a wavy circle."""
    return ReliabilityProblem(
        {name: Design(1e-3, np.pi, std=0.01) for name in "xy"},
        {"f1": "x", "f2": "y"},
        {
            "wave": lambda x, y: 1 + 0.1 * np.cos(16 * np.arctan2(x, y)) - x**2 - y**2,
            "disc": lambda x, y: (x - 0.5) ** 2 + (y - 0.5) ** 2 - 0.5,
        },
    )


def cantilever(spoil=lambda g, w, X: g):
    """The least section under two tip loads. `spoil` changes its limit state as a simulation might."""

    def yielding(w, t, X, Y, R):
        return spoil(600 * (Y / t + X / w) / (w * t * R) - 1, w, X)

    loads = {"X": Normal(500, 100), "Y": Normal(1000, 100), "R": Normal(4e4, 2e3)}
    return ReliabilityProblem(
        {"w": Design(1, 5), "t": Design(1, 5), **loads}, {"area": lambda w, t: w * t}, {"g": yielding}
    )


# Hard for the search for most probable points.


def segments(count):
    """A beam of ten heights, with the stresses of `count` elements from one slow function."""
    i = np.arange(count)
    return ReliabilityProblem(
        {"h": Design(0.1, 5, size=10, cov=0.02), "q": Gumbel(10, cov=0.1), "s": LogNormal(5, cov=0.05)},
        {"depth": lambda h: h.sum(axis=0)},
        {"yielding": Constraint("stress", upper="s")},
        quantities={"stress": pointwise(lambda h, q: (1 - i / count) * q / h[10 * i // count] ** 2)},
    )


def greatest_stress():
    """The same beam with the greatest of its ten stresses as one constraint, which so has ten MPPs."""
    moments = 1 - np.arange(10) / 10
    greatest = {"g": lambda h, q, s: (moments * (q / h**2).T).T.max(axis=0) - s}
    return restated(segments(10), constraints=greatest, quantities={})


def own_variables(count):
    """Elements that each read a random variable of their own, beside one that they share."""
    return least(lambda U0, U, d: U0 + 0.05 * U - d, 0, 10, U0=STANDARD, U=Normal(0, 1, size=count))


def fan(count=200):
    """A front along which the binding one of many planes changes; and the planes' normals."""
    angles = np.linspace(0.1, 1.47, count)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    problem = ReliabilityProblem(
        {"x": Design(0, 2, size=2, std=0.05)},
        {"f1": lambda x: x[0], "f2": lambda x: x[1]},
        {"clearance": lambda x: normals @ (2 - x) - 1.5},
    )
    return problem, normals


def curved_ridge():
    """RP25 of the TNO reliability challenge, whose MPP lies on the kink between two limit states."""
    return least(
        lambda d, a, b: -np.maximum(a**2 - 8 * b + 16, 32 - 16 * a + b) - d, -5, 5, a=STANDARD, b=STANDARD
    )


def short_fields():
    """An input deck that keeps three decimals, which makes a staircase of the limit state."""
    return ReliabilityProblem(
        {"w": Design(0.1, 3), "c": LogNormal(0.02, 0.002), "V": LogNormal(100, 10)},
        {"f": "w"},
        {"g": lambda w, c, V: V - 1e4 * np.round(w, 3) * np.round(c, 3)},
    )


def plate(thickest, **objectives):
    """The greatest load on a plate whose steel is weaker beyond 40 mm."""
    return ReliabilityProblem(
        {"t": Design(25, thickest, std=1), "F": Design(1e3, 1.2e4, cov=0.08)},
        {"load": Maximize("F"), **objectives},
        {"g": lambda t, F: F / t - np.where(t <= 40, 265, 245)},
    )


def slanted_step():
    """A plane with a step whose edge follows no axis; and the least d."""

    def g(a, b, c, d):
        return 0.6 * b + 0.8 * c + 1.5 * (np.cos(0.8) * a + np.sin(0.8) * b > 2.4) - d

    along = 0.6 * np.sin(0.8)
    return least(g, 0, 10, a=STANDARD, b=STANDARD, c=STANDARD), 2.4 * along + 1.8 * (
        1 - along**2
    ) ** 0.5 + 1.5


def strut():
    """An eccentrically loaded tube. Its stress has a pole at the Euler load, and looks safe beyond it."""
    return ReliabilityProblem(
        {"d": Design(30, 120, cov=0.01), "t": Design(2, 8, cov=0.04), "P": Gumbel(8e4, cov=0.1)}
        | {"e": Normal(10, 2), "fy": LogNormal(355, cov=0.07)},
        {"area": lambda d, t: np.pi * d * t},
        {"yielding": lambda stress, fy: stress / fy - 1, "buckling": lambda P, euler: P / euler - 1},
        quantities={
            "euler": lambda d, t: np.pi**3 * 210e3 * d**3 * t / (8 * 2500**2),
            "stress": lambda d, t, P, e, euler: P / (np.pi * d * t) * (1 + 4 * e / d * euler / (euler - P)),
        },
    )


def amplified():
    """A deflection that is amplified by Pe / (Pe − P), with nothing to keep P below Pe."""
    return ReliabilityProblem(
        {"Pe": Design(105, 400, cov=0.05), "P": Normal(100, 10), "e": Normal(1, 0.1)},
        {"stiffness": "Pe"},
        {"g": lambda Pe, P, e: e * Pe / (Pe - P) - 8},
    )


def roof():
    """A roof beam under snow and its anchor under wind, with the greater utilisation as the one output."""

    def utilisation(W, A, dead, snow, speed, shape, gust):
        bending = 32e3 * (dead + snow) / W
        uplift = 16e3 * (0.625e-3 * shape * gust * speed**2 - dead) / A
        return np.maximum(bending, uplift) / 300 - 1

    weather = {"snow": Gumbel(0.7, cov=0.25), "speed": Gumbel(22, cov=0.12)}
    weather |= {"shape": LogNormal(0.9, cov=0.2), "gust": LogNormal(1.7, cov=0.12)}
    return ReliabilityProblem(
        {"W": Design(100, 500, cov=0.05), "A": Design(20, 200, cov=0.05), "dead": Normal(0.8, 0.08)}
        | weather,
        {"cost": lambda W, A: W + A},
        {"g": utilisation},
    )


def portal_frame():
    """A rigid-plastic frame of five hinges, which fails by the worst of three mechanisms."""

    def collapse(M, H, V):
        sway = H / (M[0] + M[1] + M[3] + M[4])
        beam = V / (M[1] + 2 * M[2] + M[3])
        combined = (H + V) / (M[0] + 2 * M[2] + 2 * M[3] + M[4])
        return 5 * np.max([sway, beam, combined], axis=0) - 1

    hinges = Design(60, 300, cov=0.1, distribution=LogNormal, size=5)
    return ReliabilityProblem(
        {"M": hinges, "H": LogNormal(50, cov=0.3), "V": LogNormal(60, cov=0.3)},
        {"steel": lambda M: M.sum(axis=0)},
        {"g": collapse},
    )


# Targets for a system.


def separate_modes():
    """Three independent modes, whose costs differ a hundredfold."""
    return ReliabilityProblem(
        {f"d{i}": Design(0, 10) for i in (1, 2, 3)} | {f"U{i}": STANDARD for i in (1, 2, 3)},
        {"f": lambda d1, d2, d3: d1 + 10 * d2 + 100 * d3},
        {"g1": lambda U1, d1: U1 - d1, "g2": lambda U2, d2: U2 - d2, "g3": lambda U3, d3: U3 - d3},
    )


def rival_objectives():
    """Two objectives that compete only for the shares of a system's target."""
    return ReliabilityProblem(
        {"a": Design(0, 10), "b": Design(0, 10), "U": STANDARD, "V": STANDARD},
        {"f1": lambda a, b: a + 3 * b, "f2": lambda a, b: 3 * a + b},
        {"g": lambda U, a: U - a, "h": lambda V, b: V - b},
    )


def shifting_shares():
    """Three correlated planes, whose best shares of a system's target change along the front."""
    return ReliabilityProblem(
        {"a": Design(1, 12, std=0.1), "b": Design(1, 12, std=0.15), "c": Design(0.5, 8)}
        | {"P": Normal(5, 0.5), "Q": Normal(3, 0.4), "R": Normal(0, 0.3)},
        {"f1": lambda a, b, c: a + 1.5 * b + 1.2 * c, "f2": lambda a, c: 0.1 * a - c},
        {
            "g1": lambda P, Q, a, c: P + 0.5 * Q - a - 0.5 * c,
            "g2": lambda P, R, a, c: 0.5 * P + R - c - 0.3 * a,
            "g3": lambda P, Q, R, b, c: Q + 0.3 * P + R - b - 0.2 * c,
        },
    )


# Robust objectives. Each gives the problem, and the same with its statistics in closed form.


def turning_quantile():
    """A quantile whose worst direction turns with the design."""
    problem = ReliabilityProblem(
        {"a": Design(0.2, 5), "P": Normal(1, 0.6), "Q": Normal(4, 0.3)},
        {"cost": Quantile(lambda a, P, Q: a * P + Q / a, 0.95)},
    )
    return problem, restated(
        problem, objectives={"cost": lambda a: a + 4 / a + Z95 * np.hypot(0.6 * a, 0.3 / a)}
    )


def quadratic_loss():
    """Mean plus two deviations of a loss, whose variance in the valley is half interaction."""
    problem = ReliabilityProblem(
        {"a": Design(0, 9, std=0.1, start=8), "b": Normal(1, 0.1)},
        {"loss": Mean(lambda a, b: (a + b - 3) ** 2, plus=2)},
    )

    def exact(a):
        return (a - 2) ** 2 + 0.02 + 2 * np.sqrt(0.08 * (a - 2) ** 2 + 2 * 0.02**2)

    return problem, restated(problem, objectives={"loss": exact})


def mass_against_scatter():
    """A front of mass against the deviation of a deflection, which also has a limit."""
    problem = ReliabilityProblem(
        {"w": Design(1, 4), "h": Design(1, 4), "P": Normal(10, 2), "Q": Normal(5, 0.5)},
        {"mass": lambda w, h: w + h, "scatter": Std("tip")},
        {"limit": Constraint("tip", upper=12)},
        quantities={"tip": lambda w, h, P, Q: P / w + Q / h},
    )
    exact = {**problem.objectives, "scatter": lambda w, h: np.hypot(2 / w, 0.5 / h)}
    return problem, restated(problem, objectives=exact)


# Hard for a surrogate.


def bar(stress=lambda a, P: P / a):
    """The lightest bar whose stress stays below 10, which has a = 13."""
    return ReliabilityProblem(
        {"a": Design(5, 40), "P": Normal(100, 10)},
        {"area": "a"},
        {"yielding": Constraint("stress", upper=10)},
        quantities={"stress": stress},
    )


def bowl():
    """An objective alone, with no constraint."""

    def cost(x, y):
        return 2 + (x - 0.3) ** 2 + 3 * (y - 0.6) ** 2 + 0.3 * np.sin(3 * x * y)

    return ReliabilityProblem({"x": Design(0, 1), "y": Design(0, 1)}, {"cost": cost})


def three_heights():
    """A beam of three heights, with sixty stresses from one function."""
    share = np.linspace(1, 0.1, 60)
    return ReliabilityProblem(
        {"h": Design(0.5, 5, size=3), "q": Normal(10, 1)},
        {"total": lambda h: h.sum(axis=0)},
        {"yielding": Constraint("stress", upper=5)},
        quantities={"stress": lambda h, q: np.multiply.outer(share, q) / np.repeat(h, 20, axis=0) ** 2},
    )


def twin_modes():
    """Two independent modes of equal cost, which share a system's target equally."""
    return ReliabilityProblem(
        {"d": Design(1, 6, size=2), "u": Normal(0, 1, size=2)},
        {"size": lambda d: d.sum(axis=0)},
        {"g": lambda d, u: np.exp(u / 4) - np.exp(d / 4)},
    )


def far_mode():
    """One mode alone gives d = 3. A second, on the far side of the ball, needs 3.4."""
    return least(lambda d, u, v: np.maximum(u, -2 * u - 2.6 + 0.01 * v) - d, 1, 6, u=STANDARD, v=STANDARD)


def close_mode():
    """A cantilever whose limit on sway lies just under its limit on stress, in the same output."""

    def either(w, t, X, Y, R, E):
        stress, sway = 600 * (Y / t + X / w) / (w * t), 4e6 / (E * w * t) * np.hypot(Y / t**2, X / w**2)
        return np.maximum(stress / R, sway / 2.25) - 1

    return ReliabilityProblem(
        {"w": Design(1, 5), "t": Design(1, 5), "X": Normal(500, 100), "Y": Gumbel(1000, 100)}
        | {"R": LogNormal(4e4, 2e3), "E": Normal(29e6, 1.45e6)},
        {"area": lambda w, t: w * t},
        {"g": either},
    )


def sine_pockets():
    """The point nearest to a goal within the pockets of a sum of sines."""
    return ReliabilityProblem(
        {"x": Design(0, 3.7, std=0.05), "y": Design(0, 4, std=0.05)},
        {"distance": lambda x, y: (x - 3.7) ** 2 + (y - 4) ** 2},
        {"pocket": Constraint("waves"), "corner": lambda x, y: 3 - x - y},
        quantities={"waves": lambda x, y: x * np.sin(4 * x) + 1.1 * y * np.sin(2 * y)},
    )
