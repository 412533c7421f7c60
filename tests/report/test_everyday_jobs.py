"""Everyday jobs in the browser: each number stands under its own name, and no claim goes too far."""

import csv
import json

import numpy as np
import pytest
from report_page import card, downloaded, drag, drawn

import morbdo
from morbdo import Constraint, Design, Kriging, Normal, ReliabilityProblem
from morbdo.cli import main
from morbdo.display import text

ROD = ReliabilityProblem(
    {"d": Design(0, 9), "u": Normal(0, 1)},
    {"size": "d"},
    {"g": Constraint("load", upper="d")},
    quantities={"load": morbdo.pointwise(lambda u: u + 1)},
)


@pytest.fixture
def together(visit, tmp_path):
    def together(**results):
        for name, result in results.items():
            result.save(tmp_path / f"{name}.json")
        files = [str(tmp_path / f"{name}.json") for name in results]
        assert main(["report", *files, "--out", str(tmp_path / "r.html")]) == 0
        return visit(tmp_path / "r.html")

    return together


def show(page, name):
    page.get_by_role("button", name=f"Show {name},").first.click()
    return card(page)


def cap(page, name):
    return page.get_by_role("spinbutton", name=name)


def test_each_result_keeps_its_unit(together, make_front):
    page = together(
        a=make_front([[1, 2]], X=np.array([[53.2]]), units={"x": "mm"}),
        b=make_front([[2, 1]], X=np.array([[0.0532]]), units={"x": "m"}),
    )
    assert (show(page, "a")["x"], show(page, "b")["x"]) == ("53.2 mm", "0.0532 m")
    assert {"x (mm) in a", "x (m) in b"} <= set(page.locator("#designs thead th").all_inner_texts())
    rows = csv.DictReader(downloaded(page).read_text("utf-8-sig").splitlines())
    assert [(row["x (mm)"], row["x (m)"]) for row in rows] == [("53.2", ""), ("", "0.0532")]


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_number_in_one_result_and_a_catalogue_in_the_other(together, make_front, order):
    results = {
        "a": make_front([[1, 2]], X=np.array([[15.5]])),
        "b": make_front([[2, 1]], X=np.array([[1.0]]), labels={"x": ("M12", "M16")}),
    }
    page = together(**{name: results[name] for name in order})
    assert (show(page, "a")["x"], show(page, "b")["x"]) == ("15.5", "M16")


def test_two_results_at_one_target_are_told_apart(together, make_front):
    each, whole = make_front([[1, 2, 3], [2, 1, 3]]), make_front([[4, 5, 6]], settings={"system": True})
    page = together(each=each, whole=whole)
    headline = page.inner_text(".headline")
    assert "In “each”, at β = 3, which allows each constraint 1 failure in 741, the best f0 is 1," in headline
    assert (
        "In “whole”, at β = 3, which allows the system as a whole 1 failure in 741, the best f0 is 4"
        in headline
    )
    lines = page.eval_on_selector(".parallel", "({ data }) => data.filter((t) => t.name).map((t) => t.line)")
    assert len({line["color"] for line in lines}) == len({line["dash"] for line in lines}) == 2
    assert "whole, β = 3, system" in page.inner_text("#targets")


def test_an_objective_that_the_first_result_lacks_is_shown(together, make_front):
    two, three = make_front([[1, 2]]), make_front([[2, 1, 7.5]], units={"f2": "kg"})
    page = together(two=two, three=three)
    assert "three was also optimised for f2" in page.inner_text(".statuses")
    assert show(page, "three")["f2"] == "7.5 kg"
    with pytest.warns(morbdo.MorbdoWarning, match="also optimised for f2"):
        two.compare(three)


def test_an_array_names_the_element_that_has_the_highest_probability(visit):
    margin, scatter = np.full(14, 9.0), np.ones(14)
    margin[3], scatter[3], margin[9] = 0.05, 0.01, 3.5  # β = 5 and 3.5, with g = −0.02 and −0.5 at the target
    problem = ReliabilityProblem(
        {"d": Design(0, 1), "u": Normal(0, 1), "margin": tuple(margin), "scatter": tuple(scatter)},
        {"size": "d"},
        {"g": lambda d, u, margin, scatter: scatter * u - margin - d},
    )
    front = morbdo.solve(problem)
    check = morbdo.verify(problem, front)
    words = visit(front.verified(check)).inner_text("#card")
    assert f"least margin at g[3], of 14; highest sampled pf {text.probability(check.pf[0, 9])}" in words
    assert ") at g[9]" in words


def test_each_member_of_a_catalogue_array_has_its_section_and_says_whether_it_binds(visit, make_front):
    names, picks = [f"B{i + 1}" for i in range(13)], np.arange(13) % 2
    front = make_front(
        [[1]],
        X=picks[None] * 1.0,
        variables=tuple(f"beam[{i}]" for i in range(13)),
        labels={f"beam[{i}]": ("IPE 200", "IPE 300") for i in range(13)},
        constraints=tuple(f"bending[{i}]" for i in range(13)),
        G=-1.0 * (np.arange(13)[None] < 11),
        binding=np.arange(13)[None] >= 11,
        targets=np.full(13, 3.0),
        working=np.full((1, 13), 3.0),
        element_labels={"beam": tuple(names), "bending": tuple(names)},
    )
    page = visit(front)
    assert card(page)["beam (13 elements)"] == "7 × IPE 200, 6 × IPE 300"
    listed = [" ".join(line.split()) for line in page.locator("#card .aside li").all_inner_texts()]
    assert listed[:2] == ["beam “B1” IPE 200", "beam “B2” IPE 300"]
    assert listed[13:] == ["bending “B12”", "bending “B13”"]
    assert "bending binds at: B12; B13" in str(front)


def claims(page, result):
    """The page's claim, which the terminal must make too."""
    said = page.inner_text("#verification")
    assert said.partition(" Not verified")[0] in " ".join(str(result).split())
    return page.inner_text("body")


def test_an_unconfirmed_surrogate_is_not_said_to_meet_its_target(visit):
    with pytest.warns(morbdo.MorbdoWarning):
        front = morbdo.solve(ROD, surrogate=True, max_calls=6)
    page = visit(front)
    assert front.unconfirmed
    assert "meet" not in claims(page, front).replace("has met", "")
    assert "may miss their β" in page.inner_text("#card .warning")
    assert "unconfirmed" in downloaded(page).read_text("utf-8-sig")


def test_a_calibrated_run_is_not_said_to_meet_its_target_to_first_order(visit):
    front = morbdo.solve(ROD, calibrate=True)
    words = claims(visit(front), front)
    assert "meets its β as calibrated by sampling" in words
    assert "β to first order" not in words


def test_sampling_on_a_surrogate_is_called_that_everywhere(visit):
    front = morbdo.solve(ROD)
    front = front.verified(morbdo.verify(ROD, front, surrogate=Kriging()))
    words = claims(visit(front), front)
    assert words.count("by sampling") == words.count("by sampling on a surrogate") == 4


def test_what_is_outside_the_system_is_named(visit):
    problem = ReliabilityProblem(
        {"d": Design(0, 9), "u": Normal(0, 1, size=3)},
        {"size": "d"},
        {"pair": lambda d, u: u[:2] - d, "sag": Constraint(lambda d, u: u[2] + 2 - d, beta=1)},
    )
    front = morbdo.solve(problem, system=True)
    page, outside = (
        visit(front.verified(morbdo.verify(problem, front))),
        "Outside the system: sag (β = 1, or 1 in 6.3).",
    )
    assert outside in page.inner_text(".headline")
    assert outside in page.inner_text("#card")
    assert outside in " ".join(str(front).split())
    assert "as a whole" not in page.inner_text("body")


def test_a_cap_that_leaves_no_design_at_the_highest_target_says_so(visit, make_sweep):
    page = visit(make_sweep({2: [[1, 3], [2, 2]], 3: [[3, 3], [4, 2]]}))
    assert page.locator("#card .warning").count() == 0
    cap(page, "f0 at most").fill("2.5")
    assert page.inner_text("#card h3") == "β = 2, row 0"
    assert "The caps leave no design at β = 3" in page.inner_text("#card .warning")


def test_a_typed_comma_is_read_as_meant_or_asked_about(visit, make_front):
    page = visit(make_front([[1, 4], [2, 3], [1200, 2], [2e6, 1]]))
    field = cap(page, "f0 at most")
    for typed, count in {"1,3": 1, "1.3": 1, "1,200,000": 3, "1.200,5": 3, "1 199": 2, "0,300": 0}.items():
        field.clear()
        field.press_sequentially(typed)
        assert (page.inner_text("#count"), field.input_value()) == (f"{count} of 4 designs", typed)
    field.fill("1,300")
    assert page.inner_text("#count") == "4 of 4 designs"
    assert "Is that 1300 or 1.3?" in page.inner_text("#objective-caps")


def test_the_fields_and_the_filter_agree(visit, make_front):
    F = np.array([[1.2345, 9], [2, 7], [3, 5], [4, 3], [5.4321, 1]])
    page = visit(make_front(F))
    field, report = cap(page, "f0 at most"), page.url
    field.fill("2.5")
    drag(page, (1.1, 9.2), (4.5, 2))
    page.get_by_text("4 of 5 designs").wait_for()
    assert float(field.input_value()) == pytest.approx(4.5, abs=0.05)

    page.goto("data:text/html,elsewhere")
    page.go_back()
    page.wait_for_selector("body[data-ready]")
    assert (page.url, len(drawn(page)[0])) == (report, (F[:, 0] <= float(field.input_value() or "inf")).sum())

    page.get_by_role("button", name="Clear the caps").click(force=True)
    slider = page.get_by_role("slider", name="f0 at least")
    slider.scroll_into_view_if_needed()
    box = slider.bounding_box()
    left, right, y = box["x"] + 8, box["x"] + box["width"] - 8, box["y"] + box["height"] / 2
    for start, end, count in ((left, right + 30, 1), (right, left - 30, 5)):
        page.mouse.move(start, y)
        page.mouse.down()
        page.mouse.move(end, y, steps=4)
        page.mouse.up()
        assert page.inner_text("#count") == f"{count} of 5 designs"


def test_a_slider_for_whole_numbers_takes_whole_steps(visit, make_front):
    page = visit(make_front([[1.5, 4.5], [2.5, 3.5], [3.5, 2.5], [4.5, 1.5]]))
    page.get_by_role("slider", name="x at most").press("ArrowLeft")
    assert (cap(page, "x at most").input_value(), page.inner_text("#count")) == ("2", "3 of 4 designs")
    cap(page, "x at most").press("ArrowDown")
    assert cap(page, "x at most").input_value() == "1"


def test_a_target_is_chosen_by_the_digits_on_the_card(visit, tmp_path, capsys):
    fronts = morbdo.sweep(ROD, pf=[1e-3])
    fronts.save(tmp_path / "result.json")
    assert visit(fronts).inner_text("#card h3") == "β = 3.09, row 0"
    assert main(["choose", str(tmp_path), "--beta", "3.09", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["beta"] == fronts.fronts[-1].beta
    assert main(["choose", str(tmp_path), "--beta", "3.1"]) == 2


def test_the_card_says_which_members_make_the_likeliest_failure(visit):
    problem = ReliabilityProblem(
        {"d": Design(0, 9), "u": Normal([0, -3, 0], 1)},
        {"size": "d"},
        {"collapse": morbdo.Parallel("ties", failures=2)},
        quantities={"ties": lambda d, u: u - d},
        labels={"ties": ["left", "middle", "right"]},
    )
    assert "likeliest to fail by ties “left”, ties “right”" in visit(morbdo.solve(problem)).inner_text(
        "#card"
    )
