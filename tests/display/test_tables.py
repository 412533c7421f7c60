"""Results as columns, CSV files, data frames, text and HTML."""

import csv
import io
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console

import morbdo
from morbdo.display import text
from morbdo.problems.two_bar_truss import problem
from morbdo.tables.write import distinct


def rendered(result, width, encoding="utf-8"):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    Console(file=stream, width=width).print(result, crop=False)
    stream.seek(0)
    return stream.read()


def test_the_csv_file_and_the_frame_hold_every_digit(truss, tmp_path):
    truss.save(tmp_path / "fronts.csv")
    header, *rows = csv.reader((tmp_path / "fronts.csv").read_text().splitlines())
    assert header == ["beta", "d", "H", "volume", "deflection", "g_yielding", "g_buckling"]
    expected = np.vstack([np.column_stack([[f.beta] * len(f), f.X, f.F, f.G]) for f in truss.fronts])
    assert np.array_equal(np.array(rows, dtype=float), expected)
    frame = truss.to_frame()
    assert list(frame) == header
    assert np.array_equal(frame, expected)
    assert truss[5].to_frame().shape == (0, 7)


def test_without_pandas_the_error_says_what_to_install(truss, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        truss.to_frame()


def test_shared_names_get_distinct_columns(make_front):
    front = make_front([[5, 6, 7]], variables=("beta",), objectives=("beta", "c", "g_c"))
    row = {header: column[0] for header, column in front.columns().items()}
    assert row == {"beta": 3, "x_beta": 0, "f_beta": 5, "c": 6, "g_c": 7, "g_g_c": 0}
    assert front["f_beta"] == [5]


@settings(derandomize=True, database=None)
@given(st.lists(st.sampled_from(["a", "x_a", "x_x_a", "b"])))
def test_headers_are_distinct_and_a_name_is_kept_where_it_first_appears(names):
    headers = distinct((name, "x_") for name in names)
    assert len(set(headers)) == len(names)
    assert all(headers[names.index(name)] == name for name in names)


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@SUM(A1)", "\t=a", " =a"])
def test_a_name_is_never_a_formula(make_front, tmp_path, name):
    front = make_front([[-1.5, 2]], objectives=(name, "b"), constraints=(name,))
    front.save(tmp_path / "front.csv")
    front.compare().save(tmp_path / "comparison.csv")
    for file in ("front.csv", "comparison.csv"):
        cells = [cell for row in csv.reader((tmp_path / file).read_text().splitlines()) for cell in row]
        assert f"'{name}" in cells
        assert name not in cells
        assert "-1.5" in cells


def test_names_stay_text_on_the_terminal_and_in_html(make_sweep):
    names = ("[red]a[/red]", "<b>$x$:smile:\x1b[2J")
    fronts = make_sweep({0: [[1, 2]], 3: [[2, 3]]}, objectives=names, units={names[0]: "[/]"})
    for result in (fronts, fronts[3]):
        shown, html = rendered(result, 200), result._repr_html_()
        assert "[red]a[/red] ([/])" in shown
        assert r"<b>$x$:smile:\x1b[2J" in shown
        assert "&lt;b&gt;$x$" in html
        assert "mathjax_ignore" in html


def test_tables_fit_80_columns(truss, verification):
    for result in (truss, truss[3], truss.compare(), verification):
        lines = rendered(result, 80).splitlines()
        assert max(map(len, lines)) <= 80
        assert all(line == line.rstrip() for line in lines)


def test_numbers_stay_whole_however_narrow_the_terminal(truss):
    shown = rendered(truss.compare(), 20)
    assert text.number(truss[3]["volume"][0]) in shown
    assert "+89.3 %" in shown


def test_an_ascii_terminal_gets_symbols_spelled_out(truss):
    shown = rendered(truss, 80, "ascii")
    assert "beta" in shown
    assert "(mm3)" in shown


def test_a_notebook_shows_the_ends_of_a_long_front(make_front):
    html = make_front(np.column_stack([range(100), range(100, 0, -1)]))._repr_html_()
    assert html.count("<tr>") == 22
    assert ">99<" in html


def test_each_repr_says_what_the_result_holds(truss, verification):
    assert repr(truss) == "<Sweep of volume, deflection; β (designs): 0 (10), 2 (10), 3 (10), 5 (0)>"
    assert repr(truss[3]).startswith("<Front β = 3: 10 designs; volume 1,087,")
    assert "d=80, H=1000" in repr(truss[3].best("deflection"))
    assert truss[5].message in repr(truss[5])
    assert repr(verification) == "<Verification at β = 3 (pf 1.35e-03): meets 2, misses 1>"


def test_a_verification_gives_a_verdict_a_design_and_states_its_tolerance(verification):
    rows = [line.split() for line in str(verification).splitlines() if "yielding" in line]
    assert [row[-1] for row in rows] == ["misses", "meets", "meets"]
    assert "Tolerance 20 %" in str(verification)
    frame = verification.to_frame()
    assert list(frame["verdict"]) == ["misses", "meets", "meets"]
    assert np.array_equal(frame["pf_high_buckling"], verification.pf_high[:, 1])


def test_a_deterministic_constraint_governs_only_where_it_is_broken(verification):
    holds = np.array([[False, True], [True, True], [True, True]])
    changed = replace(verification, targets=np.array([0.0, 1.0]), at_means=holds)
    assert list(changed.governing) == [0, 1, 1]
    assert "yielding*" in str(changed)


def test_an_assessment_is_a_table_too():
    assessment = morbdo.assess(problem, [[50, 750], [80, 1000]])
    assert repr(assessment) == "<Assessment at β = 3: met by 1 of 2 designs>"
    assert list(assessment.to_frame()["meets"]) == [False, True]
    assert "misses" in str(assessment)


def test_results_with_no_designs_or_no_constraints_still_show(truss):
    free = morbdo.ReliabilityProblem({"x": morbdo.Design(0, 1, std=0.1)}, {"f": "x"})
    for result in (morbdo.verify(problem, truss[5]), morbdo.verify(free, [0.5]), morbdo.assess(free, [0.5])):
        assert len(result.to_frame()) == len(result)
        assert type(result).__name__ in str(result)


def test_only_results_of_an_optimisation_are_saved_as_json(verification, tmp_path):
    with pytest.raises(morbdo.ProblemError, match=r"must end in \.csv"):
        verification.save(tmp_path / "verification.json")


def test_a_front_is_found_by_the_digits_shown_of_its_target(make_sweep):
    fronts = make_sweep({0: [[1]], 3.090232306168: [[2]]})
    assert fronts[3.09023].beta == 3.090232306168
    with pytest.raises(KeyError, match=r"It has 0, 3\.09023"):
        fronts[3.09]


@pytest.mark.parametrize(
    ("value", "shown"), [(1087777.4, "1,087,777"), (1.110177, "1.1102"), (-0.0, "0"), (2.5e-7, "2.5e-07")]
)
def test_numbers_are_shown_to_five_figures(value, shown):
    assert text.number(value) == shown


def test_a_remark_that_differs_only_in_its_figures_is_made_once(make_front):
    notes = {0: ("'g1' failed at 1 point.",), 2: ("'g1' failed at 1,200 points.", "'g2' failed at 5 points.")}
    fronts = tuple(make_front([[1]], beta, notes=notes[beta]) for beta in notes)
    assert morbdo.Sweep(fronts, {0: 1, 2: 1}).remarks == (
        "β = 0: 'g1' failed at 1 point. Likewise for β = 2.",
        "β = 2: 'g2' failed at 5 points.",
    )


def test_ten_constraints_and_ten_variables_stay_readable_at_80_columns(make_sweep):
    X = np.pi * 10.0 ** np.arange(-3, 7) * [[1], [2]]
    fronts = make_sweep(
        {0: [[1, 2], [2, 1]], 3: [[2, 3], [3, 2]]},
        X=X,
        variables=tuple(f"thickness_{i}" for i in range(10)),
        constraints=tuple(f"deflection_{i}" for i in range(10)),
        binding=np.ones((2, 10), dtype=bool),
        targets=np.full(10, 3.0),
    )
    for result in (fronts, fronts[3]):
        lines = rendered(result, 80).splitlines()
        assert max(map(len, lines)) <= 80
        assert len(lines) < 24
    assert all(text.number(value) in rendered(fronts[3], 80).split() for value in X.flat)


def test_a_system_is_judged_as_a_whole(verification):
    system = replace(verification, system_target=3.0, members=np.array([True, True]))
    high = verification.pf_system_high * [1e-9, 1, 1]
    assert replace(system, pf_system_high=high).verdicts == ("meets", "meets", "meets")
    assert (
        replace(system, pf_system_low=np.full(3, 0.5), pf_system_high=np.ones(3)).verdicts == ("misses",) * 3
    )
    assert "system pf" in str(system)
