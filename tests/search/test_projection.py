"""Broyden's projection, which serves both the equalities of a population and the corrector of a front."""

import numpy as np
import pytest

from morbdo import Design, ReliabilityProblem
from morbdo.search.local.projection import project

SPACE = ReliabilityProblem({"x": Design(0, 2, size=2)}, {"f": lambda x: x[0]}, {}).space


def onto_unit_circle(X, lengths=(1.0, 1.0), steps=20):
    def residuals(X):
        return np.where(X[:, :1] > 1.9, np.nan, (X**2).sum(axis=1, keepdims=True) - 1)

    def jacobians(X):
        return 2 * X[:, None] * lengths

    return project(
        SPACE, np.array(X), residuals, jacobians, lengths=np.array(lengths), tolerances=1e-12, steps=steps
    )


def test_the_gradient_of_one_design_serves_its_neighbours():
    X, converged = onto_unit_circle([[0.9, 0.9], [0.7, 0.9], [0.6, 0.8]])
    assert converged.all()
    assert np.hypot(*X.T) == pytest.approx(1, abs=1e-12)
    assert X[0] == pytest.approx(0.5**0.5)
    assert X[2].tolist() == [0.6, 0.8]


def test_a_variable_without_length_is_held():
    X, converged = onto_unit_circle([[0.6, 1.0]], lengths=(0.0, 1.0))
    assert converged.all()
    assert X[0, 0] == 0.6
    assert X[0, 1] == pytest.approx(0.8)


def test_a_design_without_a_value_or_with_too_few_steps_has_not_converged():
    X, converged = onto_unit_circle([[2.0, 1.0], [1.5, 1.5]], steps=1)
    assert not converged.any()
    assert X[0].tolist() == [2.0, 1.0]
