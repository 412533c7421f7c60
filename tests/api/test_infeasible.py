"""An empty front says what was seen."""

import numpy as np
import pytest

import morbdo
from morbdo import Constraint, Design, InfeasibleError, Normal, ReliabilityProblem


def message(constraints, objective="d", **variables):
    problem = ReliabilityProblem(
        {"d": Design(0, 10), "q": Normal(5, 0.5), **variables}, {"f": objective}, constraints
    )
    with pytest.raises(InfeasibleError) as caught:
        morbdo.solve(problem)
    return str(caught.value)


@pytest.mark.parametrize(
    ("g", "objective"),
    [
        (lambda d, q: np.where(d > 4, np.nan, q - d), "d"),
        (lambda d, q: np.where(d > 6, np.nan, q - d), "d"),
        (lambda d, q: q - d, lambda d: np.where(d > 5.5, np.nan, d)),
        (lambda d, q: q - d + 0 * np.sqrt(6 - q), "d"),
    ],
    ids=["beyond the mean", "short of the target", "in the objective", "in the tail"],
)
def test_a_model_without_a_value_wherever_it_would_be_feasible(g, objective):
    text = message({"g": g}, objective)
    assert "NaN" in text
    assert "widen" not in text.lower()


def test_only_the_constraints_that_are_violated_are_named():
    text = message({"holds": lambda d: d - 20, "low": lambda d: 12 - d, "lower": lambda d: 11 - d})
    assert "'low' is violated by 2" in text
    assert "'lower' is violated by 1" in text
    assert "holds" not in text


def test_an_equality_that_cannot_hold():
    assert "'sum' is violated by 5 at the means. An equality" in message({"sum": Constraint("d", equals=15)})


def test_the_weakest_of_many_elements_is_named():
    limit = Constraint(morbdo.pointwise(lambda d, q: q + np.linspace(0, 4, 300) - d))
    assert "'g[299]' reaches β = 2." in message({"g": limit})


def test_a_catalogues_row_is_named_by_its_label():
    bars = morbdo.Catalogue({"M8": {"area": 3.0}, "M10": {"area": 5.5}, "M6": {"area": 2.0}})
    problem = ReliabilityProblem(
        {"bar": bars, "q": Normal(5, 0.5)}, {"f": "area"}, {"g": lambda q, area: q - area}
    )
    with pytest.raises(InfeasibleError, match=r"bar='M10', 'g' reaches β = 1\. "):
        morbdo.solve(problem)


def test_a_constraint_that_fails_wherever_the_variables_lie():
    text = message({"g": lambda d, w: 20 + w - d}, w=morbdo.Uniform(0, 1))
    assert "'g' always fails" in text
