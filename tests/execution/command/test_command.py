"""One run of an external program."""

import inspect
import itertools
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import morbdo
from morbdo import Command, ModelError, ProblemError
from morbdo.execution.command import program


def text_of(name):
    """A reader that hands a file back, as a value that is not missing."""
    return lambda folder: {"text": (folder / name).read_bytes()}


def test_a_run_gives_the_last_line_and_leaves_no_folder(bench):
    assert bench.command()(x=2, y=4) == 0.125
    assert Command(["printf", "step 1\\n{{x}}, 2.5D+01\\n\\n"], ["x"])(3) == (3.0, 25.0)
    assert not bench.folders()


@pytest.mark.parametrize(
    ("template", "written"),
    [
        ("{{x}}", "0.30000000000000004"),
        ("{{ x:.3g }}|{{x:10.2e}}|{{x:3d}}", "0.3|  3.00e-01|  0"),
        ("$x ${x} {x} {{1, 2}, {3}} %(x)s {{{x:.1f}}}", "$x ${x} {x} {{1, 2}, {3}} %(x)s {0.3}"),
        ("{{!other}} {{x:.1f}}", "{{other}} 0.3"),
    ],
)
def test_only_placeholders_are_filled_in(bench, template, written):
    command = Command(["true"], ["x"], templates={"in/deck": template}, read=text_of("in/deck"))
    assert command(x=0.1 + 0.2)["text"].decode() == written


def test_a_template_keeps_its_encoding_and_line_ends_and_a_file_is_only_copied(bench):
    Path("deck").write_bytes(b"\xb5m\r\n{{x}}\r\n")
    Path("mesh").write_bytes(b"{{x}}")
    options = {"templates": ["deck"], "files": ["mesh"], "stdin": "deck", "read": text_of("stdout.txt")}
    assert Command(["cat", "-", "mesh"], ["x"], **options)(1)["text"] == b"\xb5m\r\n1.0\r\n{{x}}"


def test_arguments_stay_text(bench):
    argument = "$(touch made); `touch made` > made * {{x}}"
    command = Command(["printf", "%s", argument], ["x"], read=text_of("stdout.txt"))
    assert command(-1)["text"].decode() == argument.replace("{{x}}", "-1.0")


def test_the_environment_and_the_folder_can_be_set(bench):
    command = Command(
        ["sh", "-c", "echo $SIZE $PWD"], [], env={"SIZE": 4}, folder="runs", read=text_of("stdout.txt")
    )
    assert command()["text"].decode().startswith(f"4 {bench.folder}/runs/morbdo-")


def test_relative_paths_start_beside_the_problem_file_or_in_the_working_directory(bench, monkeypatch):
    Path("case").mkdir()
    Path("case/deck").write_text("{{x}}")
    Path("case/add.sh").write_text('echo $(cat deck "$1") > "$2"')
    Path("load").write_text(" 7")
    Path("out").write_text("left by a run by hand")
    Path("case/problem.py").write_text(
        "import morbdo\n"
        "command = morbdo.Command(['sh', 'add.sh', './load', 'out'], ['x'], templates=['deck'],\n"
        "                         read=lambda folder: [(folder / 'out').read_text()])"
    )
    command = runpy.run_path("case/problem.py")["command"]
    monkeypatch.chdir(bench.scratch)
    assert command(2) == ["2.0 7\n"]
    assert (bench.folder / "out").read_text() == "left by a run by hand"
    (bench.folder / "deck").write_text("another {{x}}")
    with pytest.raises(ProblemError, match="they differ"):
        command(2)


def test_a_file_that_was_not_passed_on_gets_a_hint(bench):
    Path("mesh").touch()
    with pytest.raises(ModelError, match=r"write \./mesh"):
        Command(["cat", "mesh"], [])()


def test_a_failure_shows_command_inputs_and_output_and_keeps_the_folder(bench):
    with pytest.raises(ModelError) as caught:
        bench.command(crash_above=0)(x=0.25, y=2)
    (folder,) = bench.folders()
    for part in (
        "exit status 3",
        f"{bench.solver} 0.25 2.0",
        "x=0.25, y=2",
        "mesh is distorted",
        str(folder),
    ):
        assert part in str(caught.value)


@pytest.mark.parametrize(
    ("script", "read", "words"),
    [
        ("kill -SEGV $$", None, "signal 11"),
        ("true", None, "printed nothing"),
        ("echo nan", None, "read returned nan"),
        ("echo 1", lambda folder: None, "read returned None"),
        ("seq 100000", lambda folder: (folder / "out").read_text(), "FileNotFoundError"),
    ],
)
def test_each_way_of_failing_is_named_briefly(bench, script, read, words):
    with pytest.raises(ModelError, match=words) as caught:
        Command(["sh", "-c", script], [], read=read)()
    assert len(str(caught.value)) < 1000


def test_a_status_can_be_declared_good(bench):
    assert Command(["sh", "-c", "echo 4; exit 1"], [], ok_status=(0, 1))() == 4
    with pytest.raises(ModelError, match="exit status 0"):
        Command(["echo", "4"], [], ok_status=1)()


def test_a_reader_that_fails_is_shown_by_its_line(bench):
    with pytest.raises(ModelError, match=r"In the reader: .*test_command.py, line \d+: .*\[7\]"):
        Command(["true"], [], read=lambda folder: [][7])()


def test_the_class_and_a_command_each_have_their_signature():
    assert list(inspect.signature(Command).parameters)[:3] == ["arguments", "inputs", "templates"]
    assert list(inspect.signature(Command(["ccx"], ["d", "H"])).parameters) == ["d", "H"]


def test_a_time_out_ends_the_whole_tree(bench, monkeypatch):
    def clock():
        """Stands still until all three programs are running."""
        printed = "".join(path.read_text() for path in bench.scratch.glob("*/stdout.txt"))
        return 2 if next(readings) and printed.count("\n") == 3 else 0

    readings = itertools.count()
    monkeypatch.setattr(program, "time", SimpleNamespace(monotonic=clock))
    detached = "import os, time; os.setsid(); print(os.getpid(), flush=True); time.sleep(600)"
    script = f"(sleep 600 & echo $!); {sys.executable} -S -c '{detached}' & echo $$; wait"
    with pytest.raises(ModelError, match=r"timed out after 1\.5 s"):
        Command(["sh", "-c", script], [], timeout=1.5)()
    pids = (bench.folders()[0] / "stdout.txt").read_text().split()
    assert [bench.ended(pid) for pid in pids] == [True] * 3


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (["no-such-solver", "{{x}}"], {}, "'no-such-solver' was not found on the PATH"),
        (["ccx -i job", "{{x}}"], {}, "no shell"),
        (["./log", "{{x}}"], {}, "not executable"),
        (["true"], {"templates": ["absent.inp"]}, "template 'absent.inp' is not a file"),
        (["true", "{{x}}"], {"files": ["absent.msh"]}, "file 'absent.msh' is not a file"),
        (["true"], {"templates": {"deck": "{{X}}"}}, "Did you mean 'x'"),
        (["true", "{{x:s}}"], {}, "not a format for a number"),
        (["true", "{x}"], {}, "'x' never reaches"),
    ],
)
def test_what_is_missing_is_reported_before_any_work(bench, arguments, options, words):
    seen = []
    problem = morbdo.ReliabilityProblem(
        {"x": morbdo.Design(0, 1)},
        {"f": lambda x: seen.append(x) or x},
        {"g": Command(arguments, ["x"], **options)},
    )
    with pytest.raises(ProblemError, match=words):
        morbdo.solve(problem)
    assert not seen


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"arguments": "ccx -i job"}, "are a list"),
        ({"arguments": ["ccx", None]}, "text, a path or a number"),
        ({"inputs": "xy"}, "list of names"),
        ({"inputs": ["x", "x"]}, "twice"),
        ({"inputs": ["wall thickness"]}, "not a name"),
        ({"templates": {"../deck": "{{x}}"}}, "inside the run's folder"),
        ({"templates": ["a/deck", "b/deck"]}, "name of its own"),
        ({"templates": [3]}, "list of paths"),
        ({"templates": {"deck": "{{x}}"}, "stdin": "dek"}, "Did you mean 'deck'"),
        ({"read": "out.txt"}, "must be a function"),
        ({"timeout": 0}, "above zero"),
        ({"retries": -1}, "retries must be a whole number"),
        ({"ok_status": []}, "exit statuses of a good run"),
        ({"ok_status": "0"}, "exit statuses of a good run"),
    ],
)
def test_a_wrong_definition_is_refused(options, words):
    with pytest.raises(ProblemError, match=words):
        Command(**{"arguments": ["ccx"], "inputs": ["x"], **options})
