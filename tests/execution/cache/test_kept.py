"""Finished runs are kept through harmless edits, or else the user is told how to keep them."""

import re
import runpy
import shutil
from pathlib import Path

import pytest

import morbdo
from morbdo import Command, ProblemError

XS = [1, 2, 3, 4, 5, 6]

KEEPING_BOOKS = """
import collections, time

class Model:
    def __init__(self):
        self.count, self.seconds, self.seen, self.memo = 0, 0.0, [], {}
        self.by_name, self.settings = collections.Counter(), {"load": 1, "calls": 0}

    def stress(self, x):
        start = time.perf_counter()
        self.count += 1
        self.seen.append((x, self.settings))
        self.by_name["stress"] += 1
        self.settings["calls"] += 1
        value = self.memo[x] = self.memo[f"{x}"] = self.settings["load"] * x
        self.seconds += time.perf_counter() - start
        return value

model = Model()
"""


def test_counters_timers_and_memos_cost_nothing_and_hide_nothing(bench):
    model = bench.defined(KEEPING_BOOKS)
    stress = morbdo.pointwise(model.stress)
    assert bench.through_cache(stress, xs=XS[:3]) == (XS[:3], 3, "")
    assert bench.through_cache(stress) == (XS, 3, "")
    assert bench.through_cache(stress) == (XS, 0, "")
    assert bench.through_cache(morbdo.pointwise(bench.defined(KEEPING_BOOKS).stress)) == (XS, 0, "")
    model.settings["load"] = 2
    values, _, said = bench.through_cache(stress)
    assert values == [2 * x for x in XS]
    assert "not used" in said


@pytest.mark.parametrize(
    "body",
    [
        "with LOG.open('a') as log: print(x, file=log)",
        "Path('in.txt').write_text(str(x)); run(['cp', 'in.txt', 'out.txt']); x = np.loadtxt('out.txt')",
        "run(f'echo {x} > {OUT}', shell=True); x = np.loadtxt(OUT)",
        "run(f'echo {x} > out-{x}', shell=True); x = np.loadtxt(f'out-{x}')",
        "f = Path(tempfile.mkdtemp()); run(f'echo {x} > o', shell=True, cwd=f); x = np.loadtxt(f / 'o')",
        "warnings.formatwarning('coarse mesh', UserWarning, str(Path.cwd() / 'out.txt'), 1)",
    ],
)
def test_what_a_function_writes_for_itself_does_not_count(bench, body):
    Path("out.txt").write_text("0")
    source = (
        "import tempfile, warnings\nfrom subprocess import run\nLOG, OUT = Path('log'), Path('out.txt')\n"
    )
    source += f"@morbdo.pointwise\ndef model(x):\n    {body}\n    return x"
    assert bench.through_cache(bench.defined(source)) == (XS, 6, "")
    for name in ("log", "in.txt", "out.txt", "out-2.0"):
        Path(name).write_text("after a run by hand")
    assert bench.through_cache(bench.defined(source)) == (XS, 0, "")


def test_the_problems_folder_can_be_moved(bench):
    Path("here").mkdir()
    shutil.copy(bench.solver, "here")
    Path("here/deck").write_text("{{x}}")
    Path("here/problem.py").write_text(
        "import morbdo, pathlib\nHERE = pathlib.Path(__file__).absolute().parent\n"
        "script = morbdo.Command(['sh', HERE / 'solver.sh', '{{x}}', 1], ['x'], templates=[HERE / 'deck'])\n"
        "program = morbdo.Command([HERE / 'solver.sh', '{{x}}', 1, 99, f'in={HERE}/deck'], ['x'])"
    )
    for name in ("script", "program"):
        values = bench.through_cache(runpy.run_path("here/problem.py")[name], name).values
        Path("here").rename("there")
        assert bench.through_cache(runpy.run_path("there/problem.py")[name], name) == (values, 0, "")
        Path("there").rename("here")


def test_an_output_that_the_reader_returned_all_along_can_be_declared(bench):
    def read(folder):
        x = float((folder / "stdout.txt").read_text())
        return {"stress": x, "sag": 2 * x, "modes": [x, 0], "solver": "direct"}

    command = Command(["echo", "{{x}}"], ["x"], read=read)
    bench.through_cache(command)
    assert bench.through_cache(command, ("sag", "stress")) == ([[2 * x, x] for x in XS], 0, "")
    assert bench.through_cache(command, "modes") == ([[x, 0, 2] for x in XS], 0, "")  # with its size


def test_outputs_without_labels_are_not_guessed(bench):
    model = morbdo.pointwise(lambda x: (x, 2 * x))
    bench.through_cache(model, ("stress", "sag"))
    _, calls, said = bench.through_cache(model, ("sag", "stress"))
    assert calls == 6
    assert said == "6 cached runs of 'sag, stress' are not used: they have the outputs stress, sag."


READING = """
def read(folder):
    @@
    return float((folder / "stdout.txt").read_text())

model = morbdo.Command(["echo", "{{x}}"], ["x"], read=read, version=VERSION)
"""


def test_the_version_in_the_warning_keeps_the_runs_through_an_edit(bench):
    def run(line, version=None, **options):
        return bench.through_cache(
            bench.defined(f"VERSION = {version!r}" + READING.replace("@@", line)), **options
        )

    run("pass")
    said = run("print(end='')", xs=[]).said
    assert said.startswith("6 cached runs of 'stress' are not used: there is a change in the code of read.")
    assert run("print(end='')", re.search(r"version='(\w+)'", said)[1]) == (XS, 0, "")


@pytest.mark.parametrize(
    "versioned",
    [
        lambda factor, version: morbdo.pointwise(lambda x: factor * x, version=version),
        lambda factor, version: morbdo.pointwise(version=version)(lambda x: factor * x),
        lambda factor, version: Command(
            ["awk", f"BEGIN {{ print {factor} * {{{{x}}}} }}"], ["x"], version=version
        ),
    ],
)
def test_entries_belong_to_the_version_whatever_else_is_edited(bench, versioned):
    assert bench.through_cache(versioned(1, "1")) == (XS, 6, "")
    assert bench.through_cache(versioned(2, "1")) == (XS, 0, "")
    values, _, said = bench.through_cache(versioned(2, "2"))
    assert values == [2 * x for x in XS]
    assert "6 cached runs of 'stress' are not used: they are of version '1', and it is now '2'." in said
    assert bench.through_cache(versioned(3, 1)) == (XS, 0, "")
    assert bench.through_cache(versioned(2, "1"), "other").calls == 6


def test_a_version_holds_for_its_own_inputs_and_inside_another_function(bench):
    bench.through_cache(morbdo.pointwise(lambda x: x, version="1"))
    assert "they have the inputs x" in bench.through_cache(morbdo.pointwise(lambda y: y, version="1")).said
    command = bench.command(version="1")
    for calls in (6, 0):
        assert bench.through_cache(morbdo.pointwise(lambda x: command(x, 1)), "wrapped").calls == calls
        bench.solver.write_text(bench.solver.read_text() + "# edited\n")


@pytest.mark.parametrize("version", ["", True, ["1"]])
def test_a_wrong_version_is_refused(version):
    with pytest.raises(ProblemError, match="version must be text"):
        morbdo.pointwise(abs, version=version)


def test_a_counter_in_a_file_is_followed_however_quick_the_runs(bench):
    Path("count").write_text("0")
    source = (
        "def model(x):\n    Path('count').write_text(str(int(Path('count').read_text()) + 1))\n    return x"
    )
    assert "takes it for a log" in bench.through_cache(morbdo.pointwise(bench.defined(source))).said
    assert bench.through_cache(morbdo.pointwise(bench.defined(source))) == (XS, 0, "")
