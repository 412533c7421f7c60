import numpy as np
import openturns as ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import morbdo
from morbdo import Design, Gamma, Gumbel, LogNormal, Normal, ProblemError, Uniform, Weibull
from morbdo.probability.foreign import SciPyDistribution
from support import limit_state

TWINS = {
    Normal: ot.Normal,
    LogNormal: lambda m, s: ot.LogNormalMuSigma(m, s).getDistribution(),
    Gumbel: lambda m, s: ot.GumbelMuSigma(m, s).getDistribution(),
    Weibull: lambda m, s: ot.WeibullMinMuSigma(m, s).getDistribution(),
    Gamma: lambda m, s: ot.GammaMuSigma(m, s).getDistribution(),
}


def values(problem, u, x=0.5):
    u = np.array(u, dtype=float, ndmin=2)
    X = np.tile(x, (len(u), 1)).astype(float)
    return problem.space.points(X, u)[:, problem.space.random_columns]


def test_published_quantiles():
    assert LogNormal(50, 10).from_normal(-3) == pytest.approx(27.06621)
    assert Gumbel(50, 10).from_normal([3, 9]) == pytest.approx([97.01443, 385.6668])


@pytest.mark.parametrize("family", TWINS)
@given(mean=st.floats(0.1, 1e6), cov=st.floats(0.02, 0.8), z=st.floats(-8, 8))
def test_the_transform_round_trips_through_openturns_in_both_tails(family, mean, cov, z):
    x, twin = float(family(mean, cov=cov).from_normal(z)), TWINS[family](mean, mean * cov)
    tail = twin.computeCDF(x) if z < 0 else twin.computeComplementaryCDF(x)
    assert -stats.norm.ppf(tail) == pytest.approx(abs(z), abs=2e-3 if abs(z) > 7 else 1e-4)


@pytest.mark.parametrize("family", TWINS)
@pytest.mark.parametrize("cov", [1e-7, 1e-3, 0.3, 1.5])
def test_mean_and_deviation_are_those_of_the_variable_itself(family, cov):
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    x = family(7, cov=cov).from_normal(z)
    assert np.average(x, weights=weights) == pytest.approx(7)
    assert np.average((x - 7) ** 2, weights=weights) ** 0.5 == pytest.approx(7 * cov, rel=1e-4)


@pytest.mark.parametrize("source", [stats.norm(3, 2), stats.Normal(mu=3, sigma=2)], ids=["frozen", "new"])
def test_scipy_distributions_keep_both_tails(source):
    problem = limit_state(lambda a: a, a=source)
    assert values(problem, [[-9], [0], [9]]).ravel() == pytest.approx([-15, 3, 21])


def gamma_tail(cov, x, side):
    """The probability beyond x, by quadrature of the density in deviations t from a mean of 1."""
    shape = cov**-2
    if shape < 1e3:
        return (special.gammaincc if side > 0 else special.gammainc)(shape, shape * x)

    def area(*ends):
        def density(t):
            return np.exp((shape - 1) * np.log1p(cov * t) - t / cov)

        return abs(integrate.quad(density, *ends, epsabs=0, epsrel=1e-7)[0])

    return area((x - 1) / cov, 20 * side) / area(-20, 20)


def weibull_tail(cov, x, side):
    def log_second_moment(power):  # log Γ(1 + 2p) − 2 log Γ(1 + p), by its series where that cancels
        if power < 0.01:
            return sum((-power) ** k * special.zeta(k) * (2**k - 2) / k for k in range(2, 12))
        return special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power)

    power = optimize.brentq(lambda p: log_second_moment(p) - np.log1p(cov**2), cov / 9, cov, xtol=1e-20)
    hazard = (x * special.gamma(1 + power)) ** (1 / power)
    return np.exp(-hazard) if side > 0 else -np.expm1(-hazard)


def gumbel_tail(cov, x, side):
    minus_log = np.exp(-(x - 1) / cov * np.pi / 6**0.5 - np.euler_gamma)
    return -np.expm1(-minus_log) if side > 0 else np.exp(-minus_log)


def lognormal_tail(cov, x, side):
    sigma = np.log1p(cov**2) ** 0.5
    return special.ndtr(-side * (np.log(x) / sigma + sigma / 2))


@pytest.mark.parametrize(
    ("family", "tail"),
    [(Gamma, gamma_tail), (Weibull, weibull_tail), (Gumbel, gumbel_tail), (LogNormal, lognormal_tail)],
)
def test_far_quantiles_of_very_narrow_and_very_wide_variables(family, tail):
    z = np.array([-8, -6, -4.75, -4.4, 4.4, 4.75, 6, 8])
    for cov in (1e-6, 1e-5, 1e-4, 9e-4, 1e-3, 1e-2, 0.3, 3):
        tails = [tail(cov, *each) for each in zip(family(1, cov=cov).from_normal(z), np.sign(z), strict=True)]
        assert -special.ndtri(tails) == pytest.approx(np.abs(z), abs=2e-4)


def test_a_narrow_gamma_strength_gets_its_index():
    problem = morbdo.ReliabilityProblem(
        {"load": Design(0.99, 1), "R": Gamma(1, cov=1e-4)},
        {"f": morbdo.Maximize("load")},
        {"g": lambda load, R: load - R},
    )
    load = morbdo.solve(problem, beta=4.75)["load"][0]
    assert -special.ndtri(gamma_tail(1e-4, load, -1)) == pytest.approx(4.75, abs=2e-3)


def problem_with(source):
    return morbdo.ReliabilityProblem({"d": Design(0, 1), "x": source}, {"f": lambda d, x: d + x})


NARROW = stats.Normal(mu=5000, sigma=5)


@pytest.mark.parametrize(
    ("source", "mean", "std"),
    [
        (stats.truncate(NARROW, lb=0), 5000, 5),
        (2 * stats.truncate(NARROW, lb=0) + 3, 10003, 10),
        (stats.exp(stats.Normal(mu=8, sigma=1e-3)), np.exp(8 + 5e-7), 1e-3 * np.exp(8)),
        (NARROW**2, 5000**2 + 25, 5e4),
        (
            stats.Mixture([stats.truncate(NARROW, lb=0), stats.Normal(mu=100, sigma=5)], weights=[0.8, 0.2]),
            4020,
            np.hypot(5, 0.4 * 4900),
        ),
    ],
)
def test_a_peak_that_scipy_misses_keeps_its_moments(source, mean, std):
    assert morbdo.solve(problem_with(source)).F[0, 0] == pytest.approx(mean, abs=1e-3 * std)
    assert SciPyDistribution(source, "x").std == pytest.approx(std, rel=1e-4)


@pytest.mark.parametrize(
    "source",
    [
        stats.invweibull(0.8, scale=100),
        stats.invweibull(0.4),
        -stats.make_distribution(stats.invweibull)(c=0.8),
    ],
)
def test_a_mean_that_scipy_states_but_that_does_not_exist_is_refused(source):
    with pytest.raises(ProblemError, match="no finite mean"):
        problem_with(source)


@pytest.mark.parametrize(
    "source",
    [stats.invweibull(1.05), stats.pareto(1.01), stats.t(1.1), stats.lognorm(6), stats.beta(0.1, 0.1)],
)
def test_a_heavy_tail_keeps_the_mean_that_it_has(source):
    assert SciPyDistribution(source, "x").mean == source.mean()


def test_inexact_quantiles_from_scipy_get_a_warning():
    class Rounded(type(stats.norm)):
        def _ppf(self, q):
            return np.where(q < 1e-6, 0.9, 1) * special.ndtri(q)

    with pytest.warns(morbdo.MorbdoWarning, match="'x' disagree with its density far out in the lower tail"):
        problem_with(Rounded()())


def test_uniform_stays_within_its_ends():
    assert Uniform(1, 2).from_normal(np.array([-40, 0, 1, 40])) == pytest.approx([1, 1.5, 1.8413447, 2])


@pytest.mark.parametrize("family", TWINS)
@pytest.mark.parametrize("scatter", [{"std": 0.8}, {"cov": 0.2}])
def test_a_random_design_is_its_family_at_the_designed_mean(family, scatter):
    problem = morbdo.ReliabilityProblem({"a": Design(1, 9, distribution=family, **scatter)}, {"f": "a"})
    z = np.array([-3.0, 0.5, 4])
    assert values(problem, z[:, None], 4).ravel() == pytest.approx(family(4, 0.8).from_normal(z))


def test_gaussian_correlation_of_two_lognormals():
    problem = limit_state(lambda a: a, {("a", "b"): 0.8}, a=LogNormal(1, 1), b=LogNormal(1, 1))
    logs = np.log(values(problem, [[0, 0], [1, 0]]))
    assert np.diff(logs[:, 1]) / np.diff(logs[:, 0]) == pytest.approx(0.847997, abs=1e-6)


@pytest.mark.parametrize("mean", [1.5, 8])
def test_pearson_correlation_holds_at_every_design(mean):
    problem = morbdo.ReliabilityProblem(
        {"a": Design(1, 9, std=0.9, distribution=LogNormal), "b": Gumbel(5, 2), "c": Uniform(0, 1)},
        {"f": "a"},
        correlation={("a", "b"): 0.6, ("c", "b"): -0.4},
    )
    sample = values(problem, np.random.default_rng(0).standard_normal((200_000, 3)), mean)
    assert np.corrcoef(sample.T)[[0, 1, 0], [1, 2, 2]] == pytest.approx([0.6, -0.4, 0], abs=0.006)


def test_a_design_that_shapes_the_copula_moves_the_variables_correlated_with_it():
    problem = morbdo.ReliabilityProblem(
        {"a": Design(1, 9, std=0.9, distribution=LogNormal), "b": Gumbel(5, 2), "c": Design(0, 1)},
        {"f": "c"},
        {"g": "b"},
        correlation={("a", "b"): 0.6},
    )
    assert problem.graph.axes.tolist() == [[True, True], [False, False]]
    assert problem.graph.designs.tolist() == [[True, False], [False, True]]
    u, of_b = np.array([[2.0, 0.0]]), np.array([[0.0, 1.0, 0.0]])
    slope = (values(problem, u, [2.001, 0]) - values(problem, u, [1.999, 0]))[0, 1] / 0.002
    gradient = problem.space.design_gradient(np.array([[2.0, 0]]), u, np.array([False]), of_b)
    assert abs(slope) > 0.05
    assert gradient[0] / problem.space.span == pytest.approx([slope, 0], rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Design(5, 1), "reversed"),
        (lambda: Design(1, 1), "nothing to choose"),
        (lambda: Design(0, np.inf), "finite"),
        (lambda: Design(0, 1, std=-1), "negative"),
        (lambda: Design(0, 1, std=1, cov=1), "not both"),
        (lambda: Design(0, 1, std=1, distribution=LogNormal), "above zero"),
        (lambda: Design(1, 2, std=1, distribution=Normal(1, 1)), "one of the classes"),
        (lambda: Design(1, 2, distribution=Gumbel), "needs std or cov"),
        (lambda: Design(0, 1, start=2), "outside the bounds"),
        (lambda: Design(0.2, 0.8, integer=True), "nothing to choose"),
        (lambda: Design(0, 1, choices=[1, 2]), "outside its bounds"),
        (lambda: Design(choices=[3]), "two different values"),
        (lambda: Design(choices=["M8", "M10"]), "finite number"),
        (lambda: Normal(1, -1), "above zero"),
        (lambda: Normal(1, 0), "plain number"),
        (lambda: Normal(1), "one of std and cov"),
        (lambda: Normal(0, cov=0.1), "Give std"),
        (lambda: Normal(np.nan, 1), "finite"),
        (lambda: Weibull(-1, 1), "above zero"),
        (lambda: Uniform(2, 1), "lower end"),
        (lambda: limit_state(lambda a: a, a=stats.cauchy()), "no finite mean"),
        (lambda: limit_state(lambda a: a, a=stats.gamma), "its parameters"),
        (lambda: limit_state(lambda a: a, a=stats.Normal(mu=[1, 2])), "array parameters"),
    ],
)
def test_impossible_variables_are_refused(make, message):
    with pytest.raises(ProblemError, match=message):
        make()


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({("a", "b"): 0.8, ("a", "c"): 0.8, ("b", "c"): -0.5}, "not positive definite"),
        ({("p", "q"): -0.7}, r"least attainable is -0\.5\."),
        ({("a", "b"): 1}, "strictly between"),
        ({("a", "B"): 0.1}, "Did you mean 'b'"),
        ({("a", "unused"): 0.1}, "not a random variable"),
        ({("a", "a"): 0.1}, "two variables"),
        ({("a", "b"): 0.1, ("b", "a"): 0.2}, "twice"),
    ],
)
def test_impossible_correlations_are_refused(correlation, message):
    normals = dict.fromkeys("abc", Normal(0, 1))
    with pytest.raises(ProblemError, match=message):
        limit_state(lambda a: a, correlation, **normals, p=LogNormal(1, 1), q=LogNormal(1, 1))
