"""Nothing computed twice, and nothing stale."""

import math
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import morbdo
from morbdo import MorbdoWarning, ProblemError
from morbdo.execution.cache.store import Store, StoredRun
from morbdo.execution.run_result import RunResult
from morbdo.execution.session import Session

ROWS = np.array([[1.0, 1.0], [2.0, 4.0], [2.0, 2.5], [0.25, 1.0], [4.0, 4.0]])


def evaluate(problem, cache):
    """The model's values at `ROWS`, and how many were computed."""
    with Session(cache).open_runner(problem) as runner:
        values = runner.run([(problem.graph.functions[0], ROWS)])[0].ravel()
    return values, runner.calls["stress"]


SOLVING = """
import sys
import morbdo

command = morbdo.Command(["./solver.sh", "{{x}}", "{{y}}"], ["x", "y"])
variables = {name: morbdo.Design(0.5, 3, std=0.05, start=1.5) for name in "xy"}
limit = {"strength": morbdo.Constraint(command, upper=1)}
problem = morbdo.ReliabilityProblem(variables, {"cost": lambda x, y: x + y}, limit, precision=1e-5)
print(morbdo.solve(problem, cache="cache.sqlite", workers=int(sys.argv[1])).X.tolist())
"""


@pytest.mark.parametrize("workers", [1, 2])
def test_a_killed_run_repeats_only_what_was_in_flight(bench, workers):
    problem = bench.problem(bench.command(), precision=1e-5)
    front = f"{morbdo.solve(problem).X.tolist()}\n"
    needed = len(bench.runs())
    bench.log.write_text("")

    hold = Path("log.hold")
    hold.write_text(str(needed // 2))
    killed = bench.start(SOLVING, workers)
    bench.until(lambda: len(bench.runs()) >= needed // 2)
    killed.kill()
    hold.unlink()
    assert killed.communicate()[0] == ""
    assert bench.start(SOLVING, workers).communicate() == (front, "")
    runs = bench.runs()
    assert needed < len(runs) <= needed + workers

    assert bench.start(SOLVING, workers).communicate() == (front, "")
    assert bench.runs() == runs


def test_two_processes_share_a_file(bench):
    both = [bench.start(SOLVING, 1) for _ in range(2)]
    results = [process.communicate() for process in both]
    runs = bench.runs()
    assert results[0] == results[1] == bench.start(SOLVING, 1).communicate()
    assert results[0][1] == ""
    assert bench.runs() == runs


def test_an_undeclared_scalar_function_is_not_even_probed_again(bench):
    seen = []

    def stress(x, y):
        seen.append((x, y))
        return 1 / math.prod([float(x), float(y)])

    plain = morbdo.solve(bench.problem(stress))
    seen.clear()
    first = morbdo.solve(bench.problem(stress), cache=bench.cache)
    assert first.calls == plain.calls
    assert first.calls["stress"] == sum(np.size(x) for x, _ in seen)
    assert len(set(seen[1:])) == len(seen[1:])
    before = len(seen)
    second = morbdo.solve(bench.problem(stress), cache=bench.cache)
    assert (second.calls["stress"], len(seen)) == (0, before)
    assert np.array_equal(plain.X, first.X)
    assert np.array_equal(plain.X, second.X)


def test_a_function_that_turns_out_pointwise_late_gives_the_same_front_again(bench):
    def stress(x, y):
        if np.ndim(x) and (x < 1.4).any():
            raise TypeError("scalars only")
        return (1 + 1e-15 * np.ndim(x)) / (x * y)

    first, second = (morbdo.solve(bench.problem(stress), cache=bench.cache) for _ in range(2))
    assert np.array_equal(first.X, second.X)
    assert 0 < second.calls["stress"] < first.calls["stress"]


def test_a_changed_constant_gets_new_values(bench):
    model = morbdo.pointwise(lambda x, y, load: load / (x * y))
    low, high = (morbdo.solve(bench.problem(model, load=load), cache=bench.cache) for load in (1, 2))
    assert high.F[0, 0] > 1.3 * low.F[0, 0]


def test_a_function_whose_state_cannot_be_read_is_not_cached(bench):
    with closing(sqlite3.connect(":memory:")) as database:
        problem = bench.problem(morbdo.pointwise(lambda x, y: database.execute("SELECT 1").fetchone()))
        for _ in range(2):
            with pytest.warns(MorbdoWarning, match="'stress' is not cached: .* Connection"):
                assert evaluate(problem, bench.cache)[1] == len(ROWS)


def test_the_file_alone_holds_every_finished_run(bench):
    def copied():
        with closing(sqlite3.connect(shutil.copy(bench.cache, "copy.sqlite"))) as copy:
            return copy.execute("SELECT count(*) FROM evaluations").fetchone()[0]

    problem = bench.problem(bench.command())
    with Session(bench.cache).open_runner(problem) as runner:
        runner.run([(problem.graph.functions[0], ROWS[:2])])
        assert copied() == 2


def test_no_other_job_can_write_during_a_checkpoint_and_no_reader_delays_one(bench):
    """A write at that moment is what SQLite's WAL-reset bug needs."""

    def write_at_checkpoint(statement):
        if "wal_checkpoint" in statement:
            with pytest.raises(sqlite3.OperationalError, match="locked"):
                other.execute("BEGIN IMMEDIATE")
            refused.append(statement)

    refused, store = [], Store(bench.cache)
    with (
        closing(sqlite3.connect(bench.cache, timeout=0, isolation_level=None)) as other,
        closing(sqlite3.connect(bench.cache)) as reader,
        closing(store),
    ):
        reader.execute("BEGIN").execute("SELECT * FROM evaluations").fetchall()
        store._db.set_trace_callback(write_at_checkpoint)
        store.put(1, StoredRun(ROWS[0], RunResult(ROWS[1]), None))
        assert store.query("PRAGMA wal_autocheckpoint") == [(0,)]
    assert len(refused) == 2


def execute(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(statement)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.write_text("beta,d,H\n" * 50), "not a morbdo cache"),
        (lambda path: path.write_text("x"), "not a morbdo cache"),
        (lambda path: path.unlink() or execute(path, "CREATE TABLE results (a)"), "not a morbdo cache"),
        (lambda path: execute(path, "PRAGMA user_version = 3"), "format version 3"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged.*`morbdo runs "),
        (lambda path: path.write_bytes(path.read_bytes()[:-4096] + b"\xff" * 4096), "damaged"),
        (lambda path: execute(path, "UPDATE evaluations SET outputs = zeroblob(8)"), "damaged"),
        (lambda path: execute(path, "DROP TABLE evaluations"), "damaged"),
    ],
)
def test_a_bad_file_is_reported_and_left_alone(bench, spoil, words):
    problem = bench.problem(morbdo.pointwise(lambda x, y: x))
    evaluate(problem, bench.cache)
    spoil(bench.cache)
    before = bench.cache.read_bytes()
    with pytest.raises(ProblemError, match=words):
        evaluate(problem, bench.cache)
    assert bench.cache.read_bytes() == before


@pytest.mark.parametrize(
    ("cache", "words"), [(True, "path of a file"), (".", "is not one"), ("log/c", "cannot be used")]
)
def test_a_wrong_path_is_refused(bench, cache, words):
    with pytest.raises(ProblemError, match=words):
        morbdo.solve(bench.problem(bench.command()), cache=cache)
    assert not bench.runs()
