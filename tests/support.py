"""Problems, right answers and judges for the tests. The judges share no code with the package."""

import functools
import importlib
from collections import Counter

import moocore
import numpy as np
from scipy.optimize import minimize

import morbdo

# Of exact fronts with about 300 points: both ends, and the hypervolume with the objectives scaled to
# those ends and the reference point at (1.1, 1.1).
FRONTS = {
    ("two_bar_truss", 0): ((574763.04, 2.9194313), (1570796.3, 1.1101768), 0.919795),
    ("two_bar_truss", 2): ((831230.91, 1.9334496), (1570796.3, 1.1101768), 0.864151),
    ("two_bar_truss", 2.6): ((968421.97, 1.6595484), (1570796.3, 1.1101768), 0.856593),
    ("two_bar_truss", 3): ((1087777.5, 1.4774558), (1570796.3, 1.1101768), 0.858070),
    ("constr", 0): ((0.38888889, 9.0), (1.0, 1.0), 0.990495),
    ("constr", 3): ((0.47944274, 7.3001418), (1.0, 1.0), 0.955878),
    ("curved_boundary", 0): ((1.4824756, 9.1002833), (4.472136, 1.0), 0.959686),
    ("curved_boundary", 3): ((2.5420361, 7.4675241), (7.0235487, 1.3116894), 1.022937),
}

EXAMPLES = {
    "three_limit_states": 6.72566,
    "hock_schittkowski": 27.74657,
    "speed_reducer": 3038.613,
    "two_disciplines": 15.18429,
    "coupled_limit_states": 6.72566,
}


def builtin(name):
    return importlib.import_module(f"morbdo.problems.{name}").problem


def quality(name, front):
    """The hypervolume ratio, and the greater error of the two ends as a share of the range."""
    first, last, volume = FRONTS[name, front.beta]
    ends = np.array([first, last])
    low, span = ends.min(axis=0), np.ptp(ends, axis=0)
    ratio = moocore.hypervolume((front.F - low) / span, ref=[1.1, 1.1]) / volume
    return ratio, np.abs((front.F[[0, -1]] - ends) / span).max()


def restated(problem, **changes):
    parts = ("variables", "objectives", "constraints", "quantities", "correlation", "guesses", "units")
    return morbdo.ReliabilityProblem(**{**{part: getattr(problem, part) for part in parts}, **changes})


def started(problem, **starts):
    """The problem with these starts and no others."""
    variables = {
        name: morbdo.Design(v.lower, v.upper, std=v.std, start=starts.get(name))
        if isinstance(v, morbdo.Design)
        else v
        for name, v in problem.variables.items()
    }
    return restated(problem, variables=variables)


def counted(problem):
    """The problem with a counter of points inside every function, and that counter."""
    seen = Counter()

    def wrap(name, function):
        if not callable(function):
            return function

        @functools.wraps(function)
        def counting(**inputs):
            seen[name] += np.size(next(iter(inputs.values())))
            return function(**inputs)

        return counting

    parts = {
        part: {name: wrap(name, function) for name, function in getattr(problem, part).items()}
        for part in ("quantities", "objectives", "constraints")
    }
    return restated(problem, **parts), seen


def limit_state(g, correlation=None, **variables):
    """A problem with the one constraint g, and a design variable that plays no part."""
    return morbdo.ReliabilityProblem(
        {"unused": morbdo.Design(0, 1), **variables}, {"f": "unused"}, {"g": g}, correlation=correlation
    )


def straight(std=0.05, f1=lambda x1: x1):
    """A problem whose front at β = 3 is f2 = 1.2 + 3 std − f1."""
    return morbdo.ReliabilityProblem(
        {"x1": morbdo.Design(0, 1), "x2": morbdo.Design(0, 1, std=std)},
        {"f1": f1, "f2": lambda x1, x2: 1 - x1 + x2},
        {"g": lambda x2: 0.2 - x2},
    )


@functools.cache
def _sphere(size, count):
    if size == 2:
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
        return np.column_stack([np.cos(angles), np.sin(angles)])
    u = np.random.default_rng(0).standard_normal((count, size))
    return u / np.linalg.norm(u, axis=1, keepdims=True)


def worst_on_sphere(g, size, beta, starts=1):
    """The greatest g(u) with ‖u‖ = β: by brute force, refined with BFGS beyond two dimensions."""
    directions = _sphere(size, 4000)
    values = g(beta * directions)
    if size == 2:
        return values.max()
    scale = np.ptp(values) or 1.0
    best = directions[np.argsort(-values)[:starts]]
    lowest = (minimize(lambda v: -g(beta * v[None] / np.linalg.norm(v))[0] / scale, v).fun for v in best)
    return -min(lowest) * scale


def truss_limits(x, u):
    (d, H), (P, B, E, t) = x, (np.array([150e3, 750, 2.1e5, 2.5]) + u * [5e3, 10, 5e3, 0.4]).T
    squared = B**2 + H**2
    stress = P * np.sqrt(squared) / (2 * np.pi * t * d * H)
    return np.array([stress - 400, stress - np.pi**2 * E * (t**2 + d**2) / (8 * squared)])


def constr_limits(x, u):
    a, b = (x + 0.03 * u).T
    return np.array([6 - b - 9 * a, 1 + b - 9 * a])


def curved_limits(x, u):
    a, b = (x + 0.3 * u).T
    return np.array([1 - a * a * b / 20, 1 - 80 / (a * a + 8 * b + 5)])


def car_limits(x, u):
    """Through the problem's plain formulas, not through the package."""
    module = importlib.import_module("morbdo.problems.car_side_impact")
    values = np.array([*x, 0.345, 0.192, 0, 0]) + u * [*[0.03] * 7, 0.006, 0.006, 10, 10]
    named = {f"x{i + 1}": column for i, column in enumerate(values.T)}
    return np.array(
        [
            f(*(named[name] for name in f.__code__.co_varnames)) - module.LIMITS[key]
            for key, f in module.problem.quantities.items()
        ]
    )


LIMITS = {
    "two_bar_truss": (truss_limits, 4),
    "constr": (constr_limits, 2),
    "curved_boundary": (curved_limits, 2),
    "car_side_impact": (car_limits, 11),
}


def short_of(name, X, beta, starts=1):
    """The designs that fail somewhere at a distance of β − 0.01."""
    limits, size = LIMITS[name]

    def fails(x):
        rough = limits(x, (beta - 0.01) * _sphere(size, 4000))
        near = np.flatnonzero(rough.max(axis=1) > -0.5 * np.ptp(rough, axis=1))
        return any(
            worst_on_sphere(lambda u, j=j: limits(x, u)[j], size, beta - 0.01, starts) > 0 for j in near
        )

    return [x for x in X if fails(x)]
