"""Problems whose one output hides a mode that is idle near the means but shapes the optimum at β = 3."""

from functools import reduce

import numpy as np
from numpy import ndarray

from morbdo import Design, Gumbel, LogNormal, Normal, ReliabilityProblem


def worst(*usages: ndarray) -> ndarray:
    """The greatest usage less one. The idle mode is given last."""
    return reduce(np.maximum, usages) - 1


def bolted_joint() -> ReliabilityProblem:
    """A preloaded bolt that may yield. Idle: the joint opens under a high load with prying."""

    def g(A: ndarray, preload: ndarray, P: ndarray, prying: ndarray, fy: ndarray) -> ndarray:
        return worst(1e3 * (preload + 0.15 * P * prying) / (A * fy), 0.85 * P * prying / preload)

    variables = {
        "A": Design(70, 180, cov=0.02),
        "preload": Design(45, 130, cov=0.06),
        "P": Gumbel(18, cov=0.35),
        "prying": LogNormal(1.3, cov=0.15),
        "fy": LogNormal(640, cov=0.05),
    }
    return ReliabilityProblem(variables, {"area": "A"}, {"usage": g})


def reversed_tie() -> ReliabilityProblem:
    """A tubular tie that may yield. Idle: it buckles once wind outweighs its dead tension."""

    def g(d: ndarray, t: ndarray, dead: ndarray, live: ndarray, v: ndarray, fy: ndarray) -> ndarray:
        euler = np.pi**3 * 210 * d**3 * t / (8 * 3500**2)
        return worst(1e3 * (dead + live) / (np.pi * d * t * fy), (0.065 * v**2 - dead) / euler)

    variables = {
        "d": Design(25, 90, cov=0.01),
        "t": Design(2, 8, cov=0.04),
        "dead": Normal(60, 6),
        "live": Gumbel(70, cov=0.12),
        "v": Gumbel(24, cov=0.14),
        "fy": LogNormal(300, cov=0.06),
    }
    return ReliabilityProblem(variables, {"cost": lambda d, t: np.pi * d * (t + 1.5)}, {"usage": g})


def shaft_fatigue() -> ReliabilityProblem:
    """A shaft that may yield in torsion. Idle: fatigue damage, the sixth power of the bending stress."""

    def g(d: ndarray, T: ndarray, M: ndarray, limit: ndarray) -> ndarray:
        modulus = np.pi * d**3 / 32e3
        return worst(np.hypot(M, 0.87 * T) / (modulus * 260), (1.6 * M / (modulus * limit)) ** 6)

    variables = {
        "d": Design(25, 60, std=0.2),
        "T": Normal(900, 60),
        "M": LogNormal(330, cov=0.15),
        "limit": LogNormal(200, cov=0.1),
    }
    return ReliabilityProblem(variables, {"area": lambda d: np.pi * d**2 / 4}, {"usage": g})


def fan_beam() -> ReliabilityProblem:
    """A beam that carries a fan in bending. Idle: vibration, as the speed nears resonance from below."""

    def g(b: ndarray, h: ndarray, m: ndarray, speed: ndarray, fixity: ndarray, fy: ndarray) -> ndarray:
        r = speed / np.sqrt(0.07 * fixity * b * h**3 / m)
        return worst(6e4 * m / (b * h**2 * fy), 0.2 * r**2 / np.hypot(1 - r**2, 0.1 * r))

    variables = {
        "b": Design(30, 90, cov=0.01),
        "h": Design(75, 135, cov=0.01),
        "m": Normal(400, 25),
        "speed": Normal(60, 4),
        "fixity": LogNormal(1, cov=0.15),
        "fy": LogNormal(100, cov=0.06),
    }
    return ReliabilityProblem(variables, {"cost": lambda b, h: b * h + 0.005 * h**3}, {"usage": g})


def tip_rub() -> ReliabilityProblem:
    """A compressor stage whose tip gap leaks. Idle: rub, when the rotor grows much more than the casing."""

    def g(
        gap: ndarray, seal: ndarray, rotor: ndarray, casing: ndarray, runout: ndarray, flow: ndarray
    ) -> ndarray:
        return worst(5.5 * flow * gap / np.sqrt(seal), (0.006 * (rotor - casing) + runout) / gap)

    variables = {
        "gap": Design(0.4, 1.5, std=0.03),
        "seal": Design(10, 60),
        "rotor": Normal(420, 22),
        "casing": Normal(400, 22),
        "runout": LogNormal(0.08, cov=0.3),
        "flow": LogNormal(1, cov=0.05),
    }
    return ReliabilityProblem(variables, {"length": "seal"}, {"usage": g})


def cracked_vessel() -> ReliabilityProblem:
    """A vessel that may yield or swell. Idle: fracture, from a deep flaw in steel of low toughness."""

    def g(t: ndarray, grade: ndarray, p: ndarray, flaw: ndarray, toughness: ndarray) -> ndarray:
        hoop = 500 * p / t
        fracture = 1.12 * hoop * np.sqrt(np.pi * flaw / 1e3) / (toughness * (170 - 0.1 * grade))
        return worst(hoop / grade, hoop / 750, fracture)

    variables = {
        "t": Design(10, 40, cov=0.02),
        "grade": Design(350, 900, cov=0.04),
        "p": Normal(20, 1),
        "flaw": LogNormal(2, cov=0.5),
        "toughness": LogNormal(1, cov=0.18),
    }
    return ReliabilityProblem(variables, {"cost": lambda t, grade: t * (1 + grade / 3000)}, {"usage": g})


def pump_suction() -> ReliabilityProblem:
    """A pumped line that may lack head. Idle: cavitation, with hot water and a low sump."""

    def g(d: ndarray, head: ndarray, Q: ndarray, T: ndarray, lift: ndarray) -> ndarray:
        velocity_head = (4e6 * Q / (np.pi * d**2)) ** 2 / 19.62
        vapour = 10.3 * np.exp(13.2 - 4925 / (T + 273))
        return worst((20 + lift + 800 * velocity_head / d) / head, (vapour + lift + 4 * velocity_head) / 8.7)

    variables = {
        "d": Design(100, 220, cov=0.01),
        "head": Design(20, 36, cov=0.03),
        "Q": Normal(0.03, 0.002),
        "T": Gumbel(45, 9),
        "lift": Normal(1.5, 0.6),
    }
    return ReliabilityProblem(variables, {"cost": lambda d, head: d + 5 * head}, {"usage": g})


def hot_tube() -> ReliabilityProblem:
    """A cooled tube that may burst: wall against coolant. Idle: creep, steep in temperature and stress."""

    def g(t: ndarray, coolant: ndarray, p: ndarray, gas: ndarray, fouling: ndarray) -> ndarray:
        stress, metal = 40 * p / t, 700 + (gas - 700) * fouling / (fouling + 2.5 * coolant**0.8)
        return worst(stress / 150, (stress / 100) ** 4 * np.exp(2e4 * (1 / 850 - 1 / metal)))

    variables = {
        "t": Design(4, 12, cov=0.03),
        "coolant": Design(1, 4),
        "p": Normal(16, 0.8),
        "gas": Normal(1100, 45),
        "fouling": LogNormal(1, cov=0.15),
    }
    return ReliabilityProblem(variables, {"wall": "t", "flow": "coolant"}, {"usage": g})


def mast_base() -> ReliabilityProblem:
    """A mast's slab that may crush the soil: width against depth. Idle: it slides on a wet, slippery bed."""

    def g(
        B: ndarray, h: ndarray, N: ndarray, v: ndarray, mu: ndarray, water: ndarray, soil: ndarray
    ) -> ndarray:
        weight = N + 24 * B**2 * h
        return worst(weight / (B**2 * (soil + 18 * h)), (0.085 * v**2 / mu + 10 * water * B**2) / weight)

    variables = {
        "B": Design(1.8, 3.5),
        "h": Design(0.5, 2.5, std=0.03),
        "N": Normal(200, 15),
        "v": Gumbel(25, cov=0.12),
        "mu": LogNormal(0.55, cov=0.2),
        "water": Normal(0.3, 0.15),
        "soil": LogNormal(70, cov=0.08),
    }
    return ReliabilityProblem(variables, {"width": "B", "depth": "h"}, {"usage": g})


def buffer_spring() -> ReliabilityProblem:
    """A spring that may yield or sag: wire against length. Idle: its coils clash under a rare impact."""

    def g(d: ndarray, L: ndarray, F: ndarray, m: ndarray, v: ndarray, tau: ndarray) -> ndarray:
        k = 8e4 * d**4 / (8 * 60**3 * 6)
        clash = (F / k + v * np.sqrt(1e3 * m / k)) / (L - 6 * d)
        return worst(180 * F / (d**3 * tau), F / (80 * k), clash)

    variables = {
        "d": Design(6.5, 10, cov=0.01),
        "L": Design(140, 320, std=2),
        "F": Normal(1200, 60),
        "m": LogNormal(40, cov=0.25),
        "v": Gumbel(0.7, cov=0.4),
        "tau": LogNormal(600, cov=0.05),
    }
    return ReliabilityProblem(variables, {"wire": "d", "length": "L"}, {"usage": g})


PROBLEMS: dict[str, ReliabilityProblem] = {
    "bolted_joint": bolted_joint(),
    "reversed_tie": reversed_tie(),
    "shaft_fatigue": shaft_fatigue(),
    "fan_beam": fan_beam(),
    "tip_rub": tip_rub(),
    "cracked_vessel": cracked_vessel(),
    "pump_suction": pump_suction(),
    "hot_tube": hot_tube(),
    "mast_base": mast_base(),
    "buffer_spring": buffer_spring(),
}

#: The optimum at β = 3 of each problem with one objective, found with the modes as separate constraints.
OPTIMA: dict[str, float] = {
    "bolted_joint": 121.43,
    "reversed_tie": 886.56,
    "shaft_fatigue": 1006.8,
    "fan_beam": 9226,
    "tip_rub": 25.936,
    "cracked_vessel": 23.653,
    "pump_suction": 272.61,
}
