"""The same result wherever the evaluations run."""

import math
import multiprocessing
import os
import re
import runpy
import sys
import threading
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import cloudpickle
import numpy as np
import pytest

import morbdo
from morbdo import ModelError, MorbdoWarning, ProblemError
from morbdo.execution.workers import pool
from morbdo.execution.workers.pool import make_pool
from morbdo.execution.workers.serialisation import evaluate


@pytest.fixture(scope="module")
def executors():
    context = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(5) as threads, ProcessPoolExecutor(2, context) as processes:
        yield {"threads": threads, "process pool": processes, "local": 2}


@pytest.fixture(params=["threads", "process pool", "local"])
def workers(request, executors):
    return executors[request.param]


def assert_same(first, second):
    for name in ("X", "F", "G"):
        assert np.array_equal(getattr(first, name), getattr(second, name))
    assert (first.calls, first.rounds, first.failures) == (second.calls, second.rounds, second.failures)


@pytest.mark.parametrize("search", [morbdo.Gradient(points=4), morbdo.Evolution(8, 6)], ids=repr)
def test_fronts_and_calls_are_the_same(bench, workers, search):
    table = np.ones(20_000)  # large enough to be sent once a worker rather than with each point
    problem = bench.problem(lambda x, y: table[0] / math.prod([float(x), float(y)]), objectives=2)
    assert_same(morbdo.solve(problem, search=search), morbdo.solve(problem, search=search, workers=workers))


@pytest.mark.parametrize(
    ("seconds", "singly", "largest"), [(0.001, False, 16), (0.1, False, 2), (60, False, 1), (0.001, True, 1)]
)
def test_only_quick_points_travel_together(bench, monkeypatch, seconds, singly, largest):
    sizes, evaluated = [], []

    def model(x, y):
        evaluated.append(x)
        return math.nan if x % 7 == 3 else x

    def timed(serialised, rows, *options):
        sizes.append(len(rows))
        return [replace(outcome, seconds=seconds) for outcome in evaluate(serialised, rows, *options)]

    monkeypatch.setattr(pool, "evaluate", timed)
    function = bench.problem(morbdo.pointwise(model)).graph.functions[0]
    with ThreadPoolExecutor(2) as threads:
        workers = make_pool(threads, singly)
        workers.prepare(function)
        found = dict(workers.run(pool.PendingBatch([(function, np.array([x, 1.0])) for x in range(300)])))
    assert max(sizes) == largest
    assert sorted(evaluated) == list(range(300))
    np.testing.assert_equal([found[x].values[0] for x in range(300)], [model(x, 1) for x in range(300)])


@pytest.mark.may_warn("crashed at", "gave NaN")
def test_a_command_that_crashes_gives_the_same_front(bench):
    problem = bench.problem(bench.command(crash_above=1.55))
    serial, parallel = morbdo.solve(problem), morbdo.solve(problem, workers=2)
    assert_same(serial, parallel)
    assert serial.failures
    assert len(bench.runs()) == 2 * serial.calls["stress"]


def test_a_coupled_system_that_steps_outside_its_domain_has_the_same_calls(executors):
    outside = []

    @morbdo.pointwise
    def a(b, x):
        outside.append(b <= 0)
        return math.log(b) + x

    problem = morbdo.ReliabilityProblem(
        {"x": morbdo.Design(2, 4, std=0.1)},
        {"f": "x"},
        {"g": morbdo.Constraint("b", upper=0.1)},
        quantities={"a": a, "b": lambda a, b: b - a},
    )
    serial = morbdo.solve(problem)
    assert any(outside)
    assert serial.calls["a"] == len(outside)
    assert_same(serial, morbdo.solve(problem, workers=executors["threads"]))


def test_the_points_of_a_batch_run_at_once(bench, executors):
    together, arrivals = threading.Barrier(3), iter(range(10**6))

    def stress(x, y):
        if next(arrivals) < 3:
            together.wait(30)
        return 1 / (x * y)

    morbdo.solve(bench.problem(morbdo.pointwise(stress)), workers=executors["threads"])
    assert not together.broken


def test_a_problem_file_with_a_sibling_module_reaches_the_workers(bench, workers, monkeypatch):
    Path("beams.py").write_text("LOAD = 1\ndef stress(area): return LOAD / area")
    Path("model.py").write_text(
        "import beams\nbeams.LOAD = 2\nmodel = lambda x, y: beams.stress(float(x * y))"
    )
    with monkeypatch.context() as patch:
        patch.syspath_prepend(bench.folder)
        problem = bench.problem(runpy.run_path("model.py")["model"])
    try:
        assert_same(morbdo.solve(problem), morbdo.solve(problem, workers=workers))
    finally:
        del sys.modules["beams"]
    assert not cloudpickle.list_registry_pickle_by_value()


def test_what_a_function_sets_in_a_module_reaches_that_modules_functions(bench, executors, monkeypatch):
    Path("deck.py").write_text("AREA = 1\ndef stress(): return 12 / AREA")
    monkeypatch.syspath_prepend(bench.folder)
    source = "import deck\n@morbdo.pointwise\ndef model(x):\n    deck.AREA = x\n    return deck.stress()"
    try:
        assert bench.through_cache(
            bench.defined(source), workers=executors["process pool"], xs=[2, 3]
        ).values == [6, 4]
    finally:
        del sys.modules["deck"]


HELPER = """
import enum, threading
K, LOCK, MISSING = 1, threading.Lock(), object()

class Law(enum.Enum):
    LINEAR = 1

class Steel:
    E = 1

LAW = Law.LINEAR

def stress(x, unit=MISSING):
    assert unit is MISSING and LAW is Law.LINEAR
    return K * Steel.E * x
"""


def test_what_the_script_sets_in_a_module_that_the_function_imports_reaches_the_workers(bench, monkeypatch):
    Path("helper.py").write_text(HELPER)
    monkeypatch.syspath_prepend(bench.folder)
    source = "import helper\nhelper.K, helper.Steel.E = 2, 5\n"
    source += "@morbdo.pointwise\ndef model(x):\n    import helper\n    return helper.stress(x)"
    try:
        assert bench.through_cache(bench.defined(source), workers=2, xs=[1, 2]) == ([10, 20], 2, "")
    finally:
        del sys.modules["helper"]


@pytest.mark.parametrize("held", ["lock", "file"])
def test_a_model_that_holds_a_lock_or_a_file_is_refused_by_processes_only(bench, executors, held):
    with bench.log.open("a") as file:
        lock = threading.Lock() if held == "lock" else file
        seen = []
        problem = bench.problem(morbdo.pointwise(lambda x, y: seen.append(lock) or 1 / (x * y)))
        for name in ("local", "process pool"):
            with pytest.raises(ProblemError, match="'stress' cannot be sent to worker processes"):
                morbdo.solve(problem, workers=executors[name])
        assert not seen
        assert_same(
            morbdo.solve(problem), morbdo.solve(problem, workers=executors["threads"], cache=bench.cache)
        )


class Diverged(Exception):
    """Pickle alone cannot rebuild this."""

    def __init__(self, step, residual):
        super().__init__(f"residual {residual} at step {step}")


@pytest.mark.parametrize("make", [lambda: ValueError("no mesh"), lambda: Diverged(3, 0.5)])
def test_an_exception_arrives_as_it_does_without_workers(bench, workers, make):
    def stress(x, y):
        raise make()

    errors = []
    for where in (None, workers):
        with pytest.raises(ModelError, match="'stress' failed at x=") as caught:
            morbdo.solve(bench.problem(morbdo.pointwise(stress)), workers=where)
        errors.append((str(caught.value), type(caught.value.__cause__), str(caught.value.__cause__)))
    assert errors[0] == errors[1]
    shown = "".join(traceback.format_exception(caught.value))
    assert re.search(r'test_workers.py", line \d+, in stress\n +raise make\(\)', shown)


def test_a_function_that_ends_its_worker_is_named(bench):
    with pytest.raises(ModelError, match="workers could not evaluate 'stress'"):
        morbdo.solve(bench.problem(morbdo.pointwise(lambda x, y: os._exit(1))), workers=2)


def test_options_that_did_nothing_are_warned_of(bench):
    with pytest.warns(MorbdoWarning, match=r"cache= and workers= did nothing.*morbdo\.pointwise"):
        morbdo.solve(bench.problem(lambda x, y: 1 / (x * y)), cache=bench.cache, workers=2)


@pytest.mark.parametrize("wrong", [0, -1, 2.5, True, "4", 10**6, ThreadPoolExecutor])
def test_wrong_workers_are_refused(bench, wrong):
    with pytest.raises(ProblemError, match="workers must be"):
        morbdo.solve(bench.problem(bench.command()), workers=wrong, cache=bench.cache)
    assert not bench.cache.exists()
