import numpy as np
import pandas as pd
import pytest
from scipy import stats

import morbdo
from morbdo import Gamma, Gumbel, LogNormal, MorbdoWarning, Normal, ProblemError, Uniform, Weibull
from support import limit_state

VALUES = np.random.default_rng(0).lognormal(np.log(355), 0.07, 40).round(1)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("family", "theirs", "fixed"),
    [
        (Normal, stats.norm, {}),
        (LogNormal, stats.lognorm, {"floc": 0}),
        (Gumbel, stats.gumbel_r, {}),
        (Weibull, stats.weibull_min, {"floc": 0}),
        (Gamma, stats.gamma, {"floc": 0}),
        (Uniform, stats.uniform, {}),
    ],
)
def test_fits_are_those_of_maximum_likelihood_in_any_unit(family, theirs, fixed, scale):
    best, ours = theirs(*theirs.fit(VALUES, **fixed)), family.fit(scale * VALUES)
    assert type(ours) is family
    assert (ours.mean / scale, ours.std / scale) == pytest.approx((best.mean(), best.std()), rel=1e-4)


def test_a_column_of_a_table_gives_what_its_numbers_give(tmp_path):
    frame = pd.DataFrame({"specimen": range(41), "fy (MPa)": [*VALUES, np.nan]})
    frame.to_csv(tmp_path / "tests.csv", sep=";", decimal=",", index=False)
    frame[["fy (MPa)"]].to_excel(tmp_path / "tests.xlsx", index=False)
    expected = LogNormal.fit(list(VALUES))
    assert LogNormal.fit(tmp_path / "tests.csv", "fy") == expected
    assert LogNormal.fit(str(tmp_path / "tests.xlsx")) == expected
    assert LogNormal.fit(frame, column="fy (MPa)") == LogNormal.fit(frame["fy (MPa)"]) == expected
    assert repr(expected) == f"LogNormal(mean={expected.mean}, std={expected.std}) fitted to 40 values"


@pytest.mark.parametrize(("beta", "warned"), [(2, False), (3, True)])
@pytest.mark.may_warn("which are few for the tail")
def test_a_run_warns_where_the_data_are_few_for_its_target(beta, warned):
    problem = limit_state(lambda fy: 200 - fy, fy=LogNormal.fit(VALUES), idle=Normal.fit(VALUES[:20]))
    for result in (morbdo.solve(problem, beta), morbdo.assess(problem, [0.5], beta)):
        assert ["'fy' is fitted to 40 values" in note for note in result.notes] == [True] * warned


@pytest.mark.may_warn("which are few for the tail")
def test_a_fitted_range_needs_as_many_values_as_the_target_is_rare():
    problem = limit_state(lambda a: a - 2, a=Uniform.fit(np.linspace(0, 1, 200)))
    assert "beyond each end" in morbdo.assess(problem, [0.5], 3).notes[0]
    assert not morbdo.assess(problem, [0.5], 2).notes


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (VALUES[:6], "few for the tail"),
        (np.r_[VALUES, 3 * VALUES], "fits the values poorly"),
        (pd.Series([np.nan, *VALUES]), "1 cell without a number"),
    ],
)
def test_few_or_ill_fitting_data_are_remarked_on_at_once(values, message):
    with pytest.warns(MorbdoWarning, match=message):
        Normal.fit(values)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), "from 3"),
        (([5, 5, 5],), "plain number"),
        (([1, 2, np.nan, 4],), "value 3 is nan"),
        (([1, 2, 0, 4],), "value 3 is 0"),
        ((["a", "b", "c"],), "takes numbers"),
        ((np.ones((3, 2)),), "one column"),
        ((pd.DataFrame({"a": VALUES, "b": VALUES}),), "column="),
        ((pd.DataFrame({"fy": VALUES}), "Fy"), "Did you mean 'fy'"),
        ((VALUES, "fy"), "needs a table"),
    ],
)
def test_wrong_data_are_refused(arguments, message):
    with pytest.raises(ProblemError, match=message):
        Weibull.fit(*arguments)
