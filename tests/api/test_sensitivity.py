"""Sensitivities, against published figures, OpenTURNS and solving again."""

import numpy as np
import openturns as ot
import pytest
from risk_problems import alike, least

import morbdo
from morbdo import Design, Gumbel, LogNormal, MorbdoWarning, Normal
from support import builtin, restated

LIGHTEST = {"d": 65.2755, "H": 750.32}


def by_solving(problem, step=0.02, **options):
    low, high = (morbdo.solve(problem, 3 + side * step, **options).F[0, 0] for side in (-1, 1))
    return (high - low) / (2 * step)


def test_the_lightest_truss():
    s = morbdo.sensitivity(builtin("two_bar_truss"), LIGHTEST, beta=3)
    order = [s.random_variables.index(name) for name in ("t", "P", "B", "E")]
    assert s.importance[0, 0, order] == pytest.approx([0.9881, 0.0115, 0.0005, 0], abs=1e-4)
    assert s.design_point[0, 0, order[:2]] == pytest.approx([1.30719, 151_607], rel=1e-4)
    assert s.price_of_beta == pytest.approx([334_869], rel=1e-3)
    assert s.price_of_scatter[0, order[0]] == pytest.approx(2_481_500, rel=1e-3)
    assert s.binding.tolist() == [[True, False]]
    assert s.importance.sum(axis=2) == pytest.approx(1)
    assert "One more unit of β raises volume by 334,8" in str(s)
    assert s.to_frame()["importance_yielding_t"][0] == s.importance[0, 0, order[0]]


def column(correlation, order="PMY"):
    variables = {"P": Normal(500, 100), "M": Gumbel(2000, 400), "Y": LogNormal(5, 0.5)}
    return least(
        lambda P, M, Y, d: 4 * M / (d * 625 * Y) + (P / (d * 25 * Y)) ** 2 - 1,
        5,
        20,
        **{name: variables[name] for name in order},
    ), {("P", "M"): correlation}


@pytest.mark.parametrize("correlation", [0, 0.5])
@pytest.mark.may_warn("not optimal for this target")
def test_importance_agrees_with_openturns_in_any_order(correlation):
    def found(order):
        problem, correlations = column(correlation, order)
        s = morbdo.sensitivity(restated(problem, correlation=correlations), [10])
        return s, [s.random_variables.index(name) for name in "PMY"]

    matrix = ot.CorrelationMatrix(3)
    matrix[0, 1] = 1.031 * correlation  # Nataf's factor for a normal and a Gumbel variable
    marginals = [ot.Normal(500, 100), ot.GumbelMuSigma(2000, 400), ot.LogNormalMuSigma(5, 0.5)]
    marginals[1:] = [parameters.getDistribution() for parameters in marginals[1:]]
    joint = ot.JointDistribution(marginals, ot.NormalCopula(matrix))
    g = ot.SymbolicFunction(["P", "M", "Y"], ["4 * M / (6250 * Y) + (P / (250 * Y))^2 - 1"])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(joint)), ot.Greater(), 0)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(joint.getMean())
    solver.setMaximumAbsoluteError(1e-9)
    solver.setMaximumRelativeError(1e-9)
    solver.setMaximumResidualError(1e-9)
    solver.setMaximumConstraintError(1e-9)
    form = ot.FORM(solver, event)
    form.run()
    result = form.getResult()
    for order in ("PMY", "YMP"):
        s, at = found(order)
        assert s.importance[0, 0, at] == pytest.approx(result.getImportanceFactors(), abs=2e-3)
        assert s.design_point[0, 0, at] == pytest.approx(result.getPhysicalSpaceDesignPoint(), rel=2e-3)


@pytest.mark.parametrize("family", [Normal, Gumbel, LogNormal, morbdo.Weibull])
@pytest.mark.may_warn("misses its target", "not optimal for this target")
def test_derivatives_of_the_index_agree_with_differences(family):
    def problem(mean=10.0, std=2.0):
        return least(lambda q, r, d: q - d * r, 1, 50, q=family(mean, std), r=LogNormal(1, 0.1))

    s = morbdo.sensitivity(problem(), [20])
    moved = [morbdo.sensitivity(problem(*each), [20]).beta_form[0, 0] for each in ((10.01, 2), (10, 2.01))]
    found = s.dbeta_dmean[0, 0, 0], s.dbeta_dstd[0, 0, 0]
    assert found == pytest.approx((np.array(moved) - s.beta_form[0, 0]) / 0.01, rel=0.01)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (builtin("speed_reducer"), {}),
        (builtin("short_column"), {}),
        (builtin("three_limit_states"), {"system": True}),
        (alike(5)[0], {}),
    ],
    ids=["vertex", "correlated", "system", "more constraints than variables"],
)
def test_the_price_of_beta_agrees_with_solving_again(problem, options):
    s = morbdo.sensitivity(problem, morbdo.solve(problem, **options))
    assert s.price_of_beta[0] == pytest.approx(by_solving(problem, 0.1, **options), rel=0.02)


def test_along_a_front_the_other_objectives_are_held():
    # The front is a b = 1 + β σ, so with b held a rises by σ / b for a unit of β, and by β / b for one of σ.
    problem = morbdo.ReliabilityProblem(
        {"a": Design(0.5, 4), "b": Design(0.5, 4), "q": Normal(1, 0.2)},
        {"a": "a", "minus b": morbdo.Maximize(lambda b: -b)},
        {"g": lambda a, b, q: q - a * b},
    )
    designs = [[0.5, 3.2], [1, 1.6], [3.2, 0.5]]
    s = morbdo.sensitivity(problem, designs)
    assert s.price_of_beta == pytest.approx([0.2 / 3.2, 0.2 / 1.6, 0.4], rel=1e-3)
    assert s.price_of_scatter[:, 0] == pytest.approx([3 / 3.2, 3 / 1.6, 6], rel=1e-3)
    other = morbdo.sensitivity(problem, designs, objective="minus b")
    assert other.price_of_beta == pytest.approx([-0.4, -0.2, -0.2 / 3.2], rel=1e-3)
    assert len(other.plot().figure.axes) == 2


def test_scatter_also_acts_through_a_statistic():
    problem = least(lambda x, d: x - d, 1, 9, x=Normal(2, 0.4))
    problem = restated(problem, objectives={"f": morbdo.Mean(lambda x, d: x * d, plus=2)})
    # f = (2 + 2σ)(2 + 3σ)
    assert morbdo.sensitivity(problem, [3.2]).price_of_scatter[0, 0] == pytest.approx(10 + 12 * 0.4, rel=1e-3)


def test_where_there_is_no_price():
    problem = least(lambda x, d: x - d, 0, 3, x=Normal(0, 1))
    assert morbdo.sensitivity(problem, [3]).price_of_beta[0] == np.inf
    assert morbdo.sensitivity(problem, [0], beta=0).price_of_beta[0] == 0
    with pytest.warns(MorbdoWarning, match="not optimal"):
        assert np.isnan(morbdo.sensitivity(problem, [2.5], beta=2).price_of_beta[0])
    with pytest.warns(MorbdoWarning, match="misses its target"):
        morbdo.sensitivity(problem, [2.5])
    with pytest.raises(morbdo.ProblemError, match="no objective 'ff'"):
        morbdo.sensitivity(problem, [3], objective="ff")


def test_a_front_keeps_the_same_importance():
    problem = builtin("short_column")
    front = morbdo.solve(problem)
    assert front.importance == pytest.approx(morbdo.sensitivity(problem, front).importance, abs=5e-3)


def test_a_variable_that_is_only_correlated_has_no_share():
    problem = least(lambda b, d: b - d, a=Normal(0, 1), b=Normal(0, 1))
    s = morbdo.sensitivity(restated(problem, correlation={("a", "b"): 0.8}), [3])
    assert s.importance[0, 0] == pytest.approx([0, 1])
    assert s.dbeta_dstd[0, 0] == pytest.approx([0, -3], abs=1e-3)
    assert s.design_point[0, 0] == pytest.approx([2.4, 3], abs=1e-3)


FALLING = 1 - np.arange(4)[:, None] / 10


@pytest.mark.parametrize(
    ("objective", "stress", "h", "price"),
    [
        # Every member is fully stressed, h² = FALLING · (10 + β) / 5.
        (lambda h: h.sum(axis=0), lambda h, q: (FALLING * q / h**2).max(axis=0), 2.6 * FALLING, None),
        # All are equally thick, h⁸ = (10 + β) / 5.
        (
            lambda h: h.max(axis=0),
            lambda h, q: q / h.prod(axis=0) ** 2,
            2.6**0.25 + 0 * FALLING,
            2.6**0.125 / 104,
        ),
    ],
    ids=["constraint", "objective"],
)
def test_prices_at_a_kink(objective, stress, h, price):
    problem = morbdo.ReliabilityProblem(
        {"h": Design(0.1, 5, size=4), "q": Normal(10, 1)},
        {"f": objective},
        {"g": morbdo.Constraint(stress, upper=5)},
    )
    s, price = morbdo.sensitivity(problem, h.T**0.5), price or (h**0.5).sum() / 26
    assert s.price_of_beta == pytest.approx([price], rel=5e-3)
    assert s.price_of_scatter[0] == pytest.approx([3 * price], rel=5e-3)


def test_a_worst_point_on_a_kink_has_no_price():
    problem = least(lambda a, b, d: np.minimum(a, b) - d, a=Normal(0, 1), b=Normal(0, 2))
    with pytest.warns(MorbdoWarning, match="worst point of 'g' lies on a kink"):
        s = morbdo.sensitivity(problem, {"d": 6 / 5**0.5})
    assert np.isnan(s.price_of_beta).all()


def test_a_limit_that_calibration_moved_has_no_price():
    problem = least(
        lambda a, b, d: a + 0.1 * (b * b).sum(axis=0) - d, a=Normal(0, 1), b=Normal(0, 1, size=19)
    )
    with pytest.warns(MorbdoWarning, match="moved a limit"):
        front = morbdo.solve(problem, calibrate=True)
    with pytest.warns(MorbdoWarning, match="calibration moved the limit of 'g'"):
        assert np.isnan(morbdo.sensitivity(problem, front).price_of_scatter).all()
