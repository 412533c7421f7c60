"""Problems with many variables: moving asymptotes, shared runs, and the exploration of a whole group."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lattices import KNOWN, SofteningLattice, shortfall
from scipy.optimize import minimize

import morbdo
from morbdo import Design, Normal, ReliabilityProblem, pointwise
from morbdo.evaluation.model import Model
from morbdo.optimize.cost import likely_calls
from morbdo.problems.lattice import Lattice
from morbdo.search.local.asymptotes import moving_asymptotes

pytestmark = pytest.mark.may_warn("first order understates its risk")
SMALL = Lattice(5, 2)


def runs(result):
    return sum(count for name, count in result.calls.items() if name.startswith("stress, tip"))


def restated(problem, variables=None, objectives=None, constraints=None):
    return ReliabilityProblem(
        {**problem.variables, **(variables or {})},
        {**problem.objectives, **(objectives or {})},
        constraints or problem.constraints,
        quantities=problem.quantities,
    )


@pytest.mark.parametrize(
    ("name", "derivatives", "most"),
    [("45", False, 15_000), ("45", True, 1_000), ("204", True, 2_500), ("204 heavy", True, 2_500)],
)
def test_a_lattice_reaches_the_least_mass_known(name, derivatives, most):
    size, loading, least = KNOWN[name]
    lattice = Lattice(*size)
    problem = lattice.problem(**loading, derivatives=derivatives)
    front = morbdo.solve(problem, 3)
    assert front.converged and front.F[0, 0] <= 1.005 * least and runs(front) <= most
    assert shortfall(lattice, front["A"][0], **loading) <= 0.01
    assert 1 / 2 < likely_calls(Model(problem), morbdo.Gradient(), [3])["stress, tip"] / runs(front) < 2


def test_a_lattice_that_is_not_linear_in_its_loads():
    """The least mass is that of the double loop, which shares no runs."""
    lattice = SofteningLattice(5, 2)
    front = morbdo.solve(lattice.problem(), 3)
    assert front.converged and front.F[0, 0] <= 1.005 * 149.92 and runs(front) <= 3_000
    assert abs(shortfall(lattice, front["A"][0])) <= 0.01


def test_scatter_on_every_area():
    front = morbdo.solve(restated(SMALL.problem(), {"A": Design(50, 2e4, size=45, cov=0.03)}), 3)
    assert front.converged and 131 < front.F[0, 0] < 132 and runs(front) <= 3_000
    assert abs(shortfall(SMALL, front["A"][0], scatter=0.03)) <= 0.01


def test_the_size_of_a_stress_serves_as_well_as_its_two_signs():
    problem = SMALL.problem()
    limits = {"yielding": lambda stress, fy: abs(stress) / fy - 1, "sag": problem.constraints["sag"]}
    front = morbdo.solve(restated(problem, constraints=limits), 3, max_calls=1_000)
    assert front.converged and front.F[0, 0] <= 1.005 * 131.015 and shortfall(SMALL, front["A"][0]) <= 0.01
    assert morbdo.assess(problem, front["A"]).meets.all()


def test_a_front_of_mass_against_deflection():
    """With every area at its bound, the lattice is as stiff as it can be."""
    front = morbdo.solve(
        restated(SMALL.problem(), objectives={"deflection": "tip"}), 3, search=morbdo.Gradient(12)
    )
    stiffest = SMALL.analyse(np.full(45, 2e4), np.array([1e5, 1e5, 6e4]))["tip"]
    assert front.converged and len(front) == 12 and front["mass"].min() <= 1.005 * 131.015
    assert front["deflection"].min() - stiffest < 1e-3 * np.ptp(front["deflection"])
    assert max(shortfall(SMALL, areas) for areas in front["A"]) <= 0.01


@pytest.mark.may_warn("max_calls")
def test_a_cap_leaves_a_safe_design_near_the_optimum():
    front = morbdo.solve(SMALL.problem(), 3, max_calls=600)
    assert runs(front) <= 600 and front.F[0, 0] < 1.1 * 131.015 and shortfall(SMALL, front["A"][0]) <= 0.01


def test_bounds_that_allow_no_design_are_reported():
    with pytest.raises(morbdo.InfeasibleError, match="reaches β = -"):
        morbdo.solve(restated(SMALL.problem(), {"A": Design(50, 600, size=45)}), 3)


HIDDEN = {
    "a gap that closes": (lambda u: u[0] + 8 * max(u[1] + u[2] - 3.5, 0), 3 * 129**0.5 - 28),
    "the other sign": (lambda u: max(u[0], -2 * u[0] - 1), 5.0),
    "a step": (lambda u: u[0] + 1.5 * (u[1] > 2), 1.5 + 5**0.5),
    "a bowl": (lambda u: u[0] + 0.5 * u[2] ** 2, 5.0),
}


@pytest.mark.may_warn("kept missing the target", "could not be confirmed")
@pytest.mark.parametrize("mode", HIDDEN)
def test_a_mode_of_one_member_among_many_is_found(mode):
    """Every other member is u₀ ≤ d, and so needs d = 3."""
    demand, needed = HIDDEN[mode]

    @pointwise
    def g(d, u):
        return np.where(np.arange(40) == 17, demand(u), u[0]) - d

    variables = {"d": Design(1, 20, size=40), "u": Normal(0, 1, size=3)}
    problem = ReliabilityProblem(variables, {"total": lambda d: d.sum(axis=0)}, {"g": g})
    sizes = morbdo.solve(problem, 3)["d"][0]
    assert needed - 0.03 <= sizes[17] <= needed + 0.05 and np.delete(sizes, 17) == pytest.approx(3, abs=0.01)
    assert not morbdo.assess(problem, {"d": np.where(np.arange(40) == 17, needed - 0.2, 3.1)}).meets.any()


def test_members_with_a_load_each_keep_their_own_points():
    count = 200
    variables = {"x": Design(0.1, 50, size=count), "q": Normal(3, 1, size=count)}
    problem = ReliabilityProblem(variables, {"total": lambda x: x.sum(axis=0)}, {"g": lambda x, q: q / x - 1})
    front = morbdo.solve(problem, 3)
    assert front.converged and front["x"] == pytest.approx(6, abs=0.01)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_moving_asymptotes_agree_with_slsqp_on_convex_programmes(seed):
    rng = np.random.default_rng(seed)
    costs, demands = rng.uniform(1, 3, 20), rng.random((8, 20)) * (rng.random((8, 20)) < 0.4) + 1e-3

    def values(x):
        return np.append(costs @ x, demands @ x**-2.0 - 1)

    def gradients(x):
        return np.vstack([costs, -2 * demands / x**3])

    start, bounds = rng.uniform(0.2, 30, 20), np.tile([0.1, 50], (20, 1))
    x, converged = moving_asymptotes(values, gradients, np.abs, start, bounds, (1e-6, 1e-6), 300)
    limits = {"type": "ineq", "fun": lambda x: -values(x)[1:], "jac": lambda x: -gradients(x)[1:]}
    best = minimize(lambda x: costs @ x, np.full(20, 4.0), bounds=bounds, constraints=limits, tol=1e-10)
    assert converged and values(x)[1:].max() <= 1e-6 and costs @ x == pytest.approx(best.fun, rel=1e-4)
