"""Limit states on which a search creeps: a curved ridge, and the staircase of a rounded input."""

import numpy as np
import pytest
from hard_cases.problems import short_fields
from hard_cases.table import checked
from hypothesis import given, settings
from hypothesis import strategies as st

import morbdo
from morbdo import Design, Normal, ReliabilityProblem
from support import limit_state, worst_on_sphere

STANDARD = Normal(0, 1)
RP25 = ReliabilityProblem(
    {"d": Design(-5, 5), "a": STANDARD, "b": STANDARD},
    {"f": "d"},
    {"g": lambda d, a, b: -np.maximum(a**2 - 8 * b + 16, 32 - 16 * a + b) - d},
)
SHORT_FIELDS = short_fields()


def test_a_curved_ridge():
    front = morbdo.solve(RP25)
    assert (front.F[0, 0], front.converged) == (pytest.approx(-2.161, abs=1e-3), True)
    assessment = morbdo.assess(RP25, [-2.15, -2.4])
    assert assessment.converged.all()
    assert assessment.meets.tolist() == [True, False]


def test_a_deck_with_short_fields():
    front = checked("short_fields")
    assert 0.785 <= front.F[0, 0] <= 0.786 * 1.02
    assert morbdo.assess(SHORT_FIELDS, [1, 0.79, 0.78]).meets.tolist() == [True, True, False]


@settings(max_examples=12)
@given(st.floats(0.2, 1.3), st.floats(0.3, 1.2), st.floats(0, 0.3))
def test_the_least_of_two_curved_limit_states(first, opening, bend):
    def g(a, b):
        sides = (np.cos(angle) * a + np.sin(angle) * b for angle in (first, first + opening))
        return np.minimum(next(sides) - bend * b**2 / 3, 2 * next(sides) - 2) - 3

    assessment = morbdo.assess(limit_state(g, a=STANDARD, b=STANDARD), [0.5])
    assert assessment.converged.all()
    assert assessment.G[0, 0] == pytest.approx(worst_on_sphere(lambda u: g(*u.T), 2, 3), abs=3e-3)


@pytest.mark.parametrize("tread", [0.1, 0.35, 0.8])
def test_a_staircase_in_one_variable(tread):
    def g(a, b):
        return 0.8 * tread * np.round(a / tread) + 0.6 * b - 3.6

    assessment = morbdo.assess(limit_state(g, a=STANDARD, b=STANDARD), [0.5])
    assert assessment.meets.all()
    assert assessment.G[0, 0] == pytest.approx(worst_on_sphere(lambda u: g(*u.T), 2, 3), abs=0.01)
