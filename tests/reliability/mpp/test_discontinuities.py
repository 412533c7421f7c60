"""Limit states that jump, where the worst point lies on the edge of the step."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import morbdo
from morbdo import Design, Maximize, Normal, ReliabilityProblem
from morbdo.evaluation.model import Model
from morbdo.optimize.outcome import JudgedFront
from morbdo.optimize.repair import restore_feasibility
from morbdo.optimize.shifts import Targets
from morbdo.reliability.certify import certify, passes
from morbdo.reliability.mpp.points import Points
from support import limit_state


def plate(thickest, objectives):
    """Steel that is weaker beyond 40 mm."""
    return ReliabilityProblem(
        {"t": Design(25, thickest, std=1), "F": Design(1e3, 1.2e4, cov=0.08)},
        {"load": Maximize("F"), **objectives},
        {"g": lambda t, F: F / t - np.where(t <= 40, 265, 245)},
    )


def index(t, F):
    """The distance to the nearest failure, from the load at which each thickness fails."""
    thickness = np.append(t + np.linspace(-4, 4, 8001), 40 + 1e-9)
    u = (thickness * np.where(thickness <= 40, 265, 245) / F - 1) / 0.08
    return np.hypot(thickness - t, u).min()


@pytest.mark.parametrize("thickest", [38.5, 38.8, 39, 39.9, 41])
def test_the_optimum_respects_a_step_in_strength(thickest):
    assert index(*morbdo.solve(plate(thickest, {})).X[0]) == pytest.approx(3, abs=0.003)


@pytest.mark.may_warn("had to be left out", "kept missing the target")
def test_a_front_across_a_step_is_reliable():
    front = morbdo.solve(plate(50, {"thickness": "t"}), search=morbdo.Evolution(16))
    assert (front["t"][0], front["t"][-1]) == pytest.approx((25, 50))
    assert min(index(*x) for x in front.X) >= 2.99


def test_assess_and_verify_see_the_step():
    problem, design = plate(50, {}), [38.8, 8166]
    assert not morbdo.assess(problem, design).meets[0]
    assert morbdo.verify(problem, design).beta_form[0, 0] == pytest.approx(index(*design), abs=1e-3)


@settings(max_examples=30)
@given(st.floats(-2.9, 2.9), st.floats(0.05, 2), st.sampled_from([-1, 1]))
def test_a_step_anywhere_in_a_plane_limit_state(edge, height, side):
    def g(a, b, c):
        return 0.6 * b + 0.8 * c + height * (side * a > edge) - 3

    right = max(0, (9 - max(edge, 0) ** 2) ** 0.5 + height - 3)
    found = morbdo.assess(limit_state(g, **dict.fromkeys("abc", Normal(0, 1))), [0.5]).G[0, 0]
    assert found == pytest.approx(right, abs=5e-3)


@pytest.mark.parametrize("angle", [0.3, 0.8, 1.3])
def test_a_step_that_several_variables_set(angle):
    def g(a, b, c):
        return 0.6 * b + 0.8 * c + 1.5 * (np.cos(angle) * a + np.sin(angle) * b > 2.4) - 3

    along = 0.6 * np.sin(angle)
    right = 2.4 * along + 1.8 * (1 - along**2) ** 0.5 + 1.5 - 3
    found = morbdo.assess(limit_state(g, **dict.fromkeys("abc", Normal(0, 1))), [0.5]).G[0, 0]
    assert found == pytest.approx(right, abs=5e-3)


def test_a_step_between_the_reference_designs_is_found():
    problem = ReliabilityProblem(
        {"x": Design(0, 1, std=0.002), "y": Design(0, 2, std=0.002)},
        {"f1": "x", "f2": "y"},
        {"g": lambda x, y: 1 - x - y + 0.004 * (x > 0.56)},
    )
    x = np.linspace(0, 1, 201)
    X = np.column_stack([x, 1 - x + 3 * 0.002 * 2**0.5 + 0.004 * (x > 0.562)])
    model, targets = Model(problem), np.full((201, 1), 3.0)
    found = certify(model, X, targets, Points.origins(targets[:0], 2), np.array([0, 100, 200]))
    assert x[found.owner[~passes(model, X, found)]] == pytest.approx([0.56])


def test_designs_that_miss_can_be_moved_to_safety_without_an_optimiser():
    model, X = Model(plate(50, {"thickness": "t"})), np.array([[30, 6000], [38.8, 8166], [45, 9000]])
    targets = np.full((3, 1), 3.0)
    found = certify(model, X, targets, Points.origins(targets[:0], 2), np.arange(3))
    front, dropped = restore_feasibility(
        model, Targets(targets[0]), JudgedFront.judged(model, X, found), lambda front: front
    )
    moved = front.X
    assert (dropped, moved[0].tolist()) == (0, [30, 6000])
    assert [index(*x) for x in moved[1:]] == pytest.approx([3.04, 3.04], abs=0.05)
