"""Finding problems, and what is shown when the user's code fails."""

import json
import sys
from pathlib import Path

import pytest

import morbdo
from morbdo.cli.problems import open_problem


def test_every_listed_problem_has_a_description_and_opens(cli):
    listed = json.loads(cli("list --json").out)
    assert {"two-bar-truss", "constr"} <= {entry["name"] for entry in listed}
    for entry in listed:
        with open_problem(entry["name"].replace("-", "_")) as (name, problem):
            assert name == entry["name"]
            assert entry["description"]
            assert isinstance(problem, morbdo.ReliabilityProblem)
    assert "two-bar-truss" in cli("list").out


def test_a_new_file_runs_as_it_is_and_is_never_overwritten(cli):
    assert "morbdo run work/beam.py" in cli("new work/beam").out
    assert cli("run work/beam.py --points 4 --verify --quiet") == (0, "", "")
    Path("work/beam.py").write_text("mine")
    assert cli("new work/beam.py").status == 2
    assert Path("work/beam.py").read_text() == "mine"


@pytest.mark.parametrize("name", ["random", "morbdo", "."])
def test_new_refuses_a_name_that_would_do_harm(cli, name):
    assert cli(f"new {name}").status == 2
    assert not list(Path().iterdir())


def test_a_file_imports_its_siblings_and_may_name_its_problem(cli, rod):
    rod(preamble="from rod_sibling import OFFSET", body="load = load + OFFSET")
    Path("models").mkdir()
    Path("models/rod_sibling.py").write_text("OFFSET = 0.1")
    source = Path("rod.py").read_text().replace("problem =", "heavy =")
    Path("models/rod.py").write_text(source + "if __name__ == '__main__':\n    raise SystemExit")
    search_path = list(sys.path)
    assert "models/rod.py:heavy" in cli("run models/rod.py").err
    assert cli("run models/rod.py:heavy").status == 0
    assert morbdo.load("results/rod-heavy")[3]["mass"] == pytest.approx([1.4], abs=2e-3)
    assert sys.path == search_path
    del sys.modules["rod_sibling"]


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("two-bar-trus", "Did you mean 'two-bar-truss'"),
        ("rod", "Did you mean 'rod.py'"),
        ("rood.py", "no file rood.py. Did you mean 'rod.py'"),
        ("road_bridge.py", "start it with: morbdo new road_bridge.py"),
        ("beam.py", "start it with: morbdo new beam.py"),
        ("two_bar_truss.py", "Did you mean 'two-bar-truss'"),
        ("rotor", "morbdo list"),
        ("rod.py:strength", "is a function"),
    ],
)
def test_a_problem_that_is_not_there(cli, rod, reference, message):
    status, _, err = cli(f"run {reference}")
    assert status == 2
    assert message in err


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ({"preamble": "x = = 1"}, "SyntaxError"),
        ({"preamble": "import absent_module"}, "ModuleNotFoundError"),
        ({"preamble": "raise SystemExit(0)"}, "SystemExit"),
        ({"preamble": "morbdo.Design(2, 1)"}, "reversed"),
        ({"body": "raise ValueError('[/red] no mesh')"}, "'strength' failed at area="),
        ({"preamble": "import json", "body": "json.loads('{')"}, "JSONDecodeError"),
    ],
)
def test_only_the_user_s_own_lines_are_shown(cli, rod, code, message):
    rod(**code)
    status, _, err = cli("run rod.py")
    assert status == 2
    assert message in err
    assert list(code.values())[-1] in err
    assert [("rod.py" in line) for line in err.splitlines() if line.startswith("  File")] == [True]


def test_warnings_are_one_line_each(cli, rod):
    rod(preamble="import warnings", body="warnings.warn('coarse mesh')")
    assert cli("run rod.py --quiet").err == "warning: coarse mesh\n"


def test_a_fault_of_ours_is_one_message_unless_its_traceback_is_asked_for(cli, rod, monkeypatch):
    monkeypatch.setattr(morbdo, "sweep", None)
    status, _, err = cli("run rod.py")
    assert (status, len(err.splitlines())) == (70, 2)
    monkeypatch.setenv("MORBDO_TRACEBACK", "1")
    with pytest.raises(TypeError):
        cli("run rod.py")


def test_a_failure_in_a_worker_names_the_function_and_shows_no_foreign_lines(cli, rod):
    rod(preamble="@morbdo.pointwise", body="raise ValueError('no mesh')")
    status, _, err = cli("run rod.py --workers 2")
    assert status == 2
    assert "'strength' failed at area=" in err
    assert all("rod.py" in line for line in err.splitlines() if line.startswith("  File"))


def test_a_problem_swallowed_by_the_targets_is_explained(cli):
    assert "Put it before the options" in cli("run --beta 2 constr").err
