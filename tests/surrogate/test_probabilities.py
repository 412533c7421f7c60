"""Sampling on a surrogate, against probabilities known in closed form."""

import shutil
import warnings

import numpy as np
import pytest
from hard_cases.table import checked
from scipy import integrate, stats
from surrogate_support import bar

import morbdo
from morbdo import Design, Normal, pointwise
from morbdo.api import session
from morbdo.cli import main
from support import builtin

CURVED = morbdo.ReliabilityProblem(
    {"d": Design(2, 6), "u": Normal(0, 1), "v": Normal(0, 1)},
    {"size": "d"},
    {"g": pointwise(lambda d, u, v: u + 0.2 * np.cosh(v) - d)},
)


def curved_pf(d):
    return integrate.quad(lambda v: stats.norm.pdf(v) * stats.norm.sf(d - 0.2 * np.cosh(v)), -9, 9)[0]


def test_verify_from_nothing():
    found = morbdo.verify(CURVED, [[3.3], [4.0]], surrogate=True)
    truth = np.array([curved_pf(3.3), curved_pf(4.0)])
    assert found.surrogate.confirmed and found.calls["g"] <= 60 and found.verdicts == ("misses", "meets")
    assert found.pf[:, 0] == pytest.approx(truth, rel=0.1)
    assert (found.pf_low[:, 0] <= truth).all() and (truth <= found.pf_high[:, 0]).all()
    assert (found.pf_system_low <= truth).all() and (truth <= found.pf_system_high).all()


def test_a_very_safe_design_is_measured_as_well():
    found = morbdo.verify(CURVED, [6.0], surrogate=True)
    assert curved_pf(6.0) < 0.1 * found.pf_target[0] and found.calls["g"] <= 60
    assert found.pf[0, 0] == pytest.approx(curved_pf(6.0), rel=0.1)


@pytest.mark.may_warn("of another model")
def test_a_design_that_earlier_runs_call_very_safe_is_still_tested():
    earlier = morbdo.solve(bar(), 3, surrogate=True)
    weaker = bar(lambda a, P: P / a + 8.5 * (a / 40) ** 12)
    found = morbdo.verify(weaker, [40], surrogate=morbdo.Kriging(data=earlier.surrogate.runs))
    assert found.calls["stress"] > 0 and found.verdicts == ("misses",)


@pytest.mark.may_warn("has a kink or a sharp bend")
@pytest.mark.parametrize("seed", [2, 3])
def test_a_softening_that_the_first_runs_miss(seed):
    problem = morbdo.ReliabilityProblem(
        {"a": Design(5, 50), "P": Normal(100, 10), "fy": Normal(10, 0.7)},
        {"area": "a"},
        {"g": morbdo.Constraint("stress", upper="fy")},
        quantities={"stress": pointwise(lambda a, P: P / a * (1 + 3 * np.logaddexp(0, P - 125)))},
    )
    found = morbdo.verify(problem, [50], surrogate=True, seed=seed)
    assert found.pf[0, 0] == pytest.approx(morbdo.verify(problem, [50], cov=0.02).pf[0, 0], rel=0.2)


@pytest.mark.may_warn("gave no value in")
def test_checking_runs_that_crash_confirm_nothing():
    found = morbdo.verify(bar(lambda a, P: np.nan if P > 128 else P / a), [14.3], surrogate=True)
    assert found.verdicts == ("misses",)
    assert found.pf[0, 0] == pytest.approx(stats.norm.sf(2.8), rel=0.2)


def test_at_a_cap_the_interval_is_as_wide_as_the_error_bound():
    with pytest.warns(morbdo.MorbdoWarning, match="max_calls=12 was reached.*intervals are widened"):
        found = morbdo.verify(CURVED, [3.3], surrogate=True, max_calls=12)
    assert found.calls["g"] <= 12 and not found.surrogate.confirmed
    assert found.pf_low[0, 0] <= curved_pf(3.3) <= found.pf_high[0, 0] > 1.3 * found.pf_low[0, 0]


@pytest.mark.may_warn("before the surrogate was confirmed", "misses its target")
def test_sensitivities_at_a_cap_use_the_runs_kept_back_to_measure_their_error():
    found = morbdo.sensitivity(CURVED, [3.4], surrogate=True, max_calls=11)
    assert found.calls["g"] == 11 and np.isfinite(found.surrogate.error)


def test_calibration_and_then_verify_from_its_runs():
    front = checked("surrogate_calibrated", problem=CURVED)
    assert front.converged
    assert curved_pf(front["d"][0]) == pytest.approx(stats.norm.sf(3), rel=0.12)
    found = morbdo.verify(CURVED, front, surrogate=True)
    assert found.calls["g"] == len(found.surrogate.runs) - len(front.surrogate.runs) <= 16
    assert found.pf[0, 0] == pytest.approx(curved_pf(front["d"][0]), rel=0.1)


def test_sensitivities():
    """With a = 10 + β the price of β is 1, and that of the load's deviation is β / 10."""
    found = morbdo.sensitivity(bar(), [13], beta=3, surrogate=True)
    assert found.surrogate.confirmed and found.calls["stress"] <= 20
    assert [found.price_of_beta[0], found.price_of_scatter[0, 0]] == pytest.approx([1, 0.3], rel=0.01)


def test_a_target_for_the_system():
    """Two independent modes of equal cost share the probability equally."""
    front = checked("surrogate_system")
    assert front.converged
    assert front["d"][0] == pytest.approx([stats.norm.isf(1 - stats.norm.cdf(3) ** 0.5)] * 2, abs=0.03)
    assert stats.norm.cdf(front["d"][0]).prod() >= stats.norm.cdf(2.99)


def test_a_slow_model_without_a_surrogate_gets_one_hint(monkeypatch):
    def hints(**options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            morbdo.solve(bar(), 3, **options)
        return sum("surrogate=True" in str(each.message) for each in caught)

    assert hints() == 0
    monkeypatch.setattr(session, "_SLOW_SECONDS", 0.0)
    assert (hints(), hints(surrogate=True)) == (1, 0)


def test_the_command_line(tmp_path, capsys):
    problem = tmp_path / "bar.py"
    problem.write_text("from surrogate_support import bar\nproblem = bar()\n")
    out = str(tmp_path / "out")
    assert not main(["run", str(problem), "--surrogate", "--no-deterministic", "--verify", "--out", out])
    assert "predicted beforehand" in " ".join(capsys.readouterr().out.split())
    front = morbdo.load(out)[3]
    assert 13 <= front["a"][0] <= 13.01 and front.verifications[0].calls["stress"] <= 12


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_the_stepped_beam_agrees_with_beam_theory():
    (calculix,) = builtin("stepped_beam").quantities.values()
    found = calculix(b=20, h1=60, h2=45, E=210e3, P=4000, Q=500)
    sag = 4000 * 4 / (210e3 * 20) * ((600**3 - 300**3) / 60**3 + 300**3 / 45**3)
    assert found["sag"] == pytest.approx(sag, rel=0.02)
    assert [found["inner_stress"], found["outer_stress"]] == pytest.approx(
        [1.57 * 275, 1.57 * 227.8], rel=0.02
    )
