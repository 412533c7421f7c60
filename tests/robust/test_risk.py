"""`FailureProbability` and `ExpectedCost`, against closed forms and a published optimum."""

import numpy as np
import pytest
from scipy import optimize, stats

import morbdo
from morbdo import Design, ExpectedCost, FailureProbability, Gumbel, LogNormal, Normal, ReliabilityProblem
from morbdo.problems import economic_beam


def resisting(objectives, wrap=lambda g: g, r=None):
    """A resistance r under the load N(10, 1), whose index is r − 10."""
    variables = {"r": r or Design(10, 16), "s": Normal(10, 1)}
    return ReliabilityProblem(variables, objectives, {"g": wrap(lambda r, s: s - r)})


COST = {"total": ExpectedCost("r", {"g": 1e4})}
TRADE_OFF = {"cost": "r", "pf": FailureProbability("g")}


def test_the_least_expected_cost_is_the_closed_form():
    front = morbdo.solve(resisting(COST), beta=2)
    assert front.converged
    assert front["total"][0] == pytest.approx(14.30506, rel=1e-5)
    assert front.events == ("g",)
    assert front.event_betas[0, 0] == pytest.approx(4.0722, abs=0.005)


def test_the_target_is_a_floor_whose_price_a_sweep_shows():
    fronts = morbdo.sweep(resisting(COST), [3, 5])
    assert fronts[3]["total"][0] == pytest.approx(14.30506, rel=1e-5)
    assert fronts[5]["total"][0] == pytest.approx(15 + 1e4 * stats.norm.sf(5), rel=1e-4)


def test_the_steel_bar_of_schubert_and_faber():
    problem = ReliabilityProblem(
        {"A": Design(50, 200), "fy": LogNormal(260, 18.2), "S": Gumbel(9.5, 1.5)},
        {"total": ExpectedCost(lambda A: 5000 * A, {"yield": lambda A: 43.5279 * (5000 * A + 21.63e6)})},
        {"yield": lambda A, fy, S: 1000 * S - fy * A},
    )
    front = morbdo.solve(problem, beta=2)
    assert front["total"][0] == pytest.approx(450_200, rel=1e-4)
    assert front["A"][0] == pytest.approx(85.128, rel=1e-3)


def test_each_mode_finds_its_own_reliability():
    losses = {"slight": 100, "grave": 1e6}
    problem = ReliabilityProblem(
        {"d": Design(0, 8, size=2), "u": Normal(0, 1, size=2)},
        {"total": ExpectedCost(lambda d: d.sum(axis=0), losses)},
        {"slight": lambda d, u: u[0] - d[0], "grave": lambda d, u: u[1] - d[1]},
    )
    exact = [np.sqrt(2 * np.log(loss / np.sqrt(2 * np.pi))) for loss in losses.values()]  # loss φ(β) = 1
    front = morbdo.solve(problem, beta=1)
    assert front.event_betas[0] == pytest.approx(exact, abs=0.01)
    assert "β of grave" in str(front)


def test_a_front_in_the_probability_is_even_in_beta_and_drawn_so(tmp_path):
    front = morbdo.solve(resisting(TRADE_OFF), beta=2, search=morbdo.Gradient(21))
    assert front["pf"] == pytest.approx(stats.norm.sf(np.linspace(2, 6, 21)), rel=0.01)
    assert front["pf"] == pytest.approx(stats.norm.sf(front["r"] - 10), rel=1e-4)
    front.save(tmp_path / "front.json")
    loaded = morbdo.load(tmp_path / "front.json")
    assert loaded.take([3]).event_betas[0] == pytest.approx([2.6], abs=0.01)
    assert (loaded.plot().get_xscale(), loaded.plot().get_yscale()) == ("linear", "log")


def test_the_front_ends_at_an_index_of_eight():
    problem = resisting({"cost": "r", "pf": FailureProbability()}, r=Design(10, 25))
    assert morbdo.solve(problem, beta=2, search=morbdo.Gradient(7))["r"][-1] == pytest.approx(18, abs=0.05)


def test_whole_numbers():
    front = morbdo.solve(resisting(TRADE_OFF, r=Design(10, 15, integer=True)), beta=2)
    assert front["r"].tolist() == [12, 13, 14, 15]


def test_on_a_surrogate():
    front = morbdo.solve(resisting(COST, morbdo.pointwise), beta=2, surrogate=True)
    assert front["total"][0] == pytest.approx(14.30506, rel=1e-3)
    assert front.calls["g"] <= 20


def test_verify_samples_the_cost_and_calibration_corrects_it():
    """Failure is u + 0.1 v² > d, which is far likelier than its tangent plane says."""
    problem = ReliabilityProblem(
        {"d": Design(0, 8), "u": Normal(0, 1), "v": Normal(0, 1)},
        {"total": ExpectedCost("d", {"g": 1e3})},
        {"g": lambda d, u, v: u + 0.1 * v**2 - d},
    )

    def total(d):
        return d + 1e3 * stats.norm.expect(lambda v: stats.norm.sf(d - 0.1 * v**2))

    first_order = morbdo.solve(problem, beta=1)
    sampled = morbdo.verify(problem, first_order, cov=0.02)
    assert (
        sampled.statistic_low[0, 0] - 0.005
        < total(first_order["d"][0])
        < sampled.statistic_high[0, 0] + 0.005
    )
    assert first_order["total"][0] < sampled.statistic_low[0, 0]
    least = optimize.minimize_scalar(total, bounds=(2, 6)).fun
    calibrated = morbdo.solve(problem, beta=1, calibrate=True)
    assert calibrated["total"][0] == pytest.approx(least, rel=0.005)
    assert total(calibrated["d"][0]) == pytest.approx(least, rel=0.002)


def test_the_worked_example_is_safer_against_the_graver_loss():
    front = morbdo.solve(economic_beam.problem, beta=1)
    assert front.converged
    assert front.event_betas[0, 0] > front.event_betas[0, 1] + 0.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ExpectedCost("r", {}), "losses as a dict"),
        (lambda: ExpectedCost("r", {"g": -1}), "cannot be negative"),
        (lambda: FailureProbability(3), "name of a constraint"),
        (lambda: morbdo.solve(resisting({"pf": FailureProbability("h")})), "'h'"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(morbdo.ProblemError, match=message):
        make()


def test_the_least_expected_cost_of_a_system_counts_as_an_optimum():
    problem = morbdo.ReliabilityProblem(
        {
            "d": morbdo.Design(60, 140),
            "k": morbdo.LogNormal(1, cov=0.12, size=6),
            "T": morbdo.Gumbel(3700, 500),
        },
        {"total": morbdo.ExpectedCost(lambda d: 2.4e-4 * d**2, {"drift": 200})},
        {"drift": morbdo.Parallel(lambda d, k, T: T - 0.8 * k * d**2, failures=2)},
    )
    assert morbdo.sensitivity(problem, morbdo.solve(problem, 2)).price_of_beta[0] == 0


def test_members_are_numbered_as_they_are_stated():
    def member(shift):
        def margin(d, u):
            return u + shift - d

        return margin

    system = morbdo.Series(morbdo.Parallel(member(-1), lambda d, u: u - d), member(2))
    problem = morbdo.ReliabilityProblem(
        {"d": morbdo.Design(0, 9), "u": morbdo.Normal(0, 1)}, {"d": "d"}, {"s": system}
    )
    front = morbdo.solve(problem)
    assert (front.likeliest["s"], front.units["s"]) == (("s (member 3)",), "β")
