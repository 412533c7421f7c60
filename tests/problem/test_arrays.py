import tracemalloc

import cloudpickle
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import morbdo
from morbdo import Constraint, Design, ModelError, Normal, ProblemError, ReliabilityProblem, pointwise
from morbdo.evaluation.model import Model


def bars(size, stress=None, **changes):
    """Bar i carries (i + 1) P, so that its least area is (i + 1) × 13 / 2."""
    parts = {
        "variables": {
            "A": Design(1, 99, size=size),
            "P": Normal(10, 1),
            "share": np.arange(1, size + 1),
            "fy": 2,
        },
        "objectives": {"mass": lambda A: A.sum(axis=0)},
        "constraints": {"yielding": Constraint("stress", upper="fy")},
        "quantities": {"stress": stress or (lambda A, P, share: share * P / A)},
    }
    return ReliabilityProblem(**{**parts, **changes})


def styles(size):
    held = np.arange(1.0, size + 1)
    return {
        "vectorised": lambda A, P, share: share * P / A,
        "declared": pointwise(lambda A, P, share: share * P / A),
        "held constant": lambda A, P: held * P / A,
        "list": lambda A, P: [(i + 1) * P / A[i] for i in range(size)],
        "matrix": lambda A, P: np.linalg.solve(np.diag(A), held * P),
        "points first": lambda A, P, share: (share * P / A).T,
        "batch only": lambda A, P: held[:, None] * P[None, :] / A,
        "held column": lambda A, P: (held[:, None] * P / A)[None].max(axis=0),
        "whole batch": lambda A, P, share: share * P / A * (A / A.sum()).sum(),
    }


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 5), st.sampled_from(list(styles(1))), st.permutations(range(1, 7)))
def test_every_way_of_writing_an_array_gives_its_values_for_batches_of_any_length(size, style, lengths):
    model = Model(bars(size, styles(size)[style]))
    assert list(model.problem.constraints) == [f"yielding[{i}]" for i in range(size)]
    for length in lengths:
        points = np.random.default_rng(length).uniform(1, 9, (length, size + 1))
        exact = np.arange(1, size + 1) * points[:, -1:] / points[:, :-1] - 2
        assert model.table(points, model.constraints) == pytest.approx(exact)
        assert model.F(points[:, :-1])[:, 0] == pytest.approx(points[:, :-1].sum(axis=1))


@pytest.mark.parametrize("size", [1, 3, 4])
def test_an_array_problem_has_its_closed_form_optimum(size):
    front = morbdo.solve(bars(size, units={"A": "mm²"}))
    assert front["A"][0] == pytest.approx(6.5 * np.arange(1, size + 1), rel=1e-5)
    assert front.variables[-1] == f"A[{size - 1}]"
    assert front.units["A[0]"] == "mm²"


def test_a_vectorised_function_keeps_getting_batches_and_a_declared_one_runs_once_a_point():
    shapes, points = set(), []
    model = Model(bars(4, lambda A, P: shapes.add(A.shape) or P / A))
    model.table(np.random.default_rng(0).uniform(1, 2, (50, 5)), model.constraints)
    assert (4, 50) in shapes
    front = morbdo.solve(bars(3, pointwise(lambda A, P: points.append((*A, P)) or P / A)))
    assert len(points) == len(set(points)) == front.calls["stress"]


def test_a_function_that_is_right_for_a_batch_is_not_judged_by_what_a_point_broadcasts_to():
    held = np.array([1.0, 2, 3])
    problem = bars(3, lambda A, P: (held[:, None] * P / A).max(axis=0))
    assert morbdo.assess(problem, [1, 1, 6]).G.ravel() == pytest.approx([24])


@pytest.mark.may_warn("gives other values for arrays")
def test_a_function_that_reads_differently_as_a_batch_and_as_a_point_is_remarked_on():
    problem = bars(3, lambda A, P, share: np.sort(-share) * P / A)
    assert "declare it morbdo.pointwise" in morbdo.assess(problem, [1, 1, 1]).notes[0]


def test_limits_by_array_by_name_and_by_element():
    problem = ReliabilityProblem(
        {"x": Design(0, 1), "R": Normal([10, 20], 1), "S": Normal(0, [1, 2])},
        {"f": "x"},
        {
            "each": Constraint("S", upper="R"),
            "band": Constraint("S", lower=[-1, -9], upper=4),
            "one": Constraint("twice[1]", upper="R[0]"),
            "many": Constraint("x", upper=[1, 2, 3]),
        },
        quantities={"twice": lambda S: 2 * S},
        correlation={("S[0]", "R[0]"): 0.5},
    )
    exact = [3 - 10, 3 * 5**0.5 - 20, 2, 2, 3 * 17**0.5 - 10, -0.5, -1.5, -2.5]
    assert morbdo.assess(problem, [0.5]).G[0] == pytest.approx(exact, abs=1e-5)
    assert Model(problem).problem.graph.reads[1].tolist() == [False, False, True, False, True]


@pytest.mark.parametrize(
    "loads",
    [
        Normal([1, 2], [0.3, 0.4]),
        Normal(np.array([1, 2]), cov=(0.3, 0.2), size=2),
        stats.norm([1, 2], scale=[0.3, 0.4]),
        [Normal(1, 0.3), stats.norm(2, 0.4)],
    ],
)
def test_random_arrays(loads):
    problem = ReliabilityProblem({"x": Design(0, 1), "P": loads}, {"f": "x"}, {"g": lambda P: P.sum(axis=0)})
    assert morbdo.assess(problem, [0]).G[0, 0] == pytest.approx(4.5)


def test_a_random_field_has_the_variance_of_its_correlations():
    size = 120
    matrix = 0.9 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    problem = ReliabilityProblem(
        {"x": Design(0, 1), "q": Normal(0, 1, size=size)},
        {"f": "x"},
        {"g": lambda q: q.sum(axis=0)},
        correlation={(f"q[{i}]", f"q[{k}]"): matrix[i, k] for i in range(size) for k in range(i)},
    )
    assert morbdo.assess(problem, [0]).G[0, 0] == pytest.approx(3 * np.sqrt(matrix.sum()))


def test_the_elements_of_a_rounded_array_share_their_difference_points():
    rounded = pointwise(lambda A, P, share: np.round(share * P / A, 4))
    model = Model(bars(40, rounded))
    assert len(np.unique(model.precision[model.constraints])) <= 2


@pytest.mark.parametrize("wrap", [pointwise, lambda f: f])
@pytest.mark.parametrize("guesses", [None, {"u": np.zeros(3)}])
def test_coupled_arrays(wrap, guesses):
    problem = ReliabilityProblem(
        {"k": Design(1, 9, size=3), "q": Normal(1, 0.1)},
        {"f": lambda k: k.sum(axis=0)},
        {"sag": Constraint("u", upper=1)},
        quantities={"load": wrap(lambda q, u: q + 0.5 * u), "u": wrap(lambda load, k: load / k)},
        guesses=guesses,
    )
    assert morbdo.assess(problem, {"k": [2, 3, 4]}).G[0] == pytest.approx(1.3 / np.array([1.5, 2.5, 3.5]) - 1)


def test_a_coupled_array_that_needs_its_size_asks_for_a_guess():
    parts = {"x": Design(0, 1)}, {"f": "x"}, {"g": "u"}
    quantities = {"u": lambda x, u: [x + 0.5 * u[1], 0.5 * u[0]]}
    with pytest.raises(ModelError, match=r"guesses=\{'u'"):
        Model(ReliabilityProblem(*parts, quantities=quantities))
    guessed = ReliabilityProblem(*parts, quantities=quantities, guesses={"u": [0, 0]})
    assert morbdo.assess(guessed, [0.75]).G[0] == pytest.approx([1, 0.5])


@pytest.mark.parametrize("nothing", [None, np.nan, (np.nan, 1.0), (np.full(2, np.nan), np.nan)])
def test_a_failed_point_needs_no_size(nothing):
    analyse = pointwise(lambda A, P: nothing if A[0] < 50 else (P / A, 1.0))
    model = Model(bars(2, quantities={("stress", "tip"): analyse}))
    values = model.table(np.array([[10, 10, 10], [80, 40, 10.0]]), model.constraints)
    assert values == pytest.approx(np.array([[np.nan, np.nan], [-1.875, -1.75]]), nan_ok=True)


def test_many_outputs_at_many_points_take_bounded_memory(monkeypatch):
    monkeypatch.setattr("morbdo.evaluation.evaluator._BATCH_NUMBERS", 100_000)
    monkeypatch.setattr("morbdo.evaluation.nodes._MEMO_BYTES", 1e6)
    shares = np.linspace(0, 1, 1500)
    variables = {"A": Design(1, 9), "P": Normal(10, 1), "share": shares, "fy": 2}
    model = Model(bars(1, variables=variables, objectives={"mass": "A"}))
    points = np.random.default_rng(0).uniform(1, 9, (1500, 2))
    tracemalloc.start()
    values = model.values(points, model.constraints)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values == pytest.approx(shares * points[:, 1] / points[:, 0] - 2)
    assert peak < 12e6  # the whole table of outputs alone would be 18 MB
    before = model.calls["stress"]
    model.values(np.ones((1500, 2)), model.constraints)
    assert model.calls["stress"] - before == 1


def test_a_problem_keeps_its_learnt_sizes_through_pickling():
    problem = Model(bars(2)).problem
    assert list(cloudpickle.loads(cloudpickle.dumps(problem)).constraints) == ["yielding[0]", "yielding[1]"]
    assert list(problem.stated.constraints) == ["yielding"]


def with_variable(value):
    return ReliabilityProblem({"x": Design(0, 1), "fy": value}, {"f": "x"})


SAMPLES = np.random.default_rng(0).normal(355, 20, 30)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Design([0, 0], [1, 1, 1]), "lower has 2 elements, upper has 3"),
        (lambda: Design(0, 1, std=[1, 2], size=3), "std has 2 elements, size is 3"),
        (lambda: Design([0, 2], 1), "Element 1: The bounds"),
        (lambda: Design(0, 1, size=0), "from 1 to 5,000"),
        (lambda: Normal(0, 1, size=10**12), "from 1 to 5,000"),
        (lambda: Normal([], 1), "0 elements"),
        (lambda: Normal(SAMPLES), "Normal.fit"),
        (lambda: with_variable(Normal(0, 1, size=5000)), "more than 5,000"),
        (
            lambda: ReliabilityProblem(
                {"x": Design(0, 1, size=4000)}, {"f": "x[0]"}, {"g": Constraint("x[0]", upper=range(20_000))}
            ),
            "their product",
        ),
        (lambda: with_variable(np.eye(2)), "more than one dimension"),
        (lambda: with_variable([[1], [1, 2]]), "more than one dimension"),
        (lambda: with_variable(range(10**9)), "from 1 to 100,000"),
        (lambda: with_variable([1, np.nan]), "at element 1"),
        (lambda: with_variable([Design(0, 1), Normal(0, 1)]), "all scalar Designs"),
        (lambda: with_variable(stats.gaussian_kde(SAMPLES)), "LogNormal.fit"),
        (lambda: Constraint("s", lower=[0, 2], upper=1), "at element 1"),
        (lambda: Constraint("s", equals=1, upper=2), "not both"),
        (lambda: Constraint("s", equals=1, beta=3), "holds at the means"),
        (lambda: bars(2, constraints={"g": Constraint("A", upper="fx")}), "limit of the constraint 'g'"),
        (lambda: bars(2, constraints={"g": "A[2]"}), "'A' is an array of 2, counted from 0"),
        (lambda: bars(2, correlation={("A[0]", "P"): 0.1}), "not a random variable"),
        (
            lambda: ReliabilityProblem(
                {"P": Normal(0, 1, size=2)}, {"f": "P[0]"}, correlation={("P", "P"): 0.1}
            ),
            "each pair",
        ),
        (lambda: bars(2, units={"A[2]": "m"}), "which the problem lacks"),
        (lambda: bars(2, objectives={"f": "A"}), "must be a single number"),
        (lambda: Model(bars(2, objectives={"f": "stress"})), r"\.sum\(axis=0\)"),
        (lambda: Model(bars(2, constraints={"g": "stress[2]"})), "no 'stress\\[2\\]'"),
        (lambda: Model(bars(2, lambda P: P, constraints={"g": "stress[0]"})), "is a single number"),
        (
            lambda: Model(bars(2, constraints={"g": Constraint("stress", upper=[1, 2, 3])})),
            "'stress' has 2.*upper has 3",
        ),
        (lambda: Model(bars(2, constraints={"g": "stress", "g[1]": "P"})), "Rename one"),
    ],
)
def test_wrong_arrays_are_refused(make, message):
    with pytest.raises(ProblemError, match=message):
        make()


@pytest.mark.parametrize(
    ("stress", "message"),
    [
        (
            pointwise(lambda A, P: (P / A)[: 2 + (A[0] < 40)]),
            r"array of 3 for 'stress' at A=\[.*cannot change",
        ),
        (lambda A, P: (P / A)[: 2 + np.any(A[0] < 40)], "cannot change"),
        (pointwise(lambda A: np.ones(100_001)), "may have 100,000"),
        (pointwise(lambda A: np.empty(0)), r"shape \(0,\)"),
    ],
)
def test_wrong_outputs_are_refused(stress, message):
    with pytest.raises(ModelError, match=message):
        morbdo.solve(bars(3, stress))


@pytest.mark.parametrize("samples", [SAMPLES, np.sort(SAMPLES), SAMPLES.round().tolist()])
def test_raw_samples_as_a_variable_say_what_to_do(samples):
    with pytest.warns(morbdo.MorbdoWarning, match="looks like measurements.*LogNormal.fit"):
        with_variable(samples)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "constants",
    [
        np.linspace(0, 1, 50),
        np.geomspace(1, 9, 20),
        np.sin(np.linspace(0, 9, 50)),
        [360, 509] * 9,
        tuple(SAMPLES),
    ],
)
def test_geometry_is_not_taken_for_samples(constants):
    assert with_variable(constants).sizes == {"fy": len(constants)}
