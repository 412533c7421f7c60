"""Fronts found on a surrogate, judged on the true model by closed forms and brute force."""

import numpy as np
import pytest
from hard_cases.problems import bowl
from hard_cases.table import checked
from surrogate_support import bar, hard

import morbdo
from morbdo import Constraint, Design, Gradient, Kriging, Normal, pointwise
from support import EXAMPLES, builtin, quality, restated, short_of

FEW = {"search": Gradient(points=8)}


def test_a_front_takes_a_few_dozen_runs_and_meets_its_target():
    seen = []

    def limits(x1, x2):
        seen.append((x1, x2))
        return 1 - x1**2 * x2 / 20, 1 - 80 / (x1**2 + 8 * x2 + 5)

    problem = restated(
        builtin("curved_boundary"),
        quantities={("g1_found", "g3_found"): pointwise(limits)},
        constraints={"g1": "g1_found", "g3": "g3_found"},
    )
    front = checked("surrogate_front", problem=problem)
    evidence = front.surrogate
    assert front.converged and evidence.confirmed and not front.notes
    assert front.calls["g1_found, g3_found"] == len(seen) == len(set(seen)) == len(evidence.runs)
    assert np.array_equal(evidence.runs.values[:, :2], seen)
    assert len(front) == 30 and quality("curved_boundary", front)[0] >= 0.98
    assert not short_of("curved_boundary", front.X, 3)
    assert list(front.targets) == [3, 3] and (front.working >= 3).all() and (front.working <= 3.01).all()

    assert (
        evidence.error
        == evidence.history[-1].error
        == np.abs(evidence.found - evidence.predicted).max()
        <= 0.005
    )
    assert front.rounds == 1 + len(evidence.history)
    # The last runs are at worst points of the designs returned, at both ends among them.
    last = np.array(seen[-evidence.history[-1].tested :])
    for end in front.X[[0, -1]]:
        assert np.isclose(np.linalg.norm(last - end, axis=1), 0.9, atol=0.004).any()


@pytest.mark.parametrize("case", ["surrogate_bar", "surrogate_bar_pma", "surrogate_bar_ria"])
def test_an_optimum_with_any_method(case):
    front = checked(case)
    assert front.converged and 13 <= front["a"][0] <= 13.01


def test_several_slow_functions_each_have_a_model():
    front = checked("surrogate_three_functions")
    assert front.converged and front.F[0, 0] == pytest.approx(EXAMPLES["three_limit_states"], rel=2e-3)
    assert set(front.surrogate.runs.columns()["function"]) == {"g1", "g2", "g3"}


def test_a_slow_function_that_reads_another():
    quantities = {
        "force": pointwise(lambda P: 2 * P + 5),
        "stress": pointwise(lambda force, a: (force - 5) / (2 * a)),
    }
    front = morbdo.solve(bar(quantities=quantities), 3, surrogate=True)
    assert front.converged and 13 <= front["a"][0] <= 13.01


def test_coupled_slow_functions():
    front = checked("surrogate_coupled")
    assert front.converged and front.F[0, 0] == pytest.approx(EXAMPLES["two_disciplines"], rel=2e-3)


def test_a_slow_objective_is_refined_at_its_optimum():
    front, cost = checked("surrogate_objective"), bowl().objectives["cost"]
    least = cost(*np.meshgrid(*[np.linspace(0, 1, 400)] * 2)).min()
    assert front.converged
    assert cost(*front.X[0]) == pytest.approx(least, rel=2e-3) == front.F[0, 0]


def test_a_statistic_of_a_slow_quantity():
    objectives = {"area": "a", "high": morbdo.Quantile("stress", 0.95)}
    front = morbdo.solve(
        bar(lambda a, P: P / a + P**2 / 1e4 - 1.69, objectives=objectives), 3, surrogate=True, **FEW
    )
    assert front.converged
    assert front["high"] == pytest.approx(116.449 / front["a"] + 1.16449**2 - 1.69, rel=2e-3)


def test_arrays_with_many_outputs():
    share = np.linspace(1, 0.1, 60)
    front = checked("surrogate_array")
    assert front.converged
    assert front["h"][0] == pytest.approx(np.sqrt(share[::20] * 13 / 5), rel=1e-3)
    assert front.surrogate.runs.names[-1] == "stress[59]"


def test_a_catalogue():
    rows = {f"S{i}": {"a": area} for i, area in enumerate([30, 12.9, 8, 14.2, 21, 13.4, 6])}
    problem = bar(variables={"section": morbdo.Catalogue(rows), "P": Normal(100, 10)})
    front = morbdo.solve(problem, 3, surrogate=True, search=morbdo.Evolution(8, 5))
    assert front.surrogate.confirmed and list(front["section"]) == ["S5"]


def test_constraints_at_the_means_hold_on_the_true_model():
    def model(a, b):
        return np.hypot(a, b) + a / 7, a * b + a**2

    problem = morbdo.ReliabilityProblem(
        {"a": Design(1, 5), "b": Design(1, 5)},
        {"size": lambda b: b},
        {"reach": Constraint("r", upper=3), "area": Constraint("s", equals=7)},
        quantities={("r", "s"): pointwise(model)},
    )
    front = morbdo.solve(problem, surrogate=True)
    assert front.converged and model(*front.X[0])[0] <= 3
    assert model(*front.X[0])[1] == pytest.approx(7, rel=1e-3)


def test_a_sweep_shares_one_surrogate():
    fronts = morbdo.sweep(bar(), [2, 3], surrogate=True)
    assert [front["a"][0] for front in fronts.fronts] == pytest.approx([10, 12, 13], abs=0.01)
    assert all(front["a"][0] >= 10 + front.beta for front in fronts.fronts)
    runs = [front.calls["stress"] for front in fronts.fronts]
    assert max(runs[1:]) <= 5 and sum(runs) == len(fronts[3].surrogate.runs)


@pytest.mark.may_warn("has a kink")
def test_a_second_mode_of_failure_on_the_far_side_of_the_ball_is_found():
    """The first mode alone gives d = 3; the second, which few runs meet by chance, needs 3.4."""
    front = checked("surrogate_far_mode")
    assert 3.38 <= front["d"][0] <= 3.45


@pytest.mark.may_warn("more than one most probable point", "has a kink")
def test_a_small_error_far_from_the_limit_leads_to_a_steep_mode():
    """The plane alone gives d = 3. A run at a safe point meets the foot of the second mode."""

    def g(d, u, v):
        return u + 2.5 * np.logaddexp(0, 4 * (v - 2.75)) - d

    problem = morbdo.ReliabilityProblem(
        {"d": Design(1, 8), "u": Normal(0, 1), "v": Normal(0, 1)}, {"size": "d"}, {"g": pointwise(g)}
    )
    front = morbdo.solve(problem, 3, surrogate=True, seed=7)
    angles = np.linspace(0, 2 * np.pi, 2000)
    assert front.converged and g(front["d"][0], 2.99 * np.cos(angles), 2.99 * np.sin(angles)).max() <= 0


def test_batches_fill_the_workers():
    front = morbdo.solve(bar(), 3, surrogate=Kriging(batch=6))
    assert front.calls["stress"] % 6 == 0 and all(each.tested == 6 for each in front.surrogate.history)


def test_a_target_out_of_reach_is_said_to_be_so():
    with pytest.raises(morbdo.InfeasibleError, match=r"a=12.*'yielding' reaches β = 2\. Lower"):
        morbdo.solve(bar(variables={"a": Design(5, 12), "P": Normal(100, 10)}), 3, surrogate=True)


@pytest.mark.may_warn(
    "gave no value in", "had to be left out", "kept missing the target", "borders on a region"
)
def test_the_end_of_a_front_keeps_its_ball_out_of_a_region_of_crashes():
    problem = morbdo.ReliabilityProblem(
        {"x": Design(1, 8, std=0.2), "y": Design(1, 8, std=0.2)},
        {"f1": "x", "f2": "y"},
        {"g": pointwise(lambda x, y: np.nan if y > 6.5 else 1 - x * y / 9 - 0.02 * x)},
    )
    front = morbdo.solve(problem, 3, surrogate=True, seed=1, search=Gradient(24))
    assert 5.5 < front["y"].max() <= 6.5 - 2.99 * 0.2


@pytest.mark.may_warn("more than one most probable point", "has a kink")
def test_a_second_mode_that_lies_just_under_the_known_one():
    def either(w, t, X, Y, R, E):
        stress, sway = 600 * (Y / t + X / w) / (w * t), 4e6 / (E * w * t) * np.hypot(Y / t**2, X / w**2)
        return np.maximum(stress / R, sway / 2.25) - 1

    loads = {"X": Normal(500, 100), "Y": morbdo.Gumbel(1000, 100)}
    steel = {"R": morbdo.LogNormal(4e4, 2e3), "E": Normal(29e6, 1.45e6)}
    variables, area = {"w": Design(1, 5), "t": Design(1, 5), **loads, **steel}, {"area": lambda w, t: w * t}
    slow = morbdo.ReliabilityProblem(variables, area, {"g": pointwise(either)})
    front = morbdo.solve(slow, 3, surrogate=True, seed=4)
    assert morbdo.assess(morbdo.ReliabilityProblem(variables, area, {"g": either}), front, 2.99).meets.all()


@pytest.mark.may_warn("gave no value in")
def test_a_crash_is_tried_again_only_at_sizes_that_exist():
    meshes = {2.5: 1.0, 3.5: 1.4, 4.5: 1.8}
    variables = {"a": Design(5, 40), "t": Design(choices=list(meshes)), "P": Normal(100, 10)}
    problem = bar(
        lambda a, t, P: P / (a * meshes[t]) * (np.nan if a < 8 else 1),
        variables=variables,
        objectives={"steel": lambda a, t: a * t**2},
    )
    front = morbdo.solve(problem, 3, surrogate=True, search=morbdo.Evolution(10, 10))
    assert front.failures["stress"] and front.X[0] == pytest.approx([13, 2.5], rel=0.002)


def test_rounded_outputs():
    front = morbdo.solve(bar(lambda a, P: round(P / a, 3)), 3, surrogate=True)
    assert front.converged and 12.99 <= front["a"][0] <= 13.02


def test_a_noisy_model_is_not_called_converged_and_is_held_back():
    with pytest.warns(
        morbdo.MorbdoWarning, match=r"stopped falling.*predicted to 0\.\d+ in β.*held back.*tolerance="
    ):
        front = checked("surrogate_noise")
    assert not front.converged and not front.surrogate.confirmed and front.surrogate.error > 0.01
    assert 130 / 9.9 <= front["a"][0] <= 13.6


def test_crashes_by_chance_and_in_a_region_apart_cost_only_runs():
    with pytest.warns(morbdo.MorbdoWarning, match="'stress' gave no value in"):
        front = checked("surrogate_flaky")
    assert front.converged and 13 <= front["a"][0] <= 13.01
    assert front.failures["stress"] == np.isnan(front.surrogate.runs["stress"]).sum()


@pytest.mark.may_warn("borders on a region", "gave no value in", "kept losing its way")
def test_a_design_keeps_its_whole_ball_out_of_a_region_of_crashes():
    front = checked("surrogate_crash_region")
    assert (130 - 0.1) / 8 <= front["a"][0] <= 1.1 * 130 / 8


@pytest.mark.parametrize("cap", [8, 12])
def test_at_a_cap_designs_are_held_back_by_the_measured_error(cap):
    with pytest.warns(
        morbdo.MorbdoWarning, match=rf"max_calls={cap} was reached.*held back by.*Raise the cap"
    ):
        front = morbdo.solve(bar(hard), 3, surrogate=True, max_calls=cap)
    assert front.calls["stress"] <= cap and not front.converged and front.stopped == "max_calls"
    assert front.surrogate.held_back >= front.surrogate.error and hard(front["a"][0], 130) <= 10


def test_a_cap_that_leaves_no_design_is_an_error():
    with pytest.raises(morbdo.BudgetError, match=r"max_calls=6 was reached.*No design can be shown"):
        morbdo.solve(bar(hard), 3, surrogate=True, max_calls=6)


def test_ctrl_c_returns_what_can_be_said():
    count = iter(range(99))

    def model(a, P):
        if next(count) == 12:
            raise KeyboardInterrupt
        return hard(a, P)

    with pytest.warns(morbdo.MorbdoWarning, match="interrupted before the surrogate was confirmed"):
        front = morbdo.solve(bar(model), 3, surrogate=True)
    assert front.stopped == "interrupt" and not front.converged and next(count) == 13


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: morbdo.solve(builtin("constr"), surrogate=True), morbdo.ProblemError, r"morbdo\.pointwise"),
        (lambda: morbdo.solve(bar(), surrogate="kriging"), morbdo.ProblemError, "True, False or"),
        (lambda: Kriging(tolerance=5), morbdo.ProblemError, "in units of β"),
        (lambda: Kriging(batch=0), morbdo.ProblemError, "batch"),
        (lambda: Kriging(data=np.eye(3)), morbdo.ProblemError, "names of the inputs"),
        (lambda: morbdo.solve(bar(), surrogate=True, max_calls=3), morbdo.BudgetError, "too few.*2 inputs"),
        (lambda: morbdo.solve(bar(lambda a, P: np.nan), surrogate=True), morbdo.ModelError, "nothing to fit"),
        (
            lambda: morbdo.solve(
                bar(variables={"a": Design(5, 40), "P": Normal(1, 1, size=200)}), surrogate=True
            ),
            morbdo.ProblemError,
            "201 inputs",
        ),
    ],
)
def test_refusals(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()
