"""The first-order probability of a series system, against closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from risk_problems import alike
from scipy import stats

from morbdo.reliability.system import HalfSpaceUnion


@pytest.mark.parametrize(("size", "own"), [(5, 0.3), (100, 0.05), (500, 0.3), (200, 1.0)])
def test_equally_correlated_planes(size, own):
    normals = np.column_stack([np.ones(size), own * np.eye(size)]) / np.hypot(1, own)
    index = np.full(size, 4.0)
    exact = stats.norm.isf(alike(size, own)[1](4 * np.hypot(1, own)))
    assert HalfSpaceUnion(normals, index).index(index)[0] == pytest.approx(exact, abs=0.003)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 4), st.floats(0, 3))
def test_any_few_planes(seed, count, common):
    rng = np.random.default_rng(seed)
    normals = rng.standard_normal((count, 5)) + common
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    index = rng.uniform(2, 3, count)
    safe = stats.multivariate_normal.cdf(index, cov=normals @ normals.T, abseps=2e-5, releps=0)
    system = HalfSpaceUnion(normals, index)
    found, derivatives = system.index(index)
    assert found == pytest.approx(stats.norm.ppf(safe), abs=0.004)
    step = 1e-6 * np.eye(count)
    assert derivatives == pytest.approx([(system.index(index + h)[0] - found) / 1e-6 for h in step], abs=1e-3)
