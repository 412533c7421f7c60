"""``morbdo runs``."""

import csv
import json
import shutil
import sqlite3
from contextlib import closing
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


def execute(statement):
    with closing(sqlite3.connect("runs.sqlite")) as database, database:
        database.execute(statement)


def overwrite(start, end, filler=b""):
    data = bytearray(Path("runs.sqlite").read_bytes())
    data[start:end] = filler
    Path("runs.sqlite").write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "least", "words"),
    [
        (lambda: overwrite(-1000, None), 280, "could not. The file"),
        (lambda: overwrite(-3 * 4096, None), 100, "lost 3 whole pages"),
        (lambda: overwrite(5 * 4096, 6 * 4096, b"\xff" * 4096), 230, "lost 1 whole page,"),
        (
            lambda: execute("UPDATE evaluations SET checksum = 0 WHERE inputs < x'0000000000000001'"),
            298,
            "could not",
        ),
        (lambda: execute("UPDATE evaluations SET failure = CAST(x'ff' AS TEXT)"), 300, "0 could not"),
    ],
)
def test_a_damaged_cache_gives_what_can_be_read_and_is_left_as_it_is(cli, spoil, least, words):
    record(morbdo.pointwise(lambda A, P: (P * A, P + 0.5)), rows=[(i, 2, i + 1) for i in range(300)])
    spoil()
    before = Path("runs.sqlite").read_bytes()
    status, _, err = cli("runs runs.sqlite --out runs.csv --quiet")
    rows, said = table(), " ".join(err.split())
    assert (status, Path("runs.sqlite").read_bytes()) == (0, before)
    assert least <= len({row["P"] for row in rows}) == len(rows)
    assert all(float(row["sag"]) == float(row["P"]) + 0.5 == float(row["A[0]"]) + 1.5 for row in rows)
    assert words in said
    if "page" not in words:
        assert f"{len(rows)} runs could be read, and {300 - len(rows)} could not" in said


def test_runs_that_fill_several_pages_are_read_even_without_their_function(cli):
    record(morbdo.pointwise(lambda A, P: P * np.arange(2000.0)), ("field",))
    execute("DELETE FROM functions")
    assert "names are lost of 1 function" in " ".join(cli("runs runs.sqlite --out runs.csv").err.split())
    assert [float(row["output 2000"]) for row in table()] == [1999 * P for P in (3, 6, 9, 2)]


@pytest.mark.parametrize("change", ["seconds = 1", "checksum = 0"])
def test_the_log_of_a_killed_job_is_read_but_not_copied_into_the_file(cli, change):
    record(morbdo.pointwise(lambda A, P: (A, P)))
    with closing(sqlite3.connect("runs.sqlite", isolation_level=None)) as job:
        job.execute(f"UPDATE evaluations SET {change} WHERE started = (SELECT min(started) FROM evaluations)")
        before = [Path(shutil.copy(f"runs.sqlite{end}", f"left{end}")).read_bytes() for end in ("", "-wal")]
    assert cli("runs left --out runs.csv").status == 0
    assert (table()[0]["seconds"] == "1.0") if "seconds" in change else (len(table()) == 3)
    assert [Path(name).read_bytes() for name in ("left", "left-wal")] == before
