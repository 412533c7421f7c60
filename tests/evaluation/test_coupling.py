import math

import numpy as np
import pytest
from scipy.optimize import brentq

import morbdo
from morbdo import Constraint, Design, Maximize, MorbdoWarning, ReliabilityProblem
from support import builtin, counted


def cost(x, z2, y1, y2):
    return x**2 + z2 + y1 + np.exp(-y2)


def sellar(objectives, root=np.sqrt):
    return ReliabilityProblem(
        {"z1": Design(-10, 10, std=0.05), "z2": Design(0, 10, std=0.05), "x": Design(0, 10)},
        objectives,
        {"c1": Constraint("y1", lower=3.16), "c2": Constraint("y2", upper=24)},
        quantities={
            "y1": lambda z1, z2, x, y2: z1**2 + z2 + x - 0.2 * y2,
            "y2": lambda z1, z2, y1: root(y1) + z1 + z2,
        },
    )


def sellar_y(z1, z2, x):
    """By elimination: √y1 solves a quadratic."""
    root = -0.1 + np.sqrt(0.01 + z1**2 + 0.8 * z2 + x - 0.2 * z1)
    return root**2, root + z1 + z2


def solved(quantities, x, **options):
    names = {name: name for name in quantities}
    problem = ReliabilityProblem({"x": Design(0, 9)}, {"f": "x"}, names, quantities=quantities, **options)
    return morbdo.assess(problem, x).G


def test_sellar_has_its_published_optimum():
    problem, seen = counted(sellar({"f": cost}))
    front = morbdo.solve(problem, 0)
    assert front.F[0, 0] == pytest.approx(3.18339, abs=1e-5)
    assert front.calls == seen


def test_sellar_front_is_reliable_by_the_closed_form():
    front = morbdo.solve(sellar({"f": cost, "y2": Maximize("y2")}), search=morbdo.Evolution(10, 10))
    angle = np.linspace(0, 2 * np.pi, 720)[:, None]
    z1, z2, x = front.X.T
    y1, y2 = sellar_y(z1 + 2.99 * 0.05 * np.cos(angle), z2 + 2.99 * 0.05 * np.sin(angle), x)
    assert len(front) == 10
    assert 3.16 < y1.min() < 3.17
    assert 23.99 < y2.max() < 24
    assert front["y2"] == pytest.approx(sellar_y(z1, z2, x)[1])


def test_scalar_disciplines_give_the_same_answer():
    designs = [[2, 0.5, 0], [0.4, 0.1, 0.3], [5, 2, 1]]
    scalar, vector = (morbdo.assess(sellar({"f": cost}, root), designs, 0).G for root in (math.sqrt, np.sqrt))
    assert scalar == pytest.approx(vector)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_diverging_fixed_point_is_solved_in_any_units(unit):
    quantities = {"p": lambda x, q: unit * (x - 3 * q), "q": lambda p: np.sinh(p / unit)}
    right = brentq(lambda p: 4 - 3 * np.sinh(p) - p, -5, 5)
    assert solved(quantities, [4], guesses={"p": unit})[0] == pytest.approx([right * unit, np.sinh(right)])


@pytest.mark.parametrize(("guess", "root"), [(3, 2), (-3, -2)])
def test_a_guess_picks_the_solution(guess, root):
    assert solved({"y": lambda x, y: y**2 + y - x}, [4], guesses={"y": guess})[0, 0] == pytest.approx(root)


def test_a_point_without_a_solution_fails_and_names_the_quantities():
    with pytest.warns(MorbdoWarning, match="coupling of p, q did not converge"):
        G = solved({"p": lambda x, q: q**2 + x - 1, "q": lambda p: p}, [1.2, 5])
    assert np.isfinite(G[0]).all()
    assert (G[1] == np.inf).all()


@pytest.mark.may_warn("did not converge at")
def test_a_singular_point_is_failed_rather_than_given_an_arbitrary_solution():
    assert morbdo.assess(builtin("coupled_limit_states"), [[4, 4]], 0).G[0, 0] == np.inf


def test_coupled_limit_states_equal_the_plain_ones():
    designs = [[3.4, 3.3], [5, 2], [2.5, 6]]
    coupled, plain = (
        morbdo.assess(builtin(n), designs).G for n in ("coupled_limit_states", "three_limit_states")
    )
    assert coupled == pytest.approx(plain, abs=1e-7)


@pytest.mark.parametrize(
    "quantities",
    [
        {"W": lambda x, empty: 1e4 * x + empty, "empty": lambda W: 0.25 * W + 0.97 * W**0.94},
        {"W": lambda x, empty: 1e4 * x / (1 - empty), "empty": lambda W: 0.25 + 0.97 * W**-0.06},
    ],
    ids=["weights", "fractions"],
)
def test_a_sizing_loop_far_from_the_default_guess_is_solved(quantities):
    right = brentq(lambda W: 1e4 + 0.97 * W**0.94 - 0.75 * W, 1e4, 1e6)
    assert solved(quantities, [1])[0, 0] == pytest.approx(right)
