"""One certification: what `solve` returns passes `assess`, and `verify` finds the same index."""

import numpy as np
import pytest
from generated import Generated
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy import stats

import morbdo
from morbdo import Design, Gradient, LogNormal, Normal, ReliabilityProblem, Uniform
from support import builtin

pytestmark = pytest.mark.filterwarnings("ignore::morbdo.MorbdoWarning")  # that first order understates a risk

#: The gap's own mode is the plane 0.3 u0 + 4 (n · u − 2), with a unit n at right angles to u0.
GAP_CLOSED = 3 * np.hypot(0.3, 4) - 8


def gap(u):
    normal = (-1) ** np.arange(len(u) - 1) / np.sqrt(len(u) - 1)
    return 0.3 * u[0] + 4 * np.maximum(0, normal @ u[1:] - 2)


def closing_gap(size):
    return ReliabilityProblem(
        {"d": Design(0, 10), "u": Normal(0, 1, size=size)},
        {"f": "d"},
        {"g1": lambda d, u: u[0] - d, "g2": lambda d, u: gap(u) - d},
    )


def verified_index(problem, front):
    """The least first-order index. The samples are few, since only that is read."""
    return morbdo.verify(problem, front, method="monte-carlo", budget=100).beta_form.min()


@pytest.mark.parametrize("size", [3, 8, 20])
def test_a_gap_that_closes_is_found(size):
    problem = closing_gap(size)
    front = morbdo.solve(problem)
    assert front["d"] == pytest.approx([GAP_CLOSED], abs=0.005) and front.converged
    assert morbdo.assess(problem, [[3], front.X[0]]).meets.tolist() == [False, True]
    assert verified_index(problem, front) == pytest.approx(3, abs=0.005)


def test_a_gap_that_closes_is_found_in_a_system():
    front = morbdo.solve(closing_gap(3), system=True)
    # The two modes are all but independent, and g1 takes 2 % of the target.
    d = front["d"][0]
    pf = stats.norm.sf(d) + stats.norm.sf((d + 8) / np.hypot(0.3, 4))
    assert stats.norm.isf(pf) == pytest.approx(3, abs=0.006) and front.converged
    assert morbdo.assess(closing_gap(3), front, system=True).meets.all()


def test_a_count_that_is_a_step_function_of_a_uniform_variable():
    def damage(d, e0, e1, M, A, C, p):
        D, R, n = d + 0.12 * e0, np.maximum(1.267 + 0.12 * e1, 0.05), np.searchsorted(counts, p)
        s = (1 + 0.25 * np.sqrt(D / R)) * 32 * M / (np.pi * D**3)
        return (1e6 * s**5 + 2e4 * n * (2.5 * s) ** 5) / A - C

    counts = stats.poisson.cdf(np.arange(30), 3)
    problem = ReliabilityProblem(
        {"d": Design(20, 60), "e0": Normal(0, 1), "e1": Normal(0, 1), "p": Uniform(0, 1)}
        | {"M": LogNormal(4e5, cov=0.05), "A": LogNormal(1e18, cov=0.3), "C": LogNormal(1, cov=0.3)},
        {"price": lambda d: d**2},
        {"fatigue": damage},
    )
    front = morbdo.solve(problem, beta=3.1)
    assert verified_index(problem, front) == pytest.approx(3.1, abs=0.02)
    assert morbdo.assess(problem, front, beta=3.1).meets.all()


@pytest.mark.parametrize("middle", [0.05, 0.3, 0.5, 0.8])
def test_a_gap_that_closes_along_part_of_a_front_is_found_at_every_design(middle):
    def width(x):
        return 2 + 8 * np.abs(x - middle)

    problem = ReliabilityProblem(
        {"x": Design(0, 1), "d": Design(0, 10), "u": Normal(0, 1, size=3)},
        {"f1": "x", "f2": lambda x, d: d - 50 * x},
        {"g": lambda x, d, u: u[0] + 4 * np.maximum(0, (u[1] - u[2]) / 2**0.5 - width(x)) - d},
    )
    front = morbdo.solve(problem, search=Gradient(points=30))
    index = np.minimum(front["d"], (front["d"] + 4 * width(front["x"])) / np.hypot(1, 4))
    assert index.min() > 2.99 and np.abs(front["x"] - middle).min() < 0.05


@settings(
    derandomize=True, deadline=None, max_examples=15, database=None, phases=[Phase.explicit, Phase.generate]
)
@given(st.integers(0, 10**6))
@example(16)  # a step that `verify` misses at β + 1
def test_solve_assess_and_verify_agree_on_generated_limit_states(seed):
    case = Generated(seed)
    front = morbdo.solve(case.problem, case.beta)
    assert len(front) == 1 and morbdo.assess(case.problem, front, beta=case.beta).meets.all()
    assert verified_index(case.problem, front) > case.beta - 0.02
    assert not case.is_short(front["d"][0], by=0.02)


@pytest.mark.parametrize(("beta", "system"), [(2, False), (3, False), (2, True)])
def test_the_system_index_of_a_design_with_a_margin_is_searched_for_or_unknown(beta, system):
    truss = builtin("two_bar_truss")
    front = morbdo.solve(truss, beta, search=Gradient(points=8), system=system)
    assert front.beta_system[-1] == pytest.approx(3.91, abs=0.01)
    known = np.isfinite(front.beta_system)
    assert known[0] and (known.all() or not system)
    searched = morbdo.assess(truss, front.X[known], beta=beta, system=True).beta_system
    assert front.beta_system[known] == pytest.approx(searched, abs=0.03)


@pytest.mark.filterwarnings("error::morbdo.MorbdoWarning")
@pytest.mark.parametrize("raises", [True, False])
def test_a_model_need_not_work_at_the_corners_outside_the_ball(raises):
    @morbdo.pointwise
    def g(d, a, b, c):
        if np.sqrt(a**2 + b**2 + c**2) < 4.5:
            return a + b + c - d
        if raises:
            raise ValueError("The mesh is inverted.")
        return np.nan

    variables = {"d": Design(0, 10), **dict.fromkeys("abc", Normal(0, 1))}
    front = morbdo.solve(ReliabilityProblem(variables, {"f": "d"}, {"g": g}))
    assert front["d"] == pytest.approx([3 * 3**0.5], rel=1e-4) and front.converged
