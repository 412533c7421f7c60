"""The benchmark's yardsticks: exact fronts and true indices, from code that morbdo does not use."""

import inspect
from collections import Counter
from collections.abc import Callable
from typing import Any

import moocore
import numpy as np
from scipy.optimize import minimize

import morbdo


class Formulas:
    """A problem with independent normal variables, as plain functions of designs X and standard normals u."""

    def __init__(self, problem: morbdo.ReliabilityProblem) -> None:
        self.problem = problem
        self.designs = {name: v for name, v in problem.variables.items() if isinstance(v, morbdo.Design)}
        self.random = [name for name, variable in problem.variables.items() if variable.std]
        self.lower = np.array([design.lower for design in self.designs.values()])
        self.upper = np.array([design.upper for design in self.designs.values()])
        self.calls: Counter[str] = Counter()
        functions = [
            *problem.quantities.values(),
            *problem.objectives.values(),
            *problem.constraints.values(),
        ]
        self._takes = {f: list(inspect.signature(f).parameters) for f in functions if callable(f)}

    def _point(self, X: np.ndarray, u: np.ndarray | None) -> dict[str, Any]:
        point = {name: v.mean for name, v in self.problem.variables.items() if name not in self.designs}
        point |= dict(zip(self.designs, np.transpose(X), strict=True))
        for name, normal in zip(self.random, () if u is None else np.transpose(u), strict=False):
            point[name] = point[name] + self.problem.variables[name].std * normal
        return point

    def _value(self, source: Any, point: dict[str, Any]) -> Any:
        if isinstance(source, morbdo.Constraint):
            return self._value(source.source, point) - source.upper
        if not isinstance(source, str):
            return source(*(self._value(name, point) for name in self._takes[source]))
        if source not in point:
            point[source] = self._value(self.problem.quantities[source], point)
        return point[source]

    def F(self, X: np.ndarray) -> np.ndarray:
        point = self._point(X, None)
        return np.transpose([self._value(source, point) for source in self.problem.objectives.values()])

    def g(self, name: str, X: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        values = self._value(self.problem.constraints[name], self._point(X, u))
        self.calls[name] += np.size(values)
        return np.asarray(values)

    def _ray_index(self, x: np.ndarray, rays: np.ndarray) -> np.ndarray:
        """Along each ray, the distance to the first failure of any constraint, up to 5; by bisection."""
        low, high = np.zeros(len(rays)), np.full(len(rays), 5.0)
        for _ in range(24):
            middle = (low + high) / 2
            fails = np.any(
                [self.g(name, x, rays * middle[:, None]) > 0 for name in self.problem.constraints], axis=0
            )
            low, high = np.where(fails, low, middle), np.where(fails, middle, high)
        return low

    def index(self, x: np.ndarray) -> float:
        """The design's least first-order index, by a random search over directions that narrows in."""
        rng, best = np.random.default_rng(0), np.zeros(len(self.random))
        for width in 3.0 ** -np.arange(6):
            rays = np.vstack([best + width * rng.standard_normal((150, len(best))), best + 1e-12])
            rays /= np.linalg.norm(rays, axis=1, keepdims=True)
            distance = self._ray_index(x, rays)
            best = rays[distance.argmin()]
        return float(distance.min())

    def _worst(self, name: str, x: np.ndarray, beta: float) -> float:
        """By the advanced mean value iteration, which converges on the benchmark's limit states."""
        u, steps = np.zeros(len(self.random)), 1e-5 * np.eye(len(self.random))
        for _ in range(25):
            slope = self.g(name, x, u + steps) - self.g(name, x, u - steps)
            u = beta * slope / np.linalg.norm(slope)
        return float(self.g(name, x, u) / np.linalg.norm(slope) * 2e-5)

    def exact_front(self, beta: float, count: int = 300) -> np.ndarray:
        """F at evenly spread points of the front of two objectives, by a nested ε-constraint search."""

        def design(z: np.ndarray) -> np.ndarray:
            return self.lower + z * (self.upper - self.lower)

        def least(cost: Callable[[np.ndarray], float], z: np.ndarray, cap: float = 1e30) -> np.ndarray:
            def room(z: np.ndarray) -> list[float]:
                x = design(z)
                return [
                    1 - self.F(x)[0] / cap,
                    *(-self._worst(name, x, beta) for name in self.problem.constraints),
                ]

            limits, options = {"type": "ineq", "fun": room}, {"ftol": 1e-12}
            bounds = [(0, 1)] * len(z)
            return minimize(cost, z, method="SLSQP", bounds=bounds, constraints=limits, options=options).x

        def objective(i: int) -> Callable[[np.ndarray], float]:
            return lambda z: float(np.log(self.F(design(z))[i]))

        Z = np.array([least(objective(i), np.full(len(self.lower), 0.45)) for i in (0, 1)])
        for size in (9, 60, count):
            F = self.F(design(Z))
            along = np.append(0, np.cumsum(np.hypot(*np.diff(F / np.ptp(F, axis=0), axis=0).T)))
            places = np.linspace(0, along[-1], size)[1:-1]
            starts = np.transpose([np.interp(places, along, column) for column in Z.T])
            caps = np.interp(places, along, F[:, 0])
            Z = np.array(
                [Z[0], *(least(objective(1), z, cap) for z, cap in zip(starts, caps, strict=True)), Z[-1]]
            )
        # SLSQP may give up at a point that misses the target.
        worst = [max(self._worst(name, x, beta) for name in self.problem.constraints) for x in design(Z)]
        return self.F(design(Z[np.array(worst) < 1e-6]))


def hypervolume_ratio(F: np.ndarray, exact: np.ndarray) -> float:
    """With the objectives scaled to the exact front's range and the reference point at 1.1."""
    ours, theirs = (
        moocore.hypervolume((f - exact.min(axis=0)) / np.ptp(exact, axis=0), ref=[1.1, 1.1])
        for f in (F, exact)
    )
    return float(ours / theirs)
