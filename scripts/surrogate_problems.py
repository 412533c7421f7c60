"""Problems on which to study surrogates: smooth, or with kinks, poles, ripples, noise or crashes."""

import importlib
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from morbdo import Design, Gumbel, LogNormal, Maximize, Normal, ReliabilityProblem


@dataclass(frozen=True)
class Case:
    """A problem of formulas, which are the truth, and what the slow function does to its constraints."""

    kind: str
    problem: ReliabilityProblem
    spoil: Callable[[ndarray, dict[str, float]], Any] | None = None
    beta: float = 3.0


def builtin(name: str) -> ReliabilityProblem:
    return importlib.import_module(f"morbdo.problems.{name}").problem


def cantilever(**constraints: Callable[..., ndarray]) -> ReliabilityProblem:
    """A rectangular section under two tip loads: the least area."""
    loads = {
        "X": Normal(500, 100),
        "Y": Gumbel(1000, 100),
        "R": LogNormal(4e4, 2e3),
        "E": Normal(29e6, 1.45e6),
    }
    return ReliabilityProblem(
        {"w": Design(1, 5), "t": Design(1, 5), **loads},
        {"area": lambda w, t: w * t},
        constraints,
        quantities={
            "stress": lambda w, t, X, Y: 600 * Y / (w * t**2) + 600 * X / (w**2 * t),
            "sway": lambda w, t, X, Y, E: 4e6 / (E * w * t) * np.hypot(Y / t**2, X / w**2),
        },
    )


def plane(std: float = 0.2, **constraints: Callable[..., ndarray]) -> ReliabilityProblem:
    """Two scattered design variables, each to be small."""
    return ReliabilityProblem(
        {"x": Design(1, 8, std=std), "y": Design(1, 8, std=std)}, {"f1": "x", "f2": "y"}, constraints
    )


def strut(front: bool, **constraints: Callable[..., ndarray]) -> ReliabilityProblem:
    """An eccentrically loaded tube. Its moment grows without bound at the Euler load, within the box."""
    variables = {
        "d": Design(30, 120, cov=0.01),
        "t": Design(2, 8, cov=0.04),
        "P": Gumbel(8e4, cov=0.1),
        "e": Normal(10, 2),
        "fy": LogNormal(355, cov=0.07),
    }
    return ReliabilityProblem(
        variables,
        {"area": lambda d, t: np.pi * d * t, **({"width": "d"} if front else {})},
        constraints,
        quantities={
            "euler": lambda d, t: np.pi**3 * 210e3 * d**3 * t / (8 * 2500**2),
            "stress": lambda d, t, P, e, euler: P / (np.pi * d * t) * (1 + 4 * e / d * euler / (euler - P)),
        },
    )


def mount() -> ReliabilityProblem:
    """The stiffest spring that isolates a machine. Its resonance, a damped pole, lies within the box."""

    def transmitted(k: ndarray, zeta: ndarray, m: ndarray, omega: ndarray) -> ndarray:
        r = omega * np.sqrt(m / k)
        return np.hypot(1, 2 * zeta * r) / np.hypot(1 - r**2, 2 * zeta * r) - 0.5

    variables = {
        "k": Design(5e3, 1.5e5, cov=0.05),
        "zeta": Design(0.02, 0.3, cov=0.1),
        "m": Normal(10, 0.5),
        "omega": Normal(100, 4),
    }
    return ReliabilityProblem(
        variables, {"stiffness": Maximize("k"), "damping": Maximize("zeta")}, {"force": transmitted}
    )


def tanaka() -> ReliabilityProblem:
    """Tanaka's problem TNK, whose front follows a wavy circle."""
    return ReliabilityProblem(
        {"x": Design(0.01, np.pi, std=0.02), "y": Design(0.01, np.pi, std=0.02)},
        {"f1": "x", "f2": "y"},
        {
            "wave": lambda x, y: 1 + 0.1 * np.cos(16 * np.arctan2(x, y)) - x**2 - y**2,
            "disc": lambda x, y: 2 * ((x - 0.5) ** 2 + (y - 0.5) ** 2) - 1,
        },
    )


def waves() -> ReliabilityProblem:
    """The point nearest to a goal within the pockets of a sum of sines."""
    return ReliabilityProblem(
        {"x": Design(0, 3.7, std=0.05), "y": Design(0, 4, std=0.05)},
        {"distance": lambda x, y: (x - 3.7) ** 2 + (y - 4) ** 2},
        {
            "pocket": lambda x, y: x * np.sin(4 * x) + 1.1 * y * np.sin(2 * y),
            "corner": lambda x, y: 3 - x - y,
        },
    )


def parabola() -> ReliabilityProblem:
    """A limit state that bends towards the origin, and so has two most probable points."""
    return ReliabilityProblem(
        {"d": Design(1, 12), "a": Normal(0, 1), "b": Normal(0, 1)},
        {"size": "d"},
        {"g": lambda d, a, b: b + 0.5 * (a - 0.1) ** 2 - d},
    )


def rounded(g: ndarray, inputs: dict[str, float]) -> ndarray:
    """Four digits of a ratio, as a report prints them."""
    return np.round(g, 4)


def noisy(size: float) -> Callable[[ndarray, dict[str, float]], ndarray]:
    """Noise that is the same whenever the inputs are, as that of a mesh is."""

    def spoil(g: ndarray, inputs: dict[str, float]) -> ndarray:
        rng = np.random.default_rng(zlib.crc32(np.array(list(inputs.values())).tobytes()))
        return g + size * rng.standard_normal(len(g))

    return spoil


def flaky(g: ndarray, inputs: dict[str, float]) -> ndarray:
    """One run in ten is lost, by chance."""
    return g * (np.nan if zlib.crc32(np.array(list(inputs.values())).tobytes()) % 10 == 0 else 1)


def hyperbola(x: ndarray, y: ndarray) -> ndarray:
    return 1 - x * y / 9 - 0.02 * x


def utilisation(stress: ndarray, R: ndarray) -> ndarray:
    return stress / R - 1


CASES = {
    "two_bar_truss": Case("smooth", builtin("two_bar_truss")),
    "curved_boundary": Case("smooth", builtin("curved_boundary")),
    "short_column": Case("smooth", builtin("short_column"), beta=2.5),
    "three_limit_states": Case("smooth", builtin("three_limit_states")),
    "speed_reducer": Case("smooth", builtin("speed_reducer")),
    "cantilever": Case("smooth", cantilever(yielding=utilisation, stiffness=lambda sway: sway - 2.25)),
    "two_mpps": Case("smooth", parabola()),
    "greatest_mode": Case(
        "kink", cantilever(either=lambda stress, R, sway: np.maximum(stress / R, sway / 2.25) - 1)
    ),
    "corner": Case("kink", plane(either=lambda x, y: np.maximum(1 - x**2 * y / 20, 1 - (x + 3 * y) / 11))),
    "notch": Case("kink", plane(g=lambda x, y: 7 - x - y - 0.4 * np.abs(x - y - 1))),
    "strut": Case(
        "pole",
        strut(False, yielding=lambda stress, fy: stress / fy - 1, buckling=lambda P, euler: P / euler - 1),
    ),
    "strut_front": Case(
        "pole",
        strut(True, yielding=lambda stress, fy: stress / fy - 1, buckling=lambda P, euler: P / euler - 1),
    ),
    "mount": Case("pole", mount()),
    "tanaka": Case("ripple", tanaka()),
    "waves": Case("ripple", waves()),
    "fine_ripple": Case(
        "ripple", cantilever(g=lambda stress, R, w, X: stress / R - 1 + 0.002 * np.sin(40 * w + X / 15))
    ),
    "swell": Case("ripple", plane(g=lambda x, y: hyperbola(x, y) + 0.02 * np.sin(3 * x))),
    "rounded": Case("noise", cantilever(yielding=utilisation), rounded),
    "slight_noise": Case("noise", plane(g=hyperbola), noisy(1e-4)),
    "noise": Case("noise", cantilever(yielding=utilisation), noisy(2e-3)),
    "flaky": Case("crash", plane(g=hyperbola), flaky),
    "crash_aside": Case(
        "crash", cantilever(yielding=lambda stress, R, w: np.where(w < 1.8, np.nan, stress / R - 1))
    ),
    "crash_at_end": Case("crash", plane(g=lambda x, y: np.where(y > 6.5, np.nan, hyperbola(x, y)))),
}
