"""Calibrated designs, judged by plain Monte Carlo that shares nothing with the package."""

import numpy as np
import pytest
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


def test_curved_boundary_along_its_front():
    front = morbdo.solve(builtin("curved_boundary"), calibrate=True)
    assert len(front) == 100
    assert front.binding[:, 0].all()
    check("curved_boundary", front, range(100), 3_000_000)


def test_the_lightest_car():
    car = builtin("car_side_impact")
    front = morbdo.solve(
        restated(car, objectives={"weight": car.objectives["weight"]}, units={}), calibrate=True
    )
    assert front.binding[0, 7]
    check("car_side_impact", front, [0], 1_500_000)


def test_the_cars_front():
    front = morbdo.solve(builtin("car_side_impact"), search=morbdo.Gradient(12), calibrate=True)
    assert len(front) == 12
    check("car_side_impact", front, range(12), 1_000_000)
