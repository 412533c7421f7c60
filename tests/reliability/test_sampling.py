import numpy as np
import pytest
from scipy import stats

import morbdo
from morbdo import Constraint, Normal
from morbdo.evaluation.model import Model
from morbdo.reliability.sampling.adaptive import sample
from morbdo.reliability.sampling.events import Effort, Events
from support import builtin, counted, limit_state, restated

PLANE = {"a": Normal(0, 1), "b": Normal(0, 1)}
CAR = [0.85099, 1.35, 0.78102, 1.5, 0.90411, 1.2, 0.4]


def linear(beta):
    return limit_state(lambda a, b: 0.6 * a + 0.8 * b - beta, **PLANE)


def events(problem, index, mpps):
    """The failure of a problem's one constraint, of which first order is said to have found this much."""
    one, mpps = np.ones(1), np.array(mpps, dtype=float)
    first, of_event = np.zeros(1, dtype=int), np.zeros(len(mpps), dtype=int)
    return Events(Model(problem), one / 2, first, index * one, 1e-3 * one, np.nan * one, mpps, of_event)


TWO_SIDED = limit_state(lambda a, b: np.maximum(a - 3, -a - 3.2) + 0 * b, **PLANE)


@pytest.mark.parametrize(
    ("problem", "index", "mpps", "pf"),
    [
        (linear(3), 3, [[1.8, 2.4]], stats.norm.sf(3)),
        (linear(5), 5, [[3, 4]], stats.norm.sf(5)),
        (TWO_SIDED, 3, [[3, 0], [-3.2, 0]], stats.norm.sf([3, 3.2]).sum()),
        (linear(3), 5, [[-3, -4]], stats.norm.sf(3)),
    ],
    ids=["β = 3", "β = 5", "two MPPs", "a false MPP"],
)
def test_intervals_cover_the_true_probability(problem, index, mpps, pf):
    asked = events(problem, index, mpps)
    results = [sample(asked, Effort(0.05, 100_000), seed) for seed in range(200)]
    assert 0.90 <= np.mean([r.low[0] <= pf <= r.high[0] for r in results]) <= 0.99


def test_both_mpps_are_found_and_sampled():
    result = morbdo.verify(TWO_SIDED, [0.5], cov=0.02)
    assert result.mpps[0, 0] == 2
    assert result.pf[0, 0] == pytest.approx(stats.norm.sf([3, 3.2]).sum(), rel=0.06)


@pytest.mark.parametrize("seed", range(5))
def test_five_per_cent_at_beta_five_takes_few_samples_and_a_design_on_target_meets_it(seed):
    problem, seen = counted(linear(5))
    result = morbdo.verify(problem, [0.5], beta=5, cov=0.05, seed=seed)
    assert (result.pf_high - result.pf_low)[0, 0] / (2 * 1.96) <= 0.05 * result.pf[0, 0]
    assert result.calls["g"] == seen["g"] <= 10_000
    assert result.verdicts == ("meets",)


def test_a_missed_mpp_cannot_hide():
    one_side = events(limit_state(lambda a, b: np.abs(a) - 4 + 0 * b, **PLANE), 4, [[4, 0]])
    assert sample(one_side, Effort(0.05, 100_000), seed=0).pf == pytest.approx(2 * stats.norm.sf(4), rel=0.15)


def test_a_small_budget_is_kept_and_leaves_the_verdict_open():
    result = morbdo.verify(linear(2.95), [0.5], budget=200)
    assert result.samples[0, 0] == 200
    assert result.verdicts == ("undecided",)


@pytest.mark.parametrize("method", ["importance", "monte-carlo"])
def test_the_system_is_the_union_and_not_the_sum(method):
    constraints = {"g": lambda a: a - 2, "twin": lambda a: a - 2.1, "h": lambda b: b - 2}
    result = morbdo.verify(restated(linear(2), constraints=constraints), [0.5], method=method, cov=0.02)
    assert result.pf[0] == pytest.approx(stats.norm.sf([2, 2.1, 2]), rel=0.07)
    assert result.pf_system[0] == pytest.approx(1 - stats.norm.cdf(2) ** 2, rel=0.07)
    assert result.pf_system_low[0] < result.pf_system[0] < result.pf_system_high[0]


def test_crude_sampling_without_a_failure_gives_an_upper_bound_in_bounded_chunks():
    sizes = []
    problem = limit_state(lambda a: sizes.append(np.size(a)) or a - 7, a=Normal(0, 1))
    result = morbdo.verify(problem, [0.5], method="monte-carlo", budget=3_000_000)
    assert result.pf_high[0, 0] == pytest.approx(-np.log(0.025) / 3e6, rel=1e-3)
    assert max(sizes) < 1_000_000


@pytest.mark.may_warn("gave NaN")
def test_samples_without_a_value_count_as_failures():
    problem = limit_state(lambda a: np.where(a > 2, np.nan, -1.0), a=Normal(0, 1))
    assert morbdo.verify(problem, [0.5]).pf[0, 0] == pytest.approx(stats.norm.sf(2), rel=0.15)


def test_each_constraint_is_judged_against_its_own_target():
    constraints = {
        "g": Constraint(lambda a: a - 2.2, beta=2),
        "h": lambda b: b - 2.2,
        "k": Constraint("b", beta=0),
    }
    result = morbdo.verify(restated(linear(3), constraints=constraints), [0.5])
    assert result.constraint_verdicts.tolist() == [["meets", "misses", "meets"]]


def test_the_lightest_truss_is_on_target():
    result = morbdo.verify(builtin("two_bar_truss"), {"d": 65.2755, "H": 750.32}, cov=0.02)
    assert result.pf[0, 0] == pytest.approx(0.00135, rel=0.06)
    assert result.verdicts == ("meets",)


def test_the_lightest_car_misses_on_r8():
    result = morbdo.verify(builtin("car_side_impact"), CAR)
    assert result.beta_form[0, 7] == pytest.approx(3, abs=1e-3)
    assert result.pf[0, 7] == pytest.approx(0.0037, rel=0.12)
    assert result.mpps[0, 7] == 2
    assert result.verdicts == ("misses",)


def test_a_batch_equals_one_at_a_time():
    problem, designs = builtin("three_limit_states"), [[3.44, 3.29], [4, 4]]
    singly = np.vstack([morbdo.verify(problem, [x]).pf for x in designs])
    assert morbdo.verify(problem, designs).pf == pytest.approx(singly, rel=1e-9)
