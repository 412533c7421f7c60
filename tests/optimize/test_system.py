"""A target for the whole system."""

import moocore
import numpy as np
import outside
import pytest
from hard_cases import problems
from risk_problems import TARGET, alike, beam, least
from scipy import optimize, stats

import morbdo
from morbdo import Constraint, Design, Normal
from support import builtin, constr_limits, restated

UNITS = {name: Normal(0, 1) for name in ("U1", "U2", "U3")}
SEPARATE = morbdo.ReliabilityProblem(
    {"d1": Design(0, 10), "d2": Design(0, 10), "d3": Design(0, 10), **UNITS},
    {"f": lambda d1, d2, d3: d1 + 10 * d2 + 100 * d3},
    {"g1": lambda U1, d1: U1 - d1, "g2": lambda U2, d2: U2 - d2, "g3": lambda U3, d3: U3 - d3},
)


def independent(indices):
    return stats.norm.ppf(stats.norm.cdf(indices).prod(axis=-1))


@pytest.mark.parametrize(
    ("problem", "best", "within"),
    [(SEPARATE, 344.029, 1e-3), (alike(5)[0], 3.41208, 1e-3), (builtin("speed_reducer"), 3042.26, 1e-4)],
    ids=["separate", "correlated", "speed reducer"],
)
def test_known_optima_in_three_times_the_evaluations(problem, best, within):
    front = morbdo.solve(problem, system=True)
    assert front.F[0, 0] == pytest.approx(best, rel=within)
    assert front.converged
    assert front.beta_system[0] == pytest.approx(3, abs=0.005)
    assert front.constraint_calls <= 3 * morbdo.solve(problem).constraint_calls
    assert morbdo.assess(problem, front).meets.all()


def test_the_cheapest_constraint_is_held_farthest():
    front = morbdo.solve(SEPARATE, system=True)
    assert front.working[0] == pytest.approx([4.2857, 3.7098, 3.0265], abs=0.12)
    assert independent(front.X[0]) >= 2.995


def test_calibration_reaches_the_exact_optimum():
    front = morbdo.solve(builtin("three_limit_states"), system=True, calibrate=True)
    assert front.F[0, 0] == pytest.approx(6.82320, rel=1e-3)


def test_a_constraint_with_its_own_target_stays_out():
    constraints = {**SEPARATE.constraints, "g1": Constraint(SEPARATE.constraints["g1"], beta=2)}
    front = morbdo.solve(restated(SEPARATE, constraints=constraints), system=True)
    assert front.X[0, 0] == pytest.approx(2, abs=1e-3)
    assert independent(front.X[0, 1:]) == pytest.approx(3, abs=0.005)


def test_every_mpp_counts():
    front = morbdo.solve(least(lambda a, d: np.abs(a) - d, a=Normal(0, 1)), system=True)
    assert front.X[0, 0] == pytest.approx(stats.norm.isf(TARGET / 2), abs=0.005)


def test_a_way_to_fail_that_begins_just_beyond_the_target_counts():
    constraints = {
        "g": lambda U1, d: U1 - d,
        "hidden": lambda U2: np.maximum(-1 + 0.01 * U2, 20 * (U2 - 3.2)),
    }
    front = morbdo.solve(restated(least(lambda U1, d: U1 - d, **UNITS), constraints=constraints), system=True)
    assert independent([front.X[0, 0], 3.2]) == pytest.approx(3, abs=0.006)


def test_a_front_meets_the_target_at_every_design():
    front = morbdo.solve(builtin("constr"), system=True, search=morbdo.Gradient(40))
    slope = 0.03 * np.hypot(9, 1)
    index = np.array([-constr_limits(x, np.zeros((1, 2)))[:, 0] / slope for x in front.X])
    correlation = [[1, 80 / 82], [80 / 82, 1]]
    system = stats.norm.ppf(stats.multivariate_normal.cdf(index, cov=correlation))
    assert front.converged
    assert system.min() >= 2.99
    assert system[front.binding.any(axis=1)].max() <= 3.06
    assert index[0] == pytest.approx(3.077, abs=0.01)


def test_five_hundred_correlated_elements():
    problem, each = beam(500)
    front = morbdo.solve(problem, system=True)
    assert front.converged
    assert front.F[0, 0] == pytest.approx(12.733, rel=2e-3)
    # Only the first element of each height can fail first, and given the heights and strength, q decides.
    rng = np.random.default_rng(0)
    h = front.X[0] * (1 + 0.02 * rng.standard_normal((20_000, 10)))
    s = stats.lognorm(np.sqrt(np.log1p(0.05**2)), scale=5 / np.hypot(1, 0.05)).rvs(20_000, rng)
    scale = np.sqrt(6) / np.pi
    pf = stats.gumbel_r(10 - np.euler_gamma * scale, scale).sf(
        s * (h**2 / (1 - np.arange(10) / 10)).min(axis=1)
    )
    assert pf.mean() == pytest.approx(TARGET, rel=0.08)
    assert not morbdo.assess(problem, each, system=True).meets.any()


def test_a_catalogue_gives_the_front_of_enumeration():
    rng = np.random.default_rng(1)
    a, b = rng.uniform(2.8, 3.8, (2, 60))
    rows = {f"S{i}": {"a": a[i], "b": b[i]} for i in range(60)}
    problem = morbdo.ReliabilityProblem(
        {"section": morbdo.Catalogue(rows), **UNITS},
        {"first": "a", "second": "b"},
        {"g": lambda U1, a: U1 - a, "h": lambda U2, b: U2 - b},
    )
    table = np.column_stack([a, b])
    safe = np.flatnonzero(independent(table) >= 2.995)
    front = morbdo.solve(problem, system=True)
    assert sorted(front.X[:, 0]) == safe[moocore.is_nondominated(table[safe])].tolist()
    assert sorted(front.X[:, 0]) != sorted(morbdo.solve(problem).X[:, 0])


def test_a_system_that_cannot_be_met_says_so():
    variables = {**SEPARATE.variables, "d1": Design(0, 3.1), "d2": Design(0, 3.1)}
    with pytest.raises(morbdo.InfeasibleError, match="β = 3 as a system"):
        morbdo.solve(restated(SEPARATE, variables=variables), system=True)


def test_a_sweep():
    problem, exact = alike(5)
    fronts = morbdo.sweep(problem, [2, 4], system=True)
    for beta in (2, 4):
        best = optimize.brentq(lambda d, beta=beta: exact(d) - stats.norm.sf(beta), 0, 9)
        assert fronts[beta].X[0, 0] == pytest.approx(best, abs=0.007)


@pytest.mark.parametrize("cap", [40, 90, 200])
@pytest.mark.may_warn("was cut short")
def test_under_a_cap_only_designs_that_meet_it_are_returned(cap):
    try:
        front = morbdo.solve(SEPARATE, system=True, max_calls=cap)
    except morbdo.BudgetError:
        assert cap < 200
    else:
        assert max(front.calls.values()) <= cap
        assert independent(front.X[0]) >= 2.99


def test_the_welded_beam_by_sampling():
    problem = outside.welded_beam()
    front = morbdo.solve(problem, system=True, calibrate=True, search=morbdo.Gradient(5))
    crude = morbdo.verify(problem, front, method="monte-carlo", budget=600_000, cov=0.001)
    assert len(front) == 5
    assert crude.pf_system / TARGET == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("ignore:The working targets did not settle")
def test_rounded_members():
    problem = least(lambda U, d: np.round(U, 1) - d, U=Normal(0, 1, size=6))
    front = morbdo.solve(problem, system=True)
    assert front.X[0, 0] == pytest.approx(3.5, abs=0.01)  # fails from 3.55 on; at 3.4 its β is 2.94
    assert front.beta_system[0] == pytest.approx(independent(np.full(6, 3.55)), abs=0.01)
    short = morbdo.assess(problem, {"d": 3.49}, system=True)
    assert short.beta_system[0] == pytest.approx(independent(np.full(6, 3.45)), abs=0.01)


def test_more_mpps_than_are_kept_keep_the_system_from_converging():
    problem = least(lambda x, d: x.max(axis=0) - d, x=Normal(0, 1, size=30))
    with pytest.warns(morbdo.MorbdoWarning, match="at least 16 most probable.*as an array"):
        front = morbdo.solve(problem, system=True)
    assert not front.converged
    with pytest.warns(morbdo.MorbdoWarning, match="beta_system may be too high"):
        morbdo.assess(problem, front)


def two_margins(objectives):
    variables = {"a": Design(0, 10), "b": Design(0, 10), "U": Normal(0, 1), "V": Normal(0, 1)}
    return morbdo.ReliabilityProblem(
        variables, objectives, {"g": lambda U, a: U - a, "h": lambda V, b: V - b}
    )


def test_objectives_that_compete_for_the_shares_alone_get_their_whole_front():
    problem = two_margins({"f1": lambda a, b: a + 3 * b, "f2": lambda a, b: 3 * a + b})
    front = morbdo.solve(problem, system=True, search=morbdo.Gradient(8))
    a = np.linspace(3.01, 4, 1000)
    b = stats.norm.ppf((1 - TARGET) / stats.norm.cdf(a))
    assert front.converged
    assert len(front) == 8
    assert front.F.min(axis=0) == pytest.approx((a + 3 * b).min(), rel=1e-3)
    assert independent(front.X) == pytest.approx(3, abs=0.01)


def test_with_calibration_they_get_their_ends_and_a_warning():
    problem = two_margins({"f1": lambda a, b: a + 3 * b, "f2": lambda a, b: 3 * a + b})
    with pytest.warns(morbdo.MorbdoWarning, match="Part of the front is missing"):
        front = morbdo.solve(problem, system=True, calibrate=True, search=morbdo.Gradient(8))
    assert not front.converged
    assert independent(front.X) == pytest.approx(3, abs=0.03)


def test_a_front_along_which_the_shares_change_abruptly_settles():
    front = morbdo.sweep(problems.shifting_shares(), [2.5, 3], system=True, search=morbdo.Gradient(12))[3]
    a, b, c = front.X.T
    margins = np.column_stack([a + 0.5 * c - 6.5, c + 0.3 * a - 2.5, b + 0.2 * c - 4.5])
    slopes = np.array([[-1, 0, 1, 0.5, 0], [-0.3, 0, 0.5, 0, 1], [0, -1, 0.3, 1, 1]]) * [
        0.1,
        0.15,
        0.5,
        0.4,
        0.3,
    ]
    safe = stats.multivariate_normal(cov=slopes @ slopes.T, seed=0).cdf(margins)
    assert (front.converged, len(front)) == (True, 12)
    assert stats.norm.ppf(safe) == pytest.approx(3, abs=0.01)
    assert (front.G <= 1e-3).all()


@pytest.mark.may_warn("was cut short")
def test_a_tight_cap_is_not_spent_on_the_dearer_series():
    front = morbdo.solve(problems.shifting_shares(), system=True, search=morbdo.Gradient(12), max_calls=2000)
    assert len(front) > 1
    assert front.beta_system.min() > 2.99


def test_objectives_that_agree_on_the_shares_do_not():
    problem = two_margins({"f1": lambda a, b: a + b, "f2": lambda a, b: (a + b) ** 2})
    assert morbdo.solve(problem, system=True, search=morbdo.Gradient(8)).converged
