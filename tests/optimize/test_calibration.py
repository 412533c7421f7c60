"""Calibrated designs, judged by plain Monte Carlo that shares nothing with the package."""

import numpy as np
import pytest
from hard_cases.cases import PARABOLOIDS
from hard_cases.table import checked
from risk_problems import least, paraboloid
from scipy import stats

import morbdo
from support import LIMITS, builtin, restated

TARGET = stats.norm.sf(3)


def check(name, front, rows, samples):
    limits, size = LIMITS[name]
    u = np.random.default_rng(7).standard_normal((samples, size))
    u = u[np.linalg.norm(u, axis=1) > 2.7]  # nothing nearer fails
    for row in rows:
        share = (limits(front.X[row], u) > 0).sum(axis=1) / samples / TARGET
        assert share.max() < 1.15
        assert share[front.binding[row]].min(initial=1) > 0.85


def test_example_one_moves_to_its_exact_design():
    front = morbdo.solve(builtin("three_limit_states"), calibrate=True)
    assert front.X[0] == pytest.approx([3.45393, 3.27499], abs=0.006)
    assert front.working[0, 0] > 3 > front.working[0, 1]


def test_a_single_design_is_corrected_to_half_the_tolerance():
    problem, exact = paraboloid(5, 0.0045)
    assert 1.04 < exact(3) / TARGET < 1.08  # the first-order design is inside the whole tolerance
    front = morbdo.solve(problem, calibrate=True)
    assert exact(front.X[0, 0]) == pytest.approx(TARGET, rel=0.04)


def test_curved_boundary_along_its_front():
    front = morbdo.solve(builtin("curved_boundary"), calibrate=True)
    assert len(front) == 100
    assert front.binding[:, 0].all()
    check("curved_boundary", front, range(100), 3_000_000)


def test_the_lightest_car():
    front = checked("calibrated_car")
    assert front.binding[0, 7]
    check("car_side_impact", front, [0], 1_500_000)


def test_the_cars_front():
    front = morbdo.solve(builtin("car_side_impact"), search=morbdo.Gradient(12), calibrate=True)
    assert len(front) == 12
    check("car_side_impact", front, range(12), 1_000_000)


@pytest.mark.parametrize("case", PARABOLOIDS)
def test_many_small_curvatures(case):
    _, exact = paraboloid(*PARABOLOIDS[case])
    with pytest.warns(morbdo.MorbdoWarning, match="moved a limit"):
        front = checked(case)
    assert exact(front.X[0, 0]) == pytest.approx(TARGET, rel=0.08)
    assert front.pf_estimate[0, 0] == pytest.approx(TARGET, rel=0.05)
    assert front.converged


@pytest.mark.may_warn("calibration moved a limit")
def test_a_constraint_that_is_slack_to_first_order():
    problem = least(lambda x, d: x.sum(axis=0) - d, 67.31, x=morbdo.Gamma(1, 1, size=50))
    front = morbdo.solve(problem, calibrate=True)
    assert stats.gamma.sf(front.X[0, 0], 50) == pytest.approx(TARGET, rel=0.08)


def test_a_target_that_only_first_order_meets_is_refused():
    problem, _ = paraboloid(20, 0.1)
    with pytest.raises(morbdo.InfeasibleError, match="by sampling"):
        morbdo.solve(
            restated(problem, variables={**problem.variables, "d": morbdo.Design(0, 4)}), calibrate=True
        )


def test_a_target_that_only_sampling_meets_is_reached():
    problem, exact = paraboloid(20, -0.1)
    narrow = restated(problem, variables={**problem.variables, "d": morbdo.Design(-5, 2.5)})
    assert exact(morbdo.solve(narrow, calibrate=True).X[0, 0]) == pytest.approx(TARGET, rel=0.08)


def test_a_cap_that_leaves_no_samples_gives_no_design():
    with pytest.raises(morbdo.BudgetError):
        morbdo.solve(paraboloid(20, 0.1)[0], calibrate=True, max_calls=4_000)
