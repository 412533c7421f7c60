import numpy as np
import pytest
from pymoo.core.problem import ElementwiseProblem
from pymoo.problems import get_problem

import morbdo
from support import worst_on_sphere


class Disc(ElementwiseProblem):
    def __init__(self, **options):
        super().__init__(**{"n_var": 2, "n_obj": 2, "n_ieq_constr": 1, "xl": 0, "xu": 3, **options})

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"], out["G"] = [x[0], x[1]], [(x[0] - 2) ** 2 + (x[1] - 2) ** 2 - 1]


@pytest.mark.parametrize(
    ("name", "scatter"), [("welded_beam", {"std": 0.01}), ("truss2d", {"cov": 0.02}), ("osy", {"std": 0.02})]
)
@pytest.mark.may_warn("gave NaN", "more than one most probable point")
def test_pymoo_problems_become_reliable(name, scatter):
    source = get_problem(name)
    front = morbdo.solve(morbdo.from_pymoo(source, **scatter), search=morbdo.Evolution(30))
    assert len(front) == 30
    assert source.evaluate(front.X)[0] == pytest.approx(front.F)
    for x in front.X[::7]:
        std = scatter.get("std") or scatter["cov"] * x
        for j in range(source.n_ieq_constr):
            assert worst_on_sphere(lambda u: source.evaluate(x + std * u)[1][:, j], len(x), 2.99) <= 0  # noqa: B023


@pytest.mark.parametrize("std", [0.1, [0.1, 0.1], {"x1": 0.1, "x2": 0.1}])
def test_an_elementwise_problem_has_its_closed_form_front(std):
    front = morbdo.solve(morbdo.from_pymoo(Disc(), std=std), search=morbdo.Gradient(8))
    assert np.hypot(*(front.X - 2).T) == pytest.approx(0.7, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "upper"),
    [
        ({"vtype": int}, 3),
        ({"vtype": np.int64}, 3),
        ({"vtype": "uint8"}, 3),
        ({"vtype": bool, "xl": None, "xu": None}, 1),
    ],
)
def test_integer_and_boolean_types_give_whole_numbers(options, upper):
    variables = morbdo.from_pymoo(Disc(**options), std=0.1).variables
    assert variables["x1"] == morbdo.Design(0, upper, std=0.1, integer=True)


@pytest.mark.parametrize(("std", "fixed"), [(0.1, 2), ([0.1, 0], 2), ({"x2": 0.1}, morbdo.Normal(2, 0.1))])
def test_equal_bounds_give_a_constant_unless_it_has_scatter_of_its_own(std, fixed):
    problem = morbdo.from_pymoo(Disc(xl=np.array([0, 2]), xu=np.array([3, 2])), std=std)
    assert problem.variables["x2"] == fixed
    assert morbdo.assess(problem, [1.5], 0).G[0, 0] == pytest.approx(-0.75)


class Chord(Disc):
    def _evaluate(self, x, out, *args, **kwargs):
        super()._evaluate(x, out)
        out["H"] = [x[0] + x[1] - 4]


def test_equalities_hold_at_the_means():
    problem = morbdo.from_pymoo(Chord(n_eq_constr=1), std=0.1)
    front = morbdo.solve(problem, search=morbdo.Gradient(5))
    assert front.X.sum(axis=1) == pytest.approx(4)
    assert front.X[[0, -1], 0] == pytest.approx(2 + np.array([-0.7, 0.7]) / np.sqrt(2), abs=1e-3)


@pytest.mark.parametrize(
    ("source", "scatter", "message"),
    [
        (Disc(vtype=str), {"std": 0.1}, "vtype"),
        (Disc(xl=None), {"std": 0.1}, "finite bounds"),
        (Disc(), {}, "needs std= or cov="),
        (Disc(), {"std": [1, 2, 3]}, "3 values"),
        (Disc(), {"std": {"X1": 1}}, "Did you mean 'x1'"),
        ("osy", {"std": 0.1}, "takes a pymoo Problem"),
    ],
)
def test_what_cannot_be_converted_is_refused(source, scatter, message):
    with pytest.raises(morbdo.ProblemError, match=message):
        morbdo.from_pymoo(source, **scatter)
