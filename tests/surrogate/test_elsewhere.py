"""An `External`: studies that go on from a folder of tables, as people return them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import morbdo
from morbdo import Constraint, Design, External, Gumbel, Kriging, LogNormal, Normal, ReliabilityProblem
from morbdo.cli.app import main

pytestmark = pytest.mark.may_warn("is curved")


def bending(w, t, P, Q):
    return 600 * P / (w * t**2) + 600 * Q / (w**2 * t)


def beam(stress):
    loads = {"P": Gumbel(1000, 100), "Q": Gumbel(500, 80), "fy": LogNormal(4e4, 2e3)}
    return ReliabilityProblem(
        {"w": Design(1, 5, std=0.02), "t": Design(1, 5, std=0.02), **loads},
        {"area": lambda w, t: w * t},
        {"yielding": Constraint("stress", upper="fy")},
        quantities={"stress": stress},
    )


def bar(folder, limit=100, inputs=("A", "P")):
    """The stress is P / A, so that the least A is (1000 + 100 β) / limit."""
    return ReliabilityProblem(
        {"A": Design(5, 30), "P": Normal(1000, 100), "T": Normal(20, 1)},
        {"area": "A"},
        {"yielding": Constraint("stress", upper=limit)},
        quantities={"stress": External(list(inputs), folder)},
    )


def filled(path):
    table = pd.read_csv(path)
    return table.assign(
        stress=bending(table.w, table.t, table.P, table.Q) if "w" in table else table.P / table.A
    )


def fill(path):
    filled(path).to_csv(path, index=False)


def finished(call, give=fill):
    for _ in range(12):
        try:
            return call()
        except morbdo.RunsNeeded as need:
            give(need.path)
    pytest.fail("The study did not end in twelve rounds.")


def asked(problem, **options):
    with pytest.raises(morbdo.RunsNeeded) as caught:
        morbdo.solve(problem, surrogate=Kriging(batch=8), **options)
    return caught.value


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("round-*")}


def test_the_beam_converges_in_six_rounds_from_a_folder_that_moves_and_is_never_changed(tmp_path):
    folder, front = tmp_path / "0", None
    for call in range(1, 8):
        before = contents(folder)
        try:  # another seed in each call stands for a machine that would choose other points
            front = morbdo.solve(
                beam(External([*"wtPQ"], folder)), 3.8, surrogate=Kriging(batch=12), seed=call
            )
            break
        except morbdo.RunsNeeded as need:
            assert before.items() <= contents(folder).items()
            assert f"Round {call}: fill in" in str(need)
            fill(need.path)
        folder = folder.rename(tmp_path / str(call))
    assert front.converged
    assert front["area"][0] == pytest.approx(10.3815, rel=3e-3)
    assert morbdo.assess(beam(bending), front.X, 3.8).meets.all()


def test_a_front_from_a_table_alone(tmp_path):
    inputs = qmc.scale(qmc.LatinHypercube(4, seed=0).random(80), [1, 1, 700, 300], [5, 5, 1800, 1100]).T
    table = {**dict(zip("wtPQ", inputs, strict=True)), "stress": bending(*inputs)}
    with pytest.warns(morbdo.MorbdoWarning, match="Cross-validation"):
        front = morbdo.solve(
            beam(External([*"wtPQ"], tmp_path)), 3.8, surrogate=Kriging(data=table), max_calls=0
        )
    assert not front.converged
    assert front["area"][0] < 1.03 * 10.3815
    assert morbdo.assess(beam(bending), front.X, 3.8).meets.all()
    assert not list(tmp_path.iterdir())


def test_workbooks_that_are_reordered_rounded_and_have_further_columns(tmp_path):
    def give(path):
        table = pd.read_csv(path).round({"A": 1, "P": 0}).drop(columns="run")
        table.assign(stress=table.P / table.A, by="rig 2").iloc[::-1, ::-1].to_excel(
            path.with_suffix(".xlsx")
        )

    front = finished(lambda: morbdo.solve(bar(tmp_path), surrogate=True), give)
    assert front.converged
    assert front["A"][0] == pytest.approx(13, rel=2e-3)
    assert (front.surrogate.runs["P"] % 1 == 0).all()


def test_an_empty_cell_is_waited_for_and_a_failed_or_deleted_run_is_not(tmp_path):
    path = asked(bar(tmp_path)).path
    table = filled(path).astype({"stress": object})
    table.loc[[0, 1], "stress"] = ""
    table.to_csv(path, index=False)
    again = asked(bar(tmp_path))
    assert again.path == path
    assert "2 runs still empty" in str(again)
    table.loc[0, "stress"] = "Failed"
    table.drop(1).to_csv(path, index=False)
    assert "7 runs have come back" in str(asked(bar(tmp_path)))


def test_a_test_with_a_run_missing_confirms_nothing(tmp_path):
    while "test the answer" not in str(need := asked(bar(tmp_path))):
        fill(need.path)
    filled(need.path).iloc[1:].to_csv(need.path, index=False)
    assert asked(bar(tmp_path)).front.unconfirmed


@pytest.mark.parametrize("number", [1, 2])
def test_a_value_in_other_units_is_named(tmp_path, number):
    for _ in range(number):
        fill(path := asked(bar(tmp_path)).path)
    table = filled(path)
    table.loc[2, "stress"] *= 1e6
    table.to_csv(path, index=False)
    with pytest.warns(morbdo.MorbdoWarning, match=f"Run 3 in round-00{number}.csv has stress"):
        asked(bar(tmp_path))


def test_an_edit_keeps_the_runs_that_still_apply(tmp_path):
    finished(lambda: morbdo.solve(bar(tmp_path), surrogate=True))
    with pytest.warns(morbdo.MorbdoWarning, match="edited since round ., in yielding"):
        need = asked(bar(tmp_path, limit=80))
    assert need.front["A"][0] == pytest.approx(16.25, rel=0.02)
    with pytest.warns(morbdo.MorbdoWarning) as caught:
        assert "the first runs" in str(asked(bar(tmp_path, limit=80, inputs="APT")))
    assert any("round-001.csv is left out, since it lacks T" in str(each.message) for each in caught)


def test_the_front_so_far_is_marked_everywhere(tmp_path):
    fill(asked(bar(tmp_path / "runs")).path)
    front = asked(bar(tmp_path / "runs")).front
    assert (front.converged, front.stopped, front.surrogate.status) == (False, "runs_needed", "waiting")
    assert "unconfirmed" in str(front)
    assert "unconfirmed" in front.plot().get_ylabel()
    for kind in ("json", "csv", "html", "xlsx"):
        front.save(tmp_path / f"front.{kind}")
    assert morbdo.load(tmp_path / "front.json").unconfirmed
    assert pd.read_csv(tmp_path / "front.csv")["unconfirmed"].all()
    assert "Unconfirmed by true runs" in (tmp_path / "front.html").read_text(encoding="utf-8")


def test_an_array_of_outputs_and_a_second_external(tmp_path):
    problem = ReliabilityProblem(
        {"A": Design(5, 30), "P": Normal(1000, 100)},
        {"cost": External(["A"], tmp_path / "quotes")},
        {"yielding": Constraint("stress", upper=100)},
        quantities={"stress": External(["A", "P"], tmp_path / "runs", sizes={"stress": 2})},
    )

    def give(_):
        for path in tmp_path.glob("*/round-*.csv"):
            t = pd.read_csv(path)
            outputs = (
                {"cost": t.A**2} if "cost" in t else {"stress[0]": t.P / t.A / 2, "stress[1]": t.P / t.A}
            )
            t.assign(**outputs).to_csv(path, index=False)

    front = finished(lambda: morbdo.solve(problem, surrogate=True), give)
    assert front.converged
    assert front["A"][0] == pytest.approx(13, rel=2e-3)


def test_the_command_line_sweeps_and_verifies(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("bar.py").write_text(
        "from morbdo import *\n"
        "problem = ReliabilityProblem({'A': Design(5, 30), 'P': Normal(1000, 100)}, {'area': 'A'},\n"
        "    {'g': Constraint('stress', upper=100)}, quantities={'stress': External(['A', 'P'], 'runs')})\n"
    )
    assert main(["run", "bar.py"]) == 2
    assert "--surrogate" in capsys.readouterr().err
    for command in (["run", "bar.py", "--beta", "2", "3"], ["verify", "bar.py", "results/bar/result.json"]):
        statuses = []
        while len(statuses) < 12 and 0 not in statuses:
            statuses.append(main([*command, "--surrogate", "--json"]))
            for path in json.loads(capsys.readouterr().out).get("runs_needed", ()):
                fill(path)
        assert set(statuses) == {3, 0}
    assert [f["A"][0] for f in morbdo.load("results/bar/result.json").fronts] == pytest.approx(
        [10, 12, 13], rel=2e-3
    )


def test_a_folder_of_format_1_goes_on(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("folder_1"), tmp_path / "runs")
    assert asked(bar(folder)).path.name == "round-002.csv"


def test_a_call_that_was_killed_between_its_two_files_loses_nothing(tmp_path):
    fill(asked(bar(tmp_path)).path)
    table = asked(bar(tmp_path)).path
    written = table.read_bytes()
    table.unlink()
    assert asked(bar(tmp_path)).path.read_bytes() == written


def test_mistakes_are_named(tmp_path):
    with pytest.raises(morbdo.ProblemError, match="list of different names"):
        External(["A", "A"], tmp_path)
    with pytest.raises(morbdo.ProblemError, match="surrogate=True"):
        morbdo.solve(bar(tmp_path))
    path = asked(bar(tmp_path)).path
    fill(path)
    filled(path).assign(stress=np.pi).to_excel(path.with_suffix(".xlsx"))
    with pytest.raises(morbdo.ProblemError, match="Move the wrong file"):
        asked(bar(tmp_path))
    (tmp_path / "study.json").write_text("{")
    with pytest.raises(morbdo.ProblemError, match="damaged"):
        asked(bar(tmp_path))
