"""A run is checked before it is believed or cached. The bar needs A = (21e3 + 3 × 2.1e3) / 210 = 130."""

import sqlite3
import subprocess
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import morbdo
from morbdo import Command, ModelError, MorbdoWarning
from morbdo.execution.session import Session

#: Begins each script: $n is the number of the run, and $s the stress.
START = """echo $1 >> "$SOLVER_LOG"; n=$(($(wc -l < "$SOLVER_LOG")))
s=$(awk "BEGIN { printf \\"%.9e\\", $2 / $1 }"); """


def solver(script, **options):
    path = Path(f"solver-{zlib.crc32(script.encode())}.sh")
    if not path.exists():
        path.write_text(START + script)
    return Command(["sh", path, "{{A}}", "{{F}}"], ["A", "F"], **options)


def bar(model, outputs="stress"):
    return morbdo.ReliabilityProblem(
        {"A": morbdo.Design(50, 500), "F": morbdo.Normal(21e3, 2.1e3)},
        {"area": "A"},
        {"yielding": morbdo.Constraint("stress", upper=210)},
        quantities={outputs: model},
        precision=1e-8,
    )


def area(problem, **options):
    return morbdo.solve(problem, beta=3, **options)["A"][0]


def is_right(problem, cache=None, workers=None):
    """Whether the greatest stress is F / A, at three points that come after a model's three first ones."""
    A = np.array([100.0, 130.0, 200.0])
    with Session(cache, workers).open_model(problem) as model:
        values = model.evaluator.probe(np.c_[A, np.full(3, 21e3)], objectives=False)
    return values.max(axis=1) == pytest.approx(21e3 / A - 210)


def number(name):
    return lambda folder: float((folder / name).read_text())


def unseen(name):
    """A reader that opens its file outside Python, as a compiled library does."""
    return lambda folder: float(subprocess.run(["cat", name], cwd=folder, capture_output=True).stdout)


@pytest.mark.parametrize("way", ["alone", "processes", "undeclared", "looped"])
def test_numbers_that_are_left_unread_get_one_warning(bench, way):
    command = solver("printf '%s\\n' $s 40 30 20 10")
    wrappers = {"undeclared": lambda A, F: command(A, F), "looped": lambda A, F: np.vectorize(command)(A, F)}
    with pytest.warns(MorbdoWarning, match="only the last is read") as caught:
        is_right(bar(wrappers.get(way, command)), workers=2 if way == "processes" else None)
    assert len(caught) == 1


@pytest.mark.parametrize("between", [0, 5_000])
def test_the_last_line_is_read_whole_however_long(bench, between):
    with pytest.warns(MorbdoWarning, match="only the last is read"):
        values = solver(f"echo 1; seq {between} | sed 's/^/step /'; seq -s ' ' 30000")(2, 6)
    assert values == tuple(range(1, 30_001))


def test_the_cache_repeats_that_warning_until_the_last_line_is_said_to_be_meant(bench):
    script = "echo 1 0.5; echo 2 0.01; seq 20 | sed 's/^/step /'; echo $s"
    for _ in range(2):
        bench.log.write_text("")
        with pytest.warns(MorbdoWarning, match="'stress'.*(?s:.*)read='last line'") as caught:
            assert is_right(bar(solver(script)), cache=bench.cache)
        assert len(caught) == 1
    assert is_right(bar(solver(script, read="last line")), cache=bench.cache)
    assert not bench.runs()


def test_a_run_by_hand_warns_too_but_not_of_numbers_in_sentences(bench):
    with pytest.warns(MorbdoWarning, match="only the last is read"):
        assert solver("echo $s; echo 7")(2, 6) == 7
    assert solver("echo Solver 2.1; echo 3 steps, residual 1e-9; echo $s")(2, 6) == 3


@pytest.mark.parametrize("where", ["files", "templates", "outside"])
@pytest.mark.parametrize("otherwise", ["true", "echo no licence | tee log"])
def test_an_old_result_is_not_read_as_a_new_one(bench, where, otherwise):
    old = bench.folder / "out"
    old.write_text("10")
    name, options = (old, {}) if where == "outside" else ("out", {where: [old]})
    command = solver(
        f"if [ $1 = 2.0 ]; then echo $s > {name}; else {otherwise}; fi", read=number(name), **options
    )
    for _ in range(2):
        assert command(2, 6) == command(2, 6) == 3
        with pytest.raises(ModelError, match=r"did not write \S*out, so the reader found only"):
            command(1, 6)


def test_an_outside_file_that_no_run_has_written_gets_only_a_warning(bench):
    scale, out = bench.folder / "scale", bench.folder / "out"
    scale.write_text("2")
    command = solver(f"echo $s > {out}", read=lambda f: number(scale)(f) * unseen(out)(f))
    with pytest.warns(MorbdoWarning, match="did not write .*scale"):
        assert command(2, 6) == 6


@pytest.mark.may_warn("gave NaN")
def test_a_run_that_writes_nothing_is_a_failed_point(bench):
    Path("out").write_text("10")
    command = solver("[ $n = 1 ] || echo $s > out", files=["out"], read=number("out"))
    with pytest.warns(MorbdoWarning, match="crashed at 1 point.*did not write out"):
        assert area(bar(command)) == pytest.approx(130, rel=1e-4)


def test_an_old_result_is_noticed_if_it_is_read_unseen(bench):
    Path("out").write_text("10")
    command = solver("[ $1 = 1.0 ] || echo $s > out", files=["out"], read=unseen("out"))
    assert command(2, 6) == 3
    with pytest.raises(ModelError, match="did not write out"):
        command(1, 6)


def test_one_result_file_for_all_runs_gets_a_warning_only_with_workers(bench):
    out = bench.folder / "out"
    problem = bar(solver(f"echo 210 > {out}.$$; mv {out}.$$ {out}", read=number(out)))
    is_right(problem)
    with ThreadPoolExecutor(2) as pool, pytest.warns(MorbdoWarning, match="read each other's results"):
        is_right(problem, workers=pool)


@pytest.mark.parametrize("result", [number("out"), unseen("out")])
def test_a_reader_may_read_a_mesh_beside_the_result(bench, result):
    Path("mesh").write_text("2")
    command = solver("echo $s > out", files=["mesh"], read=lambda f: number("mesh")(f) * result(f))
    assert [command(2, 6), command(2, 8)] == [6, 8]
    assert not bench.folders()


def test_a_result_may_be_written_again_with_the_same_contents(bench):
    Path("out").write_text("3")
    command = Command(["sh", "-c", "printf 3 > out"], [], files=["out"], read=number("out"))
    assert [command() for _ in range(20)] == [3] * 20


@pytest.mark.parametrize("read", [None, lambda folder: number("out")(folder) * number("log")(folder)])
def test_an_old_result_beside_fresh_output_gets_a_warning(bench, read):
    Path("out").write_text("10")
    command = solver("echo 1 > log; [ $n = 1 ] || echo $s > out; cat out", files=["out"], read=read)
    with pytest.warns(MorbdoWarning, match="writes out in some runs"):
        is_right(bar(command))


def test_an_old_result_gets_a_warning_if_the_reader_finds_no_error_in_what_was_printed(bench):
    def read(folder):
        assert "ERROR" not in (folder / "stdout.txt").read_text()
        return number("out")(folder)

    Path("out").write_text("10")
    with pytest.warns(MorbdoWarning, match="did not write out, and the reader gives the same value"):
        solver("echo no licence", files=["out"], read=read)(2, 6)
    scaled = solver("echo $s", files=["out"], read=lambda f: number("out")(f) * number("stdout.txt")(f))
    assert scaled(2, 6) == 30


def short_at(*runs, **options):
    return solver(f"case $n in {'|'.join(map(str, runs))}) echo 1 2;; *) echo 1 2 $s;; esac", **options)


@pytest.mark.parametrize(("runs", "threads"), [([1], None), ([3], 2), ([4], None), ([1, 2], 2)])
@pytest.mark.parametrize("outputs", ["stress", ("a", "b", "stress")])
def test_a_run_of_the_wrong_size_is_tried_again(bench, outputs, runs, threads):
    problem = bar(short_at(*runs, retries=2), outputs)
    with ThreadPoolExecutor(2) as pool:
        assert is_right(problem, cache=bench.cache, workers=pool if threads else None)
    made = bench.runs()
    assert is_right(problem, cache=bench.cache)
    assert bench.runs() == made


@pytest.mark.parametrize("declared", [True, False])
def test_a_first_run_with_a_number_too_many_is_tried_again_within_a_function(bench, declared):
    command = solver("[ $n = 1 ] && echo 1 2 || echo $s", retries=1)
    wrapper = lambda A, F: command(A, F)  # noqa: E731
    assert is_right(bar(morbdo.pointwise(wrapper) if declared else wrapper))


@pytest.mark.may_warn("gave NaN")
def test_without_retries_it_is_a_failed_point(bench):
    with pytest.warns(MorbdoWarning, match="crashed at 1 point.*array of 2 for 'stress', where other runs"):
        assert area(bar(short_at(1)), cache=bench.cache) == pytest.approx(130, rel=1e-4)


@pytest.mark.parametrize("runs", [[1], [1, 2], [1, 2, 3], [5]])
def test_a_function_of_the_wrong_size_stops_the_job_but_not_the_next(bench, runs):
    calls = []

    @morbdo.pointwise(version="1")
    def stress(A, F):
        calls.append(A)
        return [1, 2, F / A][: 2 if len(calls) in runs else 3]

    with pytest.raises(ModelError, match="size cannot change"):
        is_right(bar(stress), cache=bench.cache)
    assert is_right(bar(stress), cache=bench.cache)


@pytest.mark.parametrize("runs", [[0], [0, 1], [4]])
def test_a_cached_run_of_the_wrong_size_is_made_again(bench, runs):
    problem = bar(short_at(0))
    assert is_right(problem, cache=bench.cache)
    with closing(sqlite3.connect(bench.cache)) as cache, cache:
        stored = cache.execute("SELECT inputs FROM evaluations ORDER BY started").fetchall()
        short = np.array([1, 2, 2], "<f8").tobytes()
        for (inputs,) in (stored[run] for run in runs):
            change = "UPDATE evaluations SET outputs = ?, checksum = ? WHERE inputs = ?"
            cache.execute(change, (short, zlib.crc32(inputs + short), inputs))
    for fresh in (True, False):
        bench.log.write_text("")
        assert is_right(problem, cache=bench.cache)
        assert bool(bench.runs()) == fresh
