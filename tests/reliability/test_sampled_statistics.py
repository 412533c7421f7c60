"""`verify` of statistics that a rare event decides, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import morbdo
from morbdo import Design, Maximize, Mean, Normal, Quantile, Std

beyond = stats.norm.sf
LOAD = Normal(10, 1)


def penalised(r, s):
    return r + 1e4 * (s > r)


def interval(objective, s=LOAD, **options):
    problem = morbdo.ReliabilityProblem({"r": Design(0, 50), "s": s}, {"cost": objective})
    checked = morbdo.verify(problem, [[13.3]], **options)
    return checked.statistic_low[0, 0], checked.statistic_high[0, 0]


@pytest.mark.parametrize(
    ("objective", "s", "exact"),
    [
        (Mean(penalised), LOAD, 13.3 + 1e4 * beyond(3.3)),
        (Std(penalised), LOAD, 1e4 * np.sqrt(beyond(3.3) * beyond(-3.3))),
        (Maximize(Mean(lambda s: s - 1e7 * (s < 5))), LOAD, 10 - 1e7 * beyond(5)),
        (Mean(lambda s: 20 + s[0] + 1e6 * (sum(s) > 8.6)), Normal(0, 1, size=4), 20 + 1e6 * beyond(4.3)),
    ],
)
@pytest.mark.may_warn("The objective")
def test_the_interval_of_a_moment_holds_a_rare_event(objective, s, exact):
    low, high = np.array([interval(objective, s, seed=seed) for seed in range(10)]).T
    assert np.sum((low <= exact) & (exact <= high)) >= 8
    assert (low + high) / 2 == pytest.approx(exact, rel=0.25)


def test_too_few_samples_of_a_rare_event_get_a_warning():
    with pytest.warns(morbdo.MorbdoWarning, match="'cost' may lie outside its interval"):
        interval(Mean(penalised), budget=100)


def test_a_quantile_is_unbounded_until_the_samples_reach_its_level():
    assert interval(Quantile(penalised, 0.9999), budget=1000)[1] == np.inf
    assert interval(Quantile(penalised, 0.9999)) == pytest.approx((10013.3, 10013.3))


@pytest.mark.parametrize("raises", [True, False])
def test_a_model_need_not_work_where_only_wide_samples_go(raises):
    def tabulated(s):
        outside = np.abs(s - 10) > 5
        if raises and outside.any():
            raise ValueError("outside the table")
        return np.where(outside, np.nan, s)

    low, high = interval(Mean(tabulated))
    assert 9.9 < low < 10 < high < 10.1
