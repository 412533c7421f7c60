import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import morbdo
from morbdo import ProblemError
from morbdo.files import sources as reading
from morbdo.tables.cells import match_names
from morbdo.tables.header import Wanted
from morbdo.tables.read import as_table

COLUMNS = [Wanted("d", "mm"), Wanted("Höhe", "mm")]
VALUES = [[65.5, 750.25], [80, 1000]]
CLEAN = "d,Höhe\n65.5,750.25\n80,1000\n"


def names_in(path, encoding=None):
    return reading.read_by_target(path, COLUMNS[:1], encoding=encoding)[None].names


@pytest.fixture
def read(tmp_path):
    def read(content, columns=COLUMNS):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return {beta: X.tolist() for beta, (X, _) in reading.read_by_target(path, columns).items()}

    return read


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac-roman"],
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, newline):
    assert read(CLEAN.replace("\n", newline).encode(encoding)) == {None: VALUES}


@pytest.mark.parametrize(("name", "encoding"), [("высота", "cp1251"), ("高さ", "cp932"), ("výška", "cp1250")])
def test_the_code_page_is_the_one_that_shows_the_names(read, name, encoding):
    assert read(f"{name}\n1.5\n".encode(encoding), [Wanted(name)]) == {None: [[1.5]]}


FORMS = {
    "semicolons": "d;Höhe\n65,5;750,25\n80;1000\n",
    "thousands points": "d;Höhe\n65,5;750,25\n80;1.000\n",
    "thousands commas": 'd,Höhe\n65.5,750.25\n80,"1,000"\n',
    "thousands spaces": "d;Höhe\n65,5;750,25\n80;1\u202f000,0\n",
    "quoted decimal commas": 'd,Höhe\n"65,5","750,25"\n80,1000\n',
    "tabs": "d\tHöhe\n65,5\t750,25\n80\t1000\n",
    "savetxt": "# d Höhe\n6.55e+01   7.5025e+02\n8.0D+01 1e3\n",
    "markdown": "```\n| d | Höhe |\n|---|--:|\n| 65.5 | 750.25 |\n| 80 | 1000 |\n```\n",
    "title": "sep=,\nDesigns for d and Höhe, May\n\n" + CLEAN,
    "blank rows and comments": "d,Höhe\n\n65.5,750.25\n,\n# a note, here\n80,1000\n\n",
    "letter case": "D , HÖHE\n65.5,750.25\n80,1000",
    "decomposed letters": CLEAN.replace("ö", "o\u0308"),
    "other columns": ',Höhe,note,d,\n#1,750.25,"a,\nb",65.5,\n#2,1000,,80,\n',
    "units in brackets": "d (mm),Höhe [MM]\n65.5,750.25\n80,1000\n",
    "units after": "d/mm,Höhe in mm\n65.5 mm,750.25\n80,1000\n",
    "a row of units": "d,Höhe\nmm,[mm]\n65.5,750.25\n80,1000\n",
    "joined files": "d,Höhe\n65.5,750.25\n\ufeffd,Höhe\n80,1000\n",
    "a stray byte": "d,Höhe,note\n65.5,750.25,\n80,1000,".encode() + b"\xe9\n",
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_tables_as_people_save_them(read, content):
    assert read(content) == {None: VALUES}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("d,height\n1,2\n", "no column 'Höhe'.*row 1 has 'd', 'height'"),
        ("65,750\n80,1000\n", "no column 'd'"),
        ("d,Höhe,d\n1,2,3\n", "row 1, column 3.*column 1 could be 'd'"),
        ("d (cm),Höhe\n1,2\n", "row 1, column 1.*the unit is cm, but 'd' is in mm"),
        ("d,Höhe\nmm,m\n1,2\n", "row 2, column 2.*the unit is m,"),
        ("Title\n\nd,Höhe\n1,2\n3,\n", "row 5, column 2.*empty"),
        ("d,Höhe\nn/a,n/a\n1,2\n", "row 2, column 1.*'n/a' is not a finite number"),
        ("d,Höhe\n#N/A,2\n", "row 2, column 1"),
        ("d,Höhe\n1,nan\n", "row 2, column 2"),
        ("d,Höhe\n1,1e999\n", "row 2, column 2"),
        ("d,Höhe\n1,10³\n", "row 2, column 2"),
        ("d,Höhe\n1,2 cm\n", "row 2, column 2"),
        ("d,Höhe\n65,5,750,25\n", "row 2 has 4 cells.*semicolons"),
        ("d;Höhe\n80;1.250\n", r"row 2, column 2.*could be 1\.25 or 1250"),
        ("d\tHöhe\n80\t1,250\n", r"row 2, column 2.*could be 1\.25 or 1250"),
        ("beta,d,Höhe\n-3,1,2\n", "row 2, column 1.*not a target"),
        ('d,Höhe,note\n1,2,"open\n3,4,\n', "row 2.*unclosed quote"),
        ("d,Höhe\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04", "workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
    ],
)
def test_what_is_missing_or_ambiguous_is_named(read, content, message):
    with pytest.raises(ProblemError, match=message):
        read(content)


def test_names_that_differ_only_in_case(read):
    both = [Wanted("d"), Wanted("D")]
    assert read("D (mm),d (mm)\n1,2\n", both) == {None: [[2, 1]]}
    with pytest.raises(ProblemError, match="no column 'D'"):
        read("d,x\n1,2\n", both)
    with pytest.raises(ProblemError, match="could be 'ab' or 'AB'"):
        read("Ab\n1\n", [Wanted("ab"), Wanted("AB")])


def test_one_column_may_have_decimal_commas(read):
    assert read("d\n65,5\n−1\n", COLUMNS[:1]) == {None: [[65.5], [-1]]}


def test_rows_are_grouped_by_their_target(read):
    assert read("β,d\n3,1\n2,2\n3,3\n", COLUMNS[:1]) == {2: [[2]], 3: [[1], [3]]}


@pytest.mark.parametrize("limit", ["grids.MAX_BYTES", "file_table.MAX_ROWS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(f"morbdo.tables.{limit}", 1)
    with pytest.raises(ProblemError, match="the limit for a table"):
        read(CLEAN)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    names=st.lists(
        st.text("aA=+-@'\"#,;| \t\n[]()$β1", min_size=1, max_size=5).filter(str.strip),
        min_size=2,
        max_size=2,
        unique=True,
    ),
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2),
)
def test_our_own_tables_read_back_whatever_the_names(make_front, tmp_path_factory, names, values):
    path = tmp_path_factory.getbasetemp() / "own.csv"
    make_front([values], objectives=tuple(names)).save(path)
    assert np.array_equal(reading.read_by_target(path, [Wanted(name) for name in names])[3].values, [values])


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(st.binary(max_size=30) | st.text('d12.,;\t\n\r" e-#', max_size=30).map(str.encode))
def test_any_bytes_give_finite_numbers_or_a_message(tmp_path_factory, tail):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(b"d\n" + tail)
    try:
        sound = np.isfinite(reading.read_by_target(path, [Wanted("d")])[None].values).all()
    except ProblemError as error:
        sound = "any.csv" in str(error)
    assert sound


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("d,remark,NAME\n1,old,A 1\n2,new,\n", ("A 1", "")),
        ("ID,d\n17,1\n4,2\n", ("17", "4")),
        ('Entwurf,d\n"two\nlines",1\n\'=B,2\n', ("two lines", "=B")),
        ("mass,d,verdict\n1.5,1,meets\n2.5,2,misses\n", ()),
    ],
)
def test_rows_are_named_by_a_column_of_names_or_by_leading_words(tmp_path, content, names):
    (path := tmp_path / "table.csv").write_text(content)
    assert names_in(path) == names


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ("Лёгкий",)),
        ("cp1251", ("Вариант А", "Вариант Б")),
        ("gbk", ("基准设计", "加强型")),
        ("cp932", ("ベース", "軽量タイプ")),
        ("cp949", ("기본", "보강형")),
        ("cp1250", ("příčník", "těžký")),
        ("cp1252", ("año", "diseño")),
        ("cp1252", ("Entwurf ä", "små")),
    ],
)
def test_the_code_page_of_names_is_detected_and_told(tmp_path, encoding, names):
    (path := tmp_path / "table.csv").write_text("name,d\n" + "".join(f"{n},1.5\n" for n in names), encoding)
    with pytest.warns(morbdo.MorbdoWarning, match=f"read as {encoding}.*encoding="):
        assert names_in(path) == names


def test_a_stray_byte_garbles_only_its_own_cell(tmp_path):
    (path := tmp_path / "table.csv").write_bytes("name,d\nÄußere Stütze,1\n".encode() + b"caf\xe9,2\n")
    with pytest.warns(morbdo.MorbdoWarning, match="read as utf-8"):
        assert names_in(path) == ("Äußere Stütze", "caf\ufffd")


def test_a_stated_encoding_is_used_or_refused(tmp_path, recwarn):
    (path := tmp_path / "table.csv").write_text("name,d\n梁,1.5\n", "gbk")
    assert names_in(path, "gbk") == ("梁",)
    assert not recwarn
    for encoding, message in [("utf-8", "not in the encoding"), ("no-such", "no encoding")]:
        with pytest.raises(ProblemError, match=message):
            names_in(path, encoding)


@pytest.mark.parametrize("total", ["Total,145.5,1750", ",Sum:,1750", "Average,,"])
def test_a_row_of_totals_is_skipped_with_a_remark(read, total):
    with pytest.warns(morbdo.MorbdoWarning, match="skipped row 4"):
        assert read(f"n,d,Höhe\na,65.5,750.25\nb,80,1000\n{total}\n") == {None: VALUES}


def test_elements_labels_blanks_and_absent_columns(tmp_path):
    (path := tmp_path / "table.csv").write_text("A[1] [mm],section,A[0],out\n2,ipe-100,1,failed\n4,HEA,3,7\n")
    wanted = [
        *(Wanted(f"A[{i}]", "mm") for i in range(2)),
        Wanted("section", labels=("HEA", "IPE 100")),
        Wanted("out", blanks=True),
        Wanted("absent", required=False),
    ]
    expected = [[1, 2, 1, np.nan, np.nan], [3, 4, 0, 7, np.nan]]
    assert np.array_equal(reading.read_by_target(path, wanted)[None].values, expected, equal_nan=True)
    with pytest.raises(ProblemError, match=r"row 2, column 2.*not in the catalogue.*IPE 120"):
        reading.read_by_target(path, [Wanted("section", labels=("HEA", "IPE 120"))])


@pytest.mark.parametrize(
    "content",
    [
        "section,area (mm²),depth [mm]\nIPE 80,764.5,80\nIPE 100,1030,100\n",
        "section\tarea (mm²)\tdepth (mm)\nIPE 80\t764.5 mm²\t80\nIPE 100\t1030 mm²\t100\n",
        "section,area （mm²）,depth\nIPE 80,764.5,80 mm\nIPE 100,1030,100 mm\n",
        "Rolled sections; 2024\n\nsection;area;depth\n;mm²;mm\nIPE 80;764,5;80\nIPE 100;1.030;100\n",
    ],
)
def test_columns_that_are_not_known_beforehand(tmp_path, content):
    (path := tmp_path / "table.csv").write_text(content, "utf-8")
    table = as_table(path, "table")
    assert table.headers == ("section", "area", "depth")
    assert table.units == {"area": "mm²", "depth": "mm"}
    assert [table.is_numeric(name) for name in table.headers] == [False, True, True]
    assert table.words("section") == ("IPE 80", "IPE 100")
    assert list(table.values("Area")) == [764.5, 1030]


@pytest.mark.parametrize("rows", [",-,$\na,1,8.1\nb,2,9\n", "a,1,$8.1\nb,2,$9\n"])
def test_a_currency_is_a_unit(tmp_path, rows):
    (path := tmp_path / "table.csv").write_text(f"name,count,price\n{rows}")
    table = as_table(path, "table")
    assert (table.units, list(table.values("price"))) == ({"price": "$"}, [8.1, 9])


@pytest.mark.parametrize("top", ["", "fy\n", "Tensile tests\nyield strength\n", "fy\nMPa\n"])
def test_one_column_of_measurements(tmp_path, top):
    (path := tmp_path / "table.csv").write_text(f"{top}355,5\n362\n")
    table = as_table(path, "table")
    assert [list(table.values(name)) for name in table.headers] == [[355.5, 362]]


@pytest.mark.parametrize(
    ("candidates", "reserved", "expected"),
    [
        (["Wel_y", "wel_y"], [], "wel_y"),
        (["WEL Y", "WEL_Y"], [], "WEL_Y"),
        (["Wel-y", "area"], [], "Wel-y"),
        (["Wel_y", "WEL_Y"], [], None),
        (["Wel_y"], ["Wel_y"], None),
    ],
)
def test_a_name_matches_its_closest_spelling_unless_that_is_ambiguous(candidates, reserved, expected):
    assert match_names(["wel_y"], candidates, reserved) == [expected]


def test_a_frame_may_repeat_only_the_columns_that_are_not_read():
    problem = morbdo.ReliabilityProblem({"d": morbdo.Design(0, 9)}, {"f": "d"})
    assert morbdo.assess(problem, pd.DataFrame([[1, 2, 3]], columns=["x", "d", "x"])).X.tolist() == [[2]]
    with pytest.raises(ProblemError, match="2 columns with the name 'd'"):
        morbdo.assess(problem, pd.DataFrame([[1, 2]], columns=["d", "d"]))
