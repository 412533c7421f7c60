import numpy as np
import openturns as ot
import pytest
from scipy import stats

import morbdo
from morbdo import Design, Gamma, Gumbel, LogNormal, Normal, Uniform, Weibull
from support import builtin, limit_state

PAIRS = {
    "normal": (Normal(10, 2), ot.Normal(10, 2)),
    "lognormal": (LogNormal(10, 2), ot.LogNormalMuSigma(10, 2).getDistribution()),
    "gumbel": (Gumbel(10, 2), ot.GumbelMuSigma(10, 2).getDistribution()),
    "weibull": (Weibull(10, 2), ot.WeibullMinMuSigma(10, 2).getDistribution()),
    "gamma": (Gamma(10, 2), ot.GammaMuSigma(10, 2).getDistribution()),
    "uniform": (Uniform(6, 14), ot.Uniform(6, 14)),
    "scipy": (stats.logistic(10, 1), ot.Logistic(10, 1)),
}


def index(problem, design=(0.5,)):
    return morbdo.verify(problem, design, budget=100).beta_form[0, 0]


def openturns_index(formula, marginals, gaussian=0.0):
    copula = ot.NormalCopula(ot.CorrelationMatrix(2, [1, gaussian, gaussian, 1]))
    joint = ot.JointDistribution(marginals, copula)
    g = ot.CompositeRandomVector(ot.SymbolicFunction(["a", "b"], [formula]), ot.RandomVector(joint))
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(joint.getMean())
    solver.setMaximumIterationNumber(1000)
    solver.setMaximumCallsNumber(100_000)
    for limit in ("Absolute", "Relative", "Residual", "Constraint"):
        getattr(solver, f"setMaximum{limit}Error")(1e-5)
    form = ot.FORM(solver, ot.ThresholdEvent(g, ot.Greater(), 0))
    form.run()
    return form.getResult().getHasoferReliabilityIndex()


def pearson(marginals, gaussian):
    """By quadrature on OpenTURNS' quantiles."""
    z, weights = np.polynomial.hermite_e.hermegauss(20)
    first, second = np.meshgrid(z, z)
    normals = first.ravel(), (gaussian * first + np.sqrt(1 - gaussian**2) * second).ravel()
    values = [
        np.ravel(marginal.computeQuantile(stats.norm.cdf(normal.clip(-7, 7))))
        for marginal, normal in zip(marginals, normals, strict=True)
    ]
    covariance = np.cov(values, aweights=np.outer(weights, weights).ravel())
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize(
    ("g", "formula"), [(lambda a, b: a * b - 170, "a*b-170"), (lambda a, b: 45 - a * b, "45-a*b")]
)
def test_every_family_agrees_with_openturns_in_both_tails(name, g, formula):
    ours, theirs = PAIRS[name]
    right = openturns_index(formula, [theirs, ot.Normal(10, 1)])
    assert index(limit_state(g, a=ours, b=Normal(10, 1))) == pytest.approx(right, abs=1e-3)


@pytest.mark.parametrize(
    ("first", "second", "gaussian"),
    [("lognormal", "gumbel", 0.6), ("weibull", "gamma", -0.4), ("uniform", "scipy", 0.5)],
)
def test_correlated_non_normal_variables_agree_with_openturns(first, second, gaussian):
    (a, their_a), (b, their_b) = PAIRS[first], PAIRS[second]
    correlation = {("a", "b"): pearson([their_a, their_b], gaussian)}
    right = openturns_index("a+2*b-42", [their_a, their_b], gaussian)
    assert index(limit_state(lambda a, b: a + 2 * b - 42, correlation, a=a, b=b)) == pytest.approx(
        right, abs=1e-3
    )


def test_a_correlated_design_variable_is_optimised_to_its_target():
    def problem(a):
        variables = {"unused": Design(0, 1), "a": a, "b": Gumbel(10, 2)}
        return morbdo.ReliabilityProblem(
            variables, {"f": "a"}, {"g": lambda a, b: b - a}, correlation={("a", "b"): 0.5}
        )

    mean = morbdo.solve(problem(Design(5, 40, std=3, distribution=LogNormal)))["a"][0]
    marginals = [ot.LogNormalMuSigma(mean, 3).getDistribution(), PAIRS["gumbel"][1]]
    trials = np.linspace(0.5, 0.54, 5)
    gaussian = np.interp(0.5, [pearson(marginals, trial) for trial in trials], trials)
    assert openturns_index("b-a", marginals, gaussian) == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize(
    ("problem", "beta", "pf"),
    [
        (limit_state(lambda S, R: S - R, R=Normal(3, 1), S=Normal(5, 1)), -1.414214, 0.921350),
        (limit_state(lambda S, R: S - R, R=Normal(5, 1), S=Normal(5, 1)), 0, 0.5),
        (limit_state(lambda S, R: S - R, R=Uniform(5, 6), S=Uniform(1, 2)), np.inf, 0),
        (limit_state(lambda x: 0.5 - np.sqrt(x), x=Normal(4, 1.5)), 2.5, stats.norm.sf(2.5)),
        (limit_state(lambda a: -1, a=Normal(0, 1)), np.inf, 0),
        (limit_state(lambda unused: unused, a=Normal(0, 1)), -np.inf, 1),
        (limit_state(lambda a: a - 20, a=Normal(0, 1)), 20, 0),
    ],
)
@pytest.mark.may_warn("gave NaN")
def test_signed_index_and_probability(problem, beta, pf):
    result = morbdo.verify(problem, [0.5], cov=0.01)
    assert result.beta_form[0, 0] == pytest.approx(beta, abs=1e-5)
    assert result.pf[0, 0] == pytest.approx(pf, rel=0.04)


def test_no_gradient_at_the_mean():
    result = morbdo.verify(limit_state(lambda a, b: a * b - 4, a=Normal(0, 1), b=Normal(0, 1)), [0.5])
    assert result.beta_form[0, 0] == pytest.approx(2.828427)
    assert result.mpps[0, 0] == 2


@pytest.mark.parametrize("factor", [1e-9, 1, 1e9])
def test_extreme_magnitudes(factor):
    problem = limit_state(
        lambda E, t: factor * (1 - E / (1e19 * t)), E=Normal(2e11, 8e9), t=Normal(1.7e-8, 6e-10)
    )
    assert index(problem) == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize("target", [3, 4, 5, 6])
@pytest.mark.may_warn("gave NaN")
def test_the_index_does_not_depend_on_the_target_or_on_a_pole_farther_out(target):
    problem = limit_state(lambda t, P: P / t - 100, t=Normal(2.25, 0.4), P=Normal(100, 5))
    found = morbdo.verify(problem, [0.5], beta=target, budget=100).beta_form[0, 0]
    assert found == pytest.approx(125 / np.hypot(40, 5), abs=1e-5)
    truss = morbdo.verify(builtin("two_bar_truss"), [80, 1000], beta=target, budget=100)
    assert truss.beta_form[0] == pytest.approx([3.9066, 5.3673], abs=1e-3)


@pytest.mark.may_warn("gave NaN")
def test_an_index_beyond_a_pole_does_not_take_minute_steps():
    result = morbdo.verify(builtin("two_bar_truss"), [80, 1000], beta=6, budget=100)
    assert result.beta_form[0] == pytest.approx([3.9066, 5.3673], abs=1e-3)
    assert result.calls["stress"] <= 22_000
