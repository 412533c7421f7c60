"""Gradients against closed forms, whatever the bounds and the units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from morbdo import Design, ReliabilityProblem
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
