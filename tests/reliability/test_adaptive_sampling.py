"""`verify` where first order misleads, on arrays, under caps, and for statistics."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from risk_problems import TARGET, alike, beam, least, paraboloid
from scipy import stats

import morbdo
from morbdo import Constraint, Design, Gamma, LogNormal, MorbdoWarning, Normal
from support import counted


@pytest.mark.parametrize(
    ("shape", "d", "pf", "verdict"),
    [
        ((100, -0.1, 4.5), -1.5, 8.8e-3, "misses"),
        ((100, -0.1, 4.5), 0, 3.79e-4, "meets"),
        ((100, 0.1), 15, None, "misses"),
        ((20, 0.1), 7, None, "meets"),
    ],
)
def test_many_small_curvatures(shape, d, pf, verdict):
    problem, exact = paraboloid(*shape)
    result = morbdo.verify(problem, [d], seed=1)
    assert result.pf[0, 0] == pytest.approx(pf or exact(d), rel=0.15)
    assert result.verdicts == (verdict,)
    assert result.samples[0, 0] < 30_000


def test_a_design_that_first_order_puts_at_its_limit_may_never_fail():
    result = morbdo.verify(paraboloid(100, -0.1, 4.5)[0], [7.5])
    assert result.beta_form[0, 0] == pytest.approx(3, abs=1e-3)
    assert result.pf_high[0, 0] < 1e-8


@pytest.mark.parametrize("modes", [20, 30])
def test_more_modes_than_the_search_keeps(modes):
    problem = least(lambda x, d: x.max(axis=0) - d, x=Normal(0, 1, size=modes))
    found = np.array([morbdo.verify(problem, [4.5], cov=0.08, seed=seed).pf[0, 0] for seed in range(6)])
    assert found == pytest.approx(modes * stats.norm.sf(4.5), rel=0.25)
    assert found.mean() == pytest.approx(modes * stats.norm.sf(4.5), rel=0.08)


def test_a_sum_of_skewed_variables():
    problem = least(lambda x, d: d - x.sum(axis=0), x=Gamma(1, 1, size=20))
    assert morbdo.verify(problem, [8.951]).pf[0, 0] == pytest.approx(stats.gamma.cdf(8.951, 20), rel=0.15)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(-0.4, 0.4), st.integers(-12, 16), st.sampled_from([100, 1_500, 12_000]), st.integers(0, 99))
def test_an_interval_lies_in_the_unit_range_and_holds_its_estimate(curvature, d, budget, seed):
    problem = least(
        lambda a, b, d: np.array([a + curvature * b**2 - d, b - d]), a=Normal(0, 1), b=Normal(0, 1)
    )
    v = morbdo.verify(problem, [d / 2], budget=budget, seed=seed)
    for low, pf, high in ((v.pf_low, v.pf, v.pf_high), (v.pf_system_low, v.pf_system, v.pf_system_high)):
        assert ((low >= 0) & (low <= pf) & (pf <= high) & (high <= 1)).all()
    assert v.samples.max() <= budget


def test_the_elements_of_an_array_share_their_samples():
    problem, best = beam(500)
    result = morbdo.verify(problem, best)
    assert result.calls["stress"] < 35_000
    assert result.pf[0, ::50] == pytest.approx(TARGET, rel=0.15)
    assert result.verdicts == ("meets",)
    for element in (25, 340):  # these get no search of their own
        load, height = 1 - element / 500, element // 50
        scalar = {"one": lambda h, q, s, load=load, height=height: load * q / h[height] ** 2 - s}
        alone = morbdo.verify(morbdo.ReliabilityProblem(problem.variables, problem.objectives, scalar), best)
        assert result.beta_form[0, element] == pytest.approx(alone.beta_form[0, 0], abs=0.02)
        assert result.pf[0, element] == pytest.approx(alone.pf[0, 0], rel=0.25)


def test_a_system_is_judged_as_a_whole():
    problem, exact = alike(40)
    each, whole = (morbdo.verify(problem, [[3.2], [3.9]], system=system) for system in (False, True))
    assert whole.pf_system == pytest.approx([exact(3.2), exact(3.9)], rel=0.15)
    assert (each.verdicts, whole.verdicts) == (("meets", "meets"), ("misses", "meets"))


def test_an_equality_is_judged_at_the_means():
    problem = morbdo.ReliabilityProblem(
        {"a": Design(0, 2), "x": Normal(0, 0.1)},
        {"f": "a"},
        {"sum": Constraint(lambda a, x: a + x, equals=1)},
    )
    result = morbdo.verify(problem, [0.9, 1, 1.1])
    assert result.verdicts == ("misses", "meets", "misses")
    assert not result.samples.any()


@pytest.mark.parametrize("method", ["importance", "monte-carlo"])
@pytest.mark.parametrize("cap", [25, 150, 900])
def test_a_cap_is_kept_and_leaves_honest_intervals(cap, method):
    problem, seen = counted(least(lambda a, b, d: 0.6 * a + 0.8 * b - d, a=Normal(0, 1), b=Normal(0, 1)))
    with pytest.warns(MorbdoWarning, match=f"cut short by max_calls={cap}"):
        result = morbdo.verify(problem, [2.9, 3.0], max_calls=cap, method=method)
    assert seen["g"] <= cap
    assert (result.pf_low[:, 0] <= stats.norm.sf([2.9, 3])).all()
    assert (result.pf_high[:, 0] >= stats.norm.sf([2.9, 3])).all()
    assert result.verdicts[0] != "meets"


def test_a_generous_cap_changes_nothing():
    problem = least(lambda a, d: a - d, a=Normal(0, 1))
    assert morbdo.verify(problem, [3], max_calls=10**6, max_time=1e4) == morbdo.verify(problem, [3])


def test_progress_has_the_running_estimate():
    lines = []
    morbdo.verify(least(lambda a, d: a - d, a=Normal(0, 1)), [3], progress=lines.append)
    assert any("'g': pf 1." in line and "%" in line for line in lines)


def test_statistics_are_sampled():
    objectives = {
        "high": morbdo.Quantile(lambda a, x: a * x, 0.95),
        "plain": "a",
        "scatter": morbdo.Maximize(morbdo.Std(lambda a, x: a * x)),
    }
    result = morbdo.verify(
        morbdo.ReliabilityProblem({"a": Design(1, 9), "x": LogNormal(2, 0.4)}, objectives), [4]
    )
    sigma = np.sqrt(np.log(1.04))
    exact = [8 * np.exp(1.644854 * sigma - sigma**2 / 2), 1.6]
    assert result.statistics == ("high", "scatter")
    assert result.statistic_stated[0] == pytest.approx(exact, rel=2e-3)
    assert result.statistic_sampled[0] == pytest.approx(exact, rel=0.02)
    assert (result.statistic_low < result.statistic_sampled).all()
