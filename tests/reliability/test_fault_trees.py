"""`Parallel` and `Series` as constraints, against quadrature and plain sampling."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import morbdo
from morbdo import Design, Normal, Parallel, ReliabilityProblem, Series
from morbdo.problems import propped_beam


def bars(d, U, S):
    return S - d - U


def bundle(failures, size, d=None, members=bars):
    """Members of strength d + Uᵢ under one load N(10, 1)."""
    return ReliabilityProblem(
        {"d": d or Design(8, 20), "U": Normal(0, 1, size=size), "S": Normal(10, 1)},
        {"size": "d"},
        {"collapse": Parallel("bars", failures=failures)},
        quantities={"bars": members},
    )


def bundle_index(d, failures, size):
    """Given the load, the number of failed members is binomial."""
    load, weights = np.polynomial.hermite_e.hermegauss(120)
    given_load = stats.binom.sf(failures - 1, size, stats.norm.cdf(10 + load - d))
    return stats.norm.isf(weights @ given_load / weights.sum())


def least(system, lower=-2):
    variables = {"d": Design(lower, 6), **{name: Normal(0, 1) for name in "uvw"}}
    return ReliabilityProblem(variables, {"size": "d"}, {"system": system})


@pytest.mark.parametrize(
    ("failures", "size", "most"), [(2, 2, 1000), (3, 5, 1000), (3, 8, 1000), (10, 100, 5000)]
)
def test_k_of_n(failures, size, most):
    front = morbdo.solve(bundle(failures, size))
    assert front.converged
    assert bundle_index(front["d"][0], failures, size) == pytest.approx(3, abs=0.01)
    assert front.constraint_calls <= most
    assert front.likeliest["collapse"][0].startswith("bars[")


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(2, 7), st.data(), st.floats(12, 17))
def test_the_index_of_any_bundle_is_that_of_quadrature(size, data, d):
    failures = data.draw(st.integers(1, size))
    found = morbdo.assess(bundle(failures, size), [[d]])
    assert 3 - found.G[0, 0] == pytest.approx(bundle_index(d, failures, size), abs=0.01)


def test_cut_sets_that_share_a_member():
    front = morbdo.solve(propped_beam.problem)
    assert front["cost"][0] == pytest.approx(2513.8, rel=1e-3)
    found = morbdo.sensitivity(propped_beam.problem, front)
    assert found.likeliest == {"collapse": ("hinge_at_wall, hinge_at_load",)}
    assert "hinge_at_wall, hinge_at_load" in str(found)


def test_a_thin_wedge():
    problem = least(Parallel(lambda u, v, d: 0.1 * u + v - d, lambda u, v, d: 0.1 * u - v - d))
    d = morbdo.solve(problem)["d"][0]
    pf = 2 * integrate.quad(lambda v: stats.norm.pdf(v) * stats.norm.sf(10 * (d + v)), 0, 3)[0]
    assert stats.norm.isf(pf) == pytest.approx(3, abs=0.01)


def test_members_that_each_fail_on_two_sides():
    d = morbdo.solve(least(Parallel(lambda u, d: abs(u + 0.1) - d, lambda v, d: abs(v) - d), 0))["d"][0]
    pf = (stats.norm.sf(d - 0.1) + stats.norm.sf(d + 0.1)) * 2 * stats.norm.sf(d)
    assert stats.norm.isf(pf) == pytest.approx(3, abs=0.01)


def test_curved_members_miss_at_first_order_and_meet_once_calibrated():
    members = [
        lambda u, v, w, d: u + 0.15 * v**2 + 0.1 * w**2 - d,
        lambda u, v, w, d: v + 0.1 * u**2 + 0.1 * w**2 - d,
    ]
    problem = least(Parallel(*members), 0)
    assert morbdo.verify(problem, morbdo.solve(problem)).verdicts[0] == "misses"
    d = morbdo.solve(problem, calibrate=True)["d"][0]
    u = np.random.default_rng(0).standard_normal((3, 3_000_000))
    pf = np.mean(np.minimum(*(g(*u, d) for g in members)) > 0)
    assert pf == pytest.approx(stats.norm.sf(3), rel=0.08)


def test_verify_samples_the_event_itself():
    found = morbdo.verify(bundle(3, 5), [[13.0]], beta=3, cov=0.02)
    assert found.pf[0, 0] == pytest.approx(stats.norm.sf(bundle_index(13, 3, 5)), rel=0.06)
    assert found.verdicts[0] == "misses"


def test_a_front_and_its_saved_result(tmp_path):
    """Two independent members in series: (1 − Φ(−a)) (1 − Φ(−b)) = Φ(3) all along the front."""
    problem = ReliabilityProblem(
        {"a": Design(0, 4.5), "b": Design(0, 4.5), "u": Normal(0, 1), "v": Normal(0, 1)},
        {"first": "a", "second": "b"},
        {"either": Series(lambda u, a: u - a, lambda v, b: v - b)},
    )
    front = morbdo.solve(problem, search=morbdo.Gradient(9))
    assert front.converged
    assert len(front) == 9
    assert stats.norm.ppf(stats.norm.cdf(front.X).prod(axis=1)) == pytest.approx(3, abs=0.01)
    front.save(tmp_path / "front.json")
    assert morbdo.load(tmp_path / "front.json").likeliest == front.likeliest
    front.save(tmp_path / "front.html")
    assert "likeliest to fail by" in (tmp_path / "front.html").read_text(encoding="utf-8")


def test_a_sweep():
    for beta, front in list(morbdo.sweep(bundle(3, 5), [2, 4]).items())[1:]:
        assert bundle_index(front["d"][0], 3, 5) == pytest.approx(beta, abs=0.01)


def test_a_catalogue():
    rods = morbdo.Catalogue({"A": {"d": 13.3}, "B": {"d": 13.5}, "C": {"d": 14.0}})
    problem = ReliabilityProblem(
        {"rod": rods, "U": Normal(0, 1, size=5), "S": Normal(10, 1)},
        {"size": "d"},
        {"collapse": Parallel(bars, failures=3)},
    )
    assert morbdo.solve(problem)["size"].tolist() == [13.5]


def test_derivatives_spare_runs():
    def slopes(d, U, S):
        return {"d": -np.ones(8), "U": -np.eye(8), "S": np.ones(8)}

    plain, derived = (
        morbdo.solve(bundle(3, 8, members=morbdo.pointwise(bars, jacobian=given))) for given in (None, slopes)
    )
    assert bundle_index(derived["d"][0], 3, 8) == pytest.approx(3, abs=0.01)
    assert derived.calls["bars"] < plain.calls["bars"]


def test_on_a_surrogate():
    front = morbdo.solve(bundle(3, 5, members=morbdo.pointwise(bars)), surrogate=True)
    assert front.converged
    assert bundle_index(front["d"][0], 3, 5) == pytest.approx(3, abs=0.01)
    assert front.calls["bars"] <= 60


def test_a_target_out_of_reach_is_explained():
    with pytest.raises(morbdo.InfeasibleError, match=r"'collapse' reaches β = 2\.6"):
        morbdo.solve(bundle(3, 5, Design(8, 13)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Parallel(), "member"),
        (lambda: morbdo.solve(bundle(6, 5)), "6"),
        (lambda: Series(morbdo.Constraint("g", beta=2)), "target"),
        (lambda: morbdo.solve(bundle(2, 3), system=True), "a system already"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(morbdo.ProblemError, match=message):
        make()
