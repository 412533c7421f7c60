"""Loose bounds change no answer, and cost little."""

import numpy as np
import outside
import pytest
from hard_cases.table import checked
from hypothesis import given, settings
from hypothesis import strategies as st

import morbdo
from morbdo import Design, Evolution, Normal, ReliabilityProblem


def product(lower, upper, unit=1.0):
    return ReliabilityProblem(
        {"x": Design(lower, upper), "y": Design(lower, upper), "q": Normal(1, 0.1)},
        {"f": lambda x, y: (x + y) / unit},
        {"g": lambda q, x, y: q - x * y / unit**2},
    )


@pytest.mark.parametrize("search", [None, Evolution(20)], ids=["gradient", "evolution"])
@pytest.mark.parametrize("upper", [1e8, 1e9, 1e20])
def test_the_least_sum_for_a_product(upper, search):
    front = morbdo.solve(product(1e-3, upper), search=search)
    assert front["f"][0] == pytest.approx(2 * 1.3**0.5, rel=1e-5)
    assert front.converged


@settings(max_examples=10)
@given(st.integers(-5, 6), st.integers(1, 14), st.sampled_from([0, 1e-4]))
def test_whatever_the_unit_and_the_looseness(size, looseness, lower):
    unit = 10.0**size
    front = morbdo.solve(product(lower * unit, unit * 10.0**looseness, unit))
    assert front["f"][0] == pytest.approx(2 * 1.3**0.5, rel=1e-4)


@pytest.mark.parametrize("bound", [10, 1e9])
@pytest.mark.parametrize(("centre", "least"), [(0, 0), (1.85, 3)])
def test_an_optimum_in_bounds_on_both_sides_of_zero(bound, centre, least):
    problem = ReliabilityProblem(
        {"x": Design(-bound, bound), "y": Design(-bound, 2 * bound), "q": Normal(0, 0.1)},
        {"f": lambda x, y: 1.5 * ((x - centre) ** 2 + (y - centre) ** 2)},
        {"g": lambda q, x, y: q + x + y - 2},
    )
    front = morbdo.solve(problem)
    assert front["f"][0] == pytest.approx(least, abs=1e-5)
    assert front.converged


def test_a_deterministic_optimum_at_zero_does_not_confine_the_search():
    problem = ReliabilityProblem(
        {"d": Design(-1e20, 1e20), "q": Normal(0, 1e3)}, {"f": "d"}, {"g": lambda q, d: q - d}
    )
    fronts = morbdo.sweep(problem, [3])
    assert np.ravel([front.X for front in fronts.values()]) == pytest.approx([0, 3e3], abs=0.1)


@pytest.mark.parametrize("case", ["cre21_truss", "cre21_truss_gradient"])
def test_a_front_in_a_corner_of_its_bounds(case):
    front = checked(case, seed=2)
    ratio, ends = outside.quality("cre21_truss", front)
    assert ratio >= 0.995
    assert ends <= 1e-4


def loose(objectives, g, upper, lower=1e-3):
    variables = {"x": Design(lower, upper[0]), "y": Design(lower, upper[1]), "q": Normal(10, 1)}
    return ReliabilityProblem(variables, objectives, {"g": g})


@pytest.mark.parametrize(
    ("f", "g", "upper", "least"),
    [
        (lambda x, y: x + y, lambda x, y, q: q / (x * y) - 1, (1e20, 1e20), 2 * 13**0.5),
        (lambda x, y: x + y, lambda x, y, q: 1 - x * y * y / q, (1e10, 1e15), 3 * 3.25 ** (1 / 3)),
        (lambda x, y: np.log(x + y), lambda x, y, q: np.log(q / x / y), (1e4, 1e10), np.log(52) / 2),
        (lambda x, y: x * x + y * y, lambda x, y, q: q / (x * y) - 1, (1e10, 1e15), 26),
        (
            lambda x, y: 2 - np.exp(-((x - 5) ** 2 + (y - 4) ** 2) / 50),
            lambda x, y, q: q - x * y,
            (1e8, 1e8),
            1,
        ),
    ],
    ids=["ratio", "inverse", "logarithm", "squares", "plateau"],
)
def test_whatever_the_algebraic_form(f, g, upper, least):
    front = morbdo.solve(loose({"f": f}, g, upper), seed=1)
    assert front["f"][0] == pytest.approx(least, rel=1e-4)
    assert front.converged


def test_steep_objectives_keep_their_front():
    objectives = {"a": lambda x, y: x**4 + (y / 4) ** 4, "b": lambda x, y: (x / 4) ** 4 + y**4}
    problem = loose(objectives, lambda x, y, q: q - x * y, (1e10, 1e15), lower=1e-6)
    front = morbdo.solve(problem, search=Evolution(20, 20), seed=3)
    assert front.F.min(axis=0) == pytest.approx([338 / 16] * 2, rel=1e-3)
    assert front.converged
