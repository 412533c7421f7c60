import numpy as np
import pandas as pd
import pytest

import morbdo
from morbdo import Catalogue, Design, Normal, ProblemError, ReliabilityProblem

ROWS = {"L": {"area": 30, "cost": 9}, "S": {"area": 10, "cost": 1}, "M": {"area": 20, "cost": 2.5}}
FRAME = pd.DataFrame(ROWS).T


def tie(catalogue):
    """At β = 3 the load is 13, which M is the cheapest to carry."""
    return ReliabilityProblem(
        {"bar": catalogue, "P": Normal(10, 1)}, {"price": "cost"}, {"g": lambda P, area: P - area}
    )


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        {label: {**row, "maker": "any"} for label, row in ROWS.items()},
        FRAME,
        FRAME.reset_index().rename(columns={"area": "area (mm²)"}),
        FRAME.reset_index().assign(grade="S355")[["grade", "index", "area", "cost"]],
        "name,area,cost\nL,30,9\nS,10,1\nM,20,2.5\n",
        "\ufeffTies\r\n\r\ngrade;name;area [mm²];cost\r\nS355;L;30;9\r\nS355;S ;10;1\r\nS355;M;20;2,5\r\n",
        FRAME.to_csv(),
    ],
)
def test_every_form_gives_the_same_catalogue(rows, tmp_path):
    if isinstance(rows, str):
        (tmp_path / "ties.csv").write_text(rows, encoding="utf-8", newline="")
        rows = tmp_path / "ties.csv"
    catalogue = Catalogue(rows)
    assert catalogue.labels == ("L", "S", "M")
    assert {name: list(values) for name, values in catalogue.columns.items()} == FRAME.to_dict("list")


def test_a_table_is_found_beside_the_file_that_names_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study").mkdir()
    FRAME.to_csv("study/ties.csv")
    source = {"__file__": "study/problem.py", "Catalogue": Catalogue}
    assert eval("Catalogue('ties.csv')", source).labels == ("L", "S", "M")
    FRAME[:2].to_csv("ties.csv")
    with pytest.raises(ProblemError, match="they differ"):
        eval("Catalogue('ties.csv')", source)


def test_a_catalogue_in_no_order_gives_the_front_that_enumeration_gives():
    rng = np.random.default_rng(1)
    area = rng.uniform(10, 100, 60)
    inertia = area**2 * rng.uniform(0.5, 1.5, 60)
    sections = Catalogue({f"S{i}": {"area": area[i], "inertia": inertia[i]} for i in range(60)})
    objectives = {"mass": "area", "sag": lambda inertia, P: P / inertia}
    problem = ReliabilityProblem(
        {"s": sections, "P": Normal(20, 2)}, objectives, {"g": lambda P, area: P - area}
    )
    safe = np.flatnonzero(area >= 26)
    best = {f"S{i}" for i in safe if not ((area[safe] < area[i]) & (inertia[safe] > inertia[i])).any()}
    assert set(morbdo.solve(problem)["s"]) == best


def test_the_optimiser_picks_a_row_and_the_front_shows_its_label():
    front = morbdo.solve(tie(Catalogue(ROWS, start="L")), search=morbdo.Evolution(10, 5))
    assert (list(front["bar"]), front.X[0, 0], front.F[0, 0]) == (["M"], 2, 2.5)


def test_catalogues_with_the_same_columns_are_read_by_their_own_names():
    variables = {"top": Catalogue(ROWS), "ties": Catalogue(ROWS, size=2)}
    constraints = {"g": lambda top_area, ties_area: top_area - ties_area}
    problem = ReliabilityProblem(variables, {"f": "top_cost"}, constraints)
    assert morbdo.assess(problem, {"top": "M", "ties": ["S", "L"]}).G.tolist() == [[10, -10]]
    with pytest.raises(ProblemError, match="Did you mean 'top_area'"):
        ReliabilityProblem(variables, {"f": lambda area: area})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Catalogue({}), "from 2 to 10,000 rows, and this one has 0"),
        (lambda: Catalogue(FRAME[:0]), "has 0"),
        (lambda: Catalogue({"S": ROWS["S"]}), "plain numbers"),
        (lambda: Catalogue({i: {"a": i} for i in range(10_001)}), "has 10,001"),
        (lambda: Catalogue({"a": {}, "b": {}}), "no column"),
        (lambda: Catalogue([1, 2]), "choices"),
        (lambda: Catalogue({**ROWS, "X": {"area": 1}}), "Row 'X' of the catalogue has no 'cost'"),
        (lambda: tie(Catalogue({**ROWS, "X": {"area": 1, "cost": "high"}})), "'cost' of 'X'"),
        (lambda: tie(Catalogue(FRAME.replace(9, np.nan))), "'cost' of 'L'"),
        (lambda: Catalogue(pd.concat([FRAME, FRAME])), "Two rows"),
        (lambda: Catalogue(ROWS, start="m"), "Did you mean 'M'"),
        (lambda: Catalogue("no-such-table.csv"), "no-such-table.csv"),
        (lambda: ReliabilityProblem({"b": Catalogue(ROWS), "area": Design(0, 1)}, {"f": "area"}), "Rename"),
    ],
)
def test_wrong_catalogues_are_refused(make, message):
    with pytest.raises(ProblemError, match=message):
        make()
