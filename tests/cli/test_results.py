"""The commands verify, report, choose, compare and plot."""

import json
import shutil
from pathlib import Path

import pytest

import morbdo
from morbdo.problems.two_bar_truss import problem


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    fronts = morbdo.sweep(problem, [2, 3], search=morbdo.Gradient(points=3))
    for name in ("result.json", "fronts.csv"):
        fronts.save(folder / name)
    return folder


@pytest.fixture(autouse=True)
def _run_folder(cli, saved):
    shutil.copytree(saved, "run")


def test_a_result_and_its_table_are_verified_alike_at_their_own_targets(cli):
    outcomes = [cli(f"verify two-bar-truss {designs} --json") for designs in ("run", "run/fronts.csv")]
    assert outcomes[0] == outcomes[1]
    assert outcomes[0].status == 0
    counts = json.loads(outcomes[0].out)["verification"]
    assert [(count["beta"], count["meets"]) for count in counts] == [(2, 3), (3, 3)]


def test_the_targets_of_a_verification_share_one_cap(cli, rod):
    rod(preamble="import numpy as np", body="with open('calls.txt', 'a') as f: f.write('.' * np.size(load))")
    Path("mine.csv").write_text("area,beta\n1.2,2\n1.3,3\n")
    counts = json.loads(cli("verify rod.py mine.csv --max-calls 600 --json").out)["verification"]
    assert [count["beta"] for count in counts] == [2, 3]
    assert 450 < len(Path("calls.txt").read_text()) <= 600


def test_a_target_applies_to_every_design_and_a_miss_gives_status_1(cli):
    status, out, _ = cli("verify two-bar-truss run --beta 3 --out v.csv v.svg")
    assert status == 1
    assert "misses" in out
    assert len(Path("v.csv").read_text().splitlines()) == 1 + 9
    assert Path("v.svg").exists()


def test_a_spreadsheet_s_designs_are_verified_and_odd_values_are_pointed_out(cli):
    Path("mine.csv").write_text("Shortlist\n\nH [mm];D [mm]\n750,5;70\n1000;800\n", "utf-16")
    status, out, err = cli("verify two-bar-truss mine.csv")
    assert status == 0
    assert "β = 3 (pf 1.35e-03): meets 2" in out
    assert "d = 800, outside its bounds" in err


def test_verify_keeps_the_names_of_the_rows(cli):
    Path("mine.csv").write_text("d,H,beta,Name\n80,900,3,[red]stout\n70,750,2,=slim\n")
    assert "0  [red]stout" in cli("verify two-bar-truss mine.csv --out v.csv").out
    assert [line.split(",")[1] for line in Path("v.csv").read_text().split()] == [
        "name",
        "'=slim",
        "[red]stout",
    ]
    designs = json.loads(cli("verify two-bar-truss v.csv --beta 1 --json").out)["designs"]
    assert [(design["name"], design["d"]) for design in designs] == [("=slim", 70), ("[red]stout", 80)]


def test_verify_notes_values_that_a_discrete_variable_cannot_take(cli, sizes):
    Path("mine.csv").write_text("d,n\n20,1\n24,2.2\n26,3\n")
    status, _, err = cli("verify sizes.py mine.csv")
    assert status == 0
    assert "d = 24, which is not among its choices (2 designs have such a value); the nearest is 25" in err
    assert "n = 2.2, which is not a whole number;" in err
    Path("mine.csv").write_text("d,n\n20,1\n32,9\n")
    assert cli("verify sizes.py mine.csv").err == ""


def test_plot_draws_no_blank_figure(cli):
    morbdo.load("run")[3].take([False] * 3).save("none.json")
    status, _, err = cli("plot none.json --out a.png")
    assert (status, Path("a.png").exists()) == (1, False)
    assert "no design to draw" in err


def test_compare_sets_runs_and_tables_against_the_first_front(cli):
    Path("other.csv").write_text("deflection,volume\n1.5,1149526\n")
    status, out, _ = cli("compare run other.csv --out c.csv")
    assert status == 0
    assert "+100.0 %" in out
    assert "run 2: other.csv" in out
    assert len(Path("c.csv").read_text().splitlines()) == 1 + 4
    rows = json.loads(cli("compare run/fronts.csv --objectives volume deflection --json").out)["comparison"]
    assert rows[2]["price_volume"] == pytest.approx(89.3, abs=0.2)


@pytest.mark.parametrize("kind", ["fronts", "parallel", "price", "variables", "convergence"])
def test_plot_writes_beside_the_result(cli, kind):
    assert cli(f"plot run --kind {kind}") == (0, f"Wrote {Path('run', kind)}.png\n", "")
    assert Path("run", f"{kind}.png").read_bytes().startswith(b"\x89PNG")


def test_plot_draws_the_chosen_fronts_and_says_what_it_replaces(cli):
    Path("a.pdf").touch()
    assert cli("plot run/result.json --beta 3 --out a.svg a.pdf").out == "Wrote a.svg\nReplaced a.pdf\n"
    drawing = Path("a.svg").read_text(encoding="utf-8")
    assert "β = 3:" in drawing
    assert "β = 2:" not in drawing


def test_plot_overlays_results_and_marks_rows(cli):
    morbdo.load("run")[2].save("other.json")
    assert cli("plot run other.json --mark 1 --out a.svg").status == 0
    drawing = Path("a.svg").read_text(encoding="utf-8")
    assert all(label in drawing for label in ("run, β = 3", "other, β = 2", "β = 3, row 1"))


def test_choose_keeps_the_row_and_its_file_can_be_verified(cli):
    front = morbdo.load("run")[3]
    status, out, _ = cli("choose run --best volume --cap deflection=1.3 --out pick.json pick.xlsx")
    assert (status, out.splitlines()[3].split()[0]) == (0, "1")
    assert morbdo.load("pick.json") == front.take(1)
    assert "meets 1" in cli("verify two-bar-truss pick.xlsx").out
    assert cli("verify two-bar-truss pick.json --out checked.json").status == 0
    assert morbdo.load("checked.json").verifications[0].verdicts == ("meets",)
    document = json.loads(cli("choose run --knee --json").out)
    assert (document["beta"], document["row"]) == (3, front.knee().rows[0])
    assert json.loads(cli("choose run --beta 2 --row 2 --json").out)["design"]["d"] == pytest.approx(80)
    assert cli("choose run --cap deflection=0.1").status == 1


def test_choose_never_falls_back_on_a_lower_target(cli, truss):
    truss.save("more.json")
    status, _, err = cli("choose more.json")
    assert status == 1
    assert "designs for --beta 0, 2, 3" in err


def test_report_writes_beside_the_result(cli):
    assert cli("report run") == (0, f"Wrote {Path('run', 'report.html')}\n", "")
    assert "+89.3 %" in Path("run", "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("verify constr run", "no design variable 'x'"),
        ("verify constr run/fronts.csv", "no column 'x'"),
        ("verify two-bar-truss absent.csv", "No such file"),
        ("verify two-bar-truss run/fronts.csv --out run/fronts.csv", "overwrite an input"),
        ("verify two-bar-truss run --out v.txt", "ends in .csv"),
        ("verify two-bar-truss run --cov 0", "cov must be above zero"),
        ("compare", "one result or more"),
        ("compare run/fronts.csv", "--objectives"),
        ("compare run --objectives mass", "no objective 'mass'"),
        ("verify two-bar-truss run/fronts.csv --out v.html", "rather than a table"),
        ("report", "one result or more"),
        ("report run --out a.pdf", ".html, .xlsx"),
        ("choose run --knee --best volume", "one of --best"),
        ("choose run --cap deflection<=4", "OBJECTIVE=NUMBER"),
        ("choose run --cap deflection=1,3", "OBJECTIVE=NUMBER"),
        ("choose run --cap Deflection=4", "Did you mean 'deflection'"),
        ("choose run --row 3", "rows 0 to 2"),
        ("choose run --out run/result.json", "overwrite an input"),
        ("plot run --kind price --mark 1", "does not apply"),
        ("plot run/fronts.csv", "not a morbdo result"),
        ("plot run --beta 4", "It has 0, 2, 3"),
        ("plot run --variables d", "does not apply"),
        ("plot run --out a.bmp", ".png, .svg, .pdf"),
    ],
)
def test_bad_input_gets_one_message(cli, line, message):
    status, out, err = cli(line)
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err
