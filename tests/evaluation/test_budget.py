"""The caps on evaluations and time."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import morbdo
from morbdo.errors import BudgetError
from morbdo.evaluation.budget import Budget
from morbdo.execution.session import Session
from morbdo.problem.function import Crash


def problem_of(model):
    return morbdo.ReliabilityProblem({"x": morbdo.Design(0, 1)}, {"f": "y"}, quantities={"y": model})


def batch(problem, start, stop):
    function = next(f for f in problem.graph.functions if f.name == "y")
    return [(function, np.arange(start, stop, dtype=float)[:, None])]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 60), st.lists(st.integers(1, 30), max_size=5), st.integers(0, 2), st.integers(1, 60))
@pytest.mark.may_warn("crashed at")
def test_no_batch_passes_the_cap(cap, sizes, threads, crash_from):
    """Crashes in a row make the runner repeat a good point, which has to fit too."""
    ran = []

    def model(x):
        ran.append(x)
        if x >= crash_from:
            raise Crash("down")
        return x

    problem, budget = problem_of(morbdo.pointwise(model)), Budget(cap)
    with ExitStack() as stack:
        workers = stack.enter_context(ThreadPoolExecutor(threads)) if threads else None
        runner = stack.enter_context(Session(None, workers, budget).open_runner(problem))
        start = 0
        for size in sizes:
            fits, before = size <= budget.left, len(ran)
            try:
                runner.run(batch(problem, start, start + size))
                start += size
            except BudgetError:
                assert not fits
                assert len(ran) == before
    assert budget.spent == len(ran) <= cap


def test_cache_hits_are_free(tmp_path):
    problem = problem_of(morbdo.pointwise(lambda x: 2 * x))
    for cap in (5, 0):
        with Session(tmp_path / "runs.sqlite", None, Budget(cap)).open_runner(problem) as runner:
            assert runner.run(batch(problem, 0, 5))[0].ravel().tolist() == [0, 2, 4, 6, 8]


def test_a_reserve_is_kept_until_the_block_ends():
    budget = Budget(100)
    budget.record("y", 30)
    with budget.reserving(calls=50):
        assert budget.left == 20
        with budget.at_most(calls=5), pytest.raises(BudgetError, match=r"max_calls=100.*needs 6 more"):
            budget.check("y", 6)
    assert budget.left == 70
    unlimited = Budget()
    with unlimited.reserving(calls=50, seconds=5):
        assert unlimited.left == math.inf


def test_a_share_is_of_what_is_left_and_of_nothing_without_a_cap():
    budget = Budget(100)
    budget.record("y", 51)
    assert budget.share(2, of=7) == (14, math.inf)
    assert budget.share(0.5).keywords() == {"max_calls": 24, "max_time": None}
    with budget.within_share(of=49):
        assert budget.left == 1
    with budget.reserving(*budget.share(3, of=7)):
        assert (budget.left, budget.seconds_left) == (28, math.inf)


@pytest.mark.parametrize("threads", [0, 2])
def test_no_run_starts_after_the_time(monkeypatch, threads):
    now, started = [0.0], []

    def model(x):
        started.append(now[0])
        now[0] += 1
        return x

    for clock in ("time", "monotonic"):
        monkeypatch.setattr(time, clock, lambda: now[0])
    problem, budget = problem_of(morbdo.pointwise(model)), Budget(max_time=4.5)
    with (
        ThreadPoolExecutor(2) as executor,
        Session(None, executor if threads else None, budget).open_runner(problem) as runner,
        pytest.raises(BudgetError, match=r"max_time=4\.5"),
    ):
        runner.run(batch(problem, 0, 50))
    assert budget.spent == len(started)
    assert 5 <= len(started) <= 4 + max(threads, 1)


@pytest.mark.parametrize("threads", [0, 2])
def test_the_runner_works_after_an_interrupt(threads):
    def model(x):
        if x == 3:
            raise KeyboardInterrupt
        return x

    problem = problem_of(morbdo.pointwise(model))
    with (
        ThreadPoolExecutor(2) as executor,
        Session(None, executor if threads else None).open_runner(problem) as runner,
    ):
        with pytest.raises(KeyboardInterrupt):
            runner.run(batch(problem, 0, 9))
        assert runner.budget.spent >= 4
        assert runner.run(batch(problem, 10, 13))[0].ravel().tolist() == [10, 11, 12]
