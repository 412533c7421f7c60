"""``morbdo runs``."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import morbdo
from morbdo.execution.session import Session
from morbdo.problem.function import Crash


def record(model, outputs=("stress", "sag"), rows=((1, 2, 3), (4, 5, 6), (7, 8, 9), (2, 2, 2))):
    variables = {"A": morbdo.Design(0, 9, size=2), "P": morbdo.Normal(1, 1)}
    problem = morbdo.ReliabilityProblem(variables, {"f": outputs[-1]}, quantities={outputs: model})
    with Session("runs.sqlite").open_runner(problem) as runner:
        runner.run([(problem.graph.functions[0], np.array(rows, float))])


def beam(A, P):
    if P == 9:
        raise Crash("=The program timed out.\nMore about it.")
    return P / A, P + 0.1


def table(path="runs.csv"):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.may_warn("crashed at")
def test_runs_are_listed_in_order_with_named_columns_and_every_digit(cli):
    record(morbdo.pointwise(beam))
    before = Path("runs.sqlite").read_bytes()
    status, out, err = cli("runs runs.sqlite --out runs.csv")
    rows = table()
    assert (status, err, Path("runs.sqlite").read_bytes()) == (0, "", before)
    assert list(rows[0]) == ["A[0]", "A[1]", "P", "stress[0]", "stress[1]", "sag", "seconds", "failure"]
    assert [row["sag"] for row in rows] == ["3.1", "6.1", "", "2.1"]
    assert float(rows[1]["stress[1]"]) == 6 / 5
    assert [row["failure"] for row in rows] == ["", "", "'=The program timed out.", ""]
    assert "stress[1]" in out
    assert json.loads(cli("runs runs.sqlite --json").out)["runs"][2]["sag"] is None


@pytest.mark.may_warn("is not used")
def test_versions_are_kept_apart_and_functions_share_their_columns(cli):
    for version in (1, 2):
        record(morbdo.pointwise(lambda A, P, k=version: (A, k * P), version=str(version)), rows=[(1, 2, 3)])
    record(morbdo.pointwise(lambda P: -P), ("seconds",), [(5,)])

    def listed(flags):
        assert cli(f"runs runs.sqlite --out runs.csv {flags}").status == 0
        return [
            (row["P"], row.get("sag"), row["seconds"] if "run seconds" in row else None) for row in table()
        ]

    assert listed("") == [("5.0", "", "-5.0"), ("3.0", "6.0", "")]
    assert listed("--function sag --all") == [("3.0", "6.0", None), ("3.0", "3.0", None)]
    assert listed("--of-version 1") == [("3.0", "3.0", None)]
    assert "Did you mean 'sag'" in cli("runs runs.sqlite --function sagg").err


def test_a_cache_of_format_1_is_listed_and_left_as_it_is(cli):
    sample = Path(__file__).parents[1] / "execution" / "data" / "format-1.sqlite"
    shutil.copy(sample, "old.sqlite")
    assert "did not keep the inputs' names" in " ".join(cli("runs old.sqlite --out runs.csv").out.split())
    assert ("2.0", "4.0", "0.125") in [(row["input 1"], row["input 2"], row["stress"]) for row in table()]
    assert Path("old.sqlite").read_bytes() == sample.read_bytes()


@pytest.mark.parametrize(
    ("name", "words"), [("absent.sqlite", "no cache at"), ("text", "not a morbdo cache")]
)
def test_what_is_no_cache_is_refused_and_none_is_made(cli, name, words):
    Path("text").write_text("a,b\n" * 50)
    status, _, err = cli(f"runs {name}")
    assert status == 2
    assert words in err
    assert not Path("absent.sqlite").exists()


def test_an_empty_cache_says_so(cli):
    Path("runs.sqlite").touch()
    assert cli("runs runs.sqlite").out == "runs.sqlite holds no runs.\n"
