"""Gradients against closed forms, whatever the bounds and the units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from risk_problems import least

from morbdo import Design, Normal, ReliabilityProblem
from morbdo.evaluation.derivatives import forward_jacobian
from morbdo.evaluation.model import Model


def slopes(f, x, lower, upper):
    model = Model(ReliabilityProblem({"x": Design(lower, upper), "y": Design(1, 3)}, {"f": f}))
    X = np.array([[x, 2.0]])
    gradient = model.design_gradient(X, np.empty((1, 0)), np.ones(1, bool), model.objectives, model.F(X)[0])
    return gradient[0] / model.space.span


@settings(max_examples=25)
@given(st.integers(-6, 6), st.integers(1, 20), st.sampled_from([-1, 0, 1e-25]))
def test_loose_bounds_do_not_spoil_a_slope(size, looseness, lower):
    unit, upper = 10.0**size, 10.0 ** (size + looseness)
    found = slopes(lambda x, y: y * (x / unit) ** 2, unit, lower * upper, upper)
    assert found * [unit, 1] == pytest.approx([4, 1], rel=1e-3)


@settings(max_examples=25)
@given(st.integers(-9, 9), st.sampled_from([0, 1e-30, 1e-12, 1e-7, 1e-4]))
def test_a_value_near_zero_does_not_spoil_a_slope(size, value):
    unit = 10.0**size
    found = slopes(lambda x, y: y * np.exp(x / unit), value * unit, -unit, unit)
    assert found * [unit, 1] == pytest.approx([2, 1], rel=1e-3)


def test_ignored_variables_cost_one_step_until_they_matter():
    model = Model(least(lambda x, d: x[0] + np.maximum(x[7] - x[8] - 1, 0) - d, x=Normal(0, 1, size=50)))
    X, first, axes = np.zeros((1, 1)), np.zeros(1, dtype=np.intp), np.eye(50)

    def gradient(u):
        value = model.values(model.space.points(X, u[None]), first)
        before = model.calls["g"]
        return model.normal_gradient(X, u[None], first, value)[0][0], model.calls["g"] - before

    gradient(axes[0])
    assert gradient(2 * axes[0]) == (pytest.approx(axes[0]), 2)
    assert gradient(2 * axes[7])[0] == pytest.approx(axes[0] + axes[7] - axes[8], abs=1e-6)


def test_another_provider_serves_both_gradients_without_an_evaluation():
    class Exact:
        """For g = 3 x[7] − d."""

        def gradients(self, model, points, responses, values, wanted):
            slopes = np.zeros(points.shape)
            slopes[:, [model.space.names.index("x[7]"), model.space.names.index("d")]] = 3, -1
            return slopes * wanted

    model = Model(least(lambda x, d: 3 * x[7] - d, x=Normal(0, 2, size=50)))
    model.derivatives, before = Exact(), model.calls
    X, u, value = np.zeros((1, 1)), np.zeros((1, 50)), np.zeros(1)
    assert model.normal_gradient(X, u, model.constraints, value)[0][0] == pytest.approx(6 * np.eye(50)[7])
    over_design = model.design_gradient(X, u, np.zeros(1, bool), model.constraints, value)
    assert over_design[0] == pytest.approx(-model.space.span)
    assert model.calls == before


def test_a_jacobian_takes_one_call_and_skips_variables_without_a_step():
    batches = []

    def function(points):
        batches.append(len(points))
        return np.column_stack([points[:, 0] * points[:, 2], points.sum(axis=1)])

    x, steps = np.array([[1.0, 2, 3], [4, 5, 6]]), np.array([[1e-7, 0, -1e-7]] * 2)
    values, jacobian = forward_jacobian(function, x, steps)
    assert values.tolist() == [[3, 6], [24, 15]]
    assert jacobian == pytest.approx(np.array([[[3, 0, 1], [1, 0, 1]], [[6, 0, 4], [1, 0, 1]]]))
    assert forward_jacobian(function, x, steps, values)[1].tolist() == jacobian.tolist()
    assert batches == [6, 4]
