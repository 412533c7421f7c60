"""The estimate of first order's error that every `solve` makes."""

import warnings

import numpy as np
import pytest
from risk_problems import TARGET, least, paraboloid
from scipy import stats

import morbdo
from morbdo import Gamma, LogNormal, MorbdoWarning, Normal
from support import builtin

U = np.random.default_rng(0).standard_normal((200_000, 4)).T


def beside(lift):
    """g = x0 + lift(x1, …, x4) − d, and its true probability at d = 3 as a multiple of the target."""
    problem = least(lambda x, d: x[0] + lift(*x[1:]) - d, x=Normal(0, 1, size=5))
    return problem, stats.norm.sf(3 - lift(*U)).mean() / TARGET


def bowl(x):
    return x[0] + 0.1 * (x[1:] ** 2).sum(axis=0)


def solved(problem):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        front = morbdo.solve(problem)
    return front, [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    "lift",
    [
        lambda a, b, c, e: 0.14 * a**2,
        lambda a, b, c, e: 0.055 * (a**2 + b**2 + c**2 + e**2),
        lambda a, b, c, e: 0.28 * (a * b + c * e),
        lambda a, b, c, e: 0.14 * (a**2 + b**2) - 0.1 * c**2,
    ],
    ids=["one way", "all ways", "twisted", "both signs"],
)
def test_over_twice_the_target_is_warned_of(lift):
    problem, times = beside(lift)
    front, notes = solved(problem)
    assert times > 2
    assert "'g' is curved" in notes[0]
    assert front.pf_estimate[0, 0] / TARGET == pytest.approx(times, rel=0.35)


@pytest.mark.parametrize(
    "lift",
    [
        lambda a, b, c, e: 0.04 * a**2,
        lambda a, b, c, e: 0.012 * (a**2 + b**2 + c**2 + e**2),
        lambda a, b, c, e: 0.12 * a * b,
        lambda a, b, c, e: 0.1 * a**2 - 0.2 * b**2,
        lambda a, b, c, e: -0.3 * (a**2 + b**2),
    ],
    ids=["one way", "all ways", "twisted", "both signs", "away"],
)
def test_under_1_2_times_the_target_is_not(lift):
    problem, times = beside(lift)
    assert times < 1.2
    assert solved(problem)[1] == []


def test_a_sum_of_lognormals_is_curved_through_the_transform():
    with pytest.warns(MorbdoWarning, match=r"about 1[3-8] times.*verify.*calibrate=True"):
        morbdo.solve(least(lambda x, d: x.sum(axis=0) - d, x=LogNormal(1, 0.2, size=100)))


def test_a_constraint_that_is_slack_to_first_order_is_examined_too():
    front, notes = solved(least(lambda x, d: x.sum(axis=0) - d, 67.31, x=Gamma(1, 1, size=50)))
    assert not front.binding.any()
    assert front.pf_estimate[0, 0] == pytest.approx(stats.gamma.sf(67.31, 50), rel=0.4)
    assert len(notes) == 1


def test_the_figure_holds_far_from_first_order():
    problem, exact = paraboloid(20, 0.1)
    assert solved(problem)[0].pf_estimate[0, 0] == pytest.approx(exact(3), rel=0.15)


@pytest.mark.parametrize(("away", "warned"), [(0.0, True), (2.0, False)])
def test_two_mpps_are_warned_of_only_if_they_add_up(away, warned):
    _, notes = solved(least(lambda a, b, d: np.abs(a) - away * b**2 - d, a=Normal(0, 1), b=Normal(0, 1)))
    assert ["more than one most probable point" in note for note in notes] == [True] * warned


def test_a_model_that_raises_outside_the_ball_still_solves():
    def g(a, b, d):
        if np.any(a**2 + b**2 > 3.2**2):
            raise ValueError("out of range")
        return 0.6 * a + 0.8 * b - d

    assert morbdo.solve(least(g, a=Normal(0, 1), b=Normal(0, 1))).X[0, 0] == pytest.approx(3, abs=1e-3)


def test_a_front_keeps_its_risk():
    front = morbdo.solve(builtin("speed_reducer"))
    assert stats.norm.sf(front.beta_system[0]) / TARGET == pytest.approx(4.0, abs=0.1)
    assert front.pf_estimate[front.binding] == pytest.approx(TARGET, rel=0.02)
    assert front.importance.sum(axis=2) == pytest.approx(1.0 * front.binding)
    assert "β = 2.55" in str(front)


@pytest.mark.parametrize(("size", "least_d"), [(10, 20), (20, 30), (50, 60), (50, 82)])
def test_a_slack_sphere_fails_in_the_tail_of_the_radius(size, least_d):
    front, notes = solved(least(lambda x, d: (x**2).sum(axis=0) - d, least_d, x=Normal(0, 1, size=size)))
    assert front.pf_estimate[0, 0] == pytest.approx(stats.chi2.sf(least_d, size), rel=0.35)
    assert "is curved" in notes[0]


@pytest.mark.parametrize(("size", "least_d"), [(20, 5), (100, 14)])
def test_so_does_a_slack_paraboloid(size, least_d):
    front, _ = solved(least(lambda x, d: bowl(x) - d, least_d, x=Normal(0, 1, size=size)))
    assert front.pf_estimate[0, 0] == pytest.approx(paraboloid(size, 0.1)[1](least_d), rel=0.1)


@pytest.mark.parametrize(
    "shape", [lambda g: np.minimum(g, 0.05), np.sign, lambda g: g**3, lambda g: np.expm1(3 * g)]
)
def test_the_estimate_depends_on_the_sign_of_g_alone(shape):
    front, _ = solved(least(lambda x, d: shape(bowl(x) - d), 0, 10, x=Normal(0, 1, size=5)))
    assert front.pf_estimate[0, 0] == pytest.approx(paraboloid(5, 0.1)[1](3), rel=0.1)


def test_a_rounded_output_keeps_its_risk():
    front, notes = solved(least(lambda x, d: np.round(bowl(x), 2) - d, x=Normal(0, 1, size=10)))
    assert front.binding.all()
    assert 2.5 < front.beta_system[0] < 3.01
    assert front.pf_estimate[0, 0] == pytest.approx(paraboloid(10, 0.1)[1](3.005), rel=0.5)
    assert "is curved" in notes[0]


@pytest.mark.parametrize(("times", "warned"), [(2.2, True), (0.3, False)])
def test_more_mpps_than_are_kept_are_warned_of_if_they_could_matter(times, warned):
    least_d = stats.norm.isf(times * TARGET / 30)
    _, notes = solved(least(lambda x, d: x.max(axis=0) - d, least_d, x=Normal(0, 1, size=30)))
    assert ["return them as an array" in note for note in notes] == [True] * warned


@pytest.mark.parametrize("curved", [2, 4, 7, 10])
def test_one_curved_element_among_a_dozen_is_warned_of(curved):
    def g(x, d):
        return np.array([x[0] + (0.14 if i == curved else 0.0) * x[1] ** 2 - d for i in range(12)])

    _, notes = solved(least(g, x=Normal(0, 1, size=2)))
    assert f"'g[{curved}]' is curved" in notes[0]


def test_curvature_that_the_first_lines_nearly_miss_is_warned_of():
    def lift(*u):
        inwards, away = np.array([[0.67, 0.56, -0.02, 0.48], [-0.25, -0.7, 0.64, 0.18]]) @ np.array(u)
        return 0.155 * inwards**2 - 0.018 * away**2

    problem, times = beside(lift)
    assert times > 2
    assert "'g' is curved" in solved(problem)[1][0]
