import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import morbdo
from morbdo import Gumbel, LogNormal, Normal, Uniform, Weibull
from morbdo.evaluation.model import Model
from morbdo.reliability.mpp.inverse import RULES, Ascent
from morbdo.reliability.mpp.points import Points
from support import builtin, limit_state, worst_on_sphere

STANDARD = Normal(0, 1)
CONVEX = limit_state(
    lambda a, b: (5 - np.exp(0.8 * a - 1.2) - np.exp(0.7 * b - 0.6)) / 10, a=Normal(4, 0.8), b=Normal(5, 0.8)
)


def standard(g):
    return limit_state(g, **dict.fromkeys(g.__code__.co_varnames[: g.__code__.co_argcount], STANDARD))


@pytest.mark.parametrize(
    ("problem", "beta", "G"),
    [
        (CONVEX, 3, -0.203816),
        (
            limit_state(
                lambda a, b: b - 0.3 * a**2 * b - 0.8 * a - 1, a=Normal(1.2, 0.42), b=Normal(1, 0.42)
            ),
            6,
            2.229340,
        ),
        (limit_state(lambda a, b: 20 - a**4 - 2 * b**4, a=Normal(10, 5), b=Normal(12, 5)), 2.5, -50.30983),
        pytest.param(standard(lambda a, b: a * b - 4), 2, -2, id="no gradient at the mean"),
        (standard(lambda a, b: a * b - 4), 3, 0.5),
        pytest.param(standard(lambda a, b: a + 0.5 * b**2 - 4), 3, 1, id="saddle"),
        pytest.param(standard(lambda a, b, c: a + 0.5 * b * c - 3), 3, 0.25, id="saddle off the axes"),
        pytest.param(standard(lambda a, b: np.maximum(a - 4, 10 * (-b - 2.9))), 3, 1, id="hidden branch"),
        pytest.param(standard(lambda a, b: 0.25 - (a - 1) ** 2 - (b - 1) ** 2), 3, 0.25, id="inside"),
        pytest.param(standard(lambda a: np.where(abs(a - 1.2) < 0.2, 1.0, -1.0)), 3, 1, id="flat island"),
        pytest.param(standard(lambda a, b, c: np.minimum(a, b) + c - 4), 3, 3 * 1.5**0.5 - 4, id="ridge"),
        pytest.param(standard(lambda a: -1), 3, -1, id="constant"),
        pytest.param(limit_state(lambda unused: unused - 1, a=STANDARD), 3, -0.5, id="nothing random"),
    ],
)
def test_worst_value(problem, beta, G):
    assessment = morbdo.assess(problem, [0.5], beta)
    assert assessment.G[0, 0] == pytest.approx(G, abs=1e-5)
    assert assessment.converged.all()
    assert assessment.meets[0] == (G < 0)


def test_bounded_variables_that_cannot_meet_are_safe_at_any_beta():
    problem = limit_state(lambda S, R: S - R, R=Uniform(5, 6), S=Uniform(1, 2))
    assert morbdo.assess(problem, [0.5], 12).G[0, 0] == pytest.approx(-3)
    assert len(morbdo.solve(problem, 8)) == 1


def test_where_g_is_undefined_the_design_is_not_safe():
    problem = limit_state(lambda x: 0.5 - np.sqrt(x), x=Normal(4, 1.5))
    assert morbdo.assess(problem, [0.5], 2.4).meets[0]
    with pytest.warns(morbdo.MorbdoWarning, match="NaN"):
        assert morbdo.assess(problem, [0.5], 3).G[0, 0] == np.inf
    with pytest.raises(morbdo.InfeasibleError, match=r"reaches β = 2\.5"):
        morbdo.solve(problem, 3)


def test_a_pole_within_the_ball_is_not_passed():
    assert not morbdo.assess(standard(lambda t: 1 / (2.5 + t) - 1e4), [0.5], 3).meets[0]


def test_worst_points_are_in_the_variables_own_units():
    problem = limit_state(lambda S, R: S - R, R=Normal(9, 0.3), S=Normal(5, 0.4))
    assert morbdo.assess(problem, [0.5], 5).worst_points[0, 0] == pytest.approx([9 - 0.9, 5 + 1.6])


def test_amv_cycles_where_the_safeguarded_search_and_its_damped_variants_converge():
    model, start = Model(CONVEX), Points.origins(np.array([[3.0]]), 2)
    found = {name: Ascent(rule=rule)(model, np.array([[0.5]]), start) for name, rule in RULES.items()}
    assert not found["amv"].converged[0]
    assert found["amv"].g[0] < -0.21
    for name in ("safeguarded", "cmv", "hmv"):
        assert found[name].g[0] == pytest.approx(-0.203816, abs=1e-5)


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6))
def test_indefinite_quadratics_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    slope, curvature = rng.normal(size=3), rng.normal(size=(3, 3)) / 5

    def g(u):
        return u @ slope + np.einsum("ni,ik,nk->n", u, curvature, u)

    peak = minimize(lambda u: -g(u[None])[0], np.zeros(3), options={"maxiter": 20})
    right = max(worst_on_sphere(g, 3, 3, starts=5), -peak.fun if np.linalg.norm(peak.x) < 3 else -np.inf)
    found = morbdo.assess(standard(lambda a, b, c: g(np.column_stack([a, b, c]))), [0.5])
    assert found.G[0, 0] == pytest.approx(right, abs=1e-4)


@settings(max_examples=15)
@given(st.lists(st.tuples(st.floats(20, 80), st.floats(200, 1000)), min_size=2, max_size=5))
def test_a_batch_equals_one_at_a_time(designs):
    truss = builtin("two_bar_truss")
    singly = np.vstack([morbdo.assess(truss, [x]).G for x in designs])
    assert np.array_equal(morbdo.assess(truss, designs).G, singly)


def test_failure_behind_a_pole_at_which_g_falls_is_found():
    def column(b, d, h, strength, dead, live, wind, bow, E):
        load, euler = dead + live + wind, np.pi**2 * E * b * d * h**2 / 2 / 7500**2
        return load / (b * d) * (0.5 + bow / h * euler / (euler - load)) - strength

    variables = {"b": LogNormal(300, 3), "d": LogNormal(20, 2), "h": LogNormal(100, 5), "bow": Normal(30, 10)}
    variables |= {"strength": LogNormal(400, 35), "E": Weibull(2.1e5, 2.1e4), "dead": Normal(5e5, 5e4)}
    problem = limit_state(column, live=Gumbel(6e5, 9e4), wind=Gumbel(6e5, 9e4), **variables)
    assert column(300, 20, 100, 400, 5e5, 6e5, 6e5, 30, 2.1e5) < 0
    assert column(300, 22.6, 107, 400, 4.7e5, 5.4e5, 5.4e5, 30, 2.3e5) > 0  # about 2.5 from the origin
    assert not morbdo.assess(problem, [0.5], 3).meets[0]
