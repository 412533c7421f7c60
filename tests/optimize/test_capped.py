"""Caps on runs and time, Ctrl-C, and beginning from earlier designs."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hard_cases.table import checked
from hypothesis import example, given, settings
from hypothesis import strategies as st

import morbdo
from morbdo import BudgetError, Design, Evolution, Gradient, MorbdoWarning, ProblemError, pointwise
from support import builtin, quality, restated, short_of, straight


def slow_truss(before_run=lambda: None):
    """The two-bar truss with both limit states in one slow function."""

    def analysis(d, H, P, B, E, t):
        before_run()
        stress = P * np.hypot(B, H) / (2 * np.pi * t * d * H)
        return stress - 400, stress - np.pi**2 * E * (t**2 + d**2) / (8 * (B**2 + H**2))

    truss = builtin("two_bar_truss")
    quantities = {"length": truss.quantities["length"], ("y", "b"): pointwise(analysis)}
    return restated(truss, quantities=quantities, constraints={"yielding": "y", "buckling": "b"}, units={})


def interrupting(after):
    runs = itertools.count(1)

    def before_run():
        if next(runs) == after:
            raise KeyboardInterrupt

    return slow_truss(before_run), runs


def test_a_capped_front_has_fewer_designs_and_both_ends():
    runs = itertools.count()
    with pytest.warns(MorbdoWarning, match="max_calls=1500.*raise the cap"):
        front = checked("capped_1500", problem=slow_truss(runs.__next__))
    assert next(runs) == front.calls["y, b"] <= 1500
    assert (front.converged, front.stopped) == (False, "max_calls")
    assert len(front) >= 20
    assert quality("two_bar_truss", front)[1] <= 0.02
    assert short_of("two_bar_truss", front.X, 3) == []


@pytest.mark.parametrize(("cap", "system"), [(220, False), (280, False), (430, False), (1200, True)])
@pytest.mark.may_warn("was cut short")
def test_a_cap_that_is_too_small_for_any_search_still_gives_a_design(cap, system):
    front = morbdo.solve(slow_truss(), search=Gradient(8), max_calls=cap, system=system)
    assert len(front) and short_of("two_bar_truss", front.X, 3) == []


#: By method: the runs with which a solve, and a sweep of two targets, must give a design at β = 3.
ENOUGH = {"asora": (300, 700), "sora": (300, 700), "pma": (300, 1_200), "ria": (1_500, 4_500)}


@settings(max_examples=14)
@example(300, "asora", Evolution(8, 8, polish=False), 3, False)
@example(700, "sora", Evolution(8, 8), None, True)
@example(300, "pma", Gradient(8), None, False)
@example(1_500, "ria", Gradient(8), None, False)
@given(
    st.integers(0, 900),
    st.sampled_from(["asora", "sora", "pma", "ria"]),
    st.sampled_from([Gradient(8), Evolution(8, 8), Evolution(8, 8, polish=False)]),
    st.sampled_from([None, 3]),
    st.booleans(),
)
@pytest.mark.may_warn("left no room to count", "was cut short", "stopped short of an optimum")
def test_the_cap_is_never_passed_and_what_comes_back_is_safe(cap, method, search, threads, swept):
    runs = itertools.count()
    with ThreadPoolExecutor(threads or 1) as pool:
        options = {"method": method, "search": search, "max_calls": cap, "workers": threads and pool}
        problem = slow_truss(runs.__next__)
        try:
            front = morbdo.sweep(problem, [2, 3], **options)[3] if swept else morbdo.solve(problem, **options)
        except BudgetError:
            designs = []
        else:
            designs = front.X
    assert len(designs) or cap < ENOUGH[method][swept]
    assert short_of("two_bar_truss", designs, 3) == []
    assert next(runs) <= cap


@pytest.mark.parametrize(("name", "search"), [("speed_reducer", None), ("constr", Gradient(10))])
def test_a_cap_with_room_changes_nothing(name, search):
    free = morbdo.solve(builtin(name), search=search)
    capped = morbdo.solve(builtin(name), search=search, max_calls=4 * max(free.calls.values()))
    assert (capped.X.tolist(), capped.converged, capped.stopped) == (free.X.tolist(), True, "")


@pytest.mark.may_warn("was cut short")
def test_an_optimum_that_is_cut_short_is_still_certified():
    problem = builtin("hock_schittkowski")
    free = morbdo.solve(problem)
    front = morbdo.solve(problem, max_calls=int(0.6 * max(free.calls.values())))
    assert morbdo.assess(problem, front).meets.all()
    assert front.F[0, 0] > free.F[0, 0]


@pytest.mark.may_warn("was cut short")
def test_a_cap_that_only_seemed_generous_still_gives_a_front():
    front = morbdo.solve(slow_truss(), search=Gradient(30), method="ria", max_calls=8000)
    assert (front.stopped, len(front) >= 3) == ("max_calls", True)  # both ends, and a design between them
    assert short_of("two_bar_truss", front.X, 3) == []


def test_too_few_runs_for_any_design():
    with pytest.raises(BudgetError, match="max_calls=20, before any design was certified"):
        morbdo.solve(slow_truss(), max_calls=20)


def test_a_cache_that_holds_the_whole_run_needs_no_allowance(tmp_path):
    options = {"search": Gradient(4), "cache": tmp_path / "runs.sqlite"}
    first = morbdo.solve(slow_truss(), **options)
    again = morbdo.solve(slow_truss(), max_calls=0, **options)
    assert (again.X.tolist(), again.converged) == (first.X.tolist(), True)


@pytest.mark.may_warn("was cut short")
def test_a_cap_on_time(monkeypatch):
    runs = []
    for clock in ("monotonic", "time"):
        monkeypatch.setattr(time, clock, lambda: 600.0 * len(runs))
    front = morbdo.solve(slow_truss(lambda: runs.append(None)), max_time=600 * 900)
    assert (front.stopped, len(runs) <= 900, len(front) >= 3) == ("max_time", True, True)


@pytest.mark.may_warn("left no room to count", "was cut short")
def test_a_sweep_shares_its_cap():
    fronts = morbdo.sweep(slow_truss(), [2, 3], max_calls=2500)
    assert fronts.calls["y, b"] <= 2500
    assert min(map(len, fronts.values())) >= 3


def test_ctrl_c_returns_what_is_certified_and_runs_nothing_more():
    total = morbdo.solve(slow_truss(), search=Gradient(30)).calls["y, b"]
    problem, runs = interrupting(total - 100)
    with pytest.warns(MorbdoWarning, match="interrupted.*cache="):
        front = morbdo.solve(problem, search=Gradient(30))
    assert (front.stopped, front.converged, next(runs)) == ("interrupt", False, total - 99)
    assert len(front) >= 2
    assert short_of("two_bar_truss", front.X, 3) == []


def test_ctrl_c_with_nothing_certified_goes_on_up():
    with pytest.raises(KeyboardInterrupt, match="repeat the call"):
        morbdo.solve(interrupting(50)[0])


@pytest.mark.may_warn("was interrupted")
def test_ctrl_c_ends_a_sweep():
    total = morbdo.sweep(slow_truss(), [2, 3], search=Gradient(4))[0].calls["y, b"]
    problem, runs = interrupting(total + 5)
    fronts = morbdo.sweep(problem, [2, 3], search=Gradient(4))
    assert [(len(front), front.stopped) for front in fronts.values()] == [(4, ""), *[(0, "interrupt")] * 2]
    assert next(runs) == total + 6


def test_a_start_picks_the_valley():
    problem = morbdo.ReliabilityProblem(
        {"x": Design(0, 1000, std=0.01)},
        {"f": lambda x: x / 1000 - 2 * np.exp(-((x - 731.3) ** 2))},
        {"g": lambda x: x - 731},
    )
    assert morbdo.solve(problem, start={"x": 730.5})["x"] == pytest.approx(730.97)


@pytest.mark.parametrize("search", [Gradient(10), Evolution(10)], ids=["gradient", "evolution"])
def test_a_front_from_an_earlier_one_and_from_a_poor_design(search):
    earlier = morbdo.solve(straight(), 1, search=Gradient(3))
    for start in (earlier, [[0.5, 7.0]]):
        front = morbdo.solve(straight(), search=search, start=start)
        assert front["f1"][[0, -1]] == pytest.approx([0, 1], abs=1e-6)
        assert front["f2"] == pytest.approx(1.35 - front["f1"], abs=1e-5)


def test_a_start_without_designs_is_refused():
    with pytest.raises(ProblemError, match="start= holds no design"):
        morbdo.solve(straight(), start=np.empty((0, 2)))


def test_a_sweep_without_the_deterministic_front(tmp_path):
    fronts = morbdo.sweep(straight(), [2, 3], search=Gradient(4), deterministic=False)
    assert (list(fronts), dict(fronts.survivors)) == ([2, 3], {})
    fronts.save(tmp_path / "result.json")
    assert morbdo.load(tmp_path / "result.json") == fronts
