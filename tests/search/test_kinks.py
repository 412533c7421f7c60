"""Optima on kinks, and the check that `converged` stands for."""

import numpy as np
import pytest
from hard_cases.table import checked
from hypothesis import given, settings
from hypothesis import strategies as st
from outside import OPTIMA
from scipy.optimize import linprog

import morbdo
from morbdo import Design, Evolution, Gradient, MorbdoWarning, Normal, ReliabilityProblem
from morbdo.search.local.bundle import proximal_step
from morbdo.search.optimum import Optimum
from morbdo.search.tracing.tracer import Tracer
from support import straight


def beam(size, **objectives):
    """Its one constraint is the greatest of the segments' stresses, which are all equal at the optimum."""
    moments = 1 - np.arange(size) / size
    return moments, ReliabilityProblem(
        {"h": Design(0.1, 5, size=size), "q": Normal(10, 1)},
        {"total": lambda h: h.sum(axis=0), **objectives},
        {"g": lambda h, q: (moments * (q / h**2).T).T.max(axis=0) - 5},
    )


@pytest.mark.parametrize("beta", [0, 3])
def test_the_greatest_of_ten_stresses(beta):
    moments, problem = beam(10)
    front = morbdo.solve(problem, beta)
    assert front["h"][0] == pytest.approx(np.sqrt(moments * (10 + beta) / 5), rel=1e-3)
    assert front.converged


@pytest.mark.may_warn("more than one most probable point")
def test_the_greatest_of_ten_stresses_that_each_have_an_mpp():
    front = checked("greatest_stress")
    assert front.converged and front.F[0, 0] == pytest.approx(OPTIMA["segments"], rel=1e-3)


def test_a_bundle_that_has_lost_its_objective_gives_no_step():
    bounds = np.array([[-1.0, 1.0]])
    assert proximal_step(np.array([-1.0]), np.ones((1, 1)), np.array([False]), bounds, 0.1) is None


def test_a_front_along_a_kink():
    moments, problem = beam(3, sag=lambda h: 1 / h[0])
    front = morbdo.solve(problem, search=Gradient(8))
    least = np.sqrt(moments * 13 / 5)
    assert front["h"][:, 1:] == pytest.approx(np.tile(least[1:], (8, 1)), rel=2e-3)
    assert front["h"][[0, -1], 0] == pytest.approx([least[0], 5], rel=1e-3)
    assert front.converged


def test_a_start_exactly_on_a_ridge_of_the_objective():
    problem = ReliabilityProblem(
        {"x": Design(0, 1, start=0.5), "y": Design(0, 1, start=0.5), "q": Normal(0, 0.1)},
        {"f": lambda x, y: abs(x - y) - 0.1 * (x + y)},
        {"g": lambda q, x, y: q + x + y - 2},
    )
    assert morbdo.solve(problem).X[0] == pytest.approx([0.85, 0.85], abs=1e-4)


@settings(max_examples=4)
@given(st.integers(0, 10_000), st.integers(2, 4))
def test_maxima_of_planes_agree_with_a_linear_programme(seed, size):
    rng = np.random.default_rng(seed)
    costs, limits, offsets = rng.normal(size=(3, size)), rng.normal(size=(6, size)), rng.normal(size=3)
    problem = ReliabilityProblem(
        {"x": Design(-3, 4, size=size)},
        {"f": morbdo.pointwise(lambda x: (costs @ x + offsets).max())},
        {"g": morbdo.pointwise(lambda x: (limits @ x).max() - 1)},
    )
    rows = np.block([[costs, -np.ones((3, 1))], [limits, np.zeros((6, 1))]])
    right = linprog(
        np.eye(size + 1)[-1], rows, [*-offsets, *[1] * 6], bounds=[*[(-3, 4)] * size, (None, None)]
    )
    front = morbdo.solve(problem, 0)
    assert front["f"][0] == pytest.approx(right.fun, abs=2e-3)
    assert front.converged


def test_a_design_at_its_limit_that_is_no_optimum_is_not_called_converged(monkeypatch):
    problem = ReliabilityProblem(
        {"x": Design(0.1, 9), "y": Design(0.1, 9)}, {"f": lambda x, y: x + y}, {"g": lambda x, y: 1 - x * y}
    )
    monkeypatch.setattr(Optimum, "complete", lambda *_: np.array([[4.0, 0.25]]))
    with pytest.warns(MorbdoWarning, match=r"stopped short.*x=4, y=0.25.*'f' can go from 4.25 to about 2\b"):
        assert not morbdo.solve(problem, 0).converged


def test_nor_is_a_front_whose_middle_lags(monkeypatch):
    monkeypatch.setattr(Tracer, "complete", lambda *_: np.array([[0, 0.35], [0.5, 0.45], [1, 0.35]]))
    with pytest.warns(MorbdoWarning, match="stopped short.*x1=0.5, x2=0.45"):
        assert not morbdo.solve(straight(), search=Gradient(3)).converged


def test_nor_is_an_evolution_that_ends_far_from_the_optimum():
    with pytest.warns(MorbdoWarning, match="stopped short.*more generations"):
        assert not morbdo.solve(beam(4)[1], 0, search=Evolution(8, 3, polish=False)).converged
