import functools
import math

import cloudpickle
import numpy as np
import pytest

import morbdo
from morbdo import Constraint, Design, Maximize, ModelError, Normal, ProblemError, ReliabilityProblem
from morbdo.evaluation.model import Model
from support import builtin, counted, limit_state, restated

VARIABLES = {"a": Normal(3, 0.3), "b": Normal(2, 0.4), "k": 2}


def worst(g, **more):
    return morbdo.assess(limit_state(g, **VARIABLES, **more), [0.5]).G[0, 0]


def logged(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)

    return wrapper


def in_place(a, b):
    a += b
    return a


class Sum:
    def __call__(self, a, b):
        return a + b


@pytest.mark.parametrize(
    "g",
    [
        lambda a, b: a + b,
        lambda b, /, *, a: a + b,
        lambda a, b, k: (a + b) * k / 2,
        lambda a, b, factor=1: factor * (a + b),
        lambda a, b=0: a + b,
        lambda **values: values["a"] + values["b"],
        functools.partial(lambda a, b, k: a + b + k, k=0),
        logged(lambda a, b: a + b),
        Sum(),
        in_place,
        lambda a, b: math.sqrt((a + b) ** 2),
        lambda a, b: a + b if a > -9 else 0,
        lambda a, b: max(a, b) + min(a, b),
        lambda a, b: np.max([a, b]) + np.min([a, b]),
        lambda a, b: a + np.mean([b, b]),
        lambda a, b: np.column_stack([a, b])[: len(a)] @ [1, 1],
        lambda a, b: np.reshape(a + b, (-1, 1)),
        morbdo.pointwise(lambda a, b: float(a + b)),
    ],
)
def test_every_way_of_writing_a_function_gives_the_same_answer(g):
    assert worst(g) == pytest.approx(5 + 3 * 0.5)


def test_a_declared_pointwise_function_only_ever_sees_scalars():
    kinds = set()
    worst(morbdo.pointwise(lambda a, b: kinds.add(np.ndim(a)) or a + b))
    assert kinds == {0}


def test_a_quantity_runs_once_a_distinct_point_however_many_read_it():
    points = []
    problem = ReliabilityProblem(
        {"x": Design(1, 5, std=0.1), "y": Design(1, 5)},
        {"f": lambda q, x: q + x},
        {"g": lambda q: 4 - q, "h": Constraint("q", upper=20)},
        quantities={"q": morbdo.pointwise(lambda x, y: points.append((x, y)) or x * y)},
    )
    front = morbdo.solve(problem)
    assert len(points) == len(set(points)) == front.calls["q"]


def test_differences_touch_only_what_a_constraint_reads():
    idle = {f"idle{i}": Normal(0, 1) for i in range(30)}
    model = Model(limit_state(lambda a, b: a * b, **VARIABLES, **idle))
    before = model.calls["g"]
    model.normal_gradient(np.array([[0.5]]), np.zeros((1, 32)), np.array([0]), np.array([6.0]))
    assert model.calls["g"] - before == 2


@pytest.mark.parametrize("both", [lambda a, b: (a + b, a - b), lambda a, b: {"diff": a - b, "total": a + b}])
def test_one_function_can_give_several_quantities(both):
    problem = ReliabilityProblem(
        {"x": Design(0, 1), **VARIABLES},
        {"f": "x"},
        {"high": Constraint("total", upper=6), "low": Constraint("diff", lower=0)},
        quantities={("total", "diff"): both},
    )
    assessment = morbdo.assess(problem, [0.5])
    assert assessment.G[0] == pytest.approx([0.5, 0.5])
    assert list(assessment.calls) == ["total, diff"]


def test_a_constraint_can_have_two_limits_and_read_an_objective():
    problem = ReliabilityProblem(
        {"x": Design(0, 10, std=0.5)},
        {"twice": Maximize(lambda x: 2 * x)},
        {"band": Constraint("twice", lower=4, upper=12)},
    )
    assert morbdo.solve(problem).F[0, 0] == pytest.approx(9)
    assert morbdo.solve(restated(problem, objectives={"twice": lambda x: 2 * x})).F[0, 0] == pytest.approx(7)


def test_a_constraint_may_share_its_name_with_the_quantity_that_it_limits():
    problem = ReliabilityProblem(
        {"x": Design(1, 9, std=0.1)},
        {"x": lambda x: x},
        {"stress": lambda stress: stress - 5},
        quantities={"stress": lambda x: 10 / x},
    )
    assert morbdo.solve(problem).X[0, 0] == pytest.approx(2.3)


def test_calls_equal_a_counter_inside_scalar_functions_too():
    problem, seen = counted(limit_state(lambda a, b: math.hypot(a, b) - 9, **VARIABLES))
    assert morbdo.solve(problem).calls == seen


def test_a_problem_survives_pickling():
    problem = cloudpickle.loads(cloudpickle.dumps(builtin("short_column")))
    assert morbdo.solve(problem, 2.5).F[0, 0] == pytest.approx(216.7125)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"constraints": {"g": lambda strss: strss}}, "'g' takes an argument 'strss'.*Did you mean 'stress'"),
        ({"constraints": {"g": Constraint("Stress", upper=1)}}, "Did you mean 'stress'"),
        ({"constraints": {"g": lambda *args: 0}}, "no names"),
        ({"constraints": {"g": 3}}, "must be a function"),
        ({"constraints": [lambda d: d]}, "must be a dict"),
        ({"objectives": {}}, "at least one objective"),
        ({"objectives": {"f": lambda f: f}}, "takes itself"),
        ({"quantities": {"d": lambda H: H}}, "names two"),
        ({"variables": {"d": (20, 80)}}, r"must be a Design\(lower, upper\)"),
        ({"units": {"volum": "l"}}, "Did you mean 'volume'"),
        ({"guesses": {"stress": 1}}, "not a coupled quantity"),
        ({"precision": 7}, "too coarse"),
    ],
)
def test_wrong_definitions_are_refused(changes, message):
    with pytest.raises(ProblemError, match=message):
        restated(builtin("two_bar_truss"), **changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": 2, "upper": 1}, "no safe range"),
        ({"upper": Normal(1, 1)}, "among the variables"),
        ({"beta": -1}, "from 0"),
    ],
)
def test_wrong_constraints_are_refused(arguments, message):
    with pytest.raises(ProblemError, match=message):
        Constraint("stress", **arguments)


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (lambda a, b: np.outer([a, b], [a, b]), r"returned shape \(2, 2\) for one point"),
        (lambda a: "safe", "must return numbers"),
        (lambda a, b: a <= b, "as the difference"),
        (lambda a: {"other": a}, "without 'g'"),
    ],
)
def test_wrong_outputs_are_refused(g, message):
    with pytest.raises(ModelError, match=message):
        worst(g)


def test_a_function_that_raises_is_named_with_its_inputs():
    def g(a, b):
        if np.any(a > 3.5):
            raise RuntimeError("mesh too coarse")
        return a + b

    with pytest.raises(ModelError, match=r"'g' failed at a=3\.\d+, b=.*mesh too coarse") as caught:
        worst(g)
    assert isinstance(caught.value.__cause__, RuntimeError)


def digits(value, count):
    return np.array([float(f"{v:.{count - 1}e}") for v in np.ravel(value)])


@pytest.mark.parametrize(
    ("g", "least", "most"),
    [
        (lambda a, b: a * np.exp(b), 0, 1e-14),
        (lambda a, b: digits(a * b, 7), 1e-8, 1e-6),
        (lambda a, b: digits(a * b, 4), 1e-5, 1e-3),
        (lambda a, b: digits(a * b, 7) / 7 - a, 1e-8, 1e-5),
        (lambda a, b: np.float32(a * b), 1e-9, 1e-6),
    ],
)
def test_precision_is_measured(g, least, most):
    assert least <= Model(limit_state(g, **VARIABLES)).precision[0] <= most


@pytest.mark.parametrize("precision", [None, 1e-4])
def test_rounded_output_gives_the_same_optimum(precision):
    problem = builtin("three_limit_states")
    rounded = {
        name: lambda x1, x2, g=g: digits(g(x1, x2) + 5, 5) - 5 for name, g in problem.constraints.items()
    }
    front = morbdo.solve(restated(problem, constraints=rounded, precision=precision))
    assert front.F[0, 0] == pytest.approx(6.72566, rel=3e-3)
    assert morbdo.assess(problem, front, 2.99).meets.all()
