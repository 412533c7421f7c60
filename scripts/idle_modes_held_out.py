"""More problems like those of `idle_modes`, kept for judging a surrogate method and not for tuning it."""

from functools import reduce

import numpy as np
from numpy import ndarray

from morbdo import Design, Gumbel, LogNormal, Normal, ReliabilityProblem


def worst(*usages: ndarray) -> ndarray:
    """The greatest usage less one. The idle mode is given last."""
    return reduce(np.maximum, usages) - 1


def shrink_fit() -> ReliabilityProblem:
    """A shrunk-on hub that may yield. Idle: it slips, when warm and slippery under a peak of torque."""

    def g(fit: ndarray, L: ndarray, warmth: ndarray, mu: ndarray, T: ndarray, fy: ndarray) -> ndarray:
        return worst(3.7 * fit / fy, (T / (3 * mu * L) + 0.7 * warmth) / fit)

    variables = {
        "fit": Design(50, 110, std=2),
        "L": Design(22, 70),
        "warmth": Normal(10, 6),
        "mu": LogNormal(0.14, cov=0.18),
        "T": Gumbel(400, cov=0.25),
        "fy": LogNormal(360, cov=0.05),
    }
    return ReliabilityProblem(variables, {"length": "L"}, {"usage": g})


def stiffened_tank() -> ReliabilityProblem:
    """A ringed tank that may burst. Idle: its shell buckles under a rare vacuum, if out of round."""

    def g(t: ndarray, span: ndarray, p: ndarray, vacuum: ndarray, shape: ndarray, fy: ndarray) -> ndarray:
        collapse = 2.9e5 * shape / span * (t / 1500) ** 2.5
        return worst(1500 * p / (t * fy), vacuum / collapse)

    variables = {
        "t": Design(5, 14, cov=0.03),
        "span": Design(1, 6),
        "p": Normal(1.2, 0.06),
        "vacuum": Gumbel(0.045, cov=0.45),
        "shape": LogNormal(0.7, cov=0.18),
        "fy": LogNormal(250, cov=0.06),
    }
    return ReliabilityProblem(variables, {"cost": lambda t, span: t + 2 / span}, {"usage": g})


def cable_ageing() -> ReliabilityProblem:
    """A feeder whose voltage may drop. Idle: its insulation ages, exponentially in its temperature."""

    def g(A: ndarray, current: ndarray, ground: ndarray, resistivity: ndarray) -> ndarray:
        core = ground + 0.085 * current**2 * (0.3 + resistivity) / (A + 20)
        return worst(0.34 * current / A, 2 ** ((core - 90) / 15))

    variables = {
        "A": Design(50, 160, cov=0.01),
        "current": Normal(200, 12),
        "ground": Normal(18, 4),
        "resistivity": LogNormal(1, cov=0.25),
    }
    return ReliabilityProblem(variables, {"section": "A"}, {"usage": g})


def thermowell() -> ReliabilityProblem:
    """A thermowell that pressure may crush. Idle: vortices shed near its natural frequency."""

    def g(d: ndarray, L: ndarray, p: ndarray, v: ndarray, strouhal: ndarray, mount: ndarray) -> ndarray:
        r = 1e3 * strouhal * v / d / (7.2e5 * mount * d / L**2)
        return worst(0.03 * p * d**2 / (d**2 - 100), 0.0013 * v**2 / np.hypot(1 - r**2, 0.2 * r))

    variables = {
        "d": Design(16, 30, std=0.1),
        "L": Design(140, 250),
        "p": Normal(20, 1),
        "v": Gumbel(14, cov=0.12),
        "strouhal": Normal(0.2, 0.012),
        "mount": LogNormal(0.85, cov=0.06),
    }
    return ReliabilityProblem(
        variables, {"error": lambda d, L: 1e3 * np.exp(-L / (12 * np.sqrt(d))) + 0.1 * d**2}, {"usage": g}
    )


def cofferdam() -> ReliabilityProblem:
    """A sheet pile that may bend or kick out. Idle: the floor boils, when a flood meets a weak layer."""

    def g(W: ndarray, D: ndarray, earth: ndarray, river: ndarray, pit: ndarray, gradient: ndarray) -> ndarray:
        push = earth + 1.5 * (river - pit)
        return worst(push * (16 + 1.6 * D) / W, push / (20 * D), (river - pit) / (1.8 * D * gradient))

    variables = {
        "W": Design(500, 1500, cov=0.02),
        "D": Design(2.5, 7, std=0.1),
        "earth": Normal(30, 2),
        "river": Gumbel(3.5, 0.6),
        "pit": Normal(1.5, 0.3),
        "gradient": LogNormal(0.9, cov=0.2),
    }
    return ReliabilityProblem(variables, {"steel": lambda W, D: np.sqrt(W) * (6 + D)}, {"usage": g})


def corroded_bar() -> ReliabilityProblem:
    """A slab's bars that may yield. Idle: chlorides reach them through thin, porous cover."""

    def g(
        A: ndarray, cover: ndarray, M: ndarray, diffusion: ndarray, salt: ndarray, threshold: ndarray
    ) -> ndarray:
        chloride = salt * np.exp(-(cover**2) / (150 * diffusion))
        return worst(2200 * M / (A * (250 - cover)), chloride / threshold)

    variables = {
        "A": Design(700, 1600, cov=0.02),
        "cover": Design(35, 90, std=4),
        "M": Normal(80, 5),
        "diffusion": LogNormal(4, cov=0.35),
        "salt": LogNormal(2, cov=0.25),
        "threshold": LogNormal(0.6, cov=0.2),
    }
    return ReliabilityProblem(variables, {"steel": "A"}, {"usage": g})


def journal_bearing() -> ReliabilityProblem:
    """A plain bearing that may overheat. Idle: the film wears through under a shock, with thin oil."""

    def g(L: ndarray, c: ndarray, speed: ndarray, oil: ndarray, W: ndarray, roughness: ndarray) -> ndarray:
        film = c / (1 + 0.55 * W * c**2 / (oil * speed * L**3))
        return worst(0.35 + 0.018 * oil * speed**2 * L / c**2, roughness / film)

    variables = {
        "L": Design(25, 70),
        "c": Design(25, 90, std=2),
        "speed": Normal(300, 10),
        "oil": LogNormal(0.02, cov=0.12),
        "W": Gumbel(3e3, cov=0.3),
        "roughness": LogNormal(2, cov=0.3),
    }
    return ReliabilityProblem(variables, {"cost": lambda L, c: L + 0.1 * c}, {"usage": g})


def cam_follower() -> ReliabilityProblem:
    """A cam that may pit: width against spring force. Idle: the follower leaves it at overspeed."""

    def g(w: ndarray, spring: ndarray, speed: ndarray, m: ndarray, limit: ndarray) -> ndarray:
        return worst(110 * np.sqrt(spring / w) / limit, 0.02 * m * speed**2 / spring)

    variables = {
        "w": Design(8, 22, std=0.1),
        "spring": Design(350, 900, cov=0.04),
        "speed": Gumbel(300, cov=0.12),
        "m": Normal(0.12, 0.008),
        "limit": LogNormal(900, cov=0.04),
    }
    return ReliabilityProblem(
        variables, {"width": "w", "softness": lambda spring: 1e3 / spring}, {"usage": g}
    )


def swept_fin() -> ReliabilityProblem:
    """A fin that may break or flex: skin against spar. Idle: twist, growing steeply towards divergence."""

    def g(skin: ndarray, spar: ndarray, v: ndarray, offset: ndarray, G: ndarray, fy: ndarray) -> ndarray:
        bending, r = spar + 60 * skin, v**2 * offset / (G * (18 * skin + 0.08 * spar))
        return worst(8 * v**2 / (bending * fy), 0.02 * v**2 / bending, 0.25 * r / np.hypot(1 - r, 0.05))

    variables = {
        "skin": Design(1, 4, cov=0.03),
        "spar": Design(100, 400, cov=0.02),
        "v": Normal(100, 6),
        "offset": Normal(0.05, 0.025),
        "G": LogNormal(27, cov=0.08),
        "fy": LogNormal(300, cov=0.05),
    }
    return ReliabilityProblem(variables, {"skin_gauge": "skin", "spar_area": "spar"}, {"usage": g})


def hoist_brake() -> ReliabilityProblem:
    """A brake that may slip: radius against mass. Idle: the disc overheats in a fast stop of a heavy load."""

    def g(R: ndarray, mass: ndarray, load: ndarray, v: ndarray, mu: ndarray, start: ndarray) -> ndarray:
        heat = 0.2 * load * v**2 / (mass * (0.4 + R / 300))
        return worst(0.05 * load / (mu * R), (start + heat) / 400)

    variables = {
        "R": Design(120, 300),
        "mass": Design(4, 16, cov=0.02),
        "load": Normal(1000, 70),
        "v": Gumbel(2, cov=0.2),
        "mu": Normal(0.4, 0.02),
        "start": Normal(40, 10),
    }
    return ReliabilityProblem(variables, {"radius": "R", "disc": "mass"}, {"usage": g})


PROBLEMS: dict[str, ReliabilityProblem] = {
    "shrink_fit": shrink_fit(),
    "stiffened_tank": stiffened_tank(),
    "cable_ageing": cable_ageing(),
    "thermowell": thermowell(),
    "cofferdam": cofferdam(),
    "corroded_bar": corroded_bar(),
    "journal_bearing": journal_bearing(),
    "cam_follower": cam_follower(),
    "swept_fin": swept_fin(),
    "hoist_brake": hoist_brake(),
}

#: The optimum at β = 3 of each problem with one objective, found with the modes as separate constraints.
OPTIMA: dict[str, float] = {
    "shrink_fit": 33.03,
    "stiffened_tank": 9.7844,
    "cable_ageing": 102.57,
    "thermowell": 70.627,
    "cofferdam": 287.17,
    "corroded_bar": 1069.5,
    "journal_bearing": 56.325,
}
