"""Derivatives that users give: how they are read, checked, chained, counted, cached and sent to workers."""

import functools
import json
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import morbdo
from morbdo import Constraint, Design, Gumbel, LogNormal, ModelError, Normal, ReliabilityProblem, pointwise
from morbdo.evaluation.model import Model
from morbdo.execution.cache.store import read_runs

MIX = np.array([[1.0, 0.3, 0.0], [0.0, 1.0, 0.0], [0.5, 0.0, 2.0]])
NAME, ITS_JACOBIAN = "stress, tip", "stress, tip (jacobian)"


def analyse(A, P):
    return {"stress": P * MIX @ (1 / A), "tip": P * (1 / A**2).sum()}


def slopes(A, P):
    return {
        "stress": {"A": -P * MIX / A**2, "P": MIX @ (1 / A)},
        "tip": {"A": -2 * P / A**3, "P": (1 / A**2).sum()},
    }


def both(A, P):
    return analyse(A, P), slopes(A, P)


def changed(output, name, change):
    def jacobian(A, P):
        found = slopes(A, P)
        found[output][name] = change(found[output][name])
        return found

    return jacobian


def bars(model, objectives=None, **more):
    return ReliabilityProblem(
        {"A": Design(1, 30, size=3, cov=0.03), "P": Gumbel(100, 10), "fy": LogNormal(30, 2)},
        objectives or {"mass": lambda A: A.sum(axis=0)},
        {"yielding": lambda stress, fy: abs(stress) / fy - 1, "sag": Constraint("tip", upper=8)},
        quantities={("stress", "tip"): model},
        **more,
    )


def gradients(problem):
    """Of every response, over u and over the designs, at one point."""
    model = Model(problem)
    responses = np.arange(len(model.problem.responses))
    X = np.tile(model.space.lower + 0.3 * model.space.span, (len(responses), 1))
    u = np.tile(np.cos(np.arange(len(model.space.random_names))), (len(responses), 1))
    model.update_statistics(X[:1])
    values, before = model.values(model.space.points(X, u), responses), model.calls
    over_u = model.normal_gradient(X, u, responses, values)[0][model.constraints]
    over_designs = model.design_gradient(X, u, np.zeros(len(u), bool), responses, values)
    return np.append(over_u, over_designs), {name: model.calls[name] - before[name] for name in before}


FORMS = {
    "separate": (pointwise(analyse, jacobian=slopes), 0, 1),
    "decorator": (pointwise(jacobian=slopes)(analyse), 0, 1),
    "together": (
        pointwise(both, jacobian=True),
        1,
        None,
    ),  # a run in a session keeps what came with the values
    "sparse": (pointwise(analyse, jacobian=changed("stress", "A", sparse.csc_matrix)), 0, 1),
    "lists": (pointwise(analyse, jacobian=changed("stress", "A", np.ndarray.tolist)), 0, 1),
    "a block left out": (pointwise(analyse, jacobian=changed("tip", "P", lambda _: None)), 1, 1),
    "a block of NaN": (pointwise(analyse, jacobian=changed("tip", "A", lambda J: np.nan * J)), 3, 1),
    "an output left out": (pointwise(analyse, jacobian=lambda A, P: {"tip": slopes(A, P)["tip"]}), 4, 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_gradients_equal_those_by_differences_and_run_only_what_is_left_out(form):
    model, runs, jacobians = FORMS[form]
    correlation = {("P", "fy"): 0.3, ("A[0]", "A[1]"): 0.5}
    found, calls = gradients(bars(model, correlation=correlation))
    assert found == pytest.approx(gradients(bars(pointwise(analyse), correlation=correlation))[0], 1e-5, 1e-7)
    assert (calls[NAME], calls.get(ITS_JACOBIAN)) == (runs, jacobians)


def test_derivatives_chain_through_quantities_and_a_coupled_system():
    def problem(jacobian):
        return ReliabilityProblem(
            {"d": Design(1, 5, size=2), "q": Normal(3, 0.3)},
            {"size": "a"},
            {"g": Constraint("b", lower=0, upper="limit")},
            quantities={
                "load": lambda q, d: q**2 * d[0],
                "a": pointwise(lambda load, b: load + 0.1 * b**0.5, jacobian=jacobian),
                "b": lambda a, d: a / d[1],
                "limit": lambda q: 2 * q,
            },
        )

    found, calls = gradients(problem(lambda load, b: {"load": 1, "b": 0.05 / b**0.5}))
    assert found == pytest.approx(gradients(problem(None))[0], rel=1e-5)
    assert (calls["a"], calls["a (jacobian)"]) == (0, 1)


@pytest.mark.parametrize("statistic", [morbdo.Mean("tip"), morbdo.Std("tip"), morbdo.Quantile("tip", 0.99)])
def test_derivatives_serve_a_statistic(statistic):
    found, calls = gradients(bars(pointwise(analyse, jacobian=slopes), {"sway": statistic}))
    assert found == pytest.approx(gradients(bars(pointwise(analyse), {"sway": statistic}))[0], 1e-4, 1e-7)
    assert calls[NAME] == 0


def test_arguments_that_are_bound_to_the_model_are_bound_to_its_derivatives():
    model = pointwise(lambda d, q, k: k * q - d, jacobian=lambda d, q, k: {"d": -1, "q": k})
    variables = {"d": Design(0, 50), "q": Normal(5, 1)}
    problem = ReliabilityProblem(variables, {"size": "d"}, {"g": functools.partial(model, k=2)})
    assert morbdo.solve(problem, 3)["d"][0] == pytest.approx(16, abs=0.01)


@pytest.fixture(scope="module")
def by_differences():
    return morbdo.solve(bars(pointwise(analyse)), 3)


@pytest.mark.parametrize("workers", [None, 2])
@pytest.mark.parametrize("form", ["separate", "together"])
def test_a_solve_takes_fewer_runs_and_replays_from_the_cache(form, workers, by_differences, tmp_path):
    problem, cache = bars(FORMS[form][0]), tmp_path / "runs.sqlite"
    front = morbdo.solve(problem, 3, cache=cache, workers=workers)
    assert front.converged and pytest.approx(by_differences.F, rel=1e-5) == front.F
    assert front.calls[NAME] + front.calls.get(ITS_JACOBIAN, 0) < by_differences.calls[NAME]
    assert (ITS_JACOBIAN in front.calls) == (form == "separate")
    again = morbdo.solve(problem, 3, cache=cache)
    assert again.calls[NAME] + again.calls.get(ITS_JACOBIAN, 0) == 0 and (again.X == front.X).all()
    assert [runs.namespace.name for runs in read_runs(cache)] == [NAME]
    front.save(tmp_path / "front.json")
    assert morbdo.load(tmp_path / "front.json").calls == front.calls


def test_stored_values_still_serve_once_derivatives_are_added(tmp_path):
    design, cache = {"A": [9, 9, 14]}, tmp_path / "runs.sqlite"
    first = morbdo.assess(bars(pointwise(analyse)), design, cache=cache)
    second = morbdo.assess(bars(pointwise(analyse, jacobian=slopes, check=False)), design, cache=cache)
    fresh = morbdo.assess(bars(pointwise(analyse, jacobian=slopes, check=False)), design)
    assert pytest.approx(first.G, abs=1e-6) == second.G and second.calls[NAME] < fresh.calls[NAME] / 2


@pytest.mark.may_warn("max_calls")
def test_the_cap_holds_for_the_model_and_its_derivatives_together():
    front = morbdo.solve(bars(FORMS["separate"][0]), 3, max_calls=700)
    assert front.calls[ITS_JACOBIAN] > 0 and front.calls[NAME] + front.calls[ITS_JACOBIAN] <= 700


def test_verify_and_sensitivity_use_the_derivatives(by_differences):
    problem = bars(FORMS["separate"][0])
    found, expected = (morbdo.sensitivity(p, by_differences.X) for p in (problem, bars(pointwise(analyse))))
    assert found.importance == pytest.approx(expected.importance, abs=1e-3) and found.calls[ITS_JACOBIAN] > 1
    assert morbdo.verify(problem, by_differences.X, cov=0.2).calls[ITS_JACOBIAN] > 1


def test_a_surrogate_says_once_that_it_leaves_them_unused(by_differences):
    with pytest.warns(morbdo.MorbdoWarning, match="jacobian= is not used") as caught:
        front = morbdo.solve(bars(FORMS["separate"][0]), 3, surrogate=True)
    assert len(caught) == 1 and front.calls[ITS_JACOBIAN] == 0
    assert pytest.approx(by_differences.F, rel=2e-3) == front.F


def test_a_command_gives_both_from_one_run():
    code = "import sys; d, q = map(float, sys.argv[1:]); print(q / d - 1); "
    code += "open('slopes.json', 'w').write(str([-q / d**2, 1 / d]))"
    command = morbdo.Command(
        [sys.executable, "-S", "-c", code, "{{d}}", "{{q}}"],
        ["d", "q"],
        jacobian=lambda folder: dict(
            zip("dq", json.loads((folder / "slopes.json").read_text()), strict=True)
        ),
    )
    problem = ReliabilityProblem({"d": Design(1, 50), "q": Normal(5, 1)}, {"size": "d"}, {"g": command})
    front = morbdo.solve(problem, 3)
    assert front["d"][0] == pytest.approx(8, abs=0.01) and set(front.calls) == {"g"}
    assert command(d=2, q=3) == 0.5


WRONG = {
    "sign": ("tip", "P", lambda J: -J, r"'tip' by 'P'.* is -[\d.]+ by jacobian=, and [\d.]+ by differences"),
    "factor": ("stress", "A", lambda J: 1.05 * J, r"'stress' by 'A': the slope of stress\[\d\]"),
    "zero": ("stress", "P", lambda J: 0 * J, "'stress' by 'P'.* is 0 by jacobian="),
    "one entry": ("stress", "A", lambda J: J * [[1, 2, 1], [1, 1, 1], [1, 1, 1]], r"stress\[0\]"),
    "transposed": ("stress", "A", lambda J: J.T, "'stress' by 'A'.*a row for each element"),
    "shape": (
        "stress",
        "A",
        lambda J: J[:2],
        r"'stress' by 'A' has the shape \(2, 3\), and must have \(3, 3\)",
    ),
    "diagonal": ("stress", "A", np.diag, r"has the shape \(3,\)"),
    "text": ("tip", "A", lambda J: "none", "gave 'none' for the derivative of 'tip' by 'A'"),
    "input": ("tip", "a", None, "by 'a', which is no input"),
}


@pytest.mark.parametrize("digits", [17, 6])
@pytest.mark.parametrize("fault", WRONG)
def test_a_wrong_derivative_is_refused_by_name_within_a_hundred_runs(fault, digits):
    output, name, change, message = WRONG[fault]
    runs = []

    def model(A, P):
        runs.append(P)
        return {key: printed(value, digits) for key, value in analyse(A, P).items()}

    jacobian = changed(output, name, change) if change else lambda A, P: {output: {name: 1.0}}
    with pytest.raises(ModelError, match=message):
        morbdo.solve(bars(pointwise(model, jacobian=jacobian)), 3)
    assert len(runs) < 100


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (pointwise(analyse, jacobian=True), r"must return \(values, derivatives\)"),
        (pointwise(analyse, jacobian=lambda A, P: MIX), "a dict by output and then by input"),
        (pointwise(analyse, jacobian=lambda A, P: {"stres": {"A": MIX}}), "'stres', which is no output"),
    ],
)
def test_derivatives_in_another_form_are_refused(model, message):
    with pytest.raises(ModelError, match=message):
        morbdo.solve(bars(model), 3)


def test_the_check_can_be_skipped_and_the_option_is_checked():
    assert Model(bars(pointwise(analyse, jacobian=changed("tip", "P", lambda J: 1.1 * J), check=False))).calls
    with pytest.raises(morbdo.ProblemError, match="jacobian must be a function"):
        pointwise(analyse, jacobian=MIX)


def printed(values, digits):
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)[()]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([17, 6]), st.sampled_from([0.0, 1e3]))
def test_right_derivatives_are_never_refused(seed, digits, offset):
    """Power laws of very different sizes, with zeros, an offset, and few printed digits."""
    rng = np.random.default_rng(seed)
    powers = rng.uniform(-4, 4, (6, 5)) * (rng.random((6, 5)) < 0.5) * 10.0 ** rng.integers(-6, 1, (6, 5))
    factors = 10.0 ** rng.integers(-8, 3, 6)

    def model(x, q):
        y = factors * (np.append(x, q) ** powers).prod(axis=1)
        slopes = printed(y[:, None] * powers / np.append(x, q), digits)
        return printed(y + offset, digits), {"x": slopes[:, :4], "q": slopes[:, 4]}

    variables = {"x": Design(0.01, 10.0 ** rng.integers(0, 5), size=4, start=0.5), "q": LogNormal(3, 0.5)}
    problem = ReliabilityProblem(variables, {"f": "x[0]"}, {"g": pointwise(model, jacobian=True)})
    assert Model(problem).differentiated[:6].all()
