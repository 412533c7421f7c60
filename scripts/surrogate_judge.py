"""A problem's own formulas as one slow function, and a search on them that shares no code with morbdo."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import special

import morbdo

_SAMPLES, _STARTS, _STEPS, _TRIES = 400, 3, 40, 6


def evaluate(problem: morbdo.ReliabilityProblem, source: Any, known: dict[str, Any]) -> Any:
    """A function or a name, given some `known` values, to which the quantities found on the way are added."""
    if callable(source):
        return source(*(evaluate(problem, name, known) for name in inspect.signature(source).parameters))
    if source not in known:
        for key, function in {**problem.objectives, **problem.quantities}.items():
            if key == source:
                known[source] = evaluate(problem, function, known)
            elif isinstance(key, tuple) and source in key:
                known.update(zip(key, evaluate(problem, function, known), strict=True))
    return known[source]


def limit_states(problem: morbdo.ReliabilityProblem, values: Mapping[str, Any]) -> list[Any]:
    """Each constraint's g."""
    known, found = dict(values), []
    for stated in problem.constraints.values():
        if not isinstance(stated, morbdo.Constraint):
            stated = morbdo.Constraint(stated, upper=0)
        value = evaluate(problem, stated.source, known)
        found.append(value - stated.upper if stated.lower is None else stated.lower - value)
    return found


def slowed(
    problem: morbdo.ReliabilityProblem, spoil: Callable[[ndarray, dict[str, float]], Any] | None = None
) -> morbdo.ReliabilityProblem:
    """The problem with all constraints in one slow function of all variables; `spoil` changes them."""
    names = list(problem.variables)

    def simulate(*values: float) -> Any:
        named = dict(zip(names, values, strict=True))
        g = np.array(limit_states(problem, named))
        return tuple(g if spoil is None else spoil(g, named))

    kind = inspect.Parameter.POSITIONAL_ONLY
    simulate.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])  # type: ignore[attr-defined]
    outputs = tuple(f"{name}_found" for name in problem.constraints)
    return morbdo.ReliabilityProblem(
        problem.variables,
        problem.objectives,
        {name: morbdo.Constraint(output) for name, output in zip(problem.constraints, outputs, strict=True)},
        quantities={**problem.quantities, outputs: morbdo.pointwise(simulate)},
        correlation=problem.correlation,
    )


def _values(problem: morbdo.ReliabilityProblem, X: ndarray, u: ndarray) -> dict[str, ndarray]:
    """The variables at rows of designs and standard normals. Only normal variables may be correlated."""
    names = list(problem.variables)
    matrix = np.eye(len(names))
    for (first, second), value in problem.correlation.items():
        matrix[names.index(first), names.index(second)] = matrix[names.index(second), names.index(first)] = (
            value
        )
    means, values = iter(X.T), {}
    for (name, variable), z in zip(problem.variables.items(), np.linalg.cholesky(matrix) @ u.T, strict=True):
        if isinstance(variable, morbdo.Design):
            values[name] = (mean := next(means)) + z * (variable.std or (variable.cov or 0) * mean)
        elif isinstance(variable, morbdo.LogNormal):
            variance = np.log1p((variable.std / variable.mean) ** 2)
            values[name] = variable.mean * np.exp(z * variance**0.5 - variance / 2)
        elif isinstance(variable, morbdo.Gumbel):
            reduced = -np.log(-special.log_ndtr(z)) - np.euler_gamma
            values[name] = variable.mean + variable.std * 6**0.5 / np.pi * reduced
        else:
            values[name] = variable.mean + variable.std * z
    return values


def shortfall(problem: morbdo.ReliabilityProblem, X: ndarray, beta: float) -> float:
    """By how much the worst of the designs X is below β; negative, down to −0.5, if all are above it.

    The best few of many points of each sphere climb, by the gradient or at random, whichever gains more.
    The distance to failure is then found along their rays. A point without a value fails.
    """
    rng = np.random.default_rng(0)
    random = np.array([bool(v.std or getattr(v, "cov", 0)) for v in problem.variables.values()])

    def on_sphere(u: ndarray) -> ndarray:
        return beta * random * u / (np.linalg.norm(random * u, axis=-1, keepdims=True) + 1e-300)

    def table(designs: ndarray, u: ndarray) -> ndarray:
        """designs × their points × constraints."""
        with np.errstate(all="ignore"):
            values = _values(problem, np.repeat(designs, u.shape[1], axis=0), u.reshape(-1, len(random)))
            g = np.stack(np.broadcast_arrays(*limit_states(problem, values)), axis=-1)
        return np.where(np.isnan(g), 1e300, g).reshape(*u.shape[:2], -1)

    u = on_sphere(rng.standard_normal((len(X), _SAMPLES, len(random))) ** rng.choice([1, 3], (_SAMPLES, 1)))
    g = table(X, u)
    design, constraint = np.nonzero(g.max(axis=1) > -np.ptp(g, axis=1))
    if not len(design):
        return -0.5
    best = np.argsort(-g[design, :, constraint], axis=1)[:, :_STARTS]
    u = u[design[:, None], best].reshape(-1, 1, len(random))
    designs, constraint = X[np.repeat(design, _STARTS)], np.repeat(constraint, _STARTS)
    rows = np.arange(len(u))

    def own(points: ndarray) -> ndarray:
        return table(designs, points)[rows, :, constraint]

    for step in range(_STEPS):
        away = beta * 0.85**step * rng.standard_normal((len(u), _TRIES, len(random))) / random.sum() ** 0.5
        trials = [u, u + away]
        if step % 5 == 0:
            towards = on_sphere(np.clip(own(u + 1e-4 * np.eye(len(random))) - own(u), -1e100, 1e100)[:, None])
            trials += [towards, u + towards]
        points = on_sphere(np.concatenate(trials, axis=1))
        u = points[rows, own(points).argmax(axis=1)][:, None]
    radii = beta + np.concatenate([np.linspace(-beta, -0.1, 30), np.arange(-0.09, 0.031, 0.001), [0.1, 0.5]])
    failing = (own(u / beta * radii[:, None]) > 0).any(axis=0)
    return float(beta - radii[failing].min(initial=radii[-1]))
