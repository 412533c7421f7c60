"""Thousands of constraints from one run: few get a search of their own, and all are certified."""

import numpy as np
import pytest
from hard_cases.problems import fan, segments
from hard_cases.table import checked
from hypothesis import given, settings
from hypothesis import strategies as st
from outside import OPTIMA

import morbdo
from morbdo import Constraint, Design, Normal, ReliabilityProblem, pointwise


def least_margin(effects, size, **objectives):
    """The least d that no element of `effects` exceeds."""
    return ReliabilityProblem(
        {"d": Design(0, 30), "x": Normal(0, 1, size=size)},
        {"margin": "d", **objectives},
        {"g": Constraint(pointwise(effects), upper="d")},
    )


def test_five_hundred_elements_cost_little_more_than_ten():
    front = checked("segments")
    assert front.F[0, 0] == pytest.approx(OPTIMA["segments"], rel=1e-5)
    assert front.converged
    assert front.binding[0, ::50].all()
    assessment = morbdo.assess(segments(500), front.X * [[1], [0.99]])
    assert assessment.meets.tolist() == [True, False]
    assert assessment.G[0] == pytest.approx(front.G[0], rel=0.02, abs=1e-3)  # slack ones are estimates
    assert assessment.calls["stress"] <= 30_000


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(2, 6), st.integers(5, 120))
def test_plane_elements_that_face_every_way(seed, size, count):
    rng = np.random.default_rng(seed)
    slopes, offsets = rng.normal(size=(count, size)), rng.uniform(0, 6, count)
    worst = offsets + 3 * np.linalg.norm(slopes, axis=1)
    front = morbdo.solve(least_margin(lambda x: offsets + slopes @ x, size))
    assert front.F[0, 0] == pytest.approx(worst.max(), abs=1e-3)
    assert front.G[0] == pytest.approx(worst - worst.max(), abs=0.011 * np.linalg.norm(slopes, axis=1).max())


@pytest.mark.parametrize(
    ("hidden", "worst"),
    [
        (lambda x: 0.5 * x[2] ** 2, 4.5),
        (lambda x: x[0] - 0.5 + 0.5 * x[1] ** 2, 4.5),
        (lambda x: np.maximum(x[0] - 0.2, -2 * x[0] - 2), 4.0),
        (lambda x: 0.01 * np.exp(2 * (0.6 * x[1] - 0.8 * x[3])), 0.01 * np.exp(6)),
        (lambda x: x[0] - 1 + 3 * (x[1] > 2), 2 + 5**0.5),
    ],
    ids=["flat", "saddle", "other side", "steep", "step"],
)
@pytest.mark.may_warn("more than one most probable point")
def test_one_element_that_fails_in_a_way_of_its_own(hidden, worst):
    def effects(x):
        return np.append(x[0] - np.linspace(0, 2, 99), hidden(x))

    problem = least_margin(effects, 4)
    assert morbdo.solve(problem).F[0, 0] == pytest.approx(worst, abs=0.01)
    assert morbdo.assess(problem, [worst - 0.1, worst + 0.1]).meets.tolist() == [False, True]


@pytest.mark.may_warn("gave NaN")
def test_an_element_without_a_value_fails():
    def effects(x):
        return np.append(x[0] - np.linspace(0, 2, 99), np.sqrt(2.5 - x[1]) - 9)

    assert not morbdo.assess(least_margin(effects, 2), [10]).meets[0]


def test_a_front_along_which_the_binding_element_changes():
    front, (_, normals) = checked("fan"), fan()
    index = (1.5 - (2 - front.X) @ normals.T).min(axis=1) / 0.05
    assert (len(front), index) == (25, pytest.approx(3, abs=0.01))


def own_variables(size, extra=lambda U: 0.0):
    """U0 + 0.05 U[i] ≤ d, with something `extra` in one late element."""
    odd = np.arange(size) == size - 3
    return ReliabilityProblem(
        {"d": Design(0, 10), "U0": Normal(0, 1), "U": Normal(0, 1, size=size)},
        {"f": "d"},
        {"g": lambda U0, U, d: U0 + 0.05 * U + np.multiply.outer(odd, extra(U) + 0 * U0) - d},
    )


def test_elements_with_a_variable_each_cost_in_proportion():
    front = checked("own_variables")
    assert front.X[0, 0] == pytest.approx(3 * np.hypot(1, 0.05), abs=1e-3)


@pytest.mark.filterwarnings("ignore::morbdo.MorbdoWarning")
@pytest.mark.parametrize(
    ("extra", "least"),
    [(lambda U: 1.0 * (U[5] > 1), 1 + 8**0.5), (lambda U: 2.5 * np.maximum(-U[5] - 1, 0), 5.57)],
    ids=["a step", "another MPP"],
)
def test_one_of_them_that_hides_something_is_explored(extra, least):
    assert morbdo.solve(own_variables(60, extra)).X[0, 0] == pytest.approx(least, abs=0.02)
