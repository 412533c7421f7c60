"""Single-objective problems with published answers."""

import numpy as np
import pytest
from hard_cases.cases import CASES
from hard_cases.table import checked
from hypothesis import given, settings
from hypothesis import strategies as st

import morbdo
from morbdo import ASORA, Constraint, Design, LogNormal, Normal, ReliabilityProblem
from support import EXAMPLES, builtin, counted, restated, started


def spent(front, phase):
    return sum(cycle.phases[phase][name] for cycle in front.history for name in front.constraint_functions)


@pytest.mark.parametrize("method", ["asora", "sora", "pma", "ria"])
@pytest.mark.parametrize("name", EXAMPLES)
def test_worked_examples(name, method):
    front = morbdo.solve(builtin(name), method=method)
    assert front.F[0, 0] == pytest.approx(EXAMPLES[name], rel=1e-5)
    assert front.converged


@pytest.mark.parametrize("search", [None, morbdo.Evolution(40)], ids=["gradient", "evolution"])
@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.may_warn("did not converge at")
def test_worked_examples_without_a_start(name, search):
    assert morbdo.solve(started(builtin(name)), search=search).F[0, 0] == pytest.approx(
        EXAMPLES[name], rel=1e-5
    )


@pytest.mark.parametrize("start", [(0, 0), (10, 10), (10, 0), (0, 10), (8, 1), (5, 5)])
@pytest.mark.parametrize("name", ["three_limit_states", "coupled_limit_states"])
@pytest.mark.may_warn("did not converge at")
def test_infeasible_and_degenerate_starts(name, start):
    problem = started(builtin(name), x1=start[0], x2=start[1])
    assert morbdo.solve(problem).X[0] == pytest.approx([3.43908, 3.28658], abs=1e-4)


def test_a_start_on_a_maximum_is_left():
    problem = ReliabilityProblem({"x": Design(-2, 2, std=0.1, start=0)}, {"f": lambda x: (x**2 - 1) ** 2})
    assert morbdo.solve(problem).F[0, 0] == pytest.approx(0, abs=1e-8)


def test_worst_values_of_inactive_constraints_are_reported():
    assert morbdo.solve(builtin("three_limit_states")).G[0] == pytest.approx([0, 0, -0.5096], abs=1e-4)
    assert morbdo.solve(builtin("two_disciplines")).G[0] == pytest.approx([0, -0.05132], abs=1e-4)


@pytest.mark.parametrize(("name", "constraint"), [("three_limit_states", "g3"), ("two_disciplines", "g2")])
def test_asora_never_shifts_an_inactive_constraint_and_sora_does(name, constraint):
    asora, sora = (morbdo.solve(builtin(name), method=method) for method in ("asora", "sora"))
    assert not any(cycle.shifts[constraint].any() for cycle in asora.history)
    assert not asora.shifts[constraint].any()
    assert sora.shifts[constraint].any()


@pytest.mark.parametrize("name", ["hock_schittkowski", "speed_reducer"])
def test_the_screen_saves_assessment_calls(name):
    asora, sora = (morbdo.solve(builtin(name), method=method) for method in ("asora", "sora"))
    assert spent(asora, "assessment") < spent(sora, "assessment")


@pytest.mark.parametrize("form", ["", "_joint"], ids=["separate functions", "one function"])
@pytest.mark.parametrize("name", ["three_limit_states", "hock_schittkowski", "speed_reducer"])
def test_worked_examples_within_their_evaluations(name, form):
    problem, seen = counted(CASES[name + form].problem)
    front = checked(name + form, problem=problem)
    assert front.F[0, 0] == pytest.approx(EXAMPLES[name], rel=1e-5)
    assert sum(front.calls.values()) == seen.total()


def test_a_target_given_as_a_probability():
    front = morbdo.solve(builtin("coupled_limit_states"), pf=0.0013)
    assert front.X[0] == pytest.approx([3.44090, 3.29093], abs=1e-4)


def test_constraints_with_their_own_targets():
    problem = ReliabilityProblem(
        {name: Design(-9, 9, std=1) for name in "abcd"},
        {"f": lambda a, b, c, d: a + b + c + d},
        {
            "run": lambda a: -a,
            "own": Constraint("b", lower=0, beta=4),
            "pf": Constraint("c", lower=0, pf=0.158655254),
            "deterministic": Constraint("d", lower=0, beta=0),
        },
    )
    assert morbdo.solve(problem, 2).X[0] == pytest.approx([2, 4, 1, 0], abs=1e-5)
    assert morbdo.solve(problem, 0).X[0] == pytest.approx([0, 0, 0, 0], abs=1e-5)


def test_short_column_needs_its_correlation():
    problem = builtin("short_column")
    assert morbdo.solve(problem, 2.5).F[0, 0] == pytest.approx(216.7125, rel=1e-5)
    assert morbdo.solve(restated(problem, correlation={}), 2.5).F[0, 0] == pytest.approx(208.76, rel=1e-4)


def test_column_buckling():
    problem = ReliabilityProblem(
        {"b": Design(150, 350), "h": Design(150, 350)}
        | {"k": LogNormal(0.6, 0.06), "E": LogNormal(1e4, 500), "L": LogNormal(3000, 30)},
        {"area": lambda b, h: b * h},
        {
            "shape": lambda b, h: h - b,
            "g": lambda k, E, b, h, L: 1.4622e6 - k * np.pi**2 * E * b * h**3 / (12 * L**2),
        },
    )
    assert morbdo.solve(problem, pf=0.05).X[0] == pytest.approx([238.4525] * 2, rel=1e-5)


def test_biaxial_column_with_a_constant_coefficient_of_variation():
    problem = ReliabilityProblem(
        {"b": Design(100, 1000, cov=0.05), "h": Design(100, 1000, cov=0.05), "y": Normal(40, 4)}
        | {"F": Normal(2.5e6, 5e5), "M1": Normal(2.5e8, 7.5e7), "M2": Normal(1.25e8, 3.75e7)},
        {"area": lambda b, h: b * h},
        {
            "shape": Constraint(lambda b, h: b / h, lower=0.5, upper=2, beta=0),
            "g": lambda b, h, F, M1, M2, y: 4 * (M1 / h + M2 / b) / (b * h * y) + (F / (b * h * y)) ** 2 - 1,
        },
    )
    assert morbdo.solve(problem).F[0, 0] == pytest.approx(202_407, rel=1e-5)


@pytest.mark.parametrize("mpp", ["safeguarded", "amv", "cmv", "hmv"])
def test_wavy_limit_state_whatever_the_search_in_the_cycles(mpp):
    def wavy(x1, x2):
        Y, Z = 0.9063 * x1 + 0.4226 * x2 - 6, 0.4226 * x1 - 0.9063 * x2
        return Y**2 + Y**3 - 0.6 * Y**4 + Z - 1

    base = started(builtin("three_limit_states"))
    objectives = {"f": lambda x1, x2: -((x1 + x2 - 10) ** 2) / 30 - (x1 - x2 + 10) ** 2 / 120}
    problem = restated(base, objectives=objectives, constraints={**base.constraints, "g2": wavy})
    assert morbdo.solve(problem, method=ASORA(mpp=mpp)).F[0, 0] == pytest.approx(-1.724735, rel=1e-4)


@pytest.mark.parametrize(("beta", "weight"), [(2, 25.3311), (3, 29.3222)])
@pytest.mark.may_warn("more than one most probable point")
def test_least_weight_of_the_car(beta, weight):
    car = builtin("car_side_impact")
    problem = restated(car, objectives={"weight": car.objectives["weight"]}, units={})
    assert morbdo.solve(problem, beta).F[0, 0] == pytest.approx(weight, abs=1e-3)


@pytest.mark.may_warn("more than one most probable point")
def test_mpps_on_either_side_are_both_kept():
    problem = ReliabilityProblem(
        {"centre": Design(-3, 3, std=0.5), "width": Design(0, 9)},
        {"f": lambda centre, width: width + 0.2 * centre},
        {"g": lambda centre, width: centre**2 - width**2},
    )
    assert morbdo.solve(problem).X[0] == pytest.approx([0, 1.5], abs=1e-3)


def test_a_small_beta_can_be_laxer_than_the_mean():
    load = LogNormal(1, 1)
    problem = ReliabilityProblem(
        {"x": Design(0, 5), "load": load}, {"f": "x"}, {"g": lambda x, load: load - x}
    )
    assert morbdo.solve(problem, 0).X[0, 0] == pytest.approx(1)
    assert morbdo.solve(problem, 0.1).X[0, 0] == pytest.approx(2**-0.5 * np.exp(0.1 * np.log(2) ** 0.5))


@settings(max_examples=15)
@given(*[st.integers(-9, 9)] * 3)
def test_rescaling_changes_no_answer(of_variable, of_constraint, of_objective):
    unit, base = 10.0**of_variable, builtin("three_limit_states")
    problem = ReliabilityProblem(
        {"x1": Design(0, 10 * unit, std=0.3 * unit), "x2": Design(0, 10, std=0.3)},
        {"f": lambda x1, x2: (x1 / unit + x2) * 10.0**of_objective},
        {
            n: lambda x1, x2, g=g, n=n: g(x1 / unit, x2) * 10.0 ** (of_constraint * (n == "g1"))
            for n, g in base.constraints.items()
        },
    )
    assert morbdo.solve(problem).X[0] / [unit, 1] == pytest.approx([3.43908, 3.28658], abs=1e-4)


@settings(max_examples=15)
@given(st.floats(0, 3.5), st.floats(0.01, 0.5), st.sampled_from(["three_limit_states", "two_disciplines"]))
@pytest.mark.may_warn("more than one most probable point")
def test_a_higher_beta_never_gives_a_better_optimum(beta, step, name):
    beta = min(beta, 2.5) if name == "two_disciplines" else beta
    assert morbdo.solve(builtin(name), beta).F[0, 0] <= morbdo.solve(builtin(name), beta + step).F[0, 0]
