import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize

import morbdo
from morbdo import ASORA, Gradient, ShiftedProblem
from morbdo.reliability.mpp.points import Points, interpolate
from support import builtin, restated, short_of, straight


def evolved(problem, shifts):
    return minimize(ShiftedProblem(problem, shifts), NSGA2(50), ("n_gen", 60), seed=0).X


def test_one_shift_is_not_enough_for_a_curved_front_and_anchors_are():
    problem = builtin("curved_boundary")
    one, many = (
        morbdo.solve(problem, method=method, search=Gradient(40)) for method in (ASORA(anchors=1), ASORA())
    )
    before_repair = [cycle.shifts for cycle in one.history if len(cycle.shifts["g1"]) == 1][-1]
    assert len(short_of("curved_boundary", evolved(problem, before_repair), 3)) > 20
    assert len(short_of("curved_boundary", evolved(problem, many.shifts), 3)) <= 2
    # Certification keeps the promise even so, at the price of repairing most of the front.
    assert one.repaired > 20 > many.repaired
    assert short_of("curved_boundary", one.X, 3) == []


def test_an_inactive_constraint_gets_one_step_and_no_search():
    base = builtin("three_limit_states")
    problem = restated(base, constraints={**base.constraints, "far": lambda x1, x2: np.exp(x1) + x2**3 - 300})
    asora, sora = (morbdo.solve(problem, method=method) for method in ("asora", "sora"))
    for cycle in asora.history:
        assert "far" not in cycle.active
        assert not cycle.shifts["far"].any()
        assert cycle.phases["assessment"]["far"] <= 1 + 2 + 1  # the value, two differences, the step
    assert sora.history[0].phases["assessment"]["far"] > 4


def test_a_constraint_that_falls_inactive_keeps_its_shift_exactly():
    history = morbdo.solve(builtin("two_bar_truss")).history
    assert "buckling" in history[0].active
    assert history[0].shifts["buckling"].any()
    for cycle in history[1:]:
        assert cycle.active == ("yielding",)
        assert np.array_equal(cycle.shifts["buckling"], history[0].shifts["buckling"])


def test_shifts_are_in_the_variables_own_units():
    shifts = morbdo.solve(builtin("constr"), search=Gradient(10)).shifts
    assert shifts.variables == ("x", "y")
    assert np.allclose(shifts["g1"], 3 * 0.03 * np.array([9, 1]) / np.sqrt(82))


def test_without_shifts_it_is_the_deterministic_problem_and_failed_points_are_infeasible():
    F, G = ShiftedProblem(straight(f1=lambda x1: np.sqrt(x1 - 0.19))).evaluate(
        np.array([[1, 0.21], [1, 0.19], [0, 1]])
    )
    assert F[0] == pytest.approx([0.9, 0.21])
    assert np.sign(G.ravel()).tolist() == [-1, 1, 1]
    assert np.isfinite(F).all()


def test_shifts_of_another_problem_are_refused():
    shifts = morbdo.solve(builtin("two_disciplines")).shifts
    with pytest.raises(morbdo.ProblemError, match="other constraints or variables"):
        ShiftedProblem(builtin("constr"), shifts)


@pytest.mark.parametrize(("other", "blended"), [((2.4, 1.8), (2.846, 0.949)), ((-3, 0), (3, 0))])
def test_one_local_mpp_is_blended_on_the_sphere_and_separate_ones_are_not(other, blended):
    points = Points.at(np.arange(2), np.zeros(2, int), np.full(2, 3.0), np.array([(3.0, 0), other]))
    between = interpolate(np.array([[0.0], [1.0]]), points, np.array([[0.5]]))
    assert between.u[0] == pytest.approx(blended, abs=1e-3)
