"""Equality constraints, stated as such or as two inequalities, with either search."""

import numpy as np
import pytest

import morbdo
from morbdo import Constraint, Design, Evolution, Gradient, Normal, ReliabilityProblem

SEARCHES = pytest.mark.parametrize("search", [Evolution(20, 30), Gradient(20)], ids=["evolution", "gradient"])


def total(a, b, c):
    return a + b + c


FORMS = {
    "stated": {"sum": Constraint(total, equals=1)},
    "twice": {
        "sum": Constraint(total, equals=1),
        "again": Constraint(lambda a, b, c: 2 * (a + b + c), equals=2),
    },
    "opposed": {"most": Constraint(total, upper=1, beta=0), "least": Constraint(total, lower=1, beta=0)},
    "reciprocal": {"most": lambda a, b, c: a + b + c - 1, "least": lambda a, b, c: 1 / (a + b + c) - 1},
}


def blend(constraints):
    return ReliabilityProblem(
        {name: Design(0.01, 1) for name in "abc"} | {"q": Normal(1, 0.1)},
        {"first": lambda a: 1 - a, "second": lambda a, b, c: a**2 + b**2 + 2 * c**2},
        {"g": lambda a, q: a * q - 1.04, **constraints},
    )


@SEARCHES
@pytest.mark.parametrize("form", FORMS)
def test_shares_that_sum_to_one(form, search):
    front = morbdo.solve(blend(FORMS[form]), search=search)
    a = front["a"]
    assert len(front) == 20
    assert front.X.sum(axis=1) == pytest.approx(1, abs=1e-8)
    assert front["second"] == pytest.approx(a**2 + 2 / 3 * (1 - a) ** 2, abs=1e-4)
    assert a[[0, -1]] == pytest.approx([0.8, 0.4], abs=1e-3)
    assert front.converged


@pytest.mark.parametrize("search", [None, Evolution(20, 30), Evolution(20, 40, polish=False)], ids=str)
def test_hock_and_schittkowskis_problem_71(search):
    problem = ReliabilityProblem(
        {"x": Design(1, 5, size=4)},
        {"f": lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]},
        {
            "product": Constraint(lambda x: x.prod(axis=0), lower=25),
            "sphere": Constraint(lambda x: (x**2).sum(axis=0), equals=40),
        },
    )
    front = morbdo.solve(problem, 0, search=search)
    assert (front.X**2).sum() == pytest.approx(40, rel=1e-7)
    assert front["f"][0] == pytest.approx(17.0140173, rel=1e-7 if search is None or search.polish else 0.03)


@pytest.mark.may_warn("gave NaN")
def test_an_equality_holds_at_the_means_of_random_variables():
    problem = ReliabilityProblem(
        {"x": Design(0, 9, std=0.1), "y": Design(0, 9, std=0.1)},
        {"f": "x"},
        {"g": lambda x, y: 4 - x - y, "ratio": Constraint(lambda x, y: y / x, equals=3)},
    )
    assert morbdo.solve(problem).X[0] == pytest.approx(np.array([1, 3]) * (4 + 0.3 * 2**0.5) / 4, rel=1e-5)


def test_an_equality_of_whole_numbers():
    problem = ReliabilityProblem(
        {"n": Design(0, 9, integer=True, size=3)},
        {"f": lambda n: (n[0] - 9) ** 2 + (n[1] - 7) ** 2 + (n[2] - 5) ** 2},
        {"sum": Constraint(lambda n: n.sum(axis=0), equals=12)},
    )
    assert morbdo.solve(problem, search=Evolution(20, 20)).X.tolist() == [[6, 4, 2]]


@SEARCHES
@pytest.mark.parametrize("limits", [[4], [1, 1.5]], ids=["out of reach", "contradictory"])
def test_equalities_that_cannot_hold_are_named(limits, search):
    problem = blend({f"sum{i}": Constraint(total, equals=limit) for i, limit in enumerate(limits)})
    with pytest.raises(morbdo.InfeasibleError, match=r"'sum\d'"):
        morbdo.solve(problem, search=search)


@pytest.mark.parametrize("polish", [True, False])
def test_an_equality_that_changes_greatly_across_a_catalogue(polish):
    problem = ReliabilityProblem(
        {"h": Design(choices=[10, 100, 12]), "b": Design(1, 3), "q": Normal(1, 0.1)},
        {"area": lambda b, h: b * h},
        {"g": lambda b, q: q - b, "sag": Constraint(lambda b, h: 2e6 / (b * h**3), equals=1)},
    )
    front = morbdo.solve(problem, search=Evolution(10, 10, polish=polish))
    assert front["area"] == pytest.approx([200], rel=1e-8)
    assert front.converged
