"""Gradients of responses that ignore most of their variables."""

import numpy as np
import pytest
from risk_problems import least

from morbdo import Normal
from morbdo.evaluation.model import Model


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
