"""Conditional, extreme, predictive, joint and discrete variables, against outside answers."""

import pickle

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import morbdo
from morbdo import Design, Gumbel, LogNormal, Normal, ReliabilityProblem

TESTS = np.random.default_rng(1).normal(30, 3, 12)


def least(load, variables, upper=100, **more):
    """The least d above the quantity or variable `load`."""
    quantities = {**more.pop("quantities", {}), **({} if isinstance(load, str) else {"load": load})}
    limit = morbdo.Constraint(load if isinstance(load, str) else "load", upper="d")
    variables = {"d": Design(0, upper), **variables}
    return ReliabilityProblem(variables, {"size": "d"}, {"g": limit}, quantities=quantities, **more)


def solved(problem, beta=3, **options):
    front = morbdo.solve(problem, beta, **options)
    assert front.converged
    return front.F[0, 0]


def sea_state(load):
    def variance(H):
        return (0.04 + 0.1748 * np.exp(-0.2243 * H)) ** 2

    quantities = {
        "mean_T": lambda H: np.exp(0.1 + 1.489 * H**0.1901 + variance(H) / 2),
        "cov_T": lambda H: np.sqrt(np.expm1(variance(H))),
    }
    variables = {"T": LogNormal("mean_T", cov="cov_T"), "H": stats.weibull_min(1.471, 0.8888, 2.776)}
    return least(load, variables, quantities=quantities)


@pytest.mark.parametrize(("load", "capacity"), [("T", 13.960), ("H", 15.232)])
def test_a_sea_state(load, capacity):
    assert solved(sea_state(load), 4.19424) == pytest.approx(capacity, rel=1e-3)


@pytest.mark.may_warn("is curved")
def test_a_load_combination_with_a_half_year_maximum():
    variables = {"z": Design(1, 10), "R": LogNormal(1, 0.15), "G": Normal(1, 0.1), "Q1": Gumbel(1, 0.2)}
    problem = ReliabilityProblem(
        {**variables, "Q2": Gumbel(1, 0.4).maximum_of(0.5)},
        {"size": "z"},
        {"g": lambda z, R, G, Q1, Q2: 0.4 * G + 0.6 * Q1 + 0.3 * Q2 - z * R},
    )
    assert solved(problem, 4.3) == pytest.approx(3.0495, rel=1e-3)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(0.05, 1e4), st.floats(-7, 7))
def test_extremes_are_the_closed_forms(count, z):
    """The maximum of Gumbel variables is one, shifted; the minimum of Weibull variables is one, scaled."""
    shifted = Gumbel(10 + 2 * 6**0.5 / np.pi * np.log(count), 2)
    greatest = Gumbel(10, 2).maximum_of(count)
    assert greatest.from_normal(z) == pytest.approx(shifted.from_normal(z), abs=1e-8)
    assert (greatest.mean, greatest.std) == pytest.approx((shifted.mean, 2), abs=1e-6)
    exponential = morbdo.Weibull(1, 1)
    assert exponential.minimum_of(count).from_normal(z) == pytest.approx(exponential.from_normal(z) / count)


def test_a_maximum_keeps_the_record_of_its_data_and_reaches_farther_into_them():
    yearly = Gumbel.fit(stats.gumbel_r(10, 2).rvs(70, random_state=0))
    morbdo.solve(least("Q", {"Q": yearly}))
    with pytest.warns(
        morbdo.MorbdoWarning, match="fitted to 70 values, which are few for the tail that β = 4"
    ):
        front = morbdo.solve(least("Q", {"Q": yearly.maximum_of(50)}))
    assert "maximum of 50 Gumbel" in front.description[1].text


@pytest.mark.parametrize("beta", [3, 7])
@pytest.mark.parametrize(("family", "link", "inverse"), [(Normal, float, float), (LogNormal, np.log, np.exp)])
def test_a_predictive_fit_is_students(family, link, inverse, beta):
    values = np.array([*map(link, TESTS)])
    exact = inverse(
        values.mean() + stats.t.isf(stats.norm.sf(beta), 11) * values.std(ddof=1) * (13 / 12) ** 0.5
    )
    problem = least("x", {"x": family.fit(TESTS, predictive=True)}, upper=2000)
    assert solved(problem, beta) == pytest.approx(exact, rel=1e-3)


def test_the_warning_on_few_data_advises_the_predictive_fit():
    with pytest.warns(morbdo.MorbdoWarning, match="predictive=True"):
        Normal.fit(TESTS)


def frank(*rates):
    return ot.JointDistribution([ot.Exponential(rate) for rate in rates], ot.FrankCopula(4.73))


@pytest.mark.parametrize(
    ("names", "rates", "beta"), [(("a", "b"), (1, 3), 1.2703), (("b", "a"), (3, 1), 1.2041)]
)
def test_franks_copula_in_either_order(names, rates, beta):
    problem = least(lambda a, b: 2 - 8 * a - 2 * b, {names: frank(*rates)})
    found = morbdo.verify(problem, [[1.0]], beta=1, cov=0.01)
    assert found.beta_form[0, 0] == pytest.approx(beta, rel=1e-3)
    assert found.pf[0, 0] == pytest.approx(0.093225, rel=0.03)
    assert (
        "FrankCopula"
        in morbdo.solve(pickle.loads(pickle.dumps(least("b", {names: frank(*rates)})))).description[2].text
    )


def test_openturns_out_to_an_index_of_seven():
    assert solved(least("x", {"x": ot.Gumbel(2, 10)}), 7) == pytest.approx(
        stats.gumbel_r(10, 2).isf(stats.norm.sf(7)), rel=1e-4
    )
    pair = ot.Normal([1, 2], [1, 2], ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1]))
    assert solved(least(lambda a, b: a + b, {("a", "b"): pair}), 7) == pytest.approx(3 + 7 * 7**0.5, rel=1e-4)


LAYERS = np.exp(-np.abs(np.subtract.outer(range(40), range(40))) / 5)


def test_a_field_of_layers_and_its_summed_importance():
    problem = least(lambda su: su.sum(axis=0), {"su": Normal(1, 0.3, size=40)}, correlation={"su": LAYERS})
    front = morbdo.solve(problem)
    assert front.F[0, 0] == pytest.approx(40 + 0.9 * LAYERS.sum() ** 0.5, rel=1e-4)
    found = morbdo.sensitivity(problem, front)
    assert found.total_importance["su"][0, 0] == pytest.approx(1)
    assert "su 100%" in str(found)


def test_a_frame_and_a_bare_matrix_of_correlations():
    variables = {"a": Normal(0, 1), "b": Normal(0, 2), "c": Normal(0, 1)}
    matrix = np.array([[1, 0.5, 0], [0.5, 1, -0.2], [0, -0.2, 1]])
    frame = pd.DataFrame(matrix, index=[*"abc"], columns=[*"abc"]).loc[[*"cab"], [*"bca"]]
    for stated in (matrix, frame):
        found = solved(least(lambda a, b, c: a + b + c, variables, correlation=stated))
        assert found == pytest.approx(3 * ([1, 2, 1] @ matrix @ [1, 2, 1]) ** 0.5, rel=1e-4)


@pytest.mark.parametrize("size", [None, 3])
def test_a_tolerance_that_is_chosen(size):
    """The least d + 1 / t with d ≥ 10 + 3 t has t = 1 / √3. t enters the constraint only as a deviation."""
    problem = ReliabilityProblem(
        {"d": Design(5, 20, std="t", size=size), "t": Design(0.05, 2, size=size)},
        {"cost": lambda d, t: np.reshape(d + 1 / t, (size or 1, -1)).sum(axis=0)},
        {"g": lambda d: 10 - d},
    )
    assert solved(problem) == pytest.approx((size or 1) * (10 + 2 * 3**0.5), rel=1e-4)


def test_parameters_from_a_catalogue_and_from_a_function_of_one_point():
    grades = morbdo.Catalogue(
        {"A": {"m": 10, "price": 1}, "B": {"m": 6, "price": 2}, "C": {"m": 5, "price": 9}}
    )
    problem = ReliabilityProblem(
        {"d": Design(0, 50), "grade": grades, "x": Normal("m", "s")},
        {"cost": lambda d, price: d + price},
        {"g": lambda d, x: x - d},
        quantities={"s": lambda m: 2 if m > 8 else 1},
    )
    assert solved(problem) == pytest.approx(6 + 3 + 2, rel=1e-4)


def test_a_conditional_variable_has_its_parents_share_and_no_derivative_by_its_mean():
    problem = least("y", {"x": Normal(5, 3), "y": Normal("x", 4)})
    found = morbdo.sensitivity(problem, morbdo.solve(problem))
    assert found.importance[0, 0] == pytest.approx([0.36, 0.64], abs=1e-4)
    assert found.design_point[0, 0] == pytest.approx([10.4, 20], rel=1e-4)
    assert found.dbeta_dmean[0, 0] == pytest.approx([-0.2, np.nan], rel=1e-4, nan_ok=True)
    assert "no meaning for y" in str(found)


def poisson_index(d):
    counts = np.arange(80)
    return stats.norm.isf(stats.poisson.pmf(counts, 3) @ stats.norm.sf(d, counts, 0.5))


@pytest.mark.parametrize(
    ("source", "beta"), [(stats.poisson(3), 3), (ot.Poisson(3), 3), (stats.poisson(3), 7)]
)
def test_a_count_and_a_continuous_load(source, beta):
    problem = least(lambda n, e: n + e, {"n": source, "e": Normal(0, 0.5)})
    assert poisson_index(solved(problem, beta)) == pytest.approx(beta, abs=0.005)


@pytest.mark.parametrize("beta", [3.1, 3.5])
def test_a_rare_overload(beta):
    problem = least(lambda B, A: (1 + 20 * B) / A, {"B": stats.bernoulli(9e-4), "A": LogNormal(1, 0.4)})
    strength = stats.lognorm(np.log(1.16) ** 0.5, scale=1.16**-0.5)
    exact = optimize.brentq(
        lambda r: [1 - 9e-4, 9e-4] @ strength.cdf([1 / r, 21 / r]) - stats.norm.sf(beta), 1, 99
    )
    front = morbdo.solve(problem, beta)
    assert front.F[0, 0] == pytest.approx(exact, rel=1e-3)
    assert front.likeliest["g"] == ("g with B=1",)
    assert morbdo.verify(problem, front, cov=0.02).pf[0, 0] == pytest.approx(stats.norm.sf(beta), rel=0.06)
    assert morbdo.sensitivity(problem, front).design_point[0, 0, 0] == 1


def test_a_count_alone():
    assert solved(least("n", {"n": stats.poisson(3)})) == pytest.approx(
        stats.poisson.isf(stats.norm.sf(3), 3), rel=1e-3
    )


def test_a_table_of_cases_as_the_parent_of_a_load():
    cases = stats.rv_discrete(values=([1.5, 4.0], [0.99, 0.01]))
    d = solved(least("q", {"case": cases, "q": Normal("case", cov=0.2)}))
    assert [0.99, 0.01] @ stats.norm.sf(d, [1.5, 4], [0.3, 0.8]) == pytest.approx(stats.norm.sf(3), rel=0.01)


KINDS = {
    "conditional": {"x": Normal(5, 1), "y": Normal("x", cov=0.1)},
    "maximum": {"y": Gumbel(3, 0.5).maximum_of(50)},
    "predictive": {"y": LogNormal.fit(TESTS / 6, predictive=True)},
    "joint": {("x", "y"): frank(1, 1)},
    "discrete": {"x": stats.binom(2, 0.1), "y": Normal("x", 1)},
}


@pytest.mark.parametrize("surrogate", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_in_a_front_and_through_a_saved_result(kind, surrogate, tmp_path):
    """All along the front, a + b is the capacity that the load y needs."""
    problem = ReliabilityProblem(
        {"a": Design(0, 12), "b": Design(0, 2), **KINDS[kind]},
        {"first": "a", "second": "b"},
        {"g": morbdo.pointwise(lambda a, b, y: y - a - b)},
    )
    front = morbdo.solve(problem, search=morbdo.Gradient(4), surrogate=surrogate)
    assert front.converged
    assert front.X.sum(axis=1) == pytest.approx([solved(least("y", KINDS[kind]))] * 4, rel=3e-3)
    front.save(tmp_path / "front.json")
    assert morbdo.load(tmp_path / "front.json").description == front.description


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: least("x", {"x": Normal("y", 1), "y": Normal("x", 1)}), "in a circle: . → . → ."),
        (lambda: least("x", {"x": Normal("10", 1)}), "'10', which is neither"),
        (lambda: least("x", {"x": Normal("m", 1)}, quantities={"m": morbdo.pointwise(lambda d: d)}), "slow"),
        (
            lambda: least("x", {"x": Normal(1, "s")}, quantities={"s": lambda d: 90 - d}),
            r"deviation .* is -\d.* at d=",
        ),
        (lambda: least("x", {"x": LogNormal("y", 1), "y": Normal(1, 1)}), "The mean of 'x'"),
        (lambda: least("x", {"x": Normal("m", 1), "m": [1, 2]}), "size=2"),
        (lambda: Normal("m"), "one of std and cov"),
        (lambda: Gumbel.fit(TESTS, predictive=True), "for Normal and LogNormal"),
        (lambda: Gumbel(1, 1).maximum_of(0), "number of values"),
        (lambda: solved(least(lambda n: n.sum(axis=0), {"n": stats.poisson([3, 3, 3])})), "More than 256"),
        (lambda: least("a", {("a", "b", "c"): frank(1, 1)}), "2 dimensions"),
        (lambda: least("d", {"x": Normal(0, 1, size=3)}, correlation={"x": np.eye(2)}), "3 by 3"),
        (lambda: least("d", {"x": Normal(0, 1, size=2)}, correlation={"x": 2 * np.eye(2)}), "diagonal"),
        (
            lambda: least("x", {"x": Normal(0, 1), "n": stats.poisson(1)}, correlation={("x", "n"): 0.1}),
            "discrete",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(morbdo.ProblemError, match=message):
        make()


@pytest.mark.parametrize("scatter", [0.1, 0.0])
def test_moments_sum_over_a_rare_state(scatter):
    variables = {"d": morbdo.Design(5, 9), "n": stats.bernoulli(0.002), "q": morbdo.Normal(0, 1)}
    quantities = {"y": (lambda d, n, q: d + 100 * n + scatter * q) if scatter else (lambda d, n: d + 100 * n)}
    problem = morbdo.ReliabilityProblem(variables, {"f": morbdo.Mean("y", plus=1)}, quantities=quantities)
    assert morbdo.solve(problem)["f"][0] == pytest.approx(
        5.2 + np.hypot(100 * np.sqrt(0.002 * 0.998), scatter)
    )
    with pytest.raises(morbdo.ProblemError, match="Quantile cannot depend on the discrete variable 'n'"):
        morbdo.solve(
            morbdo.ReliabilityProblem(variables, {"f": morbdo.Quantile("y", 0.9)}, quantities=quantities)
        )


@pytest.mark.may_warn("which are few")
def test_a_predictive_lognormal_has_the_copula_of_its_plain_fit():
    values = np.array([31.5, 33.2, 29.8, 32.4, 34.0, 30.9, 32.7, 31.1])
    plain, wide = morbdo.LogNormal.fit(values), morbdo.LogNormal.fit(values, predictive=True)
    problem = morbdo.ReliabilityProblem(
        {"d": morbdo.Design(-9, 9), "c": morbdo.Normal(0, 1), "phi": wide},
        {"d": "d"},
        {"g": lambda d, c: c - d},
        correlation={("c", "phi"): -0.4},
    )
    cov, logs = plain.std / plain.mean, np.log(values)
    z = 3 * -0.4 * cov / np.sqrt(np.log1p(cov**2))  # of phi, where c is at 3
    expected = np.exp(logs.mean() + logs.std(ddof=1) * np.sqrt(9 / 8) * stats.t.ppf(stats.norm.cdf(z), 7))
    assert morbdo.assess(problem, [[3]]).worst_points[0, 0] == pytest.approx([3, expected], rel=1e-4)
    assert "Student's t of 7 degrees" in morbdo.solve(problem).description[2].text
