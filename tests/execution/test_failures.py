"""Rounded output, crashes, outages and interruptions within a run."""

import os
import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import morbdo
from morbdo import ModelError, MorbdoWarning
from morbdo.evaluation.budget import Budget
from morbdo.execution.runners import CRASHES_IN_A_ROW
from morbdo.execution.session import Session
from morbdo.execution.workers.single_run import KEPT_FOLDERS


def evaluate(problem, xs, cache=None, workers=None, budget=None):
    """The model's values at y = 1, as one batch."""
    with Session(cache, workers, budget).open_runner(problem) as runner:
        rows = np.column_stack([xs, np.ones(len(xs))])
        return runner.run([(problem.graph.functions[0], rows)])[0].ravel()


def test_the_precision_of_rounded_output_need_not_be_stated(bench):
    front = morbdo.solve(bench.problem(bench.command()))
    assert front.X[0] == pytest.approx(1 + 3 * 0.05 / np.sqrt(2), rel=1e-3)
    assert not front.notes


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_crash_is_a_failed_point_and_is_warned_of(bench, wrapped):
    command = bench.command(crash_above=1.55)
    with pytest.warns(MorbdoWarning) as caught:
        front = morbdo.solve(bench.problem((lambda x, y: command(x, y)) if wrapped else command))
    assert front.X[0] == pytest.approx(1.10607, rel=2e-3)
    (warning,) = [w for w in caught if "crashed" in str(w.message)]
    assert warning.filename == __file__
    assert f"crashed at {front.failures['stress']:,} point" in str(warning.message)
    assert "mesh is distorted" in str(warning.message)
    assert Path(str(warning.message).rpartition("kept: ")[2]) in bench.folders()
    assert len(bench.folders()) <= KEPT_FOLDERS + 1


@pytest.mark.may_warn("crashed at")
def test_many_crashes_in_a_row_do_not_stop_a_model_that_still_works(bench):
    values = evaluate(
        bench.problem(bench.command(crash_above=4)), [2, *np.linspace(5, 6, 3 * CRASHES_IN_A_ROW), 4]
    )
    assert np.isnan(values[1:-1]).all()
    assert values[-1] == 0.25
    assert len(bench.folders()) == KEPT_FOLDERS


@pytest.mark.parametrize("workers", [None, 2])
def test_a_model_that_always_fails_stops_early_and_poisons_nothing(bench, workers):
    problem = bench.problem(bench.command(), objectives=2)
    bench.outage.touch()
    with pytest.raises(
        ModelError, match=f"(?s)'stress' failed at every point tried, {CRASHES_IN_A_ROW} in all.*no licence"
    ):
        morbdo.solve(problem, cache=bench.cache, workers=workers)
    assert len(bench.runs()) == CRASHES_IN_A_ROW
    bench.outage.unlink()
    assert not morbdo.solve(bench.problem(bench.command()), cache=bench.cache).failures


@pytest.mark.parametrize("threads", [1, 4])
def test_an_outage_stops_the_run_and_poisons_nothing(bench, threads):
    problem, xs = bench.problem(bench.command()), np.arange(1.0, 200)
    evaluate(problem, xs[:3], bench.cache)
    bench.outage.touch()
    with (
        ThreadPoolExecutor(threads) as pool,
        pytest.raises(ModelError, match=r"(?s)stopped working.*no licence"),
    ):
        evaluate(problem, xs, bench.cache, pool)
    assert len(bench.runs()) < 100
    bench.outage.unlink()
    assert evaluate(problem, xs[:20], bench.cache) == pytest.approx(1 / xs[:20], rel=1e-6)


def test_a_function_that_gave_nothing_anywhere_is_tried_again(bench):
    flag = bench.outage
    problem = bench.problem(morbdo.pointwise(lambda x, y: None if flag.exists() else 1 / (x * y)))
    flag.touch()
    assert np.isnan(evaluate(problem, [1, 2], bench.cache)).all()
    flag.unlink()
    assert evaluate(problem, [1, 2], bench.cache).tolist() == [1, 0.5]


@pytest.mark.may_warn("crashed at", "gave NaN")
def test_cached_crashes_give_the_same_front_without_a_run(bench):
    problem = bench.problem(bench.command(crash_above=1.55))
    first = morbdo.solve(problem, cache=bench.cache)
    runs = bench.runs()
    assert first.calls["stress"] == len(runs)
    with pytest.warns(MorbdoWarning) as caught:
        second = morbdo.solve(problem, cache=bench.cache)
    assert any("came from the cache" in str(warning.message) for warning in caught)
    assert np.array_equal(first.X, second.X)
    assert first.failures == second.failures != {}
    assert bench.runs() == runs


@pytest.mark.may_warn("crashed at")
def test_a_raised_time_limit_repeats_only_the_failures(bench, monkeypatch):
    def problem(timeout):
        script = 'echo $1 >> "$SOLVER_LOG"; [ $1 = 1.0 ] && sleep $PAUSE; echo $1'
        return bench.problem(
            morbdo.Command(["sh", "-c", script, "{{y}}", "{{x}}"], ["x", "y"], timeout=timeout)
        )

    assert evaluate(problem(60), [2], bench.cache).tolist() == [2]
    monkeypatch.setenv("PAUSE", "600")
    assert np.isnan(evaluate(problem(0.1), [1, 2], bench.cache)).tolist() == [True, False]
    bench.log.write_text("")
    monkeypatch.setenv("PAUSE", "0")
    assert np.isnan(evaluate(problem(0.1), [1, 2], bench.cache)).tolist() == [True, False]
    assert evaluate(problem(60), [1, 2], bench.cache).tolist() == [1, 2]
    assert bench.runs() == ["1.0"]


def flaky(failures, **options):
    """Fails so many times at each point, and then works."""
    script = f'echo $1 >> "$SOLVER_LOG"; [ $(grep -cx $1 "$SOLVER_LOG") -gt {failures} ] && echo $1'
    return morbdo.Command(["sh", "-c", script, "{{y}}", "{{x}}"], ["x", "y"], **options)


@pytest.mark.parametrize("threads", [None, 3])
def test_a_failed_run_is_tried_again_and_each_attempt_counts(bench, threads):
    problem, budget = bench.problem(flaky(2, retries=2)), Budget()
    with ThreadPoolExecutor(threads) as pool:
        assert evaluate(problem, [1, 2, 3], None, pool if threads else None, budget).tolist() == [1, 2, 3]
    assert budget.spent == len(bench.runs()) == 9
    assert not bench.folders()


@pytest.mark.may_warn("crashed at")
def test_retries_stay_within_the_cap(bench):
    values = evaluate(bench.problem(flaky(1, retries=5)), [1, 2, 3], budget=Budget(5))
    assert np.array_equal(values, [1, 2, np.nan], equal_nan=True)
    assert len(bench.runs()) == 5


def test_a_command_called_by_hand_tries_again_too(bench):
    assert flaky(1, retries=1)(7, 1) == 7
    with pytest.raises(ModelError, match="exit status 1"):
        flaky(2, retries=1)(8, 1)
    assert (len(bench.runs()), len(bench.folders())) == (4, 1)


HANGING = """
import signal, subprocess, sys
from concurrent.futures import ThreadPoolExecutor
import morbdo

signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
script = 'sleep 600 & echo $! >> "$SOLVER_LOG"; wait'
command = morbdo.Command(["sh", "-c", script, "{{x}}"], ["x"])
if sys.argv[1] == "direct":
    command(1)
if sys.argv[1].startswith("python"):
    command = morbdo.pointwise(lambda x: subprocess.run(["sh", "-c", script]).returncode)
workers = ThreadPoolExecutor(2) if "threads" in sys.argv[1] else 2
workers = None if sys.argv[1] in ("serial", "python alone") else workers
problem = morbdo.ReliabilityProblem({"x": morbdo.Design(0, 1)}, {"f": "x"}, {"g": command})
morbdo.assess(problem, [[1]], workers=workers)
"""


@pytest.mark.parametrize(
    ("workers", "sent"),
    [
        ("serial", "SIGINT"),
        ("python alone", "SIGHUP"),
        ("threads", "SIGINT"),
        ("python in threads", "SIGINT"),
        ("processes", "SIGINT"),
        ("processes", "SIGKILL"),
        ("direct", "SIGTERM"),
        ("threads", "SIGTERM"),
        ("python", "SIGTERM"),
    ],
)
def test_an_interrupted_run_leaves_no_program_running(bench, workers, sent):
    main = bench.start(HANGING, workers)
    bench.until(lambda: len(bench.runs()) == (1 if workers in ("serial", "direct", "python alone") else 2))
    main.send_signal(getattr(signal, sent))
    errors = main.communicate(timeout=60)[1]  # ends only when the workers, which share its pipes, have too
    assert not [pid for pid in bench.runs() if not bench.ended(pid)]
    assert main.returncode == -getattr(signal, sent)
    if sent == "SIGINT":
        assert errors.count("Traceback") == 1
        assert errors.rstrip().endswith("KeyboardInterrupt")


TERMINATED = """
import os, signal
import morbdo

ran = []

@morbdo.pointwise
def g(x, p):
    if len(ran) == 9:
        os.kill(os.getpid(), signal.SIGTERM)
    ran.append(x)
    return p - x

variables = {"x": morbdo.Design(0, 9), "p": morbdo.Normal(1, 1)}
morbdo.solve(morbdo.ReliabilityProblem(variables, {"f": "x"}, {"g": g}), cache="cache.sqlite")
"""


def test_after_sigterm_the_cache_is_one_complete_file(bench):
    main = bench.start(TERMINATED)
    assert (main.communicate(), main.returncode) == (("", ""), -signal.SIGTERM)
    assert list(bench.folder.glob("cache.*")) == [bench.cache]
    with closing(sqlite3.connect(bench.cache)) as cache:
        assert cache.execute("SELECT count(*) FROM evaluations").fetchone() == (9,)


def test_a_signal_that_is_ignored_or_handled_is_left_alone(bench):
    seen, problem = [], bench.problem(morbdo.pointwise(lambda x, y: signal.raise_signal(signal.SIGHUP) or x))
    for handler in (signal.SIG_IGN, lambda *_: seen.append(1)):
        before = signal.signal(signal.SIGHUP, handler)
        try:
            assert evaluate(problem, [4]).tolist() == [4]
        finally:
            assert signal.signal(signal.SIGHUP, before) is handler
    assert seen == [1]
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_a_process_that_the_function_forks_does_not_inherit_the_handlers(bench):
    def model(x, y):
        if not (child := os.fork()):
            os._exit(signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL)
        return os.waitpid(child, 0)[1]

    assert evaluate(bench.problem(morbdo.pointwise(model)), [1]).tolist() == [0]
