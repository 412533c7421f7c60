"""`Quantile`, `Mean` and `Std` against closed forms."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize_scalar

import morbdo
from morbdo import Design, LogNormal, Maximize, Mean, Normal, ProblemError, Quantile, ReliabilityProblem, Std
from morbdo.evaluation.model import Model
from morbdo.problem.statistics import Statistic
from morbdo.robust.estimator import Estimator

MOMENTS = Mean("f"), Std("f")
Z = stats.norm.ppf(0.95)


def problem_of(f, x, objectives, **options):
    named = {f"o{i}": objective for i, objective in enumerate(objectives)}
    return ReliabilityProblem({"d": Design(0, 1), "x": x}, named, quantities={"f": f}, **options)


def figures(f, x, objectives=MOMENTS, **options):
    """The objectives for a function of the random array x, and the notes that come with them."""
    checked = morbdo.verify(problem_of(f, x, objectives, **options), [[0.5]], budget=100)
    return checked.statistic_stated[0], checked.notes


def adapted_model(f, x, objective):
    """For counts and error estimates, which no result shows apart from those of sampling."""
    model = Model(problem_of(f, x, [objective]))
    model.objectives_at(np.array([[0.5]]))
    return model


@pytest.mark.parametrize(("count", "cov"), [(1, 0.8), (2, 0.5), (5, 0.3), (30, 0.1)])
@pytest.mark.may_warn("outside its interval")  # of 100 samples
def test_products_of_lognormals(count, cov):
    powers = np.resize([1, -1, 2, 0.5], count)[:, None]
    variance = np.log1p(cov**2)
    exact = stats.lognorm(np.sqrt(variance * (powers**2).sum()), scale=np.exp(-variance / 2 * powers.sum()))
    objectives = Mean("f"), Std("f"), Mean("f", plus=2), Quantile("f", 0.95), Maximize(Quantile("f", 0.001))
    found, _ = figures(
        lambda x: (x.T**powers.T).prod(axis=-1).reshape(x.shape[1:]),
        LogNormal(1, cov=cov, size=count),
        objectives,
    )
    wanted = exact.mean(), exact.std(), exact.mean() + 2 * exact.std(), exact.ppf(0.95), exact.ppf(0.001)
    assert found == pytest.approx(wanted, rel=3e-3)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 5), st.sampled_from([0.0, 1.0, 5.0]), st.integers(0, 999))
def test_cubics_of_normals(count, mean, seed):
    rng = np.random.default_rng(seed)
    terms = [
        list(t) for order in (1, 2, 3) for t in itertools.combinations_with_replacement(range(count), order)
    ]
    chosen = [(rng.normal(), terms[i]) for i in rng.integers(len(terms), size=rng.integers(1, 9))]

    def cubic(x):
        return sum(factor * x[term].prod(axis=0) for factor, term in chosen)

    # Four Gauss–Hermite nodes on every axis integrate a cubic's square exactly.
    z, w = np.polynomial.hermite_e.hermegauss(4)
    grid = np.indices([4] * count).reshape(count, -1)
    values, weights = cubic(mean + z[grid]), (w / w.sum())[grid].prod(axis=0)
    average = weights @ values
    std = math.sqrt(weights @ (values - average) ** 2)
    found, _ = figures(cubic, Normal(mean, 1, size=count))
    assert found == pytest.approx([average, std], abs=0.01 * std)


@pytest.mark.parametrize(("count", "mean"), [(2, 5), (3, 5), (12, 5)])
@pytest.mark.parametrize("level", [0.05, 0.9, 0.99])
def test_quantiles_of_sums_of_squares_allow_for_curvature(count, mean, level):
    found, notes = figures(lambda x: (x**2).sum(axis=0), Normal(mean, 1, size=count), [Quantile("f", level)])
    exact = stats.ncx2(count, count * mean**2)
    assert found[0] == pytest.approx(exact.ppf(level), rel=0.01)
    assert not notes


@pytest.mark.parametrize(
    ("f", "x", "level", "exact"),
    [
        # The first three are from two million samples.
        (lambda x: 1 + x.prod(axis=0), Normal(0, 1, size=3), 0.95, 2.344),
        (lambda x: x[0] + (x[1] ** 2 - x[2] ** 2) / 4, Normal(0, 1, size=3), 0.95, 1.832),
        (lambda x: x.sum(axis=0), LogNormal(1, 0.3, size=8), 0.5, 7.953),
        (lambda x: x.prod(axis=0), morbdo.Uniform(0, 2, size=3), 0.95, 8 / np.exp(stats.gamma.ppf(0.05, 3))),
        (lambda x: x[0] * x[1] + x[2] * x[3], Normal(0, 1, size=4), 0.999, stats.laplace.ppf(0.999)),
        (lambda x: (x**2).sum(axis=0), Normal(1, 1, size=10), 0.5, stats.ncx2.ppf(0.5, 10, 10)),
        (lambda x: (x**2).sum(axis=0), Normal(2, 1, size=6), 1 - 1e-6, stats.ncx2.isf(1e-6, 6, 24)),
    ],
)
def test_quantiles_that_first_order_misses(f, x, level, exact):
    found, notes = figures(f, x, [Quantile("f", level)])
    assert found[0] == pytest.approx(exact, rel=0.01)
    assert not notes


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_a_quantile_that_first_order_gets_right_takes_one_point_a_design(level):
    model = adapted_model(lambda x, d: d * x.prod(axis=0), LogNormal(1, 0.3, size=8), Quantile("f", level))
    before = model.calls["f"]
    model.F(np.array([[0.7]]))
    assert model.calls["f"] == before + 1


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.may_warn("may be")
def test_a_quantile_that_cannot_be_corrected_is_within_its_stated_error(count):
    f, x, quantile = lambda x: x.max(axis=0), Normal(1, 0.3, size=count), Quantile("f", 0.95)
    found, notes = figures(f, x, [quantile])
    error = adapted_model(f, x, quantile).estimators[0].error
    assert found[0] == pytest.approx(stats.norm.ppf(0.95 ** (1 / count), 1, 0.3), rel=error)
    assert "kink" in notes[0]


@pytest.mark.may_warn("gave NaN")
@pytest.mark.may_warn("first order only")
def test_a_quantile_whose_source_ends_short_of_the_nodes_stays_first_order_and_says_so():
    found, notes = figures(lambda x: np.sqrt(x).sum(axis=0), Normal(2, 1, size=2), [Quantile("f", 0.9)])
    assert found[0] == pytest.approx(2 * math.sqrt(2 + stats.norm.ppf(0.9) / math.sqrt(2)))
    assert any("first order only" in note for note in notes)


def test_a_curved_quantile_has_its_exact_optimum():
    problem = ReliabilityProblem(
        {"a": Design(1, 9), "x": Normal(0, 1, size=3)},
        {"f": Quantile(lambda a, x: ((x + a) ** 2).sum(axis=0) + 900 / a, 0.95)},
    )
    best = minimize_scalar(lambda a: stats.ncx2.ppf(0.95, 3, 3 * a**2) + 900 / a, bounds=(1, 9))
    front = morbdo.solve(problem)
    assert front.converged
    assert (front.X[0, 0], front.F[0, 0]) == pytest.approx((best.x, best.fun), rel=2e-3)


def test_correlated_and_skewed_variables():
    found, _ = figures(
        lambda x: x[0] - x[1], morbdo.Gumbel([9, 4], [2, 1]), correlation={("x[0]", "x[1]"): 0.6}
    )
    assert found == pytest.approx([5, math.sqrt(4 + 1 - 2 * 0.6 * 2)], rel=3e-3)


@pytest.mark.parametrize(
    "f", [lambda x: (x**3).sum(axis=0), lambda x: x.prod(axis=0), lambda x: x.sum(axis=0) ** 2]
)
def test_the_cost_is_linear_in_the_variables_read(f):
    few, many = (adapted_model(f, Normal(1, 0.1, size=size), Std("f")).calls["f"] for size in (10, 40))
    assert many < 4.5 * few


@pytest.mark.parametrize("count", [8, 13, 14, 20])
@pytest.mark.may_warn("wrong altogether")
def test_a_dense_cubic_is_exact_up_to_13_variables_and_remarked_on_beyond(count):
    found, notes = figures(lambda x: 10 + x.sum(axis=0) ** 3, Normal(0, 1, size=count), [Std("f")])
    if count <= 13:
        assert found[0] == pytest.approx(math.sqrt(15 * count**3))
    assert ["wrong altogether" in remark for remark in notes] == [True] * (count > 13)


def test_uniform_variables_get_enough_nodes():
    found, _ = figures(lambda x: x.sum(axis=0), morbdo.Uniform(1, 2, size=3))
    assert found == pytest.approx([4.5, 0.5], rel=5e-3)


@pytest.mark.may_warn("wrong altogether")
@pytest.mark.may_warn("outside its interval")
def test_a_penalty_far_out_is_remarked_on():
    _, notes = figures(lambda x: 1 + np.maximum(x[0] + x[1] - 3.5, 0), Normal(0, 1, size=2), [Std("f")])
    assert "wrong altogether" in notes[0]


@pytest.mark.may_warn("kink")
def test_a_kink_within_the_scatter_is_remarked_on():
    _, notes = figures(lambda x: np.abs(x[0]), Normal(0, 1, size=1), [Std("f")])
    assert "kink" in notes[0]


@pytest.mark.parametrize("beta", [0, 3])
def test_a_quantile_is_optimised_through_its_shifts(beta):
    """The worst direction turns with the design: the quantile of a P + Q / a is normal for every a."""
    problem = ReliabilityProblem(
        {"a": Design(0.2, 5), "P": Normal(1, 0.6), "Q": Normal(4, 0.3)},
        {"cost": Quantile(lambda a, P, Q: a * P + Q / a, 0.95)},
    )
    best = minimize_scalar(lambda a: a + 4 / a + Z * np.hypot(0.6 * a, 0.3 / a), bounds=(0.2, 5))
    front = morbdo.solve(problem, beta)
    assert front.converged
    assert front.F[0, 0] == pytest.approx(best.fun, rel=1e-4)
    assert front.X[0, 0] == pytest.approx(best.x, rel=5e-3)


def test_a_quantile_with_a_worst_point_on_either_side_settles_between_them():
    problem = ReliabilityProblem(
        {"x": Design(0, 9, std=0.5)}, {"miss": Quantile(lambda x: (x - 2) ** 2, 0.95)}
    )
    front = morbdo.solve(problem)
    assert (front.X[0, 0], front.F[0, 0]) == pytest.approx((2, 0.25 * stats.chi2.ppf(0.95, 1)), rel=1e-3)
    assert not front.notes


@pytest.mark.may_warn("gave NaN")
def test_a_quantile_keeps_clear_of_where_its_source_has_no_value():
    problem = ReliabilityProblem(
        {"x": Design(0, 5, std=0.1)}, {"f": Quantile(lambda x: np.sqrt(x - 1), 0.95)}
    )
    assert morbdo.solve(problem).X[0, 0] == pytest.approx(1 + 0.1 * Z, rel=0.01)


def test_the_quadrature_grows_where_the_optimum_needs_it():
    """Far from the valley the effects nearly add up, and in it the interaction is half the variance."""
    problem = ReliabilityProblem(
        {"a": Design(0, 9, std=0.1, start=8), "b": Normal(1, 0.1)},
        {"loss": Mean(lambda a, b: (a + b - 3) ** 2, plus=2)},
    )
    front = morbdo.solve(problem)
    assert (front.X[0, 0], front.F[0, 0]) == pytest.approx((2, 0.02 * (1 + 2 * math.sqrt(2))), rel=2e-3)


@pytest.mark.parametrize("search", [morbdo.Gradient(10), morbdo.Evolution(16)])
def test_a_front_of_statistics_has_their_closed_forms(search):
    problem = ReliabilityProblem(
        {"w": Design(1, 4), "h": Design(1, 4), "P": Normal(10, 2), "Q": Normal(5, 0.5)},
        {"mass": lambda w, h: w + h, "sag": Quantile("tip", 0.95), "scatter": Std("tip")},
        {"limit": morbdo.Constraint("tip", upper=12)},
        quantities={"tip": lambda w, h, P, Q: P / w + Q / h},
    )
    front = morbdo.solve(problem, search=search)
    w, h = front.X.T
    std = np.hypot(2 / w, 0.5 / h)
    assert front["scatter"] == pytest.approx(std)
    assert front["sag"] == pytest.approx(10 / w + 5 / h + Z * std, rel=1e-5)
    assert (10 / w + 5 / h + 3 * std).max() == pytest.approx(12, rel=1e-3)


@pytest.mark.parametrize(
    ("statistic", "exact"), [(Quantile("f", 0.9), -math.log(0.1)), (Mean("f", plus=2), 3), (Std("f"), 1)]
)
def test_sampled_intervals_hold_the_truth_as_often_as_they_say(statistic, exact):
    samples = np.random.default_rng(0).exponential(size=(200, 2000))
    held = [low <= exact <= high for _, low, high in map(statistic.of_samples, samples)]
    assert 0.9 < np.mean(held) < 0.995


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Quantile("tip", 95), "For 95 %, give 0.95"),
        (lambda: Quantile("tip", 1), "between 0 and 1"),
        (lambda: Mean(Std("tip")), "cannot take a Std"),
        (lambda: Std(3), "takes a function"),
        (lambda: morbdo.Constraint(Quantile("tip", 0.9), upper=1), "its own pf="),
        (lambda: ReliabilityProblem({"x": Design(0, 1)}, {"f": "x"}, {"g": Std("x")}), "is an objective"),
    ],
)
def test_wrong_statistics_are_refused(make, message):
    with pytest.raises(ProblemError, match=message):
        make()


@dataclass(frozen=True)
class Range(Statistic):
    """g(u = 1) − g(u = −1), for a source of one random variable."""

    label = "range"

    def of_samples(self, values):
        return (2 * values.std(),) * 3

    def estimator(self, evaluator, response, sign):
        return RangeEstimator(evaluator, response, sign)


class RangeEstimator(Estimator):
    def place(self, X):
        return self._at_every_design(np.array([[-1.0], [1.0]]), len(X))

    def reduce(self, owner, u, values, designs):
        return self._sign * np.diff(values.reshape(designs, 2))[:, 0]

    def update(self, model, X, accumulate):
        return 0.0


def test_a_further_kind_of_statistic_needs_only_the_protocol():
    problem = ReliabilityProblem(
        {"a": Design(0, 5), "P": Normal(1, 0.5)}, {"f": Range(lambda a, P: ((a - 2) ** 2 + 3) * P)}
    )
    front = morbdo.solve(problem)
    assert (front.X[0, 0], front.F[0, 0]) == pytest.approx((2, 3), rel=1e-3)
    assert morbdo.verify(problem, front).statistic_sampled[0, 0] == pytest.approx(3, rel=0.1)
