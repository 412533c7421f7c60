import inspect
import pickle
import random
import warnings

import numpy as np
import pytest
from pymoo.problems import get_problem

import morbdo
from morbdo import (
    Design,
    Evolution,
    Gradient,
    InfeasibleError,
    MorbdoWarning,
    ProblemError,
    ReliabilityProblem,
)
from support import builtin, counted, limit_state, quality, restated, short_of, straight

SEARCHES = pytest.mark.parametrize("search", [Evolution(30), Gradient(30)], ids=["evolution", "gradient"])


@SEARCHES
def test_a_straight_front(search):
    front = morbdo.solve(straight(), search=search)
    assert front["f1"] == pytest.approx(np.linspace(0, 1, 30), abs=1e-3)
    assert front["f2"] == pytest.approx(1.35 - front["f1"], abs=1e-5)


@SEARCHES
def test_an_unreachable_target_names_the_closest_design(search):
    with pytest.raises(InfeasibleError, match=r"x2=1, 'g' reaches β = 2\.667"):
        morbdo.solve(straight(std=0.3), search=search)


def test_the_closest_design_is_the_most_reliable_one():
    problem = builtin("three_limit_states")
    with pytest.raises(InfeasibleError, match=r"reaches β = 6\.(19|2)"):
        morbdo.solve(problem, 7)
    assert morbdo.solve(problem, 6.15).converged


def test_nothing_feasible_even_at_the_means():
    with pytest.raises(InfeasibleError, match="x2=1, 'g' is violated by 1 at the means"):
        morbdo.solve(restated(straight(), constraints={"g": lambda x2: 2 - x2}), 0, search=Evolution(10, 10))


@SEARCHES
@pytest.mark.parametrize("nothing", [np.nan, np.inf, -np.inf, None])
def test_points_without_a_value_are_left_out_and_counted(nothing, search):
    failed = []
    problem = straight(f1=morbdo.pointwise(lambda x1: x1 if x1 >= 0.3 else failed.append(x1) or nothing))
    with pytest.warns(MorbdoWarning) as caught:
        front = morbdo.solve(problem, search=search)
    assert f"at {len(failed):,} points" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert front.failures == {"f1": len(failed)}
    assert 0.3 <= front["f1"][0] < 0.301
    assert front["f2"] == pytest.approx(1.35 - front["f1"], abs=1e-4)


def test_a_function_that_never_has_a_value():
    with pytest.raises(InfeasibleError, match="'f1' gave NaN"):
        morbdo.solve(straight(f1=lambda x1: x1 * np.nan), search=Evolution(10, 10))


def hyperbola(g):
    variables = {name: Design(0.5, 3, std=0.05) for name in "xy"}
    return ReliabilityProblem(variables, {"f1": "x", "f2": "y"}, {"g": g})


@pytest.mark.may_warn("gave NaN", "kept missing the target")
def test_a_front_keeps_its_distance_from_where_a_constraint_is_undefined():
    front = morbdo.solve(hyperbola(lambda x, y: np.where(x > 1.62, np.nan, 1 - x * y)), search=Gradient(10))
    assert len(front) == 10
    assert 1.465 < front["x"].max() <= 1.62 - 2.99 * 0.05


@pytest.mark.may_warn("gave NaN", "could not be confirmed")  # the latter if a crash falls on that check
def test_a_model_that_crashes_now_and_then_gives_the_same_front():
    crashing = hyperbola(lambda x, y: np.where((x * y * 1e9).astype(int) % 13 == 0, np.nan, 1 - x * y))
    front, clean = (
        morbdo.solve(p, search=Gradient(10)) for p in (crashing, hyperbola(lambda x, y: 1 - x * y))
    )
    assert front.failures["g"] > 10
    # Which points crash follows the round-off, and may move a design along the front, but not off it.
    assert pytest.approx(clean.F[[0, -1]], abs=0.01) == front.F[[0, -1]]
    assert pytest.approx(clean.F, abs=0.05) == front.F
    assert pytest.approx(clean.F.prod(axis=1), rel=0.005) == front.F.prod(axis=1)


def test_results_cannot_be_changed_and_can_be_pickled():
    front = morbdo.solve(builtin("two_disciplines"))
    with pytest.raises(ValueError, match="read-only"):
        front.X[0, 0] = 1
    with pytest.raises(TypeError):
        front.calls["f"] = 0
    assert pickle.loads(pickle.dumps(front)) == front


def test_the_library_prints_nothing_and_leaves_global_state_alone(capfd):
    def state():
        return random.getstate(), np.random.get_state()[1].tolist(), np.geterr(), list(warnings.filters)  # noqa: NPY002

    morbdo.solve(straight(), search=Evolution(10, 5))  # imports may add warning filters
    before = state()
    morbdo.sweep(straight(), [1], search=Evolution(10, 5), progress=True)
    assert state() == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": -1}, "from 0"),
        ({"beta": np.nan}, "finite number"),
        ({"beta": [2, 3]}, "finite number"),
        ({"beta": 3, "pf": 0.01}, "not both"),
        ({"pf": 0.999}, "probability of failure"),
        ({"method": "asura"}, "Did you mean 'asora'"),
        ({"search": Evolution}, r"Evolution\(\)"),
        ({"seed": -1}, "whole number"),
        ({"calibrate": "yes"}, "True or False"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ProblemError, match=message):
        morbdo.solve(straight(), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: morbdo.solve(get_problem("osy")), "from_pymoo"),
        (
            lambda: morbdo.solve(ReliabilityProblem({"a": morbdo.Normal(0, 1)}, {"f": "a"})),
            "nothing to optimise",
        ),
        (
            lambda: morbdo.solve(limit_state(lambda n: n, n=Design(1, 4, integer=True)), search=Gradient()),
            "'n'",
        ),
        (lambda: Evolution(pop_size=10**9), "10,000"),
        (lambda: Evolution(algorithm="nsga3"), "genetic algorithms"),
        (lambda: Gradient(points=1), "from 2"),
        (lambda: morbdo.ASORA(mpp="amw"), "Did you mean 'amv'"),
        (lambda: morbdo.sweep(straight(), []), "from 1"),
        (lambda: morbdo.sweep(straight(), iter(lambda: 1.0, None)), "1,000"),
        (lambda: morbdo.sweep(straight(), [2, -1]), "from 0"),
        (lambda: morbdo.assess(straight(), [[1, 2, 3]]), "2 columns: x1, x2"),
        (lambda: morbdo.assess(straight(), {"x1": 1, "X2": 1}), "Did you mean 'X2'"),
        (lambda: morbdo.assess(straight(), [[0, np.nan]]), "x2 = nan"),
        (lambda: morbdo.verify(straight(), [0, 1], method="mc"), "monte-carlo"),
    ],
)
def test_wrong_calls_are_refused(call, message):
    with pytest.raises(ProblemError, match=message):
        call()


def test_a_sweep_has_exact_fronts_and_counts_every_call():
    problem, seen = counted(builtin("two_bar_truss"))
    fronts = morbdo.sweep(problem, [3, 2, 2.6])
    assert list(fronts) == [0, 2, 2.6, 3]
    assert fronts.calls == seen
    for beta, front in fronts.items():
        ratio, ends = quality("two_bar_truss", front)
        assert (len(front), ratio >= 0.995, ends <= 1e-3) == (100, True, True)
        if beta:
            assert short_of("two_bar_truss", front.X, beta) == []
            assert fronts.survivors[beta] == 100 - len(short_of("two_bar_truss", fronts[0].X, beta + 0.007))


@pytest.mark.parametrize("name", ["constr", "curved_boundary"])
def test_a_sweep_follows_a_front_that_moves(name):
    front = morbdo.sweep(builtin(name), [1.5, 3])[3]
    ratio, ends = quality(name, front)
    assert (ratio >= 0.995, ends <= 1e-3) == (True, True)
    assert short_of(name, front.X, 3) == []


def test_a_sweep_costs_at_most_half_of_separate_solves():
    problem, betas = builtin("two_bar_truss"), np.linspace(1.5, 3.3, 10)
    together, apart = morbdo.sweep(problem, betas).values(), [morbdo.solve(problem, beta) for beta in betas]
    assert sum(f.constraint_calls for f in together) <= sum(f.constraint_calls for f in apart) / 2


def test_an_unreachable_target_leaves_an_empty_front_in_a_sweep():
    with pytest.warns(MorbdoWarning, match=r"β = 3: No design found"):
        fronts = morbdo.sweep(straight(std=0.3), [2, 3], search=Gradient(5))
    assert [len(front) for front in fronts.values()] == [5, 5, 0]
    assert "2.667" in fronts[3].message
    assert fronts[3].X.shape == (0, 2)


def test_fifty_variables_and_fifty_constraints():
    names = [f"x{i}" for i in range(50)]

    def link(first, second):
        def g(a, b):
            return 2 - a - b

        g.__signature__ = inspect.Signature(
            [inspect.Parameter(n, inspect.Parameter.POSITIONAL_ONLY) for n in (first, second)]
        )
        return g

    problem = ReliabilityProblem(
        {name: Design(0.5, 5, std=0.05) for name in names},
        {"mass": lambda **x: sum(x.values()), "sag": lambda **x: sum(1 / value for value in x.values())},
        {f"g{i}": link(names[i - 1], names[i]) for i in range(50)},
    )
    front = morbdo.solve(problem, search=Evolution(30, 30))
    assert front["mass"][[0, -1]] == pytest.approx([50 + 25 * 3 * 0.05 * 2**0.5, 250])
    assert front["mass"] * front["sag"] == pytest.approx(2500, rel=1e-3)
    assert (front.X + np.roll(front.X, 1, axis=1)).min() >= 2 + 2.99 * 0.05 * 2**0.5
