"""The workbook of a chosen design, against closed forms."""

import hashlib
import json

import numpy as np
import pytest
from openpyxl import load_workbook
from scipy.special import ndtr

import morbdo
from morbdo import Catalogue, Constraint, Design, Normal, ReliabilityProblem

RODS = b"name,area (mm2),price\nM12,84.3,1\nM16,157,2\n=M20,245,3\n"


def two_loads(**options):
    """With deviations of 3 and 4, the first constraint has β = (d − 30) / 5 and α² = 0.36 and 0.64."""
    return ReliabilityProblem(
        {"d": Design(0, 99), "a": Normal(10, 3), "b": Normal(20, 4)},
        {"size": "d"},
        {"g": lambda d, a, b: np.array([a + b - d, b + 9 - d])},
        units={"a": "kN"},
        labels={"g": ["both", "one"]},
        **options,
    )


def sheet(result, tmp_path, title):
    """The rows of the first table on a sheet, each as header → value."""
    result.save(tmp_path / "design.xlsx")
    rows = [
        row
        for row in load_workbook(tmp_path / "design.xlsx")[title].values
        if any(cell is not None for cell in row[1:])
    ]
    return [dict(zip(rows[0], row, strict=False)) for row in rows[1:]]


def test_a_verified_design_has_every_constraint_s_index_probability_and_design_point(tmp_path):
    front = morbdo.solve(two_loads())
    front.verified(morbdo.verify(two_loads(), front)).save(tmp_path / "result.json")
    front = morbdo.load(tmp_path / "result.json")
    both, one = sheet(front, tmp_path, "Constraints")
    assert (both["constraint"], both["target β"], both["verdict"]) == ("g “both”", 3, "meets")
    assert [both["first-order index β"], one["first-order index β"]] == pytest.approx([3, 4], abs=1e-3)
    assert both["sampled pf"] == pytest.approx(ndtr(-3), rel=0.15)
    points = sheet(front, tmp_path, "Design points")
    assert [(p["constraint"], p["variable"], p["unit"]) for p in points] == [
        ("g “both”", "b", None),
        ("g “both”", "a", "kN"),
        ("g “one”", "b", None),
    ]
    assert [p["design point"] for p in points] == pytest.approx([29.6, 15.4, 36], abs=0.01)
    assert [p["importance"] for p in points] == pytest.approx([0.64, 0.36, 1], abs=1e-3)
    assert morbdo.__version__ in str(list(load_workbook(tmp_path / "design.xlsx")["Run"].values))


def test_a_design_that_is_chosen_from_a_front_keeps_its_own_design_point(tmp_path):
    problem = ReliabilityProblem(
        {"d": Design(0, 99), "load": Design(10, 20, std=2)},
        {"size": "d", "carried": morbdo.Maximize("load")},
        {"g": lambda d, load: load - d},
    )
    front = morbdo.solve(problem, search=morbdo.Gradient(5))
    checked = front.verified(morbdo.verify(problem, front.take([1, 3])))
    for chosen in (front.take(2), checked.take(2), checked.take(3)):
        (point,) = sheet(chosen, tmp_path, "Design points")
        assert (point["mean"], point["design point"]) == pytest.approx(
            (chosen["load"][0], chosen["d"][0]), abs=0.01
        )
    (row,) = sheet(checked.take(2), tmp_path, "Constraints")
    assert "sampled pf" not in row


def test_a_system_has_a_row_of_its_own_and_its_members_no_target(tmp_path):
    front = morbdo.solve(two_loads(), system=True)
    rows = sheet(front.verified(morbdo.verify(two_loads(), front)), tmp_path, "Constraints")
    assert [(row["target β"], row["verdict"]) for row in rows] == [
        *[(None, "in the system")] * 2,
        (3, "meets"),
    ]


def test_a_parallel_system_has_its_joint_design_point(tmp_path):
    problem = ReliabilityProblem(
        {"d": Design(0, 9), "u": Normal(0, 1, size=2)},
        {"size": "d"},
        {"both": morbdo.Parallel(lambda d, u: u - d)},
    )
    front = morbdo.solve(problem)
    for result in (front, front.verified(morbdo.verify(problem, front))):
        points = sheet(result, tmp_path, "Design points")
        assert [p["design point"] for p in points] == pytest.approx([front["d"][0]] * 2, abs=0.01)
        assert sheet(result, tmp_path, "Constraints")[0]["first-order index β"] == pytest.approx(3, abs=0.01)


def test_the_catalogue_is_recorded_as_it_was_when_the_problem_was_solved(tmp_path):
    (file := tmp_path / "rods.csv").write_bytes(RODS)
    problem = ReliabilityProblem(
        {"rod": Catalogue(file, size=2), "P": Normal([100, 40], 10)},
        {"cost": lambda price: price.sum(axis=0)},
        {"g": Constraint("P", upper="area")},
    )
    file.write_bytes(RODS.replace(b"157", b"999"))
    morbdo.solve(problem).save(tmp_path / "result.json")
    front = morbdo.load(tmp_path / "result.json")
    rows = sheet(front, tmp_path, "Catalogues")
    assert front["rod"].tolist() == [["M16", "M12"]]
    assert [row["picked"] for row in rows] == ["yes", "yes", None]
    assert rows[1] == {"label": "M16", "picked": "yes", "area (mm2)": 157, "price": 2}
    cells = [cell for row in load_workbook(tmp_path / "design.xlsx")["Catalogues"] for cell in row]
    assert {"Read from rods.csv.", f"SHA-256: {hashlib.sha256(RODS).hexdigest()}"} <= {c.value for c in cells}
    assert "f" not in {cell.data_type for cell in cells}
    assert morbdo.verify(problem, tmp_path / "design.xlsx").verdicts == ("meets",)


def test_a_design_point_of_no_variable_is_damage(tmp_path):
    morbdo.solve(two_loads()).save(file := tmp_path / "result.json")
    document = json.loads(file.read_text())
    document["result"]["design_points"]["variable"][0] = 7
    file.write_text(json.dumps(document))
    with pytest.raises(morbdo.ProblemError, match="a design point refers"):
        morbdo.load(file)


def test_long_arrays_are_given_in_full_and_a_constraint_has_the_unit_of_what_it_limits(tmp_path):
    spans = tuple(range(1, 15))
    problem = ReliabilityProblem(
        {"d": Design(0, 99), "span": spans, "q": Normal(1, 0.1)},
        {"size": "d"},
        {"g": Constraint("moment", upper="d")},
        quantities={"moment": lambda q, span: q * span},
        units={"moment": "kNm"},
    )
    morbdo.solve(problem).save(tmp_path / "result.json")
    front = morbdo.load(tmp_path / "result.json")
    assert tuple(row["value"] for row in sheet(front, tmp_path, "Arrays")) == spans
    assert {row["unit"] for row in sheet(front, tmp_path, "Constraints")} == {"kNm"}
