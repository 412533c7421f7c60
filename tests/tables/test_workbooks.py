import datetime

import numpy as np
import pytest
from openpyxl import Workbook

from morbdo import Catalogue, Design, MorbdoWarning, ProblemError, ReliabilityProblem, assess
from morbdo.api.designs import read_designs
from morbdo.tables.write import Section, number_format, to_workbook

TABLE = [["name", "d (mm)", "H"], ["a", 1.25, 750], ["b", 80, 1000.125]]
VALUES = [[1.25, 750], [80, 1000.125]]


def tube(*names):
    return ReliabilityProblem(
        dict.fromkeys(names, Design(0, 1)), {"f": "d"}, units=dict.fromkeys(names, "mm")
    )


def read(path, names=("d", "H")):
    return assess(tube(*names), path).X.tolist()


@pytest.fixture
def book(tmp_path):
    def write(hidden=(), **sheets):
        workbook = Workbook()
        workbook.remove(workbook.active)
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            sheet.sheet_state = "hidden" if title in hidden else "visible"
            for row in rows:
                sheet.append(row)
        workbook.save(path := tmp_path / "book.xlsx")
        return path

    return write


def test_a_table_is_found_behind_other_sheets_a_title_and_a_margin(book, recwarn):
    rows = [["Shortlist for d"], [], *([None, *row] for row in TABLE)]
    rows[-1] += [None, "a note beside the table"]
    path = book(["old"], notes=[["nothing here"]], old=[["d", "H"], [9, 9]], designs=rows)
    assert (read(path), read_designs(tube("d", "H"), path).names, len(recwarn)) == (
        VALUES,
        ("a", "b"),
        0,
    )


def test_a_stored_number_is_unambiguous_beside_text_with_decimal_commas(book):
    assert read(book(s=[["d", "H"], [1.125, "750,5"]])) == [[1.125, 750.5]]


def test_of_several_sheets_that_fit_the_first_is_read_and_another_can_be_named(book):
    path = book(first=TABLE, second=[["d", "H"], [9, 8], [7, 6]])
    with pytest.warns(MorbdoWarning, match=r"and not 'second'.*\.xlsx:second"):
        assert read(path) == VALUES
    assert read(f"{path}:second") == [[9, 8], [7, 6]]
    assert list(Catalogue(f"{path}:second").columns["H"]) == [8, 6]
    with pytest.raises(ProblemError, match=r"no sheet 'Second'\. Did you mean 'second'"):
        read(f"{path}:Second")


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=1+1", "formula"), (datetime.date(2024, 5, 1), "2024"), (True, "True"), ("#DIV/0!", "DIV")],
)
def test_a_cell_that_is_no_number_is_located(book, cell, message):
    with pytest.raises(ProblemError, match=f"sheet 's', row 2, column 2.*{message}"):
        read(book(s=[["d", "H"], [1, cell]]))


def test_a_workbook_that_is_cut_short_too_large_or_old_is_refused(book, monkeypatch):
    path = book(s=TABLE)
    whole = path.read_bytes()
    monkeypatch.setattr("morbdo.tables.grids.MAX_UNPACKED", 100)
    for data, message in [
        (whole, "the limit"),
        (whole[:999], "cut short"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
    ]:
        path.write_bytes(data)
        with pytest.raises(ProblemError, match=message):
            read(path)


def test_every_digit_comes_back(tmp_path):
    values = np.random.default_rng(0).lognormal(0, 30, 50)
    (path := tmp_path / "book.xlsx").write_bytes(to_workbook({"s": [Section({"d": values})]}))
    assert np.array_equal(np.ravel(read(path, ["d"])), values)


@pytest.mark.parametrize(
    ("values", "shown"),
    [([1087777.4], "#,##0"), ([1.110177, 2.5], "#,##0.0000"), ([1.5, 2], "#,##0.0"), ([1.3e-3], "0.00E+00")],
)
def test_a_column_shows_about_five_figures(values, shown):
    assert number_format(np.array(values)) == shown
