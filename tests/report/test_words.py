"""What the report says, and its workbook."""

from dataclasses import replace

import numpy as np
import pytest
from openpyxl import load_workbook

import morbdo
from morbdo.api.designs import read_designs
from morbdo.display.claims import odds
from morbdo.problems.two_bar_truss import problem
from morbdo.report import record
from morbdo.report.overview import Overview


@pytest.fixture(scope="module")
def check(truss):
    return morbdo.verify(problem, truss[3].take([0, 4]))


def test_a_price_that_lies_between_the_ends():
    corner = morbdo.ReliabilityProblem(
        {"x": morbdo.Design(0, 2), "y": morbdo.Design(0, 2), "q": morbdo.Normal(1, 0.1)},
        {"a": lambda x: 1 + x, "b": lambda y: 1 + y},
        {"g": lambda q, x, y: q - x - y},
    )
    fronts = morbdo.sweep(corner, [3], search=morbdo.Gradient(5))
    kept = 100 * fronts.compare().hypervolume[1]
    assert kept < 90
    assert f"ignores scatter, and {kept:.1f} % of the trade-off is kept." in Overview({"": fronts}).headline()


def test_the_question_and_its_answer(truss):
    study = Overview({"": truss})
    assert study.question().startswith("Choose d and H to minimise volume (mm³) and deflection (mm), while")
    assert "β = 3, which allows each constraint 1 failure in 741" in study.headline()
    assert "The best deflection is unchanged." in study.headline()
    assert record.survival(study) == [
        f"Of the 10 designs that ignore scatter, {truss.survivors[3]} would meet β = 3."
    ]
    assert [odds(beta) for beta in (1, 2, 4.753424)] == ["1 in 6.3", "1 in 44", "1 in 1,000,000"]


def test_only_a_result_whose_every_design_met_its_target_is_called_verified(truss, check):
    def status(result, *checks):
        return Overview({"": result.verified(*checks)}).verification()

    assert status(truss)[0] == status(truss, check)[0] == "unverified"
    assert "2 of the 20" in status(truss, check)[1]
    assert status(truss[3].take([0, 4]), check)[0] == "meets"
    worse = replace(check, pf_low=check.pf_low * [[9], [1]], pf_high=check.pf_high * [[9], [1]])
    assert status(truss, check, worse)[0] == "misses"


def test_a_verification_at_another_target_or_of_other_designs_is_refused(truss, check):
    for other in (replace(check, targets=check.targets - 0.5), replace(check, X=check.X + 1), "yes"):
        with pytest.raises(morbdo.ProblemError, match=r"(?i)verif"):
            truss.verified(other)


def test_the_problem_is_told_as_it_was_stated(truss):
    tables = {table.title: table for table in record.problem_tables(truss[3])}
    names, words = tables["Random parameters"].columns
    assert names.cells[0] == "P"
    assert "Normal" in words.cells[0]
    assert "400" in tables["Constraints"].columns[1].cells[0]


def test_a_system_far_below_the_target_is_remarked_on(make_front):
    front = make_front([[1]], beta_system=np.array([2.55]))
    assert "β = 2.55: one or another fails 4.0 times as often" in " ".join(str(front).split())
    assert Overview({"": front}).findings()
    assert not Overview({"": replace(front, beta_system=np.array([2.95]))}).findings()


def test_a_run_that_was_cut_short_says_so(make_sweep):
    fronts = make_sweep({3: np.empty((0, 2))}, stopped="max_calls")
    assert "cut short" in Overview({"": fronts}).headline()
    rough = make_sweep({0: [[1]], 3: [[2]]}, stopped="max_time")
    assert Overview({"": rough}).findings()[0] in str(rough).replace("\n", " ")
    assert "Stopped at the cap on runs: β = 3." in record.cost_table(fronts.fronts).notes


def test_a_workbook_has_units_and_formats_and_reads_back(truss, check, tmp_path, recwarn):
    truss.verified(check).save(path := tmp_path / "fronts.xlsx")
    book = load_workbook(path)
    assert book.sheetnames == ["Summary", "β = 0", "β = 2", "β = 3", "Problem", "Run"]
    first = {header.value: cell for header, cell in zip(*book["β = 3"][1:2], strict=True)}
    volume = first["volume (mm³)"]
    assert (volume.value, volume.number_format) == (truss[3].F[0, 0], "#,##0")
    assert (first["verdict"].value, first["binding"].value) == ("meets", "yielding")
    prices = [cell.value for row in book["Summary"] for cell in row if cell.number_format.startswith("+")]
    assert prices[4] == pytest.approx(0.893, abs=1e-3)

    found = {beta: rows.X.tolist() for beta, rows in read_designs(problem, path).by_target(0).items()}
    assert found == {beta: truss[beta].X.tolist() for beta in (0, 2, 3)}
    assert np.array_equal(truss.compare(path).best[4:], truss.compare().best[:3])
    assert not recwarn


def test_names_stay_text_in_a_workbook(hostile, tmp_path):
    hostile.save(tmp_path / "fronts.xlsx")
    replace(hostile.compare(), sources=("=1+1", "</script><b>x")).save(tmp_path / "comparison.xlsx")
    for name in ("fronts.xlsx", "comparison.xlsx"):
        cells = [cell for sheet in load_workbook(tmp_path / name) for row in sheet for cell in row]
        assert {"=1+1", "</script><b>x"} <= {cell.value for cell in cells}
        assert {cell.data_type for cell in cells} == {"s", "n"}
