"""The report in Chromium. `visit` fails a test on any console message or network request."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from report_page import card, downloaded, drag, drawn, on_screen, overflows

import morbdo
from morbdo.api.designs import read_designs
from morbdo.cli import main
from morbdo.display import text
from morbdo.problems.two_bar_truss import problem

SAMPLES = Path(__file__).parents[1] / "files"


def test_caps_the_card_and_the_download_show_the_results_own_numbers(visit, truss):
    check = morbdo.verify(problem, truss[3].take(0))
    page, front = visit(truss.verified(check)), truss[3]
    assert "1,087,777 mm³ (+89.3 %)" in page.inner_text(".headline")
    assert truss[5].message in page.inner_text(".statuses")
    assert card(page)["yielding"] == "at the limit"
    assert card(page)["buckling"] == f"{text.number(-front.G[0, 1], 4)} MPa"
    assert f"sampled pf {text.probability(check.pf[0, 0])}" in page.inner_text("#card")

    page.get_by_role("checkbox", name="β = 0").uncheck()
    page.get_by_role("spinbutton", name="deflection at most").fill("1.3")
    page.get_by_role("spinbutton", name="H at most").fill("950")
    kept = {b: truss[b].X[(truss[b]["deflection"] <= 1.3) & (truss[b]["H"] <= 950)] for b in (2, 3)}
    count = sum(map(len, kept.values()))
    assert page.inner_text("#count") == f"{count} of 30 designs"
    assert page.locator("#designs tbody tr").count() == len(drawn(page)[0]) == count > 2
    found = read_designs(problem, downloaded(page)).by_target(0)
    assert {b: rows.X.tolist() for b, rows in found.items()} == {b: X.tolist() for b, X in kept.items()}
    best = front.best("volume", {"deflection": 1.3})
    assert page.inner_text("#card h3") == f"β = 3, row {best.rows[0]}"

    page.get_by_role("button", name="Clear the caps").click()
    assert len(drawn(page)[0]) == 20
    page.mouse.click(*on_screen(page, *truss[2].F[1]))
    page.get_by_role("heading", name="β = 2, row 1").wait_for()
    assert card(page)["volume"] == f"{text.number(truss[2].F[1, 0])} mm³"
    assert card(page)["d"] == f"{text.number(truss[2].X[1, 0])} mm"

    drag(page, (1.0e6, 1.7), (1.3e6, 1.2))
    page.get_by_text("20 of 30 designs").wait_for(state="detached")
    cap = float(page.get_by_role("spinbutton", name="volume at most").input_value())
    assert cap == pytest.approx(1.3e6, rel=0.01)
    assert 0 < len(drawn(page)[0]) < 20


def test_the_keyboard_alone_will_do(visit, truss):
    page = visit(truss[3], width=390)
    assert not overflows(page)
    page.get_by_role("button", name="Next design").press("Enter")
    page.keyboard.press("Enter")
    assert page.inner_text("#card h3") == "β = 3, row 2"
    page.get_by_role("button", name="Show β = 3, row 7").press("Space")
    assert card(page)["H"] == f"{text.number(truss[3].X[7, 1])} mm"
    page.get_by_role("slider", name="volume at most").press("ArrowLeft")
    assert page.inner_text("#count") == "9 of 10 designs"
    page.get_by_role("button", name="deflection (mm)").press("Enter")
    assert page.locator("#designs tbody th").first.inner_text() == "8"


def test_names_stay_text_in_the_page_and_the_download(visit, hostile):
    page, tag = visit(hostile), "</script><b>x"
    assert page.title() == page.inner_text("h1") == tag
    assert page.locator("b:text-is('x'), i").count() == 0
    assert page.text_content(".chart .xtitle") == f"{tag} (<b>)"
    assert page.text_content(".chart .ytitle") == "<!--$a$"
    page.mouse.move(*on_screen(page, 1, 3))
    assert f"{tag} 1 <b>" in page.text_content(".hovertext")
    assert card(page)["=1+1"] == tag

    page.get_by_role("checkbox", name=tag).uncheck()
    header, *rows = csv.reader(downloaded(page).read_text("utf-8-sig").splitlines())
    assert header[:4] == ["beta", "'=1+1", "%{x}<i>", tag]
    assert [row[:3] for row in rows] == [["3", "'=1+1", "8.5"], ["0", "'=1+1", "8.5"]]


def test_three_objectives_with_arrays_and_what_drives_the_risk(visit, make_front):
    G = np.tile(-np.arange(500.0), (3, 1)) - [[0], [2], [2]]
    front = make_front(
        [[1, 9, 5], [2, 6, 7], [3, 3, 9]],
        maximized=(False, False, True),
        X=np.linspace(1, 2, 20) * [[1], [2], [3]],
        variables=tuple(f"A[{i}]" for i in range(20)),
        constraints=tuple(f"yielding[{i}]" for i in range(500)),
        G=G,
        binding=G >= -1,
        targets=np.full(500, 3.0),
        random_variables=("P", "fy"),
        binding_importance=np.array([[0.7, 0.3], [0.9, 0.1]]),
    )
    page = visit(front)
    assert (card(page)["A (20 elements)"], card(page)["yielding"]) == ("1 to 2", "2 of 500 at the limit")
    assert page.inner_text(".drivers").split() == ["P", "80", "%", "fy", "20", "%"]
    drag(page, (1.8, 0.6), (2.1, -0.05))  # along the better part of the maximised objective
    page.get_by_text("2 of 3 designs").wait_for()
    assert drawn(page) == [[1, 2]] * 4
    assert "least margin at yielding[0], of 500" in page.inner_text("#card")
    page.get_by_text("Caps on the design variables").click()
    page.get_by_role("spinbutton", name="A at most").fill("5")
    assert drawn(page) == [[1]] * 4


def test_several_results_of_which_one_is_old(visit, make_sweep, tmp_path):
    old = SAMPLES / "format_1.json"
    new = make_sweep({3: [[1.2, 2e6]]}, objectives=("deflection", "volume"))
    new.save(tmp_path / "new.json")
    assert main(["report", str(old), str(tmp_path / "new.json"), "--out", str(tmp_path / "r.html")]) == 0
    page = visit(tmp_path / "r.html")
    assert page.inner_text("#count") == "7 of 7 designs"
    page.get_by_role("button", name="Show new, β = 3, row 0").click()
    assert card(page)["volume"] == "2,000,000 mm³"
    (row,) = csv.DictReader(downloaded(page, "Download this design").read_text("utf-8-sig").splitlines())
    assert (row["result"], row["volume"], row["x"]) == ("new", "2000000", "0")


def test_one_objective_is_drawn_against_beta_and_no_design_needs_no_chart(visit, make_sweep, truss):
    free = {"constraints": (), "targets": np.empty(0)} | dict.fromkeys(
        ("G", "binding"), np.empty((1, 0), bool)
    )
    fronts = make_sweep({0: [[10]], 3: [[12]]})
    page = visit(replace(fronts, fronts=tuple(replace(front, **free) for front in fronts.fronts)))
    assert "+20.0 %" in page.text_content(".chart")
    assert "No design was found" in visit(truss[5]).inner_text(".headline")


def test_a_surrogate_s_evidence_and_the_elements_of_a_short_array(visit):
    fronts = morbdo.load(SAMPLES / "format_2.json")
    page = visit(fronts)
    assert fronts[3].surrogate.summary in page.inner_text(".statuses")
    assert page.locator(".evidence .point").count() >= len(fronts[3].surrogate.found) > 0
    assert (card(page)["section"], card(page)["yielding[1]"]) == ("S 1", "at the limit")


def test_the_download_keeps_a_systems_target_and_the_card_pools_no_different_ones(visit):
    links = morbdo.ReliabilityProblem(
        {"d": morbdo.Design(0, 9), "u": morbdo.Normal(0, 1, size=3)},
        {"size": "d"},
        {
            "pair": lambda d, u: u[:2] - d,
            "sag": morbdo.Constraint(lambda d, u: u[2] + 2 - d, beta=1.5),
        },
    )
    each = morbdo.solve(links, 3.8)
    page = visit(each.verified(morbdo.verify(links, each)))
    assert "own target β = 1.5 (pf 6.68e-02)" in page.inner_text("#card")
    assert not [row for row in card(page) if row.startswith("system")]
    assert morbdo.verify(links, downloaded(page)).verdicts == ("meets",)

    whole = replace(each, settings={**each.settings, "system": True})  # which the pair misses twofold
    found = morbdo.verify(links, downloaded(visit(whole)))
    assert (found.system_target, found.verdicts) == (3.8, ("misses",))
