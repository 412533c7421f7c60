import numpy as np
import pandas as pd
import pytest

from morbdo import Catalogue, Design, ProblemError, ReliabilityProblem, assess

GRADES = Catalogue({"S235": {"fy": 235}, "S355": {"fy": 355}})
PROBLEM = ReliabilityProblem({"A": Design(0, 9, size=2), "grade": GRADES}, {"f": "fy"})


@pytest.mark.parametrize(
    "designs",
    [
        [[1, 2, 1], [3, 4, 0]],
        [[1, 2, "S355"], [3, 4, "S235"]],
        {"A": [[1, 2], [3, 4]], "grade": ["S355", "S235"]},
        {"A[0]": [1, 3], "A[1]": [2, 4], "grade": np.array([1, 0])},
        [{"A": [1, 2], "grade": "S355"}, {"A": np.array([3, 4]), "grade": "S235"}],
        pd.DataFrame({"grade": ["S355", "S235"], "A": [[1, 2], [3, 4]]}),
        "A[0],A[1],grade\n1,2,S355\n3,4,S235\n",
    ],
)
def test_every_form_gives_the_same_designs(designs, tmp_path):
    if isinstance(designs, str):
        (tmp_path / "designs.csv").write_text(designs)
        designs = tmp_path / "designs.csv"
    assert assess(PROBLEM, designs).X.tolist() == [[1, 2, 1], [3, 4, 0]]


def test_one_value_serves_every_element_and_a_number_is_a_label_where_labels_are_numbers():
    assert assess(PROBLEM, {"A": 5, "grade": "S235"}).X.tolist() == [[5, 5, 0]]
    bars = ReliabilityProblem(
        {"bar": Catalogue({2: {"area": 3}, 1: {"area": 1}, 8: {"area": 50}})}, {"f": "area"}
    )
    assert assess(bars, {"bar": [2.0, 8]}).X.tolist() == [[0], [2]]


@pytest.mark.parametrize(
    ("designs", "message"),
    [
        ({"A": [1, 2, 3], "grade": "S235"}, r"shape \(3,\). It has 2 elements"),
        ({"A[0]": 1, "grade": "S235"}, r"'A\[1\]'"),
        ({"a": 1, "grade": "S235"}, "variable 'A'. Did you mean 'a'"),
        ({"A": 1, "grade": "S 355"}, "'S 355', which the catalogue lacks. Did you mean 'S355'"),
        ([1, 2, 2], "no row of its catalogue"),
        ([1, 2, 0.5], "no row of its catalogue"),
        ([1, 2], "3 columns: A, grade"),
    ],
)
def test_wrong_designs_are_refused(designs, message):
    with pytest.raises(ProblemError, match=message):
        assess(PROBLEM, designs)
