"""Surrogates of models with idle modes, kinks, resonances and noise: what they find, and what they say."""

import re
import time

import numpy as np
import pytest
from hard_cases import judge, problems, rough
from hard_cases.cases import CASES
from hard_cases.table import checked
from surrogate_support import bar, hard

import morbdo
from morbdo import Design, Kriging, Normal, pointwise
from morbdo.problems import two_bar_truss
from morbdo.surrogate import front as front_module
from morbdo.surrogate import learning
from morbdo.surrogate.models.emulator import Emulator

KINKED = pytest.mark.may_warn("has a kink", "more than one most probable point", "is curved")
A, P = np.linspace(6, 38, 12), np.resize([75.0, 128.0, 100.0, 112.0, 88.0], 12)


def index(problem, front):
    return judge.least_index(judge.TrueModel(problem), front.X, front.beta)


@KINKED
@pytest.mark.parametrize("name", ["roof", "propped", "portal", "resonance", "valleys"])
def test_a_rough_model_converges_on_its_optimum(name):
    case, front = CASES[f"surrogate_{name}"], checked(f"surrogate_{name}")
    assert front.converged and front.surrogate.status == "confirmed"
    assert index(case.truth, front) >= 2.99
    assert judge.TrueModel(case.truth).objectives(front.X)[0, 0] == pytest.approx(case.known, rel=0.01)


@KINKED
def test_verify_finds_a_mode_that_is_idle_near_the_means():
    """This roof is sized for its snow alone, and its anchor has β = 2.67."""
    found = morbdo.verify(problems.slowed(problems.roof()), [255.3, 20], beta=3, surrogate=True)
    assert found.verdicts == ("misses",)


def test_both_ends_of_each_axis_are_run_around_the_design():
    seen = []

    def g(d, u):
        seen.append((d, *u))
        return u[0] - d

    variables = {"d": Design(0, 10), "u": Normal(0, 1, size=4), "unread": Normal(0, 0.01)}
    problem = morbdo.ReliabilityProblem(
        variables,
        {"size": "d"},
        {"g": morbdo.Constraint("q", upper="unread")},
        quantities={"q": pointwise(g)},
    )
    front = morbdo.solve(problem, 3, surrogate=True)
    for end in np.vstack([3 * np.eye(4), -3 * np.eye(4)]):
        assert np.isclose(seen, [front.X[0, 0], *end], atol=0.02).all(axis=1).any()
    assert len(seen) <= 13 + (8 + 8) + 3  # the first design, the screening and a test


@pytest.mark.may_warn("more than one most probable point")
def test_a_mode_that_no_axis_shows_is_found_and_the_kink_is_remarked_on():
    """The second mode needs d = 3.3, and at the end of any axis lies under the first."""

    def g(d, u):
        return max(u[0] - d, 4 * ((u[1] - u[2] + u[3]) / 3**0.5 + 0.3 - d))

    problem = morbdo.ReliabilityProblem(
        {"d": Design(2.5, 3.6), "u": Normal(0, 1, size=4)}, {"size": "d"}, {"g": pointwise(g)}
    )
    with pytest.warns(morbdo.MorbdoWarning, match="'g' has a kink.*separately"):
        front = morbdo.solve(problem, 3, surrogate=True)
    assert front.converged and 3.29 <= front["d"][0] <= 3.32


@KINKED
def test_a_mode_that_governs_only_one_end_of_a_front():
    """The known mode allows x y = 5 from x = 1 on. The other needs x ≥ 1.25."""

    def g(x, y, u):
        known = np.exp(0.12 * (u[0] - 3)) * 5 / (x * y)
        return np.maximum(known, np.exp(0.5 * ((u[1] - u[2] + u[3]) / 3**0.5 - 3)) * (1.25 / x) ** 3) - 1

    variables = {"x": Design(1, 5), "y": Design(1, 5), "u": Normal(0, 1, size=4)}
    problem = morbdo.ReliabilityProblem(variables, {"a": "x", "b": "y"}, {"g": g})
    front = morbdo.solve(problems.slowed(problem), 3, surrogate=True, search=morbdo.Gradient(8))
    assert front.converged and front["x"].min() == pytest.approx(1.25, abs=0.003)


@KINKED
def test_a_trust_region_follows_the_design_to_the_optimum(monkeypatch):
    """With no patience every round is a stall, so all but the first are local."""
    monkeypatch.setattr(learning, "STOPPING", learning.StoppingRules(patience=0, patience_per_input=0))
    front = morbdo.solve(problems.slowed(problems.three_heights()), 3, surrogate=True, max_calls=400)
    direct = morbdo.solve(problems.three_heights(), 3)
    assert front.converged and pytest.approx(direct.F, rel=2e-3) == front.F


def test_the_last_confirmed_design_is_kept_at_a_cap(monkeypatch):
    """The trust region is made to seem in the way, so that learning goes on after each test."""
    monkeypatch.setattr(front_module, "stopped_by", lambda *_: True)
    with pytest.warns(morbdo.MorbdoWarning, match="max_calls=40.*best designs that runs had confirmed"):
        front = morbdo.solve(bar(hard), 3, surrogate=True, max_calls=40)
    assert not front.converged and hard(front["a"][0], 130) == pytest.approx(10, abs=0.01)


def test_three_modes_that_meet_are_modelled_although_two_pieces_would_not_pay():
    rng = np.random.default_rng(0)
    angles = 2 * np.pi * np.arange(3) / 3
    rows = rng.normal(size=(90, 5)) * rng.choice([0.1, 1.0], (90, 1))

    def modes(rows):
        return (rows[:, :2] @ [np.cos(angles), np.sin(angles)]).max(axis=1, keepdims=True)

    emulator = Emulator(None, rows, modes(rows))
    emulator.refit(np.zeros(1, dtype=int))
    assert emulator.predict(rows / 2)[0] == pytest.approx(modes(rows / 2), abs=0.01)
    assert len(emulator.pieces[0].pieces) >= 3


def test_a_sweep_screens_once_where_its_fronts_lie_together():
    alone = morbdo.solve(problems.slowed(two_bar_truss.problem), 3, surrogate=True, search=morbdo.Gradient(8))
    fronts = morbdo.sweep(
        problems.slowed(two_bar_truss.problem),
        [2.6, 3],
        surrogate=True,
        search=morbdo.Gradient(8),
        deterministic=False,
    )
    assert all(front.converged for front in fronts.values())
    assert len(fronts[3].surrogate.runs) <= len(alone.surrogate.runs) + 12


def test_infeasible_is_said_to_be_the_verdict_of_a_surrogate():
    with pytest.raises(morbdo.InfeasibleError, match=r"verdict is a surrogate's, from \d+ true runs"):
        morbdo.solve(bar(variables={"a": Design(5, 12), "P": Normal(100, 10)}), 3, surrogate=True)


@pytest.mark.may_warn("has a kink")
@pytest.mark.parametrize(
    "model", [lambda a, P: P / a + 0.1 * problems.noise(a, P), lambda a, P: round(P / a, 1) + 0.03]
)
def test_noise_is_measured_and_the_summary_and_the_warning_agree(model):
    with pytest.warns(morbdo.MorbdoWarning, match="noisy: runs close to each other disagree"):
        front = morbdo.solve(bar(model), 3, surrogate=True)
    evidence, warning = front.surrogate, front.notes[0]
    assert evidence.status == "noisy" and evidence.noise > evidence.tolerance / 2
    for in_summary, in_warning in [("beforehand to", "predicted to"), ("back by up to", "back by up to")]:
        figure = r" ([\d.]*\d)"
        assert (
            re.search(in_summary + figure, evidence.summary)[1] == re.search(in_warning + figure, warning)[1]
        )
    assert f"short of the target by up to {evidence.possible_shortfall:.2g}," in warning


def test_max_time_ends_the_searches_on_the_surrogate_too(monkeypatch):
    """The clock is false: it gains a second whenever the objective, which is cheap, has had 50 calls."""
    panel, calls = rough.stiffened_panel(), [0]

    def blades(pitch):
        calls[0] += 1
        return 1000 / pitch

    problem = problems.restated(panel, objectives={**panel.objectives, "blades": blades})
    monkeypatch.setattr(time, "monotonic", lambda: calls[0] / 50)
    with pytest.raises(morbdo.BudgetError, match="max_time=1 was reached"):
        morbdo.solve(problems.slowed(problem), 3, surrogate=True, max_time=1)
    assert time.monotonic() < 20


@pytest.mark.may_warn("no value")
@pytest.mark.parametrize("cap", [12, 40])
def test_runs_without_a_value_support_no_claim(cap):
    data = Kriging(data={"a": A, "P": P, "stress": P / A})
    try:
        front = morbdo.solve(bar(lambda a, P: np.nan), 3, surrogate=data, max_calls=cap)
        said = " ".join([front.surrogate.summary, *front.notes])
    except morbdo.MorbdoError as error:
        said = str(error)
    assert "no value" in said and "predicted" not in said


@pytest.mark.parametrize(
    ("change", "remark"),
    [
        ({"stress": np.where(A < 7, 1e20, P / A)}, r"Earlier run 1 has stress = 1e\+20"),
        ({"stress": 1e6 * P / A}, "other units"),
        ({"P": 1000 * P}, "other units"),
    ],
)
def test_earlier_runs_of_another_size_get_a_remark(change, remark):
    data = Kriging(data={"a": A, "P": P, "stress": P / A} | change)
    with pytest.warns(morbdo.MorbdoWarning, match=remark):
        front = morbdo.solve(bar(), 3, surrogate=data, max_calls=40)
    assert front.converged and 12.99 <= front["a"][0] <= 13.01


def test_several_outputs_of_which_some_are_constant():
    """Only the outputs that vary are given a warp, which the others must not disturb."""
    front = morbdo.solve(bar(lambda a, P: np.array([P / a, 1.0, 0.5 * P / a, 2.0])), 3, surrogate=True)
    assert front.converged and 13 <= front["a"][0] <= 13.01
