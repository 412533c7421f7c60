"""Problems from the literature, given scatter, with their answers at β = 3.

The answers are first-order, and come from solvers that share no code with the package.
"""

import inspect

import moocore
import numpy as np
from pymoo.problems import get_problem

import morbdo
from morbdo import Constraint, Design, Gumbel, LogNormal, Maximize, Normal

# Of fronts with 400 points, maximised objectives negated: both ends, and the hypervolume with the objectives
# scaled to those ends and the reference point at (1.1, 1.1).
FRONTS = {
    "cre21_truss": ((0.0061635053, 64882.275), (0.094453896, 1844.7598), 1.128492),
    "welded_beam": ((2.6121591, 0.0084755569), (36.271652, 0.00043904), 1.091708),
    "re23_vessel": ((9667.0699, -1391518.2), (517676.82, -63669611), 0.723122),
    "osy": ((-248.89165, 73.694313), (-38.82132, 4.5889361), 0.968129),
    "ten_bar": ((3108.3511, 3.517207), (13431.236, 1.1171489), 1.010212),
}

OPTIMA = {"damper": 0.045358, "segments": 12.40409}


def quality(name, front):
    """The hypervolume ratio, and by how much of its range the worse objective's best value falls short."""
    first, last, volume = FRONTS[name]
    ends = np.array([first, last])
    scaled = (front.F * np.where(front.maximized, -1, 1) - ends.min(axis=0)) / np.ptp(ends, axis=0)
    return moocore.hypervolume(scaled, ref=[1.1, 1.1]) / volume, float(scaled.min(axis=0).max())


def taking(names, function):
    """`function` of positional arguments, as one whose arguments have these names."""

    def named(*values):
        return function(*values)

    named.__signature__ = inspect.Signature(
        [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in names]
    )
    return named


def cre21_truss(largest=100):
    """Tanabe and Ishibuchi (2020). Their bound on the areas is 5,000 times the greatest on the front."""
    return morbdo.ReliabilityProblem(
        variables={
            "a1": Design(1e-5, largest, cov=0.02),
            "a2": Design(1e-5, largest, cov=0.02),
            "y": Design(1, 3, cov=0.01),
            "P": Gumbel(100, cov=0.1),
            "S": LogNormal(1e5, cov=0.07),
        },
        objectives={
            "volume": lambda a1, a2, y: a1 * np.sqrt(16 + y**2) + a2 * np.sqrt(1 + y**2),
            "stress": lambda P, a1, y: 0.2 * P * np.sqrt(16 + y**2) / (a1 * y),
        },
        constraints={
            "size": Constraint("volume", upper=0.1),
            "first": lambda stress, S: stress - S,
            "second": lambda P, a2, y, S: 0.8 * P * np.sqrt(1 + y**2) / (a2 * y) - S,
        },
    )


def welded_beam():
    """CRE22 of Tanabe and Ishibuchi (2020)."""

    def shear(h, length, t, P, tau):
        R = np.hypot(length, h + t) / 2
        direct = P / (np.sqrt(2) * h * length)
        polar = 2 * np.sqrt(2) * h * length * (length**2 / 12 + (h + t) ** 2 / 4)
        torsion = P * (14 + length / 2) * R / polar
        return np.sqrt(direct**2 + direct * torsion * length / R + torsion**2) - tau

    return morbdo.ReliabilityProblem(
        variables={
            "h": Design(0.125, 5, cov=0.03),
            "length": Design(0.1, 10, cov=0.02),
            "t": Design(0.1, 10, cov=0.01),
            "b": Design(0.125, 5, cov=0.01),
            "P": Gumbel(6000, cov=0.1),
            "tau": LogNormal(13600, cov=0.08),
            "sigma": LogNormal(30000, cov=0.07),
            "E": LogNormal(30e6, cov=0.03),
        },
        objectives={
            "cost": lambda h, length, t, b: 1.10471 * h**2 * length + 0.04811 * t * b * (14 + length),
            "deflection": lambda P, E, b, t: 4 * P * 14**3 / (E * b * t**3),
        },
        constraints={
            "shear": shear,
            "bending": lambda P, b, t, sigma: 84 * P / (b * t**2) - sigma,
            "weld": lambda h, b: h - b,
            "buckling": lambda P, E, t, b: P - 4.013 * E * t * b**3 / 1176 * (1 - t / 28 * np.sqrt(E / 48e6)),
        },
    )


def re23_vessel():
    """The pressure vessel of Tanabe and Ishibuchi (2020), with plates in sixteenths of an inch."""
    plates = 0.0625 * np.arange(1, 101)
    return morbdo.ReliabilityProblem(
        variables={
            "ts": Design(choices=plates, cov=0.03),
            "th": Design(choices=plates, cov=0.03),
            "R": Design(10, 200, cov=0.01),
            "L": Design(10, 240, cov=0.01),
            "p": Gumbel(1, cov=0.08),
            "s": LogNormal(1, cov=0.06),
        },
        quantities={"V": lambda R, L: np.pi * R**2 * (L + 4 * R / 3)},
        objectives={
            "cost": lambda ts, th, R, L: (
                0.6224 * ts * R * L + 1.7781 * th * R**2 + 3.1661 * ts**2 * L + 19.84 * ts**2 * R
            ),
            "volume": Maximize("V"),
        },
        constraints={
            "shell": lambda R, p, ts, s: 0.0193 * R * p - ts * s,
            "head": lambda R, p, th, s: 0.00954 * R * p - th * s,
            "capacity": Constraint("V", lower=1_296_000),
        },
    )


def osy():
    """Osyczka and Kundu's problem, whose front has five pieces from separate families of designs."""
    return morbdo.from_pymoo(get_problem("osy"), std=0.03)


def damper():
    """The lightest tuned mass damper. Its limit state has an MPP for each of two resonances."""
    r = np.linspace(0.7, 1.25, 111)

    def amplification(mu, f, zeta, w, zeta_s):
        mu, f, zeta, w, zeta_s = (np.asarray(value)[..., None] for value in (mu, f, zeta, w, zeta_s))
        D = f**2 + 2j * zeta * f * r
        return np.abs(w**2 / (w**2 - r**2 + 2j * zeta_s * w * r - mu * r**2 * D / (D - r**2))).max(axis=-1)

    return morbdo.ReliabilityProblem(
        variables={
            "mu": Design(0.005, 0.2, cov=0.02),
            "f": Design(0.7, 1.2, cov=0.02),
            "zeta": Design(0.02, 0.4, cov=0.1),
            "w": Normal(1, cov=0.025),
            "zeta_s": LogNormal(0.01, cov=0.15),
        },
        objectives={"mass": "mu"},
        constraints={"peak": Constraint(amplification, upper=10)},
    )


_NODES = 360.0 * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])
_BARS = np.array([(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)])
_SPANS = _NODES[_BARS[:, 1]] - _NODES[_BARS[:, 0]]
BAR_LENGTHS = np.hypot(*_SPANS.T)
_ENDS = np.eye(6)[_BARS[:, 1]] - np.eye(6)[_BARS[:, 0]]
# Each bar's strain from the displacements of the four free nodes.
_STRAIN = (_ENDS[:, :4, None] * (_SPANS / BAR_LENGTHS[:, None] ** 2)[:, None]).reshape(10, 8)


def ten_bar_analysis(A, P, E):
    """The ten stresses and the tip's deflection, for ten areas and two loads."""
    forces = np.zeros(8)
    forces[[3, 7]] = -np.asarray(P)
    moves = np.linalg.solve(_STRAIN.T * (E * np.asarray(A) * BAR_LENGTHS) @ _STRAIN, forces)
    return E * _STRAIN @ moves, -moves[3]


def ten_bar():
    """Haftka and Gürdal's truss, in inches and kips, with the analysis as one pointwise function."""
    areas, stresses = [f"A{i}" for i in range(10)], [f"stress{i}" for i in range(10)]

    def analysis(*values):
        stress, tip = ten_bar_analysis(values[:10], values[10:12], values[12])
        return *stress, tip

    return morbdo.ReliabilityProblem(
        variables={
            **{name: Design(0.1, 35, cov=0.03) for name in areas},
            "P0": Gumbel(100, cov=0.1),
            "P1": Gumbel(100, cov=0.1),
            "E": LogNormal(1e4, cov=0.04),
            "S": LogNormal(25, cov=0.07),
        },
        quantities={(*stresses, "tip"): morbdo.pointwise(taking([*areas, "P0", "P1", "E"], analysis))},
        objectives={"mass": taking(areas, lambda *A: 0.1 * BAR_LENGTHS @ np.array(A)), "deflection": "tip"},
        constraints={
            **{f"bar{i}": taking([name, "S"], lambda s, S: abs(s) - S) for i, name in enumerate(stresses)},
            "sag": Constraint("tip", upper=5),
        },
    )


def segments(n):
    """A beam of ten heights and n elements, with one pointwise function for all their stresses."""
    heights, stresses = [f"h{i}" for i in range(10)], [f"stress{i}" for i in range(n)]
    element = np.arange(n)

    def analysis(q, *h):
        return tuple((1 - element / n) * q / np.array(h)[10 * element // n] ** 2)

    return morbdo.ReliabilityProblem(
        variables={
            **{name: Design(0.1, 5, cov=0.02) for name in heights},
            "q": Gumbel(10, cov=0.1),
            "s": LogNormal(5, cov=0.05),
        },
        quantities={tuple(stresses): morbdo.pointwise(taking(["q", *heights], analysis))},
        objectives={"total": taking(heights, lambda *h: sum(h))},
        constraints={f"element{i}": taking([name, "s"], np.subtract) for i, name in enumerate(stresses)},
    )
