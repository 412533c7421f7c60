"""Arrays and catalogues in results, their tables and their files."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import load_workbook

import morbdo
from morbdo.api.designs import read_designs
from morbdo.elements import element_names
from morbdo.figures.canvas import new_figure
from morbdo.results.elements import whole_names

SECTIONS = {"IPE 100": {"area": 10}, "=HEA": {"area": 21}}


@pytest.fixture(scope="module")
def wide(make_front):
    """Ten designs with a catalogue, 40 sizes and 5,000 constraints, of which the first 7 bind."""
    rng = np.random.default_rng(0)
    G = -rng.uniform(1, 2, (10, 5000))
    G[:, :7] = 0
    return make_front(
        rng.uniform(size=(10, 2)),
        X=np.column_stack([np.arange(10) % 2, rng.uniform(1, 2, (10, 40))]),
        variables=("section", *element_names("A", 40)),
        labels={"section": tuple(SECTIONS)},
        constraints=tuple(element_names("yielding", 5000)),
        G=G,
        binding=G == 0,
        working=np.full(G.shape, 3.0),
        targets=np.full(5000, 3.0),
        units={"A": "mm²"},
        random_variables=("P", "fy"),
        binding_importance=rng.dirichlet([1, 1], 70),
    )


@given(st.lists(st.sampled_from(["a", "a[0]", "a[1]", "a[2]", "b[0]", "[0]", "a[0][0]"])))
def test_runs_lose_no_name(names):
    assert [each for name, size in whole_names(names) for each in element_names(name, size)] == names


def test_an_array_is_designs_by_size_and_a_catalogue_its_labels(wide):
    assert np.array_equal(wide["A"], wide.X[:, 1:])
    assert np.array_equal(wide["A[3]"], wide.X[:, 4])
    assert wide["yielding"].shape == (10, 5000)
    assert list(wide["section"][:2]) == list(wide.to_frame()["section"][:2]) == list(SECTIONS)
    with pytest.raises(KeyError, match="Did you mean 'A'"):
        wide["a"]


def test_chosen_designs_keep_their_rows_and_their_importance(wide):
    chosen = wide.take([2, 5, 8]).take([1, 2])
    assert list(chosen.rows) == [5, 8]
    assert np.array_equal(chosen.importance, wide.importance[[5, 8]])
    assert chosen.numbered([8]) == wide.take(8)
    assert [line.split()[0] for line in str(chosen).splitlines() if "IPE" in line] == ["8"]


def test_summaries_stay_short(wide, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    for result in (wide, wide.best(), wide.compare()):
        lines = str(result).splitlines()
        assert "yielding: 7 of 5,000 bind" in str(result)
        assert len(lines) < 30
        assert max(map(len, lines)) <= 80
    assert "section==HEA" in repr(wide.take(1))
    assert len(repr(wide.take(1))) < 150


def test_files_stay_small_and_lose_nothing(wide, tmp_path):
    wide.save(path := tmp_path / "wide.json")
    assert morbdo.load(path) == wide
    assert path.stat().st_size < 11 * wide.G.size + 100_000
    wide.save(tmp_path / "wide.xlsx")
    assert load_workbook(tmp_path / "wide.xlsx")["β = 3"].max_column < 50


@pytest.mark.parametrize("name", ["wide.csv", "wide.xlsx"])
def test_tables_show_labels_and_take_them_back(wide, tmp_path, name):
    problem = morbdo.ReliabilityProblem(
        {"section": morbdo.Catalogue(SECTIONS), "A": morbdo.Design(1, 2, size=40)},
        {"f0": "area"},
        units={"A": "mm²"},
    )
    wide.take([0, 1]).save(path := tmp_path / name)
    assert np.array_equal(read_designs(problem, path).X, wide.X[:2])
    if name.endswith(".csv"):
        assert [row[1] for row in csv.reader(path.read_text().splitlines())] == [
            "section",
            "IPE 100",
            "'=HEA",
        ]


def test_a_label_outside_the_catalogue_is_damage(wide, tmp_path):
    replace(wide.take(1), labels={"section": ("only",)}).save(path := tmp_path / "wide.json")
    with pytest.raises(morbdo.ProblemError, match=r"damaged.*catalogue"):
        morbdo.load(path)


def test_a_figure_names_the_labels_and_gives_a_long_array_one_panel(wide):
    section, sizes, _ = wide.plot_variables(new_figure()).figure.axes
    assert [label.get_text() for label in section.get_yticklabels()] == list(SECTIONS)
    assert sizes.get_ylabel() == "A (mm²)"
    assert np.array_equal(sizes.collections[0].get_segments()[3][:, 1], wide["A"][3])
