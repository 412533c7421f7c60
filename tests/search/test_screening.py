"""Of thousands of constraints, few get a row in SLSQP."""

import numpy as np
import pytest
from scipy.optimize import linprog

import morbdo
from morbdo import Design, Gumbel, LogNormal, ReliabilityProblem
from morbdo.search.local import solver


@pytest.fixture
def rows(monkeypatch):
    """How many constraints each run of SLSQP had."""
    counts, solve = [], solver.solve_subproblem
    monkeypatch.setattr(solver, "solve_subproblem", lambda p: counts.append(len(p.stated_equal)) or solve(p))
    return counts


def test_a_beam_of_a_thousand_elements(rows):
    i = np.arange(1000)
    problem = ReliabilityProblem(
        {"h": Design(0.1, 5, size=10, cov=0.02), "q": Gumbel(10, cov=0.1), "s": LogNormal(5, cov=0.05)},
        {"total": lambda h: h.sum(axis=0)},
        {"yielding": morbdo.Constraint("stress", upper="s")},
        quantities={"stress": morbdo.pointwise(lambda h, q: (1 - i / 1000) * q / h[i // 100] ** 2)},
    )
    front = morbdo.solve(problem)
    assert front["total"][0] == pytest.approx(12.40409, rel=1e-5)
    assert front.converged
    assert max(rows) <= 50


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_programme_with_two_thousand_rows(rows, seed):
    rng = np.random.default_rng(seed)
    planes, cost = rng.normal(size=(2000, 5)), rng.normal(size=5)
    problem = ReliabilityProblem(
        {"x": Design(-2, 3, size=5)}, {"f": lambda x: cost @ x}, {"g": lambda x: planes @ x - 1}
    )
    right = linprog(cost, planes, np.ones(2000), bounds=(-2, 3))
    assert morbdo.solve(problem, 0).X[0] == pytest.approx(right.x, abs=1e-6)
    assert max(rows) <= 200
