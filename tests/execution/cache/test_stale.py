"""After an edit the cache runs the model again, and says what changed."""

import os
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import morbdo
from morbdo import Command
from morbdo.execution import digests
from morbdo.execution.session import Session

XS = [1, 2, 3, 4, 5, 6]
DOUBLED = [2 * x for x in XS]
TIMES = 'awk "BEGIN { print $1 * $(cat "${2#*=}") }"'  # x, times the number in a file


@pytest.fixture
def data(bench):
    path = bench.folder / "mat.dat"
    path.write_text("1")
    return path


def times(argument, **options):
    return Command(["sh", "-c", TIMES, "sh", "{{x}}", argument], ["x"], **options)


COMMANDS = {
    "argument": lambda data: times("./mat.dat"),
    "option": lambda data: times("--table=./mat.dat"),
    "key": lambda data: times(f"input={data}"),
    "relative key": lambda data: times("input=./mat.dat"),
    "copied": lambda data: times("mat.dat", files=[data]),
    "template": lambda data: times("mat.dat", templates=[data]),
    "in a script": lambda data: Command(
        ["sh", "-c", TIMES.replace('"${2#*=}"', str(data)), "sh", "{{x}}"], ["x"]
    ),
    "in env": lambda data: Command(
        ["sh", "-c", TIMES.replace("2#*=", "M"), "sh", "{{x}}"], ["x"], env={"M": data}
    ),
    "included": lambda data: Command(
        ["sh", "deck", "{{x}}"], ["x"], templates={"deck": f"input={data}\n{TIMES.replace('2#*=', 'input')}"}
    ),
}
PYTHON = {
    "global path": "DATA = Path('mat.dat').absolute()\nmodel = lambda x: x * float(DATA.read_text())",
    "joined path": "HERE = Path.cwd()\nmodel = lambda x: x * float((HERE / 'mat.dat').read_text())",
    "numpy": "model = lambda x: x * np.loadtxt('mat' + '.dat')",
    "read once": "from functools import cache\n"
    "k = cache(lambda: np.loadtxt('mat.dat'))\nmodel = lambda x: x * k()",
    "program": "import subprocess\nmodel = lambda x: x * float(subprocess.check_output(['cat', 'mat.dat']))",
    "reader": "HERE = Path.cwd()\n"
    "read = lambda f: np.loadtxt(f / 'stdout.txt') * np.loadtxt(HERE / 'mat.dat')\n"
    "model = morbdo.Command(['echo', '{{x}}'], ['x'], read=read)",
}


@pytest.mark.parametrize("way", [*COMMANDS, *PYTHON])
def test_an_edited_data_file_gives_new_values_and_a_restored_one_the_old(bench, data, way):
    def run():
        return bench.through_cache(
            COMMANDS[way](data) if way in COMMANDS else morbdo.pointwise(bench.defined(PYTHON[way]))
        )

    assert run() == (XS, 6, "")
    data.write_text("1")
    assert run() == (XS, 0, "")
    data.write_text("2")
    values, calls, said = run()
    assert (values, calls) == (DOUBLED, 6)
    assert said.startswith("6 cached runs of 'stress' are not used: there is a change in ")
    assert "mat.dat" in said
    data.write_text("1")
    assert run() == (XS, 0, "")


def test_the_change_is_told_before_any_run_is_spent(bench, data):
    command = bench.command(files=[data])
    bench.through_cache(command)
    data.write_text("2")
    with pytest.raises(morbdo.MorbdoWarning, match="not used"), warnings.catch_warnings():
        warnings.simplefilter("error")
        morbdo.solve(bench.problem(command), cache=bench.cache)
    assert len(bench.runs()) == 6


def editing(edits, xs=XS):
    """The points, with files being saved between them."""
    for i, x in enumerate(xs):
        if i in edits:
            Path("mat.dat").write_text(edits[i])
        yield x


@pytest.mark.parametrize("way", ["argument", "global path", "numpy"])
@pytest.mark.parametrize("edits", [{1: "1", 2: "1"}, {2: "5", 4: "1"}, {0: "5", 1: "6", 2: "1"}])
def test_a_file_saved_during_a_run_is_never_taken_for_a_log(bench, data, way, edits):
    model = COMMANDS[way](data) if way in COMMANDS else morbdo.pointwise(bench.defined(PYTHON[way]))
    first = bench.through_cache(model, xs=editing(edits))
    assert first.values == XS or "mat.dat changed during the run" in first.said
    assert bench.through_cache(model).values == XS
    data.write_text("2")
    assert bench.through_cache(model).values == DOUBLED


def test_an_edit_that_is_undone_within_one_run_leaves_nothing_stale(bench, data):
    script = (
        f'[ $1 = 3.0 ] && [ ! -e "$SOLVER_LOG.done" ] && echo 5 > $2 && touch "$SOLVER_LOG.done"; {TIMES}; '
    )
    script += "[ $(cat $2) = 1 ] || printf 1 > $2"
    command = Command(["sh", "-c", script, "sh", "{{x}}", data], ["x"])
    values, _, said = bench.through_cache(command)
    assert values == [1, 2, 15, 4, 5, 6]
    assert "mat.dat was written during 1 run" in said
    assert bench.through_cache(command) == (XS, 1, "")


def test_an_edit_is_seen_where_ctime_is_the_time_of_creation(bench, data, monkeypatch):
    """As on Windows."""
    real = os.stat

    class Status:
        st_ctime_ns = 0

        def __init__(self, status):
            self.status = status

        def __getattr__(self, name):
            return getattr(self.status, name)

    monkeypatch.setattr(
        digests, "os", SimpleNamespace(**vars(os) | {"stat": lambda path: Status(real(path))})
    )
    assert "changed during the run" in bench.through_cache(times("./mat.dat"), xs=editing({2: "5"})).said


@pytest.mark.parametrize("threads", [None, 3])
def test_a_log_among_the_arguments_is_named_as_one_and_must_stay_as_it_was_left(bench, data, threads):
    command = Command(["sh", "-c", 'echo run >> "$1"; echo {{x}}', "sh", data], ["x"])
    with ThreadPoolExecutor(threads) as pool:
        values, calls, said = bench.through_cache(command, workers=pool if threads else None)
    assert (values, calls) == (XS, 6)
    assert "mat.dat is written in every run of 'stress', so the cache takes it for a log" in said
    assert bench.through_cache(command) == (XS, 0, "")
    data.write_text(data.read_text() + "a run that was killed\n")
    assert bench.through_cache(command) == (XS, 0, said)
    data.write_text("2" + data.read_text())
    assert bench.through_cache(command).calls == 6


@pytest.mark.may_warn("the cache takes it for a log")
def test_a_log_is_recognised_when_many_runs_write_it_at_once(bench):
    command = Command(
        ["sh", "-c", f"echo run >> {bench.folder}/new.log; sleep 0.05; echo {{{{x}}}}", "{{y}}"], ["x", "y"]
    )
    problem, rows = bench.problem(command), np.arange(120.0).reshape(60, 2)
    for calls in (60, 0):
        with ThreadPoolExecutor(8) as pool, Session(bench.cache, pool).open_runner(problem) as runner:
            runner.run([(problem.graph.functions[0], rows)])
        assert runner.calls["stress"] == calls


def test_a_list_that_the_function_adds_to_still_counts(bench):
    source = "TABLE = [@@]\n@morbdo.pointwise\ndef model(x):\n    TABLE.append(x)\n    return TABLE[0] * x"
    model = bench.defined(source.replace("@@", "1"))
    assert [bench.through_cache(model).calls for _ in range(2)] == [6, 0]
    values, _, said = bench.through_cache(bench.defined(source.replace("@@", "2")))
    assert values == DOUBLED
    assert "a change in TABLE." in said
    model.__wrapped__.__globals__["TABLE"][0] = 3
    assert bench.through_cache(model).values == [3 * x for x in XS]


def test_a_setting_changed_by_other_code_during_a_run_is_not_the_functions_own(bench):
    settings = {"load": 1}
    model = morbdo.pointwise(lambda x: settings["load"] * x)

    def points():
        yield from XS
        settings["load"] = 2

    bench.through_cache(model, xs=points())
    assert bench.through_cache(model).values == DOUBLED


def test_a_value_set_at_the_first_call_counts(bench):
    settings = {}
    model = morbdo.pointwise(lambda x: settings.setdefault("load", 1) * x)
    bench.through_cache(model)
    settings["load"] = 2
    assert bench.through_cache(model).values == DOUBLED


def test_data_that_a_function_holds_from_before_an_edit_is_not_cached_as_new(bench, data):
    model = morbdo.pointwise(bench.defined(PYTHON["read once"]))
    bench.through_cache(model)
    data.write_text("2")
    assert "may be using the old contents" in bench.through_cache(model).said
    assert bench.through_cache(morbdo.pointwise(bench.defined(PYTHON["read once"]))).values == DOUBLED


def test_a_file_that_was_missing_counts_when_it_appears(bench):
    source = "def model(x):\n    try:\n        return x * float(Path('mat.dat').read_text())\n"
    source += "    except OSError:\n        return x"
    bench.through_cache(morbdo.pointwise(bench.defined(source)))
    Path("mat.dat").write_text("2")
    assert bench.through_cache(morbdo.pointwise(bench.defined(source))).values == DOUBLED


def test_an_edited_copy_of_the_working_directory_has_its_own_values(bench, data, monkeypatch):
    model = morbdo.pointwise(bench.defined("model = lambda x: x * np.loadtxt(Path.cwd() / 'mat.dat')"))
    bench.through_cache(model)
    monkeypatch.chdir(bench.scratch)
    Path("mat.dat").write_text("2")
    assert bench.through_cache(model).values == DOUBLED


@pytest.mark.parametrize(
    "source",
    [
        "import steel\nmodel = lambda x: steel.stress(x)",
        "def model(x):\n    import steel\n    return steel.stress(x)",
        "import importlib\nNAME = 'steel'\nmodel = lambda x: importlib.import_module(NAME).stress(x)",
    ],
)
def test_a_new_release_of_a_package_without_a_version_gives_new_values(bench, monkeypatch, source):
    package = bench.folder / "site-packages" / "steel"
    package.mkdir(parents=True)
    (package / "__init__.py").write_text("from steel.laws import stress")
    monkeypatch.syspath_prepend(package.parent)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    answers = []
    for factor in (1, 1, 2):
        (package / "laws.py").write_text(f"stress = lambda x: {factor} * x")
        answers.append(bench.through_cache(morbdo.pointwise(bench.defined(source))))
        for name in ("steel", "steel.laws"):
            sys.modules.pop(name, None)
    assert [answer[:2] for answer in answers] == [(XS, 6), (XS, 0), (DOUBLED, 6)]
    assert "a change in the package steel." in answers[2].said


def test_a_status_that_is_no_longer_accepted_is_run_again(bench):
    def command(ok_status):
        return Command(["sh", "-c", "echo {{x}}; [ {{x}} != 2.0 ]"], ["x"], ok_status=ok_status)

    assert bench.through_cache(command(0)).calls == 6
    assert bench.through_cache(command((0, 1))) == (XS, 1, "")
    assert bench.through_cache(command(0)).calls == 1
