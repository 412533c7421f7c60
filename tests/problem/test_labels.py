"""``labels=`` for the elements of arrays."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import morbdo
from morbdo import Constraint, Design, Normal, ReliabilityProblem
from morbdo.elements import relabelled

BARS = ["top", "bottom"]


def stress(A, P):
    return P / A


def area(A):
    return A.sum(axis=0)


def bars(labels):
    return ReliabilityProblem(
        {"A": Design(1, 30, size=2), "P": Normal([100, 200], 10)},
        {"area": area},
        {"yielding": Constraint("stress", upper=10)},
        quantities={"stress": stress},
        labels=labels,
    )


def test_people_see_the_labels_and_programs_the_names(tmp_path):
    problem = pickle.loads(pickle.dumps(bars({"A": BARS, "P": np.array(["wind", "snow"]), "stress": BARS})))
    morbdo.solve(problem).save(tmp_path / "front.json")
    front = morbdo.load(tmp_path / "front.json")
    check, found = morbdo.verify(problem, front), morbdo.sensitivity(problem, front)
    for result in (front, check, found, morbdo.assess(problem, front)):
        assert "“bottom”" in str(result)
        assert "[1]" not in str(result) + result._repr_html_()
    assert "P “snow”" in str(found)
    for ax in (check.plot(), found.plot()):
        assert any(tick.get_text().startswith("yielding “top”") for tick in ax.get_yticklabels())
    assert front.plot_variables().get_ylabel() == "A “top”"
    assert list(front.columns()) == ["beta", "A[0]", "A[1]", "area", "g_yielding[0]", "g_yielding[1]"]


def test_an_error_names_the_element_by_its_label():
    with pytest.raises(morbdo.InfeasibleError, match="yielding “weak”"):
        morbdo.solve(
            ReliabilityProblem(
                {"d": Design(0, 2), "u": Normal([-9, 0], 1)},
                {"size": "d"},
                {"yielding": lambda d, u: u - d},
                labels={"yielding": ["strong", "weak"]},
            )
        )


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"a": BARS}, "labels names 'a', which the problem lacks"),
        ({"A": "top"}, "a list with one for each element"),
        ({"A": ["top", "top "]}, "Two elements of 'A' have the label 'top'"),
        ({"A": ["top", " "]}, "Element 1 of 'A' has an empty label"),
        ({"A": ["top"]}, "'A' has 1 label, but is an array of 2"),
        ({"stress": [1, 2, 3]}, "'stress' has 3 labels, but is an array of 2"),
        ({"yielding": [1, 2, 3]}, "'yielding' has 3 labels, but is an array of 2"),
    ],
)
def test_mistakes_are_named(labels, message):
    with pytest.raises(morbdo.ProblemError, match=message):
        morbdo.solve(bars(labels))


@given(st.lists(st.text(st.characters(exclude_characters="[")), min_size=2, max_size=2))
def test_labelling_twice_is_labelling_once_and_spares_other_names(labels):
    once = relabelled("A[1], BA[1], A[2]", {"A": labels})
    assert relabelled(once, {"A": labels}) == once == f"A “{labels[1]}”, BA[1], A[2]"


def with_labelled_limit(limit):
    return ReliabilityProblem(
        {"x": Design(1, 30), "P": Normal(3, 0.3), "n": stats.binom(2, 0.3)},
        quantities={"excess": lambda x, P, n: np.array([P + n - x, 2 * P + n - x])},
        objectives={"weight": lambda x: x},
        constraints={"limit": limit},
        labels={"limit": BARS},
    )


def test_an_array_of_constraints_with_a_discrete_variable_takes_labels():
    front = morbdo.solve(with_labelled_limit(Constraint("excess", upper=0)), beta=2)
    assert front.element_labels["limit"] == tuple(BARS)


def test_labels_for_a_system_are_refused_with_the_name_of_its_members():
    with pytest.raises(morbdo.ProblemError, match=r"is a system.*Label its members, 'excess'"):
        morbdo.solve(with_labelled_limit(morbdo.Series("excess")), beta=2)
