"""Models with kinks, resonances or several valleys, each with one quantity, as a solver would give it.

All take batches, for the judge. `problems.slowed` turns the quantity into a slow function.
"""

import numpy as np

from morbdo import Constraint, Design, Gumbel, LogNormal, Maximize, Normal, ReliabilityProblem


def limited(variables, objectives, response, limit=1):
    constraints = {"holds": Constraint("response", upper=limit)}
    return ReliabilityProblem(variables, objectives, constraints, quantities={"response": response})


def propped_cantilever():
    """A cantilever that comes down on a spring once a gap has closed."""
    length, prop, width = 1000, 600, 40

    def analyse(depth, gap, spring, E, load):
        rigidity = E * width * depth**3 / 12
        free = load * prop**2 * (3 * length - prop) / (6 * rigidity)
        reaction = np.maximum(free - gap, 0) / (prop**3 / (3 * rigidity) + 1 / spring)
        at_root, at_prop = np.abs(load * length - reaction * prop), load * (length - prop)
        return np.maximum(at_root, at_prop) / (width * depth**2 / 6), reaction

    variables = {
        "depth": Design(15, 50, cov=0.02),
        "gap": Design(1, 12, std=0.4),
        "spring": LogNormal(2000, cov=0.2),
        "E": LogNormal(2.1e5, cov=0.04),
        "load": Gumbel(1000, cov=0.15),
        "fy": LogNormal(300, cov=0.07),
    }
    constraints = {"yielding": Constraint("stress", upper="fy"), "prop": Constraint("reaction", upper=1500)}
    return ReliabilityProblem(
        variables, {"h": "depth"}, constraints, quantities={("stress", "reaction"): analyse}
    )


def tuned_oscillators():
    """The peak force on a light oscillator that rides a heavy one (Der Kiureghian and De Stefano, 1991)."""

    def peak_force(m1, m2, k1, k2, zeta1, zeta2, intensity):
        w1, w2 = np.sqrt(k1 / m1), np.sqrt(k2 / m2)
        w, zeta = (w1 + w2) / 2, (zeta1 + zeta2) / 2
        detuning = (w1 - w2) / w
        alone = np.pi * intensity / (4 * zeta2 * w2**3)
        tuning = zeta * zeta2 / (zeta1 * zeta2 * (4 * zeta**2 + detuning**2) + m2 / m1 * zeta**2)
        weighting = w1 * (zeta1 * w1**3 + zeta2 * w2**3) / (4 * zeta * w**4)
        return 3 * k2 * np.sqrt(alone * tuning * weighting)

    variables = {
        "m1": LogNormal(1.5, cov=0.1),
        "m2": LogNormal(0.01, cov=0.1),
        "k1": LogNormal(1, cov=0.2),
        "k2": LogNormal(0.01, cov=0.2),
        "zeta1": LogNormal(0.05, cov=0.4),
        "zeta2": Design(0.01, 0.08, cov=0.5, distribution=LogNormal),
        "intensity": LogNormal(100, cov=0.1),
        "capacity": Design(5, 40, cov=0.1, distribution=LogNormal),
    }
    cost = {"cost": lambda capacity, zeta2: capacity + 150 * zeta2}
    return limited(variables, cost, peak_force, "capacity")


def five_storeys():
    """The greatest drift of a shear frame, with its modes combined as the root of the sum of squares."""
    drifts = np.eye(5) - np.eye(5, k=-1)

    def greatest_drift(k, m, ground):
        scale = m.T[..., None] ** -0.5
        stiffness = drifts.T @ (k.T[..., None] * drifts)
        squares, vectors = np.linalg.eigh(scale * stiffness * scale.mT)
        shapes, period = scale * vectors, 2 * np.pi / np.sqrt(squares)
        spectrum = np.min([1 + 10 * period, np.full_like(period, 2.5), 1.25 / period], axis=0)
        amplitudes = (m.T[..., None] * shapes).sum(axis=-2) * spectrum / squares
        by_mode = drifts @ shapes * amplitudes[..., None, :]
        return ground * np.sqrt((by_mode**2).sum(axis=-1)).max(axis=-1)

    variables = {
        "k": Design(3e4, 4e5, cov=0.1, distribution=LogNormal, size=5),
        "m": LogNormal(100, cov=0.1, size=5),
        "ground": LogNormal(1.5, cov=0.25),
    }
    return limited(variables, {"cost": lambda k: 1e-5 * k.sum(axis=0)}, greatest_drift, 0.015)


def stiffened_panel():
    """A plate with blades, whose skin, blades or whole may buckle, or which may yield."""
    length, strength = 800, 330

    def utilisation(skin, pitch, height, web, E, along, across):
        blade = height * web / pitch
        stress, plate = along / (skin + blade), np.pi**2 * E / 10.92
        waves = np.multiply.outer(np.arange(1, 16), pitch / length) ** 2
        pressure = ((stress * waves + across / skin) / (1 + waves) ** 2).max(axis=0)
        inertia = blade * height**2 * (1 / 3 - blade / (4 * (skin + blade)))
        modes = [
            pressure / (plate * (skin / pitch) ** 2),
            stress / (0.43 * plate * (web / height) ** 2),
            along / (E * inertia * (np.pi / length) ** 2),
            stress / strength,
        ]
        return np.max(modes, axis=0)

    variables = {
        "skin": Design(1.5, 6, cov=0.03),
        "pitch": Design(60, 200),
        "height": Design(20, 70, cov=0.01),
        "web": Design(2, 8, cov=0.03),
        "E": LogNormal(7.1e4, cov=0.04),
        "along": Gumbel(400, cov=0.12),
        "across": Normal(30, 9),
    }
    objectives = {
        "mass": lambda skin, pitch, height, web: skin + height * web / pitch,
        "blades": lambda pitch: 1000 / pitch,
    }
    return limited(variables, objectives, utilisation)


def beyond_resonance():
    """The stiffest spring whose amplification is small. It must be softer than at resonance."""

    def amplification(k, frequency):
        ratio = frequency / np.sqrt(k)
        return 1 / np.hypot(1 - ratio**2, 0.3 * ratio)

    variables = {"k": Design(10, 400, cov=0.05), "frequency": Normal(10, 0.5)}
    return limited(variables, {"stiffness": Maximize("k")}, amplification, 1.2)


def three_valleys():
    """An objective with a deep valley far from two shallow ones. Its quantity is the objective."""
    return ReliabilityProblem(
        {"x": Design(0, 25, std=0.1)},
        {"f": "height"},
        {"reach": Constraint("x", upper=24)},
        quantities={"height": lambda x: (x - 3.5) * np.sin((x - 3.5) / np.pi)},
    )
