"""Every user of tables says the guesses that change a number, and refuses only the cells that it reads."""

import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

import morbdo
from morbdo import Catalogue, Design, MorbdoWarning, Normal, ProblemError, ReliabilityProblem
from morbdo.surrogate.earlier import EarlierRuns

pytestmark = pytest.mark.may_warn("which are few")

STRENGTHS = [355.0, 362.0, 371.0, 349.0, 366.0, 358.0, 380.0, 352.0, 361.0, 369.0, 344.0, 363.0]
SPECIMENS = "specimen,fy\n" + "".join(f"S{i},{value}\n" for i, value in enumerate(STRENGTHS))


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "table.csv").write_text(text, "utf-8")
        return path

    return write


@pytest.fixture(params=["path", "frame"])
def table(request, file):
    return file if request.param == "path" else lambda text: pd.read_csv(io.StringIO(text))


@pytest.fixture
def book(tmp_path):
    def write(rows, formats=None, edits=()):
        """A workbook as openpyxl saves it. The `edits` of its XML make it what other programs save."""
        workbook, saved = Workbook(), io.BytesIO()
        for row in rows:
            workbook.active.append(row)
        for cell, shown in (formats or {}).items():
            workbook.active[cell].number_format = shown
        workbook.save(saved)
        with zipfile.ZipFile(saved) as old, zipfile.ZipFile(path := tmp_path / "book.xlsx", "w") as new:
            for name in old.namelist():
                xml = old.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
                for before, after in edits:
                    xml = xml.replace(before, after)
                new.writestr(name, xml)
        return path

    return write


def choice(catalogue, objective="area", **options):
    return ReliabilityProblem({"size": catalogue}, {"f": objective}, {"g": objective}, **options)


def columns(source):
    return {name: list(values) for name, values in Catalogue(source).columns.items()}


def designs(source):
    return morbdo.assess(ReliabilityProblem({"A": Design(0, 500)}, {"f": "A"}), source).X[:, 0].tolist()


def bar():
    return ReliabilityProblem(
        {"A": Design(50, 500), "F": Normal(21e3, 2.1e3)},
        {"area": "A"},
        {"yielding": morbdo.Constraint("s", upper=210)},
        quantities={"s": morbdo.pointwise(lambda A, F: F / A)},
    )


def runs(source):
    problem = bar()
    (function,) = problem.graph.functions
    return np.hstack(EarlierRuns(source, problem, [function]).of(function, np.zeros(2))[1:]).tolist()


def test_a_frame_whose_positions_could_be_its_diameters_gets_a_warning(file):
    diameters = [6, 8, 10, 12, 14, 16, 20, 25, 28, 32]
    frame = pd.DataFrame({"d": diameters, "area": np.pi / 4 * np.square(diameters)})
    with pytest.warns(MorbdoWarning, match=r"label 6 is the row with d = 20.*set_index\('d', drop=False\)"):
        Catalogue(frame)
    for rows in (frame.set_index("d", drop=False), file(frame.to_csv(index=False))):
        assert morbdo.assess(choice(Catalogue(rows), "d"), {"size": 8}).G[0, 0] == 8
    assert Catalogue(frame.rename_axis("row")).labels[8] == "8"
    with pytest.raises(ProblemError, match="the catalogue lacks"):
        morbdo.assess(choice(Catalogue(frame[:3])), {"size": 8})


@pytest.mark.parametrize("labels", [("# 3", "# 4", "# 5", "#10"), ("# 3", "# 4", "# 5", "# 6")])
def test_labels_may_start_like_comments(file, labels):
    rows = "".join(f"{label},{i}\n" for i, label in enumerate(labels))
    catalogue = Catalogue(file(f"# Reinforcing bars\nbar,area\n# as delivered, in May\n{rows}"))
    assert (catalogue.labels, list(catalogue.columns["area"])) == (labels, [0, 1, 2, 3])
    picks = file(f"size\n{labels[1]}\n# a note\n{labels[3]}\n")
    assert morbdo.assess(choice(catalogue), picks).G.tolist() == [[1], [3]]


def test_numbered_specimens_and_designs_are_no_comments(file):
    assert Normal.fit(file(SPECIMENS.replace("S", "# "))).mean == pytest.approx(np.mean(STRENGTHS))
    assert designs(file("name,A\n# 1,130\n# 2,140\n")) == [130, 140]


def test_a_row_that_is_commented_out_stays_out(file):
    assert designs(file("A,note\n130,a\n# 135,b\n140,c\n")) == [130, 140]
    assert Catalogue(file("bar,area\nM6,20\n# M8,37\nM10,58\n")).labels == ("M6", "M10")
    with pytest.warns(MorbdoWarning, match=r"row 3 \('# 8'\), taken for a comment"):
        assert Catalogue(file("bar,area\nM6,20\n# 8,37\nM10,58\n")).labels == ("M6", "M10")


@pytest.mark.parametrize(
    "beneath",
    [
        "Min,344\nMax,380\n",
        "\nn,12\nAvg.,360.8\nStd. dev.,10\nCoV,0.03\n",
        "Max. value (MPa):,380\n",
        "Min fy,344\nσ,10\n",
    ],
)
def test_statistics_beneath_test_results_are_no_specimens(table, beneath):
    with pytest.warns(MorbdoWarning, match="skipped row 1[345].*a summary"):
        fitted = Normal.fit(table(SPECIMENS + beneath), column="fy")
    assert (fitted.mean, fitted.std) == pytest.approx((np.mean(STRENGTHS), np.std(STRENGTHS)))


def test_statistics_are_found_in_an_index_and_behind_a_running_number(file):
    frame = pd.read_csv(io.StringIO(SPECIMENS + "Min,344\nMax,380\n"))
    for data, column in [(frame.set_index("specimen")["fy"], None), (file(frame.to_csv()), "fy")]:
        with pytest.warns(MorbdoWarning, match="'Min'.*'Max'"):
            assert Normal.fit(data, column).std == pytest.approx(np.std(STRENGTHS))


def test_a_statistic_beneath_its_name_is_refused(file):
    with pytest.raises(ProblemError, match=r"row 5.*'Mean' is not a finite number"):
        Normal.fit(file("fy\n355\n360\n350\nMean\n355\n"))


def test_rows_that_are_only_named_like_statistics_are_kept(table):
    lettered = "".join(f"{letter},{value}\n" for letter, value in zip("CDEFGHIJKLMN", STRENGTHS, strict=True))
    assert Normal.fit(table(f"specimen,fy\n{lettered}")).mean == pytest.approx(np.mean(STRENGTHS))
    assert Catalogue(table("pipe,wall\nXS,5\nXXS,11\nSTD,4\nMax,14\n")).labels == ("XS", "XXS", "STD", "Max")
    assert designs(table("name,A\nlight,100\nmedian,120\nheavy,140\n")) == [100, 120, 140]


def test_extremes_beneath_runs_are_no_runs(table):
    with pytest.warns(MorbdoWarning, match="'Min'.*'Max'"):
        assert runs(table("run,A,F,s\na,1,8,8\nb,2,6,3\nMin,1,6,3\nMax,2,8,8\n")) == [[1, 8, 8], [2, 6, 3]]


AS_XLSXWRITER = [("<v></v>", "<v>0</v>")]
COMPUTED = [*AS_XLSXWRITER, ('fullCalcOnLoad="1"', "")]


@pytest.mark.parametrize("edits", [[], AS_XLSXWRITER], ids=["empty", "zero"])
def test_a_formula_that_was_never_computed_is_refused_where_it_is_read(book, edits):
    path = book([["bar", "area", "mass"], ["a", 10, "=B2*7.85"], ["b", 20, "=B3*7.85"]], edits=edits)
    assert morbdo.assess(choice(Catalogue(path)), {"size": "b"}).G[0, 0] == 20
    with pytest.raises(ProblemError, match=r"reads the column 'mass'.*formula in C2 was never computed"):
        choice(Catalogue(path), "mass")
    path = book(
        [["A", "F", "s"], *([1, value, value] for value in STRENGTHS), ["=A2", 1, "=B2"]], edits=edits
    )
    for read in (designs, runs, lambda path: Normal.fit(path, column="s")):
        with pytest.raises(ProblemError, match=r"formula in [AC]14 was never computed"):
            read(path)


def test_a_formula_may_have_been_computed_as_zero(book):
    assert columns(book([["bar", "gap"], ["a", "=1-1"], ["b", 2]], edits=COMPUTED)) == {"gap": [0, 2]}


@pytest.mark.parametrize(("header", "values"), [("A (%)", [5, 7]), ("A", [0.05, 0.07])])
def test_a_stored_percentage_follows_its_header_with_a_remark(book, header, values):
    path = book([["name", header], ["a", 0.05], ["b", 0.07]], {"B2": "0.0%", "B3": "0%"})
    for read in (designs, lambda path: columns(path)["A"]):
        with pytest.warns(MorbdoWarning, match=f"row 2, column 2.* 5 % is read as {values[0]} "):
            assert read(path) == values


def test_a_percentage_that_leaves_no_doubt_gets_no_remark(book, file):
    assert columns(file("name,ratio (%)\na,5.0%\nb,7 %\n")) == {"ratio": [5, 7]}
    path = book([["name", "ratio (%)"], ["a", 5], ["b", 7]], {"B2": '0.0" %"', "B3": r"0\%"})
    assert columns(path) == {"ratio": [5, 7]}


SHAPES = "shape,area,h/tw,J,OD,T,T\nW8,9.1,22,–,–,1,1\nW10,14.4,,1.39,–,2,2\nW12,19.1,25,2.18,–,3,3\n"


def test_gaps_in_columns_that_nothing_reads_do_no_harm(table, file):
    problem = choice(Catalogue(table(SHAPES)), lambda area, **others: area, units={"J": "in4"})
    assert morbdo.assess(problem, {"size": "W10"}).G[0, 0] == 14.4
    assert pickle.loads(pickle.dumps(choice(Catalogue(table(SHAPES)), units={"J": "in4"}))).units == {}
    assert ReliabilityProblem({"size": Catalogue(table(SHAPES)), "J": 2.0}, {"f": lambda area, J: area * J})
    assert runs(table("A,F,s,time,time\n1,8,8,-,1\n2,6,3,4,\n")) == [[1, 8, 8], [2, 6, 3]]
    assert designs(table("A,mass\n130,-\n140,2\n")) == [130, 140]


@pytest.mark.parametrize(
    "objective", ["J", "size_J", "OD", lambda J: J, lambda area, J=0: J, lambda h_tw: h_tw]
)
def test_a_gap_in_a_column_that_is_read_is_refused(table, objective):
    with pytest.raises(ProblemError, match=r"reads the column .* catalogue 'size'.*(row [23], col|of 'W)"):
        choice(Catalogue(table(SHAPES)), objective)


def test_a_column_with_a_gap_is_not_replaced_by_its_namesake(file):
    variables = {"beam": Catalogue(file(SHAPES)), "post": Catalogue({"a": {"J": 1}, "b": {"J": 2}})}
    with pytest.raises(ProblemError, match="'J' of the catalogue 'beam'"):
        ReliabilityProblem(variables, {"f": "J"})


@pytest.mark.parametrize(
    "rows", ["IPE 80,764\nIPE 100,\nIPE 120,1320\n", "IPE 80,764\nIPE 120,1320\nIPE 100,\n"]
)
def test_a_label_without_numbers_is_a_gap_and_no_note(file, rows):
    with pytest.raises(ProblemError, match="the cell is empty"):
        Catalogue(file(f"section,area\n{rows}"))


def test_a_note_beneath_a_table_is_skipped_with_a_remark(file):
    with pytest.warns(MorbdoWarning, match="row 5.*a note"):
        assert columns(file("section,area\nIPE 80,7\nIPE 100,10\n\nSource: the mill's list\n")) == {
            "area": [7, 10]
        }


def test_labels_may_be_mostly_numbers(table):
    catalogue = Catalogue(table("alloy,fy\n2024,324\n6061,276\n7075,503\n5083-H116,228\n"))
    assert catalogue.labels == ("2024", "6061", "7075", "5083-H116")
    assert morbdo.assess(choice(catalogue, "fy"), {"size": [6061, "5083-H116"]}).G.tolist() == [[276], [228]]


@pytest.mark.parametrize("units", [",cm2,dm6,kg/m", "-,cm2,dm6,kg/m", "unit,mm²,furlongs,kg/m"])
def test_a_row_of_units_may_have_an_unknown_one(file, units):
    path = file(f"section,area,Iw,mass\n{units}\nIPE 80,7.64,0.1,6\nIPE 100,10.3,0.4,8.1\n")
    assert columns(path) == {"area": [7.64, 10.3], "Iw": [0.1, 0.4], "mass": [6, 8.1]}


@pytest.mark.parametrize("delimiter", [",", " ", "\t", ";"])
@pytest.mark.parametrize("title", ["", "Runs of May, on 2 cores\n"])
def test_every_reader_takes_what_numpy_saves(tmp_path, delimiter, title):
    rows = [[130, value, value / 130] for value in STRENGTHS]
    np.savetxt(path := tmp_path / "runs.txt", rows, header=title + delimiter.join("AFs"), delimiter=delimiter)
    assert runs(path) == rows and designs(path) == [130] * len(rows)
    assert Normal.fit(path, column="F").mean == pytest.approx(np.mean(STRENGTHS))
    np.savetxt(path, [[6, 28], [8, 50]], "%g", header=title + f"d{delimiter}area", delimiter=delimiter)
    assert columns(path) == {"d": [6, 8], "area": [28, 50]}


def test_a_surrogate_starts_from_what_numpy_saves(tmp_path):
    A, F = np.random.default_rng(0).uniform([100, 15e3], [200, 30e3], (12, 2)).T
    np.savetxt(path := tmp_path / "runs.csv", np.c_[A, F, F / A], header="A,F,s", delimiter=",")
    front = morbdo.solve(bar(), 3, surrogate=morbdo.Kriging(data=path))
    assert front["A"][0] == pytest.approx(130, rel=2e-3)
    assert np.array_equal(front.surrogate.runs["F"][:12], F)
